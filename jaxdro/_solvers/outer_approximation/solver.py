"""The `OuterApproximation` solver: Algorithm 1 of Menickelly and Wild."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxdro._core.arrays import Scalar, Vector
from jaxdro._core.checks import POSITIVE, Numbers, Parameter, checked_count, parameter
from jaxdro._core.precision import cast_floats, working_dtype
from jaxdro._models.exactness import Doubt, doubted
from jaxdro._models.uncertainty import Adversary, Uncertainty
from jaxdro._smooth.goal import strictest_goal
from jaxdro._smooth.quasi_newton import MOST_MATRIX
from jaxdro._solvers.outer_approximation.minimax import capacity_for, solve_minimax
from jaxdro._solvers.outer_approximation.search import SearchSpace, domain_of
from jaxdro._solvers.outer_approximation.stationarity import theta
from jaxdro._solvers.solution import Solution, assemble_solution
from jaxdro._solvers.solver import SEARCHED, Solver, require_dense_size
from jaxdro._solvers.statement import FlatProblem, Statement
from jaxdro._trace.stepwise.entry import stepwise


class OuterApproximation(Solver):
    """Minimise the worst case over a working set of points, search for worse points, and repeat.

    It uses the true function, not a model. But except on `Finite`, the worst case comes from a
    search, and is no guarantee.

    Args:
        starts: How many local ascents each search runs from fresh points.
        capacity: How many points each function keeps; by default 2n + 8 for n variables.
        tolerance: The relative gap and violation at which to stop; by default what rounding
            allows.
        max_steps: The limit on steps, each of which has a search.
        seed: That of the searches.
    """

    tolerance: Parameter
    max_steps: Parameter
    seed: Parameter
    starts: int = eqx.field(static=True)
    capacity: int | None = eqx.field(static=True)

    def __init__(
        self,
        *,
        starts: int = 16,
        capacity: int | None = None,
        tolerance: Numbers | None = None,
        max_steps: int = 1000,
        seed: int = 0,
    ) -> None:
        self.starts = checked_count("starts", starts)
        self.capacity = None if capacity is None else checked_count("capacity", capacity)
        self.tolerance = None if tolerance is None else parameter("tolerance", tolerance, POSITIVE)
        self.max_steps = np.asarray(checked_count("max_steps", max_steps), np.int32)
        self.seed = seed if isinstance(seed, jax.Array) else np.asarray(seed, np.uint32)

    @staticmethod
    def treats(uncertainty: Uncertainty) -> bool:
        """Regions, and `Finite`."""
        return isinstance(uncertainty, SEARCHED)

    def solve(self, statement: Statement, uncertainty: Uncertainty, progress: bool) -> Solution:
        """Alternate searches and steps."""
        return _solve(self, statement, uncertainty, "outer approximation" if progress else None)


def _measure(flat: FlatProblem, domain: SearchSpace, x: Vector, points: Array) -> Scalar:
    """Θ over the working set, along steps that keep the constraints."""

    def linearise(f: Callable, own: Array) -> tuple[Array, Array]:
        return jax.vmap(lambda w: jax.value_and_grad(f)(x, domain.point(w)))(own)

    values, gradients = flat.for_each(linearise, points)
    tangents = jax.jacrev(flat.equalities)(x)
    lower, upper = flat.problem().limits
    inequalities = gradients[1:].reshape(-1, len(x)), -values[1:].ravel()
    return theta(values[0], gradients[0], inequalities, tangents, (lower - x, upper - x))


@stepwise
def _solve(
    solver: OuterApproximation, statement: Statement, uncertainty: Uncertainty, progress: str | None
) -> Solution:
    dtype = working_dtype(statement.dtype)
    uncertainty = cast_floats(uncertainty, dtype)
    valid = uncertainty.is_valid()
    flat = statement.flatten_over(uncertainty)
    require_dense_size(len(flat.x0))
    goal = strictest_goal(dtype)
    if solver.tolerance is not None:
        tolerance = lax.stop_gradient(jnp.asarray(solver.tolerance, dtype))
        goal = goal._replace(decrease=tolerance, residual=tolerance)
    domain = domain_of(uncertainty, flat.has_hessians)
    valid &= True if domain.chart is None else domain.chart.is_valid()
    run = solve_minimax(
        flat,
        domain,
        goal,
        solver.max_steps,
        valid,
        capacity=solver.capacity or capacity_for(flat),
        starts=solver.starts,
        seed=solver.seed,
        exact=len(flat.x0) <= MOST_MATRIX,
        progress=progress,
    )
    shown = run.end.shown.point
    measure = _measure(*lax.stop_gradient((run.smoothed, domain)), shown.x, shown.carry.points)
    adversary = Adversary(point=run.worst)
    if domain.chart is not None:  # Only an affine function has no maximum that is merely local.
        adversary = doubted(adversary, ~flat.is_modelled(shown.x, uncertainty.example(), 1))
    return assemble_solution(
        statement,
        flat,
        valid,
        run.found,
        adversary,
        Doubt.SEARCH,
        stationarity=measure,
        **run.end.counts(),
    )
