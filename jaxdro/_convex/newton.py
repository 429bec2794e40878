"""The Newton system of the KKT conditions, reduced to Δx and the rows' multipliers.

A step removes the residuals r of `residuals.py`. A side's stiffness is W = z/s in the coordinates
of its cone's `Scaling`, and ± is + for a lower side and − for an upper one:

    H·Δx − Jᵀ·Δλ − Δw = −r        for the columns
    J·Δx = r                      for the fixed rows
    Δs = ±Δentry + r              for the sides
    Δz + W·Δs = shift             their complementarity, linearised

Eliminating Δs and Δz, an entry's multiplier Σ ±z moves by push − (Σ W)·Δentry, where
push = Σ ±(shift − W·r) over its sides. That leaves the system which a `Matrix` factors:

    (H + diag(Σ W))·Δx − Jᵀ·Δλ = push − r
    J·Δx + Δλ/Σ W = push/Σ W      for a row with sides

Proximal terms on the diagonals of the variables and the fixed rows (Pougkakiotis and Gondzio, 2021)
keep it solvable with free variables, redundant rows and flat directions. They vanish with the step,
so they do not move the solution.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxdro._convex.limits import Columns, Rows, Sides
from jaxdro._convex.program import Local, Point, Program
from jaxdro._convex.residuals import Residuals
from jaxdro._convex.scales import Scales
from jaxdro._core.arrays import Scalar, join
from jaxdro._linalg.dense import by_columns, by_rows
from jaxdro._numerics.control import fori_loop
from jaxdro._numerics.derivatives import safe_divide

# This power of the greatest float holds an entry still, and leaves room for products.
_HUGE_POWER = 0.7
# A free variable's proximal term is this share of a bounded one's stiffness.
_PRIMAL_SHARE = 1e-4
# An equality's share is this power of the machine epsilon. One that is eliminated needs far more,
# or it would drown the rest of its columns.
_DUAL_POWER = 0.4
_ELIMINATED_SHARE = 3e-2
# In the normal equations a variable with less than this power for its noise drowns its rows.
_NORMAL_NOISE_POWER = 0.6


class Proximal(NamedTuple):
    """The proximal terms of the variables and of the fixed rows.

    Attributes:
        primal: A variable's is what a side would add that has this slack × dual, and is as far off
            as the variable is large. `dual` is the same for a row.
        noise: A residual of this share of its terms cannot double the variable or the multiplier.
    """

    primal: Scalar | float
    dual: Scalar | float
    noise: Scalar | float


def proximal_shares(program: Program, strength: Scalar) -> Proximal:
    """The terms as shares of the level μ, as large as the program's factorisation needs them."""
    strength = strength.astype(program.limits.lower.dtype)
    rounding = float(jnp.finfo(strength.dtype).eps)
    dual = _ELIMINATED_SHARE if program.factorisation is by_columns else rounding**_DUAL_POWER
    noise = rounding**_NORMAL_NOISE_POWER if program.factorisation is by_rows else rounding
    return Proximal(strength * _PRIMAL_SHARE, strength * dual, noise)


def _proximal_diagonal(
    product: Scalar | float, noise: Scalar | float, weights: Array, terms: Array, size: Array
) -> Array:
    """product/size² + noise·T/size, where size = |the unknown| + its natural size."""
    return (product * weights / size + noise * terms) / size


class _Reduced(NamedTuple):
    """A solution of the reduced system."""

    dx: Columns
    d_rows: Rows


class NewtonSystem:
    """The factored system. Its sides are in the coordinates of `scaling`.

    Args:
        program: The program.
        scales: Its natural sizes.
        point: Where the system is taken. It lies inside the cone.
        local: The program there.
        terms: Those of its residuals.
        proximal: The proximal terms' weights.
    """

    def __init__(
        self,
        program: Program,
        scales: Scales,
        point: Point,
        local: Local,
        terms: Residuals,
        proximal: Proximal,
    ) -> None:
        limits = program.limits
        info = jnp.finfo(point.x.dtype)
        huge = float(info.max) ** _HUGE_POWER
        self._limits = limits
        self.scaling = limits.cone.scaling(point.slack, point.dual)
        stiffness = limits.collect(self.scaling.stiffness())

        # A huge diagonal holds its unknown still: a fixed variable, or a free row's multiplier.
        size = jnp.abs(point.x) + limits.of_columns(scales.size)
        weights = limits.of_columns(program.weights)
        primal = _proximal_diagonal(
            proximal.primal, proximal.noise, weights, terms.stationarity, size
        )
        column_diag = limits.of_columns(stiffness) + primal
        self._column_diag = jnp.where(limits.of_columns(limits.fixed), huge, column_diag)

        size = jnp.abs(point.eq) + limits.of_rows(scales.multiplier)
        weights = limits.of_rows(program.weights)
        dual = _proximal_diagonal(proximal.dual, proximal.noise, weights, terms.equality, size)
        # 1/Σ W, or 0 for a row without sides.
        self._compliance = safe_divide(1, limits.of_rows(stiffness))
        row_diag = jnp.where(self._compliance > 0, self._compliance, huge)
        self._row_diag = jnp.where(limits.of_rows(limits.fixed), dual, row_diag)

        self._hessian = local.hessian
        self._jacobian = local.jacobian
        if limits.curved:
            scale_rows = functools.partial(limits.on_curved, self.scaling.apply)
            self._jacobian = local.jacobian.with_rows(scale_rows)
        self._solve = self._jacobian.factor(self._hessian, self._column_diag, self._row_diag)

    def scaled(self, residuals: Residuals) -> Residuals:
        """In the system's coordinates."""
        return residuals._replace(side=self.scaling.apply(residuals.side))

    def unscaled(self, step: Point) -> Point:
        """In the program's coordinates."""
        slack = self.scaling.undo(step.slack)
        return step._replace(slack=slack, dual=self.scaling.apply(step.dual, transposed=True))

    def solve(self, residuals: Residuals, shift: Sides, refinements: int = 0) -> Point:
        """The step, for `scaled` residuals. Its slacks and duals are scaled too."""
        limits = self._limits
        stiffness = self.scaling.stiffness()
        side_pushes = jnp.where(limits.present, shift - stiffness * residuals.side, 0)
        pushes = limits.collect(side_pushes, -1)
        row_push = limits.of_rows(pushes)
        column_rhs = limits.of_columns(pushes) - residuals.stationarity
        row_rhs = residuals.equality + self._compliance * row_push
        dx, d_rows = self._solve_reduced(column_rhs, row_rhs, refinements)
        dx = jnp.where(limits.of_columns(limits.fixed), 0, dx)

        # Back-substitution. A row with sides moves by J·Δx = (push − Δλ)/Σ W.
        moves = join(dx, self._compliance * (row_push - d_rows))
        d_slack = jnp.where(limits.present, limits.spread(moves, -moves), 0) + residuals.side
        d_eq = jnp.where(limits.of_rows(limits.fixed), d_rows, 0)
        return Point(x=dx, eq=d_eq, slack=d_slack, dual=shift - stiffness * d_slack)

    def _solve_reduced(self, column_rhs: Columns, row_rhs: Rows, refinements: int) -> _Reduced:
        """By iterative refinement. It starts from 0, so that the solve is compiled once."""
        if not refinements:
            return _Reduced(*self._solve(column_rhs, row_rhs))

        def refine(_: Array, found: _Reduced) -> _Reduced:
            dx, d_rows = found
            columns = self._hessian @ dx + self._column_diag * dx - d_rows @ self._jacobian
            rows = (
                self._jacobian @ dx
                + self._row_diag * d_rows
                + self._jacobian.compliance_product(d_rows)
            )
            more_x, more_rows = self._solve(column_rhs - columns, row_rhs - rows)
            return _Reduced(dx + more_x, d_rows + more_rows)

        zero = _Reduced(jnp.zeros_like(column_rhs), jnp.zeros_like(row_rhs))
        return fori_loop(0, 1 + refinements, refine, zero)
