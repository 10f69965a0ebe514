"""Each ready barrier against what MuJoCo itself finds, on random robots in random states."""

import itertools

import differential
import mujoco
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import zocbf_mujoco as zocbf
from zocbf_mujoco import barriers
from zocbf_mujoco.barriers.round_gaps import RoundGaps

pytestmark = pytest.mark.filterwarnings("ignore:the input does not move")
seeds = given(seed=st.integers(0, 2**32))
few = settings(max_examples=8)


def scattered(rng, model, count=4):
    for _ in range(count):
        data = mujoco.MjData(model)
        mujoco.mj_integratePos(model, data.qpos, rng.normal(size=model.nv), 0.7)
        data.qvel, data.ctrl = rng.normal(size=model.nv), rng.uniform(-1, 1, model.nu)
        yield data


def reader(model, barrier):
    """h of a state, as the filter reports it."""
    safety = zocbf.SafetyFilter(model, barrier, period=0.01, max_rollouts=1, threads=1)

    def h(data):
        safety.reset(data.ctrl)
        return safety.filter(data, data.ctrl).h

    return h


def with_and_without_sensors(xml, barrier):
    spec = mujoco.MjSpec.from_string(xml)
    plain, sensed = spec.compile(), barriers.add_sensors(spec, barrier)
    return [plain, sensed] if sensed.nsensor > plain.nsensor else [plain]


def test_every_ready_barrier_has_an_independent_measure():
    rng = np.random.default_rng(0)
    xml = differential.random_xml(rng, links=3)
    start = mujoco.MjData(mujoco.MjModel.from_xml_string(xml))
    mujoco.mj_forward(start.model, start)
    paired = {pairing(rng, xml, start).barrier.__name__ for pairing in differential.PAIRINGS}
    assert paired == set(barriers.__all__) - {"add_sensors"}


@pytest.mark.parametrize("pairing", differential.PAIRINGS)
@few
@seeds
def test_a_ready_barrier_equals_its_measure_on_the_plant(pairing, seed):
    rng = np.random.default_rng(seed)
    xml = differential.random_xml(rng, links=3)
    start = mujoco.MjData(mujoco.MjModel.from_xml_string(xml))
    mujoco.mj_forward(start.model, start)
    barrier, measure = pairing(rng, xml, start)
    for model in with_and_without_sensors(xml, barrier):
        h = reader(model, barrier)
        for data in scattered(rng, model):
            found = h(data)
            mujoco.mj_forward(model, data)
            assert sorted(found) == pytest.approx(sorted(measure(model, data)), abs=1e-9)


@seeds
def test_joint_position_is_negative_by_as_much_as_mujocos_own_limits(seed):
    rng = np.random.default_rng(seed)
    model = mujoco.MjModel.from_xml_string(differential.random_xml(rng, links=3))
    h = reader(model, barriers.joint_position())
    for data in scattered(rng, model):
        found = h(data)
        mujoco.mj_forward(model, data)
        broken = data.efc_pos[data.efc_type == int(mujoco.mjtConstraint.mjCNSTR_LIMIT_JOINT)]
        assert sorted(found[found < 0]) == pytest.approx(sorted(broken))


@seeds
def test_clearance_is_negative_exactly_where_mujoco_makes_a_contact(seed):
    rng = np.random.default_rng(seed)
    model = mujoco.MjModel.from_xml_string(differential.random_xml(rng))
    h = reader(model, barriers.clearance("tool", "floor"))
    pairs = [(model.geom("floor").id, model.geom(name).id) for name in ("tool", "pad")]
    for data in scattered(rng, model):
        found = h(data)
        mujoco.mj_forward(model, data)
        for gap, pair in zip(found, pairs, strict=True):
            depths = data.contact.dist[(data.contact.geom == pair).all(axis=1)]
            assert min(gap, 0) == pytest.approx(depths.min(initial=0), abs=1e-6)


def random_tree(rng):
    """Spheres in a tree, with welds, masks, exclusions and explicit pairs. None touch."""
    spec, count = mujoco.MjSpec(), 7
    spec.option.disableflags = int(mujoco.mjtDisableBit.mjDSBL_FILTERPARENT) * (rng.random() < 0.2)
    bodies = []
    for i in range(count):
        parent = differential.pick(rng, bodies) if i else spec.worldbody
        bodies.append(parent.add_body(name=f"b{i}", pos=rng.uniform(0.03, 0.1, 3)))
        if i == count - 1 or rng.random() < 0.7:
            bodies[-1].add_joint(name=f"j{i}", axis=rng.normal(size=3))
        contype, conaffinity = rng.integers(4, size=2)
        bodies[-1].add_geom(name=f"g{i}", size=[1e-3] * 3, mass=1)
        bodies[-1].geoms[0].contype, bodies[-1].geoms[0].conaffinity = contype, conaffinity
    a, b, c, d, e = rng.permutation(count - 1)[:5]
    spec.add_exclude(bodyname1=f"b{a}", bodyname2=f"b{b}")
    spec.add_exclude(bodyname1=f"b{c}", bodyname2=f"b{d}")
    spec.add_pair(geomname1=f"g{differential.pick(rng, (a, e))}", geomname2=f"g{count - 1}")
    spec.add_actuator(target=f"j{count - 1}", trntype=mujoco.mjtTrn.mjTRN_JOINT, ctrlrange=[-1, 1])
    spec.compile()
    return spec.to_xml()


@settings(max_examples=60)
@seeds
def test_self_collision_keeps_the_very_pairs_that_mujoco_lets_collide(seed):
    rng = np.random.default_rng(seed)
    xml = random_tree(rng)
    model = mujoco.MjModel.from_xml_string(xml)
    [data] = scattered(rng, model, 1)
    expected = differential.contacts_at_any_distance(xml, data.qpos).values()
    found = reader(model, barriers.self_collision("b0", cutoff=3.0))(data)
    assert sorted(found) == pytest.approx(sorted(expected))


@few
@seeds
def test_contact_force_is_the_force_that_holds_a_pressed_tool(seed):
    rng = np.random.default_rng(seed)
    mass, push = rng.uniform(0.5, 3), rng.uniform(0, 20)
    xml = f"""<mujoco><worldbody><geom type="plane" size="1 1 1" condim="1"/>
      <body name="hand"><joint name="z" type="slide"/>
        <inertial pos="0 0 0" mass="1" diaginertia="1 1 1"/>
        <body><geom {differential.pick(rng, differential.SHAPES)} mass="{mass}" condim="1"/></body>
        <body pos=".3 0 0"><geom {differential.pick(rng, differential.SHAPES)} mass="1" condim="1"/>
        </body></body></worldbody><actuator><motor joint="z" ctrlrange="-20 20"/></actuator>
      <option timestep=".01"/></mujoco>"""
    barrier = barriers.contact_force("hand", 100)
    for model in with_and_without_sensors(xml, barrier):
        data = mujoco.MjData(model)
        data.qpos, data.ctrl = 0.04, -push
        mujoco.mj_step(model, data, nstep=200)
        assert reader(model, barrier)(data) == pytest.approx([100 - (mass + 2) * 9.81 - push])


@seeds
def test_gaps_of_round_shapes_equal_mujocos_at_any_angle(seed):
    rng, spec = np.random.default_rng(seed), mujoco.MjSpec()
    spec.worldbody.add_geom(type=mujoco.mjtGeom.mjGEOM_PLANE, size=[0, 0, 1], quat=rng.random(4))
    kinds = [mujoco.mjtGeom.mjGEOM_SPHERE, *[mujoco.mjtGeom.mjGEOM_CAPSULE] * 5]
    # Some are parallel.
    turns = rng.normal(size=(3, 4))[[0, 0, 0, 1, 1, 2]]
    for kind, turn in zip(kinds, turns, strict=True):
        size, place = rng.uniform(0.02, 0.4, 3), rng.normal(size=3) * 0.3
        spec.worldbody.add_geom(type=kind, size=size, pos=place, quat=turn)
    data = mujoco.MjData(model := spec.compile())
    mujoco.mj_kinematics(model, data)
    pairs = list(itertools.permutations(range(model.ngeom), 2))
    expected = [mujoco.mj_geomDistance(model, data, a, b, 9.0, None) for a, b in pairs]
    found = RoundGaps(model, pairs)(data.geom_xpos[None], data.geom_xmat[None])
    assert found[0] == pytest.approx(expected, abs=1e-12)
