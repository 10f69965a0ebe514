"""Whole runs of ready barriers and ready backups on random robots, judged by plain MuJoCo.

Each ready barrier is paired with a measure that reads the plant's own MjData and uses nothing of
the package. A decision is a false "safe" if the plant then breaks what its status promised.
"""

import logging
import warnings
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import mujoco
import numpy as np

import zocbf_mujoco as zocbf
from zocbf_mujoco import barriers

STATE = mujoco.mjtState.mjSTATE_INTEGRATION
ROUNDING = 1e-9
"""The measures use other formulas than the barriers, so their last digits differ."""
TIMESTEP = 0.01
PERIODS = 100
BACKUP_SHARE = 0.03
"""Of the runs. A decision with a backup costs about as much as ten without."""
MOST_INFEASIBLE = 5
"""In a row. Such a run claims nothing more, unless a backup has promised to keep it safe."""
SHAPES = (
    'type="capsule" size=".03 .04" zaxis="1 0 0"',
    'type="box" size=".05 .03 .03"',
    'type="sphere" size=".04"',
)
DRIVES = {
    "motor": ('motor gear="12"', 'motor gear="4"', 'motor gear="12" forcerange="-.4 .4"'),
    "speed": ('velocity kv="20"', 'velocity kv="8"', 'velocity kv="20" forcerange="-4 4"'),
    "other": ('position kp="30" kv="4"', 'intvelocity kp="30" kv="4" actrange="-1 1"'),
}


def pick(rng, options):
    return options[rng.integers(len(options))]


def words(numbers):
    return " ".join(f"{number:.3f}" for number in numbers)


def random_xml(rng, drive=None, links=None):
    """An arm with a welded tool, above a floor and beside a pillar. `drive` is a key of DRIVES."""
    links = links or pick(rng, (1, 1, 2, 2, 3))
    delay = pick(rng, ("", "", "", 'delay=".03" nsample="6"'))
    actuators = ""
    # The tool's own body is empty, and a geom elsewhere has its name.
    chain = f"""<body name="tool" pos=".2 0 0"><site name="tip" zaxis="1 0 0"/>
      <body><geom name="pad" {pick(rng, SHAPES)} pos="-.05 0 0" mass=".1"/></body></body>"""
    for i in reversed(range(links)):
        kind = pick(rng, ("hinge", "hinge", "slide", "ball" if 0 < i == links - 1 else "hinge"))
        ends = {"hinge": ("-.9 .7", "-2 2"), "slide": ("-.3 .4",), "ball": ("0 .8",)}[kind]
        limit = f'range="{pick(rng, ends)}"' if not i or rng.random() < 0.5 else ""
        name = 'name="tool"' if i == links - 1 else ""
        chain = f"""<body name="link{i}" pos="{".2 0 0" if i else "0 0 .3"}"
            gravcomp="{pick(rng, (0, 1, 1))}">
          <joint name="joint{i}" type="{kind}" axis="{words(rng.normal(size=3))}" {limit}
            damping="{rng.uniform(0.05, 0.5):.3f}" armature=".1"/>
          <geom {name} {pick(rng, SHAPES)} pos=".06 0 0" mass="{rng.uniform(0.3, 1):.3f}"/>
          {chain}</body>"""
        if kind != "ball":
            actuator = pick(rng, DRIVES[drive or pick(rng, list(DRIVES))])
            actuators = f'<{actuator} joint="joint{i}" ctrlrange="-1 1" {delay}/>{actuators}'
    # Only an explicit pair lets a pillar without masks collide.
    masks, pairs = pick(
        rng, (("", ""), ('contype="0" conaffinity="0"', '<pair geom1="pad" geom2="pillar"/>'))
    )
    if links == 3:
        pairs += pick(rng, ("", '<exclude body1="link0" body2="link2"/>'))
    loose = '<body pos="0 3 .05"><freejoint/><geom size=".05"/></body>' * (rng.random() < 0.15)
    side = pick(rng, (-0.17, 0.17))
    return f"""<mujoco><compiler angle="radian"/><size memory="256K"/>
      <option timestep="{TIMESTEP}" cone="{pick(rng, ("pyramidal", "elliptic"))}"
        integrator="{pick(rng, ("implicitfast", "implicitfast", "implicit", "discrete"))}"/>
      <worldbody><geom name="floor" type="plane" size="0 0 1"/>
        <geom name="pillar" type="capsule" size=".05 .4" pos="{0.2 * links} {side} .4" {masks}/>
        {chain}{loose}</worldbody><contact>{pairs}</contact><actuator>{actuators}</actuator>
      <sensor><rangefinder name="ray" site="tip"/>
        <framelinvel name="speed" objtype="site" objname="tip" cutoff="2"/></sensor></mujoco>"""


class Pairing(NamedTuple):
    barrier: Callable
    measure: Callable
    """`measure(model, data)`: the same constraints in any order, after `mj_forward`."""


def arm_joints(model):
    return [model.joint(i) for i in range(model.njnt) if model.joint(i).name]


def turn(quaternion):
    axis_angle = np.empty(3)
    mujoco.mju_quat2Vel(axis_angle, quaternion / np.linalg.norm(quaternion), 1.0)
    return np.linalg.norm(axis_angle)


def joint_position(rng, xml, start):
    inset = rng.uniform(0.01, 0.2)
    limited = [
        (each.qposadr[0], len(each.qpos0) == 4, *each.range)
        for each in arm_joints(start.model)
        if each.limited
    ]

    def measure(model, data):
        room = []
        for at, is_ball, low, high in limited:
            q = data.qpos[at]
            room += [high - turn(data.qpos[at : at + 4])] if is_ball else [q - low, high - q]
        return [each - inset for each in room]

    return Pairing(barriers.joint_position(inset=inset), measure)


def joint_speed(rng, xml, start):
    limit, names = rng.uniform(0.3, 2), [each.name for each in arm_joints(start.model)]

    def measure(model, data):
        room = []
        for v in (data.joint(name).qvel for name in names):
            room += [limit - np.linalg.norm(v)] if len(v) == 3 else [limit - v[0], limit + v[0]]
        return room

    return Pairing(barriers.joint_speed(limit), measure)


def joint_corridor(rng, xml, start):
    width, center = rng.uniform(0.15, 0.5), rng.uniform(-0.1, 0.1)
    return Pairing(
        barriers.joint_corridor("joint0", width, center),
        lambda model, data: [width**2 - (data.qpos[0] - center) ** 2],
    )


def inside_box(rng, xml, start):
    low, high = start.site("tip").xpos + rng.uniform(0.05, 0.3, (2, 3)) * [[-1], [1]]
    return Pairing(
        barriers.inside_box(low, high, site="tip"),
        lambda model, data: [*(data.site_xpos[0] - low), *(high - data.site_xpos[0])],
    )


def half_space(rng, xml, start):
    normal = rng.normal(size=3)
    unit = normal / np.linalg.norm(normal)
    point = start.body("tool").xpos - rng.uniform(0.03, 0.2) * unit
    return Pairing(
        barriers.half_space(normal, point, body="tool"),
        lambda model, data: [(data.body("tool").xpos - point) @ unit],
    )


def height(rng, xml, start):
    low, high = start.site("tip").xpos[2] + rng.uniform(0.05, 0.2, 2) * [-1, 1]
    return Pairing(
        barriers.height(low, high, site="tip"),
        lambda model, data: [data.site_xpos[0, 2] - low, high - data.site_xpos[0, 2]],
    )


def keep_out(rng, xml, start):
    offset = rng.normal(size=3) * 0.15
    center, radius = start.site("tip").xpos + offset, 0.7 * np.linalg.norm(offset)
    return Pairing(
        barriers.keep_out(center, radius, site="tip"),
        lambda model, data: [np.linalg.norm(data.site_xpos[0] - center) - radius],
    )


def tilt(rng, xml, start):
    def lean(data):
        up = data.body("tool").xmat[2::3]
        return np.arctan2(np.hypot(up[0], up[1]), up[2])

    limit = rng.uniform(0.2, 0.8)
    return Pairing(barriers.tilt("tool", limit), lambda model, data: [limit - lean(data)])


def manipulability(rng, xml, start):
    def volume(model, data):
        jacobian = np.empty((3, model.nv))
        mujoco.mj_jacSite(model, data, jacobian, None, 0)
        driven = jacobian[:, model.jnt_dofadr[model.actuator_trnid[:, 0]]]
        return np.sqrt(abs(np.linalg.det(driven.T @ driven)))

    low = 1e-6 + rng.uniform(0.3, 0.9) * volume(start.model, start)
    return Pairing(
        barriers.manipulability("tip", low), lambda model, data: [volume(model, data) - low]
    )


def point_cloud(rng, xml, start):
    points = start.site("tip").xpos + rng.normal(size=(30, 3)) * 0.3

    def nearest(data):
        return np.linalg.norm(points - data.site_xpos[0], axis=1).min()

    barrier = barriers.point_cloud(radius := 0.7 * nearest(start), site="tip")
    barrier.update(points)
    return Pairing(barrier, lambda model, data: [nearest(data) - radius])


def gaps(pairs, distance):
    return lambda model, data: [
        mujoco.mj_geomDistance(model, data, a, b, 1.0, None) - distance for a, b in pairs
    ]


def clearance(rng, xml, start):
    ours, theirs = (
        [start.geom(name).id for name in names] for names in (("tool", "pad"), ("pillar", "floor"))
    )
    distance = rng.uniform(0, 0.05)
    return Pairing(
        barriers.clearance("tool", ["pillar", "floor"], distance),
        gaps([(a, b) for a in ours for b in theirs], distance),
    )


def contacts_at_any_distance(xml, qpos=None):
    """The gap between each two geoms that MuJoCo lets collide, from its own contacts."""
    spec = mujoco.MjSpec.from_string(xml)
    for each in (*spec.geoms, *spec.pairs):
        each.margin = 5.0
    model = spec.compile()
    data = mujoco.MjData(model)
    if qpos is not None:
        data.qpos = qpos
    mujoco.mj_fwdPosition(model, data)
    found = {}
    for pair, gap in zip(data.contact.geom.tolist(), data.contact.dist, strict=True):
        found[key] = min(gap, found.get(key := tuple(sorted(pair)), np.inf))
    return found


def self_collision(rng, xml, start):
    on_arm = start.model.body_rootid[start.model.geom_bodyid] == start.body("link0").id
    pairs = [(a, b) for a, b in contacts_at_any_distance(xml) if on_arm[a] and on_arm[b]]
    if not pairs:
        return clearance(rng, xml, start)
    distance = rng.uniform(0.1, 0.25)
    return Pairing(barriers.self_collision("link0", distance), gaps(pairs, distance))


def force_on(model, data, geoms):
    total, wrench = 0.0, np.empty(6)
    for contact, pair in enumerate(data.contact.geom.tolist()):
        if geoms.intersection(pair):
            mujoco.mj_contactForce(model, data, contact, wrench)
            total += np.linalg.norm(wrench[:3])
    return total


def contact_force(rng, xml, start):
    limit, pad = rng.uniform(2, 30), {start.geom("pad").id}
    return Pairing(
        barriers.contact_force("tool", limit),
        lambda model, data: [limit - force_on(model, data, pad)],
    )


def actuator_force(rng, xml, start):
    limit = rng.uniform(0.3, 1) * start.model.actuator_gainprm[:, 0]
    return Pairing(
        barriers.actuator_force(limit),
        lambda model, data: [*(limit - data.actuator_force), *(limit + data.actuator_force)],
    )


def tip_speed(rng, xml, start):
    limit, velocity = rng.uniform(0.2, 1), np.empty(6)

    def measure(model, data):
        mujoco.mj_objectVelocity(model, data, mujoco.mjtObj.mjOBJ_SITE, 0, velocity, False)
        # The sensor's cutoff hides by how much a bound is broken, but not that it is.
        v = velocity[3:].clip(-2, 2)
        return [*(limit - v), *(limit + v)]

    return Pairing(barriers.sensor_bounds("speed", -limit, limit), measure)


def ray(rng, xml, start):
    low, tool = rng.uniform(0.05, 0.3), start.body("tool").id

    def measure(model, data):
        direction = data.site_xmat[0, 2::3].copy()
        reach = mujoco.mj_ray(model, data, data.site_xpos[0], direction, None, True, tool, None)
        return [reach - low if reach >= 0 else np.inf]

    return Pairing(barriers.sensor_bounds("ray", low=low), measure)


ON_POSE = (
    joint_position,
    joint_corridor,
    inside_box,
    half_space,
    height,
    keep_out,
    point_cloud,
    tilt,
    manipulability,
    clearance,
    self_collision,
)
PAIRINGS = (*ON_POSE, joint_speed, contact_force, actuator_force, tip_speed, ray)


class Plant:
    """A simulation that is stepped and measured without the package."""

    def __init__(self, model, measures):
        self.model, self.data, self._measures = model, mujoco.MjData(model), measures
        self._seen, self._state = mujoco.MjData(model), np.empty(mujoco.mj_stateSize(model, STATE))

    def h(self):
        # A copy, since a forward pass on the plant could change its next step.
        mujoco.mj_getState(self.model, self.data, self._state, STATE)
        mujoco.mj_setState(self.model, self._seen, self._state, STATE)
        mujoco.mj_forward(self.model, self._seen)
        return [h for measure in self._measures for h in measure(self.model, self._seen)]

    def advance(self, ctrl, steps):
        """h as `ctrl` takes effect and after each step, (steps + 1, k)."""
        self.data.ctrl = ctrl
        h = [self.h()]
        for _ in range(steps):
            mujoco.mj_step(self.model, self.data)
            h.append(self.h())
        return np.array(h)


def random_run(rng, with_backup):
    """A plant, and the arguments of its filter."""
    drive = pick(rng, ("motor", "speed", "speed", "other")) if with_backup else None
    xml = random_xml(rng, drive)
    spec = mujoco.MjSpec.from_string(xml)
    start = mujoco.MjData(spec.compile())
    mujoco.mj_forward(start.model, start)
    # A robot at rest is safe for ever only from barriers that its rest cannot break.
    kinds = (*ON_POSE, joint_speed) if with_backup else PAIRINGS
    pairings = [pick(rng, kinds)(rng, xml, start) for _ in range(pick(rng, (1, 1, 2)))]
    ready = [each.barrier for each in pairings]
    model = barriers.add_sensors(spec, ready) if rng.random() < 0.8 or drive else start.model
    options = {
        "period": TIMESTEP * pick(rng, (3, 4) if with_backup else (1, 2, 2, 3)),
        "gamma": pick(rng, (0.1, 0.3, 1.0) if with_backup else (0.05, 0.1, 0.3)),
        "rate_limits": pick(rng, (None, None, 20.0)),
        "threads": 1,
    }
    if drive == "motor":
        options["backup"] = zocbf.brake_force(1.5, time_constant=0.04, max_checks=4)
    elif drive:
        options["backup"] = zocbf.brake_velocity(1.0, max_checks=4)
    plant = Plant(model, [each.measure for each in pairings])
    plant.data.qvel[-6:-4] = rng.uniform(0, 0.5, 2) if model.nv > 6 else 0
    return plant, ready, options


def broken_promise(decision, nominal, before, h, gamma):
    """What the plant did against a decision's status, given h before and during the period."""
    if abs(decision.u).max() > 1 or (decision.ctrl != decision.u).any():
        return f"{decision.ctrl} is not an input within the limits"
    if decision.status == "infeasible":
        return None
    if len(decision.h) != len(before) or not all(
        ours == theirs or abs(ours - theirs) <= ROUNDING * (1 + abs(ours))
        for ours, theirs in zip(sorted(before), sorted(decision.h), strict=True)
    ):
        return f"h is {before}, not {decision.h}"
    if decision.status == "nominal" and (decision.u != nominal).any():
        return "the nominal input was changed"
    if not (h[:, before >= ROUNDING] >= -ROUNDING).all():
        return f"h dips to {h.min(axis=0)}"
    # A constraint at +inf does not apply yet, so any value >= 0 may follow.
    floor = np.where(before == np.inf, 0.0, before) * (1 - gamma)
    if decision.status != "backup" and not (h[-1] >= floor - ROUNDING * (1 + abs(floor))).all():
        return f"h falls from {before} to {h[-1]}"
    return None


def run(seed, periods=PERIODS, backup_share=BACKUP_SHARE, make_filter=zocbf.SafetyFilter):
    """The counts of one seeded run, and a line for each false "safe"."""
    rng = np.random.default_rng(seed)
    with_backup = rng.random() < backup_share
    plant, ready, options = random_run(rng, with_backup)
    safety = make_filter(plant.model, ready, **options)
    counts, faults = Counter(runs=1), []
    before, has_plan, infeasible = np.array(plant.h()), False, 0
    for period in range(periods):
        if not period or rng.random() < 0.06:
            nominal = rng.uniform(-1, 1, plant.model.nu) * pick(rng, (0.1, 0.4, 1.0))
        if not with_backup and rng.random() < 0.02:
            plant.data.qvel += rng.normal(size=plant.model.nv) * 0.05
            before = np.array(plant.h())
        decision = safety.filter(plant.data, nominal)
        h = plant.advance(decision.ctrl, safety.substeps)
        fault = broken_promise(decision, nominal, before, h, options["gamma"])
        infeasible = infeasible + 1 if decision.status == "infeasible" else 0
        # A plan promises the whole run, whatever the later statuses are.
        has_plan |= with_backup and not infeasible
        if has_plan and not fault and not h.min() >= -ROUNDING:
            fault = f"the run had a plan, and h dips to {h.min(axis=0)}"
        counts.update(("decisions", decision.status.value, *["with a backup"] * with_backup))
        if fault:
            counts["false safe"] += 1
            faults.append(f"run {seed}, period {period}: {decision.status.value}, but {fault}")
        if fault or (infeasible >= MOST_INFEASIBLE and not has_plan):
            break
        before = h[-1]
    return counts, faults


def runs(seed, decisions, backup_share=BACKUP_SHARE, make_filter=zocbf.SafetyFilter):
    """`run`, over seeds that derive from `seed`, until exactly that many decisions are judged."""
    counts, faults = Counter(), []
    log = logging.getLogger("zocbf_mujoco")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        # Random barriers are often doubtful ones, such as a tilt that no joint changes.
        with warnings.catch_warnings(action="ignore", category=zocbf.ZocbfWarning):
            while left := decisions - counts["decisions"]:
                own = (*seed, counts["runs"])
                more, found = run(own, min(PERIODS, left), backup_share, make_filter)
                counts += more
                faults += found
    finally:
        log.setLevel(level)
    return counts, faults
