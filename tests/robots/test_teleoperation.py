from types import SimpleNamespace

import glfw
import mujoco
import numpy as np
import pytest
from support import PLANE, from_xml

import zocbf_mujoco as zocbf
from zocbf_mujoco.episodes.episode import run_episode
from zocbf_mujoco.playback import live
from zocbf_mujoco.robots.operators import Goals, travelled
from zocbf_mujoco.scenario.loader import load_scenario


def test_the_filter_keeps_a_careless_operator_off_the_table_and_the_ball():
    changes = {"duration": 4.5, "outcomes.kept_moving.distance": 0.6}
    scenario = load_scenario("arm-teleop", changes).draw(0)
    run, unfiltered = run_episode(scenario, threads=1), run_episode(scenario, filtered=False)
    for barrier in ("table", "ball"):
        own = np.array(run.owners) == barrier
        lowest, without = (each.trace["min_h"][:, own].min() for each in (run, unfiltered))
        assert without < 0 <= lowest < 0.01
    assert run.safe and run.summary()["outcome"]["kept_moving"]
    assert not run.summary()["statuses"]["infeasible"]


def test_a_goal_is_left_on_arrival_or_when_patience_runs_out():
    goals = Goals([[1.0], [2.0]], patience=3.0, scatter=0.0, seed=0, within=0.1)
    visits = [(0.0, 0.0), (0.95, 1.0), (0.0, 3.9), (0.0, 4.0)]
    aims = [at + goals.offset(np.array([at]), time)[0] for at, time in visits]
    assert aims == pytest.approx([1.0, 2.0, 2.0, 1.0])


def test_shaking_on_the_spot_is_no_travel():
    model, check = from_xml(PLANE), travelled("centre", distance=1.0, step=0.2)
    data = mujoco.MjData(model)

    def after(positions):
        for data.qpos[0] in positions:
            mujoco.mj_kinematics(model, data)
            has_travelled = check(model, data)
        return has_travelled

    assert not after([0.0, 0.15] * 20)
    assert not after([0.3, 0.6, 0.9])
    assert after([0.6])


@pytest.mark.parametrize(
    ("name", "command"), [("quadruped", [0.22, -0.06, 0.2]), ("arm-teleop", [0.16, -0.08, 0.08])]
)
def test_the_keyboard_sets_three_inputs(name, command, zocbf_cli, monkeypatch):
    up, down = glfw.KEY_PAGE_UP, glfw.KEY_PAGE_DOWN
    keys, shown = iter([glfw.KEY_UP, glfw.KEY_UP, glfw.KEY_RIGHT, up, up, down]), {}
    window = SimpleNamespace(
        pressed=lambda: keys,
        show=lambda frame, notes: shown.update(notes),
        is_open=lambda: True,
        close=lambda: None,
    )
    monkeypatch.setattr(live, "require_display", lambda: None)
    monkeypatch.setattr(live, "Window", lambda story: window)
    assert zocbf_cli("run", name, "--keyboard", "--set=duration=0.3", "--out=o")[0] == 0
    assert zocbf.load_recording("o").nominal[-1] == pytest.approx(command)
    assert "Page Up, Page Down" in shown
