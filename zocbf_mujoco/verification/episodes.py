"""One episode of a verification: its request, the task that runs it, and its record."""

import base64
import math
import re
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from zocbf_mujoco.episodes import results
from zocbf_mujoco.episodes.episode import run_episode
from zocbf_mujoco.scenario.loader import Scenario

FAILED = {"safe": False, "min_h": None}
"""What is known of an episode that raised, hung or crashed."""
_KEPT = ("safe", "min_h", "min_h_by_constraint", "steps", "statuses", "outcome")
_KEPT_OF_THE_FILTER = ("interventions", "interventions_by_barrier", "mismatch", "deviation")


def episode_seed(seed: int, index: int) -> int:
    """48 bits, so that every JSON reader keeps it exact."""
    return int(np.random.SeedSequence([seed, index]).generate_state(1, np.uint64)[0] >> 16)


def request_for(seed: int, index: int, filtered: bool) -> dict[str, Any]:
    """What identifies episode `index` of the batch with `seed`."""
    return {"index": index, "seed": episode_seed(seed, index), "filtered": filtered}


def answer(scenario: Scenario, request: dict[str, Any]) -> dict[str, Any]:
    """Run the episode. Gives its figures, or its recording if the request has "record"."""
    if "drawn" in request:
        scenario = replace(scenario, drawn=request["drawn"])
    scenario = scenario.draw(request.get("seed"))
    episode = run_episode(scenario, filtered=request["filtered"], threads=1)
    if request.get("record"):
        return {"recording": base64.b64encode(results.recording_of(episode)).decode()}
    summary = episode.summary()
    trouble = summary["diverged"] and f"diverged: {summary['diverged']}"
    if not trouble and math.isnan(episode.min_h):
        trouble = "h was NaN"
    reply = {key: summary[key] for key in _KEPT} | {"error": trouble}
    if request["filtered"]:
        errors = episode.trace["prediction_error"].max(axis=0)
        reply |= {key: summary[key] for key in _KEPT_OF_THE_FILTER}
        reply["prediction_error_by_barrier"] = {
            name: float(errors[np.array(episode.owners) == name].max())
            for name in episode.world.barriers
        }
    # JSON has one null for both infinities, so the harmless one is named.
    idle = [name for name, h in summary["min_h_by_constraint"].items() if h == math.inf]
    return reply | ({"inapplicable": idle} if idle else {})


def least_by_constraint(record: dict[str, Any]) -> dict[str, float]:
    """Each constraint's min h. A null is +inf only where the record proves it, and else -inf."""
    idle = set(record.get("inapplicable", ()))
    return {
        name: h if h is not None else math.inf if record["safe"] or name in idle else -math.inf
        for name, h in record.get("min_h_by_constraint", {}).items()
    }


def owner_of(constraint: str, barriers: Collection[str]) -> str:
    """The barrier that `constraint` belongs to, such as "speed" for "speed[3]"."""
    if constraint in barriers:
        return constraint
    plain = re.sub(r" \(\d+\)$", "", constraint)
    return plain if plain in barriers else re.sub(r"\[\d+\]$", "", plain)


def least_h(record: dict[str, Any]) -> float:
    """The episode's min h: +inf if no barrier ever applied, and -inf after an error."""
    if record["error"] is not None:
        return -math.inf
    if record["min_h"] is not None:
        return float(record["min_h"])
    return min(least_by_constraint(record).values(), default=-math.inf)
