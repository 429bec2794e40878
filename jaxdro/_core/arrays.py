"""The array types and small helpers that every folder uses."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

Scalar = Float[Array, ""]
Vector = Float[Array, " n"]
Tree = TypeVar("Tree")


def select(condition: Bool[Array, ""], yes: Tree, no: Tree) -> Tree:
    """`jnp.where` on pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def after(earlier: Array, tree: Tree) -> Tree:
    """The same floats, but not before `earlier` has been computed."""
    # XLA drops its own barriers before it schedules, but it cannot drop a product with 0.
    seen = earlier.ravel()[:1] > 0
    return jax.tree.map(lambda x: x + 0 * jnp.sum(seen, dtype=x.dtype), tree)


def largest(x: Array) -> Scalar:
    """The greatest magnitude, or 0 of nothing."""
    return jnp.max(jnp.abs(x), initial=0)


def join(*parts: Array, axis: int = -1) -> Array:
    """Concatenate, by default along the last axis."""
    # In jaxlib 0.10, slicing an empty part out again can leave a module's LAPACK calls unusable.
    filled = [part for part in parts if jnp.shape(part)[axis]]
    return jnp.concatenate(filled or parts[:1], axis, dtype=jnp.result_type(*parts))


def pad_last(array: Array, count: int, *, before: int = 0) -> Array:
    """Append zeros along the last axis, and put some before."""
    return jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(before, count)])


def ceil_div(count: int, size: int) -> int:
    """How many groups of this size hold the count."""
    return -(-count // size)


def positive_or(x: Array, fallback: Array | float) -> Array:
    """`x` where it is positive."""
    return jnp.where(x > 0, x, fallback)


def irregular(rows: int, columns: int, dtype: jnp.dtype) -> Float[Array, "rows columns"]:
    """Fixed numbers in (-1, 1) that no symmetry of a problem cancels."""
    return jnp.asarray(np.random.default_rng(0).uniform(-1, 1, (rows, columns)), dtype)
