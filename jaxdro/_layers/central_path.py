"""What the convex layers share: an optimum or a point of the central path, and its derivatives.

With multipliers λ of the fixed entries and duals z of the sides, the point at ε is the saddle of

    S = f + εμ‖x‖²/2 − λᵀ(entries − limits) − zᵀ·slacks + ε·Σ (1 + log(z/ε)),

and S there is w^ε. So Danskin's formula gives the derivative of w^ε, and the Hessian of S, which
is the solver's Newton system, gives that of the point. Then v^ε = w^ε − ε·φ with
φ = μ‖x‖²/2 + Σ log(z/ε). Differentiating f(x) directly would cancel badly at small ε.
At ε = 0 the inactive sides are left out of S.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int32

from jaxdro._core.arrays import Scalar, join, select
from jaxdro._core.checks import FINITE_NONNEGATIVE, POSITIVE
from jaxdro._core.result import Result
from jaxdro._core.status import Cause, Status, first_status
from jaxdro._layers.primitive import Primitive, Tangents
from jaxdro._numerics.control import fori_loop
from jaxdro._numerics.convex.interior_point import Outcome, solve_program
from jaxdro._numerics.convex.newton import barrier_level, newton_system
from jaxdro._numerics.convex.optimality import Residuals, Verdict, accuracy, examine
from jaxdro._numerics.convex.program import Columns, Entries, Point, Program, Sides
from jaxdro._numerics.convex.scales import Scales, measure
from jaxdro._numerics.derivatives import push, push_by_gradient

Unknowns = tuple[Columns, Entries, Sides]
"""x, λ and z."""

# The power of the machine epsilon by which polishing shrinks the vanishing one of slack and dual. A
# greater one would cost the factors more digits than refinement wins back.
_POLISH_POWER = 0.3
# A derivative's solve, and the refinements that remove the proximal terms' bias from it.
_ROUNDS = {"float64": 2, "float32": 3}
# Further ones where the factors are rougher: with fixed variables, and on a polished active set.
_ACTIVE_SET_ROUNDS = 2


class _Findings(NamedTuple):
    """What has no derivative, and is kept where there is no solution."""

    verdict: Verdict
    cause: Int32[Array, ""]
    certificate: Entries
    slack: Sides


class Optimum(Result):
    """One program's solution. `multipliers` is what `eq` and `dual` come to for each entry."""

    x: Columns
    eq: Entries
    dual: Sides
    multipliers: Entries
    value: Scalar
    barrier_value: Scalar
    gap: Scalar
    findings: _Findings


class ConvexProblem(eqx.Module):
    """A convex program with its smoothing parameters."""

    eps: Scalar
    mu: Scalar

    @property
    def is_exact(self) -> bool | None:
        """Whether eps is 0, or None if that is not known."""
        return False

    @property
    def may_be_exact(self) -> bool:
        """Whether eps may be 0."""
        return self.is_exact is not False

    @property
    def polishes(self) -> bool:
        """Whether an optimum is put on its active set, or is left where the path ended."""
        return False

    def scales(self, program: Any) -> Scales:
        """The program's natural sizes."""
        return measure(program, self.eps)

    def settings(self) -> dict[str, Any]:
        """Further arguments of `solve_program`."""
        return {}

    def stop_cause(self, outcome: Outcome) -> Int32[Array, ""]:
        """The `Cause` of a solve that stopped short."""
        return jnp.int32(Cause.ROWS + jnp.argmax(outcome.verdict.errors))

    @abc.abstractmethod
    def program(self, ridge: Scalar) -> Program:
        """The program, with ridge·‖x‖²/2 in its objective."""

    @abc.abstractmethod
    def fault(self) -> Int32[Array, ""]:
        """The `Cause` that makes the data unfit, or 0."""


class _Path(NamedTuple):
    """Where the Newton system is taken. `products` are barrier weights that eps does not give.

    `problem` is a constant, so what a batch shares is still shared in it.
    """

    problem: ConvexProblem
    point: Point
    scales: Scales
    active: Bool[Array, "*scenarios sides"]
    products: Sides
    level: Scalar


def _program(problem: ConvexProblem) -> Program:
    return problem.program(problem.eps * problem.mu)


def _penalty(problem: ConvexProblem, path: _Path, unknowns: Unknowns) -> Scalar:
    (x, _, z), eps = unknowns, problem.eps
    counted = path.active & (eps > 0)
    logs = jnp.log(jnp.where(counted, z, 1) / jnp.where(counted, eps, 1))
    return eps * (problem.mu * jnp.sum(x**2) / 2 + jnp.sum(_program(problem).side_weights * logs))


def _multipliers(problem: ConvexProblem, path: _Path, unknowns: Unknowns) -> Entries:
    limits, (_, eq, z) = _program(problem).limits, unknowns
    return jnp.where(limits.fixed, eq, 0) + limits.collect(jnp.where(path.active, z, 0), -1)


def _saddle(problem: ConvexProblem, path: _Path, unknowns: Unknowns) -> Scalar:
    (x, eq, z), program, active = unknowns, problem.program(0 * problem.eps), path.active
    limits = program.limits
    on_x, on_rows = limits.split(_multipliers(problem, path, unknowns))
    # Of two equal limits, the one that is pressed on gets the derivative.
    level = jnp.where(limits.fixed, jnp.where(eq > 0, limits.lower, limits.upper), -eq / 2)
    logs = path.products * jnp.log(jnp.where(path.products > 0, z, 1))
    sides = jnp.where(active, z * limits.offsets + problem.eps * program.side_weights, -(z**2) / 2)
    total = program.lagrangian(x, on_rows) - jnp.sum(on_x * x) + jnp.sum(eq * level)
    return total + jnp.sum(sides + logs) + _penalty(problem, path, unknowns)


def _newton(
    problem: ConvexProblem, path: _Path, unknowns: Unknowns
) -> tuple[Callable[[ConvexProblem], Array], Callable[[Array], Unknowns]]:
    """The gradient of S, as a function of the problem, and the solve with its Hessian."""
    # One array, because JAX cannot transpose a linear solve if a block of its input is constant.
    flat, widths = join(*unknowns), [part.shape[-1] for part in unknowns]

    def split(flat: Array) -> Any:
        return tuple(jnp.split(flat, [widths[0], widths[0] + widths[1]], -1))

    def conditions(moved: ConvexProblem, at: Array = flat) -> Array:
        return jax.grad(lambda at: _saddle(moved, path, split(at)))(at)

    program, point = _program(path.problem), path.point
    limits, local = program.limits, program.at(point)
    terms = examine(program, path.scales, point, local, path.level).terms
    direction = newton_system(program, path.scales, point, local, terms, path.level, None)
    fixed_x, fixed_rows = limits.split(limits.fixed)

    def roughly(rhs: Array) -> Array:
        """A fixed variable's step and multiplier come from successive rounds."""
        dual_rhs, missing, side = split(rhs)
        x_missing, rows_missing = limits.split(missing)
        residuals = Residuals(
            jnp.where(fixed_x, 0, -dual_rhs),
            jnp.where(fixed_rows, -rows_missing, 0),
            jnp.where(path.active, side, 0),
        )
        step = direction(residuals, jnp.zeros_like(side), 0)
        return join(
            jnp.where(fixed_x, -x_missing, step.x),
            jnp.where(limits.fixed, join(-dual_rhs, step.eq), -missing),
            jnp.where(path.active, step.dual, -side),
        )

    may_fix = limits.above[0] < min(limits.above[1], limits.columns)
    rounds = _ROUNDS[flat.dtype.name] + _ACTIVE_SET_ROUNDS * (may_fix or problem.polishes)

    def product(problem: ConvexProblem, step: Array) -> Array:
        return push(lambda at: conditions(problem, at), flat, step)

    def refined(_: object, rhs: Array) -> Array:
        return fori_loop(
            0, rounds, lambda _, x: x + roughly(rhs - product(path.problem, x)), 0 * rhs
        )

    hessian = functools.partial(product, problem)
    return conditions, lambda rhs: split(
        lax.custom_linear_solve(hessian, rhs, refined, symmetric=True)
    )


def _unknowns(program: Program, point: Point) -> Unknowns:
    return point.x, jnp.where(program.limits.fixed, program.all_multipliers(point), 0), point.dual


def _path(problem: ConvexProblem, program: Program, scales: Scales, outcome: Outcome) -> _Path:
    point, present, exact = outcome.point, program.limits.present, problem.eps == 0
    products = point.slack * point.dual
    level = barrier_level(program, point)
    if not problem.polishes:
        return _Path(problem, point, scales, present, products * problem.may_be_exact, level)
    # Nearer still to the active set, so that refinement converges where slack and dual both vanish.
    active, shrink = (
        present & (outcome.active | ~exact),
        jnp.finfo(level.dtype).eps ** _POLISH_POWER,
    )
    nearer = point._replace(
        slack=point.slack * jnp.where(active & exact, shrink, 1),
        dual=point.dual * jnp.where(active, 1, shrink),
    )
    return _Path(problem, nearer, scales, active, 0 * products, level)


def _polish(problem: ConvexProblem, program: Program, path: _Path, outcome: Outcome) -> Outcome:
    """Solve the KKT equations of the active set, and keep the result if the check prefers it."""
    limits, (x, eq, z) = program.limits, _unknowns(program, outcome.point)
    unknowns = x, eq, jnp.where(path.active, z, 0)
    conditions, solve = _newton(problem, path, unknowns)
    x, eq, z = jax.tree.map(jnp.subtract, unknowns, solve(conditions(problem)))
    pressed = limits.collect(path.active.astype(x.dtype), -1)
    bound = limits.split(jnp.where(pressed > 0, limits.lower, limits.upper))[0]
    x = jnp.where(limits.split(pressed)[0] == 0, limits.clip(x), bound)
    point = Point(
        x, limits.split(eq)[1], outcome.point.slack, jnp.where(path.active, jnp.maximum(z, 0), 0)
    )
    local = program.at(point)
    slack = jnp.maximum(limits.slack(join(x, local.rows)), 0)
    point = point._replace(slack=jnp.where(path.active, 0, slack))
    verdict = examine(program, path.scales, point, local, problem.eps).verdict
    better = verdict.error <= jnp.maximum(outcome.verdict.error, accuracy(x.dtype).target)
    better &= verdict.optimal & (problem.eps == 0) & (outcome.status < Status.INFEASIBLE)
    polished = outcome._replace(point=point, status=jnp.int32(Status.SUCCESS), verdict=verdict)
    return select(better, polished, outcome)


def _solve(problem: ConvexProblem) -> tuple[Optimum, _Path]:
    program = _program(problem)
    scales = problem.scales(program)
    outcome = solve_program(program, problem.eps, scales=scales, **problem.settings())
    path = _path(problem, program, scales, outcome)
    if problem.polishes:
        outcome = _polish(problem, program, path, outcome)
    unknowns, plain = _unknowns(program, outcome.point), problem.program(0 * problem.eps)
    value = plain.at(outcome.point).value
    allowed = FINITE_NONNEGATIVE if problem.may_be_exact else POSITIVE
    valid = allowed.holds(problem.eps) & FINITE_NONNEGATIVE.holds(problem.mu)
    fault = jnp.where(valid, problem.fault(), Cause.SMOOTHING)
    undefined = ~jnp.isfinite(value) & (outcome.status < Status.INFEASIBLE)
    fault = jnp.where((fault == 0) & undefined, Cause.OBJECTIVE, fault).astype(jnp.int32)
    status = first_status((fault > 0, Cause.status_of(fault)), otherwise=outcome.status)
    stopped = (status == Status.STALLED) | (status == Status.MAX_STEPS)
    cause = jnp.where(stopped, problem.stop_cause(outcome), fault)
    result = Optimum(
        status,
        outcome.steps,
        *unknowns,
        unknowns[1] + program.limits.collect(unknowns[2], -1),
        value,
        value + _penalty(problem, path, unknowns),
        jnp.where(stopped, jnp.inf, outcome.verdict.gap),
        _Findings(outcome.verdict, cause, outcome.certificate, outcome.point.slack),
    )
    return result, path


def _danskin(problem: ConvexProblem, result: Optimum, path: _Path, tangent: Any) -> Tangents:
    unknowns = result.x, result.eq, result.dual
    slope = push_by_gradient(lambda moved: _saddle(moved, path, unknowns), problem, tangent)
    return {"barrier_value": slope} | ({"value": slope} if problem.is_exact else {})


def _implicit(problem: ConvexProblem, result: Optimum, path: _Path, tangent: Any) -> Tangents:
    unknowns = result.x, result.eq, result.dual
    conditions, solve = _newton(problem, path, unknowns)
    d_unknowns = solve(-push(conditions, problem, tangent))
    both, d_both = (problem, unknowns), (tangent, d_unknowns)
    d_penalty = push(lambda both: _penalty(both[0], path, both[1]), both, d_both)
    return {
        "value": _danskin(problem, result, path, tangent)["barrier_value"] - d_penalty,
        "multipliers": _multipliers(path.problem, path, d_unknowns),
        **dict(zip(("x", "eq", "dual"), d_unknowns, strict=True)),
    }


central_point: Primitive[ConvexProblem, Optimum] = Primitive(
    _solve, implicit=_implicit, danskin=_danskin
)
