import csv
import logging

import mujoco
import numpy as np
import pytest
from support import data_at, double_integrator, read_json, wall

import zocbf_mujoco as zocbf
from zocbf_mujoco.episodes.episode import run_episode
from zocbf_mujoco.scenario.loader import load_scenario

MARGIN = {"filter.margin": {"base": 0.05, "growth": 2.0}}
NEAR = {"start.qpos": [-20.0], "duration": 5.0, "filter.gamma": 0.5}
NEAR |= {"filter.backup.horizon": 3.0, "filter.backup.max_checks": 3}
HEAVY = NEAR | {"plant.mass": 2.0}


def episode(name, **overrides):
    return run_episode(load_scenario(name, overrides), threads=1)


def test_the_error_is_the_prediction_less_h_and_zero_after_a_reset():
    model = double_integrator()
    safety, data = zocbf.SafetyFilter(model, wall, period=0.1), data_at(model)
    assert safety.filter(data, [2.0]).prediction_error.tolist() == [0]
    data.ctrl[:] = 6.0
    mujoco.mj_step(model, data, nstep=safety.substeps)
    assert safety.filter(data, [2.0]).prediction_error == pytest.approx([(6 - 2) * 0.1**2 / 2])
    safety.reset()
    assert safety.filter(data, [2.0]).prediction_error.tolist() == [0]


def test_a_skipped_period_is_no_error():
    model = double_integrator()
    safety, data = zocbf.SafetyFilter(model, wall, period=0.1), data_at(model, 0.0, 1.0)
    for _ in range(6):
        decision = safety.filter(data, [0.0])
        mujoco.mj_step(model, data, nstep=3 * safety.substeps)
    assert decision.prediction_error.tolist() == [0] and not decision.mismatch


@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        ("double-integrator-runaway", NEAR),
        ("double-integrator-runaway", NEAR | MARGIN),
        ("double-integrator-wall", {"plant.delay": 1, "filter.delay": 1}),
        ("double-integrator-wall", {"filter.ensemble.mass": [0.8, 1.2]}),
        ("paper-rollover", {"duration": 5.0, "filter.method": "rollout"}),
        ("arm", {}),
        ("rover", {"duration": 3.0}),
    ],
)
def test_an_exact_model_raises_no_alarm(name, overrides):
    assert episode(name, **overrides).summary()["mismatch"] == 0


def test_a_barrier_that_allows_for_motion_does_not_look_stuck_at_rest():
    model = double_integrator()
    safety = zocbf.SafetyFilter(model, lambda x, u: wall(x, u) - 0.5 * x.elapsed, period=0.1)
    data = data_at(model)
    for _ in range(10):
        decision = safety.filter(data, [0.0])
        mujoco.mj_step(model, data, nstep=safety.substeps)
    assert decision.prediction_error == pytest.approx([-0.05]) and not decision.mismatch


@pytest.mark.parametrize("margin", [{}, MARGIN])
def test_a_doubled_mass_shows_before_the_first_crossing(margin, caplog):
    with caplog.at_level(logging.WARNING, "zocbf_mujoco"):
        trace = episode("double-integrator-runaway", **HEAVY | margin).trace
    crossing, alarm = (trace["min_h"] < 0).any(axis=1), trace["mismatch"]
    assert crossing.any() and alarm.any()
    assert alarm.argmax() <= crossing.argmax() - 5
    runs = np.count_nonzero(np.diff(alarm.astype(int), prepend=0) == 1)
    assert (
        sum(record.getMessage().startswith("mismatch: wall") for record in caplog.records) == runs
    )


def test_a_stuck_sensor_shows():
    model = double_integrator()
    safety = zocbf.SafetyFilter(model, wall, period=0.1, margin=zocbf.Margin(0.05, 2.0))
    frozen = data_at(model, 0.0, 1.0)
    alarms = []
    for _ in range(10):
        alarms.append(safety.filter(frozen, [0.0]).mismatch)
        frozen.time += 0.1
    assert not alarms[0] and alarms[-1]


def test_clipping_alone_is_no_intervention():
    model = double_integrator()
    safety = zocbf.SafetyFilter(model, {"wall": wall}, period=0.1)
    clipped = safety.filter(data_at(model), [50.0])
    assert clipped.status == "corrected" and not clipped.intervened
    assert safety.filter(data_at(model, 9.0, 1.0), [5.0]).intervened
    assert safety.labels == ("wall",)


def test_the_trace_and_the_summary_have_the_monitor(zocbf_cli):
    heavy = [f"--set={key}={value}" for key, value in HEAVY.items()]
    status, out, _ = zocbf_cli("run", "double-integrator-runaway", *heavy, "--out", "heavy")
    summary = read_json("heavy/summary.json")
    with open("heavy/trace.csv") as file:  # noqa: PTH123
        rows = list(csv.DictReader(file))
    assert status == 1 and "worse than the margins allow" in out
    assert 0 < summary["mismatch"] == sum(int(row["mismatch"]) for row in rows)
    assert summary["interventions"] == sum(int(row["intervened"]) for row in rows)
    # Full braking does half of what was predicted: 5 m/s² for 0.1 s.
    worst = max(float(row["prediction_error_wall"]) for row in rows)
    assert worst == summary["prediction_error"]["wall"] == pytest.approx(5 * 0.1**2 / 2)
