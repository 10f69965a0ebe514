"""The set of inputs that the filter may return, and the distance between two of them."""

from collections.abc import Callable
from operator import le
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from zocbf_mujoco import checks
from zocbf_mujoco.checks import Array
from zocbf_mujoco.errors import InputError

Limits = tuple[ArrayLike, ArrayLike]
ToCtrl = Callable[[Array], ArrayLike]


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
        self._dtype = np.dtype(dtype)
        if self._dtype.kind != "f":
            raise InputError(f"dtype must be a floating-point type, got {self._dtype}.")
        self._rounds = self._dtype.itemsize < 8
        self.low, self.high = self._inward(*box)
        self._listed = self.low.tolist(), self.high.tolist()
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

    def allows(self, u: Array, previous: Array) -> bool:
        """Whether `u` may follow `previous`."""
        low, high = self._listed if self._step is None else map(list, self.box(previous))
        values = u.tolist()
        return all(map(le, low + values, values + high))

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

    def __init__(self, to_ctrl: ToCtrl | None, inputs: int, controls: int | None) -> None:
        self._to_ctrl = to_ctrl
        self._inputs = inputs
        self._controls = controls

    def __call__(self, u: Array) -> Array:
        if self._to_ctrl is None:
            return u
        try:
            ctrl = np.array(self._to_ctrl(checks.frozen(u.view())), dtype=np.float64)
        except Exception as error:
            raise InputError(f"to_ctrl raised {error!r} on inputs of shape {u.shape}.") from error
        if self._controls is None and ctrl.ndim == 2:
            self._controls = ctrl.shape[1]
        if ctrl.shape != (len(u), self._controls):
            raise InputError(
                f"to_ctrl must map inputs of shape {u.shape} to controls of shape "
                f"{(len(u), self._controls)}, but returned {ctrl.shape}."
            )
        return ctrl

    def of(self, u: Array) -> Array:
        """The controls for one input."""
        return u if self._to_ctrl is None else self(u[None])[0]

    def initial_input(self, data: Any) -> Array:
        """u⁻ before the first output: `data.ctrl` where that is an input, else zeros."""
        if self._to_ctrl is None and hasattr(data, "ctrl"):
            return checks.vector("data.ctrl", data.ctrl, self._inputs)
        return np.zeros(self._inputs)


def _positive(name: str, value: ArrayLike, size: int, infinite: bool = False) -> Array:
    array = checks.vector(name, value, size, broadcast=True, infinite=infinite)
    if (array <= 0).any():
        raise InputError(f"{name} must be > 0 for each input, got {array}.")
    return array
