"""A frame's status, inputs and h as HTML, which stays sharp at any size."""

import json
from html import escape

import numpy as np

from zocbf_mujoco.playback.story import CANDIDATE_COLOURS, Frame
from zocbf_mujoco.utils import colours
from zocbf_mujoco.utils.checks import Array

_MOST_INPUTS = 8
_STYLE = f"""<style>
.zocbf {{ font: 13px/1.5 system-ui, sans-serif; color: #1f2430; background: #fbfbfdee;
  padding: 10px 12px; border-radius: 6px; overflow-wrap: anywhere; }}
.zocbf b {{ color: #fff; padding: 1px 8px; margin-right: 6px; border-radius: 4px; }}
.zocbf time {{ float: right; }} .zocbf small {{ margin-right: 8px; }}
.zocbf dl {{ display: grid; grid-template-columns: fit-content(45%) 1fr; gap: 0 8px; margin: 6px 0;
  align-items: center; }}
.zocbf dd {{ position: relative; height: 8px; margin: 0;
  background: linear-gradient(90deg, {colours.FILTERED} var(--u), #d9dce3 0); }}
.zocbf dd::after {{ content: ""; position: absolute; left: var(--n); top: -3px; height: 14px;
  border-left: 2px solid; }}
.zocbf svg {{ display: block; width: 100%; height: 64px; margin-top: -64px; position: relative; }}
.zocbf svg * {{ vector-effect: non-scaling-stroke; }}
.zocbf hr {{ height: 64px; margin: 4px 0 0; border: 0; border-left: 1px solid; width: 0; }}
</style>"""
# viser's player offers its time in no other way than on the page.
_SCRIPT = """
const [times, panels] = DATA, readings = document.querySelector("#zocbf > div");
let shown;
setInterval(() => {
  const now = Number(document.querySelector('[role="slider"]')?.ariaValueNow ?? 0);
  const index = Math.max(0, times.findLastIndex((time) => time <= now + 1e-6));
  if (index !== shown) readings.innerHTML = panels[(shown = index)];
}, 30);
"""


def readings(frame: Frame) -> str:
    """The part that changes from frame to frame."""
    chips = {frame.status: colours.STATUS.get(frame.status, colours.NEUTRAL)}
    chips |= {"mismatch": colours.MISMATCH} if frame.mismatch else {}
    bars = "".join(
        f'<dt>{escape(name)}</dt><dd style="--u:{applied:.1%};--n:{nominal:.1%}"></dd>'
        for name, nominal, applied in frame.inputs[:_MOST_INPUTS]
    )
    kinds = "".join(
        f'<small><span style="color:rgb({" ".join(f"{c:.0%}" for c in CANDIDATE_COLOURS[kind])});'
        f'text-shadow:0 0 1px #000">■</span> {kind}</small>'
        for kind in frame.kinds
    )
    return (
        "".join(f'<b style="background:{c}">{escape(text)}</b>' for text, c in chips.items())
        + f"<time>{frame.time:.2f} s</time><dl>{bars}</dl>{kinds}"
        + f'<div style="color:{"inherit" if frame.h >= 0 else colours.UNSAFE}">'
        + f"h = {frame.h:.3g}, in {escape(frame.tightest)}</div>"
        + f'<hr style="margin-left:{_across(frame, frame.time):.1f}%">'
    )


def whole(frame: Frame) -> str:
    """The panel at one frame."""
    return f'{_STYLE}<div class="zocbf"><div>{readings(frame)}</div>{_chart(frame)}</div>'


def player(frame: Frame, panels: list[str], times: Array) -> str:
    """A panel for viser's offline page, which shows each of `panels` from that of its `times`."""
    data = json.dumps([times.round(6).tolist(), panels]).replace("<", "\\u003c")
    place = "position:fixed;top:12px;right:12px;width:280px;z-index:1000;pointer-events:none"
    return (
        f'{_STYLE}<div id="zocbf" class="zocbf" style="{place}"><div></div>{_chart(frame)}</div>'
        f"<script>{{{_SCRIPT.replace('DATA', data)}}}</script>"
    )


def _across(frame: Frame, time: float | Array) -> Array:
    start, end = frame.span
    return np.asarray(np.interp(time, (start, max(end, start + 1e-9)), (0, 100)))


def _chart(frame: Frame) -> str:
    """The least h over the whole run, above the interventions and any mismatch."""
    shapes = [f'<rect y="75" width="100" height="25" fill="{colours.UNSAFE}" opacity=".15"/>']
    for row, (colour, marks) in enumerate(frame.marks.items()):
        for first, length in marks:
            left, right = _across(frame, np.array([first, first + length]))
            box = f'x="{left:.2f}" y="{93 - 8 * row}" width="{max(right - left, 0.3):.2f}"'
            shapes.append(f'<rect {box} height="7" fill="{colour}"/>')
    lines = zip(frame.curves, (colours.FILTERED, colours.UNFILTERED), strict=False)
    for curve, colour in reversed(list(lines)):
        heights = np.interp(curve[:, 1], (-1 / 3, 1), (100, 0))
        points = np.column_stack([_across(frame, curve[:, 0]), heights]).round(1).ravel().tolist()
        shapes.append(f'<polyline points="{str(points)[1:-1]}" fill="none" stroke="{colour}"/>')
    key = {"| nominal input": "inherit", "interventions": colours.FILTERED}
    key |= {"mismatch": colours.MISMATCH} if frame.marks[colours.MISMATCH] else {}
    key |= {"ghost": colours.UNFILTERED} if len(frame.curves) > 1 else {}
    return (
        f'<svg viewBox="0 0 100 100" preserveAspectRatio="none">{"".join(shapes)}</svg>'
        + "".join(f'<small style="color:{colour}">{text}</small>' for text, colour in key.items())
    )
