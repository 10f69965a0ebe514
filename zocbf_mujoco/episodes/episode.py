"""Runs one scenario's closed loop, and judges it by the plant."""

import contextlib
import itertools
import logging
import random
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import mujoco
import numpy as np

from zocbf_mujoco.controllers.inputs import InputSet
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.filter.decision import Decision, Status
from zocbf_mujoco.filter.reporting import causes
from zocbf_mujoco.filter.safety_filter import SafetyFilter, last_deliberation, parts_of
from zocbf_mujoco.scenario.judge import Judge
from zocbf_mujoco.scenario.loader import Scenario
from zocbf_mujoco.scenario.plant import Diverged
from zocbf_mujoco.scenario.registry import guarded
from zocbf_mujoco.scenario.user_code import is_reference
from zocbf_mujoco.scenario.world import World
from zocbf_mujoco.utils import checks
from zocbf_mujoco.utils.checks import Array

SUMMARY_VERSION = 1
STATUSES = (*(status.value for status in Status), "unfiltered")
"""A trace stores each period's status as an index into this."""
_MOST_TRACE_BYTES = 2**31
_log = logging.getLogger(__name__)


def distinct(labels: Sequence[str]) -> tuple[str, ...]:
    """`labels`, with " (2)" and so on after one that would repeat an earlier one."""
    given: dict[str, None] = {}
    for label in labels:
        free, number = label, 1
        while free in given:
            number += 1
            free = f"{label} ({number})"
        given[free] = None
    return tuple(given)


@dataclass
class Episode:
    """A run, finished or under way."""

    world: World
    safety: SafetyFilter | None
    steps: int = 0
    constraints: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    """The same in words for people."""
    owners: tuple[str, ...] = ()
    """The barrier that each constraint belongs to."""
    causes: Counter[str] = field(default_factory=Counter)
    """By barrier, the interventions that it called for. One may have several causes, or none."""
    outcome: dict[str, Any] = field(default_factory=dict)
    reached_after: dict[str, int] = field(default_factory=dict)
    """For each outcome that came true, the periods until it did."""
    silent: dict[str, bool] = field(default_factory=dict)
    """For each outcome that was checked, whether it has only ever returned None."""
    diverged: str | None = None
    final: dict[str, Array] = field(default_factory=dict)
    _columns: dict[str, Any] = field(default_factory=dict)

    @property
    def trace(self) -> dict[str, Any]:
        """Arrays with one row per period. `h` is at its start, `min_h` over its physics steps."""
        return {name: column[: self.steps] for name, column in self._columns.items()}

    @property
    def state_names(self) -> tuple[str, ...]:
        """The columns of `trace` that hold the state."""
        return ("state",) if self.world.spec is None else ("qpos", "qvel")

    @property
    def min_h(self) -> float:
        """The least h of any constraint, at any physics step so far."""
        return float(self.trace["min_h"].min())

    @property
    def safe(self) -> bool:
        """Whether h stayed >= 0, no outcome marked `unsafe` came true, and nothing diverged."""
        tables = self.world.settings.outcomes
        mishap = any(self.outcome[name] for name, table in tables.items() if table.unsafe)
        return self.min_h >= 0 and not mishap and self.diverged is None

    def append(self, row: dict[str, Any]) -> None:
        """Add one period to the trace. The first row fixes the columns, and their shapes."""
        if not self._columns:
            first = {name: np.asarray(value) for name, value in row.items()}
            periods = self.world.periods
            if periods * sum(value.nbytes for value in first.values()) > _MOST_TRACE_BYTES:
                raise InputError("the run's trace would exceed the limit of 2 GiB. Shorten it.")
            self._columns = {k: np.empty((periods, *v.shape), v.dtype) for k, v in first.items()}
        for name, value in row.items():
            self._columns[name][self.steps] = value
        self.steps += 1

    def summary(self) -> dict[str, Any]:
        """The contents of summary.json."""
        trace, scenario = self.trace, self.world.scenario
        counts = np.bincount(trace["status"], minlength=len(STATUSES))
        latency = np.percentile(1e3 * trace["seconds"], [50, 99, 100])
        return {
            "format_version": SUMMARY_VERSION,
            "scenario": scenario.name,
            "seed": scenario.seed,
            "overrides": scenario.overrides,
            "drawn": scenario.drawn,
            "filtered": self.safety is not None,
            "method": None if self.safety is None else self.world.settings.filter.method,
            "safe": self.safe,
            "min_h": self.min_h,
            "min_h_by_constraint": dict(
                zip(self.constraints, trace["min_h"].min(axis=0).tolist(), strict=True)
            ),
            "labels": dict(zip(self.constraints, self.labels, strict=True)),
            "steps": self.steps,
            "statuses": {status.value: int(counts[i]) for i, status in enumerate(Status)},
            "interventions": int(trace["intervened"].sum()),
            "interventions_by_barrier": {name: self.causes[name] for name in self.world.barriers},
            "mismatch": int(trace["mismatch"].sum()),
            "prediction_error": self._worst_errors(),
            "final_state": np.concatenate([self.final[name] for name in self.state_names]).tolist(),
            "input_variation": float(abs(np.diff(trace["u"], axis=0)).sum()),
            "deviation": float(np.linalg.norm(trace["u"] - trace["nominal"], axis=1).mean()),
            "latency_ms": dict(zip(("median", "p99", "max"), latency.tolist(), strict=True)),
            "rollouts": {
                "mean": float(trace["rollouts"].mean()),
                "max": int(trace["rollouts"].max()),
            },
            "outcome": self.outcome,
            "diverged": self.diverged,
        }

    def _worst_errors(self) -> dict[str, float] | None:
        if self.safety is None:
            return None
        worst = self.trace["prediction_error"].max(axis=0)
        return dict(zip(self.constraints, worst.tolist(), strict=True))


Observer = Callable[[Episode], bool | None]
"""Called after every period. Returning True ends the run."""
Auditor = Callable[[Episode, Decision, Array], None]
"""Called with each decision and the one before it, while the plant is still where it was."""


def run_episode(
    scenario: Scenario,
    *,
    filtered: bool = True,
    threads: int | None = None,
    observer: Observer | None = None,
    operator: Callable[[InputSet], Array] | None = None,
    auditor: Auditor | None = None,
) -> Episode:
    """With an `operator`, such as a keyboard, that gives the nominal input instead."""
    with _seeded_globals(scenario.settings.seed):
        world = World(scenario)
        if operator is not None:
            world.controller = lambda model, data: operator(world.inputs)
        episode = Episode(world, world.safety_filter(threads) if filtered else None)
        for name, table in world.settings.outcomes.items():
            episode.outcome |= {name: False} | ({table.time_key: None} if table.time_key else {})
        loop = _Loop(episode, auditor)
        for _ in range(world.periods):
            loop.period()
            over = episode.diverged is not None or _check_outcomes(episode, at_end=False)
            if (observer is not None and observer(episode)) or over:
                break
        if episode.diverged is None:
            episode.final = world.plant.snapshot()
            _check_outcomes(episode, at_end=True)
        loop.name_doubts()
    return episode


class _Loop:
    def __init__(self, episode: Episode, auditor: Auditor | None) -> None:
        self._episode, self._auditor = episode, auditor
        self._world = episode.world
        tables = self._world.settings.barriers
        users = [name for name, table in tables.items() if is_reference(table.use)]
        self._judge = Judge(self._world.barriers, users)
        self._lost_writes: set[str] = set()
        self._model_at_start = _checksum(self._world)
        self._previous = self._world.plant.initial_input()

    def period(self) -> None:
        episode, world, plant = self._episode, self._world, self._world.plant
        nominal = self._nominal()
        row: dict[str, Any] = {"time": plant.time, **plant.snapshot(), "nominal": nominal}
        u = limited = world.inputs.follow(nominal, self._previous)
        if episode.safety is None:
            row.update(status=STATUSES.index("unfiltered"), rollouts=0, seconds=0.0)
            row.update(mismatch=False)
        else:
            decision = episode.safety.filter(plant.last_measurement(), nominal, plant.memory)
            u = decision.u
            row.update(status=STATUSES.index(decision.status), slack=decision.slack)
            row.update(rollouts=decision.rollouts, seconds=decision.seconds)
            row.update(prediction_error=decision.prediction_error, mismatch=decision.mismatch)
            if decision.intervened:
                episode.causes.update(_causes(episode.safety))
            if self._auditor is not None:
                self._auditor(episode, decision, self._previous)
        row["intervened"] = u.tolist() != limited.tolist()
        applied = self._previous if world.settings.plant.delay else u
        self._previous = u
        try:
            x = plant.apply(applied)
        except Diverged as error:
            # MuJoCo has reset the plant, so the last true state is this period's first.
            episode.diverged, episode.final = str(error), row
            x = plant.any_state()
        row.update(u=applied, ctrl=plant.first_ctrl)
        with np.errstate(all="ignore"):
            h = self._judge(x, checks.frozen(np.tile(applied, (len(x), 1))))
        if episode.diverged is not None:
            h = np.full_like(h, np.nan)
        if not episode.steps:
            barriers = self._judge.barriers
            episode.constraints = distinct(barriers.constraints)
            episode.owners, episode.labels = tuple(barriers.owners), distinct(barriers.labels(x))
        episode.append({**row, "h": h[0], "min_h": h.min(axis=0)})

    def name_doubts(self) -> None:
        """Warn of what only the whole run shows."""
        if _checksum(self._world) != self._model_at_start:
            _log.warning(
                "your code changed `model`, but the plant is a copy and kept the stated values. "
                "Make the change in the model's file, or under [parameters]."
            )
        for name in (name for name, silent in self._episode.silent.items() if silent):
            _log.warning(
                "outcome %r only ever returned None, which counts as false. "
                "If its `return` is missing, add it.",
                name,
            )

    def _nominal(self) -> Array:
        world, plant = self._world, self._world.plant
        data = plant.measure()
        wanted = guarded("the controller", world.controller, world.model, data)
        if wanted is None:
            raise InputError(
                f"the controller returned None at {plant.time:g} s. Every path through it must "
                "`return` the input; one that fills data.ctrl can end with `return data.ctrl`."
            )
        name = f"the controller's input at {plant.time:g} s"
        nominal = checks.vector(name, wanted, world.inputs.size)
        for lost in plant.take_writes(data, nominal):
            if lost not in self._lost_writes:
                self._lost_writes.add(lost)
                _log.warning(
                    "the controller wrote to data.%s, and the plant does not take that over. "
                    "Return the input, and use a copy of data for trial states.",
                    lost,
                )
        return nominal


def _causes(safety: SafetyFilter) -> set[str]:
    parts, last = parts_of(safety), last_deliberation(safety)
    assert last is not None
    owners = parts.barriers.owners
    return set(itertools.compress(owners, causes(len(owners), last.choice, parts.supervisor)))


def _checksum(world: World) -> int | None:
    """Of the model that the user's code is given, if edits to it would miss the plant."""
    if world.spec is None or not world.code.modules or world.model is world.plant.model:
        return None
    buffer = np.zeros(mujoco.mj_sizeModel(world.model), np.uint8)
    mujoco.mj_saveModel(world.model, None, buffer)
    return zlib.crc32(buffer.data)


def _check_outcomes(episode: Episode, *, at_end: bool) -> bool:
    """Latch the outcomes that hold now. Returns whether one of them ends the run."""
    world, data, stop = episode.world, None, False
    for name, table in world.settings.outcomes.items():
        if table.at_end == at_end and not episode.outcome[name]:
            data = world.plant.truth() if data is None else data
            check = world.outcomes[name]
            holds = guarded(f"outcome {name!r}", _holds, check, world.plant.model, data)
            episode.silent[name] = holds is None and episode.silent.get(name, True)
            if holds:
                episode.outcome[name], episode.reached_after[name] = True, episode.steps
                if table.time_key:
                    episode.outcome[table.time_key] = round(world.plant.time, 9)
                stop |= table.stop
    return stop


def _holds(check: Callable[[Any, Any], Any], model: Any, data: Any) -> bool | None:
    answer = check(model, data)
    return None if answer is None else bool(answer)


@contextlib.contextmanager
def _seeded_globals(seed: int) -> Iterator[None]:
    """Make an episode repeat even if the user's controller draws from the global generators."""
    saved = random.getstate(), np.random.get_state()  # noqa: NPY002
    random.seed(seed)
    np.random.seed(seed % 2**32)  # noqa: NPY002
    try:
        yield
    finally:
        random.setstate(saved[0])
        np.random.set_state(saved[1])  # noqa: NPY002
