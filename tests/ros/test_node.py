"""The node in a process of its own, over real DDS, on simulated time."""

import json
import sys
from pathlib import Path

import pytest
from ros_support import isolated, write_arm
from support import ROOT, read_json

import zocbf_mujoco as zocbf

SAID = {
    "stale command": "commands_in: older",
    "NaN command": "commands_in: it holds NaN",
    "short command": "1 value(s) for 2 input(s)",
    "stale state": "joint_states: older",
    "NaN state": "lift holds NaN",
    "short state": "2 name(s), 1 position(s)",
    "exception": "the map is gone",
}


def story(*arguments):
    write_arm()
    return json.loads(isolated(sys.executable, ROOT / "tests/ros_robot.py", *arguments).stdout)


def assert_stopped_at_the_end(seen):
    end = seen["end"]
    assert seen["moving"]["speed"] > 0.3 and "shutting down" in end["message"]
    assert end["exit"] == 0 and end["speed"] < 0.02 and float(end["input"].split()[0]) < -2


def test_every_failure_in_turn_then_switches_and_ctrl_c():
    seen = story("SIGINT", "--out", "out")
    assert seen["waiting"]["sent"] == 0
    assert seen["waiting"]["message"] == "waiting: joint_states: nothing heard (lift)"
    for name, said in SAID.items():
        before, during, after = seen[name].values()
        assert said in during["message"] and during["status"] == "stopping", name
        assert during["speed"] < 0.02 < 0.3 < min(before["speed"], after["speed"]), name
    kept, off, on = seen["kept"], seen["off"], seen["on"]
    assert 0.4 < kept["lowest"] <= 0.5 < off["angle"] and on["angle"] <= 0.5
    assert off["disabled"] == "floor" and float(off["h: floor"]) < 0 and not on["disabled"]
    assert kept["mismatch"] == "false" and float(kept["latency_ms"]) >= 0
    assert "as geometry_msgs/msg/Twist" in seen["clash"]["message"]
    assert_stopped_at_the_end(seen)
    assert zocbf.load_recording("out").qpos[:, 0].max() == pytest.approx(off["angle"], abs=0.1)


def test_sigterm_stops_the_robot():
    assert_stopped_at_the_end(story("SIGTERM"))


def test_a_shadow_sends_nothing():
    seen = story("SIGINT", "--shadow")
    assert seen["shadow"]["intervened"] == "true" and (seen["shadow"]["sent"], seen["exit"]) == (
        0,
        0,
    )


WALLED = """<mujoco><include file="{}"/><worldbody>
  <geom type="box" size="0.2 6 1" pos="4.2 0 1" contype="0" conaffinity="0"/>
</worldbody></mujoco>"""
ROVER = """model = "{}"
duration = 8.0
terrain = {{ use = "paper", size = [20.0, 20.0], scale = 0.0 }}
rover = {{ settle = 0.3 }}
controller.use = "drive.py:there_and_back"
barriers.sensed.use = "point_cloud"
barriers.sensed.radius = 1.0
barriers.sensed.body = "{}"
barriers.sensed.margin = {{ base = 0.05, growth = 0.1 }}
ros = {{ command = "twist_stamped", scan = {{ body = "payload", type = "{}" }} }}

[filter]
period = 0.05
gamma = 0.2
limits = {{ low = [-1.0, -1.5], high = [2.0, 1.5] }}
rate_limits = [2.5, 2.0]
deadline = 10.0
max_rollouts = 16
backup = {{ use = "brake_to_stand", horizon = 2.0, max_checks = 3 }}
"""
PAIR = """
zocbf="$0 -m zocbf_mujoco ros"; time="--ros-args -p use_sim_time:=true"
$zocbf plant.toml --plant --controller --out free $time -r cmd_vel_in:=cmd_vel
$zocbf node.toml $time & node=$!
$zocbf plant.toml --plant --controller --out guarded $time
kill -KILL $node
"""


@pytest.mark.parametrize(("kept", "sensor"), [("chassis", "laser"), ("payload", "cloud")])
def test_the_rover_stops_short_of_a_wall_that_it_only_senses_and_backs_away(kept, sensor):
    rover = ROOT / "models/rover.xml"
    Path("walled.xml").write_text(WALLED.format(rover))
    Path("drive.py").write_text(
        "def there_and_back(model, data):\n    return [2.0 if data.time < 5 else -1.0, 0.0]\n"
    )
    Path("plant.toml").write_text(ROVER.format("walled.xml", kept, sensor))
    Path("node.toml").write_text(ROVER.format(rover, kept, sensor))
    isolated("sh", "-c", PAIR, sys.executable)
    free, guarded = (zocbf.load_recording(each).qpos[:, 0] for each in ("free", "guarded"))
    # The wall's face is at 4 m.
    assert 2.7 < guarded.max() <= 3.0 < 4.0 < free.max()
    assert guarded[-1] < guarded.max() - 2 and read_json("guarded/summary.json")["safe"]


def test_flags_that_do_not_go_together(zocbf_cli):
    assert zocbf_cli("ros", "rover", "--controller")[0] == 2
    assert zocbf_cli("ros", "rover", "--plant", "--shadow")[0] == 2


def test_without_ros_it_names_the_extra(zocbf_cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "rclpy", None)
    status, _, err = zocbf_cli("ros", "rover")
    assert status == 3 and 'pip install ".[ros]"' in err
