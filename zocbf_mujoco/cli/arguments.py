"""Every command and flag."""

import argparse
from importlib import metadata
from pathlib import Path
from typing import Any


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
    return top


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
    add("--no-filter", action="store_true", help="run only the nominal controller")
    add("--seed", type=int, metavar="N", help="draw from the ranges (default: the stated values)")
    add("--force", action="store_true", help="overwrite the results in DIR")
