"""The worst mean of a maximum of affine functions over a Wasserstein ball.

A multiplier λ for the transport's budget separates the points i (Mohajerin Esfahani and Kuhn,
theorem 4.2, for order 1). The worst case is the least λ + Σ weight_i·s_i with

    s_i ≥ a + σ_i(v) + gain(radius·‖b − v‖)        for each piece (a, b) and some v

where σ_i is the support function about the point, the norm is the dual one, and

    order 1:  gain(g) = 0 if g ≤ λ        order 2:  gain(g) = g²/4λ        order inf:  gain(g) = g
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdro._convex.check import accuracy
from jaxdro._core.arrays import Scalar
from jaxdro._layers.modelling.model import ConicModel
from jaxdro._layers.primitive import without_slope_if
from jaxdro._models.conic.dual import Pieces
from jaxdro._models.region import Region
from jaxdro._numerics.derivatives import safe_divide

_DUAL_NORMS = {1: math.inf, 2: 2, math.inf: 1}


class Ball(NamedTuple):
    """A Wasserstein ball about points whose weights sum to 1."""

    positions: Float[Array, "points p"]
    weights: Float[Array, " points"]
    radius: Scalar
    order: float
    norm: float
    support: Region | None


class Plan(NamedTuple):
    """The share of all mass that each point sends to each piece, and the move that it makes."""

    masses: Float[Array, "rows points pieces"]
    moves: Float[Array, "rows points pieces p"]


def _gains(model: ConicModel, ball: Ball, slopes: Array, multiplier: Array) -> Array | float:
    """Expressions that are at least gain(‖slope‖)."""
    norm = _DUAL_NORMS[ball.norm]
    if ball.order == 1:
        model.norm_at_most(slopes, multiplier, norm)
        return 0.0
    gains = model.variable(*slopes.shape[:-1])
    if ball.order == math.inf:
        model.norm_at_most(slopes, gains, norm)
        return gains
    if norm != 2:
        lengths = model.variable(*gains.shape)
        model.norm_at_most(slopes, lengths, norm)
        slopes = lengths[..., None]
    # ‖slope/2‖² ≤ λ·gain
    model.square_at_most(slopes / 2, multiplier, gains)
    return gains


def hold_transport(model: ConicModel, ball: Ball, pieces: Pieces) -> Plan:
    """Each row's worst mean is at most 0."""
    rows, count, _ = pieces.heights.shape
    heights, masses = model.watch(pieces.heights)
    slopes = pieces.slopes
    if ball.support is not None:
        # Each piece (a, b) becomes (a + σ_i(v), b − v).
        v = model.variable(*heights.shape, slopes.shape[-1])
        reach = model.variable(*heights.shape)
        ball.support.hold_support(model, v, reach, ball.positions[:, None])
        heights += reach
        slopes -= v
    slopes, moments = model.watch(slopes)

    multiplier = jnp.zeros(rows, model.dtype) if ball.order == math.inf else model.variable(rows)
    # At 0 the multipliers do not tell how the worst case would grow.
    radius = without_slope_if(ball.radius == 0, ball.radius)
    gains = _gains(model, ball, radius * slopes, multiplier[:, None, None])
    s = model.variable(rows, count)
    model.at_most_zero(heights + gains - s[..., None])
    model.at_most_zero(multiplier + s @ ball.weights)
    return _plan(ball, masses, moments)


def _plan(ball: Ball, masses: Array, moments: Array) -> Plan:
    """From the optimum's derivatives in the heights and in the slopes: masses, and mass × move."""
    tolerance = accuracy(masses.dtype)
    masses = jnp.where(masses > tolerance.target * ball.weights[:, None], masses, 0)
    if ball.order == 1:
        # A mass of 0 may use up budget, by going infinitely far. A slight one comes near that.
        spent = safe_divide(jnp.max(jnp.abs(moments), -1), ball.radius)
        slight = tolerance.accept * jnp.where(spent > tolerance.accept, spent, 0)
        masses = jnp.maximum(masses, slight * (ball.weights[:, None] > 0))
    masses *= safe_divide(ball.weights[:, None], jnp.sum(masses, -1, keepdims=True))
    # Points that share a piece's slope all make the same move.
    carried = masses if moments.shape[1] > 1 else jnp.sum(masses, 1, keepdims=True)
    moves = safe_divide(moments, carried[..., None]) * (masses > 0)[..., None]
    return Plan(masses, moves)
