"""A ready backup's "settled" must be safe for ever: a run that has a plan crosses no barrier."""

import copy
import pickle
import warnings

import mujoco
import numpy as np
import pytest
from support import closed_loop, data_at, from_xml

import zocbf_mujoco as zocbf
from zocbf_mujoco import barriers
from zocbf_mujoco.filter.safety_filter import parts_of

pytestmark = pytest.mark.filterwarnings("ignore:the input does not move")

# Gravity, if any, pulls the cart towards the wall.
RAIL = """
<mujoco><option timestep="0.01" integrator="implicitfast" gravity="{gravity} 0 0"/><worldbody>
  <body name="cart" {body}><joint name="x" type="slide" axis="1 0 0" {joint}/>
    <geom size="0.1" mass="1"/></body>{world}</worldbody>
  <actuator><{actuator} name="drive" joint="x" ctrlrange="-1 1"/></actuator></mujoco>"""
# 9.81 N m when level, so its motor holds it up to 0.79 rad.
LEVER = """
<mujoco><option timestep="0.01"/><worldbody><body {body}>
  <joint name="x" axis="0 1 0" damping="0.1" {joint}/><geom pos="0 0 0.5" size="0.05" mass="2"/>
  </body></worldbody><actuator><motor joint="x" {motor}/></actuator></mujoco>"""
TURNTABLE = """
<mujoco><option timestep="0.01" integrator="implicitfast"/><worldbody><body>
  <joint name="x" type="{joint}" armature="0.1"/><geom size="0.1"/><site name="rim" pos="1 0 0"/>
  </body></worldbody><actuator><{actuator} joint="x"/></actuator></mujoco>"""
BALL = '<body name="ball" pos="{pos}"><freejoint/><geom size="0.1"/></body>'
WALL, PERIOD, SUBSTEPS = 0.2, 0.04, 4
MOTOR, SPEED = 'motor gear="20"', 'velocity kv="50"'


def rail(actuator, gravity=0, body="", joint="", world=""):
    return from_xml(RAIL, actuator=actuator, gravity=gravity, body=body, joint=joint, world=world)


def by_force():
    return zocbf.brake_force(2.0, time_constant=PERIOD, max_checks=6)


def by_speed():
    return zocbf.brake_velocity(2.0, max_checks=6)


def filtered(model, backup, barrier=None, **options):
    barrier = barrier or barriers.joint_position("x", high=WALL)
    options |= {"period": PERIOD, "gamma": 1.0, "threads": 1}
    return zocbf.SafetyFilter(model, barrier, backup=backup, **options)


def farthest(model, backup, start, periods, nominal=(1.0,), wall=WALL, **options):
    """How far a run gets. It must always have a plan, and be unsafe without the filter."""
    safety = filtered(model, backup, barriers.joint_position("x", high=wall), **options)
    run, free = (
        closed_loop(model, start, nominal, periods, SUBSTEPS, each) for each in (safety, None)
    )
    assert "infeasible" not in run.statuses
    assert run.watched.max() <= wall < free.watched.max()
    return run.watched.max()


@pytest.mark.parametrize(
    "weakness",
    [
        {"motor": 'ctrlrange="-7 7"'},
        {"motor": 'ctrlrange="-20 20" forcerange="-7 7"'},
        {"joint": 'actuatorfrcrange="-7 7"'},
        {"joint": 'actuatorfrcrange="-7 7" actuatorgravcomp="true"', "body": 'gravcomp="1"'},
    ],
    ids=["controls", "actuator", "joint", "joint with compensation"],
)
def test_a_weak_motor_is_kept_where_it_can_hold_its_load(weakness):
    model = from_xml(LEVER, **{"motor": 'ctrlrange="-20 20"', "joint": "", "body": ""} | weakness)
    weight = 0 if "body" in weakness else 9.81

    def lower(period, data):
        return -weight * np.sin(data.qpos) + 10 * (0.5 - data.qvel)

    reached = farthest(model, by_force(), data_at(model, [0.73]), 25, lower, wall=1.0)
    assert 0.75 < reached <= np.arcsin(7 / 9.81)


@pytest.mark.parametrize(
    ("actuator", "joint", "backup", "limits"),
    [
        ('motor gear="5"', 'damping="1000"', by_force, None),
        ('motor gear="5"', 'damping="300"', by_speed, None),
        ('velocity kv="300" forcerange="-5 5"', 'damping="200"', by_speed, None),
        ('velocity kv="300"', "", by_speed, ([0], [1])),
    ],
)
def test_a_slow_sag_that_no_input_stops_is_not_rest(actuator, joint, backup, limits):
    model = rail(actuator, gravity=9.81, joint=joint)
    start, hardest = data_at(model, [0.19]), limits[0] if limits else [-1]
    assert filtered(model, backup(), limits=limits).filter(start, hardest).status == "infeasible"
    assert closed_loop(model, start, hardest, 100, SUBSTEPS).watched.max() > WALL


@pytest.mark.parametrize("rate_limits", [None, 0.5])
@pytest.mark.parametrize("kv", [300, 50])
def test_a_speed_servo_is_held_against_gravity(kv, rate_limits):
    model = rail(f'velocity kv="{kv}"', gravity=9.81)
    start = data_at(model, [0.17])
    start.ctrl = -9.81 / kv
    assert farthest(model, by_speed(), start, 30, [0.0], rate_limits=rate_limits) > 0.19


@pytest.mark.parametrize("backup", [by_force, by_speed])
def test_gravity_that_the_actuator_cancels_itself_is_not_cancelled_twice(backup):
    actuator = MOTOR if backup is by_force else SPEED
    model = rail(actuator, 9.81, body='gravcomp="1"', joint='actuatorgravcomp="true"')
    assert farthest(model, backup(), data_at(model), 15) > 0.19


@pytest.mark.parametrize(
    ("actuator", "backup"),
    [
        (f'{MOTOR} delay="0.06" nsample="8"', by_force),
        (f'{SPEED} delay="0.1" nsample="12"', by_speed),
        (
            'general dyntype="filter" dynprm="0.5" gainprm="50" '
            'biastype="affine" biasprm="0 0 -50"',
            by_speed,
        ),
    ],
    ids=["delayed motor", "delayed servo", "lagging servo"],
)
def test_commands_that_have_yet_to_act_are_allowed_for(actuator, backup):
    model = rail(actuator)
    assert farthest(model, backup(), data_at(model, [0.18]), 15) > 0.185


def test_a_position_servo_keeps_its_set_point():
    model = rail('position kp="200" dampratio="1"')
    start = data_at(model, [-0.5])
    start.ctrl = -0.5
    safety = filtered(model, by_speed(), barriers.joint_position("x", high=-0.4))
    parked = closed_loop(model, start, [-0.5], 10, SUBSTEPS, safety)
    assert set(parked.statuses) == {"nominal"} and set(parked.watched) == {-0.5}
    assert farthest(model, by_speed(), start, 20, [0.0], wall=-0.4) > -0.41


@pytest.mark.parametrize(
    ("joint", "actuator", "parked"),
    [
        ("hinge", 'pid kp="50" kv="5"', [0.5, 0]),
        ("hinge", 'pid kp="50" kv="5" input="pos vel ff" slewmax="5"', [0.5, 0, 0]),
        ("hinge", 'dcmotor motorconst="1" resistance="1" input="pos" controller="50 0 5"', [0.5]),
        ("ball", 'orientation kp="50" kv="5"', [0, 0, 0.5]),
        ("ball", 'orientation kp="50" kv="5" input="quat"', [np.cos(0.25), 0, 0, np.sin(0.25)]),
    ],
)
def test_every_kind_of_set_point_is_kept(joint, actuator, parked):
    model = from_xml(TURNTABLE, joint=joint, actuator=actuator)
    start = data_at(model)
    home, start.ctrl = start.ctrl.copy(), parked
    mujoco.mj_step(model, start, nstep=300)
    barrier = barriers.half_space([0, 1, 0], [0, 0.3, 0], site="rim")
    safety = filtered(model, by_speed(), barrier, limits=(-1, 1))

    def run(nominal, safety):
        return closed_loop(model, start, nominal, 8, SUBSTEPS, safety, lambda d: d.site_xpos[0, 1])

    assert set(run(parked, safety).statuses) == {"nominal"}
    homing = run(home, safety)
    assert "infeasible" not in homing.statuses
    assert run(home, None).watched.min() < 0.3 <= homing.watched.min() < 0.4


def test_rate_limits_do_not_drag_a_parked_pid_from_zero():
    model = from_xml(TURNTABLE, joint="hinge", actuator='pid kp="50" kv="5"')
    safety = filtered(model, by_speed(), barriers.joint_speed(1), limits=(-1, 1), rate_limits=1)
    decision = safety.filter(data_at(model, [0.5]), [0.5, 0])
    assert decision.status == "nominal" and decision.u.tolist() == [0.5, 0]


@pytest.mark.parametrize(
    ("actuator", "rate_limits"),
    [('position kp="10" kv="50"', 0.5), ('intvelocity kp="10" kv="50" actrange="-2 2"', None)],
)
def test_a_slow_servo_is_not_settled_on_its_way_to_a_set_point_past_the_wall(actuator, rate_limits):
    model, start = rail(actuator), 0.19
    data = data_at(model, [start])
    data.act, data.ctrl = start, start if rate_limits else 0
    safety = filtered(model, by_speed(), rate_limits=rate_limits)

    def set_point(data):
        return data.act[0] if model.na else data.ctrl[0]

    run = closed_loop(model, data, [1], 20, SUBSTEPS, safety, set_point)
    assert "infeasible" not in run.statuses and start < run.watched.max() <= WALL
    assert closed_loop(model, data, [1], 20, SUBSTEPS).watched.max() > WALL


@pytest.mark.parametrize(
    "actuator", [SPEED, 'position kp="10"', 'general dyntype="filter" dynprm="0.1"']
)
def test_brake_force_stops_what_is_no_plain_motor(actuator):
    model = rail(actuator)
    assert farthest(model, by_force(), data_at(model), 40) > 0.8 * WALL


@pytest.mark.parametrize(
    ("actuator", "backup", "to_ctrl", "doubt"),
    [
        (MOTOR, by_speed, None, "does not stop the motor 'drive'"),
        ('general dyntype="integrator"', by_speed, None, "does not stop the motor 'drive'"),
        ('position kp="99" kv="20"', by_speed, np.sin, "set point for the position servo 'drive'"),
        (MOTOR, by_force, np.sin, "to_ctrl then changes them"),
    ],
)
def test_a_backup_that_may_not_stop_these_actuators_says_so(actuator, backup, to_ctrl, doubt):
    with pytest.warns(zocbf.ZocbfWarning, match=doubt):
        filtered(rail(actuator), backup(), to_ctrl=to_ctrl, limits=([-1], [1]))


def test_a_ready_backup_refuses_equations():
    system = zocbf.DiscreteSystem(lambda x, u: x + u, states=1)
    with pytest.raises(zocbf.InputError, match="needs a filter on a MuJoCo model"):
        filtered(system, by_speed(), lambda x, u: 1 - x[:, 0], limits=([-1], [1]))


@pytest.mark.parametrize(("actuator", "backup"), [(MOTOR, by_force), (SPEED, by_speed)])
def test_a_loose_object_elsewhere_changes_no_decision(actuator, backup):
    alone, beside = rail(actuator), rail(actuator, world=BALL.format(pos="0 2 0"))
    starts = data_at(alone), data_at(beside, qvel=[0, 0.3, 1, 0, 0, 0, 5])
    first, second = (
        closed_loop(start.model, start, [1], 12, SUBSTEPS, filtered(start.model, backup()))
        for start in starts
    )
    assert second.statuses == first.statuses and second.u == pytest.approx(first.u)
    assert farthest(beside, backup(), starts[1], 12) > 0.19


@pytest.mark.parametrize(("actuator", "backup"), [(MOTOR, by_force), (SPEED, by_speed)])
@pytest.mark.parametrize(("speed", "status"), [(0.3, "nominal"), (-0.3, "infeasible")])
def test_a_loose_object_counts_while_it_closes_in(actuator, backup, speed, status):
    model = rail(actuator, world=BALL.format(pos="0 1.1 0"))
    start = data_at(model, qvel=[0, 0, speed, 0, 0, 0, 0])
    safety = filtered(model, backup(), barriers.clearance("cart", "ball"))
    assert safety.filter(start, [0]).status == status
    at_rest = closed_loop(model, start, [0], 100, SUBSTEPS, watch=lambda data: data.ncon)
    assert at_rest.watched.any() == (status == "infeasible")


@pytest.mark.parametrize(("actuator", "backup"), [(MOTOR, by_force), (SPEED, by_speed)])
def test_a_used_backup_pickles_and_fits_itself_to_another_robot(actuator, backup):
    used, other = backup(), rail(actuator, gravity=5)
    filtered(rail(actuator), used)
    start = data_at(other, [0.15], [0.5])
    expected = filtered(other, backup()).filter(start, [1])
    assert expected.status == "corrected"
    for twin in (used, copy.deepcopy(used), pickle.loads(pickle.dumps(used))):
        assert filtered(other, twin).filter(start, [1]).u == expected.u


def test_brake_force_holds_against_a_push_on_a_body():
    model = rail(MOTOR)
    start = data_at(model)
    start.xfrc_applied[1, 0] = 3
    assert farthest(model, by_force(), start, 20) > 0.95 * WALL


def test_brake_force_cancels_forces_and_torques_anywhere_on_a_chain():
    model = from_xml("""
    <mujoco><option timestep="0.01"/><worldbody>
      <body><joint name="x" axis="0 0 1"/><geom pos="0.2 0 0" size="0.05"/>
        <body pos="0.4 0 0"><joint name="y" axis="0 1 0"/><geom pos="0.2 0.1 0" size="0.05"/>
          <body pos="0.3 0 0.1"><geom size="0.03"/></body></body></body></worldbody>
      <actuator><motor joint="x" ctrlrange="-50 50"/><motor joint="y" ctrlrange="-50 50"/>
      </actuator></mujoco>""")
    data, backup = data_at(model, [0.1, -0.7]), by_force()
    data.xfrc_applied[1:] = np.random.default_rng(0).normal(size=(3, 6))
    parts = parts_of(filtered(model, backup))
    present = parts.evaluator(parts.predictor.load(data), np.zeros(2)).present()
    data.ctrl[:] = backup.policy(*present)[0]
    mujoco.mj_forward(model, data)
    assert data.qacc == pytest.approx([0, 0], abs=1e-9)


def test_a_passive_joint_that_has_only_begun_to_sag_is_not_at_rest():
    def status(gravity):
        model = from_xml(
            f"""<mujoco><option timestep="0.01" gravity="0 0 {gravity}" integrator="implicitfast"/>
            <worldbody><body><joint name="rail" type="slide" axis="0 1 0"/>
            <geom size="0.1" mass="1"/>
            <body><joint name="flap" axis="0 1 0" armature="0.1" damping="0.1"/>
            <geom size="0.02" pos="0.1 0 0" mass="0.1"/></body></body></worldbody>
            <actuator><velocity joint="rail" kv="50" ctrlrange="-1 1"/></actuator></mujoco>"""
        )
        flap = zocbf.barriers.joint_position("flap", high=0.3)
        safety = zocbf.SafetyFilter(model, flap, period=0.03, backup=zocbf.brake_velocity(1.0))
        data = mujoco.MjData(model)
        first = safety.filter(data, [0.0]).status
        mujoco.mj_step(model, data, nstep=200)
        return first, data.qpos[1] <= 0.3

    with warnings.catch_warnings(action="ignore", category=zocbf.ZocbfWarning):
        assert [status(-9.81), status(0)] == [("infeasible", False), ("nominal", True)]
