"""A filter with an inner controller, judged by a plant that runs that controller by itself."""

import logging
import pickle

import mujoco
import numpy as np
import pytest
from inner_loops import (
    BACKUP,
    CART,
    INNER,
    WALL,
    PlainCart,
    cart,
    cart_filter,
    drive,
    speed_loop,
    wall,
)

import zocbf_mujoco as zocbf
from zocbf_mujoco import InnerController, InputError, Status, ZocbfWarning
from zocbf_mujoco.filter.safety_filter import parts_of
from zocbf_mujoco.model.fields import state_of

BRISK = {"gamma": 0.9, "backup": BACKUP, "max_rollouts": 16}


@pytest.mark.parametrize(
    ("options", "mass"),
    [
        ({}, 1.0),
        ({"gamma": 0.3, "lookahead": 3}, 1.0),
        (BRISK, 1.0),
        (BRISK | {"delay": 1}, 1.0),
        (BRISK | {"rate_limits": 8.0}, 1.0),
        (BRISK | {"ensemble": zocbf.Ensemble(mass=(1.0, 1.4))}, 1.4),
    ],
    ids=["plain", "lookahead", "backup", "delay", "rate limits", "ensemble"],
)
def test_the_cart_comes_near_the_wall_and_crosses_only_unfiltered(options, mass):
    delay, periods = options.get("delay", 0), 18 if "backup" in options else 24
    plant, decisions = drive(cart_filter(**options), cart(mass=mass), periods, delay)
    assert WALL - 0.25 < max(plant.noses) <= WALL
    assert Status.INFEASIBLE not in {each.status for each in decisions}
    assert not any(each.mismatch for each in decisions)
    if "ensemble" not in options:
        assert not any(each.prediction_error.any() for each in decisions)
    assert max(drive(None, cart(mass=mass), periods, delay)[0].noses) > WALL


@pytest.mark.filterwarnings("ignore:data belongs to a copy")
def test_a_heavier_cart_raises_a_mismatch_and_a_margin_covers_it():
    plant, decisions = drive(cart_filter(**BRISK), cart(mass=1.4), 14)
    assert max(plant.noses) > WALL
    assert any(each.mismatch for each in decisions)
    plant, _ = drive(cart_filter(**BRISK, margin=zocbf.Margin(0.02, 0.3)), cart(mass=1.4), 14)
    assert WALL - 0.5 < max(plant.noses) <= WALL


@pytest.mark.parametrize("delay", [0, 1])
def test_step_is_the_plain_loop(delay):
    model = cart()
    safety, data, plant = cart_filter(model, delay=delay), mujoco.MjData(model), PlainCart(model)
    waiting, firsts = 0.0, []
    for _ in range(6):
        decision = safety.filter(data, [2.0])
        safety.step(data, decision)
        plant.run(waiting if delay else decision.u[0])
        waiting = decision.u[0]
        firsts.append(decision.ctrl[0])
        assert state_of(model, data).tolist() == state_of(model, plant.data).tolist()
        assert safety.memory.tolist() == [plant.integral]
    assert firsts[: 6 - delay] == np.clip(plant.controls[11 * delay :: 11], -8, 8).tolist()
    safety.reset()
    assert safety.memory.tolist() == [0.0]


@pytest.mark.parametrize("delay", [0, 1])
def test_step_without_a_controller_holds_the_input(delay):
    model = cart()
    safety = zocbf.SafetyFilter(model, wall, period=0.1, delay=delay)
    data, plain, waiting = mujoco.MjData(model), mujoco.MjData(model), 0.0
    for nominal in (1.0, -2.0, 3.0):
        safety.step(data, safety.filter(data, [nominal]))
        plain.ctrl[:], waiting = waiting if delay else nominal, nominal
        mujoco.mj_step(model, plain, nstep=10)
        assert state_of(model, data).tolist() == state_of(model, plain).tolist()
    assert safety.memory.shape == (0,)


def test_step_moves_a_systems_state_in_place():
    rail = zocbf.DiscreteSystem(lambda x, u: x + u, states=1)
    safety = zocbf.SafetyFilter(rail, lambda x, u: 99 - x[:, 0], period=1, limits=(-1, 1))
    state = np.zeros(1)
    decision = safety.filter(state, [0.5])
    safety.step(state, decision)
    assert state.tolist() == [0.5]
    with pytest.raises(InputError, match="writable NumPy array"):
        safety.step([0.0], decision)


@pytest.mark.parametrize("is_same", [True, False])
def test_a_stored_plan_is_trusted_only_with_the_memory_that_it_predicted(is_same):
    model = cart()
    safety, data = cart_filter(model, **BRISK), mujoco.MjData(model)
    for _ in range(9):
        safety.step(data, safety.filter(data, [2.0]))
    # A wound-up integrator carries the cart through the wall, whatever the command.
    decision = safety.filter(data, [2.0], memory=safety.memory + (0 if is_same else 9))
    assert (decision.status is not Status.INFEASIBLE) == is_same


def test_a_copy_and_a_reloaded_filter_go_on_with_the_memory():
    model = cart()
    safety, data = cart_filter(model, delay=1, **BRISK), mujoco.MjData(model)
    for _ in range(3):
        safety.step(data, safety.filter(data, [2.0]))
    decision = safety.filter(data, [1.0])
    twin, twin_data = pickle.loads(pickle.dumps((safety, data)))
    safety.reload_model()
    for each, own in ((safety, data), (twin, twin_data)):
        each.step(own, decision)
        each.step(own, each.filter(own, [2.0]))
    plant = PlainCart(model)
    for command in (0.0, 2.0, 2.0, 2.0, 1.0):
        plant.run(command)
    assert twin.memory.tolist() == safety.memory.tolist() == [plant.integral]
    assert twin_data.qpos == data.qpos == plant.data.qpos


def test_the_first_memory_may_come_from_the_first_state():
    def servo(x, u, goal):
        return 9 * (goal - x.qpos) - 6 * x.qvel, goal + 0.01 * u

    inner = InnerController(servo, memory=lambda x: x.site("nose").xpos[:, :1] - 0.1)
    safety, data = cart_filter(inner=inner), mujoco.MjData(cart())
    for start in (1.0, -3.0):
        safety.reset()
        data.qpos[0] = start
        safety.step(data, safety.filter(data, [0.0]))
        assert data.qpos == safety.memory == pytest.approx(start)


def test_a_memory_that_nobody_advances_is_named():
    model = cart()
    safety, plant = cart_filter(model), PlainCart(model)
    safety.filter(plant.data, [1.0])
    plant.run(1.0)
    with pytest.warns(ZocbfWarning, match="memory has not"):
        safety.filter(plant.data, [1.0])


def raises_above_1(x, u, memory):
    if (u > 1).any():
        raise ValueError("too fast")
    return speed_loop(x, u, memory)


def nan_ctrl_above_1(x, u, memory):
    ctrl, memory = speed_loop(x, u, memory)
    return np.where(u > 1, np.nan, ctrl), memory


def nan_memory_above_1(x, u, memory):
    ctrl, memory = speed_loop(x, u, memory)
    return ctrl, np.where(u > 1, np.inf, memory)


def with_function(function, **options):
    return cart_filter(inner=InnerController(function, 0.02, [0.0]), **options)


@pytest.mark.parametrize("function", [raises_above_1, nan_ctrl_above_1, nan_memory_above_1])
def test_a_command_on_which_the_controller_fails_is_discarded(function):
    decision = with_function(function).filter(mujoco.MjData(cart()), [2.0])
    assert decision.status is Status.CORRECTED
    assert 0.9 < decision.u[0] <= 1


@pytest.mark.parametrize("options", [{}, BRISK, {"delay": 1}], ids=["plain", "backup", "delay"])
def test_nan_at_the_present_state_is_infeasible_and_never_applied(options, caplog):
    def function(x, u, memory):
        return np.sqrt(1 - x.qpos) * u - 5 * x.qvel, memory

    safety, data = with_function(function, **options), mujoco.MjData(cart())
    data.qpos[0], data.ctrl[0] = 1.5, 0.25
    with caplog.at_level(logging.WARNING):
        decision = safety.filter(data, [1.0])
    assert (decision.status, decision.ctrl) == (Status.INFEASIBLE, 0.25)
    assert "the inner controller returned NaN" in caplog.text
    with pytest.raises(InputError, match="not finite"):
        safety.step(data, decision)
    assert (data.time, data.ctrl[0]) == (0, 0.25)


def test_raising_at_the_present_state_is_an_error_and_just_ahead_is_infeasible(caplog):
    def function(x, u, memory):
        if (x.qpos > 1).any():
            raise KeyError("off the map")
        return u, memory

    safety, data = with_function(function), mujoco.MjData(cart())
    data.qpos[0], data.qvel[0] = 0.99, 0.5
    assert safety.filter(data, [1.0]).status is Status.INFEASIBLE
    assert "off the map" in caplog.text
    data.qpos[0] = 1.5
    with pytest.raises(InputError, match="inner controller raised KeyError"):
        safety.filter(data, [1.0])


def test_controls_that_break_the_simulation_are_discarded():
    safety = with_function(lambda x, u, memory: (np.where(u > 1, 1e30, u), memory))
    safety.reload_model(model := cart())
    model.actuator_ctrllimited[:] = 0
    assert safety.filter(mujoco.MjData(model), [2.0]).u[0] <= 1


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda x, u, memory: None, "`return` missing"),
        (lambda x, u, memory: u, r"the pair \(ctrl, memory\)"),
        (lambda x, u, memory: (u[:, 0], memory), r"ctrl of shape \(1, 1\).*shape \(1,\)"),
        (lambda x, u, memory: (u[:1], memory), r"ctrl of shape \(2, 1\)"),
        (lambda x, u, memory: (None, memory), "returned None"),
        (lambda x, u, memory: (u, None), "memory of shape"),
        (lambda x, u, memory: (u, np.hstack([u, u])), r"memory of shape \(1, 1\).*\(1, 2\)"),
        (lambda x, u, memory: (1j * u, memory), "complex"),
        (lambda x, u: u, r"called as f\(x, u, memory\)"),
        (lambda x, u, memory: (x.qposs, memory), "Did you mean 'qpos'"),
        (lambda x, u, memory: (x.elapsed[:, None], memory), "Read x.time"),
    ],
)
def test_a_mistake_in_the_controller_is_named_when_the_filter_is_built(function, words):
    with pytest.raises(InputError, match=words):
        with_function(function)


def mixes_ctrl(x, u, memory):
    ctrl, memory = speed_loop(x, u, memory)
    return ctrl - u + u.mean(), memory


def mixes_memory(x, u, memory):
    return speed_loop(x, u, np.full_like(memory, memory.max()))


@pytest.mark.parametrize("function", [mixes_ctrl, mixes_memory])
def test_a_controller_that_mixes_rows_is_called_on_each_alone(function):
    with pytest.warns(ZocbfWarning, match="inner controller mixes the rows"):
        safety = with_function(function)
    predictor = parts_of(cart_filter()).predictor
    start, commands = predictor.default_state()[None], np.linspace(-2, 2, 5)[:, None, None]
    mixed = parts_of(safety).predictor.predict(start, commands, ends=True).ends
    np.testing.assert_allclose(mixed, predictor.predict(start, commands, ends=True).ends, atol=1e-9)


def test_a_controller_with_a_memory_of_its_own_is_named():
    calls = []

    def function(x, u, memory):
        calls.append(None)
        return u + 0.1 * len(calls), memory

    with pytest.warns(ZocbfWarning, match="different results for the same arguments"):
        with_function(function)


def test_a_late_sensor_is_what_the_controller_has():
    xml = CART.format(integrator="Euler")
    model = mujoco.MjModel.from_xml_string(
        xml.replace('name="speed"', 'name="speed" delay="0.02" nsample="4"')
    )
    plant, decisions = drive(cart_filter(model), model, 5)
    assert not any(each.prediction_error.any() for each in decisions)
    assert plant.noses != drive(cart_filter(), cart(), 5)[0].noses


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"inner": speed_loop}, r"Wrap a function"),
        ({"inner": InnerController(speed_loop, 0.03, [0.0])}, "does not divide.*0.12"),
        ({"inner": InnerController(speed_loop, 0.2, [0.0])}, "does not divide"),
        ({"inner": InnerController(speed_loop, 0.025, [0.0])}, "controller's period.*whole number"),
        ({"inner": InnerController(speed_loop, memory=lambda x: x.time)}, r"Return \(1, size\)"),
        ({"limits": None}, "needs limits"),
        ({"to_ctrl": abs}, "Remove to_ctrl"),
        ({"method": "rk4"}, "needs the method rollout"),
        ({"model": zocbf.DiscreteSystem(lambda x, u: x + u, states=1)}, "needs a MuJoCo model"),
    ],
)
def test_settings_that_do_not_fit_are_refused(options, words):
    with pytest.raises(InputError, match=words):
        cart_filter(**options)


@pytest.mark.parametrize(
    "arguments", [(3,), (speed_loop, 0), (speed_loop, None, [np.nan]), (speed_loop, None, [[0.0]])]
)
def test_a_bad_definition_is_refused(arguments):
    with pytest.raises(InputError, match="the inner controller"):
        InnerController(*arguments)


def test_bad_calls_are_refused():
    model = cart()
    safety, data = cart_filter(model, inner=INNER), mujoco.MjData(model)
    for memory in ([0.0, 0.0], [np.nan]):
        with pytest.raises(InputError, match="memory must be"):
            safety.filter(data, [0.0], memory=memory)
    with pytest.raises(InputError, match="takes the Decision"):
        safety.step(data, [0.0])
    with pytest.raises(InputError, match="must be a mujoco"):
        safety.step(None, safety.filter(data, [0.0]))
    with pytest.raises(InputError, match="this filter has none"):
        zocbf.SafetyFilter(model, wall, period=0.1).filter(data, [0.0], memory=[0.0])
    with pytest.raises(InputError, match="does not work with an inner controller"):
        zocbf.estimate_delta(safety, ([0, 0], [1, 1]))
