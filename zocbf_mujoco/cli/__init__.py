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
        if isinstance(error, ZocbfError | OSError):
            print(f"zocbf: error: {error}", file=sys.stderr)
        else:
            print(f"zocbf: unexpected {error!r}. Set ZOCBF_TRACEBACK=1 for more.", file=sys.stderr)
        return BAD_INPUT if isinstance(error, InputError) else OTHER
    finally:
        log.removeHandler(handler)
