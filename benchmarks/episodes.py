"""The scenarios' tables: 100 seeds each, with one episode per core and one thread for each.

Usage: python benchmarks/episodes.py [--two-threads] [SCENARIO ...]

--two-threads runs only the last row, one episode at a time, to measure latency on two cores.
"""

import logging
import sys

import joblib
import numpy as np

from zocbf_mujoco.episodes.episode import run_episode
from zocbf_mujoco.scenario.loader import load_scenario

# Seeds that played no part in choosing the scenarios' settings.
FIRST_SEEDS = {"rover": 1000, "rover-hills": 2000, "rover-uncertain": 1000, "arm": 1000}
NO_BACKUP = {"filter.backup.enabled": False}
# Each row's overrides; None runs without the filter.
ROVER = {"unfiltered": None, "no backup": NO_BACKUP, "filtered": {}}
ROWS = {
    "rover": ROVER,
    "rover-hills": ROVER,
    "rover-uncertain": {"unfiltered": None, "one model": {"filter.ensemble": {}}, "ensemble": {}},
    "arm": {"unfiltered": None, "filtered": {}},
}


def episode(name, overrides, seed, threads):
    logging.disable(logging.WARNING)
    scenario = load_scenario(name, overrides).draw(seed)
    run = run_episode(scenario, filtered=overrides is not None, threads=threads)
    lowest = zip(run.owners, run.trace["min_h"].min(axis=0), strict=True)
    return run.summary(), {owner for owner, h in lowest if not h >= 0}, run.trace["seconds"]


def row(name, overrides, threads):
    seeds = range(FIRST_SEEDS[name], FIRST_SEEDS[name] + 100)
    runs = joblib.Parallel(-1 if threads == 1 else 1)(
        joblib.delayed(episode)(name, overrides, seed, threads) for seed in seeds
    )
    summaries, violated, seconds = zip(*runs, strict=True)
    cells = {"unsafe": sum(not summary["safe"] for summary in summaries)}
    for key, first in summaries[0]["outcome"].items():
        values = [summary["outcome"][key] for summary in summaries]
        if isinstance(first, bool):
            cells[key] = sum(values)
        else:
            # An episode that never got there counts as infinitely slow.
            cells[f"median {key}"] = np.median([value or np.inf for value in values])
    for barrier in load_scenario(name).settings.barriers:
        cells[f"{barrier} < 0"] = sum(barrier in each for each in violated)
    if overrides is not None:
        milliseconds = 1e3 * np.concatenate(seconds)
        infeasible = sum(summary["statuses"]["infeasible"] for summary in summaries)
        cells["infeasible periods (%)"] = 100 * infeasible / len(milliseconds)
        cells["median ms"], cells["p99 ms"] = np.percentile(milliseconds, [50, 99])
    return ", ".join(f"{key} {value:.4g}" for key, value in cells.items())


if __name__ == "__main__":
    threads = 2 if "--two-threads" in sys.argv else 1
    for name in [each for each in sys.argv[1:] if each != "--two-threads"] or ROWS:
        rows = list(ROWS[name].items())
        for label, overrides in rows if threads == 1 else rows[-1:]:
            print(f"{name}, {label}: {row(name, overrides, threads)}", flush=True)
