"""Tries margins on a few episodes, to see whether they leave the robot room to work."""

from typing import Any

from zocbf_mujoco.calibration.from_episodes import Episodes
from zocbf_mujoco.calibration.margins import Margins
from zocbf_mujoco.scenario.schema import Settings

TRIALS = 3
"""Episodes with the margins, and as many without."""
_MOSTLY = 0.9
"""With this share of its periods short of the margins, the robot is hardly doing as it is told."""


def lack_of_room(episodes: Episodes, settings: Settings, margins: Margins) -> list[str]:
    """A sentence for each sign that the margins leave no room."""
    without, within = (
        [record for record in episodes(range(TRIALS), each, 0) if not record["error"]]
        for each in ({}, margins)
    )
    signs, soon = [], settings.filter.period * (1 + settings.filter.delay)
    for name, margin in margins.items():
        # JSON has null for a barrier that does not apply.
        seen = [record["best_h"][name] for record in without + within]
        needed = margin.base + margin.growth * soon
        if seen and None not in seen and needed > max(*seen, 0.0):
            signs.append(f"{name} must be {needed:.3g}, and was never above {max(seen):.3g}")
    for name, table in settings.outcomes.items():
        before, after = (sum(r["outcome"][name] for r in each) for each in (without, within))
        if not table.unsafe and before > after == 0:
            signs.append(
                f"{name} came true in {before} of {len(without)} trial episodes without them, and "
                "in none with them"
            )
    if _share_short(within) > _MOSTLY > _share_short(without):
        signs.append(f"they could not be kept in {_share_short(within):.0%} of the trial periods")
    return [
        f"The margins leave the robot no room to work: {sign}. Improve the model or the sensors, "
        "narrow the ranges, or give a shorter --horizon or a lower --coverage."
        for sign in signs
    ]


def _share_short(records: list[dict[str, Any]]) -> float:
    short = sum(r["statuses"]["backup"] + r["statuses"]["infeasible"] for r in records)
    return float(short / max(1, sum(record["steps"] for record in records)))
