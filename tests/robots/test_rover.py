from pathlib import Path

import mujoco
import numpy as np
import pytest
from support import ROOT, read_json

import zocbf_mujoco as zocbf
from zocbf_mujoco.episodes.episode import run_episode
from zocbf_mujoco.model.fields import Fields
from zocbf_mujoco.plots.run import run_figure
from zocbf_mujoco.robots.rover.drive import Drive
from zocbf_mujoco.scenario.loader import load_scenario


def replayed_uprightness(folder):
    """The least cosine of the tilt at any physics step, from the recorded controls alone."""
    recording = zocbf.load_recording(folder)
    model, data = recording.model, mujoco.MjData(recording.model)
    data.qpos[:], least = recording.qpos[0], 1.0
    for ctrl, qpos in zip(recording.ctrl, recording.qpos, strict=True):
        assert np.array_equal(data.qpos, qpos)
        data.ctrl[:] = ctrl
        for _ in range(10):
            mujoco.mj_step(model, data)
            least = min(least, data.body("chassis").xmat[8])
    return least


def test_the_rover_tips_without_the_filter_and_arrives_with_it(zocbf_cli):
    assert zocbf_cli("run", "rover", "--out", "o")[0] == 0
    summary = read_json("o/summary.json")
    assert summary["outcome"]["reached_goal"] and not summary["outcome"]["tipped"]
    assert summary["statuses"]["infeasible"] == 0
    assert read_json("o/unfiltered/summary.json")["outcome"]["tipped"]
    assert replayed_uprightness("o") > np.cos(0.5)
    assert replayed_uprightness("o/unfiltered") < np.cos(1.0)


def test_on_hills_too():
    scenario = load_scenario("rover-hills").draw(0)
    assert run_episode(scenario, filtered=False).outcome["tipped"]
    assert run_episode(scenario).safe


def test_driven_slowly_it_needs_no_filter():
    slow = load_scenario("rover", {"route.seconds": 60.0, "duration": 70.0})
    episode = run_episode(slow, filtered=False)
    assert episode.safe and episode.outcome["reached_goal"]


@pytest.mark.parametrize("u", [(3.0, 0.0), (2.0, 0.5), (0.5, -1.5)])
def test_it_tracks_its_command_on_level_ground(u):
    model = run_episode(
        load_scenario("rover", {"terrain.scale": 0.0, "duration": 0.05}), filtered=False
    ).world.model
    data, drive, speeds = mujoco.MjData(model), Drive(model), []
    for step in range(1000):
        data.ctrl[:] = drive.to_ctrl(np.array([u]) * min(1, step / 500))[0]
        mujoco.mj_step(model, data)
        speeds.append((np.hypot(*data.qvel[:2]), data.qvel[5]))
    assert np.mean(speeds[-200:], axis=0) == pytest.approx(u, rel=0.1, abs=0.01)


def test_the_model_stands_on_its_own_terrain():
    model = mujoco.MjModel.from_xml_path(str(ROOT / "models/rover.xml"))
    data = mujoco.MjData(model)
    mujoco.mj_step(model, data, nstep=600)
    assert data.qpos[:3] == pytest.approx([0, 0, 0.2], abs=0.02)


@pytest.mark.parametrize("side", [1, -1])
def test_the_zero_moment_point_guards_both_sides(side):
    world = run_episode(load_scenario("rover", {"duration": 0.05}), filtered=False).world
    roll, limit = 0.2 * side, Drive(world.model).tipping_slope
    qpos = np.array([[0, 0, 0, np.cos(roll / 2), np.sin(roll / 2), 0, 0]])
    x = zocbf.States(Fields(world.model), 1, {"qpos": qpos}.get)
    h = world.barriers["zmp"](x, np.array([[2.0, side]]))
    assert h.min() == pytest.approx(limit - 2 / (9.81 * np.cos(0.2)) - np.tan(0.2))


def test_waypoints_over_the_users_height_map(zocbf_cli):
    np.save("map.npy", np.outer([0.0, 0.5, 0.2], [1.0, 0.0, 1.0]))
    terrain = f"terrain={{use='height_map', file='{Path('map.npy').resolve()}', size=[20, 20]}}"
    route = "route={use='waypoints', points=[[-4, -4], [3, -4], [3, 2]], speed=1.5}"
    assert zocbf_cli("run", "rover", "--set", terrain, "--set", route, "--out", "o")[0] == 0
    assert read_json("o/summary.json")["final_state"][:2] == pytest.approx([3, 2], abs=0.5)


def test_the_users_settled_counts_beside_the_rovers_own():
    Path("mine.py").write_text("def never(x, u):\n    return -1 + 0 * u[:, 0]\n")
    mine = {"filter.backup.settled": f"{Path('mine.py').resolve()}:never"}
    for change, infeasible in (({}, 0), (mine, 2)):
        episode = run_episode(load_scenario("rover", {"duration": 0.1} | change))
        assert episode.summary()["statuses"]["infeasible"] == infeasible


def test_the_plot_marks_a_rollover_where_it_happened():
    marks = []
    for stop in (True, False):
        changes = {"outcomes.tipped.stop": stop, "duration": 15.0}
        figure = run_figure(run_episode(load_scenario("rover", changes), filtered=False), None)
        lines = figure.axes[0].get_lines()
        marks += [(x.get_label(), *x.get_xydata()[0]) for x in lines if "rollover" in x.get_label()]
    assert len(marks) == 2 and marks[0] == marks[1] and "15.0" not in marks[0][0]
