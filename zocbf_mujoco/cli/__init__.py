"""The `zocbf` command."""

import importlib
import io
import logging
import os
import sys
import warnings
from collections.abc import Sequence

from zocbf_mujoco.cli import console
from zocbf_mujoco.cli.arguments import parser
from zocbf_mujoco.errors import InputError, ZocbfError

SAFE, UNSAFE, BAD_INPUT, OTHER = range(4)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status. An error becomes a message."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the console's encoding lacks must not cost the user a finished run.
        sys.stdout.reconfigure(errors="replace")
    options = parser().parse_args(arguments)
    log, handler = logging.getLogger("zocbf_mujoco"), console.LogHandler()
    log.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *rest, **more: log.warning("%s", message)
            # Each command loads its own libraries, so that the others start quickly.
            command = importlib.import_module(f"zocbf_mujoco.cli.{options.command}")
            return SAFE if command.execute(options) else UNSAFE
    except KeyboardInterrupt:
        console.note("zocbf: interrupted.")
        return OTHER
    except Exception as error:
        if os.environ.get("ZOCBF_TRACEBACK"):
            raise
        print(f"zocbf: {_explanation(error)}", file=sys.stderr)
        return BAD_INPUT if isinstance(error, InputError | UnicodeDecodeError) else OTHER
    finally:
        log.removeHandler(handler)


def _explanation(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"error: {error.filename}: {error.strerror}."
    if isinstance(error, MemoryError):
        return "error: out of memory. Use a smaller model or run."
    if isinstance(error, UnicodeDecodeError):
        # MuJoCo decodes a name only when it is read, which may be anywhere.
        text = error.object[max(0, error.start - 30) : error.end + 30].decode(errors="replace")
        return f"error: {text!r} is not UTF-8 text. Save the file that holds it as UTF-8."
    if isinstance(error, ZocbfError | OSError):
        return f"error: {error}"
    return f"unexpected {error!r}. Set ZOCBF_TRACEBACK=1 for more."
