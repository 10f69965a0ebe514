"""`mujoco.batch.Batch` with every way in which a simulation can fail turned into a mask."""

import ctypes
import functools
import os
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import mujoco
import numpy as np
from mujoco import batch

from zocbf_mujoco.errors import InputError, warn
from zocbf_mujoco.model import validation
from zocbf_mujoco.model.fields import INTEGRATION, Fields
from zocbf_mujoco.model.quiet import quiet_mujoco
from zocbf_mujoco.utils.arrays import every
from zocbf_mujoco.utils.checks import Array, Index, Mask

_MOST_CLONES = 256
_MOST_PERSISTENT_CLONES = 16
_MOST_ROWS_PER_PERIOD = 65_536
_MOST_RECORDED_BYTES = 2**30
_TIME = int(mujoco.mjtState.mjSTATE_TIME)
_CTRL = int(mujoco.mjtState.mjSTATE_CTRL)
_HIDDEN_STATE = int(mujoco.mjtEnableBit.mjENBL_SLEEP) | int(mujoco.mjtEnableBit.mjENBL_IPC)  # type: ignore[attr-defined, unused-ignore]
_NO_STAGE = int(mujoco.mjtStage.mjSTAGE_NONE)
_VEL_STAGE = int(mujoco.mjtStage.mjSTAGE_VEL)
_ACC_STAGE = int(mujoco.mjtStage.mjSTAGE_ACC)


class Clones:
    """Simulations of one model that are loaded afresh for every call."""

    def __init__(self, fields: Fields, substeps: int, threads: int) -> None:
        model, members = fields.model, len(fields.members)
        self._fields = fields
        self._substeps = substeps
        self._members = members
        self.persistent = bool(model.opt.enableflags & _HIDDEN_STATE or model.flex_ipc.any())  # type: ignore[attr-defined, unused-ignore]
        if self.persistent:
            warn(
                "this model uses sleep or IPC, whose bookkeeping is outside MuJoCo's state and "
                "cannot be cloned. Predictions are close but not exact: set a margin, or turn "
                "the feature off."
            )
        most = _MOST_PERSISTENT_CLONES if self.persistent else _MOST_CLONES
        self.capacity = members * max(1, min(most, _MOST_ROWS_PER_PERIOD // substeps) // members)
        self._threads = threads
        self._batches: tuple[Any, Any] | None = None
        _everyone.add(self)
        self._ids = np.arange(self.capacity, dtype=np.int32)
        self._ctrl = fields.columns["ctrl"]
        self._motion = slice(fields.columns["qpos"].start, fields.columns["act"].stop)
        self._formats: dict[Any, tuple[tuple[int, ...], Any]] = {
            INTEGRATION: ((fields.state_size,), np.float64)
        }

    def _sims(self, rollouts: int) -> Any:
        """A batch with room for that many. Simulation i runs on member i % members."""
        if self._batches is None:
            fields, members = self._fields, self._members
            # One candidate is the usual call, and a batch that is used whole needs no list of ids.
            self._batches = (
                _batch(fields, members, min(self._threads, members), self.persistent),
                _batch(fields, self.capacity, self._threads, self.persistent),
            )
        return self._batches[rollouts != self._members]

    def abandon_threads(self) -> None:
        """In a forked child, whose batches have lost their threads: start new ones when needed."""
        # Destroying a batch would wait for those threads for ever, even at exit.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self._batches))
        self._batches = None

    def roll(
        self, starts: Array, ctrl: Array, record: Sequence[Any], *, extra_step: bool
    ) -> tuple[dict[Any, Any], Mask | None]:
        """Hold each of `ctrl`, (n, periods, nu), for a period, recording after every step."""
        n, periods, _ = ctrl.shape
        steps = periods * self._substeps + extra_step
        records = {item: self.buffer(item, n, steps) for item in record}
        if not steps:
            return records, None
        sims, ids = self._sims(n), None if n == self._members else self._ids[:n]
        state, control = self._load(sims, starts, n), None
        if periods == 1:
            state[:, self._ctrl] = ctrl[:, 0]
        else:
            control = ctrl.take(_periods_of(steps, self._substeps), axis=1, mode="clip")
        out = records
        if "time" in records:
            # Batch records the time only as a part of the state.
            out = {item: values for item, values in records.items() if item != "time"}
            out[_TIME] = records["time"].reshape(n, steps, 1)
        failed = self._call(sims, sims.rollout, steps, control, _CTRL, out, ids, out)
        failed = None if failed is None else failed[:n]
        if not extra_step and (wild := self.wild(state)) is not None:
            failed = wild if failed is None else failed | wild
        return records, failed

    def hold(self, starts: Array, ctrl: Array, records: dict[Any, Any]) -> Mask | None:
        """Hold `ctrl`, (n, nu), for as many steps as fill `records`. Returns which failed.

        The caller checks the last state with `wild`.
        """
        n, steps, _ = records[INTEGRATION].shape
        sims, ids = self._sims(n), None if n == self._members else self._ids[:n]
        self._load(sims, starts, n)[:, self._ctrl] = ctrl
        failed = self._call(sims, sims.rollout, steps, None, _CTRL, records, ids, records)
        return None if failed is None else failed[:n]

    def wild(self, states: Array) -> Mask | None:
        """Which states have diverged. MuJoCo inspects one only when the next step begins."""
        tame = abs(states[:, self._motion]) < mujoco.mjMAXVAL
        return None if every(tame) else np.asarray(~np.logical_and.reduce(tame, axis=1))

    def derive(self, rows: Array, names: Sequence[str], forces: bool) -> dict[str, Any]:
        """The derived fields `names` at one state of each rollout; NaN where that fails."""
        n = len(rows)
        sims, ids = self._sims(n), None if n == self._members else self._ids[:n]
        bound = {name: sims.bind(name)[:n] for name in names}
        self._load(sims, rows, n)
        failed = self._call(sims, sims.forward, ids, _ACC_STAGE if forces else _VEL_STAGE)
        if failed is None:
            return {name: values.copy() for name, values in bound.items()}
        return {name: np.where(failed[:n], np.nan, values.T).T for name, values in bound.items()}

    def forward(
        self, rows: Array, names: Sequence[str], forces: bool
    ) -> tuple[dict[str, Any], Mask | None]:
        """The derived fields `names` at `rows`, (n, instants, state size)."""
        n, instants, size = rows.shape
        groups = (n // self._members, self._members, instants)
        # The member must vary fastest, because it belongs to the slot.
        order = np.arange(n * instants).reshape(groups).transpose(0, 2, 1).ravel()
        flat = rows.reshape(-1, size)
        stage = _ACC_STAGE if forces else _VEL_STAGE
        sims = self._sims(0)
        bound = {name: sims.bind(name) for name in names}
        derived = {name: self.buffer(name, n, instants) for name in names}
        failed = np.zeros(n * instants, dtype=bool)
        for first in range(0, len(order), self.capacity):
            chunk = order[first : first + self.capacity]
            self._load(sims, flat[chunk], len(chunk))
            broken = self._call(sims, sims.forward, self._ids[: len(chunk)], stage)
            if broken is not None:
                failed[chunk] = broken[: len(chunk)]
            for name, values in derived.items():
                values.reshape(n * instants, *values.shape[2:])[chunk] = bound[name][: len(chunk)]
        by_rollout = np.logical_or.reduce(failed.reshape(n, instants), axis=1)
        return derived, by_rollout if failed.any() else None

    def _load(self, sims: Any, states: Array, n: int) -> Array:
        if self.persistent:
            sims.reset(self._ids[:n], stage=_NO_STAGE)
        rows: Array = sims.state[:n]
        rows[:] = states
        return rows

    def _call(self, sims: Any, method: Callable[..., Any], *arguments: Any) -> Mask | None:
        raised = None
        try:
            with quiet_mujoco:
                method(*arguments)
        except batch.SimulationError as error:
            raised = error.ids
        except ValueError:
            validation.refuse_python_callbacks()
            raise
        # A diverged simulation resets itself and looks harmless. Only its counters tell.
        if raised is None and not np.count_nonzero(sims.warning):
            return None
        failed: Mask = np.logical_or.reduce(sims.warning[:, :, 1], axis=1)
        sims.warning[:] = 0
        if raised is not None:
            failed[raised] = True
        return failed

    def buffer(self, item: Any, n: int, steps: int) -> Any:
        """Room to record a field, or the whole state, (n, steps, ...)."""
        if item not in self._formats:
            template = self._fields.template(item)
            self._formats[item] = template.shape, template.dtype
        shape, dtype = self._formats[item]
        # Nothing is committed to memory until the rollout writes to it.
        buffer = np.empty((n, steps, *shape), dtype)
        if buffer.nbytes > _MOST_RECORDED_BYTES:
            raise InputError(
                f"recording {item!r} for {n} rollouts of {steps} steps needs "
                f"{buffer.nbytes / 2**30:.1f} GiB; the limit is 1 GiB. Shorten the period or "
                "the look-ahead, or read a smaller field."
            )
        return buffer


@functools.lru_cache(maxsize=256)
def _periods_of(steps: int, substeps: int) -> Index:
    return np.arange(steps) // substeps


def _batch(fields: Fields, size: int, threads: int, persistent: bool) -> Any:
    sims = batch.Batch(fields.model, size, threads, persistent)
    if fields.members != [fields.model]:
        sims.set_models(fields.members * (size // len(fields.members)))
    return sims


def _after_fork() -> None:
    for clones in _everyone:
        clones.abandon_threads()


_everyone: weakref.WeakSet[Clones] = weakref.WeakSet()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
