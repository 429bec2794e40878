"""The normal equations of many dense programs, solved in two halves like the sparse ones."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxdro._core.platforms import by_platform
from jaxdro._numerics.batched_cholesky import invert_across
from jaxdro._numerics.normal_equations import (
    Care,
    Factors,
    Quadratic,
    factor_normal,
    is_many_and_small,
    solve_curvature,
    solve_lower,
)


def times(matrix: Array, vectors: Float[Array, "batch n"]) -> Float[Array, "batch m"]:
    """Each program's matrix, which may be shared, times its vector."""
    return vectors @ matrix.T if matrix.ndim == 2 else jnp.einsum("smn,sn->sm", matrix, vectors)


class Triangles(eqx.Module):
    """Each program's lower triangle L, or L⁻¹ if `inverted`."""

    stored: Float[Array, "batch m m"]
    inverted: bool = eqx.field(static=True, default=False)

    def solve(self, rhs: Float[Array, "batch m"], *, transposed: bool = False) -> Array:
        """L⁻¹·rhs or L⁻ᵀ·rhs."""
        if self.inverted:
            return jnp.einsum("sji,sj->si" if transposed else "sij,sj->si", self.stored, rhs)
        return jax.vmap(functools.partial(solve_lower, transposed=transposed))(self.stored, rhs)

    def solve_matrix(self, rhs: Float[Array, "*batch m k"]) -> Float[Array, "batch m k"]:
        """L⁻¹·rhs, posed so that LAPACK's column-major result needs no transposition."""
        if self.inverted:
            return self.stored @ rhs
        turned = jnp.broadcast_to(rhs.mT, (len(self.stored), *rhs.mT.shape[-2:]))
        return lax.linalg.triangular_solve(self.stored, turned, lower=True, transpose_a=True).mT


class DenseFactors(eqx.Module):
    """Each program's `curvature` as in `Factors`, and the root of its normal equations.

    Every row counts as coupled to the first stage.
    """

    curvature: Array
    coupled_root: Triangles

    def forward(self, matrix: Array, dual_rhs: Array, rhs: Array) -> Float[Array, "batch m"]:
        """Lᵀ·Δλ."""
        free = jax.vmap(solve_curvature)(self.curvature, dual_rhs)
        return self.coupled_root.solve(rhs - times(matrix, free))

    def backward(self, matrix: Array, dual_rhs: Array, half: Array) -> tuple[Array, Array]:
        """Δy and Δλ, from Lᵀ·Δλ."""
        d_eq = self.coupled_root.solve(half, transposed=True)
        return jax.vmap(solve_curvature)(self.curvature, dual_rhs + times(matrix.mT, d_eq)), d_eq


def factor_dense(
    matrix: Float[Array, "*batch m n"],
    quadratic: Quadratic,
    probs: Float[Array, " batch"],
    primal_diag: Float[Array, "batch n"],
    dual_diag: Float[Array, "batch m"],
    careful: Care,
) -> DenseFactors:
    """Factor each program's system, with H = prob·Q + diag(primal_diag)."""

    def one(matrix: Array, prob: Array, primal_diag: Array, dual_diag: Array) -> Factors:
        weighted = None if quadratic is None else prob * quadratic
        return factor_normal(matrix, weighted, primal_diag, dual_diag, careful)

    axes = 0 if matrix.ndim == 3 else None, 0, 0, 0
    factors = jax.vmap(one, axes)(matrix, probs, primal_diag, dual_diag)
    if careful is None or not is_many_and_small(*dual_diag.shape):
        return DenseFactors(factors.curvature, Triangles(factors.root))
    # A product is several times as fast as a substitution. With L⁻¹ it is about as accurate, which
    # it would not be with the inverse of L·Lᵀ.
    root = factors.root
    inverse = by_platform(
        cpu=lambda: jnp.moveaxis(invert_across(jnp.moveaxis(root, 0, -1)), -1, 0),
        default=lambda: Triangles(root).solve_matrix(jnp.eye(root.shape[-1], dtype=root.dtype)),
    )
    return DenseFactors(factors.curvature, Triangles(inverse, inverted=True))
