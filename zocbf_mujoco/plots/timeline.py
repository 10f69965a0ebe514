"""Panels against time that a run's figure and a report's share."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from zocbf_mujoco.plots import style
from zocbf_mujoco.utils import colours
from zocbf_mujoco.utils.arrays import spans
from zocbf_mujoco.utils.checks import Array

Rows = Mapping[str, Any]
"""A trace, or a recording's arrays."""


def events(axes: Axes, rows: Rows, statuses: Sequence[str], period: float) -> None:
    """A lane for the interventions, and one for each kind of alarm that came up."""
    status = np.array(statuses)[rows["status"]]
    lanes = {
        "intervened": (rows["intervened"], colours.FILTERED),
        **{name: (status == name, colours.STATUS[name]) for name in ("backup", "infeasible")},
        "mismatch": (rows["mismatch"], colours.MISMATCH),
    }
    shown = [name for name, (chosen, _) in lanes.items() if chosen.any() or name == "intervened"]
    for lane, name in enumerate(shown):
        chosen, colour = lanes[name]
        axes.broken_barh(spans(rows["time"], chosen, period), (lane - 0.35, 0.7), color=colour)
    axes.set_yticks(range(len(shown)), shown, fontsize=8)
    axes.set_ylim(len(shown) - 0.5, -0.5)
    axes.tick_params(left=False)
    axes.spines[["top", "right", "left"]].set_visible(False)


def shade_interventions(axes: Axes, rows: Rows, period: float) -> None:
    """A faint band behind each run of them."""
    axes.broken_barh(
        spans(rows["time"], rows["intervened"], period),
        (0, 1),
        color=colours.FILTERED,
        alpha=0.1,
        linewidth=0,
        transform=axes.get_xaxis_transform(),
    )


def barrier(axes: Axes, name: str, curves: Sequence[tuple[Array, Array, dict[str, Any]]]) -> None:
    """`curves` are (time, h, line keywords). The axis is set to suit the first."""
    for time, h, look in curves[::-1]:
        axes.plot(time, style.drawable(h), **look)
    axes.axhline(0, color=colours.UNSAFE, linewidth=0.8)
    finite = [np.nan_to_num(style.drawable(h)) for _, h, _ in curves]
    values = np.concatenate(finite)
    # An unfiltered run can fall so far that the filtered one would be a flat line.
    high = max(values.max(), 0.0) + 1e-9
    low = max(min(values.min(), 0.0), min(finite[0].min(), -high))
    low, high = low - 0.06 * (high - low), high + 0.06 * (high - low)
    axes.axhspan(low, 0, color=colours.UNSAFE, alpha=0.07, linewidth=0)
    axes.set_ylim(low, high)
    style.tidy(axes, f"h: {name}")
