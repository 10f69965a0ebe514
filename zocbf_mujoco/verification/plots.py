"""The figures of a verification's report."""

import math
from collections.abc import Collection

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from zocbf_mujoco.episodes.recording import Recording
from zocbf_mujoco.plots import style, timeline
from zocbf_mujoco.utils import colours
from zocbf_mujoco.utils.checks import Array
from zocbf_mujoco.verification.episodes import owner_of
from zocbf_mujoco.verification.feasibility import FeasibilityMap
from zocbf_mujoco.verification.findings import Influence
from zocbf_mujoco.verification.statistics import Tally

_COLOURS = {"filtered": colours.FILTERED, "unfiltered": colours.UNFILTERED}
MOST_PARAMETERS = 60
_BINS, _H_BINS = 8, 24
_MOST_DOTS, _MOST_BARRIERS = 3000, 4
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


def _grid(count: int) -> tuple[Figure, list[Axes]]:
    columns = count if count <= 4 else 3
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(9, 0.4 + 2.2 * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, 1 + i) for i in range(count)]


def _key(figure: Figure, tallies: dict[str, Tally]) -> None:
    key = [Patch(color=_COLOURS[label], label=label) for label in tallies]
    figure.legend(handles=key, loc="outside upper center", ncols=2, frameon=False)


def min_h_figure(tallies: dict[str, Tally], barriers: list[str]) -> Figure:
    """A histogram of each barrier's least h. Its title counts episodes that are off the axis."""
    figure, panels = _grid(len(barriers))
    for axes, name in zip(panels, barriers, strict=True):
        every = [tally.least_of(name) for tally in tallies.values()]
        shown = [values[abs(values) < _FAR] for values in every]
        # With 0 as an edge, no bar mixes safe episodes with unsafe ones.
        low, *_, high = _edges(np.concatenate([*shown, [0.0]]), 1)
        width = (high - low) / _H_BINS
        edges = width * np.arange(math.floor(low / width), math.floor(high / width) + 2)
        for label, values in zip(tallies, shown, strict=True):
            axes.hist(values, bins=edges.tolist(), color=_COLOURS[label], alpha=0.7)
        hidden = sum(map(len, every)) - sum(map(len, shown))
        axes.set_title(style.literal(name) + f" ({hidden:,} not shown)" * bool(hidden), fontsize=10)
        axes.axvline(0, color=colours.UNSAFE, linewidth=1)
        axes.set_xlabel("least h")
        axes.locator_params(axis="x", nbins=4)
        style.tidy(axes, "episodes")
    _key(figure, tallies)
    return figure


def influence_figure(tallies: dict[str, Tally], found: list[Influence]) -> Figure:
    """A barrier's least h against a parameter, with a dot for each episode."""
    figure, panels = _grid(len(found))
    for axes, (arm, barrier, parameter, correlation) in zip(panels, found, strict=True):
        x, h = tallies[arm].drawn[parameter], style.drawable(tallies[arm].least[barrier])
        axes.plot(x[:_MOST_DOTS], h[:_MOST_DOTS], ".", color=_COLOURS[arm], markersize=4)
        axes.axhline(0, color=colours.UNSAFE, linewidth=1)
        axes.set_xlabel(style.literal(parameter))
        axes.set_title(f"{arm}, rank correlation {correlation:+.2f}", fontsize=9)
        style.tidy(axes, f"least h: {barrier}")
    return figure


def episode_figure(recorded: Recording, barriers: Collection[str], filtered: bool) -> Figure:
    """The tightest barriers of one episode against time, under what the filter did."""
    rows, period = recorded._arrays, recorded._about["period"]
    owners = np.array([owner_of(each, barriers) for each in recorded.constraints])
    least = np.nan_to_num(recorded.min_h, nan=-np.inf).min(axis=0)
    names = list(dict.fromkeys(owners[np.argsort(least, kind="stable")]))[:_MOST_BARRIERS]
    heights = [0.5] * filtered + [1.0] * len(names)
    figure = Figure(figsize=(9, 0.7 + 1.3 * sum(heights)), layout="constrained")
    panels = [
        *figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights).flat
    ]
    panels[-1].set_xlabel("time (s)")
    if filtered:
        timeline.events(panels.pop(0), rows, recorded._about["statuses"], period)
    look = {"color": _COLOURS["filtered" if filtered else "unfiltered"], "linewidth": 1.3}
    for axes, name in zip(panels, names, strict=True):
        own = owners == name
        timeline.shade_interventions(axes, rows, period)
        timeline.barrier(axes, name, [(recorded.time, recorded.min_h[:, own].min(axis=1), look)])
        tightest = np.flatnonzero(own)[least[own].argmin()]
        style.note_tightest(axes, name, recorded._about["labels"][tightest])
    return figure


def parameter_figure(tallies: dict[str, Tally]) -> Figure:
    """The share of failures against each randomized parameter."""
    drawn = dict(list(next(iter(tallies.values())).drawn.items())[:MOST_PARAMETERS])
    figure, panels = _grid(len(drawn))
    for axes, (name, values) in zip(panels, drawn.items(), strict=True):
        counts, edges = np.histogram(values, _edges(values, _BINS))
        middles = (edges[1:] + edges[:-1])[counts > 0] / 2
        for label, tally in tallies.items():
            failures = np.histogram(values[tally.failed], edges)[0]
            shares = 100 * failures[counts > 0] / counts[counts > 0]
            axes.plot(middles, shares, "o-", color=_COLOURS[label], label=label, markersize=4)
        axes.set(xlabel=style.literal(name), ylim=(-5, 105))
        style.tidy(axes, "failed (%)")
    _key(figure, tallies)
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
