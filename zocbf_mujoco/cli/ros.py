"""`zocbf ros`."""

import argparse
import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path

from zocbf_mujoco.cli import console
from zocbf_mujoco.cli.arguments import overrides
from zocbf_mujoco.episodes import output, recording, results
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.ros import runtime
from zocbf_mujoco.ros.guard import Guard
from zocbf_mujoco.ros.node import run_node
from zocbf_mujoco.ros.plant_node import run_plant
from zocbf_mujoco.ros.recorder import Recorder
from zocbf_mujoco.scenario.loader import Scenario, load_scenario
from zocbf_mujoco.scenario.world import World
from zocbf_mujoco.utils import files


def execute(options: argparse.Namespace) -> bool:
    """Guard a robot, or play one. Returns False if a plant that was played was unsafe."""
    if options.shadow and options.plant:
        raise InputError("--shadow is for the node. Leave it out with --plant.")
    if options.controller and not options.plant:
        raise InputError("--controller drives a simulated robot. Add --plant.")
    scenario = load_scenario(options.scenario, overrides(options)).draw(options.seed)
    runtime.module("rclpy")
    names = output.RUN_FILES if options.plant else (recording.FILE_NAME,)
    claim: contextlib.AbstractContextManager[Path | None] = contextlib.nullcontext()
    if options.out is not None:
        claim = output.claimed(options.out, scenario.name, names, force=options.force)
    with _talkative(), claim as folder:
        return (_play if options.plant else _guard)(scenario, folder, options)


def _guard(scenario: Scenario, folder: Path | None, options: argparse.Namespace) -> bool:
    if folder is not None and (folder / results.SUMMARY).exists():
        raise InputError(f"{folder} holds another command's results. Give another --out.")
    guard = Guard(World(scenario), shadow=options.shadow)
    recorder = Recorder(guard)
    try:
        run_node(guard, options.ros_args, (lambda _: None) if folder is None else recorder.add)
    finally:
        if folder is not None and recorder.periods:
            files.write_atomically(folder / recording.FILE_NAME, recorder.encoded())
            print(f"Replay it with: zocbf view {folder}")
    return True


def _play(scenario: Scenario, folder: Path | None, options: argparse.Namespace) -> bool:
    episode = run_plant(scenario, options.ros_args, drives=options.controller)
    rows = {"verdict": "safe" if episode.safe else "UNSAFE", "min h": f"{episode.min_h:.4g}"}
    outcomes = [(name, str(value)) for name, value in episode.outcome.items()]
    console.table([scenario.name, "the plant"], [*rows.items(), *outcomes])
    if folder is not None:
        results.write_run(folder, episode)
        print(f"Results are in {folder}")
    return episode.safe


@contextlib.contextmanager
def _talkative() -> Iterator[None]:
    """A node that runs for hours must also say when all is well again."""
    log = logging.getLogger("zocbf_mujoco.ros")
    level, handler = log.level, logging.StreamHandler()
    handler.setFormatter(logging.Formatter("zocbf: %(message)s"))
    handler.addFilter(lambda record: record.levelno == logging.INFO)
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.setLevel(level)
        log.removeHandler(handler)
