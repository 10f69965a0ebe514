"""A run's figure: when the filter acted, with states, inputs and h against the unfiltered run."""

from typing import Any

import mujoco
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from zocbf_mujoco.episodes.episode import STATUSES, Episode
from zocbf_mujoco.model.fields import label_of
from zocbf_mujoco.plots import style, timeline
from zocbf_mujoco.plots.terrain import draw_paths
from zocbf_mujoco.utils import colours

_MOST_LINES = 5
_MOST_INPUT_PANELS = 3
_MOST_BARRIER_PANELS = 5
_EVENTS_HEIGHT, _MAP_HEIGHT = 0.45, 3.4
"""In panels."""


def run_figure(episode: Episode, unfiltered: Episode | None) -> Figure:
    """The path or the states, and the inputs, beside the tightest barriers."""
    runs = [episode] if unfiltered is None else [episode, unfiltered]
    trace, world, barriers = episode.trace, episode.world, _tightest_barriers(runs)
    terrain = world.offered.get("terrain")
    states = [] if terrain else [name for name in episode.state_names if trace[name].size]
    asked = np.clip(trace["nominal"], world.inputs.low, world.inputs.high)
    changed = abs(trace["u"] - asked).sum(axis=0) / (world.inputs.high - world.inputs.low + 1e-300)
    inputs = sorted(np.argsort(-changed, kind="stable")[:_MOST_INPUT_PANELS])
    left = [_MAP_HEIGHT] * bool(terrain) + [1.0] * (len(states) + len(inputs))
    right = [_EVENTS_HEIGHT] * (episode.safety is not None) + [1.0] * len(barriers)
    figure = Figure(figsize=(14, 1.6 + 1.3 * max(sum(left), sum(right))), layout="constrained")
    halves: Any = figure.subfigures(1, 2)
    panels, others = (
        list(half.subplots(len(heights), squeeze=False, height_ratios=heights)[:, 0])
        for half, heights in zip(halves, (left, right), strict=True)
    )
    if terrain:
        draw_paths(panels.pop(0), terrain, runs)
    for column in (panels, others):
        for axes in column[:-1]:
            axes.sharex(column[-1])
            axes.tick_params(labelbottom=False)
        column[-1].set_xlabel("time (s)")
    if episode.safety is not None:
        timeline.events(others.pop(0), trace, STATUSES, world.period)
        for axes in (*panels, *others):
            timeline.shade_interventions(axes, trace, world.period)
    for name in states:
        _states(panels.pop(0), runs, name)
    for i in inputs:
        _input(panels.pop(0), runs, i, asked[:, i])
    for name, axes in zip(barriers, others, strict=True):
        _barrier(axes, runs, name)
    figure.suptitle(_title(runs))
    figure.legend(handles=_key(runs), loc="outside lower center", ncols=6, frameon=False)
    return figure


def _title(runs: list[Episode]) -> str:
    first, name = runs[0], style.literal(runs[0].world.scenario.name)
    if first.safety is not None:
        name += f": {first.trace['intervened'].sum():,} interventions in {first.steps:,} periods"
    verdicts = (
        f"{style.run_label(run)}: {'safe' if run.safe else 'UNSAFE'}, min h = {run.min_h:.4g}"
        for run in runs
    )
    return f"{name}\n{'     '.join(verdicts)}"


def _key(runs: list[Episode]) -> list[Any]:
    handles: list[Any] = [
        Line2D([], [], label=style.run_label(run), **style.look(run)) for run in runs
    ]
    handles.append(Line2D([], [], color=colours.NEUTRAL, linestyle=":", label="nominal input"))
    if runs[0].safety is not None:
        handles.append(Patch(color=colours.FILTERED, alpha=0.15, label="intervention"))
    return handles


def _states(axes: Axes, runs: list[Episode], name: str) -> None:
    """One coordinate in each run's colour, or those of the first run that move most."""
    values = runs[0].trace[name]
    if values.shape[1] == 1:
        for run in runs[::-1]:
            axes.plot(run.trace["time"], run.trace[name], **style.look(run))
    else:
        moving = sorted(np.argsort(-np.ptp(values, axis=0), kind="stable")[:_MOST_LINES])
        for i in moving:
            label = style.literal(_coordinate(runs[0].world.model, name, i))
            axes.plot(runs[0].trace["time"], values[:, i], label=label, linewidth=1.2)
        style.legend(axes)
    count = values.shape[1]
    style.tidy(axes, name + f"\n{_MOST_LINES} of {count}" * (count > _MOST_LINES))


def _coordinate(model: Any, name: str, index: int) -> str:
    if not isinstance(model, mujoco.MjModel):
        return f"{name}[{index}]"
    firsts = model.jnt_qposadr if name == "qpos" else model.jnt_dofadr
    joint = int(np.searchsorted(firsts, index, side="right")) - 1
    is_scalar = (model.dof_jntid == joint).sum() == 1
    return label_of(model, "joint", joint) + f" [{index - firsts[joint]}]" * (not is_scalar)


def _input(axes: Axes, runs: list[Episode], i: int, asked: Any) -> None:
    for run in runs[::-1]:
        axes.plot(
            run.trace["time"], run.trace["u"][:, i], drawstyle="steps-post", **style.look(run)
        )
    axes.plot(runs[0].trace["time"], asked, ":", color=colours.NEUTRAL, drawstyle="steps-post")
    style.tidy(axes, f"input\n{runs[0].world.input_names[i]}")


def _own(run: Episode, barrier: str) -> Any:
    """Its constraints, with +inf for all others."""
    return np.where(np.array(run.owners) == barrier, run.trace["min_h"], np.inf)


def _tightest_barriers(runs: list[Episode]) -> list[str]:
    names = list(runs[0].world.barriers)
    tightest = sorted(names, key=lambda name: min(_own(run, name).min() for run in runs))
    return [name for name in names if name in tightest[:_MOST_BARRIER_PANELS]]


def _barrier(axes: Axes, runs: list[Episode], name: str) -> None:
    curves = [(run.trace["time"], _own(run, name).min(axis=1), style.look(run)) for run in runs]
    timeline.barrier(axes, name, curves)
    if np.isfinite((least := _own(runs[0], name).min(axis=0)).min()):
        style.note_tightest(axes, name, runs[0].labels[least.argmin()])
