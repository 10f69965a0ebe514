"""The MuJoCo predictor with the robot's own controller inside every rollout."""

from typing import Any

import mujoco
import numpy as np

from zocbf_mujoco.controllers.inner import ControllerRaised, InnerController, InnerLoop
from zocbf_mujoco.controllers.inputs import Controls
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.model.actuators import control_range
from zocbf_mujoco.model.fields import INTEGRATION
from zocbf_mujoco.model.quiet import quiet_mujoco
from zocbf_mujoco.model.states import States
from zocbf_mujoco.predictors.base import Prediction, pick_rows, schedule, with_previous
from zocbf_mujoco.predictors.clones import Clones
from zocbf_mujoco.predictors.mujoco import MujocoPredictor
from zocbf_mujoco.utils.arrays import all_finite, some
from zocbf_mujoco.utils.checks import Array, Index, Mask, frozen


class ClosedLoopPredictor(MujocoPredictor):
    """Predicts bit for bit what `InnerLoop.advance` then does to the plant.

    A state is MuJoCo's, followed by the controller's memory. The `ctrl` in it is the one in force,
    so it is also that of a row that ends a period or leads a rollout. Every other row has the
    `ctrl` of the step that starts there.
    """

    def __init__(
        self,
        model: mujoco.MjModel,
        period: float,
        controls: Controls,
        threads: int,
        members: list[dict[str, float]],
        inner: InnerController,
    ) -> None:
        super().__init__(model, period, controls, threads, members)
        self.loop = InnerLoop(inner, self.fields.model, period)
        self.last_error: InputError | None = None
        """Why the controller last spoilt a rollout, since the plant was loaded."""
        # A controller that cancels gravity does not know which member it is driving.
        is_known = self.fields.members == [self.fields.model]
        self._known = self.clones if is_known else Clones(self.loop.fields, 1, threads)
        self._read: dict[Clones, list[str]] = {self.clones: [], self._known: []}
        self._reads_forces: set[Clones] = set()
        self._range = control_range(self.fields.model)
        self._plant, self._loaded = self.fields.model, self.loop.default_state

    def load(self, source: Any) -> Array:
        """The plant's state, followed by the memory that `loop` holds for it."""
        self._loaded = state = super().load(source)
        self._plant, self.last_error = source.model, None
        return np.concatenate([state, self.loop.memory_at(state)])

    def default_state(self) -> Array:
        """The model's default state, with the controller's first memory there."""
        return np.concatenate([self.loop.default_state, self.loop.default_memory])

    def same_state(self, state: Array, other: Array) -> bool:
        """Whether the two are equal. `ctrl` counts too, since the controller may feel it."""
        return not some(state != other)

    def predict(
        self, starts: Array, inputs: Array, *, previous: Array | None = None, ends: bool = False
    ) -> Prediction:
        """See `Predictor.predict`. A rollout also fails if the controller raises or gives NaN."""
        return _Rollouts(self, starts, inputs, previous).prediction(ends)

    def first_ctrl(self, start: Array, u: Array) -> Array:
        """The `ctrl` that begins a period of `u`, clamped; the one in force if it is not finite."""
        size, ctrl = self.fields.state_size, self._loaded[self.fields.columns["ctrl"]]
        if all_finite(start):
            first = self.loop.output(start[:size], u, start[size:], self._plant)[: len(ctrl)]
            ctrl = first if all_finite(first) else ctrl
        return np.clip(ctrl, *self._range)

    def observed(self, rows: Array) -> States:
        """The controller's `x` at the integration states `rows`, one for each rollout."""
        found: dict[str, Any] = {}

        def derive(name: str) -> Any:
            if name not in found:
                clones = self.clones if name == "sensordata" else self._known
                if name not in (names := self._read[clones]):
                    names.append(name)
                    if self.fields.depends_on_input(name):
                        self._reads_forces.add(clones)
                found.update(clones.derive(rows, names, clones in self._reads_forces))
            return found[name]

        return self.loop.states(rows, derive)

    def control(self, rows: Array, u: Array, memory: Array) -> Array:
        """`ctrl` and the next memory, side by side; NaN in a row on which the controller raises."""
        x = self.observed(rows)
        try:
            return self.loop(x, u, memory)
        except ControllerRaised as error:
            self.last_error = error
        joined = np.full((len(u), self.fields.model.nu + memory.shape[1]), np.nan)
        for i in range(len(u)):
            try:
                joined[i] = self.loop(x[i : i + 1], u[i : i + 1], memory[i : i + 1])[0]
            except ControllerRaised:
                continue
        return joined


class _Rollouts:
    """Some rollouts, taken together from one update of the controller to the next."""

    def __init__(
        self, pool: ClosedLoopPredictor, starts: Array, inputs: Array, previous: Array | None
    ) -> None:
        self._pool, self._fields = pool, pool.fields
        self._n, self._periods = inputs.shape[:2]
        self._lead = previous is not None
        self._steps, held = schedule(self._periods, pool.substeps, self._lead)
        self._u = frozen(pick_rows(with_previous(inputs, previous), held))
        self._failed = np.zeros(self._n, bool)
        self._has_failures = False
        # Once for all updates: changing MuJoCo's log settings costs as much as a step.
        with quiet_mujoco:
            self._run(starts, inputs)
        self._derived = self._align() if pool.derived else {}

    def prediction(self, ends: bool) -> Prediction:
        x, states = States(self._fields, len(self._u), self._fetch), None
        if ends:
            substeps = self._pool.substeps
            states = np.concatenate([self._path[:, substeps::substeps], self._memories], axis=2)
        return Prediction(x, self._u, self._failed.copy() if self._has_failures else None, states)

    def _run(self, starts: Array, inputs: Array) -> None:
        pool, loop, size, n = self._pool, self._pool.loop, self._fields.state_size, self._n
        nu, total = self._fields.model.nu, self._periods * pool.substeps
        names = pool.derived if pool.stepping_gives_derived else []
        self._path = pool.clones.buffer(INTEGRATION, n, total + 1)
        """The start, and the state after each step."""
        self._stepped = {name: pool.clones.buffer(name, n, total + 1) for name in names}
        """Derived fields at the start of each step. The last entry is not filled."""
        self._path[:, 0] = starts[:, :size]
        self._memories = np.empty((n, self._periods, len(loop.default_memory)))
        memory = np.broadcast_to(starts[:, size:], (n, starts.shape[1] - size))
        records = {item: pool.clones.buffer(item, n, loop.steps) for item in (INTEGRATION, *names)}
        step = 0
        for period in range(self._periods):
            u = frozen(inputs[:, period].copy())
            for _ in range(loop.updates):
                rows = self._path[:, step].copy()
                if self._has_failures:
                    # What is left of a failed rollout would only make the controller raise.
                    rows[self._failed] = loop.default_state
                joined = pool.control(rows, u, memory)
                if self._has_failures or not all_finite(joined):
                    self._discard_unusable(joined)
                memory = joined[:, nu:]
                self._fail(pool.clones.hold(rows, joined[:, :nu], records))
                self._path[:, step + 1 : step + 1 + loop.steps] = records[INTEGRATION]
                for name, values in self._stepped.items():
                    values[:, step : step + loop.steps] = records[name]
                step += loop.steps
            self._memories[:, period] = memory
        if total:
            self._fail(pool.clones.wild(self._path[:, -1]))

    def _discard_unusable(self, joined: Array) -> None:
        pool, nu = self._pool, self._fields.model.nu
        unusable = np.asarray(~np.isfinite(joined).all(axis=1))
        if pool.last_error is None and some(unusable & ~self._failed):
            pool.last_error = InputError("the inner controller returned NaN or infinity.")
        self._fail(unusable)
        joined[self._failed, :nu], joined[self._failed, nu:] = 0.0, pool.loop.default_memory

    def _fail(self, failed: Mask | None) -> None:
        if failed is not None and some(failed):
            self._failed |= failed
            self._has_failures = True

    def _closing(self) -> Mask:
        """Which of a rollout's rows no step starts from: the lead, and each period's last."""
        instants = self._pool.substeps + 1
        return np.asarray((np.arange(len(self._steps)) - self._lead) % instants == instants - 1)

    def _rows(self, which: Index) -> Array:
        """The integration states at those of each rollout's rows, (n, len(which), size)."""
        steps, ctrl = self._steps[which], self._fields.columns["ctrl"]
        rows: Array = self._path.take(steps, axis=1)
        rows[:, :, ctrl] = self._path[:, :, ctrl].take(steps + ~self._closing()[which], axis=1)
        return rows

    def _align(self) -> dict[str, Any]:
        """The derived fields that barriers are known to read, (n, rows, ...)."""
        pool, steps = self._pool, self._steps
        missing = np.arange(len(steps))
        if self._stepped:
            is_last = steps == self._path.shape[1] - 1
            missing = missing[self._closing() if pool.reads_forces else is_last]
        derived, failed = pool.clones.forward(self._rows(missing), pool.derived, pool.reads_forces)
        self._fail(failed)
        for name, values in self._stepped.items():
            whole = values.take(steps, axis=1)
            whole[:, missing] = derived[name]
            derived[name] = whole
        return derived

    def _fetch(self, name: str) -> Any:
        pool, fields, steps = self._pool, self._fields, self._steps
        if name in fields.columns:
            at = steps + ~self._closing() if name == "ctrl" else steps
            values = pick_rows(self._path[:, :, fields.columns[name]], at)
            return values.reshape(len(values), *fields.template(name).shape)
        if name == "member":
            return np.arange(self._n).repeat(len(steps)) % pool.members
        if name == "elapsed":
            return self._fetch("time") - pool.now
        values = self._derived[name] if name in self._derived else self._first_read(name)
        return values.reshape(len(self._u), *values.shape[2:])

    def _first_read(self, name: str) -> Any:
        pool = self._pool
        if name not in pool.recorded:
            pool.start_recording(name)
        rows = self._rows(np.arange(len(self._steps)))
        derived, failed = pool.clones.forward(rows, [name], pool.reads_forces)
        if failed is None:
            return derived[name]
        # The rollouts' failures are already out, so NaN has to carry any new one.
        values = derived[name].astype(np.float64)
        values[failed] = np.nan
        return values
