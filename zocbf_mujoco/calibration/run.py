"""`calibrate`: finds a scenario's margins, and writes the scenario that has them."""

import dataclasses
import itertools
import json
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from zocbf_mujoco.calibration import episode_errors, room, scenario_file
from zocbf_mujoco.calibration.finding import Finding
from zocbf_mujoco.calibration.from_episodes import Episodes, episode_count, from_episodes
from zocbf_mujoco.calibration.from_logs import from_logs
from zocbf_mujoco.calibration.margins import least_episodes
from zocbf_mujoco.calibration.plot import errors_figure
from zocbf_mujoco.episodes import output, results
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.plots import style
from zocbf_mujoco.scenario.loader import Scenario, load_scenario
from zocbf_mujoco.uncertainty.margin import Margin
from zocbf_mujoco.utils import checks, files
from zocbf_mujoco.verification import bundle
from zocbf_mujoco.verification.batch import as_toml
from zocbf_mujoco.verification.dispatch import dispatcher

FORMAT_VERSION = 1
_FEWEST_SCORED, _MOST_SCORED = 20, 100_000
_PathLike = str | os.PathLike[str]


def calibrate(
    scenario: _PathLike,
    out: _PathLike | None = None,
    *,
    logs: Sequence[_PathLike] = (),
    coverage: float = 0.99,
    horizon: float | None = None,
    episodes: int | None = None,
    seed: int = 0,
    overrides: Mapping[str, Any] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    timeout: float = 600.0,
    force: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> dict[str, Any]:
    """Find a `Margin` for each barrier, and write the scenario with them as calibrated.toml.

    A margin changes the runs that it was measured on, so only `verify` says whether it is safe.

    Args:
        scenario: A bundled name or a TOML file. Any margins that it states are replaced.
        out: The folder to write to. Default: a new one under runs/.
        logs: A real robot's logs. Default: episodes from `[plant]` and `[randomize]`.
        coverage: The share of episodes, or of the logs' windows, to cover whole.
        horizon: Cover errors only this many seconds ahead. Default: as far as the filter looks.
        episodes: How many to score. Default: as few as `coverage` needs, and at least 20.
        seed: The seed of the whole batch. No seed gives an episode that `verify` runs.
        overrides: Scenario keys to change, as `--set` does.
        jobs: Episodes at a time. Default: one for each core.
        scheduler: The address of a Dask cluster to run them on.
        timeout: Seconds until an episode counts as hung.
        force: Replace an earlier calibration in `out`.
        progress: Called as `progress(done, total)`.

    Returns:
        What summary.json then holds, and the path of calibrated.toml as "calibrated".

    Raises:
        InputError: If an argument, the scenario or a log is wrong, or if no margin can be found.
    """
    overrides = {key: as_toml(value) for key, value in (overrides or {}).items()}
    source = load_scenario(scenario if isinstance(scenario, str) else Path(scenario), overrides)
    paths = [Path(log) for log in ([logs] if isinstance(logs, str | os.PathLike) else logs)]
    count = _scored_episodes(episodes, coverage := _checked_coverage(coverage), paths)
    seed = checks.count("the seed", seed, 0, 2**63 - 1)
    jobs = None if jobs is None else checks.count("jobs", jobs, 1, 1024)
    timeout = min(checks.number("timeout", timeout, positive=True), 1e6)
    periods = _periods(source, horizon)
    document, packed = scenario_file.read_document(source), bundle.pack(source, filtered=True)
    total = 2 * room.TRIALS + (len(paths) or episode_count(count))
    done = itertools.count(1)

    def advance() -> None:
        if progress is not None:
            progress(next(done), total)

    wanted, name = None if out is None else Path(out), f"calibrate-{source.name}"
    workers = dispatcher(
        episode_errors.answer,
        packed,
        source.folder,
        jobs=jobs,
        scheduler=scheduler,
        timeout=timeout,
    )
    with output.claimed(wanted, name, output.CALIBRATION_FILES, force=force) as folder:
        with workers as run:
            runner = Episodes(run, seed, advance)
            if paths:
                finding = from_logs(source, paths, coverage, periods, advance)
            else:
                finding = from_episodes(runner, count, coverage, periods)
            lacking = room.lack_of_room(runner, source.settings, finding.margins)
        summary = _summary(source, finding, lacking) | {"coverage": coverage, "seed": seed}
        text = scenario_file.calibrated_text(document, source, finding.margins, folder)
        files.write_atomically(folder / results.SUMMARY, files.to_json(summary))
        files.write_atomically(folder / output.CALIBRATED, text)
        picture = style.png(errors_figure(finding, source.name))
        files.write_atomically(folder / output.ERRORS_PLOT, picture)
    return dict(json.loads(files.to_json(summary)), calibrated=str(folder / output.CALIBRATED))


def _checked_coverage(coverage: float) -> float:
    if not 0 < checks.number("the coverage", coverage) < 1:
        raise InputError(f"the coverage must lie between 0 and 1, such as 0.99; got {coverage!r}.")
    return float(coverage)


def _scored_episodes(episodes: int | None, coverage: float, logs: list[Path]) -> int:
    if logs:
        if episodes is not None:
            raise InputError("logs take the place of episodes. Give --log or --episodes, not both.")
        return 0
    least = least_episodes(coverage)
    if least > _MOST_SCORED:
        raise InputError(f"a coverage of {coverage!r} needs {least:,} episodes. Lower it.")
    if episodes is None:
        return max(least, _FEWEST_SCORED)
    if checks.count("episodes", episodes, 1, _MOST_SCORED) < least:
        raise InputError(
            f"a coverage of {coverage:g} needs at least {least} episodes, got {episodes}. "
            "Raise --episodes, or lower --coverage."
        )
    return episodes


def _periods(source: Scenario, horizon: float | None) -> int | None:
    """The periods of each prediction to follow, after any delay."""
    stated = source.settings.filter
    if horizon is None:
        return None
    horizon = min(checks.number("the horizon", horizon, positive=True), 1e6)
    periods = round(horizon / stated.period) - stated.delay
    if periods < 1:
        least = (1 + stated.delay) * stated.period
        raise InputError(f"the horizon must reach the end of a period: {least:g} s or more.")
    return periods


def _summary(source: Scenario, finding: Finding, lacking: list[str]) -> dict[str, Any]:
    warnings = finding.warnings + lacking
    if all(margin == Margin() for margin in finding.margins.values()):
        warnings.append(
            "The model made no error, so every margin is 0. State what the filter is not told "
            "under [plant] and [randomize], or give a real robot's --log."
        )
    return {
        "format_version": FORMAT_VERSION,
        "scenario": source.name,
        "overrides": source.overrides,
        "margins": {name: dataclasses.asdict(each) for name, each in finding.margins.items()},
        "horizon": finding.horizon,
        "meaning": finding.meaning,
        "has_room": not lacking,
        "warnings": warnings,
        **finding.facts,
        "versions": results.versions(),
    }
