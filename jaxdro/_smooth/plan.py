"""What the method makes of one evaluated point: the check's verdict, a step, a merit function.

1. Build the model, in units that change only gradually from point to point.
2. Solve the predictor's quadratic program for an active set and multipliers. If its linearised
   constraints are inconsistent, reduce the worst violation instead.
3. Put x and those multipliers to the check.
4. Raise the merit function's penalties above the multipliers.
5. Minimise the model along the active face, or follow negative curvature that the check has found.
   Keep that step if the model rates it about as well as the predictor.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int32, PyTree

from jaxdro._core.arrays import Scalar, Vector, largest, select
from jaxdro._core.marks import apart
from jaxdro._core.precision import ROUNDINGS
from jaxdro._numerics.control import any_member, choose, while_loop
from jaxdro._smooth import quasi_newton, subproblem
from jaxdro._smooth.face import face_of
from jaxdro._smooth.goal import ACCEPTABLY, FULLY, Goal, least_sizes
from jaxdro._smooth.merit import Merit
from jaxdro._smooth.model import Model, Units, build_model, natural_units, units_at, unscaled
from jaxdro._smooth.optimality import Multipliers, Verdict, check, check_along, feasibility
from jaxdro._smooth.problem import Evaluation, Problem, Rows
from jaxdro._smooth.rays import is_far
from jaxdro._smooth.subproblem import FaceStep, Prediction

# The accelerated step is taken if it gains this share of what the predictor does.
_ACCELERATED_SHARE = 0.9
# It is not if putting the predictor on the face has made that longer than so many radii.
_LONGEST_BASE = 2


class Site(NamedTuple):
    """A point, its evaluation, and the quasi-Newton model."""

    x: Vector
    at: Evaluation
    memory: PyTree


class Proposal(NamedTuple):
    """The way on from a point.

    Attributes:
        trial: Where the step leads. `length` is in typical sizes.
        predicted_fall: The fall of the merit function that the model predicts.
        end_slope: The slope of the Lagrangian along the step that it predicts at the trial point.
        noise: The rounding error of the merit function.
        hidden_noise: That error, if its terms cancel unseen.
    """

    trial: Vector
    length: Scalar
    multipliers: Rows
    merit: Merit
    predicted_fall: Scalar
    end_slope: Scalar
    noise: Scalar
    hidden_noise: Scalar
    verdict: Verdict


class _Attempts(NamedTuple):
    """The predictor's program, and at most one fallback for it."""

    prediction: Prediction
    fell_back: Bool[Array, ""]
    made: Int32[Array, ""]


class _Subsolution(NamedTuple):
    """The predictor and its place on the face, in the `model` that was solved.

    That is the problem's own model unless its constraints were `inconsistent`.
    """

    model: Model
    prediction: Prediction
    base: FaceStep
    inconsistent: Bool[Array, ""]


def _paced(problem: Problem, site: Site, natural: Units, last: Units, growth: Array) -> Units:
    """The units for a step, in which the typical sizes are at most `growth` times the last ones."""
    most = jnp.maximum(growth * last.typical_x, jnp.abs(site.x))
    curvature = jnp.diag(problem.hessian_or(site.at, site.memory))
    units = units_at(problem, site.at, jnp.minimum(natural.typical_x, most), curvature)
    # The worst violation is one function only while its units stay put.
    kept = jnp.where(problem.drops_objective(site.at.multipliers), last.functions, units.functions)
    return units._replace(functions=kept.at[0].set(units.functions[0]))


def _solve_unconstrained(model: Model) -> _Subsolution:
    """The face is the whole space, so the accelerator does all the work."""
    prediction = subproblem.zero_step(model)
    base = FaceStep(face_of(model, prediction.active), prediction.step, prediction.multipliers)
    return _Subsolution(model=model, prediction=prediction, base=base, inconsistent=jnp.bool(False))


def _solve_constrained(
    problem: Problem,
    normal: Model,
    restoration: Model,
    radius: Scalar,
    *,
    nearly_feasible: Bool[Array, ""],
    far_down: Bool[Array, ""],
) -> _Subsolution:
    """Solve the `normal` model, or a fallback if its linearised constraints cannot be met.

    At a `nearly_feasible` point the fallback keeps the slight violations as they are. Elsewhere it
    is the `restoration` model. That also comes first if the objective is `far_down`, since only a
    feasible point can show that a problem is unbounded.
    """
    relaxed_values = jnp.where(normal.inequalities, jnp.minimum(normal.values, 0), normal.values)
    relaxed = normal._replace(values=jnp.where(normal.equalities, 0, relaxed_values))
    fallback = choose(nearly_feasible, relaxed, restoration)
    most_attempts = 2 if any(problem.counts) else 1  # Bounds alone are never inconsistent.

    # The attempts are a loop so that the quadratic program is compiled once.
    def attempt(last: _Attempts) -> _Attempts:
        model = choose(last.made == 0, normal, fallback)
        is_fallback = last.made > 0
        wanted = ~last.prediction.solved & (is_fallback | nearly_feasible | ~far_down)
        prediction = subproblem.predict(model, radius, problem.equality_count, wanted)
        return _Attempts(
            prediction=choose(wanted, prediction, last.prediction),
            fell_back=last.fell_back | (wanted & is_fallback),
            made=last.made + 1,
        )

    def is_going(last: _Attempts) -> Bool[Array, ""]:
        return any_member(~last.prediction.solved) & (last.made < most_attempts)

    start = _Attempts(subproblem.zero_step(normal), jnp.bool(False), jnp.int32(0))
    end = while_loop(is_going, attempt, start)
    model = choose(end.fell_back, fallback, normal)
    return _Subsolution(
        model=model,
        prediction=end.prediction,
        base=subproblem.refine_active_set(model, end.prediction, radius),
        inconsistent=end.fell_back,
    )


def _proposed_multipliers(
    problem: Problem, at: Evaluation, solved: _Subsolution, units: Units, restoring: Array
) -> Multipliers:
    """Those of the subproblem's face, in the user's units. A held bound takes its entry of ∇L."""
    rows = unscaled(problem, solved.model.admissible(solved.base.multipliers), units, restoring)
    return Multipliers(rows, solved.base.face.active.sides * jnp.abs(rows @ at.gradients))


def _better_step(
    solved: _Subsolution,
    change: Vector,
    radius: Scalar,
    predicted_fall: Callable[[Vector], Scalar],
    noise: Scalar,
) -> tuple[Vector, Scalar]:
    """The base step plus the feasible part of `change`, or else the predictor. And its length."""
    model = solved.model
    predictor = solved.prediction.step
    base = solved.base.step
    share = subproblem.ratio_test(model, solved.base, change)
    accelerated = jnp.clip(base + share * change, model.lower, model.upper)
    needed_fall = _ACCELERATED_SHARE * predicted_fall(predictor) - noise
    is_taken = predicted_fall(accelerated) >= needed_fall
    is_taken &= largest(base) <= _LONGEST_BASE * radius
    # Each part is measured in the norm of its own trust region.
    length = jnp.maximum(share * jnp.linalg.norm(change), largest(base))
    return select(is_taken, (accelerated, length), (predictor, largest(predictor)))


def _cancelled_noise(problem: Problem, model: Model, typical_x: Vector, unit: Scalar) -> Scalar:
    """ε·Σ |Hⱼⱼ|·xⱼ²: the rounding error of a quadratic that was multiplied out, at its minimum."""
    assert model.hessian is not None
    position = jnp.maximum(model.position, least_sizes(problem, typical_x)[ACCEPTABLY])
    return jnp.finfo(unit.dtype).eps * unit * (jnp.abs(jnp.diag(model.hessian)) @ position**2)


@apart
def plan_step(
    problem: Problem, goal: Goal, site: Site, last: Merit, radius: Scalar, growth: Array
) -> Proposal:
    """Solve the subproblem within the radius, and put x with its multipliers to the check."""
    x = site.x
    at = site.at
    hessian = problem.hessian_or(at, site.memory)
    natural = natural_units(problem, x, at, jnp.diag(hessian))
    feasible = feasibility(problem, goal, x, at, natural.typical_x)
    units = _paced(problem, site, natural, last.units, growth)
    typical_x = units.typical_x

    # The predictor.
    normal = build_model(problem, x, at, hessian, units, restoring=jnp.bool(False))
    if problem.is_constrained:
        solved = _solve_constrained(
            problem,
            normal,
            build_model(problem, x, at, hessian, units, restoring=jnp.bool(True)),
            radius,
            nearly_feasible=feasible[ACCEPTABLY],
            far_down=is_far(problem.objective(at.values)),
        )
    else:
        solved = _solve_unconstrained(normal)
    model = solved.model
    restoring = solved.inconsistent & ~feasible[ACCEPTABLY]

    # The check.
    proposed = _proposed_multipliers(problem, at, solved, units, restoring)
    verdict, evidence = check(problem, goal, x, at, proposed, site.memory)

    # The merit function φ. Its penalties exceed the predictor's multipliers and the check's.
    of_predictor = unscaled(problem, solved.prediction.multipliers, units, restoring)
    weights = jnp.maximum(problem.weights(evidence.multipliers), problem.weights(of_predictor))
    merit = last.following(units, restoring, weights)
    unit = units.of_objective(restoring)
    values = problem.from_top(at.values, at.values)
    noise = unit * (jnp.abs(solved.base.multipliers) @ model.noise())

    def curvature(step: Vector) -> Scalar:
        assert model.hessian is not None
        return unit * (step @ model.hessian @ step)

    def predicted_fall(step: Vector) -> Scalar:
        """φ(r) − φ(r + ∇r·d) − ½·dᵀHd, for the rows r."""
        linearised = values + at.gradients @ (step * typical_x)
        after = merit.of(problem, linearised) + curvature(step) / 2
        return merit.of(problem, values) - after

    # The accelerator, or a step to the edge of the trust region along negative curvature.
    accelerator = subproblem.accelerate(model, solved.base, radius)
    escape = evidence.negative_curvature / typical_x
    change = jnp.where(escape.any(), radius * escape / jnp.linalg.norm(escape), accelerator)
    if problem.is_constrained:
        step, length = _better_step(solved, change, radius, predicted_fall, noise)
        # A step to a bound ends exactly on it.
        reached = [step <= model.lower, step >= model.upper]
        trial = problem.clip(jnp.select(reached, problem.limits, x + step * typical_x))
        # A violation that was kept calls for more room, however short the step.
        keeps_violation = solved.inconsistent & ~restoring & ~feasible[FULLY]
        length = jnp.where(keeps_violation, radius, length)
    else:
        length = jnp.linalg.norm(change)
        trial = x + change * typical_x

    # The predictions are for the step as it was rounded.
    moved = trial - x
    step = moved / typical_x
    return Proposal(
        trial=trial,
        length=length,
        multipliers=evidence.multipliers,
        merit=merit,
        predicted_fall=jnp.maximum(predicted_fall(step), 0),
        end_slope=evidence.multipliers @ at.gradients @ moved + curvature(step),
        noise=noise,
        hidden_noise=ROUNDINGS * (noise + _cancelled_noise(problem, model, typical_x, unit)),
        verdict=verdict,
    )


def plan_along(
    problem: Problem, goal: Goal, site: Site, last: Merit, radius: Scalar
) -> tuple[Proposal, PyTree]:
    """The same with limited memory, where the model is known along one direction only.

    For Newton's step d and fall = −gᵀd = dᵀHd, a share t of it gains fall·t·(1 − t/2).
    """
    x = site.x
    at = site.at
    units = natural_units(problem, x, at, jnp.zeros_like(x))
    model = build_model(problem, x, at, None, units, restoring=jnp.bool(False))
    newton, memory = quasi_newton.limited_step(site.memory, x, at.lagrangian_slope)
    fall = -newton @ at.lagrangian_slope
    length = largest(newton / units.typical_x)
    share = jnp.minimum(radius / length, 1)
    noise = units.functions[0] * model.noise()[0]
    proposal = Proposal(
        trial=x + share * newton,
        length=share * length,
        multipliers=at.multipliers,
        merit=last._replace(units=units),
        predicted_fall=fall * share * (1 - share / 2),
        end_slope=fall * share * (share - 1),
        noise=noise,
        hidden_noise=ROUNDINGS * noise,
        verdict=check_along(problem, goal, x, at, newton),
    )
    return proposal, memory
