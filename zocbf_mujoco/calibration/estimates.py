"""Sampled estimates of the paper's two margins. They are not bounds."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import mujoco
import numpy as np

from zocbf_mujoco.condition.approximations import Expansion
from zocbf_mujoco.controllers.inputs import Limits, input_box
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.filter.build import Parts
from zocbf_mujoco.filter.safety_filter import SafetyFilter, parts_of
from zocbf_mujoco.model.systems import DiscreteSystem, System
from zocbf_mujoco.selectors import samples as unit_samples
from zocbf_mujoco.utils import checks
from zocbf_mujoco.utils.checks import Array

_INPUTS_PER_STATE = 8
_MOST_SAMPLES = 1_000_000


@dataclasses.dataclass(frozen=True)
class Estimate:
    """The greatest value seen for each barrier. A state that was not sampled may need more."""

    values: dict[str, float]
    """By barrier name, as `margin` and `delta` take them."""
    samples: int
    """How many states were tried."""

    def __str__(self) -> str:
        values = ", ".join(f"{name}: {value:.4g}" for name, value in self.values.items())
        return f"{values} (a sampled estimate from {self.samples:,} states, not a bound)"


def estimate_margin(
    safety: SafetyFilter,
    plant: mujoco.MjModel | System | DiscreteSystem,
    region: Limits,
    *,
    samples: int = 512,
    seed: int = 0,
) -> Estimate:
    """The most by which the filter's predicted h exceeded that of `plant`, within one period.

    Args:
        safety: The filter whose predictions are judged. It must have no ensemble.
        plant: What to take for the truth. It has the same state and inputs as the filter's model.
        region: (low, high) of the states to sample: qpos then qvel, or a system's state vector.
        samples: How many states to try, each under 8 inputs.
        seed: Of the samples.

    Returns:
        A value for each barrier, in the units of its h, to give as the filter's `margin`.

    Raises:
        InputError: For a bad argument, or if a rollout fails or h is NaN within `region`.
    """
    bare: dict[str, Any] = {"method": "rollout", "backup": None, "selector": None}
    ours = parts_of(safety)
    if ours.settings.ensemble is not None:
        raise InputError("estimate the margin with a filter that has no ensemble.")
    theirs = Parts(dataclasses.replace(ours.settings, model=plant, **bare), advise=False)
    worst = np.zeros(len(safety.constraints))
    for state, previous, u in _draws(safety, region, samples, seed):
        predicted, true = (
            parts.evaluator(_loaded(parts, state), previous).predicted(u, 1)[:, 0]
            for parts in (ours, theirs)
        )
        # Where a constraint does not apply, there is no error to cover.
        applies = (predicted != np.inf) & (true != np.inf)
        predicted, true = np.where(applies, predicted, 0.0), np.where(applies, true, 0.0)
        errors = [predicted[:, -1] - true[:, -1], predicted.min(axis=1) - true.min(axis=1)]
        worst = np.maximum(worst, np.max(errors, axis=(0, 1)))
    return _by_barrier(ours, worst, samples)


def estimate_delta(
    safety: SafetyFilter, region: Limits, *, samples: int = 512, seed: int = 0
) -> Estimate:
    """Lemma 1's δ = max‖∂h/∂x‖ · max‖ẋ‖ · T, over `region` and the input limits.

    Args:
        safety: The filter whose model, barriers, limits and period T count.
        region: (low, high) of the states to sample: qpos then qvel, or a system's state vector.
        samples: How many states to try, each under 8 inputs.
        seed: Of the samples.

    Returns:
        A value for each barrier, in the units of its h, to give as the filter's `delta`.

    Raises:
        InputError: For a bad argument or a `DiscreteSystem`, or if h is NaN within `region`.
    """
    parts = parts_of(safety)
    if isinstance(parts.settings.model, DiscreteSystem):
        raise InputError("a DiscreteSystem has no ẋ, so Lemma 1 does not apply to it.")
    dynamics, steepest, fastest = parts.dynamics, np.zeros(len(safety.constraints)), 0.0
    # A MuJoCo state begins with the time, which is no part of the paper's x.
    x = slice(isinstance(parts.settings.model, mujoco.MjModel), len(dynamics.moving))
    for vector, previous, u in _draws(safety, region, samples, seed):
        state = _loaded(parts, vector)
        gradient = Expansion(parts.barriers, dynamics, state, previous, 1).gradient[x]
        rates = dynamics.rate(np.tile(state, (len(u), 1)), u)[:, x]
        steepest = np.maximum(steepest, np.linalg.norm(gradient, axis=0))
        fastest = np.maximum(fastest, np.linalg.norm(rates, axis=1).max())
    return _by_barrier(parts, steepest * fastest * parts.period, samples)


def _draws(
    safety: SafetyFilter, region: Limits, samples: int, seed: int
) -> Iterator[tuple[Array, Array, Array]]:
    """A state, a last input, and inputs to try there: both extremes, and some between."""
    model, inputs = parts_of(safety).settings.model, parts_of(safety).inputs
    size = model.nq + model.nv if isinstance(model, mujoco.MjModel) else model.states
    low, high = input_box(region, size)
    random = np.random.default_rng(seed)
    for unit in unit_samples.sobol(size, checks.count("samples", samples, 1, _MOST_SAMPLES), seed):
        shares = random.random((_INPUTS_PER_STATE + 1, inputs.size))
        shares[1:3], shares[3:5] = [[0], [1]], shares[3:5].round()
        u = inputs.low + shares * (inputs.high - inputs.low)
        yield low + unit * (high - low), u[0], u[1:]


def _loaded(parts: Parts, vector: Array) -> Array:
    if not isinstance(parts.settings.model, mujoco.MjModel):
        return parts.predictor.load(vector)
    model, data = parts.settings.model, mujoco.MjData(parts.settings.model)
    state = checks.vector("a state of the region", vector, model.nq + model.nv)
    data.qpos[:], data.qvel[:] = state[: model.nq], state[model.nq :]
    mujoco.mj_normalizeQuat(model, data.qpos)
    return parts.predictor.load(data)


def _by_barrier(parts: Parts, values: Array, samples: int) -> Estimate:
    if not np.isfinite(values).all():
        raise InputError("a rollout failed or h was NaN somewhere in the region. Narrow it.")
    owners = np.array(parts.barriers.owners)
    return Estimate(
        {name: float(values[owners == name].max()) for name in parts.barriers.functions}, samples
    )
