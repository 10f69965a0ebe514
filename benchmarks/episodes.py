"""The scenarios' tables, with one episode per core and one thread for each."""

import argparse
import logging

import joblib
import numpy as np

from zocbf_mujoco.episodes.episode import run_episode
from zocbf_mujoco.scenario.loader import load_scenario

# Seeds from here on played no part in choosing the scenarios' settings.
FIRST_SEED, FIRST_SEEDS = 1000, {"rover-hills": 2000}
SCENARIOS = (
    *("rover", "rover-hills", "rover-uncertain"),
    *("arm", "arm-uncertain", "arm-teleop"),
    *("quadruped", "quadrotor"),
)


def rows_of(name):
    """Each row's overrides; None runs without the filter."""
    rows = {"unfiltered": None}
    if name.endswith("-uncertain"):
        barriers = load_scenario(name).settings.barriers
        rows["no margins"] = {f"barriers.{barrier}.margin": 0.0 for barrier in barriers}
    elif name.startswith("rover"):
        rows["no backup"] = {"filter.backup.enabled": False}
    return rows | {"filtered": {}}


def episode(name, overrides, seed, threads):
    logging.disable(logging.WARNING)
    scenario = load_scenario(name, overrides).draw(seed)
    run = run_episode(scenario, filtered=overrides is not None, threads=threads)
    lowest = zip(run.owners, run.trace["min_h"].min(axis=0), strict=True)
    return run.summary(), {owner for owner, h in lowest if not h >= 0}, run.trace["seconds"]


def row(name, overrides, count, threads):
    first = FIRST_SEEDS.get(name, FIRST_SEED)
    runs = joblib.Parallel(-1 if threads == 1 else 1)(
        joblib.delayed(episode)(name, overrides, first + i, threads) for i in range(count)
    )
    summaries, violated, seconds = zip(*runs, strict=True)
    cells = {"unsafe": sum(not summary["safe"] for summary in summaries)}
    for key, example in summaries[0]["outcome"].items():
        values = [summary["outcome"][key] for summary in summaries]
        if isinstance(example, bool):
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
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", default=SCENARIOS)
    parser.add_argument("--episodes", type=int, default=100)
    parser.add_argument("--rows", nargs="+", help="such as filtered, or 'no margins'")
    parser.add_argument(
        "--two-threads", action="store_true", help="filtered, one episode at a time: for latency"
    )
    options = parser.parse_args()
    threads, wanted = (2, ["filtered"]) if options.two_threads else (1, options.rows)
    for name in options.scenarios:
        for label, overrides in rows_of(name).items():
            if wanted is None or label in wanted:
                cells = row(name, overrides, options.episodes, threads)
                print(f"{name}, {label}, {options.episodes} episodes: {cells}", flush=True)
