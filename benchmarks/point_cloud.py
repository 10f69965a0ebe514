"""What 10,000 sensed points add to a period of the rover, which drives at a wall among them.

The time is that of one `update` and of all distance queries in one decision.
"""

import copy
import logging
import time

import numpy as np

from zocbf_mujoco.barriers.point_cloud import _Cloud
from zocbf_mujoco.scenario.loader import load_scenario
from zocbf_mujoco.scenario.world import World

POINTS, PERIODS = 10_000, 200
OVERRIDES = {
    "terrain.scale": 0.0,
    "barriers.sensed": {"use": "point_cloud", "radius": 1.0, "body": "chassis"},
}


def room(centre, random):
    """Points on the four walls of a room, 16 m wide and 2 m high."""
    points = random.uniform([-8, -8, 0], [8, 8, 2], (POINTS, 3))
    points[np.arange(POINTS), random.integers(2, size=POINTS)] = random.choice([-8, 8], POINTS)
    return points + np.append(centre, 0) + random.normal(size=points.shape) * 0.01


def timed(function, spent):
    def call(*arguments):
        started = time.perf_counter()
        result = function(*arguments)
        spent[-1] += time.perf_counter() - started
        return result

    return call


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    world, random = World(load_scenario("rover", OVERRIDES)), np.random.default_rng(0)
    safety, data = world.safety_filter(2), copy.copy(world.plant.measure())
    centre, updates, queries = data.qpos[:2].copy(), [], []
    _Cloud.distances = timed(_Cloud.distances, queries)
    for _ in range(PERIODS):
        updates.append(0.0)
        queries.append(0.0)
        timed(world.barriers["sensed"].update, updates)(room(centre, random))
        safety.step(data, decision := safety.filter(data, [2.0, 0.0]))
    print(f"It ends {decision.h[-1]:.3f} m from the barrier.")
    for name, seconds in (("update", updates), ("queries", queries)):
        print(f"{name}: median {1e3 * np.median(seconds):.2f} ms")
    median, p99 = 1e3 * np.percentile(np.add(updates, queries), [50, 99])
    print(f"both: median {median:.2f} ms, p99 {p99:.2f} ms")
