"""`zocbf compare`."""

import argparse
import csv
import io
from pathlib import Path
from typing import Any

from zocbf_mujoco.cli import console
from zocbf_mujoco.cli.arguments import METHOD_NAMES, overrides
from zocbf_mujoco.cli.run import run_with_progress
from zocbf_mujoco.episodes import output
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.plots import comparison, style
from zocbf_mujoco.scenario.loader import Scenario, load_scenario
from zocbf_mujoco.utils import files

_HEADER = ("method", "safe", "min_h", "deviation", "infeasible", "median_ms", "p99_ms")


def execute(options: argparse.Namespace) -> bool:
    """Run the scenario under every method that suits it, and tabulate them. Returns True."""
    scenario = load_scenario(options.scenario, overrides(options)).draw(options.seed)
    name = f"compare-{scenario.name}"
    with output.claimed(options.out, name, output.COMPARISON_FILES, force=options.force) as folder:
        _compare_into(folder, scenario)
    return True


def _compare_into(folder: Path, scenario: Scenario) -> None:
    summaries = {"unfiltered": run_with_progress(scenario, filtered=False).summary()}
    refusals = []
    for method in METHOD_NAMES:
        try:
            changed = scenario.with_overrides({"filter.method": method})
            summaries[method] = run_with_progress(changed, filtered=True).summary()
        except InputError as error:
            refusals.append(f"{method} was left out: {error}")
    if len(summaries) == 1:
        raise InputError(refusals[0])
    rows = [_row(name, summary) for name, summary in summaries.items()]
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([_HEADER, *rows])
    files.write_atomically(folder / "methods.csv", text.getvalue())
    figure = comparison.methods_figure(scenario.name, summaries)
    files.write_atomically(folder / "methods.png", style.png(figure))
    console.table(
        _HEADER, [[f"{c:.4g}" if isinstance(c, float) else str(c) for c in r] for r in rows]
    )
    print(*refusals, f"Results are in {folder}", sep="\n")


def _row(name: str, summary: dict[str, Any]) -> list[Any]:
    safety = "yes" if summary["safe"] else "NO", summary["min_h"], summary["deviation"]
    cost = summary["latency_ms"]["median"], summary["latency_ms"]["p99"]
    return [name, *safety, summary["statuses"]["infeasible"], *cost]
