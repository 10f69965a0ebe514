"""`zocbf replay`."""

import argparse
import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from zocbf_mujoco.cli import console
from zocbf_mujoco.cli.arguments import overrides
from zocbf_mujoco.episodes import output, recording, results
from zocbf_mujoco.episodes.log_replay import Shadow, shadowing
from zocbf_mujoco.episodes.logs import replay_files
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.scenario.loader import load_scenario
from zocbf_mujoco.utils import files

_TRACE = "trace.csv"
_ALARMS = ("backup", "infeasible")
_MOST_SPANS_SHOWN = 5
_MOST_CONSTRAINTS_SHOWN = 12


def execute(options: argparse.Namespace) -> bool:
    """Run the filter in shadow over a log. Returns whether the robot kept every barrier."""
    scenario = load_scenario(options.scenario, overrides(options))
    if options.out is not None:
        _require_apart(options.out, options.log)
    name = f"replay-{scenario.name}"
    with output.claimed(options.out, name, results.RUN_FILES, force=options.force) as folder:
        _require_no_run(folder)
        with shadowing(scenario, options.log) as shadow:
            files.write_atomically(folder / _TRACE, _trace(folder, shadow))
        summary = shadow.summary()
        files.write_atomically(folder / recording.FILE_NAME, replay_files.recording_of(shadow))
        files.write_atomically(folder / results.SUMMARY, files.to_json(summary))
        _plot(folder, shadow)
    _report(summary)
    print(f"Results are in {folder}")
    return bool(summary["safe"])


def _require_apart(out: Path, log: Path) -> None:
    trace, source = out / _TRACE, log / _TRACE if log.is_dir() else log
    with files.refused_if_unwritable(out):
        is_the_log = trace.is_file() and source.is_file() and trace.samefile(source)
        if is_the_log or (log.is_dir() and out.is_dir() and out.samefile(log)):
            raise InputError(f"{out} holds the log itself, which must stay. Give another --out.")


def _require_no_run(folder: Path) -> None:
    """A run's files have the same names, but --force replaces only an earlier replay."""
    path = folder / results.SUMMARY
    if path.is_file() and "log" not in json.loads(files.read_text(path, 2**26)):
        raise InputError(
            f"{folder} holds the results of `zocbf run`, so --force does not replace them. Give "
            "another --out."
        )


def _trace(folder: Path, shadow: Shadow) -> Iterator[bytes]:
    with console.progress("periods") as update:
        yield from replay_files.trace_lines(shadow, shadow.run(update))
    # Only now, so that a replay that fails leaves the earlier one whole.
    for name in results.RUN_FILES:
        (folder / name).unlink(missing_ok=True)


def _plot(folder: Path, shadow: Shadow) -> None:
    # Late, so that bad input is refused without waiting for matplotlib.
    from zocbf_mujoco.plots import replay, style

    files.write_atomically(folder / results.PLOT, style.png(replay.replay_figure(shadow)))


def _report(summary: dict[str, Any]) -> None:
    crossing, stretches = summary["first_crossing"], summary["stretches"]
    rows = {
        "verdict": "safe" if crossing is None else f"UNSAFE, first at {crossing:.7g} s",
        "interventions": str(summary["interventions"]),
        "periods": f"{summary['periods']}" + (f", in {stretches} stretches" * (stretches > 1)),
        **{f"status {name}": str(n) for name in _ALARMS if (n := summary["statuses"][name])},
    }
    if spans := summary["intervention_spans"][:_MOST_SPANS_SHOWN]:
        more = summary["intervention_count"] - len(spans)
        listed = ", ".join(f"{start:.7g} to {end:.7g} s" for start, end in spans)
        rows["would have intervened"] = listed + (f", and {more} more time(s)" if more else "")
    console.table([summary["scenario"], Path(summary["log"]).name], list(rows.items()))
    print()
    least = summary["min_h_by_constraint"]
    names = sorted(least, key=lambda name: -math.inf if math.isnan(least[name]) else least[name])
    console.table(
        ["constraint", "min h", "at", "worst prediction error", "rms error"],
        [_constraint(summary, name) for name in names[:_MOST_CONSTRAINTS_SHOWN]],
    )
    if (hidden := len(names) - _MOST_CONSTRAINTS_SHOWN) > 0:
        print(f"{hidden} more, with a greater min h, are in {results.SUMMARY}.")


def _constraint(summary: dict[str, Any], name: str) -> list[str]:
    def shown(key: str, form: str) -> str:
        return "-" if math.isnan(summary[key][name]) else form.format(summary[key][name])

    return [
        " ".join(summary["labels"][name].split()),
        f"{summary['min_h_by_constraint'][name]:.4g}",
        shown("min_h_time", "{:.7g} s"),
        shown("prediction_error", "{:.3g}"),
        shown("prediction_error_rms", "{:.3g}"),
    ]
