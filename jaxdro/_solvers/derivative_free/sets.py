"""A set as the searches see it: in NumPy, with xi flat and in float64.

A region's support points and projections come from its chart.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxdro._core.platforms import host_arithmetic
from jaxdro._models.region import Region
from jaxdro._models.sets.box import Box
from jaxdro._models.uncertainty import Uncertainty
from jaxdro._solvers.derivative_free.algebra import far_apart, on_host, padded
from jaxdro._solvers.derivative_free.charts import InvertibleChart, invertible_chart
from jaxdro._solvers.derivative_free.evaluations import SAVED_DIGITS, Matrix, Vector

# The error of a formula, in sizes of the set.
_ROUNDING = 1e-12
# A saved point may be moved by so little, which no search tells apart.
_UNNOTICED = 1e-4
# Spread points are chosen from so many times as many, and one in the second count lies inside.
_OVERSAMPLING = 4
_ONE_INSIDE = 8
# The rows of one compiled call. Most requests fit in one.
_BLOCK = 256


class HostPoints:
    """A `Finite` set."""

    def __init__(self, points: np.ndarray) -> None:
        self.shape = points.shape[1:]
        self.points = points.reshape(len(points), -1)
        self.center: Vector = self.points[0]

    def contains(self, xi: Matrix, slack: float = -_ROUNDING) -> Bool[np.ndarray, " count"]:
        """Whether each is within this relative distance of a point. A list has no inside."""
        distances = np.abs(xi[:, None] - self.points).max(2).min(1)
        return distances <= slack * np.abs(self.points).max()

    def coordinates(self, xi: Matrix) -> Matrix:
        """In which each entry spans 2."""
        spans = np.ptp(self.points, axis=0)
        return (xi - self.center) / np.where(spans > 0, spans / 2, 1)

    def nearest(self, xi: Matrix) -> Matrix:
        """The listed point nearest to each."""
        return self.points[np.abs(xi[:, None] - self.points).max(2).argmin(1)]

    def spread(self, _: np.random.Generator, count: int) -> Matrix:
        """At most so many xi that lie far apart."""
        return self.points[far_apart(self.coordinates(self.points), count)]

    def unround(self, xi: Vector) -> Vector | None:
        """The point of the set that a saved xi stands for, or None."""
        misses = np.abs(xi - self.points) - SAVED_DIGITS * np.abs(xi)
        fitting = self.points[np.all(misses <= 0, 1)]
        if not len(fitting):
            return None
        return fitting[np.abs(xi - fitting).sum(1).argmin()]


@on_host
def _first_maximisers(
    chart: InvertibleChart, slopes: Float[Array, "block r"], count: Array, weight: Array
) -> Float[Array, "block r"]:
    """Those of the first rows. `count` is an array, so that one executable serves any."""

    def fill(row: Array, found: Array) -> Array:
        return found.at[row].set(chart.maximiser(slopes[row], weight))

    return lax.fori_loop(0, count, fill, jnp.zeros_like(slopes))


class HostRegion:
    """A region in the coordinates w of its chart, of which there are `size`.

    Attributes:
        sides: The lower and upper bounds, if the region is a box. w then fills the cube [−1, 1].
    """

    def __init__(self, chart: InvertibleChart, sides: tuple[Vector, Vector] | None) -> None:
        self.chart = chart
        self.sides = sides
        self.shape = chart.center.shape
        self.center = np.asarray(chart.center).ravel()
        self.size = chart.axes.shape[1]
        self._axes = np.asarray(chart.axes)
        self._inverse = np.asarray(chart.inverse)
        self._widths = np.linalg.norm(self._axes, axis=1)

    def coordinates(self, xi: Matrix) -> Matrix:
        """w."""
        return (xi - self.center) @ self._inverse.T

    def farthest(self, slopes: Matrix) -> Matrix:
        """The w that go farthest along each slope."""
        return self._maximisers(slopes, 0.0)

    def points(self, w: Matrix) -> Matrix:
        """The xi of the set nearest to each w. Rounding does not put one outside."""
        if self.sides is not None:
            return np.clip(self.center + w @ self._axes.T, *self.sides)
        inset = max(self.chart.error, _ROUNDING)
        offsets = (1 - inset) * self._project(w) @ self._axes.T
        xi = self.center + offsets
        is_rounded_outwards = np.abs(xi - self.center) > np.abs(offsets)
        return np.where(is_rounded_outwards, np.nextafter(xi, self.center), xi)

    def nearest(self, xi: Matrix) -> Matrix:
        """The point of the set nearest to each, as measured in w."""
        return self.points(self.coordinates(xi))

    def contains(self, xi: Matrix, slack: float = -_ROUNDING) -> Bool[np.ndarray, " count"]:
        """Whether each is within `slack` sizes of the set: by default, well inside."""
        w = self.coordinates(xi)
        is_in_hull = np.ones(len(xi), bool)
        if self.size < len(self.center):
            off_hull = np.abs(xi - self.center - w @ self._axes.T)
            is_in_hull = np.all(off_hull <= slack * (np.abs(self.center) + self._widths), 1)
        if slack < 0:
            # A point on the boundary must move out by far more than the projection's error.
            w = w * (1 + max(-slack, self.chart.error**0.5))
        distances = np.abs(self._project(w) - w).max(1)
        return is_in_hull & (distances <= max(slack, self.chart.error))

    def unround(self, xi: Vector) -> Vector | None:
        """The point of the set that a saved xi stands for, or None."""
        error = SAVED_DIGITS * np.abs(xi)
        error = np.where(self._widths > 0, np.minimum(error, self._widths * _UNNOTICED), error)
        # The searches often ask for the centre, and for the sides of a box.
        landmarks = [self.center]
        if self.sides is not None:
            landmarks += list(self.points(np.outer([-1, 1], np.ones(self.size))))
        for landmark in landmarks:
            xi = np.where(np.abs(xi - landmark) <= error, landmark, xi)
        if self.contains(xi[None], 0)[0]:
            return xi
        nearest = self.nearest(xi[None])[0]
        is_near = np.all(np.abs(nearest - xi) <= error + SAVED_DIGITS * self._widths)
        return nearest if is_near else None

    def extreme(self, rng: np.random.Generator, count: int) -> Matrix:
        """Random extreme points, as w."""
        return self.farthest(rng.normal(size=(count, self.size)))

    def uniform(self, rng: np.random.Generator, count: int) -> Matrix:
        """Random w all over the set. They are uniform in a box or a ball."""
        if self.sides is not None:
            return rng.uniform(-1, 1, (count, self.size))
        return self.extreme(rng, count) * rng.uniform(size=(count, 1)) ** (1 / self.size)

    def spread(self, rng: np.random.Generator, count: int) -> Matrix:
        """At most so many xi that lie far apart, most of them extreme."""
        extreme = self.extreme(rng, _OVERSAMPLING * count)
        extreme = extreme[far_apart(extreme, count - count // _ONE_INSIDE)]
        inner = np.vstack([np.zeros(self.size), self.uniform(rng, count)])
        inner = inner[far_apart(inner, count - len(extreme))]
        return self.points(np.vstack([extreme, inner]))

    def _project(self, w: Matrix) -> Matrix:
        return self._maximisers(w, 1.0)

    def _maximisers(self, slopes: Matrix, weight: float) -> Matrix:
        found = np.empty(slopes.shape)
        for first in range(0, len(slopes), _BLOCK):
            rows = slopes[first : first + _BLOCK]
            count = len(rows)
            block = _first_maximisers(self.chart, padded(rows, _BLOCK), count, weight)
            found[first : first + count] = block[:count]
        return found


HostSet = HostPoints | HostRegion


def host_set(uncertainty: Uncertainty) -> HostSet:
    """A set of one point counts as a list."""
    uncertainty = jax.tree.map(
        lambda leaf: np.asarray(leaf, np.float64) if eqx.is_array(leaf) else leaf, uncertainty
    )
    with host_arithmetic():
        uncertainty.is_valid()  # Refuses a batch of sets.
        if not isinstance(uncertainty, Region):
            return HostPoints(np.asarray(uncertainty.scenarios))
        chart = invertible_chart(uncertainty)
    if not chart.axes.size:
        return HostPoints(np.asarray(chart.center)[None])
    # A chart gives a bound only as centre ± half-width, which rounding can put outside it.
    sides = None
    if isinstance(uncertainty, Box):
        sides = np.ravel(uncertainty.lower), np.ravel(uncertainty.upper)
    return HostRegion(chart, sides)
