"""Playback in a browser: served with controls, or as one file."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from zocbf_mujoco.playback import web_panel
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
        serializer, panels = server.get_scene_serializer(), []
        for now, wait in zip(times, np.diff(times, append=times[-1] + story.period), strict=True):
            scene.show(frame := story.frame(now))
            panels.append(web_panel.readings(frame))
            serializer.insert_sleep(float(wait / speed))
        laid_over = web_panel.player(first, panels, (times - times[0]) / speed)
        before, end, after = serializer.as_html().rpartition("</body>")
        files.write_atomically(path, (before + laid_over + end + after).encode(errors="replace"))


def serve(
    story: Story, host: str, port: int, *, paused: bool, ready: Callable[[str], None]
) -> None:
    """Serves until Ctrl-C. `ready` is given the address."""
    with viser_server(host, port) as server:
        scene, transport = WebScene(server, story), Transport(story, paused=True)
        timeline, play = _controls(server.gui, story, transport)
        panel = server.gui.add_html("")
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
                    panel.content, timeline.value = web_panel.whole(frame), round(now, 6)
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
