"""Margins from a scenario's own ranges, by split conformal prediction over episodes."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from zocbf_mujoco.calibration import margins as fit
from zocbf_mujoco.calibration.finding import Finding
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.verification.dispatch import Dispatch
from zocbf_mujoco.verification.episodes import episode_seed

FITTING_ROUNDS = (10, 20)
"""Episodes in each round. A margin changes how the robot moves, and so its errors: the first round
has none, and the second has those of the first."""
_FIRST_SEED = 2**48
"""`verify` draws its seeds from below this."""


class Episodes:
    """Runs a scenario's episodes by number, on seeds that no verification uses."""

    def __init__(self, run: Dispatch, seed: int, advance: Callable[[], None]) -> None:
        self._run, self._seed, self._advance = run, seed, advance

    def __call__(
        self, numbers: Iterable[int], margins: fit.Margins, periods: int | None
    ) -> list[dict[str, Any]]:
        """The answers of `episode_errors.answer`, in order."""
        tables = {name: dataclasses.asdict(each) for name, each in margins.items()}
        shared = {"margins": tables, "periods": periods}
        requests = (
            {"index": i, "seed": _FIRST_SEED + episode_seed(self._seed, i), **shared}
            for i in numbers
        )
        records = []
        for record in self._run(requests):
            records.append(record)
            self._advance()
        return sorted(records, key=lambda record: record["index"])


def episode_count(scored: int) -> int:
    """How many episodes `from_episodes` runs."""
    return sum(FITTING_ROUNDS) + scored


def from_episodes(episodes: Episodes, count: int, coverage: float, periods: int | None) -> Finding:
    """Fit the margins' shape on some episodes, and scale it by the scores of `count` others."""
    shape: fit.Margins = {}
    first = 0
    for size in FITTING_ROUNDS:
        records = _finished(episodes(range(first, first + size), shape, periods))
        # Margins bind all along a prediction, so they should be narrow halfway.
        typical = float(np.mean([(r["ahead"][0] + r["reach"]) / 2 for r in records]))
        shape = fit.fitted_shape([_errors(record) for record in records], typical, coverage)
        first += size
    records = episodes(range(first, first + count), shape, periods)
    scores = [math.inf if r["error"] else fit.score(_errors(r), shape) for r in records]
    scale = fit.conformal_scale(scores, coverage)
    if math.isinf(scale):
        raise InputError(_why_unbounded(records, scores))
    samples = [_errors(record) for record in _finished(records)]
    horizon = max(record["covered"] for record in _finished(records))
    meaning = (
        f"With probability {100 * coverage:g}% or more, a new episode drawn from the same ranges "
        "has no error beyond these margins: not for any barrier, any certified decision, or any "
        f"time up to {horizon:g} s ahead. That holds for episodes run as the {count} scored ones "
        f"were, with these margins divided by {scale:.3g}."
    )
    facts = {"episodes": {"fitted": first, "scored": count}, "scale": scale, "scores": scores}
    return Finding(fit.scaled(shape, scale), samples, "episode", horizon, meaning, [], facts)


def _errors(record: dict[str, Any]) -> fit.Errors:
    worst = {name: np.array(values, dtype=float) for name, values in record["worst"].items()}
    return fit.Errors(np.array(record["ahead"], dtype=float), worst)


def _finished(records: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Those that measured something."""
    if finished := [record for record in records if not record["error"] and record["ahead"]]:
        return finished
    for record in records:
        if record["error"]:
            raise InputError(
                f"no episode could be measured. One of them ended in: {record['error']}"
            )
    raise InputError(
        "every decision was infeasible, so no prediction could be measured. `zocbf run` says why."
    )


def _why_unbounded(records: list[dict[str, Any]], scores: list[float]) -> str:
    unbounded = [r for r, score in zip(records, scores, strict=True) if math.isinf(score)]
    causes = [record["error"] for record in unbounded if record["error"]]
    cause = causes[0] if causes else "an error in a barrier that had none in the fitting episodes"
    return (
        f"no margin covers {len(unbounded)} of {len(records)} episodes. One of them had: "
        f"{cause.rstrip('.')}. Mend that, or give a lower --coverage or another --seed."
    )
