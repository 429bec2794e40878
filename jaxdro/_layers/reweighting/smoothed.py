"""Smooth upper bounds: each lies between the exact value and that plus `error`.

A worst-case mean has kinks: the polyhedral sets wherever two losses tie at the threshold, and the
round ones where the losses that hold the mass are all equal. Each set gives its own bound, and may
build it from the maximum and the tail mean here.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logit

from jaxdro._core.arrays import Scalar, Vector
from jaxdro._core.precision import FEW_ROUNDINGS
from jaxdro._layers.reweighting.interface import Ambiguity
from jaxdro._numerics.derivatives import at_minimiser, implicit_root
from jaxdro._numerics.scalar_root import Probe, find_root


def smoothed_mean(ambiguity: Ambiguity, losses: Vector, weights: Vector, error: Scalar) -> Scalar:
    """The smoothed worst-case mean, for weights that sum to 1."""
    return ambiguity.smoothed_mean(losses, weights, error)


def smoothed_max(losses: Vector, error: Scalar) -> Scalar:
    """width·log Σ exp(loss/width), which exceeds the greatest loss by at most width·log n."""
    width = error / jnp.log(max(len(losses), 2)).astype(losses.dtype)
    top = lax.stop_gradient(jnp.max(losses))
    return top + width * jax.nn.logsumexp((losses - top) / width)


class _Tail(NamedTuple):
    """`scores` are the losses, less some anchor, in units of the smoothing's width."""

    scores: Vector
    sizes: Vector
    share: Scalar


def _tail_objective(threshold: Scalar, tail: _Tail) -> Scalar:
    """τ + Σ size·softplus(score − τ)/share."""
    return threshold + tail.sizes @ jax.nn.softplus(tail.scores - threshold) / tail.share


def _tail_residual(threshold: Scalar, tail: _Tail) -> Scalar:
    """That objective is least where Σ size·sigmoid(score − τ) = share. This compares log-odds."""

    def log_size(sign: int) -> Scalar:
        log_shares = jax.nn.log_sigmoid(sign * (tail.scores - threshold))
        return jax.nn.logsumexp(log_shares, where=tail.sizes > 0, b=tail.sizes)

    log_above = log_size(1)
    log_below = log_size(-1)
    return logit(tail.share) - (log_above - log_below)


def _tail_threshold(losses: Vector, sizes: Vector, share: Scalar, width: Scalar) -> Scalar:
    """The minimising τ, in units of loss, by Newton's method. Never differentiated."""

    def evaluate(threshold: Scalar, _: None) -> Probe[None]:
        tail = _Tail((losses - threshold) / width, sizes, share)
        residual, slope = jax.value_and_grad(_tail_residual)(jnp.zeros_like(threshold), tail)
        return Probe(residual, threshold - width * residual / slope, None)

    # This far beyond all losses, every sigmoid is on the same side of `share`.
    margin = width * (jnp.abs(logit(share)) + 1)
    low = jnp.min(losses) - margin
    high = jnp.max(losses) + margin
    return find_root(evaluate, sizes @ losses, low, high, None).point


def smoothed_tail(losses: Vector, sizes: Vector, share: Scalar, error: Scalar) -> Scalar:
    """The mean of the worst `share` of the sizes, which sum to 1.

    That is the least τ + Σ size·max(loss − τ, 0)/share. Here a softplus replaces each maximum.
    """
    almost_all = 1 - FEW_ROUNDINGS * jnp.finfo(losses.dtype).eps
    share = jnp.where(share < almost_all, share, almost_all)
    # The softplus adds at most width·(the entropy of a coin with this bias)/share.
    entropy = -share * jnp.log(share) - (1 - share) * jnp.log1p(-share)
    width = lax.stop_gradient(share / jnp.maximum(entropy, share)) * error
    anchor = _tail_threshold(*lax.stop_gradient((losses, sizes, share, width)))
    tail = _Tail((losses - anchor) / width, sizes, share)
    threshold = implicit_root(_tail_residual, jnp.zeros_like(anchor), tail)
    return anchor + width * at_minimiser(_tail_objective, threshold, tail)
