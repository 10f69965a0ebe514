"""A frame's status, inputs and h as a small picture, for the window and for video."""

import functools
import importlib.metadata
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from zocbf_mujoco.playback.story import CANDIDATE_COLOURS, Frame
from zocbf_mujoco.utils import colours

WIDTH = 280
_MARGIN, _ROW, _CHART, _LABEL = 8, 15, 56, 62
_MOST_INPUTS = 8
_NAME, _LONGEST = 14, 80
_PAPER, _INK, _FAINT = "#fbfbfd", "#1f2430", "#d9dce3"


@functools.cache
def _font() -> Any:
    """Matplotlib's, since Pillow's own has no accents. Finding it spares a slow import."""
    package = Path(str(importlib.metadata.distribution("matplotlib").locate_file("matplotlib")))
    try:
        return ImageFont.truetype(package / "mpl-data/fonts/ttf/DejaVuSans.ttf", 11)
    except OSError:
        return ImageFont.load_default(12)


def draw_panel(frame: Frame) -> Image.Image:
    """An RGB picture `WIDTH` pixels wide, whose height grows with the number of inputs."""
    inputs = frame.inputs[:_MOST_INPUTS]
    height = 2 * _MARGIN + _ROW * (2 + len(inputs) + bool(frame.kinds)) + _CHART + 10
    image = Image.new("RGB", (WIDTH, height), _PAPER)
    pen, right, y = ImageDraw.Draw(image), WIDTH - _MARGIN, _MARGIN

    def text(x: float, words: str, colour: Any = _INK, anchor: str = "la") -> None:
        pen.text((x, y), words, fill=colour, font=_font(), anchor=anchor)

    pen.rounded_rectangle((_MARGIN, y - 1, 84, y + _ROW), 4, colours.STATUS.get(frame.status, _INK))
    text(46, frame.status, "white", "ma")
    text(right, f"{frame.time:.2f} s", anchor="ra")
    if frame.mismatch:
        text(96, "mismatch", colours.MISMATCH)
    else:
        text(96, "applied", colours.FILTERED)
        text(142, "| nominal")
    y += 3
    left = max(_LABEL, *(_MARGIN + 6 + _font().getlength(name[:_NAME]) for name, *_ in inputs))
    for name, nominal, applied in inputs:
        y += _ROW
        text(_MARGIN, name[:_NAME])
        pen.rectangle((left, y + 4, right, y + 11), _FAINT)
        pen.rectangle((left, y + 4, left + applied * (right - left), y + 11), colours.FILTERED)
        x = round(left + nominal * (right - left))
        pen.rectangle((x - 1, y + 1, x + 1, y + 14), _INK)
    y += _ROW + 3
    line = f"h = {frame.h:.3g}  {' '.join(frame.tightest[:_LONGEST].split())}"
    while _font().getlength(line) > right - _MARGIN:
        line = line[:-2] + "…"
    text(_MARGIN, line, _INK if frame.h >= 0 else colours.UNSAFE)
    y += _ROW + 3
    _chart(pen, frame, (_MARGIN, y, right, y + _CHART))
    if len(frame.curves) > 1:
        text(right, "ghost", colours.UNFILTERED, "ra")
    x, y = _MARGIN, y + _CHART + 4
    for kind in CANDIDATE_COLOURS if frame.kinds else ():
        pen.rectangle((x, y + 3, x + 8, y + 11), _bytes(CANDIDATE_COLOURS[kind]), _INK)
        text(x + 12, kind, _INK if kind in frame.kinds else "#a9aebb")
        x += 22 + round(_font().getlength(kind))
    return image


def _chart(pen: ImageDraw.ImageDraw, frame: Frame, box: tuple[int, int, int, int]) -> None:
    left, top, right, bottom = box
    zero = top + 0.75 * (bottom - top)
    start, end = frame.span[0], max(frame.span[1], frame.span[0] + 1e-9)
    pen.rectangle((left, zero, right, bottom), "#f8dedc")
    for row, (colour, marks) in enumerate(frame.marks.items()):
        for first, length in marks:
            a, b = np.interp([first, first + length], (start, end), (left, right))
            pen.rectangle((a, bottom - 4 * row - 3, b, bottom - 4 * row), colour)
    lines = zip(frame.curves, (colours.FILTERED, colours.UNFILTERED), strict=False)
    for curve, colour in reversed(list(lines)):
        x = np.interp(curve[:, 0], (start, end), (left, right))
        y = np.interp(curve[:, 1], (-1 / 3, 1), (bottom, top))
        pen.line(np.column_stack([x, y]).ravel().tolist() * (1 if len(x) > 1 else 2), colour)
    cursor = float(np.interp(frame.time, (start, end), (left, right)))
    pen.line((cursor, top, cursor, bottom), _INK)


def _bytes(colour: tuple[float, ...]) -> tuple[int, ...]:
    return tuple(round(255 * part) for part in colour)
