"""The statement that the method and the check share.

    min f(x)   subject to   limits on (x, rows(x))

An entry's multiplier is the derivative of the optimum in its limits.
"""

import abc
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxdro._convex.limits import Columns, Entries, Limits, Rows, Sides
from jaxdro._core.arrays import Scalar, join, pad_last
from jaxdro._linalg.dense import Method, by_rows
from jaxdro._linalg.matrix import Hessian, Matrix
from jaxdro._numerics.reductions import sums


class Point(NamedTuple):
    """A primal-dual point, or a step. `eq` holds the multipliers of the fixed rows, else 0."""

    x: Columns
    eq: Rows
    slack: Sides
    dual: Sides

    def multipliers(self, limits: Limits) -> Entries:
        """Those of all entries but the fixed variables."""
        return limits.collect(self.dual, -1) + pad_last(self.eq, 0, before=limits.columns)


class Local(NamedTuple):
    """A program at one point.

    Attributes:
        cost_terms: The size of the terms of each entry of `gradient`.
        hessian: That of the Lagrangian.
        cost_curvature: The diagonal of f's share of it, and `row_curvature` that of the rows'.
        intercept: rows − Jacobian·x, which is 0 for linear rows.
    """

    value: Scalar
    gradient: Columns
    cost_terms: Columns
    rows: Rows
    jacobian: Matrix
    hessian: Hessian
    cost_curvature: Columns
    row_curvature: Columns | None = None
    intercept: Rows | None = None


class Program(eqx.Module):
    """A convex program."""

    limits: Limits

    @property
    def is_linear(self) -> bool:
        """Whether the primal and the dual may take steps of different length."""
        return False

    @property
    def has_nonlinear_rows(self) -> bool:
        """Whether a step can leave a row's residual greater than its linear model says."""
        return False

    @property
    def correctors(self) -> int:
        """How many of Gondzio's correctors a factorisation is worth."""
        return 0

    @property
    def start_factor(self) -> float:
        """How many times further than usual from its limits the method starts."""
        return 1.0

    @property
    def refinements(self) -> int:
        """How often each solve is repeated on its residual."""
        return 1

    @property
    def factorisation(self) -> Method:
        """How its Jacobian is factored, or the blocks of that."""
        return by_rows

    @property
    def weights(self) -> Entries:
        """Each entry's share in the objective."""
        return jnp.ones(self.limits.lower.shape, self.limits.lower.dtype)

    @property
    def side_weights(self) -> Sides:
        """Each side's share in the barrier."""
        return jnp.where(self.limits.present, self.limits.spread(self.weights), 0)

    @property
    def centre(self) -> Sides:
        """slack∘dual on the central path at μ = 1: the cone's identity e, times the weights."""
        return self.side_weights * self.limits.cone.identity(self.limits.offsets)

    @property
    def degree(self) -> Scalar:
        """ν, that of the barrier: the gap sᵀz on the central path at μ = 1."""
        (total,) = sums(self.centre)
        return total

    def at(self, point: Point) -> Local:
        """The program at a point."""
        return self.evaluate(point.x, self.limits.of_rows(point.multipliers(self.limits)))

    def value(self, point: Point) -> Scalar:
        """The objective at a point."""
        return self.at(point).value

    def fixed_multipliers(self, point: Point) -> Entries:
        """Those of the fixed entries, and else 0. A fixed variable's is its reduced cost."""
        limits = self.limits
        local = self.at(point)
        reduced = local.gradient - limits.of_rows(point.multipliers(limits)) @ local.jacobian
        return jnp.where(limits.fixed, join(reduced, point.eq), 0)

    def origin(self) -> tuple[Columns, Rows]:
        """Where x is measured from, and any multipliers of rows that should be started from."""
        zeros = jnp.zeros(self.limits.lower.shape, self.limits.lower.dtype)
        return self.limits.of_columns(zeros), self.limits.of_rows(zeros)

    @abc.abstractmethod
    def units(self, local: Local) -> Entries:
        """The entries' units that equilibrate the Jacobian."""

    @abc.abstractmethod
    def without_objective(self, dropped: Bool[Array, ""]) -> Self:
        """The same program, with f = 0 if `dropped`."""

    @abc.abstractmethod
    def evaluate(self, x: Columns, multipliers: Rows) -> Local:
        """The program at x."""

    def lagrangian(self, x: Columns, multipliers: Rows) -> Scalar:
        """f − multipliers·rows, to be differentiated."""
        local = self.evaluate(x, multipliers)
        return local.value - jnp.sum(multipliers * local.rows)

    def far_gradient(self, local: Local) -> Columns:
        """The gradient that counts along a direction without curvature."""
        return local.gradient

    def gradients_along(
        self, x: Columns, direction: Columns, distances: Float[Array, " count"]
    ) -> Float[Array, "count 1+k n"] | None:
        """Those of f and the curved rows, or None if they are at most quadratic in x."""
        return None

    def shorten(self, point: Point, local: Local, moved: Point) -> tuple[Point, Scalar | float]:
        """The point to go to instead of `moved`, and its share of the way."""
        return moved, 1.0
