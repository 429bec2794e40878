"""The statement that the method and the check share.

    min f(x)   subject to   lower ≤ (x, rows(x)) ≤ upper

Variables and rows together are the *entries*. An entry whose limits are equal is *fixed*, and has a
multiplier of either sign. Any other finite limit is a *side*, with a slack and a dual that are at
least 0. An entry's multiplier is the derivative of the optimum in its limits.

Entries lie along the last axis. A program of many scenarios has them on an axis before that.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxdro._core.arrays import Scalar, join, pad_last
from jaxdro._numerics.normal_equations import Care

Columns = Float[Array, "*scenarios n"]
Rows = Float[Array, "*scenarios m"]
Entries = Float[Array, "*scenarios n+m"]
Sides = Float[Array, "*scenarios sides"]
Matrix = Any
"""An array, or anything else with `matrix @ v`, `v @ matrix` and `abs`."""
Solve = Callable[[Columns, Rows], tuple[Columns, Rows]]


class Limits(eqx.Module):
    """The limits; the number of variables; the spans that may have a lower and an upper side.

    Attributes:
        fixed: Which entries are equalities.
        present: Which sides exist. The others keep a slack of 1 and a dual of 0.
        offsets: Each side's lower limit, or minus its upper one.
    """

    lower: Entries
    upper: Entries
    columns: int = eqx.field(static=True)
    below: tuple[int, int] = eqx.field(static=True)
    above: tuple[int, int] = eqx.field(static=True)
    fixed: Bool[Array, "*scenarios n+m"]
    present: Bool[Array, "*scenarios sides"]
    offsets: Sides

    def __init__(self, lower: Entries, upper: Entries, columns: int, *spans: tuple[int, int]):
        self.lower, self.upper, self.columns, (self.below, self.above) = (
            lower,
            upper,
            columns,
            spans,
        )
        self.fixed, offsets = lower == upper, self.spread(lower, -upper)
        self.present = self.spread(~self.fixed) & (offsets > -jnp.inf)
        self.offsets = jnp.where(self.present, offsets, 0)

    def split(self, entries: Array) -> tuple[Array, Array]:
        """The variables' part and the rows' part."""
        return entries[..., : self.columns], entries[..., self.columns :]

    def spread(self, entries: Array, upper: Array | None = None) -> Array:
        """For each side its entry's number, or for the upper sides that in `upper`."""
        upper = entries if upper is None else upper
        return join(entries[..., slice(*self.below)], upper[..., slice(*self.above)])

    def collect(self, sides: Sides, sign: int = 1) -> Entries:
        """For each entry, its lower side's number plus `sign` times its upper side's."""
        parts = jnp.split(sides, [self.below[1] - self.below[0]], -1)
        low, high = (
            pad_last(part, self.lower.shape[-1] - end, before=first)
            for part, (first, end) in zip(parts, (self.below, self.above), strict=True)
        )
        return low + high if sign > 0 else low - high

    def slack(self, entries: Entries) -> Sides:
        """The distance to each side."""
        return jnp.where(self.present, self.spread(entries, -entries) - self.offsets, 1)

    def clip(self, x: Columns) -> Columns:
        """The nearest point within the bounds."""
        return jnp.clip(x, self.split(self.lower)[0], self.split(self.upper)[0])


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
        intercept: rows − Jacobian·x, which is 0 for linear rows.
        row_curvature: The diagonal of the rows' share of the Lagrangian's Hessian.
        dual_diag: The rows' derivative in their own multipliers.
        derivatives: Whatever the program wants back.
    """

    value: Scalar
    gradient: Columns
    cost_terms: Columns
    rows: Rows
    intercept: Rows | float = 0.0
    row_curvature: Columns | float = 0.0
    dual_diag: Rows | float = 0.0
    derivatives: Any = None


class Program(eqx.Module):
    """A convex program with its own linear algebra."""

    limits: Limits

    @property
    def is_linear(self) -> bool:
        """Whether the primal and the dual may take steps of different length."""
        return False

    @property
    def has_curved_rows(self) -> bool:
        """Whether a step can leave a row's residual greater than its linear model says."""
        return False

    @property
    def correctors(self) -> int:
        """How many of Gondzio's correctors a factorisation is worth."""
        return 0

    @property
    def refines(self) -> bool:
        """Whether every solve is refined, or only those of a run whose residuals lag."""
        return True

    @property
    def weights(self) -> Entries:
        """Each entry's share in the objective."""
        return jnp.ones(self.limits.lower.shape, self.limits.lower.dtype)

    @property
    def side_weights(self) -> Sides:
        """Each side's share in the barrier."""
        return jnp.where(self.limits.present, self.limits.spread(self.weights), 0)

    def at(self, point: Point) -> Local:
        """The program at a point."""
        return self.evaluate(point.x, self.limits.split(point.multipliers(self.limits))[1])

    def all_multipliers(self, point: Point) -> Entries:
        """With those of the fixed variables, which are their reduced costs."""
        limits, local, multipliers = self.limits, self.at(point), point.multipliers(self.limits)
        from_rows = limits.split(multipliers)[1] @ self.matrices(local)[0]
        return jnp.where(limits.fixed, join(local.gradient - from_rows, point.eq), multipliers)

    @abc.abstractmethod
    def origin(self) -> tuple[Columns, Rows]:
        """Where x is measured from, and any multipliers of rows that should be started from."""

    @abc.abstractmethod
    def units(self, local: Local) -> tuple[Entries, Columns]:
        """The entries' units that equilibrate the Jacobian, and the diagonal of f's Hessian."""

    @abc.abstractmethod
    def without_objective(self, dropped: Bool[Array, ""]) -> Self:
        """The same program, with f = 0 if `dropped`."""

    @abc.abstractmethod
    def evaluate(self, x: Columns, multipliers: Rows) -> Local:
        """The program at x."""

    @abc.abstractmethod
    def matrices(self, local: Local) -> tuple[Matrix, Matrix]:
        """The rows' Jacobian J and the Lagrangian's Hessian H."""

    @abc.abstractmethod
    def factor(self, local: Local, primal_diag: Columns, dual_diag: Rows, careful: Care) -> Solve:
        """(u, v) -> (Δx, Δλ) with (H + primal_diag)·Δx − Jᵀ·Δλ = u and J·Δx + dual_diag·Δλ = v."""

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
