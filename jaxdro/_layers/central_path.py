"""What `barrier_solve` and `recourse` share: a point of the central path, and its derivatives.

For min f(y), Ay = b, g(y) ≤ 0, the point (y, λ, z) at ε is the saddle point of

    S = f + εμ‖y‖²/2 − λᵀ(Ay − b) + zᵀg + ε·Σ (1 + log(z/ε)),

and S there is w^ε. So Danskin's formula gives the derivative of w^ε, and the Hessian of S, which
is the solver's Newton system, gives that of the point. Then v^ε = w^ε − ε·φ with
φ = μ‖y‖²/2 + Σ log(z/ε). Differentiating f(y) directly would cancel badly at small ε.
"""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from jaxdro._core.arrays import Scalar
from jaxdro._core.checks import FINITE_NONNEGATIVE, POSITIVE
from jaxdro._core.result import Result
from jaxdro._core.status import Status, first_status
from jaxdro._layers.primitive import Primitive, Tangents
from jaxdro._numerics.derivatives import push, push_by_gradient
from jaxdro._numerics.interior_point.method import solve_program
from jaxdro._numerics.interior_point.program import Point, Program, Residuals

Unknowns = tuple[Float[Array, " n"], Float[Array, " l"], Float[Array, " m"]]


class BarrierSolution(Result):
    """The result of `barrier_solve` and `recourse`.

    Attributes:
        y: The minimiser of the objective plus eps times the barrier and Tikhonov terms.
        value: v^ε, the plain objective at `y`. It falls to the optimum as eps does.
        barrier_value: w^ε, the objective with those terms. Its gradient needs no linear solve.
        eq_multipliers: The derivative of w^ε in the equalities' right-hand side.
        ineq_multipliers: eps over each inequality's slack.
        gap: A bound on how far `value` is above the optimum when mu is 0: eps for each
            inequality, plus the effect of the residuals.
    """

    y: Any
    value: Float[Array, "*batch"]
    barrier_value: Float[Array, "*batch"]
    eq_multipliers: Float[Array, "*batch l"]
    ineq_multipliers: Float[Array, "*batch m"]
    gap: Float[Array, "*batch"]


class BarrierProblem(eqx.Module):
    """A convex program with its smoothing parameters."""

    eps: Scalar
    mu: Scalar

    def warm_start(self) -> Point | None:
        """A point to start near."""
        return None

    @abc.abstractmethod
    def evaluate(self, y: Float[Array, " n"]) -> tuple[Scalar, Array, Array]:
        """f(y), b − Ay and g(y)."""

    @abc.abstractmethod
    def program(self) -> Program:
        """The program for the interior-point method, with the Tikhonov term in its objective."""

    @abc.abstractmethod
    def faults(self, program: Any) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
        """Whether a parameter is out of range, and whether the data is not finite."""


def _decision(point: Point) -> Float[Array, " n"]:
    return point.slack if point.y is None else point.y


def _penalty(problem: BarrierProblem, unknowns: Unknowns) -> Scalar:
    y, _, z = unknowns
    return problem.eps * (problem.mu * (y @ y) / 2 + jnp.sum(jnp.log(z / problem.eps)))


def _saddle(problem: BarrierProblem, unknowns: Unknowns) -> Scalar:
    y, eq, z = unknowns
    objective, missing, constraints = problem.evaluate(y)
    constant = len(z) * problem.eps
    return objective + eq @ missing + z @ constraints + _penalty(problem, unknowns) + constant


def _solve(problem: BarrierProblem) -> tuple[BarrierSolution, tuple]:
    program = problem.program()
    point, status, steps, gap = solve_program(program, problem.eps, warm=problem.warm_start())
    invalid, nonfinite = problem.faults(program)
    invalid |= ~(POSITIVE.holds(problem.eps) & FINITE_NONNEGATIVE.holds(problem.mu))
    y = _decision(point)
    value = problem.evaluate(y)[0]
    status = first_status(
        (invalid, Status.INVALID_INPUT),
        (nonfinite | (~jnp.isfinite(value) & (status < Status.INFEASIBLE)), Status.NONFINITE),
        otherwise=status,
    )
    barrier_value = value + _penalty(problem, (y, point.eq, point.dual))
    result = BarrierSolution(status, steps, y, value, barrier_value, point.eq, point.dual, gap)
    return result, (program, point, program.factor(point, program.examine(point), in_loop=False))


def _unknowns(result: BarrierSolution) -> Unknowns:
    return result.y, result.eq_multipliers, result.ineq_multipliers


def _danskin(problem: BarrierProblem, result: BarrierSolution, _: tuple, tangent: Any) -> Tangents:
    slope = push_by_gradient(lambda moved: _saddle(moved, _unknowns(result)), problem, tangent)
    return {"barrier_value": slope}


def _implicit(
    problem: BarrierProblem, result: BarrierSolution, state: tuple, tangent: Any
) -> Tangents:
    program, point, factors = state
    unknowns = _unknowns(result)
    # One vector, because JAX cannot transpose a linear solve if a block of its input is constant.
    flat, split = ravel_pytree(unknowns)

    def conditions(moved: BarrierProblem, at: Array) -> Array:
        return jax.grad(lambda x: _saddle(moved, split(x)))(at)

    def solve(_: object, rhs: Array) -> Array:
        stationarity, equality, slack = split(rhs)
        residuals = Residuals(-stationarity, -equality, jnp.zeros_like(slack))
        step = program.direction(point, factors, residuals, -point.dual * slack, refine=True)
        return jnp.concatenate([_decision(step), step.eq, step.dual])

    drift = push(lambda moved: conditions(moved, flat), problem, tangent)
    d_unknowns = split(
        lax.custom_linear_solve(
            lambda step: push(lambda x: conditions(problem, x), flat, step),
            -drift,
            solve,
            symmetric=True,
        )
    )
    d_penalty = push(lambda both: _penalty(*both), (problem, unknowns), (tangent, d_unknowns))
    d_value = _danskin(problem, result, state, tangent)["barrier_value"] - d_penalty
    names = "y", "eq_multipliers", "ineq_multipliers"
    return {"value": d_value, **dict(zip(names, d_unknowns, strict=True))}


central_point: Primitive[BarrierProblem, BarrierSolution] = Primitive(
    _solve, implicit=_implicit, danskin=_danskin
)
