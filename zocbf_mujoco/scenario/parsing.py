"""TOML from a file or the command line, within limits that keep every later step quick."""

import re
import sys
import tomllib
from typing import Any

from zocbf_mujoco.errors import InputError

MOST_DEPTH = 32
# tomllib takes quadratic time and memory over a dotted key, so a long one is found beforehand.
_LONG_KEY = re.compile(
    r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){100}""", re.ASCII
)


def parse_toml(text: str, what: object) -> dict[str, Any]:
    """The document. Text that is no TOML raises `tomllib.TOMLDecodeError`."""
    too_deep = InputError(f"{what} is nested over {MOST_DEPTH} levels deep. Flatten it.")
    too_large = InputError(f"{what} has a number beyond 1e308. Use a smaller one.")
    if _LONG_KEY.search(text):
        raise too_deep
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        raise
    except RecursionError:
        raise too_deep from None
    except ValueError:
        raise too_large from None
    level: list[Any] = [document]
    for _ in range(MOST_DEPTH + 1):
        if any(isinstance(value, int) and abs(value) > sys.float_info.max for value in level):
            raise too_large
        nested = (each for each in level if isinstance(each, dict | list))
        level = [v for each in nested for v in (each.values() if isinstance(each, dict) else each)]
    if level:
        raise too_deep
    return document


def explain(text: str, error: tomllib.TOMLDecodeError) -> str:
    """The parser's complaint, and the likely cause where its line shows one."""
    found = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(found[1]) - 1 if found else -1][:1000]
    hints = (
        (r'"[^"]*\\', "Write Windows paths with / or in single quotes."),
        ("[“”„‘’]", 'Replace the curly quotes with plain ones, ".'),
        ("[\xa0\u200b\u202f\u3000\ufeff]", "Retype the line: it has an invisible character."),
        ("[−–]", "Write a minus sign as a plain -."),
        (r"=\s*-?\d+,\d", "Write decimals with a point."),
        (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    )
    return f"{error}." + next((f" {hint}" for sign, hint in hints if re.search(sign, line)), "")
