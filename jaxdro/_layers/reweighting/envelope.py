"""Risk envelopes: sets as constraints that an interior-point method takes scenario by scenario.

Probabilities are written p = w·(base + Σₖ πₖ), for positive reference weights w. Each part has

    0 ≤ πₖ ≤ capₖ,        Σ w·πₖ = massₖ.

A "box" is no more than that. A "sum" has one part, which is bound by Σ w·φ(π) ≤ radius, or charged
penalty·Σ w·φ(π). No derivative passes through w, on which nothing depends in the end.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxdro._core.arrays import Scalar

Weights = Float[Array, " scenarios"]
EnvelopeForm = Literal["box", "sum"]
DistanceTerm = Callable[[Array, Array, Array], Array]
"""(π, the nominal π, w) -> φ, for one entry. It and its slope vanish at the nominal π."""

# The least reference weight, as a share of the uniform probability: of a scenario that keeps about
# its probability, and of one that a set may give any.
RARE = 1e-4
REACHABLE = 1e-2
# The start lies strictly inside: below this share of its cap, and in a large ball above the second.
_BELOW_CAP = 0.9
_LEAST_START = 0.1


class Envelope(eqx.Module):
    """A set in that form. `start` is a π between 0 and the caps, and `nominal` the center of φ."""

    weights: Weights
    base: Weights
    caps: Float[Array, "scenarios parts"]
    masses: Float[Array, " parts"]
    start: Float[Array, "scenarios parts"]
    nominal: Weights | None = None
    radius: Scalar | None = None
    penalty: Scalar | None = None
    distance: DistanceTerm | None = eqx.field(static=True, default=None)


class Part(NamedTuple):
    """0 ≤ π ≤ caps and Σ w·π = mass."""

    caps: Weights
    mass: Scalar


def slight_share(array: Array) -> float:
    """A share of probability that changes no value beyond the solver's tolerance."""
    return 1e-9 if array.dtype == jnp.float64 else 1e-5


def reference_weights(probs: Weights, least: float) -> Weights:
    """w = max(probs, least/count). They weight the barrier, where a rare scenario needs a say."""
    return lax.stop_gradient(jnp.maximum(probs, least / len(probs)))


def nominal_envelope(probs: Weights) -> Envelope:
    """The probabilities themselves. Each scenario is then solved to the same relative accuracy."""
    no_parts = jnp.zeros((len(probs), 0), probs.dtype)
    weights = reference_weights(probs, RARE)
    return Envelope(
        weights=weights, base=probs / weights, caps=no_parts, masses=no_parts[0], start=no_parts
    )


def box_envelope(weights: Weights, base: Weights, *parts: Part) -> Envelope:
    """The p = weights·(base + Σₖ πₖ), with one πₖ in each part."""
    caps = jnp.stack([part.caps for part in parts], -1)
    masses = jnp.stack([part.mass for part in parts], -1)
    start = jnp.minimum(masses, _BELOW_CAP * caps)
    return Envelope(weights=weights, base=base, caps=caps, masses=masses, start=start)


def sum_envelope(
    probs: Weights, radius: Scalar, distance: DistanceTerm, *, reaches_zero_weight: bool
) -> Envelope:
    """The p = w·π with Σ w·distance(π, probs/w, w) ≤ radius.

    `distance` is static, so it must be the same function at every call, and hold no array.
    """
    weights = reference_weights(probs, REACHABLE)
    slight = slight_share(probs)
    nominal = probs / weights
    caps = 2 / weights  # p ≤ 2 never binds.
    radius = jnp.minimum(radius, 1 / slight)
    if reaches_zero_weight:
        start = jnp.maximum(nominal, jnp.minimum(radius, _LEAST_START))
    else:
        # A cap of 0 takes a scenario out of the distance too.
        nominal = jnp.where(probs > 0, jnp.maximum(nominal, slight**3), 1)
        start = nominal
        caps = jnp.where(probs > 0, caps, 0)
    return Envelope(
        weights=weights,
        base=0 * probs,
        caps=caps[:, None],
        masses=jnp.ones(1, probs.dtype),
        start=start[:, None],
        nominal=nominal,
        radius=radius,
        distance=distance,
    )
