import numpy as np
import pytest
from scipy.optimize import brentq
from slsqp_reference import compare_with_slsqp
from support import PLANE, data_at, from_xml

import zocbf_mujoco as zocbf

SETS = {
    "kinked": lambda u: 0.5 - abs(u - [-0.3, 0.1]).sum(axis=1),
    "flat": lambda u: np.clip(-0.3 - u[:, 0], -0.1, 0.1),
    "step": lambda u: np.where(u[:, 0] + u[:, 1] < -0.4, 1.0, -1.0),
    "noisy": lambda u: -0.2 - u[:, 0] + 0.02 * np.sin(3e3 * u[:, 0] + 7e3 * u[:, 1]),
    "islands": lambda u: np.maximum(
        0.3 - np.linalg.norm(u - [-0.7, -0.7], axis=1),
        np.maximum(0.3 - np.linalg.norm(u - [0.6, -0.4], axis=1), -0.05),
    ),
}


def decide(slack, nominal, **options):
    model = from_xml(PLANE)
    # The second term lets the construction's probe see that the input matters.
    safety = zocbf.SafetyFilter(
        model,
        lambda x, u: slack(u) + 1e-12 * x.qpos[:, 0],
        period=0.01,
        gamma=1,
        intersample=False,
        **options,
    )
    return safety.filter(data_at(model), nominal)


@pytest.mark.parametrize("name", SETS)
def test_awkward_admissible_sets_against_brute_force(name):
    nominal = np.array([0.8, 0.7])
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 601)] * 2), axis=-1).reshape(-1, 2)
    best = np.linalg.norm(grid[SETS[name](grid) >= 0] - nominal, axis=1).min()
    decision = decide(SETS[name], nominal)
    assert decision.status == "corrected"
    assert SETS[name](decision.u[None])[0] >= -1e-12
    assert np.linalg.norm(decision.u - nominal) < 1.1 * best


def test_the_plain_grid_returns_its_closest_admissible_point():
    decision = decide(lambda u: 0.1 - u[:, 0], [0.9, 0.45], selector="grid", max_rollouts=26)
    assert (decision.u.tolist(), decision.rollouts) == ([0, 0.5], 26)


def test_the_plain_sobol_set_is_admissible_but_coarse():
    decision = decide(lambda u: 0.1 - u[:, 0], [0.9, 0.45], selector="sobol")
    assert decision.rollouts == 1025
    assert 0.8 < np.linalg.norm(decision.u - [0.9, 0.45]) < 0.9


@pytest.mark.parametrize("budget", [1, 2, 5, 9])
def test_max_rollouts_is_kept_and_nothing_unchecked_is_corrected(budget):
    decision = decide(SETS["kinked"], [0.8, 0.7], max_rollouts=budget)
    assert decision.rollouts <= budget
    assert (decision.status == "corrected") == (SETS["kinked"](decision.u[None])[0] >= 0)


@pytest.mark.parametrize("name", ["reacher", "hopper", "half_cheetah", "pusher", "ant", "humanoid"])
def test_near_the_slsqp_optimum_with_few_rollouts(name):
    inputs, ratios, rollouts = compare_with_slsqp(name, cases=7)
    assert np.median(ratios) <= 1.01
    assert np.median(rollouts) <= 4 * inputs + 16


def many_inputs(count):
    motor = '<motor joint="j" ctrlrange="-1 1"/>'
    body = '<body><joint name="j" type="slide"/><geom size="1"/></body>'
    return from_xml(
        f"<mujoco><worldbody>{body}</worldbody><actuator>{motor * count}</actuator></mujoco>"
    )


def follow(model, slack, nominals):
    """Decisions for a slack that depends on the input and the number of the period alone."""
    period = [0]
    options = {"period": model.opt.timestep, "gamma": 1, "intersample": False}
    safety = zocbf.SafetyFilter(model, lambda x, u: slack(u, period[0]), **options)
    decisions = []
    for period[0], nominal in enumerate(nominals):
        decisions.append(safety.filter(data_at(model), nominal))
    assert {each.status for each in decisions} == {"corrected"}
    return np.array([each.u for each in decisions]), [each.rollouts for each in decisions]


def test_a_smoothly_moving_answer_costs_one_fit_and_stays_on_the_optimum():
    angles = 0.01 * np.arange(60)
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    u, rollouts = follow(many_inputs(2), lambda u, i: 0.5 - u @ directions[i], 0.9 * directions)
    assert u[5:] == pytest.approx(0.5 * directions[5:], abs=1e-4)
    assert np.median(rollouts) == 4


def test_a_warm_start_does_not_cling_to_a_far_boundary():
    def slack(u, period):
        return np.maximum(-0.5 - u[:, 0], 0.5 * (u[:, 1] - [9, 0.8][period]))

    # The near boundary lies outside the box at first, and then comes within 0.1.
    u, _ = follow(many_inputs(2), slack, [[0.8, 0.7]] * 2)
    assert u == pytest.approx(np.array([[-0.5, 0.7], [0.8, 0.8]]), abs=0.01)


@pytest.mark.parametrize("spread", [1, 1000])
def test_with_many_inputs_it_fits_again_only_where_the_boundary_has_turned(spread):
    """An ellipsoid, whose closest point follows from one multiplier."""
    sizes, nominal = np.geomspace(1, spread, 16), np.full(16, 0.6)
    level = 0.1 * sizes @ nominal**2
    multiplier = brentq(lambda t: sizes @ (nominal / (1 + t * sizes)) ** 2 - level, 0, 10)
    best = np.linalg.norm(nominal - nominal / (1 + multiplier * sizes))
    u, rollouts = follow(many_inputs(16), lambda u, _: level - u**2 @ sizes, [nominal])
    assert np.linalg.norm(u[0] - nominal) == pytest.approx(best, rel=0.05)
    assert (rollouts[0] < 2 * 16) == (spread == 1)
