"""Factor and solve W·diag(d)·Wᵀ + diag(shift).

Under `vmap` on a CPU, a large batch of small matrices goes to `batched_cholesky`.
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

from jaxdro._core.platforms import by_platform
from jaxdro._core.precision import FEW_ROUNDINGS
from jaxdro._core.threads import queued
from jaxdro._core.tracing import own_arithmetic
from jaxdro._numerics.batched_cholesky import cholesky_across, substitute_across
from jaxdro._numerics.control import cond

Quadratic = Float[Array, " n"] | Float[Array, "n n"] | None
"""Q: a diagonal, a symmetric matrix, or nothing."""
Care = Bool[Array, ""] | None
"""In the method's loop, whether to pay for more accuracy. None outside the loop."""

# The unrolled factorisation takes a second or two to compile, which a small batch never repays.
_MOST_ROWS, _LEAST_BATCH = 32, 128
# QR's shift of the diagonal, in squares of Cholesky's. The first keeps redundant rows from
# amplifying noise. The careful run's resolves the tiny pivots of a missing interior.
_QR_SHIFTS = 1e4, 30.0
# A pivot's rounding grows as the root of its terms: one for each row, and so many from the product.
_FIXED_TERMS = 4


def regularisation(rows: int, dtype: jnp.dtype) -> float:
    """The least share of the diagonal that must be added for Cholesky's method to succeed."""
    return FEW_ROUNDINGS * math.sqrt(rows + _FIXED_TERMS) * float(jnp.finfo(dtype).eps)


def solve_lower(root: Float[Array, "m m"], rhs: Array, *, transposed: bool = False) -> Array:
    """L⁻¹·rhs or L⁻ᵀ·rhs, for a vector or a matrix."""
    return jax.scipy.linalg.solve_triangular(root, rhs, lower=True, trans=int(transposed))


def solve_gram(root: Float[Array, "m m"], rhs: Array) -> Array:
    """(L·Lᵀ)⁻¹·rhs."""
    return solve_lower(root, solve_lower(root, rhs), transposed=True)


def _root_by_qr(
    careful: Care, matrix: Array, weights: Array, dual_diag: Array
) -> Float[Array, "m m"]:
    share = _QR_SHIFTS[0] if careful is None else jnp.where(careful, *_QR_SHIFTS[::-1])
    share *= regularisation(len(dual_diag), matrix.dtype) ** 2
    shift = jnp.sqrt(dual_diag + share * (matrix**2 @ weights))
    return jnp.linalg.qr(jnp.concatenate([(matrix * jnp.sqrt(weights)).T, jnp.diag(shift)]), "r").T


def _root_by_cholesky(matrix: Array, weights: Array, dual_diag: Array) -> Float[Array, "m m"]:
    shift = dual_diag + regularisation(len(dual_diag), matrix.dtype) * (matrix**2 @ weights)
    product = (matrix * weights) @ matrix.T + jnp.diag(shift)
    return lax.linalg.cholesky(product, symmetrize_input=False)


def _root(careful: Care, *data: Array) -> Float[Array, "m m"]:
    """A lower triangle L with L·Lᵀ = matrix·diag(weights)·matrixᵀ + diag(dual_diag).

    Forming the product squares the condition number. QR does not, which float32 always needs.
    """
    if data[0].dtype != jnp.float64:
        return _root_by_qr(careful, *data)
    return _root_by_cholesky(*data) if careful is None else _root_in_loop(careful, *data)


def _either_root(careful: Array, *data: Array) -> Float[Array, "m m"]:
    return cond(careful, lambda: _root_by_qr(careful, *data), lambda: _root_by_cholesky(*data))


_root_in_loop, _solve_gram_in_loop = custom_vmap(_either_root), custom_vmap(solve_gram)


def is_many_and_small(batch: int, rows: int) -> bool:
    """Whether it pays to vectorise across the batch."""
    return batch >= _LEAST_BATCH and 0 < rows <= _MOST_ROWS


def _axes(batched: list[bool]) -> list[int | None]:
    return [0 if flag else None for flag in batched]


@_root_in_loop.def_vmap
@own_arithmetic()
def _roots(batch: int, batched: list[bool], careful: Array, *data: Array) -> tuple[Array, bool]:
    each = functools.partial(jax.vmap(_either_root, _axes(batched)), careful, *data)
    if not (is_many_and_small(batch, data[0].shape[-2]) and all(batched[2:])):
        return each(), True
    return by_platform(cpu=lambda: _roots_across(batched, careful, *data), default=each), True


def _roots_across(batched: list[bool], careful: Array, *data: Array) -> Float[Array, "batch m m"]:
    (matrix, weights, dual_diag), rows = data, data[0].shape[-2]
    first, second = np.triu_indices(rows)
    diagonal = ((first == second)[:, None] & (first[:, None] == np.arange(rows))).astype(float)
    raised = 1 + regularisation(rows, matrix.dtype) * diagonal.sum(1, keepdims=True)

    def by_cholesky() -> Array:
        if batched[1]:
            packed = jnp.einsum("bik,bjk->ijb", matrix * weights[:, None], matrix)[first, second]
            return cholesky_across(raised * packed + diagonal @ dual_diag.T, rows)
        # All the matrices as one product.
        packed = (raised * matrix[first] * matrix[second]) @ weights.T
        return cholesky_across(packed.at[np.flatnonzero(first == second)].add(dual_diag.T), rows)

    by_qr = jax.vmap(_root_by_qr, _axes(batched))
    return cond(jnp.any(careful), lambda: by_qr(careful, *data).T, by_cholesky).T


@_solve_gram_in_loop.def_vmap
@own_arithmetic()
def _solve_grams(batch: int, batched: list[bool], root: Array, rhs: Array) -> tuple[Array, bool]:
    each = functools.partial(jax.vmap(solve_gram, _axes(batched)), root, rhs)
    if not (is_many_and_small(batch, root.shape[-1]) and all(batched) and rhs.ndim == 2):
        return each(), True

    def across() -> Array:
        # A product with a transposed factor would take a slow kernel.
        return lax.optimization_barrier(substitute_across(root.T, rhs.T).T)

    return by_platform(cpu=across, default=each), True


def solve_curvature(curvature: Array, rhs: Array) -> Array:
    """H⁻¹·rhs, from 1/H if H is diagonal, and otherwise from its Cholesky factor."""
    return solve_gram(curvature, rhs) if curvature.ndim == 2 else curvature * rhs


class Factors(eqx.Module):
    """The system H·Δx − Wᵀ·Δλ = dual_rhs, W·Δx + dual_diag·Δλ = rhs.

    Attributes:
        curvature: 1/H if H is diagonal, and otherwise its Cholesky factor.
        root: The factor of W·H⁻¹·Wᵀ + dual_diag.
        in_loop: Whether to use the solver that is tuned for batches.
    """

    curvature: Array
    root: Float[Array, "m m"]
    in_loop: bool = eqx.field(static=True)

    def solve(self, matrix: Array, dual_rhs: Array, rhs: Array) -> tuple[Array, Array]:
        """Δx and Δλ."""
        solve = _solve_gram_in_loop if self.in_loop else solve_gram
        d_eq = solve(self.root, rhs - matrix @ solve_curvature(self.curvature, dual_rhs))
        return solve_curvature(self.curvature, dual_rhs + d_eq @ matrix), d_eq


def factor_normal(
    matrix: Float[Array, "m n"],
    quadratic: Quadratic,
    primal_diag: Float[Array, " n"],
    dual_diag: Float[Array, " m"],
    careful: Care,
) -> Factors:
    """Factor that system, with H = Q + diag(primal_diag)."""
    if quadratic is None or quadratic.ndim == 1:
        weights = 1 / (primal_diag if quadratic is None else primal_diag + quadratic)
        return Factors(weights, _root(careful, matrix, weights, dual_diag), careful is not None)
    floor = len(primal_diag) * jnp.finfo(matrix.dtype).eps * jnp.diag(quadratic)
    curvature = lax.linalg.cholesky(
        quadratic + jnp.diag(primal_diag + floor), symmetrize_input=False
    )
    columns = solve_lower(curvature, matrix.T).T
    root = _root(careful, columns, jnp.ones_like(floor), dual_diag)
    return Factors(queued(root, curvature), root, False)
