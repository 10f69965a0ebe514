"""Errors and the log name the true cause."""

import re

import numpy as np
import pytest
from support import SERVO, data_at, double_integrator, from_xml, wall

import zocbf_mujoco as zocbf


def no_return(*arguments):
    pass


def zero(x, u):
    return 0 * u


def at_rest(x, u):
    return 0.05 - abs(x.qvel[:, 0])


def first_state(x, u):
    return 1 - x[:, 0]


class Wrapped:
    """Forwards to the real object, `ptr`, as dm_control's model and data do."""

    def __init__(self, real):
        self.ptr = real

    def __getattr__(self, name):
        return getattr(self.ptr, name)


@pytest.mark.parametrize(
    ("options", "culprit"),
    [
        ({"barriers": no_return}, "barrier 'no_return'"),
        ({"to_ctrl": no_return}, "to_ctrl"),
        ({"backup": zocbf.Backup(no_return, 1.0, at_rest)}, "the backup's policy"),
        ({"backup": zocbf.Backup(zero, 1.0, no_return)}, "the backup's 'settled'"),
        ({"backup": zocbf.brake_force(1.0, 0.1, settled=no_return)}, "the backup's 'settled'"),
        ({"gamma": no_return}, r"gamma\(s\)"),
        ({"model": zocbf.System(no_return, np.ones_like, 1), "barriers": first_state}, "f"),
        ({"model": zocbf.DiscreteSystem(no_return, 1), "barriers": first_state}, "step"),
    ],
)
def test_a_missing_return_is_named(options, culprit):
    given = {"model": double_integrator(), "barriers": wall, "period": 0.1, "limits": (-1, 1)}
    with pytest.raises(zocbf.InputError, match=f"^{culprit} returned None. Is its `return` miss"):
        zocbf.SafetyFilter(**given | options)


@pytest.mark.parametrize(
    ("state", "backup", "cause"),
    [
        ((9.9, 9), None, "wall cannot be met"),
        ((0, 5), zocbf.Backup(zero, 0.5, at_rest), "the backup does not settle within its horizon"),
        ((0, 16), zocbf.brake_force(3.0, 0.1), "the backup would cross wall"),
        ((11, 0), zocbf.brake_force(3.0, 0.1), "wall is below 0 already"),
    ],
)
def test_the_log_says_why_a_decision_is_infeasible(state, backup, cause, caplog):
    model = double_integrator()
    safety = zocbf.SafetyFilter(model, wall, period=0.1, gamma=0.5, backup=backup, threads=1)
    assert safety.filter(data_at(model, *state), [0.0]).status == "infeasible"
    (message,) = caplog.messages
    assert cause in message and ("backup" in message) == (backup is not None)


def test_the_log_passes_on_what_a_barrier_raised_in_every_rollout(caplog):
    def mapped(x, u):
        if (x.qpos[:, 0] > 50).any():
            raise IndexError("off the map")
        return 99 - x.qpos[:, 0]

    model = double_integrator()
    safety = zocbf.SafetyFilter(model, mapped, period=0.1, threads=1)
    assert safety.filter(data_at(model, 49.9, 9), [0.0]).status == "infeasible"
    assert "barrier 'mapped' raised IndexError: off the map" in caplog.text


def test_wrapped_models_and_data_are_accepted():
    model = double_integrator()
    data = data_at(model, 9, 1)
    plain = zocbf.SafetyFilter(model, wall, period=0.1).filter(data, [5.0])
    safety = zocbf.SafetyFilter(Wrapped(model), wall, period=0.1)
    assert safety.filter(Wrapped(data), [5.0]).u == plain.u != 5
    safety.reload_model(Wrapped(model))
    assert safety.filter(Wrapped(data), [5.0]).u == pytest.approx(plain.u, abs=0.01)


def test_a_class_that_only_borrows_mujocos_name_is_named_in_full():
    safety = zocbf.SafetyFilter(double_integrator(), wall, period=0.1)
    with pytest.raises(zocbf.InputError, match=r"got rival\.MjData"):
        safety.filter(type("MjData", (), {"__module__": "rival"})(), [0.0])


@pytest.mark.parametrize("timestep", [0.00416667, 0.003, 1 / 700, 0.0166667])
def test_the_period_that_is_advised_is_accepted(timestep):
    model = from_xml(SERVO)
    model.opt.timestep = timestep
    with pytest.raises(zocbf.InputError, match="not a whole number") as caught:
        zocbf.SafetyFilter(model, wall, period=0.0473)
    advised = float(re.search(r"Use ([\d.]+),", str(caught.value))[1])
    assert zocbf.SafetyFilter(model, wall, period=advised).substeps == round(0.0473 / timestep)


def test_a_misspelt_dtype_is_an_input_error():
    with pytest.raises(zocbf.InputError, match="floating-point type, got 'flaot32'"):
        zocbf.SafetyFilter(double_integrator(), wall, period=0.1, dtype="flaot32")


@pytest.mark.parametrize(
    ("settled", "mistake"),
    [(lambda x, u: x.qpos[:, 0] < 5, "bool values"), (lambda x, u: 1.0, r"shape \(\)")],
)
def test_a_further_settled_is_checked_like_any_other(settled, mistake):
    backup = zocbf.brake_force(1, 0.1, settled=settled)
    with pytest.raises(zocbf.InputError, match=f"^the backup's 'settled' returned {mistake}"):
        zocbf.SafetyFilter(double_integrator(), wall, period=0.1, backup=backup)


def fails_far_away(s):
    return 0.1 * s if np.max(s) <= 100 else {}["far"]


@pytest.mark.parametrize(
    ("options", "message", "cause"),
    [
        ({"margin": no_return}, "margin(u) returned None. Is its `return`", type(None)),
        ({"margin": lambda u: u[:, 3]}, "margin(u) raised IndexError", IndexError),
        ({"gamma": lambda s: {}["rate"]}, "gamma(s) raised KeyError: 'rate'", KeyError),
        ({"gamma": lambda: 0.1}, "gamma(s) raised TypeError", TypeError),
        ({"gamma": fails_far_away}, "gamma(s) raised KeyError: 'far'", KeyError),
    ],
)
def test_a_mistake_in_a_margin_or_gamma_function_is_named(options, message, cause):
    model = double_integrator()
    with pytest.raises(zocbf.InputError, match=f"^{re.escape(message)}") as caught:
        zocbf.SafetyFilter(model, wall, period=0.1, **options).filter(data_at(model, -200), [0])
    assert isinstance(caught.value.__cause__, cause)


def test_warnings_point_at_the_users_line():
    model, heavier = double_integrator(), double_integrator()
    heavier.body_mass[1] *= 2
    with pytest.warns(zocbf.ZocbfWarning) as when_built:
        safety = zocbf.SafetyFilter(model, lambda x, u: np.ones(len(u)), period=0.1)
    with pytest.warns(zocbf.ZocbfWarning) as when_called:
        safety.filter(data_at(heavier), [0])
    assert {each.filename for each in [*when_built, *when_called]} == {__file__}
