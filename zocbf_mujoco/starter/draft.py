"""Drafts a scenario for a model, tries it, and reports on it."""

import contextlib
import dataclasses
import logging
import tomllib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from zocbf_mujoco.episodes.episode import STATUSES, Episode, run_episode
from zocbf_mujoco.errors import InputError, ZocbfWarning
from zocbf_mujoco.model import mjcf, urdf
from zocbf_mujoco.model.actuators import Actuators
from zocbf_mujoco.model.validation import require_actuator
from zocbf_mujoco.scenario.loader import Scenario
from zocbf_mujoco.scenario.staging import add_floor
from zocbf_mujoco.starter import choices, start
from zocbf_mujoco.starter.anatomy import anatomy_of
from zocbf_mujoco.starter.template import Draft

_PERIOD = 0.02
_TRIAL_SECONDS = 1.0
"""A robot that can brake stays able to. One that balances is tried for the whole duration."""


class Starter(NamedTuple):
    """A scenario, and what to tell its new owner."""

    text: str
    notes: list[str]
    warnings: list[str]


def starter_scenario(file: Path, path: str) -> Starter:
    """The scenario for the model in `file`, which it names as `path`."""
    spec = mjcf.load_spec(file)
    model = mjcf.compile_spec(spec, file)
    require_actuator(model)
    key = start.keyframe_of(model)
    given = np.array(model.qpos0 if key is None else model.key(key).qpos)
    robot = anatomy_of(Actuators(model), given)
    if (floor := start.floor_for(model, given, robot)) is not None:
        add_floor(spec, floor)
        model = mjcf.compile_spec(spec, file)
    actuators, qpos = Actuators(model), start.starting_pose(model, given, robot)
    barriers, at_limits = choices.barriers_for(actuators, robot, qpos, urdf.speed_limits(file))
    if not barriers:
        raise InputError(f"no actuator of {file} moves a joint, so there is nothing to keep safe.")
    is_moved = not np.array_equal(qpos, given)
    begin: dict[str, Any] = {} if key is None else {"keyframe": key}
    begin |= {"qpos": (np.round(qpos, 6) + 0.0).tolist()} if is_moved or key is None else {}
    period = float(f"{max(1, round(_PERIOD / model.opt.timestep)) * model.opt.timestep:.12g}")
    limits = choices.guessed_limits(actuators)
    bare = Draft(path, period, model.nu, floor, begin, barriers, limits)
    candidates = choices.backups_for(actuators, robot, qpos, period)
    drafts = (dataclasses.replace(bare, backup=each) for each in candidates)
    draft, run = _first_that_holds(drafts) or (bare, _tried(bare, _TRIAL_SECONDS))
    unfiltered = _tried(bare, filtered=False)

    origin = "the model's default pose" if key is None else f"the keyframe {key!r}"
    guesses = [each.guess for each in barriers.values() if each.guess]
    guesses += [] if limits is None else ["the limits of actuators without a ctrlrange"]
    guesses += [] if floor is None else [f"a floor at z = {floor:g}"]
    notes = {
        "Robot": str(robot.kind),
        "Start": f"near {origin}, moved to where it has room" if is_moved else origin,
        "Barriers": ", ".join(barriers),
        "No range barrier, as they start at a limit": ", ".join(at_limits),
        "Guessed": "; ".join(guesses),
        "Backup": "none"
        if draft.backup is None
        else f"{draft.backup.use}, which holds at the start",
        "Trial": f"with the filter, {_verdict(run)}; without, {_verdict(unfiltered)}",
    }
    lines = [f"{name}: {note}." for name, note in notes.items() if note]
    return Starter(draft.text(), lines, _warnings(draft, run))


def _first_that_holds(drafts: Iterator[Draft]) -> tuple[Draft, Episode] | None:
    """The first whose backup has a plan in every period of a run, and that run."""
    for draft in drafts:
        # A backup refuses a robot that it does not suit.
        with contextlib.suppress(InputError):
            is_balancing = draft.backup is not None and draft.backup.use == "stabilize"
            run = _tried(draft, None if is_balancing else _TRIAL_SECONDS)
            if run.safe and not _was_infeasible(run):
                return draft, run
    return None


def _tried(draft: Draft, seconds: float | None = None, filtered: bool = True) -> Episode:
    """A run of the draft, which ends as soon as it has failed."""
    scenario = Scenario("starter", "the new scenario", Path.cwd(), tomllib.loads(draft.text()))
    if seconds is not None:
        scenario = scenario.with_overrides({"duration": seconds})

    def has_failed(run: Episode) -> bool:
        return not run.safe or (draft.backup is not None and _was_infeasible(run))

    with _silence():
        return run_episode(scenario, filtered=filtered, observer=has_failed)


@contextlib.contextmanager
def _silence() -> Iterator[None]:
    """What a discarded draft warns of would only mislead."""
    log = logging.getLogger("zocbf_mujoco")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore", category=ZocbfWarning):
            yield
    finally:
        log.setLevel(level)


def _was_infeasible(run: Episode) -> bool:
    return bool((run.trace["status"] == STATUSES.index("infeasible")).any())


def _verdict(run: Episode) -> str:
    seconds = run.steps * run.world.period
    return f"safe for the {seconds:g} s tried" if run.safe else f"unsafe after {seconds:g} s"


def _warnings(draft: Draft, run: Episode) -> list[str]:
    if draft.backup is not None:
        return []
    advice = "Give a start that the robot can hold, or write a [filter.backup] of your own."
    if run.safe:
        return [f"no ready backup holds, so a longer run may well be unsafe. {advice}"]
    crossed = "the simulation diverged"
    if run.diverged is None:
        crossed = f"it crossed {run.owners[run.trace['min_h'].min(axis=0).argmin()]}"
    return [f"this scenario is not safe: no ready backup holds, and {crossed}. {advice}"]
