"""Without a solution the iterates run off along a certificate. This reads it from them."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int32

from jaxdro._core.arrays import Scalar, join, largest
from jaxdro._core.status import RUNNING, Status, first_status
from jaxdro._numerics.convex.optimality import proves_descent, proves_infeasible
from jaxdro._numerics.convex.program import Columns, Entries, Local, Point, Program
from jaxdro._numerics.convex.scales import Scales

DIVERGED = 1e2
"""How many times its natural size a point must be before it is tried as a certificate."""

# Entries outside a certificate stay bounded, or with curvature grow as the square root of those in
# it. So an entry is kept if its growth exceeds the greatest to one of these powers.
_LENIENT, _EVEN, _STRICT = 0.4, 0.5, 0.7


def growth(program: Program, scales: Scales, point: Point, x0: Columns) -> tuple[Scalar, Scalar]:
    """That of x from x0 and that of the multipliers, in natural sizes."""
    x = largest((point.x - x0) / program.limits.split(scales.size)[0])
    return x, largest(point.multipliers(program.limits) / scales.price)


def _grown(values: Array, sizes: Array, power: Array | float) -> Array:
    ratios = jnp.abs(values) / sizes
    return jnp.where(ratios > jnp.max(ratios, initial=1) ** power, values, 0)


def ray_sides(point: Point, start: Point) -> Bool[Array, "*scenarios sides"]:
    """The slacks that may lie on a ray."""
    return _grown(point.slack, start.slack, _STRICT) > DIVERGED * start.slack


def certify(
    program: Program, scales: Scales, point: Point, local: Local, ray: Columns, even: Array
) -> tuple[Int32[Array, ""], Entries]:
    """What the point or the ray proves, if anything. Even and odd steps propose differently."""
    limits = program.limits
    ray = jnp.where(even & jnp.any(ray != 0), ray, point.x - program.origin()[0])
    ray = _grown(ray, limits.split(scales.size)[0], _EVEN)
    grown = _grown(point.multipliers(limits), scales.price, jnp.where(even, _LENIENT, _STRICT))
    on_x, on_rows = limits.split(grown)
    # The bounds take up what the rows leave, unless their own duals stayed small.
    left = -(on_rows @ program.matrices(local)[0])
    taken = limits.split(limits.fixed)[0] | (jnp.sign(left) == jnp.sign(on_x))
    farkas = join(jnp.where(taken, left, 0), on_rows)
    infeasible = proves_infeasible(program, scales, point.x, local, farkas)
    status = first_status(
        (infeasible, Status.INFEASIBLE),
        (proves_descent(program, scales, point.x, local, ray), Status.UNBOUNDED),
        otherwise=jnp.int32(RUNNING),
    )
    return status, jnp.where(infeasible, farkas, join(ray, jnp.zeros_like(on_rows)))
