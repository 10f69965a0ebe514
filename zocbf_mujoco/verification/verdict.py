"""A verification's summary in words and rows, for the terminal and the report alike."""

import math
import shlex
from typing import Any

from zocbf_mujoco.results import side_by_side
from zocbf_mujoco.scenario.keys import toml_value
from zocbf_mujoco.scenario.source import Scenario

SCOPE = (
    "The bound holds for episodes drawn from this scenario's ranges, on this model. It says "
    "nothing of other conditions, or of a robot that differs from the model."
)


def percent_up(share: float) -> str:
    """Rounded up, because it is an upper bound."""
    scale = 10 ** (2 - math.floor(math.log10(100 * share)))
    return f"{math.ceil(100 * share * scale - 1e-9) / scale:g}%"


def sentence(summary: dict[str, Any]) -> str:
    errors = f" ({summary['errors']} by an error)" if summary["errors"] else ""
    text = (
        f"{'With' if summary['filtered'] else 'Without'} the filter, {summary['failures']:,} of "
        f"{summary['episodes']:,} episodes failed{errors}, so the failure probability is at most "
        f"{percent_up(summary['failure_probability_upper'])} with "
        f"{100 * summary['confidence']:g}% confidence"
    )
    if summary["max_failure_probability"] is not None:
        meets = "meets" if summary["passed"] else "does not meet"
        text += f", which {meets} the limit of {100 * summary['max_failure_probability']:g}%"
    if (summary["falsification"] or {}).get("failures"):
        text += "; the falsifier found a failure"
    return text + "."


def number(value: float | None, missing: str = "none") -> str:
    return missing if value is None or not math.isfinite(value) else f"{value:.4g}"


def comparison(summary: dict[str, Any]) -> tuple[list[str], list[list[str]]]:
    """The header and rows of a table with a column for each of filtered and unfiltered."""
    columns = {"filtered" if summary["filtered"] else "unfiltered": _column(summary)}
    if summary["unfiltered"]:
        columns["unfiltered"] = _column(summary["unfiltered"])
    return [summary["scenario"], *columns], side_by_side(columns.values())


def _column(arm: dict[str, Any]) -> dict[str, str]:
    column = {
        "episodes": f"{arm['episodes']:,}",
        "failures": f"{arm['failures']:,}",
        "of which errors": f"{arm['errors']:,}",
        "failure probability, at most": percent_up(arm["failure_probability_upper"]),
        "least min h": number(arm["min_h"], "unknown"),
        f"{100 * arm['quantile']:g}% quantile of min h, at least": number(
            arm["min_h_quantile_lower"], "no bound"
        ),
    }
    if any(arm["status_shares"].values()):
        for status in ("corrected", "backup", "infeasible"):
            column[f"{status} periods"] = f"{100 * arm['status_shares'][status]:.3g}%"
    column |= {name: f"{count:,}" for name, count in arm["outcome_counts"].items()}
    times = arm["outcome_median_times"]
    return column | {f"median {name} (s)": number(value) for name, value in times.items()}


def replay_command(scenario: Scenario, record: dict[str, Any]) -> str:
    words = ["zocbf", "run", scenario.source] + ([] if record["filtered"] else ["--no-filter"])
    assignments = scenario.overrides
    if "seed" in record:
        words += ["--seed", str(record["seed"])]
    else:
        # Overrides come last, because one may pin an entry inside a drawn list.
        assignments = {k: v for k, v in assignments.items() if not _inside(k, record["drawn"])}
        assignments |= record["drawn"] | scenario.overrides
    for key, value in assignments.items():
        words += ["--set", f"{key}={toml_value(value)}"]
    return shlex.join(words)


def _inside(key: str, drawn: dict[str, Any]) -> bool:
    return any(key.startswith(f"{name}.") for name in drawn)
