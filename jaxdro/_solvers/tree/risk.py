"""One branching's risk, at all its nodes: the terms that it adds to the program of `joint.py`.

The symbols are those of that file. "Multipliers" are those of the children's rows, m = P·w·π.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxdro._core.arrays import Scalar, join, pad_last
from jaxdro._layers.reweighting.envelope import Envelope, slight_share
from jaxdro._linalg.siblings import for_children, over_siblings
from jaxdro._linalg.summaries import Compliance
from jaxdro._numerics.derivatives import safe_divide

# Up to this radius a ball's multiplier starts far too high, and cannot fall to 0.
_SMALL_RADIUS = 1e-4
# Further than this share of π, a nudge would spoil more than it mends.
_LONGEST_NUDGE = 0.3

Nodes = Float[Array, " nodes"]
Parents = Float[Array, " parents"]
Parts = Float[Array, "nodes parts"]


class RiskPoint(NamedTuple):
    """The parents' own columns and their P, and the multipliers of their children's rows."""

    columns: Float[Array, "parents n"]
    probs: Parents
    multipliers: Parts


class Distance(NamedTuple):
    """π, φ and its two derivatives."""

    ratios: Float[Array, "nodes 1"]
    value: Float[Array, "nodes 1"]
    slope: Float[Array, "nodes 1"]
    curvature: Float[Array, "nodes 1"]


def resolvable(envelope: Envelope, parent_share: Scalar, cost: Scalar) -> Envelope:
    """One parent's set, or its nominal probabilities if rounding hides how far the worst ones are.

    It does too if the parent's probability is a slight share of its weight. `cost` is typical.
    """
    if envelope.nominal is None:
        return envelope
    rounding = jnp.finfo(cost.dtype).eps
    if envelope.radius is not None:
        hidden = envelope.radius < rounding
    else:
        hidden = envelope.penalty * rounding**0.5 > cost
    hidden |= parent_share < slight_share(cost)
    nominal = jnp.where(envelope.caps[:, 0] > 0, envelope.nominal, 0)
    stand_ins = {"base": nominal, "caps": 0, "masses": 0, "radius": 1, "penalty": cost}
    fields: dict[str, Any] = {}
    for name, stand_in in stand_ins.items():
        field = getattr(envelope, name)
        if field is not None:
            fields[name] = jnp.where(hidden, jnp.asarray(stand_in, cost.dtype), field)
    return dataclasses.replace(envelope, **fields)


class Risk(eqx.Module):
    """The arrays of `envelope` have a leading axis for the parents."""

    envelope: Envelope

    @property
    def parents(self) -> int:
        """How many there are."""
        return len(self.envelope.weights)

    @property
    def count(self) -> int:
        """How many children they have in all."""
        return self.envelope.weights.size

    @property
    def parts(self) -> int:
        """How many rows each child has, and how many thresholds each parent."""
        return self.envelope.masses.shape[-1]

    @property
    def has_distance(self) -> bool:
        """Whether the set has a φ."""
        return self.envelope.distance is not None

    @property
    def has_radius(self) -> bool:
        """Whether its λ is a variable."""
        return self.envelope.radius is not None

    def _by_child(self, array: Array) -> Array:
        return array.reshape(self.count, *array.shape[2:])

    @property
    def weights(self) -> Nodes:
        """w."""
        return self._by_child(self.envelope.weights)

    @property
    def base(self) -> Nodes:
        """w·base."""
        return self.weights * self._by_child(self.envelope.base)

    @property
    def caps(self) -> Parts:
        """w·caps."""
        return self.weights[:, None] * self._by_child(self.envelope.caps)

    @property
    def nominal(self) -> Parts:
        """The π at which φ is 0."""
        assert self.envelope.nominal is not None
        return self._by_child(self.envelope.nominal)[:, None]

    def nominal_multipliers(self, of_parents: Parents) -> Parts:
        """P·w, which are the multipliers at π = 1."""
        return (for_children(of_parents, self.count) * self.weights)[:, None]

    def start(self, of_parents: Parents) -> Parts:
        """Multipliers inside the set."""
        return self.nominal_multipliers(of_parents) * self._by_child(self.envelope.start)

    def probs(self, of_parents: Parents, multipliers: Parts) -> Nodes:
        """The children's P, from their parents'."""
        return for_children(of_parents, self.count) * self.base + jnp.sum(multipliers, 1)

    def distance(self, of_parents: Parents, multipliers: Parts) -> Any:
        """The `Distance`, or None. A child that cannot get any probability has no part in it."""
        phi = self.envelope.distance
        if phi is None:
            return None
        unit = self.nominal_multipliers(of_parents)
        counts = (self.caps > 0) & (unit > 0)
        ratios = jnp.where(counts, safe_divide(multipliers, unit), 1)
        # Near 0 its Taylor polynomial stands in for φ, whose slope would fall without end. That
        # moves no more than a slight share of the probability.
        least = slight_share(ratios) * lax.stop_gradient(self.nominal)
        at = jnp.where(ratios < least, least, ratios)
        value, slope, curvature = (
            jax.vmap(function)(at[:, 0], self.nominal[:, 0], self.weights)[:, None]
            for function in (phi, jax.grad(phi), jax.grad(jax.grad(phi)))
        )
        below = ratios - at
        value = value + below * (slope + below * curvature / 2)
        slope = slope + below * curvature
        return Distance(
            ratios=ratios,
            value=jnp.where(counts, value, 0),
            slope=jnp.where(counts, slope, 0),
            curvature=jnp.where(counts, curvature, 0),
        )

    def penalties(self, of_parents: Float[Array, "parents n"]) -> Parts:
        """λ for each child: the set's own penalty, or in a ball the parent's last column."""
        penalty = of_parents[:, -1] if self.envelope.penalty is None else self.envelope.penalty
        return for_children(penalty, self.count)[:, None]

    def own_terms(self, distance: Distance | None) -> tuple[Array, Parents | float]:
        """A parent's cost-to-go has these slopes in its thresholds and λ, and this constant."""
        envelope = self.envelope
        if distance is None:
            return envelope.masses, 0.0
        # φ*(φ′(π)) = π·φ′(π) − φ(π)
        conjugates = self.weights * (distance.ratios * distance.slope - distance.value)[:, 0]
        conjugate = over_siblings(conjugates, self.parents)
        if envelope.radius is not None:
            return join(envelope.masses, (conjugate + envelope.radius)[:, None]), 0.0
        return envelope.masses, envelope.penalty * conjugate  # type: ignore[operator]

    def row_slopes(self, distance: Distance | None, width: int) -> Array:
        """Those of threshold + λ·φ′ in the parent's columns, of which there are so many."""
        slopes = jnp.eye(self.parts, dtype=self.weights.dtype)[None]
        if distance is not None and self.has_radius:
            slopes = join(jnp.ones_like(distance.slope), distance.slope)[:, None]
        return pad_last(slopes, 0, before=width - slopes.shape[-1])

    def row_constants(self, distance: Distance | None) -> Parts | float:
        """λ·φ′, if λ is fixed."""
        if distance is None or self.envelope.penalty is None:
            return 0.0
        return for_children(self.envelope.penalty, self.count)[:, None] * distance.slope

    def compliance(self, distance: Distance | None, columns: Array, of_parents: Parents) -> Any:
        """How λ·φ′(π) moves with the multipliers, through π = multiplier/(P·w); or None."""
        if distance is None:
            return None
        unit = self.nominal_multipliers(of_parents)
        own = safe_divide(self.penalties(columns) * distance.curvature, unit)
        return Compliance(own, self.weights[:, None] * distance.ratios)

    def corrected(self, old: RiskPoint, new: RiskPoint, of_parents: Parents) -> Parts:
        """The multipliers after a step, for the parents' corrected P.

        The linear model has Δπ = (Δm − w·π·ΔP)/(P·w) with the old P. If P falls, the quotient
        m/(P·w) would move much further. In a subtree that loses all its probability it would
        never settle.
        """
        before = self.distance(old.probs, old.multipliers)
        reached = safe_divide(new.multipliers, self.nominal_multipliers(new.probs))
        kept = for_children(jnp.minimum(safe_divide(new.probs, old.probs), 1), self.count)[:, None]
        unit = self.nominal_multipliers(of_parents)
        ratios = reached + (1 - kept) * (before.ratios - reached)
        radius = self.envelope.radius
        if radius is not None:
            # In a small ball λ is huge, and λ·φ′(π) would lag behind its model.
            penalty = self.penalties(new.columns)
            promised = penalty * before.slope
            promised += self.penalties(old.columns) * before.curvature * (ratios - before.ratios)
            now = self.distance(of_parents, unit * ratios)
            nudge = safe_divide(promised - penalty * now.slope, penalty * now.curvature)
            is_small = for_children(radius <= _SMALL_RADIUS, self.count)[:, None]
            ratios += jnp.where(is_small & (jnp.abs(nudge) < _LONGEST_NUDGE * ratios), nudge, 0)
        return jnp.where((self.caps > 0) & (unit > 0), unit * ratios, new.multipliers)

    def own_dual_sizes(self) -> Float[Array, "parents extras"]:
        """About what a unit of each threshold, and of λ, is worth."""
        of_thresholds = jnp.ones_like(self.envelope.masses)
        radius = self.envelope.radius
        if radius is None:
            return of_thresholds
        return join(of_thresholds, jnp.minimum(radius, jnp.sqrt(radius))[:, None])

    def excess_dual_sizes(self) -> Parts:
        """The same for the excess, in units of the weight."""
        return self._by_child(jnp.maximum(self.envelope.caps - self.envelope.start, 1))
