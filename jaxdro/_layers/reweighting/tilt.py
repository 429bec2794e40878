"""Divergence balls whose worst case tilts the nominal weights: p ∝ q·w(t·shortfall).

The tilt t is the root of one increasing equation, divergence(p(t), q) = radius. This is the
reduction of Adam and Mácha, on shifted and scaled losses.
"""

import abc
import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxdro._core.arrays import Scalar
from jaxdro._layers.reweighting.divergence_ball import DivergenceBall, next_tilt
from jaxdro._layers.reweighting.interface import Sample, Search, normalised
from jaxdro._numerics.derivatives import implicit_root
from jaxdro._numerics.scalar_root import Probe, find_root


class Tilted(NamedTuple):
    """The divergence of the tilted weights, its slope in log t, and their mass Σ q·w."""

    divergence: Scalar
    log_slope: Scalar
    mass: Scalar


class Tilt(NamedTuple):
    """A solution of the scalar equation.

    Attributes:
        size: The tilt t.
        mean: The nominal mean of the shortfall, on which the sums are centred.
        sums: The sums at this tilt.
        top: The nominal mass on the greatest losses, and their number.
        saturated: Whether all mass goes to the greatest losses.
        capped: Whether even the greatest tilt leaves some of the radius unused.
    """

    size: Scalar
    mean: Scalar
    sums: Tilted
    top: list[Scalar]
    saturated: Bool[Array, ""]
    capped: Bool[Array, ""]


class TiltedBall(DivergenceBall):
    """A divergence ball that is solved by tilting."""

    @abc.abstractmethod
    def weight(self, scaled: Array) -> Array:
        """w(t·shortfall), with w(0) = 1."""

    @abc.abstractmethod
    def _terms(self, tilt: Scalar, shortfall: Array, mean: Scalar) -> Sequence[Array]:
        """The functions whose nominal means give the divergence without cancellation."""

    @abc.abstractmethod
    def _combine(self, tilt: Scalar, mean: Scalar, *means: Scalar) -> Tilted:
        """What follows from the means of `_terms`."""

    @abc.abstractmethod
    def _first_tilt(self, ratio: Scalar, mean: Scalar) -> Scalar:
        """The tilt by a quadratic model of the divergence; `ratio` is √(radius / variance)."""

    def _spill(self, divergence: Scalar, radius: Scalar) -> Scalar:
        """The log of the mass that stays when the unused radius moves the rest to the top.

        Only a set that reaches zero weights has any use for the unused radius.
        """
        return jnp.zeros_like(radius)

    def _radius(self) -> Scalar:
        # The value has an infinite slope at radius 0. A floor far below rounding keeps it finite.
        return jnp.asarray(self.radius) + float(jnp.finfo(self.radius.dtype).eps) ** 3

    def tilted(self, sample: Sample, tilt: Scalar, mean: Scalar) -> Tilted:
        """The sums at one tilt."""

        def terms(shortfall: Array, weights: Array) -> list[Array]:
            return [weights * term for term in self._terms(tilt, shortfall, mean)]

        return self._combine(
            tilt, mean, *sample.reduce(terms, sample.shortfall, sample.weights, long=True)
        )

    def _probe(self, sample: Sample, tilt: Scalar, mean: Scalar) -> Probe[Tilted]:
        divergence, log_slope, _ = sums = self.tilted(sample, tilt, mean)
        radius = self._radius()
        return Probe(divergence / radius - 1, next_tilt(tilt, divergence, log_slope, radius), sums)

    def solve(self, sample: Sample) -> Search:
        """Find the tilt by safeguarded Newton steps."""
        mean, square, other_mass, *top = sample.survey()
        radius, limits = self._radius(), jnp.finfo(mean.dtype)
        saturated = radius >= self._saturation(top[0], other_mass) * (1 - 4 * limits.eps)
        variance = jnp.maximum(square - mean**2, limits.eps * square)
        # Powers of the tilt occur in sets whose weights have a pole; their spill does the rest.
        cap = limits.eps**-1.5 if self.reaches_zero_weight else limits.max**0.8
        root = find_root(
            lambda tilt, _: self._probe(sample, tilt, mean),
            self._first_tilt(jnp.sqrt(radius / variance), mean),
            jnp.minimum(jnp.sqrt(radius), 1) / 8,
            jnp.asarray(cap, mean.dtype),
            Tilted(*[jnp.ones_like(mean)] * 3),
            skip=saturated,
        )
        capped = ~saturated & (root.point >= cap) & (root.residual < 0)
        tilt = Tilt(jnp.where(saturated, 1, root.point), mean, root.memo, top, saturated, capped)
        mismatch = jnp.where(saturated | capped, 0, jnp.abs(root.residual / (1 + root.residual)))
        return Search(tilt, root.steps, mismatch, mean)

    def probs(self, sample: Sample, point: Tilt) -> Float[Array, " n"]:
        """The tilted weights, and what spills over to the greatest losses."""
        size, _, sums, top, saturated, capped = point
        if not sample.solving:
            # The same numbers again, this time with their derivatives.
            sample = _hold_top(sample, capped)
            size *= jnp.exp(implicit_root(_residual, jnp.zeros_like(size), (self, sample, point)))
            sums = self.tilted(sample, size, point.mean)
            top = sample.reduce(sample.top_terms, sample.shortfall, sample.weights)
        log_kept = self._spill(
            *(jnp.where(capped, x, 1) for x in (sums.divergence, self._radius()))
        )
        kept = jnp.where(saturated, 0, jnp.exp(log_kept))
        spilled = jnp.where(saturated, 1, -jnp.expm1(log_kept))
        tilted = normalised(sample.weights * self.weight(size * sample.shortfall), sums.mass)
        return kept * tilted + spilled * sample.top_share(*top)


def _hold_top(sample: Sample, capped: Bool[Array, ""]) -> Sample:
    """At the greatest tilt, ties at the top are a kink: differentiate as if they stayed tied."""
    held = capped & (sample.shortfall == 0)
    return dataclasses.replace(sample, shortfall=jnp.where(held, 0, sample.shortfall))


def _residual(log_factor: Scalar, parameters: tuple[TiltedBall, Sample, Tilt]) -> Scalar:
    """The scalar equation, scaled to a slope near 1, in the log of the tilt's change."""
    ball, sample, tilt = parameters
    radius = jnp.where(tilt.saturated, 1, ball._radius())
    divergence = ball.tilted(sample, tilt.size * jnp.exp(log_factor), tilt.mean).divergence
    residual = (divergence - radius) / lax.stop_gradient(radius)
    return jnp.where(tilt.saturated | tilt.capped, log_factor, residual)
