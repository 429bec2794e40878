"""Cholesky's method for a large batch of small matrices, with the batch on the last axis.

LAPACK takes a batch one matrix at a time, and at 20 × 20 its overhead exceeds the arithmetic. These
functions vectorise across the batch instead.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxdro._numerics.control import fori_loop


@functools.partial(jax.jit, static_argnums=1)
def cholesky_across(packed: Float[Array, "triangle batch"], rows: int) -> Float[Array, "m m batch"]:
    """The columns of L, from the columns of the lower triangle laid end to end.

    Left-looking and without roots: column j is cⱼ = aⱼ − Σₖ cₖ·cₖ[j]/cₖ[k] over k < j, from row j
    down. At the end, L's column j is cⱼ/√cⱼ[j].
    """
    starts = np.cumsum([0, *range(rows, 1, -1)])
    columns: list[Array] = []
    inverses: list[Array] = []
    for j, start in enumerate(starts):
        column = lax.slice_in_dim(packed, start, start + rows - j)
        for k, (earlier, inverse) in enumerate(zip(columns, inverses, strict=True)):
            share = lax.mul(lax.index_in_dim(earlier, j - k), inverse)
            column = lax.sub(column, lax.mul(lax.slice_in_dim(earlier, j - k, rows - k), share))
        columns.append(column)
        inverses.append(1 / column[:1])
    packed = jnp.concatenate(columns)
    below = np.arange(rows) - np.arange(rows)[:, None]
    scaled = packed[starts[:, None] + np.maximum(below, 0)] * lax.rsqrt(packed[starts])[:, None]
    return jnp.where((below >= 0)[..., None], scaled, 0)


_line = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)


class _Substitution(NamedTuple):
    """The row that was last solved is kept apart, so that x can be updated in place."""

    x: Float[Array, "m batch"]
    solved: Float[Array, " batch"]


@jax.jit
def substitute_across(
    columns: Float[Array, "m m batch"], rhs: Float[Array, "m batch"]
) -> Float[Array, "m batch"]:
    """(L·Lᵀ)⁻¹·rhs = U⁻ᵀ·D⁻²·U⁻¹·rhs, where L = U·D, D is diagonal and U has a unit diagonal."""
    # XLA lifts this out of a loop of solves, and with it the transposition that came before.
    rows = len(rhs)
    inverse = 1 / jnp.diagonal(columns).T
    unit = jnp.where(np.tri(rows, k=-1, dtype=bool).T[..., None], columns * inverse[:, None], 0)

    def sweep(x: Array, axis: int, first: int, way: int) -> Array:
        def eliminate(count: Array, state: _Substitution) -> _Substitution:
            row = first + way * count
            x = state.x - _line(unit, row, axis) * state.solved
            return _Substitution(x, _line(x, row + way, 0))

        return fori_loop(0, rows - 1, eliminate, _Substitution(x, x[first])).x

    forward = sweep(rhs, axis=0, first=0, way=1)
    return sweep(forward * inverse**2, axis=1, first=rows - 1, way=-1)


@jax.jit
def invert_across(lower: Float[Array, "m m batch"]) -> Float[Array, "m m batch"]:
    """X = L⁻¹, one diagonal at a time, in which all terms have one shape and so are fused.

    X[j + d, j] = −Σₖ L[j + d, j + k]·X[j + k, j]/L[j + d, j + d] over k < d.
    """
    size = len(lower)
    starts = np.cumsum([0, *range(size, 0, -1)])
    depth = np.repeat(np.arange(size), np.arange(size, 0, -1))
    column = np.arange(starts[-1]) - starts[depth]
    diagonals = [1 / jnp.diagonal(lower).T]
    scaled = lax.optimization_barrier(-lower[column + depth, column] * diagonals[0][column + depth])
    for d in range(1, size):
        terms = (
            lax.mul(
                lax.slice_in_dim(scaled, starts[d - k] + k, starts[d - k + 1]),
                lax.slice_in_dim(earlier, 0, size - d),
            )
            for k, earlier in enumerate(diagonals)
        )
        diagonals.append(functools.reduce(lax.add, terms))
    below = np.arange(size)[:, None] - np.arange(size)
    packed = jnp.concatenate([*diagonals, 0 * diagonals[-1]])
    return packed[np.where(below >= 0, starts[below] + np.arange(size), starts[-1])]
