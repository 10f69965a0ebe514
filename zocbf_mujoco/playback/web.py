"""Playback in a browser: served with controls, or as one file."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import mujoco
import numpy as np

from zocbf_mujoco.playback.panel import draw_panel
from zocbf_mujoco.playback.story import Story
from zocbf_mujoco.playback.transport import SPEEDS, Transport
from zocbf_mujoco.playback.web_scene import WebScene, viser_server
from zocbf_mujoco.utils import colours, files
from zocbf_mujoco.utils.checks import Array

_MOST_PLOTS = 4
_PLOT_POINTS = 2000


def write_html(story: Story, path: Path, times: Array, speed: float) -> None:
    """Write one self-contained page that plays the frames at `times`, `speed` times as fast."""
    with viser_server("127.0.0.1", 0) as server:
        scene, first = WebScene(server, story), story.frame(times[0])
        scene.show(first)
        # A file has no side panel, so the panel is a board beside the robot.
        board = _board(server, scene.eye, np.asarray(draw_panel(first)))
        serializer = server.get_scene_serializer()
        for now, wait in zip(times, np.diff(times, append=times[-1] + story.period), strict=True):
            frame = story.frame(now)
            scene.show(frame)
            board.image = np.asarray(draw_panel(frame))
            serializer.insert_sleep(float(wait / speed))
        files.write_atomically(path, serializer.as_html())


def _board(server: Any, eye: Array, image: Any) -> Any:
    distance = float(np.linalg.norm(eye))
    ahead = -eye / distance
    right = np.cross(ahead, [0, 0, 1])
    right /= np.linalg.norm(right)
    down, quat = np.cross(ahead, right), np.empty(4)
    mujoco.mju_mat2Quat(quat, np.column_stack([right, down, ahead]).ravel())
    width, height = 0.2 * distance, 0.2 * distance * image.shape[0] / image.shape[1]
    position = distance * (-0.5 * ahead - 0.19 * right + 0.17 * down) - down * height / 2
    flat = {"cast_shadow": False, "receive_shadow": False, "format": "png"}
    return server.scene.add_image(
        "/panel", image, width, height, wxyz=quat, position=position, **flat
    )


def serve(
    story: Story, host: str, port: int, *, paused: bool, ready: Callable[[str], None]
) -> None:
    """Serves until Ctrl-C. `ready` is given the address."""
    with viser_server(host, port) as server:
        scene, transport = WebScene(server, story), Transport(story, paused=True)
        timeline, play = _controls(server.gui, story, transport)
        panel = server.gui.add_image(np.zeros((1, 1, 3), np.uint8), format="png")
        _plots(server.gui, story)
        ready(f"http://{host}:{server.get_port()}")
        shown, waiting = None, not paused
        while True:
            now = transport.tick()
            if waiting and server.get_clients():
                transport.paused = waiting = False
            play.label = "Play" if transport.paused else "Pause"
            if now != shown:
                frame, shown = story.frame(now), now
                with server.atomic():
                    scene.show(frame)
                    panel.image, timeline.value = np.asarray(draw_panel(frame)), round(now, 6)
            time.sleep(1 / 30)


def _controls(gui: Any, story: Story, transport: Transport) -> tuple[Any, Any]:
    start, end = (round(each, 6) for each in story.span)
    timeline = gui.add_slider(
        "Time (s)", start, max(end, start + story.period), story.period, start
    )
    # An update with no client is our own.
    timeline.on_update(lambda event: transport.seek(event.target.value) if event.client else None)
    play = gui.add_button("Play")
    play.on_click(lambda _: transport.toggle())
    jumps: dict[str, Callable[[], None]] = {
        "Back": lambda: transport.step(-1),
        "Step": lambda: transport.step(1),
        "Intervention": transport.to_next_intervention,
        "Least h": transport.to_least_h,
    }
    gui.add_button_group("Go to", list(jumps)).on_click(lambda event: jumps[event.target.value]())
    speed = gui.add_dropdown("Speed", [f"{each:g}" for each in SPEEDS], initial_value="1")
    speed.on_update(lambda event: setattr(transport, "speed", float(event.target.value)))
    return timeline, play


def _plots(gui: Any, story: Story) -> None:
    rows, about = story.track.rows, story.track.about
    every = slice(None, None, 1 + len(story.track) // _PLOT_POINTS)
    series = [
        {"label": "s"},
        {"label": "nominal", "stroke": colours.NEUTRAL, "dash": (4, 3)},
        {"label": "applied", "stroke": colours.FILTERED},
    ]
    for i, name in enumerate(about["inputs"][:_MOST_PLOTS]):
        nominal = rows["nominal"][every, i].clip(about["limits"][0][i], about["limits"][1][i])
        data = rows["time"][every], nominal, rows["u"][every, i]
        gui.add_uplot(data, tuple(series), title=name, scales={"x": {"time": False}}, aspect=2.2)
