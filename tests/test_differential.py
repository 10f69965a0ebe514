import copy
import dataclasses
import warnings

import differential
import numpy as np
import pytest

import zocbf_mujoco as zocbf
from zocbf_mujoco.barriers import parts


def test_no_decision_is_a_false_safe():
    counts, faults = differential.runs((0,), 3000)
    assert not faults
    assert counts["decisions"] == 3000 and counts["corrected"] > 200 and counts["nominal"] > 200


def test_no_run_with_a_plan_crosses_a_barrier():
    counts, faults = differential.runs((1,), 600, backup_share=1.0)
    assert not faults
    assert counts["with a backup"] == 600 and counts["corrected"] + counts["backup"] > 100


class Unfiltered(zocbf.SafetyFilter):
    def filter(self, data, u_nominal):
        self.reset(data.ctrl)
        decision = super().filter(data, u_nominal)
        return dataclasses.replace(decision, u=u_nominal, ctrl=u_nominal)


def on_weaker_motors(model, barriers, **options):
    weaker = copy.copy(model)
    weaker.actuator_gainprm *= 0.999
    return zocbf.SafetyFilter(weaker, barriers, **options)


def always_settled(model, barriers, backup, **options):
    backup = dataclasses.replace(backup, settled=lambda x, u: np.ones(len(u)), coast=0.0)
    return zocbf.SafetyFilter(model, barriers, backup=backup, **options)


@pytest.mark.parametrize(
    ("make_filter", "finding"),
    [(Unfiltered, "h dips to"), (on_weaker_motors, "h falls from")],
)
def test_a_faulty_filter_is_found_out(make_filter, finding):
    counts, faults = differential.runs((2,), 1000, 0.0, make_filter)
    assert counts["false safe"] == len(faults) and any(finding in fault for fault in faults)


def test_a_backup_that_settles_too_soon_is_found_out(monkeypatch):
    monkeypatch.setattr(differential, "ON_POSE", [differential.joint_corridor])
    _, faults = differential.runs((2,), 800, 1.0, always_settled)
    assert any("the run had a plan" in fault for fault in faults)


def test_a_barrier_that_overlooks_a_welded_geom_is_found_out(monkeypatch):
    monkeypatch.setattr(parts, "rigid_part", lambda model, root: [root])
    monkeypatch.setattr(differential, "PAIRINGS", [differential.clearance])
    _, faults = differential.runs((3,), 3, backup_share=0.0)
    assert faults and all("but h is" in fault for fault in faults)


@pytest.mark.parametrize("seed", [(0, 29, 8), (0, 174, 13), (0, 103, 37), (1, 30, 33)])
def test_joints_whose_effects_cancel_for_now_do_not_creep_across(seed):
    with warnings.catch_warnings(action="ignore", category=zocbf.ZocbfWarning):
        counts, faults = differential.run(seed)
    assert not faults and counts["with a backup"] == differential.PERIODS
