"""Margins from a real robot's logs. Their windows overlap, so only shares can be reported."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from zocbf_mujoco.calibration import margins as fit
from zocbf_mujoco.calibration.finding import Finding
from zocbf_mujoco.calibration.log_errors import LogErrors, log_errors
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.scenario.loader import Scenario
from zocbf_mujoco.uncertainty.margin import Margin


def from_logs(
    scenario: Scenario,
    paths: Sequence[Path],
    coverage: float,
    periods: int | None,
    advance: Callable[[], None],
) -> Finding:
    """The margins that cover that share of the logs' windows, each as far as it reaches."""
    logs, has_braking = [], False
    for path in paths:
        measured = log_errors(scenario, path)
        logs.append(windows_of(measured, periods and periods + scenario.settings.filter.delay))
        if not logs[-1]:
            raise InputError(f"{path} holds no period that could be predicted. Leave it out.")
        has_braking |= measured.has_braking
        advance()
    windows = [window for log in logs for window in log]
    margins = fitted(windows, coverage)
    reached = np.any([np.isfinite(e) for each in windows for e in each.worst.values()], axis=0)
    horizon, share = float(windows[0].ahead[reached].max()), share_covered(windows, margins)
    meaning = (
        f"These margins cover {share:.1%} of the {len(windows):,} windows in the logs: every "
        f"barrier's error, up to {horizon:g} s ahead. Windows overlap, and the logs show only what "
        "the robot did, so this is no probability for a new run."
    )
    held_out = {}
    for i, path in enumerate(paths if len(paths) > 1 else ()):
        others = [window for j, log in enumerate(logs) if j != i for window in log]
        held_out[str(path)] = share_covered(logs[i], fitted(others, coverage))
    if held_out:
        meaning += (
            f" Margins from the other logs alone cover {min(held_out.values()):.1%} to "
            f"{max(held_out.values()):.1%} of a log that is left out."
        )
    warnings = []
    if not has_braking:
        warnings.append(
            "The logs hold no braking from speed to rest, which is what a backup does. Its errors "
            "may be larger. Record some stops."
        )
    if not reached[-1]:
        warnings.append(f"The filter looks {windows[0].ahead[-1]:g} s ahead, farther than any log.")
    facts = {"windows": len(windows), "covered": share, "held_out": held_out}
    facts |= {"logs": list(map(str, paths)), "has_braking": has_braking}
    return Finding(margins, windows, "window", horizon, meaning, warnings, facts)


def windows_of(log: LogErrors, periods: int | None = None) -> list[fit.Errors]:
    """Each window's errors by barrier, for that many periods. Empty windows are left out."""
    owners, errors = np.array(log.owners), log.errors[:, :periods].astype(float)
    worst = {name: np.fmax.reduce(errors[..., owners == name], 2) for name in log.owners}
    return [
        fit.Errors(log.ahead[:periods], {name: values[i] for name, values in worst.items()})
        for i in np.flatnonzero(np.isfinite(errors).any(axis=(1, 2)))
    ]


def fitted(windows: Sequence[fit.Errors], coverage: float) -> dict[str, Margin]:
    """Lines over each time's quantile of the error, scaled until whole windows are covered."""
    ahead, shape = windows[0].ahead, {}
    for name in windows[0].worst:
        columns = np.array([window.worst[name] for window in windows]).T
        # Of the positive errors, so that a barrier that is seldom wrong still gets a line.
        quantiles = [np.quantile(c[c > 0], coverage) if (c > 0).any() else 0.0 for c in columns]
        shape[name] = fit.line_over(ahead, np.array(quantiles), float(ahead.mean()))
    scores = [fit.score(window, shape) for window in windows]
    return fit.scaled(shape, float(np.quantile(scores, coverage, method="higher")))


def share_covered(windows: Sequence[fit.Errors], margins: fit.Margins) -> float:
    """The share of `windows` with no error beyond `margins`."""
    return float(np.mean([fit.score(window, margins) <= 1 for window in windows]))
