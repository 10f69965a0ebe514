"""`hold_station` on a puck that sways and drifts like a marching robot."""

import pickle

import mujoco
import numpy as np
import pytest

import zocbf_mujoco as zocbf
from zocbf_mujoco.filter.safety_filter import parts_of

PUCK = """
<mujoco>
  <option timestep="0.02" integrator="implicitfast" gravity="{gravity} 0 0"/>
  <worldbody>
    <body name="base" euler="{roll} 0 0">
      <joint name="x" type="slide" axis="1 0 0" damping="5"/>
      <joint name="y" type="slide" axis="0 1 0" damping="5"/>
      <joint name="yaw" axis="0 0 1" damping="5" armature="1"/>
      <geom size="0.1" mass="1"/>
      <site name="base"/>
      <body name="trunk" gravcomp="1">
        <joint name="sway" type="slide" axis="1 0 0" stiffness="1.55e-4"/>
        <geom size="0.05" mass="1e-6" contype="0" conaffinity="0"/>
      </body>
    </body>
  </worldbody>
  <actuator>
    <motor site="base" gear="5 0 0 0 0 0" ctrlrange="-1 1"/>
    <motor site="base" gear="0 5 0 0 0 0" ctrlrange="-1 1"/>
    <motor joint="yaw" gear="5" ctrlrange="-1 1"/>
  </actuator>
</mujoco>
"""
FENCE = 1.0
wrong_model = pytest.mark.filterwarnings("ignore:data belongs to a copy")


def puck(drift=0.0, roll=0.0):
    """Under a command of zero it moves along x at `drift` m/s."""
    return mujoco.MjModel.from_xml_string(PUCK.format(gravity=5 * drift, roll=roll))


def filter_for(model, backup=None, body="base", **options):
    fence = zocbf.barriers.half_space([-1, 0, 0], [FENCE, 0, 0], body=body)
    backup = backup or zocbf.hold_station(3.0, "base")
    options = {"period": 0.1, "gamma": 1.0, "threads": 1} | options
    return zocbf.SafetyFilter(model, fence, backup=backup, **options)


def drive(plant, safety, command, periods, data=None):
    """The greatest x at any physics step, the statuses, and the plant's data."""
    data, furthest, statuses = data or mujoco.MjData(plant), -np.inf, []
    for _ in range(periods):
        data.ctrl[:] = command
        if safety is not None:
            decision = safety.filter(data, command)
            data.ctrl[:] = decision.ctrl
            statuses.append(decision.status)
        for _ in range(5):
            mujoco.mj_step(plant, data)
            furthest = max(furthest, data.qpos[0])
    return furthest, statuses, data


def stored(safety):
    return parts_of(safety).supervisor.stored


@pytest.mark.parametrize("heading", [0.0, 2.0, -3.1])
def test_a_drifting_robot_stays_inside_whichever_way_it_faces(heading):
    model = puck(drift=0.12)
    command = [np.cos(heading), -np.sin(heading), 0.0]
    runs = []
    for safety in (None, filter_for(model)):
        data = mujoco.MjData(model)
        data.qpos[2] = heading
        runs.append(drive(model, safety, command, 25, data))
    (unfiltered, _, _), (furthest, statuses, _) = runs
    assert 0.8 < furthest <= FENCE < unfiltered
    assert "infeasible" not in statuses


@wrong_model
@pytest.mark.parametrize("command", [[0.0, 0.0, 0.0], [1.0, 0.0, 0.0]])
def test_a_drift_that_the_model_lacks_does_not_move_the_anchor_through_the_fence(command):
    plant, safety = puck(drift=0.15), filter_for(puck(), margin=zocbf.Margin(0.05, growth=0.2))
    data = mujoco.MjData(plant)
    data.qpos[0] = 0.6
    drive(plant, safety, command, 25, data)
    anchor = stored(safety).anchor
    furthest, statuses, _ = drive(plant, safety, command, 25, data)
    assert furthest <= FENCE and "infeasible" not in statuses
    assert stored(safety).anchor[0] <= anchor[0] + 1e-3
    assert drive(plant, None, command, 25, data)[0] > FENCE


@wrong_model
def test_it_can_leave_the_margin_that_it_is_held_in():
    plant, safety = puck(drift=0.15), filter_for(puck(), margin=zocbf.Margin(0.05, growth=0.2))
    _, _, data = drive(plant, safety, [1.0, 0.0, 0.0], 20)
    _, statuses, _ = drive(plant, safety, [-1.0, 0.0, 0.0], 15, data)
    assert data.qpos[0] < 0.2 and statuses[-1] == "nominal"


@pytest.mark.parametrize("lead", [0.0, 0.2])
def test_a_plan_is_anchored_where_the_policy_takes_over(lead):
    model = puck()
    safety = filter_for(model, zocbf.hold_station(3.0, "base", lead=lead))
    _, statuses, data = drive(model, safety, [-1.0, 0.5, 0.5], 4)
    assert set(statuses) == {"nominal"}
    expected = data.qpos[:3] + lead * data.qvel[:3] * [1, 1, 0]
    np.testing.assert_allclose(stored(safety).anchor, expected, atol=1e-9)


def test_a_swaying_robot_can_leave_an_anchor_that_lies_within_the_margin():
    model = puck()
    backup = zocbf.hold_station(2.0, "base", max_checks=3)
    safety = filter_for(model, backup, body="trunk", margin=zocbf.Margin(0.05, growth=0.5))
    data = mujoco.MjData(model)
    data.qpos[[0, 3]] = 0.8, 0.05
    _, statuses, _ = drive(model, safety, [0.0, 0.0, 0.0], 3, data)
    assert set(statuses) == {"backup"}
    drive(model, safety, [-0.2, 0.0, 0.0], 10, data)
    assert data.qpos[0] < 0.72


def test_trim_cancels_a_known_drift():
    model, last_x = puck(drift=0.3), []
    for trim in (0.0, -0.3):
        safety = filter_for(model, zocbf.hold_station(3.0, "base", trim=(trim, 0.0, 0.0)))
        drive(model, safety, [-0.3, 0.0, 0.0], 1)
        last_x.append(stored(safety).checked.states[-1, 1] - stored(safety).anchor[0])
    assert abs(last_x[1]) < 0.02 and last_x[0] > 0.1


def test_the_anchor_survives_a_copy_and_a_reload_but_not_a_reset():
    model = puck()
    safety = filter_for(model)
    drive(model, safety, [0.5, 0.0, 0.0], 2)
    anchor = stored(safety).anchor
    safety.reload_model()
    assert anchor[0] > 0
    np.testing.assert_array_equal(stored(pickle.loads(pickle.dumps(safety))).anchor, anchor)
    safety.reset()
    assert stored(safety).anchor is None


def first_status(model, safety, x=0.0, sway=0.0):
    data = mujoco.MjData(model)
    data.qpos[[0, 3]] = x, sway
    return safety.filter(data, [0.0, 0.0, 0.0]).status


def test_a_swaying_robot_settles_only_where_the_barrier_is_clear_of_the_sway():
    model, backup = puck(), zocbf.hold_station(1.0, "base", max_checks=3)
    # The trunk swings 5 cm each way, at up to 0.6 m/s. It would not cross from either start.
    far, near = (
        first_status(model, filter_for(model, backup, body="trunk"), x, 0.05) for x in (0.7, 0.93)
    )
    assert (far, near) == ("nominal", "infeasible")


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ({"drift": -1.2}, {"radius": 100.0}),
        ({"drift": -0.6}, {"rest_speed": 100.0, "radius": 0.05}),
        ({"roll": 40}, {}),
        ({}, {"settled": lambda x, u: -np.ones(len(u))}),
    ],
    ids=["carried off", "far from the anchor", "leaning", "the user's condition"],
)
def test_what_is_not_held_is_not_certified(model, options):
    model = puck(**model)
    safety = filter_for(model, zocbf.hold_station(3.0, "base", **options))
    data = mujoco.MjData(model)
    data.qvel[0] = model.opt.gravity[0] / 5
    assert safety.filter(data, [0.0, 0.0, 0.0]).status == "infeasible"


def test_it_returns_from_outside_the_fence():
    model = puck()
    data = mujoco.MjData(model)
    data.qpos[0] = 1.2
    _, statuses, _ = drive(model, filter_for(model, gamma=0.3), [1.0, 0.0, 0.0], 20, data)
    assert statuses[0] == "infeasible" != statuses[-1]
    assert data.qpos[0] <= FENCE


@pytest.mark.parametrize(
    "options",
    [{"delay": 1}, {"deadline": 60.0}, {"ensemble": zocbf.Ensemble(mass=(1.0, 1.3))}],
    ids=["delay", "deadline", "ensemble"],
)
def test_it_works_with_the_filters_other_options(options):
    model = puck(drift=0.1)
    safety, data, waiting = filter_for(model, **options), mujoco.MjData(model), np.zeros(3)
    for _ in range(18):
        decision = safety.filter(data, [1.0, 0.0, 0.0])
        data.ctrl[:], waiting = waiting if "delay" in options else decision.ctrl, decision.ctrl
        mujoco.mj_step(model, data, nstep=5)
        assert decision.status != "infeasible" and data.qpos[0] <= FENCE
    assert drive(model, None, [1.0, 0.0, 0.0], 18)[0] > FENCE


def test_mistakes_are_named():
    with pytest.raises(zocbf.InputError, match="must include its dwell"):
        zocbf.hold_station(0.3, "base")
    with pytest.raises(zocbf.InputError, match="gain must be"):
        zocbf.hold_station(2.0, "base", gain=0)
    with pytest.raises(zocbf.InputError, match="Did you mean 'base'"):
        filter_for(puck(), zocbf.hold_station(2.0, "bass"))
    with pytest.raises(zocbf.InputError, match="three inputs"):
        filter_for(puck(), limits=(-1, 1), to_ctrl=lambda u: u.repeat(3, axis=1))
