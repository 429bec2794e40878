"""The one check behind SUCCESS, INFEASIBLE and UNBOUNDED of a smooth problem.

It sees a point, its evaluation and multipliers, and not how they were found. From these it takes
its own units and its own face. It estimates by how much the objective could still fall, and
compares that with the objective's own value. Large terms, as those of a far iterate or a huge
multiplier, excuse their rounding errors and nothing more.

A point passes if

    1. it is feasible                                         `feasibility`
    2. the KKT residuals leave next to nothing to gain        `findings.py`, `_gains_are_negligible`
    3. its Hessian was taken with about the final multipliers `_hessian_is_current`
    4. no feasible direction curves down                      `rays.negative_curvature`

A tolerance that the user has given on the gap replaces 2. One on the criticality replaces 1 and 2.

Multipliers that give the objective no weight claim that the violation cannot fall, as in Fritz
John's conditions. The violation then takes the objective's place, so INFEASIBLE is local.

UNBOUNDED needs a feasible point whose value is near overflow (`rays.is_far`), and a ray from it
along which the model falls for ever (`rays.falls_for_ever`).

Where an evaluation has no Hessian, a quasi-Newton model stands in, and the slopes themselves must
be small too. Without any curvature, a minimum whose value is 0 would have no scale to be judged by.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxdro._core.arrays import Scalar, Vector, join, largest, positive_or
from jaxdro._core.precision import ROUNDINGS
from jaxdro._smooth import rays
from jaxdro._smooth.face import ActiveSet, face_of
from jaxdro._smooth.findings import Findings, examine, examine_along
from jaxdro._smooth.goal import ACCEPTABLY, FULLY, Goal, Passed, Tiers, least_sizes, roundings
from jaxdro._smooth.model import Model, Units, build_model, natural_units, scaled, unscaled
from jaxdro._smooth.problem import ByFunction, Evaluation, Matrix, Problem, Rows

# A point is as good as the floats this many roundings away.
_NEIGHBOURS = 2
# Without a Hessian, a slope must be below this power of the epsilon, too.
_SLOPE_POWER = 0.25
# A smoothed function is infeasible only if the smoothing is at most this share of its violation.
_VIOLATION_SHARE = 0.1
# Errors are upper bounds that the true ones stay well below, so they may be so many tolerances.
_BIAS_TOLERANCES = 5
# A slope of so many tolerances must be matched by its curvature. Lesser ones count by their gains.
_STEEP = 10
# The Hessian is trusted if its multipliers are within the first share of the final ones. Where they
# are not unique they never settle, and an excess of less than the second is acceptable.
_MULTIPLIER_DRIFTS = 0.25, 3.0


class Multipliers(NamedTuple):
    """Those of the rows, and of the bounds: below 0 at a lower one, and above 0 at an upper."""

    rows: Rows
    bounds: Vector


class Verdict(NamedTuple):
    """If it is `infeasible`, the others speak of the violation, and so prove that or do not.

    Attributes:
        optimal: Whether the goal is met.
        acceptable: Whether the point will do if progress has ended.
        unbiased: Whether the functions' errors are too small to matter. Its two tiers differ only
            in the floor under |x|.
        infeasible: Whether the multipliers claim so. That is proved only if the point also passes.
        gap: What could still be gained, in the user's units.
        size: What the tolerances are relative to.
        criticality: The greatest KKT residual, in the user's units.
    """

    optimal: Bool[Array, ""]
    acceptable: Bool[Array, ""]
    unbiased: Passed
    infeasible: Bool[Array, ""]
    unbounded: Bool[Array, ""]
    gap: Scalar
    size: Scalar
    criticality: Scalar


class Evidence(NamedTuple):
    """The multipliers that a verdict holds for, and a direction that refutes a minimum, or 0."""

    multipliers: Rows
    negative_curvature: Vector


class _Floors(NamedTuple):
    """What rounding alone leaves of the tests, in each tier and in the model's units.

    Attributes:
        value_terms: The size of the first-order terms of the Lagrangian's value.
        curvature_terms: That of its second-order terms.
        unreachable: The gain that lies between neighbouring floats.
        by_direction: The part of it that each of the face's directions may claim.
    """

    value_terms: Tiers
    curvature_terms: Tiers
    unreachable: Tiers
    by_direction: Float[Array, "2 directions"]


def constant_terms(problem: Problem, x: Vector, at: Evaluation) -> Rows:
    """|r − ∇rᵀx| + scale: the size of each row's tangent at 0."""
    return jnp.abs(at.values - at.gradients @ x) + at.scales[problem.owners]


def _allowances(
    problem: Problem, goal: Goal, x: Vector, at: Evaluation, typical_x: Vector
) -> Float[Array, "rows 2"]:
    """tolerance·(|r − ∇rᵀx| + scale) + rounding·|∇r|ᵀtypical_x, for each row r and each tier."""
    allowed = jnp.outer(constant_terms(problem, x, at), goal.residuals())
    return allowed + jnp.outer(jnp.abs(at.gradients) @ typical_x, roundings(x.dtype))


def feasibility(
    problem: Problem, goal: Goal, x: Vector, at: Evaluation, typical_x: Vector
) -> Passed:
    """Whether each constraint's violation is within the greatest allowance of its pieces."""
    allowed = _allowances(problem, goal, x, at, typical_x)
    violations = problem.violations(at.values)
    return jnp.all(violations[:, None] <= problem.by_function(allowed), 0)


def _geometric_mean(sizes: Float[Array, "2 n"]) -> Tiers:
    """Of those above 0, or 0 if there are none. One idle number moves it little."""
    return jnp.nan_to_num(jnp.exp(jnp.mean(jnp.log(sizes), 1, where=sizes > 0)))


def _criticality(problem: Problem, model: Model, found: Findings, units: Units) -> Scalar:
    """The measure (3.3) of Milz and Ulbrich: the greatest KKT residual, in the user's units.

    max(‖x − clip(x − ∇L)‖∞, ‖min(−c, λ)‖∞, ‖h‖∞)
    """
    typical_x = units.typical_x
    slope = found.lagrangian_slope * units.functions[0] / typical_x
    projected_slope = jnp.clip(slope, -model.upper * typical_x, -model.lower * typical_x)

    piece_rows = len(problem.owners) - problem.equality_count
    owners = problem.owners[:piece_rows]
    sizes = units.functions[owners]
    multipliers = found.multipliers[:piece_rows] * units.functions[0] / sizes
    slacks = -model.values[:piece_rows] * sizes
    complementarity = jnp.minimum(slacks, multipliers) * (owners > 0)

    equality_units = units.functions[1 + problem.inequality_count :]
    equalities = model.values[len(problem.owners) :] * equality_units
    return largest(join(projected_slope, complementarity, equalities))


def _floors(problem: Problem, model: Model, found: Findings, typical_x: Vector) -> _Floors:
    """The terms that rounding errors grow with, and the gain that no float can realise.

    x is known only to a share δ of itself: 2ε in the full tier, and a sixteenth of `resolution` in
    the acceptable one. At a minimum, an error of δ·x costs about

        unreachable = δ²·Σ |Hⱼⱼ|·xⱼ²

    All terms vanish where x does, so each sum gets one more term from the floor under |x|.
    """
    dtype = model.size.dtype
    eps = jnp.finfo(dtype).eps
    least_x = least_sizes(problem, typical_x)
    objective_slopes = jnp.max(jnp.abs(model.slopes * model.pieces[:, None]), 0)
    value_terms = found.terms + _geometric_mean(objective_slopes * least_x)
    curvature_terms = found.curvature @ model.position**2
    curvature_terms += _geometric_mean(found.curvature * least_x * least_x)

    delta_squared = jnp.maximum(roundings(dtype) / ROUNDINGS, _NEIGHBOURS * eps) ** 2
    unreachable = delta_squared * curvature_terms
    # In |x₀ − 1|^1.1 + x₁², the huge curvature near the cusp must not excuse a gain along x₁.
    # So a direction v may claim at most 1/ε times what the error costs by its own curvature,
    # which is δ²·‖x‖∞²·|v|ᵀ|H||v|.
    extent = jnp.maximum(largest(model.position), jnp.max(least_x, 1))
    own = jnp.outer(delta_squared * extent**2 / eps, found.direction_terms)
    return _Floors(
        value_terms=value_terms,
        curvature_terms=curvature_terms,
        unreachable=unreachable,
        by_direction=jnp.minimum(unreachable[:, None], own),
    )


def _gains_are_negligible(
    goal: Goal,
    model: Model,
    found: Findings,
    floors: _Floors,
    infeasible: Bool[Array, ""],
    has_hessian: Bool[Array, ""],
) -> Passed:
    """The first-order test. With the objective's size S, and the gains less their floors,

        Σ gainₖ over the steep directions ≤ decrease·S
        Σ gainₖ over all directions       ≤ residual·S
        complementarity + imbalance       ≤ residual·S + rounding·terms + unreachable

    In the full tier, S leaves out a constant term that dwarfs what a step can change.
    """
    dtype = model.size.dtype
    size = jnp.stack([model.variation(), model.size])
    allowed_residual = goal.residuals() * size
    gains = jnp.maximum(found.gains - floors.by_direction, 0)

    # A slight slope costs a minimum little. But it may lead to a feasible point, however far.
    is_steep = infeasible | (found.slopes > _STEEP * allowed_residual[:, None])
    passed = jnp.sum(gains * is_steep, 1) <= goal.decreases() * size
    passed &= jnp.sum(gains, 1) <= allowed_residual
    allowed = allowed_residual + roundings(dtype) * floors.value_terms + floors.unreachable
    passed &= found.complementarity + found.imbalance <= allowed

    # A quasi-Newton matrix that is too large hides a gain. So the slopes must be small as well,
    # unless that matrix puts the minimum within rounding of x.
    slope_share = jnp.maximum(jnp.finfo(dtype).eps ** _SLOPE_POWER, jnp.sqrt(goal.decreases()))
    is_flat = largest(found.slopes) <= slope_share * size
    return passed & (has_hessian | is_flat | (found.gap <= floors.unreachable))


def _is_unbiased(
    goal: Goal, model: Model, found: Findings, floors: _Floors, infeasible: Bool[Array, ""]
) -> Passed:
    """Whether the smoothing is too slight to matter: bias ≤ share·size + rounding·terms."""
    # At a kink the slope is about the geometric mean of the smoothing and the curvature.
    terms = floors.value_terms + jnp.sqrt(found.bias * floors.curvature_terms)
    share = jnp.where(infeasible, _VIOLATION_SHARE, _BIAS_TOLERANCES * goal.residuals()[ACCEPTABLY])
    rounding = roundings(model.size.dtype)[ACCEPTABLY]
    return found.bias <= share * model.size + rounding * terms


def _first_order(
    problem: Problem,
    goal: Goal,
    model: Model,
    found: Findings,
    units: Units,
    infeasible: Bool[Array, ""],
    has_hessian: Bool[Array, ""],
) -> Verdict:
    """The verdict of the gains alone."""
    floors = _floors(problem, model, found, units.typical_x)
    passed = _gains_are_negligible(goal, model, found, floors, infeasible, has_hessian)

    # The user's own tolerances, which are 0 unless given, are in the user's units.
    unit = units.of_objective(infeasible)
    gap = found.gap * unit
    criticality = _criticality(problem, model, found, units)
    passed |= ~infeasible & ((gap < goal.gap) | (criticality < goal.criticality))

    # Near overflow, the model's slopes underflow.
    eps = jnp.finfo(model.size.dtype).eps
    passed &= jnp.isfinite((unit + largest(units.typical_x)) / eps + floors.curvature_terms)
    return Verdict(
        optimal=passed[FULLY],
        acceptable=passed[ACCEPTABLY],
        unbiased=_is_unbiased(goal, model, found, floors, infeasible),
        infeasible=infeasible,
        unbounded=jnp.bool(False),
        gap=gap,
        size=model.size * unit,
        criticality=criticality,
    )


def _units_of_violations(problem: Problem, at: Evaluation, rows: Rows, units: Units) -> ByFunction:
    """Those in which all the violations that have weight are equal, and the others are less.

    Violations v with weights w get the units v/(wᵀv), so each measures wᵀv, and the others at most
    half of that. The claim of infeasibility is then that x minimises the greatest of them.
    """
    violations = problem.violations(at.values)
    weights = problem.weights(rows)
    tied = violations / positive_or(weights @ violations, jnp.inf)
    others = jnp.maximum(units.functions, 2 * tied)
    return jnp.where(weights * tied > 0, tied, others)


def _active_set(model: Model, rows: Rows, bounds: Vector) -> ActiveSet:
    """What has a multiplier, or has no room at all. The piece with the most weight leads."""
    sides = jnp.where(model.lower == model.upper, -1, jnp.sign(bounds)).astype(jnp.int8)
    lead = jnp.argmax(jnp.where(model.pieces, rows, -1))
    return ActiveSet(model.equalities | (rows > 0), sides, lead)


def _idle_weights(
    problem: Problem, goal: Goal, x: Vector, at: Evaluation, typical_x: Vector
) -> ByFunction:
    """The weight that the Hessian gave to pieces that lie clearly below their function's top."""
    slacks = problem.by_function(at.values)[problem.owners] - at.values
    # Where the pieces all meet at x = 0, their slacks shrink only as fast as their terms.
    floored_x = typical_x * jnp.maximum(least_sizes(problem, typical_x)[ACCEPTABLY], 1)
    is_idle = slacks > _allowances(problem, goal, x, at, floored_x)[:, ACCEPTABLY]
    return problem.weights(at.multipliers * is_idle)


def _hessian_is_current(
    problem: Problem, goal: Goal, x: Vector, at: Evaluation, rows: Rows, units: Units
) -> Passed:
    """Whether the evaluation's Hessian was taken with about these multipliers.

    With each function's old and new sum of multipliers, times its unit, the two tiers ask that

        Σ (|new − old| + idle) ≤ share·Σ |new|,   and   Σ (|old| − |new|) ≤ share·Σ |new|

    The first sees a change of sign, and weight that was `idle`, so the curvature of a wrong piece.
    The second counts only once the point has been evaluated again with its own multipliers. There,
    old weights that were too great overstate the curvature, and so would hide a gain.
    """
    new = problem.by_function(rows, jnp.sum)
    old = problem.by_function(at.multipliers, jnp.sum)
    change = jnp.abs(new - old)
    if problem.pieces > 1:
        change += _idle_weights(problem, goal, x, at, units.typical_x)
    drift = jnp.stack([change, jnp.abs(old) - jnp.abs(new)]) @ units.functions
    allowed = jnp.array(_MULTIPLIER_DRIFTS, drift.dtype) * (jnp.abs(new) @ units.functions)
    agree_on_objective = (old[0] == 0) == (new[0] == 0)
    return agree_on_objective & (drift <= allowed)


def _is_unbounded(problem: Problem, model: Model, x: Vector, at: Evaluation, units: Units) -> Array:
    is_far = rays.is_far(problem.objective(at.values))
    return is_far & rays.falls_for_ever(problem, model, x, units.typical_x)


def check(
    problem: Problem,
    goal: Goal,
    x: Vector,
    at: Evaluation,
    multipliers: Multipliers,
    stand_in: Matrix,
) -> tuple[Verdict, Evidence]:
    """Judge x. The `stand_in` counts only if the evaluation lacks the true Hessian."""
    hessian = problem.hessian_or(at, stand_in)
    infeasible = problem.drops_objective(multipliers.rows)
    units = natural_units(problem, x, at, jnp.diag(hessian))
    feasible = feasibility(problem, goal, x, at, units.typical_x)
    if any(problem.counts):
        tied = _units_of_violations(problem, at, multipliers.rows, units)
        units = units._replace(functions=jnp.where(infeasible, tied, units.functions))

    # The KKT residuals, on the face that the multipliers name.
    model = build_model(problem, x, at, hessian, units, infeasible)
    rows = scaled(problem, multipliers.rows, units, infeasible)
    face = face_of(model, _active_set(model, rows, multipliers.bounds))
    found = examine(model, face, rows)
    fitted = unscaled(problem, found.multipliers, units, infeasible)
    has_hessian = problem.knows_hessian(at)
    verdict = _first_order(problem, goal, model, found, units, infeasible, has_hessian)
    passed = jnp.stack([verdict.optimal, verdict.acceptable])

    # A minimum must be feasible, by this check's measure or by the user's criticality, which holds
    # the violations too. A proof of infeasibility needs a point that is clearly not.
    meets_criticality = verdict.criticality < goal.criticality
    passed &= jnp.where(infeasible, ~feasible[ACCEPTABLY], feasible | meets_criticality)

    # The second-order conditions.
    passed &= _hessian_is_current(problem, goal, x, at, fitted, units)
    descent = rays.negative_curvature(problem, model, face, found, passed[ACCEPTABLY])
    passed &= ~descent.any()

    verdict = verdict._replace(
        optimal=passed[FULLY],
        acceptable=passed[ACCEPTABLY],
        unbounded=feasible[ACCEPTABLY] & ~infeasible & _is_unbounded(problem, model, x, at, units),
    )
    return verdict, Evidence(fitted, descent * units.typical_x)


def check_along(problem: Problem, goal: Goal, x: Vector, at: Evaluation, newton: Vector) -> Verdict:
    """Judge x without constraints, with a limited-memory `newton` step in place of a Hessian."""
    no = jnp.bool(False)
    units = natural_units(problem, x, at, jnp.zeros_like(x))
    model = build_model(problem, x, at, None, units, restoring=no)
    found = examine_along(model, newton / units.typical_x)
    verdict = _first_order(problem, goal, model, found, units, infeasible=no, has_hessian=no)
    return verdict._replace(unbounded=_is_unbounded(problem, model, x, at, units))
