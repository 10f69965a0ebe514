"""`zocbf run`."""

import argparse
from pathlib import Path
from typing import Any

from zocbf_mujoco import files, results
from zocbf_mujoco.cli import console
from zocbf_mujoco.cli.arguments import overrides
from zocbf_mujoco.episode import Episode, run_episode
from zocbf_mujoco.scenario.source import Scenario, load_scenario


def execute(options: argparse.Namespace) -> bool:
    scenario = load_scenario(options.scenario, overrides(options)).draw(options.seed)
    if options.out is not None:
        results.require_writable(options.out, force=options.force)
    episode = _run(scenario, filtered=not options.no_filter)
    folder = options.out or results.fresh_folder(scenario.name)
    results.write_run(folder, episode)
    unfiltered = None
    if not options.no_filter:
        unfiltered = _run(scenario, filtered=False)
        results.write_run(folder / "unfiltered", unfiltered)
    _plot(folder, episode, unfiltered)
    _report([episode] if unfiltered is None else [episode, unfiltered])
    print(f"Results are in {folder}")
    return episode.safe


def _run(scenario: Scenario, *, filtered: bool) -> Episode:
    with console.progress("filtered" if filtered else "unfiltered") as update:
        return run_episode(
            scenario, filtered=filtered, observer=lambda run: update(run.steps, run.world.periods)
        )


def _plot(folder: Path, episode: Episode, unfiltered: Episode | None) -> None:
    # Late, so that bad input is refused without waiting for matplotlib.
    from zocbf_mujoco.plots import run, style

    files.write_atomically(folder / "plot.png", style.png(run.run_figure(episode, unfiltered)))


def _report(episodes: list[Episode]) -> None:
    columns = [_column(episode.summary()) for episode in episodes]
    names = dict.fromkeys(name for column in columns for name in column)
    header = ["unfiltered" if episode.safety is None else "filtered" for episode in episodes]
    rows = [[name, *(column.get(name, "") for column in columns)] for name in names]
    console.table([episodes[0].world.scenario.name, *header], rows)


def _column(summary: dict[str, Any]) -> dict[str, str]:
    column = {
        "verdict": "safe" if summary["safe"] else "UNSAFE",
        "min h": f"{summary['min_h']:.4g}",
        "periods": str(summary["steps"]),
    }
    if summary["diverged"]:
        column["diverged"] = summary["diverged"]
    for name, value in summary["outcome"].items():
        words = {True: "yes", False: "no"}
        column[name] = (
            words[value] if isinstance(value, bool) else "-" if value is None else f"{value:g} s"
        )
    if summary["filtered"]:
        column |= {
            f"status {name}": str(count) for name, count in summary["statuses"].items() if count
        }
        column["decision"] = "{median:.2g} ms median, {p99:.3g} ms p99".format(
            **summary["latency_ms"]
        )
    return column
