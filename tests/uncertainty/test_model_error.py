import runpy
import time

import mujoco
import numpy as np
import pytest
from support import PUSHER, ROOT, closed_loop, data_at, double_integrator, from_xml, wall

import zocbf_mujoco as zocbf
from zocbf_mujoco.episodes.episode import run_episode
from zocbf_mujoco.scenario.loader import load_scenario
from zocbf_mujoco.uncertainty.ensemble import scaled


def test_each_member_predicts_its_own_plant_bit_for_bit():
    model, seen = from_xml(PUSHER, integrator="implicitfast"), []

    def spy(x, u):
        seen.append(np.hstack([x.qpos, x.sensordata]))
        return 1e6 + x.qvel[:, 6]

    ensemble = zocbf.Ensemble(mass=(0.8, 1.2), friction=(0.5, 1.5), gain=(0.9, 1.1))
    zocbf.SafetyFilter(model, spy, period=0.1, ensemble=ensemble).filter(data_at(model), [250, 40])
    ends = seen[-1].reshape(8, 27, -1)[:, -1]
    for corner, end in zip(np.ndindex(2, 2, 2), ends, strict=True):
        ranges = zip(vars(ensemble).items(), corner, strict=True)
        plant = scaled(model, **{name: pair[i] for (name, pair), i in ranges})
        data = mujoco.MjData(plant)
        data.ctrl[:] = 250, 40
        mujoco.mj_step(plant, data, nstep=25)
        mujoco.mj_forward(plant, data)
        assert np.array_equal(end, np.hstack([data.qpos, data.sensordata]))
    assert len(np.unique(ends, axis=0)) == 8


def runaway(**overrides):
    return run_episode(
        load_scenario(
            "double-integrator-runaway", {"start.qpos": [-30.0], "duration": 8.0} | overrides
        )
    )


@pytest.mark.parametrize("mass", [1.1, 1.25])
def test_an_ensemble_survives_a_heavier_plant(mass):
    assert not runaway(**{"plant.mass": mass}).safe
    covered = runaway(**{"plant.mass": mass, "filter.ensemble.mass": [0.8, 1.25]})
    assert covered.safe and covered.outcome["at_wall"]


def test_predicting_through_a_delay():
    assert not runaway(**{"plant.delay": 1}).safe
    told = runaway(**{"plant.delay": 1, "filter.delay": 1})
    assert told.safe and told.summary()["statuses"]["infeasible"] == 0


def test_pushes_and_noise_reach_the_plant_and_not_the_filter():
    push = {"body": "mass", "time": 0.2, "duration": 0.5, "force": [4.0, 0, 0]}
    settings = {"plant.pushes.shove": push, "duration": 1.0, "plant.noise.qpos": 0.1}
    episode = run_episode(load_scenario("double-integrator-wall", settings))
    assert episode.final["qvel"] == pytest.approx([4])
    errors = episode.trace["slack"][:2, 0] - (0.1 * episode.trace["h"][:2, 0] - 0.21)
    assert abs(errors).min() > 1e-5


def test_past_its_deadline_it_replays_the_stored_plan():
    model, pause = double_integrator(), [0.0]

    def slow_wall(x, u):
        time.sleep(pause[0])
        return wall(x, u)

    def nominal(period, data):
        pause[0] = 0.35 * (period > 0)
        return 10.0

    backup = zocbf.brake_force(2, 0.1)
    safety = zocbf.SafetyFilter(model, slow_wall, period=0.1, backup=backup, deadline=0.3)
    run = closed_loop(model, data_at(model, 8, 5), nominal, 5, 10, safety)
    assert "infeasible" not in run.statuses and (run.u[1:] < 0).all()
    assert (
        run.watched.max()
        <= 10
        < closed_loop(model, data_at(model, 8, 5), 10.0, 5, 10).watched.max()
    )


def test_the_real_robot_example():
    drive = runpy.run_path(str(ROOT / "examples/real_robot_loop.py"))["drive"]
    # A long deadline, so that a busy machine cannot change the result.
    assert 1.9 < drive(True, deadline=60) <= 2 < drive(False)


@pytest.mark.parametrize("seed", [None, 1000, 1001])
def test_the_arm_does_its_task_safely(seed):
    scenario = load_scenario("arm").draw(seed)
    episode = run_episode(scenario)
    assert episode.safe and episode.outcome["done"]
    assert not run_episode(scenario, filtered=False).safe


def test_the_uncertain_rover_stays_upright_through_its_first_bend():
    scenario = load_scenario("rover-uncertain", {"duration": 12.0}).draw(0)
    assert not run_episode(scenario).outcome["tipped"]
    assert run_episode(scenario, filtered=False).outcome["tipped"]
