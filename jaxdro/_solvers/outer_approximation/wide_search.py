"""A search that is too costly for every step: many more ascents, and moves between vertices.

A convex function has a local maximum at many vertices of a box. No ascent leaves one, since the
way to a higher neighbour leads downhill at first.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32

from jaxdro._core.arrays import Scalar, join, largest, positive_or
from jaxdro._models.chart import Chart, Coordinates
from jaxdro._numerics.control import fori_loop, while_loop
from jaxdro._solvers.outer_approximation.search import Height, SearchSpace, distinct_best

# Each pass goes on from the tops of the last. With a projection there are two, each of so many
# times the ascents of an ordinary search.
_PASSES = 2
_WIDTH = 8
# Without one, passes keep the ordinary width, whose compiled steps they can then share.
_NARROW_PASSES = 6
# A walk has so many moves for each coordinate. It and its choice of neighbours are cut off, so
# that the number of evaluations does not grow with the dimension.
_MOVES_PER_ENTRY = 2
_MOST_MOVES = 64
_MOST_NEIGHBOURS = 32
# A move may not be undone during the next r/4 moves, for r coordinates, or at most the next ten.
_TENURE_SHARE = 0.25
_LONGEST_TENURE = 10
# The slope counts for so little beside a vertex's coordinates that it only breaks their ties.
_TIE_BREAK = 1e-3


class Tops(NamedTuple):
    """Points and their heights, in which inf stands for NaN too."""

    points: Float[Array, "count r"]
    heights: Float[Array, " count"]


class _Passes(NamedTuple):
    number: Int32[Array, ""]
    tops: Tops


class _Walk(NamedTuple):
    """`free_at` is the move from which each coordinate may be flipped again."""

    vertex: Coordinates
    free_at: Int32[Array, " r"]
    top: Coordinates
    top_height: Scalar


def _nan_on_top(heights: Array) -> Array:
    return jnp.where(jnp.isnan(heights), jnp.inf, heights)


def _highest(tops: Tops, count: int, separation: float) -> Tops:
    best = distinct_best(tops.points, tops.heights, count, separation)
    return Tops(tops.points[best], tops.heights[best])


def _gains(height: Height, w: Coordinates) -> tuple[Coordinates, Coordinates]:
    """The slope, scaled to at most 1, and the rate at which a flip of each coordinate gains."""
    slope = jnp.nan_to_num(jax.grad(height)(w))
    slope /= positive_or(largest(slope), 1)
    return slope, jnp.where(w > 0, -slope, slope)


def _walk(height: Height, chart: Chart, start: Coordinates, start_height: Scalar) -> _Walk:
    """Tabu search: go to the highest neighbour, even if it is lower, but not straight back."""
    size = len(start)
    entries = jnp.arange(size)
    tenure = min(int(_TENURE_SHARE * size), _LONGEST_TENURE)

    def move(number: Array, walk: _Walk) -> _Walk:
        slope, gains = _gains(height, walk.vertex)
        is_free = walk.free_at <= number
        tried = entries
        if size > _MOST_NEIGHBOURS:
            _, tried = lax.top_k(jnp.where(is_free, gains, -jnp.inf), _MOST_NEIGHBOURS)
        # A vertex is the farthest point in its own direction. A neighbour's direction has one entry
        # negated, and made larger than the rest so that it prevails where entries share a budget.
        direction = walk.vertex + _TIE_BREAK * slope
        flipped = jnp.where(walk.vertex > 0, -2, 2) * positive_or(largest(direction), 1)
        directions = jnp.where(tried[:, None] == entries, flipped, direction)
        neighbours = jax.vmap(chart.farthest)(directions)
        heights = _nan_on_top(jax.vmap(height)(neighbours))
        is_new = jnp.any(neighbours != walk.vertex, 1)
        is_allowed = (is_free[tried] & is_new) | (heights > walk.top_height)
        best = jnp.argmax(jnp.where(is_allowed, heights, -jnp.inf))
        has_flipped = (neighbours[best] > 0) != (walk.vertex > 0)
        return _Walk(
            vertex=neighbours[best],
            free_at=jnp.where(has_flipped, number + 1 + tenure, walk.free_at).astype(jnp.int32),
            top=jnp.where(heights[best] > walk.top_height, neighbours[best], walk.top),
            top_height=jnp.maximum(heights[best], walk.top_height),
        )

    first = _Walk(
        vertex=start, free_at=jnp.zeros(size, jnp.int32), top=start, top_height=start_height
    )
    return fori_loop(0, min(_MOVES_PER_ENTRY * size, _MOST_MOVES), move, first)


def _reflections(height: Height, chart: Chart, tops: Tops) -> Float[Array, "count r"]:
    """Each top with the coordinate negated that leaves it highest, for an ascent to go on from."""
    entries = jnp.arange(tops.points.shape[1])

    def reflect(w: Coordinates) -> Coordinates:
        _, gains = _gains(height, w)
        _, tried = lax.top_k(gains, min(len(w), _MOST_NEIGHBOURS))
        images = jax.vmap(chart.retract)(jnp.where(tried[:, None] == entries, -w, w))
        return images[jnp.argmax(jax.vmap(height)(images))]

    return jax.vmap(reflect)(tops.points)


def search_widely(
    domain: SearchSpace,
    height: Height,
    known: Float[Array, "known r"],
    seeds: tuple[Array, Array],
    starts: int,
    separation: float,
) -> Tops:
    """The highest distinct points found. The arguments are those of an ordinary search."""
    chart = domain.chart
    assert chart is not None
    seed, number = seeds
    passes = _PASSES if chart.projects else _NARROW_PASSES
    # One smooth limit makes no vertex.
    has_vertices = len(jax.eval_shape(chart.limits, known[0])) > 1

    def one_pass(index: Array, tops: Tops) -> Tops:
        # The ordinary searches count up from 0, so these have other samples.
        own_seeds = seed, (-1 - passes * number - index).astype(number.dtype)
        if chart.projects:
            found = domain.explore(height, tops.points, own_seeds, _WIDTH * starts)
        else:
            firsts = _reflections(height, chart, tops)
            found = domain.explore(height, firsts, own_seeds, starts)
        # An ascent that has broken down says nothing of the function.
        is_finite = jnp.all(jnp.isfinite(found.points), 1)
        heights = jnp.where(is_finite, _nan_on_top(found.heights), -jnp.inf)
        # An ascent need not end above its start.
        both = Tops(join(found.points, tops.points, axis=0), join(heights, tops.heights))
        best = _highest(both, len(tops.points), separation)
        if not (chart.projects and has_vertices):
            return best
        walks = jax.vmap(lambda w, at: _walk(height, chart, w, at))(best.points, best.heights)
        return Tops(walks.top, walks.top_height)

    firsts = jnp.resize(known, (starts, known.shape[1])) if chart.projects else known
    # A loop of a fixed length would be compiled whole, and share nothing with an ordinary search.
    return while_loop(
        lambda done: done.number < passes,
        lambda done: _Passes(done.number + 1, one_pass(done.number, done.tops)),
        _Passes(jnp.int32(0), Tops(firsts, jnp.full_like(firsts[:, 0], -jnp.inf))),
    ).tops
