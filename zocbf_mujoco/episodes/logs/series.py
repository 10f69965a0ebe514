"""One logged quantity against time, kept in a temporary file and read back in blocks."""

import bisect
import os
from collections.abc import Iterator, Sequence
from typing import IO

import numpy as np

from zocbf_mujoco.utils.checks import Array

SAME_TIME = 1e-6
"""Seconds within which two stamps are one instant. An epoch stamp as a float is no finer."""
BLOCK_ROWS = 1024


class Series:
    """Samples in order of time. Of several with one stamp, the last counts."""

    def __init__(self, file: IO[bytes], width: int) -> None:
        """Many series can share one `file`."""
        self.file, self.width = file, width
        self.count = 0
        self.last_time = -np.inf
        self.low, self.high = np.full(width, np.inf), np.full(width, -np.inf)
        self._blocks: list[tuple[int, int]] = []
        self._first_times: list[float] = []
        self._spacings: list[float] = []
        self._appended: list[tuple[float, ...]] = []
        self._pending = np.empty((0, 1 + width))

    def append(self, time: float, values: Sequence[float]) -> None:
        """Add one sample."""
        self._appended.append((time, *values))
        self.last_time = time
        if len(self._appended) == BLOCK_ROWS:
            self._take_appended()

    def extend(self, times: Array, values: Array) -> None:
        """Add samples, (n,) and (n, width). Those with a value that is not finite are left out."""
        new = np.column_stack([times, values])
        rows = np.concatenate([self._pending, new[np.isfinite(new).all(axis=1)]])
        rows = rows[np.diff(rows[:, 0], append=np.inf) > SAME_TIME]
        # The last row waits, since the next may have the same stamp.
        while len(rows) > BLOCK_ROWS:
            self._write(rows[:BLOCK_ROWS])
            rows = rows[BLOCK_ROWS:]
        self._pending = rows

    def finish(self) -> None:
        """Store what is pending. The series can be read from now on."""
        self._take_appended()
        if len(self._pending):
            self._write(self._pending)
            self._pending = self._pending[:0]

    @property
    def first_time(self) -> float:
        """The stamp of the first sample."""
        return self._first_times[0]

    @property
    def spacing(self) -> float:
        """The usual seconds between samples; 0 if there is only one."""
        return float(np.median(self._spacings)) if self._spacings else 0.0

    def blocks(self) -> Iterator[tuple[Array, Array]]:
        """All samples, as times and values, a block at a time."""
        for index in range(len(self._blocks)):
            rows = self._read(index)
            yield rows[:, 0], rows[:, 1:]

    def at(self, times: Array, *, is_quaternion: bool = False) -> Array:
        """The values at ascending `times`, interpolated; a sample's own where there is one."""
        stamps, values = self._around(times[0], times[-1])
        before = np.maximum(np.searchsorted(stamps, times + SAME_TIME, "right") - 1, 0)
        after = np.minimum(before + 1, len(stamps) - 1)
        since, span = times - stamps[before], stamps[after] - stamps[before]
        between = (since > SAME_TIME) & (span > 0)
        share = np.divide(since, span, out=np.zeros(len(times)), where=between)[:, None]
        first, second = values[before], values[after]
        if is_quaternion:
            # q and −q are one attitude, and a logger may switch between them.
            second = np.where(np.vecdot(first, second)[:, None] < 0, -second, second)
        result: Array = first + share * (second - first)
        if is_quaternion:
            length = np.linalg.norm(result, axis=1, keepdims=True)
            result = np.where(abs(length - 1) < 1e-12, result, result / length)
        return result

    def held(self, starts: Array, seconds: float) -> Array:
        """The mean over `seconds` from each of `starts`, with each sample held until the next."""
        stamps, values = self._around(starts[0], starts[-1] + seconds)
        first, last = (
            np.maximum(np.searchsorted(stamps, edge, "right") - 1, 0)
            for edge in (starts + SAME_TIME, starts + seconds - SAME_TIME)
        )
        steps = values[:-1] * np.diff(stamps)[:, None]
        area = np.concatenate([np.zeros((1, self.width)), np.cumsum(steps, axis=0)])
        until_start = area[first] + values[first] * (starts - stamps[first])[:, None]
        until_end = area[last] + values[last] * (starts + seconds - stamps[last])[:, None]
        # A value that is only repeated comes back bit for bit, so that a limit is not passed.
        changes = np.cumsum(np.diff(values, axis=0, prepend=values[:1]) != 0, axis=0)
        is_steady = changes[first] == changes[last]
        return np.where(is_steady, values[first], (until_end - until_start) / seconds)

    def _around(self, start: float, end: float) -> tuple[Array, Array]:
        first = max(bisect.bisect_right(self._first_times, start) - 1, 0)
        last = min(bisect.bisect_right(self._first_times, end) + 1, len(self._blocks))
        rows = np.concatenate([self._read(index) for index in range(first, last)])
        return rows[:, 0], rows[:, 1:]

    def _take_appended(self) -> None:
        if self._appended:
            rows, self._appended = np.array(self._appended, np.float64), []
            self.extend(rows[:, 0], rows[:, 1:])

    def _write(self, rows: Array) -> None:
        self._blocks.append((self.file.seek(0, os.SEEK_END), rows.nbytes))
        self.file.write(rows.tobytes())
        self._first_times.append(float(rows[0, 0]))
        if len(rows) > 1:
            # The lower median, so that one gap among few samples is not taken for the rule.
            self._spacings.append(float(np.quantile(np.diff(rows[:, 0]), 0.5, method="lower")))
        self.count += len(rows)
        self.last_time = max(self.last_time, float(rows[-1, 0]))
        self.low = np.minimum(self.low, rows[:, 1:].min(axis=0))
        self.high = np.maximum(self.high, rows[:, 1:].max(axis=0))

    def _read(self, index: int) -> Array:
        offset, size = self._blocks[index]
        self.file.seek(offset)
        return np.frombuffer(self.file.read(size)).reshape(-1, 1 + self.width)
