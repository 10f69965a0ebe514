import copy
import logging

import mujoco
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import (
    PLANE,
    closed_loop,
    data_at,
    double_integrator,
    exact_double_integrator,
    from_xml,
    ur5e,
    wall,
)

import zocbf_mujoco as zocbf

PAPER = {"period": 0.1, "gamma": 0.1, "delta": 0.01}
SPRING = """
<mujoco><option timestep="0.001" integrator="RK4" gravity="0 0 0"/><worldbody><body>
  <joint name="s" type="slide" axis="1 0 0" stiffness="3947.84"/><geom size="0.1" mass="1"/>
  </body></worldbody><actuator><motor joint="s" ctrlrange="-4000 4000"/></actuator></mujoco>"""


def corridor(x, u):
    return 10.0 - x.qpos[:, 0] ** 2


@pytest.mark.parametrize(
    ("barrier", "at_5", "at_15", "first", "first_input", "edge"),
    [
        (wall, (9.2375, 0.6974), 9.9, 40, -2.0, 10),
        (corridor, (3.1321, 0.0142), 3.1464, 9, -4.728, 10**0.5),
    ],
)
def test_the_papers_double_integrator(barrier, at_5, at_15, first, first_input, edge):
    model = double_integrator()
    start = data_at(model, 0, 2)
    run = closed_loop(model, start, 0.0, 150, 10, zocbf.SafetyFilter(model, barrier, **PAPER))
    exact = exact_double_integrator(barrier.__name__, (0, 2), 0.0, 150)
    assert abs(run.states - exact)[:, 0].max() < 2e-3
    assert run.states[50] == pytest.approx(at_5, abs=1e-3)
    assert run.states[150] == pytest.approx((at_15, 0), abs=1e-3)
    assert run.statuses.index("corrected") == first
    assert run.u[first, 0] == pytest.approx(first_input, abs=1e-3)
    assert run.watched.max() < edge < closed_loop(model, start, 0.0, 150, 10).watched.max()


def test_ur5e_commanded_through_a_floor_settles_on_it():
    model = ur5e()
    start = mujoco.MjData(model)
    mujoco.mj_resetDataKeyframe(model, start, 0)
    target = start.ctrl + np.array([0, 0.9, 0.3, 0, 0, 0])

    def floor(x, u):
        return x.site("attachment_site").xpos[:, 2] - 0.1

    def height(data):
        return data.site("attachment_site").xpos[2] - 0.1

    safety = zocbf.SafetyFilter(model, floor, period=0.02, gamma=0.1, delta=1e-4)
    run = closed_loop(model, start, target, 200, 10, safety, height)
    assert run.watched.min() >= 0
    assert run.watched[-200:].max() < 0.02
    assert closed_loop(model, start, target, 200, 10, None, height).watched.min() < -0.1


@given(p=st.floats(-5, 9.9), v=st.floats(-3, 3), nominal=st.floats(-15, 15))
def test_one_decision_matches_the_closed_form(p, v, nominal):
    model = double_integrator()
    safety = zocbf.SafetyFilter(model, wall, intersample=False, **PAPER)
    decision = safety.filter(data_at(model, p, v), nominal)
    most = (0.1 * (10 - p) - 0.01 - 0.1 * v) / 0.005
    assert decision.u[0] == pytest.approx(np.clip(min(nominal, most), -10, 10), abs=0.02)
    assert (decision.status == "infeasible") == (most < -10)
    assert decision.h == pytest.approx([10 - p])
    assert decision.slack == pytest.approx([0.005 * (most - decision.u[0])], abs=1e-9)


def test_a_passing_input_comes_back_bit_for_bit_and_data_is_untouched():
    model = double_integrator()
    data = data_at(model, 1, 0.5)
    before = copy.copy(data)
    decision = zocbf.SafetyFilter(model, wall, **PAPER).filter(data, [0.1 + 0.2])
    assert (decision.status, decision.rollouts, decision.u[0]) == ("nominal", 1, 0.1 + 0.2)
    for name in ("time", "qpos", "qvel", "ctrl", "xpos", "qacc_warmstart"):
        assert np.array_equal(getattr(data, name), getattr(before, name))
    with pytest.raises(ValueError, match="read-only"):
        decision.u[0] = 1


def test_a_violation_only_between_samples_is_caught():
    # The spring's own period is the control period, so every sample finds it back at 0.
    model = from_xml(SPRING)

    def peak(intersample):
        safety = zocbf.SafetyFilter(
            model, lambda x, u: 1 - x.qpos[:, 0], period=0.1, intersample=intersample
        )
        run = closed_loop(model, data_at(model), 3000.0, 5, 100, safety)
        assert abs(run.states[:, 0]).max() < 0.01
        return run.watched.max()

    assert 0.99 < peak(True) <= 1 < 1.4 < peak(False)


def test_an_input_dependent_barrier_is_checked_at_the_first_instant():
    model = double_integrator()
    safety = zocbf.SafetyFilter(model, lambda x, u: 5 + u[:, 0] + x.time * 100, period=0.1, gamma=1)
    assert safety.filter(data_at(model), -10).u[0] == pytest.approx(-5, abs=0.01)


def test_it_steers_back_from_a_violation_by_at_least_delta_a_period():
    model = double_integrator()
    start = data_at(model, 10.3, 0)
    run = closed_loop(model, start, 1.0, 40, 10, zocbf.SafetyFilter(model, wall, **PAPER))
    h = 10 - run.states[:, 0]
    assert (np.diff(h)[h[:-1] < 0] >= 0.01).all()
    assert h[-1] > 0 > 10 - closed_loop(model, start, 1.0, 40, 10).states[-1, 0]


def test_infeasible_brakes_hardest_and_is_logged_once(caplog):
    model = double_integrator()
    safety = zocbf.SafetyFilter(model, wall, **PAPER)
    with caplog.at_level(logging.WARNING):
        run = closed_loop(model, data_at(model, 5, 20), 10.0, 5, 10, safety)
    assert set(run.statuses) == {"infeasible"}
    assert (run.u == -10).all()
    assert [record.getMessage()[:16] for record in caplog.records] == ["infeasible: wall"]


def test_results_do_not_depend_on_the_thread_count():
    model = ur5e()
    start = mujoco.MjData(model)
    mujoco.mj_resetDataKeyframe(model, start, 0)
    runs = [
        closed_loop(
            model,
            start,
            np.zeros(6),
            25,
            10,
            zocbf.SafetyFilter(model, zocbf.barriers.joint_speed(1.0), period=0.02, threads=n),
        )
        for n in (1, 2)
    ]
    assert "corrected" in runs[0].statuses
    assert runs[0].u.tobytes() == runs[1].u.tobytes()


def test_rate_limits_weights_and_to_ctrl():
    model = from_xml(PLANE)
    safety = zocbf.SafetyFilter(
        model,
        lambda x, u: 0.5 - u.sum(axis=1),
        period=0.1,
        gamma=1,
        limits=([-2, -2], [2, 2]),
        rate_limits=10,
        weights=[1, 3],
        to_ctrl=lambda u: u / 2,
    )
    decision = safety.filter(data_at(model), [1, 1])
    assert decision.u == pytest.approx([1 - 1.125, 1 - 0.375], abs=2e-3)
    assert (decision.ctrl == decision.u / 2).all()
    assert safety.filter(data_at(model), [-2, -2]).u == pytest.approx(decision.u - 1)
    safety.reset([-1.5, -1.5])
    assert safety.filter(data_at(model), [-2, -2]).status == "nominal"


def test_settings_by_barrier_name():
    model = double_integrator()
    barriers = {"wall": wall, "speed": lambda x, u: np.hstack([3 - x.qvel, 3 + x.qvel])}
    safety = zocbf.SafetyFilter(
        model,
        barriers,
        period=0.1,
        gamma={"wall": 0.1, "speed": 0.5},
        delta={"wall": 0, "speed": 0.1},
    )
    assert safety.constraints == ("wall", "speed[0]", "speed[1]")
    assert safety.filter(data_at(model, 0, 2), 10).u[0] == pytest.approx(4, abs=0.01)


def test_model_edits_take_effect():
    model = double_integrator()
    safety = zocbf.SafetyFilter(model, wall, **PAPER)
    data = data_at(model, 9, 1)
    assert safety.filter(data, 0).u[0] == pytest.approx(-2, abs=0.01)
    model.actuator_gear[0, 0] = 2
    assert safety.filter(data, 0).u[0] == pytest.approx(-1, abs=0.01)
    model.actuator_forcelimited[0], model.actuator_forcerange[0] = 0, (-0.1, 0.1)
    safety.filter(data, 0)
    model.actuator_forcelimited[0] = 1
    safety.reload_model()
    assert safety.filter(data, 0).status == "infeasible"
