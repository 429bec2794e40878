"""From one smoothed problem to the next: how much it smooths, in what scales, and from where.

One solve at a fixed smoothing is a *round*. By default round k smooths by t = 0.1ᵏ⁺¹.
A round that has ended is followed by one of these:

    the same round again     if its scales have proved wrong                     `rescale`
    a slightly sharper one   if it rejected many steps, so that the path bends   `next_round`
    the next round           from a secant predictor of its solution             `next_round`
    a return                 to a feasible point that beats its solution         `restart_from_best`
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32

from jaxdro._core.arrays import Scalar, Vector, largest, positive_or, select
from jaxdro._core.status import RUNNING, Status
from jaxdro._smooth import method
from jaxdro._smooth.goal import Goal
from jaxdro._smooth.model import Units
from jaxdro._smooth.problem import ByFunction, Evaluation, Problem
from jaxdro._smooth.trial import Request
from jaxdro._solvers.solution import History
from jaxdro._solvers.statement import Round

DIRECT = -1
"""The number of the run at the least smoothing, which may come before round 0."""
# Each round smooths by this share of the last.
_REDUCTION = 0.1
# A round is repeated if its scales are off by this factor at its end, or by the second before that.
_RESCALE = 8
_RESCALE_AT_ONCE = 100
# At a kink the scales may tend to 0. So they fall only once x has moved by this share of its size.
_MOVED = 1e-2
# This ends a cycle of rounds that are repeated with new scales.
_MOST_REPEATS = 60
# A round starts from the secant predictor if that moves x by less than so many typical sizes.
_LONGEST_PREDICTOR = 0.5
# So many rejected steps show that the path of solutions has bent.
_BENT = 5
# A round at this share of the smoothing then finds the path's new direction.
_SHORT_REDUCTION = 0.5
# Beyond so many rounds rounding outweighs the smoothing.
_SINGLE_ROUNDS = 5  # In float32.
_BFGS_ROUNDS = 7
_EXACT_ROUNDS = 8


class Settings(eqx.Module):
    """How to run the rounds.

    Attributes:
        schedule: The smoothing of each round.
        relative: Whether the smoothing is a share of each function's scale, and its error is
            reported. That share falls tenfold a round, and only the schedule's length counts.
        spare: How many of the last rounds may stall, if the one before them was solved.
        rejections: How many the direct run may suffer, or None for no such run. With 0 it only
            evaluates the start, to measure the scales.
        measure: "relative" or "absolute" for a history of that gap, with a row for each step. None
            for one of the criticality, with a row for each round.
    """

    goal: Goal
    schedule: Float[Array, " rounds"]
    max_steps: Int32[Array, ""]
    relative: bool = eqx.field(static=True)
    spare: int = eqx.field(static=True)
    rejections: int | None = eqx.field(static=True)
    measure: str | None = eqx.field(static=True, default=None)

    @property
    def last(self) -> int:
        """The number of the schedule's last round."""
        return len(self.schedule) - 1


def default_schedule(dtype: jnp.dtype, exact: bool = True) -> Float[Array, " rounds"]:
    """Each round's share of the functions' scales."""
    in_double = _EXACT_ROUNDS if exact else _BFGS_ROUNDS
    count = in_double if dtype == jnp.float64 else _SINGLE_ROUNDS
    return jnp.asarray(_REDUCTION ** np.arange(1, count + 1), dtype)


class Candidate(NamedTuple):
    """A point, and the round that it was evaluated in.

    Attributes:
        bound: The objective plus its error; inf unless the point is known to be feasible.
        floor: A feasible point with a bound below this is clearly better.
        step: What Newton's method would still add to x.
        model_gap: The fall that the model may have left.
        total_gap: That, with the effects of smoothing and rounding.
    """

    point: Request
    round: Round
    values: ByFunction
    bound: Scalar
    floor: Scalar
    step: Vector
    units: Units
    model_gap: Scalar
    total_gap: Scalar


class ContinuationState(NamedTuple):
    """The rounds between two evaluations.

    Attributes:
        proven: The latest point that passed the check.
        best: The lowest feasible point that was evaluated.
        last_solution: That of the round before, whose smoothing was `last_t`. NaN if it is of no
            use to the predictor.
        repeats: How often a round was repeated with new scales.
        returns: How often the solve went back to `best`.
    """

    inner: method.SqpState
    round: Round
    proven: Candidate
    best: Candidate
    last_solution: Vector
    last_t: Scalar
    repeats: Int32[Array, ""]
    returns: Int32[Array, ""]
    history: History
    status: Int32[Array, ""]


def at_number(settings: Settings, round_: Round, number: Array) -> Round:
    """The round, with the smoothing that this number has."""
    schedule = settings.schedule
    reductions = jnp.where(number == DIRECT, settings.last + 1, number + 1)
    share = _REDUCTION ** reductions.astype(schedule.dtype)
    t = share if settings.relative else schedule[jnp.minimum(number, settings.last)]
    return round_._replace(number=number.astype(jnp.int32), t=t, share=share)


def void(result: Candidate) -> Candidate:
    """The same point, no longer known to be feasible."""
    return result._replace(bound=jnp.full_like(result.bound, jnp.inf))


def rescale(
    settings: Settings, state: ContinuationState, ended: Array, kinked: bool
) -> tuple[Round, Array]:
    """The round with the scales at the current point, and whether they are far from the old."""
    point, at, plan = state.inner.iterate
    round_ = state.round
    typical_x = plan.merit.units.typical_x
    factor = jnp.where(ended, _RESCALE, _RESCALE_AT_ONCE)

    # The functions' scales set the smoothing of the worst cases.
    has_moved = largest((point.x - round_.center) / jnp.maximum(typical_x, round_.sizes)) > _MOVED
    ratios = at.scales / round_.scales
    have_fallen = has_moved & (ratios < 1 / factor) & (ratios > 0)
    scales_are_off = settings.relative & ((ratios > factor) | have_fallen)

    # The variables' sizes set that of the user's kinks. A narrow kink shortens the typical sizes
    # around it, which is no reason to narrow it further.
    sizes = jnp.where(round_.number == 0, typical_x, jnp.maximum(typical_x, round_.sizes))
    sizes_are_off = kinked & jnp.any(
        jnp.maximum(sizes / round_.sizes, round_.sizes / sizes) > factor
    )

    rescaled = round_._replace(
        scales=jnp.where(scales_are_off, at.scales, round_.scales),
        center=point.x,
        sizes=jnp.where(sizes_are_off, sizes, round_.sizes),
    )
    is_off = jnp.any(scales_are_off) | sizes_are_off
    return rescaled, is_off & (round_.number >= 0) & (state.repeats < _MOST_REPEATS)


def _following_round(
    settings: Settings, state: ContinuationState, rescaled: Round, repeat: Array
) -> Round:
    """The first after the direct run, the same in new scales, a slightly sharper, or the next."""
    iterate = state.inner.iterate
    round_ = state.round
    is_direct = round_.number == DIRECT
    first = round_._replace(scales=positive_or(iterate.at.scales, 1), center=iterate.point.x)
    scaled = select(is_direct, first, select(repeat, rescaled, round_))
    following = at_number(settings, scaled, round_.number + ~repeat)

    # The slightly sharper round keeps the number of this one, and is not followed by another such.
    regular = at_number(settings, scaled, round_.number)
    is_regular = round_.t > (1 + _SHORT_REDUCTION) / 2 * regular.t
    is_bent = settings.relative & (state.inner.status == Status.SUCCESS)
    is_bent = is_bent & (state.inner.rejections >= _BENT) & ~(is_direct | repeat)
    is_bent &= (round_.number < settings.last) & is_regular
    short_t = _SHORT_REDUCTION * round_.t
    return select(is_bent, regular._replace(t=short_t, share=short_t), following)


def _predicted_start(
    problem: Problem, state: ContinuationState, solution: Vector, next_t: Scalar, wanted: Array
) -> Vector:
    """The secant predictor through the last two solutions, if that is `wanted` and short.

        x(t₊) ≈ x(t) + (x(t) − x(t₋))·(t₊ − t)/(t − t₋)

    Near a kink the solution moves linearly in t. From x(t) itself, no curvature would be seen.
    A round that is repeated at the same t takes the rate of a regular one.
    """
    round_ = state.round
    typical_x = state.inner.iterate.plan.merit.units.typical_x
    rate = jnp.where(next_t < round_.t, (next_t - round_.t) / (round_.t - state.last_t), _REDUCTION)
    predictor = (solution - state.last_solution) * rate
    length = largest(predictor / jnp.maximum(typical_x, round_.sizes))
    # Without a last solution the length is NaN, which fails this test.
    predictor = jnp.where(wanted & (length < _LONGEST_PREDICTOR), predictor, 0)
    if any(problem.counts):  # Clipped to the bounds, the line would leave the constraints.
        end = problem.clip(solution + predictor)
        clipped = end != solution + predictor
        predictor *= jnp.min((end - solution) / predictor, where=clipped, initial=1)
    return problem.clip(solution + predictor)


def next_round(
    problem: Problem, settings: Settings, state: ContinuationState, rescaled: Round, repeat: Array
) -> ContinuationState:
    """Open the next round, or the same one with new scales."""
    inner = state.inner
    round_ = state.round
    is_direct = round_.number == DIRECT
    is_solved = inner.status == Status.SUCCESS
    is_on_path = is_solved & ~repeat
    following = _following_round(settings, state, rescaled, repeat)
    # The step that was planned from a solution brings it nearer still.
    solution = jnp.where(is_solved, inner.iterate.plan.trial, inner.iterate.point.x)
    start = _predicted_start(problem, state, solution, following.t, is_on_path)
    radius = jnp.where(is_direct, method.FIRST_RADIUS, jnp.maximum(inner.radius, round_.share))
    return state._replace(
        inner=method.reopen(inner, start, radius),
        round=following,
        last_solution=jnp.where(is_on_path & ~is_direct, solution, jnp.nan),
        last_t=round_.t,
        repeats=state.repeats + repeat,
    )


def predictor_failed(
    problem: Problem, settings: Settings, state: ContinuationState, at: Evaluation
) -> Bool[Array, ""]:
    """Whether a round's start is worse than the last solution was, though it is smoothed less."""
    inner = state.inner
    last = inner.iterate
    merit = last.plan.merit
    rise = merit.of(problem, at.values) - merit.of(problem, last.at.values)
    is_predicted = inner.is_opening & ~jnp.isnan(state.last_solution[0])
    is_predicted &= jnp.any(inner.request.x != last.point.x)
    return settings.relative & is_predicted & (rise > at.errors[0] + last.plan.hidden_noise)


def _number_below(settings: Settings, share: Scalar) -> Int32[Array, ""]:
    """A round whose smoothing cannot hide a change by this share of a function's size."""
    number = jnp.ceil(jnp.log(share) / np.log(_REDUCTION)) + 1
    return jnp.clip(number, 0, settings.last).astype(jnp.int32)


def _begun_anew(
    state: ContinuationState, inner: method.SqpState, round_: Round
) -> ContinuationState:
    """With nothing proven, and no path of solutions to follow."""
    return state._replace(
        inner=inner,
        round=round_,
        proven=void(state.proven),
        best=void(state.best),
        last_solution=jnp.nan * state.last_solution,
    )


def restart_from_best(settings: Settings, state: ContinuationState) -> ContinuationState:
    """Go on from the best point, with a smoothing that cannot hide its advantage."""
    advantage = (state.proven.floor - state.best.bound) / state.proven.units.functions[0]
    number = _number_below(settings, advantage) if settings.relative else state.round.number
    scales = positive_or(state.round.scales, state.inner.iterate.at.scales)
    round_ = at_number(settings, state.round._replace(scales=scales), number)
    inner = method.reopen(state.inner, state.best.point.x, round_.share)
    return _begun_anew(state, inner, round_)._replace(returns=state.returns + 1)


def resume(
    settings: Settings, state: ContinuationState, round_: Round, request: Request, rise: Scalar
) -> ContinuationState:
    """Go on from an end, since the functions there are higher by this share of their sizes."""
    is_kept = (round_.number == DIRECT) | (rise == 0)
    round_ = select(is_kept, round_, at_number(settings, round_, _number_below(settings, rise)))
    inner = method.reopen(state.inner, request.x, jnp.full_like(round_.t, method.FIRST_RADIUS))
    resumed = _begun_anew(state, inner._replace(request=request), round_)
    return resumed._replace(returns=0 * state.returns, status=jnp.full_like(state.status, RUNNING))
