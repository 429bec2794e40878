"""Without a solution the iterates run off along a certificate. This reads it from them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int32

from jaxdro._convex.limits import Entries
from jaxdro._convex.newton import NewtonSystem
from jaxdro._convex.program import Local, Point, Program
from jaxdro._convex.proofs import proves_descent, proves_infeasible
from jaxdro._convex.residuals import Residuals, balanced_gradient
from jaxdro._convex.scales import Scales
from jaxdro._core.arrays import Scalar, join
from jaxdro._core.status import RUNNING, Status, first_status
from jaxdro._linalg.dense import by_rows
from jaxdro._numerics.reductions import maxima

# Entries outside a certificate stay bounded, or with curvature grow as the square root of those in
# it. So an entry is kept if its growth exceeds the greatest to a power, which steps take in turn.
_POWERS = 0.4, 0.7


class Proof(NamedTuple):
    """INFEASIBLE with Farkas multipliers, UNBOUNDED with a ray padded with zeros, or RUNNING."""

    status: Int32[Array, ""]
    certificate: Entries


def _growth(program: Program, scales: Scales, point: Point) -> Point:
    """Each of its numbers, in natural sizes."""
    limits = program.limits
    origin, _ = program.origin()
    return Point(
        x=jnp.abs(point.x - origin) / limits.of_columns(scales.size),
        eq=jnp.abs(point.eq) / limits.of_rows(scales.multiplier),
        slack=limits.present * limits.cone.pool(point.slack) / limits.spread(scales.size),
        dual=limits.cone.pool(point.dual) / limits.spread(scales.multiplier),
    )


def greatest_growth(program: Program, scales: Scales, point: Point) -> Scalar:
    """That of x and the multipliers."""
    growth = _growth(program, scales, point)
    (greatest,) = maxima(join(growth.x, growth.eq, growth.dual))
    return greatest


def _correction(program: Program, local: Local, system: NewtonSystem, kept: Point) -> Point:
    """One Newton step on the KKT conditions without their costs and limits."""
    limits = program.limits
    balanced = balanced_gradient(limits, kept, local)
    rows = local.jacobian @ kept.x
    moves = join(kept.x, rows)
    residuals = Residuals(
        stationarity=local.hessian @ kept.x - balanced,
        equality=jnp.where(limits.of_rows(limits.fixed), -rows, 0),
        side=jnp.where(limits.present, limits.spread(moves, -moves) - kept.slack, 0),
    )
    # A certificate must be more accurate than one solve of the normal equations is.
    refinements = int(program.factorisation is by_rows)
    step = system.solve(system.scaled(residuals), jnp.zeros_like(kept.dual), refinements)
    return system.unscaled(step)


def certify(
    program: Program, scales: Scales, point: Point, local: Local, system: NewtonSystem, turn: Array
) -> Proof:
    """Keep the entries that have grown, correct them by one Newton step, and have them checked."""
    limits = program.limits
    power = jnp.where(turn % 2 == 0, *_POWERS).astype(point.x.dtype)
    origin, _ = program.origin()
    moved = point._replace(x=point.x - origin)
    least = greatest_growth(program, scales, point) ** power
    has_grown = jax.tree.map(lambda growth: growth > least, _growth(program, scales, point))
    kept = jax.tree.map(jnp.multiply, moved, has_grown)
    step = _correction(program, local, system, kept)
    kept = jax.tree.map(lambda own, more, counts: own + counts * more, kept, step, has_grown)
    x = point.x + step.x
    ray = kept.x
    multipliers = kept.multipliers(limits)
    on_rows = limits.of_rows(multipliers)
    tangents = local
    if local.row_curvature is not None:  # The corrected multipliers balance the rows' slopes at x.
        tangents = program.evaluate(x, on_rows)._replace(row_curvature=local.row_curvature)
    # The bounds take up what the rows leave, w = −Jᵀλ, unless their own duals stayed small.
    left = -(on_rows @ tangents.jacobian)
    is_taken = jnp.sign(left) == jnp.sign(limits.of_columns(multipliers))
    farkas = join(jnp.where(is_taken | limits.of_columns(limits.fixed), left, 0), on_rows)
    is_infeasible = proves_infeasible(program, scales, x, tangents, farkas)
    status = first_status(
        (is_infeasible, Status.INFEASIBLE),
        (proves_descent(program, scales, point.x, local, ray), Status.UNBOUNDED),
        otherwise=jnp.int32(RUNNING),
    )
    padded_ray = join(ray, jnp.zeros_like(on_rows))
    return Proof(status, jnp.where(is_infeasible, farkas, padded_ray))
