"""Worst cases over a set of points, as the smooth solver sees them.

Each function's pieces are its values at a working set of points. Every evaluation searches for
worse points and exchanges them for idle ones. A fixed point misses the curvature that a worst case
gains as its maximiser follows x, so that is added to the Hessian (the method of local reduction).
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Int32

from jaxdro._core.arrays import Scalar, Vector, join, largest
from jaxdro._core.marks import apart
from jaxdro._models.chart import Coordinates
from jaxdro._models.curvature import exceeds_concavity
from jaxdro._models.uncertainty import VALUE_SHARE
from jaxdro._numerics.derivatives import safe_divide
from jaxdro._smooth.problem import Evaluation, Problem, differentiate
from jaxdro._smooth.trial import Request
from jaxdro._solvers.outer_approximation.search import SearchSpace, distinct_best
from jaxdro._solvers.statement import FlatProblem, Round

# Points nearer than this power of the machine epsilon are one local maximum.
_APART_POWER = 0.25


class WorkingSet(NamedTuple):
    """For each function, its points; when each was last of use; and its true value there.

    Attributes:
        convex: Whether some function curves upward in xi at its worst point.
        ever_convex: Whether one ever did.
    """

    points: Float[Array, "k capacity p"]
    used: Int32[Array, "k capacity"]
    values: Float[Array, "k capacity"]
    searches: Int32[Array, ""]
    convex: Bool[Array, ""]
    ever_convex: Bool[Array, ""]

    def worst(self) -> Float[Array, "k p"]:
        """Each function's worst point."""
        return self.points[jnp.arange(len(self.points)), jnp.argmax(self.values, 1)]


class Usage(NamedTuple):
    """Of one function's points: their multipliers, and the search at which each was last of use."""

    weights: Float[Array, " capacity"]
    used: Int32[Array, " capacity"]

    @classmethod
    def at_search(cls, searches: Array, weights: Array, used: Array) -> "Usage":
        """A point with a multiplier is of use now."""
        return cls(weights, jnp.where(weights > 0, searches + 1, used))

    def most_recent(self, count: int) -> Int[Array, " count"]:
        """The indices of those last of use. Greater multipliers break ties."""
        return jnp.lexsort((self.weights, self.used))[::-1][:count]


class _Exchanged(NamedTuple):
    """One function after a search: the rows at its new points, and whether it curves upward."""

    rows: Evaluation
    points: Float[Array, "capacity p"]
    used: Int32[Array, " capacity"]
    convex: Bool[Array, ""]


def nearest_shares(points: Array, weights: Array, centers: Array) -> tuple[Array, Array]:
    """The weight of the points that lie nearest to each center, and their weighted mean."""
    offsets = points - centers[:, None]
    nearest = jnp.argmin(jnp.sum(offsets**2, 2), 0) == jnp.arange(len(centers))[:, None]
    total = nearest @ weights
    moments = jnp.einsum("cj,cjp->cp", nearest * weights, offsets)
    return total, centers + safe_divide(moments, total[:, None])


@apart
def entrants(
    found: Array, heights: Array, points: Array, usage: Usage, count: int, separation: float
) -> tuple[Array, Array]:
    """The highest distinct maximisers among those `found`, and their places among the `points`.

    A maximiser replaces its *twin*, a point within the `separation`, or else the longest idle. A
    repeated maximiser goes past the end.
    """
    best = distinct_best(found, heights, count, 2 * separation)
    maxima = found[best]
    is_repeated = (best == best[0]) & (jnp.arange(count) > 0)
    past_the_end = len(usage.used)

    is_close = jnp.max(jnp.abs(maxima[:, None] - points), 2) <= separation
    has_twin = jnp.any(is_close, 1)
    twins = jnp.argmax(jnp.where(is_close, usage.weights, -1), 1)

    # The twins count as just used, so that no other maximiser takes their places.
    taken = jnp.where(has_twin, twins, past_the_end)
    used = usage.used.at[taken].set(jnp.max(usage.used) + 1, mode="drop")
    idlest_first = jnp.lexsort((usage.weights, used))
    vacant = idlest_first[jnp.cumsum(~has_twin & ~is_repeated) - 1]
    places = jnp.where(has_twin, twins, vacant)
    return maxima, jnp.where(is_repeated, past_the_end, places)


def _with_equalities(
    found: Evaluation, smooth: Callable, true: Callable, x: Vector, multipliers: Array, exact: bool
) -> Evaluation:
    """Append the rows of the `smooth` equalities, whose errors are their distance from the true."""

    def rows(x: Vector) -> tuple[Array, None]:
        # `differentiate` takes the first row for an objective.
        return jnp.append(0, smooth(x)), None

    own, _ = differentiate(rows, x, jnp.append(0, multipliers), exact)
    return Evaluation(
        values=join(found.values, own.values[1:]),
        gradients=join(found.gradients, own.gradients[1:], axis=0),
        multipliers=join(found.multipliers, multipliers),
        lagrangian_slope=found.lagrangian_slope + own.lagrangian_slope,
        hessian=jnp.add(found.hessian, own.hessian) if exact else found.hessian,  # type: ignore[arg-type]
        scales=join(found.scales, own.scales[1:]),
        errors=join(found.errors, jnp.abs(own.values[1:] - true(x))),
    )


class Exchange(eqx.Module):
    """The functions of a minimax problem.

    Attributes:
        curvature: x -> by how much of the region's bump each function is raised to be concave. One
            ascent then finds its worst case. None leaves the functions as they are.
        starts: How many ascents start from samples.
        new: How many points a search may bring in.
    """

    flat: FlatProblem
    domain: SearchSpace
    curvature: Callable[[Vector], Float[Array, " k"]] | None
    seed: Array
    starts: int = eqx.field(static=True)
    new: int = eqx.field(static=True)
    problem: Problem

    @property
    def separation(self) -> float:
        """Nearer points are one local maximum."""
        eps = float(jnp.finfo(self.flat.x0.dtype).eps)
        return 0 if self.domain.chart is None else eps**_APART_POWER

    @property
    def followed(self) -> int:
        """How many of the working set's points each search ascends from."""
        return len(self.flat.x0) + 1 + self.new if self.starts else 1

    def blank(self) -> WorkingSet:
        """The first points of a list, or else the nominal point in every place."""
        shape = 1 + self.problem.inequality_count, self.problem.pieces
        first = self.domain.origin()
        none = jnp.int32(0)
        if self.domain.points is not None:
            first = self.domain.points[: shape[1]].reshape(shape[1], -1)
        points = jnp.broadcast_to(first, (*shape, first.shape[-1]))
        used = jnp.zeros(shape, jnp.int32)
        no = jnp.bool(False)
        return WorkingSet(
            points=points,
            used=used,
            values=0 * points[..., 0],
            searches=none,
            convex=no,
            ever_convex=no,
        )

    def smoothed(self, round_: Round) -> FlatProblem:
        """The functions without their kinks."""
        return self.flat.smoothed(round_, self.domain.examples(), mixed=True)

    def dampings(self, round_: Round) -> Float[Array, " k"]:
        """A slight concave term makes a worst point move smoothly where it would jump.

        That term is damping·(1 − mean(w²)), and the damping is half the round's smoothing.
        """
        damped = (round_.number >= 0) & (self.domain.chart is not None)
        return damped * round_.t * round_.scales[: 1 + self.problem.inequality_count] / 2

    def height(self, f: Callable, index: Array, x: Vector, w: Coordinates) -> Scalar:
        """Function `index`, raised if it is to be."""
        value = f(x, self.domain.point(w))
        if self.curvature is None or self.domain.chart is None:
            return value
        return value + self.curvature(x)[index] * self.domain.chart.bump(w)

    def _curvature(
        self, height: Callable, x: Vector, maxima: Array, points: Array, weights: Array
    ) -> tuple[Array, Array | None]:
        """One function's share of the Lagrangian's Hessian, and its Hessian in w at the top."""
        hessian = jnp.zeros((len(x), len(x)), x.dtype)
        top_hessian = None
        if self.domain.chart is not None:
            weights, means = nearest_shares(points, weights, maxima)
            following = jax.vmap(lambda w: self.domain.reduced_hessian(height, x, w))(maxima)
            # Along a flat ridge of maximisers, the weighted mean has the right curvature in x.
            points = means + jnp.einsum("cpq,cq->cp", following.projector, maxima - means)
            hessian = jnp.tensordot(weights, following.curvature, 1)
            top_hessian = following.hessian[0]
        if self.problem.exact:
            hessian += jax.hessian(lambda x: weights @ jax.vmap(height, (None, 0))(x, points))(x)
        return hessian, top_hessian

    def _exchange(
        self,
        x: Vector,
        searches: Array,
        f: Callable,
        index: Array,
        points: Array,
        used: Array,
        weights: Array,
        damping: Scalar,
    ) -> _Exchanged:
        """Search, exchange and differentiate one function."""

        def height(x: Vector, w: Coordinates) -> Scalar:
            value = self.height(f, index, x, w)
            return value + damping * (1 - jnp.mean(w**2)) if self.domain.chart else value

        usage = Usage.at_search(searches, weights, used)
        known = points[usage.most_recent(self.followed)]
        found = self.domain.explore(
            lambda w: height(x, w), known, (self.seed, searches), self.starts
        )
        maxima, places = entrants(
            found.points, found.heights, points, usage, self.new, self.separation
        )

        def exchanged(both: Array) -> Array:
            return both[: len(points)].at[places].set(both[len(points) :], mode="drop")

        # The multipliers belong to the old points, so those are differentiated beside the new.
        both = join(points, maxima, axis=0)
        values, gradients = jax.vmap(jax.value_and_grad(height), (None, 0))(x, both)
        hessian, top_hessian = self._curvature(height, x, maxima, points, weights)
        # With the heights, so that a NaN that only the search has met does not pass unseen.
        top = jnp.max(found.heights)
        bottom = jnp.min(join(values, found.heights))
        scale = jnp.maximum(top - bottom, VALUE_SHARE * jnp.abs(top))
        convex = jnp.bool(False)
        if self.curvature is not None and top_hessian is not None:
            convex = exceeds_concavity(top_hessian, scale + largest(gradients * x))
        rows = Evaluation(
            values=exchanged(values),
            gradients=exchanged(gradients),
            multipliers=weights,
            lagrangian_slope=weights @ gradients[: len(points)],
            hessian=hessian,
            scales=scale,
            errors=found.deficit,
        )
        used = usage.used.at[places].set(searches + 1, mode="drop")
        return _Exchanged(rows=rows, points=exchanged(both), used=used, convex=convex)

    def __call__(self, round_: Round, request: Request) -> tuple[Evaluation, WorkingSet]:
        """Evaluate what is asked for."""
        x = request.x
        multipliers = request.multipliers
        working = request.carry
        flat = self.smoothed(round_)
        count = working.used.size
        indices = jnp.arange(len(working.used))
        dampings = self.dampings(round_)
        each = flat.for_each(
            functools.partial(self._exchange, x, working.searches),
            indices,
            working.points,
            working.used,
            multipliers[:count].reshape(working.used.shape),
            dampings,
        )

        def unsmoothed(f: Callable, index: Array, points: Array) -> Array:
            return jax.vmap(lambda w: self.height(f, index, x, w))(points)

        rows = each.rows
        true = self.flat.for_each(unsmoothed, indices, each.points)
        smoothing_errors = jnp.abs(jnp.max(rows.values, 1) - jnp.max(true, 1))
        found = Evaluation(
            values=rows.values.ravel(),
            gradients=rows.gradients.reshape(count, -1),
            multipliers=multipliers[:count],
            lagrangian_slope=rows.lagrangian_slope.sum(0),
            hessian=rows.hessian.sum(0),
            scales=rows.scales,
            errors=rows.errors + dampings + smoothing_errors,
        )
        if self.problem.equality_count:
            found = _with_equalities(
                found,
                flat.equalities,
                self.flat.equalities,
                x,
                multipliers[count:],
                self.problem.exact,
            )
        convex = jnp.any(each.convex)
        return found, WorkingSet(
            points=each.points,
            used=each.used,
            values=true,
            searches=working.searches + 1,
            convex=convex,
            ever_convex=convex | working.ever_convex,
        )
