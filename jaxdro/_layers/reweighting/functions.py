"""`worst_case` and `robust_mean`: argument checks and axes around the reweighting primitive."""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxdro._core.checks import (
    Leaf,
    Numbers,
    Range,
    concrete,
    parameter,
    real_array,
    reduced_axes,
    require_broadcasts_to,
)
from jaxdro._core.precision import cast_floats, result_dtype, working_dtype
from jaxdro._core.tracing import entry_point
from jaxdro._layers.batching import map_batch
from jaxdro._layers.primitive import nan_unless_success
from jaxdro._layers.reweighting.interface import Ambiguity
from jaxdro._layers.reweighting.layer import Reweighting, WorstCase, reweight
from jaxdro._layers.reweighting.outliers import OUTLIERS, without_outliers
from jaxdro._numerics.reductions import AxisName

Axis = int | Sequence[int] | None
Side = Literal["high", "low"]
_ZERO_OR_ONE = Range("a mask of booleans, or of zeros and ones", lambda x: (x == 0) | (x == 1))


def worst_case(
    losses: Numbers,
    ambiguity: Ambiguity,
    *,
    weights: Numbers | None = None,
    where: Numbers | None = None,
    axis: Axis = None,
    axis_name: AxisName | None = None,
    keepdims: bool = False,
    outliers: Numbers = 0.0,
    worst: Side = "high",
) -> WorstCase:
    """Maximise Σ p·losses over the distributions p in `ambiguity`.

    Args:
        losses: An array of any shape.
        ambiguity: A reweighting set, such as `KL(0.1)` or `CVaR(tail=0.2)`. An array of radii that
            broadcasts to the shape of the result gives each member of a batch its own.
        weights: The nominal probabilities, up to a factor; uniform by default. They broadcast
            against `losses`, except that a vector runs along a single `axis`, as in `jnp.average`.
        where: A mask of booleans, or of zeros and ones, that meets `axis` as `weights` do, unless
            it fits the last axis too. An entry that is False does not exist, whatever it holds.
        axis: The axes that make up one sample; all of them by default.
        axis_name: A mapped axis of `shard_map`, `pmap` or `vmap` that the sample also runs along.
        keepdims: Whether the sample's axes stay in the result, with length 1.
        outliers: The share of the mass, with the greatest losses, that is dropped first.
        worst: "low" takes rewards, and minimises instead. `outliers` then drops the least.

    Returns:
        The value and the worst distribution, both differentiable in the losses, the weights and
        the set's parameters.

    >>> jd.worst_case([1.0, 2.0, 3.0, 4.0], jd.CVaR(tail=0.5)).probs
    Array([0. , 0. , 0.5, 0.5], dtype=float32)
    """
    checked = _checked(losses, ambiguity, weights, where, outliers, axis, axis_name)
    return _worst_case(*checked, axis_name, bool(keepdims), _is_low(worst))


def robust_mean(
    losses: Numbers,
    ambiguity: Ambiguity,
    *,
    weights: Numbers | None = None,
    where: Numbers | None = None,
    axis: Axis = None,
    axis_name: AxisName | None = None,
    keepdims: bool = False,
    outliers: Numbers = 0.0,
    worst: Side = "high",
) -> Float[Array, "..."]:
    """The worst-case mean of `losses` over `ambiguity`: a replacement for `jnp.mean`.

    The arguments are those of `worst_case`. The gradient in the losses is the worst distribution.
    The result is NaN wherever `worst_case` would not report success.

    >>> jax.grad(jd.robust_mean)(jnp.array([1.0, 2.0, 3.0, 4.0]), jd.CVaR(tail=0.5))
    Array([0. , 0. , 0.5, 0.5], dtype=float32)
    """
    checked = _checked(losses, ambiguity, weights, where, outliers, axis, axis_name)
    return _robust_mean(*checked, axis_name, bool(keepdims), _is_low(worst))


def require_ambiguity(name: str, ambiguity: object) -> None:
    """Raise `TypeError` unless this is a reweighting set."""
    if not isinstance(ambiguity, Ambiguity):
        raise TypeError(
            f"`{name}` must be a reweighting set such as jd.KL(0.1) or jd.CVaR(tail=0.2), "
            f"got {ambiguity!r:.80}."
        )


def require_weights(name: str, weights: Leaf, exists: Leaf | None = None) -> None:
    """Raise `ValueError` if concrete weights are negative, or all zero."""
    known = concrete(weights)
    mask = True if exists is None else concrete(exists)
    if known is None or mask is None:
        return
    negative = (known < 0) & mask
    if np.any(negative):
        offender = np.broadcast_to(known, negative.shape)[negative][0]
        raise ValueError(f"`{name}` must be at least 0, got {offender}.")
    # One empty member of a batch is that member's failure, and no reason to refuse the rest.
    if np.any(mask) and not np.any((known != 0) & mask):
        among = "" if np.all(mask) else " among those that are present"
        raise ValueError(f"`{name}` must have a positive entry, got only zeros{among}.")


def mapped_size(axis_name: AxisName) -> int:
    """The length of a mapped axis, which must exist."""
    try:
        return lax.axis_size(axis_name)
    except NameError:
        raise ValueError(
            f"`axis_name` is {axis_name!r}, which no enclosing shard_map, pmap or vmap has."
        ) from None


def _gathering(shard: Reweighting) -> WorstCase:
    """For a set that has to see all the entries at once."""
    name = shard.axis_name
    size = len(shard.losses)
    own = jnp.arange(lax.axis_size(name))[:, None] == lax.axis_index(name)

    def gathered(entries: Array) -> Array:
        # Unlike `all_gather`, a sum is known to be the same on every shard.
        whole = lax.psum(jnp.where(own, entries, jnp.zeros_like(entries)), name)
        return whole.ravel().astype(entries.dtype)

    losses, weights, exists = jax.tree.map(gathered, (shard.losses, shard.weights, shard.exists))
    result = reweight(Reweighting(losses, weights, exists, shard.ambiguity))
    probs = jnp.sum(jnp.where(own, result.probs.reshape(-1, size), 0), 0)
    return dataclasses.replace(result, probs=probs)


def checked_mask(where: Numbers) -> Leaf:
    """Booleans, from those or from zeros and ones."""
    mask = real_array("where", where)
    if mask.dtype == bool:
        return mask
    _ZERO_OR_ONE.require("where", mask)
    known = concrete(mask)
    return (mask if known is None else known) != 0


def _along(name: str, array: Leaf, shape: tuple[int, ...], axes: tuple[int, ...]) -> Leaf:
    """A vector as long as the one axis of the samples runs along it. All else broadcasts."""
    if len(axes) == 1 and array.shape == (shape[axes[0]],):
        array = array.reshape((-1,) + (1,) * (len(shape) - 1 - axes[0]))
    require_broadcasts_to(name, array, shape, "`losses`")
    return array


def _is_low(worst: Side) -> bool:
    if not (isinstance(worst, str) and worst in ("high", "low")):
        raise ValueError(f'`worst` must be "high" or "low", got {worst!r:.80}.')
    return worst == "low"


def widened(losses: Leaf, **others: Numbers | None) -> Leaf:
    """The losses, repeated along the axes that only the others have.

    A vector widens nothing, since it may run along any axis. Nor does a column beside a vector of
    losses, which is not meant to make a square.
    """
    shape = losses.shape
    for name, other in others.items():
        array = losses if other is None else real_array(name, other)
        if array.ndim > 1 and array.squeeze().shape != losses.squeeze().shape:
            with contextlib.suppress(ValueError):  # The caller names a misfit.
                shape = np.broadcast_shapes(shape, array.shape)
    if shape == losses.shape:
        return losses
    return (np if isinstance(losses, np.ndarray) else jnp).broadcast_to(losses, shape)


class _Arguments(NamedTuple):
    """The first arguments of `_worst_case`. `outliers` is None if it is known to be 0."""

    losses: Leaf
    ambiguity: Ambiguity
    weights: Leaf | None
    where: Leaf | None
    outliers: Leaf | None
    axes: tuple[int, ...]


def _checked(
    losses: Numbers,
    ambiguity: Ambiguity,
    weights: Numbers | None,
    where: Numbers | None,
    outliers: Numbers,
    axis: Axis,
    axis_name: AxisName | None,
) -> _Arguments:
    require_ambiguity("ambiguity", ambiguity)
    losses = widened(real_array("losses", losses), weights=weights, where=where)
    axes = reduced_axes("losses", losses, axis)
    batch = tuple(size for a, size in enumerate(losses.shape) if a not in axes)
    shards = 1 if axis_name is None else mapped_size(axis_name)
    share = parameter("outliers", outliers, OUTLIERS)
    require_broadcasts_to("outliers", share, batch, "the result")
    known_share = concrete(share)
    drops = known_share is None or known_share.any()
    ambiguity.require_size(
        shards * math.prod(losses.shape[a] for a in axes), masked=where is not None or bool(drops)
    )
    for name, rank in ambiguity.ranks().items():
        value = real_array(name, getattr(ambiguity, name))
        target = "the result (to try several sets on one sample, use jax.vmap)"
        require_broadcasts_to(name, value, batch + value.shape[value.ndim - rank :], target)
    if where is not None:
        where = checked_mask(where)
        crosswise = len(axes) == 1 and axes[0] < losses.ndim - 1 and where.size > 1
        if crosswise and where.shape == losses.shape[-1:] == (losses.shape[axes[0]],):
            warnings.warn(
                "`where` fits both `axis` and the last axis, and is laid along the last, as by "
                "jnp.mean. Give it as many axes as `losses` has, to say which is meant.",
                stacklevel=3,
            )
            where = where[None]
        where = _along("where", where, losses.shape, axes)
    if weights is not None:
        weights = _along("weights", real_array("weights", weights), losses.shape, axes)
        require_weights("weights", weights, where)
    return _Arguments(
        losses=losses,
        ambiguity=ambiguity,
        weights=weights,
        where=where,
        outliers=share if drops else None,
        axes=axes,
    )


@entry_point(static_argnums=(5, 6, 7, 8))
def _worst_case(
    losses: Array,
    ambiguity: Ambiguity,
    weights: Array | None,
    where: Array | None,
    outliers: Array | None,
    axes: tuple[int, ...],
    axis_name: AxisName | None,
    keepdims: bool,
    is_low: bool,
) -> WorstCase:
    dtype = result_dtype(losses)
    working = working_dtype(dtype)
    last = tuple(range(losses.ndim - len(axes), losses.ndim))
    core = tuple(losses.shape[a] for a in axes)

    def rows(array: Array) -> Array:
        """The reduced axes as one last axis. Batch axes that are shared stay of size 1."""
        array = array.reshape((1,) * (losses.ndim - array.ndim) + array.shape)
        array = jnp.moveaxis(array, axes, last)
        batch = array.shape[: losses.ndim - len(axes)]
        return jnp.broadcast_to(array, batch + core).reshape(*batch, math.prod(core))

    problem = Reweighting(
        losses=rows(-losses.astype(working) if is_low else losses.astype(working)),
        weights=None if weights is None else rows(weights.astype(working)),
        exists=None if where is None else rows(where),
        ambiguity=jax.tree.map(lambda leaf: leaf.astype(working), ambiguity),
        axis_name=axis_name,
    )
    data_count = 1 + (weights is not None) + (where is not None)
    ranks = [1] * data_count + list(ambiguity.ranks().values())
    solve = _gathering if ambiguity.tables and axis_name is not None else reweight
    if outliers is None:
        result = map_batch(solve, problem, ranks)
    else:
        both = problem, outliers.astype(working)
        result = map_batch(lambda both: solve(without_outliers(*both)), both, [*ranks, 0])
    probs = jnp.moveaxis(result.probs.reshape(result.value.shape + core), last, axes)
    if is_low:
        result = dataclasses.replace(result, value=-result.value)
    if keepdims:
        result = jax.tree.map(lambda field: jnp.expand_dims(field, axes), result)
    return cast_floats(dataclasses.replace(result, probs=probs), dtype)


@entry_point(static_argnums=(5, 6, 7, 8))  # One program, from which XLA drops the unused weights.
def _robust_mean(*checked: Any) -> Array:
    result = _worst_case(*checked)
    return nan_unless_success(result.value, result.success)
