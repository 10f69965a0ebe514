"""Chooses the topics of a ROS 2 bag that hold a robot's state and input."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from zocbf_mujoco.episodes.logs.signals import Kind, Signals
from zocbf_mujoco.errors import InputError, unknown_name

JOINT_STATE = "sensor_msgs/msg/JointState"
ODOMETRY = "nav_msgs/msg/Odometry"
TWISTS = ("geometry_msgs/msg/Twist", "geometry_msgs/msg/TwistStamped")
ARRAY = "std_msgs/msg/Float64MultiArray"
_USUAL_NAMES = {
    JOINT_STATE: ("joint_states",),
    ODOMETRY: ("odom", "odometry"),
    ARRAY: ("commands",),
    **dict.fromkeys(TWISTS, ("cmd_vel", "cmd_vel_unstamped", "cmd_vel_stamped")),
}
_MOST_TOPICS_SHOWN = 20


class Topics(NamedTuple):
    """The topics to read."""

    joints: list[str]
    odometry: str | None
    command: str | None
    """None if the input is the joints' effort."""


def choose(path: Path, types: Mapping[str, str], signals: Signals) -> Topics:
    """Among topics of the given `types`: those in `log.topics`, or else those with usual names."""
    if signals.model is None:
        raise InputError(f"{path}: a bag needs a scenario with a model. Give a CSV file.")
    stated = signals.names.topics
    if stated is None:
        names = [t for t in types if t.rpartition("/")[2] in _USUAL_NAMES.get(types[t], ())]
    else:
        names = [_stated(path, name, types) for name in dict.fromkeys(stated)]
    joints, odometry, arrays, twists = (
        [name for name in names if types[name] in kinds]
        for kinds in ([JOINT_STATE], [ODOMETRY], [ARRAY], TWISTS)
    )
    has_base = any(e.kind is Kind.TRANSLATION and e.is_required for e in signals.coordinates)
    if has_base and not odometry:
        raise missing(path, types, "the free base's pose", "Odometry on odom")
    # A twist is no actuator's control, and wheel commands are no twist, unless the user says so.
    if stated is None:
        arrays, twists = (arrays, []) if signals.inputs_are_controls else (arrays, twists)
        arrays = [] if twists and len(signals.inputs) in (2, 3) else arrays
    if not arrays + twists and not all(each.effort for each in signals.inputs):
        usual = "Float64MultiArray on commands"
        usual += "" if signals.inputs_are_controls else ", or Twist on cmd_vel"
        raise missing(path, types, "the input", usual)
    base = _only(path, odometry if has_base else [], "the base's pose")
    return Topics(joints, base, _only(path, arrays + twists, "the input"))


def missing(path: Path, types: Mapping[str, str], what: str, usual: str) -> InputError:
    """The error for a bag that lacks `what`, which is looked for in `usual`."""
    shown = [f"{name} ({kind.rpartition('/')[2]})" for name, kind in sorted(types.items())]
    return InputError(
        f"{path}: no topic holds {what}. Record {usual}, or list the topics to read under [log] "
        f"in the scenario: topics = [...]. The bag has: "
        f"{', '.join(shown[:_MOST_TOPICS_SHOWN]) or 'no messages'}."
    )


def _stated(path: Path, name: str, types: Mapping[str, str]) -> str:
    name = name if name in types else f"/{name.lstrip('/')}"
    if name not in types:
        raise InputError(f"{path}: log.topics: {unknown_name('topic', name, types)}")
    if types[name] not in _USUAL_NAMES:
        kinds = ", ".join(kind.rpartition("/")[2] for kind in _USUAL_NAMES)
        raise InputError(f"{path}: log.topics: {name} is a {types[name]}. List only {kinds}.")
    return name


def _only(path: Path, names: list[str], what: str) -> str | None:
    if len(names) > 1:
        raise InputError(
            f"{path}: {names[0]} and {names[1]} could both hold {what}. List the topics to read "
            "under [log] in the scenario: topics = [...]."
        )
    return names[0] if names else None
