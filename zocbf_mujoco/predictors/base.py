"""What every predictor offers, and the order of the rows that it returns."""

import functools
from typing import Any, NamedTuple, Protocol

import numpy as np

from zocbf_mujoco.model.states import States, fields_of
from zocbf_mujoco.utils.checks import Array, Index, Mask, frozen


class Prediction(NamedTuple):
    """n rollouts, flattened into rows in the order that `schedule` gives."""

    x: Any
    """The states, as barriers receive them."""
    u: Array
    """The input in force at each row."""
    failed: Mask | None
    """Which rollouts diverged or raised, so that their rows mean nothing; None if none did."""
    ends: Array | None
    """The state after each period, (n, periods, state size), if it was asked for."""


class Predictor(Protocol):
    """Answers "from this state, under these inputs, what states follow?"."""

    substeps: int
    """Steps per period. A period has one more instant than that."""
    members: int
    """Models in the ensemble. Rollout i runs on member i % members."""
    capacity: int
    """The most rollouts in one call; a multiple of `members`."""

    @property
    def now(self) -> float:
        """The plant's clock when it was last loaded; always 0 if it has none."""

    def load(self, source: Any) -> Array:
        """The state of the plant, as one vector. Raises if it is not a valid one."""

    def default_state(self) -> Array:
        """Some valid state, at which to try the user's functions."""

    def is_stale(self) -> bool:
        """Whether the user's model was seen to change since it was copied."""

    def same_state(self, state: Array, other: Array) -> bool:
        """Whether the same inputs lead from both states to the same future."""

    def predict(
        self, starts: Array, inputs: Array, *, previous: Array | None = None, ends: bool = False
    ) -> Prediction:
        """Roll `inputs`, (n, periods, m), out from `starts`, (n or 1, state size).

        With `previous`, each rollout's rows begin with its start under that input.
        """


def in_sequence(parts: list[Prediction]) -> Prediction:
    """One prediction from several with `ends`, each of which starts where the last one ended.

    None but a single one may have failed. `elapsed` carries on, since it counts from the present.
    """
    if len(parts) == 1:
        return parts[0]
    ends = np.concatenate([part.ends for part in parts], axis=1)

    def joined(values: list[Any]) -> Any:
        shape = values[0].shape[1:]
        by_rollout = [each.reshape(len(ends), len(each) // len(ends), *shape) for each in values]
        whole = np.concatenate(by_rollout, axis=1)
        return frozen(whole.reshape(len(ends) * whole.shape[1], *shape))

    states, u = [part.x for part in parts], joined([part.u for part in parts])
    if not isinstance(states[0], States):
        return Prediction(joined(states), u, None, ends)
    x = States(
        fields_of(states[0]), len(u), lambda name: joined([getattr(x, name) for x in states])
    )
    return Prediction(x, u, None, ends)


@functools.lru_cache(maxsize=256)
def schedule(periods: int, substeps: int, lead: bool) -> tuple[Index, Index]:
    """For each row of one rollout: the steps taken so far, and which input is in force.

    A period has substeps + 1 rows, so the instant between two periods appears twice, once under
    each input. A `lead` row comes first, under input 0; the periods' inputs then count from 1.
    """
    period, step = np.divmod(np.arange(periods * (substeps + 1)), substeps + 1)
    steps = period * substeps + step
    if lead:
        return np.append(0, steps), np.append(0, period + 1)
    return steps, period


def with_previous(inputs: Array, previous: Array | None) -> Array:
    """`inputs`, (n, periods, m), in the numbering of `schedule`."""
    if previous is None:
        return inputs
    joined = np.empty((len(inputs), inputs.shape[1] + 1, inputs.shape[2]))
    joined[:, 0] = previous
    joined[:, 1:] = inputs
    return joined


def pick_rows(values: Any, index: Index) -> Any:
    """(n, columns, ...) to (n * len(index), ...), taking the columns in `index` of each."""
    return values.take(index, 1).reshape(len(values) * len(index), *values.shape[2:])
