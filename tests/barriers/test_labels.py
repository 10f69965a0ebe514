import numpy as np
import pytest
from support import from_xml

import zocbf_mujoco as zocbf
from zocbf_mujoco import barriers
from zocbf_mujoco.filter.safety_filter import parts_of

ARM = """
<mujoco><option gravity="0 0 0"/><worldbody><geom name="pillar" pos="1 0 0" size="0.1"/>
  <body name="upper"><joint name="elbow" range="-90 90"/><geom size="0.05"/><geom size="0.04"/>
    <body pos="0.2 0 0"><joint axis="0 1 0"/><geom size="0.05"/>
      <body name="tool" pos="0.2 0 0"><joint name="wrist" type="ball" range="0 30"/>
        <geom size="0.05"/><site name="tip"/></body></body></body></worldbody>
  <actuator><motor name="drive" joint="elbow" ctrlrange="-1 1"/>
    <motor joint="elbow" ctrlrange="-1 1"/></actuator>
  <sensor><framepos name="where" objtype="site" objname="tip"/>
    <jointpos name="angle" joint="elbow"/></sensor></mujoco>"""
INF = np.inf


def labels_of(safety):
    parts = parts_of(safety)
    x, _ = parts.evaluator(parts.predictor.default_state(), parts.inputs.low).present()
    labels = parts.barriers.labels(x)
    assert len(labels) == len(safety.constraints)
    return labels


@pytest.mark.filterwarnings("ignore:the input does not move:zocbf_mujoco.ZocbfWarning")
@pytest.mark.parametrize(
    ("barrier", "expected"),
    [
        (barriers.joint_position(), "elbow, lower; elbow, upper; wrist"),
        (
            barriers.joint_speed(1),
            "elbow, lower; joint 1, lower; elbow, upper; joint 1, upper; wrist",
        ),
        (barriers.joint_corridor("elbow", 1), "elbow"),
        (
            barriers.inside_box([-1, -INF, -INF], [INF, 1, INF], body=["tool", "upper"]),
            "tool, x, lower; tool, y, upper; upper, x, lower; upper, y, upper",
        ),
        (barriers.half_space([0, 1, 0], [0, -1, 0], site="tip"), "tip"),
        (barriers.height(high=1, site="tip"), "tip, z, upper"),
        (barriers.keep_out([1, 1, 0], 0.1, body="tool"), "tool"),
        (barriers.tilt("tool", 1), "tool"),
        (barriers.clearance("tool", "pillar"), "tool, pillar"),
        (barriers.self_collision("upper"), "geom 1 of upper, tool; geom 2 of upper, tool"),
        (barriers.contact_force("tool", 1, "world"), "tool against world"),
        (
            barriers.actuator_force(0.5),
            "drive, lower; actuator 1, lower; drive, upper; actuator 1, upper",
        ),
        (barriers.sensor_bounds("where", high=[INF, 1, INF]), "where[1], upper"),
        (barriers.sensor_bounds("angle", low=-1), "angle, lower"),
    ],
)
def test_a_ready_barrier_says_what_each_constraint_bounds(barrier, expected):
    safety = zocbf.SafetyFilter(from_xml(ARM), barrier, period=0.02)
    assert labels_of(safety) == tuple(f"{barrier.__name__}: {it}" for it in expected.split("; "))


def test_labels_follow_the_names_that_the_user_gave():
    named = {
        "wall": lambda x, u: 1 - x.qpos[:, 0],
        "slow": barriers.joint_speed(1, "elbow"),
        "gentle": lambda x, u: 0.5 - u,
    }
    safety = zocbf.SafetyFilter(from_xml(ARM), named, period=0.02)
    expected = "wall", "slow: elbow, lower", "slow: elbow, upper", "gentle[0]", "gentle[1]"
    assert labels_of(safety) == expected


def test_the_labels_of_equations_are_their_constraints():
    system = zocbf.DiscreteSystem(lambda x, u: x + u, states=2)
    named = {"box": lambda x, u: 1 - x, "sum": lambda x, u: 1 - x.sum(axis=1)}
    safety = zocbf.SafetyFilter(system, named, period=0.1, limits=([-1, -1], [1, 1]))
    assert labels_of(safety) == ("box[0]", "box[1]", "sum")
