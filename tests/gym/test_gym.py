import contextlib
import copy
import pickle
import runpy

import gymnasium
import mujoco
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from support import ROOT, from_xml

import zocbf_mujoco as zocbf
from zocbf_mujoco.gym import SafetyWrapper

SPEED = zocbf.barriers.joint_speed(3.0, ["joint0", "joint1"])


def reacher(**options):
    return SafetyWrapper(gymnasium.make("Reacher-v5"), SPEED, gamma=0.5, **options)


def top_speed(env):
    env.reset(seed=0)
    env.action_space.seed(0)
    speeds = []
    for _ in range(50):
        env.step(env.action_space.sample())
        speeds.append(abs(env.unwrapped.data.qvel[:2]).max())
    return max(speeds)


def test_reachers_joint_speeds_hold():
    assert 2 < top_speed(reacher()) <= 3 < top_speed(gymnasium.make("Reacher-v5"))


def test_the_pendulum_does_not_fall():
    example = runpy.run_path(str(ROOT / "examples/gymnasium_pendulum.py"))
    assert example["steps_survived"](example["safe_pendulum"](), 1) == 1000
    assert example["steps_survived"](gymnasium.make("InvertedPendulum-v5"), 1) < 50


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_it_passes_gymnasiums_checker():
    check_env(reacher(), skip_render_check=True)


@pytest.mark.parametrize(
    "options", [{}, {"to_ctrl": lambda u: u / 3, "limits": ([-3, -3], [3, 3])}]
)
def test_the_applied_action_is_the_checked_one(options):
    env = reacher(**options)
    env.reset(seed=0)
    before = env.unwrapped.data.qvel[:2].copy()
    report = env.step(np.array([2.9, -0.7123456789]))[-1]["zocbf"]
    after, ctrl = env.unwrapped.data.qvel[:2], env.unwrapped.data.ctrl
    assert report["status"] == "corrected"
    assert np.array_equal(ctrl, ctrl.astype(np.float32))
    assert report["slack"][2] == (3 - after[0]) - 0.5 * (3 - before[0])


def test_it_resets_with_the_environment():
    env = reacher(rate_limits=5)
    for _ in range(2):
        env.reset(seed=0)
        assert env.step([1, 0])[-1]["zocbf"]["u"] == pytest.approx([0.1, 0])


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_vector_environments(mode):
    wrappers = [lambda env: SafetyWrapper(env, zocbf.barriers.joint_speed(3.0, "joint0"))]
    envs = gymnasium.make_vec("Reacher-v5", 2, mode, wrappers=wrappers)
    envs.reset(seed=0)
    info = envs.step(np.array([[1, 0], [0, 0]], np.float32))[-1]
    assert list(info["zocbf"]["status"]) == ["corrected", "nominal"]
    assert max(abs(envs.step(np.ones((2, 2)))[0][:, 6]).max() for _ in range(60)) <= 3
    envs.close()


def test_what_would_change_the_action_is_refused():
    class Doubling(gymnasium.Wrapper):
        def step(self, action):
            return self.env.step(2 * action)

    with pytest.raises(zocbf.InputError, match="Put it outside"):
        SafetyWrapper(gymnasium.wrappers.ClipAction(gymnasium.make("Reacher-v5")), SPEED)
    with pytest.raises(zocbf.InputError, match="not a MujocoEnv"):
        SafetyWrapper(gymnasium.make("CartPole-v1"), SPEED)
    with pytest.raises(zocbf.InputError, match="wrap each one"):
        SafetyWrapper(gymnasium.make_vec("Reacher-v5", 2), SPEED)
    env = SafetyWrapper(Doubling(gymnasium.make("Reacher-v5")), SPEED)
    env.reset(seed=0)
    with pytest.raises(zocbf.InputError, match="was checked"):
        env.step([0.1, 0.1])


RAIL = """
<mujoco><option timestep="0.005" gravity="0 0 0" integrator="implicitfast"/><worldbody>
  <geom name="wall" type="box" size="0.05 1 1" pos="{wall} 0 0" contype="0" conaffinity="0"/>
  <body><joint name="s" type="slide" axis="1 0 0"/><geom name="cart" size="0.1" mass="1"/></body>
  </worldbody><actuator><{drive} joint="s" ctrlrange="-{top} {top}"/></actuator></mujoco>"""
GAP = zocbf.barriers.clearance("cart", "wall")


class Rail(gymnasium.Env):
    """A cart that passes through a wall, and touches it at `wall` − 0.15."""

    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (1,), float)

    def __init__(self, **settings):
        self.action_space = gymnasium.spaces.Box(-1, 1, (1,), np.float32)
        self.frame_skip, self.start = 10, 0.0
        self.compile(**settings)

    @property
    def dt(self):
        return self.frame_skip * self.model.opt.timestep

    def compile(self, wall=1.0, top=3, drive='velocity kv="50"'):
        self.model = from_xml(RAIL, wall=wall, top=top, drive=drive)
        self.data = mujoco.MjData(self.model)

    def reset(self, *, seed=None, options=None):
        mujoco.mj_resetData(self.model, self.data)
        self.data.qpos[0] = self.start
        return self.data.qpos.copy(), {}

    def step(self, action):
        self.data.ctrl[:] = action
        mujoco.mj_step(self.model, self.data, self.frame_skip)
        return self.data.qpos.copy(), 0.0, False, False, {}


def farthest(env, steps=30):
    return max(env.step(np.float32([1]))[0][0] for _ in range(steps))


def report(env, action):
    return env.step(np.float32([action]))[-1]["zocbf"]


def move_the_wall(rail):
    rail.model.geom("wall").pos[0] = 0.6


def skip_more_frames(rail):
    rail.frame_skip = 25


def lengthen_the_timestep(rail):
    rail.model.opt.timestep = 0.007


@pytest.mark.parametrize(
    ("change", "edge"),
    [
        (move_the_wall, 0.45),
        (lambda rail: rail.compile(wall=0.6), 0.45),
        (skip_more_frames, 0.85),
        (lengthen_the_timestep, 0.85),
    ],
)
def test_it_follows_an_environment_that_changes(change, edge):
    plain, env = Rail(), SafetyWrapper(Rail(), GAP, gamma=0.5)
    env.reset()
    assert farthest(env) == pytest.approx(0.85, abs=1e-3)
    for each in (plain, env):
        change(each.unwrapped)
        each.reset()
    assert edge - 1e-3 < farthest(env) <= edge + 1e-12 < farthest(plain) - 0.1


def test_the_limits_follow_the_action_space_and_the_ctrlrange():
    env = SafetyWrapper(rail := Rail(top=0.5), GAP, gamma=1.0)
    env.reset()
    assert report(env, 2)["u"] == 0.5
    rail.compile(top=3)
    assert report(env, 2)["u"] == 1
    rail.action_space = gymnasium.spaces.Box(-0.25, 0.25, (1,), np.float32)
    assert report(env, 2)["u"] == rail.data.ctrl == 0.25


@pytest.mark.parametrize(
    "options", [{}, {"limits": (-9, 9)}, {"to_ctrl": np.copy, "limits": (-9, 9)}]
)
def test_a_retreat_stays_in_the_action_space(options):
    env = SafetyWrapper(rail := Rail(), lambda x, u: 1 - x.qpos[:, 0], gamma=0.5, **options)
    rail.start = 1.3
    env.reset()
    assert report(env, 0)["status"] == "infeasible"
    assert rail.data.ctrl == -1


def test_a_delay_holds_each_action_back_for_one_period():
    env = SafetyWrapper(rail := Rail(), GAP, gamma=0.5, delay=1)
    for _ in range(2):
        env.reset()
        applied = [(report(env, action)["u"][0], rail.data.ctrl[0]) for action in (0.5, -0.25, 1)]
        assert applied == [(0.5, 0), (-0.25, 0.5), (1, -0.25)]
    assert 0.849 < farthest(env) <= 0.85 < farthest(Rail())


def test_a_delay_does_not_pull_a_servo_from_its_first_pose():
    env = SafetyWrapper(rail := Rail(drive='position kp="900" kv="60"'), GAP, delay=1)
    rail.start = -0.5
    env.reset()
    assert [env.step(np.float32([-0.5]))[0][0] for _ in range(3)] == [-0.5] * 3


@pytest.mark.parametrize("delay", [0, 1])
def test_an_environment_that_resets_itself_resets_the_filter(delay):
    inner = gymnasium.wrappers.Autoreset(gymnasium.wrappers.TimeLimit(Rail(), 3))
    env = SafetyWrapper(inner, GAP, gamma=1.0, rate_limits=2.5, delay=delay)
    env.reset()
    ramp = [report(env, 1)["u"][0] for _ in range(7)]
    assert ramp[:3] == ramp[4:] == [0.125, 0.25, 0.375]


def test_a_reset_behind_the_wrappers_back_resets_the_filter():
    env = SafetyWrapper(rail := Rail(), GAP, gamma=1.0, rate_limits=2.5)
    env.reset()
    assert [report(env, 1)["u"][0] for _ in range(2)] == [0.125, 0.25]
    rail.reset()
    assert report(env, 1)["u"] == 0.125


def test_an_action_that_is_applied_after_a_reset_is_refused():
    class Restarting(Rail):
        def step(self, action):
            if self.data.time > 0.12:
                self.reset()
            return super().step(action)

    env = SafetyWrapper(Restarting(), GAP)
    env.reset()
    farthest(env, 3)
    with pytest.raises(zocbf.InputError, match="reset itself and then applied"):
        farthest(env, 1)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_goes_on_as_the_original_does(duplicate):
    options = {"delay": 1, "rate_limits": 10, "backup": zocbf.brake_velocity(1.0)}
    env = SafetyWrapper(Rail(), GAP, gamma=0.5, **options)
    env.reset()
    farthest(env, 14)
    twin = duplicate(env)
    paths = [[each.step(np.float32([1]))[0][0] for _ in range(15)] for each in (env, twin)]
    assert paths[0] == paths[1]
    assert 0.8 < max(paths[1]) <= 0.85 < farthest(Rail(), 29)


def test_info_tells_an_intervention_from_a_limit():
    env = SafetyWrapper(Rail(), GAP, gamma=0.5)
    env.reset()
    assert [report(env, action)["intervened"] for action in (0.5, 2)] == [False, False]
    farthest(env)
    assert report(env, 1)["intervened"] is True


def test_info_tells_when_the_environment_is_not_its_model():
    class Slipping(Rail):
        def step(self, action):
            result = super().step(action)
            self.data.qpos[0] += 0.01
            return result

    for rail, error, mismatch in [(Rail(), 0.0, False), (Slipping(), 0.01, True)]:
        env = SafetyWrapper(rail, GAP)
        env.reset()
        with pytest.warns(zocbf.ZocbfWarning) if mismatch else contextlib.nullcontext():
            reports = [report(env, 0.1) for _ in range(6)]
        errors = [each["prediction_error"][0] for each in reports]
        assert errors == pytest.approx([0] + 5 * [error], abs=1e-9)
        assert (reports[0]["mismatch"], reports[-1]["mismatch"]) == (False, mismatch)
