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
from jaxdro._core.status import Status, first_status
from jaxdro._core.stepwise.entry import ahead
from jaxdro._core.stepwise.marks import apart, interruptible
from jaxdro._numerics.control import choose, while_loop
from jaxdro._numerics.convex.divergence import RUNNING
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
# Each stage smooths by this share of the last. Stages go on past the schedule's end, so many at
# most, while the smoothing still matters beside the value.
_FALL, _MOST_STAGES = 0.1, 40
# A stage is repeated if its scales are off by the first factor at its end, or the second before.
# They follow a fall only if x has moved by the third figure, since at a kink they may tend to 0.
_RESCALE, _RESCALE_AT_ONCE, _MOVED = 8, 100, 1e-2
# Limits that end cycles: of stages repeated with new scales, and of returns to a better point.
_MOST_REPEATS, _MOST_RETURNS = 60, 2
# The decrease and the residual that end an early stage, and the acceptable decrease, in smoothings.
_EARLY_DECREASE, _EARLY_RESIDUAL, _ACCEPTABLE_DECREASE = 1e-3, 1e-2, 1e-4
# A stage starts on the line through the last two solutions if that is within so many typical sizes.
_LONGEST_TREND = 0.5
# So many rejected steps show that the path of solutions has bent. A stage at the second share of
# the smoothing then finds its new direction.
_BENT, _SHORT_FALL = 5, 0.5
# A feasible point is better than a solution if it is lower by so many tolerances.
_CLEARLY = 10
# Gradients alone cannot tell a saddle from a minimum, so the start is moved by this share.
_NUDGE = 1e-3
_HISTORY_ROWS = 32
# Beyond so many stages rounding outweighs the smoothing: in float32, with BFGS, and with exact
# Hessians.
_SINGLE_STAGES, _BFGS_STAGES, _EXACT_STAGES = 5, 7, 8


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
    return jnp.asarray(_FALL ** np.arange(1, count + 1), dtype)


class Result(NamedTuple):
    """A point, and the stage that it was evaluated in.

    Attributes:
        bound: The objective plus its error; inf unless the point is known to be feasible.
        floor: A feasible point with a bound below this is clearly better.
        step: What Newton's method would still add to x.
        gap: The fall that the model may have left, and then that with the smoothing's effect.
    """

    point: Request
    stage: Stage
    values: ByFunction
    bound: Scalar
    floor: Scalar
    step: Vector
    units: Units
    gap: Float[Array, " 2"]


class Run(NamedTuple):
    """`proven` is the latest point that passed the check, and `best` the lowest feasible one."""

    inner: method.State
    stage: Stage
    proven: Result
    best: Result
    last_solution: Vector
    last_t: Scalar
    repeats: Int32[Array, ""]
    returns: Int32[Array, ""]
    history: History
    status: Int32[Array, ""]


def _at_number(settings: Settings, stage: Stage, number: Array) -> Stage:
    levels, last = settings.levels, len(settings.levels) - 1
    share = _FALL ** jnp.where(number == _DIRECT, last + 1, number + 1).astype(levels.dtype)
    t = share if settings.relative else levels[jnp.minimum(number, last)]
    return stage._replace(number=number.astype(jnp.int32), t=t, share=share)


def _result(problem: Problem, inner: method.State, stage: Stage) -> Result:
    """The current iterate, taken to be feasible."""
    point, at, plan = inner.iterate
    values, verdict = problem.by_function(at.values), plan.verdict
    multipliers = plan.multipliers * ~plan.merit.restoring
    rows = jnp.abs(multipliers) * (problem.owners > 0)
    size = verdict.size + rows @ constant_terms(problem, point.x, at)
    margin = _CLEARLY * (accuracy(size.dtype).accept * size + plan.noise[0] + verdict.gap)
    bias = jnp.abs(multipliers) @ at.errors[problem.owners]
    return Result(
        point._replace(multipliers=multipliers),
        stage,
        values,
        bound=values[0] + at.errors[0],
        floor=values[0] - margin - bias,
        step=plan.trial - point.x,
        units=plan.merit.units,
        gap=jnp.stack([verdict.gap, verdict.gap + bias + plan.noise[0]]),
    )


def _void(result: Result, condition: Array | bool = True) -> Result:
    return result._replace(bound=jnp.where(condition, jnp.inf, result.bound))


@apart
def init(
    problem: Problem, settings: Settings, carry: PyTree, valid: Array, partly_known: bool = False
) -> Run:
    """Ask for the start, if the problem is `valid`."""
    inner, none = method.init(problem, carry, partly_known=partly_known), jnp.int32(0)
    x, sizes, zero = inner.request.x, problem.guessed_sizes, 0 * inner.radius
    if not problem.exact:
        nudged = problem.clip(x + _NUDGE * sizes * irregular(1, len(x), x.dtype)[0])
        inner = inner._replace(request=inner.request._replace(x=nudged))
    stage = Stage(none, zero, zero, inner.iterate.at.scales, x, sizes)
    stage = _at_number(settings, stage, none + (0 if settings.rejections is None else _DIRECT))
    history = blank_history(x, _HISTORY_ROWS if settings.measure else len(settings.levels))
    if not settings.measure:
        history = dataclasses.replace(history, smoothing=history.value)
    blank = _void(_result(problem, inner, stage))
    status = first_status((valid, none + RUNNING), otherwise=Status.INVALID_INPUT)
    return Run(inner, stage, blank, blank, jnp.nan * x, zero, none, none, history, status)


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


def _rescaled(settings: Settings, run: Run, ended: Array, kinked: bool) -> tuple[Stage, Array]:
    """The stage with the scales at the current point, and whether they are far from the old."""
    (point, at, plan), stage = run.inner.iterate, run.stage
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
    return new, (jnp.any(off) | resized) & (stage.number >= 0) & (run.repeats < _MOST_REPEATS)


def _lowest(
    problem: Problem, goal: Goal, run: Run, current: Result, at: Evaluation, here: Request
) -> Result:
    """The best feasible point, now that `here` has been evaluated too."""
    raised, values = (
        at._replace(values=at.values + at.errors[problem.owners]),
        problem.by_function(at.values),
    )
    feasible = (
        at.is_finite() & feasibility(problem, goal, here.x, raised, current.units.typical_x)[1]
    )
    seen = current._replace(point=here, values=values, bound=values[0] + at.errors[0])
    return choose(feasible & (seen.bound < run.best.bound), seen, run.best)


def _is_beaten(settings: Settings, result: Result, best: Result) -> Bool[Array, ""]:
    """Values of different stages compare only if their errors are known."""
    comparable = settings.relative | (best.stage.number == result.stage.number)
    return comparable & (best.bound < result.floor)


def _recorded(problem: Problem, settings: Settings, run: Run) -> History:
    (point, at, plan), inner = run.inner.iterate, run.inner
    verdict, row = plan.verdict, (point.x, jnp.max(at.values[: problem.pieces]))
    if settings.measure is None:
        rest = verdict.criticality, inner.evaluations, run.stage.t
        return record(run.history, jnp.maximum(run.stage.number, 0), *row, *rest)
    unit = positive_or(verdict.size, 1) if settings.measure == "relative" else 1
    return record(run.history, inner.steps, *row, verdict.gap / unit, inner.evaluations)


def _onward(problem: Problem, settings: Settings, run: Run, rescaled: Stage, repeat: Array) -> Run:
    """Open the next stage, or the same one with new scales."""
    (point, at, plan), stage = run.inner.iterate, run.stage
    direct, solved = stage.number == _DIRECT, run.inner.status == Status.SUCCESS
    first = stage._replace(scales=positive_or(at.scales, 1), center=point.x)
    new = select(direct, first, select(repeat, rescaled, stage))
    new, whole = (_at_number(settings, new, stage.number + shift) for shift in (~repeat, 0))
    bent = settings.relative & solved & (run.inner.rejections >= _BENT) & ~(direct | repeat)
    bent &= (stage.t > (1 + _SHORT_FALL) / 2 * whole.t) & (stage.number < len(settings.levels) - 1)
    new = select(bent, whole._replace(t=_SHORT_FALL * stage.t, share=_SHORT_FALL * stage.t), new)
    # Near a kink the solution moves linearly in t. From the last one, no curvature would be seen.
    solution = jnp.where(solved, plan.trial, point.x)
    rate = jnp.where(new.t < stage.t, (new.t - stage.t) / (stage.t - run.last_t), _FALL)
    trend = (solution - run.last_solution) * rate
    short = largest(trend / jnp.maximum(plan.merit.units.typical_x, stage.sizes)) < _LONGEST_TREND
    trend = jnp.where(solved & ~repeat & short, trend, 0)
    if any(problem.counts):  # Clipped to the bounds, the line would leave the constraints.
        end = problem.clip(solution + trend)
        trend *= jnp.min((end - solution) / trend, where=end != solution + trend, initial=1)
    start = problem.clip(solution + trend)
    radius = jnp.where(direct, method.FIRST_RADIUS, jnp.maximum(run.inner.radius, stage.share))
    return run._replace(
        inner=method.reopen(run.inner, start, radius),
        stage=new,
        last_solution=jnp.where(solved & ~repeat & ~direct, solution, jnp.nan),
        last_t=stage.t,
        repeats=run.repeats + repeat,
    )


def _misleads(problem: Problem, settings: Settings, run: Run, at: Evaluation) -> Bool[Array, ""]:
    """Whether a stage's start is worse than the last solution was, though it is smoothed less."""
    (old, old_at, plan), inner = run.inner.iterate, run.inner
    rise = plan.merit.of(problem, at.values) - plan.merit.of(problem, old_at.values)
    guessed = (
        inner.is_opening & ~jnp.isnan(run.last_solution[0]) & jnp.any(inner.request.x != old.x)
    )
    return settings.relative & guessed & (rise > at.errors[0] + plan.noise[1])


def _back(settings: Settings, run: Run) -> Run:
    """Go on from the best point, with a smoothing that cannot hide its lead."""
    lead = (run.proven.floor - run.best.bound) / run.proven.units.functions[0]
    number = jnp.clip(jnp.ceil(jnp.log(lead) / np.log(_FALL)) + 1, 0, len(settings.levels) - 1)
    number = number.astype(jnp.int32) if settings.relative else run.stage.number
    scales = positive_or(run.stage.scales, run.inner.iterate.at.scales)
    stage = _at_number(settings, run.stage._replace(scales=scales), number)
    return run._replace(
        inner=method.reopen(run.inner, run.best.point.x, stage.share),
        stage=stage,
        proven=_void(run.proven),
        best=_void(run.best),
        last_solution=jnp.nan * run.last_solution,
        returns=run.returns + 1,
    )


@ahead
def step(
    problem: Problem, settings: Settings, kinked: bool, run: Run, at: Evaluation, carry: PyTree
) -> Run:
    """Take the evaluation of `run.inner.request` in `run.stage`, and ask for the next."""
    stage, last, here = run.stage, len(settings.levels) - 1, run.inner.request._replace(carry=carry)
    # The method then opens at the last solution, as it does after any start that is not finite.
    at = at._replace(values=jnp.where(_misleads(problem, settings, run, at), jnp.nan, at.values))
    inner = method.step(problem, _goal(settings, stage), run.inner, at, carry)
    run, current = run._replace(inner=inner), _result(problem, inner, stage)
    best = _lowest(problem, settings.goal, run, current, at, here)

    direct, unbiased = stage.number == _DIRECT, inner.iterate.plan.verdict.unbiased
    final, solved = stage.number >= last, inner.status == Status.SUCCESS
    sound = solved & unbiased[1] & (direct | (stage.number >= last - settings.spare))
    beaten = sound & _is_beaten(settings, current, best)
    ended = (inner.status != RUNNING) | (direct & (inner.rejections >= (settings.rejections or 0)))
    rescaled, repeat = _rescaled(settings, run, ended, kinked)
    lost = inner.status == Status.NONFINITE
    stalled = final & (lost | (inner.status == Status.STALLED) | (stage.number >= _MOST_STAGES))
    status = first_status(
        (sound & unbiased[0] & ~beaten & (final | direct), Status.SUCCESS),
        ((inner.status == Status.INFEASIBLE) & unbiased[0] & (final | direct), Status.INFEASIBLE),
        (inner.status == Status.UNBOUNDED, Status.UNBOUNDED),
        (lost & final & (inner.steps == 0), Status.NONFINITE),
        (inner.steps >= settings.max_steps, Status.MAX_STEPS),
        ((stalled & ~repeat) | (beaten & (run.returns >= _MOST_RETURNS)), Status.STALLED),
        otherwise=jnp.int32(RUNNING),
    )
    history, proven = _recorded(problem, settings, run), choose(sound, current, run.proven)
    run = run._replace(proven=proven, best=best, history=history, status=status)
    moved = choose(beaten, _back(settings, run), _onward(problem, settings, run, rescaled, repeat))
    return choose((status == RUNNING) & (ended | repeat), moved, run)


class Outcome(NamedTuple):
    """`shown` is the point to report, and `checked` the one to differentiate."""

    shown: Result
    checked: Result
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
def finish(problem: Problem, settings: Settings, run: Run) -> Outcome:
    """If the last stages stalled, an earlier check stands for its point and a slightly better."""
    # A run that has not ended was interrupted.
    ending = first_status((run.status == RUNNING, Status.MAX_STEPS), otherwise=run.status)
    run = run._replace(status=ending)
    stopped = (run.status == Status.STALLED) | (run.status == Status.MAX_STEPS)
    settles = stopped & (run.proven.bound < jnp.inf) & ~_is_beaten(settings, run.proven, run.best)
    last = _result(problem, run.inner, run.stage)
    checked = choose(settles | (run.status == Status.SUCCESS), run.proven, last)
    better = stopped & (run.best.bound < jnp.where(settles, checked.bound, jnp.inf))
    best = run.best._replace(point=run.best.point._replace(multipliers=checked.point.multipliers))
    status = first_status((settles, Status.SUCCESS), otherwise=run.status)
    counts = run.inner.steps, run.inner.evaluations
    return Outcome(choose(better, best, checked), checked, status, *counts, run.history)


def run_stages(
    problem: Problem,
    settings: Settings,
    functions: Functions,
    start: Run,
    *,
    kinked: bool,
    progress: str | None,
) -> Outcome:
    """Drive the steps in one compiled loop. `progress` names a bar to show."""

    def iterate(run: Run) -> Run:
        run = step(problem, settings, kinked, run, *functions(run.stage, run.inner.request))
        if progress:
            value = jnp.max(run.inner.iterate.at.values[: problem.pieces])
            report_progress(progress, run.inner.steps, smoothing=run.stage.t, value=value)
        return run

    with interruptible():
        end = while_loop(lambda run: run.status == RUNNING, iterate, start)
    if progress:
        finish_progress(progress, end.inner.steps)
    return finish(problem, settings, end)
