"""Measures, in one episode, how much worse the plant does than each decision predicted."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from zocbf_mujoco.barriers.barrier_set import BarrierSet
from zocbf_mujoco.episodes.episode import Episode, run_episode
from zocbf_mujoco.filter.decision import Decision, Status
from zocbf_mujoco.filter.safety_filter import last_deliberation, parts_of
from zocbf_mujoco.scenario.loader import Scenario
from zocbf_mujoco.scenario.plant import Diverged
from zocbf_mujoco.utils.checks import Array, frozen

MarginTables = Mapping[str, Mapping[str, float]]
"""`base` and `growth`, by barrier name."""


def with_margins(scenario: Scenario, margins: MarginTables) -> Scenario:
    """`scenario` with these margins in place of any that it states. A barrier left out has none."""
    document = scenario.overridden
    document["filter"].pop("margin", None)
    for name, table in document["barriers"].items():
        table["margin"] = dict(margins.get(name, {}))
    document["randomize"] = {each.key: document["randomize"][each.key] for each in scenario.ranges}
    return replace(scenario, document=document, overrides={})


def answer(scenario: Scenario, request: dict[str, Any]) -> dict[str, Any]:
    """Run an episode with the request's margins. Gives each barrier's worst error by time ahead.

    Errors are followed for the request's number of "periods", or to a prediction's end if None.
    """
    scenario = with_margins(scenario, request["margins"]).draw(request["seed"])
    audit = _Audit(request["periods"])
    episode = run_episode(scenario, threads=1, auditor=None if request["periods"] == 0 else audit)
    summary, owners = episode.summary(), np.array(episode.owners)
    if summary["diverged"]:
        return {"error": f"diverged: {summary['diverged']}"}
    seconds = sorted(audit.worst)
    worst = np.array([audit.worst[tau] for tau in seconds]).reshape(len(seconds), len(owners))
    h, names = episode.trace["h"], scenario.settings.barriers
    return {key: summary[key] for key in ("safe", "steps", "statuses", "outcome")} | {
        "error": None,
        "ahead": seconds,
        "covered": audit.covered,
        "reach": np.mean(audit.reach or [0.0]),
        "worst": {name: worst[:, owners == name].max(axis=1) for name in names},
        "best_h": {name: h[:, owners == name].min(axis=1).max() for name in names},
    }


class _Audit:
    """Follows each certified prediction on a branch of the plant, and keeps the worst errors."""

    def __init__(self, most_periods: int | None) -> None:
        self._most_periods = most_periods
        self.worst: dict[float, Array] = {}
        """Each constraint's greatest error, by the seconds ahead."""
        self.reach: list[float] = []
        """How many seconds ahead each prediction ended."""
        self.covered = 0.0
        """The most seconds ahead that one was followed."""
        self._barriers: BarrierSet | None = None

    @np.errstate(all="ignore")
    def __call__(self, episode: Episode, decision: Decision, previous: Array) -> None:
        if decision.status is Status.INFEASIBLE:
            return
        assert episode.safety is not None
        parts, deliberation = parts_of(episode.safety), last_deliberation(episode.safety)
        assert deliberation is not None
        evaluator, supervisor = deliberation.evaluator, parts.supervisor
        if supervisor is None or supervisor.chosen is None:
            script = np.tile(decision.u, (parts.lookahead, 1))
            held = np.tile(decision.u, (parts.predictor.members, 1))
            paths, lows = evaluator.predicted(held, len(script)).min(axis=0), np.empty((0, 0))
            periods = len(script)
        else:
            plan = supervisor.chosen.joined()
            script = (
                supervisor.chosen.script if supervisor.rollout.policy.reads_state else plan.inputs
            )
            paths, lows, periods = evaluator.path(decision.u)[None], plan.lows, len(plan.lows)
        self.reach.append((parts.delay + periods) * parts.period)
        periods = min(periods, self._most_periods or periods)
        with episode.world.plant.branch():
            true = self._follow(episode, script, periods, previous)
        self.covered = max(self.covered, round((parts.delay + len(true)) * parts.period, 9))
        for period, actual in enumerate(true):
            start = (parts.delay + period) * parts.period
            if period < len(paths):
                shares = np.linspace(0, 1, len(paths[period]))
                # The plant of a [system] takes finer steps than the prediction.
                rows = np.round(shares * (len(actual) - 1)).astype(int)
                for share, error in zip(shares, paths[period] - actual[rows], strict=True):
                    self._note(start + share * parts.period, error)
            else:
                # A plan answers for its least h in a period, wherever in it that falls.
                self._note(start, lows[period] - actual.min(axis=0))

    def _follow(self, episode: Episode, script: Array, periods: int, last: Array) -> list[Array]:
        """The true h in each period of `script`, and of the backup in closed loop after it."""
        assert episode.safety is not None
        world, plant, parts = episode.world, episode.world.plant, parts_of(episode.safety)
        self._barriers = self._barriers or BarrierSet(world.barriers)
        true = []
        for period in range(periods + parts.delay):
            if period < len(script):
                u = script[period]
            elif period >= periods or parts.supervisor is None:
                u = last
            else:
                measured = plant.measure()
                parts.memory.restore(plant.memory)
                evaluator = parts.evaluator(parts.predictor.load(measured), last)
                u = parts.supervisor.rollout.policy.act(*evaluator.present())[0]
            applied, last = last if world.settings.plant.delay else u, u
            try:
                x = plant.apply(applied)
            except Diverged:
                break
            true.append(self._barriers(x, frozen(np.tile(applied, (len(x), 1)))))
        return true[parts.delay :]

    def _note(self, seconds: float, error: Array) -> None:
        seconds = round(float(seconds), 9)
        # Where a constraint does not apply, there is no error to cover.
        error = np.where(np.isfinite(error), error, 0.0)
        self.worst[seconds] = np.maximum(self.worst.get(seconds, 0.0), error)
