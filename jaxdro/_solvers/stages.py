"""The robust solvers' loop: solve smoothed problems in turn, each from the solution of the last.

This is Algorithm 3.1 of the moment paper, as `init` and `step`. A *direct* run at the least
smoothing may come first. It ends after a few rejected steps, which are the sign of a kink.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32, PyTree

from jaxdro._core.arrays import Scalar, Vector, irregular, largest, positive_or, select
from jaxdro._core.progress import finish_progress, report_progress
from jaxdro._core.status import RUNNING, Status, first_status
from jaxdro._core.stepwise.entry import ahead
from jaxdro._core.stepwise.marks import apart, interruptible
from jaxdro._numerics.control import choose, while_loop
from jaxdro._numerics.convex.optimality import accuracy
from jaxdro._numerics.sqp import method
from jaxdro._numerics.sqp.method import Request
from jaxdro._numerics.sqp.model import Units
from jaxdro._numerics.sqp.optimality import Goal, constant_terms, feasibility
from jaxdro._numerics.sqp.problem import ByFunction, Evaluation, Problem
from jaxdro._solvers.solution import History, blank_history, record
from jaxdro._solvers.statement import Stage

Functions = Callable[[Stage, Request], tuple[Evaluation, PyTree]]
"""The evaluation that is asked for, and the carry for the next."""

_DIRECT = -1
# Each stage smooths by this share of the last.
_REDUCTION = 0.1
# Stages go on past the schedule's end while the smoothing matters beside the value, up to so many.
_MOST_STAGES = 40
# A stage is repeated if its scales are off by this factor at its end, or by the second before that.
_RESCALE, _RESCALE_AT_ONCE = 8, 100
# At a kink the scales may tend to 0. So they fall only once x has moved by this share of its size.
_MOVED = 1e-2
# Limits that end cycles: of stages repeated with new scales, and of returns to a better point.
_MOST_REPEATS, _MOST_RETURNS = 60, 2
# The decrease and the residual that end an early stage, and the acceptable decrease, in smoothings.
_EARLY_DECREASE, _EARLY_RESIDUAL, _ACCEPTABLE_DECREASE = 1e-3, 1e-2, 1e-4
# A stage starts from the secant predictor if that moves x by less than so many typical sizes.
_LONGEST_PREDICTOR = 0.5
# So many rejected steps show that the path of solutions has bent.
_BENT = 5
# A stage at this share of the smoothing then finds the path's new direction.
_SHORT_REDUCTION = 0.5
# A feasible point is better than a solution if it is lower by so many tolerances.
_CLEARLY = 10
# Gradients alone cannot tell a saddle from a minimum, so the start is moved by this share.
_PERTURBATION = 1e-3
# A compiled loop needs a fixed size, and most solves take fewer steps.
_HISTORY_ROWS = 32
# Beyond so many stages rounding outweighs the smoothing.
_SINGLE_STAGES = 5  # In float32.
_BFGS_STAGES, _EXACT_STAGES = 7, 8


class Settings(eqx.Module):
    """How to run the stages.

    Attributes:
        levels: The smoothing of each stage.
        relative: Whether that is a share of each function's scale, and its error is reported.
        spare: How many of the last stages may stall, if the one before them was solved.
        rejections: How many the direct run may suffer, or None for no such run.
        measure: The criticality of a history with a row for each step. None has one for each stage.
    """

    goal: Goal
    levels: Float[Array, " stages"]
    max_steps: Int32[Array, ""]
    relative: bool = eqx.field(static=True)
    spare: int = eqx.field(static=True)
    rejections: int | None = eqx.field(static=True)
    measure: str | None = eqx.field(static=True, default=None)


def default_levels(dtype: jnp.dtype, exact: bool = True) -> Float[Array, " stages"]:
    """Each stage's share of the functions' scales."""
    count = _SINGLE_STAGES if dtype != jnp.float64 else _EXACT_STAGES if exact else _BFGS_STAGES
    return jnp.asarray(_REDUCTION ** np.arange(1, count + 1), dtype)


class Candidate(NamedTuple):
    """A point, and the stage that it was evaluated in.

    Attributes:
        bound: The objective plus its error; inf unless the point is known to be feasible.
        floor: A feasible point with a bound below this is clearly better.
        step: What Newton's method would still add to x.
        model_gap: The fall that the model may have left.
        total_gap: That, with the effects of smoothing and rounding.
    """

    point: Request
    stage: Stage
    values: ByFunction
    bound: Scalar
    floor: Scalar
    step: Vector
    units: Units
    model_gap: Scalar
    total_gap: Scalar


class State(NamedTuple):
    """`proven` is the latest point that passed the check, and `best` the lowest feasible one."""

    inner: method.State
    stage: Stage
    proven: Candidate
    best: Candidate
    last_solution: Vector
    last_t: Scalar
    repeats: Int32[Array, ""]
    returns: Int32[Array, ""]
    history: History
    status: Int32[Array, ""]


def _at_number(settings: Settings, stage: Stage, number: Array) -> Stage:
    levels, last = settings.levels, len(settings.levels) - 1
    share = _REDUCTION ** jnp.where(number == _DIRECT, last + 1, number + 1).astype(levels.dtype)
    t = share if settings.relative else levels[jnp.minimum(number, last)]
    return stage._replace(number=number.astype(jnp.int32), t=t, share=share)


def _candidate(problem: Problem, inner: method.State, stage: Stage) -> Candidate:
    """The current iterate, taken to be feasible."""
    point, at, plan = inner.iterate
    values, verdict = problem.by_function(at.values), plan.verdict
    multipliers = plan.multipliers * ~plan.merit.restoring
    rows = jnp.abs(multipliers) * (problem.owners > 0)
    size = verdict.size + rows @ constant_terms(problem, point.x, at)
    margin = _CLEARLY * (accuracy(size.dtype).accept * size + plan.noise + verdict.gap)
    bias = jnp.abs(multipliers) @ at.errors[problem.owners]
    return Candidate(
        point._replace(multipliers=multipliers),
        stage,
        values,
        bound=values[0] + at.errors[0],
        floor=values[0] - margin - bias,
        step=plan.trial - point.x,
        units=plan.merit.units,
        model_gap=verdict.gap,
        total_gap=verdict.gap + bias + plan.noise,
    )


def _void(result: Candidate, condition: Array | bool = True) -> Candidate:
    return result._replace(bound=jnp.where(condition, jnp.inf, result.bound))


@apart
def init(
    problem: Problem, settings: Settings, carry: PyTree, valid: Array, partly_known: bool = False
) -> State:
    """Ask for the start, if the problem is `valid`."""
    inner, none = method.init(problem, carry, partly_known=partly_known), jnp.int32(0)
    x, sizes, zero = inner.request.x, problem.guessed_sizes, 0 * inner.radius
    if not problem.exact:
        perturbed = problem.clip(x + _PERTURBATION * sizes * irregular(1, len(x), x.dtype)[0])
        inner = inner._replace(request=inner.request._replace(x=perturbed))
    stage = Stage(none, zero, zero, inner.iterate.at.scales, x, sizes)
    stage = _at_number(settings, stage, none + (0 if settings.rejections is None else _DIRECT))
    history = blank_history(x, _HISTORY_ROWS if settings.measure else len(settings.levels))
    if not settings.measure:
        history = dataclasses.replace(history, smoothing=history.value)
    blank = _void(_candidate(problem, inner, stage))
    status = first_status((valid, none + RUNNING), otherwise=Status.INVALID_INPUT)
    return State(inner, stage, blank, blank, jnp.nan * x, zero, none, none, history, status)


def _goal(settings: Settings, stage: Stage) -> Goal:
    """Early stages need only lead the way."""
    goal, level = settings.goal, jnp.minimum(stage.t, stage.share)
    early = (
        (stage.number >= 0) & (stage.number < len(settings.levels) - 1) & (goal.criticality == 0)
    )
    smoothed = (stage.number >= 0) | (settings.rejections == 0)
    return goal._replace(
        decrease=jnp.maximum(goal.decrease, early * _EARLY_DECREASE * level),
        residual=jnp.maximum(goal.residual, early * _EARLY_RESIDUAL * level),
        acceptable=jnp.where(
            smoothed, jnp.minimum(goal.acceptable, _ACCEPTABLE_DECREASE * level), goal.acceptable
        ),
    )


def _rescaled(settings: Settings, state: State, ended: Array, kinked: bool) -> tuple[Stage, Array]:
    """The stage with the scales at the current point, and whether they are far from the old."""
    (point, at, plan), stage = state.inner.iterate, state.stage
    typical_x, factor = plan.merit.units.typical_x, jnp.where(ended, _RESCALE, _RESCALE_AT_ONCE)
    moved = largest((point.x - stage.center) / jnp.maximum(typical_x, stage.sizes)) > _MOVED
    ratios = at.scales / stage.scales
    off = settings.relative & ((ratios > factor) | (moved & (ratios < 1 / factor) & (ratios > 0)))
    # A narrow kink shortens the typical sizes around it, which is no reason to narrow it further.
    sizes = jnp.where(stage.number == 0, typical_x, jnp.maximum(typical_x, stage.sizes))
    resized = kinked & jnp.any(jnp.maximum(sizes / stage.sizes, stage.sizes / sizes) > factor)
    new = stage._replace(
        scales=jnp.where(off, at.scales, stage.scales),
        center=point.x,
        sizes=jnp.where(resized, sizes, stage.sizes),
    )
    return new, (jnp.any(off) | resized) & (stage.number >= 0) & (state.repeats < _MOST_REPEATS)


def _lowest(
    problem: Problem, goal: Goal, state: State, current: Candidate, at: Evaluation, here: Request
) -> Candidate:
    """The best feasible point, now that `here` has been evaluated too."""
    raised, values = (
        at._replace(values=at.values + at.errors[problem.owners]),
        problem.by_function(at.values),
    )
    feasible = (
        at.is_finite() & feasibility(problem, goal, here.x, raised, current.units.typical_x)[1]
    )
    seen = current._replace(point=here, values=values, bound=values[0] + at.errors[0])
    return choose(feasible & (seen.bound < state.best.bound), seen, state.best)


def _is_beaten(settings: Settings, result: Candidate, best: Candidate) -> Bool[Array, ""]:
    """Values of different stages compare only if their errors are known."""
    comparable = settings.relative | (best.stage.number == result.stage.number)
    return comparable & (best.bound < result.floor)


def _recorded(problem: Problem, settings: Settings, state: State) -> History:
    (point, at, plan), inner = state.inner.iterate, state.inner
    verdict, row = plan.verdict, (point.x, jnp.max(at.values[: problem.pieces]))
    if settings.measure is None:
        rest = verdict.criticality, inner.evaluations, state.stage.t
        return record(state.history, jnp.maximum(state.stage.number, 0), *row, *rest)
    unit = positive_or(verdict.size, 1) if settings.measure == "relative" else 1
    return record(state.history, inner.steps, *row, verdict.gap / unit, inner.evaluations)


def _next_stage(
    problem: Problem, settings: Settings, state: State, rescaled: Stage, repeat: Array
) -> State:
    """Open the next stage, or the same one with new scales."""
    (point, at, plan), stage = state.inner.iterate, state.stage
    direct, solved = stage.number == _DIRECT, state.inner.status == Status.SUCCESS
    first = stage._replace(scales=positive_or(at.scales, 1), center=point.x)
    new = select(direct, first, select(repeat, rescaled, stage))
    new, whole = (_at_number(settings, new, stage.number + shift) for shift in (~repeat, 0))
    bent = settings.relative & solved & (state.inner.rejections >= _BENT) & ~(direct | repeat)
    bent &= (stage.t > (1 + _SHORT_REDUCTION) / 2 * whole.t) & (
        stage.number < len(settings.levels) - 1
    )
    new = select(
        bent, whole._replace(t=_SHORT_REDUCTION * stage.t, share=_SHORT_REDUCTION * stage.t), new
    )
    # Near a kink the solution moves linearly in t. From the last one, no curvature would be seen.
    solution = jnp.where(solved, plan.trial, point.x)
    rate = jnp.where(new.t < stage.t, (new.t - stage.t) / (stage.t - state.last_t), _REDUCTION)
    predictor = (solution - state.last_solution) * rate
    short = (
        largest(predictor / jnp.maximum(plan.merit.units.typical_x, stage.sizes))
        < _LONGEST_PREDICTOR
    )
    predictor = jnp.where(solved & ~repeat & short, predictor, 0)
    if any(problem.counts):  # Clipped to the bounds, the line would leave the constraints.
        end = problem.clip(solution + predictor)
        predictor *= jnp.min(
            (end - solution) / predictor, where=end != solution + predictor, initial=1
        )
    start = problem.clip(solution + predictor)
    radius = jnp.where(direct, method.FIRST_RADIUS, jnp.maximum(state.inner.radius, stage.share))
    return state._replace(
        inner=method.reopen(state.inner, start, radius),
        stage=new,
        last_solution=jnp.where(solved & ~repeat & ~direct, solution, jnp.nan),
        last_t=stage.t,
        repeats=state.repeats + repeat,
    )


def _predictor_failed(
    problem: Problem, settings: Settings, state: State, at: Evaluation
) -> Bool[Array, ""]:
    """Whether a stage's start is worse than the last solution was, though it is smoothed less."""
    (old, old_at, plan), inner = state.inner.iterate, state.inner
    rise = plan.merit.of(problem, at.values) - plan.merit.of(problem, old_at.values)
    guessed = (
        inner.is_opening & ~jnp.isnan(state.last_solution[0]) & jnp.any(inner.request.x != old.x)
    )
    return settings.relative & guessed & (rise > at.errors[0] + plan.hidden_noise)


def _restart_from_best(settings: Settings, state: State) -> State:
    """Go on from the best point, with a smoothing that cannot hide its lead."""
    lead = (state.proven.floor - state.best.bound) / state.proven.units.functions[0]
    number = jnp.clip(jnp.ceil(jnp.log(lead) / np.log(_REDUCTION)) + 1, 0, len(settings.levels) - 1)
    number = number.astype(jnp.int32) if settings.relative else state.stage.number
    scales = positive_or(state.stage.scales, state.inner.iterate.at.scales)
    stage = _at_number(settings, state.stage._replace(scales=scales), number)
    return state._replace(
        inner=method.reopen(state.inner, state.best.point.x, stage.share),
        stage=stage,
        proven=_void(state.proven),
        best=_void(state.best),
        last_solution=jnp.nan * state.last_solution,
        returns=state.returns + 1,
    )


@ahead
def step(
    problem: Problem, settings: Settings, kinked: bool, state: State, at: Evaluation, carry: PyTree
) -> State:
    """Take the evaluation of `run.inner.request` in `run.stage`, and ask for the next."""
    stage, last, here = (
        state.stage,
        len(settings.levels) - 1,
        state.inner.request._replace(carry=carry),
    )
    # The method then opens at the last solution, as it does after any start that is not finite.
    at = at._replace(
        values=jnp.where(_predictor_failed(problem, settings, state, at), jnp.nan, at.values)
    )
    inner = method.step(problem, _goal(settings, stage), state.inner, at, carry)
    state, current = state._replace(inner=inner), _candidate(problem, inner, stage)
    best = _lowest(problem, settings.goal, state, current, at, here)

    direct = stage.number == _DIRECT
    unbiased, nearly_unbiased = inner.iterate.plan.verdict.unbiased
    final, solved = stage.number >= last, inner.status == Status.SUCCESS
    sound = solved & nearly_unbiased & (direct | (stage.number >= last - settings.spare))
    beaten = sound & _is_beaten(settings, current, best)
    ended = (inner.status != RUNNING) | (direct & (inner.rejections >= (settings.rejections or 0)))
    rescaled, repeat = _rescaled(settings, state, ended, kinked)
    lost = inner.status == Status.NONFINITE
    stalled = final & (lost | (inner.status == Status.STALLED) | (stage.number >= _MOST_STAGES))
    status = first_status(
        (sound & unbiased & ~beaten & (final | direct), Status.SUCCESS),
        ((inner.status == Status.INFEASIBLE) & unbiased & (final | direct), Status.INFEASIBLE),
        (inner.status == Status.UNBOUNDED, Status.UNBOUNDED),
        (lost & final & (inner.steps == 0), Status.NONFINITE),
        (inner.steps >= settings.max_steps, Status.MAX_STEPS),
        ((stalled & ~repeat) | (beaten & (state.returns >= _MOST_RETURNS)), Status.STALLED),
        otherwise=jnp.int32(RUNNING),
    )
    history, proven = _recorded(problem, settings, state), choose(sound, current, state.proven)
    state = state._replace(proven=proven, best=best, history=history, status=status)
    moved = choose(
        beaten,
        _restart_from_best(settings, state),
        _next_stage(problem, settings, state, rescaled, repeat),
    )
    return choose((status == RUNNING) & (ended | repeat), moved, state)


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
        return dict(zip(self._fields[2:], self[2:], strict=True))


@apart
def finish(problem: Problem, settings: Settings, state: State) -> Outcome:
    """If the last stages stalled, an earlier check stands for its point and a slightly better."""
    # A run that has not ended was interrupted.
    ending = first_status((state.status == RUNNING, Status.MAX_STEPS), otherwise=state.status)
    state = state._replace(status=ending)
    stopped = (state.status == Status.STALLED) | (state.status == Status.MAX_STEPS)
    settles = (
        stopped & (state.proven.bound < jnp.inf) & ~_is_beaten(settings, state.proven, state.best)
    )
    last = _candidate(problem, state.inner, state.stage)
    checked = choose(settles | (state.status == Status.SUCCESS), state.proven, last)
    better = stopped & (state.best.bound < jnp.where(settles, checked.bound, jnp.inf))
    best = state.best._replace(
        point=state.best.point._replace(multipliers=checked.point.multipliers)
    )
    status = first_status((settles, Status.SUCCESS), otherwise=state.status)
    counts = state.inner.steps, state.inner.evaluations
    return Outcome(choose(better, best, checked), checked, status, *counts, state.history)


def run_stages(
    problem: Problem,
    settings: Settings,
    functions: Functions,
    start: State,
    *,
    kinked: bool,
    progress: str | None,
) -> Outcome:
    """Drive the steps in one compiled loop. `progress` names a bar to show."""

    def iterate(state: State) -> State:
        state = step(problem, settings, kinked, state, *functions(state.stage, state.inner.request))
        if progress:
            value = jnp.max(state.inner.iterate.at.values[: problem.pieces])
            report_progress(progress, state.inner.steps, smoothing=state.stage.t, value=value)
        return state

    with interruptible():
        end = while_loop(lambda state: state.status == RUNNING, iterate, start)
    if progress:
        finish_progress(progress, end.inner.steps)
    return finish(problem, settings, end)
