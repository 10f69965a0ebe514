"""Opens a log of any format, and gives its states and inputs on the filter's period."""

import contextlib
import logging
import math
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from zocbf_mujoco.episodes.logs import angles, bag_log, stretches
from zocbf_mujoco.episodes.logs.csv_log import read_csv
from zocbf_mujoco.episodes.logs.motion import Motion
from zocbf_mujoco.episodes.logs.series import SAME_TIME
from zocbf_mujoco.episodes.logs.signals import Kind, Signals
from zocbf_mujoco.episodes.logs.stretches import Span
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.scenario.world import World
from zocbf_mujoco.utils.checks import Array

_BLOCK_PERIODS = 256
_MOST_INSTANTS = 64
"""In one period, at which the state is given."""
_MOST_PERIODS_PER_SAMPLE = 100
_log = logging.getLogger(__name__)


class Period(NamedTuple):
    """One period of a log."""

    time: float
    is_first: bool
    """Whether it begins a stretch, so that nothing is known of the time before it."""
    qpos: Array
    """(instants, nq): at its start, then evenly within it if the log is denser than the period.
    For a `[system]`, the state."""
    qvel: Array
    sent: Array
    """The input that was chosen at its start. If that changed within the period, its mean."""
    applied: Array
    """The input that acted in it: with a delay, the one sent a period before."""


class Log:
    """A log that was read and found sound. Going through it gives each `Period` in turn."""

    def __init__(self, path: Path, signals: Signals, delay: int) -> None:
        self.path, self.is_trace = path, signals.is_trace
        self._inputs = [each.series for each in signals.inputs]
        self._period = period = signals.period
        for each in signals.coordinates:
            if each.kind is Kind.HINGE and each.position.count and not signals.is_trace:
                angles.unwrap(path, each, signals.start[each.qpos.start])
        self._motion = Motion(signals)
        self.logged = self._motion.logged
        self.unlogged = [each for each in signals.coordinates if not each.position.count]
        # How long after a period's start its sent and its applied input are stamped.
        lag = delay * period
        self._shifts = (lag, 0.0) if signals.inputs_are_applied else (0.0, -lag)
        self.stretches = self._stretches(signals)
        """The spans of time with no gap. Nothing is interpolated from one to the next."""
        self.periods = sum(map(self._periods_in, self.stretches))
        self._check_spacing()
        self.instants = min(max(round(period / self._motion.spacing), 1), _MOST_INSTANTS)
        """The most states in a `Period`."""
        if not signals.is_trace:
            self._motion.warn_of_disagreement(path, max(self.stretches, key=self._periods_in))

    def __iter__(self) -> Iterator[Period]:
        for stretch in self.stretches:
            count = self._periods_in(stretch)
            for first in range(0, count, _BLOCK_PERIODS):
                yield from self._block(stretch, range(first, min(first + _BLOCK_PERIODS, count)))

    def _block(self, stretch: Span, numbers: range) -> Iterator[Period]:
        period, instants = self._period, self.instants
        starts = stretch[0] + period * np.array(numbers, np.float64)
        times = (starts[:, None] + period * np.arange(instants) / instants).ravel()
        times = times[times <= stretch[1] + SAME_TIME]
        qpos, qvel = self._motion.qpos(times), self._motion.qvel(times, stretch)
        sent, applied = (
            np.hstack([series.held(starts + shift, period) for series in self._inputs])
            for shift in self._shifts
        )
        for i, (number, start) in enumerate(zip(numbers, starts.tolist(), strict=True)):
            own = slice(i * instants, (i + 1) * instants)
            yield Period(start, not number, qpos[own], qvel[own], sent[i], applied[i])

    def _periods_in(self, stretch: Span) -> int:
        return 1 + math.floor((stretch[1] - stretch[0] + SAME_TIME / 2) / self._period)

    def _stretches(self, signals: Signals) -> list[Span]:
        period, timeout = self._period, signals.input_timeout
        states = stretches.common(stretches.sampled(each, period) for each in self._motion.series)
        inputs = stretches.common(
            stretches.sampled(each, period)
            if timeout is None
            else stretches.commanded(each, period, timeout)
            for each in self._inputs
        )
        shifted = ([(a - shift, b - shift) for a, b in inputs] for shift in self._shifts)
        spans = [
            each for each in stretches.common([states, *shifted]) if self._periods_in(each) > 1
        ]
        if not spans:
            raise InputError(
                f"{self.path} has no whole period of {period:g} s with both the state and the "
                f"input. It has the state {_described(states)}, and the input "
                f"{_described(inputs)}. Check the unit of time, or record for longer."
            )
        if len(spans) > 1:
            _log.warning(
                "%s has %d gap(s), the first from %.6g to %.6g s. Nothing is predicted across one.",
                *(self.path, len(spans) - 1, spans[0][1], spans[1][0]),
            )
        first = min(each.position.first_time for each in self.logged)
        last = max(each.position.last_time for each in self.logged)
        if max(spans[0][0] - first, last - spans[-1][1]) > max(
            3 * period, 3 * self._motion.spacing
        ):
            _log.warning(
                "%s runs from %.6g to %.6g s, but has the whole state and the input only from %.6g "
                "to %.6g s. The rest was left out.",
                *(self.path, first, last, spans[0][0], spans[-1][1]),
            )
        return spans

    def _check_spacing(self) -> None:
        spacing, period = self._motion.spacing, self._period
        seen = f"{self.path} has a state every {spacing:.3g} s, and the period is {period:g} s"
        if spacing > _MOST_PERIODS_PER_SAMPLE * period:
            raise InputError(f"{seen}. Check the unit of time, or log more often.")
        if spacing > 1.5 * period:
            _log.warning("%s. What lies between is interpolated, which adds to the errors.", seen)


@contextlib.contextmanager
def open_log(world: World, path: Path) -> Iterator[Log]:
    """The CSV file, bag or run folder at `path`, as a log of the robot in `world`."""
    if not path.exists():
        raise InputError(f"there is no log at {path}. Give a CSV file or a ROS 2 bag.")
    if (path / "trace.csv").is_file():
        path /= "trace.csv"
    with tempfile.TemporaryFile(prefix="zocbf-log-") as file:
        signals = Signals(world, file)
        if not any(each.is_required for each in signals.coordinates):
            raise InputError("no actuator moves a joint of this model, so a log tells nothing.")
        (bag_log.read_bag if bag_log.is_bag(path) else read_csv)(path, signals)
        yield Log(path, signals, world.settings.filter.delay)


def _described(spans: list[Span]) -> str:
    if not spans:
        return "never"
    gaps = f" with {len(spans) - 1} gap(s)" if len(spans) > 1 else ""
    end = "on" if math.isinf(spans[-1][1]) else f"to {spans[-1][1]:.6g} s"
    return f"from {spans[0][0]:.6g} s {end}{gaps}"
