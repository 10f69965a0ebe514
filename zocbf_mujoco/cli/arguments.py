"""Every command and flag."""

import argparse
from importlib import metadata
from pathlib import Path
from typing import Any

from zocbf_mujoco.filter.methods import METHODS
from zocbf_mujoco.scenario.keys import parse_assignment

METHOD_NAMES = ("rollout", *METHODS)


def parser() -> argparse.ArgumentParser:
    """The parser of the whole command line. A command's name is that of its module."""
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
    _calibrate(_command(commands, "calibrate", "find margins that cover the model's errors"))
    _replay(_command(commands, "replay", "run the filter in shadow over a real robot's log"))
    _ros(_command(commands, "ros", "guard a ROS 2 robot, or with --plant play one"))
    _view(_command(commands, "view", "replay a run in a window, in a browser, or as a video"))
    _init(_command(commands, "init", "write a scenario for a model into the current folder"))
    _compare(_command(commands, "compare", "run one episode with each method"))
    _output(_command(commands, "figures", "redraw the paper's three figures"), force=True)
    return top


def overrides(options: argparse.Namespace) -> dict[str, Any]:
    """The scenario keys that the command line sets."""
    method = getattr(options, "method", None)
    return dict(map(parse_assignment, options.set)) | ({"filter.method": method} if method else {})


def _command(commands: Any, name: str, summary: str) -> argparse.ArgumentParser:
    # Without abbreviations, a later flag cannot break a command line that works today.
    command: argparse.ArgumentParser = commands.add_parser(
        name, help=summary, description=summary, allow_abbrev=False
    )
    return command


def _scenario(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("scenario", metavar="SCENARIO", help="a bundled name (see `zocbf list`) or a TOML file")
    add(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change a scenario key, e.g. filter.gamma=0.2; a randomized key stays at VALUE",
    )


def _output(command: argparse.ArgumentParser, *, force: bool) -> None:
    add = command.add_argument
    add("--out", type=Path, metavar="DIR", help="where to write (default: a folder under runs/)")
    if force:
        add("--force", action="store_true", help="overwrite the results in DIR")


def _filtering(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--no-filter", action="store_true", help="run only the nominal controller")
    add("--method", choices=METHOD_NAMES, help="how the filter predicts (default: the scenario's)")


def _compare(command: argparse.ArgumentParser) -> None:
    _scenario(command)
    _output(command, force=True)
    add = command.add_argument
    add("--seed", type=int, metavar="N", help="draw from the ranges (default: the stated values)")


def _run(command: argparse.ArgumentParser) -> None:
    _compare(command)
    _filtering(command)
    add = command.add_argument
    add("--candidates", action="store_true", help="record the candidate rollouts, for playback")
    add("--live", action="store_true", help="show the run in a window as it happens")
    add("--keyboard", action="store_true", help="--live, with the arrow keys as the controller")


def _verify(command: argparse.ArgumentParser) -> None:
    _scenario(command)
    _output(command, force=False)
    _filtering(command)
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


def _replay(command: argparse.ArgumentParser) -> None:
    _scenario(command)
    add = command.add_argument
    add("log", type=Path, metavar="LOG", help="a CSV file, a run's folder or a ROS 2 bag")
    _output(command, force=True)


def _ros(command: argparse.ArgumentParser) -> None:
    _scenario(command)
    add = command.add_argument
    add("--shadow", action="store_true", help="only report; publish no command")
    add("--plant", action="store_true", help="be the robot: simulate the scenario's plant")
    add("--controller", action="store_true", help="with --plant: send its controller's inputs")
    add("--seed", type=int, metavar="N", help="draw from the ranges (default: the stated values)")
    add("--out", type=Path, metavar="DIR", help="write a recording there at the end")
    add("--force", action="store_true", help="overwrite the results in DIR")
    add("--ros-args", nargs=argparse.REMAINDER, default=[], help="all that follows is for ROS")


def _calibrate(command: argparse.ArgumentParser) -> None:
    _scenario(command)
    _output(command, force=True)
    add = command.add_argument
    add("--log", nargs="+", type=Path, metavar="FILE", help="use a real robot's logs, not episodes")
    add("--coverage", type=float, metavar="C", help="the share to cover (default: 0.99)")
    add("--horizon", type=float, metavar="S", help="cover errors only this many seconds ahead")
    add("--episodes", type=int, metavar="N", help="how many to score (default: as few as C needs)")
    add("--seed", type=int, metavar="N", help="the seed of the whole batch (default: 0)")
    add("--jobs", type=int, metavar="J", help="episodes at a time (default: one for each core)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster instead")
    add("--timeout", type=float, metavar="S", help="seconds until an episode hung (default: 600)")


def _view(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("folders", nargs="+", metavar="DIR", help="a run's folder; a second one plays as a ghost")
    add("--paused", action="store_true", help="open the window or the served page paused")
    add("--web", action="store_true", help="serve it to a browser")
    add("--host", default="127.0.0.1", help="the address for --web (default: this machine only)")
    add("--port", type=int, default=8080, help="the port for --web; the next free one if taken")
    add("--html", type=Path, metavar="FILE", help="write a page that replays offline")
    add("--video", type=Path, metavar="FILE", help="write an MP4 or a GIF")
    add("--force", action="store_true", help="overwrite FILE")
    add("--start", type=float, metavar="S", help="the run's time at which FILE begins")
    add("--end", type=float, metavar="S", help="the run's time at which FILE ends")
    add("--speed", type=float, default=1.0, metavar="X", help="how fast FILE plays (default: 1)")
    add("--size", default="960x540", metavar="WxH", help="of the video (default: 960x540)")
    add("--fps", type=int, default=20, metavar="N", help="of the video (default: 20)")
    add("--shadows", action="store_true", help="draw shadows in the video; slow without a GPU")


def _init(command: argparse.ArgumentParser) -> None:
    command.add_argument("model", type=Path, metavar="MODEL.xml", help="an MJCF or a URDF file")
    command.add_argument("--force", action="store_true", help="overwrite MODEL.toml")
