"""One input for one period, on a plain MjData, without the fixed cost of a batch."""

import math
from typing import Any

import mujoco
import numpy as np

from zocbf_mujoco.checks import Array, frozen
from zocbf_mujoco.fields import INTEGRATION, KINEMATIC
from zocbf_mujoco.predictors.model_checks import refuse_python_callbacks
from zocbf_mujoco.predictors.pool import Pool
from zocbf_mujoco.quiet import quiet_mujoco


class Solo:
    """Gives the rows that `pool` would, bit for bit, of the fields that it records now."""

    @staticmethod
    def can_replace(pool: Pool) -> bool:
        return (
            pool.runs_plain_model
            and (pool.stepping_gives_derived or not pool.derived)
            and not pool.reads_forces
            and "time" not in pool.recorded
        )

    def __init__(self, pool: Pool) -> None:
        self._model, self._source = pool.fields.model, pool.source
        self._data = data = mujoco.MjData(self._model)
        self._ctrl, self._warnings = data.ctrl, data.warning.number
        self._no_warnings = self._warnings.tobytes()
        self._motion = [each for each in (data.qpos, data.qvel, data.act) if each.size]
        self._rows: dict[str, Any] = {}
        instants = [0, *range(pool.substeps + 1)]
        copies: list[list[tuple[Any, Any]]] = [[] for _ in instants]
        for name in pool.recorded:
            live = getattr(data, name)
            self._rows[name] = np.empty((len(instants), *live.shape), live.dtype)
            for instant, row in zip(instants, self._rows[name], strict=True):
                # A step leaves the state after it, but the derived fields of the state before it.
                due = instant + (name in pool.derived)
                copies[due].append((row.ravel().data, live.ravel().data))
        derive = mujoco.mj_kinematics if KINEMATIC.issuperset(pool.derived) else mujoco.mj_step1
        calls = [mujoco.mj_step] * pool.substeps + [derive]
        self._first_copies, self._program = copies[0], list(zip(calls, copies[1:], strict=True))

    def roll(self, plant: Any, ctrl: Array) -> dict[str, Any] | None:
        """Each field at the start, twice, and after every step. None if anything went wrong."""
        self._source.require_own(plant)
        refuse_python_callbacks()
        model, data = self._model, self._data
        mujoco.mj_copyState(model, plant, data, INTEGRATION)  # type: ignore[attr-defined, unused-ignore]
        self._ctrl[:] = ctrl
        for row, live in self._first_copies:
            row[:] = live
        try:
            with quiet_mujoco:
                for call, copies in self._program:
                    call(model, data)
                    for row, live in copies:
                        row[:] = live
            sound = self._is_sound()
        except mujoco.FatalError:
            sound = False
        if not sound:
            mujoco.mj_resetData(model, data)
            return None
        fields = {}
        for name, rows in self._rows.items():
            fields[name] = frozen(rows.copy())
        return fields

    def _is_sound(self) -> bool:
        # MuJoCo inspects a state only when the next step begins.
        for values in self._motion:
            if not math.hypot(*values.tolist()) < mujoco.mjMAXVAL:
                return False
        return bool(self._warnings.tobytes() == self._no_warnings)
