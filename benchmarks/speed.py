"""Every speed target, as ratios taken in one run. Run it on an otherwise idle machine.

Usage: python benchmarks/speed.py [BENCHMARK ...]
"""

import logging
import sys
from pathlib import Path

import latency
import peers
import scaling
from matplotlib.figure import Figure

from zocbf_mujoco.utils import colours

OUT = Path("runs") / "benchmarks"


def line(result):
    target, verdict = f"{result.relation} {result.target:g}", "met" if result.met else "**missed**"
    return f"| {result.name} | {result.value:.3g} | {target} | {verdict} | {result.detail} |"


def plot(results):
    figure = Figure(figsize=(10, 1 + 0.28 * len(results)), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel="times better than the target")
    room = [
        r.value / r.target if r.relation == ">=" else r.target / max(r.value, r.target / 10)
        for r in results
    ]
    shades = [colours.FILTERED if result.met else colours.UNSAFE for result in results]
    axes.barh(
        [result.name for result in results], [each - 1 for each in room], left=1, color=shades
    )
    axes.axvline(1, color="black", linewidth=1)
    axes.invert_yaxis()
    figure.savefig(OUT / "speed.png", dpi=110)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    benchmarks = {b.__name__: b for module in (latency, peers, scaling) for b in module.BENCHMARKS}
    lines, results = ["| Measure | Ratio | Target | | Detail |", "| --- " * 5 + "|"], []
    print(*lines, sep="\n")
    for name in sys.argv[1:] or benchmarks:
        for result in benchmarks[name]():
            results.append(result)
            print(line(result), flush=True)
    OUT.mkdir(parents=True, exist_ok=True)
    (OUT / "speed.md").write_text("\n".join([*lines, *map(line, results), ""]), encoding="utf-8")
    plot(results)
