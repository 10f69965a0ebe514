"""Each barrier's error against the time ahead, with its margin over it."""

import math

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from zocbf_mujoco.calibration.finding import Finding
from zocbf_mujoco.plots import style
from zocbf_mujoco.utils import colours

_MOST_LINES = 600
_COLUMNS = 2


def errors_figure(finding: Finding, title: str) -> Figure:
    """A panel for each barrier, with a thin line for each episode or window."""
    columns = min(_COLUMNS, len(finding.margins))
    rows = math.ceil(len(finding.margins) / columns)
    figure = Figure(figsize=(1.5 + 5 * columns, 0.8 + 3 * rows), layout="constrained")
    figure.suptitle(style.literal(f"{title}: predicted h less true h"))
    samples = finding.samples[:: math.ceil(len(finding.samples) / _MOST_LINES)]
    ends = np.array([0.0, finding.horizon])
    for i, (name, margin) in enumerate(finding.margins.items()):
        axes = figure.add_subplot(rows, columns, i + 1)
        lines = [np.column_stack([each.ahead, each.worst[name]]) for each in samples]
        label = f"worst error of each {finding.unit}"
        axes.add_collection(
            LineCollection(lines, color=colours.NEUTRAL, lw=0.6, alpha=0.4, label=label)
        )
        if len(samples[0].ahead) == 1:
            axes.plot(*np.concatenate(lines).T, ".", color=colours.NEUTRAL, alpha=0.4)
        label = f"margin, {margin.base:g} + {margin.growth:g} τ"
        axes.plot(
            ends, margin.base + margin.growth * ends, color=colours.FILTERED, lw=2, label=label
        )
        axes.set(xlabel="τ, seconds ahead", xlim=(0, 1.02 * finding.horizon))
        axes.set_ylim(bottom=0)
        style.tidy(axes, name)
        axes.legend(fontsize=8, loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
    return figure
