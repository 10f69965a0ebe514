"""Runs each request in a child process, so that a hang or a crash costs that request alone."""

import base64
import contextlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
import threading
from typing import Any, TypedDict

from zocbf_mujoco.errors import ZocbfError
from zocbf_mujoco.verification import worker

_START_SECONDS = 300
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

_lock = threading.Lock()
# By job. A closed job keeps its entry, as None, so that a late task starts nothing.
_children: dict[str, list["_Child"] | None] = {}


class Job(TypedDict):
    """What all requests of one command share. It is plain data, so it can go to any worker."""

    name: str
    task: str
    """The function that answers a request, as MODULE:NAME."""
    home: str | None
    """The scenario's own folder, on the machine that has it."""
    timeout: float
    failed: dict[str, Any]
    """The answer, besides "error", to a request that raises, hangs or crashes."""


class _Child:
    def __init__(self) -> None:
        self.busy, self.timed_out = True, False
        self._folder = tempfile.mkdtemp(prefix="zocbf-")
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", worker.__name__, self._folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(sys.path)},
            # Ctrl-C must reach the parent alone, or it would pass for an episode's crash.
            start_new_session=True,
        )

    def ask(self, message: dict[str, Any], seconds: float) -> dict[str, Any] | None:
        """The answer; None if the child died or was killed for taking too long."""
        assert self._process.stdin is not None and self._process.stdout is not None
        timer = threading.Timer(seconds, self._time_out)
        timer.daemon = True
        timer.start()
        try:
            self._process.stdin.write(json.dumps(message).encode() + b"\n")
            self._process.stdin.flush()
            return dict(json.loads(self._process.stdout.readline()))
        except (OSError, ValueError):
            return None
        finally:
            timer.cancel()

    def end(self) -> int:
        self._process.kill()
        status = self._process.wait()
        for pipe in (self._process.stdin, self._process.stdout):
            with contextlib.suppress(OSError):
                assert pipe is not None
                pipe.close()
        shutil.rmtree(self._folder, ignore_errors=True)
        return status

    def _time_out(self) -> None:
        self.timed_out = True
        self._process.kill()


def run(job: Job, bundle: bytes, text: str) -> dict[str, Any]:
    """The JSON request in `text`, joined with its answer."""
    name, timeout = job["name"], job["timeout"]
    request = json.loads(text)
    # Twice, because a child that the system killed is no fault of the episode's.
    for _ in range(2):
        child = _idle_child(name) or _new_child(job, bundle)
        reply = child.ask(request, timeout)
        if reply is not None:
            child.busy = False
            return dict(request | reply)
        with _lock, contextlib.suppress(ValueError):
            (_children.get(name) or []).remove(child)
        status = child.end()
        if child.timed_out:
            return dict(
                request | worker.failure(job["failed"], f"hung: no result within {timeout:g} s")
            )
    return dict(
        request | worker.failure(job["failed"], f"crashed its process, with status {status}")
    )


def close(job: str) -> None:
    """End the processes of the job with this name, and start no more for it."""
    with _lock:
        children, _children[job] = _children.get(job), None
    for child in children or []:
        child.end()


def _idle_child(job: str) -> _Child | None:
    with _lock:
        for child in _children.get(job) or []:
            if not child.busy:
                child.busy = True
                return child
    return None


def _new_child(job: Job, bundle: bytes) -> _Child:
    opening = {**job, "bundle": base64.b64encode(bundle).decode()}
    for _ in range(2):
        with _lock:
            children = _children.setdefault(job["name"], [])
            if children is None:
                raise ZocbfError("the job was stopped.")
            children.append(child := _Child())
        if child.ask(opening, _START_SECONDS) is not None:
            return child
    raise ZocbfError(
        f"a worker process did not start (status {child.end()}). Check that there is free memory, "
        f"and room in {tempfile.gettempdir()}."
    )
