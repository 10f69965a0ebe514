"""Keep a Unitree Go1 or G1, walking on its published policy, inside a fence and off three pillars.

    python examples/walkers.py FOLDER [--robot g1]

FOLDER holds go1.xml and go1_policy.onnx, or g1.xml and g1_policy.onnx: see docs/walkers.md.
The models and policies are those of MuJoCo Playground (Apache-2.0).
"""

import argparse
import math
from dataclasses import dataclass, replace
from pathlib import Path

import mujoco
import numpy as np

import zocbf_mujoco as zocbf

PERIOD, POLICY_PERIOD = 0.1, 0.02
FENCE = 3.0  # half the side of the square, in m
PILLARS, PILLAR_RADIUS = np.array([[1.5, 0.3], [-1.0, 1.3], [-0.6, -1.4]]), 0.2
REACH = 0.4  # the radius of the disc around the base that must stay clear


@dataclass(frozen=True)
class Walker:
    """A robot, what its policy observes, and the filter's settings for it."""

    keyframe: str
    body: str
    imu: str
    sensors: tuple[str, str]
    top_speed: tuple[float, float, float]
    stride_rate: float | None  # in Hz, for a policy that is given a clock
    limits: tuple[tuple[float, ...], tuple[float, ...]]  # on what the filter lets through
    gamma: float
    margin: zocbf.Margin
    backup: zocbf.Backup
    max_rollouts: int


WALKERS = {
    "go1": Walker(
        keyframe="home",
        body="trunk",
        imu="imu",
        sensors=("local_linvel", "gyro"),
        top_speed=(1.5, 0.8, 1.2),
        stride_rate=None,
        limits=((-1.5, -0.8, -1.2), (1.5, 0.8, 1.2)),
        gamma=0.15,  # It slows early and slides round a pillar, so most plans pass at once.
        margin=zocbf.Margin(0.08, growth=0.1),
        backup=zocbf.hold_station(1.0, "trunk", lead=0.12, dwell=0.2, max_checks=3),
        max_rollouts=12,
    ),
    "g1": Walker(
        keyframe="knees_bent",
        body="pelvis",
        imu="imu_in_pelvis",
        sensors=("local_linvel_pelvis", "gyro_pelvis"),
        top_speed=(1.0, 0.5, 1.0),
        stride_rate=1.5,
        # Told to stop from a faster walk, this policy often stumbles on for metres.
        limits=((-0.6, -0.5, -1.0), (0.5, 0.5, 1.0)),
        gamma=1.0,  # Within one period it sways more than it obeys, so the plans do the slowing.
        margin=zocbf.Margin(0.15, growth=0.2),
        backup=zocbf.hold_station(
            2.0,
            "pelvis",
            gain=1.0,
            damping=0.0,
            lead=0.45,
            radius=0.4,
            rest_speed=0.15,
            dwell=0.7,
            max_checks=3,
            trim=(-0.2, 0.1, -0.05),
        ),
        max_rollouts=6,
    ),
}


class Gait:
    """What goes into a policy and what comes out. `x` may be a batch of states, or one MjData.

    The memory is the last action, followed by the phase of the stride if there is a clock.
    """

    def __init__(self, walker, model):
        self.walker, self.joints = walker, model.nu
        self.stance = model.key(walker.keyframe).qpos[7:].copy()
        self.memory = np.zeros(model.nu + bool(walker.stride_rate))

    def observe(self, x, command, memory):
        """The policy's input."""
        motion = [x.sensor(name).data for name in self.walker.sensors]
        down = -x.site(self.walker.imu).xmat[..., 6:]
        joints = [x.qpos[..., 7:] - self.stance, x.qvel[..., 6:], memory[..., : self.joints]]
        if not self.walker.stride_rate:
            return np.concatenate([*motion, down, *joints, command], axis=-1)
        legs = memory[..., -1:] + np.array([0.0, math.pi])
        return np.concatenate([*motion, down, command, *joints, np.cos(legs), np.sin(legs)], -1)

    def act(self, x, command, memory, action):
        """The joints' set points, and the next memory."""
        phase = (
            memory[..., self.joints :] + math.tau * (self.walker.stride_rate or 0) * POLICY_PERIOD
        )
        return self.stance + 0.5 * action, np.concatenate([action, phase % math.tau], axis=-1)


def fence(x, u):
    """The room to each side of the fence, in m."""
    return FENCE - REACH + np.hstack([x.qpos[:, :2], -x.qpos[:, :2]])


def pillars(x, u):
    """The room to each pillar, in m."""
    return np.linalg.norm(x.qpos[:, None, :2] - PILLARS, axis=2) - PILLAR_RADIUS - REACH


def safety_filter(folder, robot, model, threads=1):
    """The filter for that robot, with its policy inside the rollouts."""
    walker = WALKERS[robot]
    gait = Gait(walker, model)
    policy = zocbf.onnx_policy(
        folder / f"{robot}_policy.onnx",
        gait.observe,
        period=POLICY_PERIOD,
        act=gait.act,
        memory=gait.memory,
    )
    return zocbf.SafetyFilter(
        model,
        {"fence": fence, "pillars": pillars, "tilt": zocbf.barriers.tilt(walker.body, 0.7)},
        period=PERIOD,
        gamma={"fence": walker.gamma, "pillars": walker.gamma, "tilt": 1.0},
        inner=policy,
        limits=walker.limits,
        backup=walker.backup,
        margin={"fence": walker.margin, "pillars": walker.margin, "tilt": 0.0},
        max_rollouts=walker.max_rollouts,
        threads=threads,
    )


class Reckless:
    """An operator who runs at a pillar and at a place beyond the fence in turn, 4 s for each."""

    def __init__(self, walker, random):
        self._top, self._random = np.array(walker.top_speed), random
        self._leg, self._at_pillar = -1, random.random() < 0.5

    def __call__(self, data):
        """The command (forward, left, yaw rate)."""
        if (leg := int(data.time / 4.0 + 1e-6)) != self._leg:
            self._leg, self._at_pillar = leg, not self._at_pillar
            angle = self._random.uniform(0, math.tau)
            beyond = 2 * FENCE * np.array([math.cos(angle), math.sin(angle)])
            self._target = self._random.choice(PILLARS) if self._at_pillar else beyond
        w, i, j, k = data.qpos[3:7]
        heading = math.atan2(2 * (w * k + i * j), 1 - 2 * (j * j + k * k))
        east, north = self._target - data.qpos[:2]
        bearing = math.remainder(math.atan2(north, east) - heading, math.tau)
        turn = np.clip(2 * bearing, -1, 1)
        return self._top * [math.cos(bearing), math.sin(bearing), turn]


def standing(walker, model):
    """The robot on its feet, in the middle."""
    data = mujoco.MjData(model)
    mujoco.mj_resetDataKeyframe(model, data, model.key(walker.keyframe).id)
    return data


def load_model(folder, robot):
    """The robot's model. Exits if the folder lacks one of the robot's files."""
    for name in (f"{robot}.xml", f"{robot}_policy.onnx"):
        if not (folder / name).is_file():
            raise SystemExit(f"{folder} has no {name}. docs/walkers.md says where to get it.")
    return mujoco.MjModel.from_xml_path(str(folder / f"{robot}.xml"))


def main():
    """Run the same operator without the filter and with it."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--robot", choices=WALKERS, default="go1")
    parser.add_argument("--seconds", type=float, default=20.0)
    arguments = parser.parse_args()
    walker, model = WALKERS[arguments.robot], load_model(arguments.folder, arguments.robot)
    safety = safety_filter(arguments.folder, arguments.robot, model)
    for name in ("unfiltered", "filtered"):
        data, operator = standing(walker, model), Reckless(walker, np.random.default_rng(0))
        safety.reset()
        room, walked = np.inf, 0.0
        for _ in range(round(arguments.seconds / PERIOD)):
            command, before = operator(data), data.qpos[:2].copy()
            decision = safety.filter(data, command)
            safety.step(data, decision if name == "filtered" else replace(decision, u=command))
            room = min(room, decision.h[:-1].min())
            walked += math.dist(before, data.qpos[:2])
        print(f"{name}: least room {room:.2f} m, walked {walked:.1f} m")


if __name__ == "__main__":
    main()
