"""Sensed points that are replaced, and barriers that are switched, while the filter runs."""

import copy
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import closed_loop, data_at, from_xml

import zocbf_mujoco as zocbf
from zocbf_mujoco.scenario.loader import load_scenario
from zocbf_mujoco.scenario.world import World

PUCK = """<mujoco><option timestep="0.01" gravity="0 0 0" integrator="implicitfast"/><worldbody>
  <body name="puck">
  <joint name="x" type="slide" axis="1 0 0"/><joint name="y" type="slide" axis="0 1 0"/>
  <geom size="0.1" mass="1"/><site name="nose" pos="0.1 0 0"/><site name="tail" pos="-0.1 0 0"/>
  </body></worldbody><actuator>
  <motor joint="x" ctrlrange="-4 4"/><motor joint="y" ctrlrange="-4 4"/></actuator></mujoco>"""
RADIUS = 0.2
with_and_without_a_backup = pytest.mark.parametrize("braking", [True, False])


def wall_at(x):
    return np.column_stack([np.full(2001, x), np.linspace(-10, 10, 2001), np.zeros(2001)])


def guarded(barriers, braking=True, **options):
    model = from_xml(PUCK)
    backup = zocbf.brake_force(3.0, 0.1, rest_speed=0.05, max_checks=6) if braking else None
    options = {"period": 0.1, "gamma": 0.3, "backup": backup, "threads": 1} | options
    return model, zocbf.SafetyFilter(model, barriers, **options)


@given(seed=st.integers(0, 2**32), count=st.sampled_from([1, 7, 500]))
def test_h_is_the_distance_to_the_nearest_point_by_brute_force(seed, count):
    rng, cloud = np.random.default_rng(seed), zocbf.barriers.point_cloud(RADIUS, ["nose", "tail"])
    model, safety = guarded(cloud, braking=False, max_rollouts=1)
    data = data_at(model, rng.normal(size=2))
    assert safety.filter(data, [0, 0]).h.tolist() == [np.inf, np.inf]
    cloud.update(points := rng.normal(size=(count, 3)))
    ends = np.array([[0.1, 0, 0], [-0.1, 0, 0]]) + np.append(data.qpos, 0)
    nearest = np.linalg.norm(ends[:, None] - points, axis=2).min(axis=1)
    assert safety.filter(data, [0, 0]).h == pytest.approx(nearest - RADIUS)
    cloud.update([])
    assert safety.filter(data, [4, 0]).status == "nominal"


@pytest.mark.parametrize("points", [[1, 2, 3], [[1, 2]], [[0, 0, np.nan]], "near"])
def test_bad_points_are_refused_and_the_last_ones_stay(points):
    cloud = zocbf.barriers.point_cloud(RADIUS, body="puck")
    model, safety = guarded(cloud)
    cloud.update([[1, 0, 0]])
    with pytest.raises(zocbf.InputError, match="points"):
        cloud.update(points)
    assert safety.filter(data_at(model), [0, 0]).h == pytest.approx([0.8])


def test_it_stops_for_a_wall_that_appears_on_the_way():
    cloud = zocbf.barriers.point_cloud(RADIUS, body="puck")
    model, safety = guarded(cloud)

    def push(period, data):
        # Each scan sees the wall a little differently.
        cloud.update(wall_at(3.0 + 0.01 * (period % 2)) if period >= 5 else [])
        return [4, 0]

    run, free = (closed_loop(model, data_at(model), push, 40, 10, each) for each in (safety, None))
    assert 2.7 < run.watched.max() <= 2.81 < free.watched.max()
    assert not any(decision.mismatch for decision in run.decisions)


@pytest.mark.parametrize("wrapped", [False, True])
def test_no_stored_plan_outlives_an_update_that_leaves_h_as_it_is(wrapped):
    cloud = zocbf.barriers.point_cloud(RADIUS, body="puck")
    model, safety = guarded((lambda x, u: cloud(x, u)) if wrapped else cloud, gamma=1.0)
    data = data_at(model, [0, 0], [4, 0])
    cloud.update([[0.4, 0.5, 0]])
    safety.step(data, first := safety.filter(data, [0, 0]))
    # The near point still sets h, and the new ones lie within the braking distance of 2 m.
    cloud.update([[0.4, 0.5, 0], *wall_at(2.0)])
    assert (first.status, safety.filter(data, [0, 0]).status) == ("nominal", "infeasible")


def test_one_decision_sees_one_cloud():
    cloud, is_running = zocbf.barriers.point_cloud(RADIUS, body="puck"), []

    def meddler(x, u):
        cloud.update([] if is_running else wall_at(1.0))
        return 100 - x.qpos[:, 0]

    model, safety = guarded([meddler, cloud])
    is_running.append(True)
    assert safety.filter(data_at(model, [0, 0], [2, 0]), [4, 0]).intervened


@with_and_without_a_backup
@pytest.mark.parametrize("push", [-1.0, 4.0])
def test_a_robot_inside_a_barrier_goes_no_deeper_and_leaves(braking, push):
    cloud = zocbf.barriers.point_cloud(RADIUS, body="puck")
    model, safety = guarded(cloud, braking, delta=0.005)
    cloud.update(wall_at(0.1))
    run = closed_loop(model, data_at(model), [push, 0], 20, 10, safety)
    assert run.watched.max() <= 0 and run.watched[-1] < (-1 if push < 0 else -0.1)
    assert run.decisions[0].h < 0 <= run.decisions[-1].h
    assert run.decisions[-1].status != "infeasible"


def test_copies_keep_the_points_and_the_switches_and_then_go_their_own_way():
    cloud = zocbf.barriers.point_cloud(RADIUS, body="puck")
    model, safety = guarded({"cloud": cloud, "speed": zocbf.barriers.joint_speed(0.01)})
    cloud.update([[1, 0, 0]])
    safety.disable("speed")
    copies = [copy.deepcopy((model, safety)), pickle.loads(pickle.dumps((model, safety)))]
    cloud.update([])
    for own_model, own in copies:
        own.reload_model()
        decision = own.filter(data_at(own_model), [1, 0])
        assert decision.status == "nominal" and decision.h[0] == pytest.approx(0.8)


@with_and_without_a_backup
def test_a_barrier_that_is_off_is_reported_but_not_kept(braking):
    barriers = {"dock": lambda x, u: 0.5 - x.qpos[:, 0], "speed": zocbf.barriers.joint_speed(0.5)}
    model, safety = guarded(barriers, braking)
    kept = closed_loop(model, data_at(model), [4, 0], 30, 10, safety)
    safety.disable("dock")
    safety.reset()
    off = closed_loop(model, data_at(model), [4, 0], 30, 10, safety)
    assert kept.watched.max() <= 0.5 < 1.0 < off.watched.max()
    assert off.states[:, 2].max() <= 0.5
    last = off.decisions[-1]
    assert last.h[0] == pytest.approx(0.5 - off.states[-2, 0]) and last.slack[0] == np.inf
    assert all(each.status != "infeasible" and not each.mismatch for each in off.decisions)


def test_no_stored_plan_outlives_switching_a_barrier_on():
    def far_wall(x, u):
        return np.where(x.qpos[:, 0] > 1, 2.0 - x.qpos[:, 0], np.inf)

    model, safety = guarded(far_wall, gamma=1.0)
    safety.disable("far_wall")
    data = data_at(model, [0, 0], [4, 0])
    safety.step(data, safety.filter(data, [0, 0]))
    safety.enable("far_wall")
    assert safety.filter(data, [0, 0]).status == "infeasible"
    with pytest.raises(zocbf.InputError, match="Did you mean 'far_wall'"):
        safety.disable("farwall")


def test_a_broken_barrier_can_be_switched_off():
    is_broken = []

    def sensor(x, u):
        return 1 / (not is_broken) - x.qpos[:, 0]

    model, safety = guarded(sensor)
    is_broken.append(True)
    safety.disable("sensor")
    decision = safety.filter(data_at(model), [1, 0])
    assert decision.status == "nominal" and np.isnan(decision.h[0])


def test_a_rover_whose_mast_first_swings_further_in_can_still_back_out():
    sensed = {"use": "point_cloud", "radius": 1.0, "body": "payload"}
    world = World(load_scenario("rover", {"terrain.scale": 0.0, "barriers.sensed": sensed}))
    safety, data = world.safety_filter(1), copy.copy(world.plant.measure())
    ahead = data.body("chassis").xmat[::3]
    world.barriers["sensed"].update([data.body("payload").xpos + 0.97 * ahead])
    h = []
    for _ in range(20):
        safety.step(data, decision := safety.filter(data, [-1, 0]))
        h.append(decision.h[-1])
    assert -0.04 < min(h) <= h[0] < 0 and h[-1] > 0.1
