"""`zocbf init`."""

import argparse
import logging
import os
import shlex
from pathlib import Path

from zocbf_mujoco.starter.draft import starter_scenario
from zocbf_mujoco.utils import files

_log = logging.getLogger(__name__)


def execute(options: argparse.Namespace) -> bool:
    """Write a starter scenario for a model into the working folder. Returns True."""
    target = Path(f"{options.model.stem}.toml")
    files.require_file(target, force=options.force)
    path = options.model if options.model.is_absolute() else Path(os.path.relpath(options.model))
    starter = starter_scenario(options.model, path.as_posix())
    files.write_atomically(target, starter.text)
    print(*starter.notes, sep="\n", flush=True)
    for warning in starter.warnings:
        _log.warning("%s", warning)
    print(f"Wrote {target}. Read it, then try: zocbf run {shlex.quote(str(target))}")
    return True
