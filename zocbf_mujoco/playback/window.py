"""MuJoCo's passive viewer, showing frames and collecting keys."""

import contextlib
import copy
import queue
import sys
import threading
import warnings
from collections.abc import Iterator
from typing import Any

import glfw
import mujoco
import mujoco.viewer
import numpy as np

from zocbf_mujoco.errors import ZocbfError
from zocbf_mujoco.playback import overlay
from zocbf_mujoco.playback.panel import draw_panel
from zocbf_mujoco.playback.story import Frame, Story

_INSTEAD = "`zocbf view DIR --html FILE` and `--video FILE` need no window."


def require_display() -> None:
    """Checked first, because the viewer would wait for ever on a window that cannot open."""
    if sys.platform == "darwin":
        if mujoco.viewer._MJPYTHON is None:
            raise ZocbfError(f"on macOS, start with `mjpython -m zocbf_mujoco`. {_INSTEAD}")
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        window = None
        if glfw.init():
            glfw.window_hint(glfw.VISIBLE, False)
            window = glfw.create_window(1, 1, "", None, None)
        glfw.terminate()
    if not window:
        raise ZocbfError(f"there is no display with OpenGL to open a window on. {_INSTEAD}")


class Window:
    """MuJoCo's passive viewer, on a copy of the story's model."""

    def __init__(self, story: Story) -> None:
        self._story = story
        self._keys: queue.SimpleQueue[int] = queue.SimpleQueue()
        # The viewer's menus can edit its model, which in a live run would be the plant's.
        model = copy.copy(story.model)
        self._data = mujoco.MjData(model)
        others = set(threading.enumerate())
        self._viewer: Any = mujoco.viewer.launch_passive(
            model, self._data, key_callback=self._keys.put, show_left_ui=False, show_right_ui=False
        )
        self._threads = set(threading.enumerate()) - others
        self._focus = np.array(self._viewer.cam.lookat)
        with self._viewer.lock():
            overlay.aim(self._viewer.cam, story)

    def is_open(self) -> bool:
        """False once the user has closed it."""
        return bool(self._viewer.is_running())

    def pressed(self) -> Iterator[int]:
        """The keys that were pressed since the last call."""
        with contextlib.suppress(queue.Empty):
            while True:
                yield self._keys.get_nowait()

    def show(self, frame: Frame, notes: dict[str, str]) -> None:
        """Draw the frame and its panel, with `notes` as two columns of text in a corner."""
        viewer, panel = self._viewer, np.asarray(draw_panel(frame))
        with viewer.lock():
            for name in ("qpos", "mocap_pos", "mocap_quat"):
                getattr(self._data, name)[:] = getattr(frame.data, name)
            # By the change alone, so that the user can still pan.
            viewer.cam.lookat[:] += frame.focus - self._focus
            self._focus = frame.focus.copy()
            viewer.user_scn.ngeom = 0
            overlay.add_overlay(viewer.user_scn, self._story, frame)
        corner, font = mujoco.mjtGridPos.mjGRID_TOPLEFT, mujoco.mjtFontScale.mjFONTSCALE_100
        viewer.set_texts((font, corner, "\n".join(notes), "\n".join(notes.values())))
        viewer.set_images((mujoco.MjrRect(10, 10, panel.shape[1], panel.shape[0]), panel))
        viewer.sync(state_only=True)

    def close(self) -> None:
        """Close the window, and wait for its thread to end."""
        self._viewer.close()
        # Python often crashes if it exits while the viewer's thread is still shutting down.
        for thread in self._threads:
            thread.join(timeout=10)
