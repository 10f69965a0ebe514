"""Finds the header and the rows of a table in a text file, and reads it line by line."""

import io
import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

from zocbf_mujoco.episodes.logs import units
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.utils import delimited, files

_HEAD_LINES = 1000
"""The header is looked for in so many lines, and the separator is learnt from them."""
_LONGEST_LINE = 2**20
_MOST_LINES_IN_A_CELL = 50
_COMMENTS = ("#", "%", "//")
_SHEET_ERROR = re.compile(r"#(?:N/A|[A-Z/0]+[!?])[,;|\t]")
_BLANKS = frozenset({"", "-", "--", "—", "na", "n/a", "#n/a", "nan", "null", "none", "<na>"})
_NUMERIC = re.compile(r"[-+−]?[.,]?\d[-+−\d.,:/eETZ ]*")
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|])"(?:[^"]|"")*$')
_GROUPS = re.compile(r"([-+]?[1-9]\d{0,2}(?:([.,' \xa0\u202f])\d{3})(?:\2\d{3})*)(?!\2)([.,]\d*)?")

Line = tuple[int, str]


class TextTable:
    """A header, perhaps a row of units, and rows of cells. Titles and comments are skipped."""

    def __init__(self, path: Path, file: IO[bytes], is_time: Callable[[str], bool]) -> None:
        """`is_time` knows the time column's name, which tells the header from a title."""
        self.path = path
        self._rest = _lines(path, file)
        head = list(itertools.islice(self._rest, _HEAD_LINES))
        self._delimiter, width = self._dialect(head)
        first = next(i for i, line in enumerate(head) if self._is_data(line, width))
        above = [(line[0], self._titles(line, width)) for line in head[:first]]
        headers = [(n, cells) for n, cells in above if 2 * len(cells) > width]
        if not headers:
            raise InputError(
                f"{path}, line {head[first][0]}: the numbers begin with no header above them. "
                "Add a row that names each column."
            )
        # "s" or "ms" in a row of units must not pass for the time column's name.
        named = [each for each in headers if not _are_units(each[1])] or headers
        timed = [each for each in named if any(map(is_time, each[1]))]
        self.header_line, self.names = max(reversed(timed or named), key=lambda each: len(each[1]))
        below = [cells for n, cells in above if n > self.header_line and _are_units(cells)]
        self.units = dict(enumerate(map(units.plain, below[0] if below else ())))
        """By column, from a row of units."""
        self.width = min(width, len(self.names))
        """The cells that a row must have. Columns that are mostly blank may be left off its end."""
        # A first row that is spoilt is to be reported, and not skipped as a title.
        spoilt = (
            line
            for line, (number, cells) in zip(head, above, strict=False)
            if number > self.header_line and not _are_units(cells) and _has_numbers(cells)
        )
        self._head = [*spoilt, *head[first:]]
        sample = (text for _, text in self._head if not text.startswith(_COMMENTS))
        self._marks = delimited.decimal_marks(sample, self._delimiter)

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each row's line number and cells. It can be gone through once."""
        for line in itertools.chain(self._head, self._rest):
            if not _is_comment(line[1]):
                cells = self._cells(line)
                # A logger that was restarted writes its header again.
                if [cell.strip() for cell in cells[:2]] != self.names[:2]:
                    yield line[0], cells

    def where(self, line: int, column: int) -> str:
        """A cell's place, to begin a message."""
        return f"{self.path}, line {line}, column {self.names[column]!r}"

    def numbers(self, line: int, cells: list[str], columns: list[int]) -> list[float]:
        """The values in those columns; NaN for a blank."""
        if "." in self._marks:
            try:
                return [float(cells[column]) for column in columns]
            except ValueError:
                pass
        return [float(self.numeral(line, column, cells[column])) for column in columns]

    def numeral(self, line: int, column: int, cell: str) -> str:
        """`cell` as Python writes a number."""
        text = cell.strip().lstrip("'").replace("−", "-")
        if text.lower() in _BLANKS:
            return "nan"
        if delimited.may_be_thousands(text, self._marks):
            raise InputError(
                f"{self.where(line, column)}: {text!r} may be thousands or a decimal. Write every "
                "number with the same decimal mark, and none between thousands."
            )
        grouped = _GROUPS.fullmatch(text)
        if grouped and (grouped[3] or grouped[2] not in ".," or text.count(grouped[2]) > 1):
            text = text.replace(grouped[2], "")
        # A comma that survived the split is a decimal one.
        text = text.replace(",", ".")
        try:
            if not math.isinf(float(text)):
                return text
        except ValueError:
            pass
        raise InputError(
            f"{self.where(line, column)}: {cell.strip()[:40]!r} is not a finite number. Correct "
            "it, or leave the cell blank."
        )

    def _cells(self, line: Line) -> list[str]:
        return delimited.split_cells(f"{self.path}, line {line[0]}", line[1], self._delimiter)

    def _dialect(self, head: list[Line]) -> tuple[str, int]:
        """The separator of most lines, and the usual count of their cells."""
        lines = [line for line in head if not _is_comment(line[1])]
        bare = (re.sub(r'"[^"]*"', "x", text[:4096]) for _, text in lines if _has_digits(text))
        for self._delimiter, _ in Counter(map(delimited.delimiter_of, bare)).most_common():
            rows = [_trimmed(self._cells(line)) for line in lines if self._is_data(line, 2)]
            if rows:
                return self._delimiter, sorted(map(len, rows))[len(rows) // 2]
        raise InputError(
            f"{self.path} has no rows of numbers{' near its top' * (len(head) == _HEAD_LINES)}. "
            "A log needs a header, then a row for each instant: its time, the state and the input."
        )

    def _is_data(self, line: Line, width: int) -> bool:
        if _is_comment(line[1]):
            return False
        cells = [cell.strip().lstrip("'") for cell in self._cells(line)]
        numeric = sum(bool(_NUMERIC.fullmatch(cell)) for cell in cells)
        filled = sum(cell.lower() not in _BLANKS for cell in cells)
        return len(cells) >= width and numeric >= 2 and 2 * numeric >= filled

    def _titles(self, line: Line, width: int) -> list[str]:
        # NumPy writes its header as a comment, with whichever separator the caller typed.
        text = line[1].lstrip("#%/ ") if line[1].startswith(_COMMENTS) else line[1]
        cells = self._cells((line[0], text))
        if self._delimiter == " " and "," in text:
            cells = text.split(",")
        elif self._delimiter == " " and '"' not in text:
            cells = re.findall(r"\S+(?: [(\[][^)\]]*[)\]])?", text)
            if len(cells) != width and all(cell[0] in "([" for cell in text.split()):
                cells = text.split()
        elif len(cells) == 1 and line[1].startswith(_COMMENTS):
            cells = text.split()
        return _trimmed([cell.strip() for cell in cells])


def _has_digits(text: str) -> bool:
    return re.search(r"\d", text) is not None


def _has_numbers(cells: list[str]) -> bool:
    return any(map(_NUMERIC.fullmatch, cells))


def _is_comment(text: str) -> bool:
    return text.startswith(_COMMENTS) and not _SHEET_ERROR.match(text)


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1].strip():
        cells = cells[:-1]
    return cells


def _are_units(cells: list[str]) -> bool:
    stated = [unit for unit in map(units.plain, cells) if unit]
    return 2 * sum(map(units.is_known, stated)) > len(stated)


def _lines(path: Path, file: IO[bytes]) -> Iterator[Line]:
    """The lines with content, by number. One with a line break in a quoted cell is joined."""
    encoding = files.encoding_of(path, file.read(4))
    file.seek(0)
    errors = "surrogateescape" if encoding == "utf-8" else "replace"
    with io.TextIOWrapper(file, encoding, errors) as text:
        numbered = enumerate(iter(lambda: text.readline(_LONGEST_LINE), ""), 1)
        for number, line in numbered:
            if len(line) == _LONGEST_LINE or "\0" in line.strip("\0\n"):
                raise InputError(f"{path}, line {number} is not text. Give a CSV file or a bag.")
            more = itertools.islice(numbered, _MOST_LINES_IN_A_CELL)
            while line.count('"') % 2 and not _is_comment(line) and _OPEN_QUOTE.search(line):
                if (following := next(more, None)) is None:
                    raise InputError(f"{path}, line {number} opens a quote. Close it.")
                line = f"{line.rstrip()} {following[1]}"
            line = _repaired(line).strip("\ufeff\x1a\0\n \xa0")
            if line.strip(',;|" \t') and not line.startswith(("sep=", '"sep=')):
                yield number, line


def _repaired(line: str) -> str:
    """Bytes that are no UTF-8 are taken to be Windows' superset of Latin-1."""
    try:
        line.encode()
    except UnicodeEncodeError:
        return line.encode(errors="surrogateescape").decode("cp1252", "replace")
    return line
