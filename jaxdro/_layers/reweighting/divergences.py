"""The five smooth divergences.

Each is written in the deviation e of the weight function from its value at the mean shortfall. At a
small radius e is small, and the divergence is a sum of terms of size e², with nothing to cancel.

In the formulas t is the tilt, d the shortfall and w = weight(t·d). E and Var are under the nominal
weights, D is the divergence of p = q·w/E w, and a prime is a derivative in log t.
"""

import math
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxdro._core.arrays import Scalar
from jaxdro._layers.reweighting.interface import Sample, Search, normalised
from jaxdro._layers.reweighting.tilt import Tilt, Tilted, TiltedBall
from jaxdro._numerics.derivatives import clip_rounding
from jaxdro._numerics.elementary import exponentials, logarithms

# While t·mean is below this, KL's sums are centred on the mean, with weights up to its exponential.
_KL_REACH = 40
# Exponents are clipped at this. An entry with weight stays below the reach, up to rounding.
_KL_CLIP = 1.5 * _KL_REACH
# A first guess stays this share of the way short of a pole.
_POLE_MARGIN = 1 / 16
# The log of the mass that stays is at least that of the least float over this, so that its square
# and its product with a small weight are normal floats.
_UNDERFLOW_ROOT = 4


def _bounded_exponent(u: Array, most: float) -> Array:
    """Only entries of weight zero exceed `most`; this keeps their 0·eᵘ from being NaN."""
    least = math.log(jnp.finfo(u.dtype).tiny) - math.log(2)
    return jnp.where(u < least, least, jnp.where(u > most, most, u))


def _is_mild(tilt: Scalar, mean: Scalar, reach: float = 1) -> Array:
    """Whether the sums can be centred on the mean shortfall."""
    return tilt * mean < reach


def _centre(tilt: Scalar, mean: Scalar, reach: float = 1) -> Scalar:
    """A shortfall whose weight is neither far above nor far below those that count."""
    return lax.stop_gradient(jnp.where(_is_mild(tilt, mean, reach), mean, 1 / tilt))


def _log_ratio(p: Array, q: Array) -> Array:
    """log(p/q), accurate near p = q. At q = 0 it is finite, for a factor q to cancel."""
    q = jnp.where(q > 0, q, 1)
    near = jnp.abs(p - q) < q / 2
    relative_change = jnp.where(near, (p - q) / q, 0)
    return jnp.where(near, jnp.log1p(relative_change), jnp.log(p / q))


class KL(TiltedBall):
    """The distributions p with Σ p·log(p/q) ≤ radius.

    >>> print(f"{jd.robust_mean([1.0, 2.0, 3.0], jd.KL(0.1)):.4f}")
    2.3605
    """

    _long_terms: ClassVar[bool] = True
    _curvature: ClassVar[float] = 1

    @classmethod
    def distance_term(cls, p: Array, q: Array, w: Array) -> Array:
        return p * _log_ratio(p, q) - (p - q)

    def weight(self, scaled: Array) -> Array:
        w, _, _ = exponentials(_bounded_exponent(-scaled, _KL_REACH / 2))
        return w

    def _terms(self, tilt: Scalar, shortfall: Array, mean: Scalar) -> Sequence[Array]:
        # With u = t·(centre − d): eᵘ − 1 and u·eᵘ − eᵘ + 1 if mild, else eᵘ and u·eᵘ; and u²·eᵘ.
        centre = _centre(tilt, mean, _KL_REACH)
        u = _bounded_exponent(tilt * (centre - shortfall), _KL_CLIP)
        w, deviation, entropy = exponentials(u)
        mild = _is_mild(tilt, mean, _KL_REACH)
        return jnp.where(mild, deviation, w), jnp.where(mild, entropy, w * u), w * u * u

    def _combine(self, tilt: Scalar, mean: Scalar, *means: Scalar) -> Tilted:
        # total = E eᵘ, and `moment` is the mean of u under p. Then
        #     D = moment − log total,        D′ = the variance of u under p.
        first, second, square = means
        mild = _is_mild(tilt, mean, _KL_REACH)
        total = first + mild
        moment = normalised(second + mild * first, total)
        log_total = jnp.where(mild, jnp.log1p(first), jnp.log(total))
        offset = tilt * _centre(tilt, mean, _KL_REACH)
        mass = total * jnp.exp(-offset)
        return Tilted(
            divergence=moment - log_total,
            log_slope=square / total - moment**2,
            mass=mass,
            mass_slope=mass * (moment - offset),
        )

    def _saturation(self, top_mass: Scalar, other_mass: Scalar) -> Scalar:
        return jnp.log1p(other_mass / top_mass)

    def _first_tilt(self, ratio: Scalar, mean: Scalar) -> Scalar:
        return math.sqrt(2) * ratio


class _Stretch(NamedTuple):
    factor: Scalar
    kept: Scalar


class PearsonChi2(TiltedBall):
    """The distributions p with Σ (p − q)²/q ≤ radius. There is no factor ½.

    >>> print(f"{jd.robust_mean([0.0, 1.0], jd.PearsonChi2(1.0), weights=[0.9, 0.1]):.4f}")
    0.4000
    """

    _curvature: ClassVar[float] = 2

    @classmethod
    def distance_term(cls, p: Array, q: Array, w: Array) -> Array:
        return (p - q) ** 2 / q

    def weight(self, scaled: Array) -> Array:
        return jnp.where(scaled < 1, 1 - jnp.maximum(scaled, -1 / jnp.finfo(scaled.dtype).eps), 0)

    def _terms(self, tilt: Scalar, shortfall: Array, mean: Scalar) -> Sequence[Array]:
        centre = _centre(tilt, mean)
        w = self.weight(tilt * shortfall)
        inside = (w > 0) & (w < 1 / jnp.finfo(w.dtype).eps)
        deviation = jnp.where(inside, tilt * (centre - shortfall), w + tilt * centre - 1)
        return w, deviation, deviation**2, (w == 0).astype(w.dtype)

    def _combine(self, tilt: Scalar, mean: Scalar, *means: Scalar) -> Tilted:
        # w = max(1 − t·d, 0), so w′ = w − 1 on the support, which leaves out the mass `dropped`.
        #     D = Var w/(E w)²,        D′ = 2·(D − dropped·(1 + D))/E w
        total, deviation, square, dropped = means
        relative_square = normalised(normalised(square, total), total)
        divergence = relative_square - normalised(deviation, total) ** 2
        slope = 2 * (divergence - dropped * (1 + divergence)) / total
        return Tilted(
            divergence=divergence, log_slope=slope, mass=total, mass_slope=total + dropped - 1
        )

    def _saturation(self, top_mass: Scalar, other_mass: Scalar) -> Scalar:
        return other_mass / top_mass

    def _first_tilt(self, ratio: Scalar, mean: Scalar) -> Scalar:
        return ratio / (1 + ratio * mean)

    def _stretch(self, found: Tilt) -> _Stretch:
        """The factor f on p − q/kept that meets the radius, where `kept` is the support's mass."""
        # The formula for D′ gives `kept`. The stretch adds (f² − 1)·D′·E w/(2·kept) to D.
        sums = found.sums
        half_slope = sums.log_slope * sums.mass / 2
        kept = 1 - (sums.divergence - half_slope) / (1 + sums.divergence)
        square = 1 + (self._radius() - sums.divergence) * kept / half_slope
        binds = ~found.saturated & ~found.capped
        usable = binds & (square > 0) & (square < jnp.inf) & (sums.log_slope > 0)
        return _Stretch(jnp.where(usable, jnp.sqrt(square), 1), jnp.where(usable, kept, 1))

    def solve(self, sample: Sample) -> Search:
        """Under a rare, huge loss, the tilt's last digit moves much mass. So the rest is stretched.

        That is exact while the support stays, and else errs by the square of the stretch.
        """
        search = super().solve(sample)
        change = jnp.abs(self._stretch(search.point).factor - 1)
        return search._replace(
            mismatch=search.mismatch * jnp.where(change > 0, jnp.minimum(change, 1), 1)
        )

    def probs(self, sample: Sample, point: Tilt) -> Array:
        """The tilted weights, stretched."""
        probs = super().probs(sample, point)
        factor, kept = lax.stop_gradient(self._stretch(point))
        change = jnp.where(probs > 0, (factor - 1) * (probs - sample.weights / kept), 0)
        return clip_rounding(probs + lax.stop_gradient(change), 0, 1)


def _short_of_underflow(log_mass: Scalar) -> Scalar:
    """Mass that underflowed to zero would be infinitely far from its nominal weight."""
    return jnp.maximum(log_mass, math.log(jnp.finfo(log_mass.dtype).tiny) / _UNDERFLOW_ROOT)


class _PoleBall(TiltedBall):
    """A ball whose weight is a power of 1/(1 + t·shortfall), which has a pole just past the top."""

    reaches_zero_weight: ClassVar[bool] = True

    def _ratio(self, tilt: Scalar, shortfall: Array, mean: Scalar) -> tuple[Array, Array]:
        """v = (1 + t·mean)/(1 + t·shortfall), and v − 1."""
        v = (1 + tilt * mean) * (1 / (1 + tilt * shortfall))
        return v, tilt / (1 + tilt * mean) * (mean - shortfall) * v

    def _tilt_of_slope(self, slope: Scalar, mean: Scalar) -> Scalar:
        """The tilt at which v falls at this rate at the mean, if that is short of the pole."""
        return slope / jnp.maximum(1 - slope * mean, _POLE_MARGIN)

    def _saturation(self, top_mass: Scalar, other_mass: Scalar) -> Scalar:
        return jnp.where(other_mass > 0, jnp.inf, 0)


class Burg(_PoleBall):
    """The distributions p with Σ q·log(q/p) ≤ radius: the ball of empirical likelihood.

    >>> print(f"{jd.robust_mean([1.0, 2.0, 3.0], jd.Burg(0.1)):.4f}")
    2.3557
    """

    _long_terms: ClassVar[bool] = True
    _curvature: ClassVar[float] = 1

    @classmethod
    def distance_term(cls, p: Array, q: Array, w: Array) -> Array:
        return (p - q) - q * _log_ratio(p, q)

    def weight(self, scaled: Array) -> Array:
        return 1 / (1 + scaled)

    def _terms(self, tilt: Scalar, shortfall: Array, mean: Scalar) -> Sequence[Array]:
        v, e = self._ratio(tilt, shortfall, mean)
        log, excess = logarithms(v, e)
        return jnp.where(_is_mild(tilt, mean), excess, -log), e, e * e

    def _combine(self, tilt: Scalar, mean: Scalar, *means: Scalar) -> Tilted:
        # w = v/(1 + t·mean) and w′ = w² − w. With e = v − 1 and m = E e,
        #     D = log(1 + m) − E log v,        D′ = E w·Var v/(1 + m)².
        # If mild, `logs` is E(e − log v), and else −E log v.
        logs, m, square = means
        divergence = logs + (jnp.log1p(m) - _is_mild(tilt, mean) * m)
        mass = (1 + m) / (1 + tilt * mean)
        mass_slope = (1 + 2 * m + square) / (1 + tilt * mean) ** 2 - mass
        slope = (square - m * m) * mass / (1 + m) ** 2
        return Tilted(divergence=divergence, log_slope=slope, mass=mass, mass_slope=mass_slope)

    def _first_tilt(self, ratio: Scalar, mean: Scalar) -> Scalar:
        return self._tilt_of_slope(math.sqrt(2) * ratio, mean)

    def _spill(self, divergence: Scalar, radius: Scalar) -> Scalar:
        # D − log kept = radius
        return _short_of_underflow(divergence - radius)


class Hellinger(_PoleBall):
    """The distributions p with Σ (√p − √q)² ≤ radius. There is no factor ½.

    >>> print(f"{jd.robust_mean([1.0, 2.0, 3.0], jd.Hellinger(0.1)):.4f}")
    2.4967
    """

    _curvature: ClassVar[float] = 0.5

    @classmethod
    def distance_term(cls, p: Array, q: Array, w: Array) -> Array:
        return (jnp.sqrt(p) - jnp.sqrt(q)) ** 2

    def weight(self, scaled: Array) -> Array:
        return (1 / (1 + scaled)) ** 2

    def _terms(self, tilt: Scalar, shortfall: Array, mean: Scalar) -> Sequence[Array]:
        _, e = self._ratio(tilt, shortfall, mean)
        return e, e * e, e * e * e

    def _combine(self, tilt: Scalar, mean: Scalar, *means: Scalar) -> Tilted:
        # w = v²/(1 + t·mean)² and w′ = 2·(w^(3/2) − w). With spread = Var v/(E v)²,
        #     D = 2 − 2/√(1 + spread),        D′ = spread′/(1 + spread)^(3/2).
        first, second, third = means  # The moments of e = v − 1.
        inverse = 1 / (1 + first)
        m = first * inverse
        square = second * inverse
        cube = third * inverse
        spread = square * inverse - m * m
        spread_slope = 2 * (spread + cube - square * (m + square)) * inverse / (1 + tilt * mean)
        root = jnp.sqrt(1 + spread)
        mass = (1 + spread) * ((1 + first) / (1 + tilt * mean)) ** 2
        cubes = (1 + 3 * (first + second) + third) / (1 + tilt * mean) ** 3
        return Tilted(
            divergence=2 * (spread / root) / (1 + root),
            log_slope=spread_slope / root**3,
            mass=mass,
            mass_slope=2 * (cubes - mass),
        )

    def _saturation(self, top_mass: Scalar, other_mass: Scalar) -> Scalar:
        return 2 * other_mass / (1 + jnp.sqrt(top_mass))

    def _first_tilt(self, ratio: Scalar, mean: Scalar) -> Scalar:
        return self._tilt_of_slope(ratio, mean)

    def _spill(self, divergence: Scalar, radius: Scalar) -> Scalar:
        # √kept·(1 − D/2) = 1 − radius/2
        return 2 * (jnp.log1p(-radius / 2) - jnp.log1p(-divergence / 2))


class NeymanChi2(_PoleBall):
    """The distributions p with Σ (p − q)²/p ≤ radius.

    >>> print(f"{jd.robust_mean([1.0, 2.0, 3.0], jd.NeymanChi2(0.1)):.4f}")
    2.2528
    """

    _curvature: ClassVar[float] = 2

    @classmethod
    def distance_term(cls, p: Array, q: Array, w: Array) -> Array:
        return (p - q) ** 2 / p

    def weight(self, scaled: Array) -> Array:
        return 1 / jnp.sqrt(1 + scaled)

    def _terms(self, tilt: Scalar, shortfall: Array, mean: Scalar) -> Sequence[Array]:
        # inverse = 1/√v, deviation = √v − 1, square = deviation²/√v, and then (v − 1)²/√v.
        inverse = jnp.sqrt(1 + tilt * shortfall) * lax.rsqrt(1 + tilt * mean)
        slope = tilt / (1 + tilt * mean)
        deviation = slope * (mean - shortfall) * (1 / (inverse * (1 + inverse)))
        square = deviation * deviation * inverse
        return deviation, square, inverse, square * (2 + deviation) ** 2

    def _combine(self, tilt: Scalar, mean: Scalar, *means: Scalar) -> Tilted:
        # w = √(v/(1 + t·mean)) and w′ = (w³ − w)/2. With m = E √v − 1,
        #     D = (1 + m)·E(1/√v) − 1 = (1 + m)·square − m².
        m, square, inverse, spread = means
        divergence = jnp.where(m < 1, (1 + m) * square - m * m, (1 + m) * inverse - 1)
        slope = (spread * inverse - (2 * m - square) ** 2) / (2 + 2 * tilt * mean)
        unit = lax.rsqrt(1 + tilt * mean)
        cubes = (spread + 2 * (1 + m) - inverse) * unit**3
        mass = (1 + m) * unit
        return Tilted(
            divergence=divergence, log_slope=slope, mass=mass, mass_slope=(cubes - mass) / 2
        )

    def _first_tilt(self, ratio: Scalar, mean: Scalar) -> Scalar:
        return self._tilt_of_slope(2 * ratio, mean)

    def _spill(self, divergence: Scalar, radius: Scalar) -> Scalar:
        # (1 + D)/kept = 1 + radius
        return _short_of_underflow(jnp.log1p(divergence) - jnp.log1p(radius))
