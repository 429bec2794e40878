"""Divergence balls whose worst case tilts the nominal weights: p ∝ q·w(t·shortfall).

The tilt t is the root of one increasing equation, divergence(p(t), q) = radius. This is the
reduction of Adam and Mácha, on shifted and scaled losses.
"""

import abc
import dataclasses
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxdro._core.arrays import Scalar, select
from jaxdro._core.precision import tolerances
from jaxdro._layers.reweighting.divergence_ball import DivergenceBall, next_tilt
from jaxdro._layers.reweighting.interface import Sample, Search, Survey, TopSums, normalised
from jaxdro._numerics.derivatives import implicit_root
from jaxdro._numerics.scalar_root import Probe, Root, find_root
from jaxdro._numerics.thinning import SAMPLING_ERROR, is_long, warm_start

# The square of so short a step is at float64's rounding, and it all but never crosses a kink.
_LAST_STEP = 1e-7
# Shortfalls lie in [0, 1], so no tilt below √radius over this reaches the radius.
_LEAST_TILT_DIVISOR = 8
# The greatest tilt. With a pole it is this power of 1/eps, whose cube is still finite in float32.
# Otherwise it is the second power of the greatest float, which leaves room for products.
_POLE_CAP_POWER = 1.5
_CAP_POWER = 0.8


class Tilted(NamedTuple):
    """The divergence of the tilted weights and their mass Σ q·w, each with its slope in log t."""

    divergence: Scalar
    log_slope: Scalar
    mass: Scalar
    mass_slope: Scalar


class _Trial(NamedTuple):
    """A tilt with its sums, and divergence/radius − 1."""

    tilt: Scalar
    sums: Tilted
    residual: Scalar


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
    top: TopSums
    saturated: Bool[Array, ""]
    capped: Bool[Array, ""]


class TiltedBall(DivergenceBall):
    """A divergence ball that is solved by tilting."""

    _long_terms: ClassVar[bool] = False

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

        means = sample.reduce(terms, sample.shortfall, sample.weights, long=self._long_terms)
        return self._combine(tilt, mean, *means)

    def _probe(self, sample: Sample, mean: Scalar, tilt: Scalar, last: _Trial) -> Probe[_Trial]:
        sums = self.tilted(sample.at(tilt), tilt, mean)
        radius = self._radius()
        trial = _Trial(tilt, sums, sums.divergence / radius - 1)
        proposal = next_tilt(tilt, sums.divergence, sums.log_slope, radius)
        if not is_long(sample.losses, sample.reduce):
            return Probe(trial.residual, proposal, trial)
        ends, finished = _finish(trial, last.residual, radius)
        return Probe(jnp.where(ends, 0, trial.residual), proposal, select(ends, finished, trial))

    def _search(
        self, sample: Sample, mean: Scalar, guess: Scalar, skip: Array, slack: float = 0.0
    ) -> Root[_Trial]:
        def evaluate(tilt: Scalar, last: _Trial) -> Probe[_Trial]:
            probe = self._probe(sample, mean, tilt, last)
            near = jnp.abs(probe.residual) < slack
            return probe._replace(residual=jnp.where(near, 0, probe.residual))

        one = jnp.ones_like(mean)
        least = jnp.minimum(jnp.sqrt(self._radius()), 1) / _LEAST_TILT_DIVISOR
        start = _Trial(one, Tilted(one, one, one, one), 0 * one)
        return find_root(evaluate, guess, least, self._cap(mean), start, skip=skip)

    def _cap(self, like: Scalar) -> Scalar:
        """Powers of the tilt occur in sets whose weights have a pole; their spill does the rest."""
        limits = jnp.finfo(like.dtype)
        if self.reaches_zero_weight:
            return jnp.full_like(like, limits.eps**-_POLE_CAP_POWER)
        return jnp.full_like(like, limits.max**_CAP_POWER)

    def _thinned_tilt(self, sample: Sample, survey: Survey, guess: Scalar, skip: Array) -> Scalar:
        """The guess, unless a part of the sample refutes it."""
        part = sample.thinned()
        # A pole can give the top most of the mass, so that entry takes the first place.
        first = jnp.arange(len(part.losses)) == 0
        others = jnp.where(first | (part.shortfall == 0), 0, part.weights)
        others = others * (survey.other_mass / jnp.sum(others))
        part = dataclasses.replace(
            part,
            weights=jnp.where(first, survey.top_mass, others),
            shortfall=jnp.where(first, 0, part.shortfall),
        )
        root = self._search(part, survey.mean, guess, skip, SAMPLING_ERROR)
        sums = root.memo.sums
        found = next_tilt(root.point, sums.divergence, sums.log_slope, self._radius())
        return jnp.where((root.steps > 1) & jnp.isfinite(found), found, root.point)

    def solve(self, sample: Sample) -> Search:
        """Find the tilt by safeguarded Newton steps."""
        survey = sample.survey()
        mean = survey.mean
        radius = self._radius()
        saturated = self._saturates(radius, survey)
        guess = self._first_tilt(jnp.sqrt(radius / survey.variance()), mean)
        guess = warm_start(
            sample.losses,
            sample.reduce,
            lambda: self._thinned_tilt(sample, survey, guess, saturated),
            guess,
        )
        root = self._search(sample, mean, guess, saturated)
        trial = root.memo
        capped = ~saturated & (root.point >= self._cap(mean)) & (root.residual < 0)
        mismatch = jnp.where(saturated | capped, 0, jnp.abs(trial.residual / (1 + trial.residual)))
        point = Tilt(
            size=trial.tilt,
            mean=mean,
            sums=trial.sums,
            top=TopSums(survey.top_mass, survey.top_ties),
            saturated=saturated,
            capped=capped,
        )
        return Search(point, root.steps, mismatch=mismatch, mean=mean)

    def probs(self, sample: Sample, point: Tilt) -> Float[Array, " n"]:
        """The tilted weights, and what spills over to the greatest losses."""
        size = point.size
        sums = point.sums
        top = point.top
        if not sample.solving:
            # The same numbers again, this time with their derivatives.
            sample = _hold_top(sample, point.capped)
            log_factor = implicit_root(_residual, jnp.zeros_like(size), (self, sample, point))
            size *= jnp.exp(log_factor)
            sums = self.tilted(sample, size, point.mean)
            top = sample.top_sums()
        # Below the cap, a divergence that equals the radius spills nothing.
        divergence = jnp.where(point.capped, sums.divergence, 1)
        radius = jnp.where(point.capped, self._radius(), 1)
        log_kept = self._spill(divergence, radius)
        kept = jnp.where(point.saturated, 0, jnp.exp(log_kept))
        spilled = jnp.where(point.saturated, 1, -jnp.expm1(log_kept))
        tilted = normalised(sample.weights * self.weight(size * sample.shortfall), sums.mass)
        return kept * tilted + spilled * sample.top_share(top.mass, top.ties)


def _finish(trial: _Trial, last_residual: Scalar, radius: Scalar) -> tuple[Array, _Trial]:
    """Whether the next Newton step is the last, and where it leads. That saves a pass.

    Its residual is estimated from the contraction that the last step showed, as in Deuflhard's
    Newton methods. The layer still sums the weights that result, which tests the step.
    """
    sums = trial.sums
    tolerance = tolerances(radius.dtype)
    step = (radius - sums.divergence) / sums.log_slope
    sensitivity = jnp.maximum(1, jnp.abs(sums.mass_slope / sums.mass))
    left = trial.residual**2 / jnp.abs(last_residual) + sensitivity * tolerance.eps
    ends = (left <= tolerance.noise) & (sensitivity * jnp.abs(step) <= _LAST_STEP)
    sums = sums._replace(divergence=radius, mass=sums.mass + step * sums.mass_slope)
    return ends, _Trial(trial.tilt + step * trial.tilt, sums, left)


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
