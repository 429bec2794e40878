"""Programs with dense matrices: f = cᵀx + ½xᵀQx, and rows = matrix·x."""

import dataclasses
from typing import Self

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxdro._convex.cones.product import Group
from jaxdro._convex.limits import Entries, Limits, Rows, span
from jaxdro._convex.program import Local, Program
from jaxdro._convex.scales import equilibrate
from jaxdro._core.arrays import Scalar, Vector, join
from jaxdro._linalg.dense import Dense, Method, by_columns, whole
from jaxdro._linalg.matrix import Hessian, Matrix, Quadratic
from jaxdro._numerics.reductions import sums

Bounds = tuple[Vector | None, Vector | None]

# From so many variables a factorisation is worth a refinement, and then Gondzio's correctors.
_REFINED_SIZE = 33
_CORRECTED_SIZE = 100
_CORRECTORS = 2
# With hundreds of variables, several public programs are too ill-conditioned to eliminate the rows.
_MOST_CONDENSED = 100


def quadratic_local(c: Array, hessian: Hessian, matrix: Matrix, x: Array) -> Local:
    """cᵀx + ½xᵀQx and linear rows, at x."""
    product = hessian @ x
    (value,) = sums((c + product / 2) * x)
    return Local(
        value=value,
        gradient=c + product,
        cost_terms=jnp.abs(c) + abs(hessian) @ jnp.abs(x),
        rows=matrix @ x,
        jacobian=matrix,
        hessian=hessian,
        cost_curvature=hessian.diagonal() + jnp.zeros_like(x),
    )


def quadratic_lagrangian(
    c: Array, hessian: Hessian, matrix: Matrix, x: Array, multipliers: Rows
) -> Scalar:
    """Theirs, without the terms that `quadratic_local` adds up."""
    return jnp.sum((c + hessian @ x / 2) * x) - jnp.sum(multipliers * (matrix @ x))


class QuadraticProgram(Program):
    """One program."""

    c: Vector
    quadratic: Quadratic
    matrix: Dense

    @property
    def is_linear(self) -> bool:
        """Whether there is no quadratic term."""
        return self.quadratic is None

    @property
    def correctors(self) -> int:
        """They are for the orthant alone."""
        return _CORRECTORS * (len(self.c) >= _CORRECTED_SIZE and not self.limits.curved)

    @property
    def refinements(self) -> int:
        """A small program does not need them in float64."""
        return int(len(self.c) >= _REFINED_SIZE or self.c.dtype != jnp.float64)

    @property
    def factorisation(self) -> Method:
        """The matrix's."""
        return self.matrix.method

    def units(self, local: Local) -> Entries:
        """From the matrix alone, so once for a batch that shares it."""
        columns = self.limits.pool(jnp.abs(self.matrix.entries.T))
        return equilibrate(columns.T)

    def without_objective(self, dropped: Bool[Array, ""]) -> Self:
        """Zero c and Q."""
        quadratic = None if self.quadratic is None else jnp.where(dropped, 0, self.quadratic)
        return dataclasses.replace(self, c=jnp.where(dropped, 0, self.c), quadratic=quadratic)

    def evaluate(self, x: Vector, multipliers: Rows) -> Local:
        """Two products with Q and one with the matrix."""
        return quadratic_local(self.c, Hessian(self.quadratic), self.matrix, x)

    def lagrangian(self, x: Vector, multipliers: Rows) -> Scalar:
        """To be differentiated."""
        return quadratic_lagrangian(self.c, Hessian(self.quadratic), self.matrix, x, multipliers)

    def far_gradient(self, local: Local) -> Vector:
        """c, since Q·x is only noise along such a direction."""
        return self.c


def method_for(variables: int, dtype: jnp.dtype) -> Method:
    """Cholesky's method loses half the digits, which float32 and large programs cannot spare."""
    return by_columns if dtype == jnp.float64 and variables <= _MOST_CONDENSED else whole


def inequality_limits(
    n: int, h: Array, b: Array, bounds: Bounds = (None, None), curved: tuple[Group, ...] = ()
) -> Limits:
    """Those of n variables, of rows that are at most h, and of rows that equal b."""
    lower, upper = bounds
    endless = jnp.full(n, jnp.inf, h.dtype)
    return Limits(
        lower=join(-endless if lower is None else lower, jnp.full(len(h), -jnp.inf, h.dtype), b),
        upper=join(endless if upper is None else upper, h, b),
        columns=n,
        below=span([n], [lower is not None]),
        above=span([n, len(h)], [upper is not None, True]),
        curved=curved,
    )


def inequality_form(
    c: Vector,
    quadratic: Quadratic,
    inequalities: tuple[Array, Array],
    equalities: tuple[Array, Array] | None = None,
    bounds: Bounds = (None, None),
    curved: tuple[Group, ...] = (),
    method: Method = whole,
) -> QuadraticProgram:
    """The program with Gx ≤ h, Ax = b and bounds, from the pairs (G, h), (A, b), (lower, upper)."""
    G, h = inequalities
    A, b = (G[:0], h[:0]) if equalities is None else equalities
    limits = inequality_limits(len(c), h, b, bounds, curved)
    matrix = Dense(join(G, A, axis=0), method, inequalities=len(h))
    return QuadraticProgram(limits=limits, c=c, quadratic=quadratic, matrix=matrix)
