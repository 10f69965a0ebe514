"""What was checked is what is applied, from the state that was measured."""

import mujoco
import numpy as np
import pytest
from support import closed_loop, data_at, from_xml

import zocbf_mujoco as zocbf

SLIDER = """
<mujoco><option timestep="0.005" gravity="0 0 0"><flag clampctrl="{clamp}"/></option><worldbody>
  <body><joint name="s" type="slide" axis="1 0 0" frictionloss="{joint}"/>
  <geom size="0.1" mass="1"/></body></worldbody>
  <tendon><fixed frictionloss="{tendon}"><joint joint="s" coef="1"/></fixed></tendon>
  <actuator><motor joint="s" ctrlrange="-20 20"/></actuator></mujoco>"""
SCENE = """
<mujoco><size nuserdata="1"/><worldbody><body mocap="true" pos="5 0 0"/>
  <body><joint name="s" type="slide" axis="1 0 0"/><geom size="0.1"/></body>
  <body pos="0 1 0"><joint type="ball"/><geom size="0.1"/></body>
  <body pos="0 2 0"><freejoint/><geom size="0.1"/></body></worldbody>
  <actuator><general joint="s" dyntype="filter" dynprm="0.01" ctrlrange="-1 1"/></actuator>
</mujoco>"""


def slider(clamp="enable", joint=0, tendon=0):
    return from_xml(SLIDER, clamp=clamp, joint=joint, tendon=tendon)


@pytest.mark.parametrize(
    ("clamp", "options", "force"),
    [
        ("enable", {"limits": (-100, 100)}, 20),
        ("enable", {"limits": (-1, 1), "to_ctrl": lambda u: 100 * u}, 20),
        ("disable", {"limits": (-100, 100)}, 25),
    ],
)
def test_the_returned_control_is_the_one_that_mujoco_applied(clamp, options, force):
    model, limit = slider(clamp), zocbf.barriers.actuator_force(25.0)
    safety = zocbf.SafetyFilter(model, limit, period=0.02, gamma=1.0, threads=1, **options)
    driver = slider("disable")
    data = data_at(driver)
    for ctrl, expected in [(100.0, 100), (safety.filter(data_at(model), [100.0]).ctrl, force)]:
        data.ctrl[:] = ctrl
        mujoco.mj_forward(driver, data)
        assert expected - 0.01 < data.actuator_force[0] <= expected


def test_limits_wholly_outside_the_ctrlrange_are_refused():
    with pytest.raises(zocbf.InputError, match="30 to 40, lie outside the model's ctrlrange"):
        zocbf.SafetyFilter(slider(), zocbf.barriers.joint_speed(1), period=0.02, limits=(30, 40))


@pytest.fixture
def running():
    """A filter past its first period, and its data."""
    model = from_xml(SCENE)
    safety = zocbf.SafetyFilter(model, zocbf.barriers.joint_speed(1, "s"), period=0.02, threads=1)
    data = data_at(model)
    assert safety.filter(data, [0]).status == "nominal"
    return safety, data


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize(
    "field", ["qpos", "qvel", "act", "qfrc_applied", "xfrc_applied", "mocap_pos", "mocap_quat"]
)
def test_a_state_that_is_not_finite_is_refused_in_any_period(running, field, value):
    safety, data = running
    entries = getattr(data, field).reshape(-1)
    before, entries[-1] = entries[-1], value
    with pytest.raises(zocbf.InputError, match=f"data.{field} must be finite"):
        safety.filter(data, [0])
    entries[-1] = before
    assert safety.filter(data, [0]).status == "nominal"


@pytest.mark.parametrize(("field", "first"), [("qpos", 1), ("qpos", 8), ("mocap_quat", 0)])
def test_a_quaternion_of_zeros_is_refused_and_a_long_one_is_not(running, field, first):
    safety, data = running
    quaternion = getattr(data, field).reshape(-1)[first : first + 4]
    quaternion[:] = 0
    with pytest.raises(zocbf.InputError, match=f"entry {first} of data.{field} is all zeros"):
        safety.filter(data, [0])
    quaternion[:] = 0, -2, 0, 0
    assert safety.filter(data, [0]).status == "nominal"


@pytest.mark.parametrize("place", ["joint", "tendon"])
def test_a_friction_range_covers_dry_friction(place):
    model, plant = slider(**{place: 6}), slider(**{place: 3})

    def top_speed(ensemble):
        limit = zocbf.barriers.joint_speed(0.25)
        safety = zocbf.SafetyFilter(model, limit, period=0.02, gamma=0.5, ensemble=ensemble)
        robot, speeds = data_at(plant), []
        for _ in range(25):
            robot.ctrl = safety.filter(data_at(model, robot.qpos, robot.qvel), [20.0]).ctrl
            mujoco.mj_step(plant, robot, 4)
            speeds.append(robot.qvel[0])
        return max(speeds)

    assert closed_loop(plant, data_at(plant), [20.0], 25, 4).states[-1, 1] > 1
    assert 0.15 < top_speed(zocbf.Ensemble(friction=(0.25, 1.5))) <= 0.25 < top_speed(None)


def test_each_row_knows_its_ensemble_member():
    seen = {}

    def speed(x, u):
        moved = (x.elapsed > 0.019) & (u[:, 0] == 1)
        seen.update(zip(x.member[moved].tolist(), x.qvel[moved, 0], strict=True))
        return 9 - x.qvel[:, 0]

    model = slider()
    safety = zocbf.SafetyFilter(model, speed, period=0.02, ensemble=zocbf.Ensemble(mass=(1, 2)))
    safety.filter(data_at(model), [1.0])
    assert seen == pytest.approx({0: 0.02, 1: 0.01})
