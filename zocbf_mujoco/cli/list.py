"""`zocbf list`."""

import argparse

from zocbf_mujoco.cli import console
from zocbf_mujoco.scenario.loader import bundled_names, load_scenario


def execute(options: argparse.Namespace) -> bool:
    """Print each bundled scenario's name and description. Returns True."""
    rows = [(name, load_scenario(name).settings.description) for name in bundled_names()]
    console.table(("scenario", "what it shows"), rows)
    return True
