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


# The proximal share is this power of the machine epsilon. No variable is less stiff than the second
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
    extent = jnp.abs(point.x) + split(scales.size)[0]
    price = split(jnp.abs(point.multipliers(limits)) + scales.price)[1]
    # Cholesky's rounding softens the rows by eps over the least stiffness. Damping evens the two.
    noise = info.eps if damped is False else jnp.where(damped, info.eps**0.5, info.eps)
    stiffness = x_barrier + (x_share / extent + noise * terms.stationarity) / extent
    stiffness = jnp.where(
        fixed_x, huge, jnp.maximum(stiffness, _LEAST_FREE_SHARE * on_x / extent**2)
    )
    give = safe_divide(1, row_barrier)
    softness = give + local.softness + (row_share / price + info.eps * terms.equality) / price
    softness = jnp.where(fixed_rows | (give > 0), softness, huge)
    solve = program.factor(local, stiffness, softness, careful)
    jacobian, hessian = program.matrices(local)

    def direction(residuals: Residuals, aim: Sides, refinements: Array | int) -> Point:
        pushes = (aim - point.dual * residuals.side) / point.slack
        x_push, row_push = split(limits.collect(pushes, -1))
        force, rhs = x_push - residuals.stationarity, residuals.equality + give * row_push

        def refine(index: Array, state: tuple) -> tuple:
            dx, d_rows = state

            def left() -> tuple[Array, Array]:
                pull = hessian @ dx + stiffness * dx - d_rows @ jacobian
                return force - pull, rhs - jacobian @ dx - softness * d_rows

            more = solve(*cond(index > 0, left, lambda: (force, rhs)))
            return dx + more[0], d_rows + more[1]

        start = jnp.zeros_like(force), jnp.zeros_like(rhs)
        dx, d_rows = fori_loop(0, refinements + 1, refine, start)
        dx = jnp.where(fixed_x, 0, dx)
        moves = join(dx, give * (row_push - d_rows))
        d_slack = jnp.where(limits.present, limits.spread(moves, -moves) + residuals.side, 0)
        d_dual = (aim - point.dual * d_slack) / point.slack
        return Point(dx, jnp.where(fixed_rows, d_rows, 0), d_slack, d_dual)

    return direction
