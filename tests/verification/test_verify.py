import json
import shlex
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from planted import RARE_PROBABILITY
from support import FIXTURES, read_json

import zocbf_mujoco as zocbf

SLOW = {"controller.trouble": "slow"}


def lines(folder):
    return [json.loads(line) for line in Path(folder, "episodes.jsonl").read_text().splitlines()]


def wait_for_lines(folder, count):
    path, deadline = Path(folder, "episodes.jsonl"), time.monotonic() + 60
    while not path.exists() or path.read_bytes().count(b"\n") < count:
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_a_batch_its_bound_and_its_replays(zocbf_cli, planted):
    status, out, _ = zocbf_cli("verify", planted, "--episodes", 12, "--out", "v")
    summary = read_json("v/summary.json")
    assert (status, summary["episodes"], summary["failures"], summary["errors"]) == (0, 12, 0, 0)
    assert summary["failure_probability_upper"] == pytest.approx(1 - 0.05 ** (1 / 12))
    assert "0 of 12 episodes failed" in out
    bare = lines("v/unfiltered")
    assert [r["safe"] for r in bare] == [r["drawn"]["start.qvel.0"] <= 1.5 for r in bare]
    assert 0 < summary["unfiltered"]["failures"] == sum(not r["safe"] for r in bare)
    worst = min(lines("v"), key=lambda record: record["min_h"])
    zocbf_cli("run", planted, "--seed", worst["seed"], "--out", "again")
    assert read_json("again/summary.json")["min_h"] == worst["min_h"]
    kept = zocbf.load_recording(f"v/worst/episode-{worst['index']}")
    assert np.array_equal(kept.qpos, zocbf.load_recording("again").qpos)
    for limit, expected in ((0.3, 0), (0.2, 1)):
        flags = "--episodes", 12, "--out", "v", "--max-failure-probability", limit
        assert zocbf_cli("verify", planted, *flags)[0] == expected


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
def test_any_job_count_interruption_or_extension_gives_the_same_file(planted):
    zocbf.verify(planted, "whole", episodes=24, jobs=1, filtered=False, overrides=SLOW)
    command = [sys.executable, "-m", "zocbf_mujoco", "verify", planted, "--out", "v", "--jobs=2"]
    command += ["--no-filter", "--set", "controller.trouble=slow", "--episodes=20"]
    for count, stop in ((2, signal.SIGINT), (8, signal.SIGKILL)):
        process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
        wait_for_lines("v", count)
        process.send_signal(stop)
        # The pipe closes only when every worker has gone too.
        assert "Traceback" not in process.communicate(timeout=30)[1]
        assert len(lines("v")) < 20 and not Path("v/summary.json").exists()
    with Path("v/episodes.jsonl").open("a") as file:
        file.write('{"index": 19, "seed": 12')
    zocbf.verify(planted, "v", episodes=24, jobs=2, filtered=False, overrides=SLOW)
    for name in ("episodes.jsonl", "summary.json"):
        assert Path("v", name).read_bytes() == Path("whole", name).read_bytes()


def test_a_folder_made_from_something_else_is_refused(planted):
    options = {"episodes": 1, "filtered": False}
    zocbf.verify(planted, "v", **options)
    before = Path("v/episodes.jsonl").read_bytes()
    for change, words in [
        ({"seed": 1}, "its seed is 0"),
        ({"filtered": True}, "its filtered is False"),
        ({"overrides": {"duration": 2.0}}, "duration differs"),
        ({"overrides": {"randomize.start.qvel.0": [0, 1]}}, "randomize differs"),
    ]:
        with pytest.raises(zocbf.InputError, match=words):
            zocbf.verify(planted, "v", **options | change)
    for name, old, new in (("rail.xml", 'mass="1"', 'mass="2"'), ("neighbour.py", "0.0", "0.25")):
        file = planted.with_name(name)
        text = file.read_text()
        file.write_text(text.replace(old, new))
        with pytest.raises(zocbf.InputError, match=r"(model|neighbour\.py) differs"):
            zocbf.verify(planted, "v", **options)
        file.write_text(text)
    with pytest.raises(zocbf.InputError, match="no verification"):
        zocbf.verify(planted, "home", **options)
    assert Path("v/episodes.jsonl").read_bytes() == before


@pytest.mark.parametrize(
    ("trouble", "words"),
    [
        ("print('noise'); 1 / 0", "ZeroDivisionError"),
        ("while True: pass", "hung"),
        ("os._exit(7)", "crashed its process, with status 7"),
        ("model.actuator_gear[0, 0] = 1e15; globals()['FORCE'] = -1", "diverged"),
    ],
)
def test_a_troubled_episode_counts_against_safety(planted, trouble, words):
    overrides = {"controller.trouble": trouble}
    summary = zocbf.verify(planted, "v", episodes=6, filtered=False, overrides=overrides, timeout=2)
    troubled = [r for r in lines("v") if r["drawn"]["start.qvel.0"] > 1.7]
    assert troubled and all(words in r["error"] and not r["safe"] for r in troubled)
    assert summary["error_episodes"] == [r["index"] for r in troubled]
    assert summary["episodes"] == 6 and summary["failures"] >= summary["errors"] == len(troubled)
    assert words in Path("v/report.html").read_text()


def test_the_falsifier_finds_a_rare_failure_outside_the_bound(zocbf_cli, planted):
    flags = "--no-filter", "--episodes", 10, "--falsify", 400, "--out", "v"
    status, out, _ = zocbf_cli("verify", planted.with_name("rare.toml"), *flags)
    summary = read_json("v/summary.json")
    assert (status, summary["episodes"], summary["failures"]) == (1, 10, 0)
    assert summary["falsification"]["first_failure"] < 400 < 0.2 / RARE_PROBABILITY
    command = next(line for line in out.splitlines() if "zocbf run" in line).split(": zocbf ")[1]
    assert zocbf_cli(*shlex.split(command), "--out", "again")[0] == 1
    assert read_json("again/summary.json")["min_h"] == summary["falsification"]["worst"]["min_h"]


def test_the_feasible_states_match_the_closed_form():
    axes = "qpos[0]=0.003:11.003", "qvel[0]=-2:12"
    summary = zocbf.verify(
        "double-integrator-wall", "v", episodes=1, filtered=False, feasibility=axes
    )
    p, v, _, admissible = np.loadtxt("v/feasibility.csv", delimiter=",", skiprows=1).T
    exact = 0.1 * (10 - p) - 0.01 - 0.1 * v >= -0.05
    assert np.array_equal(admissible, exact)
    assert summary["feasibility"]["safe_states_without_input"] == (~exact & (p <= 10)).sum() > 0


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--episodes", 0], "episodes must be"),
        (["--confidence", 95], "between 0 and 1"),
        (["--set", "filter.gamma=3"], "(0, 1]"),
        (["--feasibility", "qpos[0]=0:1", "qvel[3]=0:1"], "no coordinate qvel[3]"),
        (["--feasibility", "p", "v"], "LOW:HIGH"),
    ],
)
def test_bad_input_is_refused_before_any_episode(zocbf_cli, planted, flags, words):
    status, _, err = zocbf_cli("verify", planted, *flags)
    assert status == 2 and words in err
    assert not Path("runs").exists()


def test_a_cluster_with_a_worker_killed_gives_the_same_episodes(planted, tmp_path_factory):
    distributed = pytest.importorskip("distributed")
    local = zocbf.verify(planted, "local", episodes=30, filtered=False, overrides=SLOW)
    options = {"n_workers": 0, "host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp://"}
    with distributed.LocalCluster(**options) as cluster:
        address = cluster.scheduler_address
        start = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--nthreads=1"]
        start += ["--host=127.0.0.1", "--no-nanny", "--no-dashboard"]
        workers = [subprocess.Popen(start, cwd=tmp_path_factory.mktemp("worker")) for _ in "ab"]
        try:
            cluster.wait_for_workers(2)
            remote = zocbf.verify(
                planted,
                "remote",
                episodes=30,
                filtered=False,
                overrides=SLOW,
                scheduler=address,
                progress=lambda done, total: done == 8 and workers[0].kill(),
            )
            assert [worker.poll() is None for worker in workers] == [False, True]
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    # The workers never ran the scenario's code from the client's folder.
    assert (local["outcome_counts"], remote["outcome_counts"]) == ({"at_home": 30}, {"at_home": 0})
    assert [r | {"outcome": 0} for r in lines("remote")] == [
        r | {"outcome": 0} for r in lines("local")
    ]


def test_the_report_in_a_browser(planted, page):
    zocbf.verify(planted, "v", episodes=8)
    Path("alone").mkdir()
    report, fetched = Path(shutil.copy("v/report.html", "alone")).resolve(), []
    page.on("request", lambda request: fetched.append(request.url))
    page.goto(report.as_uri())
    assert [url for url in fetched if not url.startswith("data:")] == [report.as_uri()]
    assert "0 of 8 episodes failed" in page.inner_text("#verdict")
    assert page.title() == "Safety verification: s"
    assert "<b>wall</b>" in page.inner_text("body")
    assert "passed" not in page.inner_text("#verdict").lower()
    widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
    assert len(widths) >= 2 and min(widths) > 500
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_a_folder_of_format_1_extends(caplog):
    shutil.copytree(FIXTURES / "format-1/verification", "v")
    stored = lines("v")
    summary = zocbf.verify(FIXTURES / "format-1/scenario.toml", "v", episodes=3, filtered=False)
    assert summary["episodes"] == 3 and lines("v")[:2] == stored
    assert len(summary["versions"]) == 2 and "other versions" in caplog.text
