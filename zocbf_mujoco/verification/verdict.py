"""A verification's summary in words and rows, for the terminal and the report alike."""

import math
import shlex
from typing import Any

from zocbf_mujoco.scenario.keys import toml_value
from zocbf_mujoco.scenario.loader import Scenario
from zocbf_mujoco.verification.statistics import quantile_rank

SCOPE = (
    "The bound holds for episodes drawn from this scenario's ranges, on this model. It says "
    "nothing of other conditions, or of a robot that differs from the model."
)


def percent_up(share: float) -> str:
    """Rounded up, because it is an upper bound."""
    share = max(share, 1e-300)
    scale = 10 ** (2 - math.floor(math.log10(100 * share)))
    return f"{math.ceil(100 * share * scale - 1e-9) / scale:g}%"


def sentence(summary: dict[str, Any]) -> str:
    """The result and its bound."""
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
    if summary["inapplicable_episodes"]:
        text += f". No barrier ever applied in {summary['inapplicable_episodes']:,} of the episodes"
    return text + "."


def number(value: float | None, missing: str = "none") -> str:
    """Four digits, or `missing` for None."""
    return missing if value is None else f"{value:.4g}"


def comparison(summary: dict[str, Any]) -> tuple[list[str], list[list[str]]]:
    """The header and rows of a table with a column for each of filtered and unfiltered."""
    arms = {"filtered" if summary["filtered"] else "unfiltered": summary}
    if summary["unfiltered"]:
        arms["unfiltered"] = summary["unfiltered"]
    columns = [_built_in(arm) for arm in arms.values()]
    rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
    taken = {_plain(row[0]) for row in rows}
    for key, label, show in (
        ("outcome_counts", "{}", "{:,}".format),
        ("outcome_median_times", "median {} (s)", number),
    ):
        tables = [arm[key] for arm in arms.values()]
        for name in dict.fromkeys(name for table in tables for name in table):
            title = label.format(name)
            if _plain(title) in taken or not title.isprintable():
                title = f"outcome {title!r}"
            taken.add(_plain(title))
            rows.append([title, *(show(table[name]) if name in table else "" for table in tables)])
    return [summary["scenario"], *arms], [row for row in rows if any(row[1:])]


def _plain(title: str) -> str:
    return " ".join(title.casefold().split())


def _built_in(arm: dict[str, Any]) -> dict[str, str]:
    # Null stands for both infinities, and +inf fills the top of the sorted episodes.
    applied = arm["episodes"] - arm["inapplicable_episodes"]
    rank = quantile_rank(arm["episodes"], arm["quantile"], arm["confidence"])
    column = {
        "episodes": f"{arm['episodes']:,}",
        "failures": f"{arm['failures']:,}",
        "of which errors": f"{arm['errors']:,}",
        "failure probability, at most": percent_up(arm["failure_probability_upper"]),
        "least min h": _finite(arm["min_h"], "unknown" if applied else "inf"),
        f"{100 * arm['quantile']:g}% quantile of min h, at least": _finite(
            arm["min_h_quantile_lower"], "inf" if rank > applied else "no bound"
        ),
    }
    shares, acted = arm["status_shares"], arm.get("intervention_share")
    column["interventions"] = "" if acted is None else f"{100 * acted:.3g}% of periods"
    return column | {
        f"{status} periods": f"{100 * shares.get(status, 0):.3g}%" if any(shares.values()) else ""
        for status in ("backup", "infeasible")
    }


def _finite(value: float | None, otherwise: str) -> str:
    return number(value) if value is not None and math.isfinite(value) else otherwise


def replay_command(scenario: Scenario, record: dict[str, Any]) -> str:
    """The shell command that runs the episode in `record` again."""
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
