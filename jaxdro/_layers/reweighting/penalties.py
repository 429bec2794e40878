"""Worst cases over all distributions, each charged for its divergence from the nominal one."""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxdro._core.arrays import Scalar, Vector
from jaxdro._core.checks import NONNEGATIVE, Numbers, Parameter, Range
from jaxdro._layers.reweighting.divergences import KL, PearsonChi2
from jaxdro._layers.reweighting.envelope import Envelope, EnvelopeForm, Weights, sum_envelope
from jaxdro._layers.reweighting.interface import Ambiguity, Sample, Search, normalised
from jaxdro._layers.reweighting.layer import exact_mean
from jaxdro._layers.reweighting.tilt import Tilted, TiltedBall
from jaxdro._numerics.derivatives import clip_rounding
from jaxdro._numerics.scalar_root import Probe, find_root

# A strength above 1/eps ranges already gives the mean. It is capped at this power of that.
_CAP_POWER = 1.2


class _Point(NamedTuple):
    """The tilt, and the nominal mean of the shortfall."""

    tilt: Scalar
    mean: Scalar


class Penalty(Ambiguity):
    """The greatest Σ p·losses − strength·divergence(p, q). Its p is a tilt, as in the ball."""

    strength: Parameter
    ranges: ClassVar[dict[str, Range]] = {"strength": NONNEGATIVE}
    envelope_form: ClassVar[EnvelopeForm] = "sum"
    ball: ClassVar[type[TiltedBall]]

    def __init__(self, strength: Numbers) -> None:
        self._set_parameters(strength=strength)

    def _relative_strength(self, sample: Sample) -> Scalar:
        """In units of the losses' range, and at least eps². Past its cap, no digit would change."""
        eps = jnp.finfo(sample.top.dtype).eps
        finite = self.strength / 2 < sample.half_unit / eps**_CAP_POWER
        relative = jnp.where(finite, self.strength, 0) / sample.half_unit / 2
        relative = clip_rounding(relative, eps**2, jnp.inf)  # Keeps the slope at 0.
        return jnp.where(finite, relative, eps**-_CAP_POWER)

    @abc.abstractmethod
    def _tilt(self, sample: Sample, found: Scalar) -> Scalar:
        """The tilt that `solve` found, with its derivatives."""

    def _tilted(self, sample: Sample, point: _Point) -> tuple[Scalar, Tilted]:
        tilt = self._tilt(sample, point.tilt)
        return tilt, self.ball(0.0).tilted(sample, tilt, point.mean)

    def probs(self, sample: Sample, point: _Point) -> Float[Array, " n"]:
        """The tilted weights."""
        tilt, sums = self._tilted(sample, point)
        weight = self.ball(0.0).weight(tilt * sample.shortfall)
        return normalised(sample.weights * weight, sums.mass)

    def charge(self, sample: Sample, point: _Point) -> Scalar:
        """strength·divergence."""
        _, sums = self._tilted(sample, point)
        return self._relative_strength(sample) * sums.divergence

    def smoothed_mean(self, losses: Vector, weights: Vector, error: Scalar) -> Scalar:
        """Only a strength near 0 leaves kinks. Raise it, and add back the most that this costs."""
        greatest_divergence = jnp.maximum(self.ball(0.0).farthest(weights), 1)
        least_strength = error / greatest_divergence
        added = jnp.where(self.strength < least_strength, least_strength, 0)
        stronger = eqx.tree_at(lambda penalty: penalty.strength, self, self.strength + added)
        return exact_mean(stronger, losses, weights) + added * greatest_divergence

    def envelope(self, probs: Weights) -> Envelope:
        """That of the ball, with a penalty in the place of its radius."""
        unit_ball = sum_envelope(
            probs,
            jnp.ones_like(self.strength),
            self.ball.distance_term,
            reaches_zero_weight=self.ball.reaches_zero_weight,
        )
        return dataclasses.replace(unit_ball, radius=None, penalty=self.strength)


def _mean_shortfall(sample: Sample) -> Scalar:
    return sample.reduce(lambda d, q: (q * d,), sample.shortfall, sample.weights)[0]


class KLPenalty(Penalty):
    """The greatest Σ p·losses − strength·Σ p·log(p/q): strength·log Σ q·exp(losses/strength).

    >>> print(f"{jd.robust_mean([1.0, 2.0, 3.0], jd.KLPenalty(1.0)):.4f}")
    2.3090
    """

    ball: ClassVar[type[TiltedBall]] = KL

    def _tilt(self, sample: Sample, found: Scalar) -> Scalar:
        return normalised(jnp.ones_like(found), self._relative_strength(sample))

    def solve(self, sample: Sample) -> Search:
        """There is nothing to search for."""
        return Search(_Point(jnp.ones_like(sample.top), _mean_shortfall(sample)), jnp.int32(0))


def _pearson_sums(sample: Sample, tilt: Scalar) -> list[Scalar]:
    """The nominal mass that stays in the support, and its sum of shortfalls."""

    def terms(shortfall: Array, weights: Array) -> tuple[Array, Array]:
        kept = jnp.where(tilt * shortfall < 1, weights, 0)
        return kept, kept * shortfall

    return sample.reduce(terms, sample.shortfall, sample.weights)


class PearsonPenalty(Penalty):
    """The greatest Σ p·losses − strength·Σ (p − q)²/q. There is no factor ½.

    While no weight falls to 0, that is mean + variance/(4·strength).

    >>> print(f"{jd.robust_mean([1.0, 2.0, 3.0], jd.PearsonPenalty(1.0)):.4f}")
    2.1667
    """

    ball: ClassVar[type[TiltedBall]] = PearsonChi2

    def _on_support(self, sample: Sample, tilt: Scalar) -> Scalar:
        """The tilt that solves 2·strength·t = Σ q·(1 − t·shortfall) on the support of this one."""
        kept, shortfall = _pearson_sums(sample, lax.stop_gradient(tilt))
        return normalised(kept, 2 * self._relative_strength(sample) + shortfall)

    def _tilt(self, sample: Sample, found: Scalar) -> Scalar:
        return found if sample.solving else self._on_support(sample, found)

    def solve(self, sample: Sample) -> Search:
        """Solve on the support, drop what turns negative, and repeat: Newton's method."""
        mean = _mean_shortfall(sample)
        strength = self._relative_strength(sample)

        def evaluate(tilt: Scalar, _: None) -> Probe[None]:
            # Beside a kink a step can be lost to rounding, far from the root. Every Newton step
            # of this convex equation ends below the root, so one from past the kink is safe too.
            beyond = tilt * (1 + jnp.sqrt(jnp.finfo(tilt.dtype).eps))
            following = jnp.fmax(self._on_support(sample, tilt), self._on_support(sample, beyond))
            return Probe(tilt / following - 1, following, None)

        least = 1 / (2 * strength + mean)
        root = find_root(evaluate, least, least / 2, 1 / strength, None)
        # Under a rare, huge loss the tilt's last digit moves most of the mass. The weights are
        # exactly the worst for `ratio` times the strength, which costs this share of the gain.
        point = _Point(root.point, mean)
        _, sums = self._tilted(sample, point)
        ratio = sums.mass / (2 * strength * root.point)
        mismatch = jnp.abs(root.residual) + (ratio - 1) ** 2 / (2 * ratio)
        # Raising the strength to eps² matters if a weight is tiny. The value lies within both the
        # mean shortfall and 1/t of the top, so either bounds what that costs.
        raised = self.strength / 2 / jnp.finfo(mean.dtype).eps ** 2 < sample.half_unit
        gap = jnp.where(raised, jnp.fmin(mean, 1 / root.point), 0)
        return Search(point, root.steps, mismatch=mismatch, mean=mean, gap=gap)
