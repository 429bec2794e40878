"""A SUCCESS stands only once a wide search at its x has found nothing worse."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32

from jaxdro._convex.check import accuracy
from jaxdro._core.arrays import Vector
from jaxdro._core.marks import apart, driven, interruptible
from jaxdro._core.precision import FEW_ROUNDINGS
from jaxdro._core.progress import finish_progress
from jaxdro._core.status import RUNNING, Status, first_status
from jaxdro._numerics.control import any_member, choose, cond, while_loop
from jaxdro._smooth.trial import Request
from jaxdro._solvers import rounds
from jaxdro._solvers.continuation import ContinuationState, Settings, resume
from jaxdro._solvers.outer_approximation.exchange import Exchange, Usage, WorkingSet, entrants
from jaxdro._solvers.outer_approximation.wide_search import search_widely

# Each wide search brings in several points, and a solution rests on at most n + 1.
_MOST_SEARCHES = 20
# In so few coordinates, the ordinary searches' samples cover the set and meet all its vertices.
_FEW_COORDINATES = 3


class _Run(NamedTuple):
    """The rounds, between two wide searches.

    Attributes:
        is_confirmed: Whether the last one found nothing that bears on x.
        is_over: Whether no further one will come.
    """

    state: ContinuationState
    searches: Int32[Array, ""]
    is_confirmed: Bool[Array, ""]
    is_over: Bool[Array, ""]


def needs_confirming(functions: Exchange) -> bool:
    """Whether the ordinary searches may well have missed a worst point."""
    if functions.domain.chart is None or not functions.starts:
        return False
    size = min(functions.domain.chart.axes.shape)
    return size > _FEW_COORDINATES or functions.starts < 2 * 2**size


def _is_due(run: _Run, end: rounds.Outcome) -> Bool[Array, ""]:
    """A stall counts too: no step can beat a point at which the worst case was missed."""
    return (end.success | (end.status == Status.STALLED)) & ~run.is_over


def _search(functions: Exchange, point: Request) -> tuple[WorkingSet, Float[Array, " k"]]:
    """The working set with the best that a wide search finds, and each function's top."""
    working = point.carry

    def search(x: Vector, f: Callable, points: Array, used: Array, weights: Array) -> tuple:
        usage = Usage.at_search(working.searches, weights, used)
        tops = search_widely(
            functions.domain,
            lambda w: f(x, functions.domain.point(w)),
            points[usage.most_recent(functions.followed)],
            (functions.seed, working.searches),
            functions.starts,
            functions.separation,
        )
        maxima, places = entrants(
            tops.points, tops.heights, points, usage, functions.new, functions.separation
        )
        return (
            points.at[places].set(maxima, mode="drop"),
            usage.used.at[places].set(working.searches + 1, mode="drop"),
            jnp.max(tops.heights),
        )

    points, used, heights = functions.flat.for_each(
        functools.partial(search, point.x),
        working.points,
        working.used,
        point.multipliers[: working.used.size].reshape(working.used.shape),
    )
    return working._replace(points=points, used=used), heights


@apart
def _judged(
    settings: Settings,
    run: _Run,
    end: rounds.Outcome,
    found: tuple[WorkingSet, Array],
    dampings: Array,
) -> _Run:
    """Reopen the rounds if a function is higher than its tolerance and its smoothing explain."""
    working, heights = found
    checked = end.checked
    known = jnp.max(end.shown.point.carry.values, 1)
    sizes = checked.units.functions[: len(known)]
    tolerance = jnp.maximum(accuracy(known.dtype).accept, settings.goal.residual)
    rounding = FEW_ROUNDINGS * jnp.finfo(known.dtype).eps * jnp.abs(known)
    margins = tolerance * sizes + dampings + rounding
    margins = margins.at[0].max(checked.total_gap)
    is_higher = heights > known + margins

    # A constraint that still holds leaves x as it is. It is only evaluated again, for its value.
    thresholds = jnp.maximum(known, 0).at[0].set(known[0])
    matters = heights > thresholds + margins
    rise = jnp.max(jnp.where(matters, (heights - thresholds) / sizes, 0))
    is_due = _is_due(run, end)
    # No step can be judged against a worst case that is not finite.
    is_lost = is_due & jnp.any(heights == jnp.inf)
    status = first_status((is_lost, Status.NONFINITE), otherwise=run.state.status)
    is_reopened = is_due & jnp.any(is_higher) & ~is_lost
    resumed = resume(
        settings, run.state, checked.round, end.shown.point._replace(carry=working), rise
    )
    return run._replace(
        state=choose(is_reopened, resumed, run.state._replace(status=status)),
        is_confirmed=run.is_confirmed | (is_due & (rise == 0)),
    )


def run_confirmed(
    settings: Settings,
    functions: Exchange,
    start: ContinuationState,
    *,
    kinked: bool,
    progress: str | None,
) -> rounds.Outcome:
    """`rounds.run_rounds`, which goes on for as long as a wide search refutes its success."""
    problem = functions.problem

    def confirm(run: _Run, end: rounds.Outcome) -> _Run:
        found = _search(functions, end.shown.point)
        return _judged(settings, run, end, found, functions.dampings(end.checked.round))

    # The search comes first, so that Ctrl-C during it leaves the loop's state at the rounds' end.
    def iterate(run: _Run) -> _Run:
        end = rounds.finish(problem, settings, run.state)
        is_due = _is_due(run, end)
        with driven():
            run = cond(any_member(is_due), lambda: confirm(run, end), lambda: run)
        searches = run.searches + is_due
        is_over = (run.state.status != RUNNING) | run.is_confirmed | (searches >= _MOST_SEARCHES)
        state = rounds.advance(
            problem, settings, functions, run.state, kinked=kinked, progress=progress
        )
        return _Run(state=state, searches=searches, is_confirmed=run.is_confirmed, is_over=is_over)

    no = jnp.bool(False)
    first = _Run(state=start, searches=jnp.int32(0), is_confirmed=no, is_over=no)
    with interruptible():
        last = while_loop(lambda run: any_member(~run.is_over), iterate, first)
    if progress:
        finish_progress(progress, last.state.inner.steps)
    end = rounds.finish(problem, settings, last.state)
    is_unconfirmed = end.success & ~last.is_confirmed
    return end._replace(
        status=first_status((is_unconfirmed, Status.MAX_STEPS), otherwise=end.status)
    )
