"""Roots of Gram matrices: a lower triangle L with L·Lᵀ = M·diag(weights)·Mᵀ + diag(shift) + S.

Each diagonal entry is raised by its own rounding, so a singular matrix has a root too. Under `vmap`
on a CPU, a large batch of small matrices goes to `batched_cholesky`.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

from jaxdro._core import lapack
from jaxdro._core.platforms import by_platform
from jaxdro._core.precision import FEW_ROUNDINGS
from jaxdro._core.tracing import own_arithmetic
from jaxdro._linalg.batched_cholesky import cholesky_across, substitute_across

Root = Float[Array, "m m"]

# The unrolled factorisation takes a second or two to compile, which a small batch never repays.
_MOST_ROWS = 32
_LEAST_BATCH = 128
# QR's shift of the diagonal, in squares of Cholesky's. Redundant rows would amplify noise.
_QR_SHIFT = 1e4
# A pivot's rounding grows as the root of its terms: one for each row, and so many from the product.
_FIXED_TERMS = 4


def pivot_rounding(rows: int, dtype: jnp.dtype) -> float:
    """The least share of the diagonal that must be added for Cholesky's method to succeed."""
    return FEW_ROUNDINGS * math.sqrt(rows + _FIXED_TERMS) * float(jnp.finfo(dtype).eps)


def is_many_and_small(batch: int, rows: int) -> bool:
    """Whether it pays to vectorise across the batch."""
    return batch >= _LEAST_BATCH and 0 < rows <= _MOST_ROWS


def shifted_root(square: Float[Array, "m m"], shift: Float[Array, " m"]) -> Root:
    """That of S + diag(shift)."""
    rounding = pivot_rounding(len(square), square.dtype) * jnp.abs(jnp.diag(square))
    return lapack.cholesky(square + jnp.diag(shift + rounding))


def gram_root(
    matrix: Float[Array, "m n"],
    weights: Float[Array, " n"],
    shift: Float[Array, " m"],
    square: Float[Array, "m m"] | None = None,
) -> Root:
    """Forming the product squares the condition number. QR does not, which float32 needs."""
    if matrix.dtype == jnp.float64:
        return _by_cholesky(matrix, weights, shift, square)
    shift += _QR_SHIFT * pivot_rounding(len(shift), matrix.dtype) ** 2 * (matrix**2 @ weights)
    rest = jnp.diag(jnp.sqrt(shift)) if square is None else shifted_root(square, shift)
    # The Gram matrix is F·Fᵀ. If Fᵀ = Q·R, then L = Rᵀ.
    factor = jnp.concatenate([matrix * jnp.sqrt(weights), rest], 1)
    return lapack.qr_triangle(factor.T).T


def _one_by_cholesky(matrix: Array, weights: Array, shift: Array, square: Array | None) -> Root:
    product = (matrix * weights) @ matrix.T
    return shifted_root(product if square is None else product + square, shift)


_by_cholesky = custom_vmap(_one_by_cholesky)
solve_gram = custom_vmap(lapack.solve_cholesky)
"""(L, rhs) -> (L·Lᵀ)⁻¹·rhs."""


def _axes(batched: list) -> list[int | None]:
    return [0 if flag else None for flag in batched]


@_by_cholesky.def_vmap
@own_arithmetic()
def _many_by_cholesky(batch: int, batched: list, *data: Array) -> tuple[Array, bool]:
    matrix, weights, shift, square = data
    each = functools.partial(jax.vmap(_one_by_cholesky, _axes(batched)), *data)
    if not (is_many_and_small(batch, shift.shape[-1]) and weights.ndim == shift.ndim == 2):
        return each(), True
    across = functools.partial(_roots_across, matrix, weights, shift, square)
    return by_platform(cpu=across, default=each), True


def _roots_across(
    matrix: Array, weights: Array, shift: Array, square: Array | None
) -> Float[Array, "batch m m"]:
    rows = shift.shape[-1]
    first, second = np.triu_indices(rows)
    if matrix.ndim == 2:
        # A shared matrix gives all the triangles as one product.
        packed = (matrix[first] * matrix[second]) @ weights.T
    else:
        packed = jnp.einsum("bik,bjk->ijb", matrix * weights[:, None], matrix)[first, second]
    if square is not None:
        packed += jnp.atleast_2d(square[..., first, second]).T
    diagonal = np.flatnonzero(first == second)
    rounding = pivot_rounding(rows, matrix.dtype) * packed[diagonal]
    return cholesky_across(packed.at[diagonal].add(shift.T + rounding), rows).T


@solve_gram.def_vmap
@own_arithmetic()
def _solve_many(batch: int, batched: list, root: Array, rhs: Array) -> tuple[Array, bool]:
    each = functools.partial(jax.vmap(lapack.solve_cholesky, _axes(batched)), root, rhs)
    if not (is_many_and_small(batch, root.shape[-1]) and all(batched) and rhs.ndim == 2):
        return each(), True

    def across() -> Array:
        # A product with a transposed factor would take a slow kernel.
        return lax.optimization_barrier(substitute_across(root.T, rhs.T).T)

    return by_platform(cpu=across, default=each), True
