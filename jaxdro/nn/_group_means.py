"""The mean loss of each group in a batch."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int32

from jaxdro._core.arrays import ceil_div, positive_or
from jaxdro._core.checks import (
    Leaf,
    Numbers,
    checked_count,
    real_array,
    reduced_axes,
    require_broadcasts_to,
    require_indices,
)
from jaxdro._core.precision import magnifier, result_dtype, working_dtype
from jaxdro._core.tracing import entry_point
from jaxdro._layers.reweighting.functions import checked_mask, mapped_size, require_weights, widened
from jaxdro._numerics.reductions import AxisName

_BLOCK = 1024
"""A scatter adds its terms one by one, which in float32 loses 1% of a sum of a million."""


def group_means(
    losses: Numbers,
    groups: Numbers,
    num_groups: int,
    *,
    where: Numbers | None = None,
    weights: Numbers | None = None,
    axis_name: AxisName | None = None,
) -> tuple[Float[Array, " num_groups"], Int32[Array, " num_groups"]]:
    """Each group's mean loss, and how many losses it has.

    An absent group has count 0 and mean NaN, and adds nothing to any gradient.

    Args:
        losses: An array of any shape.
        groups: Integer labels from 0 to num_groups − 1, which broadcast against
            `losses`. One out of range raises `ValueError`, or if it is traced makes every
            mean NaN.
        num_groups: How many groups there are.
        where: A mask. An entry that is False does not exist, whatever its loss and label.
        weights: Each example's weight within its group. One of 0 is as if it were masked.
        axis_name: A mapped axis of `shard_map`, `pmap` or `vmap` that the batch also runs along.

    >>> print(*jd.nn.group_means([1.0, 3.0, 5.0], [0, 0, 2], 3))
    [ 2. nan  5.] [2 0 1]
    """
    losses = real_array("losses", losses)
    count = checked_count("num_groups", num_groups)
    sums = tally(losses, groups, count, where, weights, axis_name)
    means = jnp.where(sums.counts > 0, sums.means, jnp.nan)
    return means.astype(result_dtype(losses)), sums.counts


class Tally(NamedTuple):
    """In the working dtype, with a mean of 0 for an absent group, and masses up to a factor."""

    means: Float[Array, " num_groups"]
    counts: Int32[Array, " num_groups"]
    masses: Float[Array, " num_groups"]


def per_loss(name: str, array: Leaf, losses: Leaf) -> Leaf:
    """A column may stand beside a vector of losses, and the other way round."""
    if array.squeeze().shape == losses.squeeze().shape:
        return array.reshape(losses.shape)
    require_broadcasts_to(name, array, losses.shape, "`losses`")
    return array


def labels_per_loss(name: str, labels: Leaf, losses: Leaf) -> Leaf:
    """With the shape of the losses. A label of shape (B, 1) stands for all of a sequence's."""
    if labels.ndim == 1 and losses.squeeze().ndim > 1 and len(labels) == len(losses) > 1:
        raise ValueError(
            f"`{name}` has shape {labels.shape}, expected {losses.shape}: one for each loss. For "
            "one in each row, give it as many axes as `losses` has."
        )
    fitted = per_loss(name, labels, losses)
    return (np if isinstance(fitted, np.ndarray) else jnp).broadcast_to(fitted, losses.shape)


def tally(
    losses: Leaf,
    groups: Numbers,
    num_groups: int,
    where: Numbers | None,
    weights: Numbers | None,
    axis_name: AxisName | None,
) -> Tally:
    """Check the arguments of `group_means`, and sum."""
    reduced_axes("losses", losses, None)
    groups = real_array("groups", groups)
    if jnp.issubdtype(groups.dtype, jnp.floating):
        raise TypeError(f"`groups` must hold integer labels, got dtype {groups.dtype}.")
    losses = widened(losses, groups=groups, where=where, weights=weights)
    groups = labels_per_loss("groups", groups, losses)
    where = per_loss("where", checked_mask(True if where is None else where), losses)
    if weights is not None:
        weights = per_loss("weights", real_array("weights", weights), losses)
        require_weights("weights", weights, where)
    if axis_name is not None:
        mapped_size(axis_name)
    counted = where if weights is None else where & (weights != 0)
    require_indices("groups", groups, num_groups, counted)
    return _tally(losses, groups, where, weights, num_groups, axis_name)


@entry_point(static_argnums=(4, 5))
def _tally(
    losses: Array,
    groups: Array,
    where: Array,
    weights: Array | None,
    num_groups: int,
    axis_name: AxisName | None,
) -> Tally:
    dtype = working_dtype(result_dtype(losses))
    exists = jnp.broadcast_to(where, losses.shape).ravel()
    # Widened first: a narrow label cannot be compared with a count that it cannot hold.
    labels = groups.ravel().astype(int)
    known = (labels >= 0) & (labels < num_groups)
    labels = jnp.where(known, labels, 0)
    # Each group is summed block by block, and then over the blocks.
    block = max(_BLOCK, num_groups)
    cells = labels + num_groups * (jnp.arange(losses.size) // block)
    blocks = ceil_div(losses.size, block)

    def summed(terms: Array) -> Array:
        return jax.ops.segment_sum(terms, cells, blocks * num_groups).reshape(blocks, -1).sum(0)

    def greatest(sizes: Array) -> Array:
        size = jnp.max(jax.lax.stop_gradient(sizes))
        return size if axis_name is None else jax.lax.pmax(size, axis_name)

    terms = jnp.where(exists, losses.ravel().astype(dtype), 0)
    masses = None
    if weights is not None:
        weights = jnp.broadcast_to(weights, losses.shape).ravel().astype(dtype)
        weights = jnp.where(exists, weights, 0)
        weights = weights / positive_or(greatest(weights), 1)
        exists = weights != 0
        known = known & (weights >= 0)
        masses = summed(weights)
        terms = jnp.where(exists | jnp.isfinite(terms), terms, 0)
    scale = magnifier(greatest(jnp.where(exists, jnp.abs(terms), 0)))
    counts = jax.ops.segment_sum(exists.astype(np.int32), labels, num_groups)
    sums = summed(scale * (terms if weights is None else terms * weights))
    faults = jnp.sum(exists & ~known, dtype=np.int32)
    if axis_name is not None:
        sums, counts, masses, faults = jax.lax.psum((sums, counts, masses, faults), axis_name)
    masses = counts.astype(dtype) if masses is None else masses
    # A factor, so that the gradient is spoiled along with the value.
    spoiled = jnp.where(faults > 0, jnp.nan, 1).astype(dtype)
    means = sums / jnp.where(counts > 0, masses, 1) / scale
    return Tally(means * spoiled, counts, masses)
