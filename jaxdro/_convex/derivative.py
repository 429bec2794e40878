"""The equations that a solution meets, and the checked solve with their Jacobian.

With multipliers λ of the fixed entries and duals z of the sides, the Lagrangian is

    L = f − λᵀ(entries − limits) − zᵀ·distances.

The unknowns are x, λ and each side's difference v, which gives its slack s and dual z as in
`centring`. The equations are ∇L + (0, 0, s) = 0. At eps = 0 their Jacobian holds the active set
fixed. If no active set has passed the check, it is taken at the level where the path ended, which
is right to the order of the gap.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int32

from jaxdro._convex.centring import (
    difference,
    faintest_level,
    slack_and_dual,
    stiffness_unit,
    system_at,
)
from jaxdro._convex.check import examine
from jaxdro._convex.limits import Columns, Entries, Sides
from jaxdro._convex.program import Point, Program
from jaxdro._convex.residuals import Residuals
from jaxdro._convex.scales import Scales
from jaxdro._core.arrays import Scalar, join, pad_last, select
from jaxdro._core.precision import ROUNDINGS, derivative_tolerance
from jaxdro._numerics.control import any_member, fori_loop, while_loop
from jaxdro._numerics.derivatives import push, safe_divide
from jaxdro._numerics.reductions import maxima

Linear = Callable[[Array], Array]

# Refinement removes the proximal terms' bias, and a fixed variable takes a refinement of its own.
_LEAST_REFINEMENTS = 2
_FIXED_REFINEMENTS = 4
_MOST_REFINEMENTS = 40
# So many refinements that do not lower the error end it.
_PATIENCE = 4
# Refinement aims at this power of the machine epsilon.
_REFINED_POWER = 0.6


class Solution(NamedTuple):
    """x, λ, s and z, or their tangents."""

    x: Columns
    eq: Entries
    slack: Sides
    dual: Sides


class Anchor(NamedTuple):
    """The constants of a derivative. What a batch shares is still shared in them.

    Attributes:
        eps: The barrier's weight.
        last_level: Where the path ended, if no centred point has passed; and else 0.
    """

    program: Program
    scales: Scales
    point: Point
    eps: Scalar
    last_level: Scalar


def multipliers_of(program: Program, solution: Solution) -> Entries:
    """What λ and z come to for each entry."""
    limits = program.limits
    duals = jnp.where(limits.present, solution.dual, 0)
    return jnp.where(limits.fixed, solution.eq, 0) + limits.collect(duals, -1)


def lagrangian(program: Program, solution: Solution) -> Scalar:
    """L. The further terms hold what does not exist at a λ of 0 and a slack of 1."""
    limits = program.limits
    multipliers = multipliers_of(program, solution)
    total = program.lagrangian(solution.x, limits.of_rows(multipliers))
    total -= jnp.sum(limits.of_columns(multipliers) * solution.x)
    # Of two equal limits, the one that is pressed on gets the derivative.
    limit = jnp.where(solution.eq > 0, limits.lower, limits.upper)
    total += jnp.sum(solution.eq * jnp.where(limits.fixed, limit, -solution.eq / 2))
    return total + jnp.sum(solution.dual * jnp.where(limits.present, limits.offsets, -1))


def _parts(anchor: Anchor, flat: Array) -> list[Array]:
    """The unknowns are one array, since JAX cannot transpose a solve with a constant block."""
    limits = anchor.program.limits
    return jnp.split(flat, [limits.columns, limits.columns + limits.lower.shape[-1]], -1)


def unknowns_of(anchor: Anchor, solution: Solution) -> Array:
    """x, λ and v."""
    point = anchor.point._replace(slack=solution.slack, dual=solution.dual)
    return join(solution.x, solution.eq, difference(anchor.program, anchor.scales, point))


def solution_of(anchor: Anchor, eps: Scalar, unknowns: Array) -> Solution:
    """x, λ, s and z, from the unknowns."""
    x, eq, v = _parts(anchor, unknowns)
    level = eps + anchor.last_level + faintest_level(anchor.scales)
    products = level * anchor.program.side_weights
    slack, dual = slack_and_dual(anchor.program, anchor.scales, v, products)
    return Solution(x=x, eq=eq, slack=slack, dual=dual)


def equations(anchor: Anchor, program: Program, eps: Scalar, unknowns: Array) -> Array:
    """∇L + (0, 0, s)."""
    solution = solution_of(anchor, eps, unknowns)
    slopes = jax.grad(functools.partial(lagrangian, program))(solution)
    return join(slopes.x, slopes.eq, slopes.dual + solution.slack)


def _rough_solvers(anchor: Anchor) -> tuple[Linear, Linear]:
    """The method's own Newton solve, for the Jacobian and for its transpose.

    The transpose's unknown for a side is a dual y with y + stiffness·Δs = −unit·rhs.
    """
    program = anchor.program
    scales = anchor.scales
    point = anchor.point
    limits = program.limits
    local = program.at(point)
    terms = examine(program, scales, point, local).terms
    level = anchor.eps + anchor.last_level
    rounding = float(jnp.finfo(anchor.eps.dtype).eps)
    system = system_at(program, scales, point, local, terms, level, noise=rounding)
    unit = stiffness_unit(program, scales)
    is_fixed_x = limits.of_columns(limits.fixed)

    def solve(rhs: Array, transposed: bool) -> Array:
        on_x, on_eq, on_sides = _parts(anchor, rhs)
        residuals = Residuals(
            stationarity=jnp.where(is_fixed_x, 0, -on_x),
            equality=limits.of_rows(jnp.where(limits.fixed, -on_eq, 0)),
            side=on_sides,
        )
        shift = -unit * on_sides if transposed else jnp.zeros_like(on_sides)
        shift = system.scaling.undo(shift, transposed=True)
        step = system.unscaled(system.solve(system.scaled(residuals), shift))
        return join(
            jnp.where(is_fixed_x, -limits.of_columns(on_eq), step.x),
            jnp.where(limits.fixed, join(-on_x, step.eq), -on_eq),
            step.dual if transposed else step.dual - unit * step.slack,
        )

    return functools.partial(solve, transposed=False), functools.partial(solve, transposed=True)


class _Weights(NamedTuple):
    """What each equation's residual counts for in the Lagrangian, and what each unknown does."""

    equations: Array
    unknowns: Array


def _weights(anchor: Anchor, multipliers: Entries) -> _Weights:
    """Each number is weighed by the size of its partner: S for a multiplier, and the reverse."""
    limits = anchor.program.limits
    sizes = anchor.scales.size
    on_sides = limits.present * limits.spread(multipliers)
    return _Weights(
        equations=join(limits.of_columns(sizes), limits.fixed * multipliers, on_sides),
        unknowns=join(limits.of_columns(multipliers), sizes, limits.spread(sizes)),
    )


def _solve_error(anchor: Anchor, rhs: Array, step: Array, residual: Array) -> Scalar:
    """The residual over the right-hand side, each equation taken at its unknown's size.

    A long step in x may also leave its share in the constraints, whose terms it makes up. One in
    the multipliers may leave only its rounding, since redundant rows can make it as long as any.
    A constraint's residual moves the derivative by its multiplier, however large that is.
    """
    limits = anchor.program.limits
    point = anchor.point
    is_x = jnp.arange(rhs.shape[-1]) < limits.columns
    multipliers = limits.pool(jnp.abs(point.multipliers(limits)))
    column_terms = limits.of_rows(multipliers) @ abs(anchor.program.at(point).jacobian)
    actual_sizes = (
        anchor.scales.multiplier + multipliers + pad_last(column_terms, point.eq.shape[-1])
    )
    natural = _weights(anchor, anchor.scales.multiplier)
    actual = _weights(anchor, actual_sizes)

    x_step = jnp.where(is_x, jnp.abs(step) * actual.unknowns, 0)
    stationarity, given, multiplier_step, constraints, constraint_terms = maxima(
        jnp.where(is_x, residual * natural.equations, 0),
        jnp.abs(rhs) * natural.equations,
        jnp.where(is_x, 0, jnp.abs(step) * natural.unknowns),
        jnp.where(is_x, 0, residual * actual.equations),
        jnp.abs(rhs) * actual.equations + x_step,
    )
    rounding = ROUNDINGS * jnp.finfo(rhs.dtype).eps / derivative_tolerance(rhs.dtype)
    return jnp.maximum(
        safe_divide(stationarity, given + rounding * multiplier_step),
        safe_divide(constraints, constraint_terms),
    )


class _Refined(NamedTuple):
    """A solution, what is left of the right-hand side, and its share of it."""

    step: Array
    residual: Array
    error: Scalar
    refinements: Int32[Array, ""]
    idle: Int32[Array, ""]


def _refined(anchor: Anchor, product: Linear, roughly: Linear, rhs: Array) -> Array:
    """By iterative refinement. NaN if the residual stays, as where the solution is not unique.

    If the system is stiff, a small residual can hide a large error. So the terms of the last
    correction in x must be small too. That in the multipliers need not be: rows may be redundant.
    """
    target = jnp.finfo(rhs.dtype).eps ** _REFINED_POWER
    is_x = jnp.arange(rhs.shape[-1]) < anchor.program.limits.columns

    def unfinished(found: _Refined) -> Array:
        is_rough = (found.error > target) | (found.refinements < _LEAST_REFINEMENTS)
        return is_rough & (found.idle < _PATIENCE) & (found.refinements < _MOST_REFINEMENTS)

    def improve(found: _Refined) -> _Refined:
        correction = roughly(found.residual)
        step = found.step + correction
        x_correction = jnp.where(is_x, correction, 0)
        reached, shift = jax.vmap(product)(jnp.stack([step, x_correction]))
        residual = rhs - reached
        error = _solve_error(anchor, rhs, step, jnp.abs(residual) + jnp.abs(shift))
        idle = found.idle + ~(error < found.error)
        following = _Refined(
            step=step, residual=residual, error=error, refinements=found.refinements + 1, idle=idle
        )
        return select(unfinished(found), following, found)

    start = _Refined(
        step=0 * rhs,
        residual=rhs,
        error=jnp.full((), jnp.inf, rhs.dtype),
        refinements=jnp.int32(0),
        idle=jnp.int32(0),
    )
    found = while_loop(lambda found: any_member(unfinished(found)), improve, start)
    return jnp.where(found.error <= derivative_tolerance(rhs.dtype), found.step, jnp.nan)


def _refined_unchecked(anchor: Anchor, product: Linear, roughly: Linear, rhs: Array) -> Array:
    def improve(_: Array, step: Array) -> Array:
        return step + roughly(rhs - product(step))

    return fori_loop(0, _FIXED_REFINEMENTS, improve, 0 * rhs)


def solve_anchored(
    anchor: Anchor, unknowns: Array, rhs: Array, transposed: bool, checked: bool
) -> Array:
    """Solve with the Jacobian of the anchor's `equations`, or with its transpose."""
    solve, solve_transposed = anchored_solvers(anchor, unknowns, checked)
    return solve_transposed(rhs) if transposed else solve(rhs)


def anchored_solvers(anchor: Anchor, unknowns: Array, checked: bool) -> tuple[Linear, Linear]:
    """Both, from one factorisation."""
    rough, rough_transposed = _rough_solvers(anchor)
    refine = _refined if checked else _refined_unchecked
    constant = functools.partial(equations, anchor, anchor.program, anchor.eps)

    def solve(rhs: Array) -> Array:
        _, product = jax.linearize(constant, unknowns)
        return refine(anchor, product, rough, rhs)

    def solve_transposed(rhs: Array) -> Array:
        _, pullback = jax.vjp(constant, unknowns)
        return refine(anchor, lambda y: pullback(y)[0], rough_transposed, rhs)

    return solve, solve_transposed


def solve_linearised(
    anchor: Anchor,
    program: Program,
    eps: Scalar,
    unknowns: Array,
    rhs: Array,
    solvers: tuple[Linear, Linear],
) -> Array:
    """Solve with the Jacobian of the `equations`, differentiably."""
    solve, solve_transposed = solvers
    jacobian = functools.partial(push, functools.partial(equations, anchor, program, eps), unknowns)
    return lax.custom_linear_solve(
        jacobian, rhs, lambda _, rhs: solve(rhs), lambda _, rhs: solve_transposed(rhs)
    )
