"""The set of inputs that the filter may return, and the distance between two of them."""

from collections.abc import Callable
from typing import Any

import mujoco
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from zocbf_mujoco.errors import NO_RETURN, InputError, ZocbfWarning, warn
from zocbf_mujoco.model.actuators import Actuators, control_range
from zocbf_mujoco.utils import checks
from zocbf_mujoco.utils.checks import Array
from zocbf_mujoco.utils.rowwise import RowWise

Limits = tuple[ArrayLike, ArrayLike]
ToCtrl = Callable[[Array], ArrayLike]
_SERVO_SAG = 0.01
"""A servo nearer than this to its set point, in metres or radians, is taken to be there."""


def input_box(limits: Any, size: int | None) -> tuple[Array, Array]:
    """`limits` as two finite vectors. Without `size`, their own length counts the inputs."""
    try:
        low, high = limits
    except (TypeError, ValueError):
        raise InputError(f"limits must be a pair (low, high), got {limits!r}.") from None
    if size is None:
        size = max(checks.floats("limits", low).size, checks.floats("limits", high).size)
    low = checks.vector("the low limit", low, size, broadcast=True)
    high = checks.vector("the high limit", high, size, broadcast=True)
    if not size or (low > high).any():
        raise InputError(f"limits need low <= high for each input, got {low} and {high}.")
    return low, high


class InputSet:
    """A box, how far each input may move in one period, and the number type it is applied in."""

    def __init__(
        self,
        box: tuple[Array, Array],
        period: float,
        rate_limits: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        dtype: DTypeLike = np.float64,
    ) -> None:
        self.size = len(box[0])
        try:
            self._dtype = np.dtype(dtype)
        except TypeError:
            raise InputError(f"dtype must be a floating-point type, got {dtype!r}.") from None
        if self._dtype.kind != "f":
            raise InputError(f"dtype must be a floating-point type, got {self._dtype}.")
        self._rounds = self._dtype.itemsize < 8
        self.low, self.high = self._inward(*box)
        self.has_rate_limits = rate_limits is not None
        self.weights = _positive("weights", 1.0 if weights is None else weights, self.size)
        self._step: Array | None = None
        if rate_limits is not None:
            self._step = period * _positive("rate_limits", rate_limits, self.size, infinite=True)

    def box(self, previous: Array) -> tuple[Array, Array]:
        """The inputs that may follow `previous`. Where the two conflict, limits beat rates."""
        if self._step is None:
            return self.low, self.high
        low = np.minimum(np.maximum(previous - self._step, self.low), self.high)
        high = np.maximum(np.minimum(previous + self._step, self.high), self.low)
        return self._inward(low, high)

    def snap(self, u: Array, low: Array, high: Array) -> Array:
        """The inputs nearest to `u` that lie in the box and survive the cast to `dtype`."""
        return self.cast(np.minimum(np.maximum(u, low), high))

    def follow(self, u: Array, previous: Array) -> Array:
        """The inputs nearest to `u` that may follow `previous`."""
        if self._step is None or self._rounds:
            return self.snap(u, *self.box(previous))
        near = np.minimum(np.maximum(u, previous - self._step), previous + self._step)
        return np.minimum(np.maximum(near, self.low), self.high)

    def ramp(self, start: Array, target: Array, periods: int) -> Array:
        """`start`, then each period's input on the way to `target`, (n, 1 + periods, m)."""
        target = self.snap(target, self.low, self.high)[:, None]
        path = np.empty((len(start), 1 + periods, self.size))
        path[:, 0], rising = start, target > start[:, None]
        step = np.inf if self._step is None else self._step
        path[:, 1:] = np.where(rising, step, -step)
        path = np.add.accumulate(path, axis=1)
        return np.where(rising, np.minimum(path, target), np.maximum(path, target))

    def cast(self, u: Array) -> Array:
        """`u` as it will be applied, rounded to `dtype`."""
        return u.astype(self._dtype).astype(np.float64) if self._rounds else u

    def distance(self, u: Array, other: Array) -> Any:
        """sqrt(Σ wᵢ (uᵢ − otherᵢ)²) of each row."""
        return np.sqrt(np.square(u - other).dot(self.weights))

    def _inward(self, low: Array, high: Array) -> tuple[Array, Array]:
        if not self._rounds:
            return low, high
        below, above = low.astype(self._dtype), high.astype(self._dtype)
        below = np.where(below < low, np.nextafter(below, np.inf), below)
        above = np.where(above > high, np.nextafter(above, -np.inf), above)
        return np.minimum(below, above).astype(np.float64), above.astype(np.float64)


class Controls:
    """Maps a batch of inputs to actuator controls, through the user's `to_ctrl` if there is one."""

    has_inner = False
    """Whether an inner controller stands between the inputs and the controls."""

    def __init__(self, to_ctrl: ToCtrl | None, inputs: int, model: mujoco.MjModel | None) -> None:
        self.is_identity = to_ctrl is None
        self.guarded = [] if to_ctrl is None else [RowWise("to_ctrl", to_ctrl)]
        self._inputs, self._model = inputs, model
        self._size = None if model is None else model.nu
        self._range = None if model is None or to_ctrl is None else control_range(model)

    def __call__(self, u: Array) -> Array:
        """The controls for a batch of inputs."""
        if self.is_identity:
            return u
        try:
            result = self.guarded[0](checks.frozen(u.view()))
            ctrl = np.array(result, dtype=np.float64)
        except ZocbfWarning:
            raise
        except Exception as error:
            raise InputError(f"to_ctrl raised {error!r} on inputs of shape {u.shape}.") from error
        if result is None:
            raise InputError(f"to_ctrl {NO_RETURN}")
        if self._size is None and ctrl.ndim == 2:
            self._size = ctrl.shape[1]
        if ctrl.shape != (len(u), self._size):
            raise InputError(
                f"to_ctrl must map inputs of shape {u.shape} to controls of shape "
                f"{(len(u), self._size)}, but returned {ctrl.shape}."
            )
        return ctrl

    def of(self, u: Array) -> Array:
        """The controls for one input, clamped as MuJoCo clamped them when they were checked."""
        ctrl: Array = self(u[None])[0]
        return ctrl if self._range is None else np.clip(ctrl, *self._range)

    def initial_input(self, data: Any, *, is_rate_limited: bool, is_in_flight: bool) -> Array:
        """u⁻ before the first output: `data.ctrl` where that is an input, else zeros.

        Where only the pose of `data` was filled in, rate limits would drag a position servo from
        a set point of zero. It is then taken to be holding its pose.
        """
        u = np.zeros(self._inputs)
        if self.is_identity and hasattr(data, "ctrl"):
            u = checks.vector("data.ctrl", data.ctrl, len(u))
        if self._model is None or u.any() or not (is_rate_limited or is_in_flight):
            return u
        actuators = Actuators(self._model)
        parked, at_zero = actuators.resting_ctrl(data), self(u[None])[0]
        is_away = actuators.is_position_servo & (abs(parked - at_zero) > _SERVO_SAG)
        if self.is_identity and not is_in_flight:
            return np.where(is_away, parked, u)
        if is_away.any():
            warn(
                "the input now in force is taken to be zero, but the position servos stand "
                "elsewhere, so they would be pulled away. State it: safety.reset(u_previous)."
            )
        return u


class Commands(Controls):
    """Inputs for an inner controller. Their controls depend on the state, so there is no map."""

    has_inner = True

    def __init__(self, inputs: int, model: mujoco.MjModel) -> None:
        super().__init__(None, inputs, model)
        self.is_identity = False

    def __call__(self, u: Array) -> Array:
        """Raises: whatever needs controls from inputs alone cannot have an inner controller."""
        raise InputError(
            "this needs controls that follow from the input alone, so it does not work with an "
            "inner controller. `zocbf calibrate` finds margins for one."
        )

    def initial_input(self, data: Any, *, is_rate_limited: bool, is_in_flight: bool) -> Array:
        """u⁻ before the first output: zeros."""
        return np.zeros(self._inputs)


def _positive(name: str, value: ArrayLike, size: int, infinite: bool = False) -> Array:
    array = checks.vector(name, value, size, broadcast=True, infinite=infinite)
    if (array <= 0).any():
        raise InputError(f"{name} must be > 0 for each input, got {array}.")
    return array
