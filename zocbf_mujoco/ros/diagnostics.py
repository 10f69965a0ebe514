"""A period's report, in the terms of a `DiagnosticStatus`."""

from typing import NamedTuple

import numpy as np

from zocbf_mujoco.filter.decision import Status
from zocbf_mujoco.filter.safety_filter import parts_of
from zocbf_mujoco.ros.guard import Guard, Report

OK, WARN, ERROR = range(3)


class Diagnosis(NamedTuple):
    """`values` has each barrier's least h under "h: NAME"."""

    level: int
    message: str
    values: dict[str, str]


def diagnosis_of(guard: Guard, report: Report) -> Diagnosis:
    """Its status is a decision's, or "waiting" for a whole state, or "stopping" by the backup."""
    decision = report.decision
    status = decision.status.value if decision else "waiting" if report.u is None else "stopping"
    mismatch = decision is not None and decision.mismatch
    values = {
        "status": status,
        "shadow": str(guard.is_shadow).lower(),
        "mismatch": str(mismatch).lower(),
        "disabled": ", ".join(sorted(guard.disabled)),
    }
    if report.u is not None and report.h is not None:
        values["input"] = " ".join(f"{each:.6g}" for each in report.u)
        values["latency_ms"] = f"{1e3 * report.latency:.2f}"
        owners = np.array(parts_of(guard.safety).barriers.owners)
        for name in guard.world.barriers:
            values[f"h: {name}"] = f"{report.h[owners == name].min():.6g}"
    if decision is not None:
        values["decision_ms"] = f"{1e3 * decision.seconds:.2f}"
        values["intervened"] = str(decision.intervened).lower()
    notes = [*report.faults, *["the robot does worse than its model"] * mismatch]
    notes += [f"{name} is disabled" for name in sorted(guard.disabled)]
    # A joystick that is let go is no error.
    is_broken = any(not fault.startswith(guard.wiring.input) for fault in report.faults)
    level = ERROR if is_broken or status == Status.INFEASIBLE else WARN if notes else OK
    return Diagnosis(level, f"{status}: {'; '.join(notes)}" if notes else status, values)
