"""What a user's controller, barriers, outcomes and files can and cannot do to a run."""

import csv
import errno
import io
import json
import os
import time
import zipfile
from pathlib import Path

import numpy as np
import pytest
from support import FIXTURES, read_json

import zocbf_mujoco as zocbf
from zocbf_mujoco.episodes import output
from zocbf_mujoco.episodes.episode import run_episode
from zocbf_mujoco.playback.story import Story
from zocbf_mujoco.playback.track import Track
from zocbf_mujoco.scenario.loader import load_scenario
from zocbf_mujoco.utils import files

MODEL = """<mujoco><option gravity="0 0 0" timestep="0.01"><flag contact="disable"/></option>
<worldbody><body name="cart"><joint name="x" type="slide" axis="1 0 0"/>
<geom size=".1" mass="1"/></body><body name="mark" mocap="true"><geom size=".1"/></body></worldbody>
<actuator><motor joint="x" ctrlrange="-10 10"/></actuator></mujoco>"""
SCENARIO = """model = "m.xml"
duration = 1.0
controller.use = "mine.py:act"
filter = { period = 0.1, threads = 1 }
barriers.wall = { use = "joint_position", joints = "x", high = 0.5 }
"""


def write(controller="return [0.0]", more="", code=""):
    Path("m.xml").write_text(MODEL)
    Path("s.toml").write_text(SCENARIO + more)
    Path("mine.py").write_text(
        f"import numpy as np\ndef act(model, data):\n    {controller}\n{code}"
    )


def unfiltered(*arguments, **keywords):
    write(*arguments, **keywords)
    return run_episode(load_scenario("s.toml"), filtered=False)


@pytest.mark.parametrize("field", ["qfrc_applied[0]", "xfrc_applied[1, 0]"])
def test_a_controllers_force_acts_on_the_plant_and_the_filter_sees_it(field):
    episode = unfiltered(f"data.{field} = 2.0; return [0.0]")
    assert episode.final["qvel"] == pytest.approx([2.0]) and not episode.safe
    filtered = run_episode(load_scenario("s.toml", {"duration": 5.0}))
    assert filtered.safe
    assert filtered.trace["u"][-1] == pytest.approx([-2.0], abs=0.1)


def test_a_push_adds_to_the_controllers_force_and_stays_hidden():
    push = 'plant.pushes.a = { body = "cart", time = 0.0, duration = 0.5, force = [1.0, 0.0, 0.0] }'
    once = "if not data.time: data.xfrc_applied[1, 0] = 2.0\n    "
    episode = unfiltered(once + "return [data.xfrc_applied[1, 0] - 2.0]", push)
    assert episode.final["qvel"] == pytest.approx([2.5])
    assert not episode.trace["nominal"].any()


def test_a_controller_moves_a_mocap_body_unless_it_has_a_motion(caplog):
    move = "data.mocap_pos[0, 1] = 1 + data.time; return [0.0]"
    assert unfiltered(move).trace["mocap_pos"][:, 0, 1] == pytest.approx(1 + np.arange(10) / 10)
    assert not caplog.text
    motion = "plant.motions.mark = { amplitude = [1.0, 0.0, 0.0], period = 1.0 }"
    assert not unfiltered(move, motion).trace["mocap_pos"][:, 0, 1].any()
    assert "has a motion" in caplog.text


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("data.qvel[0] = 1", "data.qvel"),
        ("data.ctrl[0] = 1", "data.ctrl"),
        ("model.body_mass[1] = 5", "changed `model`"),
    ],
)
def test_a_write_that_misses_the_plant_is_named_once(caplog, line, words):
    assert unfiltered(f"{line}; return [0.0]", "plant.mass = 2.0").final["qpos"] == [0]
    assert caplog.text.count(words) == 1


def test_a_missing_return_is_named(caplog):
    with pytest.raises(zocbf.InputError, match="returned None at 0 s"):
        unfiltered("data.ctrl[0] = 1")
    assert unfiltered("data.ctrl[0] = 1; return data.ctrl").final["qvel"] == pytest.approx([1])
    assert not caplog.text
    unfiltered(more='outcomes.fell.use = "mine.py:fell"', code="def fell(m, d):\n    d.time > 0")
    assert "'fell' only ever returned None" in caplog.text


@pytest.mark.parametrize(
    ("h", "warns"),
    [
        ("0.19 - np.full(len(u), x.qpos.mean())", True),
        ("0.19 - x.qpos[0, 0] + 0 * u[:, 0]", True),
        ("0.19 - x.qpos.squeeze()[:]", False),
        ("0.19 - x.qpos", False),
    ],
)
def test_each_state_is_judged_alone(caplog, h, warns):
    episode = unfiltered(
        more='barriers.own.use = "mine.py:own"\nstart.qvel = [0.2]',
        code=f"def own(x, u):\n    return {h}",
    )
    assert episode.min_h == pytest.approx(-0.01) and not episode.safe
    assert ("another value alone" in caplog.text) == warns


@pytest.mark.filterwarnings("ignore::zocbf_mujoco.ZocbfWarning")
@pytest.mark.parametrize(("start", "least"), [(5.0, None), (0.1, 0.8)])
def test_a_barrier_that_does_not_apply(zocbf_cli, start, least):
    zone = f"def zone(x, u):\n    return np.where(x.qpos > {start}, 1 - x.qvel, np.inf)"
    write(more='barriers.zone.use = "mine.py:zone"\nstart.qvel = [0.2]', code=zone)
    assert zocbf_cli("run", "s.toml", "--no-filter", "--out", "o")[::2] == (0, "")
    assert read_json("o/summary.json")["min_h_by_constraint"]["zone"] == pytest.approx(least)
    recording = zocbf.load_recording("o")
    assert recording.h[0, 1] == np.inf
    story = Story(Track.of(recording))
    assert (story.frame(0).tightest, story.frame(0).h) == ("wall: x, upper", pytest.approx(0.48))
    assert story.track.scale()[1] == pytest.approx(least or 1)


def test_a_users_names_replace_nothing(zocbf_cli):
    near = '{ use = "joint_near", joint = "x", position = 0.0, within = 9.0 }'
    speed = '{ use = "joint_speed", limit = 9.0 }'
    names = "\n".join(f'barriers."{name}" = {speed}' for name in ("a;\\r=b", "a;\\n=b"))
    same = 'barriers."wall[0]" = { use = "joint_position", joints = "x", high = 7.0 }'
    write("return [5.0]", f"outcomes.verdict = {near}\n{names}\n{same}")
    both_ends = "--set", "barriers.wall.low=-1.0"
    status, out, _ = zocbf_cli("run", "s.toml", "--no-filter", "--out", "o", *both_ends)
    rows = [line.split() for line in out.splitlines()]
    assert status == 1 and ["verdict", "UNSAFE"] in rows and ["outcome", "verdict", "yes"] in rows
    header, *table = csv.reader(Path("o/trace.csv").read_text().splitlines())
    assert len(table) == 10 and {len(row) for row in table} == {len(set(header))}
    least = read_json("o/summary.json")["min_h_by_constraint"]
    assert len(least) == zocbf.load_recording("o").h.shape[1]
    status, _, err = zocbf_cli(
        *("run", "s.toml", "--set", f"outcomes.other={near}"),
        *("--set", "outcomes.other.time_key=verdict"),
    )
    assert status == 2 and "would replace another outcome" in err


@pytest.mark.parametrize("command", [["run", "s.toml"], ["compare", "s.toml"], ["figures"]])
@pytest.mark.parametrize(
    ("out", "words"),
    [("link/a", "is a link"), ("m.xml/a", "is a file"), ("a/" + "b" * 300, "cannot write")],
)
def test_an_unusable_folder_is_found_first(zocbf_cli, command, out, words):
    write("raise SystemExit")
    Path("link").symlink_to("nowhere")
    status, _, err = zocbf_cli(*command, "--out", out)
    assert status == 2 and words in err
    assert not Path("a").exists()


def test_a_broken_default_folder_is_named(zocbf_cli):
    write()
    Path("runs").symlink_to("nowhere")
    assert "runs is a link" in zocbf_cli("run", "s.toml")[2]


def test_a_folder_has_one_writer(zocbf_cli):
    write()
    with output.claimed(Path("o"), "", output.RUN_FILES, force=False):
        status, _, err = zocbf_cli("run", "s.toml", "--out", "o", "--force")
    assert status == 2 and "another zocbf command" in err
    assert zocbf_cli("run", "s.toml", "--out", "o", "--no-filter")[0] == 0
    assert {path.name for path in Path("o").iterdir()} == set(output.RUN_FILES[:4])


@pytest.mark.parametrize("name", [*output.RUN_FILES[:5], "unfiltered", ".lock", "methods.csv"])
def test_force_spares_a_users_file_of_the_same_name(zocbf_cli, name):
    write()
    mine = Path("o", name)
    files.write_atomically(mine, '{"mine": 1}')
    command = "compare" if name == "methods.csv" else "run"
    status, _, err = zocbf_cli(command, "s.toml", "--out", "o", "--force")
    assert status == 2 and str(mine) in err
    assert mine.read_text() == '{"mine": 1}'


def test_a_failed_write_names_its_file_and_keeps_the_old_one(monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    Path("kept").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space left.*kept"):
        files.write_atomically(Path("kept"), "new")
    assert [path.read_text() for path in Path().iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--html", "r.zip"], "is a recording"),
        (["--html", "."], "is a folder"),
        (["--html", "r.zip/a.html"], "is a file"),
        (["--html", "a.gif", "--video", "a.gif"], "both name"),
        (["--html", "a.html", "--video", "a.avi"], ".mp4 or .gif"),
    ],
)
def test_view_checks_its_outputs_first(zocbf_cli, flags, words):
    Path("r.zip").write_bytes((FIXTURES / "format-1/run/recording.zip").read_bytes())
    status, _, err = zocbf_cli("view", "r.zip", "--force", *flags)
    assert status == 2 and words in err
    assert [path.name for path in Path().iterdir()] == ["r.zip"]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        pytest.param("a = " + "[" * 5000 + "]" * 5000, "levels deep", id="arrays"),
        pytest.param("a = " + "{b=" * 40 + "1" + "}" * 40, "levels deep", id="tables"),
        pytest.param("a" + '.b."c"' * 100_000 + " = 1", "levels deep", id="key"),
        pytest.param("a = " + "9" * 400, "beyond 1e308", id="large"),
        pytest.param("a = " + "9" * 9000, "beyond 1e308", id="larger"),
        ("follow = “cart”", "curly quotes"),
        ("plant.mass = 1,5", "with a point"),
        ('files = ["C:\\Users\\me"]', "Windows paths"),
    ],
)
def test_bad_toml_is_refused_quickly(line, words):
    write(more=line + "\n")
    start = time.process_time()
    with pytest.raises(zocbf.InputError, match=words):
        load_scenario("s.toml")
    assert time.process_time() - start < 2


def npy(values):
    np.save(buffer := io.BytesIO(), values)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("member", "change", "words"),
    [
        ("about.json", lambda old: b"[" * 100_000, "nested too deeply"),
        ("about.json", lambda old: b" " * 2**25, "limit of 16 MiB"),
        ("about.json", lambda old: json.dumps(json.loads(old) | {"period": 0}), "period = 0"),
        ("about.json", lambda old: json.dumps(json.loads(old) | {"follow": ["site", 9]}), "site 9"),
        ("arrays/time.npy", lambda old: npy(["a"]), "holds <U1"),
    ],
)
def test_a_damaged_recording_is_named(member, change, words):
    with (
        zipfile.ZipFile(FIXTURES / "format-1/run/recording.zip") as old,
        zipfile.ZipFile("r.zip", "w", zipfile.ZIP_DEFLATED) as new,
    ):
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name == member else old.read(name))
    with pytest.raises(zocbf.InputError, match=words):
        zocbf.load_recording("r.zip")


@pytest.mark.parametrize("spelt", [('"x"', '"é"'), ('joint="x"', 'joint="é"')])
def test_a_models_encoding_is_named(zocbf_cli, spelt):
    Path("m.xml").write_bytes(MODEL.replace(*spelt).encode("cp1252"))
    status, _, err = zocbf_cli("init", "m.xml")
    assert status == 2 and "is not UTF-8 text" in err and "m.xml" in err
