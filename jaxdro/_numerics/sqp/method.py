"""The iteration: a line search on f + penalty·(worst violation), with a second-order correction.

Each pass of the one loop evaluates the functions once, derivatives included, and then accepts the
trial point or picks another. So the functions are traced and compiled once.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int32, PyTree

from jaxdro._core.arrays import Scalar, Vector, largest, select
from jaxdro._core.status import Status, first_status
from jaxdro._numerics.control import cond, while_loop
from jaxdro._numerics.sqp import curvature
from jaxdro._numerics.sqp.problem import Evaluation, SmoothProblem
from jaxdro._numerics.sqp.subproblem import Plan, blank_plan, plan_step

RUNNING = -1
_OPENING, _FIRST_TRIAL, _CORRECTING, _BACKTRACKING = range(4)
# Evaluations in a row that may pass without a decrease beyond rounding.
_MOST_IDLE = 30


class Iterate(NamedTuple):
    """A point, and all that a warm start on a nearby problem can reuse.

    Attributes:
        plan: The next step from x, with the latest multipliers.
        caution: The damping factor of `plan_step`.
        criticality: The greater of the Lagrangian's slope and the complementarity residual.
        steps: The accepted steps so far, over all calls.
        evaluations: The evaluations so far, over all calls.
    """

    x: Vector
    at: Evaluation
    plan: Plan
    memory: PyTree
    caution: Scalar
    criticality: Scalar
    status: Int32[Array, ""]
    steps: Int32[Array, ""]
    evaluations: Int32[Array, ""]


class Goal(NamedTuple):
    """When to stop.

    Attributes:
        decrease: A further decrease of f, relative to its scale, that is not worth a step.
        violation: A relative violation that counts as none.
        criticality: A criticality at which to stop whatever the rest says; 0 for none.
        max_steps: The limit on `Iterate.steps`.
    """

    decrease: Scalar
    violation: Scalar
    criticality: Scalar
    max_steps: Int32[Array, ""]


class _Search(NamedTuple):
    iterate: Iterate
    multipliers: Float[Array, " m"]
    trial: Vector
    length: Scalar
    phase: Int32[Array, ""]
    idle: Int32[Array, ""]


def first_iterate(problem: SmoothProblem, x: Vector, extra: PyTree) -> Iterate:
    """A cold start at x, not yet evaluated. `extra` is an example of what the functions return."""
    x, count, size = problem.clip(x), problem.inequalities + problem.equalities, len(x)
    zero, none = jnp.zeros((), x.dtype), jnp.int32(0)
    shapes = (count,), (size,), (count, size), (size, size) if problem.exact else None
    parts = [None if shape is None else jnp.zeros(shape, x.dtype) for shape in shapes]
    at = Evaluation(zero, *parts, zero, extra)  # type: ignore[arg-type, call-arg]
    memory = curvature.empty_memory(problem, x)
    caution = zero + (0.1 if problem.exact else 10)
    return Iterate(x, at, blank_plan(x, count), memory, caution, zero, none + RUNNING, none, none)


def _merit(problem: SmoothProblem, plan: Plan, objective: Scalar, constraints: Array) -> Scalar:
    return objective + plan.penalty * plan.violation(problem, constraints)


def _promise(problem: SmoothProblem, iterate: Iterate) -> Scalar:
    """The decrease in the merit function that the linear model promises for the whole step."""
    plan, at = iterate.plan, iterate.at
    mended = plan.violation(problem, at.constraints) - plan.leftover
    return plan.penalty * mended - at.gradient @ plan.step


def _noise(problem: SmoothProblem, iterate: Iterate) -> Scalar:
    at = iterate.at
    size = (
        jnp.abs(at.objective) + at.scale + largest(at.gradient * iterate.x) + iterate.plan.penalty
    )
    return 8 * jnp.finfo(size.dtype).eps * size


def _shorter(length: Scalar, promise: Scalar, rise: Scalar, end_slope: Scalar) -> Scalar:
    """The next length, from a parabola or, at a kink, from where the two tangents meet."""
    parabola = promise * length / (2 * (rise + promise * length))
    kink = (end_slope * length - rise) / ((end_slope + promise) * length)
    share = jnp.where(
        (kink > 0) & (kink < 0.45), jnp.minimum(parabola, kink), jnp.maximum(parabola, 0.1)
    )
    return length * jnp.where(jnp.isfinite(share + rise), jnp.clip(share, 1e-3, 0.5), 0.25)


def _criticality(problem: SmoothProblem, iterate: Iterate) -> Scalar:
    plan, at, split = iterate.plan, iterate.at, problem.inequalities
    force = at.force(plan.multipliers)
    if problem.bounds is not None:
        force = jnp.clip(force, iterate.x - problem.bounds[1], iterate.x - problem.bounds[0])
    slack = jnp.minimum(-at.constraints[:split], plan.multipliers[:split])
    return largest(jnp.concatenate([force, slack, at.constraints[split:]]))


def has_run_off(x: Vector, objective: Scalar, unit: Scalar) -> Array:
    """Whether descent has led so far that the problem counts as unbounded."""
    limits = jnp.finfo(x.dtype)
    return (objective < 0) & (
        (largest(x) > unit / limits.eps**1.5) | (objective < -(limits.max**0.75))
    )


def _verdict(
    problem: SmoothProblem, iterate: Iterate, goal: Goal, stagnant: Array, stuck: Array
) -> Int32[Array, ""]:
    """Test the optimality conditions. `stagnant` and `stuck` say that progress has ended."""
    plan, at, eps = iterate.plan, iterate.at, float(jnp.finfo(iterate.x.dtype).eps)
    extent, size = problem.extent(iterate.x), jnp.abs(at.objective) + at.scale
    violation = plan.violation(problem, at.constraints)
    # Damping shortens the step, and so hides some of the decrease that is left.
    hidden = jnp.maximum(iterate.caution, 1)
    left, stride = plan.decrement * hidden, largest(plan.step / extent) * hidden
    room = jnp.abs(at.constraints) - problem.violations(at.constraints)
    slack = jnp.abs(plan.multipliers) @ room + jnp.abs(plan.bound_force @ plan.step)
    tight = ((left <= goal.decrease * at.scale) | (stride <= 4 * eps)) & (
        violation <= goal.violation
    )
    tight &= slack <= goal.decrease * at.scale + goal.violation * plan.force
    # What is still a success once rounding has stopped the progress.
    loose = jnp.maximum(eps**0.5 * (1 if eps < 1e-10 else 0.1), goal.violation)
    near = (left <= jnp.maximum(eps**0.65, goal.decrease) * size) | (stride <= eps**0.5)
    near &= (violation <= loose) & (slack <= loose * (size + plan.force))
    optimal = tight | (near & (stagnant | stuck))
    if not problem.exact:
        # A quasi-Newton model can be wrong about the decrease, so the slope must agree.
        slope = largest((at.force(plan.multipliers) + plan.bound_force) * extent)
        flat = jnp.maximum(eps**0.25, goal.decrease**0.5) * (size + plan.force)
        optimal &= (slope <= flat) | (stride <= 4 * eps)
    hopeless = violation - plan.leftover <= jnp.where(stuck, 1e-2, eps**0.5) * violation + 8 * eps
    return first_status(
        (
            (optimal & ~(plan.elastic & (violation > loose)))
            | (iterate.criticality < goal.criticality),
            Status.SUCCESS,
        ),
        (
            (violation > loose)
            & hopeless
            & (stuck | (left <= eps**0.5 * plan.penalty * violation)),
            Status.INFEASIBLE,
        ),
        (
            (violation <= loose) & has_run_off(iterate.x, at.objective, problem.unit),
            Status.UNBOUNDED,
        ),
        (stuck, Status.STALLED),
        (iterate.steps >= goal.max_steps, Status.MAX_STEPS),
        otherwise=jnp.int32(RUNNING),
    )


def _pass(problem: SmoothProblem, goal: Goal, search: _Search) -> _Search:
    """Evaluate the trial point, and decide where to go from there."""
    old, length, phase = search.iterate, search.length, search.phase
    plan, opening = old.plan, phase == _OPENING
    x = problem.clip(old.x + search.trial)
    share = jnp.where(opening, 1, jnp.minimum(length, 1))
    multipliers = search.multipliers + share * (plan.multipliers - search.multipliers)
    at = problem.evaluate(x, multipliers, old.at.extra)
    finite = at.is_finite()

    promise, noise = _promise(problem, old), _noise(problem, old)
    before = _merit(problem, plan, old.at.objective, old.at.constraints)
    rise = _merit(problem, plan, at.objective, at.constraints) - before
    end_slope = at.force(multipliers) @ plan.step
    accepted = finite & (opening | (rise <= noise - 1e-4 * length * promise))
    correct = (phase == _FIRST_TRIAL) & finite & ~accepted & (len(multipliers) > 0)
    correct &= plan.violation(problem, at.constraints) > plan.leftover

    memory = old.memory
    if not (problem.exact or curvature.is_limited(problem, len(x))):
        change = at.force(multipliers) - old.at.force(multipliers)
        updated = curvature.bfgs_update(memory, x - old.x, change, problem.extent(x))
        memory = jnp.where(opening, memory, updated)
    factor = jnp.where(
        phase == _BACKTRACKING, jnp.minimum(1 / length, 10), jnp.where(opening, 1, 1 / 8)
    )
    caution = jnp.clip(old.caution * factor, 1e-12, 100)
    moved = old._replace(x=x, at=at, memory=memory, caution=caution, steps=old.steps + ~opening)
    new = select(accepted, moved, old)

    # The correction aims at the constraints as they turned out at the end of the step.
    constraints = jnp.where(
        correct, at.constraints - old.at.jacobian @ (x - old.x), new.at.constraints
    )
    fresh, memory = cond(
        accepted | correct,
        lambda: plan_step(problem, new.x, new.at, constraints, plan, new.memory, new.caution),
        lambda: (plan, new.memory),
    )
    new = new._replace(plan=select(accepted, fresh, plan), memory=memory)
    new = new._replace(criticality=_criticality(problem, new), evaluations=old.evaluations + 1)

    # Where the function is still falling steeply at the end of a step, the next one goes further.
    steep = (phase == _FIRST_TRIAL) & (end_slope < -promise / 4) & (not problem.is_constrained)
    longer = jnp.where(steep & (rise < -noise), jnp.minimum(2 * length, 8), 1)
    shorter = jnp.where(
        length > 1, 1, _shorter(length, promise, jnp.where(finite, rise, jnp.nan), end_slope)
    )
    length = jnp.where(accepted, longer, jnp.where(correct, length, jnp.where(opening, 0, shorter)))
    idle = jnp.where(accepted & (opening | (rise < -noise)), 0, search.idle + 1)

    stagnant = accepted & ~opening & (rise > -noise) & (fresh.decrement > plan.decrement / 4)
    negligible = ~(largest(length * new.plan.step / problem.extent(x)) > jnp.finfo(x.dtype).eps)
    stuck = (~accepted & (negligible | (search.length * promise < noise / 8))) | (
        idle >= _MOST_IDLE
    )
    status = _verdict(problem, new, goal, stagnant, stuck | ~jnp.isfinite(new.plan.decrement))
    # A guess that is not finite is dropped for the point that it was made from.
    lost = jnp.where(jnp.any(search.trial != 0) & (idle < 2), RUNNING, Status.NONFINITE)
    return _Search(
        new._replace(status=jnp.where(opening & ~accepted, lost, status).astype(jnp.int32)),
        jnp.where(accepted, multipliers, search.multipliers),
        jnp.where(correct, fresh.step, jnp.where(length > 0, length * new.plan.step, 0)),
        length,
        jnp.select(
            [accepted, correct, opening], [_FIRST_TRIAL, _CORRECTING, _OPENING], _BACKTRACKING
        ).astype(jnp.int32),
        idle,
    )


def solve_smooth(
    problem: SmoothProblem,
    start: Iterate,
    goal: Goal,
    *,
    guess: Vector | None = None,
    report: Callable[[Iterate], None] | None = None,
) -> Iterate:
    """Iterate from `start`, or from start.x + guess, to a point that meets `goal`.

    A step is damped Newton if there are no constraints, and otherwise solves a quadratic program.
    Trial points stay within the bounds, and one where anything is not finite is stepped back from.
    `report` is called under trace after each evaluation.
    """

    def iterate(search: _Search) -> _Search:
        search = _pass(problem, goal, search)
        if report is not None:
            report(search.iterate)
        return search

    search = _Search(
        start._replace(status=jnp.int32(RUNNING)),
        start.plan.multipliers,
        jnp.zeros_like(start.x) if guess is None else guess,
        jnp.ones((), start.x.dtype),
        jnp.int32(_OPENING),
        jnp.int32(0),
    )
    with jax.default_matmul_precision("highest"):
        return while_loop(lambda s: s.iterate.status == RUNNING, iterate, search).iterate
