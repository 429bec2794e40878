"""A dense Jacobian, and three ways to factor its Newton system.

With K = H + diag(column_diag) and E = diag(row_diag):

    by_rows       eliminates Δx, and factors J·K⁻¹·Jᵀ + E: the normal equations
    by_columns    eliminates Δλ, and factors K + Jᵀ·E⁻¹·J, as PIQP's dense method does
    whole         factors the system as it is, by LU: the slowest and the most accurate
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdro._core import lapack
from jaxdro._core.arrays import Vector, join
from jaxdro._linalg.gram import Root, gram_root, shifted_root, solve_gram
from jaxdro._linalg.matrix import Hessian, Matrix, Quadratic, Solve
from jaxdro._linalg.saddle import SaddleFactors, factor_saddle

Rows = Float[Array, " m"]
Method = Callable[["Dense", Quadratic, Vector, Rows], Any]
"""(J, H, column_diag, row_diag) -> factors, which have solve(J, column_rhs, row_rhs)."""


class Dense(Matrix):
    """Its products keep a batch on their first axis, where XLA is fastest.

    Attributes:
        inequalities: How many of the first rows are known to be inequalities.
    """

    entries: Float[Array, "m n"]
    method: Method = eqx.field(static=True)
    inequalities: int = eqx.field(static=True, default=0)

    def __matmul__(self, x: Array) -> Array:
        return jnp.einsum("...n,mn->...m", x, self.entries)

    def __rmatmul__(self, y: Array) -> Array:
        return y @ self.entries

    def factor(self, hessian: Hessian, column_diag: Vector, row_diag: Rows) -> Solve:
        """By its `method`."""
        factors = self.method(self, hessian.quadratic, column_diag, row_diag)
        return functools.partial(factors.solve, self)

    def with_rows(self, transform: Callable[[Array], Array]) -> Self:
        """Each column is transformed."""
        return dataclasses.replace(self, entries=transform(self.entries.T).T)


def solve_columns(columns: Array, rhs: Vector) -> Vector:
    """K⁻¹·rhs, from 1/K if K is diagonal, and otherwise from its root."""
    return lapack.solve_cholesky(columns, rhs) if columns.ndim == 2 else columns * rhs


class RowFactors(NamedTuple):
    """`columns` is as in `solve_columns`, and `root` is that of J·K⁻¹·Jᵀ + E."""

    columns: Array
    root: Root

    def solve(self, matrix: Dense, column_rhs: Vector, row_rhs: Rows) -> tuple[Vector, Rows]:
        """(J·K⁻¹·Jᵀ + E)·Δλ = row_rhs − J·K⁻¹·column_rhs, and K·Δx = column_rhs + Jᵀ·Δλ."""
        free = solve_columns(self.columns, column_rhs)
        d_rows = solve_gram(self.root, row_rhs - matrix @ free)
        dx = solve_columns(self.columns, column_rhs + d_rows @ matrix)
        return dx, d_rows


def by_rows(matrix: Dense, quadratic: Quadratic, column_diag: Vector, row_diag: Rows) -> RowFactors:
    """For few rows, and variables that mostly have bounds."""
    if quadratic is None or quadratic.ndim == 1:
        weights = 1 / (column_diag + Hessian(quadratic).diagonal())
        return RowFactors(weights, gram_root(matrix.entries, weights, row_diag))
    columns = shifted_root(quadratic, column_diag)
    scaled = lapack.solve_lower(columns, matrix.entries.T).T
    return RowFactors(columns, gram_root(scaled, jnp.ones_like(column_diag), row_diag))


class ColumnFactors(NamedTuple):
    """E⁻¹, and the root of K + Jᵀ·E⁻¹·J."""

    weights: Rows
    root: Root

    def solve(self, matrix: Dense, column_rhs: Vector, row_rhs: Rows) -> tuple[Vector, Rows]:
        """(K + Jᵀ·E⁻¹·J)·Δx = column_rhs + Jᵀ·E⁻¹·row_rhs, and E·Δλ = row_rhs − J·Δx."""
        dx = solve_gram(self.root, column_rhs + (self.weights * row_rhs) @ matrix)
        return dx, self.weights * (row_rhs - matrix @ dx)


def by_columns(
    matrix: Dense, quadratic: Quadratic, column_diag: Vector, row_diag: Rows
) -> ColumnFactors:
    """For few variables."""
    weights = 1 / row_diag
    if quadratic is None or quadratic.ndim == 1:
        shift = column_diag + Hessian(quadratic).diagonal()
        return ColumnFactors(weights, gram_root(matrix.entries.T, weights, shift))
    return ColumnFactors(weights, gram_root(matrix.entries.T, weights, column_diag, quadratic))


class WholeFactors(NamedTuple):
    """Those of the symmetric form, whose unknowns are Δx and −Δλ."""

    saddle: SaddleFactors

    def solve(self, matrix: Dense, column_rhs: Vector, row_rhs: Rows) -> tuple[Vector, Rows]:
        """Δx and Δλ."""
        inequalities, equalities = jnp.split(row_rhs, [matrix.inequalities])
        dx, d_equalities, d_inequalities = self.saddle.solve(column_rhs, equalities, inequalities)
        return dx, -join(d_inequalities, d_equalities)


def whole(matrix: Dense, quadratic: Quadratic, column_diag: Vector, row_diag: Rows) -> WholeFactors:
    """For any matrix."""
    if quadratic is None or quadratic.ndim == 1:
        corner = jnp.diag(column_diag + Hessian(quadratic).diagonal())
    else:
        corner = quadratic + jnp.diag(column_diag)
    inequalities, equalities = jnp.split(matrix.entries, [matrix.inequalities])
    inequality_diag, equality_diag = jnp.split(row_diag, [matrix.inequalities])
    return WholeFactors(
        factor_saddle(corner, equalities, equality_diag, inequalities, inequality_diag)
    )
