"""Counts false "safe" decisions over many random runs, judged by plain MuJoCo.

python benchmarks/differential.py [--decisions 1000000] [--jobs J] [--seed S]

The counts depend on the seed and the number of decisions alone. Exits 1 on any false "safe".
"""

import argparse
import sys
import time
from collections import Counter
from pathlib import Path

from joblib import Parallel, delayed

# First, since this file has the same name.
sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

import differential

CHUNK = 5000
"""Decisions in one task: enough to hide its overhead, and few enough to share the work evenly."""
ROWS = ("runs", "decisions", "with a backup", "nominal", "corrected", "backup", "infeasible")


def timed(seed, decisions):
    started = time.process_time()
    return *differential.runs(seed, decisions), time.process_time() - started


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--decisions", type=int, default=1_000_000)
    parser.add_argument("--jobs", type=int, default=-1, help="processes; default: one per core")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    if given.decisions < 1 or not given.jobs or given.seed < 0:
        parser.error("--decisions must be at least 1, --jobs not 0, and --seed at least 0")
    tasks = (
        delayed(timed)((given.seed, chunk), min(CHUNK, given.decisions - first))
        for chunk, first in enumerate(range(0, given.decisions, CHUNK))
    )
    counts, seconds = Counter(), 0.0
    for more, faults, spent in Parallel(given.jobs, return_as="generator")(tasks):
        counts, seconds = counts + more, seconds + spent
        for fault in faults:
            print(f"FALSE SAFE in {fault}", flush=True)
        if sys.stderr.isatty():
            print(f"{counts['decisions']:,}", end="\r", file=sys.stderr)
    for name in (*ROWS, "false safe"):
        print(f"{name:<14}{counts[name]:>10,}")
    print(f"{'core-minutes':<14}{seconds / 60:>10.1f}")
    return int(counts["false safe"] > 0)


if __name__ == "__main__":
    sys.exit(main())
