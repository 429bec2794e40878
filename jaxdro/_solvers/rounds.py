"""The robust solvers' loop: solve smoothed problems in turn, each from the solution of the last.

This is Algorithm 3.1 of Milz and Ulbrich, as `init` and `step`. A *direct* run at the least
smoothing may come first. It ends after a few rejected steps, which are the sign of a kink.

Each `step` is one step of the smooth solver, followed by this bookkeeping:

1. Keep the lowest feasible point that was seen, and the latest that has passed the check.
2. End if the check is passed in a final round, the smoothing is too slight to matter, and no point
   that was seen is clearly better.
3. Else, if the round has ended, open the one that `continuation.py` chooses.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int32, PyTree

from jaxdro._convex.check import accuracy
from jaxdro._core.arrays import positive_or
from jaxdro._core.marks import apart, interruptible
from jaxdro._core.progress import finish_progress, report_progress
from jaxdro._core.status import RUNNING, Status, first_status
from jaxdro._numerics.control import choose, while_loop
from jaxdro._smooth import method
from jaxdro._smooth.goal import ACCEPTABLY, FULLY, Goal
from jaxdro._smooth.optimality import constant_terms, feasibility
from jaxdro._smooth.problem import Evaluation, Problem
from jaxdro._smooth.trial import Request
from jaxdro._solvers.continuation import (
    DIRECT,
    Candidate,
    ContinuationState,
    Settings,
    at_number,
    next_round,
    predictor_failed,
    rescale,
    restart_from_best,
    void,
)
from jaxdro._solvers.solution import History, blank_history, record
from jaxdro._solvers.statement import Round
from jaxdro._trace.stepwise.entry import ahead

Functions = Callable[[Round, Request], tuple[Evaluation, PyTree]]
"""The evaluation that is asked for, and the carry for the next."""

# Rounds go on past the schedule's end while the smoothing matters beside the value, up to so many.
_MOST_ROUNDS = 40
# This ends a cycle of returns to a better point.
_MOST_RETURNS = 2
# The decrease and the residual that end an early round, and the acceptable decrease, in smoothings.
_EARLY_DECREASE = 1e-3
_EARLY_RESIDUAL = 1e-2
_ACCEPTABLE_DECREASE = 1e-4
# A feasible point is better than a solution if it is lower by so many tolerances.
_CLEARLY = 10
# A compiled loop needs a fixed size, and most solves take fewer steps.
_HISTORY_ROWS = 32


def _candidate(problem: Problem, inner: method.SqpState, round_: Round) -> Candidate:
    """The current iterate, taken to be feasible.

    A feasible point may lie below a solution by the tolerances, the rounding, the gap and the
    smoothing's bias, without being better. Each constraint's tolerance counts with its multiplier.
    """
    point, at, plan = inner.iterate
    values = problem.by_function(at.values)
    verdict = plan.verdict
    multipliers = plan.multipliers * ~plan.merit.restoring
    constraint_weights = jnp.abs(multipliers) * (problem.owners > 0)
    size = verdict.size + constraint_weights @ constant_terms(problem, point.x, at)
    margin = _CLEARLY * (accuracy(size.dtype).accept * size + plan.noise + verdict.gap)
    bias = jnp.abs(multipliers) @ at.errors[problem.owners]
    return Candidate(
        point=point._replace(multipliers=multipliers),
        round=round_,
        values=values,
        bound=values[0] + at.errors[0],
        floor=values[0] - margin - bias,
        step=plan.trial - point.x,
        units=plan.merit.units,
        model_gap=verdict.gap,
        total_gap=verdict.gap + bias + plan.noise,
    )


@apart
def init(
    problem: Problem, settings: Settings, carry: PyTree, valid: Array, partly_known: bool = False
) -> ContinuationState:
    """Ask for the start, if the problem is `valid`."""
    inner = method.init(problem, carry, partly_known=partly_known)
    none = jnp.int32(0)
    x = inner.request.x
    zero = 0 * inner.radius
    if not problem.exact:
        perturbed = method.perturbed_start(problem)
        inner = inner._replace(request=inner.request._replace(x=perturbed))
    round_ = Round(
        number=none,
        t=zero,
        share=zero,
        scales=inner.iterate.at.scales,
        center=x,
        sizes=problem.guessed_sizes,
    )
    first_number = 0 if settings.rejections is None else DIRECT
    round_ = at_number(settings, round_, none + first_number)
    history = blank_history(x, _HISTORY_ROWS if settings.measure else len(settings.schedule))
    if not settings.measure:
        history = dataclasses.replace(history, smoothing=history.value)
    blank = void(_candidate(problem, inner, round_))
    return ContinuationState(
        inner=inner,
        round=round_,
        proven=blank,
        best=blank,
        last_solution=jnp.nan * x,
        last_t=zero,
        repeats=none,
        returns=none,
        history=history,
        status=first_status((valid, none + RUNNING), otherwise=Status.INVALID_INPUT),
    )


def _goal(settings: Settings, round_: Round, restoring: Bool[Array, ""]) -> Goal:
    """The round's tolerances. Early rounds need only lead the way, to a share of their smoothing.

    But they must finish the search for a feasible point, since on a kink the less smoothed ones see
    too short a way to take it up again.
    """
    goal = settings.goal
    smoothing = jnp.minimum(round_.t, round_.share)
    is_early = (round_.number >= 0) & (round_.number < settings.last)
    is_early &= (goal.criticality == 0) & ~restoring
    # A direct run that may suffer no rejection is one whose functions are smoothed.
    is_smoothed = (round_.number >= 0) | (settings.rejections == 0)
    below_smoothing = jnp.minimum(goal.acceptable, _ACCEPTABLE_DECREASE * smoothing)
    return goal._replace(
        decrease=jnp.maximum(goal.decrease, is_early * _EARLY_DECREASE * smoothing),
        residual=jnp.maximum(goal.residual, is_early * _EARLY_RESIDUAL * smoothing),
        acceptable=jnp.where(is_smoothed, below_smoothing, goal.acceptable),
    )


def _are_comparable(settings: Settings, one: Candidate, other: Candidate) -> Bool[Array, ""]:
    """Values of two rounds compare only if the smoothing's errors are known."""
    return settings.relative | (one.round.number == other.round.number)


def _lowest(
    problem: Problem,
    settings: Settings,
    state: ContinuationState,
    current: Candidate,
    at: Evaluation,
    here: Request,
) -> Candidate:
    """The best feasible point, now that `here` has been evaluated too."""
    # The constraints must hold even if the true functions are higher by their errors.
    raised = at._replace(values=at.values + at.errors[problem.owners])
    values = problem.by_function(at.values)
    feasible = feasibility(problem, settings.goal, here.x, raised, current.units.typical_x)
    is_feasible = at.is_finite() & feasible[ACCEPTABLY]
    seen = current._replace(point=here, values=values, bound=values[0] + at.errors[0])
    is_better = (seen.bound < state.best.bound) | ~_are_comparable(settings, seen, state.best)
    return choose(is_feasible & is_better, seen, state.best)


def _is_beaten(settings: Settings, result: Candidate, best: Candidate) -> Bool[Array, ""]:
    """Whether `best` is clearly lower."""
    return _are_comparable(settings, result, best) & (best.bound < result.floor)


def _recorded(problem: Problem, settings: Settings, state: ContinuationState) -> History:
    inner = state.inner
    verdict = inner.iterate.plan.verdict
    row = functools.partial(
        record,
        state.history,
        x=inner.iterate.point.x,
        value=problem.objective(inner.iterate.at.values),
        evaluations=inner.evaluations,
    )
    if settings.measure is None:
        index = jnp.maximum(state.round.number, 0)
        return row(index, criticality=verdict.criticality, smoothing=state.round.t)
    unit = positive_or(verdict.size, 1) if settings.measure == "relative" else 1
    return row(inner.steps, criticality=verdict.gap / unit)


def _status(
    settings: Settings, state: ContinuationState, is_beaten: Array, is_repeated: Array
) -> Int32[Array, ""]:
    """The method's own status, once no later round could change it.

    Only the check grants a SUCCESS. The rounds can delay it, or withhold it from a beaten point.

        final        the schedule's last round, or one past it
        conclusive   final or direct, with a smoothing that is too slight to matter
        beaten       a feasible point that was seen earlier is clearly lower
        repeated     the round is to be run again, in new scales
    """
    inner = state.inner
    number = state.round.number
    is_final = number >= settings.last
    is_conclusive = inner.iterate.plan.verdict.unbiased[FULLY] & (is_final | (number == DIRECT))
    is_lost = inner.status == Status.NONFINITE
    is_past_all = number >= max(_MOST_ROUNDS, settings.last + 1)
    has_stalled = is_lost | (inner.status == Status.STALLED) | is_past_all
    return first_status(
        ((inner.status == Status.SUCCESS) & is_conclusive & ~is_beaten, Status.SUCCESS),
        ((inner.status == Status.INFEASIBLE) & is_conclusive, Status.INFEASIBLE),
        (inner.status == Status.UNBOUNDED, Status.UNBOUNDED),
        (is_lost & is_final & (inner.steps == 0), Status.NONFINITE),
        (inner.steps >= settings.max_steps, Status.MAX_STEPS),
        (has_stalled & is_final & ~is_repeated, Status.STALLED),
        (is_beaten & (state.returns >= _MOST_RETURNS), Status.STALLED),
        otherwise=jnp.int32(RUNNING),
    )


@ahead
def step(
    problem: Problem,
    settings: Settings,
    kinked: bool,
    state: ContinuationState,
    at: Evaluation,
    carry: PyTree,
) -> ContinuationState:
    """Take the evaluation of `state.inner.request` in `state.round`, and ask for the next."""
    round_ = state.round
    is_direct = round_.number == DIRECT
    here = state.inner.request._replace(carry=carry)
    # A bad prediction is passed off as not finite. The method then opens at the last solution.
    is_dropped = predictor_failed(problem, settings, state, at)
    at = at._replace(values=jnp.where(is_dropped, jnp.nan, at.values))
    goal = _goal(settings, round_, state.inner.iterate.plan.merit.restoring)
    inner = method.step(problem, goal, state.inner, at, carry)
    state = state._replace(inner=inner)

    # A point that has passed the check in a late enough round can stand if the later ones stall.
    current = _candidate(problem, inner, round_)
    best = _lowest(problem, settings, state, current, at, here)
    is_proven = (inner.status == Status.SUCCESS) & inner.iterate.plan.verdict.unbiased[ACCEPTABLY]
    is_proven &= is_direct | (round_.number >= settings.last - settings.spare)
    is_beaten = is_proven & _is_beaten(settings, current, best)

    has_ended = inner.status != RUNNING
    has_ended |= is_direct & (inner.rejections >= (settings.rejections or 0))
    rescaled, is_repeated = rescale(settings, state, has_ended, kinked)
    state = state._replace(
        proven=choose(is_proven, current, state.proven),
        best=best,
        history=_recorded(problem, settings, state),
        status=_status(settings, state, is_beaten, is_repeated),
    )

    following = next_round(problem, settings, state, rescaled, is_repeated)
    following = choose(is_beaten, restart_from_best(settings, state), following)
    return choose((state.status == RUNNING) & (has_ended | is_repeated), following, state)


class Outcome(NamedTuple):
    """`shown` is the point to report, and `checked` the one to differentiate."""

    shown: Candidate
    checked: Candidate
    status: Int32[Array, ""]
    steps: Int32[Array, ""]
    evaluations: Int32[Array, ""]
    history: History

    @property
    def success(self) -> Bool[Array, ""]:
        """Whether the status is SUCCESS."""
        return self.status == Status.SUCCESS

    def counts(self) -> dict[str, Any]:
        """The fields of a `Solution` that are passed on as they are."""
        return {
            "status": self.status,
            "steps": self.steps,
            "evaluations": self.evaluations,
            "history": self.history,
        }


@apart
def finish(problem: Problem, settings: Settings, state: ContinuationState) -> Outcome:
    """If the last rounds stalled, an earlier check stands for its point and a slightly better."""
    # A run that has not ended was interrupted.
    ending = first_status((state.status == RUNNING, Status.MAX_STEPS), otherwise=state.status)
    has_stopped = (ending == Status.STALLED) | (ending == Status.MAX_STEPS)
    proof_stands = (state.proven.bound < jnp.inf) & ~_is_beaten(settings, state.proven, state.best)
    falls_back = has_stopped & proof_stands
    last = _candidate(problem, state.inner, state.round)
    checked = choose(falls_back | (ending == Status.SUCCESS), state.proven, last)

    # A solve that has stopped short shows the lowest feasible point, with the checked multipliers.
    improves = _are_comparable(settings, checked, state.best) & (state.best.bound < checked.bound)
    best_is_lower = jnp.where(falls_back, improves, state.best.bound < jnp.inf)
    best_point = state.best.point._replace(multipliers=checked.point.multipliers)
    return Outcome(
        shown=choose(has_stopped & best_is_lower, state.best._replace(point=best_point), checked),
        checked=checked,
        status=first_status((falls_back, Status.SUCCESS), otherwise=ending),
        steps=state.inner.steps,
        evaluations=state.inner.evaluations,
        history=state.history,
    )


def advance(
    problem: Problem,
    settings: Settings,
    functions: Functions,
    start: ContinuationState,
    *,
    kinked: bool,
    progress: str | None,
) -> ContinuationState:
    """Drive the steps in one compiled loop. `progress` names a bar to show."""

    def iterate(state: ContinuationState) -> ContinuationState:
        at, carry = functions(state.round, state.inner.request)
        state = step(problem, settings, kinked, state, at, carry)
        if progress:
            value = problem.objective(state.inner.iterate.at.values)
            report_progress(progress, state.inner.steps, smoothing=state.round.t, value=value)
        return state

    with interruptible():
        return while_loop(lambda state: state.status == RUNNING, iterate, start)


def run_rounds(
    problem: Problem,
    settings: Settings,
    functions: Functions,
    start: ContinuationState,
    *,
    kinked: bool,
    progress: str | None,
) -> Outcome:
    """`advance` to the end, and `finish`."""
    end = advance(problem, settings, functions, start, kinked=kinked, progress=progress)
    if progress:
        finish_progress(progress, end.inner.steps)
    return finish(problem, settings, end)
