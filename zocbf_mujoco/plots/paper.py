"""The paper's three figures, drawn from our runs."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from zocbf_mujoco.episodes.episode import Episode
from zocbf_mujoco.plots import style
from zocbf_mujoco.robots.rover.terrain import paper_height
from zocbf_mujoco.utils import colours


def double_integrator(runs: dict[str, tuple[Episode, Episode]]) -> Figure:
    """For each barrier, the ZOCBF run and the high-order one."""
    figure = Figure(figsize=(10, 5.5), layout="constrained")
    panels = figure.subplots(2, 2, sharex=True)
    signals = {"qpos": "p (m)", "qvel": "v (m/s)", "h": "h", "u": "u (m/s²)"}
    for axes, (name, label) in zip(panels.flat, signals.items(), strict=True):
        for colour, (barrier, pair) in zip(
            (colours.FILTERED, colours.UNFILTERED), runs.items(), strict=True
        ):
            for run, line, kind in zip(pair, ("-", "--"), ("ZOCBF", "high-order CBF"), strict=True):
                time, values = run.trace["time"], run.trace[name][:, 0]
                drawn = "steps-post" if name == "u" else "default"
                axes.plot(
                    time, values, line, color=colour, label=f"{kind}, {barrier}", drawstyle=drawn
                )
        style.tidy(axes, label)
    for axes in panels[-1]:
        axes.set_xlabel("time (s)")
    figure.legend(handles=axes.lines, loc="outside upper center", ncols=4, frameon=False)
    return figure


def paths(runs: list[Episode]) -> Figure:
    """The rollover example's filtered and unfiltered paths, in that order, over its terrain."""
    figure = Figure(figsize=(9, 5.5), layout="constrained")
    axes: Any = figure.add_subplot(projection="3d", computed_zorder=False)
    x, y = np.meshgrid(np.linspace(-22, 22, 100), np.linspace(-15, 15, 70))
    axes.plot_surface(x, y, paper_height(x, y), cmap="BrBG_r", alpha=0.5, linewidth=0)

    def draw(points: Any, *line: str, **options: Any) -> None:
        axes.plot(*points.T, paper_height(*points.T), *line, **options)

    draw(runs[0].world.offered["route"].points, "k:", label="reference")
    for run in runs:
        draw(run.trace["state"][:, :2], label=style.run_label(run), **style.look(run))
    unsafe = runs[1].trace["h"][:, :1] < 0
    marked = np.where(unsafe, runs[1].trace["state"][:, :2], np.nan)
    draw(marked, color=colours.UNSAFE, linewidth=3.5, label="unfiltered, h < 0")
    axes.set(xlabel="x (m)", ylabel="y (m)", zlabel="z (m)", zticks=[-2, 0, 2])
    axes.set_box_aspect((44, 30, 7), zoom=1.2)
    axes.view_init(40, -70)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


def signals(runs: list[Episode]) -> Figure:
    """The rollover example's speed, turn rate and h over time."""
    figure = Figure(figsize=(9, 6), layout="constrained")
    shown = (("u", 0, "v (m/s)"), ("u", 1, "ω (rad/s)"), ("h", 0, "h (one-sided)"))
    for axes, (name, column, label) in zip(figure.subplots(3, sharex=True), shown, strict=True):
        for run in runs[::-1]:
            values = run.trace[name][:, column]
            axes.plot(run.trace["time"], values, label=style.run_label(run), **style.look(run))
        style.tidy(axes, label)
    figure.legend(handles=list(axes.lines), loc="outside upper center", ncols=2, frameon=False)
    axes.axhline(0, color=colours.UNSAFE, linewidth=0.8)
    axes.set_xlabel("time (s)")
    return figure
