"""The worst cases of maxima of affine functions, in CVXPY, as their papers state them.

Each takes the pieces' levels and slopes, and returns an expression with its constraints.
"""

from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

Bound = tuple[Any, list]
Worst = Callable[[Sequence, Sequence], Bound]


def over_vertices(vertices: np.ndarray) -> Worst:
    return lambda levels, slopes: (
        cp.max(cp.hstack([a + vertices @ b for a, b in zip(levels, slopes, strict=True)])),
        [],
    )


def over_ellipsoid(center: np.ndarray, axes: np.ndarray, box: tuple | None = None) -> Worst:
    """With a box (lower, upper), over their intersection."""

    def worst(levels: Sequence, slopes: Sequence) -> Bound:
        tops = []
        for a, b in zip(levels, slopes, strict=True):
            part, reach = _through_box(box, len(center))
            tops.append(a + reach + center @ (b - part) + cp.norm(axes.T @ (b - part)))
        return cp.max(cp.hstack(tops)), []

    return worst


def _through_box(box: tuple | None, size: int) -> tuple[Any, Any]:
    """A free direction in which the box is bounded, and how far it reaches there."""
    direction = np.zeros(size)
    reach = 0
    for side, sign in zip(box or (), (-1, 1), strict=False):
        is_finite = np.isfinite(side) + np.zeros(size, bool)
        push = cp.multiply(sign * is_finite, cp.Variable(size, nonneg=True))
        direction = direction + push
        reach = reach + np.where(is_finite, side, 0) @ push
    return direction, reach


def over_second_moments(
    mean: np.ndarray, axes: np.ndarray, upper: np.ndarray, box: tuple | None = None
) -> Worst:
    """Delage and Ye's (6), where the mean moves by axes·w with ‖w‖ ≤ 1."""
    size = len(mean)

    def worst(levels: Sequence, slopes: Sequence) -> Bound:
        Q = cp.Variable((size, size), symmetric=True)
        q = cp.Variable(size)
        r = cp.Variable()
        rows = []
        for a, b in zip(levels, slopes, strict=True):
            part, reach = _through_box(box, size)
            edge = cp.reshape((q - b + part) / 2, (size, 1), "C")
            corner = cp.reshape(r - a - reach, (1, 1), "C")
            rows.append(cp.bmat([[Q, edge], [edge.T, corner]]) >> 0)
        second = cp.trace((upper + np.outer(mean, mean)) @ Q)
        return r + second + mean @ q + cp.norm(axes.T @ (q + 2 * Q @ mean)), rows

    return worst


def over_ball(
    points: np.ndarray, radius: float, order: float, norm: float, box: tuple | None = None
) -> Worst:
    """Mohajerin Esfahani and Kuhn's (11), and its like for the orders 2 and inf."""
    dual = {1: "inf", 2: 2, np.inf: 1}[norm]

    def worst(levels: Sequence, slopes: Sequence) -> Bound:
        price = cp.Variable(nonneg=True)
        tops = cp.Variable(len(points))
        rows = []
        for point, top in zip(points, tops, strict=True):
            for a, b in zip(levels, slopes, strict=True):
                part, reach = _through_box(box, len(point))
                length = cp.Variable()
                rows.append(cp.norm(b - part, dual) <= length)
                gain = cp.quad_over_lin(length, 4 * price) if order == 2 else 0
                gain += radius * length if order == np.inf else 0
                rows.append(a + point @ (b - part) + reach + gain <= top)
                rows += [length <= price] if order == 1 else []
        budget = 0 if order == np.inf else radius**order
        return budget * price + cp.sum(tops) / len(points), rows

    return worst


def least(objective: Any, constraints: list) -> float:
    """To about nine digits, by the second solver if the first falls short of that.

    With semidefinite cones Clarabel gives only seven, so there SCS comes first.
    """
    problem = cp.Problem(cp.Minimize(objective), constraints)
    clarabel = {
        "solver": cp.CLARABEL,
        "tol_gap_abs": 1e-10,
        "tol_gap_rel": 1e-10,
        "tol_feas": 1e-10,
    }
    scs = {"solver": cp.SCS, "eps": 1e-10, "max_iters": 50_000}
    is_semidefinite = any(isinstance(row, cp.constraints.PSD) for row in constraints)
    values = {}
    for settings in (scs, clarabel) if is_semidefinite else (clarabel, scs):
        values[settings["solver"]] = problem.solve(**settings)
        if problem.status == cp.OPTIMAL:
            return problem.value
    return values[cp.CLARABEL]
