"""What the node does in each period: decide, or else fall back on the backup."""

import collections
import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import mujoco
import numpy as np

from zocbf_mujoco.errors import InputError
from zocbf_mujoco.filter.decision import Decision, Status
from zocbf_mujoco.filter.safety_filter import fall_back, parts_of
from zocbf_mujoco.ros.estimate import Estimate
from zocbf_mujoco.ros.inbox import Inbox, Reading
from zocbf_mujoco.ros.requirements import needed_joints, require_fit
from zocbf_mujoco.ros.wiring import Wiring
from zocbf_mujoco.scenario.world import World
from zocbf_mujoco.utils.checks import Array

_DEADLINE_SHARE = 0.8
_LATENCIES = 20
"""The next decision is expected to take as long as the median of this many."""
_SETTLED_PERIODS = 3
_HEIGHT_DIGITS = 2
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Report:
    """One period's result."""

    faults: list[str]
    """Why there is no decision."""
    u: Array | None = None
    """None until there has been a whole state."""
    h: Array | None = None
    decision: Decision | None = None
    nominal: Array | None = None
    data: mujoco.MjData | None = None
    """The state that it is for. It is valid until the next period."""
    latency: float = math.nan
    """Seconds from the oldest reading in the state until `u` was ready."""


class Guard:
    """A scenario's filter between an inbox and the robot. Times are the node's clock's."""

    def __init__(self, world: World, *, shadow: bool = False) -> None:
        """In `shadow`, the robot follows the nominal input, whatever the filter says."""
        self.world, self.wiring, self.is_shadow = world, Wiring(world), shadow
        require_fit(world, self.wiring)
        deadline = world.settings.filter.deadline or _DEADLINE_SHARE * world.period
        self.safety = world.safety_filter(deadline=deadline)
        self._parts = parts = parts_of(self.safety)
        start, table = world.plant.editable_start()[0], self.wiring.table
        needed = needed_joints(parts, self.wiring, start)
        self.inbox = Inbox(self.wiring, world.model, needed, world.inputs.size)
        self._estimate = Estimate(parts, start, table.state_timeout)
        self._latencies: collections.deque[float] = collections.deque(maxlen=_LATENCIES)
        self._previous: Array | None = None
        self._time = -math.inf
        self._scan: Reading | None = None
        self._periods_left: int | None = None
        self._settled_for = 0

    @property
    def disabled(self) -> frozenset[str]:
        """The barriers that are switched off."""
        return self._parts.barriers.disabled

    @property
    def has_stopped(self) -> bool:
        """Whether, after `stop`, the robot has settled or the backup's horizon has passed."""
        if self._periods_left is None:
            return False
        is_idle = self._previous is None or self.is_shadow
        return is_idle or self._periods_left <= 0 or self._settled_for >= _SETTLED_PERIODS

    def stop(self) -> None:
        """Follow the backup from now on."""
        assert self._parts.supervisor is not None
        if self._periods_left is None:
            self._periods_left, self._settled_for = self._parts.supervisor.rollout.periods, 0

    def tick(self, clock: Callable[[], float]) -> Report:
        """This period's input. The caller must send it at once."""
        now, inbox = clock(), self.inbox
        if now < self._time:
            _log.warning("the clock went back, so the node starts afresh.")
            inbox.clear()
            self._previous = None
        self._time = now
        faults, readings = inbox.state_faults(now), inbox.usable_joints(now)
        if self._previous is None:
            if faults:
                return Report(faults)
            self._previous = self._estimate.begin(readings, now)
            self.safety.reset(self._previous)
        oldest = min((each.time for each in readings.values()), default=math.nan)
        lead = float(np.median(self._latencies or [0.0]))
        data = self._estimate.at(now + lead, readings)
        self._take_up_scan(now)
        faults += self._other_faults(now)
        nominal = None if inbox.command is None or inbox.command_fault(now) else inbox.command.value
        decision = None if faults else self._decision(data, nominal, faults)
        if decision is None:
            u, h, is_settled = fall_back(self.safety, data, self._estimate.memory, self._previous)
            self._settled_for = self._settled_for + 1 if is_settled else 0
            self._periods_left = self._periods_left and self._periods_left - 1
        else:
            u, h = decision.u, decision.h
        self._note_sent(u, nominal, sent := clock())
        self._latencies.append(min(sent - now, self.world.period))
        return Report(faults, u, h, decision, nominal, data, sent - oldest)

    def _take_up_scan(self, now: float) -> None:
        scan = self.inbox.scan
        if scan is None or scan is self._scan or self.inbox.scan_fault(now):
            return
        self._scan = scan
        data = self._estimate.posed_at(scan.time)
        place, axes = self.wiring.scanner(data)
        points, is_planar = scan.value @ axes.T + place, self.wiring.scan == "scan"
        for cloud in self.wiring.clouds.values():
            cloud.update(_upright(points, cloud.kept_places(data)[:, 2]) if is_planar else points)

    def _other_faults(self, now: float) -> list[str]:
        needs_scan = self.wiring.clouds.keys() - self.disabled
        faults = (
            "" if self._periods_left is None else "shutting down",
            self.inbox.command_fault(now),
            self.inbox.scan_fault(now) if needs_scan else "",
        )
        return [fault for fault in faults if fault]

    def _decision(self, data: Any, nominal: Any, faults: list[str]) -> Decision | None:
        """None, with the cause added to `faults`, if the user's code has failed."""
        supervisor, barriers = self._parts.supervisor, self._parts.barriers
        assert supervisor is not None
        stored = supervisor.stored
        try:
            decision = self.safety.filter(data, nominal, self._estimate.memory)
            if decision.status is not Status.INFEASIBLE or np.all(decision.slack > -np.inf):
                return decision
            # Every rollout failed, so "the least violating input" means nothing.
            faults.append(str(barriers.last_error or "every prediction failed, or gave h = NaN"))
        except Exception as error:
            faults.append(str(error) if isinstance(error, InputError) else repr(error))
        supervisor.stored = stored
        return None

    def _note_sent(self, u: Array, nominal: Array | None, now: float) -> None:
        if self.is_shadow and nominal is not None and not np.array_equal(u, nominal):
            u = nominal
            self.safety.reset(u)
        self._previous = u
        self._estimate.note_input(now + self._parts.delay * self.world.period, u)


def _upright(points: Array, heights: Array) -> Array:
    """A laser's hits at each of `heights`. In its own plane they would seem further away."""
    heights = np.unique(heights.round(_HEIGHT_DIGITS))
    return np.column_stack([np.tile(points[:, :2], (len(heights), 1)), heights.repeat(len(points))])
