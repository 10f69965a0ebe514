"""A height map in CSV, as spreadsheets, pandas and people save it."""

import logging
from pathlib import Path

import numpy as np

from zocbf_mujoco.errors import InputError
from zocbf_mujoco.robots.rover.terrain import MOST_POINTS, require_size
from zocbf_mujoco.utils.checks import Array
from zocbf_mujoco.utils.delimited import decimal_marks, delimiter_of, may_be_thousands, split_cells

SHRINK = "Scale the map down."
_MOST_LINES = 2**18
_PADDING = ',;|" \t\xa0'
_log = logging.getLogger(__name__)

_Line = tuple[int, str]


def read_table(path: Path, text: str, header: bool | None, row_labels: bool | None) -> Array:
    """The heights in `text`. `header` and `row_labels` are None where the user did not say."""
    lines, delimiter = _lines(path, text)
    if not lines:
        return np.empty((0, 0))
    if header is None and row_labels is None and _has_pandas_labels(path, lines, delimiter):
        header = row_labels = True
    lines = lines[bool(header) :]
    marks = decimal_marks((line for _, line in lines[:256]), delimiter)
    rows: list[Array] = []
    for number, line in lines:
        where = f"{path}, line {number}"
        cells = _cells(where, line, delimiter)[bool(row_labels) :]
        rows.append(_heights(where, cells, marks))
        if len(cells) != len(rows[0]):
            raise InputError(f"{where} has {len(cells)} heights, but the first has {len(rows[0])}.")
    values = np.array(rows)
    # A table that does not begin in a sheet's first column.
    if values.size and all(line.startswith(delimiter) for _, line in lines) and not row_labels:
        values = values[:, np.isfinite(values).any(axis=0).argmax() :]
        _log.warning("%s begins with empty columns, which were left out.", path)
    if all(line.endswith(delimiter) for _, line in lines):
        _log.warning("%s ends with an empty column, which was left out.", path)
    if values.ndim != 2 or min(values.shape) < 2 or not np.isfinite(values).all():
        return values
    _warn_of_points(path, values)
    top = header is None and _are_labels(path, values, "row", "header")
    left = row_labels is None and _are_labels(path, values[int(top) :].T, "column", "row_labels")
    return values[int(top) :, int(left) :]


def _lines(path: Path, text: str) -> tuple[list[_Line], str]:
    """The lines with content, by number, and their delimiter. Nothing is parsed yet."""
    if text.count("\n") > _MOST_LINES:
        raise InputError(f"{path} has more than the limit of {_MOST_LINES:,} lines. {SHRINK}")
    lines = [
        (number, line.strip(" \xa0"))
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(" \xa0") and not line.startswith(("# ", "sep=", '"sep='))
    ]
    filled = [line for line in lines if line[1].strip(_PADDING)]
    if not filled:
        return [], ","
    delimiter = delimiter_of(filled[-1][1][:4096])
    # The margin leaves room for labels. The exact limit applies once they are gone.
    points = 0
    for _, line in filled:
        points += _count(line, delimiter)
        if points > 1.25 * MOST_POINTS:
            require_size(max(points, len(filled) * _count(line, delimiter)), SHRINK)
    emptied = [n for n, line in lines if delimiter in line and not line.strip(_PADDING)]
    # Below a title, an empty row is not the fault to name.
    first = next((n for n, line in filled if _count(line, delimiter) > 1), 0)
    for number in emptied:
        if first < number < filled[-1][0]:
            raise InputError(
                f"{path}, line {number} is a row with no heights. Fill it in, or delete the line."
            )
    if emptied:
        _log.warning("%s, line %d is a row with no heights, and was left out.", path, emptied[0])
    return filled, delimiter


def _count(line: str, delimiter: str) -> int:
    if delimiter == " ":
        return len(line.split(maxsplit=2 * MOST_POINTS))
    return line.rstrip(_PADDING).count(delimiter) + 1


def _cells(where: str, line: str, delimiter: str) -> list[str]:
    return split_cells(where, line.rstrip(f"{delimiter} \t"), delimiter)


def _has_pandas_labels(path: Path, lines: list[_Line], delimiter: str) -> bool:
    """An empty corner, columns numbered from 0, and rows numbered from 0."""
    corner, *columns = (cell.strip() for cell in _cells(str(path), lines[0][1], delimiter))
    return (
        not corner
        and columns == [str(i) for i in range(len(columns))]
        and all(line.partition(delimiter)[0] == str(i) for i, (_, line) in enumerate(lines[1:]))
    )


def _heights(where: str, cells: list[str], marks: str) -> Array:
    if "." in marks:
        try:
            return np.fromiter(map(float, cells), np.float64, len(cells))
        except ValueError:
            pass
    return np.array([_height(where, cell.strip(), marks) for cell in cells])


def _height(where: str, cell: str, marks: str) -> float:
    if may_be_thousands(cell, marks):
        raise InputError(
            f"{where}: {cell!r} may be thousands or a decimal. Write every height with the same "
            "decimal mark, and none between thousands."
        )
    try:
        # A comma that survived the split is a decimal one.
        return float(cell.replace(",", ".").replace("−", "-") or "nan")
    except ValueError:
        raise InputError(
            f"{where}: {cell[:40]!r} is not a height. Keep only the numbers, or set header = true "
            "or row_labels = true to skip the first row or column."
        ) from None


def _are_labels(path: Path, values: Array, what: str, key: str) -> bool:
    """Whether the first row of `values` is evidently labels. Warns if it only may be."""
    first, rest = values[0], values[1:]
    # The corner belongs to neither the row's labels nor the column's.
    steps = np.diff(first if len(first) < 5 else first[1:])
    counts = first[-1] in (len(first) - 2, len(first) - 1, len(first)) and (steps == 1).all()
    evenly = len(steps) > 2 and steps[0] and np.allclose(steps, steps[0], rtol=1e-3, atol=0)
    a_slope = np.allclose(np.diff(rest[0])[-len(steps) :], steps, rtol=0.25, atol=0)
    if not (evenly or (counts and (len(first) > 2 or (rest % 1).any()))) or a_slope:
        return False
    seen = f"{path}: the first {what} runs {first[0]:g}, {first[1]:g} and on in even steps"
    if counts and len(first) > 3 and len(rest) > 1 and (rest % 1 != 0).mean() > 0.5:
        _log.warning(
            "%s, and was skipped as labels. Set %s = true to confirm, or false.", seen, key
        )
        return True
    if what == "row" and len(first) > 2 and counts and not first[0]:
        raise InputError(
            f"{path} begins with the column numbers 0, 1, 2. Set header = true to skip them, or "
            "false if they are heights."
        )
    _log.warning("%s, and was read as heights. Set %s = true if it is labels, or false.", seen, key)
    return False


def _warn_of_points(path: Path, values: Array) -> None:
    if values.shape[1] == 3:
        across, along = (len(np.unique(column)) for column in values.T[:2])
        if min(across, along) > 1 and across * along == len(values):
            _log.warning(
                "%s looks like x, y, z points, but was read as a grid 3 heights wide. "
                "Save a row of heights for each y.",
                path,
            )
