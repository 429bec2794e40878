"""The smoothing homotopy, for robust problems and for any problem that the user smooths."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from jaxdro._core.arrays import Scalar, Vector, largest
from jaxdro._core.checks import (
    FINITE_NONNEGATIVE,
    POSITIVE,
    Numbers,
    Parameter,
    checked_count,
    concrete,
    parameter,
)
from jaxdro._core.functions import Traced
from jaxdro._core.precision import cast_floats, working_dtype
from jaxdro._core.result import warn_unless_success
from jaxdro._core.sharding import automatically_sharded
from jaxdro._core.status import Status
from jaxdro._layers.local_minimum import (
    MOST_DENSE,
    Minimum,
    SolvedProblem,
    follow_minimum,
    found_minimum,
)
from jaxdro._layers.spectral.smoothing import Smoothing
from jaxdro._models.uncertainty import Adversary, Uncertainty
from jaxdro._models.worst_case_models import MODELLED, Model, each, expand
from jaxdro._numerics.derivatives import freeze_if, with_slope_of
from jaxdro._numerics.sqp.method import Iterate
from jaxdro._numerics.sqp.problem import SmoothProblem
from jaxdro._solvers.solution import Found, History, Solution, assemble_solution
from jaxdro._solvers.solver import Solver, require_dense_size
from jaxdro._solvers.stages import Scales, run_stages, settle
from jaxdro._solvers.statement import FlatProblem, Statement, state_problem

# t = √ν for the ν of the moment paper's Table 2, and its tolerance on the criticality measure.
_PAPER_SCHEDULE, _PAPER_TOLERANCE = np.sqrt([1e-1, 1e-3, 1e-5, 1e-7, 1e-8]), 1e-4
_MOST_EXACT = 64

Smoothed = Callable[[Vector, Scalar, Scales, Any], tuple[Array, Scalar, Scales, Any]]
"""(x, t, scales, carry) -> [objective, *constraints], the objective's scale, new scales, carry.

It is a pytree that holds all that may be differentiated.
"""


class Run(NamedTuple):
    """The last iterate, and the same point with the derivatives of the last stage's minimum."""

    end: Iterate
    history: History
    minimum: Minimum


class Homotopy(Solver):
    """Solve a sequence of ever less smoothed problems, each by sequential quadratic programming.

    Args:
        schedule: By default the smoothing falls from 1e-1 to 1e-8 (1e-5 in float32) of each
            function's own scale. Otherwise a decreasing list of t, used as `Smoothing(t, t², t)`,
            or "paper" for those of the moment paper.
        tolerance: If given, a stage also ends once the criticality measure is below it. The paper's
            schedule comes with 1e-4.
        hessian: "exact", or "bfgs" for large x and for functions that cannot be differentiated
            again. "auto" is exact for up to 64 variables.
        max_steps: The limit on steps, over all stages.
    """

    schedule: Parameter
    tolerance: Parameter
    max_steps: Parameter
    hessian: str = eqx.field(static=True)
    sets: ClassVar[tuple[type[Uncertainty], ...]] = MODELLED

    def __init__(
        self,
        *,
        schedule: Sequence[float] | Numbers | Literal["paper"] | None = None,
        tolerance: Numbers | None = None,
        hessian: Literal["auto", "exact", "bfgs"] = "auto",
        max_steps: int = 2000,
    ) -> None:
        if isinstance(schedule, str):
            if schedule != "paper":
                raise ValueError(f'`schedule` must be None, "paper" or a list, got "{schedule}".')
            schedule, tolerance = (
                _PAPER_SCHEDULE,
                _PAPER_TOLERANCE if tolerance is None else tolerance,
            )
        self.schedule = None if schedule is None else _checked_schedule(schedule)
        self.tolerance = parameter(
            "tolerance", 0.0 if tolerance is None else tolerance, FINITE_NONNEGATIVE
        )
        if hessian not in ("auto", "exact", "bfgs"):
            raise ValueError(f'`hessian` must be "auto", "exact" or "bfgs", got {hessian!r}.')
        self.hessian = hessian
        self.max_steps = np.asarray(checked_count("max_steps", max_steps), np.int32)

    def solve(self, statement: Statement, uncertainty: Uncertainty, progress: bool) -> Solution:
        """Minimise the worst case of the set's model."""
        return _solve_robust(self, statement, uncertainty, progress)

    def _run(
        self,
        flat: FlatProblem,
        smoothed: Smoothed,
        scales: Scales,
        progress: bool,
        carry: PyTree = None,
    ) -> Run:
        given, size, dtype = (smoothed, flat.equalities), len(flat.x0), flat.x0.dtype
        bounds = flat.bounds
        flat, smoothed, scales, settings = lax.stop_gradient((flat, smoothed, scales, self))
        exact = size <= _MOST_EXACT if self.hessian == "auto" else self.hessian == "exact"
        if exact or flat.bounds is not None or any(flat.counts):
            require_dense_size(size)

        def family(t: Scalar, scales: Scales) -> SmoothProblem:
            def functions(x: Vector, last: tuple) -> tuple[Array, tuple]:
                values, *rest = smoothed(x, t, scales, last[1])
                scale, *extra = lax.stop_gradient(rest)
                return jnp.append(values, flat.equalities(x)), (scale, tuple(extra))

            return SmoothProblem(functions, *flat.counts, flat.bounds, flat.unit, exact)

        least = 5 if dtype != jnp.float64 else 8 if exact else 7
        levels = 0.1 ** np.arange(1, least + 1) if self.schedule is None else settings.schedule
        schedule = jnp.asarray(levels, dtype)
        end, history, checked = run_stages(
            family,
            flat.x0,
            scales,
            schedule,
            tolerance=jnp.asarray(settings.tolerance, dtype),
            max_steps=self.max_steps,
            progress=progress,
            carry=carry,
        )
        if self.schedule is None:
            end = settle(family(checked.t, checked.scales), end, checked, schedule[-2])
        (proven, t, scales), success = checked, end.status == Status.SUCCESS
        # Beside a kink, the last tiny step still changes the curvature.
        tiny = largest(proven.plan.step / flat.extent(proven.x)) < t
        x = proven.x + jnp.where(tiny, proven.plan.step, 0)
        last = SolvedProblem(
            Partial(_last_stage, *given, t, scales, proven.at.extra[1]),
            bounds,
            found_minimum(x, proven.plan.multipliers, proven.at.objective, success),
            flat.extent(x),
            proven.at.scale,
            flat.counts[0],
            stiff=self.hessian != "bfgs" and size <= MOST_DENSE,
        )
        minimum = follow_minimum(last)
        x, multipliers = with_slope_of(
            (end.x, end.plan.multipliers), (minimum.x, minimum.multipliers)
        )
        return Run(end, history, dataclasses.replace(minimum, x=x, multipliers=multipliers))


def _last_stage(
    smoothed: Smoothed, equalities: Traced, t: Scalar, scales: Scales, carry: PyTree, x: Vector
) -> Array:
    return jnp.append(smoothed(x, t, scales, carry)[0], equalities(x))


def _checked_schedule(schedule: Numbers) -> Parameter:
    levels = parameter("schedule", schedule, POSITIVE)
    known = concrete(levels)
    if levels.ndim != 1 or levels.size == 0 or (known is not None and np.any(np.diff(known) >= 0)):
        raise ValueError(f"`schedule` must be a decreasing list of numbers, got {schedule!r:.80}.")
    return levels


def _solution(
    statement: Statement,
    flat: FlatProblem,
    run: Run,
    values: Array,
    adversaries: Adversary | None,
    valid: Array,
) -> Solution:
    end, history, minimum = run
    values = values.at[0].set(with_slope_of(values[0], minimum.value))
    found = Found(minimum.x, values, minimum.multipliers)
    counts: dict[str, Any] = {"steps": end.steps, "evaluations": end.evaluations}
    return assemble_solution(
        statement, flat, valid, found, adversaries, status=end.status, history=history, **counts
    )


class _Robust(eqx.Module):
    """The functions' smoothed worst cases. `relative` says that t is a share of their scales."""

    flat: FlatProblem
    uncertainty: Uncertainty
    relative: bool = eqx.field(static=True)

    def models(self, x: Vector) -> Model:
        return expand(lambda xi: self.flat.functions(x, xi), self.uncertainty)

    def scales(self, models: Model) -> Scales:
        size, change = each(lambda m: m.sensitivity(self.uncertainty), lax.stop_gradient(models))
        return jnp.maximum(change, size / 100)

    def __call__(self, x: Vector, t: Scalar, scales: Scales, _: None) -> tuple:
        models, uncertainty = self.models(x), self.uncertainty
        if self.relative:
            values = each(lambda m, error: m.within(uncertainty, error), models, t * scales)
        else:
            values = each(lambda m: m.smoothed(uncertainty, Smoothing(t, t**2, t)), models)
        return values, scales[0], self.scales(models), None


@eqx.filter_jit
@automatically_sharded
def _solve_robust(
    solver: Homotopy, statement: Statement, uncertainty: Uncertainty, progress: bool
) -> Solution:
    uncertainty = cast_floats(uncertainty, working_dtype(statement.dtype))
    valid, flat = uncertainty.is_valid(), statement.flatten(uncertainty.nominal())
    robust = _Robust(flat, uncertainty, solver.schedule is None)
    with jax.default_matmul_precision("highest"):
        fixed = lax.stop_gradient(robust)
        scales = fixed.scales(fixed.models(fixed.flat.start()))
        # An invalid problem gets NaN scales, and so ends at its first evaluation.
        scales = jnp.where(valid & flat.is_valid(), jnp.where(scales == 0, 1, scales), jnp.nan)
        run = solver._run(flat, robust, scales, progress)
        robust = freeze_if(~run.minimum.success, robust)
        models = robust.models(run.minimum.x)
        values, adversaries = each(lambda m: m.exact(robust.uncertainty), models)
    return _solution(statement, flat, run, values, adversaries, valid)


def _as_stated(flat: FlatProblem, x: Vector, t: Scalar, scales: Scales, _: None) -> tuple:
    values = flat.functions(x, t)
    return values, jnp.abs(values[0]) / 100 + t, scales, None


@eqx.filter_jit
@automatically_sharded
def _solve_smoothed(solver: Homotopy, statement: Statement, progress: bool) -> Solution:
    zero = jnp.zeros((), working_dtype(statement.dtype))
    flat = statement.flatten(zero, "t")
    run = solver._run(flat, Partial(_as_stated, flat), jnp.ones(1, zero.dtype), progress)
    limit, at = lax.stop_gradient(flat).functions(run.end.x, zero), run.end.at
    last = jnp.append(at.objective, at.constraints[: flat.counts[0]])
    values = jnp.where(jnp.isfinite(limit), limit, last)
    if flat.counts[0]:
        # At t = 0 the functions need not have derivatives.
        constraints, t = freeze_if(~run.minimum.success, flat.constraints), run.history.smoothing
        assert t is not None
        slopes = constraints(run.minimum.x, t[run.history.length - 1])
        values = jnp.append(values[0], with_slope_of(values[1:], slopes))
    return _solution(statement, flat, run, values, None, jnp.bool(True))


def homotopy(
    objective: Callable[..., Any],
    x0: PyTree,
    *,
    constraints: Callable[..., Any] | None = None,
    equalities: Callable[..., Any] | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    solver: Homotopy | None = None,
    args: tuple = (),
    progress: bool = False,
) -> Solution:
    """Minimise objective(x, t, *args) subject to constraints(x, t, *args) ≤ 0, as t falls to 0.

    The functions must be smooth in x for every t > 0. The other arguments are those of `minimize`.
    Values are reported at t = 0, or at the last t where a function is not finite at 0.

    >>> solution = jd.homotopy(lambda x, t: jnp.sqrt((x - 1) ** 2 + t**2) + x / 2, 5.0)
    >>> print(f"{solution.x:.3f} {solution.value:.3f}")
    1.000 0.500
    """
    if not isinstance(solver, Homotopy | None):
        raise TypeError(f"`solver` must be jd.Homotopy(...) or None, got {solver!r:.80}.")
    statement = state_problem(objective, x0, constraints, equalities, bounds, args)
    solution = _solve_smoothed(solver or Homotopy(), statement, bool(progress))
    warn_unless_success("homotopy", solution)
    return solution
