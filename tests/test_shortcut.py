"""The shortcut for a passing nominal input must never change a decision."""

from pathlib import Path

import mujoco
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import (
    FRAGILE,
    INTEGRATORS,
    PUSHER,
    assert_same_decisions,
    closed_loop,
    data_at,
    double_integrator,
    from_xml,
    nan_above_2,
    raises_above_2,
    wall,
)

import zocbf_mujoco as zocbf
from zocbf_mujoco import fields

FIELDS = fields._STATE_FIELDS.split() + fields._INPUT_FREE.split()
LEFT_TO_THE_POOL = ["time", "elapsed", "ctrl", "ncon", "qacc", "sensordata"]


def both_ways(model, data, barrier, nominal, periods, **options):
    """Requires equal decisions; gives their statuses and how many took the shortcut."""
    quick, full = (zocbf.SafetyFilter(model, barrier, **options) for _ in range(2))
    full._parts.shortcut, searches, search = None, [], quick._search
    quick._search = lambda *arguments: searches.append(1) or search(*arguments)
    runs = [closed_loop(model, data, nominal, periods, s.substeps, s) for s in (quick, full)]
    assert_same_decisions(*runs)
    return runs[0].statuses, periods - len(searches)


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_barriers_see_the_pools_rows_in_every_field(integrator):
    model = from_xml(PUSHER, integrator=integrator)
    data = mujoco.MjData(model)
    data.mocap_pos[0], data.xfrc_applied[2, 1] = (0.49, 0.05, 0.1), 5
    for name in FIELDS + LEFT_TO_THE_POOL:

        def barrier(x, u, name=name):
            values = getattr(x, name).reshape(len(x), -1).astype(float)
            assert not (u.flags.writeable or getattr(x, name).flags.writeable)
            # Every row of the field bears on the slack.
            mixed = np.sin(1e3 * values).sum(axis=1)
            return 1e3 + x.qvel[:, 6] + u[:, 0] + np.cumsum(mixed) % 1

        _, shortcuts = both_ways(
            model, data, barrier, lambda i, _: [100 * i, -20], 3, period=0.04, gamma=1
        )
        derived_by_rk4 = integrator == "RK4" and name in fields._INPUT_FREE.split()
        assert shortcuts == (0 if name in LEFT_TO_THE_POOL or derived_by_rk4 else 2), name


@given(
    start=st.floats(-4, 4),
    inputs=st.lists(st.floats(-12, 12), min_size=8, max_size=8),
    options=st.fixed_dictionaries(
        {},
        optional={
            "gamma": st.sampled_from([1.0, np.tanh]),
            "delta": st.just(0.01),
            "intersample": st.just(False),
            "margin": st.just(0.05),
            "rate_limits": st.just(60.0),
            "dtype": st.just(np.float32),
            "to_ctrl": st.just(np.negative),
        },
    ),
)
def test_decisions_are_the_same_with_any_settings(start, inputs, options):
    def barrier(x, u):
        return np.column_stack([10 - x.qpos**2, 9 + u - x.qvel])

    model, options = double_integrator(), options | {"period": 0.1, "limits": (-10, 10)}
    both_ways(model, data_at(model, start), barrier, lambda i, _: inputs[i], 8, **options)


def test_a_dip_between_samples_does_not_pass():
    model, inputs = double_integrator(), [0, -10]
    data = data_at(model, 9.945, 0.5)
    for intersample, second in ((False, "nominal"), (True, "infeasible")):
        options = {"period": 0.1, "gamma": 1, "intersample": intersample}
        assert both_ways(model, data, wall, lambda i, _: inputs[i], 2, **options)[0][1] == second


@pytest.mark.parametrize(
    "barrier", [nan_above_2, raises_above_2, lambda x, u: np.where(u > 2, np.inf, 100 + u)]
)
def test_a_rollout_on_which_h_fails_does_not_pass(barrier):
    model = double_integrator()
    statuses, shortcuts = both_ways(
        model, data_at(model, 1), barrier, lambda i, _: [1, 1, 8, 1][i], 4, period=0.1
    )
    assert (statuses, shortcuts) == (["nominal", "nominal", "corrected", "nominal"], 2)


@pytest.mark.parametrize("period", [0.01, 0.05])
def test_a_diverging_rollout_does_not_pass_and_is_silent(period, capfd):
    model = from_xml(FRAGILE)
    safety = zocbf.SafetyFilter(model, lambda x, u: 1e12 - abs(x.qpos[:, 0]), period=period)
    statuses = [safety.filter(data_at(model, 5), u).status for u in (0, 1, 0, 1)]
    assert statuses == ["nominal", "corrected"] * 2
    assert capfd.readouterr() == ("", "")
    assert not list(Path().iterdir())


def test_a_speed_that_mujoco_would_refuse_in_the_next_step_does_not_pass():
    model = from_xml(FRAGILE)
    safety = zocbf.SafetyFilter(model, lambda x, u: 1e12 - abs(x.qpos[:, 0]), period=0.01)
    data = data_at(model, 0, 0.999 * mujoco.mjMAXVAL)
    assert [safety.filter(data, u).status for u in (0, 0.4)] == ["nominal", "corrected"]


def test_a_barrier_that_is_violated_now_answers_to_the_inequality_alone():
    model = double_integrator()
    safety = zocbf.SafetyFilter(model, lambda x, u: 2 - u, period=0.1, gamma=0.5)
    safety.reset(u_previous=4)
    assert safety.filter(data_at(model), 1).slack.tolist() == [2]


def test_a_field_that_is_first_read_later_joins_it():
    def switching(x, u):
        return 100 - (x.qvel if x.qpos.max() > 0.25 else x.qpos)

    model = double_integrator()
    assert both_ways(model, data_at(model, 0, 1), switching, 0, 6, period=0.1)[1] == 4


def test_bad_data_is_refused_in_later_periods_too():
    model = double_integrator()
    safety = zocbf.SafetyFilter(model, wall, period=0.1)
    safety.filter(data_at(model), 0)
    with pytest.raises(zocbf.InputError, match=r"data\.qvel"):
        safety.filter(data_at(model, 0, np.nan), 0)
    with pytest.raises(zocbf.InputError, match="another model"):
        safety.filter(data_at(from_xml(PUSHER, integrator="Euler")), 0)
    mujoco.set_mjcb_control(lambda model, data: None)
    try:
        with pytest.raises(zocbf.InputError, match="mjcb_control"):
            safety.filter(data_at(model), 0)
    finally:
        mujoco.set_mjcb_control(None)
