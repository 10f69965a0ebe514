"""What a scenario's `[rover]` table does."""

from typing import Any

import mujoco
import numpy as np

from zocbf_mujoco.errors import InputError
from zocbf_mujoco.model.quiet import quiet_mujoco
from zocbf_mujoco.robots.rover.drive import Drive, planar_pose
from zocbf_mujoco.robots.setup import Setup


class RoverSetup(Setup):
    """Loads the rover, offers its `drive` and `pose`, and stands it at its route's start."""

    input_names = ("v", "omega")

    def __init__(
        self, offered: dict[str, Any], offset: list[float], payload: float | None, settle: float
    ) -> None:
        super().__init__(offered)
        self._start = np.add(offered["route"].start if "route" in offered else 0.0, offset)
        self._payload, self._settle = payload, settle

    def edit(self, spec: mujoco.MjSpec) -> None:
        """Set the payload's mass."""
        if self._payload is not None:
            if spec.geom("payload") is None:
                raise InputError('rover.payload needs a geom named "payload" in the model.')
            spec.geom("payload").mass = self._payload

    def measure(self, model: mujoco.MjModel) -> None:
        """Take the wheels' size and track from the model."""
        self._drive = Drive(model)
        self.offered.update(drive=self._drive, pose=planar_pose)
        self.to_ctrl = self._drive.to_ctrl

    def place(self, model: mujoco.MjModel, data: mujoco.MjData) -> None:
        """Put both wheels on the terrain, and let the contacts settle before the clock starts."""
        if "terrain" in self.offered:
            data.qpos[:7] = self._drive.standing(self.offered["terrain"], *self._start)
            with quiet_mujoco:
                mujoco.mj_step(model, data, nstep=round(self._settle / model.opt.timestep))
            data.time = 0.0

    def without_model(self) -> list[float] | None:
        """The state is the pose: x, y and heading."""
        self.offered["pose"] = lambda data: data.state.tolist()
        return self._start.tolist() if "route" in self.offered else None
