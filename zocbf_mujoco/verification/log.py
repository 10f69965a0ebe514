"""The finished episodes of a batch, as a file with a JSON line for each."""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from zocbf_mujoco.errors import InputError, ZocbfError
from zocbf_mujoco.utils import files
from zocbf_mujoco.verification import stored_json

_MOST_LINE_BYTES = 2**24
_MOST_CONVERTED_BYTES = 2**28
_Count = Annotated[int, Field(ge=0, lt=2**63)]


class _Record(stored_json.Shape):
    index: _Count
    filtered: bool
    safe: bool
    min_h: float | None
    error: str | None
    drawn: dict[str, float | list[float]]
    min_h_by_constraint: dict[str, float | None] = Field(default_factory=dict)
    inapplicable: list[str] = Field(default_factory=list)
    statuses: dict[str, _Count] = Field(default_factory=dict)
    steps: _Count = 0
    interventions: _Count = 0
    interventions_by_barrier: dict[str, _Count] = Field(default_factory=dict)
    mismatch: _Count = 0
    deviation: float | None = None
    prediction_error_by_barrier: dict[str, float | None] = Field(default_factory=dict)
    outcome: dict[str, bool | float | None] = Field(default_factory=dict)


class Log:
    """Only each line's place in the file is kept in memory.

    `expected(index)` gives the keys and values by which a line belongs to this batch.
    """

    def __init__(self, path: Path, expected: Callable[[int], dict[str, Any]]) -> None:
        self._path, self._expected = path, expected
        self._offsets: dict[int, int] = {}
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.open("ab").close()
            self._convert()
            self._scan()
        except OSError as error:
            raise InputError(
                f"cannot write {path}: {error.strerror}. Mend that, or give another --out."
            ) from None

    def __contains__(self, index: int) -> bool:
        return index in self._offsets

    def append(self, record: dict[str, Any]) -> None:
        """Add a finished episode. It replaces an earlier one with its index."""
        try:
            with self._path.open("ab") as file:
                self._offsets[record["index"]] = file.tell()
                file.write(files.to_json(record, indent=None).encode())
        except OSError as error:
            raise ZocbfError(
                f"cannot write {self._path}: {error.strerror}. Mend that, and the same command "
                "resumes."
            ) from None

    def read(self, indices: Iterable[int]) -> Iterator[dict[str, Any]]:
        """The records with these indices, in that order."""
        with self._path.open("rb") as file:
            for index in indices:
                file.seek(self._offsets[index])
                yield stored_json.parse(file.readline())

    def sort(self) -> None:
        """Put the lines in order, so that the file does not depend on how it came about."""
        offsets = {}

        def lines() -> Iterator[bytes]:
            offset = 0
            for record in self.read(sorted(self._offsets)):
                line = files.to_json(record, indent=None).encode()
                offsets[record["index"]], offset = offset, offset + len(line)
                yield line

        files.write_atomically(self._path, lines())
        self._offsets = offsets

    def _convert(self) -> None:
        """Undo what an editor may do to the file: UTF-16, UTF-32, or a lone CR after each line."""
        with self._path.open("rb") as file:
            first = file.readline(2**16)
        if 0 < first[:4].count(0) < len(first[:4]) or b"\r" in first.rstrip():
            files.write_atomically(self._path, files.read_text(self._path, _MOST_CONVERTED_BYTES))

    def _scan(self) -> None:
        offset = 0
        with self._path.open("r+b") as file:
            for number, line in enumerate(iter(lambda: file.readline(_MOST_LINE_BYTES), b""), 1):
                if not line.endswith(b"\n") and len(line) < _MOST_LINE_BYTES:
                    # A whole record may lack only its line break.
                    with contextlib.suppress(ValueError):
                        self._offsets[self._index(line)] = offset
                        offset += len(line) + file.write(b"\n")
                    break
                try:
                    if len(line) == _MOST_LINE_BYTES:
                        raise ValueError(f"it exceeds the limit of {_MOST_LINE_BYTES >> 20} MiB")
                    if line.strip():
                        self._offsets[self._index(line)] = offset
                except ValueError as error:
                    raise InputError(
                        f"{self._path}, line {number} is damaged: {error}. Delete the line, and "
                        "that episode is run again."
                    ) from None
                offset += len(line)
        # Cuts off a last line that was torn when the writer died.
        os.truncate(self._path, offset)

    def _index(self, line: bytes) -> int:
        record = stored_json.parse(line)
        stored_json.require(_Record, record)
        if record["safe"] and (record["error"] is not None or (record["min_h"] or 0) < 0):
            raise ValueError("it is marked safe, yet has an error or a min_h below 0")
        for key, value in self._expected(record["index"]).items():
            if record.get(key) != value:
                raise ValueError(f"it is from another batch, since its {key} is not {value}")
        return int(record["index"])
