"""The `SequentialBilevel` solver.

Each function is *raised* to f(x, xi) + curvature·bump(xi). The region's bump is at least 0 on the
set, and concave enough to make that sum concave. So one ascent finds a guaranteed upper bound.
"""

from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxdro._core.arrays import Vector
from jaxdro._core.checks import FINITE_NONNEGATIVE, Numbers, Parameter, checked_count, parameter
from jaxdro._core.precision import cast_floats, working_dtype
from jaxdro._core.status import Status
from jaxdro._models.curvature import Curvature
from jaxdro._models.exactness import Doubt, doubted
from jaxdro._models.region import Region
from jaxdro._models.uncertainty import Adversary, Uncertainty
from jaxdro._smooth.goal import strictest_goal
from jaxdro._solvers.outer_approximation.minimax import capacity_for, solve_minimax
from jaxdro._solvers.outer_approximation.search import SearchSpace
from jaxdro._solvers.rounds import Outcome
from jaxdro._solvers.solution import Solution, assemble_solution
from jaxdro._solvers.solver import Solver, require_dense_size
from jaxdro._solvers.statement import Statement
from jaxdro._trace.forms import form_of
from jaxdro._trace.functions import trace
from jaxdro._trace.stepwise.entry import stepwise

# A bound is tight if less than this power of the machine epsilon of its size was added.
_TIGHT_POWER = 0.4


class SequentialBilevel(Solver):
    """Minimise the guaranteed bound of `concave_bound`, subject to that of each constraint.

    If `curvature` is a true bound, the design is feasible for the true problem. If it is seen to be
    too small, the status is `INVALID_INPUT` and `curvature_exceeded` is true.

    Args:
        curvature: A bound on the greatest eigenvalue of the Hessian in xi, over the set: a number,
            one for each function with the objective first, or a function of x.
        tolerance: The fall in the objective that may be left, as the paper's measure (102) has it.
            By default, what rounding allows.
        hessian: "exact" or "bfgs", for the Hessian in x. Functions that have no second derivatives
            always get BFGS.
        max_steps: The limit on steps.
    """

    curvature: Parameter
    tolerance: Parameter
    max_steps: Parameter
    hessian: str = eqx.field(static=True)

    def __init__(
        self,
        *,
        curvature: Numbers | Callable[..., Any],
        tolerance: Numbers | None = None,
        hessian: Literal["exact", "bfgs"] = "exact",
        max_steps: int = 1000,
    ) -> None:
        self.curvature = Curvature(curvature)
        self.tolerance = parameter(
            "tolerance", 0.0 if tolerance is None else tolerance, FINITE_NONNEGATIVE
        )
        if hessian not in ("exact", "bfgs"):
            raise ValueError(f'`hessian` must be "exact" or "bfgs", got {hessian!r}.')
        self.hessian = hessian
        self.max_steps = np.asarray(checked_count("max_steps", max_steps), np.int32)

    @staticmethod
    def treats(uncertainty: Uncertainty) -> bool:
        """Regions."""
        return isinstance(uncertainty, Region)

    def solve(self, statement: Statement, uncertainty: Uncertainty, progress: bool) -> Solution:
        """Solve the min-max problem of the raised functions."""
        curvature = self.curvature.captured(statement.example(), (statement, uncertainty))
        solver = eqx.tree_at(lambda own: own.curvature, self, curvature)
        return _solve(solver, statement, uncertainty, "bilevel" if progress else None)


@stepwise
def _solve(
    solver: SequentialBilevel, statement: Statement, uncertainty: Region, progress: str | None
) -> Solution:
    solution, _ = minimise_bound(solver, statement, uncertainty, progress)
    return solution


def minimise_bound(
    solver: SequentialBilevel, statement: Statement, uncertainty: Region, progress: str | None
) -> tuple[Solution, Outcome]:
    """The solve, under a trace."""
    dtype = working_dtype(statement.dtype)
    uncertainty = cast_floats(uncertainty, dtype)
    valid = uncertainty.is_valid()
    flat = statement.flatten_over(uncertainty)
    count = 1 + flat.inequality_count
    _, unravel = statement.ravel(statement.x0)
    # What is affine in xi by its very form needs no raising, whatever bound was given.
    objective_is_affine = form_of(flat.objective).is_polynomial(1)
    constraints_are_affine = form_of(flat.constraints).is_polynomial(1)
    curved = ~np.array([objective_is_affine] + [constraints_are_affine] * flat.inequality_count)

    def curvature(x: Vector) -> Array:
        return curved * solver.curvature.at(unravel(x), count, dtype)

    chart = uncertainty.chart(measured=bool(curved.any()) and not solver.curvature.known_concave)
    require_dense_size(len(flat.x0))
    require_dense_size(chart.axes.shape[1], "xi")
    valid = valid & chart.is_valid()
    raising = trace(curvature, flat.x0)
    tolerance = lax.stop_gradient(jnp.asarray(solver.tolerance, dtype))
    run = solve_minimax(
        flat,
        SearchSpace(chart, None, flat.has_hessians),
        strictest_goal(dtype)._replace(gap=tolerance),
        solver.max_steps,
        valid,
        capacity=capacity_for(flat),
        curvature=raising,
        exact=solver.hessian == "exact",
        progress=progress,
    )
    end = run.end
    shown = end.shown.point
    added = lax.stop_gradient(raising(shown.x) * jax.vmap(chart.bump)(shown.carry.worst()))
    sizes = end.shown.units.functions[:count]
    exceeded = end.status == Status.INVALID_INPUT
    solution = assemble_solution(
        statement,
        flat,
        valid,
        run.found,
        doubted(Adversary(point=run.worst), jnp.full(count, exceeded)),
        Doubt.SEARCH,
        tight=added <= jnp.finfo(dtype).eps ** _TIGHT_POWER * sizes,
        curvature_exceeded=exceeded & valid & flat.is_valid(),
        **end.counts(),
    )
    return solution, end
