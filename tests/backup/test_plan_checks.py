"""Plans rolled out many periods at a time, or cut short, beside plans rolled out plainly."""

import contextlib
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from support import SERVO, assert_same_decisions, closed_loop, data_at, from_xml, wall

import zocbf_mujoco as zocbf
from zocbf_mujoco.backup.rollout import PlanRollout
from zocbf_mujoco.episodes.episode import run_episode
from zocbf_mujoco.scenario.loader import load_scenario
from zocbf_mujoco.utils.arrays import first_true, last_true


@contextlib.contextmanager
def plain_checks():
    """Every plan is rolled out a period at a time, to its end."""

    def unranked(rollout, evaluator, plans, ranked, until, check=PlanRollout.check):
        check(rollout, evaluator, plans, ranked=False, until=until)

    with (
        patch.object(PlanRollout, "check", unranked),
        patch("zocbf_mujoco.backup.rollout._SEGMENT_PERIODS", 1),
    ):
        yield


def drive(barrier, start, speed, periods, *, filtered=True, **options):
    """Braking from full speed takes 40 periods, so a plan that fails does so late."""
    model, backup = from_xml(SERVO), zocbf.brake_velocity(6)
    safety = zocbf.SafetyFilter(
        model, barrier, period=0.1, rate_limits=1.5, backup=backup, **options
    )
    safety.reset(u_previous=speed)
    data = data_at(model, start, speed)
    return closed_loop(model, data, 6.0, periods, 10, safety if filtered else None)


@settings(max_examples=6)
@given(
    start=st.floats(-6, 0),
    speed=st.floats(3, 6),
    gamma=st.sampled_from([0.04, 0.5]),
    margin=st.sampled_from([0.0, 0.05]),
)
@example(start=-4.0, speed=5.5, gamma=0.5, margin=0.0)
@example(start=-6.0, speed=5.0, gamma=0.04, margin=0.05)
def test_decisions_equal_those_of_plain_checks(start, speed, gamma, margin):
    quick = drive(wall, start, speed, 16, gamma=gamma, margin=margin)
    with plain_checks():
        assert_same_decisions(quick, drive(wall, start, speed, 16, gamma=gamma, margin=margin))


def test_the_rover_decides_as_with_plain_checks():
    scenario = load_scenario("rover", {"duration": 7.0})
    quick = run_episode(scenario).trace
    with plain_checks():
        plain = run_episode(scenario).trace
    assert (quick["rollouts"] > 2).sum() > 5, "no plan failed, so little was compared"
    for column in ("u", "slack", "rollouts"):
        np.testing.assert_array_equal(quick[column], plain[column])


def nan_past_the_wall(x, u):
    return 100 + u[:, 0] + 0 * np.sqrt(wall(x, u))


def raises_past_the_wall(x, u):
    if (wall(x, u) < 0).any():
        raise RuntimeError("out of range")
    return 100 + u[:, 0]


@pytest.mark.parametrize("barrier", [nan_past_the_wall, raises_past_the_wall])
def test_h_that_breaks_late_in_a_plan_fails_that_plan_but_not_its_first_period(barrier):
    run = drive(barrier, -4, 5, 50, gamma=0.5)
    assert set(run.statuses) == {"corrected"}
    h = 100 + np.append(5, run.u)
    assert [decision.slack[0] for decision in run.decisions] == pytest.approx(h[1:] - h[:-1] / 2)
    assert 9 < run.watched.max() <= 10 < drive(barrier, -4, 5, 50, filtered=False).watched.max()


@given(arrays(bool, array_shapes(max_dims=3)))
def test_the_first_and_last_true_rows_are_numpys(mask):
    for view in (mask, mask.T):
        rows = np.nonzero(view)[0].tolist() or [-1]
        assert (first_true(view), last_true(view)) == (rows[0], rows[-1])
