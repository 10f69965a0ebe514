"""A robot's own controller, which turns a command and the state into `ctrl`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import mujoco
import numpy as np
from numpy.typing import ArrayLike

from zocbf_mujoco.errors import NO_RETURN, InputError, ZocbfError, ZocbfWarning
from zocbf_mujoco.model import validation
from zocbf_mujoco.model.fields import INTEGRATION, Fields, state_of
from zocbf_mujoco.model.quiet import quiet_mujoco
from zocbf_mujoco.model.states import States, fields_of
from zocbf_mujoco.utils import checks
from zocbf_mujoco.utils.arrays import all_finite
from zocbf_mujoco.utils.checks import Array, frozen
from zocbf_mujoco.utils.rowwise import RowWise

_NAME = "the inner controller"


@dataclass(frozen=True, eq=False)
class InnerController:
    """The loop through which a robot is commanded: a learned gait, an impedance law, a PID.

    The filter runs it inside every rollout, so the filter's inputs are its commands. It updates
    at the start of each of the filter's periods, and every `period` after that.

    Args:
        function: `function(x, u, memory)` returns `(ctrl, memory)`, batched like a barrier: `u` is
            (n, m), `ctrl` is (n, nu) and `memory` is (n, size). It must keep nothing between
            calls but in `memory`. `x` is the instant of the update, with the last `ctrl` still in
            force. Its sensors measure the plant; its other fields come from the filter's model.
        period: Seconds between updates: whole physics steps that divide the filter's period.
            Default: every physics step.
        memory: The memory after a reset, (size,); or a function of `x` that gives it from the
            first state, (n, size). Default: none, so that size is 0.

    Raises:
        InputError: If an argument is of the wrong kind, or `memory` is not finite.
    """

    function: Callable[[States, Array, Array], Any]
    period: float | None = None
    memory: ArrayLike | Callable[[States], ArrayLike] | None = None

    def __post_init__(self) -> None:
        checks.function(_NAME, self.function, "f(x, u, memory)")
        if self.period is not None:
            checks.number(f"{_NAME}'s period", self.period, positive=True)
        if self.memory is not None and not callable(self.memory):
            size = checks.floats(f"{_NAME}'s memory", self.memory).size
            memory = checks.vector(f"{_NAME}'s memory", self.memory, size)
            object.__setattr__(self, "memory", frozen(memory))


class PerModel:
    """Lets a ready controller be made without a model, and fit itself to one on first use."""

    def __init__(self, fit: Callable[..., Any], *arguments: object) -> None:
        """`fit(model, *arguments)` gives the controller's function for that model."""
        self._fit, self._arguments = fit, arguments

    def __call__(self, x: States, u: Array, memory: Array) -> Any:
        """As `InnerController.function`."""
        return self.fitted(x)(x, u, memory)

    def first_memory(self, x: States) -> Any:
        """As `InnerController.memory`, for a fitted function that has this method too."""
        return self.fitted(x).first_memory(x)

    def fitted(self, x: States) -> Any:
        """What `fit` gave for the model of `x`."""
        laws = fields_of(x).laws
        if self not in laws:
            laws[self] = self._fit(x.model, *self._arguments)
        return laws[self]


class ControllerRaised(InputError):
    """The user's controller raised; the original exception is the cause."""


class InnerLoop:
    """An `InnerController` on one model: its checked calls, and the memory of one plant."""

    def __init__(self, inner: InnerController, model: mujoco.MjModel, period: float) -> None:
        """`model` is the one that the controller knows, and `period` is the filter's."""
        if not isinstance(inner, InnerController):
            raise InputError(
                f"inner must be a zocbf.InnerController, got {inner!r}. Wrap a function as "
                "zocbf.InnerController(function)."
            )
        self._inner = inner
        self.fields = Fields(model, warns_of_late_sensors=False)
        self.steps = _steps_per_update(inner, model, period)
        """Physics steps for which each `ctrl` is held."""
        self.updates = validation.substeps(model, period) // self.steps
        """Updates in one of the filter's periods."""
        self.guarded = RowWise(_NAME, _Joined(inner.function, model.nu))
        self._known = mujoco.MjData(model)
        self._sensing = self._known
        self.default_state: Array = state_of(model, self._known)
        self.default_memory = self._first_memory(self.default_state)
        self.memory: Array | None = None
        """The plant's, (size,). None after a reset, until a state is seen."""

    def __call__(self, x: States, u: Array, memory: Array) -> Array:
        """`ctrl` and the next memory side by side, (n, nu + size). They may not be finite."""
        joined: Array = self.guarded(x, u, memory)
        return joined

    def states(self, rows: Array, derive: Callable[[str], Any]) -> States:
        """The controller's `x` at the integration states `rows`. `derive` gives other fields."""
        fields = self.fields

        def fetch(name: str) -> Any:
            if name in fields.columns:
                return fields.from_rows(name, rows)
            if name == "elapsed":
                raise InputError("x.elapsed exists only in predictions. Read x.time instead.")
            fields.template(name)
            return derive(name)

        return States(fields, len(rows), fetch)

    def memory_at(self, state: Array) -> Array:
        """The plant's memory. After a reset, that is the first value for `state`."""
        if self.memory is None:
            self.remember(self._first_memory(state))
        assert self.memory is not None
        return self.memory

    def remember(self, memory: ArrayLike) -> None:
        """Take `memory`, (size,), as the plant's."""
        self.memory = frozen(checks.vector("memory", memory, len(self.default_memory)))

    def output(self, state: Array, u: Array, memory: Array, plant: mujoco.MjModel) -> Array:
        """One row of a call, at one integration state of the `plant`, (nu + size,)."""
        row: Array = self(self._instant(state, plant), frozen(u[None]), memory[None])[0]
        return row

    def update(self, state: Array, u: Array, plant: mujoco.MjModel) -> Array:
        """The `plant`'s next `ctrl`, given its integration state. Moves the memory on."""
        with np.errstate(all="ignore"):
            joined = self.output(state, u, self.memory_at(state), plant)
        if not all_finite(joined):
            raise InputError(
                f"{_NAME} returned values that are not finite at t = {state[0]:g} s, for the "
                f"command {u}. They were not applied."
            )
        self.memory = frozen(joined[plant.nu :])
        return joined[: plant.nu]

    def advance(self, data: mujoco.MjData, u: Array) -> None:
        """Step `data` through one of the filter's periods under the command `u`."""
        model = data.model
        for _ in range(self.updates):
            data.ctrl[:] = self.update(state_of(model, data), u, model)
            mujoco.mj_step(model, data, nstep=self.steps)

    def _instant(self, state: Array, plant: mujoco.MjModel) -> States:
        if self._sensing.model is not plant:
            self._sensing = self._known if plant is self.fields.model else mujoco.MjData(plant)
        current: list[mujoco.MjData] = []

        def derive(name: str) -> Any:
            data = self._sensing if name == "sensordata" else self._known
            if not any(data is each for each in current):
                mujoco.mj_setState(data.model, data, state, INTEGRATION)
                with quiet_mujoco:
                    mujoco.mj_forward(data.model, data)
                current.append(data)
            return np.array(getattr(data, name))[None]

        return self.states(state[None], derive)

    def _first_memory(self, state: Array) -> Array:
        first = self._inner.memory
        if not callable(first):
            return frozen(np.array(() if first is None else first, dtype=np.float64))
        try:
            memory = np.array(first(self._instant(state, self.fields.model)), dtype=np.float64)
        except (ZocbfError, ZocbfWarning):
            raise
        except Exception as error:
            raise InputError(f"{_NAME}'s memory raised {error!r}.") from error
        if memory.ndim != 2 or len(memory) != 1:
            raise InputError(
                f"{_NAME}'s memory returned shape {memory.shape} for 1 state. Return (1, size)."
            )
        return frozen(checks.vector(f"{_NAME}'s memory", memory[0], memory.size))


class _Joined:
    """The user's function with its two results checked, as one array that `RowWise` can audit."""

    def __init__(self, function: Callable[..., Any], controls: int) -> None:
        self._function, self._controls = function, controls
        # It tells `RowWise` whether the function is one of the package's own.
        self.__module__ = str(getattr(function, "__module__", ""))

    def __call__(self, x: States, u: Array, memory: Array) -> Array:
        try:
            # A copy, so that the function may update its memory in place.
            result = self._function(x, u, memory.copy())
        except ZocbfWarning:
            raise
        except ZocbfError as error:
            raise InputError(f"{_NAME}: {error}") from error
        except Exception as error:
            raise ControllerRaised(
                f"{_NAME} raised {type(error).__name__}: {error}. It is called as "
                "f(x, u, memory), and every array has a leading batch axis: x.qpos[:, 0], not "
                "x.qpos[0]."
            ) from error
        if result is None:
            raise InputError(f"{_NAME} {NO_RETURN}")
        if isinstance(result, np.ndarray) and not memory.size:
            result = result, None
        if not isinstance(result, tuple) or len(result) != 2:
            raise InputError(
                f"{_NAME} must return the pair (ctrl, memory), got {validation.type_name(result)}."
            )
        ctrl = _numbers("ctrl", result[0], (len(u), self._controls))
        later = memory if result[1] is None and not memory.size else result[1]
        return np.concatenate([ctrl, _numbers("memory", later, memory.shape)], 1, dtype=np.float64)


def _numbers(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    array = value if isinstance(value, np.ndarray) else checks.floats(f"{_NAME}'s {name}", value)
    if array.shape != shape or array.dtype.kind not in "fiub":
        found = "None" if value is None else f"{array.dtype} of shape {array.shape}"
        advice = " The size is that of InnerController(memory=...)." if name == "memory" else ""
        raise InputError(
            f"{_NAME} must return {name} of shape {shape} for a batch of {shape[0]} states, but "
            f"returned {found}.{advice}"
        )
    return array


def _steps_per_update(inner: InnerController, model: mujoco.MjModel, period: float) -> int:
    if inner.period is None:
        return 1
    try:
        steps = validation.substeps(model, inner.period)
    except InputError as error:
        raise InputError(f"{_NAME}'s {error}") from None
    if (whole := validation.substeps(model, period)) % steps:
        raise InputError(
            f"{_NAME}'s period, {inner.period:g} s, does not divide the filter's, {period:g} s. "
            f"Give the filter a multiple of it, such as {-(-whole // steps) * inner.period:.9g}."
        )
    return steps
