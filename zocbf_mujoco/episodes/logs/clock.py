"""Turns a time column into seconds: numbers in some unit, ISO 8601 stamps, or times of day."""

import datetime
import itertools
import logging
import re
import statistics
from collections.abc import Sequence
from decimal import Decimal

from zocbf_mujoco.episodes.logs import units
from zocbf_mujoco.episodes.logs.text_table import TextTable
from zocbf_mujoco.errors import InputError

_LARGEST_KEPT = 10**6
"""Times that begin below so many seconds stay as they are. Others count from the first row."""
_EPOCH = (0.9e9, 4.2e9)
"""Seconds since 1970, from about 1998 to 2100."""
_PLAUSIBLE_STEP = (1e-4, 0.5)
"""Seconds between the rows of a robot's log."""
_DAY = 86_400
_STAMP = re.compile(
    r"(?:(\d{4})[-/](\d\d?)[-/](\d\d?)[T _]\s*)?(?:(\d\d?):)?(\d\d?):(\d\d(?:[.,]\d+)?)"
    r"\s*(?:Z|UTC|([-+])(\d\d):?(\d\d)?)?"
)
_log = logging.getLogger(__name__)


class Clock:
    """Reads the time column of one table, row after row."""

    def __init__(
        self,
        table: TextTable,
        column: int,
        unit: str,
        sample: Sequence[tuple[int, list[str]]],
        period: float,
    ) -> None:
        """Without a `unit`, it is told from the first rows, `sample`, where only one fits."""
        self._table, self._column = table, column
        self._origin: Decimal | None = None
        self._last: tuple[Decimal, int, str] | None = None
        self._days = 0
        self._scale = Decimal(1)
        cells = [(line, row[column]) for line, row in sample if column < len(row)]
        if cells and ":" not in cells[0][1]:
            unit = unit or self._evident_unit(cells, period)
            if unit not in units.TIME:
                raise InputError(
                    f"{table.where(table.header_line, column)}: {unit!r} is no unit of time. Set "
                    'time_unit under [log] to "s", "ms", "us" or "ns".'
                )
            self._scale = Decimal(str(units.TIME[unit]))

    @property
    def has_begun(self) -> bool:
        """Whether any row's time was taken."""
        return self._last is not None

    def read(self, line: int, cell: str) -> Decimal:
        """The time in `cell`, in seconds. Decimals keep the nanoseconds of an epoch stamp."""
        if ":" in cell:
            return self._stamp(line, cell.strip())
        time = Decimal(self._table.numeral(line, self._column, cell))
        if time.is_nan():
            raise InputError(
                f"{self._table.where(line, self._column)} has no time. Fill it in, or delete the "
                "row."
            )
        return time * self._scale

    def advance(self, line: int, cell: str, time: Decimal) -> float:
        """The log's own seconds for a `time` that was read, which must not lie before the last."""
        if self._origin is None:
            self._origin = time if abs(time) >= _LARGEST_KEPT or ":" in cell else Decimal(0)
        if self._last is not None and time < self._last[0]:
            raise InputError(
                f"{self._table.where(line, self._column)}: the time goes back to {cell.strip()} "
                f"from {self._last[2].strip()} in line {self._last[1]}. Sort the rows by time, or "
                "save each run in a file of its own."
            )
        self._last = time, line, cell
        return float(time - self._origin)

    def _stamp(self, line: int, cell: str) -> Decimal:
        match = _STAMP.fullmatch(cell)
        try:
            if match is None:
                raise ValueError(cell)
            year, month, day, hour, minute, second, sign, *zone = match.groups("")
            days = datetime.date(int(year), int(month), int(day)).toordinal() if year else None
        except ValueError:
            raise InputError(
                f"{self._table.where(line, self._column)}: {cell[:40]!r} is no time that can be "
                "read in one way only. Write seconds, or stamps like 2025-01-31T14:05:09.250."
            ) from None
        offset = int(f"{sign}1") * (60 * int(zone[0] or 0) + int(zone[1] or 0))
        time = 60 * (60 * int(hour or 0) + int(minute) - offset) + Decimal(second.replace(",", "."))
        if days is None:
            # A time of day starts again at midnight.
            if self._last is not None and self._last[0] - time - _DAY * self._days > _DAY - 3600:
                self._days += 1
            days = self._days
        return time + _DAY * days

    def _evident_unit(self, cells: list[tuple[int, str]], period: float) -> str:
        times = []
        for line, cell in cells:
            try:
                times.append(self.read(line, cell))
            except InputError:
                continue  # It is reported when its row's turn comes.
        steps = [float(b - a) for a, b in itertools.pairwise(times) if b > a]
        if not steps:
            return "s"
        step, longest = statistics.median_low(steps), max(_PLAUSIBLE_STEP[1], 2 * period)
        sizes = {unit: units.TIME[unit] for unit in ("s", "ms", "us", "ns")}
        for unit, size in sizes.items():
            if _EPOCH[0] < float(times[0]) * size < _EPOCH[1] and step * size <= max(longest, 1):
                return unit
        if step <= longest:
            return "s"
        fitting = [u for u, size in sizes.items() if _PLAUSIBLE_STEP[0] <= step * size <= longest]
        where = self._table.where(cells[0][0], self._column)
        # A column that rises by 1 may just count the rows.
        if len(fitting) != 1 or step <= 1:
            raise InputError(
                f"{where}: the rows are {step:g} apart, in a unit that is not stated. Set "
                'time_unit under [log] to "s", "ms", "us" or "ns".'
            )
        _log.warning(
            '%s: the rows are %g apart, which was read as %s. Set time_unit = "%s" under [log] '
            "to confirm it.",
            *(where, step, fitting[0], fitting[0]),
        )
        return fitting[0]
