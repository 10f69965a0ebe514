"""`zocbf init`."""

import argparse
import os
import shlex
from pathlib import Path

from zocbf_mujoco.model import mjcf
from zocbf_mujoco.scenario.template import starter_scenario
from zocbf_mujoco.utils import files


def execute(options: argparse.Namespace) -> bool:
    """Write a starter scenario for a model into the working folder. Returns True."""
    model = mjcf.compile_spec(mjcf.load_spec(options.model), options.model)
    target = Path(f"{options.model.stem}.toml")
    files.require_file(target, force=options.force)
    path = options.model if options.model.is_absolute() else Path(os.path.relpath(options.model))
    files.write_atomically(target, starter_scenario(model, path.as_posix()))
    print(f"Wrote {target}. Read it, then try: zocbf run {shlex.quote(str(target))}")
    return True
