import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import PLANE, SERVO, closed_loop, data_at, double_integrator, from_xml, wall

import zocbf_mujoco as zocbf
from zocbf_mujoco.episodes.episode import run_episode
from zocbf_mujoco.scenario.loader import load_scenario

PAPER = {"period": 0.1, "gamma": 0.1, "delta": 0.01}


def braking_filter(model, barrier=wall, **options):
    return zocbf.SafetyFilter(model, barrier, backup=zocbf.brake_force(4, 0.1), **PAPER | options)


def test_the_runaway_crosses_without_a_backup_and_not_with_one():
    scenario = load_scenario("double-integrator-runaway")
    bare = run_episode(scenario.with_overrides({"filter.backup.enabled": False}))
    assert bare.min_h == pytest.approx(-35.9, abs=0.1)
    assert bare.summary()["statuses"]["infeasible"] == 56
    kept = run_episode(scenario)
    assert kept.safe and kept.summary()["statuses"]["infeasible"] == 0
    assert 9.5 <= kept.final["qpos"][0] <= 10


@settings(max_examples=8)
@given(speed=st.floats(0, 12), seed=st.integers(0, 100))
def test_a_run_that_starts_certified_stays_safe(speed, seed):
    model = double_integrator()
    pushes = np.random.default_rng(seed).uniform(2, 10, 40)
    start = data_at(model, 9.5 - speed**2 / 20 - 0.1 * speed, speed)
    run = closed_loop(model, start, lambda i, data: pushes[i], 40, 10, braking_filter(model))
    assert "infeasible" not in run.statuses
    assert run.watched.max() <= 10
    assert closed_loop(model, start, lambda i, data: pushes[i], 40, 10).watched.max() > 10


def test_a_plan_does_not_end_creeping_towards_the_wall():
    model = double_integrator()

    def peak(coast):
        backup = dataclasses.replace(zocbf.brake_force(4, 0.5, rest_speed=2.0), coast=coast)
        safety = zocbf.SafetyFilter(model, wall, period=0.1, gamma=1, backup=backup)
        return closed_loop(model, data_at(model, 5), 10.0, 40, 10, safety).watched.max()

    assert peak(zocbf.brake_force(4, 0.5).coast) <= 10 < peak(0.0)


def test_the_turning_point_of_a_swing_is_not_rest():
    model = from_xml(PLANE.replace('axis="1 0 0"', 'axis="1 0 0" stiffness="1"'))

    def status(dwell):
        still = zocbf.Backup(
            lambda x, u: 0 * u, 8, lambda x, u: 0.1 - abs(x.qvel[:, 0]), dwell=dwell
        )
        safety = zocbf.SafetyFilter(
            model, lambda x, u: 0.5 - x.qpos[:, 0], period=0.1, backup=still
        )
        return safety.filter(data_at(model, -0.9, -0.3), [0, 0]).status

    assert closed_loop(model, data_at(model, -0.9, -0.3), 0.0, 40, 10).watched.max() > 0.5
    assert (status(0.0), status(0.5)) == ("nominal", "infeasible")


def test_braking_a_velocity_command_under_rate_limits():
    model = from_xml(SERVO)

    def peak(backup):
        options = {"period": 0.1, "gamma": 0.5, "rate_limits": 2, "backup": backup}
        run = closed_loop(
            model, data_at(model, -10), 6.0, 90, 10, zocbf.SafetyFilter(model, wall, **options)
        )
        assert abs(np.diff(run.u[:, 0])).max() <= 0.2 + 1e-12
        return run.watched.max()

    assert 9.9 < peak(zocbf.brake_velocity(4)) <= 10 < 12 < peak(None)


def test_the_stored_plan_is_replayed_when_the_policy_stops_working():
    model, broken = double_integrator(), []

    def policy(x, u):
        return np.full(u.shape, 10.0) if broken else -x.qvel / 0.1

    def nominal(period, data):
        broken.extend([True] * (period == 1))
        return 10.0

    backup = zocbf.Backup(policy, 3, lambda x, u: 0.01 - abs(x.qvel[:, 0]))
    safety = zocbf.SafetyFilter(model, wall, backup=backup, **PAPER)
    run = closed_loop(model, data_at(model, 4, 9), nominal, 9, 10, safety)
    assert "infeasible" not in run.statuses
    assert (
        run.watched.max()
        <= 10
        < closed_loop(model, data_at(model, 4, 9), 10.0, 9, 10).watched.max()
    )


@pytest.mark.parametrize("change", ["pushed", "wall moved"])
def test_a_stored_plan_is_not_trusted_after_a_change(change):
    model, position = double_integrator(), [10.0]
    safety = braking_filter(model, lambda x, u: position[0] - x.qpos[:, 0])

    def nominal(period, data):
        if period == 2 and change == "pushed":
            data.qvel[0] += 4
        elif period == 2:
            position[0] = 7.0
        return 10.0

    run = closed_loop(model, data_at(model, 4, 10), nominal, 3, 10, safety)
    assert run.statuses == ["backup", "backup", "infeasible"]
    assert run.u[2, 0] == -10


def test_a_plan_that_does_not_settle_in_its_horizon_certifies_nothing():
    model = double_integrator()
    safety = zocbf.SafetyFilter(model, wall, backup=zocbf.brake_force(0.5, 0.1), **PAPER)
    assert safety.filter(data_at(model, -100, 4), 0).status == "nominal"
    safety.reset()
    assert safety.filter(data_at(model, -100, 7), 0).status == "infeasible"


def test_plans_stop_when_they_settle():
    model, latest = double_integrator(), []

    def spy(x, u):
        latest.append(x.elapsed.max())
        return wall(x, u)

    safety = zocbf.SafetyFilter(model, spy, backup=zocbf.brake_force(100, 0.1), **PAPER)
    latest.clear()
    safety.filter(data_at(model, 0, 3), 0)
    # One period of the input, three to stop, and one that shows it to stay stopped. Plans are
    # judged four periods at a time.
    assert max(latest) == pytest.approx(0.8)


@pytest.mark.parametrize(
    ("barrier", "nominal", "chatter", "smooth"),
    [(lambda x, u: 10 - x.qpos[:, 0] ** 2, 0.0, 33.4, 4.95), (wall, 3.0, 123, 11.7)],
)
def test_lookahead_removes_the_chatter(barrier, nominal, chatter, smooth):
    model = double_integrator()
    one, two = (
        closed_loop(
            model,
            data_at(model, 0, 2),
            nominal,
            150,
            10,
            zocbf.SafetyFilter(model, barrier, lookahead=n, **PAPER),
        )
        for n in (1, 2)
    )
    assert abs(np.diff(one.u[:, 0])).sum() == pytest.approx(chatter, rel=0.01)
    assert abs(np.diff(two.u[:, 0])).sum() == pytest.approx(smooth, rel=0.01)
    assert two.states[-1, 0] == pytest.approx(one.states[-1, 0], abs=1e-3)


@pytest.mark.parametrize(
    ("backup", "words"),
    [
        (zocbf.Backup(lambda x, u: u[:, 0], 1, wall), "one input for each state"),
        (zocbf.Backup(lambda x, u: u, 1, lambda x, u: x.qvel[:, 0] < 1), "comparison"),
        (zocbf.Backup(lambda x, u: u, 0.01, wall), "horizon must be"),
        ("brake", "must be a zocbf.Backup"),
    ],
)
def test_bad_backups(backup, words):
    with pytest.raises(zocbf.InputError, match=words):
        zocbf.SafetyFilter(from_xml(PLANE), wall, period=0.1, backup=backup)
