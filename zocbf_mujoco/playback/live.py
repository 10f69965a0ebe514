"""Shows a run as it happens, with the keyboard as its controller if asked."""

import time
from typing import Any

import glfw
import mujoco
import numpy as np

from zocbf_mujoco.controllers.inputs import InputSet
from zocbf_mujoco.episodes import results
from zocbf_mujoco.episodes.candidates import CandidateRecorder
from zocbf_mujoco.episodes.episode import Episode
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.playback.story import Story
from zocbf_mujoco.playback.track import Track
from zocbf_mujoco.playback.window import Window, require_display
from zocbf_mujoco.utils.checks import Array

_PRESSES_PER_RANGE = 10
_KEYS = {
    glfw.KEY_UP: (0, 1),
    glfw.KEY_DOWN: (0, -1),
    glfw.KEY_LEFT: (1, 1),
    glfw.KEY_RIGHT: (1, -1),
    glfw.KEY_PAGE_UP: (2, 1),
    glfw.KEY_PAGE_DOWN: (2, -1),
}
"""The input that each key changes, and which way."""
_KEY_NAMES = ("Up, Down", "Left, Right", "Page Up, Page Down")
_LATEST_CANDIDATES = 64


class LiveView:
    """An observer that paces an episode by the clock. Closing the window ends the episode."""

    def __init__(self, candidates: CandidateRecorder | None, *, keyboard: bool) -> None:
        require_display()
        self._candidates, self._keyboard = candidates, keyboard
        self._window: Window | None = None
        self._input: Array | None = None
        self._paused = False
        self._due = self._next_drawing = 0.0

    def keyboard_input(self, inputs: InputSet) -> Array:
        """The nominal input that the keys have set; at first, the nearest to zero."""
        if self._input is None:
            self._input = np.clip(np.zeros(inputs.size), inputs.low, inputs.high)
        return self._input.copy()

    def __call__(self, episode: Episode) -> bool:
        """Draw the latest period and wait for the clock. Returns whether the window was closed."""
        world, rows = episode.world, episode.trace
        if self._candidates is not None:
            rows |= self._candidates.arrays(_LATEST_CANDIDATES)
        if not isinstance(world.plant.model, mujoco.MjModel):
            raise InputError("--live needs a scenario with a model to draw.")
        if self._window is None:
            track = Track(world.plant.model, results.about(episode), rows)
            self._story = Story(track, end=rows["time"][0] + world.periods * world.period)
            self._window = Window(self._story)
        while True:
            for key in self._window.pressed():
                self._press(key, world.inputs)
            if (began := time.monotonic()) >= self._next_drawing:
                self._story.track.extend(rows)
                self._story.refresh()
                frame = self._story.frame(rows["time"][-1])
                self._window.show(frame, self._notes(world.input_names))
                # Slow drawing gets half of the time at most, and frames are dropped.
                self._next_drawing = 2 * time.monotonic() - began
            time.sleep(max(0.0, self._due - time.monotonic()))
            self._due = time.monotonic() + world.period
            if not (self._paused and self._window.is_open()):
                return not self._window.is_open()

    def close(self) -> None:
        """Close the window, if one was opened."""
        if self._window is not None:
            self._window.close()

    def _press(self, key: int, inputs: InputSet) -> None:
        if key == glfw.KEY_SPACE:
            self._paused = not self._paused
        elif key == glfw.KEY_ENTER:
            self._input = None
        elif self._keyboard and key in _KEYS and _KEYS[key][0] < inputs.size:
            u, (axis, direction) = self.keyboard_input(inputs), _KEYS[key]
            u[axis] += direction * (inputs.high - inputs.low)[axis] / _PRESSES_PER_RANGE
            self._input = np.clip(u, inputs.low, inputs.high)

    def _notes(self, inputs: list[str]) -> dict[str, Any]:
        notes = {"Space": "go on" if self._paused else "pause"}
        if self._keyboard:
            notes |= dict(zip(_KEY_NAMES, inputs, strict=False)) | {"Enter": "zero"}
        return notes
