"""The error family, and the wording that its messages share."""

import difflib
import os
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np

NO_RETURN = "returned None. Is its `return` missing?"
_MOST_NAMES_LISTED = 20
_PACKAGE = f"{Path(__file__).parent}{os.sep}"
_ERRSTATE = np.errstate()(lambda: None).__code__
"""The frame that `@np.errstate` puts between a function and its caller."""


class ZocbfError(Exception):
    """Base of every error that this package raises."""


class InputError(ZocbfError, ValueError):
    """A bad argument, file or setting. The message names the cause and the fix."""


class UnknownFieldError(InputError, AttributeError):
    """A barrier read a field that states do not have; `hasattr` sees an AttributeError."""


class ZocbfWarning(UserWarning):
    """The filter runs, but probably not as the user intends."""


def warn(message: str) -> None:
    """Give a `ZocbfWarning` that points at the user's own line."""
    level, frame = 1, sys._getframe()
    while frame.f_back and (
        frame.f_code.co_filename.startswith(_PACKAGE) or frame.f_code is _ERRSTATE
    ):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, ZocbfWarning, stacklevel=level)


def unknown_name(kind: str, name: object, valid: Iterable[str]) -> str:
    """Say that `name` is no known `kind`, with the nearest name and the valid ones."""
    names = sorted({candidate for candidate in valid if candidate})
    message = f"unknown {kind} {name!r}."
    nearest = difflib.get_close_matches(str(name), names, n=1, cutoff=0.5)
    if nearest:
        message += f" Did you mean {nearest[0]!r}?"
    if not names:
        return f"{message} There is none to choose from."
    if len(names) <= _MOST_NAMES_LISTED:
        return f"{message} Valid: {', '.join(names)}."
    return message
