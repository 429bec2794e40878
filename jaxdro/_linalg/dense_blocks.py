"""Dense blocks, factored by their normal equations S = L·Lᵀ. Half of a solve is Lᵀ·Δλ."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdro._core import lapack
from jaxdro._core.platforms import by_platform, has_one_cpu
from jaxdro._linalg.batched_cholesky import invert_across
from jaxdro._linalg.blocks import BlockColumns, BlockRows, Blocks, Coupling, Squares, times
from jaxdro._linalg.dense import Dense, RowFactors, by_rows, solve_columns
from jaxdro._linalg.gram import is_many_and_small
from jaxdro._linalg.matrix import Hessian
from jaxdro._linalg.siblings import gram_over_siblings

# Small matrices are factored so many at a time, so that the scratch memory stays in the cache.
_TILE = 256


class Triangles(eqx.Module):
    """Each block's lower triangle L, or L⁻¹ if `inverted`."""

    stored: Float[Array, "blocks m m"]
    inverted: bool = eqx.field(static=True, default=False)

    def solve(self, rhs: Float[Array, "*blocks m"], *, transposed: bool = False) -> BlockRows:
        """L⁻¹·rhs or L⁻ᵀ·rhs."""
        rhs = jnp.broadcast_to(rhs, self.stored.shape[:2])
        if self.inverted:
            return jnp.einsum("sji,sj->si" if transposed else "sij,sj->si", self.stored, rhs)
        substitute = functools.partial(lapack.solve_lower, transposed=transposed)
        return jax.vmap(substitute)(self.stored, rhs)

    def solve_matrix(self, rhs: Coupling) -> Float[Array, "blocks m k"]:
        """L⁻¹·rhs, posed so that LAPACK's column-major result needs no transposition."""
        if self.inverted:
            return self.stored @ rhs
        turned = jnp.broadcast_to(rhs.mT, (len(self.stored), *rhs.mT.shape[-2:]))
        return lapack.solve_lower_rows(self.stored, turned).mT

    def complement(self, coupling: Coupling, counted: Array, parents: int) -> Squares:
        """Σ Tᵀ·(L·Lᵀ)⁻¹·T over each parent's `counted` blocks, as a sum of squares."""
        rows = self.solve_matrix(coupling) * counted[..., None]
        return gram_over_siblings(rows, rows, parents)


def _fastest(roots: Float[Array, "blocks m m"]) -> Triangles:
    """A product is several times as fast as a substitution.

    With L⁻¹ it is about as accurate, which it would not be with the inverse of L·Lᵀ.
    """
    if not is_many_and_small(*roots.shape[:2]):
        return Triangles(roots)
    inverses = by_platform(
        cpu=lambda: jnp.moveaxis(invert_across(jnp.moveaxis(roots, 0, -1)), -1, 0),
        default=lambda: Triangles(roots).solve_matrix(jnp.eye(roots.shape[-1], dtype=roots.dtype)),
    )
    return Triangles(inverses, inverted=True)


class _Factors(NamedTuple):
    """As in `RowFactors`."""

    columns: Array
    root: Triangles


class DenseBlocks(Blocks):
    """Every row counts as coupled."""

    entries: Float[Array, "*blocks m n"]

    def __matmul__(self, y: BlockColumns) -> BlockRows:
        return times(self.entries, y)

    def __rmatmul__(self, multipliers: BlockRows) -> BlockColumns:
        return times(self.entries.mT, multipliers)

    def tiles(self, count: int) -> int:
        """Tiles would cut the shards of several devices."""
        pays = is_many_and_small(count, self.entries.shape[-2]) and has_one_cpu()
        return count // _TILE if pays else 1

    def factor(self, hessian: Hessian, column_diag: BlockColumns, row_diag: BlockRows) -> _Factors:
        """Each by its rows."""

        def one(entries: Array, quadratic: Any, weight: Any, *diagonals: Array) -> RowFactors:
            if quadratic is not None and weight is not None:
                quadratic = weight * quadratic
            return by_rows(Dense(entries, by_rows), quadratic, *diagonals)

        matrices = self.entries, hessian.quadratic
        axes = (0 if x is not None and x.ndim == 3 else None for x in matrices)
        each = jax.vmap(one, (*axes, 0, 0, 0))
        factors = each(*matrices, hessian.weights, column_diag, row_diag)
        return _Factors(factors.columns, _fastest(factors.root))

    def complement(
        self, factors: _Factors, coupling: Coupling, counted: Array, parents: int
    ) -> Squares:
        """Through the roots."""
        return factors.root.complement(coupling, counted, parents)

    def forward(
        self, factors: _Factors, column_rhs: BlockColumns, row_rhs: BlockRows
    ) -> tuple[BlockRows, BlockRows]:
        """S·Δλ = row_rhs − W·K⁻¹·column_rhs."""
        free = jax.vmap(solve_columns)(factors.columns, column_rhs)
        half = factors.root.solve(row_rhs - self @ free)
        return factors.root.solve(half, transposed=True), half

    def backward(
        self, factors: _Factors, column_rhs: BlockColumns, half: BlockRows, moves: Array
    ) -> tuple[BlockColumns, BlockRows]:
        """K·Δy = column_rhs + Wᵀ·Δλ."""
        d_rows = factors.root.solve(half - factors.root.solve(moves), transposed=True)
        return jax.vmap(solve_columns)(factors.columns, column_rhs + d_rows @ self), d_rows
