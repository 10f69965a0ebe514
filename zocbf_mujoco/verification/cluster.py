"""Runs requests on a Dask cluster, and says why when the cluster can no longer run them."""

import asyncio
import contextlib
import json
import logging
import time
import warnings
from collections.abc import Callable
from concurrent import futures
from typing import Any

from zocbf_mujoco.episodes import results
from zocbf_mujoco.errors import InputError, ZocbfError
from zocbf_mujoco.utils import extras
from zocbf_mujoco.verification import isolation

_CONNECT_SECONDS = 10
_FIRST_WORKER_SECONDS = 60
# How long a scheduler may be silent, or have no worker left.
_PATIENCE_SECONDS = 30
_CLOSE_SECONDS = 3
_CENSUS_SECONDS = 0.5
# These log a traceback for each broken connection, which our one message stands for.
_LOGGERS = ("distributed", "distributed.client", "tornado.application")


class ClusterError(ZocbfError):
    """The cluster stopped serving. Every answer that it gave is valid."""


class Cluster:
    """A connection to the scheduler at `address`, for one job."""

    def __init__(self, job: isolation.Job, bundle: bytes, address: str) -> None:
        self._dask = extras.require("distributed", "cluster", "--scheduler")
        self._job, self._address, self._versions = job, address, results.versions()
        self._threads, self._counted, self._staffed = 0, -_CENSUS_SECONDS, time.monotonic()
        self._fetching: set[futures.Future[None]] = set()
        with contextlib.ExitStack() as stack:
            for log in map(logging.getLogger, _LOGGERS):
                stack.callback(log.setLevel, log.level)
                log.setLevel(logging.CRITICAL + 1)
            self._client = self._connect()
            stack.callback(self._disconnect)
            self._await_workers()
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                # A task, unlike scattered data, outlives the workers that hold its result.
                self._bundle = self._submit(bytes, bundle)
            self._cleanup = stack.pop_all()

    def capacity(self) -> int:
        """The workers' threads, or 1 while new workers may still come."""
        if time.monotonic() - self._counted >= _CENSUS_SECONDS:
            self._count_threads()
            if self._threads:
                self._staffed = self._counted
            elif self._counted - self._staffed > _PATIENCE_SECONDS:
                raise ClusterError(
                    f"the cluster at {self._address} lost all its workers, and none joined within "
                    f"{_PATIENCE_SECONDS:g} s. Start new workers."
                )
        return max(1, self._threads)

    def submit(self, request: str) -> futures.Future[dict[str, Any]]:
        """Start a request, given as JSON, on a worker."""
        remote = self._submit(_checked_run(self._versions, self._job), self._bundle, request)
        answer: futures.Future[dict[str, Any]] = futures.Future()

        async def deliver() -> None:
            # asyncio would print the traceback of an error that came after the first.
            try:
                answer.set_result(await self._fetch(remote))
            except Exception as error:
                answer.set_exception(error)

        fetching = asyncio.run_coroutine_threadsafe(deliver(), self._client.loop.asyncio_loop)
        self._fetching.add(fetching)
        fetching.add_done_callback(self._fetching.discard)
        return answer

    def close(self) -> None:
        """End the job's processes on the workers, and disconnect."""
        self._cleanup.close()

    def _connect(self) -> Any:
        if not isinstance(self._address, str) or not self._address.strip():
            raise InputError("the scheduler must be an address, such as tcp://HOST:8786.")
        try:
            return self._dask.Client(self._address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except Exception as error:
            raise InputError(
                f"no Dask scheduler answers at {self._address} ({error}). Give the address that "
                "`dask scheduler` prints, such as tcp://HOST:8786."
            ) from None

    def _await_workers(self) -> None:
        deadline = time.monotonic() + _FIRST_WORKER_SECONDS
        while not self._count_threads():
            if time.monotonic() > deadline:
                raise ClusterError(
                    f"the cluster at {self._address} had no worker for {_FIRST_WORKER_SECONDS:g} "
                    f"s. Start one with: dask worker {self._address}"
                )
            time.sleep(0.1)
        self._staffed = self._counted
        # Only an early notice: each request checks again where it runs.
        found = {}
        with contextlib.suppress(Exception):
            found = self._client.run(
                _version_reader(self._versions),
                on_error="ignore",
                callback_timeout=_PATIENCE_SECONDS,
            )
        for worker, versions in found.items():
            self._require_versions(worker, versions)

    def _count_threads(self) -> int:
        try:
            self._threads = sum(self._client.nthreads(callback_timeout=_PATIENCE_SECONDS).values())
        except Exception:
            raise self._lost() from None
        self._counted = time.monotonic()
        return self._threads

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return self._client.submit(function, *arguments, pure=False)
        except Exception:
            if self._client.status == "running" and not self._scheduler_reset():
                raise
            raise self._lost() from None

    def _scheduler_reset(self) -> bool:
        return hasattr(self, "_bundle") and bool(self._bundle.cancelled())

    async def _fetch(self, remote: Any) -> dict[str, Any]:
        try:
            worker, versions, answer = await remote
        except self._dask.KilledWorker:
            raise ClusterError(
                f"workers of the cluster at {self._address} keep dying. See their logs, and check "
                "that they have enough memory."
            ) from None
        except (Exception, asyncio.CancelledError) as error:
            if remote.status != "error":
                raise self._lost() from None
            raise ClusterError(
                f"a worker of the cluster at {self._address} cannot run the scenario ({error!r}). "
                "See its log, and mend or stop it."
            ) from None
        self._require_versions(worker, versions)
        return dict(json.loads(answer))

    def _require_versions(self, worker: str, found: dict[str, str | None]) -> None:
        differences = [
            (f"{name} {found[name]}" if found[name] else f"no {name}")
            + f" where {wanted} is needed"
            for name, wanted in self._versions.items()
            if found[name] != wanted
        ]
        if differences:
            raise ClusterError(
                f"worker {worker} has {', and '.join(differences)}. Install the same versions "
                "there as on this machine, or stop that worker."
            )

    def _lost(self) -> ClusterError:
        return ClusterError(
            f"the Dask scheduler at {self._address} was lost or restarted. Check that it runs."
        )

    def _disconnect(self) -> None:
        for future in self._fetching.copy():
            future.cancel()
        # A worker that is gone has taken its children with it.
        with contextlib.suppress(Exception):
            if self._client.status == "running":
                self._client.run(
                    _closer(self._job["name"]), on_error="ignore", callback_timeout=_CLOSE_SECONDS
                )
        with contextlib.suppress(Exception):
            self._client.close(timeout=_CLOSE_SECONDS)


# Inner functions travel as code, so these run even where this package is missing or differs.


def _version_reader(wanted: dict[str, str]) -> Callable[[], dict[str, str | None]]:
    def installed() -> dict[str, str | None]:
        from importlib import metadata

        found: dict[str, str | None] = dict.fromkeys(wanted)
        for name in wanted:
            with contextlib.suppress(metadata.PackageNotFoundError):
                found[name] = metadata.version(name)
        return found

    return installed


def _checked_run(wanted: dict[str, str], job: isolation.Job) -> Callable[[bytes, str], Any]:
    installed = _version_reader(wanted)

    def zocbf(bundle: bytes, request: str) -> tuple[str, dict[str, str | None], str | None]:
        from distributed import get_worker

        found, answer = installed(), None
        if found == wanted:
            from zocbf_mujoco.verification.isolation import run

            answer = json.dumps(run(job, bundle, request))
        return get_worker().address, found, answer

    return zocbf


def _closer(name: str) -> Callable[[], None]:
    def close_job() -> None:
        from zocbf_mujoco.verification.isolation import close

        close(name)

    return close_job
