"""`zocbf run`."""

import argparse
import contextlib
import math
from collections import Counter
from pathlib import Path
from typing import Any

from zocbf_mujoco.cli import console
from zocbf_mujoco.cli.arguments import overrides
from zocbf_mujoco.episodes import output, results
from zocbf_mujoco.episodes.candidates import CandidateRecorder
from zocbf_mujoco.episodes.episode import STATUSES, Episode, Observer, distinct, run_episode
from zocbf_mujoco.scenario.loader import Scenario, load_scenario
from zocbf_mujoco.utils import files

_OWN_ROWS = (
    *("verdict", "interventions", "caused by", "min h", "of", "periods", "diverged", "mismatch"),
    "decision",
    *(f"status {status}" for status in STATUSES),
)
_MOST_CAUSES = 3


def execute(options: argparse.Namespace) -> bool:
    """Run one episode and its unfiltered twin, and save both. Returns whether it was safe."""
    scenario = load_scenario(options.scenario, overrides(options)).draw(options.seed)
    with output.claimed(options.out, scenario.name, output.RUN_FILES, force=options.force) as out:
        return _run_into(out, scenario, options)


def _run_into(folder: Path, scenario: Scenario, options: argparse.Namespace) -> bool:
    candidates = CandidateRecorder() if options.candidates else None
    if options.live or options.keyboard:
        episode = _run_live(scenario, options, candidates)
    else:
        episode = run_with_progress(scenario, filtered=not options.no_filter, observer=candidates)
    results.write_run(folder, episode, candidates.arrays() if candidates else None)
    unfiltered = None
    if not options.no_filter and not options.keyboard:
        unfiltered = run_with_progress(scenario, filtered=False)
        results.write_run(folder / results.TWIN, unfiltered)
    _plot(folder, episode, unfiltered)
    _report([episode] if unfiltered is None else [episode, unfiltered])
    print(f"Results are in {folder}")
    return episode.safe


def run_with_progress(
    scenario: Scenario, *, filtered: bool, observer: Observer | None = None
) -> Episode:
    """`run_episode`, with a progress bar on a terminal."""
    with console.progress("filtered" if filtered else "unfiltered") as update:

        def observe(episode: Episode) -> bool | None:
            update(episode.steps, episode.world.periods)
            return None if observer is None else observer(episode)

        return run_episode(scenario, filtered=filtered, observer=observe)


def _run_live(
    scenario: Scenario, options: argparse.Namespace, candidates: CandidateRecorder | None
) -> Episode:
    from zocbf_mujoco.playback.live import LiveView

    def observe(episode: Episode) -> bool:
        if candidates is not None:
            candidates(episode)
        if closed := view(episode):
            console.note(
                f"zocbf: the window was closed. The results cover {episode.steps} periods."
            )
        return closed

    with contextlib.closing(LiveView(candidates, keyboard=options.keyboard)) as view:
        operator = view.keyboard_input if options.keyboard else None
        return run_episode(
            scenario, filtered=not options.no_filter, observer=observe, operator=operator
        )


def _plot(folder: Path, episode: Episode, unfiltered: Episode | None) -> None:
    # Late, so that bad input is refused without waiting for matplotlib.
    from zocbf_mujoco.plots import run, style

    files.write_atomically(folder / results.PLOT, style.png(run.run_figure(episode, unfiltered)))


def _report(episodes: list[Episode]) -> None:
    rows = results.side_by_side([_column(episode.summary()) for episode in episodes])
    header = ["unfiltered" if episode.safety is None else "filtered" for episode in episodes]
    console.table([episodes[0].world.scenario.name, *header], rows)


def _column(summary: dict[str, Any]) -> dict[str, str]:
    column = {"verdict": "safe" if summary["safe"] else "UNSAFE"}
    if summary["filtered"]:
        count = summary["interventions"]
        column["interventions"] = f"{count} ({count / summary['steps']:.0%} of the periods)"
        if causes := (+Counter(summary["interventions_by_barrier"])).most_common(_MOST_CAUSES):
            column["caused by"] = ", ".join(f"{' '.join(name.split())} {n}" for name, n in causes)
    least = summary["min_h_by_constraint"]
    column["min h"] = f"{summary['min_h']:.4g}"
    if math.isfinite(summary["min_h"]):
        column["of"] = " ".join(summary["labels"][min(least, key=least.get)].split())
    column["periods"] = str(summary["steps"])
    if summary["diverged"]:
        column["diverged"] = summary["diverged"]
    names = (" ".join(name.split()) for name in summary["outcome"])
    labels = distinct([f"outcome {name}" if name in _OWN_ROWS else name for name in names])
    for name, value in zip(labels, summary["outcome"].values(), strict=True):
        words = {True: "yes", False: "no"}
        column[name] = (
            words[value] if isinstance(value, bool) else "-" if value is None else f"{value:g} s"
        )
    if summary["filtered"]:
        for status in ("backup", "infeasible"):
            if count := summary["statuses"][status]:
                column[f"status {status}"] = str(count)
        if summary["mismatch"]:
            column["mismatch"] = f"{summary['mismatch']} (worse than the margins allow)"
        column["decision"] = "{median:.2g} ms median, {p99:.3g} ms p99".format(
            **summary["latency_ms"]
        )
    return column
