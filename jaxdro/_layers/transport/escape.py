"""What a vanishing mass gains by going ever further: the loss's growth rate at infinity.

The multiplier of the budget is at least that rate, which for a convex loss at order 1 is its
Lipschitz constant. If the rate itself grows, the worst case is infinite.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32, PyTree

from jaxdro._convex import check
from jaxdro._core.arrays import Scalar, Vector, select
from jaxdro._layers.reweighting.smoothed import smoothed_max
from jaxdro._layers.transport.norms import Each, Moves, dot, dual_norm, length, steepest, usable
from jaxdro._layers.transport.problem import Regularisation, Transport
from jaxdro._numerics.control import any_member, fori_loop, only_if, while_loop
from jaxdro._numerics.derivatives import safe_divide, variation
from jaxdro._trace.pieces import index_at, single_indices, with_index

# Rounds of a power iteration for the best ray. A turn that lowers the rate is tried again shorter.
_ROUNDS = 16
_SHORTER = 0.25
# A rate that still rises by this factor has no limit.
_GROWTH = 1.005
# Where a loss overflows, rounding spoils its last values. Its slopes are taken at these shares.
_NEAR_EDGE = 0.94, 0.97
# The factors by which a ray is followed further, if it has no edge and if it has one.
_FURTHER = 1e3
_NEARER_EDGE = 1.1
# An escaping atom tries so many distances, each twice the last: more than float64 has bits.
_DOUBLINGS = 60
# Values are taken at this power of the greatest float, as far away as can be squared. Slopes lose
# their digits there, so they are taken at the second power of 1/eps.
_FARTHEST_POWER = 0.45
_SLOPE_POWER = 0.6
# Near an edge the rate itself is a slope, so another must match it to this power of the epsilon.
# The first try is at the second share of the way to the edge.
_EDGE_POWER = 0.75
_FIRST_SHARE = 1 / 16


class Rays(NamedTuple):
    """For each atom a unit heading, its rate, and a distance at which the slope shows that rate.

    `aligned` says that the rate is the dual norm of the slope there.
    """

    headings: Moves
    distances: Each
    rates: Each
    aligned: Bool[Array, "n atoms"]
    unbounded: Bool[Array, ""]


class _Bracket(NamedTuple):
    """The loss is finite at the distance `low`. `high` is the farthest at which it may be."""

    low: Each
    trial: Each
    high: Each


class _Heading(NamedTuple):
    """A unit move, the slope far along it, and their product."""

    direction: Moves
    slopes: Moves
    rate: Float[Array, "n atoms 1"]


class _Turning(NamedTuple):
    """The next trial mixes `share` of the steepest move into the best heading."""

    best: _Heading
    share: Float[Array, "n atoms 1"]


class _Following(NamedTuple):
    """`is_short` says that the slope at this distance does not show the ray's rate yet."""

    distances: Each
    slopes: Moves
    is_short: Bool[Array, "n atoms"]


def _far_slopes(problem: Transport, headings: Moves, distances: Each) -> Moves:
    """Per unit of cost: ∇loss(t·heading)/(order·t^(order − 1)), at the distance t."""
    order = int(problem.move_set.order)
    distances = distances[..., None]
    return problem.slopes(headings * distances) / (order * distances ** (order - 1))


def _finite_reach(problem: Transport, headings: Moves, top: Scalar) -> Each:
    """`top`, or just short of the *edge* where the loss stops being finite."""

    def bisect(bracket: _Bracket) -> _Bracket:
        finite = jnp.isfinite(problem.values(headings * bracket.trial[..., None]))
        low = jnp.where(finite, bracket.trial, bracket.low)
        high = jnp.where(finite, bracket.high, bracket.trial)
        return _Bracket(low, jnp.sqrt(low * high), high)

    def is_wide(bracket: _Bracket) -> Bool[Array, ""]:
        return jnp.any(bracket.high > _GROWTH * bracket.low)

    high = jnp.full(headings.shape[:-1], top)
    start = _Bracket(low=jnp.full_like(high, jnp.finfo(high.dtype).eps), trial=high, high=high)
    return while_loop(is_wide, bisect, start).low


def _best_headings(problem: Transport, first: Moves, distance: Scalar) -> Moves:
    """Each turns towards the steepest move at its far end."""
    move_set = problem.move_set

    def turn(_: Array, turning: _Turning) -> _Turning:
        best = turning.best
        share = turning.share
        target = steepest(usable(best.slopes, move_set.ways), move_set.norm)
        mixed = (1 - share) * best.direction + share * target
        direction = safe_divide(mixed, length(mixed, move_set.norm)[..., None])
        slopes = _far_slopes(problem, direction, _finite_reach(problem, direction, distance))
        trial = _Heading(direction, slopes, jnp.sum(slopes * direction, -1, keepdims=True))
        better = (trial.rate >= best.rate) & jnp.any(mixed != 0, -1, keepdims=True)
        share = jnp.where(better, jnp.minimum(2 * share, 1), _SHORTER * share)
        return _Turning(select(better, trial, best), share)

    one = jnp.ones_like(first[..., :1])
    start = _Turning(_Heading(direction=first, slopes=first, rate=-jnp.inf * one), share=one)
    return fori_loop(0, _ROUNDS, turn, start).best.direction


def _last_rates(
    problem: Transport, headings: Moves, reach: Each, edged: Bool[Array, "n atoms"]
) -> tuple[Each, Each]:
    """The rates at each ray's end and a little before: by secants, or near an edge by slopes."""
    ends = jnp.stack([reach, reach / 2, reach / 4])
    values = jax.vmap(problem.values)(ends[..., None] * headings)
    secants = jnp.diff(values, axis=0) / jnp.diff(ends ** int(problem.move_set.order), axis=0)

    def slopes(reach: Each) -> Array:
        near = jnp.stack([share * reach for share in reversed(_NEAR_EDGE)])
        far_slopes = jax.vmap(lambda at: _far_slopes(problem, headings, at))(near)
        return dot(far_slopes, headings)

    by_slopes = only_if(any_member(edged), slopes, reach, secants)
    last, earlier = jnp.where(edged, by_slopes, secants)
    return last, earlier


def find_rays(problem: Transport, accuracy: Regularisation, affine: bool) -> Rays:
    """Along each atom's slope and, unless its piece is `affine`, against it."""
    move_set = problem.move_set
    limits = jnp.finfo(problem.weights.dtype)
    slopes = problem.slopes(problem.still)
    if not affine:
        slopes = problem.sloped(slopes)
        slopes = jnp.concatenate([slopes, -slopes], 1)
    top = jnp.asarray(limits.max**_FARTHEST_POWER, slopes.dtype)
    far = jnp.minimum(problem.origin_distance * limits.eps**-_SLOPE_POWER, top)
    headings = steepest(usable(slopes, move_set.ways), move_set.norm)
    if not affine and problem.size > 1:
        headings = _best_headings(problem, headings, far)

    reach = _finite_reach(problem, headings, top)
    edged = reach < top
    last, earlier = _last_rates(problem, headings, reach, edged)
    counted = (problem.weights > 0)[:, None] & jnp.isfinite(last - earlier)
    most = jnp.max(last, where=counted, initial=0)
    before = jnp.max(earlier, where=counted, initial=0)
    slight = math.sqrt(limits.eps)
    unbounded = (most > _GROWTH * before) & (most > slight * accuracy.scale) & problem.has_radius
    has_limit = counted & (last <= _GROWTH * earlier) & (earlier <= _GROWTH * last)
    rates = jnp.where(has_limit, last, 0)

    # No further than is needed, so that second derivatives are finite too.
    factors = jnp.where(edged, _NEARER_EDGE, _FURTHER)
    end = _NEAR_EDGE[1] * reach
    tolerance = jnp.where(edged, limits.eps**_EDGE_POWER, slight) * rates

    def go_further(ray: _Following) -> _Following:
        distances = jnp.minimum(jnp.where(ray.is_short, factors, 1) * ray.distances, end)
        slopes = _far_slopes(problem, headings, distances)
        differs = jnp.abs(dot(slopes, headings) - rates) > tolerance
        return _Following(distances, slopes, is_short=differs & (rates > 0) & (distances < end))

    start = _Following(
        distances=jnp.where(edged, reach * _FIRST_SHARE, far / _FURTHER),
        slopes=headings,
        is_short=jnp.ones_like(counted),
    )
    followed = while_loop(lambda ray: jnp.any(ray.is_short), go_further, start)
    tangent = dual_norm(followed.slopes, move_set.norm, None, move_set.ways)
    aligned = counted & jnp.isfinite(tangent) & (jnp.abs(rates - tangent) <= 2 * slight * tangent)
    return Rays(
        headings=headings,
        distances=followed.distances,
        rates=rates * jnp.isfinite(tangent),
        aligned=aligned,
        unbounded=unbounded,
    )


def _with_index_held(problem: Transport) -> Transport:
    """At order 1, the same slopes far away, whose derivatives do not move a loss's single index.

    The loss is straight there, so that changes nothing but the rounding. The index is huge, and
    would multiply the rounding errors of the loss's own higher derivatives.
    """
    function = problem.function
    places = single_indices(function)
    if problem.move_set.order != 1 or not places:
        return problem

    def held(row: PyTree, move: Vector) -> Scalar:
        index = functools.partial(index_at, function, places[-1], row)
        straightened = lax.stop_gradient(index(move)) + jax.grad(index)(move) @ variation(move)
        return with_index(function, places[-1], straightened, row, move)

    return problem.restated(held, problem.rows)


def escape_rate(problem: Transport, rays: Rays, accuracy: Regularisation) -> Scalar:
    """The greatest rate, with its derivatives.

    A rate is the greatest slopeᵀheading over unit headings. So by Danskin's theorem it moves as the
    far slope's dual norm does, where the ray attains that.
    """
    move_set = problem.move_set
    error = None if accuracy.error is None else accuracy.width
    used = rays.aligned | (rays.rates > 0)
    headings = jnp.where(used[..., None], rays.headings, 0)
    slopes = _far_slopes(_with_index_held(problem), headings, rays.distances)
    # A ray that is not the steepest has the derivatives of the slope along it.
    along = dot(slopes, headings)
    along = jnp.where(used, rays.rates + variation(along), 0)
    steepest_rates = dual_norm(slopes, move_set.norm, error, move_set.ways)
    rates = jnp.where(rays.aligned, steepest_rates, along).ravel()
    return jnp.max(rates) if error is None else smoothed_max(rates, error)


def escaping_atom(
    problem: Transport,
    rays: Rays,
    budget: Scalar,
    losses: Float[Array, " n"],
    accuracy: Regularisation,
) -> tuple[Int32[Array, ""], Vector, Scalar]:
    """The point, move and mass that spend `budget`: no further than it takes to near the rate.

    `losses` are those of each point's mass where it would else be.
    """
    order = problem.move_set.order
    weights = problem.weights
    rate = jnp.max(rays.rates)
    tolerance = check.accuracy(rate.dtype).accept * accuracy.scale
    # A mass m at the distance t spends m·t^order. Of the rays with the greatest rate, take that
    # which gains most if its point's whole mass moves.
    nearest = safe_divide(budget, weights)[:, None] ** (1 / order)
    moved_losses = problem.values(nearest[..., None] * rays.headings)
    gains = weights[:, None] * (moved_losses - losses[:, None])
    gains = jnp.nan_to_num(gains, nan=-jnp.finfo(rate.dtype).max, posinf=0)
    best = jnp.argmax(jnp.where(rays.rates >= rate - tolerance / 2, gains, -jnp.inf))
    point, atom = (index.astype(jnp.int32) for index in jnp.unravel_index(best, gains.shape))
    row: PyTree = jax.tree.map(lambda leaf: leaf[point], problem.rows)

    distances = nearest[point, 0] * jnp.exp2(jnp.arange(_DOUBLINGS, dtype=rate.dtype))
    moves = distances[:, None] * rays.headings[point, atom]
    masses = safe_divide(budget, distances ** int(order))
    gains = masses * (jax.vmap(problem.function, (None, 0))(row, moves) - losses[point])
    # Gains are capped just below their limit, so the first distance that comes so near wins.
    capped = jnp.minimum(gains, rate * budget - tolerance)
    chosen = jnp.argmax(jnp.where(jnp.isfinite(gains), capped, -jnp.inf))
    return point, moves[chosen], jnp.minimum(masses[chosen], weights[point])
