"""The paths of a run and its unfiltered twin, from above."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from zocbf_mujoco.episodes.episode import Episode
from zocbf_mujoco.plots import style
from zocbf_mujoco.robots.rover.terrain import Terrain
from zocbf_mujoco.utils import colours


def draw_paths(axes: Axes, terrain: Terrain, runs: list[Episode]) -> None:
    """The runs' paths seen from above, over the terrain's heights, with any rollover marked."""
    x, y = np.array(terrain.size) / 2
    ground = axes.imshow(
        terrain.heights,
        origin="lower",
        extent=(-x, x, -y, y),
        cmap="BrBG_r",
        alpha=0.55,
        interpolation="bilinear",
    )
    axes.figure.colorbar(ground, ax=axes, label="height (m)", shrink=0.8)
    route = runs[0].world.offered.get("route")
    if route is not None:
        axes.plot(*route.points.T, ":", color="black", linewidth=1, label="route")
        axes.plot(*route.points[-1], "k*", markersize=11, label="goal")
    for run in runs:
        path: Any = run.trace[run.state_names[0]][:, :2]
        line: dict[str, Any] = style.look(run) | {"linewidth": 2}
        axes.plot(*path.T, label=style.run_label(run), **line)
        if periods := run.reached_after.get("tipped"):
            label = f"{style.run_label(run)} rollover at {periods * run.world.period:.1f} s"
            place = path[periods - 1]
            axes.plot(*place, "X", color=colours.UNSAFE, markersize=12, mec="white", label=label)
    axes.plot(*path[0], "ko", markersize=5, label="start")
    axes.set(xlabel="x (m)", ylabel="y (m)")
    style.legend(axes, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, fontsize=9)
