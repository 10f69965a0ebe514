"""ẋ for a batch of states, from the user's functions or from a model's forward dynamics."""

from typing import Any, Protocol

import mujoco
import numpy as np

from zocbf_mujoco.controllers.inputs import Controls
from zocbf_mujoco.errors import NO_RETURN, InputError, ZocbfWarning
from zocbf_mujoco.model.states import States
from zocbf_mujoco.model.systems import DiscreteSystem, System
from zocbf_mujoco.predictors.mujoco import MujocoPredictor
from zocbf_mujoco.utils import checks
from zocbf_mujoco.utils.checks import Array, Index
from zocbf_mujoco.utils.rowwise import RowWise


class ModelRaised(InputError):
    """One of the user's functions raised; the original exception is the cause."""


class StateSource(Protocol):
    """What a predictor passes on to the plant's description. See `Predictor`."""

    def load(self, source: Any) -> Array:
        """The state of the plant, as one vector."""

    def default_state(self) -> Array:
        """Some valid state."""

    def is_stale(self) -> bool:
        """Whether the user's model has changed since it was copied."""

    def same_state(self, state: Array, other: Array) -> bool:
        """Whether the same inputs lead from both to the same future."""


class Dynamics(Protocol):
    """A plant as an ODE, for the predictors that integrate or linearize it themselves."""

    source: StateSource
    substeps: int
    moving: Index
    """The entries of a state that change with time."""

    def rate(self, states: Array, u: Array) -> Array:
        """ẋ, (n, state size), under the inputs `u`, (n, m)."""

    def view(self, states: Array, u: Array) -> Any:
        """The states as barriers receive them."""


class Equations:
    """The `Dynamics` of a user's system, which is also its own `StateSource`."""

    def __init__(self, system: System | DiscreteSystem, controls: Controls) -> None:
        self.source: StateSource = self
        self.is_discrete = isinstance(system, DiscreteSystem)
        self.substeps = system.substeps if isinstance(system, System) else 1
        self.moving = np.arange(system.states)
        self._system: Any = system
        self._controls = controls
        names = ["step"] if self.is_discrete else ["f", "g"]
        self.guarded = [RowWise(name, getattr(system, name)) for name in names]

    def rate(self, states: Array, u: Array) -> Array:
        """f(x) + g(x) u, for a `System`."""
        ctrl, states = self._controls(u), checks.frozen(states.view())
        gain = (len(states), states.shape[1], ctrl.shape[1])
        drift = _call(self.guarded[0], (states.shape,), states)
        effect = _call(self.guarded[1], (gain, gain[1:]), states)
        rate: Array = drift + np.vecdot(effect, ctrl[:, None])
        return rate

    def step(self, states: Array, u: Array) -> Array:
        """The states one period later, for a `DiscreteSystem`."""
        arguments = (checks.frozen(each.view()) for each in (states, self._controls(u)))
        return _call(self.guarded[0], (states.shape,), *arguments)

    def view(self, states: Array, u: Array) -> Any:
        """Barriers get the state vectors themselves, read-only."""
        return checks.frozen(states)

    def load(self, source: Any) -> Array:
        """A copy of the user's state vector, checked for length and finiteness."""
        return checks.vector("the state", source, len(self.moving))

    def default_state(self) -> Array:
        """The system's `example`."""
        return checks.vector("example", self._system.example, len(self.moving), broadcast=True)

    def is_stale(self) -> bool:
        """Never: the user's functions are called, not copied."""
        return False

    def same_state(self, state: Array, other: Array) -> bool:
        """Only equal vectors are, since nothing is known of their entries."""
        return bool((state == other).all())


def _call(function: RowWise, shapes: Any, *arguments: Array) -> Array:
    name = function.name
    try:
        returned = function(*arguments)
        result = np.asarray(returned, float)
    except ZocbfWarning:
        raise
    except Exception as error:
        raise ModelRaised(
            f"{name} raised {error!r} on states of shape {arguments[0].shape}."
        ) from error
    if returned is None:
        raise InputError(f"{name} {NO_RETURN}")
    if result.shape not in shapes:
        raise InputError(
            f"{name} must return shape {shapes[0]} for {len(arguments[0])} states, but returned "
            f"{result.shape}. Each input needs its entry in limits."
        )
    return result


class ForwardDynamics:
    """A MuJoCo model as an ODE in its integration state, with quaternions as four numbers."""

    def __init__(self, pool: MujocoPredictor) -> None:
        self.source: StateSource = pool
        self.substeps = pool.substeps
        self._pool = pool
        self._columns = columns = pool.fields.columns
        self.moving = np.arange(columns["time"].start, columns["act"].stop)
        model = pool.fields.model
        self._linear: list[tuple[int, int]] = []
        self._turning: list[tuple[int, int]] = []
        for kind, q, v in zip(model.jnt_type, model.jnt_qposadr, model.jnt_dofadr, strict=True):
            free, ball = (
                kind == int(k) for k in (mujoco.mjtJoint.mjJNT_FREE, mujoco.mjtJoint.mjJNT_BALL)
            )
            count = 3 if free else 0 if ball else 1
            self._linear += [(q + i, v + i) for i in range(count)]
            self._turning += [(q + count, v + count)] * bool(free or ball)

    def rate(self, states: Array, u: Array) -> Array:
        """ẋ from `mj_forward`. Its accelerations are NaN in a row on which that fails."""
        columns, rate = self._columns, np.zeros(states.shape)
        derived = self._derive(states, u, ["qacc", "act_dot"])
        rate[:, columns["time"]] = 1
        rate[:, columns["qvel"]], rate[:, columns["act"]] = derived["qacc"], derived["act_dot"]
        qpos, qvel, turn = (
            states[:, columns["qpos"]],
            states[:, columns["qvel"]],
            rate[:, columns["qpos"]],
        )
        for q, v in self._linear:
            turn[:, q] = qvel[:, v]
        for q, v in self._turning:
            w, vector, spin = qpos[:, q : q + 1], qpos[:, q + 1 : q + 4], qvel[:, v : v + 3] / 2
            turn[:, q] = -(vector * spin).sum(axis=1)
            turn[:, q + 1 : q + 4] = w * spin + np.cross(vector, spin)
        return rate

    def view(self, states: Array, u: Array) -> Any:
        """A `States`, whose derived fields are computed when a barrier reads them."""
        fields = self._pool.fields

        def fetch(name: str) -> Any:
            if name == "elapsed":
                return states[:, 0] - self._pool.now
            if name == "ctrl":
                return self._pool.controls(u)
            if name in self._columns:
                return fields.from_rows(name, states)
            fields.template(name)
            return self._derive(states, u, [name])[name]

        return States(fields, len(states), fetch)

    def _derive(self, states: Array, u: Array, names: list[str]) -> dict[str, Any]:
        rows = states.copy()
        rows[:, self._columns["ctrl"]] = self._pool.controls(u)
        derived, failed = self._pool.clones.forward(rows[:, None], names, forces=True)
        values = {name: column[:, 0].astype(np.float64) for name, column in derived.items()}
        for column in values.values() if failed is not None else ():
            column[failed] = np.nan
        return values
