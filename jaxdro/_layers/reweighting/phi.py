"""The ball of a φ-divergence that the user defines by φ alone.

The worst case is p = q·s with φ′(s) = multiplier + t·(centre − shortfall), or s = 0 where that has
no solution. Three nested searches find each s, the multiplier of Σp = 1, and the tilt t. The centre
is the shortfall of the entries that react most to their slope, so that theirs does not cancel.
"""

import abc
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdro._core.arrays import Scalar
from jaxdro._core.calls import call_traced
from jaxdro._core.checks import Numbers
from jaxdro._layers.reweighting.divergence_ball import DivergenceBall, next_tilt
from jaxdro._layers.reweighting.interface import Sample, Search, normalised
from jaxdro._numerics.derivatives import implicit_root, safe_divide
from jaxdro._numerics.scalar_root import Probe, find_root

# Gauss's two-point rule for ∫ (1 − u)·g(u) du over [0, 1], as (node, weight).
_GAUSS = [(0.4 + sign * 6**0.5 / 10, 0.25 - sign * 6**0.5 / 36) for sign in (-1, 1)]
# The rule's error is of fourth order in s − 1, and cancellation's is eps/(s − 1)². They meet at
# this power of the machine epsilon.
_GAUSS_POWER = 1 / 6
# The ratios at which φ is checked, with 1 in the middle, and how near 0 φ(1)/φ″(1) must be:
# float32's rounding.
_GRID = 2.0 ** np.arange(-4, 5)
_ZERO = 1e-6
# Powers of the least and the greatest float, for the least ratio and the greatest tilt. The cube of
# the first and the square of the second are normal floats.
_LEAST_RATIO_POWER = 0.3
_GREATEST_TILT_POWER = 0.4
# Rounding the ratios moves the divergence by about eps·√radius, so this share of √radius joins the
# radius as the residual's unit.
_ROOT_SHARE = 1e-2


class _Point(NamedTuple):
    """A solution at one tilt. `error` says how far its ratios are from their equations."""

    tilt: Scalar
    multiplier: Scalar
    centre: Scalar
    ratios: Float[Array, " n"]
    error: Scalar
    saturated: Bool[Array, ""]


def _least_ratio(dtype: jnp.dtype) -> float:
    """Stands in for 0, where φ need not be defined. φ″ may grow like its inverse cube."""
    return float(jnp.finfo(dtype).tiny) ** _LEAST_RATIO_POWER


class PhiDivergence(DivergenceBall):
    """Subclass this for the distributions p with Σ q·phi(p/q) ≤ radius.

    `phi` is a static method: a JAX function of one positive number, with phi(1) = 0 and a positive
    second derivative. An entry of weight 0 gets no mass.

    >>> class CressieRead(jd.PhiDivergence):
    ...     @staticmethod
    ...     def phi(s):
    ...         return (s**3 - 3 * s + 2) / 6
    >>> print(f"{jd.robust_mean([1.0, 2.0, 3.0], CressieRead(0.1)):.4f}")
    2.3698
    """

    def __init__(self, radius: Numbers) -> None:
        self._unit_curvature()
        super().__init__(radius)

    @staticmethod
    @abc.abstractmethod
    def phi(s: Scalar) -> Scalar:
        """The divergence's generator, at the ratio s = p/q."""

    @classmethod
    @functools.cache
    def _unit_curvature(cls) -> float:
        """φ″(1). Also checks φ on a grid, once for each class."""
        owner = next(base for base in cls.__mro__ if "phi" in vars(base))
        if not isinstance(vars(owner)["phi"], staticmethod):
            raise TypeError("`phi` must be a @staticmethod of one argument.")

        def measure(s: Scalar) -> Array:
            return jnp.stack(
                [call_traced("phi", "s", cls.phi, s), cls._slope(s), cls._second_derivative(s)]
            )

        # Another thread is outside whatever this one is tracing, a shard_map included.
        with ThreadPoolExecutor(1) as outside:
            measured = outside.submit(jax.jit(jax.vmap(measure)), _GRID).result()
        value, _, curvature = np.asarray(measured).T
        flat = ~(curvature > 0)
        if np.any(flat):
            raise ValueError(
                f"`phi` must have a positive second derivative, got {curvature[flat][0]:.3g} "
                f"at {_GRID[flat][0]}."
            )
        at_one = len(_GRID) // 2
        if not abs(value[at_one]) <= _ZERO * curvature[at_one]:
            raise ValueError(f"`phi` must be 0 at 1, got {value[at_one]:.3g}.")
        return float(curvature[at_one])

    @classmethod
    def _slope(cls, s: Scalar) -> Scalar:
        return jax.grad(cls.phi)(s)

    @classmethod
    def _second_derivative(cls, s: Scalar) -> Scalar:
        return jax.grad(cls._slope)(s)

    @classmethod
    def centred(cls, s: Scalar) -> Scalar:
        """φ less its tangent at 1. Near 1 that is an integral of φ″, in which nothing cancels."""
        # φ(1 + e) − φ′(1)·e = e²·∫ (1 − u)·φ″(1 + u·e) du over [0, 1]
        e = s - 1
        one = jnp.ones_like(s)
        near = jnp.abs(e) < jnp.finfo(s.dtype).eps ** _GAUSS_POWER
        integral = sum(w * cls._second_derivative(1 + u * jnp.where(near, e, 0)) for u, w in _GAUSS)
        return jnp.where(near, e * e * integral, cls.phi(s) - cls._slope(one) * e)

    @classmethod
    def distance_term(cls, p: Array, q: Array, w: Array) -> Array:
        """q·φ(p/q), less its tangent at p = q."""
        return q * cls.centred(p / q)

    def _saturation(self, top_mass: Scalar, other_mass: Scalar) -> Scalar:
        empty = self.centred(jnp.asarray(_least_ratio(top_mass.dtype), top_mass.dtype))
        return top_mass * jnp.vectorize(self.centred)(1 / top_mass) + other_mass * empty

    def _radius(self) -> Scalar:
        """Ratios near 1 cannot resolve a smaller one."""
        return self.radius + self._unit_curvature() * float(jnp.finfo(self.radius.dtype).eps) ** 2

    def _ratio(self, slope: Scalar, guess: Scalar, most: Scalar) -> tuple[Scalar, Scalar]:
        """The s with φ′(s) = slope, and its error."""
        least = jnp.full_like(most, _least_ratio(most.dtype))

        def evaluate(s: Scalar, _: None) -> Probe[None]:
            # Newton's step, as a share of s. A long step down is taken in log s, to stay positive.
            reached, curvature = jax.value_and_grad(self._slope)(s)
            step = (slope - reached) / (curvature * s)
            factor = jnp.where(step > -0.5, 1 + step, jnp.exp(step))
            return Probe(-jnp.clip(step, -1, 1), s * factor, None)

        empty = self._slope(least) >= slope
        root = find_root(evaluate, guess, least, most, None, skip=empty)
        return jnp.where(empty, least, root.point), jnp.where(empty, 0, root.residual * root.point)

    def _ratio_slopes(self, ratios: Float[Array, " n"]) -> Float[Array, " n"]:
        """The derivative of each s in its slope."""
        return jnp.where(
            ratios > _least_ratio(ratios.dtype), 1 / jax.vmap(self._second_derivative)(ratios), 0
        )

    def _balance(self, sample: Sample, last: _Point, tilt: Scalar, most: Scalar) -> _Point:
        """The ratios at this tilt that sum to 1."""

        def evaluate(multiplier: Scalar, point: _Point) -> Probe[_Point]:
            slopes = multiplier + tilt * (last.centre - jnp.maximum(sample.shortfall, 0))
            ratios, errors = jax.vmap(self._ratio, (0, 0, None))(slopes, point.ratios, most)
            excess, rate, error = sample.reduce(
                lambda q, s, g, e: (q * (s - 1), q * g, q * jnp.abs(e)),
                sample.weights,
                ratios,
                self._ratio_slopes(ratios),
                errors,
            )
            point = last._replace(
                tilt=tilt, multiplier=multiplier, ratios=ratios, error=error + jnp.abs(excess)
            )
            # Newton's step on Σp − 1, or on log Σp where the mass is far too great.
            step = jnp.where(excess > 0.5, (1 + excess) * jnp.log1p(excess), excess) / rate
            return Probe(excess, multiplier - step, point)

        # At these multipliers the ratio of the greatest loss is 1, and `most`.
        low = self._slope(jnp.ones_like(most)) - tilt * last.centre
        high = self._slope(most) - tilt * last.centre
        return find_root(evaluate, last.multiplier, low, high, last).memo

    def _divergence(self, sample: Sample, ratios: Float[Array, " n"]) -> Scalar:
        return sample.reduce.total(sample.weights * jax.vmap(self.centred)(ratios))

    def solve(self, sample: Sample) -> Search:
        """Find the tilt by safeguarded Newton steps."""
        survey = sample.survey()
        mean = survey.mean
        radius = self._radius()
        limits = jnp.finfo(mean.dtype)

        def evaluate(tilt: Scalar, last: _Point) -> Probe[_Point]:
            point = self._balance(sample, last, tilt, 2 / survey.top_mass)
            # Under the weights g = q/φ″(s), the centre moves to the shortfall's mean. The slope of
            # the divergence in log t is then t²·Σ g·(shortfall − centre)².
            total, first, second = sample.reduce(
                lambda g, d: (g, g * d, g * d * d),
                sample.weights * self._ratio_slopes(point.ratios),
                sample.shortfall - point.centre,
            )
            shift = first / total
            point = point._replace(
                multiplier=point.multiplier - tilt * shift, centre=point.centre + shift
            )
            divergence = self._divergence(sample, point.ratios)
            log_slope = tilt**2 * (second - first * shift)
            residual = (divergence - radius) / (radius + jnp.sqrt(radius) * _ROOT_SHARE)
            return Probe(residual, next_tilt(tilt, divergence, log_slope, radius), point)

        saturated = self._saturates(radius, survey)
        one = jnp.ones_like(mean)
        # For a small tilt the divergence is t²·variance/(2·φ″(1)).
        guess = jnp.sqrt(2 * self._unit_curvature() * radius) / jnp.sqrt(survey.variance())
        nominal = _Point(
            tilt=one,
            multiplier=self._slope(one),
            centre=mean,
            ratios=jnp.ones_like(sample.shortfall),
            error=0 * one,
            saturated=saturated,
        )
        least = one * limits.eps**2
        greatest = one * limits.max**_GREATEST_TILT_POWER
        root = find_root(evaluate, guess, least, greatest, nominal, skip=saturated)
        point = root.memo
        divergence = jnp.fmax(self._divergence(sample, point.ratios), radius / 2)
        mismatch = jnp.where(saturated, 0, jnp.abs(1 - radius / divergence))
        return Search(point, root.steps, mismatch=mismatch, mean=mean, gap=point.error)

    def probs(self, sample: Sample, point: _Point) -> Float[Array, " n"]:
        """The nominal weights times their ratios."""
        ratios = point.ratios
        if not sample.solving:
            changes = implicit_root(
                _conditions, jnp.zeros_like(point.tilt, shape=2), (self, sample, point)
            )
            ratios = self._moved_ratios(sample, point, changes)
        top = sample.top_share(*sample.top_sums())
        masses = sample.weights * jnp.where(ratios > _least_ratio(ratios.dtype), ratios, 0)
        return jnp.where(point.saturated, top, normalised(masses, sample.reduce.total(masses)))

    def _moved_ratios(self, sample: Sample, point: _Point, changes: Float[Array, " 2"]) -> Array:
        """The ratios, with their derivatives in the sample, the multiplier and the log tilt."""
        multiplier_change = changes[0]  # In units of the tilt.
        tilt_factor = jnp.exp(changes[1])
        slopes = point.tilt * (multiplier_change + tilt_factor * (point.centre - sample.shortfall))
        kept = self._ratio_slopes(point.ratios) > 0
        residual: Callable[..., Scalar] = functools.partial(_slope_excess, type(self))
        follow = jax.vmap(functools.partial(implicit_root, residual))
        return jnp.where(kept, follow(jnp.where(kept, point.ratios, 1), slopes), point.ratios)


def _slope_excess(kind: type[PhiDivergence], s: Scalar, slope: Scalar) -> Scalar:
    """Up to a constant, which no derivative sees."""
    return kind._slope(s) - slope


def _conditions(changes: Array, parameters: tuple[PhiDivergence, Sample, _Point]) -> Array:
    """Up to constants, the mass and the relative divergence."""
    ball, sample, point = parameters
    ratios = ball._moved_ratios(sample, point, changes)
    radius = ball._radius()
    radius = jnp.where(point.saturated, 1, radius)
    (excess,) = sample.reduce(lambda q, s: (q * (s - 1),), sample.weights, ratios)
    used = (ball._divergence(sample, ratios) - radius) / jax.lax.stop_gradient(radius)
    return jnp.where(point.saturated, changes, jnp.stack([safe_divide(excess, point.tilt), used]))
