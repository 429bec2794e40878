"""Factor and solve W·diag(d)·Wᵀ + diag(shift), fast also for a large batch of small matrices.

LAPACK takes a batch one matrix at a time, and at 20 × 20 its overhead exceeds the arithmetic. Under
`vmap` on a CPU these functions put the batch on the last axis and vectorise across it instead.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

from jaxdro._numerics.control import fori_loop

# The unrolled factorisation takes a second or two to compile, which a small batch never repays.
_MOST_ROWS, _LEAST_BATCH = 32, 256


def regularisation(rows: int, dtype: jnp.dtype) -> float:
    """The least share of the diagonal that must be added for the factorisation to succeed."""
    rounding = 4 * math.sqrt(rows + 4) * float(jnp.finfo(dtype).eps)
    # QR would bear the square of that, but its solves would amplify noise past what refining mends.
    return rounding if dtype == jnp.float64 else 30 * rounding**2


def solve_lower(root: Float[Array, "m m"], rhs: Array, *, transposed: bool = False) -> Array:
    """L⁻¹·rhs or L⁻ᵀ·rhs, for a vector or a matrix."""
    return jax.scipy.linalg.solve_triangular(root, rhs, lower=True, trans=int(transposed))


def solve_gram(root: Float[Array, "m m"], rhs: Array) -> Array:
    """(L·Lᵀ)⁻¹·rhs."""
    return solve_lower(root, solve_lower(root, rhs), transposed=True)


def normal_root(
    matrix: Float[Array, "m n"], weights: Float[Array, " n"], shift: Float[Array, " m"]
) -> Float[Array, "m m"]:
    """A lower triangle L with L·Lᵀ = matrix·diag(weights)·matrixᵀ + diag(shift).

    Forming the product squares the condition number, which float32 cannot afford, so it takes QR.
    """
    if matrix.dtype == jnp.float64:
        product = (matrix * weights) @ matrix.T + jnp.diag(shift)
        return lax.linalg.cholesky(product, symmetrize_input=False)
    stacked = jnp.concatenate([(matrix * jnp.sqrt(weights)).T, jnp.diag(jnp.sqrt(shift))])
    return jnp.linalg.qr(stacked, mode="r").T


normal_root_in_loop = custom_vmap(normal_root)
solve_gram_in_loop = custom_vmap(solve_gram)


def _pays(batch: int, rows: int) -> bool:
    return jax.default_backend() == "cpu" and batch >= _LEAST_BATCH and 0 < rows <= _MOST_ROWS


def _axes(batched: list[bool]) -> list[int | None]:
    return [0 if flag else None for flag in batched]


@normal_root_in_loop.def_vmap
def _normal_roots(
    batch: int, batched: list[bool], matrix: Array, weights: Array, shift: Array
) -> tuple[Array, bool]:
    rows = matrix.shape[-2]
    if not (_pays(batch, rows) and matrix.dtype == jnp.float64 and all(batched[1:])):
        return jax.vmap(normal_root, _axes(batched))(matrix, weights, shift), True
    first, second = np.triu_indices(rows)
    diagonal = (first == second)[:, None] & (first[:, None] == np.arange(rows))
    if batched[0]:
        packed = jnp.einsum("bik,bjk->ijb", matrix * weights[:, None], matrix)[first, second]
        packed += diagonal.astype(shift.dtype) @ shift.T
    else:
        # All the matrices as one product.
        pairs = jnp.concatenate([matrix[first] * matrix[second], diagonal], axis=1)
        packed = pairs @ jnp.concatenate([weights, shift], axis=1).T
    return _cholesky_across(packed, rows).transpose(2, 1, 0), True


@functools.partial(jax.jit, static_argnums=1)
def _cholesky_across(
    packed: Float[Array, "triangle batch"], rows: int
) -> Float[Array, "m m batch"]:
    """The columns of L, from the columns of the lower triangle laid end to end."""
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
    packed, below = jnp.concatenate(columns), np.arange(rows) - np.arange(rows)[:, None]
    scaled = packed[starts[:, None] + np.maximum(below, 0)] * lax.rsqrt(packed[starts])[:, None]
    return jnp.where((below >= 0)[..., None], scaled, 0)


@solve_gram_in_loop.def_vmap
def _solve_grams(batch: int, batched: list[bool], root: Array, rhs: Array) -> tuple[Array, bool]:
    if not (_pays(batch, root.shape[-1]) and all(batched) and rhs.ndim == 2):
        return jax.vmap(solve_gram, _axes(batched))(root, rhs), True
    return _substitute_across(root.transpose(2, 1, 0), rhs.T).T, True


@jax.jit
def _substitute_across(
    columns: Float[Array, "m m batch"], rhs: Float[Array, "m batch"]
) -> Float[Array, "m batch"]:
    rows = rhs.shape[0]
    index = jnp.arange(rows)[:, None]

    def eliminate(j: Array, line: Array, x: Array) -> Array:
        solved = x[j] / columns[j, j]
        return jnp.where(index == j, solved, x - line * solved)

    x = fori_loop(0, rows, lambda j, x: eliminate(j, columns[j], x), rhs)
    return fori_loop(1, rows + 1, lambda k, x: eliminate(rows - k, columns[:, rows - k], x), x)
