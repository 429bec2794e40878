"""The homotopy's loop: solve smoothed problems in turn, each from the solution of the last."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32, PyTree

from jaxdro._core.arrays import Scalar, Vector, largest, select
from jaxdro._core.progress import finish_progress, report_progress
from jaxdro._core.status import Status
from jaxdro._numerics.control import while_loop
from jaxdro._numerics.sqp.method import Goal, Iterate, first_iterate, solve_smooth
from jaxdro._numerics.sqp.problem import SmoothProblem
from jaxdro._solvers.solution import History, blank_history, record

Scales = Float[Array, " k"]
"""The size of the objective and of each constraint, which their smoothing is relative to."""

Family = Callable[[Scalar, Scales], SmoothProblem]
"""(t, scales) -> a problem, whose functions return as `extra` their scales and a carry."""

# A stage is repeated with new scales if its solution has moved and they are off by this factor.
_RESCALE = 8.0
_MOST_REPEATS = 60


class Checked(NamedTuple):
    """The latest stage whose optimality conditions held, with its t and its scales."""

    iterate: Iterate
    t: Scalar
    scales: Scales


class _Stage(NamedTuple):
    checked: Checked
    iterate: Iterate
    scales: Scales
    number: Int32[Array, ""]
    repeats: Int32[Array, ""]
    guess: Vector
    last_solution: Vector
    scaled_at: Vector
    history: History
    done: Bool[Array, ""]


def final_goal(dtype: jnp.dtype) -> tuple[float, float]:
    """The relative decrease and violation at which the last stage stops."""
    return (1e-15, 1e-10) if dtype == jnp.float64 else (1e-9, 2e-6)


def run_stages(
    family: Family,
    x0: Vector,
    scales: Scales,
    schedule: Float[Array, " stages"],
    *,
    tolerance: Scalar,
    max_steps: Int32[Array, ""],
    progress: bool,
    carry: PyTree,
) -> tuple[Iterate, History, Checked]:
    """Algorithm 3.1 of the moment paper, in one compiled loop.

    Near a kink the solution moves linearly in t, so each stage starts from the line through
    the last two solutions. Started at the last one instead, it would find no curvature there.
    """
    count, (decrease, violation) = len(schedule), final_goal(x0.dtype)

    def stage(state: _Stage) -> _Stage:
        index, t = state.number, schedule[state.number]
        problem, last = family(t, state.scales), index == count - 1
        goal = Goal(
            jnp.where(last | (tolerance > 0), decrease, jnp.clip(1e-3 * t, decrease, 1e-4)),
            jnp.where(last | (tolerance > 0), violation, jnp.clip(1e-2 * t, violation, 1e-3)),
            tolerance,
            max_steps,
        )

        def report(iterate: Iterate) -> None:
            report_progress("homotopy", iterate.steps, smoothing=t, value=iterate.at.objective)

        end = solve_smooth(
            problem, state.iterate, goal, guess=state.guess, report=report if progress else None
        )
        history = record(
            state.history, index, end.x, end.at.objective, end.criticality, end.evaluations, t
        )

        # At a kink the scale itself may tend to zero. It is not followed there, since x stays put.
        extent, ratio = problem.extent(end.x), end.at.extra[0] / state.scales
        moved = largest((end.x - state.scaled_at) / extent) > 1e-2
        off = (ratio > _RESCALE) | (moved & (ratio < 1 / _RESCALE) & (ratio > 0))
        repeat = jnp.any(off) & (state.repeats < _MOST_REPEATS)

        solved = end.status == Status.SUCCESS
        solution = problem.clip(end.x + jnp.where(solved, end.plan.step, 0))
        before, following = (
            schedule[jnp.maximum(index - 1, 0)],
            schedule[jnp.minimum(index + 1, count - 1)],
        )
        trend = (solution - state.last_solution) * ((following - t) / (t - before))
        trend = jnp.where(solved & ~repeat & (largest(trend / extent) < 0.1), trend, 0)
        # An earlier stage may be infeasible or hard only because it is smoothed so much.
        fatal = ~solved & (end.status != Status.STALLED) & (end.status != Status.INFEASIBLE)
        return _Stage(
            checked=select(solved, Checked(end, t, state.scales), state.checked),
            iterate=end,
            scales=jnp.where(repeat & ~fatal & off, end.at.extra[0], state.scales),
            number=index + ~repeat,
            repeats=state.repeats + repeat,
            guess=solution - end.x + trend,
            last_solution=jnp.where(repeat, jnp.nan, solution),
            scaled_at=jnp.where(repeat, end.x, state.scaled_at),
            history=history,
            done=fatal | (last & ~repeat),
        )

    none, history = jnp.int32(0), blank_history(x0, count)
    history = dataclasses.replace(history, smoothing=history.value)
    iterate = first_iterate(family(schedule[0], scales), x0, (scales, carry))
    start = _Stage(
        Checked(iterate, schedule[0], scales),
        iterate,
        scales,
        none,
        none,
        0 * x0,
        jnp.nan * x0,
        iterate.x,
        history,
        jnp.bool(False),
    )
    end = while_loop(lambda state: ~state.done, stage, start)
    if progress:
        finish_progress("homotopy", end.iterate.steps)
    return end.iterate, end.history, end.checked


def settle(problem: SmoothProblem, end: Iterate, checked: Checked, enough: Scalar) -> Iterate:
    """Accept a last stage that rounding has stalled, if one with t ≤ `enough` was solved.

    Its point is kept only if it is as good as the one that was checked.
    """
    proven = checked.iterate
    settles = (end.status == Status.STALLED) & (proven.status == Status.SUCCESS)
    settles &= checked.t <= enough
    excess = [proven.plan.violation(problem, it.at.constraints) for it in (end, proven)]
    better = (end.at.objective <= proven.at.objective) & (excess[0] <= excess[1])
    x, at = select(better, (end.x, end.at), (proven.x, proven.at))
    return select(settles, end._replace(x=x, at=at, plan=proven.plan, status=proven.status), end)
