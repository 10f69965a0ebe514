"""`stabilize` keeps what must balance or hover, and says when it has nothing to steer to."""

import pickle

import mujoco
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from support import ROOT, closed_loop, data_at, from_xml, gymnasium_xml

import zocbf_mujoco as zocbf
from zocbf_mujoco import barriers
from zocbf_mujoco.filter.safety_filter import parts_of

pytestmark = pytest.mark.filterwarnings("ignore:the input does not move")

# Upright at q = 0, with 9.81 N m when level.
POLE = """
<mujoco><option timestep="0.005"/><worldbody><body>
  <joint name="x" axis="0 1 0"/><geom pos="0 0 0.5" size="0.05" mass="2"/>
  </body></worldbody><actuator><motor joint="x" {motor}/></actuator>
  <keyframe><key name="level" qpos="1.57"/></keyframe></mujoco>"""


def pole_filter(motor='ctrlrange="-4 4"', **options):
    model = from_xml(POLE, motor=motor)
    barrier, backup = barriers.joint_position("x", -1.2, 1.2), zocbf.stabilize(2.0, **options)
    return model, zocbf.SafetyFilter(model, barrier, period=0.05, gamma=1.0, backup=backup)


def test_its_gain_is_the_lqr_of_mujocos_linearization():
    model, safety = pole_filter()
    a, b = np.empty((2, 2)), np.empty((2, 1))
    mujoco.mjd_transitionFD(model, mujoco.MjData(model), 1e-6, True, a, b, None, None)
    powers = [np.linalg.matrix_power(a, n) for n in range(11)]
    a, b, q, r = powers[10], sum(powers[:10]) @ b, np.diag([25.0, 1.0]), np.eye(1) / 16
    cost = solve_discrete_are(a, b, q, r)
    gain = np.linalg.solve(r + b.T @ cost @ b, b.T @ cost @ a)
    safety.filter(data_at(model, [0.05], [0.1]), [0.0])
    plan = parts_of(safety).supervisor.stored.checked
    assert plan.inputs[1] == pytest.approx(-gain @ plan.states[0, 1:3], rel=1e-4)


@pytest.mark.parametrize("motor", ['ctrlrange="-4 4"', 'ctrlrange="-20 20" forcerange="-4 4"'])
def test_a_weak_motor_never_lets_the_pole_past_the_point_of_no_return(motor):
    model, safety = pole_filter(motor, radius=1.0)
    run, free = (closed_loop(model, data_at(model), [1.0], 50, 10, each) for each in (safety, None))
    assert "infeasible" not in run.statuses
    assert 0.25 < run.watched.max() < np.arcsin(4 / 9.81) and free.watched.max() > 1.2


def test_a_cart_keeps_its_pole_up_and_stops_anywhere_on_its_rail():
    model = mujoco.MjModel.from_xml_path(str(gymnasium_xml("inverted_pendulum")))
    limits = barriers.joint_position(low=[-0.9, -0.3], high=[0.9, 0.3])
    backup = zocbf.stabilize(3.0, rest_speed=0.1, max_checks=4)
    safety = zocbf.SafetyFilter(model, limits, period=0.04, gamma=1.0, backup=backup)

    def lean_right(period, data):
        return [3 * (data.qpos[1] - 0.1) + 0.5 * data.qvel[1]]

    run, free = (
        closed_loop(model, data_at(model), lean_right, 90, 2, each, lambda data: data.qpos)
        for each in (safety, None)
    )
    assert "infeasible" not in run.statuses
    assert (abs(run.watched) <= [0.9, 0.3]).all() and (abs(free.watched) > [0.9, 0.3]).any()
    assert run.watched[-1, 0] > 0.6


@pytest.mark.parametrize("heading", [0.0, 2.0, np.pi])
def test_a_quadrotor_stays_inside_its_fence_at_any_heading(heading):
    model = mujoco.MjModel.from_xml_path(str(ROOT / "models" / "quadrotor.xml"))
    fence = barriers.inside_box([-1, -1, 0.5], [1, 1, 2.5], body="frame")
    backup = zocbf.stabilize(2.5, "hover", rest_speed=0.2, dwell=0.1, max_checks=4)
    safety = zocbf.SafetyFilter(model, fence, period=0.05, gamma=1.0, backup=backup, threads=1)
    safety = pickle.loads(pickle.dumps(safety)) if heading else safety
    model = parts_of(safety).settings.model
    start = data_at(model, [0.2, -0.1, 1.5, np.cos(heading / 2), 0, 0, np.sin(heading / 2)])
    run, free = (
        closed_loop(model, start, [2.4, 2.6, 2.6, 2.4], 30, 5, each, lambda data: data.qpos[:3])
        for each in (safety, None)
    )
    inside, outside = (abs(each.watched - [0, 0, 1.5]).max() for each in (run, free))
    assert "infeasible" not in run.statuses and 0.5 < inside <= 1 < outside


def test_a_pose_that_cannot_be_held_is_refused():
    model = mujoco.MjModel.from_xml_path(str(ROOT / "models" / "quadrotor.xml"))
    with pytest.raises(zocbf.InputError, match="no equilibrium near its pose"):
        zocbf.SafetyFilter(
            model,
            barriers.height(0.5, body="frame"),
            period=0.05,
            limits=(0, 2),
            backup=zocbf.stabilize(2.0),
        )
    with pytest.raises(zocbf.InputError, match="Did you mean 'level'"):
        pole_filter(about="levle")
