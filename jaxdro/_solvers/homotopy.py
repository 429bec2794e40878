"""The smoothing homotopy, for robust problems and for any problem that the user smooths."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from jaxdro._core.arrays import Vector, join, largest
from jaxdro._core.checks import (
    FINITE_NONNEGATIVE,
    POSITIVE,
    Numbers,
    Parameter,
    checked_count,
    concrete,
    parameter,
)
from jaxdro._core.precision import cast_floats, working_dtype
from jaxdro._core.result import warn_unless_success
from jaxdro._layers.local_minimum import (
    MOST_DENSE,
    Minimum,
    SolvedProblem,
    follow_minimum,
    found_minimum,
)
from jaxdro._models.exactness import Doubt, doubted
from jaxdro._models.uncertainty import Adversary, Uncertainty
from jaxdro._numerics.derivatives import freeze_if, with_slope_of
from jaxdro._smooth.goal import strictest_goal
from jaxdro._smooth.problem import ByFunction, Evaluation, Problem, differentiate
from jaxdro._smooth.quasi_newton import MOST_MATRIX
from jaxdro._smooth.trial import Request
from jaxdro._solvers import continuation, rounds
from jaxdro._solvers.smoothed_worst_cases import Layer, SearchedWorstCases, SmoothedWorstCases
from jaxdro._solvers.solution import Adversaries, Found, Solution, assemble_solution
from jaxdro._solvers.solver import Solver, require_dense_size
from jaxdro._solvers.statement import (
    FlatProblem,
    Round,
    Statement,
    state_problem,
)
from jaxdro._trace.functions import LAST
from jaxdro._trace.plain import iterates
from jaxdro._trace.smoothing import has_kinks
from jaxdro._trace.stepwise.entry import runs_in_segments, stepwise

# t = √ν for the ν of Milz and Ulbrich's Table 2, and its tolerance on the criticality measure.
_PAPER_SCHEDULE = np.sqrt([1e-1, 1e-3, 1e-5, 1e-7, 1e-8])
_PAPER_TOLERANCE = 1e-4
# A Hessian through a search costs a gradient for each variable. Beyond so many points times
# variables, that outweighs the solver's own work, and the further steps of BFGS are cheaper.
_MOST_SEARCH_TANGENTS = 50_000

Smoothed = Callable[[Round, Any, Vector], tuple[ByFunction, Any]]
"""(round, carry, x) -> the objective, constraints and equalities; and what else is known.

Unless they are evaluated in a way of their own, that is their `Byproducts`.
It is a pytree that holds all that may be differentiated.
"""


class Byproducts(NamedTuple):
    """The `scales` and `errors` of an `Evaluation`, and the state to carry to the next."""

    scales: ByFunction
    errors: ByFunction
    carry: PyTree


class Solved(NamedTuple):
    """How the rounds ended, and that point with the derivatives of the checked minimum."""

    end: rounds.Outcome
    minimum: Minimum


def _differentiated(
    smoothed: Smoothed, exact: bool, round_: Round, request: Request
) -> tuple[Evaluation, PyTree]:
    functions = functools.partial(smoothed, round_, request.carry)
    at, known = differentiate(functions, request.x, request.multipliers, exact)
    return at._replace(scales=known.scales, errors=known.errors), known.carry


class Homotopy(Solver):
    """Solve a sequence of ever less smoothed problems, each by sequential quadratic programming.

    Args:
        schedule: By default the smoothing falls from 1e-1 to 1e-8 (1e-5 in float32) of each
            function's own scale. Otherwise a decreasing list of t, used as `Smoothing(t, t², t)`,
            or "paper" for those of Milz and Ulbrich.
        tolerance: If given, a round also ends once the criticality measure is below it. The paper's
            schedule comes with 1e-4.
        hessian: "exact", or "bfgs" for large x. "auto" is exact for up to 200 variables, and over
            a `WassersteinBall` while points × variables are at most 50,000. Functions that have no
            second derivatives always get BFGS.
        max_steps: The limit on steps, over all rounds.
    """

    schedule: Parameter
    tolerance: Parameter
    max_steps: Parameter
    hessian: str = eqx.field(static=True)

    def __init__(
        self,
        *,
        schedule: Sequence[float] | Numbers | Literal["paper"] | None = None,
        tolerance: Numbers | None = None,
        hessian: Literal["auto", "exact", "bfgs"] = "auto",
        max_steps: int = 5000,
    ) -> None:
        if isinstance(schedule, str):
            if schedule != "paper":
                raise ValueError(f'`schedule` must be None, "paper" or a list, got "{schedule}".')
            schedule = _PAPER_SCHEDULE
            tolerance = _PAPER_TOLERANCE if tolerance is None else tolerance
        self.schedule = None if schedule is None else _checked_schedule(schedule)
        self.tolerance = parameter(
            "tolerance", 0.0 if tolerance is None else tolerance, FINITE_NONNEGATIVE
        )
        if hessian not in ("auto", "exact", "bfgs"):
            raise ValueError(f'`hessian` must be "auto", "exact" or "bfgs", got {hessian!r}.')
        self.hessian = hessian
        self.max_steps = np.asarray(checked_count("max_steps", max_steps), np.int32)

    @staticmethod
    def treats(uncertainty: Uncertainty) -> bool:
        """Those whose model is exact, or of second order."""
        return uncertainty.model_degree > 1

    def solve(self, statement: Statement, uncertainty: Uncertainty, progress: bool) -> Solution:
        """Minimise the worst case of the set's model."""
        bar = "homotopy" if progress else None
        if not runs_in_segments((statement, uncertainty)):
            return _solve_robust(self, statement, uncertainty, bar)
        try:
            return _unpadded(_solve_robust(self, statement, uncertainty.padded(), bar), uncertainty)
        except KeyboardInterrupt as stop:
            reached = getattr(stop, "solution", None)
            stop.solution = None if reached is None else _unpadded(reached, uncertainty)  # type: ignore[attr-defined]
            raise

    def run_rounds(
        self,
        flat: FlatProblem,
        smoothed: Smoothed,
        progress: str | None,
        *,
        evaluate: Callable[..., tuple[Evaluation, PyTree]] = _differentiated,
        relative: bool = False,
        kinked: bool = False,
        costly: bool = False,
        valid: Array | bool = True,
        carry: PyTree = None,
    ) -> Solved:
        """Minimise the `smoothed` functions along the schedule, and attach the derivatives.

        Args:
            evaluate: (smoothed, exact, round, request) -> an evaluation and a carry.
            relative: Whether t is a share of each function's scale.
            kinked: Whether the user's own kinks are smoothed too.
            costly: Whether "auto" should avoid the exact Hessian.
        """
        fixed, constant, solver = lax.stop_gradient((flat, smoothed, self))
        size = len(flat.x0)
        is_cheap = self.hessian == "auto" and size <= MOST_MATRIX and not costly
        problem = fixed.problem(exact=self.hessian == "exact" or is_cheap)
        if problem.exact or problem.is_constrained:
            require_dense_size(size)
        settings = _settings(solver, problem, self.max_steps, relative)
        start = rounds.init(problem, settings, carry, fixed.is_valid() & valid)
        functions = functools.partial(evaluate, constant, problem.exact)
        end = rounds.run_rounds(
            problem, settings, functions, start, kinked=kinked, progress=progress
        )
        return Solved(end, _with_derivatives(flat, smoothed, end, self.hessian))


def _settings(
    solver: Homotopy, problem: Problem, max_steps: Array, relative: bool
) -> continuation.Settings:
    dtype = problem.x0.dtype
    if solver.schedule is None:
        schedule = continuation.default_schedule(dtype, problem.exact)
    else:
        schedule = jnp.asarray(solver.schedule, dtype)
    # Where the smoothing's error is known, the check itself says which rounds are sharp enough.
    # Elsewhere the default schedule's last round may stall, but not that of a given one.
    spare = len(schedule) if relative else int(solver.schedule is None)
    return continuation.Settings(
        goal=strictest_goal(dtype)._replace(criticality=jnp.asarray(solver.tolerance, dtype)),
        schedule=schedule,
        max_steps=max_steps,
        relative=relative,
        spare=spare,
        rejections=0 if relative else None,
    )


def _with_derivatives(
    flat: FlatProblem, smoothed: Smoothed, end: rounds.Outcome, hessian: str
) -> Minimum:
    """The point to show, with the derivatives of the checked minimum in its own round."""
    checked = end.checked
    units = checked.units
    multipliers = checked.point.multipliers[1:]
    # Beside a kink, the last tiny step still changes the curvature.
    is_tiny = largest(checked.step / units.typical_x) < checked.round.t
    x = checked.point.x + jnp.where(is_tiny, checked.step, 0)
    most_corrected = MOST_DENSE if flat.has_hessians else MOST_MATRIX
    last = SolvedProblem(
        functions=Partial(_values, smoothed, checked.round, checked.point.carry),
        bounds=flat.bounds,
        found=found_minimum(x, multipliers, checked.values[0], end.success),
        typical_x=units.typical_x,
        scale=units.functions[0],
        inequalities=flat.inequality_count,
        barely_smoothed=hessian != "bfgs" and len(x) <= most_corrected,
        has_hessian=flat.has_hessians,
    )
    minimum = follow_minimum(last)
    x, multipliers = with_slope_of(
        (end.shown.point.x, multipliers), (minimum.x, minimum.multipliers)
    )
    return dataclasses.replace(minimum, x=x, multipliers=multipliers)


def _unpadded(solution: Solution, uncertainty: Uncertainty) -> Solution:
    def unpadded(worst: Adversary | None) -> Adversary | None:
        return None if worst is None else uncertainty.unpadded(worst)

    return dataclasses.replace(
        solution,
        worst_case=unpadded(solution.worst_case),
        constraint_worst_cases=unpadded(solution.constraint_worst_cases),
    )


def _values(smoothed: Smoothed, round_: Round, carry: PyTree, x: Vector) -> ByFunction:
    values, _ = smoothed(round_, carry, x)
    return values


def _checked_schedule(schedule: Numbers) -> Parameter:
    numbers = parameter("schedule", schedule, POSITIVE)
    known = concrete(numbers)
    if (
        numbers.ndim != 1
        or numbers.size == 0
        or (known is not None and np.any(np.diff(known) >= 0))
    ):
        raise ValueError(f"`schedule` must be a decreasing list of numbers, got {schedule!r:.80}.")
    return numbers


def _solution(
    statement: Statement,
    flat: FlatProblem,
    run: Solved,
    values: Array,
    adversaries: Adversaries,
    valid: Array,
    doubt: Doubt = Doubt.NONE,
) -> Solution:
    end, minimum = run
    values = values.at[0].set(with_slope_of(values[0], minimum.value))
    found = Found(minimum.x, values, minimum.multipliers)
    return assemble_solution(statement, flat, valid, found, adversaries, doubt, **end.counts())


@stepwise
def _solve_robust(
    solver: Homotopy, statement: Statement, uncertainty: Uncertainty, progress: str | None
) -> Solution:
    solution, _ = minimise_model(solver, statement, uncertainty, progress)
    return solution


def _is_costly(flat: FlatProblem, uncertainty: Uncertainty) -> bool:
    """Whether a Hessian through the set's search is: to compute, or around a solver to trace."""
    has_solver = any(iterates(function.jaxpr) for function in (flat.objective, flat.constraints))
    tangents = uncertainty.searches * len(flat.x0)
    return tangents > (0 if has_solver else _MOST_SEARCH_TANGENTS)


def minimise_model(
    solver: Homotopy, statement: Statement, uncertainty: Uncertainty, progress: str | None
) -> tuple[Solution, rounds.Outcome]:
    """The homotopy on the worst case of the set's model, under a trace."""
    uncertainty = cast_floats(uncertainty, working_dtype(statement.dtype))
    valid = uncertainty.is_valid()
    flat = statement.flatten_over(uncertainty)
    kind = SearchedWorstCases if uncertainty.searches else SmoothedWorstCases
    robust = kind(flat, Layer(uncertainty, solver.schedule is None))
    run = solver.run_rounds(
        flat,
        robust,
        progress,
        evaluate=kind.evaluate,
        relative=robust.layer.relative,
        kinked=robust.has_kinks,
        valid=valid,
        costly=_is_costly(flat, uncertainty),
    )
    values, adversaries = freeze_if(~run.minimum.success, robust).exact(run.minimum.x)
    doubt = Doubt.BALL
    if isinstance(adversaries, Adversary) and uncertainty.model_degree < math.inf:
        exact = flat.is_modelled(run.minimum.x, uncertainty.example(), uncertainty.model_degree)
        adversaries = doubted(adversaries, ~exact)
        kinked = (has_kinks(f, arrays=LAST) for f in (flat.objective, flat.constraints))
        doubt = Doubt.KINK if uncertainty.overlooks_kinks and any(kinked) else Doubt.MODEL
    return _solution(statement, flat, run, values, adversaries, valid, doubt), run.end


def _as_stated(
    flat: FlatProblem, round_: Round, _: None, x: Vector
) -> tuple[ByFunction, Byproducts]:
    values = join(flat.functions(x, round_.t), flat.equalities(x))
    # The smoothing is taken to be in the units of the objective.
    none = jnp.zeros_like(values)
    return values, Byproducts(scales=none.at[0].set(round_.t), errors=none, carry=None)


@stepwise
def _solve_smoothed(solver: Homotopy, statement: Statement, progress: str | None) -> Solution:
    zero = jnp.zeros((), working_dtype(statement.dtype))
    flat = statement.flatten(zero, (False,))
    run = solver.run_rounds(flat, Partial(_as_stated, flat), progress)
    shown = run.end.shown
    limit = lax.stop_gradient(flat).functions(shown.point.x, zero)
    values = jnp.where(jnp.isfinite(limit), limit, shown.values[: len(limit)])
    if flat.inequality_count:
        # At t = 0 the functions need not have derivatives.
        slopes = freeze_if(~run.minimum.success, flat.constraints)(run.minimum.x, shown.round.t)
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
    t = jax.ShapeDtypeStruct((), working_dtype(statement.dtype))
    statement = statement.captured(lambda: t, "t")
    solution = _solve_smoothed(solver or Homotopy(), statement, "homotopy" if progress else None)
    warn_unless_success("homotopy", solution)
    return solution
