"""The norms 1, 2 and inf along the last axis, and their duals."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxdro._core.arrays import Scalar, positive_or
from jaxdro._core.matrices import safe_sqrt
from jaxdro._numerics.derivatives import safe_divide

Moves = Float[Array, "*atoms d"]
Each = Float[Array, "*atoms"]
Open = tuple[Bool[Array, " d"], Bool[Array, " d"]]
"""Which entries may fall without end, and which may rise."""

DUAL = {1: math.inf, 2: 2, math.inf: 1}


def dot(first: Moves, second: Moves) -> Each:
    """Each atom's inner product."""
    return jnp.sum(first * second, -1)


def _unit(moves: Moves) -> Float[Array, "*atoms 1"]:
    return lax.stop_gradient(positive_or(jnp.max(jnp.abs(moves), -1, keepdims=True), 1))


def length(moves: Moves, norm: float) -> Each:
    """With the slope 0 at 0."""
    sizes = moves * jnp.sign(moves)
    if moves.shape[-1] == 1 or norm == 1:
        return jnp.sum(sizes, -1)
    if norm == math.inf:
        return jnp.max(sizes, -1)
    unit = _unit(moves)
    return unit[..., 0] * safe_sqrt(jnp.sum((moves / unit) ** 2, -1))


def steepest(slopes: Moves, norm: float) -> Moves:
    """The move of length 1 that gains most, or none if nothing gains."""
    if slopes.shape[-1] == 1 or norm == math.inf:
        return jnp.sign(slopes)
    if norm == 2:
        scaled = slopes / _unit(slopes)  # The quotient's derivatives square its divisor.
        return safe_divide(scaled, length(scaled, 2)[..., None])
    best = jax.nn.one_hot(jnp.argmax(jnp.abs(slopes), -1), slopes.shape[-1], dtype=slopes.dtype)
    return best * jnp.sign(slopes)


def usable(slopes: Moves, ways: Open | None) -> Moves:
    """The part of the slopes that can be followed without end."""
    if ways is None:
        return slopes
    is_endless = jnp.where(slopes < 0, *ways)
    return jnp.where(is_endless, slopes, 0)


def dual_norm(slopes: Moves, norm: float, error: Scalar | None, ways: Open | None = None) -> Each:
    """The dual norm of the usable slopes. With `error`, a smooth bound at most that far above."""
    dual = DUAL[norm]
    size = slopes.shape[-1]
    if error is None:
        return length(usable(slopes, ways), dual)
    if ways is None and (dual == 2 or size == 1):
        return error * jnp.sqrt(jnp.sum((slopes / error) ** 2, -1) + 1)
    # An entry's usable size is max(down, up).
    down = -slopes
    up = slopes
    if ways is not None:
        may_fall, may_rise = ways
        down *= may_fall
        up *= may_rise
    if dual == math.inf:
        # The log-sum-exp of k numbers is at most width·log k above their maximum.
        width = error / math.log(2 * size)
        return width * jax.nn.logsumexp(jnp.concatenate([down, up], -1) / width, -1)
    # max(a, b) = (a + b)/2 + |a − b|/2, and √(t² + width²) is at most width above |t|.
    width = error / size ** (1 / dual)
    middle = (up + down) / 2
    soft_half_gap = width * jnp.sqrt(((up - down) / (2 * width)) ** 2 + 1)
    return length(middle + soft_half_gap, dual)
