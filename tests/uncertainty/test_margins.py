import copy

import mujoco
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import closed_loop, data_at, double_integrator, wall

import zocbf_mujoco as zocbf
from zocbf_mujoco.episodes.episode import run_episode
from zocbf_mujoco.scenario.loader import load_scenario
from zocbf_mujoco.uncertainty.ensemble import scaled

BRAKE = zocbf.brake_force(horizon=2.0, time_constant=0.1, rest_speed=0.1, max_checks=4)


def cart(margin, mass=1.0, start=(0.0, 0.0), nominal=10.0, periods=45, **options):
    model = double_integrator()
    safety = zocbf.SafetyFilter(model, {"wall": wall}, period=0.1, margin=margin, **options)
    plant = scaled(model, mass=mass)
    data = data_at(plant, *start)
    told = data_at(model)

    class Sensed:
        def filter(self, data, u):
            told.time, told.qpos, told.qvel = data.time, data.qpos, data.qvel
            return safety.filter(told, u)

    return closed_loop(plant, data, [nominal], periods, safety.substeps, Sensed())


@given(
    gap=st.floats(1.0, 5.0),
    speed=st.floats(0.0, 3.0),
    base=st.floats(0.0, 0.4),
    growth=st.floats(0.0, 2.0),
    delay=st.integers(0, 1),
)
def test_the_inequality_acts_on_h_less_the_margin_at_one_period(gap, speed, base, growth, delay):
    model, margin = double_integrator(), zocbf.Margin(base, growth)
    safety = zocbf.SafetyFilter(model, wall, period=0.1, gamma=0.3, margin=margin, delay=delay)
    decision = safety.filter(data_at(model, 10 - gap - 0.1 * delay * speed, speed), [10.0])
    room = gap - base - growth * 0.1 * (1 + delay)
    most = (0.3 * room - 0.1 * speed) / 0.005
    assert decision.u[0] == pytest.approx(np.clip(most, -10, 10), abs=0.02)


def test_a_growing_margin_covers_a_heavier_cart_where_a_constant_one_does_not():
    options = {"mass": 1.3, "gamma": 0.8, "backup": BRAKE}
    assert cart(0.0, **options).watched.max() > 10
    assert cart(zocbf.Margin(0.2), **options).watched.max() > 10
    run = cart(zocbf.Margin(0.05, growth=3.0), **options)
    assert run.watched[-1] > 9 and run.watched.max() < 10
    assert "infeasible" not in run.statuses


@pytest.mark.parametrize("backup", [None, BRAKE])
def test_a_margin_that_is_eaten_into_is_no_alarm_and_is_won_back(backup):
    run = cart(zocbf.Margin(0.5), start=(9.9, 0.0), gamma=0.2, backup=backup)
    assert run.statuses[0] == "backup" and "infeasible" not in run.statuses
    assert run.watched.max() < 9.9 and run.watched[-1] == pytest.approx(9.5, abs=0.02)


@pytest.mark.parametrize("backup", [None, BRAKE])
def test_beyond_the_barrier_it_is_infeasible_and_heads_back(backup):
    run = cart(zocbf.Margin(0.1, 0.5), start=(10.5, 2.0), gamma=0.2, backup=backup)
    beyond = run.states[:-1, 0] > 10
    assert beyond[0] and set(np.array(run.statuses)[beyond]) == {"infeasible"}
    assert run.watched[-200:].max() < 10


def test_a_robot_that_rests_at_its_margin_can_leave():
    margin = zocbf.Margin(0.05, growth=3.0)
    parked = cart(margin, start=(8.0, 0.0), gamma=0.5, backup=BRAKE).states[-1]
    run = cart(margin, start=parked, nominal=-5.0, periods=10, gamma=0.5, backup=BRAKE)
    assert (run.u == -5).all()


def test_margins_are_per_barrier_and_mix_with_numbers():
    model, barriers = double_integrator(), {"wall": wall, "back": lambda x, u: 10 + x.qpos[:, 0]}
    margin = {"wall": zocbf.Margin(1.0, 5.0), "back": 0.05}
    for push, rest in ((1.0, 8.5), (-1.0, -9.5)):
        safety = zocbf.SafetyFilter(model, barriers, period=0.1, margin=margin)
        safety = copy.deepcopy(safety)
        run = closed_loop(model, data_at(model), [push], 150, safety.substeps, safety)
        assert run.watched[-1] == pytest.approx(rest, abs=0.01)


@pytest.mark.parametrize("values", [(-0.1, 0), (0, -1), (np.nan, 0), (0, np.inf), ("0.1", 0)])
def test_a_bad_margin_is_refused(values):
    with pytest.raises(zocbf.InputError, match="a margin's"):
        zocbf.Margin(*values)


def test_scenarios_take_margins_shared_and_by_barrier():
    def rest(**overrides):
        return run_episode(load_scenario("double-integrator-wall", overrides)).final["qpos"][0]

    shared = {"filter.margin": {"base": 1.0, "growth": 2.0}}
    assert rest() - rest(**shared) == pytest.approx(1.2, abs=0.01)
    own = shared | {"barriers.wall.margin": {"base": 0.5}}
    assert rest() - rest(**own) == pytest.approx(0.5, abs=0.01)
    with pytest.raises(zocbf.InputError, match=r"filter\.margin: .*Did you mean 'growth'"):
        load_scenario("double-integrator-wall", {"filter.margin": {"grwoth": 1.0}})


def test_the_uncertain_arm_crosses_without_its_margins():
    stated = load_scenario("arm-uncertain")
    bare = {f"barriers.{name}.margin": 0.0 for name in stated.settings.barriers}
    assert not run_episode(stated.draw(1), filtered=False).safe
    assert not run_episode(stated.with_overrides(bare).draw(1)).safe
    run = run_episode(stated.draw(1))
    assert run.safe and run.outcome["done"]


def test_a_plain_loop_and_the_closed_form_agree_on_what_a_plan_needs():
    # Braking at 10 m/s² from v takes v / 10 seconds and v² / 20 metres.
    model, speed = double_integrator(), 8.0
    margin = zocbf.Margin(0.1, growth=2.0)
    safety = zocbf.SafetyFilter(model, wall, period=0.1, gamma=1.0, margin=margin, backup=BRAKE)
    needed = speed**2 / 20 + 0.1 + 2.0 * speed / 10
    statuses = []
    for gap in (needed + 0.6, needed - 0.2, speed**2 / 20 - 0.1):
        safety.reset()
        data = data_at(model, 10 - gap, speed)
        mujoco.mj_forward(model, data)
        statuses.append(safety.filter(data, [-10.0]).status)
    assert statuses == ["nominal", "backup", "infeasible"]
