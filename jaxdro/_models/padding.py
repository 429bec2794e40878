"""Rows that change nothing, so that nearby counts of points share their compiled code.

They are copies of the first point, with weight 0.
"""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array

from jaxdro._core.arrays import ceil_div
from jaxdro._core.checks import Leaf
from jaxdro._models.uncertainty import Adversary

# So many sizes lie between a count and twice that count, at most. Each adds an eighth to the work.
_SIZES_PER_DOUBLING = 8
_LEAST_STEP = 8
# Sizes lie a little above the round numbers, which are the usual counts, and whose neighbours are.
_OFFSET = 3


def padded_count(count: int) -> int:
    """The least of the few sizes that holds so many points."""
    step = max(2 ** (count.bit_length() - 1) // _SIZES_PER_DOUBLING, _LEAST_STEP)
    return step * ceil_div(count - _OFFSET, step) + _OFFSET


def with_copies(rows: Leaf) -> Leaf:
    """Padded with the first row."""
    index = np.arange(padded_count(len(rows)))
    return rows[np.where(index < len(rows), index, 0)]


def with_zeros(weights: Leaf | None, count: int) -> Leaf:
    """Padded with zeros. None stands for equal weights."""
    weights = np.ones(count) if weights is None else weights
    return with_copies(weights) * (np.arange(padded_count(count)) < count)


def without_copies(worst: Adversary, count: int) -> Adversary:
    """A worst case over padded points, or a stack of them, as one over the first `count`.

    Each point has the same number of rows in it, in order, and one more row may follow them all.
    """
    assert worst.weights is not None
    weights = np.asarray(worst.weights)
    total = weights.shape[-1]
    rows_per_point = total // padded_count(count)
    copies = np.arange(count * rows_per_point, padded_count(count) * rows_per_point)

    def kept(rows: Array | np.ndarray) -> Array:
        return jax.device_put(np.delete(np.asarray(rows), copies, weights.ndim - 1))

    # Some sets give mass to a point of weight 0, which here is the first point once more.
    returned = np.sum(weights[..., copies], -1, keepdims=True) * (np.arange(total) == 0)
    origins = None
    if worst.origins is not None:
        sources = np.asarray(worst.origins)
        origins = kept(sources * (sources < count))
    return dataclasses.replace(
        worst,
        weights=kept(weights + returned),
        points=jax.tree.map(kept, worst.points),
        origins=origins,
    )
