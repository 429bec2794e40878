"""Newton's method on the equations of the central path at eps, which may be 0.

Each side's unknown is its dual less its slack, and `split` turns that into a pair whose product is
exactly eps·e (Chen and Harker, 1993). So only the residuals are left to converge. At eps = 0 this
is the primal-dual active-set method, and it ends on the optimum itself.

That difference is v = z − (P/S)·s, in the side's natural sizes. A side with v > 0 is *active*.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxdro._convex.certificates import greatest_growth
from jaxdro._convex.check import accuracy, examine
from jaxdro._convex.cones.cone import split
from jaxdro._convex.limits import Sides
from jaxdro._convex.newton import NewtonSystem, Proximal
from jaxdro._convex.program import Local, Point, Program
from jaxdro._convex.record import Goal, Record, first_record
from jaxdro._convex.residuals import Residuals, by_residual, residuals_at, without_rounding
from jaxdro._convex.scales import Scales
from jaxdro._core.arrays import Scalar
from jaxdro._numerics.control import any_member, while_loop
from jaxdro._numerics.packing import Packed
from jaxdro._numerics.reductions import maxima

# At eps = 0, a side in the Newton system is this power of the machine epsilon from rigid or from
# slack. A step then errs as much by that as by rounding.
_HOLDING_POWER = 0.5
# A step may take a slack or a dual so many natural sizes below 0, as in Harris's ratio test.
_OVERSHOOT = 1e-2


def stiffness_unit(program: Program, scales: Scales) -> Sides:
    """P/S, each side's natural dual over its natural slack."""
    return program.limits.spread(scales.multiplier / scales.size)


def difference(program: Program, scales: Scales, point: Point) -> Sides:
    """v, the sides' unknown."""
    return point.dual - stiffness_unit(program, scales) * point.slack


def slack_and_dual(
    program: Program, scales: Scales, difference: Sides, products: Sides
) -> tuple[Sides, Sides]:
    """Those with this difference and s∘z = products·e: z/P − s/S = v/P, so `split` gives both."""
    natural_slack = program.limits.spread(scales.size)
    natural_dual = program.limits.spread(scales.multiplier)
    dual, slack = split(
        program.limits.cone, difference / natural_dual, products / (natural_slack * natural_dual)
    )
    return natural_slack * slack, natural_dual * dual


def _on_path(program: Program, scales: Scales, point: Point, products: Sides) -> Point:
    """The point with the same v, and s∘z = products·e."""
    present = program.limits.present
    slack, dual = slack_and_dual(program, scales, difference(program, scales, point), products)
    return point._replace(slack=jnp.where(present, slack, 1), dual=jnp.where(present, dual, 0))


def faintest_level(scales: Scales) -> Scalar:
    """A trace of a barrier, which gives a stiffness to a side whose slack and dual are both 0."""
    return jnp.finfo(scales.cost.dtype).eps ** 2 * scales.cost


def system_at(
    program: Program,
    scales: Scales,
    point: Point,
    local: Local,
    terms: Residuals,
    level: Scalar,
    noise: Scalar | float,
) -> NewtonSystem:
    """The Newton system at a point of the central path, whose level may be 0.

    At level 0, the stiffness z/s is inf for an active side and 0 for any other. So the system is
    taken where s∘z = share·|v|·min(|v|/P, 1)·S instead. For |v| ≤ P that makes the stiffness
    1/share times P/S if the side is active, and else share times P/S.
    """
    limits = program.limits
    share = jnp.finfo(level.dtype).eps ** _HOLDING_POWER
    magnitude = limits.cone.pool(difference(program, scales, point))
    relative = jnp.minimum(magnitude / limits.spread(scales.multiplier), 1)
    holding = share * magnitude * relative * limits.spread(scales.size)
    products = (level + faintest_level(scales)) * program.side_weights
    products += jnp.where(level > 0, 0, holding)
    proximal = jnp.where(level > 0, level, scales.cost) * share
    inside = _on_path(program, scales, point, products)
    return NewtonSystem(program, scales, inside, local, terms, Proximal(proximal, proximal, noise))


def _step_length(program: Program, scales: Scales, point: Point, step: Point) -> Scalar:
    """A ratio test that ends the step soon after a side becomes active, or ceases to be.

    In natural sizes, a side is `room` from that change, and the whole step takes it `excess`
    beyond. So α = min(1, (room + overshoot)/(room + excess)) over the sides.
    """
    cone = program.limits.cone
    natural_slack = program.limits.spread(scales.size)
    natural_dual = program.limits.spread(scales.multiplier)
    room = jnp.maximum(cone.pool(point.slack) / natural_slack, cone.pool(point.dual) / natural_dual)
    slack_excess = -cone.least(point.slack + step.slack) / natural_slack
    dual_excess = -cone.least(point.dual + step.dual) / natural_dual
    excess = jnp.maximum(slack_excess, dual_excess)
    (fall,) = maxima((room + excess) / (room + _OVERSHOOT))
    return 1 / jnp.maximum(fall, 1)


def _at_active_bounds(program: Program, scales: Scales, point: Point) -> Point:
    """Put x at lower + s or upper − s where that bound is active, and elsewhere within bounds."""
    limits = program.limits
    is_active = limits.present & (difference(program, scales, point) > 0)
    # +1 if the lower bound alone is active, and −1 if the upper alone is.
    sign = limits.of_columns(limits.collect(is_active.astype(point.x.dtype), -1))
    places = is_active * (limits.offsets + point.slack)
    place = limits.of_columns(limits.collect(places, -1))
    return point._replace(x=jnp.where(sign == 0, limits.clip(point.x), place))


class _CentringState(NamedTuple):
    """A point with slack∘dual = eps·e, the program and the residuals there, and the best so far."""

    point: Point
    local: Local
    residuals: Residuals
    terms: Residuals
    record: Packed[Record]


def centre(
    program: Program,
    scales: Scales,
    start: Point,
    eps: Scalar | None,
    goal: Goal,
    wanted: Bool[Array, ""],
    left_share: Scalar | float = 0.0,
) -> Record:
    """The best point that Newton's method finds from the start. An eps of None is known to be 0.

    Where there is no central path, each step doubles some variables or multipliers, and halves a
    residual. That ends once the residual is at `left_share` of the tolerance.
    """
    level = jnp.zeros_like(scales.cost) if eps is None else eps
    rounding = jnp.finfo(level.dtype).eps
    noise = jnp.maximum((level > 0) * left_share * accuracy(level.dtype).accept, rounding)

    def settled(point: Point) -> Point:
        point = _on_path(program, scales, point, level * program.side_weights)
        return _at_active_bounds(program, scales, point)

    def gauge(point: Point) -> Scalar:
        """Those doublings count as progress, until rounding ends them."""
        if eps is None:
            return level
        return jnp.minimum(greatest_growth(program, scales, point), 1 / rounding)

    def advance(state: _CentringState) -> _CentringState:
        system = system_at(program, scales, state.point, state.local, state.terms, level, noise)
        residuals = system.scaled(without_rounding(state.residuals, state.terms))
        no_shift = jnp.zeros_like(state.point.dual)  # The products are already right.
        step = system.unscaled(system.solve(residuals, no_shift, program.refinements))
        length = _step_length(program, scales, state.point, step)
        moved = jax.tree.map(lambda x, dx: x + length * dx, state.point, step)
        moved, _ = program.shorten(state.point, state.local, moved)
        point = settled(moved)
        local = program.at(point)
        report = examine(program, scales, point, local, eps)
        record = state.record.unpack().after(point, report.verdict, gauge(point), goal)
        return _CentringState(
            point=point,
            local=local,
            residuals=report.residuals,
            terms=report.terms,
            record=Packed(record),
        )

    def going(state: _CentringState) -> Bool[Array, ""]:
        return any_member(state.record.unpack().is_running)

    point = settled(start)
    local = program.at(point)
    first = _CentringState(
        point=point,
        local=local,
        residuals=residuals_at(program.limits, point, local),
        terms=by_residual(program.limits, scales.multiplier, scales.size),
        record=Packed(first_record(point, wanted, goal)),
    )
    return while_loop(going, advance, first).record.unpack()
