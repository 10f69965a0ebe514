"""What a batch of independent episodes says about all others from the same ranges."""

from collections import Counter
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
from scipy import stats

from zocbf_mujoco.utils.checks import Array
from zocbf_mujoco.verification.episodes import least_by_constraint, least_h, owner_of

_MOST_ERRORS_LISTED = 1000


def failure_bound(failures: int, episodes: int, confidence: float) -> float:
    """The exact one-sided upper bound on a failure probability, of Clopper and Pearson."""
    if failures == episodes:
        return 1.0
    return float(stats.beta.ppf(confidence, failures + 1, episodes - failures))


def quantile_rank(count: int, quantile: float, confidence: float) -> int:
    """Which of `count` sorted values, from 1, lies below the true quantile; 0 if none does."""
    # P(at least r of n values are at or below the quantile), for r = 1 to n.
    chance = stats.binom.sf(np.arange(count), count, quantile)
    return int(np.count_nonzero(chance >= confidence))


def quantile_bound(values: Array, quantile: float, confidence: float) -> float:
    """The order statistic that lies below the true quantile; -inf if there are too few values."""
    rank = quantile_rank(len(values), quantile, confidence)
    return float(np.sort(values)[rank - 1]) if rank else -np.inf


class Tally:
    """Columns of a few numbers per episode, which is all that the summary and the report need."""

    def __init__(
        self, records: Iterable[dict[str, Any]], episodes: int, barriers: Collection[str] = ()
    ) -> None:
        self._barriers = barriers
        self.min_h = np.full(episodes, -np.inf)
        self.failed = np.zeros(episodes, dtype=bool)
        self.errored = np.zeros(episodes, dtype=bool)
        self.drawn: dict[str, Array] = {}
        self.least: dict[str, Array] = {}
        """Each barrier's least h."""
        self.lowest: dict[str, tuple[float, str]] = {}
        """The least of all for each barrier that ever applied, and its constraint."""
        self.errors: dict[str, Array] = {}
        """Each barrier's greatest prediction error."""
        self.causes: Counter[str] = Counter()
        self.totals = dict.fromkeys(("interventions", "mismatch", "deviation"), 0.0)
        self.detailed_periods = 0
        """Those behind `causes` and `totals`. Release 0.2 recorded neither."""
        self._statuses: Counter[str] = Counter()
        self._flags: Counter[str] = Counter()
        self._times: dict[str, Array] = {}
        for i, record in enumerate(records):
            self._add(i, record)

    def _add(self, i: int, record: dict[str, Any]) -> None:
        self.failed[i], self.errored[i] = not record["safe"], record["error"] is not None
        self.min_h[i] = least_h(record)
        for key, value in record["drawn"].items():
            for position, entry in enumerate(np.atleast_1d(value)):
                name = f"{key}.{position}" if isinstance(value, list) else key
                self._column(self.drawn, name)[i] = entry
        self._statuses.update(record.get("statuses", {}))
        if record["error"] is None:
            self._add_barriers(i, record)
        for name, value in record.get("outcome", {}).items():
            if isinstance(value, bool):
                self._flags[name] += value
            else:
                self._column(self._times, name)[i] = np.nan if value is None else value

    def _add_barriers(self, i: int, record: dict[str, Any]) -> None:
        for constraint, h in least_by_constraint(record).items():
            name = owner_of(constraint, self._barriers)
            if not (column := self._column(self.least, name))[i] <= h:
                column[i] = h
            if h < self.lowest.get(name, (np.inf, ""))[0]:
                self.lowest[name] = h, constraint
        if "interventions" in record:
            self.detailed_periods += (steps := record.get("steps", 0))
            self.causes.update(record.get("interventions_by_barrier", {}))
            self.totals["interventions"] += record["interventions"]
            self.totals["mismatch"] += record.get("mismatch", 0)
            self.totals["deviation"] += steps * (record.get("deviation") or 0.0)
        for name, error in record.get("prediction_error_by_barrier", {}).items():
            self._column(self.errors, name)[i] = np.nan if error is None else error

    def least_of(self, barrier: str) -> Array:
        """Its least h in each episode; NaN after an error."""
        return self.least.get(barrier, np.full(len(self.min_h), np.nan))

    def _column(self, table: dict[str, Array], name: str) -> Array:
        if name not in table:
            table[name] = np.full(len(self.min_h), np.nan)
        return table[name]

    def worst(self, count: int, *, errors: bool) -> list[int]:
        """Failures first, then by min h; of the episodes with an error, or of those without."""
        order = np.lexsort((self.min_h, ~self.failed))
        return [int(i) for i in order[self.errored[order] == errors][:count]]

    def summary(self, confidence: float, quantile: float) -> dict[str, Any]:
        """The counts and bounds that summary.json holds for one batch."""
        episodes, failures = len(self.failed), int(self.failed.sum())
        periods = max(1, self._statuses.total())
        return {
            "episodes": episodes,
            "failures": failures,
            "errors": int(self.errored.sum()),
            "error_episodes": np.flatnonzero(self.errored)[:_MOST_ERRORS_LISTED].tolist(),
            "confidence": confidence,
            "failure_probability_upper": failure_bound(failures, episodes, confidence),
            "min_h": float(self.min_h.min()),
            "inapplicable_episodes": int(np.isposinf(self.min_h).sum()),
            "quantile": quantile,
            "min_h_quantile_lower": quantile_bound(self.min_h, quantile, confidence),
            "status_shares": {name: count / periods for name, count in self._statuses.items()},
            "intervention_share": self.totals["interventions"] / self.detailed_periods
            if self.detailed_periods
            else None,
            "outcome_counts": dict(self._flags),
            "outcome_median_times": {
                name: None if np.isnan(times).all() else float(np.nanmedian(times))
                for name, times in self._times.items()
            },
        }
