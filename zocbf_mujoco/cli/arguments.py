"""Every command and flag."""

import argparse
from importlib import metadata
from pathlib import Path
from typing import Any

from zocbf_mujoco.scenario.keys import parse_assignment


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="zocbf",
        description="A safety filter for MuJoCo robots.",
        epilog="Exit status: 0 safe, 1 unsafe, 2 bad input, 3 anything else.",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=metadata.version("zocbf_mujoco"))
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _command(commands, "list", "list the bundled scenarios")
    _run(_command(commands, "run", "run one episode, with and without the filter"))
    _verify(_command(commands, "verify", "bound the failure probability over a batch of episodes"))
    return top


def overrides(options: argparse.Namespace) -> dict[str, Any]:
    """The scenario keys that the command line sets."""
    return dict(map(parse_assignment, options.set))


def _command(commands: Any, name: str, summary: str) -> argparse.ArgumentParser:
    # Without abbreviations, a later flag cannot break a command line that works today.
    command: argparse.ArgumentParser = commands.add_parser(
        name, help=summary, description=summary, allow_abbrev=False
    )
    return command


def _scenario(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("scenario", metavar="SCENARIO", help="a bundled name (see `zocbf list`) or a TOML file")
    add("--out", type=Path, metavar="DIR", help="where to write (default: a folder under runs/)")
    add("--no-filter", action="store_true", help="run only the nominal controller")
    add(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change a scenario key, e.g. filter.gamma=0.2; a randomized key stays at VALUE",
    )


def _run(command: argparse.ArgumentParser) -> None:
    _scenario(command)
    add = command.add_argument
    add("--seed", type=int, metavar="N", help="draw from the ranges (default: the stated values)")
    add("--force", action="store_true", help="overwrite the results in DIR")


def _verify(command: argparse.ArgumentParser) -> None:
    _scenario(command)
    add = command.add_argument
    add("--episodes", type=int, metavar="N", help="how many (default: 299); more extends DIR")
    add("--seed", type=int, metavar="N", help="the seed of the whole batch (default: 0)")
    add("--jobs", type=int, metavar="J", help="episodes at a time (default: one for each core)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster instead")
    add("--timeout", type=float, metavar="S", help="seconds until an episode hung (default: 600)")
    add("--confidence", type=float, metavar="C", help="of both bounds (default: 0.95)")
    add("--quantile", type=float, metavar="Q", help="of min h to bound (default: 0.05)")
    add(
        "--max-failure-probability",
        type=float,
        metavar="P",
        help="exit with 0 only if the bound is at most P (default: only if no episode fails)",
    )
    add(
        "--falsify",
        type=int,
        nargs="?",
        const=200,
        metavar="N",
        help="also search for the lowest min h, with N episodes (default: 200)",
    )
    add(
        "--feasibility",
        nargs=2,
        metavar="AXIS",
        help="also map where an admissible input exists, e.g. 'qpos[0]=0:10' 'qvel[0]=-2:6'",
    )
