import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
from logged import CART, pushed_cart, scenario, write_csv
from numpy.testing import assert_allclose, assert_array_equal
from support import FIXTURES, read_json

import zocbf_mujoco as zocbf
from zocbf_mujoco.episodes import log_replay, results
from zocbf_mujoco.episodes.episode import run_episode
from zocbf_mujoco.episodes.log_replay import replay
from zocbf_mujoco.playback.story import Story
from zocbf_mujoco.playback.track import Track
from zocbf_mujoco.scenario.loader import load_scenario

TIME = np.arange(30) / 10
RUNAWAY = {"controller": {"use": "constant", "input": [3.0]}, "start__qpos": [6.0]}
BRAKE = {"use": "brake_force", "time_constant": 0.1, "horizon": 2.0}
LAGGING = CART.replace("<motor", '<general dyntype="filter" dynprm="0.1"')
WITH_BOB = CART.replace(
    "</body>", '<body><joint name="bob"/><geom size="0.01" pos="0 0.5 0"/></body></body>'
)


def trace(folder):
    with Path(folder, "trace.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    return {
        name: np.array([row[name] for row in rows], str if name == "status" else float)
        for name in rows[0]
    }


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def replayed_run(loaded, *, filtered=True):
    episode = run_episode(loaded, filtered=filtered)
    results.write_run(Path("run"), episode)
    return episode.summary(), replay(loaded.source, "run", overrides=loaded.overrides)


@pytest.mark.parametrize(
    ("robot", "changes"),
    [
        (CART, {"log__qpos": ["x"]}),
        (CART, {"filter__backup": BRAKE, "filter__rate_limits": 40.0}),
        (CART, {"filter__delay": 1, "plant__delay": 1}),
        (LAGGING, {"filter__lookahead": 3}),
    ],
    ids=["plain", "backup", "delay", "activation"],
)
def test_a_filtered_exact_run_needs_no_intervention_and_is_predicted_exactly(robot, changes):
    run, summary = replayed_run(scenario(robot, **RUNAWAY, **changes))
    assert run["interventions"] > 5
    assert summary["periods"] == run["steps"] - changes.get("filter__delay", 0)
    assert summary["interventions"] == 0
    assert summary["prediction_error_rms"] == {"wall": 0.0}


@pytest.mark.parametrize(("name", "duration"), [("rover", 1.0), ("paper-rollover", 1.6)])
def test_so_do_a_free_base_with_contacts_and_a_system_of_equations(name, duration):
    run, summary = replayed_run(load_scenario(name, {"duration": duration}))
    assert run["interventions"] > 0
    assert (summary["periods"], summary["interventions"]) == (run["steps"], 0)
    assert max(summary["prediction_error_rms"].values()) < 1e-9


def test_in_an_unfiltered_run_it_intervenes_where_the_filter_did_and_before_the_crossing():
    loaded = scenario(**RUNAWAY, filter__backup=BRAKE)
    filtered = run_episode(loaded).trace
    _, summary = replayed_run(loaded, filtered=False)
    first = summary["intervention_spans"][0][0]
    assert first == pytest.approx(filtered["time"][filtered["intervened"]][0])
    assert first < summary["first_crossing"] == 1.7
    # The filter's own inputs differ widely, and the error is still that of the logged ones.
    assert summary["prediction_error_rms"] == {"wall": 0.0}


def test_u_previous_is_the_logged_input_and_not_the_filters():
    loaded, path = scenario(filter__rate_limits=10.0), write_csv(pushed_cart(TIME))
    with log_replay.shadowing(loaded, path) as shadow:
        inputs = np.array([row["u"][0] for row in shadow.run()])
    # Left to itself, the filter would ramp down to -10 in steps of 1.
    assert_allclose([inputs.min(), inputs[-1]], 1.0)


def test_a_trace_of_format_1_is_read():
    old = zocbf.load_recording(FIXTURES / "format-1/run")
    header = "time,status,qpos_0,qvel_0,nominal_force,u_force,h_wall,min_h_wall,slack_wall"
    numbers = np.hstack([old.qpos, old.qvel, old.nominal, old.u, old.h, old.min_h]).tolist()
    rows = zip(old.time.round(9), old.status, numbers, strict=True)
    lines = (",".join(map(str, [time, status, *row, 0, 1, 0.1])) for time, status, row in rows)
    Path("old.csv").write_text("\n".join([f"{header},rollouts,latency_ms", *lines]))
    summary = replay(FIXTURES / "format-1/scenario.toml", "old.csv")
    assert (summary["periods"], summary["interventions"]) == (len(old.time), 0)
    assert summary["min_h"] == pytest.approx(old.h.min())
    with pytest.raises(zocbf.InputError, match=r"has 1 qpos_ columns.*needs 7"):
        replay("arm", "old.csv")


def test_a_crossing_between_two_periods_is_seen():
    time = np.arange(21) / 50
    path = write_csv({"time": time, "slide": np.where(time == 0.14, 10.01, 9.0), "force": 0.0})
    scenario()
    summary = replay("robot.toml", path)
    assert (summary["first_crossing"], summary["min_h"]) == (0.1, pytest.approx(-0.01))


def test_a_passive_joint_is_simulated_unless_a_barrier_reads_it(caplog):
    scenario(WITH_BOB)
    path = write_csv(pushed_cart(TIME[:5]))
    assert replay("robot.toml", path)["periods"] == 5
    assert "which are simulated: bob" in caplog.text
    swing = {"barriers.swing": {"use": "joint_position", "joints": "bob", "high": 1.0}}
    with pytest.raises(zocbf.InputError, match="position of bob, on which the barrier 'swing'"):
        replay("robot.toml", path, overrides=swing)


def test_the_command_writes_a_summary_a_trace_a_plot_and_a_recording(zocbf_cli):
    scenario(CART.replace('"force"', '"=1+1;$x^"'))
    time = np.concatenate([TIME[:10], TIME[15:]])
    columns = pushed_cart(time, mass=0.5)
    columns["u_0"] = columns.pop("u_force")
    status, printed, warned = zocbf_cli("replay", "robot.toml", write_csv(columns), "--out", "out")
    assert status == 1
    assert "wall: slide, upper" in printed
    assert "UNSAFE, first at 2.1 s" in printed
    assert warned.count("warning") == warned.count("1 gap(s)") == 1
    summary, rows = read_json("out/summary.json"), trace("out")
    assert (summary["format_version"], summary["periods"], summary["stretches"]) == (1, 25, 2)
    assert sum(summary["statuses"].values()) == 25
    assert summary["interventions"] == rows["intervened"].sum() > 0
    assert summary["prediction_error"]["wall"] == pytest.approx(0.01)
    assert_allclose(rows["h_wall"], 10 - columns["slide_pos"])
    assert_allclose(rows["prediction_error_wall"], np.where(np.isin(time, [0, 1.5]), np.nan, 0.01))
    assert_array_equal(rows["intervened"], rows["filtered_=1+1;$x^"] != rows["u_=1+1;$x^"])
    assert Path("out/plot.png").read_bytes().startswith(b"\x89PNG")
    story = Story(Track.of(zocbf.load_recording("out")))
    assert story.next_intervention(0) == summary["intervention_spans"][0][0]
    assert story.frame(2.0).data.qpos[0] == pytest.approx(10)
    assert replay("robot.toml", "out")["statuses"] == summary["statuses"]


def test_a_long_logs_recording_is_thinned_without_losing_a_dip(zocbf_cli, monkeypatch):
    monkeypatch.setattr(log_replay, "_MOST_ROWS", 8)
    scenario()
    columns = {"time": TIME, "slide": np.where(TIME == 1.3, 9.99, 0.0), "slide_vel": 1.0, "u": 0.0}
    assert zocbf_cli("replay", "robot.toml", write_csv(columns), "--out", "out")[0] == 0
    recording = zocbf.load_recording("out")
    assert (len(recording.time), len(trace("out")["time"])) == (8, 30)
    assert recording.min_h[3, 0] == pytest.approx(0.01)
    assert [i for i, status in enumerate(recording.status) if status != "nominal"] == [3]


def test_out_never_costs_a_log_a_run_or_a_users_file(zocbf_cli):
    results.write_run(Path("run"), run_episode(scenario(duration=0.5)))
    log = write_csv(pushed_cart(TIME[:5]))
    Path("mine").mkdir()
    shutil.copy(log, "mine/trace.csv")
    Path("bad.csv").write_text("nothing")
    assert zocbf_cli("replay", "robot.toml", log, "--out", "out")[0] == 0
    before = contents(".")
    for arguments, message in [
        (("bad.csv", "--out", "out"), "is not empty"),
        (("bad.csv", "--out", "out", "--force"), "no rows of numbers"),
        (("absent.csv", "--out", "new/out"), "there is no log"),
        ((log, "--out", "mine", "--force"), "no earlier result"),
        ((log, "--out", "run", "--force"), "results of `zocbf run`"),
        (("out/trace.csv", "--out", "out", "--force"), "the log itself"),
        (("out", "--out", "out", "--force"), "the log itself"),
        ((log, "--out", log), "is a file"),
    ]:
        status, _, error = zocbf_cli("replay", "robot.toml", *arguments)
        assert status == 2
        assert message in error
    assert contents(".") == before
    assert not Path("new").exists()
    assert zocbf_cli("replay", "robot.toml", "run", "--out", "out", "--force")[0] == 0
    assert read_json("out/summary.json")["log"] == str(Path("run/trace.csv"))
