"""All methods on one scenario, side by side."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from zocbf_mujoco.plots import style
from zocbf_mujoco.utils import colours


def methods_figure(name: str, summaries: dict[str, dict[str, Any]]) -> Figure:
    """`summaries` begins with the unfiltered run, which would dwarf the rest and is only named."""
    (_, unfiltered), *methods = summaries.items()
    names = [method for method, _ in methods]
    shades = [colours.FILTERED if each["safe"] else colours.UNSAFE for _, each in methods]
    measures = {
        "min h (red: unsafe)": [each["min_h"] for _, each in methods],
        "mean distance to the nominal input": [each["deviation"] for _, each in methods],
        "decision time, p99 (ms)": [each["latency_ms"]["p99"] for _, each in methods],
    }
    figure = Figure(figsize=(11, 1.4 + 0.35 * len(names)), layout="constrained")
    for axes, (label, values) in zip(
        figure.subplots(1, 3, sharey=True), measures.items(), strict=True
    ):
        lengths = np.nan_to_num(style.drawable(values))
        bars = axes.barh(names, lengths, color=shades)
        axes.bar_label(bars, [f"{value:.3g}" for value in values], padding=3, fontsize=9)
        axes.use_sticky_edges = bool(lengths.min() >= 0)
        axes.margins(x=0.35)
        axes.locator_params(axis="x", nbins=4)
        axes.set_xlabel(label)
        style.tidy(axes, "")
    axes.invert_yaxis()
    figure.suptitle(f"{style.literal(name)} (unfiltered, min h = {unfiltered['min_h']:.3g})")
    return figure
