"""Mehrotra's predictor-corrector method, from an infeasible start to the central path."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32, PyTree

from jaxdro._core.arrays import Scalar, select
from jaxdro._core.status import Status, first_status
from jaxdro._numerics.control import cond, while_loop
from jaxdro._numerics.derivatives import safe_divide
from jaxdro._numerics.interior_point.program import (
    Local,
    Point,
    Program,
    Residuals,
    accuracy,
    move,
)

_RUNNING = -1
# Steps without progress before giving up, and before settling for an acceptable point.
_PATIENCE, _PATIENCE_IF_ACCEPTABLE = 15, 2


class Outcome(NamedTuple):
    """The best point found, and a bound on how far its objective is from the optimum."""

    point: Point
    status: Int32[Array, ""]
    steps: Int32[Array, ""]
    gap: Scalar


class _State(NamedTuple):
    point: Point
    local: Local
    best: Outcome
    best_error: Scalar
    records: Float[Array, " 5"]
    idle: Int32[Array, ""]
    was_feasible: Bool[Array, ""]
    primal_settled: Bool[Array, ""]
    receded: Bool[Array, ""]


def _greatest(entries: PyTree) -> Scalar:
    leaves = [jnp.max(leaf, initial=0) for leaf in jax.tree.leaves(entries)]
    return functools.reduce(jnp.maximum, leaves)


def _products(point: Point) -> PyTree:
    return jax.tree.map(jnp.multiply, point.slack, point.dual)


def _off_centre(point: Point, target: Scalar) -> Scalar:
    return _greatest(jax.tree.map(lambda x: jnp.abs(x / target - 1), _products(point)))


def _lengths(
    program: Program, point: Point, step: Point, share: Scalar | float
) -> tuple[Scalar, Scalar]:
    """The primal and dual step lengths that go at most this share of the way to the boundary."""
    primal, dual = (
        share / jnp.maximum(_greatest(jax.tree.map(lambda x, dx: -dx / x, *pair)), share)
        for pair in ((point.slack, step.slack), (point.dual, step.dual))
    )
    return (primal, dual) if program.is_linear else (jnp.minimum(primal, dual),) * 2


def _recentre(
    program: Program, point: Point, solve: Callable[[PyTree], Point], aim: PyTree, goal: Scalar
) -> tuple[PyTree, Point]:
    """Gondzio's correctors: shift the aim of the few products that would block a longer step."""

    def correct(carry: tuple) -> tuple:
        best, trial, longest, count, _ = carry
        step = solve(trial)
        reach = _lengths(program, point, step, 1.0)
        length = reach[0] + reach[1]
        ahead = _products(move(point, step, *(jnp.minimum(1.5 * r + 0.1, 1) for r in reach)))
        shifts = jax.tree.map(
            lambda x: jnp.maximum(jnp.clip(x, goal / 10, 10 * goal) - x, -10 * goal), ahead
        )
        more = (length > 1.02 * longest) & (length < 1.7) & (count < program.correctors)
        following = jax.tree.map(jnp.add, trial, shifts)
        return select(~(length <= longest), (trial, step), best), following, length, count + 1, more

    start = (aim, point), aim, jnp.full_like(goal, -1), jnp.int32(0), jnp.bool(True)
    return while_loop(lambda carry: carry[-1], correct, start)[0]


def _step(program: Program, state: _State, target: Scalar) -> tuple[Point, Scalar]:
    """One predictor-corrector step towards the point where every s·z equals `target`."""
    point, local = state.point, state.local
    limits, products = accuracy(target.dtype), _products(point)
    count = program.total(jax.tree.map(jnp.ones_like, products))
    mean = safe_divide(program.total(products), count)

    # A residual that is as small as it can get is left alone. Without a strictly feasible point
    # there is no central path, but the problem that this residual perturbs has one.
    def unless(negligible: Array, residual: PyTree) -> PyTree:
        return jax.tree.map(lambda r: jnp.where(negligible & (target > 0), 0, r), residual)

    stationarity, *primal = local.residuals
    residuals = Residuals(
        unless(local.assessment.dual <= limits.dual / 4, stationarity),
        *unless(state.primal_settled, primal),
    )
    factors = program.factor(point, local, in_loop=True)
    aim = jax.tree.map(lambda product: target - product, products)
    predictor = program.direction(point, factors, residuals, aim, refine=False)
    reach = _lengths(program, point, predictor, 1.0)
    predicted = safe_divide(program.total(_products(move(point, predictor, *reach))), count)
    excess = jnp.maximum(mean - target, 0)
    caution = program.caution(local)
    kept = jnp.clip(safe_divide(predicted - target, excess), 0, 1) ** 3
    goal = target + excess * jnp.maximum(kept, caution)

    # The second-order term misleads if the predictor is blocked at once, or only has to centre.
    trust = jnp.minimum(1, 10 * jnp.minimum(*reach)) ** 2 * (1 - 2 * caution)
    trust = jnp.where((mean < 4 * target) & (_off_centre(point, target) > 0.7), 0, trust)
    aim = jax.tree.map(
        lambda now, drift: goal - now - jnp.minimum(trust * drift, jnp.maximum(now, goal) / 2),
        products,
        _products(predictor),
    )

    def solve(aim: PyTree, refine: bool = False) -> Point:
        return program.direction(point, factors, residuals, aim, refine=refine)

    if program.correctors:
        aim, rough = _recentre(program, point, solve, aim, goal)
        # A system this large is refined only once its conditioning can matter.
        late = state.best_error < limits.accept**0.75
        corrector = cond(late | (state.idle > 0), lambda: solve(aim, True), lambda: rough)
    else:
        corrector = solve(aim, True)
    share = 1 - jnp.clip(safe_divide(goal, mean), 1e-4, 1e-2) - caution / 5
    return program.advance(
        point, local, factors, corrector, _lengths(program, point, corrector, share)
    )


def _judge(
    program: Program, state: _State, point: Point, length: Scalar, target: Scalar, max_steps: int
) -> _State:
    """Examine a new point, keep the best one so far, and decide whether to stop."""
    limits, local = accuracy(target.dtype), program.examine(point)
    seen, products = local.assessment, _products(point)
    gap = program.total(products)
    centring = jnp.where(
        target > 0, _off_centre(point, target) / 10, safe_divide(gap, seen.value_scale)
    )
    # Without a strictly feasible point, a tiny residual times its huge multiplier rivals the gap.
    drift = safe_divide(jnp.maximum(seen.value_error - 2 * gap, 0), seen.value_scale)
    blurred = (target > 0) & (seen.blur > limits.accept / 2)
    drift = jnp.where(blurred, jnp.maximum(drift, 2 * limits.accept), drift)
    primal = seen.primal * (limits.accept / limits.accept_primal)
    off_centre = jnp.where(target > 0, 5 * centring, centring)
    error = jnp.max(jnp.stack([primal, seen.dual, off_centre, drift]))
    unmoved = ((length > 0.9) | (state.idle > 1)) & (
        seen.primal > state.local.assessment.primal / 2
    )
    settled = (state.primal_settled | unmoved) & (seen.primal <= limits.accept_primal / 2)
    settled |= seen.primal <= limits.primal
    converged = (jnp.maximum(seen.dual, jnp.maximum(centring, drift)) <= limits.dual) & settled

    # While the dual residual stands, iterates that run off are on their way to a certificate.
    errors = jnp.stack([seen.primal, seen.dual, centring, seen.value_error, 1 / seen.value_scale])
    open_errors = jnp.stack([seen.primal, seen.dual, centring, seen.dual, seen.dual]) > limits.dual
    progress = jnp.any((errors < 0.9 * state.records) & open_errors)
    progress = jnp.where(
        state.best_error <= limits.accept, error < 0.7 * state.best_error, progress
    )
    idle = jnp.where(progress, 0, state.idle + 1)
    best_error, steps = jnp.fmin(error, state.best_error), state.best.steps + 1
    acceptable = (best_error <= limits.accept) & ~program.relaxed
    stuck = jnp.isnan(error) | (idle >= jnp.where(acceptable, _PATIENCE_IF_ACCEPTABLE, _PATIENCE))
    receded = state.receded | seen.receding
    unbounded = seen.unbounded | (receded & (stuck | (steps >= max_steps)))
    status = first_status(
        (jnp.where(program.relaxed, seen.feasible, converged), Status.SUCCESS),
        (acceptable & (stuck | (steps >= max_steps)), Status.SUCCESS),
        (seen.infeasible & ~acceptable, Status.INFEASIBLE),
        (unbounded & ~acceptable & ~program.relaxed, Status.UNBOUNDED),
        (stuck, Status.STALLED),
        (steps >= max_steps, Status.MAX_STEPS),
        otherwise=jnp.int32(_RUNNING),
    )
    better = converged | (error <= state.best_error)
    best_point, gap = select(
        better, (point, gap + seen.value_error), (state.best.point, state.best.gap)
    )
    return _State(
        point,
        local,
        Outcome(best_point, status, steps, gap),
        best_error,
        jnp.where(errors < 0.9 * state.records, errors, state.records),
        idle,
        state.was_feasible | seen.feasible,
        settled,
        receded,
    )


def _warmed(cold: Point, warm: Point, target: Scalar, program: Program) -> Point:
    """A warm start, drawn towards the cold one for room to mend its residuals."""
    seen = program.examine(warm).assessment
    inside = _greatest(jax.tree.map(lambda x: target / x, _products(warm))) <= 1e3
    share = jnp.clip(3 * jnp.maximum(seen.primal, seen.dual), jnp.where(inside, 0, 1e-2), 1)
    usable = jnp.isfinite(share) & ~program.relaxed
    return select(usable, jax.tree.map(lambda c, w: w + share * (c - w), cold, warm), cold)


def solve_program(
    program: Program,
    target: Scalar,
    *,
    warm: Point | None = None,
    max_steps: int = 100,
    report: Callable[[Array, Scalar], None] | None = None,
) -> Outcome:
    """Find the point of the central path where s·z = target, or the optimum if `target` is 0.

    A run that ends in doubt is followed by one on the relaxed program, which settles whether there
    is a feasible point. Both runs share one compiled loop.

    Args:
        program: The convex program.
        target: The barrier parameter to end at.
        warm: A point to start near. One that holds NaN is ignored.
        max_steps: The step limit of each run.
        report: Called under trace with the step count and the error after each step.
    """
    infinity = jnp.full_like(target, jnp.inf)

    def run(relaxed: Bool[Array, ""]) -> _State:
        form, goal = program.relax(relaxed), jnp.where(relaxed, 0, target)
        point = form.start(goal)
        if warm is not None:
            point = _warmed(point, warm, goal, form)

        def iterate(state: _State) -> _State:
            state = _judge(form, state, *_step(form, state, goal), goal, max_steps)
            if report is not None:
                report(state.best.steps, state.best_error)
            return state

        start = Outcome(point, jnp.int32(_RUNNING), jnp.int32(0), infinity)
        records = jnp.full(5, infinity)
        state = _State(
            point,
            form.examine(point),
            start,
            infinity,
            records,
            jnp.int32(0),
            jnp.bool(False),
            jnp.bool(False),
            jnp.bool(False),
        )
        return while_loop(lambda state: state.best.status == _RUNNING, iterate, state)

    if program.always_feasible:
        return run(jnp.bool(False)).best

    def attempt(carry: tuple[Outcome, Array, Array]) -> tuple[Outcome, Array, Array]:
        first, attempts, _ = carry
        relaxed = attempts > 0
        state = run(relaxed)
        verdict = jnp.where(state.best.status == Status.INFEASIBLE, state.best.status, first.status)
        second = first._replace(status=verdict, steps=first.steps + state.best.steps)
        settled = (state.best.status == Status.SUCCESS) | (state.best.status == Status.INFEASIBLE)
        return (
            select(relaxed, second, state.best),
            attempts + 1,
            relaxed | settled | state.was_feasible,
        )

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(program.start, target))
    start = (
        Outcome(blank, jnp.int32(_RUNNING), jnp.int32(0), infinity),
        jnp.int32(0),
        jnp.bool(False),
    )
    return while_loop(lambda carry: ~carry[2], attempt, start)[0]
