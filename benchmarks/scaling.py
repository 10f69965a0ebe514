"""Time and memory at ten times the size, and over a long life."""

import gc
import tracemalloc

import mujoco
import numpy as np
import psutil
from latency import DOWN, floor, ur5e
from measure import Result, medians

import zocbf_mujoco as zocbf
from zocbf_mujoco.episodes.episode import run_episode
from zocbf_mujoco.scenario.loader import BUNDLED, load_scenario


def _constraints(size):
    offsets = np.linspace(0, 0.05, 100 * size)
    _, data, safety = ur5e(lambda x, u: floor(x, u)[:, None] + offsets)
    data.qvel[1] = 3
    return lambda: (safety.reset(), safety.filter(data, data.ctrl + DOWN))


def _candidates(size):
    _, data, safety = ur5e(selector="sobol", max_rollouts=256 * size + 1)
    data.qvel[1] = 3
    return lambda: safety.filter(data, data.ctrl + DOWN)


def _duration(size):
    """Pushing against the wall from rest, so that every period is the same work."""
    scenario = load_scenario(
        "double-integrator-wall",
        {
            "duration": 15.0 * size,
            "start.qpos": [9.9],
            "start.qvel": [0.0],
            "controller.input": 3.0,
        },
    )
    return lambda: run_episode(scenario, threads=1)


def _peak_bytes(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def ten_times():
    for name, make in (
        ("constraints", _constraints),
        ("candidates", _candidates),
        ("duration", _duration),
    ):
        calls = [make(1), make(10)]
        # Turns of equal length, so that the machine's slow spells hit both alike.
        turns = [lambda small=calls[0]: [small() for _ in range(10)], calls[1]]
        ten_small, large = medians(turns, 15)
        yield Result(f"10× the {name}: time", 10 * large / ten_small, "<=", 10)
        yield Result(
            f"10× the {name}: memory", _peak_bytes(calls[1]) / _peak_bytes(calls[0]), "<=", 10
        )


def long_life():
    model = mujoco.MjModel.from_xml_path(str(BUNDLED.parent / "models" / "double_integrator.xml"))
    data = mujoco.MjData(model)
    safety = zocbf.SafetyFilter(
        model, lambda x, u: 10 - x.qpos[:, 0] ** 2, period=0.1, delta=0.01, threads=1
    )
    sizes, times, random = [], [], np.random.default_rng(0)
    for _ in range(10):
        spent = 0.0
        for u in random.uniform(-3, 3, 10_000):
            decision = safety.filter(data, u)
            data.ctrl[:], spent = decision.ctrl, spent + decision.seconds
            mujoco.mj_step(model, data, nstep=10)
        gc.collect()
        sizes.append(psutil.Process().memory_info().rss)
        times.append(spent)
    growth, slowing = (sizes[-1] - sizes[0]) / 1024, times[-1] / times[0]
    detail = f"{growth:+.0f} KiB; the last tenth took {slowing:.2f}× the first"
    yield Result(
        "Memory after 100,000 decisions over 10,000", sizes[-1] / sizes[0], "<=", 1.001, detail
    )


BENCHMARKS = [ten_times, long_life]
