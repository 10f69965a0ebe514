"""Models in which a ready barrier could easily measure less than its name says."""

import copy
import math
import pickle

import mujoco
import numpy as np
import pytest
from support import closed_loop, data_at, from_xml

import zocbf_mujoco as zocbf
from zocbf_mujoco import barriers

pytestmark = pytest.mark.filterwarnings("ignore:the input does not move")

BALL = """
<mujoco><option gravity="0 0 0" timestep="0.01"/><worldbody>
  <body><joint name="rail" type="slide" range="-1 1"/><geom size="0.1" mass="1"/>
    <body name="head"><joint name="neck" type="ball" range="0 30" damping="0.5"/>
      <geom size="0.5" mass="1"/></body></body></worldbody>
  <actuator><motor joint="neck" gear="2 1 0" ctrlrange="-1 1"/></actuator></mujoco>"""
# The wall's face is at x = 1.
RAIL = """
<mujoco><option gravity="0 0 0" timestep="0.01"><flag {flags}/></option><worldbody>
  <geom name="wall" type="box" size="0.1 1 1" pos="1.1 0 0"/>{world}
  <body name="cart"><joint name="x" type="slide" axis="1 0 0" damping="10"/>
    <inertial pos="0 0 0" mass="1" diaginertia="1 1 1"/>{cart}
    <site name="ahead" pos="0.1 0 0" zaxis="1 0 0"/><site name="behind" zaxis="-1 0 0"/>
  </body></worldbody><contact>{contact}</contact><sensor>{sensor}</sensor>
  <actuator><motor joint="x" gear="20" ctrlrange="-1 1"/></actuator></mujoco>"""
HULL = '<geom name="hull" size="0.1"/>'
GHOST = 'contype="0" conaffinity="0"'
CLOTH = """<flexcomp name="cloth" type="grid" count="2 2 1" spacing="0.1 0.1 0.1" dim="2"
  radius="0.02" mass="0.4" pos="{x} 0 0" zaxis="1 0 0" {kind}>{inside}</flexcomp>"""


def rail(cart=HULL, world="", contact="", sensor="", flags=""):
    return RAIL.format(cart=cart, world=world, contact=contact, sensor=sensor, flags=flags)


def h_at(model, barrier, data=None, **options):
    data = data or data_at(model)
    safety = zocbf.SafetyFilter(model, barrier, period=0.01, max_rollouts=1, **options)
    return safety.filter(data, data.ctrl).h


def both_ways(xml, barrier):
    spec = mujoco.MjSpec.from_string(xml)
    return spec.compile(), barriers.add_sensors(spec, barrier)


def worst(model, barrier, watch, periods=60, **options):
    """The most that `watch` reads under full input, with the filter and without."""
    safety = zocbf.SafetyFilter(model, barrier, period=0.02, gamma=0.2, **options)
    runs = (closed_loop(model, data_at(model), [1], periods, 2, it, watch) for it in (safety, None))
    return [run.watched.max() for run in runs]


def contact_forces(data):
    wrenches = np.zeros((data.ncon, 6))
    for contact, wrench in enumerate(wrenches):
        mujoco.mj_contactForce(data.model, data, contact, wrench)
    return np.linalg.norm(wrenches[:, :3], axis=1).sum()


@pytest.mark.parametrize("scale", [1, -1, 3])
def test_a_ball_joint_has_a_cone_and_a_spin_whatever_its_quaternions_sign_or_length(scale):
    model = from_xml(BALL)
    quaternion = scale * np.array([math.cos(0.1), 0.6 * math.sin(0.1), 0, 0.8 * math.sin(0.1)])
    data = data_at(model, [0.25, *quaternion], [0.5, 1, 2, 2])
    cone = math.radians(30) - 0.2
    assert h_at(model, barriers.joint_position(), data) == pytest.approx([1.25, 0.75, cone])
    assert h_at(model, barriers.joint_position("neck", high=1), data) == pytest.approx([0.8])
    assert h_at(model, barriers.joint_speed(4), data) == pytest.approx([4.5, 3.5, 1])
    by_name = barriers.joint_speed([5, 1], ["neck", "rail"])
    assert h_at(model, by_name, data) == pytest.approx([1.5, 0.5, 2])


def test_a_ball_joint_stays_off_its_limit_and_under_its_speed():
    model = from_xml(BALL)
    filtered, free = worst(model, barriers.joint_position(), lambda data: data.nl)
    assert (filtered, free) == (0, 1)
    filtered, free = worst(model, barriers.joint_speed(0.3), lambda d: np.linalg.norm(d.qvel[1:]))
    assert 0.29 < filtered <= 0.3 < 1 < free


def test_a_negative_speed_limit_is_refused_for_a_ball_joint_too():
    with pytest.raises(zocbf.InputError, match="limit must be >= 0"):
        h_at(from_xml(BALL), barriers.joint_speed(-1, "neck"))


@pytest.mark.parametrize("barrier", [barriers.joint_position(high=1), barriers.joint_speed([1])])
def test_bounds_that_leave_a_ball_joint_out_say_so(barrier):
    with pytest.warns(zocbf.ZocbfWarning, match="leaves out the ball joint 'neck'"):
        assert set(h_at(from_xml(BALL), barrier)) == {1}


@pytest.mark.parametrize(
    ("barrier", "radians"),
    [(barriers.tilt("head", 20), "0.3491"), (barriers.joint_position("neck", high=45), "0.7854")],
)
def test_a_limit_in_degrees_is_named_with_its_value_in_radians(barrier, radians):
    with pytest.warns(zocbf.ZocbfWarning, match=f"degrees, give {radians}"):
        h_at(from_xml(BALL), barrier)


# In each, the foremost geom that can touch the wall ends at x = 0.5.
CARTS = {
    "a welded child": rail(f'{HULL}<body pos="0.4 0 0"><geom size="0.1"/></body>'),
    "a welded grandchild alone": rail('<body><body pos="0.4 0 0"><geom size="0.1"/></body></body>'),
    "a geom with the body's name": rail(
        '<geom name="cart" size="0.1"/><geom size="0.1" pos="0.4 0 0"/>'
    ),
    "an explicit pair": rail(
        f'{HULL}<geom name="nose" size="0.1" pos="0.4 0 0" {GHOST}/>',
        contact='<pair geom1="nose" geom2="wall"/>',
    ),
    "a drawing that reaches farther": rail(
        f'<geom size="0.1" pos="0.4 0 0"/><geom size="0.1" pos="0.7 0 0" {GHOST}/>'
    ),
}


@pytest.mark.parametrize("xml", CARTS.values(), ids=CARTS)
def test_clearance_covers_all_that_can_touch(xml):
    barrier = barriers.clearance("cart", "wall", distance=0.01)
    plain, sensed = both_ways(xml, barrier)
    assert h_at(plain, barrier).min() == pytest.approx(0.49)
    assert h_at(sensed, barrier) == pytest.approx(h_at(plain, barrier))
    sensed.body_mass[1:] = 0.1
    mujoco.mj_setConst(sensed, data_at(sensed))
    assert worst(sensed, barrier, lambda data: data.ncon, lookahead=3) == [0, 1]


@pytest.mark.parametrize("xml", CARTS.values(), ids=CARTS)
@pytest.mark.parametrize("against", [None, "world"])
def test_contact_force_covers_all_that_can_touch(xml, against):
    barrier = barriers.contact_force("cart", 50, against)
    for model in both_ways(xml, barrier):
        data = data_at(model, [0.5])
        data.ctrl = 1
        mujoco.mj_step(model, data, nstep=200)
        assert h_at(model, barrier, data) == pytest.approx([50 - 20])


def test_a_body_that_nothing_can_touch_is_refused():
    model = from_xml(rail(cart=""))
    for barrier in (barriers.contact_force("cart", 1), barriers.clearance("cart", "wall")):
        with pytest.raises(zocbf.InputError, match="body 'cart' has no geom"):
            h_at(model, barrier)


def test_self_collision_keeps_an_explicit_pair_of_parent_and_child():
    xml = rail(
        f"""<geom name="stop" size="0.1" pos="0 0.5 0" {GHOST}/>
        <body><joint name="y" type="slide" axis="0 1 0" damping="10"/>
          <geom name="slider" size="0.1" mass="0.1" {GHOST}/></body>""",
        contact='<pair geom1="stop" geom2="slider"/>',
    )
    model = from_xml(xml.replace('motor joint="x"', 'motor joint="y"'))
    barrier = barriers.self_collision("cart", distance=0.01)
    assert h_at(model, barrier) == pytest.approx([0.29])
    assert worst(model, barrier, lambda data: data.ncon) == [0, 1]


FLEXES = {
    "hanging from the body": rail(
        CLOTH.format(x=0.99, kind="", inside='<edge equality="true"/><pin id="0"/>')
    ),
    "rigid with the body": rail(CLOTH.format(x=0.99, kind='rigid="true"', inside="")),
    "touching the body": rail(
        '<geom type="box" size="0.1 0.2 0.2"/>',
        world=CLOTH.format(x=0.11, kind="", inside='<edge equality="true"/>'),
    ),
}


@pytest.mark.parametrize("xml", FLEXES.values(), ids=FLEXES)
def test_contact_force_counts_a_flex(xml):
    barrier = barriers.contact_force("cart", 1000)
    for model in both_ways(xml, barrier):
        data = data_at(model)
        mujoco.mj_forward(model, data)
        assert contact_forces(data) > 1
        assert h_at(model, barrier) == pytest.approx([1000 - contact_forces(data)])


def test_clearance_says_that_it_cannot_measure_a_flex():
    model = from_xml(rail(HULL + CLOTH.format(x=0.5, kind='rigid="true"', inside="")))
    with pytest.warns(zocbf.ZocbfWarning, match="flex 'cloth' of body 'cart' cannot be measured"):
        assert h_at(model, barriers.clearance("cart", "wall")) == pytest.approx([0.9])


def test_contact_force_never_reads_low_with_more_contacts_than_a_sensor_holds():
    studs = "".join(f'<geom size="0.01" pos="0.995 {y / 30} 0"/>' for y in range(24))
    barrier = barriers.contact_force("cart", 1000)
    plain, sensed = both_ways(rail(studs), barrier)
    data = data_at(plain)
    mujoco.mj_forward(plain, data)
    assert data.ncon == 24
    for model in (plain, sensed):
        assert h_at(model, barrier) == pytest.approx([1000 - contact_forces(data)])


def test_contact_force_is_that_of_the_worst_member_of_an_ensemble():
    xml = rail().replace('gravity="0 0 0"', 'gravity="10 0 0"')
    barrier, ensemble = barriers.contact_force("cart", 100), zocbf.Ensemble(mass=(1, 3))
    heavy = from_xml(xml.replace('mass="1" diaginertia="1 1 1"', 'mass="3" diaginertia="3 3 3"'))
    data = data_at(heavy, [0.9])
    mujoco.mj_step(heavy, data, nstep=200)
    for model in both_ways(xml, barrier):
        found = h_at(model, barrier, data_at(model, data.qpos), ensemble=ensemble)
        assert found == pytest.approx([100 - 3 * 10], abs=1e-4)


@pytest.mark.parametrize(("site", "bounds", "expected"), [
    ("ahead", {"low": 0.2}, [0.7]),
    ("ahead", {"high": 2}, [1.1]),
    ("behind", {"low": 0.2}, [np.inf]),
    ("behind", {"low": 0.2, "high": 2}, [np.inf, -1]),
])  # fmt: skip
@pytest.mark.parametrize("cutoff", [0, 3])
def test_a_ray_that_hits_nothing_is_far_away(site, bounds, expected, cutoff):
    model = from_xml(rail(sensor=f'<rangefinder name="ray" site="{site}" cutoff="{cutoff}"/>'))
    assert h_at(model, barriers.sensor_bounds("ray", **bounds)) == pytest.approx(expected)


def test_rays_stop_the_cart_though_one_of_them_hits_nothing():
    rays = "".join(f'<rangefinder name="{it}" site="{it}"/>' for it in ("ahead", "behind"))
    ready = [barriers.sensor_bounds(it, low=0.2) for it in ("ahead", "behind")]
    filtered, free = worst(from_xml(rail(sensor=rays)), ready, lambda data: data.qpos[0])
    assert 0.69 < filtered <= 0.7 < 0.89 < free


@pytest.mark.parametrize(("sensor", "bounds"), [
    ('jointvel joint="x" cutoff="1"', {"high": 1}),
    ('jointvel joint="x" cutoff="1"', {"low": -2}),
    ('touch site="ahead" cutoff="10"', {"high": 50}),
    ('rangefinder site="ahead" cutoff="0.5"', {"low": 0.6}),
    ('distance geom1="hull" geom2="wall"', {"low": 0.1}),
])  # fmt: skip
def test_a_bound_that_a_cutoff_would_hide_is_refused(sensor, bounds):
    model = from_xml(rail(sensor=f'<{sensor} name="s"/>'))
    with pytest.raises(zocbf.InputError, match="'s' is clipped at cutoff"):
        h_at(model, barriers.sensor_bounds("s", **bounds))


def test_a_bound_within_a_cutoff_is_kept():
    model = from_xml(rail(sensor='<jointvel name="s" joint="x" cutoff="1"/>'))
    filtered, free = worst(model, barriers.sensor_bounds("s", high=0.5), lambda d: d.qvel[0])
    assert 0.49 < filtered <= 0.5 < 1 < free


def test_disabled_sensors_are_refused_or_done_without():
    xml = rail(sensor='<jointvel name="s" joint="x"/>', flags='sensor="disable"')
    with pytest.raises(zocbf.InputError, match='sensor="disable"'):
        h_at(from_xml(xml), barriers.sensor_bounds("s", high=1))
    ready = [barriers.clearance("cart", "wall"), barriers.contact_force("cart", 1000)]
    model = both_ways(xml, ready)[1]
    data = data_at(model, [0.91])
    mujoco.mj_forward(model, data)
    assert contact_forces(data) > 1
    assert h_at(model, ready, data) == pytest.approx([-0.01, 1000 - contact_forces(data)])


@pytest.mark.parametrize("lag", ['delay="0.1" nsample="12"', 'interval="0.5" nsample="2"'])
def test_a_late_sensor_is_passed_over_or_warned_of(lag):
    late = f'<distance name="s" geom1="hull" geom2="wall" cutoff="1" {lag}/>'
    barrier = barriers.clearance("hull", "wall")
    for model in both_ways(rail(sensor=late), barrier):
        data = data_at(model, qvel=[2])
        mujoco.mj_step(model, data, nstep=15)
        assert h_at(model, barrier, data) == pytest.approx([0.9 - data.qpos[0]])
    with pytest.warns(zocbf.ZocbfWarning, match="bounds an old reading"):
        h_at(model, barriers.sensor_bounds("s", low=0.1))


def test_sensors_that_were_added_before_an_edit_are_not_taken_for_others():
    spec = mujoco.MjSpec.from_string(rail('<geom size="0.1"/>'))
    barrier = barriers.clearance("cart", "wall")
    barriers.add_sensors(spec, barrier)
    spec.worldbody.add_geom(size=[0.1] * 3, pos=[0, 5, 0])
    spec.body("cart").add_geom(size=[0.1] * 3, pos=[0.4, 0, 0])
    for model in (spec.compile(), barriers.add_sensors(spec, barrier)):
        assert h_at(model, barrier) == pytest.approx([0.9, 0.5])


@pytest.mark.parametrize("x", [0.0, 0.87, 0.92, 0.98])
def test_sensors_change_no_value_on_either_side_of_the_cutoff(x):
    barrier = barriers.clearance("cart", "wall", distance=0.01, cutoff=0.05)
    plain, sensed = (h_at(it, barrier, data_at(it, [x])) for it in both_ways(rail(), barrier))
    assert plain == pytest.approx(sensed)
    assert plain == pytest.approx([min(0.9 - x, 0.05) - 0.01])


def test_a_used_barrier_pickles_and_serves_another_model():
    barrier = barriers.clearance("cart", "wall")
    assert h_at(from_xml(rail()), barrier) == pytest.approx([0.9])
    other = from_xml(CARTS["a welded child"])
    for twin in (barrier, copy.deepcopy(barrier), pickle.loads(pickle.dumps(barrier))):
        assert h_at(other, twin) == pytest.approx([0.9, 0.5])
