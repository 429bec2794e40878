"""What all balls of a smooth φ-divergence, Σ q·φ(p/q) ≤ radius, have in common."""

import abc
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxdro._core.arrays import Scalar, Vector
from jaxdro._core.checks import OPEN_FRACTION, POSITIVE, Numbers, parameter, real_array
from jaxdro._core.precision import FEW_ROUNDINGS
from jaxdro._layers.reweighting.envelope import Envelope, EnvelopeForm, Weights, sum_envelope
from jaxdro._layers.reweighting.interface import Ball, Survey
from jaxdro._layers.reweighting.layer import exact_mean
from jaxdro._numerics.chi_squared import chi_squared_quantile
from jaxdro._numerics.control import stored

# A rare share is a power of a half, down to this one, which is still a normal float32.
_MOST_HALVINGS = 100
# No step shrinks the tilt to less than this share, since the slope says little far above the root.
_LEAST_FACTOR = 1 / 16


class DivergenceBall(Ball):
    """The distributions within a smooth divergence of the nominal one."""

    envelope_form: ClassVar[EnvelopeForm] = "sum"
    _curvature: ClassVar[float]

    @classmethod
    def _unit_curvature(cls) -> float:
        """φ″(1)."""
        return cls._curvature

    @classmethod
    def from_confidence(
        cls, confidence: Numbers, samples: Numbers, *, degrees_of_freedom: Numbers = 1
    ) -> Self:
        """The ball of radius φ″(1)·χ²(confidence; degrees_of_freedom) / (2·samples).

        `samples` is their number, and both uses hold as it grows, for independent ones. With one
        degree of freedom, the least and the greatest mean over the ball enclose the true mean of
        one fixed loss with this confidence. With k − 1, for samples that fall into k categories,
        the ball around their frequencies holds the true distribution.

        >>> print(f"{jd.PearsonChi2.from_confidence(0.95, 100).radius:.4f}")
        0.0384
        """
        count = real_array("samples", samples)
        if count.ndim and jnp.issubdtype(count.dtype, jnp.floating):
            raise TypeError("`samples` is the number of samples, not the data. Pass len(data).")
        quantile = chi_squared_quantile(
            parameter("confidence", confidence, OPEN_FRACTION),
            parameter("degrees_of_freedom", degrees_of_freedom, POSITIVE),
        )
        count = parameter("samples", count, POSITIVE)
        return cls(cls._unit_curvature() * quantile / (2 * count))

    @classmethod
    @abc.abstractmethod
    def distance_term(cls, p: Array, q: Array, w: Array) -> Array:
        """q·φ(p/q), with φ′(1) = 0. It is homogeneous in (p, q), so their unit w plays no part."""

    @abc.abstractmethod
    def _saturation(self, top_mass: Scalar, other_mass: Scalar) -> Scalar:
        """The divergence of the distribution that has all its mass on the greatest losses."""

    def _saturates(self, radius: Scalar, survey: Survey) -> Bool[Array, ""]:
        """Whether the radius reaches that distribution, up to rounding."""
        eps = jnp.finfo(survey.mean.dtype).eps
        saturation = self._saturation(survey.top_mass, survey.other_mass)
        return radius >= saturation * (1 - FEW_ROUNDINGS * eps)

    def farthest(self, weights: Float[Array, " n"]) -> Scalar:
        """The greatest divergence that any distribution has from these weights."""
        least = jnp.min(weights, where=(weights > 0) | self.reaches_zero_weight, initial=1)
        least = lax.stop_gradient(jnp.maximum(least, jnp.finfo(weights.dtype).eps ** 2))
        return self._saturation(least, 1 - least)

    def capped(self, weights: Float[Array, " n"]) -> Self:
        """The same set on these weights, with no more radius than it has any use for."""
        enough = self.farthest(weights)
        radius = jnp.where(self.radius < enough, self.radius, enough)
        return eqx.tree_at(lambda ball: ball.radius, self, radius)

    def _unsaturating_share(self) -> Scalar:
        """A nominal mass so small that the radius cannot move all mass onto it."""
        shares = 0.5 ** jnp.arange(1, _MOST_HALVINGS, dtype=self.radius.dtype)
        beyond = self._saturation(shares, 1 - shares) >= self.radius
        return jnp.max(shares, where=beyond, initial=0.5**_MOST_HALVINGS) / 2

    def smoothed_mean(self, losses: Vector, weights: Vector, error: Scalar) -> Scalar:
        """Split a rare copy, worse by `error`, off each entry. No radius then reaches a kink."""
        capped = self.capped(weights)
        rare = lax.stop_gradient(capped)._unsaturating_share()
        split_losses = stored(jnp.append(losses, losses + error))
        split_weights = jnp.append((1 - rare) * weights, rare * weights)
        return exact_mean(capped, split_losses, split_weights)

    def envelope(self, probs: Weights) -> Envelope:
        """Σ q·φ(p/q) ≤ radius."""
        radius = self.capped(probs).radius
        return sum_envelope(
            probs, radius, self.distance_term, reaches_zero_weight=self.reaches_zero_weight
        )


def next_tilt(tilt: Scalar, divergence: Scalar, log_slope: Scalar, radius: Scalar) -> Scalar:
    """Where the divergence should reach the radius, from its value and its slope in log t.

    It starts as t², and then levels off or grows slowly. A power law fits the start, and a straight
    line does not overshoot on the level stretch.
    """
    log_slope = jnp.maximum(log_slope, 0)
    # The factor f on t, from D·f^(slope/D) = radius and from D + slope·(f − 1) = radius.
    power_law = jnp.exp(jnp.log(radius / divergence) * divergence / log_slope)
    line = 1 + (radius - divergence) / log_slope
    factor = jnp.where(divergence < radius, jnp.fmin(power_law, line), power_law)
    return tilt * jnp.maximum(factor, _LEAST_FACTOR)
