"""Point sets that fill the unit cube."""

import itertools

import numpy as np

from zocbf_mujoco.utils.checks import Array

_MOST_INPUTS_WITH_CORNERS = 3
"""Beyond that, the 2^m corners would crowd the evenly spread samples out of the first batch."""


def sobol(inputs: int, count: int, seed: int) -> Array:
    """The first `count` points of a scrambled Sobol sequence, (count, inputs)."""
    # scipy.stats takes longer to import than the rest of the package together.
    from scipy.stats import qmc

    engine = qmc.Sobol(inputs, rng=seed)
    return engine.random_base2(max(count - 1, 1).bit_length())[:count]


def grid(inputs: int, per_input: int) -> Array:
    """A regular grid that includes the faces, (per_input ** inputs, inputs)."""
    return np.array(list(itertools.product(np.linspace(0, 1, per_input), repeat=inputs)))


def landmarks(inputs: int) -> Array:
    """The centre and, while they are few, the corners: where saturated inputs are."""
    centre = np.full((1, inputs), 0.5)
    if inputs > _MOST_INPUTS_WITH_CORNERS:
        return centre
    return np.concatenate([centre, grid(inputs, 2)])
