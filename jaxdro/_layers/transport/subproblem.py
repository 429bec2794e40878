"""The regularised transport problem, and its solution when each loss is a concave quadratic model.

Atom k of a point has the move wₖ and the share pₖ of the point's mass. A part e of the budget
escapes to infinity. The problem is

    max  mean Σₖ pₖ·(loss(wₖ) − ridge·‖wₖ − center‖²/2 − width·log pₖ) + rate·e + 2·width·√e
    subject to  mean Σₖ pₖ·cost(wₖ) + e = 1.

Let the budget's multiplier be λ = rate + excess. Then e = (width/excess)². Each move maximises its
*gain*, which is its loss less the ridge term and λ·cost, and the shares are softmax(gains/width).
At order inf there is no budget.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxdro._core.arrays import Scalar
from jaxdro._layers.transport.norms import Each, Moves, dot
from jaxdro._layers.transport.problem import Transport
from jaxdro._numerics.scalar_root import Probe, find_root

# The multiplier is searched for up to this power of 1/eps in widths, where no atom moves any more.
_MULTIPLIER_POWER = 3
# The most by which one Newton step may change it.
_MULTIPLIER_FACTOR = 1e3


class Terms(NamedTuple):
    """The coefficients of the regularised problem.

    Attributes:
        rate: The loss's growth at infinity, which is the least multiplier.
        width: That of the softmax, and of the barrier width²/excess in the dual.
        ridge: Its center is 0, or for the exact value the last move.
    """

    rate: Scalar
    width: Scalar
    ridge: Scalar


class Plan(NamedTuple):
    """A distribution, whose moves are the proximal maps of `linears`, and its losses."""

    moves: Moves
    log_shares: Each
    values: Each
    linears: Moves
    prox_weight: Each
    excess: Scalar


class Models(NamedTuple):
    """For each atom, loss(move + step) ≈ value + slopeᵀstep − prox_weight·‖step‖²/2."""

    moves: Moves
    values: Each
    slopes: Moves
    prox_weight: Each


class _Response(NamedTuple):
    """What the atoms do at one multiplier."""

    moves: Moves
    log_shares: Each


def prox(problem: Transport, linears: Moves, prox_weight: Each, multiplier: Scalar) -> Moves:
    """Every atom's best move."""
    return problem.in_move_set(
        lambda place, linear, own: problem.move_set.prox(place, linear, own, multiplier),
        linears,
        prox_weight,
    )


def expected(log_shares: Each, of_atoms: Each) -> Float[Array, " n"]:
    """Each point's mean over its atoms. One without mass does not count, whatever it holds."""
    shares = jnp.exp(log_shares)
    return jnp.sum(shares * jnp.where(shares > 0, of_atoms, 0), 1)


def solve_models(
    problem: Transport, terms: Terms, models: Models, exact: bool, guess: Scalar
) -> tuple[Plan, Moves]:
    """The plan that spends the budget best by the models, and the true slopes at its moves."""
    # But for a constant, a model less the ridge term is linearᵀw − prox_weight·‖w‖²/2.
    prox_weight = models.prox_weight + terms.ridge
    center = models.moves if exact else 0
    linears = models.slopes + models.prox_weight[..., None] * models.moves + terms.ridge * center
    heights = models.values - jnp.max(models.values, 1, keepdims=True)

    def spend(excess: Scalar) -> tuple[Scalar, _Response]:
        moves = prox(problem, linears, prox_weight, terms.rate + excess)
        steps = moves - models.moves
        costs = problem.move_set.cost(moves)
        log_shares = jnp.zeros_like(costs)
        if costs.shape[1] > 1:
            offsets = moves - center
            curvature = models.prox_weight * dot(steps, steps) + terms.ridge * dot(offsets, offsets)
            gains = heights + dot(models.slopes, steps) - curvature / 2 - terms.rate * costs
            # The moves are optimal, so their own change with the multiplier adds only rounding.
            gains = lax.stop_gradient(gains) - excess * lax.stop_gradient(costs)
            log_shares = jax.nn.log_softmax(gains / terms.width, 1)
        spent = problem.mean(expected(log_shares, costs)) + (terms.width / excess) ** 2
        return spent, _Response(moves, log_shares)

    def probe(excess: Scalar, _: _Response) -> Probe[_Response]:
        """Newton's step on log spent as a function of log excess, which is exact for a power."""
        spent, slope, response = jax.jvp(spend, (excess,), (excess,), has_aux=True)
        factor = jnp.exp(-jnp.log(spent) * spent / jnp.minimum(slope, 0))
        factor = jnp.clip(factor, 1 / _MULTIPLIER_FACTOR, _MULTIPLIER_FACTOR)
        return Probe(1 - spent, excess * factor, response)

    if problem.move_set.order == math.inf:
        excess = guess
        _, response = spend(excess)
    else:
        most = terms.width * jnp.finfo(guess.dtype).eps ** -_MULTIPLIER_POWER
        blank = _Response(models.moves, models.values)
        root = find_root(probe, guess, terms.width, most, blank)
        excess = root.point
        response = root.memo
    values, slopes = problem.tangents(response.moves)
    plan = Plan(
        moves=response.moves,
        log_shares=response.log_shares,
        values=values,
        linears=linears,
        prox_weight=prox_weight,
        excess=excess,
    )
    return plan, slopes


def plan_scores(problem: Transport, terms: Terms, plan: Plan, exact: bool) -> Float[Array, "#n"]:
    """The Lagrangian, mean Σₖ pₖ·(gain − width·log pₖ) + λ + width²/excess.

    At order inf the points are independent, and each has its own score.
    """
    multiplier = terms.rate + plan.excess
    charges = terms.width * plan.log_shares + multiplier * problem.move_set.cost(plan.moves)
    if not exact:
        charges += terms.ridge * dot(plan.moves, plan.moves) / 2
    points = expected(plan.log_shares, plan.values - charges)
    if problem.move_set.order == math.inf:
        return points
    return problem.mean(points)[None] + terms.rate + plan.excess + terms.width**2 / plan.excess
