"""Carries a scenario's model along a log, to find h and what the model would have predicted."""

import dataclasses
import logging
from collections.abc import Iterator
from typing import Any, NamedTuple

import mujoco
import numpy as np

from zocbf_mujoco.episodes.episode import distinct
from zocbf_mujoco.episodes.logs.reader import Log, Period
from zocbf_mujoco.episodes.logs.series import SAME_TIME
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.filter.build import Parts
from zocbf_mujoco.filter.safety_filter import SafetyFilter, parts_of
from zocbf_mujoco.model.fields import INTEGRATION, Fields
from zocbf_mujoco.scenario.world import World
from zocbf_mujoco.utils.checks import Array

_NUDGE = 0.3
"""In metres or radians: how far a joint is moved to see whether a barrier reads it."""
_log = logging.getLogger(__name__)


class Step(NamedTuple):
    """One period of a log, as the model sees it."""

    logged: Period
    state: Array
    """The predictor's whole state at its start."""
    previous: Array
    """The input that acted until then."""
    h: Array
    """Each constraint at its start, under `previous`."""
    min_h: Array
    """Each constraint's least value at its logged instants."""
    error: Array
    """The `h` that was predicted a period before, less `h`. NaN where there is none to compare."""
    memory: Array
    """The inner controller's, which also ends `state`. Empty without one."""


class Follower:
    """What a log lacks, such as activations and passive joints, comes from the last prediction."""

    def __init__(self, world: World, safety: SafetyFilter, log: Log) -> None:
        self._world, self._log = world, log
        # The stated model alone, rolled out exactly, whatever the filter itself uses.
        exact: dict[str, Any] = {"method": "rollout", "ensemble": None, "backup": None}
        parts = Parts(dataclasses.replace(parts_of(safety).settings, **exact), advise=False)
        self._predictor, self._barriers = parts.predictor, parts.barriers
        self._memory = parts.memory
        self.constraints = distinct(self._barriers.constraints)
        self.owners = tuple(self._barriers.owners)
        self._first_input = world.plant.initial_input()
        self._start = self._predictor.load(world.plant.editable_start()[0])
        self._data = None if world.spec is None else mujoco.MjData(world.model)
        self.columns = {"qpos": slice(0, len(self._start)), "qvel": slice(0, 0)}
        """Where each field lies in a state."""
        if world.spec is not None:
            self.columns = Fields(world.model).columns
        self._qpos = np.concatenate([np.r_[each.qpos] for each in log.logged])
        self._qvel = np.concatenate([np.r_[each.qvel] for each in log.logged]).astype(int)
        self._remembered = slice(len(self._start) - self._memory.value.size, None)
        self._check_unlogged()
        if self._memory.value.size and not (log.is_trace and len(log.stretches) == 1):
            _log.warning(
                "%s lacks the inner controller's memory, which is simulated. That holds only if "
                "the controller was started where the log begins, and again after each gap.",
                log.path,
            )

    def __iter__(self) -> Iterator[Step]:
        state, previous = self._start, self._first_input
        nothing = expected = np.full(len(self.constraints), np.nan)
        for period in self._log:
            if period.is_first:
                state, expected = self._start, nothing
                is_start_of_run = self._log.is_trace and not period.time
                previous = self._first_input if is_start_of_run else period.applied
            states = self._states(state, period)
            if is_fresh := state is self._start:
                self._memory.reset()
            # `x.elapsed` counts from the last state that was loaded.
            loaded = self._predictor.load(self.source(states[0]))
            if is_fresh:
                # The first memory may depend on the state, and the log's is not the scenario's.
                states[:, self._remembered] = loaded[self._remembered]
            with np.errstate(all="ignore"):
                h = self._at(states[:1], previous)[0]
                within = self._at(states, period.applied).min(axis=0)
                error = expected - h
            error[~np.isfinite(error)] = np.nan
            memory = states[0, self._remembered]
            yield Step(period, states[0], previous, h, np.minimum(h, within), error, memory)
            ends, predicted = self.advance(states[:1], period.applied[None])
            state = ends[0] if np.isfinite(ends).all() else self._start
            previous, expected = period.applied, predicted[0]

    def source(self, state: Array) -> Any:
        """`state` as a filter takes it. It is valid until the next call."""
        if self._data is None:
            return state
        size = mujoco.mj_stateSize(self._world.model, INTEGRATION)
        mujoco.mj_setState(self._world.model, self._data, state[:size], INTEGRATION)
        return self._data

    @np.errstate(all="ignore")
    def advance(self, states: Array, u: Array, periods: int = 1) -> tuple[Array, Array]:
        """Each state after a period of its input, and h there. NaN where the rollout failed.

        That end lies so many `periods` after the logged state from which the prediction began.
        """
        all_ends, all_h = [], []
        for rows in self._batches(len(states)):
            x, held, failed, ends = self._predictor.predict(states[rows], u[rows, None], ends=True)
            assert ends is not None
            last = slice(self._predictor.substeps, None, self._predictor.substeps + 1)
            x = x[last]
            if self._data is not None:
                # Each rollout has a present of its own, and the predictor knows only one.
                x.elapsed = np.full(len(ends), periods * self._world.period)
            h = self._barriers.of_rollouts(x, held[last], len(ends))[:, 0]
            broken = False if failed is None else failed[:, None]
            all_ends.append(np.where(broken, np.nan, ends[:, 0]))
            all_h.append(np.where(broken, np.nan, h))
        return np.concatenate(all_ends), np.concatenate(all_h)

    def _batches(self, count: int) -> list[slice]:
        size = self._predictor.capacity
        return [slice(first, first + size) for first in range(0, count, size)]

    def _at(self, states: Array, u: Array) -> Array:
        h = []
        for rows in self._batches(len(states)):
            nothing = np.empty((len(states[rows]), 0, len(u)))
            x, held, _, _ = self._predictor.predict(states[rows], nothing, previous=u)
            h.append(self._barriers(x, held))
        return np.concatenate(h)

    def _states(self, predicted: Array, period: Period) -> Array:
        """The `predicted` state with each logged instant of `period` written over it."""
        states, columns = np.tile(predicted, (len(period.qpos), 1)), self.columns
        states[:, columns["qpos"].start + self._qpos] = period.qpos[:, self._qpos]
        states[:, columns["qvel"].start + self._qvel] = period.qvel[:, self._qvel]
        if self._data is None:
            return states
        # The simulation's own sum of steps repeats a trace bit for bit.
        time = predicted[columns["time"].start]
        time = time if abs(time - period.time) < SAME_TIME else period.time
        times = time + self._world.period * np.arange(len(states)) / self._log.instants
        states[:, columns["time"].start] = times
        if self._world.settings.plant.motions:
            plant: Any = self._world.plant
            for state, plant.data.time in zip(states, times, strict=True):
                state[columns["mocap_pos"]] = plant.snapshot()["mocap_pos"].ravel()
        return states

    @np.errstate(all="ignore")
    def _check_unlogged(self) -> None:
        log, model = self._log, self._world.model
        for each in log.unlogged:
            states, direction = np.tile(self._start, (2, 1)), np.zeros(model.nv)
            direction[each.qvel] = _NUDGE
            mujoco.mj_integratePos(model, states[1, self.columns["qpos"]], direction, 1.0)
            states[1, self.columns["qvel"]] += direction
            before, after = self._at(states, self._first_input)
            # Through the centre of mass, every joint has some small bearing on some barriers.
            is_moved = ~np.isclose(before, after, rtol=0.05, atol=1e-9, equal_nan=True)
            for i in np.flatnonzero(is_moved)[:1]:
                raise InputError(
                    f"{log.path} lacks the position of {each.label}, on which the barrier "
                    f"{self.owners[i]!r} depends. Log it, or name its column under [log] in the "
                    "scenario: qpos = [...]."
                )
        if log.unlogged:
            labels = ", ".join(dict.fromkeys(each.label for each in log.unlogged))
            _log.warning(
                "%s lacks these passive joints, which are simulated: %s.", log.path, labels
            )
