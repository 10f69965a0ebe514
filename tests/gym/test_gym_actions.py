"""Environments that process their own actions or nest another, and the penalty."""

import copy
import pickle

import gymnasium
import mujoco
import numpy as np
import pytest
from gymnasium.spaces import Box
from support import from_xml

import zocbf_mujoco as zocbf
from zocbf_mujoco.gym import SafetyWrapper

CART = """
<mujoco><option timestep="0.005" gravity="0 0 0" integrator="implicitfast"/><worldbody>
  <body><joint name="s" type="slide" axis="1 0 0"/><geom size="0.1" mass="1"/></body>
  </worldbody><actuator><velocity joint="s" kv="100" ctrlrange="-3 3"/></actuator></mujoco>"""


def wall(x, u):
    return 1 - x.qpos[:, 0]


def triple(u):
    return 3 * u


class Cart(gymnasium.Env):
    """It notes its farthest position at every physics step. `law` gives each step's ctrl."""

    observation_space = Box(-np.inf, np.inf, (1,), float)
    frame_skip, farthest, smoothed = 10, 0.0, 0.0

    def __init__(self, to_ctrl=np.copy, actions=1):
        self.model = from_xml(CART)
        self.data = mujoco.MjData(self.model)
        self.action_space = Box(-1, 1, (actions,), np.float32)
        self.to_ctrl = to_ctrl

    @property
    def dt(self):
        return self.frame_skip * self.model.opt.timestep

    def law(self, action, substep):
        return self.to_ctrl(action)

    def reset(self, *, seed=None, options=None):
        mujoco.mj_resetData(self.model, self.data)
        self.smoothed = 0.0
        return self.data.qpos.copy(), {}

    def step(self, action):
        assert self.action_space.contains(action)
        for substep in range(self.frame_skip):
            self.data.ctrl[:] = self.law(action, substep)
            mujoco.mj_step(self.model, self.data)
            self.farthest = max(self.farthest, self.data.qpos[0])
        return self.data.qpos.copy(), 1.0, False, False, {}


class Smoothing(Cart):
    """Every fifth physics step, it smooths the action and damps the speed."""

    def law(self, action, substep):
        if substep % 5:
            return self.data.ctrl
        self.smoothed = 0.5 * self.smoothed + 1.5 * action.astype(float)
        return self.smoothed - 0.1 * self.data.qvel


def smoothing(x, u, memory):
    memory = 0.5 * memory + 1.5 * u.astype(float)
    return memory - 0.1 * x.qvel, memory


SMOOTHING = zocbf.InnerController(smoothing, period=0.025, memory=[0.0])


def push(env, steps=25, action=1.0):
    """The reports of that many steps towards the wall."""
    action = np.full(env.action_space.shape, action, np.float32)
    return [env.step(action.copy())[-1].get("zocbf") for _ in range(steps)]


def assert_stops_at_the_wall(make, **options):
    plain, env = make(), SafetyWrapper(make(), wall, gamma=0.3, **options)
    for each in (plain, env):
        each.reset()
        reports = push(each)
    assert 0.95 < env.unwrapped.farthest <= 1 < plain.unwrapped.farthest - 0.1
    assert {each["status"] for each in reports} <= {"nominal", "corrected"}
    assert not any(each["deviated"] for each in reports)
    return reports


def in_place(action):
    action *= 3
    return action


@pytest.mark.parametrize("delay", [0, 1])
@pytest.mark.parametrize(
    ("make", "stated"),
    [
        (lambda: Cart(triple), triple),
        (lambda: Cart(lambda a: 1.7 * a + 0.3), lambda u: 1.7 * u + 0.3),
        (lambda: Cart(lambda a: 5 * a), lambda u: 5 * u),
        (lambda: Cart(lambda a: np.clip(5 * a, -3, 3)), lambda u: 5 * u),
        (lambda: Cart(lambda a: a[0] + a[1], actions=2), lambda u: u[:, :1] + u[:, 1:]),
        (Smoothing, SMOOTHING),
    ],
    ids=["scale", "offset", "beyond ctrlrange", "clipped to it", "two actions", "controller"],
)
def test_stated_actions_are_predicted_exactly(make, stated, delay):
    reports = assert_stops_at_the_wall(make, env_to_ctrl=stated, delay=delay)
    assert not any(each["prediction_error"].any() for each in reports)


def test_an_environment_may_scale_in_place_or_in_double_precision():
    assert_stops_at_the_wall(
        lambda: Cart(lambda a: 2.7 * a.astype(float)), env_to_ctrl=lambda u: 2.7 * u
    )
    env = SafetyWrapper(Cart(in_place), wall, env_to_ctrl=in_place)
    env.env.frame_skip = 1
    env.reset()
    assert push(env, 1, 0.25)[0]["u"] == 0.25
    assert env.unwrapped.data.ctrl == 0.75


@pytest.mark.parametrize(
    ("make", "stated"), [(lambda: Cart(triple), triple), (Smoothing, SMOOTHING)]
)
def test_to_ctrl_comes_before_env_to_ctrl(make, stated):
    options = {"to_ctrl": lambda u: u[:, :1] + u[:, 1:], "limits": ([-1, -1], [1, 1])}
    assert assert_stops_at_the_wall(make, env_to_ctrl=stated, **options)[0]["u"].shape == (2,)


def test_an_action_wrapper_may_be_inside_once_it_is_stated():
    def make():
        return gymnasium.wrappers.TransformAction(Cart(), lambda a: a / 2, Box(-2, 2, (1,)))

    plain, env = make(), SafetyWrapper(make(), wall, env_to_ctrl=lambda u: u / 2, gamma=0.5)
    for each in (plain, env):
        each.reset()
        push(each, action=2)
    assert env.safety.limits == (-2, 2)
    assert 0.95 < env.unwrapped.farthest <= 1 < plain.unwrapped.farthest


def test_a_backup_runs_through_the_environments_controller():
    plain = Smoothing()
    env = SafetyWrapper(
        Smoothing(), wall, env_to_ctrl=SMOOTHING, gamma=1.0, backup=zocbf.brake_velocity(0.5)
    )
    for each in (plain, env):
        each.reset()
        push(each, 12)
    assert 0.9 < env.unwrapped.farthest <= 1 < plain.farthest


def recompile(cart):
    old, cart.model = cart.data, from_xml(CART)
    cart.data = mujoco.MjData(cart.model)
    cart.data.time, cart.data.qpos, cart.data.qvel = old.time, old.qpos, old.qvel


@pytest.mark.parametrize(
    "change",
    [
        lambda env: env.reset(),
        lambda env: env.unwrapped.reset(),
        lambda env: setattr(env.unwrapped, "frame_skip", 15),
        lambda env: env.unwrapped.model.dof_damping.fill(2),
        lambda env: recompile(env.unwrapped),
        lambda env: push(env, 4),
    ],
    ids=["reset", "reset inside", "new dt", "edit", "new model", "autoreset"],
)
def test_the_memory_keeps_in_step(change):
    cart = Smoothing()
    inner = gymnasium.wrappers.Autoreset(gymnasium.wrappers.TimeLimit(cart, 6))
    env = SafetyWrapper(inner, wall, env_to_ctrl=SMOOTHING)
    env.reset()
    push(env, 3, 0.2)
    change(env)
    assert not push(env, 1, 0.1)[0]["deviated"]
    assert env.safety.memory == cart.smoothed != 0


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_keeps_the_memory(duplicate):
    env = SafetyWrapper(Smoothing(), wall, env_to_ctrl=SMOOTHING, delay=1)
    env.reset()
    push(env, 3)
    twin = duplicate(env)
    assert [each["u"] for each in push(twin, 3)] == [each["u"] for each in push(env, 3)]
    assert twin.safety.memory == twin.unwrapped.smoothed == env.unwrapped.smoothed


@pytest.mark.parametrize(
    ("make", "stated", "message"),
    [
        (lambda: Cart(triple), None, "as env_to_ctrl"),
        (lambda: Cart(triple), lambda u: 2.9 * u, "do exactly what"),
        (Cart, triple, "do exactly what"),
        (Smoothing, triple, "do exactly what"),
        (Smoothing, zocbf.InnerController(smoothing, memory=[0.0]), "do exactly what"),
        (Smoothing, zocbf.InnerController(smoothing, 0.025, memory=[0.1]), "do exactly what"),
    ],
)
def test_other_controls_than_the_stated_ones_are_refused(make, stated, message):
    env = SafetyWrapper(make(), wall, env_to_ctrl=stated)
    env.reset()
    with pytest.raises(zocbf.InputError, match=message):
        push(env, 1, 0.2)


class Boosting(Cart):
    def law(self, action, substep):
        return action if substep == self.frame_skip - 1 else 3 * action


class Shoving(Cart):
    def law(self, action, substep):
        self.data.qfrc_applied[:] = 100 * action
        return action


class Timeless(Cart):
    def step(self, action):
        result = super().step(action)
        self.data.time = 0
        return result


@pytest.mark.parametrize(
    ("make", "stated"),
    [
        (Boosting, None),
        (Boosting, np.copy),
        (Shoving, None),
        (lambda: Timeless(triple), None),
        (lambda: Cart(lambda a: 3.001 * a), triple),
    ],
)
def test_a_change_that_the_last_ctrl_hides_is_reported(make, stated):
    env = SafetyWrapper(make(), wall, env_to_ctrl=stated)
    env.reset()
    with pytest.warns(zocbf.ZocbfWarning, match="did not end where") as caught:
        reports = push(env, 1, 0.2) + push(env, 1, 0.1)
    assert len(caught) == 1
    assert [each["deviated"] for each in reports] == [True, True]


@pytest.mark.parametrize(("kind", "stated"), [(Cart, np.copy), (Smoothing, SMOOTHING)])
def test_a_stated_action_that_is_applied_after_a_reset_is_refused(kind, stated):
    class Restarting(kind):
        def step(self, action):
            self.reset()
            return super().step(action)

    env = SafetyWrapper(Restarting(), wall, env_to_ctrl=stated)
    env.reset()
    with pytest.raises(zocbf.InputError, match="reset itself and then applied"):
        push(env, 2, 0.2)


def with_space(space):
    cart = Cart()
    cart.action_space = space
    return cart


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (Cart, {"env_to_ctrl": 3}, "env_to_ctrl must be"),
        (Cart, {"env_to_ctrl": lambda u: u[:, 0]}, "env_to_ctrl must return shape"),
        (Cart, {"inner": SMOOTHING, "limits": (-1, 1)}, "env_to_ctrl=InnerController"),
        (Cart, {"penalty": -1}, "penalty must be"),
        (lambda: Cart(actions=2), {}, "env_to_ctrl="),
        (lambda: with_space(gymnasium.spaces.Discrete(3)), {}, "in a Box"),
        (lambda: with_space(Box(-np.inf, np.inf, (1,))), {"env_to_ctrl": triple}, "no bounds"),
    ],
)
def test_mistakes_are_named(make, options, message):
    with pytest.raises(zocbf.InputError, match=message):
        SafetyWrapper(make(), wall, **options)


class Maze(gymnasium.Env):
    """It holds the environment that it steps, and has no model, data or dt of its own."""

    repeats = 1

    def __init__(self, agent):
        self.agent, agent.unwrapped.owner = agent, self
        self.action_space, self.observation_space = agent.action_space, agent.observation_space

    @property
    def farthest(self):
        return self.agent.unwrapped.farthest

    def reset(self, *, seed=None, options=None):
        return self.agent.reset()

    def step(self, action):
        return [self.agent.step(action) for _ in range(self.repeats)][-1]


class OpenMaze(Maze):
    """As in Gymnasium-Robotics, it shows the model and the data, but no dt."""

    model = property(lambda self: self.agent.model)
    data = property(lambda self: self.agent.data)


class SlowMaze(Maze):
    repeats, dt = 2, 0.1


@pytest.mark.parametrize(
    "nest",
    [
        Maze,
        OpenMaze,
        SlowMaze,
        lambda cart: Maze(Maze(cart)),
        lambda cart: Maze(gymnasium.wrappers.TimeLimit(cart, 99)),
    ],
)
def test_a_nested_environment_is_found(nest):
    assert_stops_at_the_wall(lambda: nest(Cart(triple)), env_to_ctrl=triple)


def test_a_nested_environment_may_be_replaced():
    env = SafetyWrapper(maze := Maze(Cart(triple)), wall, env_to_ctrl=triple, gamma=0.5)
    env.reset()
    push(env, 2)
    maze.agent, plain = Cart(triple), Cart(triple)
    for each in (plain, env):
        each.reset()
        push(each, 15)
    assert 0.95 < maze.farthest <= 1 < plain.farthest


def test_of_two_nested_environments_the_one_that_is_shown_counts():
    def make(kind=OpenMaze):
        maze = kind(Cart(triple))
        maze.spare = Cart()
        return maze

    assert_stops_at_the_wall(make, env_to_ctrl=triple)
    with pytest.raises(zocbf.InputError, match="holds 2 MuJoCo environments"):
        SafetyWrapper(make(Maze), wall)


def test_repeating_an_action_unannounced_is_refused():
    env = SafetyWrapper(maze := Maze(Cart()), wall)
    maze.repeats = 2
    env.reset()
    with pytest.raises(zocbf.InputError, match=r"for 0\.1 s, but 0\.05 s was checked"):
        push(env, 1)


@pytest.mark.parametrize("penalty", [0, 2.5])
def test_the_penalty_is_taken_for_the_weighted_correction(penalty):
    def total(u):
        return u[..., :1] + u[..., 1:]

    cart, action = Cart(total, actions=2), np.array([0.9, 0.7])
    env = SafetyWrapper(cart, wall, env_to_ctrl=total, weights=[1, 4], penalty=penalty)
    env.reset()
    _, reward, *_, info = env.step(action)
    assert (reward, info["zocbf"]["correction"]) == (1, 0)
    cart.data.qpos[0] = 0.8
    _, reward, *_, info = env.step(action)
    squared = np.square(action - info["zocbf"]["u"]) @ [1, 4]
    assert squared > 0.5
    assert info["zocbf"]["correction"] == pytest.approx(np.sqrt(squared))
    assert reward == pytest.approx(1 - penalty * squared)


def test_an_action_beyond_the_limits_costs_reward_unless_the_step_only_resets():
    inner = gymnasium.wrappers.Autoreset(gymnasium.wrappers.TimeLimit(Cart(), 1))
    env = SafetyWrapper(inner, wall, penalty=0.5)
    env.reset()
    assert [env.step([3.0])[1] for _ in range(3)] == [-1, 0, -1]
