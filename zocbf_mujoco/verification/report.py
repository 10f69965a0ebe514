"""report.html: one file that needs nothing else to be read."""

import base64
import contextlib
import json
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

from zocbf_mujoco.episodes.recording import Recording, load_recording
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.plots import style
from zocbf_mujoco.scenario.keys import toml_value
from zocbf_mujoco.scenario.loader import Scenario
from zocbf_mujoco.utils import files
from zocbf_mujoco.verification import findings, plots, verdict
from zocbf_mujoco.verification.episodes import least_by_constraint, least_h
from zocbf_mujoco.verification.feasibility import FeasibilityMap
from zocbf_mujoco.verification.log import Log
from zocbf_mujoco.verification.statistics import Tally

_WORST = 5
_ERRORS = 50
_MOST_PANELS = 12
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1f2430; background: #fff;
       max-width: 60rem; margin: 2rem auto; padding: 0 1rem; }
h2 { margin-top: 2.2rem; } h1, td { overflow-wrap: anywhere; } img { max-width: 100%; }
table { border-collapse: collapse; margin: 0.8rem 0; }
th, td { text-align: left; vertical-align: top; padding: 0.25rem 1.4rem 0.25rem 0;
         border-bottom: 1px solid #dde; }
td:not(:last-child) { overflow-wrap: normal; }
.code td:last-child { font: 13px/1.8 ui-monospace, monospace; }
#verdict, #idle { padding: 0.8rem 1rem; border-left: 6px solid; }
#verdict b { display: block; font-size: 1.5rem; }
#idle { border-color: #c98f00; background: #fdf7e7; }
.unjudged { border-color: #6b7280 !important; background: #f3f4f6; }
.passed { border-color: #2e8b57 !important; background: #eef8f1; }
.failed { border-color: #c62828 !important; background: #fdf0f0; }
@media print { body { font-size: 10pt; margin: 0; } .code td:last-child { font-size: 8pt; }
               h2 { break-after: avoid; margin-top: 1.2rem; } tr, img, p { break-inside: avoid; } }
"""


class Arm(NamedTuple):
    """The filtered or the unfiltered half of a verification."""

    filtered: bool
    log: Log
    tally: Tally
    summary: dict[str, Any]
    folder: Path

    @property
    def label(self) -> str:
        """Its name in headings and legends."""
        return "filtered" if self.filtered else "unfiltered"


def write_report(
    folder: Path,
    scenario: Scenario,
    summary: dict[str, Any],
    arms: list[Arm],
    feasible: FeasibilityMap | None,
) -> None:
    """Write report.html, and the files of the feasibility map if there is one."""
    title = escape(f"Safety verification: {scenario.name}")
    tallies = {arm.label: arm.tally for arm in arms}
    worst = _recordings(arms[0])
    known = [each._about for each in worst.values()][:1]
    labels = {
        k: v for each in known for k, v in zip(each["constraints"], each["labels"], strict=True)
    }
    parts = [
        f"<h1>{title}</h1><p>{escape(scenario.settings.description)}</p>",
        _verdict(summary),
        _table(*verdict.comparison(summary)),
        *_barriers(scenario, tallies, labels),
    ]
    if arms[0].filtered:
        parts += _cost(scenario, summary, arms[0].tally, list(worst.values()))
    parts += _parameters(tallies)
    for index, recorded in list(worst.items())[:1]:
        figure = plots.episode_figure(recorded, scenario.settings.barriers, arms[0].filtered)
        parts += [f"<h2>The worst episode, {index}</h2>", _image(style.png(figure), "Its h")]
    for arm in arms:
        parts += _episodes(scenario, arm, labels)
    if summary["falsification"]:
        parts += _falsification(scenario, summary["falsification"])
    if feasible is not None:
        picture = style.png(plots.feasibility_figure(feasible))
        files.write_atomically(folder / "feasibility.png", picture)
        files.write_atomically(folder / "feasibility.csv", feasible.csv())
        counts = "{safe_states_without_input} of {safe_states}".format(**feasible.summary())
        parts += [
            f"<h2>Where an admissible input exists</h2><p>At {counts} sampled safe states, no "
            "input was found that meets the one-period inequality.</p>",
            _image(picture, "The states with an admissible input"),
        ]
    parts += ["<h2>Versions and settings</h2>", _settings(scenario, summary)]
    head = (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width"><link rel="icon" href="data:,">'
        f"<title>{title}</title><style>{_STYLE}</style>"
    )
    # A file's name need not be valid Unicode.
    page = "\n".join([head, *parts, "</html>\n"]).encode(errors="replace")
    files.write_atomically(folder / "report.html", page)


def _verdict(summary: dict[str, Any]) -> str:
    """A bound passes only against a requirement that the user stated."""
    bound = verdict.percent_up(summary["failure_probability_upper"])
    is_judged = summary["max_failure_probability"] is not None
    result = "failed" if not summary["passed"] else "passed" if is_judged else "unjudged"
    words = f"{result.title()}. " if is_judged else ""
    words += escape(verdict.sentence(summary))
    if not is_judged:
        words += " No requirement was stated; --max-failure-probability gives one."
    return (
        f'<p id="verdict" class="{result}"><b>Failure probability: at most {bound}</b>{words}</p>'
        f"<p>{verdict.SCOPE}</p>"
    )


def _recordings(arm: Arm) -> dict[int, Recording]:
    """Those of the worst episodes that can be read, the worst first."""
    found = {}
    for index in arm.tally.worst(_WORST, errors=False):
        with contextlib.suppress(InputError):
            found[index] = load_recording(arm.folder / "worst" / f"episode-{index}")
    return found


def _barriers(scenario: Scenario, tallies: dict[str, Tally], labels: dict[str, str]) -> list[str]:
    settings = scenario.settings
    parts = ["<h2>Barriers</h2>", _table(*findings.barrier_table(settings, tallies, labels))]
    if idle := findings.idle_barriers(settings, tallies):
        parts.append(
            f'<p id="idle"><b>Never came into play: {escape(", ".join(idle))}.</b> No episode '
            "crossed it or needed the filter for it, so this batch says nothing of whether the "
            "filter keeps it. Give the controller or the ranges a way to reach it.</p>"
        )
    names = sorted(settings.barriers, key=idle.__contains__)[:_MOST_PANELS]
    figure = plots.min_h_figure(tallies, names)
    return [*parts, _image(style.png(figure), "Histograms of each barrier's least h")]


def _cost(
    scenario: Scenario, summary: dict[str, Any], tally: Tally, worst: list[Recording]
) -> list[str]:
    parts = [
        "<h2>What the filter costs</h2>",
        _table(("measure", "value"), findings.cost_rows(summary, tally, worst)),
        "<p>Episodes run side by side on one thread each, so a robot's own times will differ.</p>",
    ]
    if tally.detailed_periods:
        alarm = 100 * tally.totals["mismatch"] / tally.detailed_periods
        parts += [
            "<h2>Prediction error against the margins</h2><p>By how much the measured h fell short "
            f"of its prediction, one period on. The monitor's alarm was up in {alarm:.3g}% of the "
            "periods.</p>",
            _table(*findings.error_table(scenario.settings, tally)),
        ]
    return parts


def _parameters(tallies: dict[str, Tally]) -> list[str]:
    parts, own = ["<h2>The randomized parameters that matter</h2>"], next(iter(tallies.values()))
    if not own.drawn:
        return [*parts, "<p>This scenario has no ranges, so episodes differ at most by seed.</p>"]
    if found := findings.influences(tallies)[: _MOST_PANELS // 2]:
        figure = plots.influence_figure(tallies, found)
        parts.append(_image(style.png(figure), "Least h against parameters"))
    else:
        parts.append("<p>No barrier's least h goes with one parameter by more than chance.</p>")
    if own.failed.any() and not own.failed.all():
        parts.append(_image(style.png(plots.parameter_figure(tallies)), "Failures by parameter"))
        if len(own.drawn) > plots.MOST_PARAMETERS:
            parts.append(f"<p>The first {plots.MOST_PARAMETERS} parameters are shown.</p>")
    return parts


def _episodes(scenario: Scenario, arm: Arm, labels: dict[str, str]) -> list[str]:
    parts = []
    if errors := arm.tally.worst(_ERRORS, errors=True):
        rows = [
            (str(r["index"]), r["error"], verdict.replay_command(scenario, r))
            for r in arm.log.read(errors)
        ]
        parts += [
            f"<h2>Episodes with an error, {arm.label}</h2><p>{len(rows)} of "
            f"{arm.summary['errors']} are shown; episodes.jsonl has all.</p>",
            _table(("episode", "error", "replay"), rows, code=True),
        ]
    worst = [
        (
            str(r["index"]),
            "safe" if r["safe"] else "failed",
            verdict.number(least_h(r)),
            labels.get(tightest := _tightest(r), tightest),
            verdict.replay_command(scenario, r),
        )
        for r in arm.log.read(arm.tally.worst(_WORST, errors=False))
    ]
    header = ("episode", "result", "min h", "constraint", "replay")
    return [*parts, f"<h2>Worst episodes, {arm.label}</h2>", _table(header, worst, code=True)]


def _tightest(record: dict[str, Any]) -> str:
    applied = {name: h for name, h in least_by_constraint(record).items() if h < float("inf")}
    return min(applied, key=applied.__getitem__, default="none applied")


def _falsification(scenario: Scenario, found: dict[str, Any]) -> list[str]:
    worst = found["worst"]
    row = worst["error"] or verdict.number(least_h(worst)), verdict.replay_command(scenario, worst)
    return [
        f"<h2>Falsification</h2><p>A search for the lowest min h ran {found['episodes']} episodes, "
        f"of which {found['failures']} failed. They are not part of the bound.</p>",
        _table(("lowest min h", "replay"), [row], code=True),
    ]


def _settings(scenario: Scenario, summary: dict[str, Any]) -> str:
    rows = [
        ("versions", ", ".join(f"{name} {number}" for name, number in versions.items()))
        for versions in summary["versions"]
    ]
    rows += [("batch seed", str(summary["seed"])), ("--set", toml_value(scenario.overrides))]
    stated = scenario.settings.model_dump(exclude_none=True, exclude={"description"})
    # Turns TOML's dates and times into text.
    stated = json.loads(json.dumps(stated, default=str))
    return _table(("key", "value"), rows + [(k, toml_value(v)) for k, v in stated.items()], True)


def _table(header: Sequence[str], rows: Iterable[Sequence[str]], code: bool = False) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "\n".join([row(header, "th"), *(row(cells, "td") for cells in rows)])
    return f'<table class="{"code" if code else "plain"}">{body}</table>'


def _image(png: bytes, description: str) -> str:
    return f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'
