"""Derivatives of a local minimum that some solver has already found.

For min f(x) with c(x) ≤ 0, h(x) = 0 and bounds, the active constraints are held as equalities. The
value then moves as the Lagrangian does at a fixed point, which is the envelope theorem, and the
point moves so that the Lagrangian stays stationary.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxdro._core import lapack
from jaxdro._core.arrays import Scalar, Vector, join, largest, positive_or
from jaxdro._core.result import Result
from jaxdro._core.status import Status, first_status
from jaxdro._layers.primitive import Primitive, Tangents, without_slope_if
from jaxdro._linalg.saddle import factor_saddle
from jaxdro._numerics.derivatives import linearise, push, push_by_gradient, with_slope_of

# Beyond this only unconstrained problems are solved, and their Hessian is never formed.
MOST_DENSE = 2000
# Powers of the machine epsilon. A slack below the first is active whatever its multiplier, since
# solvers leave that much. One above the second never is.
_SURELY_ACTIVE = 0.55
_NEVER_ACTIVE = 1 / 3
# Conjugate gradients aim at this power of it. The true residual may be so many times the recurred
# one.
_CG_POWER = 0.6
_CG_DRIFT = 1e2
# The Newton system's regularisation, as such a power: one step of refinement then hides it.
_REGULARISATION_POWER = 0.75
# A Newton step longer than this share of a typical size is no mere correction, and is dropped.
_LONGEST_CORRECTION = 1e-2


class Minimum(Result):
    """A point, the multipliers of c and then of h, and the value of f."""

    x: Vector
    multipliers: Float[Array, " m"]
    value: Scalar


class SolvedProblem(eqx.Module):
    """A smooth problem with its solution.

    Attributes:
        functions: x -> [f, *c, *h], as a pytree that holds all that may be differentiated.
        typical_x: A typical size of each entry of x.
        scale: The size of change in f that matters.
        barely_smoothed: Whether f has kinks that are barely smoothed. Its slopes then change so
            fast that the envelope theorem has to be applied one Newton step further on.
        has_hessian: Whether the functions have second derivatives. Else only the value has a slope.
    """

    functions: Callable[[Vector], Float[Array, " 1+m"]]
    bounds: tuple[Vector, Vector] | None
    found: Minimum
    typical_x: Vector
    scale: Scalar
    inequalities: int = eqx.field(static=True)
    barely_smoothed: bool = eqx.field(static=True, default=False)
    has_hessian: bool = eqx.field(static=True, default=True)


class _ActiveSet(NamedTuple):
    rows: Bool[Array, " m"]
    lower: Bool[Array, " n"]
    upper: Bool[Array, " n"]


@jax.jit
def _evaluate(functions: Callable[[Vector], Array], x: Vector) -> Array:
    """Under `jit`, like what follows, so that the rules share one trace."""
    return functions(x)


@jax.jit
def _active_set(problem: SolvedProblem) -> _ActiveSet:
    """What has no slack, or less slack than multiplier, each relative to its own size."""
    problem = lax.stop_gradient(problem)
    x = problem.found.x
    multipliers = problem.found.multipliers
    typical_x = problem.typical_x
    rows = jnp.zeros(0, bool)
    free = jnp.zeros_like(x, bool)
    if problem.bounds is None and not len(multipliers):
        return _ActiveSet(rows, free, free)
    values, slopes = linearise(lambda x: _evaluate(problem.functions, x), x)
    slopes *= typical_x
    size = problem.scale + largest(slopes[0])
    eps = float(jnp.finfo(x.dtype).eps)

    def binds(slack: Array, multiplier: Array) -> Array:
        return slack <= jnp.clip(multiplier / size, eps**_SURELY_ACTIVE, eps**_NEVER_ACTIVE)

    lengths = positive_or(jnp.max(jnp.abs(slopes[1:]), 1), 1)
    rows = binds(-values[1:] / lengths, multipliers * lengths)
    rows = rows.at[problem.inequalities :].set(True)  # The equalities.
    if problem.bounds is None:
        return _ActiveSet(rows, free, free)
    # The bounds' multipliers are what is left of the Lagrangian's gradient.
    multiplier = slopes[0] + multipliers @ slopes[1:]
    lower = binds((x - problem.bounds[0]) / typical_x, multiplier)
    upper = binds((problem.bounds[1] - x) / typical_x, -multiplier)
    return _ActiveSet(rows, lower & ~(upper & (multiplier < 0)), upper)


def _pinned(problem: SolvedProblem, active: _ActiveSet, x: Vector) -> Vector:
    """x, whose entries at a bound move with that bound alone."""
    if problem.bounds is None:
        return x
    moving = jnp.where(active.upper, problem.bounds[1], x)
    return with_slope_of(x, jnp.where(active.lower, problem.bounds[0], moving))


def _lagrangian(problem: SolvedProblem, active: _ActiveSet, unknowns: Array) -> Scalar:
    """L = f + λᵀ(the active constraints), where the unknowns are x followed by λ."""
    x, multipliers = jnp.split(unknowns, [len(problem.typical_x)])
    values = _evaluate(problem.functions, _pinned(problem, active, x))
    held = jnp.where(active.rows, values[1:], 0)
    return values[0] + multipliers @ held


@jax.jit
def _conditions(problem: SolvedProblem, active: _ActiveSet, unknowns: Array) -> Array:
    """∇L in the unknowns, which the KKT conditions set to 0."""
    return jax.grad(lambda z: _lagrangian(problem, active, z))(unknowns)


def _solve_by_products(product: Callable[[Array], Array], rhs: Array) -> Array:
    """Conjugate gradients, or NaN if they do not converge."""
    tolerance = float(jnp.finfo(rhs.dtype).eps) ** _CG_POWER
    step, _ = jax.scipy.sparse.linalg.cg(product, rhs, tol=tolerance, maxiter=2 * len(rhs))
    has_converged = largest(product(step) - rhs) <= _CG_DRIFT * tolerance * largest(rhs)
    return jnp.where(has_converged, step, jnp.nan)


def _newton(problem: SolvedProblem, active: _ActiveSet, unknowns: Array, rhs: Array) -> Array:
    """Solve with ∇²L = [[H, Nᵀ], [N, 0]], for the active constraints' normals N.

    The factors are those of [[H + flat, Nᵀ], [N, −loose]], so what is flat or redundant gets the
    least step. One step of iterative refinement removes the bias of those two diagonals.
    """
    size = len(problem.typical_x)
    if size > MOST_DENSE:
        _, linear = jax.linearize(lambda z: _conditions(problem, active, z), unknowns)
        return lax.custom_linear_solve(linear, rhs, _solve_by_products, symmetric=True)

    def conditions_at(x: Vector) -> Array:
        return _conditions(problem, active, unknowns.at[:size].set(x))

    columns = jax.jacfwd(conditions_at)(unknowns[:size])
    hessian, normals = lax.stop_gradient(jnp.split(columns, [size]))
    typical_x = lax.stop_gradient(problem.typical_x)
    scale = lax.stop_gradient(problem.scale)
    slight = float(jnp.finfo(rhs.dtype).eps) ** _REGULARISATION_POWER
    flat = jnp.where(active.lower | active.upper, 1, slight * scale / typical_x**2)
    row_sizes = jnp.max(jnp.abs(normals * typical_x), 1)
    loose = positive_or(slight * row_sizes**2 / scale, 1)
    factors = factor_saddle(hessian + jnp.diag(flat), normals, loose, normals[:0], loose[:0])

    def product(step: Array) -> Array:
        return (columns @ step[:size]).at[:size].add(step[size:] @ columns[size:])

    def once(rhs: Array) -> Array:
        return jnp.concatenate(factors.solve(*jnp.split(rhs, [size, len(rhs)])))

    def solve(product: Callable[[Array], Array], rhs: Array) -> Array:
        step = once(rhs)
        return step + once(rhs - product(step))

    return lax.custom_linear_solve(product, rhs, solve, symmetric=True)


def _unless_long(step: Array, typical_x: Vector) -> Array:
    return jnp.where(largest(step[: len(typical_x)] / typical_x) < _LONGEST_CORRECTION, step, 0)


def _danskin_by_secants(
    problem: SolvedProblem, active: _ActiveSet, unknowns: Array, tangent: SolvedProblem
) -> Scalar:
    """The slope one Newton step further on, from first derivatives alone.

    Near a kink, the slopes in x and in the data are the same mixture of those on its sides. So the
    combination of nearby points that makes the first vanish gives the second, at any spacing.
    """
    fixed, at = lax.stop_gradient((problem, unknowns))
    size = len(fixed.typical_x)
    spacing = jnp.finfo(at.dtype).eps ** 0.5
    lengths = spacing * fixed.typical_x * ~(active.lower | active.upper)
    moves = jnp.eye(size, len(at), dtype=at.dtype) * lengths[:, None]

    def secants(function: Callable[[Array], Array]) -> Array:
        ahead, behind = jnp.split(jax.vmap(function)(at + join(moves, -moves, axis=0)), 2)
        return (ahead - behind) / (2 * spacing)

    # The Newton system, with x in typical sizes and each constraint in units of its slope.
    conditions = functools.partial(_conditions, fixed, active)
    of_slopes, of_rows = jnp.split(secants(conditions), [size], axis=1)
    row_sizes = positive_or(jnp.max(jnp.abs(of_rows), 0), 1)
    units = join(fixed.typical_x / fixed.scale, 1 / row_sizes)
    normals = of_rows / row_sizes
    hessian = (of_slopes * units[:size]).T
    matrix = jnp.block([[hessian, normals], [normals.T, 0 * normals.T @ normals]])
    scaled = -lapack.pseudo_inverse(matrix) @ (units * conditions(at))
    steps, changes = jnp.split(_unless_long(scaled, jnp.ones(size, at.dtype)), [size])
    corrected = unknowns.at[size:].add(changes * fixed.scale / row_sizes)

    def lagrangian(moved: SolvedProblem) -> Scalar:
        further = steps @ secants(lambda z: _lagrangian(moved, active, z))
        return _lagrangian(moved, active, corrected) + further

    return push_by_gradient(lagrangian, problem, tangent)


def _danskin(problem: SolvedProblem, result: Minimum, _: None, tangent: SolvedProblem) -> Tangents:
    """The value is L(z) at ∇L(z) = 0, so d value = ∂L(z), the change of L with the data alone.

    If a Newton step δ = −(∇²L)⁻¹∇L still remains, then ∂L(z + δ) ≈ ∂L(z) + δᵀ·∂∇L(z).
    """
    active = _active_set(problem)
    unknowns = jnp.append(result.x, result.multipliers)
    if problem.barely_smoothed and not problem.has_hessian:
        return {"value": _danskin_by_secants(problem, active, unknowns, tangent)}
    slope = push_by_gradient(lambda p: _lagrangian(p, active, unknowns), problem, tangent)
    if problem.barely_smoothed:
        fixed, at = lax.stop_gradient((problem, unknowns))
        step = -_newton(fixed, active, at, _conditions(fixed, active, at))
        step = _unless_long(step, fixed.typical_x)
        slope += step @ push(lambda moved: _conditions(moved, active, at), fixed, tangent)
    return {"value": slope}


def _implicit(problem: SolvedProblem, result: Minimum, _: None, tangent: SolvedProblem) -> Tangents:
    """∇L(z) stays 0, so ∇²L·dz = −∂∇L, which is −`drift`. An entry at a bound follows it."""
    active = _active_set(problem)
    unknowns = jnp.append(result.x, result.multipliers)
    drift = push(lambda moved: _conditions(moved, active, unknowns), problem, tangent)
    d_unknowns = -_newton(problem, active, unknowns, drift)
    dx, d_multipliers = jnp.split(d_unknowns, [len(result.x)])

    def pinned(given: tuple[SolvedProblem, Vector]) -> Vector:
        moved, x = given
        return _pinned(moved, active, x)

    dx = push(pinned, (problem, result.x), (tangent, dx))
    return {"x": dx, "multipliers": d_multipliers}


_follow: Primitive[SolvedProblem, Minimum] = Primitive(
    lambda problem: (problem.found, None), implicit=_implicit, danskin=_danskin
)


def found_minimum(
    x: Vector, multipliers: Float[Array, " m"], value: Scalar, success: Bool[Array, ""] | bool
) -> Minimum:
    """What a solver found. Without success there is nothing to differentiate."""
    status = first_status((success, Status.SUCCESS), otherwise=Status.INVALID_INPUT)
    found = Minimum(status=status, steps=jnp.int32(0), x=x, multipliers=multipliers, value=value)
    return lax.stop_gradient(found)


def follow_minimum(problem: SolvedProblem) -> Minimum:
    """`problem.found`, with derivatives in the functions and the bounds."""
    followed = _follow(problem)
    if not problem.has_hessian:

        def unknown(like: Array) -> Array:
            return without_slope_if(jnp.bool(True), jnp.broadcast_to(followed.value, like.shape))

        followed = dataclasses.replace(
            followed, x=unknown(followed.x), multipliers=unknown(followed.multipliers)
        )
    return with_slope_of(problem.found, followed)
