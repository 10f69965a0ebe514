"""`zocbf verify --scheduler` on clusters that are small, mixed or failing."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from support import read_json

import zocbf_mujoco as zocbf
from zocbf_mujoco.scenario.loader import load_scenario
from zocbf_mujoco.verification import bundle, cluster
from zocbf_mujoco.verification.dispatch import dispatcher

SLOW = {"controller.trouble": "slow"}
posix = pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def finished():
    path = Path("v/episodes.jsonl")
    return path.read_bytes().count(b"\n") if path.exists() else 0


class Farm:
    """A scheduler and its workers on 127.0.0.1, each in a process that a test may kill."""

    def __init__(self, stack):
        self._stack, found = stack, Path("scheduler.json")
        flags = "--port=0", "--dashboard-address=127.0.0.1:0", f"--scheduler-file={found}"
        self.scheduler = self._dask("scheduler", *flags)
        wait_until(lambda: found.exists() and found.read_text().rstrip().endswith("}"))
        self.address = read_json(found)["address"]

    def worker(self, **environment):
        flags = "--nthreads=1", "--no-nanny", "--dashboard-address=127.0.0.1:0"
        return self._dask("worker", self.address, *flags, **environment)

    def start(self, *arguments, **options):
        process = self._stack.enter_context(
            subprocess.Popen([sys.executable, *arguments], **options)
        )
        self._stack.callback(process.kill)
        return process

    def _dask(self, role, *flags, **environment):
        command = "-m", f"distributed.cli.dask_{role}", "--host=127.0.0.1", "--no-dashboard"
        return self.start(*command, *flags, env=os.environ | environment, stderr=subprocess.DEVNULL)


@pytest.fixture
def farm():
    pytest.importorskip("distributed")
    with contextlib.ExitStack() as stack:
        yield Farm(stack)


def test_one_thread_runs_every_episode_and_its_loss_ends_the_batch(planted, farm, monkeypatch):
    monkeypatch.setattr(cluster, "_PATIENCE_SECONDS", 2)
    worker = farm.worker()
    options = {"episodes": 12, "filtered": False, "overrides": SLOW, "scheduler": farm.address}
    with pytest.raises(cluster.ClusterError, match="lost all its workers"):
        zocbf.verify(planted, "v", progress=lambda done, _: done == 3 and worker.kill(), **options)
    assert 3 <= finished() < 12
    farm.worker()
    summary = zocbf.verify(planted, "v", **options)
    assert (finished(), summary["errors"], summary["outcome_counts"]) == (12, 0, {"at_home": 0})


def test_a_late_worker_with_another_version_runs_nothing(planted, farm):
    other = Path("other/mujoco-0.0.1.dist-info").resolve()
    other.mkdir(parents=True)
    (other / "METADATA").write_text("Metadata-Version: 2.1\nName: mujoco\nVersion: 0.0.1\n")
    first = farm.worker()

    def swap(done, total):
        if done == 1:
            first.kill()
            farm.worker(PYTHONPATH=os.pathsep.join([str(other.parent), *sys.path]))

    options = {"episodes": 12, "filtered": False, "overrides": SLOW, "scheduler": farm.address}
    with pytest.raises(cluster.ClusterError, match=r"has mujoco 0\.0\.1 where"):
        zocbf.verify(planted, "v", progress=swap, **options)
    assert finished() <= 2
    with pytest.raises(cluster.ClusterError, match=r"has mujoco 0\.0\.1 where"):
        zocbf.verify(planted, "never", **options)
    assert not Path("never").exists()


@posix
def test_ctrl_c_and_a_lost_scheduler_each_end_in_one_line_and_resume(planted, farm, zocbf_cli):
    farm.worker()
    flags = "verify", planted, "--out=v", "--no-filter", "--set=controller.trouble=slow"
    command = "-m", "zocbf_mujoco", *flags, "--scheduler", farm.address
    for stop, words in [
        (lambda process: process.send_signal(signal.SIGINT), "interrupted"),
        (lambda process: farm.scheduler.kill(), f"scheduler at {farm.address} was lost"),
    ]:
        goal = finished() + 2
        process = farm.start(*command, stderr=subprocess.PIPE, text=True)
        wait_until(lambda goal=goal: finished() >= goal)
        stop(process)
        (line,) = process.communicate(timeout=60)[1].splitlines()
        assert process.returncode == 3 and words in line and "the same command resumes" in line
    kept = set(Path("v/episodes.jsonl").read_text().splitlines())
    zocbf_cli(*flags, "--episodes", len(kept) + 2)
    assert kept < set(Path("v/episodes.jsonl").read_text().splitlines())
    assert read_json("v/summary.json")["errors"] == 0


def test_any_function_of_a_scenario_can_be_dispatched(planted, monkeypatch):
    Path("other_task.py").write_text(
        "def share(scenario, request):\n"
        "    return {'share': scenario.settings.duration / request['parts']}\n"
    )
    monkeypatch.syspath_prepend(Path.cwd())
    from other_task import share

    source = load_scenario(planted)
    packed = bundle.pack(source, filtered=False)
    with dispatcher(share, packed, source.folder, jobs=1, scheduler=None, timeout=30) as run:
        failed, answered = sorted(run({"parts": n} for n in (0, 4)), key=lambda r: r["parts"])
    assert answered == {"parts": 4, "share": 0.25}
    assert failed.keys() == {"parts", "error"} and "ZeroDivisionError" in failed["error"]
