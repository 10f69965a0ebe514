"""Searches the ranges for the lowest min h. Its episodes are not random, so they bound nothing."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from zocbf_mujoco.scenario.ranges import Range
from zocbf_mujoco.utils.checks import Array
from zocbf_mujoco.verification.dispatch import Dispatch
from zocbf_mujoco.verification.episodes import least_h
from zocbf_mujoco.verification.log import Log

_POPULATION = 12
# Stands for an infinite h, since the search takes the spread of its scores.
_FAR = 1e100


class _BudgetSpent(Exception):
    pass


def falsify(
    ranges: list[Range],
    dispatch: Dispatch,
    log: Log,
    *,
    filtered: bool,
    budget: int,
    seed: int,
    advance: Callable[[], None],
) -> dict[str, Any]:
    """Differential evolution. It repeats exactly, so episodes in `log` are not run again."""
    sizes = np.cumsum([each.low.size for each in ranges])
    done = 0

    def scores(units: Array) -> list[float]:
        nonlocal done
        drawn = {
            index: {
                r.key: r.at(part) for r, part in zip(ranges, np.split(unit, sizes), strict=False)
            }
            for index, unit in zip(range(done, budget), units.T, strict=False)
        }
        known = {r["index"]: r["drawn"] for r in log.read(i for i in drawn if i in log)}
        missing = (i for i in drawn if known.get(i) != drawn[i])
        for record in dispatch(
            {"index": i, "drawn": drawn[i], "filtered": filtered} for i in missing
        ):
            log.append(record)
            advance()
        done += len(drawn)
        if done == budget:
            raise _BudgetSpent
        return [_score(record) for record in log.read(drawn)]

    random = np.random.default_rng(seed)
    with contextlib.suppress(_BudgetSpent):
        # A population that has converged starts afresh.
        while True:
            optimize.differential_evolution(
                scores,  # type: ignore[arg-type, unused-ignore]
                optimize.Bounds(np.zeros(sizes[-1]), np.ones(sizes[-1])),
                init=random.random((max(_POPULATION, 2 * sizes[-1]), sizes[-1])),
                rng=random,
                polish=False,
                vectorized=True,
                updating="deferred",
            )
    log.sort()
    failed = [record["index"] for record in log.read(range(done)) if not record["safe"]]
    return {
        "episodes": done,
        "failures": len(failed),
        "first_failure": failed[0] if failed else None,
        "worst": min(log.read(range(done)), key=lambda record: (record["safe"], _score(record))),
    }


def _score(record: dict[str, Any]) -> float:
    """min h, and at most 0 for an episode that failed for another reason."""
    least = 0.0 if record["error"] is not None else min(max(least_h(record), -_FAR), _FAR)
    return float(least if record["safe"] else min(least, 0.0))
