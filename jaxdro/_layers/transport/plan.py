"""The value of the plan that the ascent found, with its first and second derivatives.

The Lagrangian of `subproblem.py` is stationary in the linear terms, the shares and the multiplier.
So Danskin's formula gives its slope, and its curvature needs only the first derivatives of those
three, which come from the linearised optimality conditions. They are formed only if a second
derivative is asked for.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxdro._core import lapack
from jaxdro._core.arrays import Scalar, Vector
from jaxdro._core.precision import derivative_tolerance
from jaxdro._core.rules import CustomJvp
from jaxdro._core.tracing import own_arithmetic
from jaxdro._layers.transport.norms import Each, Moves, dot
from jaxdro._layers.transport.problem import Transport
from jaxdro._layers.transport.subproblem import Plan, Terms, expected, prox
from jaxdro._numerics.derivatives import (
    batched_like,
    drop_zeros,
    push,
    push_by_gradient,
    safe_divide,
    variation,
    with_slope_of,
)
from jaxdro._numerics.derivatives import moves as is_moving


class _Unknowns(NamedTuple):
    """`escaping` is the part of the budget that no atom spends."""

    linears: Moves
    log_shares: Each
    multiplier: Scalar
    escaping: Scalar


class _Data(NamedTuple):
    """`centers` are those of the ridge."""

    problem: Transport
    terms: Terms
    plan: Plan
    centers: Moves


def _gains(data: _Data, values: Each, moves: Moves, multiplier: Scalar) -> Each:
    ridge = data.terms.ridge * jnp.sum((moves - data.centers) ** 2, -1) / 2
    return values - ridge - multiplier * data.problem.move_set.cost(moves)


def _lagrangian(unknowns: _Unknowns, data: _Data) -> Scalar:
    """mean Σₖ pₖ·(gain − width·log pₖ) + λ + e·(rate − λ) + 2·width·√e, where e is `escaping`."""
    problem = data.problem
    terms = data.terms
    multiplier = unknowns.multiplier
    log_shares = unknowns.log_shares
    escaping = unknowns.escaping
    best_moves = prox(problem, unknowns.linears, data.plan.prox_weight, multiplier)
    moves = with_slope_of(data.plan.moves, best_moves)
    gains = _gains(data, problem.values(moves), moves, multiplier)
    total = problem.mean(expected(log_shares, gains - terms.width * log_shares))
    if problem.move_set.order == math.inf:
        return total
    total += multiplier
    return total + escaping * (terms.rate - multiplier) + 2 * terms.width * jnp.sqrt(escaping)


def _inverses(
    matrices: Float[Array, "n atoms d d"], checked: Bool[Array, "n atoms"]
) -> Float[Array, "n atoms d d"]:
    """NaN for a `checked` atom whose inverse leaves a residual. Any other that has none gets 0."""
    matrices = lax.stop_gradient(matrices)
    size = matrices.shape[-1]
    inverses = 1 / matrices if size == 1 else lapack.inverse(matrices)
    residuals = jnp.abs(matrices @ inverses - jnp.eye(size, dtype=matrices.dtype))
    is_accurate = jnp.max(residuals, (-2, -1)) <= derivative_tolerance(matrices.dtype)
    finite = jnp.nan_to_num(inverses, posinf=0, neginf=0)
    return jnp.where((checked & ~is_accurate)[..., None, None], jnp.nan, finite)


def _beside_heaviest(plan: Plan, of_atoms: Each) -> Each:
    """Without what a point's atoms have in common, which would magnify the shares' rounding."""
    return of_atoms - jnp.take_along_axis(of_atoms, jnp.argmax(plan.log_shares, 1)[:, None], 1)


def _followed(data: _Data, at: _Unknowns, checked: Bool[Array, "n atoms"]) -> _Unknowns:
    """The unknowns to first order in the data.

    A move is w = prox(y, λ). It is stationary if y = ∇loss(w) + a·w, up to a constant, where a is
    the concavity that its model `assumed`. With K = ∇²loss + a·I, and `drift` for the change of the
    right side at fixed y and λ,

        (I − K·∂w/∂y)·dy = drift + K·∂w/∂λ·dλ.

    The shares are a softmax, so d log p = (d gain − its mean over the point's atoms)/width. Both
    are affine in dλ = d rate + d excess, and d excess is what leaves the spent budget as it is.
    """
    problem = data.problem
    terms = data.terms
    plan = data.plan
    fixed = lax.stop_gradient(data.problem)
    move_set = fixed.move_set
    identity = jnp.eye(problem.size, dtype=at.multiplier.dtype)

    def rates(place: object, linear: Vector, prox_weight: Scalar) -> tuple[Array, Array]:
        """The Jacobians of the move and of its cost in (y, λ)."""

        def response(both: Vector) -> Vector:
            move = move_set.prox(place, both[:-1], prox_weight, both[-1])
            return jnp.append(move, move_set.cost(move))

        whole = jax.jacfwd(response)(jnp.append(linear, at.multiplier))
        return whole[:-1], whole[-1]

    of_moves, of_costs = fixed.in_move_set(rates, plan.linears, plan.prox_weight)
    assumed = (plan.prox_weight - terms.ridge)[..., None]
    hessians = fixed.over_atoms(jax.hessian(fixed.loss, 2), plan.moves)
    curvatures = hessians + assumed[..., None] * identity
    feedback = (
        jnp.sum(curvatures[..., None] * of_moves[..., None, :, :], -2)
        if problem.size == 1
        else curvatures @ of_moves
    )
    inverses = _inverses(identity - feedback[..., :-1], checked)

    moves = with_slope_of(plan.moves, prox(problem, plan.linears, plan.prox_weight, at.multiplier))
    values, slopes = problem.tangents(moves)
    drift = variation(slopes + assumed * moves)
    gains = variation(_gains(data, values, moves, at.multiplier))
    costs = problem.move_set.cost(moves)

    def moved(shift: Scalar) -> tuple[Scalar, _Unknowns]:
        """What is spent if the excess is higher by `shift`."""
        rise = variation(terms.rate) + shift
        right_sides = drift + rise * feedback[..., -1]
        d_linears = jnp.sum(inverses * right_sides[..., None, :], -1)
        d_logits = _beside_heaviest(plan, gains - rise * lax.stop_gradient(costs)) / terms.width
        log_shares = plan.log_shares + d_logits - expected(plan.log_shares, d_logits)[:, None]
        used = costs + dot(of_costs[..., :-1], d_linears) + of_costs[..., -1] * rise
        escaping = (terms.width / (plan.excess + shift)) ** 2
        spent = problem.mean(expected(log_shares, used)) + escaping
        return spent, _Unknowns(
            linears=at.linears + d_linears,
            log_shares=log_shares,
            multiplier=at.multiplier + rise,
            escaping=escaping,
        )

    shift = jnp.zeros_like(at.multiplier)
    if move_set.order < math.inf:
        spent, slope = jax.value_and_grad(lambda shift: moved(shift)[0])(shift)
        shift = -variation(spent) * lax.stop_gradient(safe_divide(1, slope))
    _, unknowns = moved(shift)
    return unknowns


@CustomJvp
def _moving(at: _Unknowns, data: _Data, checked: Bool[Array, "n atoms"]) -> _Unknowns:
    """The unknowns, with their derivatives in the data."""
    return jax.tree.map(lambda part: batched_like(part, data), at)


@functools.partial(_moving.defjvp, symbolic_zeros=True)
@own_arithmetic()
def _moving_jvp(primals: tuple, tangents: tuple) -> tuple[_Unknowns, _Unknowns]:
    """That of `_followed`, or NaN if the loss has no Hessian."""
    at, data, checked = primals
    _, d_data, _ = tangents

    def followed(data: _Data) -> _Unknowns:
        if data.problem.has_hessian:
            return _followed(data, at, checked)
        unknown = jnp.nan * _stationary_value(at, data, checked)
        return jax.tree.map(lambda part: part + unknown, at)

    return _moving(*primals), push(followed, data, drop_zeros(d_data))


@CustomJvp
def _stationary_value(at: _Unknowns, data: _Data, checked: Bool[Array, "n atoms"]) -> Scalar:
    return _lagrangian(at, data)


@functools.partial(_stationary_value.defjvp, symbolic_zeros=True)
@own_arithmetic()
def _danskin(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    """d value = ∂L/∂data·d data, since L is stationary in the unknowns.

    `at_minimiser` has this rule too, but needs the unknowns' tangents as an input. Here `_moving`
    is called inside the rule, so a first derivative never traces the loss's Hessian.
    """
    _, data, _ = primals
    _, d_data, _ = tangents
    d_data = drop_zeros(d_data)
    value = _stationary_value(*primals)
    if not is_moving(d_data):
        return value, jnp.zeros_like(value)
    lagrangian = functools.partial(_lagrangian, _moving(*primals))
    return value, push_by_gradient(lagrangian, data, d_data)


def plan_value(problem: Transport, terms: Terms, plan: Plan, exact: bool) -> Scalar:
    """The regularised worst case."""
    held = (jnp.exp(plan.log_shares) > 0) & (problem.weights > 0)[:, None]
    # An atom without mass may lie where the slope is not finite.
    heaviest = jnp.take_along_axis(plan.moves, jnp.argmax(plan.log_shares, 1)[:, None, None], 1)
    spare = jnp.where((problem.weights > 0)[:, None, None], heaviest, 0)
    plan = plan._replace(moves=jnp.where(held[..., None], plan.moves, spare))
    data = _Data(problem=problem, terms=terms, plan=plan, centers=plan.moves * exact)
    at = _Unknowns(
        linears=plan.linears,
        log_shares=plan.log_shares,
        multiplier=lax.stop_gradient(terms.rate) + plan.excess,
        escaping=(terms.width / plan.excess) ** 2,
    )
    # A smoothed value's Hessian is a solver's model, which may be rough.
    return _stationary_value(lax.stop_gradient(at), data, held & exact)
