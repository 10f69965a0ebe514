"""Separators and decimal marks in tables of numbers, as spreadsheets and people save them."""

import csv
import re
from collections.abc import Iterable

from zocbf_mujoco.errors import InputError

_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}[,.]\d{3}")


def delimiter_of(line: str) -> str:
    """What separates the numbers in `line`. A space stands for any run of them."""
    for mark in ";\t|":
        if mark in line.rstrip("\t"):
            return mark
    # In "0,5 1,5" the commas are decimal.
    return "," if "," in line and not re.search(r"\d +[-+−]?\d+,\d|,\d+ +[-+−]?\d", line) else " "


def split_cells(where: str, line: str, delimiter: str) -> list[str]:
    """The cells of `line`, without their quotes. `where` begins an error's message."""
    if '"' not in line:
        return line.split(None if delimiter == " " else delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"{where} is not CSV: {error}. Check its quotes.") from None


def decimal_marks(lines: Iterable[str], delimiter: str) -> str:
    """The marks that `lines` show to be decimal ones, and so not between thousands."""
    proofs = {",": r",(?!\d{3}(?!\d))\d|\b0,\d", ".": r"\.(?!\d{3}(?!\d))\d|\b0\.\d"}
    if delimiter == ",":
        proofs[","] = r'"[-−]?(?:\d+,(?!\d{3}")|0,)\d+"'
    sample = "\n".join(line[:4096] for line in lines)
    shown = "".join(mark for mark, proof in proofs.items() if re.search(proof, sample))
    return shown or (".," if delimiter == ";" else ".")


def may_be_thousands(cell: str, marks: str) -> bool:
    """Whether `cell` is like 1,234 or 1.234, with a mark that is not among the decimal `marks`."""
    return bool(_GROUPED.fullmatch(cell)) and cell[-4] not in marks
