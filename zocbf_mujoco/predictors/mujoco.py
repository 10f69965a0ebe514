"""The MuJoCo predictor: clones of the plant, rolled out on native threads."""

import copy
from typing import Any

import mujoco
import numpy as np

from zocbf_mujoco.controllers.inputs import Controls
from zocbf_mujoco.model import validation
from zocbf_mujoco.model.fields import INTEGRATION, Fields, state_of
from zocbf_mujoco.model.states import States
from zocbf_mujoco.predictors.base import Prediction, pick_rows, schedule, with_previous
from zocbf_mujoco.predictors.clones import Clones
from zocbf_mujoco.uncertainty.ensemble import scaled
from zocbf_mujoco.utils import checks
from zocbf_mujoco.utils.arrays import some
from zocbf_mujoco.utils.checks import Array, Mask


class MujocoPredictor:
    """Predicts bit for bit what `mj_step` then does to the plant.

    It records the fields that barriers have read so far. One that they read for the first time
    costs a repeat of that rollout.
    """

    def __init__(
        self,
        model: mujoco.MjModel,
        period: float,
        controls: Controls,
        threads: int,
        members: list[dict[str, float]],
    ) -> None:
        validation.refuse_python_callbacks()
        self.substeps = validation.substeps(model, period)
        self.members = len(members)
        own = copy.copy(model)
        self.fields = Fields(own, [scaled(own, **factors) for factors in members])
        self.clones = Clones(self.fields, self.substeps, threads)
        self.capacity = self.clones.capacity
        self.source = validation.SourceModel(model, expects_differences=members != [{}])
        self.controls = controls
        self._check_state = validation.StateCheck(self.fields)
        self.now = 0.0
        self.recorded: list[str] = []
        self.derived: list[str] = []
        self.reads_forces = False
        # After an RK4 step the derived fields describe its last stage, which is no real instant.
        self.stepping_gives_derived = model.opt.integrator != mujoco.mjtIntegrator.mjINT_RK4

    def load(self, source: Any) -> Array:
        """The integration state of an `MjData`. Raises if it is another model's, or invalid."""
        self.source.require_own(source)
        state = np.empty(self.fields.state_size)
        mujoco.mj_getState(self.fields.model, source, state, INTEGRATION)
        self._check_state(state)
        self.now = state[0]
        return state

    def default_state(self) -> Array:
        """The integration state of a new `MjData`."""
        state: Array = state_of(self.fields.model, mujoco.MjData(self.fields.model))
        return state

    def is_stale(self) -> bool:
        """Whether the user's model was edited since it was copied."""
        return self.source.was_edited()

    def same_state(self, state: Array, other: Array) -> bool:
        """Whether the two are equal but for `ctrl`, which the next input overwrites."""
        differs = state != other
        differs[self.fields.columns["ctrl"]] = False
        return not some(differs)

    def predict(
        self, starts: Array, inputs: Array, *, previous: Array | None = None, ends: bool = False
    ) -> Prediction:
        """See `Predictor.predict`. A rollout has failed if MuJoCo warned or raised in it."""
        return _Rollouts(self, starts, inputs, previous, ends).prediction()

    def start_recording(self, name: str) -> None:
        """Record field `name` in every rollout from now on."""
        is_count = self.fields.template(name).ndim == 0 and name != "time"
        # Batch gives counts such as ncon only after a forward pass.
        self.stepping_gives_derived &= not is_count
        self.recorded.append(name)
        if name not in self.fields.columns:
            self.derived.append(name)
            self.reads_forces |= self.fields.depends_on_input(name)


class _Rollouts:
    """One call of the pool, and the alignment of its fields to common instants.

    A step leaves the state after it, but the derived fields of the state before it. So one
    step past the end supplies every derived field at no cost for the steps before. Where that
    is not exact, each row gets a forward pass of its own instead.
    """

    def __init__(
        self,
        pool: MujocoPredictor,
        starts: Array,
        inputs: Array,
        previous: Array | None,
        ends: bool,
    ) -> None:
        self._pool = pool
        self._starts = starts
        self._keeps_states = ends
        self._periods = inputs.shape[1]
        self._lead = previous is not None
        self._steps, self._held = schedule(self._periods, pool.substeps, self._lead)
        self._inputs = with_previous(inputs, previous)
        n, columns, m = self._inputs.shape
        self._ctrl = pool.controls(self._inputs.reshape(-1, m)).reshape(n, columns, -1)
        self._failed: Mask | None = None
        self._run()

    def prediction(self) -> Prediction:
        u = checks.frozen(pick_rows(self._inputs, self._held))
        ends = None
        if self._keeps_states:
            substeps = self._pool.substeps
            ends = self._records[INTEGRATION][:, substeps - 1 :: substeps][:, : self._periods]
        return Prediction(States(self._pool.fields, len(u), self._fetch), u, self._failed, ends)

    def _run(self) -> None:
        pool = self._pool
        input_changes = self._lead or self._periods > 1
        self._forwards = bool(pool.derived) and (
            not pool.stepping_gives_derived
            or not self._periods
            or (pool.reads_forces and input_changes)
        )
        record: list[Any] = pool.recorded
        if self._forwards:
            record = [INTEGRATION]
        elif self._keeps_states:
            record = [INTEGRATION, *pool.derived]
        self._records, self._failed = pool.clones.roll(
            self._starts,
            self._ctrl[:, self._lead :],
            record,
            extra_step=bool(pool.derived) and not self._forwards,
        )
        if self._forwards:
            self._forward()

    def _forward(self) -> None:
        pool = self._pool
        rows = self._from_start(self._starts, self._records[INTEGRATION]).take(self._steps, axis=1)
        rows[:, :, pool.fields.columns["ctrl"]] = self._ctrl.take(self._held, axis=1)
        derived, failed = pool.clones.forward(rows, pool.derived, pool.reads_forces)
        self._records.update(derived)
        if failed is not None:
            self._failed = failed if self._failed is None else failed | self._failed

    def _fetch(self, name: str) -> Any:
        pool = self._pool
        if name in self._records and name in pool.derived:
            values = self._records[name]
            if self._forwards:
                return values.reshape(len(values) * len(self._steps), *values.shape[2:])
            return pick_rows(values, self._steps)
        if name == "ctrl":
            return pick_rows(self._ctrl, self._held)
        if name == "member":
            return np.arange(len(self._inputs)).repeat(len(self._steps)) % pool.members
        if name == "elapsed":
            return self._fetch("time") - pool.now
        if name not in pool.recorded:
            pool.start_recording(name)
        if name in pool.fields.columns and INTEGRATION in self._records:
            after = self._records[INTEGRATION][:, :, pool.fields.columns[name]]
        elif name in self._records:
            after = self._records[name]
        else:
            return self._repeat_for(name)
        start = self._starts[:, pool.fields.columns[name]]
        after = after.reshape(*after.shape[:2], start.shape[1])
        values = pick_rows(self._from_start(start, after), self._steps)
        return values.reshape(len(values), *pool.fields.template(name).shape)

    def _repeat_for(self, name: str) -> Any:
        reported = self._failed
        self._run()
        values = self._fetch(name)
        if self._failed is not None:
            # The first run's failures are already out, so NaN has to carry any new one.
            new = self._failed if reported is None else self._failed & ~reported
            values = values.astype(np.float64)
            values[np.repeat(new, len(self._steps))] = np.nan
        return values

    @staticmethod
    def _from_start(start: Array, after: Array) -> Array:
        joined = np.empty((len(after), after.shape[1] + 1, after.shape[2]))
        joined[:, 0] = start
        joined[:, 1:] = after
        return joined
