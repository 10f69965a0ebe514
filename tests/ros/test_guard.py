"""What the node does in each period, on a plant that is stepped here. None of it needs ROS."""

import collections
import math
from pathlib import Path

import mujoco
import numpy as np
import pytest
from ros_support import Message, header, odometry, vector, write_arm

import zocbf_mujoco as zocbf
from zocbf_mujoco.ros.diagnostics import diagnosis_of
from zocbf_mujoco.ros.guard import Guard
from zocbf_mujoco.ros.recorder import Recorder
from zocbf_mujoco.scenario.loader import load_scenario
from zocbf_mujoco.scenario.world import World

DOWN = [3.0, 0.5]
EPOCH = 1.7e9


def guard_of(name, overrides=None, **options):
    return Guard(World(load_scenario(name, overrides)), **options)


class Bench:
    """The arm and its guard. A test replaces `states` or `commands` to break them."""

    def __init__(self, overrides=None, age=0, **options):
        self.guard = guard_of(write_arm(), overrides, **options)
        self.data = mujoco.MjData(mujoco.MjModel.from_xml_path("arm.xml"))
        self.history, self.lowest = collections.deque(maxlen=age + 1), 0.0
        self._remember()

    def _remember(self):
        self.history.append((self.now(), self.data.qpos.tolist(), self.data.qvel.tolist()))

    def now(self):
        return EPOCH + self.data.time

    def states(self, time, qpos, qvel):
        return [Message(header=header(time), name=["lift", "swing"], position=qpos, velocity=qvel)]

    def commands(self):
        return [Message(data=DOWN)]

    def run(self, periods, applies=True):
        for _ in range(periods):
            for message in self.states(*self.history[0]):
                self.guard.inbox.hear_joints(message, self.now())
            for message in self.commands():
                self.guard.inbox.hear_command(message, self.now())
            report = self.guard.tick(self.now)
            if applies and report.u is not None:
                self.data.ctrl[:] = report.u
            for _ in range(10):
                mujoco.mj_step(self.data.model, self.data)
                self.lowest = max(self.lowest, self.data.qpos[0])
                self._remember()
        return report


def joints(names, position, velocity):
    return lambda time, qpos, qvel: [
        Message(header=header(time), name=names, position=position, velocity=velocity)
    ]


BOTH = ["lift", "swing"]
FAILURES = {
    "stale command": ("commands", lambda: [], "commands_in: older than 0.2 s"),
    "NaN command": ("commands", lambda: [Message(data=[math.nan, 0])], "commands_in: it holds NaN"),
    "short command": ("commands", lambda: [Message(data=[1.0])], "1 value(s) for 2 input(s)"),
    "stale state": ("states", lambda *_: [], "joint_states: older than 0.12 s (lift, swing)"),
    "NaN state": ("states", joints(BOTH, [math.nan, math.nan], [0, 0]), "lift holds NaN"),
    "short state": ("states", joints(BOTH, [0.0], []), "2 name(s), 1 position(s)"),
    "frozen stamp": (
        "states",
        lambda time, *rest: Bench.states(None, EPOCH, *rest),
        "joint_states: older",
    ),
    "another clock": (
        "states",
        lambda time, *rest: Bench.states(None, time + 1e3, *rest),
        "use_sim_time",
    ),
}


@pytest.mark.parametrize("failure", [*FAILURES, "exception"])
def test_a_failure_ends_in_a_held_stop_and_work_resumes_after_it(failure):
    bench = Bench()
    assert bench.run(3).decision.status == "corrected" and bench.data.qvel[0] > 0.3
    if failure == "exception":
        Path("broken").touch()
        said = "'my own' raised OSError: the map is gone"
    else:
        part, broken, said = FAILURES[failure]
        setattr(bench, part, broken)
    report = bench.run(30)
    diagnosis = diagnosis_of(bench.guard, report)
    assert said in diagnosis.message and diagnosis.values["status"] == "stopping"
    assert diagnosis.level == (1 if "command" in failure else 2)
    assert abs(bench.data.qvel).max() < 0.01 and report.u[0] < -2
    stopped_at = bench.data.qpos[0]
    Path("broken").unlink(missing_ok=True)
    vars(bench).pop("states", None), vars(bench).pop("commands", None)
    assert bench.run(30).decision.status == "corrected"
    assert stopped_at + 0.02 < bench.lowest <= 0.5


@pytest.mark.parametrize("instead", ["the last command", "zero"])
def test_neither_the_last_command_nor_zero_would_be_a_stop(instead):
    bench = Bench()
    bench.run(3)
    bench.data.ctrl *= instead != "zero"
    bench.run(30, applies=False)
    assert bench.lowest > 0.5


def test_it_sends_nothing_until_the_state_is_whole_and_says_what_is_missing():
    bench = Bench()
    bench.states = joints(["swing", "stranger"], [0.0, 1.0], [0.0, 0.0])
    report = bench.run(1)
    assert report.u is None
    assert (
        diagnosis_of(bench.guard, report).message == "waiting: joint_states: nothing heard (lift)"
    )


def test_shuffled_wrapped_joints_from_two_publishers_give_the_same_run():
    plain, odd = Bench(), Bench()
    odd.states = lambda time, qpos, qvel: [
        *joints(["wheel", "swing"], [3, qpos[1] % math.tau], [0, qvel[1]])(time, 0, 0),
        *joints(["lift"], [qpos[0] - math.tau], qvel[:1])(time, 0, 0),
    ]
    for bench in (plain, odd):
        bench.commands = lambda: [Message(data=[3.0, -0.5])]
        bench.run(20)
    assert odd.data.qpos == pytest.approx(plain.data.qpos, abs=1e-3) and odd.data.qpos[1] < -0.3


def test_without_velocities_it_takes_differences():
    bench = Bench()
    bench.states = lambda time, qpos, qvel: joints(BOTH, qpos, [])(time, 0, 0)
    assert "no velocity yet" in bench.run(1).faults[0]
    moved = bench.data.qpos[0]
    assert bench.run(1).data.qvel[0] == pytest.approx(moved / 0.05, rel=1e-4) and moved > 0.01


def test_it_predicts_through_the_age_of_the_state():
    fresh, late = Bench(), Bench(age=16)
    for bench in (fresh, late):
        report = bench.run(30)
    assert report.latency == pytest.approx(0.08, abs=1e-6)
    assert late.data.qpos == pytest.approx(fresh.data.qpos, abs=1e-3) and late.lowest <= 0.5
    # The same late readings, passed off as new.
    naive = Bench(age=16)
    naive.states = lambda time, *rest: Bench.states(None, naive.now(), *rest)
    naive.run(30)
    assert naive.lowest > 0.5 or abs(naive.data.qvel).max() > 1


def test_stop_brings_it_to_rest_whatever_is_commanded():
    bench = Bench()
    bench.run(3)
    bench.guard.stop()
    while not bench.guard.has_stopped:
        report = bench.run(1)
    assert report.faults == ["shutting down"] and abs(bench.data.qvel).max() < 0.01


def test_where_the_backups_own_policy_raises_the_stored_plan_stops_it():
    Path("stop.py").write_text(
        "from pathlib import Path\n\ndef brake(x, u):\n    assert not Path('broken').exists()\n"
        "    return x.qfrc_bias - [2.0, 0.1] * x.qvel\n\n"
        "def still(x, u):\n    return 0.01 - abs(x.qvel)\n"
    )
    own = {"use": "stop.py:brake", "settled": "stop.py:still", "horizon": 2.0}
    bench = Bench({"filter.backup": own})
    bench.run(3)
    Path("broken").touch()
    assert bench.run(15).decision is None
    # With no feedback left, the torques that held it at the plan's end let it creep.
    assert abs(bench.data.qvel).max() < 0.1 and bench.lowest < 0.3


def test_a_clock_that_goes_back_starts_it_afresh():
    bench = Bench()
    bench.run(10)
    mujoco.mj_resetData(bench.data.model, bench.data)
    bench._remember()
    assert bench.run(1).u is None
    mujoco.mj_resetData(bench.data.model, bench.data)
    bench.data.time = 0.05
    bench._remember()
    assert bench.run(20).decision is not None and bench.lowest <= 0.5


def test_in_shadow_it_reports_on_a_robot_that_follows_the_nominal_input():
    bench = Bench(shadow=True, age=4)
    bench.data.ctrl[:] = DOWN
    report = bench.run(4, applies=False)
    assert report.decision.intervened and bench.lowest > 0.5
    assert float(diagnosis_of(bench.guard, report).values["h: speed"]) < 0


def test_a_recording_keeps_only_the_last_seconds():
    bench = Bench({"ros.record_seconds": 0.5})
    recorder, angles = Recorder(bench.guard), []
    for _ in range(23):
        angles.append(bench.data.qpos[0])
        recorder.add(bench.run(1))
    Path("recording.zip").write_bytes(recorder.encoded())
    recorded = zocbf.load_recording(".")
    assert recorded.time == pytest.approx(0.05 * np.arange(13, 23))
    assert recorded.qpos[:, 0] == pytest.approx(angles[13:], abs=1e-6)


SCANNING = {
    "terrain.scale": 0.0,
    "barriers.sensed": {"use": "point_cloud", "radius": 1.0, "body": "chassis"},
    "ros.scan.body": "payload",
    "filter.deadline": 10.0,
}


def test_a_scan_is_placed_where_it_was_taken_and_stops_the_rover_when_it_is_stale():
    guard = guard_of("rover", SCANNING)
    ahead = {"angle_min": 0.0, "angle_max": 0.0, "angle_increment": 0.1}
    scan = Message(header=header(9.9), ranges=[4.0], range_min=0.1, range_max=9.0, **ahead)
    guard.inbox.hear_scan(scan, 10.0)

    def tick(time):
        north = (0, 0, math.sqrt(0.5), math.sqrt(0.5))
        guard.inbox.hear_odometry(odometry((1, 2, 0.2), north, (2, 0, 0), time=time), time)
        wheels = joints(["left_wheel", "right_wheel"], [0, 0], [10, 10])(time, 0, 0)
        guard.inbox.hear_joints(*wheels, time)
        guard.inbox.hear_command(Message(linear=vector(2, 0, 0), angular=vector(0, 0, 0)), time)
        return guard.tick(lambda: time)

    # It has come 0.2 m nearer since. The scanner's height does not count.
    assert tick(10.0).h[-1] == pytest.approx(4.0 - 0.2 - 1.0)
    assert tick(10.5).faults == ["scan: older than 0.5 s"]
    guard.safety.disable("sensed")
    assert not tick(10.55).faults


@pytest.mark.parametrize(
    ("name", "overrides", "said"),
    [
        ("double-integrator-wall", {}, r"needs a \[filter.backup\]"),
        ("paper-rollover", {}, "needs a scenario with a model"),
        ("arm", {}, "'ball' moves"),
        ("rover", {"barriers.sensed": SCANNING["barriers.sensed"]}, r"Add \[ros.scan\]"),
        ("rover", {"ros.scan.body": "chassis"}, "feeds no barrier"),
        ("rover", {"ros.twist": ["linear.x"]}, "a field for each of the 2"),
        ("rover", SCANNING | {"ros.scan.body": "chasis"}, "Did you mean 'chassis'"),
    ],
)
def test_a_scenario_that_it_could_not_keep_safe_is_refused(name, overrides, said):
    with pytest.raises(zocbf.InputError, match=said):
        guard_of(name, overrides)
