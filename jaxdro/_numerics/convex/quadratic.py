"""Linear and quadratic programs with dense matrices: f = cᵀx + ½xᵀQx, and rows = matrix·x."""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxdro._core.arrays import Vector, join
from jaxdro._core.precision import ROUNDINGS
from jaxdro._numerics.convex.program import Entries, Limits, Local, Matrix, Program, Rows, Solve
from jaxdro._numerics.convex.scales import equilibrate
from jaxdro._numerics.normal_equations import Care, Quadratic, factor_normal
from jaxdro._numerics.saddle_system import factor_saddle

Bounds = tuple[Vector | None, Vector | None]

# From this many unknowns, a factorisation costs as much as so many of Gondzio's correctors.
_CORRECTED_SIZE, _CORRECTORS = 50, 3


class _Dense(eqx.Module):
    """A `Matrix` whose products keep a batch on their first axis, where XLA is fastest."""

    matrix: Float[Array, "m n"]

    def __matmul__(self, x: Array) -> Array:
        return x @ self.matrix.T

    def __rmatmul__(self, x: Array) -> Array:
        return x @ self.matrix

    def __abs__(self) -> "_Dense":
        return _Dense(jnp.abs(self.matrix))


class Curvature(eqx.Module):
    """Q as a `Matrix`. It acts on the last axis."""

    quadratic: Quadratic

    def __matmul__(self, x: Array) -> Array:
        if self.quadratic is None:
            return jnp.zeros_like(x)
        return x @ self.quadratic if self.quadratic.ndim == 2 else self.quadratic * x

    def __abs__(self) -> "Curvature":
        return self if self.quadratic is None else Curvature(jnp.abs(self.quadratic))

    def diagonal(self) -> Array | float:
        """That of Q."""
        if self.quadratic is None:
            return 0.0
        return jnp.diag(self.quadratic) if self.quadratic.ndim == 2 else self.quadratic


def factor_whole(
    hessian: Array,
    jacobian: Array,
    primal_diag: Vector,
    dual_diag: Rows,
    inequalities: int,
    careful: Care,
) -> Solve:
    """`Program.factor` by LU of the whole system, whose first rows are inequalities."""
    (upper, lower), (d, e) = (jnp.split(x, [inequalities]) for x in (jacobian, dual_diag))
    # A redundant equality's pivot is rounding noise, and must not cancel to nothing. Without an
    # interior true pivots are as small, so the careful run goes without that guard.
    guard = ROUNDINGS if careful is None else jnp.where(careful, 0, ROUNDINGS)
    factors = factor_saddle(hessian + jnp.diag(primal_diag), lower, e, upper, d, guard)

    def solve(dual_rhs: Vector, rhs: Rows) -> tuple[Vector, Rows]:
        dx, d_eq, dz = factors.solve(dual_rhs, rhs[inequalities:], rhs[:inequalities])
        return dx, -join(dz, d_eq)

    return solve


class QuadraticProgram(Program):
    """One program.

    Attributes:
        inequalities: How many of the first rows are never equalities; the Newton system is then
            factored whole. None for the normal equations, which are faster and less accurate.
    """

    c: Vector
    quadratic: Quadratic
    matrix: Float[Array, "m n"]
    inequalities: int | None = eqx.field(static=True)

    @property
    def is_linear(self) -> bool:
        """Whether there is no quadratic term."""
        return self.quadratic is None

    @property
    def correctors(self) -> int:
        """0 for the normal equations, whose solves cost as much as their factors."""
        large = sum(self.matrix.shape) >= _CORRECTED_SIZE
        return _CORRECTORS * (self.inequalities is not None and large)

    @property
    def refines(self) -> bool:
        """The normal equations rarely need it in float64."""
        return self.inequalities is not None or self.c.dtype != jnp.float64

    def origin(self) -> tuple[Vector, Rows]:
        """Zeros."""
        rows, columns = self.matrix.shape
        return jnp.zeros(columns, self.c.dtype), jnp.zeros(rows, self.c.dtype)

    def units(self, local: Local) -> tuple[Entries, Vector]:
        """From the matrix alone, so once for a batch that shares it."""
        return equilibrate(self.matrix), Curvature(self.quadratic).diagonal() + 0 * self.c

    def without_objective(self, dropped: Bool[Array, ""]) -> Self:
        """Zero c and Q."""
        quadratic = None if self.quadratic is None else jnp.where(dropped, 0, self.quadratic)
        return dataclasses.replace(self, c=jnp.where(dropped, 0, self.c), quadratic=quadratic)

    def evaluate(self, x: Vector, multipliers: Rows) -> Local:
        """Two products with Q and one with the matrix."""
        hessian = Curvature(self.quadratic)
        product, terms = hessian @ x, jnp.abs(self.c) + abs(hessian) @ jnp.abs(x)
        return Local((self.c + product / 2) @ x, self.c + product, terms, x @ self.matrix.T)

    def matrices(self, local: Local) -> tuple[Matrix, Matrix]:
        """The matrix and Q."""
        return _Dense(self.matrix), Curvature(self.quadratic)

    def far_gradient(self, local: Local) -> Vector:
        """c, since Q·x is only noise along such a direction."""
        return self.c

    def factor(self, local: Local, primal_diag: Vector, dual_diag: Rows, careful: Care) -> Solve:
        """The whole system, or the normal equations."""
        if self.inequalities is None:
            factors = factor_normal(self.matrix, self.quadratic, primal_diag, dual_diag, careful)
            return lambda dual_rhs, rhs: factors.solve(self.matrix, dual_rhs, rhs)
        hessian = self.quadratic
        if hessian is None or hessian.ndim == 1:
            hessian = jnp.diag(Curvature(hessian).diagonal() + jnp.zeros_like(primal_diag))
        return factor_whole(
            hessian, self.matrix, primal_diag, dual_diag, self.inequalities, careful
        )


def inequality_limits(n: int, h: Array, b: Array, bounds: Bounds = (None, None)) -> Limits:
    """Those of n variables, of rows that are at most h, and of rows that equal b."""
    lower, upper = (
        jnp.full(n, none, h.dtype) if side is None else side
        for side, none in zip(bounds, (-jnp.inf, jnp.inf), strict=True)
    )
    below, above = (0, 0 if bounds[0] is None else n), (n if bounds[1] is None else 0, n + len(h))
    return Limits(
        join(lower, jnp.full(len(h), -jnp.inf, h.dtype), b), join(upper, h, b), n, below, above
    )


def inequality_form(
    c: Vector,
    quadratic: Quadratic,
    inequalities: tuple[Array, Array],
    equalities: tuple[Array, Array] | None = None,
    bounds: Bounds = (None, None),
) -> QuadraticProgram:
    """The program with Gx ≤ h, Ax = b and bounds, from the pairs (G, h), (A, b), (lower, upper)."""
    matrix, h = inequalities
    equations, b = (matrix[:0], h[:0]) if equalities is None else equalities
    limits = inequality_limits(len(c), h, b, bounds)
    return QuadraticProgram(limits, c, quadratic, join(matrix, equations, axis=0), len(h))
