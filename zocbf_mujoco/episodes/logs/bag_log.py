"""Reads a ROS 2 bag's messages into a robot's signals, with no ROS installed."""

import contextlib
import logging
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import mujoco
import numpy as np

from zocbf_mujoco.episodes.logs import bag_topics
from zocbf_mujoco.episodes.logs.csv_log import LARGEST_VALUE, QUATERNION_TOLERANCE
from zocbf_mujoco.episodes.logs.series import Series
from zocbf_mujoco.episodes.logs.signals import Kind, Signals
from zocbf_mujoco.errors import InputError, ZocbfError
from zocbf_mujoco.utils.extras import require

_SUFFIXES = (".db3", ".mcap")
_NANOSECONDS = 10**9
_LATEST = 1.0
"""Seconds by which a message can be late. A stamp that is further off is of another clock."""
_TWIST_TIMEOUT = 0.5
"""Seconds after which ros2_control's drive controllers drop a twist, by default."""
_log = logging.getLogger(__name__)


def is_bag(path: Path) -> bool:
    """Whether `path` is meant as a bag: its folder, its metadata, or one of its storage files."""
    return path.is_dir() or path.name == "metadata.yaml" or path.suffix in (*_SUFFIXES, ".bag")


def read_bag(path: Path, signals: Signals) -> None:
    """Fill `signals` from the bag at `path`."""
    storage = _storage(path)
    highlevel = require("rosbags.highlevel", "bags", "reading a ROS 2 bag")
    typesys = require("rosbags.typesys", "bags", "reading a ROS 2 bag")
    # Bags from before Iron carry no definitions. These few messages are the same in every release.
    known = typesys.get_typestore(typesys.Stores.ROS2_HUMBLE)
    with _refused_if_damaged(path), highlevel.AnyReader([storage], default_typestore=known) as bag:
        types = {each.topic: each.msgtype for each in bag.connections if each.msgcount}
        topics = bag_topics.choose(path, types, signals)
        messages = _Messages(path, signals, topics)
        wanted = {*topics.joints, topics.odometry, topics.command}
        connections = [each for each in bag.connections if each.topic in wanted]
        for connection, received, raw in bag.messages(connections) if connections else ():
            messages.take(connection.topic, received, bag.deserialize(raw, connection.msgtype))
    messages.finish(types)


def _storage(path: Path) -> Path:
    if path.suffix == ".bag" and path.is_file():
        raise InputError(f"{path} is a ROS 1 bag. Convert it with rosbags-convert.")
    path = path.parent if path.name == "metadata.yaml" else path
    if not path.is_dir() or (path / "metadata.yaml").is_file():
        return path
    # A recorder that was killed leaves no metadata.
    parts = [each for each in path.iterdir() if each.suffix in _SUFFIXES]
    if len(parts) != 1:
        raise InputError(
            f"{path} is a folder with no metadata.yaml or trace.csv. Give a CSV file, a bag's "
            "folder, or one .db3 or .mcap file."
        )
    return parts[0]


@contextlib.contextmanager
def _refused_if_damaged(path: Path) -> Iterator[None]:
    """The library lets the errors of SQLite, YAML and its decompressors through."""
    try:
        yield
    except (ZocbfError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"cannot read {path} as a ROS 2 bag: {str(error).rstrip('.') or type(error).__name__}. "
            "Copy it again, or mend it with `ros2 bag reindex` or `mcap recover`."
        ) from error


class _Messages:
    """Puts the messages on the clock of the state's stamps, counted from the first."""

    def __init__(self, path: Path, signals: Signals, topics: bag_topics.Topics) -> None:
        self._path, self._signals, self._topics = path, signals, topics
        parts = signals.coordinates
        self._joints = {e.name: e for e in parts if e.kind in (Kind.SLIDE, Kind.HINGE) and e.name}
        bases = [i for i, e in enumerate(parts) if e.kind is Kind.TRANSLATION and e.is_required]
        self._base = parts[bases[0] : bases[0] + 2] if bases else []
        self._efforts = {} if topics.command else {each.joint: each for each in signals.inputs}
        self._reads_velocities = signals.names.qvel != []
        signals.inputs_are_applied = topics.command is None
        self._origin: int | None = None
        self._offset = 0
        """The state's clock less the recorder's, as under simulated time."""
        self._early: tuple[int, Any] | None = None
        self._publishers: dict[str, str] = {}
        self._counts: Counter[str] = Counter()
        self._late = 0
        self._topic = ""

    def take(self, topic: str, received: int, message: Any) -> None:
        """Store one message, which the recorder got at `received` nanoseconds."""
        self._topic = topic
        self._counts[topic] += 1
        if topic == self._topics.command:
            self._command(received, message)
            return
        if stamp := _stamp(message):
            is_own_clock = abs(stamp - received) > _LATEST * _NANOSECONDS
            self._offset = stamp - received if is_own_clock else 0
        time = self._seconds(stamp or received + self._offset)
        if topic == self._topics.odometry:
            self._odometry(time, message)
        else:
            self._joint_state(time, message)
        if self._early is not None:
            (early, self._early), self._topic = (self._early, None), self._topics.command or ""
            self._command(*early)

    def finish(self, types: dict[str, str]) -> None:
        """Refuse a bag that lacks something, given the `types` of its topics."""
        signals, path = self._signals, self._path
        signals.finish()
        for each in signals.coordinates:
            if each.is_required and not each.position.count:
                usual = "Odometry on odom" if each.position.width > 1 else "it on joint_states"
                if unknown := sorted(self._publishers.keys() - self._joints.keys()):
                    usual += f" under the model's name, which is none of {', '.join(unknown[:20])}"
                raise bag_topics.missing(path, types, f"the position of {each.label}", usual)
        for one in signals.inputs:
            if not one.series.count:
                usual = "Float64MultiArray on commands, or the effort on joint_states"
                raise bag_topics.missing(path, types, f"the input {one.name}", usual)
        if self._late:
            _log.warning("%s: %d value(s) came out of order and were left out.", path, self._late)
        if self._base:
            self._lift_planar_base()

    @property
    def _where(self) -> str:
        return f"{self._path}, message {self._counts[self._topic]} of {self._topic}"

    def _seconds(self, stamp: int) -> float:
        self._origin = stamp if self._origin is None else self._origin
        return (stamp - self._origin) / _NANOSECONDS

    def _store(self, series: Series, time: float, values: Sequence[float]) -> None:
        if time < series.last_time - _LATEST:
            raise InputError(
                f"{self._where}: its stamp goes back by {series.last_time - time:.3g} s. Record "
                "each run in a bag of its own, with all nodes on one clock."
            )
        if any(abs(value) >= LARGEST_VALUE for value in values):
            raise InputError(f"{self._where} holds {list(values)}, which is beyond any robot.")
        if time < series.last_time:
            self._late += 1
        else:
            series.append(time, values)

    def _joint_state(self, time: float, message: Any) -> None:
        names = message.name
        fields = {key: getattr(message, key).tolist() for key in ("position", "velocity", "effort")}
        for key, values in fields.items():
            if values and len(values) != len(names):
                raise InputError(
                    f"{self._where} has {len(names)} name(s) and {len(values)} value(s) of {key}. "
                    "Its publisher must give one for each name, or none."
                )
        positions, velocities, efforts = fields.values()
        for i, name in enumerate(names):
            publisher = self._publishers.setdefault(name, self._topic)
            if (joint := self._joints.get(name)) is None:
                continue
            if publisher != self._topic:
                raise InputError(
                    f"{self._path}: {publisher} and {self._topic} both hold {name}. List the "
                    "topics to read under [log] in the scenario: topics = [...]."
                )
            if positions:
                self._store(joint.position, time, [positions[i]])
            if velocities and self._reads_velocities:
                self._store(joint.velocity, time, [velocities[i]])
            if efforts and (motor := self._efforts.get(name)):
                self._store(motor.series, time, [efforts[i] / motor.effort])

    def _odometry(self, time: float, message: Any) -> None:
        pose, twist, (translation, rotation) = message.pose.pose, message.twist.twist, self._base
        attitude = np.array([pose.orientation.w, *_xyz(pose.orientation)])
        if abs((length := np.linalg.norm(attitude)) - 1) > QUATERNION_TOLERANCE:
            raise InputError(
                f"{self._where}: its orientation has length {length:.3g}, not 1. Its publisher "
                "must fill it in."
            )
        self._store(translation.position, time, _xyz(pose.position))
        self._store(rotation.position, time, attitude.tolist())
        if self._reads_velocities:
            # Both halves of the twist are in the child frame. MuJoCo's linear half is the world's.
            linear = np.empty(3)
            mujoco.mju_rotVecQuat(linear, np.array(_xyz(twist.linear)), attitude / length)
            self._store(translation.velocity, time, linear.tolist())
            self._store(rotation.velocity, time, _xyz(twist.angular))

    def _command(self, received: int, message: Any) -> None:
        if self._origin is None:
            self._early = received, message
            return
        stamp, inputs = received + self._offset, self._signals.inputs
        if hasattr(message, "header") and abs(_stamp(message) - stamp) < _LATEST * _NANOSECONDS:
            stamp = _stamp(message) or stamp
        if hasattr(message, "data"):
            values, self._signals.input_timeout = message.data.tolist(), math.inf
        else:
            twist, self._signals.input_timeout = getattr(message, "twist", message), _TWIST_TIMEOUT
            sideways = [twist.linear.y] if len(inputs) != 2 else []
            values = [twist.linear.x, *sideways, twist.angular.z]
        if len(values) != len(inputs):
            raise InputError(
                f"{self._where} gives {len(values)} value(s), and the robot has {len(inputs)} "
                "input(s). List the right topics under [log] in the scenario: topics = [...]."
            )
        for each, value in zip(inputs, values, strict=True):
            self._store(each.series, self._seconds(stamp), [value])

    def _lift_planar_base(self) -> None:
        """Wheel odometry has z = 0 throughout, which would put the base into the floor."""
        base = self._base[0]
        flat, height = base.position, self._signals.start[base.qpos][2]
        if flat.low[2] == flat.high[2] == 0 and height:
            _log.warning(
                "%s: %s has no height, so the base is kept at the scenario's first, %.3g m.",
                *(self._path, self._topics.odometry, height),
            )
            base.position = Series(flat.file, 3)
            for times, values in flat.blocks():
                base.position.extend(times, values + np.array([0.0, 0.0, height]))
            base.position.finish()


def _stamp(message: Any) -> int:
    return int(message.header.stamp.sec) * _NANOSECONDS + int(message.header.stamp.nanosec)


def _xyz(vector: Any) -> list[float]:
    return [vector.x, vector.y, vector.z]
