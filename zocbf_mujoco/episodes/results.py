"""The files of a run's folder."""

import contextlib
import csv
import io
import re
from collections.abc import Collection, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from zocbf_mujoco.episodes import recording
from zocbf_mujoco.episodes.episode import STATUSES, Episode, distinct
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.model import mjcf
from zocbf_mujoco.scenario.world import World
from zocbf_mujoco.utils import files

RUNS = Path("runs")
TWIN = "unfiltered"
PLOT = "plot.png"
SUMMARY = "summary.json"
LOCK = ".lock"
RUN_FILES = (SUMMARY, PLOT, "trace.csv", recording.FILE_NAME)
_COUNTS = ("rollouts", "latency_ms", "intervened", "mismatch")
_RECORDED = (
    "time qpos qvel act mocap_pos mocap_quat ctrl u nominal h min_h status intervened mismatch"
)


def fresh_folder(name: str) -> Path:
    """`runs/NAME`, or `runs/NAME-2` and so on where that is taken."""
    RUNS.mkdir(exist_ok=True)
    folder, number = RUNS / name, 1
    while True:
        try:
            folder.mkdir()
        except FileExistsError:
            number += 1
            folder = RUNS / f"{name}-{number}"
        else:
            return folder


def require_writable(folder: Path, *, force: bool) -> None:
    """Refuse, before any work is done, a folder that is unusable or, without `force`, in use."""
    files.require_folder(folder)
    if not force and folder.is_dir() and any(path.name != LOCK for path in folder.iterdir()):
        raise InputError(f"{folder} is not empty. Give another --out, or --force to overwrite.")


def side_by_side(columns: Collection[dict[str, str]]) -> list[list[str]]:
    """A row for each name in any column: the name, then each column's entry or a blank."""
    names = dict.fromkeys(name for column in columns for name in column)
    return [[name, *(column.get(name, "") for column in columns)] for name in names]


def versions() -> dict[str, str]:
    """The installed versions of the packages on which a result depends."""
    return {name: metadata.version(name) for name in ("zocbf_mujoco", "mujoco", "numpy", "scipy")}


def about(episode: Episode) -> dict[str, Any]:
    """What a reader of the episode's arrays needs to know."""
    return about_world(episode.world, episode.constraints, episode.labels)


def about_world(world: World, constraints: Sequence[str], labels: Sequence[str]) -> dict[str, Any]:
    """The same for any run of that world."""
    return {
        "scenario": world.scenario.name,
        "period": world.period,
        "inputs": world.input_names,
        "limits": [world.inputs.low, world.inputs.high],
        "constraints": constraints,
        "labels": labels,
        "statuses": STATUSES,
        "follow": world.followed,
        "factors": [world.settings.parameters.factors, world.settings.plant.factors],
    }


def recording_of(episode: Episode, extras: dict[str, Any] | None = None) -> bytes:
    """The episode as a recording's bytes, with the arrays in `extras` added."""
    header = about(episode) | {"summary": episode.summary(), "versions": versions()}
    trace, spec = episode.trace, episode.world.spec
    if spec is None:
        nothing = np.empty((episode.steps, 0))
        trace = dict.fromkeys(_RECORDED.split(), nothing) | trace | {"qpos": trace["state"]}
    arrays = {name: trace[name] for name in _RECORDED.split()} | (extras or {})
    return recording.encode(header, arrays, {} if spec is None else mjcf.pack(spec))


def write_run(folder: Path, episode: Episode, extras: dict[str, Any] | None = None) -> None:
    """Trace, recording and summary. The summary goes last, so it vouches for the other two."""
    trace, recorded = _trace_csv(episode), recording_of(episode, extras)
    _remove_run(folder)
    files.write_atomically(folder / "trace.csv", trace)
    files.write_atomically(folder / recording.FILE_NAME, recorded)
    files.write_atomically(folder / SUMMARY, files.to_json(episode.summary()))


def _remove_run(folder: Path) -> None:
    """An earlier run's plot or twin would pass for the new one's."""
    for place in (folder, folder / TWIN):
        for name in RUN_FILES:
            if (place / name).is_file():
                (place / name).unlink()
    with contextlib.suppress(OSError):
        (folder / TWIN).rmdir()


def _trace_csv(episode: Episode) -> str:
    trace, inputs = episode.trace, episode.world.input_names
    labels: dict[str, Any] = {name: range(trace[name].shape[1]) for name in episode.state_names}
    labels |= {"nominal": inputs, "u": inputs}
    labels |= {name: episode.constraints for name in ("h", "min_h", "slack") if name in trace}
    # Later columns come last, so that the earlier ones keep their places.
    split = sum(map(len, labels.values()))
    labels |= {name: episode.constraints for name in ("prediction_error",) if name in trace}
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    # The prefix also keeps a user's name from being read as a spreadsheet formula.
    header = [f"{name}_{label}" for name, each in labels.items() for label in each]
    header = list(distinct([re.sub(r"[\x00-\x1f\x85\u2028\u2029]", " ", name) for name in header]))
    # In many locales a spreadsheet splits at a semicolon that is not quoted.
    quoting = csv.QUOTE_ALL if ";" in "".join(header) else csv.QUOTE_MINIMAL
    csv.writer(text, lineterminator="\n", quoting=quoting).writerow(  # type: ignore[arg-type, unused-ignore]
        ["time", "status", *header[:split], *_COUNTS, *header[split:]]
    )
    numbers = np.hstack([trace[name] for name in labels])
    for i, row in enumerate(numbers.tolist()):
        cost = int(trace["rollouts"][i]), round(1e3 * trace["seconds"][i], 4)
        flags = int(trace["intervened"][i]), int(trace["mismatch"][i])
        time, status = round(float(trace["time"][i]), 9), STATUSES[trace["status"][i]]
        writer.writerow([time, status, *row[:split], *cost, *flags, *row[split:]])
    return text.getvalue()
