"""`solve_two_stage`: choose the path, and certify what it returns."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxdro._core.arrays import Scalar
from jaxdro._core.checks import concrete
from jaxdro._core.functions import call_traced
from jaxdro._core.precision import cast_floats, working_dtype
from jaxdro._core.progress import finish_progress, report_progress
from jaxdro._core.result import Result
from jaxdro._core.sharding import automatically_sharded
from jaxdro._core.status import Status, first_status, warn_unless_success
from jaxdro._core.threads import after
from jaxdro._layers.primitive import blank_failure
from jaxdro._layers.reweighting.functions import require_ambiguity, worst_case
from jaxdro._layers.reweighting.interface import Ambiguity
from jaxdro._layers.reweighting.smoothed import smoothed_mean
from jaxdro._models.second_stage import checked_chunk
from jaxdro._models.two_stage import TwoStage, data_dtype, faults, probabilities, require_two_stage
from jaxdro._numerics.derivatives import freeze_if, with_slope_of
from jaxdro._numerics.interior_point.method import Outcome, solve_program
from jaxdro._numerics.interior_point.program import Point, accuracy
from jaxdro._numerics.sparse_normal import Elimination, plan_elimination
from jaxdro._solvers.two_stage.blocks import Blocks, scaled_blocks, times
from jaxdro._solvers.two_stage.derivatives import follow_saddle
from jaxdro._solvers.two_stage.envelope import envelope_of, has_envelope, nominal_envelope
from jaxdro._solvers.two_stage.joint import JointProgram
from jaxdro._solvers.two_stage.nested import solve_nested

Risk = Ambiguity | Callable[[Array, Array], Any] | None

_MAX_STEPS = 300


class TwoStageSolution(Result):
    """The result of `solve_two_stage`.

    Attributes:
        x: The first-stage decision.
        value: cᵀx + offset + the risk of the scenario costs.
        gap: A bound from duality on the error of `value`. NaN for a risk given as a function.
        scenario_costs: Q_s(x), unsmoothed.
        probs: The probabilities under which the risk is a mean; None for a function.
        names: Those of the entries of x, if the problem has them.
    """

    x: Float[Array, " n"]
    value: Float[Array, ""]
    gap: Float[Array, ""]
    scenario_costs: Float[Array, " scenarios"]
    probs: Float[Array, " scenarios"] | None
    names: tuple[str, ...] | None = eqx.field(static=True)


class _Settings(eqx.Module):
    """How to solve. `plan` is for sparse normal equations."""

    plan: Elimination | None = eqx.field(static=True)
    chunk_size: int | None = eqx.field(static=True)
    progress: bool = eqx.field(static=True)


def solve_two_stage(
    problem: TwoStage, *, risk: Risk = None, progress: bool = False, chunk_size: int | None = None
) -> TwoStageSolution:
    """Solve a two-stage program by scenario decomposition, without its extensive form.

    Args:
        problem: The program.
        risk: None for the mean. A reweighting set for the worst mean over it. Or a smooth function
            (costs, x) -> scalar, which may be nonconvex; the solution is then a local one.
        progress: Whether to show a progress bar.
        chunk_size: If given, only so many scenarios' matrices exist at a time. That saves memory
            and costs time, as they are factored again for each use.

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
    solution = _solve(
        problem, risk, _Settings(_plan(problem), checked_chunk(chunk_size), bool(progress))
    )
    warn_unless_success("solve_two_stage", solution.status)
    return solution


def _plan(problem: TwoStage) -> Elimination | None:
    """How to use the zeros of W, if it is known and shared."""
    matrix, coupling = concrete(problem.W) if problem.W.ndim == 2 else None, concrete(problem.T)
    dense_costs = problem.quadratic is not None and problem.quadratic.ndim == 2
    if matrix is None or dense_costs or data_dtype(problem) != np.float64:
        return None
    pattern, rows = problem._layouts[1].matrix_pattern(matrix), len(matrix)
    coupled = np.arange(len(pattern)) < rows
    if coupling is not None:
        coupled[:rows] = np.any(coupling, -1).reshape(-1, rows).any(0)
    return plan_elimination(pattern, coupled)


def _run(program: JointProgram, target: float, progress: bool) -> Outcome:
    def report(steps: Array, error: Scalar) -> None:
        report_progress("two-stage", steps, error=error)

    level = jnp.asarray(target, program.blocks.c.dtype)
    outcome = solve_program(
        program, level, max_steps=_MAX_STEPS, report=report if progress else None
    )
    if progress:
        finish_progress("two-stage", outcome.steps)
    return outcome


def _least_costs(blocks: Blocks, rhs: Array, size: Scalar, status: Array) -> tuple[Array, Array]:
    """Each scenario solved by itself, since under a risk some count for nothing in the whole."""
    share = 1e-10 if size.dtype == jnp.float64 else 1e-5
    stage = dataclasses.replace(blocks.second, matrix=after(rhs, blocks.second.matrix))
    found = stage.solve(rhs, share * size / blocks.second.q.shape[-1])
    stalled = (status == Status.SUCCESS) & ~jnp.all(found.success)
    return blocks.second.constant + found.value, first_status(
        (stalled, Status.STALLED), otherwise=status
    )


@eqx.filter_jit
@automatically_sharded
def _solve(problem: TwoStage, risk: Risk, settings: _Settings) -> TwoStageSolution:
    dtype = data_dtype(problem)
    problem = cast_floats(problem, working_dtype(dtype))
    if isinstance(risk, Ambiguity):
        risk = cast_floats(risk, problem.c.dtype)
    with jax.default_matmul_precision("highest"):
        if risk is None or (isinstance(risk, Ambiguity) and has_envelope(risk)):
            solution = _solve_jointly(problem, risk, settings)
        else:
            solution = _solve_nested(problem, risk, settings)
    invalid, nonfinite = faults(problem)
    if isinstance(risk, Ambiguity):
        invalid |= ~risk.is_valid()
    status = first_status(
        (nonfinite, Status.NONFINITE), (invalid, Status.INVALID_INPUT), otherwise=solution.status
    )
    solution = dataclasses.replace(solution, status=status)
    solution = with_slope_of(blank_failure(solution), solution)
    if problem.maximize:
        solution = dataclasses.replace(
            solution, value=-solution.value, scenario_costs=-solution.scenario_costs
        )
    return cast_floats(solution, dtype)


def _program(problem: TwoStage, risk: Ambiguity | None, settings: _Settings) -> JointProgram:
    blocks, probs = scaled_blocks(problem, settings.chunk_size), probabilities(problem)
    envelope = nominal_envelope(probs) if risk is None else envelope_of(risk, probs)
    return JointProgram(jnp.bool(False), blocks, envelope.in_units(blocks.cost_unit), settings.plan)


def _objective(
    problem: TwoStage, risk: Risk, costs: Array, x: Array, error: Scalar | None = None
) -> Scalar:
    probs, sign = probabilities(problem), 1 - 2 * problem.maximize
    if isinstance(risk, Ambiguity) and error is not None:
        later = smoothed_mean(risk, costs, probs, error)
    elif isinstance(risk, Ambiguity):
        later = worst_case(costs, risk, weights=probs).value
    elif risk is None:
        later = probs @ costs
    else:
        later = sign * jnp.asarray(
            call_traced("risk", "costs, x", risk, sign * costs, x), costs.dtype
        )
        if later.shape:
            raise ValueError(f"`risk` returned shape {later.shape}, expected a scalar.")
    return sign * (problem.c @ x + problem.offset) + later


def _decision(problem: TwoStage, blocks: Blocks, point: Point) -> Array:
    return problem._layouts[0].restore(point.slack.x * blocks.x_unit, problem.x_bounds)


def _size(problem: TwoStage, blocks: Blocks, point: Point) -> Scalar:
    """That of the objective's terms, in the blocks' units."""
    later = probabilities(problem) @ jnp.abs(blocks.costs(point.slack.y))
    return lax.stop_gradient(later + jnp.abs(blocks.c @ point.slack.x) + 1e-2)


def _solve_jointly(
    problem: TwoStage, risk: Ambiguity | None, settings: _Settings
) -> TwoStageSolution:
    build = Partial(_program, problem, risk, settings)
    point, status, steps, gap = _run(lax.stop_gradient(build)(), 0.0, settings.progress)
    saddle = follow_saddle(build, point, status == Status.SUCCESS)
    problem, risk = freeze_if(~saddle.success, (problem, risk))
    program, point = _program(problem, risk, settings), saddle.point
    blocks, unit = program.blocks, program.blocks.cost_unit
    x, size = _decision(problem, blocks, point), _size(problem, blocks, point)
    found = costs = blocks.costs(point.slack.y)
    if risk is not None:
        rhs = with_slope_of(
            times(blocks.second.matrix, point.slack.y),
            jnp.broadcast_to(blocks.second.h - blocks.couple(point.slack.x), point.eq[1].shape),
        )
        found, status = _least_costs(blocks, rhs, size, status)
    value = lax.stop_gradient(_objective(problem, risk, unit * found, x))
    worst = program.risk.weights * program.cost_weights(point)
    lagrangian = blocks.c @ point.slack.x + worst @ costs - program.charge(point)
    gap = lax.stop_gradient(unit * gap + jnp.abs(value - blocks.constant - unit * lagrangian))
    certified = gap <= 10 * accuracy(gap.dtype).accept * unit * size
    status = first_status(
        ((status == Status.SUCCESS) & ~certified, Status.STALLED), otherwise=status
    )
    value = with_slope_of(value, saddle.value)
    return TwoStageSolution(status, steps, x, value, gap, unit * found, worst, problem.names)


def _solve_nested(problem: TwoStage, risk: Risk, settings: _Settings) -> TwoStageSolution:
    fixed = lax.stop_gradient(problem)
    program = _program(fixed, None, settings)
    # Only a point well inside is wanted, to start from.
    point, status, steps, _ = _run(program, 1e-2, False)
    unit, size = program.blocks.cost_unit, _size(fixed, program.blocks, point)
    (end, _, minimum), gap = solve_nested(
        problem,
        functools.partial(_objective, problem, risk),
        _decision(fixed, program.blocks, point),
        unit * size,
        settings.progress,
        settings.chunk_size,
    )
    status = jnp.where(status == Status.INFEASIBLE, status, end.status)
    problem, x = freeze_if(~minimum.success, problem), minimum.x
    blocks, layout = scaled_blocks(problem, settings.chunk_size), problem._layouts[0]
    shifted = layout.select(x - layout.shift(problem.x_bounds))
    parts = jnp.where(shifted > 0, shifted, 0)
    rhs = blocks.second.h - blocks.couple(parts / blocks.x_unit[: len(shifted)])
    found, status = _least_costs(blocks, rhs, size, status)
    costs, worst = jnp.broadcast_to(unit * found, problem.scenario_count), None
    value = with_slope_of(_objective(problem, risk, costs, x), minimum.value)
    if isinstance(risk, Ambiguity):
        worst = worst_case(costs, risk, weights=probabilities(problem)).probs
    else:
        gap = jnp.full_like(value, jnp.nan)
    return TwoStageSolution(status, steps + end.steps, x, value, gap, costs, worst, problem.names)
