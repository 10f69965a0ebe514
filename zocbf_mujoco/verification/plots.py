"""The figures of a verification's report."""

import math

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from zocbf_mujoco.plots import style
from zocbf_mujoco.utils import colours
from zocbf_mujoco.utils.checks import Array
from zocbf_mujoco.verification.feasibility import FeasibilityMap
from zocbf_mujoco.verification.statistics import Tally

_COLOURS = {"filtered": colours.FILTERED, "unfiltered": colours.UNFILTERED}
MOST_PARAMETERS = 60
_BINS = 8
# An axis overflows near the largest float, which some barriers return in place of +inf.
_FAR = 1e300
_REGIONS = {
    "h < 0": "#d5d8de",
    "safe, with no admissible input": "#e58a84",
    "safe, with an admissible input": "#9cc3e8",
}


def _edges(values: Array, bins: int) -> list[float]:
    """Even bins over `values`, widened where those are too close for floats to divide."""
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    if high - low <= 1e-12 * abs(high) + 1 / _FAR:
        margin = max(0.5, 1e-3 * abs(high))
        low, high = low - margin, high + margin
    return [float(edge) for edge in np.linspace(low, high, bins + 1)]


def min_h_figure(tallies: dict[str, Tally]) -> Figure:
    """A histogram of min h for each batch. Its title counts the episodes that are off the axis."""
    figure = Figure(figsize=(9, 2.8), layout="constrained")
    panels = figure.subplots(1, len(tallies), squeeze=False)[0]
    for axes, (label, tally) in zip(panels, tallies.items(), strict=True):
        values = tally.min_h[abs(tally.min_h) < _FAR]
        axes.hist(values, bins=_edges(np.append(values, 0.0), 40), color=_COLOURS[label])
        if hidden := len(tally.min_h) - len(values):
            label += f" ({hidden:,} infinite or unknown, not shown)"
        axes.axvline(0, color=colours.UNSAFE, linewidth=1)
        axes.set(title=label, xlabel="min h (unsafe left of the red line)")
        axes.locator_params(axis="x", nbins=5)
        style.tidy(axes, "episodes")
    return figure


def parameter_figure(tallies: dict[str, Tally]) -> Figure:
    """The share of failures against each randomized parameter."""
    drawn = dict(list(next(iter(tallies.values())).drawn.items())[:MOST_PARAMETERS])
    columns = min(3, len(drawn))
    rows = math.ceil(len(drawn) / columns)
    figure = Figure(figsize=(9, 0.4 + 2.2 * rows), layout="constrained")
    for position, (name, values) in enumerate(drawn.items(), 1):
        axes = figure.add_subplot(rows, columns, position)
        counts, edges = np.histogram(values, _edges(values, _BINS))
        middles = (edges[1:] + edges[:-1])[counts > 0] / 2
        for label, tally in tallies.items():
            failures = np.histogram(values[tally.failed], edges)[0]
            shares = 100 * failures[counts > 0] / counts[counts > 0]
            axes.plot(middles, shares, "o-", color=_COLOURS[label], label=label, markersize=4)
        axes.set(xlabel=style.literal(name), ylim=(-5, 105))
        style.tidy(axes, "failed (%)")
    figure.legend(handles=axes.lines, loc="outside upper center", ncols=2, frameon=False)
    return figure


def feasibility_figure(feasible: FeasibilityMap) -> Figure:
    """The states that are unsafe, safe without an admissible input, and safe with one."""
    figure = Figure(figsize=(8, 5), layout="constrained")
    axes = figure.add_subplot()
    regions = np.where(feasible.h >= 0, 1 + feasible.admissible, 0)
    shades = ListedColormap(list(_REGIONS.values()))
    axes.pcolormesh(feasible.x.values, feasible.y.values, regions, cmap=shades, vmin=0, vmax=2)
    axes.set(xlabel=feasible.x.name, ylabel=feasible.y.name)
    key = [Patch(color=colour, label=label) for label, colour in _REGIONS.items()]
    figure.legend(handles=key, loc="outside upper center", ncols=3, frameon=False)
    return figure
