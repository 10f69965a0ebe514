"""A replay's figure: the logged motion, where the filter would have acted, h and its error."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from zocbf_mujoco.episodes.episode import STATUSES
from zocbf_mujoco.episodes.log_replay import Shadow
from zocbf_mujoco.plots import style
from zocbf_mujoco.utils import colours
from zocbf_mujoco.utils.arrays import spans

_MOST_LINES = 8
_MOST_INPUT_PANELS = 3
_MOST_BARRIERS = 4
_SHADED = ("corrected", "backup", "infeasible")
_WORDS = {"corrected": "intervention"}
_SHADE = 0.2
_LOGGED: dict[str, Any] = {"color": colours.UNFILTERED, "linewidth": 1.2}
_FILTERED: dict[str, Any] = {"color": colours.FILTERED, "linewidth": 1.2}


def replay_figure(shadow: Shadow) -> Figure:
    """Panels against time, for a `shadow` that has been run."""
    rows, summary = shadow.overview, shadow.summary()
    changed = abs(rows["u"] - rows["nominal"]).sum(axis=0)
    inputs = sorted(np.argsort(-changed, kind="stable")[:_MOST_INPUT_PANELS])
    barriers = _tightest_barriers(shadow)
    count = 1 + len(inputs) + 2 * len(barriers)
    figure = Figure(figsize=(11, 1.3 + 1.4 * count), layout="constrained")
    panels = list(figure.subplots(count, 1, sharex=True, squeeze=False)[:, 0])
    panels[-1].set_xlabel("time in the log (s)")
    _positions(panels.pop(0), shadow)
    for i in inputs:
        _input(panels.pop(0), shadow, i)
    for name in barriers:
        _barrier(panels.pop(0), panels.pop(0), shadow, name)
    title = style.literal(f"{summary['scenario']}, in shadow over {shadow.log.path.name}")
    figure.suptitle(
        f"{title}\nthe filter would have intervened in {summary['interventions']:,} of "
        f"{summary['periods']:,} periods     min h = {summary['min_h']:.4g}"
    )
    key: list[Any] = [
        Line2D([], [], label="logged", **_LOGGED),
        Line2D([], [], label="the filter's input", **_FILTERED),
    ]
    for status in (status for status in _SHADED if _periods_with(shadow, status).any()):
        key.append(
            Patch(color=colours.STATUS[status], alpha=_SHADE, label=_WORDS.get(status, status))
        )
    figure.legend(handles=key, loc="outside lower center", ncols=5, frameon=False)
    return figure


def _line(axes: Axes, shadow: Shadow, values: Any, **options: Any) -> None:
    """`values` against time, with the line broken at each gap in the log."""
    time = shadow.overview["time"]
    breaks = np.unique(
        np.searchsorted(time, [start - 1e-9 for start, _ in shadow.log.stretches[1:]])
    )
    drawn = (np.insert(each, breaks.astype(int), np.nan) for each in (time, style.drawable(values)))
    axes.plot(*drawn, **options)


def _periods_with(shadow: Shadow, status: str) -> Any:
    rows = shadow.overview
    # An input that is only clipped to the limits is `corrected` too.
    counts = rows["intervened"] | (status != "corrected")
    return (rows["status"] == STATUSES.index(status)) & counts


def _shade(axes: Axes, shadow: Shadow) -> None:
    time, step = shadow.overview["time"], shadow.world.period * shadow.stride
    for status in _SHADED:
        axes.broken_barh(
            spans(time, _periods_with(shadow, status), step),
            (0, 1),
            color=colours.STATUS[status],
            alpha=_SHADE,
            linewidth=0,
            transform=axes.get_xaxis_transform(),
        )


def _positions(axes: Axes, shadow: Shadow) -> None:
    qpos, name = shadow.overview["qpos"], "state" if shadow.world.spec is None else "qpos"
    labels = {
        i: each.label if each.position.width == 1 else f"{name}[{i}]"
        for each in shadow.log.logged
        for i in range(each.qpos.start, each.qpos.stop)
    }
    for i in sorted(sorted(labels, key=lambda i: -np.ptp(qpos[:, i]))[:_MOST_LINES]):
        look = _LOGGED if len(labels) == 1 else {"linewidth": 1.2}
        _line(axes, shadow, qpos[:, i], label=style.literal(labels[i]), **look)
    style.legend(axes)
    style.tidy(axes, name)


def _input(axes: Axes, shadow: Shadow, i: int) -> None:
    for name, look in (("u", _FILTERED), ("nominal", _LOGGED)):
        _line(axes, shadow, shadow.overview[name][:, i], drawstyle="steps-post", **look)
    _shade(axes, shadow)
    style.tidy(axes, f"input\n{shadow.world.input_names[i]}")


def _tightest_barriers(shadow: Shadow) -> list[str]:
    least = np.nan_to_num(shadow.overview["min_h"], nan=-np.inf).min(axis=0)
    tightest = list(dict.fromkeys(shadow.owners[i] for i in np.argsort(least, kind="stable")))
    return [name for name in dict.fromkeys(shadow.owners) if name in tightest[:_MOST_BARRIERS]]


def _barrier(values: Axes, errors: Axes, shadow: Shadow, name: str) -> None:
    rows, own = shadow.overview, [owner == name for owner in shadow.owners]
    _line(values, shadow, rows["min_h"][:, own].min(axis=1), **_LOGGED)
    values.axhline(0, color=colours.UNSAFE, linewidth=0.8)
    _shade(values, shadow)
    least = np.nan_to_num(rows["min_h"], nan=-np.inf).min(axis=0)
    style.note_tightest(values, name, shadow.labels[np.where(own, least, np.inf).argmin()])
    style.tidy(values, f"h\n{name}")
    worst = np.fmax.reduce(rows["prediction_error"][:, own], axis=1)
    _line(errors, shadow, worst, color=colours.NEUTRAL, linewidth=1.0)
    style.tidy(errors, f"prediction error\n{name}")
