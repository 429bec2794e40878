"""Newton's method on a convex objective that is smoothed less and less.

It runs in NumPy, since cross-validation fits many small models of many shapes, and compiling each
would take longer than fitting all.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxdro._core.precision import FEW_ROUNDINGS
from jaxdro.sklearn._losses import Matrix, Vector
from jaxdro.sklearn._objective import Objective, Point

# Each round has this share of the last one's smoothing, down to about the root of the epsilon.
_SHRINK = 0.1
_SMOOTHINGS = _SHRINK ** np.arange(1, 9)
_ROUNDING = FEW_ROUNDINGS * np.finfo(float).eps
# A line search ends where the slope is at most this share of the first, or after so many trials.
_FLATTENED = 0.5
_MOST_TRIALS = 60


class Fit(NamedTuple):
    """The last point, and whether it passed the check at the least smoothing."""

    point: Point
    steps: int
    success: bool


def minimise(objective: Objective, max_steps: int) -> Fit:
    """Follow the path of the smoothed minimisers."""
    x = earlier = objective.start(_SMOOTHINGS[0])
    steps = 0
    for smoothing in _SMOOTHINGS:
        evaluate = functools.partial(objective, smoothing=smoothing)
        point = evaluate(x)
        assert point is not None
        if smoothing < _SMOOTHINGS[1]:
            # The path is nearly linear in the smoothing, so each move is a share of the last.
            point = _line_search(evaluate, point, _SHRINK * (x - earlier))
        solved = _newton(evaluate, point, smoothing, max_steps - steps)
        steps += solved.steps
        earlier = x
        x = solved.point.x
    return solved._replace(steps=steps)


def _newton(
    evaluate: Callable[[Vector], Point | None], point: Point, tolerance: float, max_steps: int
) -> Fit:
    """Until the gradient is below the tolerance, apart from what rounding x adds to it."""
    for steps in range(max_steps + 1):
        excess = np.abs(point.gradient) - tolerance
        if np.all(excess <= 0):
            return Fit(point, steps, True)
        hessian = point.hessian()
        if not np.all(np.isfinite(hessian)):
            break
        if np.all(excess <= _ROUNDING * np.abs(hessian) @ np.abs(point.x)):
            return Fit(point, steps, True)
        if steps == max_steps:
            break
        following = _line_search(evaluate, point, _direction(hessian, point.gradient))
        if following is point:
            break
        point = following
    return Fit(point, steps, False)


def _direction(hessian: Matrix, gradient: Vector) -> Vector:
    """Newton's, with the least shift that lets Cholesky's method through."""
    shift = _ROUNDING * max(np.max(np.diag(hessian)), np.max(np.abs(gradient)))
    while True:
        try:
            factor = linalg.cho_factor(hessian + shift * np.eye(len(hessian)), check_finite=False)
            return -linalg.cho_solve(factor, gradient, check_finite=False)
        except linalg.LinAlgError:
            shift *= 10


def _line_search(evaluate: Callable[[Vector], Point | None], start: Point, step: Vector) -> Point:
    """Bisection on the slope, which rounding spoils much later than it does the value."""
    fall = -start.gradient @ step
    best = start
    low = 0.0
    high = np.inf
    length = 1.0
    for _ in range(_MOST_TRIALS if fall > 0 else 0):
        trial = evaluate(start.x + length * step)
        slope = np.inf if trial is None else trial.gradient @ step
        if trial is not None and slope <= 0:
            best = trial
            low = length
        else:
            high = length
        is_flat = abs(slope) <= _FLATTENED * fall
        if trial is not None and is_flat and (slope <= 0 or trial.value <= start.value + _ROUNDING):
            return trial
        # Double until the slope turns, and then bisect. Shrink faster while no trial has descended.
        length = min(2 * low, (low + high) / 2) if low else high / 4
    return best
