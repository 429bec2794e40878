"""The residuals of the KKT conditions, and the terms that the check measures them against.

λ holds the rows' multipliers, which for a fixed row is y, and w those of the bounds. A side has the
distance d(x) to its limit, a slack s and a dual z.

    of             residual r        terms T                        partner p
    a column       ∇f − Jᵀλ − w      T_f + |J|ᵀ|λ| + its bounds' z  x
    a fixed row    b − row           |J|·|x|                        −y
    a side         d(x) − s          its |J|·|x| or |x|, plus |s|   z

T_f holds the terms of ∇f. The duality gap, f less the dual objective, is sᵀz + Σ r·p.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxdro._convex.limits import Columns, Entries, Limits, Rows, Sides
from jaxdro._convex.program import Local, Point, Program
from jaxdro._core.arrays import join


class Residuals(NamedTuple):
    """A number for each column, each fixed row and each side: its r, or else its T or its p."""

    stationarity: Columns
    equality: Rows
    side: Sides


def by_residual(limits: Limits, of_columns: Entries, of_rows: Entries) -> Residuals:
    """For a column its number in the first, and for a fixed row or a side that in the second."""
    return Residuals(limits.of_columns(of_columns), limits.of_rows(of_rows), limits.spread(of_rows))


def sloped(local: Local) -> Bool[Array, "*blocks n+m"]:
    """Which entries move with x."""
    ones = jnp.ones_like(local.gradient)
    return join(ones, abs(local.jacobian) @ ones) > 0


def balanced_gradient(limits: Limits, point: Point, local: Local) -> Columns:
    """Jᵀλ + w, which at an optimum is ∇f."""
    multipliers = point.multipliers(limits)
    return limits.of_rows(multipliers) @ local.jacobian + limits.of_columns(multipliers)


def residuals_at(limits: Limits, point: Point, local: Local) -> Residuals:
    """r. A fixed variable has none, since its multiplier takes up any."""
    balanced = balanced_gradient(limits, point, local)
    stationarity = jnp.where(limits.of_columns(limits.fixed), 0, local.gradient - balanced)
    equality = jnp.where(limits.of_rows(limits.fixed), limits.of_rows(limits.lower) - local.rows, 0)
    distance = limits.slack(join(point.x, local.rows))
    return Residuals(stationarity, equality, distance - point.slack)


def terms_at(program: Program, point: Point, local: Local) -> Residuals:
    """T, the summed magnitudes of what each residual adds up. The rows of a cone share theirs.

    If rows are not linear, a row's T is at least |row − J·x|, and a column's at least |H|·|x|.
    """
    limits = program.limits
    x = jnp.abs(point.x)
    rows = abs(local.jacobian) @ x
    if local.intercept is not None:
        rows = jnp.maximum(rows, jnp.abs(local.intercept))

    row_multipliers = limits.of_rows(point.multipliers(limits))
    magnitudes = limits.pool(jnp.abs(row_multipliers))
    columns = local.cost_terms + magnitudes @ abs(local.jacobian)
    columns += limits.of_columns(limits.collect(point.dual))
    if program.has_nonlinear_rows:
        columns = jnp.maximum(columns, abs(local.hessian) @ x)

    sides = limits.spread(join(x, rows)) + jnp.abs(point.slack)
    return Residuals(columns, rows, limits.cone.pool(sides))


def without_rounding(residuals: Residuals, terms: Residuals) -> Residuals:
    """With 0 for what is below the rounding of its terms, which no step should chase."""
    rounding = jnp.finfo(terms.stationarity.dtype).eps
    pairs = zip(residuals, terms, strict=True)
    return Residuals(*(jnp.where(jnp.abs(r) > rounding * t, r, 0) for r, t in pairs))
