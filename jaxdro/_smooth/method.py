"""The trust-region SQP iteration, as `init` and `step`.

The caller evaluates what `state.request` asks for, and hands that to `step`, which

1. compares the merit function's fall with the model's prediction, and sets the radius (`trial.py`);
2. moves to the new point, or stays at the old one, and updates the quasi-Newton matrix;
3. has that point checked and the next trial proposed (`plan.py`);
4. ends if the check is passed, or if there has been no progress for too long.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int32, PyTree

from jaxdro._core.arrays import Scalar, Vector, irregular, select
from jaxdro._core.marks import sealed
from jaxdro._core.status import RUNNING, Status, first_status
from jaxdro._numerics.control import any_member, choose, while_loop
from jaxdro._smooth import quasi_newton
from jaxdro._smooth.goal import Goal
from jaxdro._smooth.merit import Merit
from jaxdro._smooth.model import Units
from jaxdro._smooth.optimality import Verdict
from jaxdro._smooth.plan import Proposal, Site, plan_along, plan_step
from jaxdro._smooth.problem import Evaluation, Problem, Rows
from jaxdro._smooth.trial import Iterate, Phase, Request, Review, next_radius, review
from jaxdro._trace.stepwise.entry import ahead

FIRST_RADIUS = 0.5
"""In typical sizes, so that the first step takes no variable of its typical size across 0."""
# How many times a typical size may grow in one accepted step.
_TYPICAL_GROWTH = 4
# So many evaluations without progress end a solve: at an acceptable point, at one that has only a
# quasi-Newton model, and at any other.
_SHORT_PATIENCE = 3
_SECANT_PATIENCE = 12
_PATIENCE = 30
# An acceptable solve also ends after so many short patiences, since a cycle can pass for progress.
_MOST_PATIENCES = 10
# The share of its size by which a start without a Hessian is moved.
_PERTURBATION = 1e-3


class Progress(NamedTuple):
    """The last progress was made at `least_gap`. The merit has `fallen` in `idle` evaluations."""

    least_gap: Scalar
    fallen: Scalar
    idle: Int32[Array, ""]


class SqpState(NamedTuple):
    """The solver between two evaluations.

    Attributes:
        phase: Why the request is made, as a `Phase`.
        memory: The quasi-Newton model.
        rejections: The failed trials since the last opening.
        acceptable_count: The evaluations since then that ended at an acceptable point.
        steps: The accepted steps, and the null steps that have mended the model.
    """

    request: Request
    iterate: Iterate
    phase: Int32[Array, ""]
    radius: Scalar
    memory: PyTree
    progress: Progress
    rejections: Int32[Array, ""]
    acceptable_count: Int32[Array, ""]
    status: Int32[Array, ""]
    steps: Int32[Array, ""]
    evaluations: Int32[Array, ""]

    @property
    def is_opening(self) -> Bool[Array, ""]:
        """Whether the request is a start."""
        return self.phase == Phase.OPENING


def _placeholder(problem: Problem, request: Request, has_hessian: bool) -> Iterate:
    """An iterate of the right shapes, which the first evaluation replaces."""
    x = request.x
    zero = jnp.zeros((), x.dtype)
    no = jnp.bool(False)
    by_function = jnp.zeros(1 + sum(problem.counts), x.dtype)
    at = Evaluation(
        values=jnp.zeros_like(request.multipliers),
        gradients=jnp.zeros((len(problem.owners), len(x)), x.dtype),
        multipliers=request.multipliers,
        lagrangian_slope=jnp.zeros_like(x),
        hessian=jnp.zeros((len(x), len(x)), x.dtype) if has_hessian else None,
        scales=by_function,
        errors=by_function,
    )
    merit = Merit(Units(problem.guessed_sizes, by_function + 1), no, by_function)
    verdict = Verdict(
        optimal=no,
        acceptable=no,
        unbiased=jnp.zeros(2, bool),
        infeasible=no,
        unbounded=no,
        gap=zero,
        size=zero,
        criticality=zero,
    )
    plan = Proposal(
        trial=x,
        length=zero,
        multipliers=request.multipliers,
        merit=merit,
        predicted_fall=zero,
        end_slope=zero,
        noise=zero,
        hidden_noise=zero,
        verdict=verdict,
    )
    return Iterate(request, at, plan)


def init(problem: Problem, carry: PyTree = None, *, partly_known: bool = False) -> SqpState:
    """Ask for the start. `partly_known` says that evaluations bring a Hessian even if not exact."""
    x = problem.clip(problem.x0)
    zero = jnp.zeros((), x.dtype)
    none = jnp.int32(0)
    objective_alone = jnp.eye(1, len(problem.owners), dtype=x.dtype)[0]
    request = Request(x, objective_alone, carry)
    return SqpState(
        request=request,
        iterate=_placeholder(problem, request, problem.exact or partly_known),
        phase=jnp.int32(Phase.OPENING),
        radius=zero + FIRST_RADIUS,
        memory=quasi_newton.empty_memory(problem),
        progress=Progress(zero + jnp.inf, zero, none),
        rejections=none,
        acceptable_count=none,
        status=jnp.int32(RUNNING),
        steps=none,
        evaluations=none,
    )


def perturbed_start(problem: Problem) -> Vector:
    """For a start without a Hessian, as gradients alone cannot tell a saddle from a minimum."""
    x = problem.clip(problem.x0)
    shift = _PERTURBATION * problem.guessed_sizes * irregular(1, len(x), x.dtype)[0]
    return problem.clip(x + shift)


def reopen(state: SqpState, x: Vector, radius: Scalar) -> SqpState:
    """Go on from x with other functions. If they are not finite there, from the last iterate."""
    last = state.iterate
    return state._replace(
        request=Request(x, last.plan.multipliers, last.point.carry),
        phase=jnp.int32(Phase.OPENING),
        radius=radius,
        rejections=0 * state.rejections,
        acceptable_count=0 * state.acceptable_count,
        status=jnp.int32(RUNNING),
    )


def _remembered(problem: Problem, state: SqpState, at: Evaluation, seen: Review) -> PyTree:
    """A quasi-Newton matrix after a step. It starts anew when restoring begins or ends."""
    if quasi_newton.is_limited(problem):
        return state.memory
    last = state.iterate
    multipliers = state.request.multipliers
    # The secant pair: s = x₊ − x and y = ∇L(x₊, λ) − ∇L(x, λ), with the same λ at both ends.
    updated = quasi_newton.bfgs_update(
        state.memory,
        step=state.request.x - last.point.x,
        change=at.lagrangian_slope - multipliers @ last.at.gradients,
        typical_x=last.plan.merit.units.typical_x,
    )
    had_objective = last.point.multipliers[: problem.pieces].any()
    has_objective = multipliers[: problem.pieces].any()
    is_usable = ~seen.failed & (state.phase == Phase.TRIAL)
    return (had_objective == has_objective) * jnp.where(is_usable, updated, state.memory)


def _next_plan(
    problem: Problem, goal: Goal, state: SqpState, site: Site, seen: Review, radius: Scalar
) -> tuple[Proposal, PyTree]:
    """The way on from the site, and the quasi-Newton model."""
    plan = state.iterate.plan
    if quasi_newton.is_limited(problem):  # That model has one direction, so it backtracks.
        x = state.iterate.point.x
        shortened = plan._replace(
            trial=x + seen.share * (plan.trial - x),
            length=seen.share * plan.length,
            predicted_fall=seen.share * plan.predicted_fall,
        )
        fresh = plan_along(problem, goal, site, plan.merit, radius)
        return select(seen.failed, (shortened, site.memory), fresh)
    # The typical sizes grow only when x moves. The first ones have no limit.
    growth = jnp.where(seen.accepted & (state.phase != Phase.NULL_STEP), _TYPICAL_GROWTH, 1)
    growth = jnp.where(state.evaluations == 0, jnp.inf, growth).astype(radius.dtype)
    # The step from a watched point corrects the last, and so is no longer than that.
    reach = jnp.where(seen.watched, plan.length, radius)
    return plan_step(problem, goal, site, plan.merit, reach, growth), site.memory


def _progress(goal: Goal, state: SqpState, seen: Review, verdict: Verdict) -> Progress:
    """It is made if the gap halves, if the merit falls noticeably, or if the model is mended."""
    before = state.progress
    fallen = before.fallen - jnp.where(seen.stepped, seen.rise, 0)
    has_halved = verdict.gap < before.least_gap / 2
    # Above the noise, and at a pace that would gain one tolerance before patience runs out.
    noticeable = jnp.maximum(2 * state.iterate.plan.noise, goal.residual * verdict.size / _PATIENCE)
    is_made = seen.accepted & (state.is_opening | has_halved)
    is_made |= fallen > noticeable
    is_made |= seen.new_cuts & ~verdict.acceptable
    return Progress(
        least_gap=jnp.where(is_made, verdict.gap, before.least_gap),
        fallen=jnp.where(is_made, 0, fallen),
        idle=jnp.where(is_made, 0, before.idle + 1),
    )


def _is_out_of_patience(
    problem: Problem, iterate: Iterate, idle: Array, acceptable_count: Array
) -> Bool[Array, ""]:
    short = jnp.where(problem.knows_hessian(iterate.at), _SHORT_PATIENCE, _SECANT_PATIENCE)
    at_acceptable = (idle >= short) | (acceptable_count >= _MOST_PATIENCES * short)
    return jnp.where(iterate.plan.verdict.acceptable, at_acceptable, idle >= _PATIENCE)


def _status(verdict: Verdict, is_stuck: Bool[Array, ""]) -> Int32[Array, ""]:
    """The check's verdict. The method only says whether its lesser tier must do."""
    has_passed = verdict.optimal | (verdict.acceptable & is_stuck)
    return first_status(
        (has_passed & verdict.infeasible, Status.INFEASIBLE),
        (has_passed, Status.SUCCESS),
        (verdict.unbounded, Status.UNBOUNDED),
        (is_stuck, Status.STALLED),
        otherwise=jnp.int32(RUNNING),
    )


def _restarted(
    problem: Problem, state: SqpState, at: Evaluation
) -> tuple[Bool[Array, ""], SqpState]:
    """Whether a start is of no use, and the state that asks for another.

    One that is not finite gives way to the last iterate. One without its Hessian is moved a little.
    """
    last_x = state.iterate.point.x
    is_lost = state.is_opening & ~at.is_finite()
    lacks_hessian = at.is_finite() & (state.evaluations == 0) & ~problem.knows_hessian(at)
    lacks_hessian &= problem.exact
    is_hopeless = is_lost & jnp.array_equal(state.request.x, last_x, equal_nan=True)
    next_x = jnp.where(lacks_hessian, perturbed_start(problem), last_x)
    restarted = state._replace(
        request=state.request._replace(x=next_x),
        status=first_status((is_hopeless, Status.NONFINITE), otherwise=jnp.int32(RUNNING)),
    )
    return is_lost | lacks_hessian, restarted


def step(problem: Problem, goal: Goal, state: SqpState, at: Evaluation, carry: PyTree) -> SqpState:
    """Take the evaluation of `state.request`, and ask for the next.

    the new point is      the iterate becomes     the next request is
    accepted              that point              a step from it
    watched               the old one             a step from the watched point
    failed                the old one             a shorter step from that
    failed, with pieces   the old one             that again, with the new pieces
    """
    last = state.iterate
    here = state.request._replace(carry=carry)
    seen = review(problem, last, state.phase, here.x, at)
    radius = next_radius(state.radius, last.plan.length, state.phase, seen)

    # Plan from the new point, or after a failure from the old one within the smaller radius.
    point, point_at = choose(seen.failed, (last.point, last.at), (here, at))
    site = Site(point.x, point_at, _remembered(problem, state, at, seen))
    plan, memory = _next_plan(problem, goal, state, site, seen, radius)

    # A watchdog step and a null step are judged against the old iterate and its old prediction.
    iterate = choose(seen.watched | seen.needs_null_step, last, Iterate(point, point_at, plan))
    trial = Request(plan.trial, plan.multipliers, point.carry)
    null_step = here._replace(x=last.point.x)

    verdict = iterate.plan.verdict
    progress = _progress(goal, state, seen, verdict)
    is_stuck = _is_out_of_patience(problem, iterate, progress.idle, state.acceptable_count)
    step_has_vanished = jnp.all(plan.trial == point.x)
    is_stuck |= seen.failed & ~seen.needs_null_step & step_has_vanished
    following = SqpState(
        request=select(seen.needs_null_step, null_step, trial),
        iterate=iterate,
        phase=seen.next_phase(),
        radius=radius,
        memory=memory,
        progress=progress,
        rejections=state.rejections + seen.failed,
        acceptable_count=state.acceptable_count + verdict.acceptable,
        status=_status(verdict, is_stuck),
        steps=state.steps + (seen.stepped | seen.new_cuts),
        evaluations=state.evaluations,
    )
    must_restart, restarted = _restarted(problem, state, at)
    following = choose(must_restart, restarted, following)
    return following._replace(evaluations=state.evaluations + 1)


def _is_going(state: SqpState, max_steps: int) -> Bool[Array, "..."]:
    return (state.status == RUNNING) & (state.steps < max_steps)


@ahead
def _step_each(
    problems: Problem, goal: Goal, states: SqpState, at: Evaluation, max_steps: int
) -> SqpState:
    def advance(problem: Problem, state: SqpState, at: Evaluation) -> SqpState:
        return select(_is_going(state, max_steps), step(problem, goal, state, at, None), state)

    with sealed():  # There are many such steps to each of the solver's own: keep them one segment.
        return jax.vmap(advance)(problems, states, at)


def solve_each(
    problems: Problem, goal: Goal, evaluate: Callable[[Vector, Rows], Evaluation], max_steps: int
) -> SqpState:
    """Solve from many starts side by side, for functions that keep no state.

    The loop is outside the `vmap`, so that the steps are compiled apart from the functions.
    """

    def advance(states: SqpState) -> SqpState:
        at = jax.vmap(evaluate)(states.request.x, states.request.multipliers)
        return _step_each(problems, goal, states, at, max_steps)

    return while_loop(
        lambda states: any_member(_is_going(states, max_steps)), advance, jax.vmap(init)(problems)
    )
