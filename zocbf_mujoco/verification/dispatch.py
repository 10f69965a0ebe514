"""Hands episodes to joblib: on this machine's cores, or on a Dask cluster."""

import contextlib
import json
import uuid
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import joblib

from zocbf_mujoco import extras, results
from zocbf_mujoco.errors import InputError, ZocbfError
from zocbf_mujoco.verification import isolation

Request = dict[str, Any]
Dispatch = Callable[[Iterable[Request]], Iterator[dict[str, Any]]]
"""Gives each request joined with its answer, in the order in which they finish."""

_CONNECT_SECONDS = 10
_WORKER_SECONDS = 60


@contextlib.contextmanager
def dispatcher(
    bundle: bytes, home: Path, *, jobs: int | None, scheduler: str | None, timeout: float
) -> Iterator[Dispatch]:
    job = uuid.uuid4().hex
    with contextlib.ExitStack() as stack:
        if scheduler is None:
            # The work is in child processes, so threads are enough to wait for them.
            config = {"backend": "threading", "n_jobs": jobs or joblib.cpu_count()}
            stack.callback(isolation.close, job)
        else:
            client = stack.enter_context(_connect(scheduler))
            config = {"backend": "dask", "client": client, "n_jobs": -1}
            stack.callback(_close_on_workers, client, job)
        stack.enter_context(joblib.parallel_config(**config))
        task, local = joblib.delayed(isolation.run), None if scheduler else str(home)

        def dispatch(requests: Iterable[Request]) -> Iterator[dict[str, Any]]:
            parallel = joblib.Parallel(return_as="generator_unordered", batch_size=1)
            yield from parallel(task(job, bundle, local, timeout, json.dumps(r)) for r in requests)

        yield dispatch


def _connect(address: str) -> Any:
    distributed = extras.require("distributed", "cluster", "--scheduler")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from None
    try:
        client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        for name, versions in client.run(results.versions).items():
            if versions != results.versions():
                raise ZocbfError(f"worker {name} has {versions}, not {results.versions()}")
    except Exception as error:
        client.close()
        raise ZocbfError(
            f"the cluster needs workers with the same zocbf_mujoco and libraries: {error}"
        ) from None
    return client


def _close_on_workers(client: Any, job: str) -> None:
    # A worker that is gone has taken its children with it.
    with contextlib.suppress(Exception):
        client.run(isolation.close, job, on_error="ignore")
