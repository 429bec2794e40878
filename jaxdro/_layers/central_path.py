"""What the convex layers share: an optimum or a point of the central path, and its derivatives.

With the Lagrangian L of `_convex/derivative.py`, and ν the barrier's degree:

    barrier_value = f + ridge − ε·Σ log s       d barrier_value = ∂L − dε·Σ log s
    value = f = L + ε·ν − ridge                 d value = ∂L − sᵀdz + dε·ν − d ridge

∂L is Danskin's derivative, in the data alone. Differentiating f(x) would cancel badly at small ε.
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int32

from jaxdro._convex import derivative
from jaxdro._convex.check import Verdict
from jaxdro._convex.derivative import Anchor, Linear, Solution
from jaxdro._convex.limits import Columns, Entries, Sides
from jaxdro._convex.program import Point, Program
from jaxdro._convex.scales import Scales, measure
from jaxdro._convex.solve import Outcome, Settings, polish, solve_program
from jaxdro._core.arrays import Scalar
from jaxdro._core.checks import FINITE_NONNEGATIVE, POSITIVE
from jaxdro._core.moved import keep_for_pickles
from jaxdro._core.result import Result
from jaxdro._core.status import Cause, Status, first_status
from jaxdro._layers.primitive import Primitive, Tangents
from jaxdro._numerics.derivatives import push, push_by_gradient, safe_divide, with_slope_of


class ConvexProblem(eqx.Module):
    """A convex program with its smoothing parameters."""

    eps: Scalar
    mu: Scalar

    @property
    def is_exact(self) -> bool | None:
        """Whether eps is 0, or None if that is not known."""
        return False

    @property
    def is_steep(self) -> bool:
        """Whether its Hessian is a solver's model of a kink, and gets a fixed, unchecked solve.

        Only its stiff direction must be exact. A solve that is linear keeps that, however rough.
        """
        return False

    def scales(self, program: Any) -> Scales:
        """The program's natural sizes."""
        return measure(program, self.eps)

    def settings(self) -> Settings:
        """How to solve it."""
        return Settings()

    def stop_cause(self, outcome: Outcome) -> Int32[Array, ""]:
        """The `Cause` of a solve that stopped short."""
        return jnp.int32(Cause.ROWS + jnp.argmax(jnp.stack(outcome.verdict.errors)))

    def run(self, program: Any) -> tuple[Scales, Outcome, Int32[Array, ""]]:
        """The natural sizes, the best point, and the `fault`. Another engine has its own."""
        scales = self.scales(program)
        eps = None if self.is_exact else self.eps
        return scales, solve_program(program, scales, eps, self.settings()), self.fault()

    def polish(self, program: Any, scales: Scales, outcome: Outcome) -> Outcome:
        """The optimum on its active set."""
        return polish(program, scales, outcome)

    def solvers(self, anchor: Anchor, unknowns: Array) -> tuple[Linear, Linear]:
        """For the linear system of a derivative, and for its transpose."""
        return derivative.anchored_solvers(anchor, unknowns, checked=not self.is_steep)

    @abc.abstractmethod
    def program(self, ridge: Scalar) -> Program:
        """The program, with ridge·‖x‖²/2 in its objective."""

    @abc.abstractmethod
    def fault(self) -> Int32[Array, ""]:
        """The `Cause` that makes the data unfit, or 0."""


class _Findings(NamedTuple):
    """What has no derivative, and is kept where there is no solution."""

    verdict: Verdict
    cause: Int32[Array, ""]
    certificate: Entries


class Optimum(Result):
    """One program's solution.

    Attributes:
        multipliers: What `eq` and `dual` come to for each entry.
        barrier_value: NaN if some sides are curved.
    """

    x: Columns
    eq: Entries
    slack: Sides
    dual: Sides
    multipliers: Entries
    value: Scalar
    barrier_value: Scalar
    gap: Scalar
    findings: _Findings

    @property
    def solution(self) -> Solution:
        """What the derivatives need."""
        return Solution(x=self.x, eq=self.eq, slack=self.slack, dual=self.dual)


class _SolveConstants(NamedTuple):
    """What the derivative rules reuse from a solve."""

    problem: ConvexProblem
    scales: Scales
    outcome: Outcome


def _program(problem: ConvexProblem) -> Program:
    return problem.program(problem.eps * problem.mu)


def _ridge(problem: ConvexProblem, x: Columns) -> Scalar:
    return problem.eps * problem.mu * jnp.sum(x**2) / 2


def _log_slacks(program: Program, slack: Sides) -> Scalar:
    return jnp.sum(program.side_weights * jnp.log(jnp.where(slack > 0, slack, 1)))


def _solution_at(program: Program, point: Point) -> Solution:
    return Solution(
        x=point.x, eq=program.fixed_multipliers(point), slack=point.slack, dual=point.dual
    )


def _solve(problem: ConvexProblem) -> tuple[Optimum, _SolveConstants]:
    program = _program(problem)
    scales, outcome, fault = problem.run(program)
    solution = _solution_at(program, outcome.point)
    value = problem.program(0 * problem.eps).value(outcome.point)
    barrier = _ridge(problem, solution.x) - problem.eps * _log_slacks(program, solution.slack)

    allowed = POSITIVE if problem.is_exact is False else FINITE_NONNEGATIVE
    is_valid = allowed.holds(problem.eps) & FINITE_NONNEGATIVE.holds(problem.mu)
    fault = jnp.where(is_valid, fault, Cause.SMOOTHING)
    is_undefined = ~jnp.isfinite(value) & (outcome.status < Status.INFEASIBLE)
    fault = jnp.where((fault == 0) & is_undefined, Cause.OBJECTIVE, fault).astype(jnp.int32)
    status = first_status((fault > 0, Cause.status_of(fault)), otherwise=outcome.status)
    has_stopped = (status == Status.STALLED) | (status == Status.MAX_STEPS)
    cause = jnp.where(has_stopped, problem.stop_cause(outcome), fault)
    result = Optimum(
        status=status,
        steps=outcome.steps,
        **solution._asdict(),
        multipliers=derivative.multipliers_of(program, solution),
        value=value,
        barrier_value=value + (jnp.nan if program.limits.curved else barrier),
        gap=jnp.where(has_stopped, jnp.inf, outcome.verdict.gap),
        findings=_Findings(outcome.verdict, cause, outcome.certificate),
    )
    return result, _SolveConstants(problem, scales, outcome)


def _partial_slope(problem: ConvexProblem, result: Optimum, tangent: Any) -> Scalar:
    """∂L."""
    return push_by_gradient(
        lambda moved: derivative.lagrangian(_program(moved), result.solution), problem, tangent
    )


def _danskin(
    problem: ConvexProblem, result: Optimum, end: _SolveConstants, tangent: Any
) -> Tangents:
    """The point minimises `barrier_value`, so its own change adds nothing: ∂L − dε·Σ log s.

    At ε = 0, `value` is that same minimum.
    """
    slope = _partial_slope(problem, result, tangent)
    slopes = {"value": slope} if problem.is_exact else {}
    if tangent.eps is not None:
        slope -= tangent.eps * _log_slacks(_program(end.problem), result.slack)
    return slopes | {"barrier_value": slope}


def _anchored(result: Optimum, end: _SolveConstants) -> tuple[Anchor, Solution]:
    """A solve that does not polish leaves that until a derivative of its solution needs it."""
    problem = end.problem
    scales = end.scales
    outcome = end.outcome
    program = _program(problem)
    solution = result.solution
    if problem.is_exact and not problem.settings().polishes:
        outcome = problem.polish(program, scales, outcome)
        solution = with_slope_of(_solution_at(program, outcome.point), solution)
    point = outcome.point
    last_level = safe_divide(jnp.sum(point.slack * point.dual), program.degree)
    last_level = jnp.where(outcome.is_centred, 0, last_level)
    return Anchor(program, scales, point, problem.eps, last_level), solution


def _implicit(
    problem: ConvexProblem, result: Optimum, end: _SolveConstants, tangent: Any
) -> Tangents:
    """The unknowns u solve F(u, data) = 0, so ∂F/∂u·du = −∂F/∂data·d data, which is −`drift`.

    On the path sᵀz = ε·ν, so f = L + ε·ν − ridge. L is stationary in x and λ, and its slope in z
    is −s. That gives d value = ∂L − sᵀdz + d(ε·ν − ridge).
    """
    anchor, solution = _anchored(result, end)
    unknowns = derivative.unknowns_of(anchor, solution)

    def equations(moved: ConvexProblem) -> Array:
        return derivative.equations(anchor, _program(moved), moved.eps, unknowns)

    def outputs(given: tuple[ConvexProblem, Array]) -> tuple[Solution, Scalar]:
        moved, unknowns = given
        found = derivative.solution_of(anchor, moved.eps, unknowns)
        return found, moved.eps * anchor.program.degree - _ridge(moved, found.x)

    drift = push(equations, problem, tangent)
    solvers = end.problem.solvers(anchor, lax.stop_gradient(unknowns))
    step = derivative.solve_linearised(
        anchor, _program(problem), problem.eps, unknowns, -drift, solvers
    )
    d_solution, d_rest = push(outputs, (problem, unknowns), (tangent, step))
    d_value = _partial_slope(problem, result, tangent)
    if not problem.is_exact:
        d_barrier = d_rest - jnp.sum(solution.slack * d_solution.dual)
        d_value += jnp.where(lax.stop_gradient(problem.eps) > 0, d_barrier, 0)
    return {
        "value": d_value,
        "multipliers": derivative.multipliers_of(anchor.program, d_solution),
        **d_solution._asdict(),
    }


central_point: Primitive[ConvexProblem, Optimum] = Primitive(
    _solve, implicit=_implicit, danskin=_danskin
)


keep_for_pickles(__name__, "BarrierSolution")
