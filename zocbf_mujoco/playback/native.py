"""Replays a story in a window."""

import contextlib
import time
from collections.abc import Callable

import glfw

from zocbf_mujoco.playback.story import Story
from zocbf_mujoco.playback.transport import Transport
from zocbf_mujoco.playback.window import Window, require_display

_HELP = {
    "Space": "pause",
    "Left, Right": "step",
    "Page Up, Page Down": "seek",
    "Up, Down": "speed",
    "Enter": "next intervention",
    "Home, End": "start, least h",
}


def play(story: Story, *, paused: bool) -> None:
    """Open a window with keyboard controls, and return when the user closes it."""
    require_display()
    transport = Transport(story, paused=True)
    # No letters: the viewer takes those for its own drawing options.
    commands: dict[int, Callable[[], None]] = {
        glfw.KEY_SPACE: transport.toggle,
        glfw.KEY_LEFT: lambda: transport.step(-1),
        glfw.KEY_RIGHT: lambda: transport.step(1),
        glfw.KEY_PAGE_UP: lambda: transport.skip(-1),
        glfw.KEY_PAGE_DOWN: lambda: transport.skip(1),
        glfw.KEY_DOWN: lambda: transport.change_speed(-1),
        glfw.KEY_UP: lambda: transport.change_speed(1),
        glfw.KEY_ENTER: transport.to_next_intervention,
        glfw.KEY_HOME: transport.restart,
        glfw.KEY_END: transport.to_least_h,
    }
    with contextlib.closing(Window(story)) as window:
        transport.tick()
        transport.paused = paused
        while window.is_open():
            for key in window.pressed():
                commands.get(key, lambda: None)()
            state = {"paused" if transport.paused else "playing": f"{transport.speed:g}x"}
            window.show(story.frame(transport.tick()), state | _HELP)
            time.sleep(1 / 60)
