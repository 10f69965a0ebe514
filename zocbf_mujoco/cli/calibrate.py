"""`zocbf calibrate`."""

import argparse
import shlex
import textwrap
from pathlib import Path

from zocbf_mujoco.calibration.run import calibrate
from zocbf_mujoco.cli import console
from zocbf_mujoco.cli.arguments import overrides

_PASSED_ON = ("coverage", "horizon", "episodes", "seed", "jobs", "scheduler", "timeout", "force")
_WIDTH = 100


def execute(options: argparse.Namespace) -> bool:
    """Find the margins, and print them with what they mean. It gives no verdict on safety."""
    given = {key: getattr(options, key) for key in _PASSED_ON}
    with console.progress("calibrating") as update:
        summary = calibrate(
            options.scenario,
            options.out,
            logs=options.log or (),
            overrides=overrides(options),
            progress=update,
            **{key: value for key, value in given.items() if value is not None},
        )
    rows = [[name, f"{m['base']:g}", f"{m['growth']:g}"] for name, m in summary["margins"].items()]
    console.table(["barrier", "base", "growth per second"], rows)
    for paragraph in (summary["meaning"], *summary["warnings"]):
        print(f"\n{textwrap.fill(paragraph, _WIDTH, break_on_hyphens=False)}")
    print("\nA margin changes how the robot moves, so only a verification shows that it is safe:")
    print(f"  zocbf verify {shlex.quote(summary['calibrated'])}")
    print(f"Results are in {Path(summary['calibrated']).parent}")
    return True
