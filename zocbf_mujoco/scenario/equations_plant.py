"""The plant of a scenario that has a `[system]` in place of a model."""

import contextlib
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np

from zocbf_mujoco.controllers.inputs import Controls
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.model.systems import DiscreteSystem, System
from zocbf_mujoco.predictors import runge_kutta
from zocbf_mujoco.predictors.dynamics import Equations
from zocbf_mujoco.scenario import schema
from zocbf_mujoco.scenario.plant import Diverged
from zocbf_mujoco.utils import checks
from zocbf_mujoco.utils.checks import Array

_REFINEMENT = 2
"""The plant takes finer steps than the filter, so that it is no copy of the prediction."""


class EquationsPlant:
    """Its user-facing `data` has `time` and `state`. See `MujocoPlant` for the methods."""

    memory = None
    """Equations have no inner controller."""

    def __init__(
        self,
        system: System | DiscreteSystem,
        settings: schema.Settings,
        controls: Controls,
        start: Array,
    ) -> None:
        self.model, self.controls = system, controls
        equations = Equations(system, Controls(None, 0, None))
        self._period, self._periods, self._state = settings.filter.period, 0, start
        self.substeps = 1 if equations.is_discrete else equations.substeps * _REFINEMENT
        self._advance = runge_kutta.in_substeps(equations, self._period, self.substeps)
        self._random = np.random.default_rng(settings.seed)
        noise = settings.plant.noise.state
        self._noise = checks.vector("plant.noise.state", noise, len(start), broadcast=True)
        self._measurement = start
        self.first_ctrl = np.empty(0)
        model_only = settings.plant.model_fields_set - {"noise", "delay"}
        model_only |= settings.plant.noise.model_fields_set - {"state"}
        model_only |= settings.start.model_fields_set - {"state"}
        for key in sorted(model_only | settings.model_fields_set & {"parameters", "follow"}):
            raise InputError(f"the key {key} needs a model, and this scenario has a [system].")

    @property
    def time(self) -> float:
        """Seconds since the start."""
        return self._periods * self._period

    def initial_input(self) -> Array:
        """The input that counts as applied before the first period."""
        return self.controls.initial_input(None, is_rate_limited=False, is_in_flight=False)

    def snapshot(self) -> dict[str, Array]:
        """What a recording keeps of the present state."""
        return {"state": self._state.copy()}

    def measure(self) -> Any:
        """The state with fresh noise, as the controller sees it."""
        self._measurement = self._state + self._noise * self._random.normal(size=len(self._state))
        return SimpleNamespace(time=self.time, state=self._measurement.copy())

    def take_writes(self, data: Any, nominal: Array) -> list[str]:
        """The fields of the measured `data` that a controller set. None of them has an effect."""
        given: dict[str, Any] = {"time": self.time, "state": self._measurement}
        return [k for k, value in vars(data).items() if not np.array_equal(value, given.get(k, ()))]

    def last_measurement(self) -> Array:
        """The latest noisy state, untouched by the controller, for the filter."""
        return self._measurement

    def editable_start(self) -> tuple[Any, dict[str, Array]]:
        """A copy of the state as the filter takes it, and views of its parts by name."""
        state = self._state.copy()
        return state, {"state": state}

    def truth(self) -> Any:
        """The state without noise, for the outcome checks."""
        return SimpleNamespace(time=self.time, state=self._state.copy())

    def apply(self, u: Array) -> Array:
        """Hold the input `u` for a period. Returns the states along it, with both of its ends."""
        self.first_ctrl = ctrl = self.controls.of(u)
        with np.errstate(all="ignore"):
            path = np.concatenate(
                [self._state[None], self._advance(self._state[None], ctrl[None])[0]]
            )
        if not np.isfinite(path).all():
            raise Diverged("the state is NaN or infinite.")
        self._state, self._periods = path[-1].copy(), self._periods + 1
        return checks.frozen(path)

    @contextlib.contextmanager
    def branch(self) -> Iterator[None]:
        """Whatever the plant does inside it is undone, its noise too."""
        saved = self._state, self._periods, self._random.bit_generator.state
        try:
            yield
        finally:
            self._state, self._periods, self._random.bit_generator.state = saved

    def any_state(self) -> Array:
        """A batch of one state, on which to learn the barriers' shapes."""
        return checks.frozen(self._state[None].copy())
