"""Decides which column of a table holds which of a robot's signals, and in what unit."""

import json
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from zocbf_mujoco.episodes.logs import units
from zocbf_mujoco.episodes.logs.series import Series
from zocbf_mujoco.episodes.logs.signals import Coordinate, Input, Kind, Signals
from zocbf_mujoco.episodes.logs.text_table import TextTable
from zocbf_mujoco.errors import InputError, unknown_name

_TIME = (
    ("time", "t"),
    ("timestamp", "stamp", "elapsed", "elapsedtime", "datetime", "seconds", "secs", "sec"),
)
_POSITION = ("pos", "position", "qpos", "q", "angle")
_VELOCITY = ("vel", "velocity", "qvel", "qd", "dq", "speed")
_COMMAND = ("u", "ctrl", "cmd", "command", "input", "target")
_EFFORT = ("effort", "torque", "tau", "force")
_AXES = {
    Kind.TRANSLATION: (("x", "y", "z"), ("vx", "vy", "vz")),
    Kind.ROTATION: (("qw", "qx", "qy", "qz"), ("wx", "wy", "wz")),
}
_UNITS: dict[Kind, tuple[dict[str, float] | None, dict[str, float] | None]] = {
    Kind.SLIDE: (units.LENGTH, units.SPEED),
    Kind.HINGE: (units.ANGLE, units.TURN_RATE),
    Kind.TRANSLATION: (units.LENGTH, units.SPEED),
    Kind.ROTATION: ({}, units.TURN_RATE),
    Kind.STATE: (None, None),
}
_MOST_NAMES_SHOWN = 12


class Source(NamedTuple):
    """The columns that fill one series, and the factors that bring them to its unit."""

    series: Series
    columns: list[int]
    factors: list[float]


def is_time(name: str, stated: str | None) -> bool:
    """Whether `name` can be the time column's, where `[log]` calls that `stated`."""
    keys = {_key(name), _key(units.split(name)[0])}
    return not keys.isdisjoint([*_TIME[0], *_TIME[1], *([_key(stated)] if stated else [])])


class Columns:
    """Matches a table's header to `signals`, by the names in `[log]` or else by the model's."""

    def __init__(self, table: TextTable, signals: Signals) -> None:
        self._table, self._signals, self._stated = table, signals, signals.names
        self._header = f"{table.path}, line {table.header_line}"
        self._taken: dict[int, str] = {}
        self._state_key = "state" if signals.model is None else "qpos"
        self._units: dict[int, str] = {}
        self._keys: dict[str, list[int]] = {}
        self._keys_without_unit: dict[str, list[int]] = {}
        for column, name in enumerate(table.names):
            self._keys.setdefault(_key(name), []).append(column)
            self._keys_without_unit.setdefault(_key(units.split(name)[0]), []).append(column)
        if self._is_trace():
            signals.is_trace = signals.inputs_are_applied = True
            self._name_as_trace()
        self._check_stated()
        self.time = self._time()
        self.time_unit = self._stated.time_unit or self._units[self.time]
        self.sources: list[Source] = []
        for coordinate in signals.coordinates:
            self._match_coordinate(coordinate)
        for i, each in enumerate(signals.inputs):
            self._match_input(i, each)

    def _is_trace(self) -> bool:
        names = self._table.names
        return (
            {"time", "status"} <= set(names)
            and not {"qpos_0", "state_0"}.isdisjoint(names)
            and any(name.startswith("min_h_") for name in names)
        )

    def _name_as_trace(self) -> None:
        """A trace names its own columns, whatever `[log]` says of the robot's."""
        names: dict[str, list[str] | None] = {
            key: [name for name in self._table.names if name.startswith(f"{key}_")] or None
            for key in ("qpos", "qvel", "state", "u")
        }
        for key, size in self._sizes().items():
            if (count := len(names[key] or ())) != size:
                raise InputError(
                    f"{self._header}: this trace has {count} {key}_ columns, and the scenario's "
                    f"robot needs {size}. Give the scenario that it was made with."
                )
        self._stated = self._stated.model_copy(update=names | {"time": "time", "time_unit": "s"})

    def _sizes(self) -> dict[str, int]:
        signals = self._signals
        sizes = {"qpos": 0, "qvel": 0, "state": 0, "u": len(signals.inputs)}
        sizes[self._state_key] = len(signals.start)
        return sizes | {"qvel": 0 if signals.model is None else signals.model.nv}

    def _check_stated(self) -> None:
        for key, size in self._sizes().items():
            names = getattr(self._stated, key)
            if names and not size:
                raise InputError(f"log.{key} does not suit this robot. Use log.{self._state_key}.")
            if names is not None and len(names) != size and (names or key != "qvel"):
                raise InputError(
                    f"log.{key} names {len(names)} column(s), and the robot needs {size}. Give one "
                    'for each entry, in order, with "" for one that is not logged.'
                )

    def _time(self) -> int:
        if self._stated.time is not None:
            column = self._named("time", self._stated.time)
        else:
            column = self._found("the time", "time", *_TIME)
        if column is None:
            raise self._missing("the time", "time", 'time = "..."')
        return column

    def _match_coordinate(self, coordinate: Coordinate) -> None:
        key, allowed = self._state_key, _UNITS[coordinate.kind]
        what = coordinate.label if key == "state" else f"the position of {coordinate.label}"
        axes = _AXES.get(coordinate.kind, (None, None))
        found = self._entries(what, key, coordinate.qpos, coordinate.name, axes[0])
        if not self._add(coordinate.position, what, found, allowed[0]):
            if coordinate.is_required:
                raise self._missing(what, self._example(coordinate), f"{key} = [...]")
            return
        what = f"the velocity of {coordinate.label}"
        found = self._entries(what, "qvel", coordinate.qvel, coordinate.name, axes[1])
        self._add(coordinate.velocity, what, found, allowed[1])

    def _example(self, coordinate: Coordinate) -> str:
        if not coordinate.name:
            return f"{self._state_key}_{coordinate.qpos.start}"
        axes = _AXES.get(coordinate.kind, (_POSITION[:1],))[0]
        return ", ".join(f"{coordinate.name}_{axis}" for axis in axes)

    def _entries(
        self, what: str, key: str, place: slice, joint: str, axes: Sequence[str] | None
    ) -> list[int | None]:
        """The column of each entry of qpos, qvel or a state within `place`."""
        stated, entries = getattr(self._stated, key), range(place.start, place.stop)
        if stated is not None:
            return [self._named(key, name) for name in stated[place]]
        found = []
        for offset, entry in enumerate(entries):
            words = [axes[offset]] if axes else _VELOCITY if key == "qvel" else _POSITION
            bare = [joint] if key == "qpos" and not axes else []
            found.append(self._found(what, key, [f"{key}{entry}", *_both(joint, words)], bare))
        return found

    def _match_input(self, i: int, each: Input) -> None:
        what, factor = f"the input {each.name}", 1.0
        if self._stated.u is not None:
            column = self._named("u", self._stated.u[i])
        else:
            marked = [*_both(each.name, _COMMAND), *_both(each.joint, _COMMAND), f"u{i}"]
            if len(self._signals.inputs) == 1:
                marked += ["u", "ctrl"]
            marked += [f"ctrl{i}"] if self._signals.inputs_are_controls else []
            column = self._found(what, "u", marked, [] if each.name.isdecimal() else [each.name])
            if column is None and each.effort:
                efforts = [*_both(each.joint, _EFFORT), *_both(each.name, _EFFORT)]
                column, factor = self._found(what, "u", efforts), 1 / each.effort
                self._signals.inputs_are_applied = True
        if not self._add(each.series, what, [column], None, factor):
            raise self._missing(what, f"u_{each.name}", "u = [...]")

    def _named(self, key: str, name: str) -> int | None:
        """The column that `[log]` names; None for ""."""
        if not name:
            return None
        names = self._table.names
        columns = [i for i, each in enumerate(names) if each == name]
        columns = columns or self._keys.get(_key(name)) or []
        is_whole_name = bool(columns)
        columns = columns or self._keys_without_unit.get(_key(name)) or []
        if not columns:
            raise InputError(f"{self._header}: log.{key}: {unknown_name('column', name, names)}")
        if len(columns) > 1:
            raise InputError(
                f"{self._header}: columns {columns[0] + 1} and {columns[1] + 1} are both called "
                f"{name!r}. Rename one."
            )
        if columns[0] in self._taken:
            raise InputError(
                f"{self._header}: log.{key} names the column {name!r}, which already holds "
                f"{self._taken[columns[0]]}. Give each its own."
            )
        # In a trace, a name such as u_left_m ends in the actuator's name, not in a unit.
        return self._take(columns[0], f"log.{key}", is_whole_name and self._signals.is_trace)

    def _found(self, what: str, key: str, *choices: Iterable[str]) -> int | None:
        """The one free column with a name among the first of `choices` that has any."""
        for names in choices:
            keys = {_key(name) for name in names} - {""}
            whole, shortened = (
                {column for each in keys for column in table.get(each, ())} - self._taken.keys()
                for table in (self._keys, self._keys_without_unit)
            )
            columns = sorted(whole | shortened)
            if len(columns) > 1:
                first, second = (f"{i + 1} ({self._table.names[i]!r})" for i in columns[:2])
                raise InputError(
                    f"{self._header}: columns {first} and {second} could both be {what}. Rename "
                    f"one, or set {key} under [log] in the scenario."
                )
            if columns:
                return self._take(columns[0], what, columns[0] not in shortened)
        return None

    def _take(self, column: int, what: str, name_has_no_unit: bool) -> int:
        in_name = "" if name_has_no_unit else units.split(self._table.names[column])[1]
        self._taken[column], self._units[column] = what, self._table.units.get(column) or in_name
        return column

    def _add(
        self,
        series: Series,
        what: str,
        found: list[int | None],
        allowed: dict[str, float] | None,
        factor: float = 1.0,
    ) -> bool:
        """Let the `found` columns fill `series`. Returns whether there were any."""
        columns = [column for column in found if column is not None]
        if 0 < len(columns) < len(found):
            raise InputError(
                f"{self._header}: {what} needs {len(found)} columns, but there are only "
                f"{self._listed(columns)}. Add the rest."
            )
        if columns:
            factors = [factor * self._factor(column, what, allowed) for column in columns]
            self.sources.append(Source(series, columns, factors))
        return bool(columns)

    def _factor(self, column: int, what: str, allowed: dict[str, float] | None) -> float:
        unit = self._units[column]
        # An input or a system's state can be in any unit, such as volts.
        if allowed is None or not unit:
            return units.ANY.get(unit, 1.0)
        if unit not in allowed:
            raise InputError(
                f"{self._table.where(self._table.header_line, column)}: {what} cannot be in "
                f"{unit!r}. Give it in {', '.join(allowed) or 'no unit'}."
            )
        return allowed[unit]

    def _listed(self, columns: Sequence[int]) -> str:
        names = [self._table.names[i] for i in columns[:_MOST_NAMES_SHOWN]]
        shown = ", ".join(json.dumps(name[:40], ensure_ascii=False) for name in names)
        return shown + (" and more" if len(columns) > len(names) else "")

    def _missing(self, what: str, example: str, setting: str) -> InputError:
        free = [i for i, name in enumerate(self._table.names) if name and i not in self._taken]
        return InputError(
            f"{self._header}: no column holds {what}. Call it {example}, or name it under [log] "
            f"in the scenario: {setting}. The unused columns are: {self._listed(free) or 'none'}."
        )


def _key(name: str) -> str:
    """What is left of a name without its case and its punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def _both(name: str, words: Iterable[str]) -> list[str]:
    return [each for word in words for each in (name + word, word + name)] if name else []
