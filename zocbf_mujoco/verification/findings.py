"""What a batch says of each barrier, and of the filter's cost, as rows of text."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from zocbf_mujoco.episodes.recording import Recording
from zocbf_mujoco.scenario import schema
from zocbf_mujoco.verification.statistics import Tally
from zocbf_mujoco.verification.verdict import number

Table = tuple[list[str], list[list[str]]]
_UNKNOWN = "not recorded"
_CHANCE = 0.01
"""That of showing any parameter, in a batch where none matters."""
_FLAT = 1e-5
"""A filter rides h = 0 to about this, in any episode. What varies by less tells nothing."""
_FEWEST = 8


class Influence(NamedTuple):
    """A randomized parameter that a barrier's least h goes with."""

    arm: str
    barrier: str
    parameter: str
    correlation: float


def barrier_table(
    settings: schema.Settings, tallies: Mapping[str, Tally], labels: Mapping[str, str]
) -> Table:
    """A row for each barrier. `labels` has the words for each constraint."""
    own, is_filtered = next(iter(tallies.values())), "filtered" in tallies
    header = ["barrier", *(f"episodes crossed, {arm}" for arm in tallies), "least h", "in"]
    rows = []
    for name in settings.barriers:
        crossed = (f"{np.sum(each.least_of(name) < 0):,}" for each in tallies.values())
        least, constraint = own.lowest.get(name, (np.inf, ""))
        row = [name, *crossed, number(least) if constraint else "never applied"]
        row.append(labels.get(constraint, constraint).removeprefix(name).lstrip(": "))
        rows.append(row + [_share(own, own.causes[name])] * is_filtered)
    return header + ["caused an intervention"] * is_filtered, rows


def idle_barriers(settings: schema.Settings, tallies: Mapping[str, Tally]) -> list[str]:
    """Those that no episode crossed, with the filter or without, and that it never acted for."""
    filtered = tallies.get("filtered")
    if filtered is not None and not filtered.detailed_periods:
        return []
    return [
        name
        for name in settings.barriers
        if not any((each.least_of(name) < 0).any() for each in tallies.values())
        and not (filtered and filtered.causes[name])
    ]


def cost_rows(summary: dict[str, Any], own: Tally, worst: list[Recording]) -> list[list[str]]:
    """How much the filter changed, delayed and computed. `worst` are its recorded episodes."""
    rows = [["interventions", _share(own, own.totals["interventions"])]]
    if own.detailed_periods:
        deviation = own.totals["deviation"] / own.detailed_periods
        rows.append(["mean distance from the nominal input", f"{deviation:.3g}, in its units"])
    for name, time in summary["outcome_median_times"].items():
        free = summary["unfiltered"]["outcome_median_times"].get(name)
        with_it, without = ("never" if each is None else f"{each:.4g} s" for each in (time, free))
        rows.append([f"median {name}", f"{with_it}; without the filter, {without}"])
    if latencies := [found for each in worst if (found := _latency(each))]:
        median, p99 = np.max(latencies, axis=0)
        period = 1e3 * worst[0]._about["period"]
        verdict = "within" if p99 <= period else "BEYOND"
        text = f"median {median:.3g} ms; p99 {p99:.3g} ms, {verdict} the period of {period:g} ms"
        rows.append([f"decision time, the slowest of {len(latencies)} recorded episodes", text])
    return rows


def error_table(settings: schema.Settings, own: Tally) -> Table:
    """Each barrier's greatest error over one period, beside what its margin allows there."""
    ahead, rows = settings.filter.period * (1 + settings.filter.delay), []
    for name, table in settings.barriers.items():
        margin: Any = settings.filter.margin if table.margin is None else table.margin
        if isinstance(margin, schema.Margin):
            margin = margin.base + margin.growth * ahead
        errors = own.errors.get(name, np.empty(0))
        errors = errors[~np.isnan(errors)]
        row = [name, number(errors.max()) if errors.size else _UNKNOWN]
        if isinstance(margin, int | float):
            beyond = f"{np.sum(errors > margin + _FLAT / 10):,} of {errors.size:,}"
            rows.append([*row, number(margin), beyond])
        else:
            rows.append([*row, "depends on the input", ""])
    return ["barrier", "greatest error", "margin", "episodes with an error beyond it"], rows


def influences(tallies: Mapping[str, Tally]) -> list[Influence]:
    """Those whose rank correlation is beyond chance, by arm and then by strength."""
    found = []
    for arm, tally in tallies.items():
        tests, own = len(tally.least) * len(tally.drawn) * len(tallies), []
        for barrier, h in tally.least.items():
            known = abs(h) < 1e300
            if known.sum() < _FEWEST or np.ptp(h[known]) < _FLAT:
                continue
            for parameter, values in tally.drawn.items():
                if np.ptp(values[known]) > 0:
                    result = stats.spearmanr(values[known], h[known])
                    if result.pvalue < _CHANCE / tests:
                        own.append(Influence(arm, barrier, parameter, float(result.statistic)))
        found += sorted(own, key=lambda each: -abs(each.correlation))
    return found


def _share(own: Tally, count: float) -> str:
    if not own.detailed_periods:
        return _UNKNOWN
    return f"{100 * count / own.detailed_periods:.3g}% of periods" if count else "never"


def _latency(recorded: Recording) -> list[float]:
    try:
        return [float(recorded._about["summary"]["latency_ms"][key]) for key in ("median", "p99")]
    except (KeyError, TypeError, ValueError):
        return []
