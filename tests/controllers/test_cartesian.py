import copy
import functools
import pickle

import mujoco
import numpy as np
import pytest
from support import ROOT, from_xml, ur5e

import zocbf_mujoco as zocbf
from zocbf_mujoco.controllers.cartesian import _Chain
from zocbf_mujoco.controllers.inner import InnerLoop
from zocbf_mujoco.model.fields import Fields

PERIOD = 0.05
# A loose ball comes first, so the arm's addresses differ in qpos, qvel and ctrl. It has a slide,
# gears, both kinds of actuator, built-in gravity compensation, a spring and a gripper.
ODD = """
<mujoco><compiler angle="radian"/><option timestep="0.005" integrator="implicitfast"/>
<default><joint armature="0.05" damping="0.2"/><geom size="0.03" contype="0"/></default><worldbody>
  <body pos="3 0 0" gravcomp="1"><freejoint/><geom/></body>
  <body pos="0.2 0.1 0.5" euler="0.2 0 0.4"><site name="base"/><body>
    <joint name="lift" type="{lift}" axis="0 0 1" range="{low} 0.3"/><geom mass="2"/>
    <body><joint name="a" axis="0 0 1" stiffness="2"/>
      <geom type="capsule" fromto="0 0 0 0.4 0 0"/>
      <body pos="0.4 0 0" gravcomp="1"><joint name="b" axis="0 0 1" actuatorgravcomp="true"/>
        <geom type="capsule" fromto="0 0 0 0.3 0 0"/><site name="tip" pos="0.3 0 0"/>
        <body pos="0.3 0 0"><joint name="finger" type="slide" axis="0 1 0"/><geom size="0.01"/>
  </body></body></body></body></body></worldbody>
  <actuator><position joint="finger" kp="100" kv="5"/><motor joint="b" gear="-3"/>{on_a}
    <motor joint="lift" gear="20"/></actuator>
  <keyframe><key qpos="3 0 0 1 0 0 0 0 -0.6 1.4 0"/></keyframe>
</mujoco>"""


def odd(lift="slide", low=-0.3, on_a='<position joint="a" gear="2" kp="100" kv="8"/>'):
    return from_xml(ODD, lift=lift, low=low, on_a=on_a)


def bundled():
    return mujoco.MjModel.from_xml_path(str(ROOT / "models" / "arm.xml"))


cached_ur5e = functools.cache(ur5e)
ARMS = {"motors": (bundled, "tip"), "ur5e": (cached_ur5e, "attachment_site"), "odd": (odd, "tip")}
every_arm = pytest.mark.parametrize("name", ARMS)


def states(datas):
    return zocbf.States(
        Fields(datas[0].model), len(datas), lambda key: np.array([getattr(d, key) for d in datas])
    )


def scattered(model, count):
    random, datas = np.random.default_rng(0), [mujoco.MjData(model) for _ in range(count)]
    for data in datas:
        mujoco.mj_integratePos(model, data.qpos, random.normal(size=model.nv), 1.0)
        data.qvel[:] = random.normal(size=model.nv)
        mujoco.mj_forward(model, data)
    return datas


class Arm:
    """A plant under the controller, which knows `model`."""

    def __init__(self, name, model=None):
        make, self.site = ARMS[name]
        model = model or make()
        self.plant = copy.copy(model)
        self.data = mujoco.MjData(self.plant)
        mujoco.mj_resetDataKeyframe(self.plant, self.data, 0)
        self.loop = InnerLoop(zocbf.cartesian_controller(self.site, period=0.01), model, PERIOD)

    def move(self, twist, seconds):
        """The tool's position afterwards. `fastest` is the greatest joint speed on the way."""
        self.fastest = 0.0
        for _ in range(round(seconds / PERIOD)):
            self.loop.advance(self.data, np.array(twist, float))
            self.fastest = max(self.fastest, abs(self.data.qvel).max())
        mujoco.mj_kinematics(self.plant, self.data)
        return self.data.site(self.site).xpos.copy()


@every_arm
def test_the_jacobian_and_inertia_are_mujocos(name):
    model, site = ARMS[name][0](), ARMS[name][1]
    chain, datas = _Chain(model, site), scattered(model, 5)
    x = states(datas)
    for data, jacobian, inertia in zip(datas, chain.jacobian(x), chain.inertia(x), strict=True):
        expected, columns = np.zeros((6, model.nv)), np.zeros((model.nv, model.nv))
        mujoco.mj_jacSite(model, data, expected[:3], expected[3:], model.site(site).id)
        np.testing.assert_allclose(jacobian, expected[:, chain.dofs], atol=1e-12)
        assert not np.delete(expected, chain.dofs, axis=1).any()
        for column, unit in zip(columns, np.eye(model.nv), strict=True):
            mujoco.mj_mulM(model, data, column, unit)
        np.testing.assert_allclose(inertia, columns[np.ix_(chain.dofs, chain.dofs)], atol=1e-12)


@every_arm
@pytest.mark.parametrize("size", [3, 6])
def test_a_row_is_the_same_in_any_batch(name, size):
    model, inner = ARMS[name][0](), zocbf.cartesian_controller(ARMS[name][1])
    datas, random = scattered(model, 37), np.random.default_rng(1)
    datas[5].cdof[:] = np.nan
    x, u = states(datas), random.normal(size=(37, size)) * 0.2
    u[::4] = 0.0
    memory = inner.memory(x) + random.normal(size=inner.memory(x).shape) * 0.02
    whole = np.hstack(inner.function(x, u, memory))
    assert np.flatnonzero(~np.isfinite(whole).all(axis=1)).tolist() == [5]
    for rows in [*([i] for i in range(37) if i != 5), [9, 3], list(range(6, 23))]:
        part = np.hstack(inner.function(x[rows], u[rows], memory[rows]))
        assert part.tobytes() == whole[rows].tobytes()


@every_arm
def test_the_tool_follows_a_velocity(name):
    arm, velocity = Arm(name), np.array([-0.1, 0.08, 0.12])
    start = arm.move(np.zeros(3), PERIOD)
    arm.move(velocity, 1.0)
    np.testing.assert_allclose(arm.move(np.zeros(3), 0.5) - start, velocity, atol=0.003)


@pytest.mark.parametrize("name", ["motors", "ur5e"])
def test_the_tool_follows_a_twist_in_the_worlds_frame(name):
    arm, twist = Arm(name), np.array([-0.05, 0.05, 0.1, 0.2, -0.1, 0.3])
    start = arm.move(np.zeros(6), PERIOD)
    before = arm.data.site(arm.site).xmat.reshape(3, 3).copy()
    arm.move(twist, 1.0)
    np.testing.assert_allclose(arm.move(np.zeros(6), 0.5) - start, twist[:3], atol=0.003)
    quat, turn = np.zeros(4), np.zeros(3)
    mujoco.mju_mat2Quat(quat, (arm.data.site(arm.site).xmat.reshape(3, 3) @ before.T).ravel())
    mujoco.mju_quat2Vel(turn, quat, 1.0)
    np.testing.assert_allclose(turn, twist[3:], atol=0.01)


@every_arm
@pytest.mark.parametrize(("mass", "sag"), [(1.0, 1e-9), (1.2, 0.01)])
def test_a_zero_command_holds_the_pose_without_creep(name, mass, sag):
    arm = Arm(name)
    arm.plant.body_mass[:] *= mass
    start, settled = arm.move(np.zeros(3), 0.0), arm.move(np.zeros(3), 2.0)
    pose = arm.data.qpos.copy()
    arm.move(np.zeros(3), 1.0)
    assert np.linalg.norm(settled - start) < (sag if name != "odd" else max(sag, 1e-4))
    assert abs(arm.data.qpos - pose).max() < 1e-6


@pytest.mark.parametrize("name", ["motors", "ur5e"])
def test_a_stretched_arm_stops_calmly_and_comes_back(name):
    arm = Arm(name)
    outwards = arm.move(np.zeros(3), 0.0) * [1, 1, 0]
    outwards *= 0.4 / np.linalg.norm(outwards)
    arm.move(outwards, 3.0)
    assert arm.fastest < 1.7
    stretched = arm.move(outwards, 2.0)
    arm.move(outwards, 0.5)
    assert arm.fastest < 0.3
    assert np.linalg.norm(arm.move(-outwards, 0.75) - stretched) > 0.1


@pytest.mark.parametrize("aside", [(0, 0), (0.2, 0), (-0.2, 0), (0, 0.2), (0, -0.2)])
def test_an_arm_that_the_table_blocks_does_not_wind_up(aside):
    arm = Arm("motors")
    pressed = arm.move([0, 0, -0.3], 3.0)
    assert arm.data.ncon and pressed[2] > -0.02
    assert abs(arm.loop.memory - arm.data.qpos).max() < 0.06
    assert arm.move([*aside, 0.3], 0.4)[2] > pressed[2] + 0.05


def test_at_the_end_of_a_joints_range_the_tool_stops_on_its_line():
    arm, velocity = Arm("odd", model=odd(low=-0.05)), np.array([-0.05, 0.0, -0.1])
    start = arm.move(np.zeros(3), 0.0)
    moved = arm.move(velocity, 1.5) - start
    assert arm.data.joint("lift").qpos[0] == pytest.approx(-0.05, abs=1e-3)
    assert np.linalg.norm(np.cross(moved, velocity / np.linalg.norm(velocity))) < 0.002
    assert arm.move(-velocity, 0.3)[2] > start[2] + moved[2] + 0.02


def test_a_gripper_keeps_its_control():
    arm = Arm("odd")
    arm.data.ctrl[0] = 0.03
    arm.move([0, 0, 0.1], 0.5)
    assert arm.data.ctrl[0] == 0.03
    assert arm.data.joint("finger").qpos[0] == pytest.approx(0.03, abs=0.002)


def test_the_filter_keeps_a_ur5e_above_a_height():
    def lowest(filtered):
        model = cached_ur5e()
        data, heights = mujoco.MjData(model), []
        mujoco.mj_resetDataKeyframe(model, data, 0)
        safety = zocbf.SafetyFilter(
            model,
            zocbf.barriers.height(0.3 if filtered else -9.0, site="attachment_site"),
            period=0.1,
            gamma=0.5,
            inner=pickle.loads(pickle.dumps(zocbf.cartesian_controller("attachment_site", 0.02))),
            limits=([-0.4] * 3, [0.4] * 3),
            backup=zocbf.brake_velocity(1.5, max_checks=3),
        )
        for _ in range(15):
            safety.step(data, safety.filter(data, [0.1, 0.0, -0.4]))
            mujoco.mj_kinematics(model, data)
            heights.append(data.site("attachment_site").xpos[2])
        return min(heights)

    assert lowest(filtered=False) < 0.3 <= lowest(filtered=True) < 0.31


@pytest.mark.parametrize(
    ("site", "changes", "size", "message"),
    [
        ("tpi", {}, 3, "tip"),
        ("base", {}, 3, "no joint moves"),
        ("tip", {}, 4, "3 or 6"),
        ("tip", {"on_a": ""}, 3, "on joint 'a'"),
        ("tip", {"on_a": '<velocity joint="a"/>'}, 3, "on joint 'a'"),
        ("tip", {"on_a": '<motor joint="a"/>' * 2}, 3, "on joint 'a'"),
        ("tip", {"lift": "ball", "low": 0}, 3, "'lift' is neither"),
    ],
)
def test_an_unsuitable_robot_is_refused(site, changes, size, message):
    with pytest.raises(zocbf.InputError, match=message):
        zocbf.SafetyFilter(
            odd(**changes),
            lambda x, u: 10 + u[:, 0],
            period=PERIOD,
            inner=zocbf.cartesian_controller(site),
            limits=(-np.ones(size), np.ones(size)),
        )


@pytest.mark.parametrize("key", ["period", "bandwidth", "damping", "max_joint_speed", "max_lag"])
def test_a_number_must_be_positive(key):
    with pytest.raises(zocbf.InputError, match=key):
        zocbf.cartesian_controller("tip", **{key: 0.0})
