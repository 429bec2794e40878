"""Sets whose worst case fills or drains the entries in order of loss, up to one threshold."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxdro._core.arrays import Scalar, Vector
from jaxdro._core.checks import (
    FRACTION,
    POSITIVE_FRACTION,
    Numbers,
    Parameter,
    Range,
    keywords_only,
)
from jaxdro._layers.reweighting.envelope import (
    RARE,
    REACHABLE,
    Envelope,
    EnvelopeForm,
    Part,
    Weights,
    box_envelope,
    reference_weights,
)
from jaxdro._layers.reweighting.interface import Ambiguity, Ball, Sample, Search
from jaxdro._layers.reweighting.smoothed import smoothed_max, smoothed_tail
from jaxdro._numerics.derivatives import clip_rounding, safe_divide
from jaxdro._numerics.quantile import upper_quantile


def filled_shares(
    sample: Sample, scores: Array, sizes: Array, mass: Array, threshold: Scalar
) -> Float[Array, " n"]:
    """The share of each entry's size that `mass` fills, from the highest score down."""
    above, tied = sample.reduce(
        lambda s, size: (jnp.where(s > threshold, size, 0), jnp.where(s == threshold, size, 0)),
        scores,
        sizes,
    )
    share = clip_rounding(safe_divide(mass - above, tied), 0, 1)
    return jnp.where(scores > threshold, 1, jnp.where(scores == threshold, share, 0))


class CVaR(Ambiguity):
    """mean_weight·mean + (1 − mean_weight)·(mean of the worst `tail` of the mass).

    `tail` is the share that counts, so the CVaR at confidence 0.9 is `CVaR(tail=0.1)`.

    >>> print(f"{jd.robust_mean([1.0, 2.0, 3.0, 10.0], jd.CVaR(tail=0.3)):.4f}")
    8.8333
    """

    tail: Parameter
    mean_weight: Parameter
    ranges: ClassVar[dict[str, Range]] = {"tail": POSITIVE_FRACTION, "mean_weight": FRACTION}
    envelope_form: ClassVar[EnvelopeForm] = "box"

    @keywords_only("Write jd.CVaR(tail=0.1) for the worst tenth, the CVaR at confidence 0.9.")
    def __init__(self, *, tail: Numbers, mean_weight: Numbers = 0.0) -> None:
        self._set_parameters(tail=tail, mean_weight=mean_weight)

    def solve(self, sample: Sample) -> Search:
        """Find the value at risk."""
        tail = jnp.asarray(self.tail)
        threshold, steps = upper_quantile(
            sample.losses,
            sample.weights,
            tail,
            total=jnp.ones_like(tail),
            lowest=sample.bottom,
            highest=sample.top,
            reduce=sample.reduce,
        )
        return Search(threshold, steps)

    def probs(self, sample: Sample, point: Scalar) -> Float[Array, " n"]:
        """The nominal weights, scaled up inside the tail."""
        filled = filled_shares(sample, sample.losses, sample.weights, jnp.asarray(self.tail), point)
        return sample.weights * (self.mean_weight + (1 - self.mean_weight) * (filled / self.tail))

    def smoothed_mean(self, losses: Vector, weights: Vector, error: Scalar) -> Scalar:
        """Only the tail has kinks."""
        tail_mean = smoothed_tail(losses, weights, self.tail, error)
        return self.mean_weight * (weights @ losses) + (1 - self.mean_weight) * tail_mean

    def envelope(self, probs: Weights) -> Envelope:
        """p = mean_weight·q + a part of the remaining mass, of at most that mass times q/tail."""
        weights = reference_weights(probs, RARE)
        nominal = probs / weights
        tail_weight = 1 - self.mean_weight
        base = self.mean_weight * nominal
        return box_envelope(weights, base, Part(tail_weight * nominal / self.tail, tail_weight))


class _Masses(NamedTuple):
    """The nominal mass below the greatest losses and on them, and how many of those there are."""

    below_top: Scalar
    on_top: Scalar
    top_ties: Scalar


class _Drained(NamedTuple):
    """Entries give up their mass where −loss is above the threshold."""

    threshold: Scalar
    masses: _Masses


class L1(Ball):
    """The distributions p with ‖p − q‖₁ ≤ radius. Total variation is half this distance.

    >>> print(f"{jd.robust_mean([1.0, 2.0, 3.0], jd.L1(0.2)):.4f}")
    2.2000
    """

    reaches_zero_weight: ClassVar[bool] = True
    envelope_form: ClassVar[EnvelopeForm] = "box"

    def _masses(self, sample: Sample) -> _Masses:
        def terms(shortfall: Array, weights: Array) -> tuple[Array, ...]:
            return jnp.where(shortfall == 0, 0, weights), *sample.top_terms(shortfall, weights)

        return _Masses(*sample.reduce(terms, sample.shortfall, sample.weights))

    def _moves(self, sample: Sample, total: Scalar) -> tuple[Array, Scalar]:
        """The mass that each entry can give up, and how much does move."""
        movable = jnp.where(sample.shortfall == 0, 0, sample.weights)
        return movable, jnp.where(self.radius / 2 < total, self.radius / 2, total)

    def solve(self, sample: Sample) -> Search:
        """Find the loss below which all mass is moved to the top."""
        masses = self._masses(sample)
        movable, moved = self._moves(sample, masses.below_top)
        threshold, steps = upper_quantile(
            -sample.losses,
            movable,
            moved,
            total=masses.below_top,
            lowest=-sample.top,
            highest=-sample.bottom,
            reduce=sample.reduce,
        )
        return Search(_Drained(threshold, masses), steps)

    def probs(self, sample: Sample, point: _Drained) -> Float[Array, " n"]:
        """The nominal weights, with the least losses drained into the greatest."""
        masses = point.masses if sample.solving else self._masses(sample)
        movable, moved = self._moves(sample, masses.below_top)
        drained = filled_shares(sample, -sample.losses, movable, moved, point.threshold)
        # A product, because a fused difference can leave a drained entry just below zero.
        kept = sample.weights * jnp.where(sample.shortfall == 0, 1, 1 - drained)
        return kept + moved * sample.top_share(masses.on_top, masses.top_ties)

    def smoothed_mean(self, losses: Vector, weights: Vector, error: Scalar) -> Scalar:
        """m·(the greatest loss) + (1 − m)·(the mean of the worst 1 − m), for m = radius/2."""
        moved = jnp.where(self.radius < 2, self.radius / 2, 1)
        kept = jnp.where(moved < 1, 1 - moved, 0.5)  # Any share will do if its factor is 0.
        kept_mean = smoothed_tail(losses, weights, kept, error)
        return moved * smoothed_max(losses, error) + (1 - moved) * kept_mean

    def envelope(self, probs: Weights) -> Envelope:
        """p = a part of mass radius/2 that may lie anywhere + the rest, which is at most q."""
        weights = reference_weights(probs, REACHABLE)
        nominal = probs / weights
        moved = jnp.minimum(self.radius / 2, 1)
        anywhere = Part(2 * moved / weights, moved)  # These caps never bind.
        kept = Part(nominal, 1 - moved)
        return box_envelope(weights, 0 * nominal, anywhere, kept)


class LInf(Ball):
    """The distributions p with |p − q| ≤ radius in every entry.

    >>> print(f"{jd.robust_mean([1.0, 2.0, 3.0], jd.LInf(0.1)):.4f}")
    2.2000
    """

    reaches_zero_weight: ClassVar[bool] = True
    envelope_form: ClassVar[EnvelopeForm] = "box"
    depends_on_size: ClassVar[bool] = True

    def _radius(self) -> Scalar:
        return jnp.where(self.radius < 1, self.radius, 1)

    def _room_below(self, weights: Array) -> Array:
        """How far each weight can fall, in units of the radius, so that radius 0 has a slope."""
        limited = weights <= self._radius()
        return jnp.where(limited, safe_divide(weights, jnp.where(limited, self._radius(), 1)), 1)

    def solve(self, sample: Sample) -> Search:
        """Find the loss above which entries gain the whole radius."""
        # In units of the radius: lower every entry by its `room`, and hand what that frees to the
        # greatest losses, each of which can take 1 + room.
        exists = sample.losses >= sample.bottom
        room = self._room_below(sample.weights)
        freed, count = sample.reduce(lambda r, e: (r, e.astype(r.dtype)), room, exists)
        threshold, steps = upper_quantile(
            sample.losses,
            1 + room,
            freed,
            total=freed + count,
            lowest=sample.bottom,
            highest=sample.top,
            reduce=sample.reduce,
        )
        fallen, risen = sample.reduce(
            lambda c, r: (jnp.where(c < threshold, r, 0), (c > threshold).astype(r.dtype)),
            sample.losses,
            room,
        )
        return Search((threshold, fallen >= risen), steps)

    def probs(self, sample: Sample, point: tuple[Scalar, Bool[Array, ""]]) -> Float[Array, " n"]:
        """The nominal weights, raised above the threshold and lowered below it."""
        threshold, ties_gain = point
        radius = self._radius()

        def changes(losses: Array, weights: Array) -> tuple[Array, Array]:
            fall = jnp.where(weights <= radius, weights, radius)
            change = jnp.where(losses > threshold, radius, jnp.where(losses < threshold, -fall, 0))
            room = jnp.where(ties_gain, 1, self._room_below(weights))
            return change, jnp.where(losses == threshold, room, 0)

        surplus, tied_room = sample.reduce(changes, sample.losses, sample.weights)
        change, room = changes(sample.losses, sample.weights)
        tied_change = clip_rounding(-safe_divide(surplus, tied_room), -radius, radius)
        return clip_rounding(sample.weights + change + tied_change * room, 0, 1)

    def smoothed_mean(self, losses: Vector, weights: Vector, error: Scalar) -> Scalar:
        """Lower each q as far as it can fall. The freed mass then fills a tail of the rooms."""
        radius = self._radius() + jnp.finfo(error.dtype).eps ** 2
        fall = jnp.where(weights <= radius, weights, radius)
        freed = jnp.sum(fall)
        rooms = fall + radius
        total_room = jnp.sum(rooms)
        tail_mean = smoothed_tail(losses, rooms / total_room, freed / total_room, error)
        return (weights - fall) @ losses + freed * tail_mean

    def envelope(self, probs: Weights) -> Envelope:
        """p = q − fall + a part of mass Σ fall and at most fall + radius; fall = min(q, radius)."""
        weights = reference_weights(probs, REACHABLE)
        radius = jnp.minimum(self.radius, 1)
        fall = jnp.minimum(probs, radius)
        base = (probs - fall) / weights
        return box_envelope(weights, base, Part((fall + radius) / weights, jnp.sum(fall)))
