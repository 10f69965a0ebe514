import numpy as np
import pytest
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
