"""Reweighting sets as constraints that an interior-point method can take scenario by scenario.

Probabilities are written p = w·(base + Σₖ πₖ), for positive reference weights w. Each part πₖ lies
between 0 and a cap and has a given mass, and the first may be bound by Σ w·φ(π) ≤ radius, or
charged a price for that sum. No derivative passes through w, on which nothing depends in the end.
"""

import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxdro._core.arrays import Scalar
from jaxdro._layers.reweighting.divergence_ball import DivergenceBall
from jaxdro._layers.reweighting.divergences import KL, Burg, Hellinger, NeymanChi2, PearsonChi2
from jaxdro._layers.reweighting.euclidean import L2
from jaxdro._layers.reweighting.interface import Ambiguity
from jaxdro._layers.reweighting.penalties import Penalty
from jaxdro._layers.reweighting.phi import PhiDivergence
from jaxdro._layers.reweighting.polyhedral import L1, CVaR, LInf
from jaxdro._numerics.derivatives import clip_rounding

Weights = Float[Array, " scenarios"]
Distance = Callable[[Array, Array, Array], Array]
"""(π, the nominal π, w) -> φ, entry by entry. It and its slope vanish at the nominal π."""


class Envelope(eqx.Module):
    """A set in that form. `start` is a π between 0 and the caps, and `nominal` the center of φ."""

    weights: Weights
    base: Weights
    caps: Float[Array, "scenarios parts"]
    masses: Float[Array, " parts"]
    start: Float[Array, "scenarios parts"]
    nominal: Weights | None = None
    radius: Scalar | None = None
    price: Scalar | None = None
    distance: Distance | None = eqx.field(static=True, default=None)

    def in_units(self, cost_unit: Scalar) -> "Envelope":
        """The same, for costs that are measured in this unit."""
        if self.price is None:
            return self
        price = jnp.minimum(self.price / cost_unit, _slight(self.weights) ** -0.8)
        return dataclasses.replace(self, price=price)


def _slight(array: Array) -> float:
    """A share of probability that changes no value beyond the solver's tolerance."""
    return 1e-9 if array.dtype == jnp.float64 else 1e-5


def _reference(probs: Weights) -> tuple[Weights, Weights]:
    """Weights that give a rare scenario its say in the barrier, and probs in their units."""
    weights = lax.stop_gradient(jnp.maximum(probs, 0.01 / len(probs)))
    return weights, clip_rounding(probs / weights, _slight(probs), jnp.inf)


def _boxes(weights: Weights, base: Weights, *parts: tuple[Weights, Scalar]) -> Envelope:
    """From (caps, mass) pairs, loosened slightly so that each has an interior."""
    caps, masses = (jnp.stack(column, -1) for column in zip(*parts, strict=True))
    masses = clip_rounding(masses, _slight(weights), jnp.inf)
    caps = clip_rounding(caps * (1 + _slight(weights)), 2 * _slight(weights), jnp.inf)
    return Envelope(weights, base, caps, masses, jnp.minimum(masses, 0.9 * caps))


def nominal_envelope(probs: Weights) -> Envelope:
    """The probabilities themselves. Each scenario is then solved to the same relative accuracy."""
    none = jnp.zeros((len(probs), 0), probs.dtype)
    weights = lax.stop_gradient(jnp.maximum(probs, _slight(probs) / len(probs)))
    return Envelope(weights, clip_rounding(probs / weights, 1, 1), none, none[0], none)


@functools.singledispatch
def envelope_of(risk: Ambiguity, probs: Weights) -> Envelope:
    """The set around these nominal probabilities."""
    raise TypeError(f"{type(risk).__name__} couples the scenarios, and has no such form.")


def has_envelope(risk: Ambiguity) -> bool:
    """Whether `envelope_of` can treat the set."""
    return envelope_of.dispatch(type(risk)) is not envelope_of.dispatch(Ambiguity)


@envelope_of.register
def _cvar(risk: CVaR, probs: Weights) -> Envelope:
    # No scenario gains more than a factor of 1/tail, so a rare one needs no more say than that.
    least = _slight(probs) * jnp.maximum(risk.tail, 0.01) / len(probs)
    weights = lax.stop_gradient(jnp.maximum(probs, least))
    nominal, rest = clip_rounding(probs / weights, 1, 1), 1 - risk.mean_weight
    return _boxes(weights, risk.mean_weight * nominal, (rest * nominal / risk.tail, rest))


@envelope_of.register
def _l1(risk: L1, probs: Weights) -> Envelope:
    (weights, nominal), moved = _reference(probs), jnp.minimum(risk.radius / 2, 1)
    return _boxes(weights, 0 * nominal, (2 * moved / weights, moved), (nominal, 1 - moved))


@envelope_of.register
def _linf(risk: LInf, probs: Weights) -> Envelope:
    (weights, _), radius = _reference(probs), jnp.minimum(risk.radius, 1)
    fall = jnp.minimum(probs, radius)
    return _boxes(weights, (probs - fall) / weights, ((fall + radius) / weights, jnp.sum(fall)))


def _ball(kind: type[Ambiguity], probs: Weights, radius: Scalar) -> Envelope:
    (weights, _), slight = _reference(probs), _slight(probs)
    nominal, caps = probs / weights, 2 / weights
    radius = jnp.clip(radius, slight**1.5, 1 / slight)
    if kind.reaches_zero_weight:
        start = jnp.maximum(nominal, jnp.minimum(radius, 0.1))
    else:
        # A divergence would multiply even a slight probability, so a cap holds it down.
        start = nominal = jnp.where(probs > 0, jnp.maximum(nominal, slight**3), slight)
        caps = jnp.where(probs > 0, caps, 2 * slight)
    parts = caps[:, None], jnp.ones(1, probs.dtype), start[:, None]
    return Envelope(weights, 0 * probs, *parts, nominal, radius, distance=_distance(kind))


@functools.cache
def _distance(kind: type[Ambiguity]) -> Distance:
    if issubclass(kind, PhiDivergence):
        return lambda p, q, w: q * kind.centred(p / q)
    return next(distance for base, distance in _DISTANCES.items() if issubclass(kind, base))


def _log_ratio(p: Array, q: Array) -> Array:
    q = jnp.where(q > 0, q, 1)
    near = jnp.abs(p - q) < q / 2
    return jnp.where(near, jnp.log1p(jnp.where(near, (p - q) / q, 0)), jnp.log(p / q))


_DISTANCES: dict[type, Distance] = {
    KL: lambda p, q, w: p * _log_ratio(p, q) - (p - q),
    Burg: lambda p, q, w: (p - q) - q * _log_ratio(p, q),
    Hellinger: lambda p, q, w: (jnp.sqrt(p) - jnp.sqrt(q)) ** 2,
    PearsonChi2: lambda p, q, w: (p - q) ** 2 / q,
    NeymanChi2: lambda p, q, w: (p - q) ** 2 / p,
    L2: lambda p, q, w: w * (p - q) ** 2,
}


@envelope_of.register
def _divergence(risk: DivergenceBall, probs: Weights) -> Envelope:
    return _ball(type(risk), probs, risk.capped(probs).radius)


@envelope_of.register
def _euclidean(risk: L2, probs: Weights) -> Envelope:
    return _ball(type(risk), probs, jnp.minimum(risk.radius, 2) ** 2)


@envelope_of.register
def _penalised(risk: Penalty, probs: Weights) -> Envelope:
    ball = _ball(risk.ball, probs, jnp.ones_like(risk.strength))
    return dataclasses.replace(ball, radius=None, price=risk.strength)
