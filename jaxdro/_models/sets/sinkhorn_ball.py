"""Data points that are replaced by normal draws around them, which are then reweighted.

Let fᵢⱼ be the loss at draw j of point i. The radius bounds Σ weightᵢ·KL(qᵢ ‖ uniform). With the
multiplier 1/t for that bound, the worst mean is (Wang, Gao and Xie)

    min over t > 0 of  (radius + Σ weightᵢ·log meanⱼ exp(t·fᵢⱼ))/t

It is attained by qᵢ = softmax(t·fᵢ), at the *tilt* t whose divergence equals the radius.
"""

import math
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxdro._core.arrays import Scalar, Vector, positive_or
from jaxdro._core.checks import (
    FINITE_NONNEGATIVE,
    NONNEGATIVE,
    Numbers,
    Parameter,
    Range,
    checked_count,
    parameter,
    require_single,
)
from jaxdro._layers.reweighting.divergence_ball import next_tilt
from jaxdro._models.hull import Directions
from jaxdro._models.padding import with_copies
from jaxdro._models.points import MovingPoints, are_weights, probabilities, take
from jaxdro._models.uncertainty import Adversary, Functions
from jaxdro._numerics.control import stored
from jaxdro._numerics.derivatives import at_minimiser, implicit_root
from jaxdro._numerics.scalar_root import Probe, find_root

Values = Float[Array, "count draws"]


class _Scaled(NamedTuple):
    """The losses are less each point's greatest, and in units of the largest spread."""

    losses: Values
    weights: Vector
    radius: Scalar


class _Root(NamedTuple):
    """The tilt that was found. If it is capped, its divergence does not reach the radius."""

    tilt: Scalar
    is_capped: Bool[Array, ""]
    data: _Scaled


def _log_mean_exp(scores: Values) -> Vector:
    """For scores of at most 0. It keeps the digits of small ones."""
    small = jnp.min(scores, 1) > -1
    near = jnp.log1p(jnp.mean(jnp.expm1(jnp.where(small[:, None], scores, 0)), 1))
    return jnp.where(small, near, jnp.log(jnp.mean(jnp.exp(scores), 1)))


def _dual(tilt: Scalar, data: _Scaled) -> Scalar:
    return (data.radius + data.weights @ _log_mean_exp(tilt * data.losses)) / tilt


def _divergence(tilt: Scalar, data: _Scaled) -> Scalar:
    """For q = softmax(s), KL(q ‖ uniform) = qᵀs − log mean exp(s)."""
    scores = tilt * data.losses
    mean_scores = jnp.sum(jax.nn.softmax(scores) * scores, 1)
    return data.weights @ (mean_scores - _log_mean_exp(scores))


def _residual(log_factor: Scalar, root: _Root) -> Scalar:
    """divergence − radius at tilt·exp(log_factor). A capped tilt is held where it is."""
    excess = _divergence(root.tilt * jnp.exp(log_factor), root.data) - root.data.radius
    return jnp.where(root.is_capped, log_factor, excess)


class SinkhornBall(MovingPoints):
    """Each point becomes normal draws, which keep its mass between them and are reweighted.

    This is the sampled Sinkhorn ball of Wang, Gao and Xie. It needs no slopes in xi, and its worst
    case is exact for the draws.

    Args:
        points: An array, or a pytree such as (X, y), with a point in each row.
        radius: On the mean over the points of their draws' KL divergence from equal weights.
        bandwidth: The draws' standard deviation in each moving entry.
        key: For the draws.
        draws: How many for each point.
        weights: The points' probabilities, up to a factor.
        moves: True or False for each leaf of `points`. Integer and boolean leaves never move.

    >>> ball = jd.SinkhornBall([0.0, 2.0], 0.02, bandwidth=1.0, key=jax.random.key(0), draws=10**5)
    >>> print(f"{jd.robustify(jnp.multiply, ball)(1.0):.1f}")
    1.2
    """

    radius: Parameter
    bandwidth: Parameter
    weights: Parameter
    _noise: Parameter

    def __init__(
        self,
        points: PyTree,
        radius: Numbers,
        *,
        bandwidth: Numbers,
        key: PRNGKeyArray,
        draws: int = 64,
        weights: Numbers | None = None,
        moves: PyTree | None = None,
    ) -> None:
        self._place(points, moves)
        self.radius = parameter("radius", radius, NONNEGATIVE)
        self.bandwidth = parameter("bandwidth", bandwidth, FINITE_NONNEGATIVE)
        self.weights = self._checked_weights(weights)
        if not eqx.is_array(key):
            raise TypeError(f"`key` must be a key such as jax.random.key(0), got {key!r:.80}.")
        # In float32, so that a key gives the same draws in both precisions.
        shape = self.count, checked_count("draws", draws), self.size
        self._noise = jax.random.normal(key, shape, jnp.float32)

    def is_valid(self) -> Bool[Array, ""]:
        """Whether the numbers are in range."""
        require_single(radius=(self.radius, 0), bandwidth=(self.bandwidth, 0))
        valid = NONNEGATIVE.holds(self.radius) & FINITE_NONNEGATIVE.holds(self.bandwidth)
        return valid & are_weights(self.weights)

    @property
    def ranges(self) -> dict[str, Range]:
        """The radius and the bandwidth."""
        return {"radius": NONNEGATIVE, "bandwidth": FINITE_NONNEGATIVE}

    def padded(self) -> Self:
        """With the first point's draws too."""
        return eqx.tree_at(lambda own: own._noise, super().padded(), with_copies(self._noise))

    def _move_directions(self) -> Directions:
        return self.bandwidth * jnp.eye(self.size, dtype=self.bandwidth.dtype)

    def _origins(self) -> Array:
        return jnp.arange(self.count, dtype=jnp.int32).repeat(self._noise.shape[1])

    @property
    def scenarios(self) -> PyTree:
        """The draws, point by point."""
        moves = self.bandwidth * self._noise.reshape(-1, self.size)
        return jax.vmap(self.moved)(take(self.points, self._origins()), moves)

    def expand(self, functions: Functions) -> Float[Array, "k count draws"]:
        """The values at every draw."""
        values = jax.vmap(functions, out_axes=1)(self.scenarios)
        return values.reshape(-1, *self._noise.shape[:2])

    def _tilted(self, model: Values, least_multiplier: Scalar | float) -> tuple[Scalar, Values]:
        """The dual at its best multiplier that is not below this one, and the draws' weights."""
        eps = jnp.finfo(model.dtype).eps
        draws = model.shape[1]
        weights = probabilities(self.weights, self.count, model.dtype)
        model = stored(jnp.where((weights[:, None] > 0) | jnp.isfinite(model), model, 0))
        tops = lax.stop_gradient(jnp.max(model, 1, keepdims=True))
        spread = lax.stop_gradient(positive_or(jnp.max(tops - model), 1))
        # No divergence exceeds log(draws). A radius above 0 keeps the tilt above 0.
        radius = jnp.where(self.radius < math.log(draws), self.radius, math.log(draws)) + eps**2
        data = _Scaled((model - tops) / spread, weights, radius)
        cap = 1 / jnp.maximum(least_multiplier / spread, eps)
        fixed, cap = lax.stop_gradient((data, cap))

        def probe(tilt: Scalar, _: None) -> Probe[None]:
            divergence, log_slope = jax.jvp(lambda t: _divergence(t, fixed), (tilt,), (tilt,))
            residual = divergence / fixed.radius - 1
            return Probe(residual, next_tilt(tilt, divergence, log_slope, fixed.radius), None)

        # No tilt below √(8·radius) reaches the radius, by Hoeffding's lemma.
        least = jnp.minimum(jnp.sqrt(8 * fixed.radius), cap)
        found = find_root(probe, 2 * least, least, cap, None)
        is_capped = (found.point >= cap) | ~(jnp.abs(found.residual) < 0.5)
        # This is 0, and carries the derivative of log(tilt) in the data.
        log_factor = implicit_root(_residual, 0 * cap, _Root(found.point, is_capped, data))
        tilt = found.point * jnp.exp(log_factor)
        value = weights @ tops[:, 0] + spread * at_minimiser(_dual, tilt, data)
        return value, weights[:, None] * jax.nn.softmax(tilt * data.losses)

    def worst(self, model: Values) -> tuple[Scalar, Adversary]:
        """One tilt for all points."""
        value, weights = self._tilted(model, 0.0)
        origins = self._origins()
        return value, Adversary(
            points=self.scenarios,
            weights=weights.ravel(),
            origins=origins,
            value_is_lower_bound=jnp.bool(False),
        )

    def within(self, model: Values, error: Scalar) -> Scalar:
        """The dual's slope in the multiplier is at most the radius, and so at most log(draws)."""
        draws = model.shape[1]
        value, _ = self._tilted(model, error / math.log(max(draws, 2)))
        return value

    def sensitivity(self, model: Values) -> tuple[Scalar, Scalar]:
        """The mean, and the draws' mean deviation from that of their point."""
        weights = probabilities(self.weights, self.count, model.dtype)
        means = jnp.mean(model, 1)
        return jnp.abs(weights @ means), weights @ jnp.mean(jnp.abs(model - means[:, None]), 1)
