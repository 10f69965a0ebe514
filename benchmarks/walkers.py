"""Go1 and G1 among a fence and pillars, with model error and noise that the filter does not know.

    python benchmarks/walkers.py FOLDER [--robot g1] [--episodes N] [--jobs J]

The filter and the commands are those of examples/walkers.py. The plant runs the policy's file by
itself, and is judged at every physics step. The exit code is 1 if a target is missed.
"""

import argparse
import collections
import functools
import logging
import math
import multiprocessing
import os
import runpy
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import mujoco
import numpy as np
from measure import Result

from zocbf_mujoco.uncertainty.ensemble import scaled

example = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[1] / "examples/walkers.py")))

SECONDS = 20.0
EPISODES = {"go1": 100, "g1": 50}
ERRORS = {"go1": {"mass": 0.15, "friction": 0.3, "gain": 0.1}, "g1": {"mass": 0.1}}
"""Each factor on the plant is uniform within this share of 1."""
POSITION_NOISE, ANGLE_NOISE, SPEED_NOISE, TURN_NOISE = 0.01, 0.01, 0.05, 0.1
"""Standard deviations of what the filter is told, in m, rad, m/s and rad/s."""
FALLEN_LEAN, FALLEN_HEIGHT = 1.0, 0.5
"""In rad, and as a share of the standing height."""


class Episode(NamedTuple):
    """What one run showed."""

    room: float
    fell: bool
    walked: float
    seconds: list[float]
    cpu_seconds: list[float]
    statuses: collections.Counter


class Plant:
    """The true robot with its own copy of the policy. It shares no stepping with the filter."""

    def __init__(self, folder, robot, model, random):
        walker = example.WALKERS[robot]
        factors = {name: 1 + random.uniform(-by, by) for name, by in ERRORS[robot].items()}
        self.model = scaled(model, **factors)
        self.data = example.standing(walker, self.model)
        heading = random.uniform(-math.pi, math.pi)
        self.data.qpos[3:7] = math.cos(heading / 2), 0, 0, math.sin(heading / 2)
        self._gait, self._policy = example.Gait(walker, model), session(folder, robot)
        self.memory, self._standing = self._gait.memory, self.data.qpos[2]
        self.room, self.fell = math.inf, False

    def advance(self, command):
        """One period of the command."""
        model, data, poses = self.model, self.data, []
        for _ in range(round(example.PERIOD / example.POLICY_PERIOD)):
            mujoco.mj_forward(model, data)
            observation = self._gait.observe(data, command, self.memory)
            action = self._policy.run(None, {"obs": observation[None].astype(np.float32)})[0][0]
            data.ctrl[:], self.memory = self._gait.act(data, command, self.memory, action)
            for _ in range(round(example.POLICY_PERIOD / model.opt.timestep)):
                mujoco.mj_step(model, data)
                poses.append(data.qpos[:7].copy())
        x, y, z, _, i, j, _ = np.transpose(poses)
        gaps = [np.hypot(x - a, y - b) - example.PILLAR_RADIUS for a, b in example.PILLARS]
        gaps += [example.FENCE - abs(x), example.FENCE - abs(y)]
        self.room = min(self.room, np.min(gaps) - example.REACH)
        is_up = 1 - 2 * (i * i + j * j) > math.cos(FALLEN_LEAN)
        is_up &= z > FALLEN_HEIGHT * self._standing
        # A simulation that diverges puts itself back on its feet.
        self.fell |= not is_up.all() or bool(data.warning.number.any())

    def measure(self, into, random):
        """Write a noisy reading of the state into an MjData of the filter's model."""
        into.time, into.qpos[:], into.ctrl[:] = self.data.time, self.data.qpos, self.data.ctrl
        is_linear = np.arange(self.model.nv) < 3
        error = random.normal(0, np.where(is_linear, POSITION_NOISE, ANGLE_NOISE))
        mujoco.mj_integratePos(self.model, into.qpos, error, 1.0)
        into.qvel[:] = random.normal(self.data.qvel, np.where(is_linear, SPEED_NOISE, TURN_NOISE))


@functools.cache
def session(folder, robot):
    """The policy's file as it is, on onnxruntime."""
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(folder / f"{robot}_policy.onnx", options)


@functools.cache
def built(folder, robot, threads):
    """The model that the filter knows, and the filter."""
    logging.getLogger("zocbf_mujoco").setLevel(logging.ERROR)
    model = example.load_model(folder, robot)
    return model, example.safety_filter(folder, robot, model, threads)


def run(folder, robot, threads, seed, filtered):
    """One episode. A seed has the same plant and the same targets with and without the filter."""
    model, safety = built(folder, robot, threads)
    errors, targets, noise = np.random.default_rng(seed).spawn(3)
    plant, measured = Plant(folder, robot, model, errors), mujoco.MjData(model)
    operator = example.Reckless(example.WALKERS[robot], targets)
    seconds, cpu_seconds, statuses, places = [], [], collections.Counter(), []
    safety.reset()
    for _ in range(round(SECONDS / example.PERIOD)):
        places.append(plant.data.qpos[:2].copy())
        command = operator(plant.data)
        if filtered:
            plant.measure(measured, noise)
            started = time.process_time()
            decision = safety.filter(measured, command, memory=plant.memory)
            cpu_seconds.append(time.process_time() - started)
            seconds.append(decision.seconds)
            statuses[str(decision.status)] += 1
            command = decision.u
        plant.advance(command)
    # From second to second, so that marching in place does not count.
    path = [*places[:: round(1 / example.PERIOD)], plant.data.qpos[:2]]
    walked = np.linalg.norm(np.diff(path, axis=0), axis=1).sum()
    return Episode(plant.room, plant.fell, walked, seconds, cpu_seconds, statuses)


def both_ways(folder, robot, threads, seed):
    """That seed without the filter, and with it."""
    return [run(folder, robot, threads, seed, filtered) for filtered in (False, True)]


def in_words(episode):
    """One episode's outcome."""
    fall = ", FELL" if episode.fell else ""
    return f"room {episode.room:+.3f} m, walked {episode.walked:4.1f} m{fall}"


def summarize(robot, unfiltered, filtered):
    """Print the figures, and return those that have a target."""
    for name, episodes in (("unfiltered", unfiltered), ("filtered", filtered)):
        room, walked = np.transpose([(each.room, each.walked) for each in episodes])
        print(
            f"{name}: {(room < 0).sum()} of {len(episodes)} crossed, "
            f"{sum(each.fell for each in episodes)} fell, least room {room.min():+.3f} m, "
            f"walked {walked.mean():.1f} m on average and {walked.min():.1f} m at least"
        )
    statuses = sum((each.statuses for each in filtered), collections.Counter())
    print(", ".join(f"{name} {n / statuses.total():.1%}" for name, n in statuses.most_common()))
    wall = 1e3 * np.concatenate([each.seconds for each in filtered])
    cpu = 1e3 * np.concatenate([each.cpu_seconds for each in filtered])
    for name, times in (("latency", wall), ("processor time", cpu)):
        median, p99, most = np.percentile(times, [50, 99, 100])
        print(f"{name}: median {median:.1f} ms, p99 {p99:.1f} ms, at most {most:.1f} ms")
    results = [
        Result("crossings", sum(each.room < 0 for each in filtered), "<=", 0),
        Result("falls", sum(each.fell for each in filtered), "<=", 0),
    ]
    if robot == "g1":
        return [*results, Result("median latency, ms", np.median(wall), "<=", 100)]
    crossed = 100 * np.mean([each.room < 0 for each in unfiltered])
    return [
        *results,
        Result("unfiltered crossings, %", crossed, ">=", 90),
        Result("p99 latency, ms", np.percentile(wall, 99), "<=", 100),
    ]


def main():
    """Run the episodes, and say which targets are met."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="the models and policies; see docs/walkers.md")
    parser.add_argument("--robot", choices=EPISODES, default="go1")
    parser.add_argument("--episodes", type=int, help="default: 100 for go1, 50 for g1")
    parser.add_argument("--first-seed", type=int, default=1000, help="lower ones were for tuning")
    parser.add_argument("--jobs", type=int, default=1, help="processes, which share the cores")
    parser.add_argument("--threads", type=int, default=1, help="for each filter's rollouts")
    given = parser.parse_args()
    episodes = EPISODES[given.robot] if given.episodes is None else given.episodes
    if min(episodes, given.jobs, given.threads) < 1 or given.first_seed < 0:
        parser.error("episodes, jobs and threads must be at least 1, and the first seed at least 0")
    example.load_model(given.folder, given.robot)
    seeds, pairs = range(given.first_seed, given.first_seed + episodes), []
    task = functools.partial(both_ways, given.folder, given.robot, given.threads)
    with ProcessPoolExecutor(given.jobs, multiprocessing.get_context("spawn")) as pool:
        for seed, pair in zip(
            seeds, (pool.map if given.jobs > 1 else map)(task, seeds), strict=True
        ):
            print(f"seed {seed}: {in_words(pair[1])}; unfiltered {in_words(pair[0])}", flush=True)
            pairs.append(pair)
    results = summarize(given.robot, *zip(*pairs, strict=True))
    for each in results:
        verdict = "met" if each.met else "MISSED"
        print(f"{verdict}: {each.name} {each.value:.4g} {each.relation} {each.target}")
    return int(not all(each.met for each in results))


if __name__ == "__main__":
    raise SystemExit(main())
