"""The smoothing paper's nested scheme: a homotopy in x over barrier-smoothed scenario costs."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdro._core.arrays import Scalar, Vector
from jaxdro._core.functions import Traced, trace
from jaxdro._layers.primitive import nan_unless_success
from jaxdro._models.second_stage import SecondStage, second_stage
from jaxdro._models.two_stage import TwoStage
from jaxdro._numerics.interior_point.program import Point
from jaxdro._solvers.homotopy import Homotopy, Run
from jaxdro._solvers.statement import FlatProblem

Objective = Callable[[Float[Array, " scenarios"], Vector, Scalar], Scalar]
"""(costs, x, the smoothing error allowed) -> the whole objective."""


def _first_stage_rows(
    problem: TwoStage,
) -> tuple[Callable[[Vector], Array], Callable[[Vector], Array]]:
    """The inequalities and the equalities in x."""
    layout = problem._layouts[0]
    slack, ranged = np.array(layout.slack_rows, int), np.array(layout.ranged, int)
    signs = np.zeros(len(problem.x_senses), problem.b.dtype)
    signs[slack] = layout.slack_signs

    def inequalities(x: Vector) -> Array:
        over = signs * (problem.A @ x - problem.b)
        return jnp.append(over[slack], -over[ranged] - problem.x_ranges[ranged])

    return inequalities, lambda x: (problem.A @ x - problem.b)[np.flatnonzero(signs == 0)]


class _Smoothed(eqx.Module):
    """The objective over barrier-smoothed costs, and the first stage's inequalities."""

    stage: SecondStage
    objective: Traced
    inequalities: Traced
    scale: Scalar

    def __call__(self, x: Vector, t: Scalar, scales: Array, warm: Point) -> tuple:
        stage, error = self.stage, t * self.scale
        found = stage.solve(stage.h - stage.coupling @ x, error / stage.q.shape[-1], warm=warm)
        costs = nan_unless_success(stage.constant + found.barrier_value, found.success)
        values = jnp.append(self.objective(costs, x, error), self.inequalities(x))
        warm = Point(None, found.eq_multipliers, found.y, found.ineq_multipliers)
        return values, self.scale, scales, warm


def solve_nested(
    problem: TwoStage,
    objective: Objective,
    x0: Vector,
    scale: Scalar,
    progress: bool,
    chunk_size: int | None,
) -> tuple[Run, Scalar]:
    """Drive eps down from x0, where every scenario has a strictly feasible point.

    The costs are w^ε. They rise without limit towards an x that leaves some scenario infeasible, so
    the recourse need not be complete. Each evaluation starts the scenarios from the last one's.

    Also returns the gap of a convex problem: the two smoothings' bounds and Newton's decrement.
    """
    stage, count = second_stage(problem, chunk_size), problem.scenario_count
    inequalities, equalities = (trace(side, x0) for side in _first_stage_rows(problem))
    counts = inequalities.output_size(), equalities.output_size()
    flat = FlatProblem(inequalities, inequalities, equalities, x0, problem.x_bounds, counts)
    traced = trace(objective, jnp.zeros(count, x0.dtype), x0, scale)
    rows, columns = stage.matrix.shape[-2:]
    cold = Point(
        None, *(jnp.full((count, size), jnp.nan, x0.dtype) for size in (rows, columns, columns))
    )
    schedule = 0.1 ** np.arange(2, 8 if x0.dtype == jnp.float64 else 5)
    solver = Homotopy(schedule=schedule, hessian="exact", max_steps=500)
    smoothed = _Smoothed(stage, traced, inequalities, scale)
    run = solver._run(flat, smoothed, jnp.ones(1, x0.dtype), progress, cold)
    return run, 2 * float(schedule[-1]) * scale + run.end.plan.decrement
