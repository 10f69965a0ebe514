"""Checks a filter's settings and builds its parts from them."""

import os
from dataclasses import dataclass
from typing import Any

import mujoco
import numpy as np

from zocbf_mujoco import checks
from zocbf_mujoco.backup.definition import Backup
from zocbf_mujoco.backup.keeper import PlanKeeper
from zocbf_mujoco.barrier_set import BarrierSet
from zocbf_mujoco.checks import Array
from zocbf_mujoco.condition import Condition
from zocbf_mujoco.errors import InputError, unknown_name
from zocbf_mujoco.inputs import Controls, InputSet, input_box
from zocbf_mujoco.predictors import model_checks
from zocbf_mujoco.predictors.base import Predictor
from zocbf_mujoco.predictors.pool import Pool
from zocbf_mujoco.probe import probe_barriers
from zocbf_mujoco.selectors.adaptive import AdaptiveSelector
from zocbf_mujoco.selectors.plain import PlainSelector
from zocbf_mujoco.selectors.search import Selector
from zocbf_mujoco.trial import Trial

MOST_ROLLOUTS = 100_000
MOST_LOOKAHEAD = 100
_MOST_THREADS = 256
_DEFAULT_THREADS = 8
_PLAIN_SAMPLES = 1024


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of `SafetyFilter`, as they were given."""

    model: Any
    barriers: Any
    period: Any
    gamma: Any
    delta: Any
    limits: Any
    rate_limits: Any
    weights: Any
    to_ctrl: Any
    intersample: Any
    lookahead: Any
    backup: Any
    margin: Any
    selector: Any
    dtype: Any
    threads: Any
    seed: Any
    max_rollouts: Any
    deadline: Any


class Assembly:
    """Predictor, barriers, condition, selector and plan keeper, made to fit one another."""

    def __init__(self, given: Settings) -> None:
        self.period = checks.number("period", given.period, positive=True)
        self.lookahead = checks.count("lookahead", given.lookahead, 1, MOST_LOOKAHEAD)
        self.deadline: float | None = None
        if given.deadline is not None:
            self.deadline = checks.number("deadline", given.deadline, positive=True)
        self.barriers = BarrierSet(given.barriers)
        box = input_limits(given.model, given.limits, given.to_ctrl)
        self.inputs = InputSet(box, self.period, given.rate_limits, given.weights, given.dtype)
        self.controls = Controls(given.to_ctrl, self.inputs.size, given.model.nu)
        self.predictor: Predictor = Pool(
            given.model, self.period, self.controls, _threads(given.threads)
        )
        if self.lookahead * self.predictor.substeps > model_checks.MOST_SUBSTEPS:
            raise InputError(
                f"lookahead {self.lookahead} makes a rollout longer than the limit of "
                f"{model_checks.MOST_SUBSTEPS:,} physics steps. Lower it."
            )
        state = self.predictor.default_state()
        probe_barriers(self.predictor, self.barriers, self.inputs, state)
        self.condition = Condition(
            self.barriers.owners, given.gamma, given.delta, given.margin, given.intersample
        )
        self.keeper = None if given.backup is None else self._keeper(given.backup, state)
        self.max_rollouts, self.plan_checks = self._budget(given)
        self.selector = self._selector(given.selector, checks.count("seed", given.seed, 0, 2**64))

    def _keeper(self, backup: Backup, state: Array) -> PlanKeeper:
        if not isinstance(backup, Backup):
            raise InputError(f"backup must be a zocbf.Backup, got {backup!r}.")
        keeper = PlanKeeper(backup, self.inputs, self.period)
        middle = (self.inputs.low + self.inputs.high) / 2
        trial = Trial(self.predictor, self.barriers, self.condition, state[None], middle)
        with np.errstate(all="ignore"):
            keeper.checker.probe(*trial.present())
        return keeper

    def _budget(self, given: Settings) -> tuple[int, int]:
        """The most rollouts in a period, and how many of them are backup plans."""
        plans = 0 if self.keeper is None else self.keeper.max_checks
        if given.max_rollouts is None:
            search = 64 + 16 * self.inputs.size
            if given.selector in ("grid", "sobol"):
                search = _PLAIN_SAMPLES + 1
            return search * min(self.lookahead, 2) + plans, plans
        most = checks.count("max_rollouts", given.max_rollouts, 4 if plans else 1, MOST_ROLLOUTS)
        return most, min(plans, max(3, most // 2))

    def _selector(self, name: str, seed: int) -> Selector:
        m = self.inputs.size
        count = max(1, (self.max_rollouts - self.plan_checks - 1) // min(self.lookahead, 2))
        if name == "adaptive":
            return AdaptiveSelector(m, seed)
        if name == "grid":
            return PlainSelector.grid(m, count)
        if name == "sobol":
            return PlainSelector.sobol(m, count, seed)
        raise InputError(unknown_name("selector", name, ["adaptive", "grid", "sobol"]))


def input_limits(model: Any, limits: Any, to_ctrl: Any) -> tuple[Array, Array]:
    """The input box: `limits`, or by default the model's own."""
    if not isinstance(model, mujoco.MjModel):
        raise InputError(
            f"model must be a mujoco.MjModel, got {type(model).__name__}. "
            "Load one with mujoco.MjModel.from_xml_path."
        )
    if to_ctrl is not None:
        checks.function("to_ctrl", to_ctrl, "of a batch of inputs")
        if limits is None:
            raise InputError("to_ctrl needs limits=(low, high), with one entry for each input.")
        return input_box(limits, None)
    if limits is None or not model.nu:
        return model_checks.control_limits(model)
    return input_box(limits, model.nu)


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _threads(threads: Any) -> int:
    if threads is None:
        return min(available_cores(), _DEFAULT_THREADS)
    return checks.count("threads", threads, 1, _MOST_THREADS)
