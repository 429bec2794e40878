"""The mean loss of each group in a batch."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int32

from jaxdro._core.checks import (
    Leaf,
    Numbers,
    checked_count,
    concrete,
    real_array,
    reduced_axes,
    require_broadcasts_to,
)
from jaxdro._core.precision import result_dtype, working_dtype

_BLOCK = 1024
"""A scatter adds its terms one by one, which in float32 loses 1% of a sum of a million."""


def group_means(
    losses: Numbers, groups: Numbers, num_groups: int, *, where: Numbers | None = None
) -> tuple[Float[Array, " num_groups"], Int32[Array, " num_groups"]]:
    """Each group's mean loss, and how many losses it has.

    An absent group has count 0 and mean NaN, and adds nothing to any gradient.

    Args:
        losses: An array of any shape.
        groups: Integer labels from 0 to num_groups − 1, with the shape of `losses`. One out of
            range raises `ValueError`, or if it is traced makes every mean NaN.
        num_groups: How many groups there are.
        where: A boolean mask. An entry that is False does not exist, whatever its loss and label.

    >>> print(*jd.nn.group_means([1.0, 3.0, 5.0], [0, 0, 2], 3))
    [ 2. nan  5.] [2 0 1]
    """
    losses = real_array("losses", losses)
    means, counts = tally(losses, groups, checked_count("num_groups", num_groups), where)
    return jnp.where(counts > 0, means, jnp.nan).astype(result_dtype(losses)), counts


def tally(
    losses: Leaf, groups: Numbers, num_groups: int, where: Numbers | None
) -> tuple[Float[Array, " num_groups"], Int32[Array, " num_groups"]]:
    """As `group_means`, but in the working dtype and with a mean of 0 for an absent group."""
    reduced_axes("losses", losses, None)
    groups = real_array("groups", groups)
    if jnp.issubdtype(groups.dtype, jnp.floating):
        raise TypeError(f"`groups` must hold integer labels, got dtype {groups.dtype}.")
    if groups.shape != losses.shape:
        raise ValueError(
            f"`groups` has shape {groups.shape}, expected {losses.shape}: a label for each loss."
        )
    where = real_array("where", True if where is None else where)
    if where.dtype != bool:
        raise TypeError(f"`where` must be a boolean mask, got dtype {where.dtype}.")
    require_broadcasts_to("where", where, losses.shape, "`losses`")
    labels, mask = concrete(groups), concrete(where)
    if labels is not None and mask is not None:
        strays = labels[((labels < 0) | (labels >= num_groups)) & mask]
        if strays.size:
            raise ValueError(f"`groups` must be from 0 to {num_groups - 1}, got {strays[0]}.")
    return _tally(losses, groups, where, num_groups)


@functools.partial(jax.jit, static_argnums=3)
def _tally(losses: Array, groups: Array, where: Array, num_groups: int) -> tuple[Array, Array]:
    dtype = working_dtype(result_dtype(losses))
    exists = jnp.broadcast_to(where, losses.shape).ravel()
    # Widened first: a narrow label cannot be compared with a count that it cannot hold.
    labels = groups.ravel().astype(int)
    known = (labels >= 0) & (labels < num_groups)
    labels = jnp.where(known, labels, 0)
    counts = jax.ops.segment_sum(exists.astype(np.int32), labels, num_groups)

    block = max(_BLOCK, num_groups)
    blocks = -(-losses.size // block)
    cells = labels + num_groups * (jnp.arange(losses.size) // block)
    terms = jnp.where(exists, losses.ravel().astype(dtype), 0)
    sums = jax.ops.segment_sum(terms, cells, blocks * num_groups).reshape(blocks, -1).sum(0)
    # A factor, so that the gradient is spoiled along with the value.
    spoiled = jnp.where(jnp.any(exists & ~known), jnp.nan, 1).astype(dtype)
    return sums / jnp.maximum(counts, 1) * spoiled, counts
