"""`solve_two_stage`: choose the path, and certify what it returns."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxdro._core.arrays import Scalar, select
from jaxdro._core.calls import call_traced
from jaxdro._core.checks import concrete
from jaxdro._core.precision import cast_floats, working_dtype
from jaxdro._core.result import warn_unless_success
from jaxdro._core.status import Cause, Status, first_cause, first_status
from jaxdro._core.versions import can_use_float64
from jaxdro._layers.central_path import Optimum, central_point
from jaxdro._layers.reweighting.envelope import RARE
from jaxdro._layers.reweighting.functions import require_ambiguity, worst_case
from jaxdro._layers.reweighting.interface import Ambiguity
from jaxdro._linalg.sparse_cholesky import plan_elimination
from jaxdro._models.second_stage import checked_chunk
from jaxdro._models.tree import Nodes, two_stage_tree
from jaxdro._models.two_stage import (
    TwoStage,
    as_minimisation,
    data_dtype,
    densified,
    has_integers,
    has_sparse_matrices,
    probabilities,
    require_two_stage,
    with_present_limits,
)
from jaxdro._numerics.control import while_loop
from jaxdro._numerics.derivatives import freeze_if, with_slope_of
from jaxdro._solvers.tree import extensive
from jaxdro._solvers.tree.arrow_engine import Algebra, ArrowEngine, JointProblem, joint_problem
from jaxdro._solvers.tree.policy import after_root, may_have_light_nodes, solve_tree
from jaxdro._solvers.tree.posed import Engine, Posed
from jaxdro._solvers.two_stage.nested import solve_nested
from jaxdro._solvers.two_stage.solution import TwoStageSolution, as_reported
from jaxdro._sparse.entry import sparse_entry
from jaxdro._trace.capture import capture
from jaxdro._trace.functions import trace, with_own_modes
from jaxdro._trace.modes import Mode
from jaxdro._trace.stepwise.entry import before_first_step, stepwise

Risk = Ambiguity | Callable[[Array, Array], Any] | None

# The barrier weight, in units of a typical cost, of the point that the nested scheme starts from.
_WELL_INSIDE = 1e-2


def solve_two_stage(
    problem: TwoStage,
    *,
    risk: Risk = None,
    progress: bool = False,
    chunk_size: int | None = None,
    engine: str = "auto",
) -> TwoStageSolution:
    """Solve a two-stage program, scenario by scenario in JAX or as one sparse program.

    Args:
        problem: The program.
        risk: None for the mean. A reweighting set for the worst mean over it. Or a smooth function
            (costs, x) -> scalar, which may be nonconvex; the solution is then a local one. If
            the problem has `maximize`, that function gets profits and is maximised.
        progress: Whether to show a progress bar. The sparse engine has none.
        chunk_size: If given, only so many scenarios' matrices exist at a time. That saves memory
            and costs time, as they are factored again for each use. Only the JAX engine uses it.
        engine: "jax" decomposes by scenario. "sparse" hands the extensive form to Clarabel or
            HiGHS, and takes the mean, `CVaR`, `L1` and `LInf`. "auto" is "sparse" for integers, and
            for sparse matrices with such a risk.

    >>> shortage = jd.TwoStage(c=[1], q=[3], W=[[1]], T=[[1]], h=[[1], [4]], y_senses="G")
    >>> print(f"{jd.solve_two_stage(shortage).x[0]:.2f}")
    4.00
    """
    require_two_stage(problem)
    if risk is not None and (isinstance(risk, type) or not callable(risk)):
        require_ambiguity("risk", risk)
        risk.require_single()  # type: ignore[union-attr]
    if isinstance(risk, Ambiguity):
        risk.require_size(problem.scenario_count)
    chunk_size = checked_chunk(chunk_size)
    problem = with_present_limits(problem)
    if chosen_engine(problem, risk, engine) == "sparse":
        assert risk is None or isinstance(risk, Ambiguity)
        is_light = may_have_light_nodes([problem.probs], (risk,), least_share=1)
        solution = _solve_extensive(problem, risk, is_light)
    else:
        bar = "two-stage" if progress else None
        solution = _decompose(densified(problem), risk, chunk_size, bar)
    warn_unless_success("solve_two_stage", solution)
    return solution


def obstacle(problem: TwoStage, risk: object) -> str | None:
    """Why the sparse engine cannot take it, if it cannot."""
    return extensive.obstacle([risk], is_quadratic=problem.quadratic is not None)


def extensive_size(problem: TwoStage) -> tuple[int, int]:
    """How many variables and rows the extensive form has together, and how many nonzeros."""
    count = problem.scenario_count
    lines = sum(problem.A.shape) + count * sum(problem.W.shape[-2:])
    later = extensive.nonzeros(problem.T, count) + extensive.nonzeros(problem.W, count)
    return lines, extensive.nonzeros(problem.A, 1) + later


def chosen_engine(problem: TwoStage, risk: Risk, engine: str) -> str:
    """Either "jax" or "sparse". Raises `ValueError` if that engine cannot take the problem."""
    engine = extensive.chosen_engine(
        engine,
        obstacle(problem, risk),
        has_integers=has_integers(problem),
        is_sparse=has_sparse_matrices(problem),
    )
    if engine == "sparse":
        extensive.require_extensive_size(*extensive_size(problem))
    return engine


def _decompose(
    problem: TwoStage, risk: Risk, chunk_size: int | None, bar: str | None
) -> TwoStageSolution:
    is_light = risk is not None or may_have_light_nodes([problem.probs], (None,), RARE)
    engine = ArrowEngine(_algebra(problem, chunk_size), bar)
    if risk is not None and not isinstance(risk, Ambiguity):
        risk = _captured(risk, problem)
    return _solve_in_jax(problem, risk, engine, is_light, bar)


def _captured(risk: Callable[[Array, Array], Any], problem: TwoStage) -> Risk:
    dtype = working_dtype(data_dtype(problem))
    costs = jax.ShapeDtypeStruct((problem.scenario_count,), dtype)
    x = jax.ShapeDtypeStruct(problem.c.shape, dtype)
    with before_first_step():
        call = functools.partial(call_traced, "risk", "costs, x")
        return capture(call, risk, lambda: (costs, x), problem)


def _algebra(problem: TwoStage, chunk_size: int | None) -> Algebra:
    """Use the zeros of W, as they are now or as they were when the problem was built."""
    known = problem._sparsity.updated(problem.W, problem.T)
    dense_costs = problem.quadratic is not None and problem.quadratic.ndim == 2
    if known.filled is None or known.coupled is None or dense_costs or not can_use_float64():
        return Algebra(chunk_size=chunk_size)
    assumed = [problem.W] if known.coupled.all() else [problem.W, problem.T]
    unverified = any(concrete(matrix) is None for matrix in assumed)
    return Algebra(plan_elimination(known.filled, known.coupled), unverified, chunk_size)


def _solve(problem: TwoStage, risk: Risk, engine: Engine, is_light: bool) -> TwoStageSolution:
    """`is_light` says whether some scenario may count for next to nothing."""
    dtype = data_dtype(problem)
    problem = as_minimisation(cast_floats(problem, working_dtype(dtype)))
    if isinstance(risk, Ambiguity):
        risk = cast_floats(risk, problem.c.dtype)
    if risk is None or (isinstance(risk, Ambiguity) and risk.envelope_form is not None):
        solution = _solve_jointly(problem, risk, engine, is_light)
    else:
        assert isinstance(engine, ArrowEngine)
        solution = _solve_nested(problem, risk, engine)
    return as_reported(solution, problem, risk, dtype)


@stepwise
def _solve_in_jax(
    problem: TwoStage, risk: Risk, engine: ArrowEngine, is_light: bool, _: str | None
) -> TwoStageSolution:
    return _solve(problem, risk, engine, is_light)


@sparse_entry
def _solve_extensive(problem: TwoStage, risk: Risk, is_light: bool) -> TwoStageSolution:
    return _solve(problem, risk, extensive.by_extensive_form, is_light)


def _objective(
    problem: TwoStage, risk: Risk, costs: Array, x: Array, error: Scalar | None = None
) -> Scalar:
    probs = probabilities(problem)
    sign = 1 - 2 * problem.maximize
    if isinstance(risk, Ambiguity) and error is not None:
        later = risk.smoothed_mean(costs, probs, error)
    elif isinstance(risk, Ambiguity):
        later = worst_case(costs, risk, weights=probs).value
    elif risk is None:
        later = probs @ costs
    else:
        later = sign * jnp.asarray(risk(sign * costs, x), costs.dtype)
        if later.shape:
            raise ValueError(f"`risk` returned shape {later.shape}, expected a scalar.")
    return problem.c @ x + problem.offset + later


def _solve_jointly(
    problem: TwoStage, risk: Ambiguity | None, engine: Engine, is_light: bool
) -> TwoStageSolution:
    found = solve_tree(engine, Posed(two_stage_tree(problem), (risk,)), has_light_nodes=is_light)
    root, scenarios = found.stages
    return TwoStageSolution(
        status=found.status,
        steps=found.steps,
        x=root.decisions[0],
        value=found.value,
        gap=found.gap,
        scenario_costs=found.to_go[1],
        probs=scenarios.probs,
        names=problem.names,
        y=scenarios.decisions,
        duals=scenarios.duals,
        _cause=found.cause,
    )


class _Attempts(NamedTuple):
    """How many solves were made, and what the last one found."""

    made: Array
    optimum: Optimum


def _interior_start(mean: JointProblem) -> Optimum:
    """A central point of the mean problem.

    A risk may bound what the mean does not. So if that is unbounded, a second attempt turns the
    costs to point at the variables' bounds.
    """
    stages = mean.posed.tree.stages
    given = [stage.c for stage in stages]
    turned = [_costs_towards_bounds(stage) for stage in stages]

    def attempt(attempts: _Attempts) -> _Attempts:
        costs = select(attempts.made == 0, given, turned)
        posed = eqx.tree_at(lambda own: [s.c for s in own.posed.tree.stages], mean, costs)
        return _Attempts(attempts.made + 1, central_point(posed))

    def going(attempts: _Attempts) -> Array:
        is_unbounded = attempts.optimum.status == Status.UNBOUNDED
        return (attempts.made == 0) | ((attempts.made == 1) & is_unbounded)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(central_point, mean))
    return while_loop(going, attempt, _Attempts(jnp.int32(0), blank)).optimum


def _costs_towards_bounds(stage: Nodes) -> Array:
    """|c| with only a lower bound, −|c| with only an upper one, and else 0."""
    lower, upper = stage.bounds
    return jnp.abs(stage.c) * (jnp.isfinite(lower).astype(stage.c.dtype) - jnp.isfinite(upper))


def _solve_nested(problem: TwoStage, risk: Risk, engine: ArrowEngine) -> TwoStageSolution:
    """For a risk without an envelope: minimise over x alone, then solve the scenarios exactly."""
    tree = two_stage_tree(lax.stop_gradient(problem))
    root, scenarios = tree.stages
    mean = joint_problem(Posed(tree, (None,)), engine.algebra)
    eps = _WELL_INSIDE * mean.mean_scales.cost
    start = _interior_start(dataclasses.replace(mean, eps=eps, inside=True))
    (x0,), y0 = mean.program(mean.eps).decisions(start.x)
    scale = scenarios.probs[0] @ jnp.abs(scenarios.costs(y0)) + jnp.abs(root.c @ x0)
    second: Mode | None = Mode.FORWARD
    if risk is not None and not isinstance(risk, Ambiguity):
        traced = trace(risk, jnp.zeros(problem.scenario_count, x0.dtype), x0)
        traced = with_own_modes("risk", traced, (True, True), nests=True)
        risk = traced
        second = traced.modes.second
    (end, minimum), gap = solve_nested(
        problem,
        functools.partial(_objective, problem, risk),
        x0,
        scale + eps,
        engine.progress,
        engine.algebra.chunk_size,
        second,
    )
    problem = freeze_if(~minimum.success, problem)
    x = minimum.x
    tree = two_stage_tree(problem)
    (_, recourse), solved = after_root(engine, Posed(tree, (None,)), x)
    costs = tree.stages[1].costs(recourse.decisions)
    unconfirmed = first_cause(((end.status == Status.SUCCESS) & ~solved, Cause.SCENARIO))
    status = first_status(
        (start.status == Status.INFEASIBLE, start.status),
        (unconfirmed > 0, Status.STALLED),
        otherwise=end.status,
    )
    value = with_slope_of(_objective(problem, risk, costs, x), minimum.value)
    worst = None
    if isinstance(risk, Ambiguity):
        worst = worst_case(costs, risk, weights=probabilities(problem)).probs
        gap = jnp.where(status == Status.SUCCESS, gap, jnp.inf)
    else:
        gap = jnp.full_like(value, jnp.nan)
    return TwoStageSolution(
        status=status,
        steps=start.steps + end.steps,
        x=x,
        value=value,
        gap=gap,
        scenario_costs=costs,
        probs=worst,
        names=problem.names,
        y=recourse.decisions,
        duals=recourse.duals,
        _cause=unconfirmed,
    )
