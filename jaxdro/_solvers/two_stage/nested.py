"""The smoothing paper's nested scheme: a homotopy in x over barrier-smoothed scenario costs."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxdro._convex.solve import WarmStart
from jaxdro._core.arrays import Scalar, Vector, join
from jaxdro._layers.primitive import nan_unless_success
from jaxdro._layers.solver_options import Options
from jaxdro._models.second_stage import second_stage
from jaxdro._models.two_stage import TwoStage
from jaxdro._solvers.homotopy import Byproducts, Homotopy, Solved
from jaxdro._solvers.statement import FlatProblem, Round
from jaxdro._trace.functions import Traced, trace
from jaxdro._trace.modes import Mode

Objective = Callable[[Float[Array, " scenarios"], Vector, Scalar], Scalar]
"""(costs, x, the smoothing error allowed) -> the whole objective."""

# The barrier's gap in each round, in units of the costs, down to the convex check's tolerance.
_SCHEDULES = {"float64": 0.1 ** np.arange(2, 8), "float32": 0.1 ** np.arange(2, 5)}
# Each step solves every scenario, so there are a tenth of the homotopy's default.
_MAX_STEPS = 500


def _first_stage_rows(
    problem: TwoStage,
) -> tuple[Callable[[Vector], Array], Callable[[Vector], Array]]:
    """The inequalities and the equalities in x. A row or a range without a limit is −1 ≤ 0."""
    letters = np.array(list(problem.x_senses), str)
    signs = ((letters == "L") * 1 - (letters == "G")).astype(problem.b.dtype)
    sided = np.flatnonzero(signs)
    ranged = sided if problem._sides[0].ranged else sided[:0]

    def inequalities(x: Vector) -> Array:
        idle = jnp.isinf(problem.b)
        over = jnp.where(idle, -1, signs * (problem.A @ x - jnp.where(idle, 0, problem.b)))
        widths = problem.x_ranges[ranged]
        return jnp.append(over[sided], jnp.where(widths < jnp.inf, -over[ranged] - widths, -1))

    def equalities(x: Vector) -> Array:
        return (problem.A @ x - problem.b)[np.flatnonzero(signs == 0)]

    return inequalities, equalities


class _Smoothed(eqx.Module):
    """The objective over barrier-smoothed costs, and the first stage's rows."""

    problem: TwoStage
    objective: Traced
    inequalities: Traced
    equalities: Traced
    scale: Scalar
    sides: int = eqx.field(static=True)
    chunk_size: int | None = eqx.field(static=True)

    def __call__(self, round_: Round, warm: WarmStart, x: Vector) -> tuple[Array, Byproducts]:
        problem = self.problem
        error = round_.t * self.scale
        # A barrier's duality gap is its parameter times the number of inequalities.
        stage = second_stage(problem, problem.h - problem.T @ x, error / max(self.sides, 1))
        found = dataclasses.replace(stage, options=Options(warm), steep=True).solve(self.chunk_size)
        costs = nan_unless_success(found.barrier_value, found.success)
        values = join(
            self.objective(costs, x, error)[None], self.inequalities(x), self.equalities(x)
        )
        warm = WarmStart(found.x, found.multipliers)
        none = jnp.zeros_like(values)
        known = Byproducts(scales=none.at[0].set(self.scale), errors=none, carry=warm)
        return values, lax.stop_gradient(known)


def solve_nested(
    problem: TwoStage,
    objective: Objective,
    x0: Vector,
    scale: Scalar,
    progress: str | None,
    chunk_size: int | None,
    second: Mode | None,
) -> tuple[Solved, Scalar]:
    """Drive eps down from x0, where every scenario has a strictly feasible point.

    The costs are w^ε. They rise without limit towards an x that leaves some scenario infeasible, so
    the recourse need not be complete. Each evaluation starts the scenarios from the last one's.
    `second` is the mode in which the objective has second derivatives, if any.

    Also returns the gap of a convex problem: the two smoothings' bounds and the check's.
    """
    count = problem.scenario_count
    rows, columns = problem.W.shape[-2:]
    inequalities, equalities = (trace(side, x0) for side in _first_stage_rows(problem))
    counts = inequalities.output_size(), equalities.output_size()
    # `smoothed` holds the objective, so that of `flat` is never called.
    flat = FlatProblem(
        objective=inequalities,
        constraints=inequalities,
        equalities=equalities,
        x0=x0,
        bounds=problem.x_bounds,
        counts=counts,
        seconds=frozenset([second]),
    )
    traced = trace(objective, jnp.zeros(count, x0.dtype), x0, scale)
    single = eqx.tree_at(lambda p: p.y_bounds, problem, (jnp.zeros(columns, x0.dtype),) * 2)
    sides = second_stage(single, jnp.zeros(rows, x0.dtype), scale).limits().present.size
    no_solutions = jnp.full((count, columns), jnp.nan, x0.dtype)
    no_multipliers = jnp.full((count, columns + rows), jnp.nan, x0.dtype)
    cold = WarmStart(no_solutions, no_multipliers)
    schedule = _SCHEDULES[x0.dtype.name]
    solver = Homotopy(schedule=schedule, hessian="exact", max_steps=_MAX_STEPS)
    smoothed = _Smoothed(
        problem=problem,
        objective=traced,
        inequalities=inequalities,
        equalities=equalities,
        scale=scale,
        sides=sides,
        chunk_size=chunk_size,
    )
    run = solver.run_rounds(flat, smoothed, progress, carry=cold)
    return run, 2 * float(schedule[-1]) * scale + run.end.checked.model_gap
