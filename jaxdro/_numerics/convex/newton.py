"""The Newton system of the KKT conditions, reduced to Δx and the rows' multipliers.

Proximal terms in both, as in Pougkakiotis and Gondzio, keep it solvable with free variables,
redundant rows and flat directions. They vanish with the step, so they do not move the solution.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from jaxdro._core.arrays import Scalar, join
from jaxdro._numerics.control import cond, fori_loop
from jaxdro._numerics.convex.optimality import Residuals
from jaxdro._numerics.convex.program import Local, Point, Program, Sides
from jaxdro._numerics.convex.scales import Scales
from jaxdro._numerics.derivatives import safe_divide
from jaxdro._numerics.normal_equations import Care

Direction = Callable[[Residuals, Sides, Array | int], Point]
"""(residuals, aim, refinements) -> the step that removes them, with z·Δs + s·Δz = aim."""


# The proximal share is this power of the machine epsilon. No primal diagonal is below the second
# share, or a free one would swamp the rest of the normal equations with its rounding.
_PROXIMAL_POWER, _LEAST_FREE_SHARE = 0.4, 1e-4
# This power of the greatest float holds an entry still, and leaves room for products.
_HUGE_POWER = 0.7


def barrier_level(program: Program, point: Point) -> Scalar:
    """The mean of slack × dual."""
    return safe_divide(jnp.sum(point.slack * point.dual), jnp.sum(program.side_weights))


def newton_system(
    program: Program,
    scales: Scales,
    point: Point,
    local: Local,
    terms: Residuals,
    level: Scalar,
    careful: Care,
    damped: Array | bool = False,
) -> Direction:
    """Factor the system at a point whose products slack × dual are about `level`."""
    limits, split, info = program.limits, program.limits.split, jnp.finfo(point.x.dtype)
    (fixed_x, fixed_rows), huge = split(limits.fixed), float(info.max) ** _HUGE_POWER
    x_barrier, row_barrier = split(limits.collect(point.dual / point.slack))
    # A slight share of what a bound as far off as the entry is large would add, and at least so
    # much that rounding noise cannot double the entry.
    share, on_x, on_rows = float(info.eps) ** _PROXIMAL_POWER, *split(level * program.weights)
    x_share, row_share = share * on_x, share * on_rows
    size = jnp.abs(point.x) + split(scales.size)[0]
    price = split(jnp.abs(point.multipliers(limits)) + scales.price)[1]
    # Cholesky's rounding adds eps over the least primal diagonal to the dual one. Damping evens the
    # two.
    noise = info.eps if damped is False else jnp.where(damped, info.eps**0.5, info.eps)
    primal_diag = x_barrier + (x_share / size + noise * terms.stationarity) / size
    primal_diag = jnp.where(
        fixed_x, huge, jnp.maximum(primal_diag, _LEAST_FREE_SHARE * on_x / size**2)
    )
    inverse_barrier = safe_divide(1, row_barrier)
    dual_diag = (
        inverse_barrier + local.dual_diag + (row_share / price + info.eps * terms.equality) / price
    )
    dual_diag = jnp.where(fixed_rows | (inverse_barrier > 0), dual_diag, huge)
    solve = program.factor(local, primal_diag, dual_diag, careful)
    jacobian, hessian = program.matrices(local)

    def direction(residuals: Residuals, aim: Sides, refinements: Array | int) -> Point:
        shifts = (aim - point.dual * residuals.side) / point.slack
        x_shift, row_shift = split(limits.collect(shifts, -1))
        dual_rhs, rhs = (
            x_shift - residuals.stationarity,
            residuals.equality + inverse_barrier * row_shift,
        )

        def refine(index: Array, state: tuple) -> tuple:
            dx, d_rows = state

            def left() -> tuple[Array, Array]:
                product = hessian @ dx + primal_diag * dx - d_rows @ jacobian
                return dual_rhs - product, rhs - jacobian @ dx - dual_diag * d_rows

            more = solve(*cond(index > 0, left, lambda: (dual_rhs, rhs)))
            return dx + more[0], d_rows + more[1]

        start = jnp.zeros_like(dual_rhs), jnp.zeros_like(rhs)
        dx, d_rows = fori_loop(0, refinements + 1, refine, start)
        dx = jnp.where(fixed_x, 0, dx)
        moves = join(dx, inverse_barrier * (row_shift - d_rows))
        d_slack = jnp.where(limits.present, limits.spread(moves, -moves) + residuals.side, 0)
        d_dual = (aim - point.dual * d_slack) / point.slack
        return Point(dx, jnp.where(fixed_rows, d_rows, 0), d_slack, d_dual)

    return direction
