"""`verify`: runs a batch of episodes into a folder, and sums it up."""

import base64
import contextlib
import functools
import itertools
import json
import logging
import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from zocbf_mujoco.episodes import recording
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.scenario.loader import Scenario, load_scenario
from zocbf_mujoco.utils import checks, files
from zocbf_mujoco.verification import bundle, store
from zocbf_mujoco.verification import falsify as search
from zocbf_mujoco.verification import feasibility as definition
from zocbf_mujoco.verification.dispatch import Dispatch, dispatcher
from zocbf_mujoco.verification.episodes import FAILED, answer, request_for
from zocbf_mujoco.verification.log import Log
from zocbf_mujoco.verification.report import Arm, write_report
from zocbf_mujoco.verification.statistics import Tally

_log = logging.getLogger("zocbf_mujoco")
MOST_EPISODES = 10_000_000
_RECORDINGS = 3
_GRID = 41


def verify(
    scenario: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    episodes: int = 299,
    seed: int = 0,
    filtered: bool = True,
    overrides: Mapping[str, Any] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    timeout: float = 600.0,
    confidence: float = 0.95,
    quantile: float = 0.05,
    max_failure_probability: float | None = None,
    falsify: int = 0,
    feasibility: Sequence[str] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> dict[str, Any]:
    """Run episodes drawn from a scenario's ranges, and bound the probability that one fails.

    This is `zocbf verify`. Called again with the same `out`, it resumes or extends the batch.

    Args:
        scenario: A bundled scenario's name, or the path of a TOML file.
        out: The folder for the episodes' log, summary.json and report.html.
        episodes: How many to run. With no failure, 299 bound the probability by 1% at 95%.
        seed: Episode i depends on this and i alone.
        filtered: Whether the filter runs. If so, the batch is also run without it, to compare.
        overrides: Values by the scenario's dotted keys, as `--set` gives them.
        jobs: Episodes at a time, each in a process of its own. By default, one per core.
        scheduler: The address of a Dask scheduler, to run on its workers instead.
        timeout: Seconds of wall time after which an episode has hung, and counts as failed.
        confidence: Of the bounds, in (0, 1).
        quantile: The quantile of min h to bound from below, in (0, 1).
        max_failure_probability: The batch passes if the bound is at most this. By default it
            passes if nothing failed.
        falsify: How many more episodes to spend on a search for the lowest min h.
        feasibility: Two axes, as in `["qpos[0]=0:10", "qvel[0]=-2:6"]`, over which to map where
            an admissible input exists.
        progress: Called with (done, total) as episodes finish.

    Returns:
        What `out`/summary.json then holds. Its `passed` is the verdict.

    Raises:
        InputError: For a bad argument or scenario, or if `out` holds another batch.
        ZocbfError: If the cluster cannot be reached, or is lost.
    """
    overrides = {key: as_toml(value) for key, value in (overrides or {}).items()}
    source = load_scenario(scenario if isinstance(scenario, str) else Path(scenario), overrides)
    filtered = bool(filtered)
    episodes = checks.count("episodes", episodes, 1, MOST_EPISODES)
    seed = checks.count("the seed", seed, 0, 2**63 - 1)
    jobs = None if jobs is None else checks.count("jobs", jobs, 1, 1024)
    timeout = min(checks.number("timeout", timeout, positive=True), 1e6)
    _require_shares(confidence=confidence, quantile=quantile, limit=max_failure_probability)
    if checks.count("falsify", falsify, 0, MOST_EPISODES) and not source.ranges:
        raise InputError("there is nothing to falsify over. Add ranges under [randomize].")
    if jobs is not None and scheduler is not None:
        _log.warning("--jobs has no effect with --scheduler, which uses every worker's threads.")
    folder, packed = Path(out), bundle.pack(source, filtered=filtered)
    identity = {"seed": seed, "filtered": filtered}
    store.require_usable(folder, packed, identity)
    feasible = None if feasibility is None else _feasibility(source, feasibility)
    workers = dispatcher(
        answer,
        packed,
        source.folder,
        jobs=jobs,
        scheduler=scheduler,
        timeout=timeout,
        failed=FAILED,
    )
    with workers as run, store.claimed(folder, packed, identity) as manifest:
        places = {filtered: folder} | ({False: folder / "unfiltered"} if filtered else {})
        logs = {
            kind: Log(place / "episodes.jsonl", functools.partial(request_for, seed, filtered=kind))
            for kind, place in places.items()
        }
        searched = None
        if falsify:
            searched = Log(folder / "falsification.jsonl", lambda index: {"filtered": filtered})
        # A stale verdict must not outlive an interrupted extension.
        for name in ("summary.json", "report.html"):
            (folder / name).unlink(missing_ok=True)
        done = itertools.count(1 + sum(i in log for log in logs.values() for i in range(episodes)))

        def advance() -> None:
            if progress is not None:
                progress(next(done), len(logs) * episodes + falsify)

        arms = []
        for kind, log in logs.items():
            missing = (i for i in range(episodes) if i not in log)
            for record in run(request_for(seed, i, kind) for i in missing):
                log.append(record | {"drawn": source.draw(record["seed"]).drawn})
                advance()
            log.sort()
            tally = Tally(log.read(range(episodes)), episodes, source.settings.barriers)
            _record_worst(places[kind] / "worst", tally, run, seed, kind)
            arms.append(Arm(kind, log, tally, tally.summary(confidence, quantile), places[kind]))
        summary = {"format_version": store.FORMAT_VERSION, "scenario": source.name, "seed": seed}
        summary |= {"filtered": filtered, "overrides": source.overrides, **arms[0].summary}
        summary["unfiltered"] = arms[1].summary if filtered else None
        summary["feasibility"] = feasible and feasible.summary()
        summary["falsification"] = None
        if searched is not None:
            summary["falsification"] = search.falsify(
                source.ranges,
                run,
                searched,
                filtered=filtered,
                budget=falsify,
                seed=seed,
                advance=advance,
            )
        _require_unchanged(source, packed, folder, filtered)
        summary["max_failure_probability"] = max_failure_probability
        summary["passed"] = _passed(summary)
        summary["versions"] = manifest["versions"]
        write_report(folder, source, summary, arms, feasible)
        files.write_atomically(folder / "summary.json", files.to_json(summary))
    return dict(json.loads(files.to_json(summary)))


def as_toml(value: Any) -> Any:
    """An override in the types of TOML, which are all that reach a worker."""
    if isinstance(value, Mapping):
        return {key: as_toml(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_toml(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _require_shares(**shares: float | None) -> None:
    for name, value in shares.items():
        if value is not None and not 0 < checks.number(f"the {name}", value) < 1:
            raise InputError(f"the {name} must lie between 0 and 1, such as 0.05; got {value!r}.")


def _feasibility(source: Scenario, axes: Sequence[str]) -> definition.FeasibilityMap:
    if len(axes) != 2:
        raise InputError("feasibility needs two axes, such as qpos[0]=0:10 and qvel[0]=-2:6.")
    return definition.feasibility_map(source, *(definition.parse_axis(a, _GRID) for a in axes))


def _record_worst(folder: Path, tally: Tally, run: Dispatch, seed: int, filtered: bool) -> None:
    wanted = {i: folder / f"episode-{i}" for i in tally.worst(_RECORDINGS, errors=False)}
    for stale in set(folder.glob("episode-*")) - set(wanted.values()):
        # The user may keep files of their own here, such as a video of the episode.
        if re.fullmatch(r"episode-\d+", stale.name) and not stale.is_symlink():
            with contextlib.suppress(OSError):
                (stale / recording.FILE_NAME).unlink(missing_ok=True)
                stale.rmdir()
    missing = [i for i, place in wanted.items() if not (place / recording.FILE_NAME).exists()]
    for reply in run(request_for(seed, i, filtered) | {"record": True} for i in missing):
        if "recording" in reply:
            path = wanted[reply["index"]] / recording.FILE_NAME
            files.write_atomically(path, base64.b64decode(reply["recording"]))


def _require_unchanged(source: Scenario, packed: bytes, folder: Path, filtered: bool) -> None:
    change = bundle.difference(packed, bundle.pack(source, filtered=filtered))
    if change:
        raise InputError(
            f"{change} from when the episodes began. Give another --out in place of {folder}."
        )


def _passed(summary: dict[str, Any]) -> bool:
    if summary["max_failure_probability"] is not None:
        return bool(summary["failure_probability_upper"] <= summary["max_failure_probability"])
    return not summary["failures"] and not (summary["falsification"] or {}).get("failures")
