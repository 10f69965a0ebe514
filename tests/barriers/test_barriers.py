import itertools

import mujoco
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import PLANE, PUSHER, ROOT, closed_loop, data_at, from_xml, ur5e

import zocbf_mujoco as zocbf
from zocbf_mujoco import barriers

# Each reaches 0.1 above and below its centre.
SHAPES = {
    "sphere": 'size="0.1"',
    "capsule": 'size="0.05 0.05"',
    "ellipsoid": 'size="0.2 0.15 0.1"',
    "cylinder": 'size="0.2 0.1"',
    "box": 'size="0.2 0.3 0.1"',
    "mesh": 'mesh="gem"',
    "plane": 'size="1 1 1" pos="0 0 0.1"',
    "hfield": 'hfield="hill"',
}
STACK = """
<mujoco><asset><mesh name="gem" vertex="0.2 0 0 -0.2 0 0 0 0.3 0 0 -0.3 0 0 0 0.1 0 0 -0.1"/>
  <hfield name="hill" nrow="2" ncol="2" size="1 1 0.1 0.1"/></asset>
  <worldbody><geom name="below" type="{below}" {below_size}/><body name="above" pos="0 0 0.5">
  <joint name="z" type="slide"/><geom type="{above}" {above_size}/></body></worldbody>
  <actuator><motor joint="z" ctrlrange="-1 1"/></actuator></mujoco>"""
SOLIDS = list(SHAPES)[:6]


def h_at(model, barrier, data):
    safety = zocbf.SafetyFilter(model, barrier, period=model.opt.timestep, max_rollouts=1)
    return safety.filter(data, data.ctrl).h


def with_and_without_sensors(xml, barrier):
    spec = mujoco.MjSpec.from_string(xml)
    plain, sensed = spec.compile(), barriers.add_sensors(spec, barrier)
    assert sensed.nsensor > plain.nsensor
    return plain, sensed


def stack(below, above):
    return STACK.format(
        below=below, below_size=SHAPES[below], above=above, above_size=SHAPES[above]
    )


@pytest.mark.parametrize(
    ("below", "above"),
    [*itertools.combinations_with_replacement(SOLIDS, 2), *(("plane", each) for each in SOLIDS)],
)
def test_clearance_between_every_supported_pair_of_shapes(below, above):
    barrier = barriers.clearance("above", "below", distance=0.05)
    for model in with_and_without_sensors(stack(below, above), barrier):
        assert h_at(model, barrier, data_at(model)) == pytest.approx([0.25], abs=1e-5)
        assert h_at(model, barrier, data_at(model, -0.31)) == pytest.approx([-0.06], abs=2e-3)


def test_a_shape_that_cannot_be_measured_is_refused():
    model = from_xml(stack("hfield", "box"))
    with pytest.raises(zocbf.InputError, match="cannot be measured"):
        h_at(model, barriers.clearance("above", "below"), data_at(model))


@given(x=st.floats(-2, 2), y=st.floats(-2, 2))
def test_pose_barriers_against_their_formulas(x, y):
    model = from_xml(PLANE)
    ready = [
        barriers.inside_box([-1, -np.inf, -1], [1, 3, np.inf], site="centre"),
        barriers.half_space([3, 4, 0], [1, 0, 0], body="puck"),
        barriers.keep_out([1, 1, 0], 0.5, site="centre"),
        barriers.joint_position("x", low=-1, inset=0.1),
    ]
    expected = [
        x + 1,
        1,
        1 - x,
        3 - y,
        0.6 * (x - 1) + 0.8 * y,
        np.hypot(x - 1, y - 1) - 0.5,
        x + 0.9,
    ]
    assert h_at(model, ready, data_at(model, [x, y])) == pytest.approx(expected)


def test_tilt_height_sensor_and_actuator_barriers():
    model = mujoco.MjModel.from_xml_path(str(ROOT / "models/arm.xml"))
    data = data_at(model, [0.3, 0.4, 0, 0.5, 0, 0, 0])
    data.ctrl[3] = 7
    ready = [barriers.tilt("forearm", 1.0), barriers.height(high=2, body="elbow")]
    ready.append(barriers.actuator_force(10, "elbow"))
    expected = [0.1, 2 - 0.28 - 0.4 * np.cos(0.4), 17, 3]
    assert h_at(model, ready, data) == pytest.approx(expected)
    model = from_xml(PUSHER, integrator="Euler")
    bounded = barriers.sensor_bounds("where", high=[1, np.inf, 0.5])
    assert h_at(model, bounded, data_at(model)) == pytest.approx([1 - 0.151, 0.4])


def test_contact_force_is_the_weight_at_rest_and_limits_a_push():
    xml = PUSHER.format(integrator="implicitfast")
    resting, touch = (
        barriers.contact_force("box", 100, "world"),
        barriers.contact_force("finger", 60),
    )
    for model in with_and_without_sensors(xml, [resting, touch]):
        start = data_at(model)
        start.qpos[7], start.mocap_pos[0, 0] = -0.002, 0.5
        mujoco.mj_step(model, start, nstep=300)
        assert h_at(model, resting, start) == pytest.approx([100 - 8 * 9.81], abs=0.5)

        def on_finger(data, model=model):
            return abs(data.qfrc_constraint[6])

        safety = zocbf.SafetyFilter(model, touch, period=0.02, gamma=0.3, lookahead=2)
        assert (
            50 < closed_loop(model, start, [100, 0], 40, 5, safety, on_finger).watched.max() <= 60
        )
        assert closed_loop(model, start, [100, 0], 40, 5, None, on_finger).watched.max() > 90


def test_the_ur5e_does_not_fold_into_itself():
    model = ur5e()
    start = mujoco.MjData(model)
    mujoco.mj_resetDataKeyframe(model, start, 0)
    folded = start.ctrl + np.array([0, 0, 1.55, 0, 0, 0])
    ready = [barriers.self_collision("base", distance=0.002), barriers.joint_speed(1.5)]
    safety = zocbf.SafetyFilter(model, ready, period=0.02, gamma=0.3)
    run = closed_loop(model, start, folded, 70, 10, safety, lambda data: data.ncon)
    assert not run.watched.any() and run.decisions[-1].h.min() < 0.01
    assert closed_loop(model, start, folded, 70, 10, None, lambda data: data.ncon).watched.any()


def test_a_moving_sphere_pushes_the_puck_out_of_its_way():
    model = from_xml(PLANE.replace("<worldbody>", '<worldbody><body name="ball" mocap="true"/>'))

    def nominal(period, data):
        data.mocap_pos[0] = -1.5 + 0.02 * period, 0.1, 0
        return -data.qvel

    def gap(data):
        return np.linalg.norm(data.body("puck").xpos - data.mocap_pos[0]) - 0.3

    barrier = barriers.keep_out("ball", 0.3, body="puck", speed=0.2)
    safety = zocbf.SafetyFilter(model, barrier, period=0.1, gamma=0.1)
    assert closed_loop(model, data_at(model), nominal, 100, 10, safety, gap).watched.min() >= 0
    assert closed_loop(model, data_at(model), nominal, 100, 10, None, gap).watched.min() < -0.1


@pytest.mark.parametrize(("speed", "status"), [(0.9, "corrected"), (3.0, "infeasible")])
def test_a_barriers_unit_changes_no_decision(speed, status):
    model = from_xml(PLANE)

    def decide(scale):
        two = [lambda x, u: 1 - x.qvel.sum(axis=1), lambda x, u: scale * (1 - x.qvel @ [1, -2])]
        return zocbf.SafetyFilter(model, two, period=0.1, gamma=0.3).filter(
            data_at(model, qvel=[speed, 0]), [1, 0.2]
        )

    decisions = [decide(scale) for scale in (1e-6, 1, 1e6)]
    assert {each.status for each in decisions} == {status}
    assert np.ptp([each.u for each in decisions], axis=0).max() < 1e-3
