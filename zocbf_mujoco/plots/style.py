"""What all figures share."""

import io
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from zocbf_mujoco.episodes.episode import Episode
from zocbf_mujoco.utils import colours


def run_label(run: Episode) -> str:
    """What legends call the run: "filtered" or "unfiltered"."""
    return "unfiltered" if run.safety is None else "filtered"


def look(run: Episode) -> dict[str, Any]:
    """Matplotlib's line keywords for the run: solid if filtered, else dashed."""
    if run.safety is None:
        return {"color": colours.UNFILTERED, "linestyle": "--", "linewidth": 1.3}
    return {"color": colours.FILTERED, "linewidth": 1.5}


def literal(text: str) -> str:
    """A user's text, kept from being read as a formula or as a hidden legend entry."""
    return text.replace("$", r"\$").lstrip("_")


def drawable(values: Any) -> Any:
    """`values`, with NaN, which leaves a gap, for those too large for an axis."""
    return np.where(np.abs(values) < 1e300, values, np.nan)


def tidy(axes: Axes, label: str) -> None:
    """Label the y axis, add a faint grid, and drop the top and right borders."""
    axes.set_ylabel(literal(label))
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def note_tightest(axes: Axes, barrier: str, label: str) -> None:
    """Above a barrier's panel, say which of its constraints came lowest."""
    if label != barrier:
        axes.set_title(f"least in {literal(label)}", loc="right", fontsize=8, pad=2)


def legend(axes: Axes, **options: Any) -> None:
    """A legend beside the axes, unless it would be empty or too long to read."""
    if 0 < len(axes.get_legend_handles_labels()[0]) <= 10:
        axes.legend(
            **{"fontsize": 8, "loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
            | options
        )


def png(figure: Figure, dpi: int = 110) -> bytes:
    """The figure as a PNG file's bytes, which name no version of Matplotlib."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": "zocbf_mujoco"})
    return buffer.getvalue()
