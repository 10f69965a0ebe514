"""What `zocbf verify` does with folders, stored files, names and infinite barriers."""

import io
import json
import math
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
from support import FIXTURES, read_json

import zocbf_mujoco as zocbf
from zocbf_mujoco.plots import style
from zocbf_mujoco.verification import batch, verdict
from zocbf_mujoco.verification import plots as plots
from zocbf_mujoco.verification.episodes import least_h
from zocbf_mujoco.verification.log import Log
from zocbf_mujoco.verification.statistics import Tally

STORED = FIXTURES / "format-1/verification"
COMMAND = "verify", FIXTURES / "format-1/scenario.toml", "--no-filter", "--episodes=2", "--jobs=1"
LINE = (STORED / "episodes.jsonl").read_text().splitlines()[0]
NESTED = "[" * 100_000 + "]" * 100_000


def tree():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(f"{name}.json", content)
    return buffer.getvalue()


def changed(**keys):
    return json.dumps(json.loads(LINE) | keys) + "\n"


def record(**keys):
    return {"safe": True, "min_h": 1.0, "error": None, "drawn": {}} | keys


def summary_of(*records):
    figures = Tally(records, len(records)).summary(0.95, 0.05)
    return figures | {"scenario": "s", "filtered": False, "unfiltered": None}


@pytest.fixture
def no_work(monkeypatch):
    for name in ("dispatcher", "_feasibility"):
        monkeypatch.setattr(batch, name, lambda *given, **more: pytest.fail("the work began"))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("scenario.zip", zipped(mine="my only copy")),
        ("manifest.json", b'{"name": "my site"}'),
        ("report.html", b"mine"),
        (".lock", b"mine"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_users_folder_is_left_as_it_was(zocbf_cli, no_work, name, content):
    Path("v").mkdir()
    Path("v", name).write_bytes(content)
    before = tree()
    status, _, err = zocbf_cli(*COMMAND, "--out", "v")
    assert status == 2 and name in err and "Give another --out" in err
    assert tree() == before


@pytest.mark.parametrize(
    ("out", "words"), [("file", "is a file"), ("file/v", "is a file"), ("a/" + "v" * 300, "cannot")]
)
def test_an_unusable_folder_is_found_before_the_work(zocbf_cli, no_work, out, words):
    Path("file").touch()
    status, _, err = zocbf_cli(
        *COMMAND, "--out", out, "--feasibility", "qpos[0]=0:1", "qvel[0]=0:1"
    )
    assert status == 2 and words in err
    assert list(tree()) == [Path("file")]


def test_a_start_cut_short_resumes_and_a_stale_recording_alone_is_removed(zocbf_cli):
    Path("v").mkdir()
    shutil.copy(STORED / "scenario.zip", "v")
    assert zocbf_cli(*COMMAND, "--out", "v")[0] == 1
    for name in ("episode-7", "episode-8"):
        shutil.copytree("v/worst/episode-0", f"v/worst/{name}")
    mine = Path("v/worst/episode-7/video.mp4"), Path("v/worst/episode-1.gif")
    for path in mine:
        path.write_text("mine")
    assert zocbf_cli(*COMMAND, "--out", "v")[0] == 1
    assert [path.read_text() for path in mine] == ["mine", "mine"]
    assert not Path("v/worst/episode-8").exists()
    assert sorted(p.parent.name[-1] for p in Path("v").rglob("recording.zip")) == ["0", "1"]


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("manifest.json", NESTED, "nests deeper"),
        ("manifest.json", " " * 2**21, "limit of 1 MiB"),
        ("manifest.json", '{"format_version": 1, "seed": 0, "filtered": false}', "versions is"),
        ("manifest.json", '{"format_version": 2}', "Upgrade"),
        ("scenario.zip", zipped(scenario=bytes(2**25)), "far larger"),
        ("scenario.zip", zipped(scenario=NESTED), "nests deeper"),
        ("scenario.zip", zipped(scenario='{"document": 1, "overrides": 2}'), "is damaged"),
        ("episodes.jsonl", NESTED + "\n", "line 1 is damaged: it nests deeper"),
        ("episodes.jsonl", changed(more=json.loads("[" * 200 + "]" * 200)), "nests deeper"),
        ("episodes.jsonl", "x" * (2**24 + 1), "limit of 16 MiB"),
        ("episodes.jsonl", changed(min_h="0.5"), "min_h is not valid"),
        ("episodes.jsonl", changed(min_h=-1.0), "marked safe"),
        ("episodes.jsonl", changed(index=1), "another batch, since its seed"),
        ("episodes.jsonl", changed(filtered=True), "another batch, since its filtered"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_a_damaged_stored_file_is_refused_with_its_cause(zocbf_cli, name, content, words):
    shutil.copytree(STORED, "v")
    content = content.encode() if isinstance(content, str) else content
    Path("v", name).write_bytes(content)
    status, _, err = zocbf_cli(*COMMAND, "--out", "v")
    assert status == 2 and words in err
    assert Path("v", name).read_bytes() == content


@pytest.mark.parametrize(
    ("encoding", "ending"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-8", "\r")]
)
def test_episodes_that_an_editor_saved_again_are_kept(encoding, ending):
    lines = (STORED / "episodes.jsonl").read_text().splitlines()
    path = Path("episodes.jsonl")
    path.write_bytes("".join(line + ending for line in reversed(lines)).encode(encoding))
    log = Log(path, lambda index: {})
    log.sort()
    assert path.read_text().splitlines() == lines
    assert list(log.read([1])) == [json.loads(lines[1])]


def test_a_last_record_without_a_line_break_is_kept():
    path = Path("episodes.jsonl")
    path.write_text(LINE)
    log = Log(path, lambda index: {})
    log.append(json.loads(changed(index=1)))
    assert 0 in log and path.read_text() == LINE + "\n" + changed(index=1)


def test_an_outcome_never_replaces_or_imitates_a_row():
    outcome = {"failures": False, "backup periods": True, "a\nfailures": False, "goal": True}
    outcome |= {"median t (s)": True, "t": 0.5}
    rows = verdict.comparison(summary_of(record(safe=False, outcome=outcome)))[1]
    assert ["failures", "1"] in rows
    assert rows[-6:] == [
        ["outcome 'failures'", "0"],
        ["outcome 'backup periods'", "1"],
        ["outcome 'a\\nfailures'", "0"],
        ["goal", "1"],
        ["median t (s)", "1"],
        ["outcome 'median t (s)'", "0.5"],
    ]


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, math.inf),
        ({"safe": False, "inapplicable": ["a", "b"]}, math.inf),
        ({"safe": False, "inapplicable": ["a"]}, -math.inf),
        ({"safe": False}, -math.inf),
        ({"safe": False, "inapplicable": ["a", "b"], "error": "diverged"}, -math.inf),
    ],
)
def test_null_is_plus_infinity_only_where_the_record_proves_it(keys, expected):
    assert (
        least_h(record(min_h=None, min_h_by_constraint={"a": None, "b": None}, **keys)) == expected
    )


@pytest.mark.parametrize(
    ("finite", "idle", "least", "bound"),
    [(0, 59, "inf", "inf"), (0, 58, "inf", "no bound"), (1, 58, "1", "1"), (1, 99, "1", "inf")],
)
def test_episodes_in_which_no_barrier_applied_sort_last(finite, idle, least, bound):
    nothing = record(min_h=None, min_h_by_constraint={"a": None})
    rows = dict(verdict.comparison(summary_of(*[record()] * finite, *[nothing] * idle))[1])
    assert (rows["least min h"], rows["5% quantile of min h, at least"]) == (least, bound)


def test_a_barrier_that_seldom_applies_is_verified_and_falsified(planted):
    planted.with_name("zone.py").write_text(
        "import numpy as np\n"
        "def h(x, u):\n"
        "    return np.where(x.qvel[:, 0] > 1.25, 1.9 - x.qvel[:, 0], np.inf)\n"
    )
    planted.write_text(
        planted.read_text().replace('use = "joint_position", high = 10.0', 'use = "zone.py:h"')
    )
    options = {"episodes": 8, "filtered": False, "falsify": 40, "jobs": 1}
    summary = zocbf.verify(planted, "v", overrides={"start.qpos": np.zeros(1)}, **options)
    lines = Path("v/episodes.jsonl").read_text().splitlines()
    speeds = np.array([json.loads(line)["drawn"]["start.qvel.0"] for line in lines])
    assert 0 < summary["inapplicable_episodes"] == (speeds <= 1.25).sum() < 8
    assert summary["errors"] == 0 and summary["min_h"] == pytest.approx(1.9 - speeds.max())
    assert summary["falsification"]["worst"]["min_h"] < 0
    assert summary == read_json("v/summary.json")
    page = Path("v/report.html").read_text()
    assert "&lt;b&gt;wall&lt;/b&gt;" in page and "<script>" not in page


def test_extreme_numbers_are_plotted():
    records = [
        record(min_h=h, min_h_by_constraint={"wall": h}, drawn={"seed": 1e17})
        for h in (1.7e308, -1.7e308, 5e-324)
    ]
    tallies = {"filtered": Tally(records, 3)}
    histogram, failures = plots.min_h_figure(tallies, ["wall"]), plots.parameter_figure(tallies)
    assert sum(bar.get_height() for bar in histogram.axes[0].patches) == 1
    assert "2 not shown" in histogram.axes[0].get_title()
    assert failures.axes[0].lines[0].get_ydata().tolist() == [0]
    assert all(style.png(figure).startswith(b"\x89PNG") for figure in (histogram, failures))
