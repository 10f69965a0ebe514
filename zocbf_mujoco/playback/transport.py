"""Where playback is in time, and the commands that move it."""

import time

from zocbf_mujoco.playback.story import Story

_SEEK_SHARE = 0.05
SPEEDS = (0.1, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0)


class Transport:
    """The playback clock, in the run's seconds. Every `direction` is 1 or -1."""

    def __init__(self, story: Story, *, paused: bool = False) -> None:
        self._story = story
        self._ticked = time.monotonic()
        self.time = story.span[0]
        self.paused = paused
        self.speed = 1.0

    def tick(self) -> float:
        """Advance by the wall time since the last tick, stopping at the end."""
        before, self._ticked = self._ticked, time.monotonic()
        if not self.paused:
            self.seek(self.time + self.speed * (self._ticked - before))
            self.paused = self.time == self._story.span[1]
        return self.time

    def toggle(self) -> None:
        """Pause or play. At the end, play from the start."""
        if self.paused and self.time == self._story.span[1]:
            self.restart()
        self.paused = not self.paused

    def seek(self, to: float) -> None:
        """Go to that time, or as near as the run allows."""
        self.time = min(max(to, self._story.span[0]), self._story.span[1])

    def restart(self) -> None:
        """Go to the start, and stay paused or playing."""
        self.seek(self._story.span[0])

    def skip(self, direction: int) -> None:
        """Jump by a twentieth of the run."""
        start, end = self._story.span
        self.seek(self.time + direction * _SEEK_SHARE * (end - start))

    def step(self, direction: int) -> None:
        """Move by one period, and pause."""
        self._stop_at(self.time + direction * self._story.period)

    def change_speed(self, direction: int) -> None:
        """Go to the next of `SPEEDS`, if there is one."""
        self.speed = SPEEDS[min(max(SPEEDS.index(self.speed) + direction, 0), len(SPEEDS) - 1)]

    def to_next_intervention(self) -> None:
        """Pause where the filter next begins to intervene."""
        self._stop_at(self._story.next_intervention(self.time))

    def to_least_h(self) -> None:
        """Pause where h was least."""
        self._stop_at(self._story.time_of_least_h())

    def _stop_at(self, to: float) -> None:
        self.paused = True
        self.seek(to)
