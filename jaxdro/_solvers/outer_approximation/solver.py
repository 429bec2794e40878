"""The `OuterApproximation` solver: Algorithm 1 of Menickelly and Wild."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int32

from jaxdro._core.arrays import Scalar, Vector, largest, positive_or, select
from jaxdro._core.checks import POSITIVE, Numbers, Parameter, checked_count, parameter
from jaxdro._core.precision import cast_floats, working_dtype
from jaxdro._core.progress import finish_progress, report_progress
from jaxdro._core.sharding import automatically_sharded
from jaxdro._core.status import Status, first_status
from jaxdro._models.uncertainty import Adversary, Uncertainty
from jaxdro._numerics.control import cond, while_loop
from jaxdro._numerics.sqp.method import RUNNING, has_run_off
from jaxdro._solvers.minimax_derivatives import Design, Minimax, follow_minimax
from jaxdro._solvers.outer_approximation.master import Master, WorkingSet, linearise, solve_master
from jaxdro._solvers.outer_approximation.search import Domain, distinct_best, domain_of
from jaxdro._solvers.outer_approximation.stationarity import SEARCHED, theta
from jaxdro._solvers.solution import History, Solution, assemble_solution, blank_history, record
from jaxdro._solvers.solver import Solver, require_dense_size
from jaxdro._solvers.statement import FlatProblem, Statement


class OuterApproximation(Solver):
    """Minimise the worst case over a working set of points, search for worse points, and repeat.

    It uses the true function, not a model. But except on `Finite`, the worst case comes from a
    search, and is no guarantee.

    Args:
        starts: How many local ascents each search runs from fresh points.
        capacity: How many points each function keeps; by default 2n + 8 for n variables.
        tolerance: The relative gap and violation at which to stop; by default 1e-9, or 1e-5 in
            float32.
        max_steps: The limit on searches.
        seed: That of the searches.
    """

    tolerance: Parameter
    max_steps: Parameter
    seed: Parameter
    starts: int = eqx.field(static=True)
    capacity: int | None = eqx.field(static=True)
    sets: ClassVar[tuple[type[Uncertainty], ...]] = SEARCHED

    def __init__(
        self,
        *,
        starts: int = 16,
        capacity: int | None = None,
        tolerance: Numbers | None = None,
        max_steps: int = 200,
        seed: int = 0,
    ) -> None:
        self.starts = checked_count("starts", starts)
        self.capacity = None if capacity is None else checked_count("capacity", capacity)
        self.tolerance = None if tolerance is None else parameter("tolerance", tolerance, POSITIVE)
        self.max_steps = np.asarray(checked_count("max_steps", max_steps), np.int32)
        self.seed = seed if isinstance(seed, jax.Array) else np.asarray(seed, np.uint32)

    def solve(self, statement: Statement, uncertainty: Uncertainty, progress: bool) -> Solution:
        """Alternate searches and master problems."""
        return _solve(self, statement, uncertainty, progress)


class _Design(NamedTuple):
    """A master's solution, with what the search found there."""

    master: Master
    values: Float[Array, " k"]
    worst: Float[Array, "k p"]
    violation: Scalar
    sizes: Float[Array, " k"]


class _State(NamedTuple):
    master: Master
    best: _Design
    last: Vector
    radius: Scalar
    status: Int32[Array, ""]
    steps: Int32[Array, ""]
    evaluations: Int32[Array, ""]
    history: History


def _step(solver: OuterApproximation, flat: FlatProblem, domain: Domain, state: _State) -> _State:
    master, x, size = state.master, state.master.x, len(flat.x0)
    working, precise = master.working, x.dtype == jnp.float64
    tolerance = (
        (1e-9 if precise else 1e-5)
        if solver.tolerance is None
        else solver.tolerance.astype(x.dtype)
    )
    capacity, key = (
        working.used.shape[1],
        jax.random.fold_in(jax.random.key(solver.seed), state.steps),
    )
    count = max(min(size + 1, 6, capacity - size - 1), 1)

    def search(f: Callable, known: Array, used: Array) -> tuple[Array, Array, Array]:
        recent = known[jnp.argsort(-used)[: size + 1 + count]]
        found, heights = domain.explore(lambda w: f(x, domain.point(w)), recent, key, solver.starts)
        best = distinct_best(found, heights, count, 0 if domain.region is None else 1e-3)
        return found[best], jnp.max(heights), domain.bend(f, x, found[best[0]])

    points, values, bends = flat.for_each(search, working.points, working.used)
    extent = flat.extent(x)
    slopes = jnp.max(jnp.abs(linearise(flat, domain, x, points)[1] * extent), (1, 2))
    eq_slopes = jnp.max(jnp.abs(jax.jacrev(flat.equalities)(x) * extent), 1)
    # The slope vanishes at a smooth minimum, where the curvature gives the size instead.
    curvature = jax.grad(flat.objective)(x + extent / 100, domain.point(points[0, 0])) * extent
    scale = positive_or(
        jnp.fmax(jnp.maximum(slopes[0], jnp.abs(values[0]) / 100), largest(curvature)), 1
    )
    violation = jnp.maximum(
        jnp.max(values[1:] / positive_or(jnp.maximum(slopes[1:], values[1:]), 1), initial=0),
        largest(flat.equalities(x) / positive_or(eq_slopes, 1)),
    )
    gap, finite = (values[0] - master.level) / scale, jnp.all(jnp.isfinite(values + slopes))
    error = jnp.maximum(jnp.maximum(gap, violation), master.force**2)

    sizes = positive_or(slopes, 1).at[0].set(scale)
    here, old = _Design(master, values, points[:, 0], violation, sizes), state.best
    excess, old_excess = (jnp.maximum(design.violation, 100 * tolerance) for design in (here, old))
    better = finite & (
        (excess < old_excess) | ((excess == old_excess) & (values[0] < old.values[0]))
    )
    free = finite & ~master.confined
    status = first_status(
        (~finite & (state.steps == 0), Status.NONFINITE),
        (free & (master.status == Status.SUCCESS) & (error <= tolerance), Status.SUCCESS),
        (free & (master.status == Status.INFEASIBLE), Status.INFEASIBLE),
        (
            finite & (violation <= 100 * tolerance) & has_run_off(x, values[0], flat.unit),
            Status.UNBOUNDED,
        ),
        (
            free & (state.steps > 1) & (error <= tolerance) & jnp.all(x == state.last),
            Status.STALLED,
        ),
        (state.steps >= solver.max_steps, Status.MAX_STEPS),
        otherwise=jnp.int32(RUNNING),
    )
    radius = jnp.where(finite, jnp.where(master.confined, 4, 1), 0.25) * state.radius

    def following() -> Master:
        # The first points fill every slot, so that none is ever empty.
        filled = jnp.where(
            state.steps == 0, points[:, jnp.arange(capacity) % count], working.points
        )
        grown = working._replace(points=filled).add(points, state.steps + 1)
        weights = jnp.sum(working.multipliers, 1).at[0].set(1)
        weights = jnp.where(master.status == Status.INFEASIBLE, 0, weights)
        bend = jnp.tensordot(weights, bends, 1)
        return solve_master(
            flat, domain, grown, x, values[0], scale, bend, radius, state.steps + 1, size <= 64
        )

    def retreat() -> Master:
        """Where a function is not finite, go half way back."""
        return master._replace(
            x=(x + state.last) / 2, status=jnp.int32(Status.STALLED), evaluations=jnp.int32(0)
        )

    new = cond((status == RUNNING) & finite, following, retreat)
    return _State(
        master=new,
        best=select(better | (status == Status.SUCCESS), here, old),
        last=jnp.where(finite, x, state.last),
        radius=radius,
        status=status,
        steps=state.steps + (status == RUNNING),
        evaluations=state.evaluations + new.evaluations,
        history=record(state.history, state.steps, x, values[0], error, state.evaluations),
    )


def _measure(flat: FlatProblem, domain: Domain, design: _Design) -> Scalar:
    """Θ over the working set and the worst points, along steps that keep the constraints."""
    x, identity = design.master.x, jnp.eye(len(flat.x0), dtype=flat.x0.dtype)
    points = jnp.concatenate([design.master.working.points, design.worst[:, None]], 1)
    values, gradients = linearise(flat, domain, x, points)
    tangents = jax.jacrev(flat.equalities)(x)
    room = [-values[1:].ravel(), jnp.zeros(2 * len(tangents), x.dtype)]
    normals = [gradients[1:].reshape(-1, len(x)), tangents, -tangents]
    if flat.bounds is not None:
        room += [x - flat.bounds[0], flat.bounds[1] - x]
        normals += [-identity, identity]
    return theta(values[0], gradients[0], jnp.concatenate(room), jnp.concatenate(normals))


def _differentiable(flat: FlatProblem, domain: Domain, best: _Design, success: Array) -> tuple:
    """Points that the tolerance cannot tell apart stand for one local maximum."""
    master, finite = best.master, domain.region is None
    apart = 0 if finite else float(jnp.finfo(master.x.dtype).eps) ** 0.2
    design = Design(
        master.x, best.values, best.worst, *master.working.merged(apart), master.eq_multipliers
    )
    problem = Minimax(flat, domain.points if finite else domain.region, None, best.sizes)  # type: ignore[arg-type]
    return follow_minimax(problem, design, success)


@eqx.filter_jit
@automatically_sharded
def _solve(
    solver: OuterApproximation, statement: Statement, uncertainty: Uncertainty, progress: bool
) -> Solution:
    uncertainty = cast_floats(uncertainty, working_dtype(statement.dtype))
    valid, given = uncertainty.is_valid(), statement.flatten(uncertainty.nominal())
    flat, solver = lax.stop_gradient((given, solver))
    x = flat.start()
    shape = flat.counts[0] + 1, solver.capacity or 2 * len(x) + 8
    require_dense_size(len(x))
    none, one = jnp.int32(0), jnp.ones((), x.dtype)

    def iterate(state: _State) -> _State:
        state = _step(solver, flat, domain, state)
        if progress:
            report_progress("outer approximation", state.steps, value=state.best.values[0])
        return state

    with jax.default_matmul_precision("highest"):
        moving = domain_of(uncertainty)
        domain = lax.stop_gradient(moving)
        valid &= True if domain.region is None else domain.region.is_valid()
        points = jnp.tile(domain.origin(), (*shape, 1))
        working = WorkingSet(points, jnp.zeros(shape, x.dtype), jnp.zeros(shape, jnp.int32))
        eq = jnp.zeros(flat.counts[1], x.dtype)
        master = Master(x, 0 * one, working, eq, 0 * one, jnp.bool(False), none + RUNNING, none)
        ones = jnp.ones(shape[0], x.dtype)
        best = _Design(master, jnp.inf * ones, points[:, 0], jnp.inf * one, ones)
        status = first_status(
            (valid & flat.is_valid(), none + RUNNING), otherwise=Status.INVALID_INPUT
        )
        start = _State(master, best, x, one, status, none, none, blank_history(x, 32))
        end = while_loop(lambda state: state.status == RUNNING, iterate, start)
        best, measure = end.best, _measure(flat, domain, end.best)
        found, worst = _differentiable(given, moving, best, end.status == Status.SUCCESS)
    if progress:
        finish_progress("outer approximation", end.steps)
    return assemble_solution(
        statement,
        flat,
        valid,
        found,
        Adversary(point=worst),
        status=end.status,
        steps=end.steps,
        evaluations=end.evaluations,
        history=end.history,
        stationarity=measure,
    )
