"""Runs a function of a scenario many times: on this machine's cores, or on a Dask cluster."""

import contextlib
import itertools
import json
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent import futures
from pathlib import Path
from typing import Any, Protocol

import joblib

from zocbf_mujoco.scenario.loader import Scenario
from zocbf_mujoco.verification import cluster, isolation

Request = dict[str, Any]
Task = Callable[[Scenario, Request], dict[str, Any]]
"""A function at the top of a module that workers can import. Both dictionaries are JSON."""
Dispatch = Callable[[Iterable[Request]], Iterator[dict[str, Any]]]
"""Gives each request joined with its answer, in the order in which they finish."""

_POLL_SECONDS = 0.5


class _Pool(Protocol):
    def capacity(self) -> int:
        """How many requests can run at once. Raises if no more answers can be expected."""

    def submit(self, request: str) -> futures.Future[dict[str, Any]]:
        """Start a request, given as JSON."""

    def close(self) -> None:
        """End whatever still runs."""


@contextlib.contextmanager
def dispatcher(
    task: Task,
    bundle: bytes,
    home: Path,
    *,
    jobs: int | None,
    scheduler: str | None,
    timeout: float,
    failed: Mapping[str, Any] | None = None,
) -> Iterator[Dispatch]:
    """Gives a function that answers requests with `task`, on the scenario in `bundle`.

    The answer to a request that raises, hangs or crashes is `failed`, with its cause as "error".
    """
    job = isolation.Job(
        name=uuid.uuid4().hex,
        task=f"{task.__module__}:{task.__qualname__}",
        home=str(home) if scheduler is None else None,
        timeout=timeout,
        failed=dict(failed or {}),
    )
    pool: _Pool = (
        _Cores(job, bundle, jobs or joblib.cpu_count())
        if scheduler is None
        else cluster.Cluster(job, bundle, scheduler)
    )
    with contextlib.closing(pool):
        yield lambda requests: _answers(pool, iter(requests))


def _answers(pool: _Pool, requests: Iterator[Request]) -> Iterator[dict[str, Any]]:
    pending: set[futures.Future[dict[str, Any]]] = set()
    while True:
        # Twice the capacity keeps every thread busy, without queueing a whole batch.
        room = max(0, 2 * pool.capacity() - len(pending))
        pending |= {pool.submit(json.dumps(each)) for each in itertools.islice(requests, room)}
        if not pending:
            return
        done, pending = futures.wait(pending, _POLL_SECONDS, futures.FIRST_COMPLETED)
        # Answers come before an error, so that none that arrived is lost.
        for future in sorted(done, key=lambda each: each.exception() is not None):
            yield future.result()


class _Cores:
    def __init__(self, job: isolation.Job, bundle: bytes, count: int) -> None:
        self._job, self._bundle, self._count = job, bundle, count
        # The work is in child processes, so threads are enough to wait for them.
        self._threads = futures.ThreadPoolExecutor(count)

    def capacity(self) -> int:
        return self._count

    def submit(self, request: str) -> futures.Future[dict[str, Any]]:
        return self._threads.submit(isolation.run, self._job, self._bundle, request)

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        isolation.close(self._job["name"])
