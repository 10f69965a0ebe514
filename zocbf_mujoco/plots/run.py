"""A run's figure: states, inputs and h, against the unfiltered run."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from zocbf_mujoco.episodes.episode import STATUSES, Episode
from zocbf_mujoco.plots import style
from zocbf_mujoco.plots.terrain import draw_paths
from zocbf_mujoco.utils import colours

_MOST_LINES = 8
_MOST_INPUT_PANELS = 2
_MOST_BARRIER_PANELS = 5


def run_figure(episode: Episode, unfiltered: Episode | None) -> Figure:
    """States or the path, inputs, and the tightest barriers, with the unfiltered twin dashed."""
    runs = [episode] if unfiltered is None else [episode, unfiltered]
    inputs = episode.world.inputs.size
    input_groups = [[i] for i in range(inputs)]
    if inputs > _MOST_INPUT_PANELS:
        input_groups = [list(range(min(inputs, _MOST_LINES)))]
    barriers = _tightest_barriers(runs)
    states = [name for name in episode.state_names if episode.trace[name].size]
    terrain = episode.world.offered.get("terrain")
    if terrain is not None:
        states = []
    rows = len(states) + len(input_groups) + len(barriers)
    figure = Figure(figsize=(10 if terrain is None else 14, 1.2 + 1.4 * rows), layout="constrained")
    grid = figure.add_gridspec(1, 1 if terrain is None else 2)
    if terrain is not None:
        draw_paths(figure.add_subplot(grid[0]), terrain, runs)
    panels = list(grid[-1].subgridspec(rows, 1).subplots(sharex=True, squeeze=False)[:, 0])
    panels[-1].set_xlabel("time (s)")
    for name in states:
        _states(panels.pop(0), runs, name)
    for group in input_groups:
        _inputs(panels.pop(0), runs, group)
    for name in barriers:
        _barrier(panels.pop(0), runs, name)
    verdicts = (
        f"{style.run_label(run)}: {'safe' if run.safe else 'UNSAFE'}, min h = {run.min_h:.4g}"
        for run in runs
    )
    figure.suptitle(f"{style.literal(episode.world.scenario.name)}\n{'     '.join(verdicts)}")
    figure.legend(handles=_key(runs), loc="outside lower center", ncols=6, frameon=False)
    return figure


def _key(runs: list[Episode]) -> list[Any]:
    handles: list[Any] = [
        Line2D([], [], label=style.run_label(run), **style.look(run)) for run in runs
    ]
    handles.append(Line2D([], [], color=colours.NEUTRAL, linestyle=":", label="nominal input"))
    for status in ("backup", "infeasible"):
        if (runs[0].trace["status"] == STATUSES.index(status)).any():
            handles.append(Patch(color=colours.STATUS[status], alpha=0.25, label=status))
    return handles


def _lines(
    axes: Axes, runs: list[Episode], name: str, labels: dict[int, str], **options: Any
) -> None:
    """One line in each run's colour, or several in a colour each with the run in the dashes."""
    for run in runs[::-1]:
        for position, (column, label) in enumerate(labels.items()):
            line = style.look(run) | options
            if len(labels) > 1:
                line["color"] = f"C{position}"
                first = run is runs[0]
                line |= {"label": style.literal(label)} if first else {"alpha": 0.4}
            axes.plot(run.trace["time"], run.trace[name][:, column], **line)
    style.legend(axes)


def _states(axes: Axes, runs: list[Episode], name: str) -> None:
    moving = np.argsort(-np.ptp(runs[0].trace[name], axis=0), kind="stable")[:_MOST_LINES]
    _lines(axes, runs, name, {i: f"{name}[{i}]" for i in sorted(moving)})
    style.tidy(axes, name)


def _inputs(axes: Axes, runs: list[Episode], group: list[int]) -> None:
    trace, names = runs[0].trace, runs[0].world.input_names
    _lines(axes, runs, "u", {i: names[i] for i in group}, drawstyle="steps-post")
    inputs = runs[0].world.inputs
    shown = np.clip(trace["nominal"], inputs.low, inputs.high)[:, group]
    axes.plot(trace["time"], shown, ":", color=colours.NEUTRAL, drawstyle="steps-post")
    for status in ("backup", "infeasible"):
        axes.fill_between(
            np.column_stack([trace["time"], trace["time"] + runs[0].world.period]).ravel(),
            0,
            1,
            where=np.repeat(trace["status"] == STATUSES.index(status), 2).tolist(),
            color=colours.STATUS[status],
            alpha=0.25,
            linewidth=0,
            transform=axes.get_xaxis_transform(),
        )
    style.tidy(axes, f"input: {names[group[0]]}" if len(group) == 1 else "inputs")


def _least(run: Episode, barrier: str) -> Any:
    columns = [owner == barrier for owner in run.owners]
    return run.trace["min_h"][:, columns].min(axis=1)


def _tightest_barriers(runs: list[Episode]) -> list[str]:
    names = list(runs[0].world.barriers)
    tightest = sorted(names, key=lambda name: min(_least(run, name).min() for run in runs))
    return [name for name in names if name in tightest[:_MOST_BARRIER_PANELS]]


def _finite(values: Any) -> Any:
    return np.nan_to_num(style.drawable(values))


def _barrier(axes: Axes, runs: list[Episode], name: str) -> None:
    for run in runs[::-1]:
        axes.plot(run.trace["time"], style.drawable(_least(run, name)), **style.look(run))
    axes.axhline(0, color=colours.UNSAFE, linewidth=0.8)
    values = _finite(np.concatenate([_least(run, name) for run in runs]))
    # An unfiltered run can fall so far that the filtered one would be a flat line.
    own = _finite(_least(runs[0], name))
    high = max(values.max(), 0.0) + 1e-9
    low = max(min(values.min(), 0.0), min(own.min(), -high))
    low, high = low - 0.06 * (high - low), high + 0.06 * (high - low)
    axes.axhspan(low, 0, color=colours.UNSAFE, alpha=0.07, linewidth=0)
    axes.set_ylim(low, high)
    style.tidy(axes, f"h: {name}")
