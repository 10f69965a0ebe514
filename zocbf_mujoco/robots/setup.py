"""The hooks through which a robot's code takes part in building a scenario."""

from typing import Any

import mujoco

from zocbf_mujoco.controllers.inputs import ToCtrl


class Setup:
    """Does nothing, which suits most robots. One that needs more overrides these methods.

    `offered` holds what the scenario's built-ins may ask for by name. A setup reads it, and
    adds to it.
    """

    to_ctrl: ToCtrl | None = None
    """The robot's own map from inputs to ctrl, for a scenario that names none."""
    input_names: tuple[str, ...] = ()
    """The names of the inputs under that map; by default, those of the actuators."""

    def __init__(self, offered: dict[str, Any]) -> None:
        self.offered = offered

    def edit(self, spec: mujoco.MjSpec) -> None:
        """Change the model before it is compiled."""

    def measure(self, model: mujoco.MjModel) -> None:
        """Read the compiled model, before any barrier or controller is built."""

    def place(self, model: mujoco.MjModel, data: mujoco.MjData) -> None:
        """Put the plant where it begins. The scenario's `[start]` table is applied afterwards."""

    def without_model(self) -> list[float] | None:
        """Called in place of the others for a `[system]`. Returns its default start, if any."""
        return None
