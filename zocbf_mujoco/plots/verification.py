"""The figures of a verification's report."""

import math

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from zocbf_mujoco import colours
from zocbf_mujoco.plots import style
from zocbf_mujoco.verification.feasibility import FeasibilityMap
from zocbf_mujoco.verification.statistics import Tally

_COLOURS = {"filtered": colours.FILTERED, "unfiltered": colours.UNFILTERED}
_BINS = 8
_REGIONS = {
    "h < 0": "#d5d8de",
    "safe, with no admissible input": "#e58a84",
    "safe, with an admissible input": "#9cc3e8",
}


def min_h_figure(tallies: dict[str, Tally]) -> Figure:
    figure = Figure(figsize=(9, 2.8), layout="constrained")
    panels = figure.subplots(1, len(tallies), squeeze=False)[0]
    for axes, (label, tally) in zip(panels, tallies.items(), strict=True):
        values = tally.min_h[np.isfinite(tally.min_h)]
        ends = values.min(initial=0.0), values.max(initial=0.0)
        axes.hist(values, bins=40, range=ends, color=_COLOURS[label])
        axes.axvline(0, color=colours.UNSAFE, linewidth=1)
        axes.set(title=label, xlabel="min h (unsafe left of the red line)")
        axes.locator_params(axis="x", nbins=5)
        style.tidy(axes, "episodes")
    return figure


def parameter_figure(tallies: dict[str, Tally]) -> Figure:
    drawn = next(iter(tallies.values())).drawn
    columns = min(3, len(drawn))
    rows = math.ceil(len(drawn) / columns)
    figure = Figure(figsize=(9, 0.4 + 2.2 * rows), layout="constrained")
    for position, (name, values) in enumerate(drawn.items(), 1):
        axes = figure.add_subplot(rows, columns, position)
        counts, edges = np.histogram(values, _BINS)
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
    figure = Figure(figsize=(8, 5), layout="constrained")
    axes = figure.add_subplot()
    regions = np.where(feasible.h >= 0, 1 + feasible.admissible, 0)
    shades = ListedColormap(list(_REGIONS.values()))
    axes.pcolormesh(feasible.x.values, feasible.y.values, regions, cmap=shades, vmin=0, vmax=2)
    axes.set(xlabel=feasible.x.name, ylabel=feasible.y.name)
    key = [Patch(color=colour, label=label) for label, colour in _REGIONS.items()]
    figure.legend(handles=key, loc="outside upper center", ncols=3, frameon=False)
    return figure
