"""The last search before a SUCCESS, among the extreme points of a large set.

A convex function has a local maximum at many vertices, and a walk among them would cost p calls a
move. So the walks run on a quadratic through the values at x, and only their best points are
evaluated. The next calls follow from the values at x alone, so a resumed run repeats no search.
"""

from typing import NamedTuple

import numpy as np

from jaxdro._solvers.derivative_free.algebra import distances, first_apart
from jaxdro._solvers.derivative_free.black_box import BlackBox
from jaxdro._solvers.derivative_free.evaluations import Matrix, Vector
from jaxdro._solvers.derivative_free.sets import HostRegion

# Up to this dimension a thorough search has more points than a box has vertices.
_FEW_ENTRIES = 4
# Beyond a quadratic's coefficients, so many points for each entry of xi may be known at x. A
# thorough search has taken about five.
_SPARE_PER_ENTRY = 8
# This bounds the time of a fit, which grows as the cube of the points.
_MOST_POINTS = 1000
# It keeps a fit regular when there are more points than coefficients. The kernel is at most 1.
_RIDGE = 1e-10
# A fit's error is this quantile of those at left-out points, which a few lone points do not move.
_ERROR_QUANTILE = 0.8
# A point is worth a call if the fit puts it within so many errors of the threshold.
_ERRORS = 4
# Nearer points count as one, where the set has about unit size.
_APART = 0.1
# For each call, so many of the highest points are compared with the known ones.
_SHORTLIST = 16
# How many walks are afforded, if a move is a formula and if it is a convex solve.
_CHEAP_WALKS = 256
_COSTLY_WALKS = 16
# A walk that is not on a box ends after so many moves, or at one that is shorter than this.
_MOST_MOVES = 30
_STILL = 1e-3


class _Quadratic(NamedTuple):
    """constant + slopeᵀw + wᵀ·hessian·w/2, which is off by about `error` at a new point."""

    constant: float
    slope: Vector
    hessian: Matrix
    error: float

    def at(self, w: Matrix) -> Vector:
        return self.constant + w @ self.slope + np.sum(w @ self.hessian * w, 1) / 2

    def gradient(self, w: Matrix) -> Matrix:
        return self.slope + w @ self.hessian


def _fit(points: Matrix, values: Matrix) -> list[_Quadratic]:
    """Through each column of values, the quadratic whose Hessian has the least Frobenius norm."""
    count, size = points.shape
    squared_radius = np.sum(points**2, 1).max()
    # q(w) = c + gᵀw + Σ λ_i·(w_iᵀw/r²)², with Σ λ_i = 0 and Σ λ_i·w_i = 0.
    kernel = (points @ points.T / squared_radius) ** 2
    tail = np.column_stack([np.ones(count), points])
    inverse = np.linalg.inv(
        np.block([[kernel + _RIDGE * np.eye(count), tail], [tail.T, -_RIDGE * np.eye(size + 1)]])
    )
    fits = []
    for column in values.T:
        # Without its constant part, which would only add rounding.
        solved = inverse[:, :count] @ (column - column.max())
        weights, constant, slope = np.split(solved, [count, count + 1])
        # Without point i, the fit would miss it by λ_i / (A⁻¹)_ii, for the inverted matrix A.
        misses = np.abs(weights) / np.maximum(np.diag(inverse)[:count], _RIDGE)
        fits.append(
            _Quadratic(
                constant=constant.item() + column.max(),
                slope=slope,
                hessian=2 * (points.T * weights) @ points / squared_radius**2,
                error=float(np.quantile(misses, _ERROR_QUANTILE)),
            )
        )
    return fits


def _walk_along_edges(fit: _Quadratic, starts: Matrix) -> Matrix:
    """The vertices of the cube that are met by going to the highest neighbour while that gains."""
    size = starts.shape[1]
    w = starts
    visited = [w]
    while len(w) and len(visited) <= 2 * size:
        # Negating w_i = ±1 changes q by 2·(H_ii − w_i·∂q/∂w_i).
        rises = 2 * (np.diag(fit.hessian) - w * fit.gradient(w))
        moved = np.where(np.arange(size) == rises.argmax(1)[:, None], -w, w)
        visited.append(moved)
        w = moved[rises.max(1) > 0]
    return np.vstack(visited)


def _walk_by_support(region: HostRegion, fit: _Quadratic, starts: Matrix) -> Matrix:
    """The extreme points that are met by full Frank–Wolfe steps while they gain."""
    w = starts
    visited = [w]
    while len(w) and len(visited) <= _MOST_MOVES:
        moved = region.farthest(fit.gradient(w))
        visited.append(moved)
        # q(b) − q(a) = (b − a)ᵀ∇q((a + b)/2).
        rises = np.sum((moved - w) * fit.gradient((moved + w) / 2), 1)
        w = moved[(rises > 0) & (np.abs(moved - w).max(1) > _STILL)]
    return np.vstack(visited)


def _rivals(
    region: HostRegion, fit: _Quadratic, starts: Matrix, known: Matrix, threshold: float, count: int
) -> Matrix:
    """At most so many new points on the fit's walks that may reach the threshold, highest first."""
    if region.sides is None:
        visited = _walk_by_support(region, fit, starts)
    else:
        visited = _walk_along_edges(fit, starts)
    heights = fit.at(visited)
    # Walks merge, and equal heights are the cheapest sign of that.
    heights, firsts = np.unique(heights, return_index=True)
    rivals = visited[firsts[heights + _ERRORS * fit.error > threshold]][::-1]
    rivals = rivals[: len(known) + _SHORTLIST * count]
    rivals = rivals[distances(rivals, known).min(1) > _APART]
    return rivals[first_apart(rivals, _APART)][:count]


def may_reach(values: Matrix, thresholds: Vector) -> np.ndarray:
    """The functions that vary by enough to reach their thresholds."""
    spreads = np.ptp(values, axis=0)
    return (spreads > 0) & (values.max(0) + spreads >= thresholds)


def search_widely(box: BlackBox, region: HostRegion, x: Vector, thresholds: Vector) -> None:
    """Evaluate extreme points until the fits rule out a higher value than the thresholds at x."""
    size = region.size
    most = min((size + 1) * (size + 2) // 2 + _SPARE_PER_ENTRY * size, _MOST_POINTS)
    while size > _FEW_ENTRIES and box.asked_at(x) < most:
        asked = box.asked_at(x)
        xi, values = (rows[:asked] for rows in box.seen_at(x))
        if not np.all(values < np.inf):  # A failed call has already ruled out a SUCCESS.
            return
        known = region.coordinates(xi)
        in_doubt = may_reach(values, thresholds)
        if not in_doubt.any():
            return
        rng = np.random.default_rng(asked)
        starts = region.extreme(rng, _COSTLY_WALKS if region.chart.error else _CHEAP_WALKS)
        fits = _fit(known, values[:, in_doubt])
        to_beat = np.maximum(thresholds, values.max(0))[in_doubt]
        count = max(size // (2 * len(fits)), 1)
        rivals = np.vstack(
            [
                _rivals(region, fit, starts, known, threshold, count)
                for fit, threshold in zip(fits, to_beat, strict=True)
            ]
        )
        if not len(rivals):
            return
        # Random points mend the fit where its own walks never lead.
        chosen = np.vstack([rivals, region.extreme(rng, size // 2)])
        chosen = chosen[first_apart(chosen, _APART) & (distances(chosen, known).min(1) > _APART)]
        box.over(x, region.points(chosen[: most - asked]))
        if box.asked_at(x) == asked:
            return
