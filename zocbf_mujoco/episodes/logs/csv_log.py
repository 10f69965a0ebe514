"""Reads a CSV file's rows into a robot's signals."""

import itertools
import logging
import math
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from zocbf_mujoco.episodes.logs.clock import Clock
from zocbf_mujoco.episodes.logs.columns import Columns, is_time
from zocbf_mujoco.episodes.logs.series import BLOCK_ROWS
from zocbf_mujoco.episodes.logs.signals import Kind, Signals
from zocbf_mujoco.episodes.logs.text_table import TextTable
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.utils.checks import Array

LARGEST_VALUE = 1e10
"""MuJoCo takes a state beyond this to have diverged."""
QUATERNION_TOLERANCE = 0.1
"""How far a logged quaternion's length may be from 1."""
_MOST_FOOTER_ROWS = 20
_log = logging.getLogger(__name__)


def read_csv(path: Path, signals: Signals) -> None:
    """Fill `signals` from the table in `path`."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None
    with file:
        table = TextTable(path, file, lambda name: is_time(name, signals.names.time))
        columns, rows = Columns(table, signals), table.rows()
        sample = list(itertools.islice(rows, BLOCK_ROWS))
        clock = Clock(table, columns.time, columns.time_unit, sample, signals.period)
        parsed = _parsed(table, columns, clock, itertools.chain(sample, rows))
        count = 0
        while block := list(itertools.islice(parsed, BLOCK_ROWS)):
            _store(table, columns, signals, np.array(block))
            count += len(block)
    signals.finish()
    _check_filled(table, columns, signals, count)
    # Inputs that are blank in most rows were logged only when they changed.
    states = max(each.position.count for each in signals.coordinates)
    if any(2 * each.series.count < states for each in signals.inputs):
        signals.input_timeout = math.inf


def _parsed(
    table: TextTable, columns: Columns, clock: Clock, rows: Iterable[tuple[int, list[str]]]
) -> Iterator[list[float]]:
    """Each row's line, time and used values. A footer or a last row that was cut is left out."""
    used = [column for source in columns.sources for column in source.columns]
    needed = max(columns.time + 1, max(used) + 1, table.width)
    faults: list[InputError] = []
    for line, cells in rows:
        try:
            _check_width(table, line, cells, needed)
            time = clock.read(line, cells[columns.time])
        except InputError as fault:
            faults.append(fault)
            if len(faults) > _MOST_FOOTER_ROWS:
                raise faults[0] from None
            continue
        if faults:
            raise faults[0]
        seconds = clock.advance(line, cells[columns.time], time)
        yield [line, seconds, *table.numbers(line, cells, used)]
    if faults and not clock.has_begun:
        raise faults[0]
    if faults:
        _log.warning("the last %d row(s) were left out: %s", len(faults), faults[0])


def _check_width(table: TextTable, line: int, cells: list[str], needed: int) -> None:
    names = len(table.names)
    if len(cells) < needed or (len(cells) > names and "".join(cells[names:]).strip()):
        raise InputError(
            f"{table.path}, line {line} has {len(cells)} cell(s), and the header in line "
            f"{table.header_line} has {names}. Give each row one cell for each column; a decimal "
            "comma needs another separator, or quotes."
        )


def _store(table: TextTable, columns: Columns, signals: Signals, block: Array) -> None:
    lines, times, first = block[:, 0].astype(int), block[:, 1], 2
    rotations = [each.position for each in signals.coordinates if each.kind is Kind.ROTATION]
    for series, used, factors in columns.sources:
        values = block[:, first : first + len(used)]
        first += len(used)
        for row, column in np.argwhere(abs(values) >= LARGEST_VALUE)[:1]:
            raise InputError(
                f"{table.where(lines[row], used[column])}: {values[row, column]:g} is beyond any "
                "robot. Correct it, or leave the cell blank."
            )
        if series in rotations:
            lengths = np.linalg.norm(values, axis=1)
            for row in np.flatnonzero(abs(lengths - 1) > QUATERNION_TOLERANCE)[:1]:
                raise InputError(
                    f"{table.where(lines[row], used[0])}: the quaternion that begins here has "
                    f"length {lengths[row]:.3g}, not 1. Correct its four cells, or blank them."
                )
        series.extend(times, values * factors)


def _check_filled(table: TextTable, columns: Columns, signals: Signals, rows: int) -> None:
    velocities = [each.velocity for each in signals.coordinates]
    for series, used, _ in columns.sources:
        if not series.count and series not in velocities:
            raise InputError(
                f"{table.where(table.header_line, used[0])} is blank in every row. Fill it in, or "
                "name another column under [log]."
            )
    stamps = max(source.series.count for source in columns.sources)
    spacing = min(source.series.spacing or math.inf for source in columns.sources)
    if rows > 4 * stamps and spacing > 1.5 * signals.period:
        raise InputError(
            f"{table.where(table.header_line, columns.time)}: {rows:,} rows share {stamps:,} time "
            f"stamp(s), too few for a period of {signals.period:g} s. Save more digits of the time."
        )
