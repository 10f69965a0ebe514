"""report.html: one file that needs nothing else to be read."""

import base64
import json
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

from zocbf_mujoco.plots import style
from zocbf_mujoco.scenario.keys import toml_value
from zocbf_mujoco.scenario.loader import Scenario
from zocbf_mujoco.utils import files
from zocbf_mujoco.verification import plots as plots
from zocbf_mujoco.verification import verdict
from zocbf_mujoco.verification.episodes import least_by_constraint, least_h
from zocbf_mujoco.verification.feasibility import FeasibilityMap
from zocbf_mujoco.verification.log import Log
from zocbf_mujoco.verification.statistics import Tally

_WORST = 5
_ERRORS = 50
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1f2430; background: #fff;
       max-width: 60rem; margin: 2rem auto; padding: 0 1rem; }
h2 { margin-top: 2.2rem; } h1, td { overflow-wrap: anywhere; } img { max-width: 100%; }
table { border-collapse: collapse; margin: 0.8rem 0; }
th, td { text-align: left; vertical-align: top; padding: 0.25rem 1.4rem 0.25rem 0;
         border-bottom: 1px solid #dde; }
td:not(:last-child) { overflow-wrap: normal; }
.code td:last-child { font: 13px/1.8 ui-monospace, monospace; }
#verdict { font-size: 1.15rem; padding: 0.8rem 1rem; border-left: 6px solid; }
.passed { border-color: #2e8b57 !important; background: #eef8f1; }
.failed { border-color: #c62828 !important; background: #fdf0f0; }
"""


class Arm(NamedTuple):
    """The filtered or the unfiltered half of a verification."""

    filtered: bool
    log: Log
    tally: Tally
    summary: dict[str, Any]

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
    result = "passed" if summary["passed"] else "failed"
    parts = [
        f"<h1>{title}</h1><p>{escape(scenario.settings.description)}</p>",
        f'<p id="verdict" class="{result}"><b>{result.title()}.</b> '
        f"{escape(verdict.sentence(summary))}</p><p>{verdict.SCOPE}</p>",
        _table(*verdict.comparison(summary)),
        "<h2>The least h of each episode</h2>",
        _image(style.png(plots.min_h_figure(tallies)), "Histograms of min h"),
        "<h2>Failures against each randomized parameter</h2>",
    ]
    if arms[0].tally.drawn:
        parts.append(_image(style.png(plots.parameter_figure(tallies)), "Failures by parameter"))
        if len(arms[0].tally.drawn) > plots.MOST_PARAMETERS:
            parts.append(f"<p>The first {plots.MOST_PARAMETERS} parameters are shown.</p>")
    else:
        parts.append("<p>This scenario has no ranges, so its episodes differ at most by seed.</p>")
    for arm in arms:
        parts += _episodes(scenario, arm)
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


def _episodes(scenario: Scenario, arm: Arm) -> list[str]:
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
            _tightest(r),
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
