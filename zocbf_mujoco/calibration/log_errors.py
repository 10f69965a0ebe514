"""How far a scenario's model mispredicts h along a log, at each time ahead."""

import collections
import math
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from zocbf_mujoco.episodes.logs.follower import Follower, Step
from zocbf_mujoco.episodes.logs.reader import open_log
from zocbf_mujoco.model.actuators import Actuators
from zocbf_mujoco.scenario.loader import Scenario
from zocbf_mujoco.scenario.world import World
from zocbf_mujoco.utils.checks import Array

_MOST_WINDOWS = 4000
_MOST_ERRORS = 2**23
_BATCH_WINDOWS = 64
_REST_SHARE, _REST_SECONDS = 0.1, 0.2
"""Near rest is below this share of the speed before, for so long. A swing's turn is shorter."""
_FAST_SHARE = 0.5
"""Braking counts if it began at this share of the log's top speed."""
_SLOWEST = 1e-3
"""In m/s or rad/s. Below it a robot never moved."""


@dataclass(frozen=True, eq=False)
class LogErrors:
    """The errors of predictions that start from logged states, under the logged inputs."""

    ahead: Array
    """Seconds from a window's start to each of its T instants, (T,)."""
    errors: NDArray[np.float32]
    """Predicted h less h at the logged state, (windows, T, k). Positive is worse than predicted.
    NaN past the end of a stretch, where h is infinite, and where the model diverged."""
    constraints: tuple[str, ...]
    owners: tuple[str, ...]
    """The barrier that each constraint belongs to."""
    has_braking: bool
    """Whether the robot ever slows from speed to near rest."""


def log_errors(scenario: Scenario, path: Path) -> LogErrors:
    """Predict from evenly spaced periods of the log at `path`, as far as the scenario looks."""
    world = World(scenario)
    safety, periods = world.safety_filter(), _periods_ahead(world)
    with open_log(world, path) as log:
        follower, braking = Follower(world, safety, log), _Braking(world)
        most = min(_MOST_WINDOWS, max(1, _MOST_ERRORS // (periods * len(follower.constraints))))
        windows = _Windows(follower, periods, math.ceil((log.periods - len(log.stretches)) / most))
        for step in follower:
            windows.add(step)
            braking.add(step)
        errors = windows.errors()
    ahead = world.period * np.arange(1, periods + 1, dtype=np.float64)
    return LogErrors(ahead, errors, follower.constraints, follower.owners, braking.was_seen)


def _periods_ahead(world: World) -> int:
    stated = world.settings.filter
    if stated.backup is None or not stated.backup.enabled:
        return stated.lookahead + stated.delay
    return max(int(stated.backup.horizon / world.period + 1e-9), stated.lookahead) + stated.delay


@dataclass
class _Window:
    start: Array
    inputs: list[Array] = field(default_factory=list)
    h: list[Array] = field(default_factory=list)


class _Windows:
    """Gathers what followed every `stride`-th period, and predicts it in batches."""

    def __init__(self, follower: Follower, periods: int, stride: int) -> None:
        self._follower, self._periods, self._stride = follower, periods, stride
        self._open: collections.deque[_Window] = collections.deque()
        self._closed: list[_Window] = []
        self._errors: list[NDArray[np.float32]] = []
        self._last: Step | None = None
        self._count = 0

    def add(self, step: Step) -> None:
        if step.logged.is_first or self._last is None:
            self._close(len(self._open))
        else:
            if not self._count % self._stride:
                self._open.append(_Window(self._last.state))
            self._count += 1
            for window in self._open:
                window.inputs.append(step.previous)
                window.h.append(step.h)
            self._close(int(bool(self._open) and len(self._open[0].h) == self._periods))
        self._last = step

    def errors(self) -> NDArray[np.float32]:
        self._close(len(self._open))
        if self._closed:
            self._predict()
        return np.concatenate(self._errors)

    def _close(self, count: int) -> None:
        self._closed += [self._open.popleft() for _ in range(count)]
        if len(self._closed) >= _BATCH_WINDOWS:
            self._predict()

    @np.errstate(all="ignore")
    def _predict(self) -> None:
        windows, self._closed = self._closed, []
        shape = len(windows), self._periods, len(self._follower.constraints)
        errors = np.full(shape, np.nan, np.float32)
        states, lengths = (
            np.array([w.start for w in windows]),
            np.array([len(w.h) for w in windows]),
        )
        for ahead in range(self._periods):
            going = np.flatnonzero((lengths > ahead) & np.isfinite(states).all(axis=1))
            if not going.size:
                break
            inputs = np.array([windows[i].inputs[ahead] for i in going])
            states[going], predicted = self._follower.advance(states[going], inputs, ahead + 1)
            errors[going, ahead] = predicted - [windows[i].h[ahead] for i in going]
        errors[~np.isfinite(errors)] = np.nan
        self._errors.append(errors)


class _Braking:
    """Watches the speed of the driven joints, or of a system's state."""

    def __init__(self, world: World) -> None:
        self._period = world.period
        self._dofs = None if world.spec is None else Actuators(world.model).carrying
        length = max(2, math.ceil(_REST_SECONDS / world.period))
        self._recent: collections.deque[float] = collections.deque(maxlen=length)
        self._state = np.empty(0)
        self._peak = self._top = self._braked_from = 0.0

    @property
    def was_seen(self) -> bool:
        return self._braked_from >= max(_FAST_SHARE * self._top, _SLOWEST)

    def add(self, step: Step) -> None:
        if step.logged.is_first:
            self._recent.clear()
            self._peak = 0.0
        if self._dofs is not None:
            self._recent.append(float(np.linalg.norm(step.logged.qvel[0, self._dofs])))
        elif not step.logged.is_first:
            self._recent.append(float(np.linalg.norm(step.state - self._state)) / self._period)
        self._state = step.state
        if len(self._recent) > 1:
            # The lesser of two, so that one wild sample is no speed.
            self._peak = max(self._peak, min(self._recent[-1], self._recent[-2]))
            self._top = max(self._top, self._peak)
        is_full = len(self._recent) == self._recent.maxlen
        if is_full and max(self._recent) <= _REST_SHARE * self._peak:
            self._braked_from = max(self._braked_from, self._peak)
