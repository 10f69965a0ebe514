"""`zocbf view`."""

import argparse
import contextlib
import re
from pathlib import Path

import numpy as np

from zocbf_mujoco.cli import console
from zocbf_mujoco.episodes.recording import is_recording, load_recording
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.playback.story import Story
from zocbf_mujoco.playback.track import Track
from zocbf_mujoco.utils import checks, files
from zocbf_mujoco.utils.checks import Array

_MOST_HTML_FRAMES = 1200
_MOST_VIDEO_FRAMES = 100_000
_MOST_GIF_FPS = 50
"""A GIF counts in hundredths of a second, and browsers stretch a frame of just one."""


def execute(options: argparse.Namespace) -> bool:
    """Play recordings in a window or a browser, or write them as video or HTML. Returns True."""
    if len(options.folders) > 2:
        raise InputError("give one folder, or two to see the second as a ghost.")
    _require_outputs(options)
    first, *second = (Track.of(load_recording(folder)) for folder in options.folders)
    story = Story(first, second[0] if second else None)
    speed = checks.number("--speed", options.speed, positive=True)
    # Each output loads its own libraries, so that none needs those of another.
    if options.html is not None:
        from zocbf_mujoco.playback.web import write_html

        step = max(story.period, speed / 30, np.ptp(story.span) / _MOST_HTML_FRAMES)
        write_html(story, options.html, _times(story, options, step), speed)
        print(options.html)
    if options.video is not None:
        from zocbf_mujoco.playback.video import write_video

        fps = options.fps
        if options.video.suffix.lower() == ".gif" and fps > _MOST_GIF_FPS:
            fps = _MOST_GIF_FPS
            console.note(f"zocbf: warning: a faster GIF plays slowly, so --fps is cut to {fps}.")
        times, size = _times(story, options, speed / fps), _size(options.size)
        with console.progress("frames") as update:
            write_video(
                story,
                options.video,
                times,
                size=size,
                fps=fps,
                shadows=options.shadows,
                progress=update,
            )
        print(options.video)
    if options.web:
        from zocbf_mujoco.playback.web import serve

        port = checks.count("--port", options.port, 0, 65535)
        with contextlib.suppress(KeyboardInterrupt):
            serve(story, options.host, port, paused=options.paused, ready=_announce)
    elif options.html is None and options.video is None:
        from zocbf_mujoco.playback.native import play

        with contextlib.suppress(KeyboardInterrupt):
            play(story, paused=options.paused)
    return True


def _require_outputs(options: argparse.Namespace) -> None:
    paths: list[Path] = [path for path in (options.html, options.video) if path is not None]
    for path in paths:
        files.require_file(path, force=options.force)
        if is_recording(path):
            raise InputError(f"{path} is a recording, and would be lost. Use another name.")
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError(f"--html and --video both name {paths[0]}. Give each its own file.")
    if options.video is not None:
        if options.video.suffix.lower() not in (".mp4", ".gif"):
            raise InputError(f"{options.video} must end in .mp4 or .gif.")
        checks.count("--fps", options.fps, 1, 240)
        _size(options.size)


def _announce(address: str) -> None:
    print(address, flush=True)
    console.note("Open that address in a browser. Ctrl-C stops the server.")


def _times(story: Story, options: argparse.Namespace, step: float) -> Array:
    start = story.span[0] if options.start is None else max(options.start, story.span[0])
    end = story.span[1] if options.end is None else min(options.end, story.span[1])
    if not start <= end:
        raise InputError(
            "--start and --end leave nothing of the run, {:g} to {:g} s.".format(*story.span)
        )
    if (end - start) / step > _MOST_VIDEO_FRAMES:
        raise InputError(f"that is over {_MOST_VIDEO_FRAMES:,} frames. Use --speed, or --end.")
    return np.arange(start, end + 1e-9, step, dtype=np.float64)


def _size(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d+)x(\d+)", text)
    width, height = map(int, match.groups()) if match else (0, 0)
    if width % 2 or height % 2 or not 64 <= min(width, height) <= max(width, height) <= 4096:
        raise InputError(f"--size must be like 960x540: even numbers, 64 to 4096. Got {text!r}.")
    return width, height
