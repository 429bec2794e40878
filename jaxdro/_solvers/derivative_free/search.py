"""Phase 2: ways to look for a worse xi at a given x. What they find is read from the black box."""

import abc
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxdro._models.uncertainty import ROUNDED_BOUNDARY
from jaxdro._solvers.derivative_free.algebra import distances, first_apart, padded
from jaxdro._solvers.derivative_free.black_box import BlackBox
from jaxdro._solvers.derivative_free.confirmation import may_reach, search_widely
from jaxdro._solvers.derivative_free.evaluations import Matrix, Vector
from jaxdro._solvers.derivative_free.models import missing_axes
from jaxdro._solvers.derivative_free.rbf import maximise_surrogate
from jaxdro._solvers.derivative_free.sets import HostPoints, HostRegion, HostSet

# Distances in w, where the set has about unit size.
_PROBE = 1e-2  # The step of a finite difference.
_DISTINCT = 1e-3  # Nearer points count as one.
_APART = 0.1  # Nearer maximisers count as one.
_GAP = 0.4  # An unexplored gap on the boundary that is worth a call.
# Ascents on each surrogate, from its highest points.
_STARTS = 8
# Within this share of the range of the worst value, an xi may be the worst at a neighbouring
# design.
_CLOSE = 0.03
# For each function, how many maximisers are tried: of one surrogate, and in a thorough search.
_MAXIMISERS = 2
_THOROUGH_MAXIMISERS = 30
# A thorough uniform search has so many times the points of an ordinary one.
_THOROUGH_SAMPLES = 11
# Beside those for each entry of xi, the points that a surrogate holds, and that cover the set.
_SPARE_CAPACITY = 40
_SPARE_COVER = 12
# Three points along an axis show curvature.
_COVER_PER_ENTRY = 3
# An ordinary search explores with few points, since every round has one.
_ORDINARY_EXPLORED = 2
# The extreme and the inner points from which an exploring one is chosen.
_EXTREME_CANDIDATES = 16
_INNER_CANDIDATES = 4
# A top is worth a call if it is within this share of the way from the worst value to the median.
_NEAR_WORST = 0.2


class Search(abc.ABC):
    """A search that can try harder before the run is declared a success.

    What it evaluates depends on the points known at x, so it does not search a design twice.

    Attributes:
        least: How many xi a design has at least once it was searched.
    """

    least: int = 2

    @abc.abstractmethod
    def look(self, x: Vector, thresholds: Vector, thorough: bool) -> None:
        """Evaluate the xi that may be worst at x. One above a threshold is a new worst one."""

    def inherit(self, x: Vector, neighbour: Vector) -> bool:
        """Whether a thorough search at a design very near x has served for x as well."""
        return False

    def confirm(self, x: Vector, thresholds: Vector) -> None:  # noqa: B027
        """After a thorough search at x, spend spare calls on a far wider one, if there is one."""


class Exhaustive(Search):
    """Every point of a `Finite` set."""

    def __init__(self, box: BlackBox, listed: HostPoints) -> None:
        self._box = box
        self._points = listed.points
        self.least = len(np.unique(listed.points, axis=0))

    def look(self, x: Vector, thresholds: Vector, thorough: bool) -> None:
        self._box.over(x, self._points)


class Sampling(Search):
    """The paper's 2p uniform points."""

    def __init__(self, box: BlackBox, region: HostRegion, rng: np.random.Generator) -> None:
        self._box = box
        self._region = region
        self._rng = rng
        self.least = 2 * region.size

    def look(self, x: Vector, thresholds: Vector, thorough: bool) -> None:
        count = self.least * (_THOROUGH_SAMPLES if thorough else 1)
        if self._box.asked_at(x) <= count:
            count = count + 1 - self._box.asked_at(x) if thorough else count
            self._box.over(x, self._region.points(self._region.uniform(self._rng, count)))


class Delegated(Search):
    """The user's maximiser, which may call the black box at x through the function it is given."""

    def __init__(
        self,
        box: BlackBox,
        region: HostSet,
        maximiser: Callable[[Vector, Callable], Any],
    ) -> None:
        self._box = box
        self._set = region
        self._maximiser = maximiser

    def look(self, x: Vector, thresholds: Vector, thorough: bool) -> None:
        def f(xi: Any) -> float:
            value = self._box.over(x, self._checked(xi))[0, 0]
            return value if value < np.inf else np.nan

        f(self._maximiser(x, f))

    def _checked(self, given: Any) -> Matrix:
        xi = np.asarray(given, np.float64).reshape(1, -1)
        if xi.size != self._set.center.size or not self._set.contains(xi, ROUNDED_BOUNDARY)[0]:
            raise ValueError(
                f"`search` gave {given!r:.80}, expected a point of the set, of shape "
                f"{self._set.shape}."
            )
        return self._set.nearest(xi)


class Surrogate(Search):
    """Maximise a radial basis function through the values at x, and evaluate its maximisers."""

    def __init__(self, box: BlackBox, region: HostRegion, rng: np.random.Generator) -> None:
        self._box = box
        self._region = region
        self._rng = rng
        self._capacity = 2 * region.size + _SPARE_CAPACITY
        self.least = region.size + 2
        # A thorough search has so many points before it climbs, and no other search adds to them.
        self._covered = _COVER_PER_ENTRY * region.size + _SPARE_COVER

    def inherit(self, x: Vector, neighbour: Vector) -> bool:
        xi, values = self._box.seen_at(neighbour)
        if self._box.asked_at(neighbour) < self._covered or not np.all(values < np.inf):
            return False
        w = self._region.coordinates(xi)
        for column in values.T[np.ptp(values, axis=0) > 0]:
            order = np.argsort(-column, kind="stable")
            order = order[column[order] >= column.max() - _CLOSE * np.ptp(column)]
            self._box.over(x, xi[order[first_apart(w[order], _APART)]])
        return True

    def confirm(self, x: Vector, thresholds: Vector) -> None:
        search_widely(self._box, self._region, x, thresholds)

    def look(self, x: Vector, thresholds: Vector, thorough: bool) -> None:
        box = self._box
        size = self._region.size
        covered = self._covered

        def is_done() -> bool:
            return not thorough and bool(box.exceeds(x, thresholds).any())

        points, _ = self._seen(x)
        if thorough or len(points) == 0 or _missing_axes(points[1:] - points[0]):
            self._follow_slope(x, np.zeros(size))
        if is_done():
            return
        explored = covered if thorough else _ORDINARY_EXPLORED
        for _ in range(min(covered - box.asked_at(x), explored)):
            self._explore(x, inside=thorough)
        points, values = self._seen(x)
        if thorough and len(points):
            for index in np.unique(values.argmax(0)[may_reach(values, thresholds)]):
                self._follow_slope(x, points[index])
        if thorough:
            most = covered + size + _THOROUGH_MAXIMISERS * box.width
        else:
            most = min(box.asked_at(x) + _MAXIMISERS * (1 + box.width), covered)
        while box.asked_at(x) < most:
            if not self._try_maximisers(x, thresholds) or is_done():
                break

    def _evaluate(self, x: Vector, w: Matrix) -> Matrix:
        return self._box.over(x, self._region.points(w))

    def _seen(self, x: Vector) -> tuple[Matrix, Matrix]:
        """The points with values at x."""
        xi, values = self._box.seen_at(x)
        has_values = values[:, 0] < np.inf
        return self._region.coordinates(xi[has_values]), values[has_values]

    def _gaps(self, x: Vector, w: Matrix) -> Vector:
        """How far each is from all that were tried at x."""
        tried, _ = self._box.seen_at(x)
        return distances(w, self._region.coordinates(tried)).min(1, initial=np.inf)

    def _new(self, x: Vector, w: Matrix) -> Matrix:
        return w[self._gaps(x, w) > _DISTINCT]

    def _follow_slope(self, x: Vector, anchor: Vector) -> None:
        """Try the points that linear models at `anchor` hold worst, for up to p + 2 calls."""

        def around() -> tuple[Matrix, Matrix]:
            points, values = self._seen(x)
            lengths = np.linalg.norm(points - anchor, axis=1)
            order = np.argsort(lengths, kind="stable")
            near = order[lengths[order] <= 2 * _PROBE]
            steps = points[near] - points[near[:1]]
            rises = values[near] - values[near[:1]]
            apart = np.linalg.norm(steps, axis=1) > _DISTINCT
            return steps[apart], rises[apart]

        self._evaluate(x, self._new(x, anchor[None]))
        probes = anchor + np.diag(np.where(anchor > 0, -_PROBE, _PROBE))
        steps, _ = around()
        self._evaluate(x, self._new(x, probes[_missing_axes(steps)]))
        steps, rises = around()
        if len(steps):
            slopes = np.linalg.lstsq(steps, rises, _DISTINCT)[0].T
            maximisers = self._region.farthest(slopes[slopes.any(1)])
            self._evaluate(x, self._new(x, maximisers))

    def _explore(self, x: Vector, inside: bool) -> None:
        """Try the random point that is farthest from all that were tried."""
        region = self._region
        rng = self._rng
        extreme = region.extreme(rng, _EXTREME_CANDIDATES)
        candidates = np.vstack([extreme, region.uniform(rng, _INNER_CANDIDATES * inside)])
        gaps = self._gaps(x, candidates)
        if inside or gaps.max() > _GAP:
            self._evaluate(x, self._new(x, candidates[[gaps.argmax()]]))

    def _try_maximisers(self, x: Vector, thresholds: Vector) -> bool:
        """Evaluate the highest new tops of each function's surrogate. False if there are none."""
        points, values = self._seen(x)
        if len(points) < 2:
            return False
        used = self._box.used
        for column in values.T[may_reach(values, thresholds)]:
            self._evaluate(x, self._tops(x, points, column)[:_MAXIMISERS])
        return self._box.used > used

    def _tops(self, x: Vector, points: Matrix, values: Vector) -> Matrix:
        """The surrogate's local maxima that may be the worst, the highest first."""
        order = np.argsort(-values, kind="stable")
        order = order[first_apart(points[order], _DISTINCT / 2)]
        points = points[order]
        values = values[order] - values[order[0]]
        maximisers, heights = maximise_surrogate(
            self._region.chart,
            padded(points, self._capacity),
            padded(values, self._capacity, np.nan),
            np.resize(points, (_STARTS, points.shape[1])),
        )
        order = np.argsort(-heights, kind="stable")
        is_promising = heights[order] > _NEAR_WORST * np.median(values)
        maximisers = self._new(x, maximisers[order][is_promising])
        return maximisers[first_apart(maximisers, _APART)]


def _missing_axes(steps: Matrix) -> list[int]:
    steps = steps[np.linalg.norm(steps, axis=1) > _DISTINCT]
    return missing_axes(steps, np.ones(steps.shape[1], bool))
