"""The trace and the recording of a replay, laid out as those of a run are."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from typing import Any

from zocbf_mujoco.episodes import recording, results
from zocbf_mujoco.episodes.episode import STATUSES, distinct
from zocbf_mujoco.episodes.log_replay import Row, Shadow
from zocbf_mujoco.model import mjcf

_UNRECORDED = ("applied", "slack")


def trace_lines(shadow: Shadow, rows: Iterable[Row]) -> Iterator[bytes]:
    """trace.csv, a line at a time. Its `u_` columns are the log's, so it is a log itself."""
    world, inputs, constraints = shadow.world, shadow.world.input_names, shadow.constraints
    for number, row in enumerate(rows):
        groups = {
            "state" if world.spec is None else "qpos": (row["qpos"], range(len(row["qpos"]))),
            "qvel": (row["qvel"], range(len(row["qvel"]))),
            "nominal": (row["nominal"], inputs),
            "u": (row["applied"], inputs),
            "filtered": (row["u"], inputs),
        } | {name: (row[name], constraints) for name in ("h", "min_h", "slack", "prediction_error")}
        if not number:
            yield _header(f"{name}_{each}" for name, (_, names) in groups.items() for each in names)
        numbers = (value for values, _ in groups.values() for value in values.tolist())
        cells = row["time"], STATUSES[row["status"]], *numbers, int(row["intervened"])
        yield f"{','.join(map(str, cells))}\n".encode()


def recording_of(shadow: Shadow) -> bytes:
    """The logged motion, with the log's input as the nominal one and the filter's as `u`."""
    world = shadow.world
    about: dict[str, Any] = {
        "scenario": world.scenario.name,
        "period": world.period * shadow.stride,
        "inputs": world.input_names,
        "limits": [world.inputs.low, world.inputs.high],
        "constraints": shadow.constraints,
        "labels": shadow.labels,
        "statuses": STATUSES,
        "follow": world.followed,
        "factors": [world.settings.parameters.factors],
        "summary": shadow.summary(),
        "versions": results.versions(),
    }
    arrays = {name: rows for name, rows in shadow.overview.items() if name not in _UNRECORDED}
    return recording.encode(about, arrays, {} if world.spec is None else mjcf.pack(world.spec))


def _header(names: Iterable[str]) -> bytes:
    # The prefixes keep a user's name from being read as a spreadsheet formula.
    header = distinct([re.sub(r"[\x00-\x1f\x85\u2028\u2029]", " ", name) for name in names])
    # In many locales a spreadsheet splits at a semicolon that is not quoted.
    quoting: Any = csv.QUOTE_ALL if ";" in "".join(header) else csv.QUOTE_MINIMAL
    text = io.StringIO()
    csv.writer(text, lineterminator="\n", quoting=quoting).writerow([*header, "intervened"])
    return f"time,status,{text.getvalue()}".encode(errors="replace")
