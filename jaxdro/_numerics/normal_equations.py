"""Factor and solve W·diag(d)·Wᵀ + diag(shift), fast also for a large batch of small matrices.

LAPACK takes a batch one matrix at a time, and at 20 × 20 its overhead exceeds the arithmetic. Under
`vmap` on a CPU these functions put the batch on the last axis and vectorise across it instead.
"""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float

from jaxdro._core.threads import after
from jaxdro._numerics.control import cond, fori_loop

Quadratic = Float[Array, " n"] | Float[Array, "n n"] | None
"""Q: a diagonal, a symmetric matrix, or nothing."""
Care = Bool[Array, ""] | None
"""In the method's loop, whether to pay for more accuracy. None outside the loop."""

# The unrolled factorisation takes a second or two to compile, which a small batch never repays.
_MOST_ROWS, _LEAST_BATCH = 32, 256
# QR would bear less, but its solves would amplify noise past what refining mends.
_QR_SHIFT = 30


def regularisation(rows: int, dtype: jnp.dtype) -> float:
    """The least share of the diagonal that must be added for Cholesky's method to succeed."""
    return 4 * math.sqrt(rows + 4) * float(jnp.finfo(dtype).eps)


def solve_lower(root: Float[Array, "m m"], rhs: Array, *, transposed: bool = False) -> Array:
    """L⁻¹·rhs or L⁻ᵀ·rhs, for a vector or a matrix."""
    return jax.scipy.linalg.solve_triangular(root, rhs, lower=True, trans=int(transposed))


def solve_gram(root: Float[Array, "m m"], rhs: Array) -> Array:
    """(L·Lᵀ)⁻¹·rhs."""
    return solve_lower(root, solve_lower(root, rhs), transposed=True)


def normal_root(
    matrix: Float[Array, "m n"], weights: Float[Array, " n"], shift: Float[Array, " m"]
) -> Float[Array, "m m"]:
    """A lower triangle L with L·Lᵀ = matrix·diag(weights)·matrixᵀ + diag(shift)."""
    product = (matrix * weights) @ matrix.T + jnp.diag(shift)
    return lax.linalg.cholesky(product, symmetrize_input=False)


def _root(matrix: Array, weights: Array, softness: Array, careful: Care) -> Float[Array, "m m"]:
    """Forming the product squares the condition number. QR does not, which float32 always needs."""
    share, diagonal = regularisation(len(softness), matrix.dtype), matrix**2 @ weights

    def by_qr() -> Array:
        shift = softness + _QR_SHIFT * share**2 * diagonal
        stacked = jnp.concatenate([(matrix * jnp.sqrt(weights)).T, jnp.diag(jnp.sqrt(shift))])
        return jnp.linalg.qr(stacked, mode="r").T

    if matrix.dtype != jnp.float64:
        return by_qr()
    if careful is None:
        return normal_root(matrix, weights, softness + share * diagonal)
    return cond(
        careful, by_qr, lambda: normal_root_in_loop(matrix, weights, softness + share * diagonal)
    )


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
    if not (_pays(batch, rows) and all(batched[1:])):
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


class Factors(eqx.Module):
    """The system H·Δx − Wᵀ·Δλ = force, W·Δx + softness·Δλ = rhs.

    Attributes:
        curvature: 1/H if H is diagonal, and otherwise its Cholesky factor.
        root: The factor of W·H⁻¹·Wᵀ + softness.
        in_loop: Whether to use the solver that is tuned for batches.
    """

    curvature: Array
    root: Float[Array, "m m"]
    in_loop: bool = eqx.field(static=True)

    def _solve_curvature(self, rhs: Array) -> Array:
        dense = self.curvature.ndim == 2
        return solve_gram(self.curvature, rhs) if dense else self.curvature * rhs

    def solve(self, matrix: Array, force: Array, rhs: Array) -> tuple[Array, Array]:
        """Δx and Δλ."""
        solve = solve_gram_in_loop if self.in_loop else solve_gram
        d_eq = solve(self.root, rhs - matrix @ self._solve_curvature(force))
        return self._solve_curvature(force + d_eq @ matrix), d_eq


def factor_normal(
    matrix: Float[Array, "m n"],
    quadratic: Quadratic,
    stiffness: Float[Array, " n"],
    softness: Float[Array, " m"],
    careful: Care,
) -> Factors:
    """Factor that system, with H = Q + diag(stiffness)."""
    if quadratic is None or quadratic.ndim == 1:
        weights = 1 / (stiffness if quadratic is None else stiffness + quadratic)
        return Factors(weights, _root(matrix, weights, softness, careful), careful is not None)
    floor = len(stiffness) * jnp.finfo(matrix.dtype).eps * jnp.diag(quadratic)
    curvature = lax.linalg.cholesky(quadratic + jnp.diag(stiffness + floor), symmetrize_input=False)
    columns = solve_lower(curvature, matrix.T).T
    root = _root(columns, jnp.ones_like(floor), softness, careful)
    return Factors(after(root, curvature), root, False)
