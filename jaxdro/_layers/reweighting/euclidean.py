"""The Euclidean ball, by an active-set method.

On its support the worst change p − q is a line in the shortfall, and elsewhere it is −q. Given the
support, Σp = 1 and ‖p − q‖ = radius fix that line in closed form.
"""

import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from jaxdro._core.arrays import Scalar, Vector, select
from jaxdro._core.precision import tolerances
from jaxdro._layers.reweighting.envelope import Envelope, EnvelopeForm, Weights, sum_envelope
from jaxdro._layers.reweighting.interface import Ball, Sample, Search
from jaxdro._layers.reweighting.layer import exact_mean
from jaxdro._layers.simplex import project_simplex
from jaxdro._numerics.control import while_loop
from jaxdro._numerics.derivatives import clip_rounding
from jaxdro._numerics.thinning import SAMPLING_ERROR, warm_start

# Every step drops entries, and a long run needs gaps between losses that grow geometrically.
_STEP_LIMIT = 1024
# From a fair guess Newton's method takes about four steps.
_STEPS_FROM_GUESS = 6
# The least unit, as a power of the least float. Under a half, its inverse square is finite.
_LEAST_UNIT_POWER = 0.4
# If the squared mean is below this share of the mean square, the variance loses at most two digits.
_CENTRED = 0.99


class _Line(NamedTuple):
    """The change p − q = lift + slope·(centre − shortfall), wherever that leaves p ≥ 0."""

    lift: Scalar
    slope: Scalar
    centre: Scalar

    def change(self, shortfall: Array) -> Array:
        return self.lift + self.slope * (self.centre - shortfall)

    def keeps(self, shortfall: Array, weights: Array) -> Bool[Array, "..."]:
        return (shortfall == 0) | ((weights + self.change(shortfall) >= 0) & (shortfall < 2))


class _Support(NamedTuple):
    """Sums over the entries that a line keeps, and over those that it drops.

    Over the first: 1, the scaled shortfall − centre, and its square. Over the others: q and q².
    """

    size: Scalar
    offset: Scalar
    square: Scalar
    dropped: Scalar
    dropped_square: Scalar


class _Iterate(NamedTuple):
    """The active-set method between two steps.

    Attributes:
        line: The last one tried. `sums` are over its support, and `following` is tried next.
        size: That of the last support that counts towards the method's descent.
        guesses: How many more steps may follow a guessed line, before the safe start.
    """

    line: _Line
    sums: _Support
    following: _Line
    size: Scalar
    mismatch: Scalar
    steps: Int32[Array, ""]
    guesses: Int32[Array, ""]
    done: Bool[Array, ""]


class _Found(NamedTuple):
    """A line that keeps the optimal support, the sums over that, and the number of top losses."""

    line: _Line
    sums: _Support
    top_count: Scalar


def _unit(line: _Line) -> Scalar:
    """A scale for the kept shortfalls, whose squares could otherwise underflow."""
    return 1 / jnp.clip(line.centre, jnp.finfo(line.centre.dtype).tiny ** _LEAST_UNIT_POWER, 1)


def _support(sample: Sample, line: _Line) -> _Support:
    """The sums, with shortfalls measured from the line's centre, in its unit."""
    unit = _unit(line)

    def terms(shortfall: Array, weights: Array) -> _Support:
        kept = line.keeps(shortfall, weights)
        offset = jnp.where(kept, unit * (shortfall - line.centre), 0)
        dropped = jnp.where(kept, 0, weights)
        return _Support(
            size=kept.astype(offset.dtype),
            offset=offset,
            square=offset**2,
            dropped=dropped,
            dropped_square=dropped**2,
        )

    return _Support(*sample.reduce(terms, sample.shortfall, sample.weights))


def _best_line(line: _Line, sums: _Support, radius: Scalar, top_count: Scalar) -> _Line:
    """The worst case on the support in `sums`, with the constraint p ≥ 0 left out."""
    # The dropped mass is spread evenly over the support, which spends some of the radius. With
    # spread = Σ (shortfall − its mean)² there,  slope²·spread + spent = radius².
    unit = _unit(line)
    spread = sums.square - sums.offset**2 / sums.size
    spent = sums.dropped_square + sums.dropped**2 / sums.size
    left = radius**2 - spent
    sloped = (sums.size > top_count) & (spread > 0) & ((left > 0) | (spent == 0))
    root_of_left = jnp.sqrt(jnp.where(sloped & (spent > 0), left, 1))
    length = jnp.where(spent > 0, root_of_left, radius)  # √radius² has no slope at 0.
    slope = jnp.where(sloped, unit * length / jnp.sqrt(jnp.where(sloped, spread, 1)), 0)
    # What rounding takes from the new centre goes into the lift, since the size multiplies it.
    shift = sums.offset / sums.size / unit
    centre = lax.stop_gradient(jnp.maximum(line.centre + shift, 0))
    lift = sums.dropped / sums.size + slope * (shift - (centre - line.centre))
    return _Line(lift, slope, centre)


def _descend(sample: Sample, radius: Scalar, top_count: Scalar, start: _Iterate) -> _Iterate:
    """Solve without p ≥ 0, drop the entries that turn negative, and repeat.

    The worst case is the projection of q + t·losses, whose support shrinks as t grows, and each
    relaxed solve underestimates t. So from `start.line`, which keeps all, no dropped entry returns.
    From a guess they may, and only the optimality conditions end the search.
    """

    def step(iterate: _Iterate) -> _Iterate:
        line = iterate.following
        steps = iterate.steps + 1
        sums = _support(sample.at(line.centre), line)
        best = _best_line(line, sums, radius, top_count)
        # A centre far from the support's mean makes the spread cancel: move it and sum again.
        centred = sums.offset**2 <= sums.size * sums.square * _CENTRED
        recentred = _Line(line.change(best.centre), line.slope, best.centre)
        settled = ~(sums.size < iterate.size) | (best.slope == 0)
        done = (sums.size <= top_count) | (centred & settled) | (steps >= _STEP_LIMIT)
        # The line's own distance from q, and the mass that it adds.
        slope = line.slope / _unit(line)
        square = line.lift * (sums.size * line.lift - 2 * slope * sums.offset)
        distance = jnp.sqrt(square + slope**2 * sums.square + sums.dropped_square)
        added = sums.size * line.lift - slope * sums.offset - sums.dropped
        mismatch = jnp.abs(1 - radius / distance)
        optimal = centred & (mismatch + jnp.abs(added) <= tolerances(radius.dtype).noise)
        guessed = iterate.guesses > 0
        following = select(centred, best, recentred)
        return _Iterate(
            line=line,
            sums=sums,
            following=select(iterate.guesses == 1, start.line, following),
            size=jnp.where(centred & ~guessed, sums.size, iterate.size),
            mismatch=jnp.where(best.slope == 0, 0, mismatch),
            steps=steps,
            guesses=iterate.guesses - 1,
            done=jnp.where(guessed, optimal & (best.slope > 0), done),
        )

    return while_loop(lambda iterate: ~iterate.done, step, start)


def _squared_difference(p: Array, q: Array, w: Array) -> Array:
    """For p and q in units of w, so that Σ w·this is the squared distance."""
    return w * (p - q) ** 2


class L2(Ball):
    """The distributions p with ‖p − q‖₂ ≤ radius.

    >>> print(f"{jd.robust_mean([1.0, 2.0, 3.0], jd.L2(0.1)):.4f}")
    2.1414
    """

    reaches_zero_weight: ClassVar[bool] = True
    depends_on_size: ClassVar[bool] = True
    envelope_form: ClassVar[EnvelopeForm] = "sum"

    def _radius(self) -> Scalar:
        return jnp.where(self.radius < 2, self.radius, 2)

    def solve(self, sample: Sample) -> Search:
        """Find the support."""
        radius = self._radius() + float(jnp.finfo(sample.top.dtype).eps) ** 2

        def survey(d: Array, q: Array) -> tuple[Array, ...]:
            other = jnp.where(d == 0, 0, q)
            return q * d, (d == 0).astype(d.dtype), other, other**2

        mean, top_count, other, other_square = sample.reduce(
            survey, sample.shortfall, sample.weights
        )

        zero = jnp.zeros_like(radius)
        none = jnp.int32(0)
        only_top = _Line(zero - 2, zero, zero)
        nominal = _Line(zero, zero, mean)
        saturated = other**2 / top_count + other_square <= radius**2
        sums = _Support(
            size=top_count, offset=zero, square=zero, dropped=other, dropped_square=other_square
        )
        safe = _Iterate(
            line=nominal,
            sums=sums,
            following=nominal,
            size=zero + jnp.inf,
            mismatch=zero,
            steps=none,
            guesses=none,
            done=saturated,
        )

        def on_a_part() -> _Iterate:
            part = sample.thinned()
            share = math.sqrt(len(part.losses) / len(sample.losses))
            found = _descend(part, share * radius, zero, safe)
            guessed = safe._replace(following=found.line, guesses=none + _STEPS_FROM_GUESS)
            return select(found.sums.size * SAMPLING_ERROR**2 > 1, guessed, safe)

        start = warm_start(sample.losses, sample.reduce, on_a_part, safe)
        end = _descend(sample, radius, top_count, start)
        point = _Found(select(saturated, only_top, end.line), end.sums, top_count)
        return Search(point, end.steps, mismatch=end.mismatch, mean=mean)

    def probs(self, sample: Sample, point: _Found) -> Float[Array, " n"]:
        """The closed form on the support that was found."""
        sums = point.sums if sample.solving else _support(sample, point.line)
        line = _best_line(point.line, sums, self._radius(), point.top_count)
        moved = clip_rounding(sample.weights + line.change(sample.shortfall), 0, 1)
        return jnp.where(point.line.keeps(sample.shortfall, sample.weights), moved, 0)

    def smoothed_mean(self, losses: Vector, weights: Vector, error: Scalar) -> Scalar:
        """The dual, with the ball's multiplier kept at least 1/step, for step = radius²/(2·error).

        At that floor, the greatest p·losses + (radius² − ‖p − q‖²)/(2·step) is at the projection of
        q + step·losses. If that lies outside the ball, the floor does not bind.
        """
        radius = self._radius()
        step = (radius**2 + jnp.finfo(error.dtype).eps ** 2) / (2 * error)
        centred = losses - lax.stop_gradient(jnp.max(losses))
        change = project_simplex(weights + step * centred) - weights
        square = change @ change
        lagrangian = weights @ losses + change @ centred + (radius**2 - square) / (2 * step)
        exact = exact_mean(self, losses, weights)
        return jnp.where(square < radius**2, lagrangian, exact)

    def envelope(self, probs: Weights) -> Envelope:
        """Σ (p − q)² ≤ radius²."""
        radius = jnp.minimum(self.radius, 2)
        return sum_envelope(
            probs, radius**2, _squared_difference, reaches_zero_weight=self.reaches_zero_weight
        )
