"""Robust problems with known optima, to be solved as black boxes in any units."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

import jaxdro as jd

INTERVAL, SQUARE = jd.Box(-1.0, 1.0), jd.Box(-1.0, [1.0, 1.0])


class Case(NamedTuple):
    objective: Callable
    x0: list
    uncertainty: object
    optimum: float
    constraints: Callable | None = None
    equalities: Callable | None = None
    bounds: tuple | None = None

    def solve(self, units=1.0, height=1.0, max_evals=1500, **settings):
        """With x in these units, f times `height`, and the constraints divided by it."""

        def scaled(function, factor):
            return function and (lambda x, *xi: factor * np.asarray(function(x / units, *xi)))

        return jd.minimize(
            scaled(self.objective, height),
            np.array(self.x0, float) * units,
            self.uncertainty,
            constraints=scaled(self.constraints, 1 / height),
            equalities=scaled(self.equalities, height),
            bounds=self.bounds and tuple(np.array(side, float) * units for side in self.bounds),
            solver=jd.DerivativeFree(max_evals=max_evals, **settings),
        )


def _mixed(x, u):
    return 100 * (x[0] - 0.5 + u / 10) ** 2 + (x[1] / 2000 - 1) ** 2


def _charalambous_bandler(x, k):
    pieces = x[0] ** 2 + x[1] ** 4, np.sum((2 - x) ** 2), 2 * np.exp(min(x[1] - x[0], 700))
    return pieces[int(k)]


def _rosen_suzuki(x, _):
    return x @ (x * [1, 1, 2, 1]) + x @ [-5, -5, -21, 7]


def _rosen_suzuki_limits(x, u):
    squares = np.array([[1, 1, 1, 1], [1, 2, 1, 2], [2, 1, 1, 0]]) @ x**2
    return squares + np.array([[1, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]]) @ x + u - [9, 11, 6]


# Five assets, of which any two fall to their lowest return. The optimum is that of the LP by HiGHS.
_FALLS = [
    np.linspace(1.1, 1.5, 5) - np.isin(range(5), pair) * [0.05, 0.2, 0.35, 0.5, 0.8]
    for pair in itertools.combinations(range(5), 2)
]
_OPTIMUM = optimize.linprog(
    [0] * 5 + [1],
    -np.c_[_FALLS, np.ones(10)],
    np.zeros(10),
    [[1] * 5 + [0]],
    1,
    [(0, 1)] * 5 + [(None, None)],
).fun
_BUDGETED = lambda x, returns: -x @ returns, [0.2] * 5, jd.Finite(np.array(_FALLS)), _OPTIMUM

CASES = {
    "mixed": Case(_mixed, [0.8, 5000], INTERVAL, 1, bounds=([0, 0], [1, 1e4])),
    "from zero": Case(lambda x, u: np.sum((x - [2, -3] - u) ** 2), [0, 0], SQUARE, 2),
    "from nearly zero": Case(lambda x, u: np.sum((x - 2 - u) ** 2), [1e-17, 1], INTERVAL, 2),
    "idle bounds": Case(
        lambda x, u: np.sum((x - 2 - u) ** 2), [0, 0], INTERVAL, 2, bounds=(-1e9, 1e9)
    ),
    "far start": Case(lambda x, u: np.sum((x - 2 - u) ** 2), [1e5, -3], INTERVAL, 2),
    "valley": Case(
        lambda x, u: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2 + u, [-1.2, 1], INTERVAL, 1
    ),
    "wall": Case(
        lambda x, u: np.sum(np.exp(np.minimum(-20 * x, 700)) + x) + u,
        [3, 2],
        INTERVAL,
        1 + (1 + np.log(20)) / 10,
    ),
    "idle variable": Case(lambda x, u: (x[0] - u) ** 2, [3, 1], INTERVAL, 1),
    "on a hilltop": Case(lambda x, u: (x[0] ** 2 - 1) ** 2 + x[1] ** 2 + u, [0, 0], INTERVAL, 1),
    "on a saddle": Case(lambda x, u: 4 * x[0] * x[1] + np.sum(x**4) + u, [0, 0], INTERVAL, -1),
    "vanishing": Case(lambda x, u: (2 + u) * np.sum((x - 1) ** 2), [3, -2], INTERVAL, 0),
    "CB2": Case(_charalambous_bandler, [2, 2], jd.Finite([0.0, 1.0, 2.0]), 1.9522245),
    "Chebyshev line": Case(
        lambda x, t: (np.exp(t) - x[0] - x[1] * t) ** 2, [0, 0], jd.Box(0.0, 1.0), 0.1059334**2
    ),
    "robust LP": Case(
        lambda x, u: -x.sum(),
        [0, 0],
        jd.Ellipsoid([1.0, 1.0], 0.5),
        -1 / (1 + 0.5**1.5),
        lambda x, u: u @ x - 1,
    ),
    "Rosen-Suzuki": Case(_rosen_suzuki, [0, 0, 0, 0], INTERVAL, -44, _rosen_suzuki_limits),
    "from outside": Case(
        lambda x, u: x.sum() + u[0], [4, 3], SQUARE, -1, lambda x, u: x @ x - 3 + u[1]
    ),
    "small start": Case(
        lambda x, u: x.sum(),
        [0.1, 0.1, 0.1],
        INTERVAL,
        3 ** (4 / 3),
        lambda x, u: 2 + u - x.prod(),
        bounds=(0, 10),
    ),
    "budget as an equality": Case(*_BUDGETED, equalities=lambda x: x.sum() - 1, bounds=(0, 1)),
    "budget as two limits": Case(*_BUDGETED, lambda x, _: [x.sum() - 1, 1 - x.sum()], None, (0, 1)),
    "circle": Case(
        lambda x, u: x @ np.add([3, 4], u),
        [2, 0.5],
        jd.Ellipsoid([0.0, 0.0], 1.0),
        -4,
        equalities=lambda x: x @ x - 1,
    ),
    "portfolio": Case(
        lambda x, r: -r @ x + x @ x,
        [1, 0, 0],
        jd.Box([1.0, 1.2, -1.0], [2.0, 1.5, 3.0]),
        -0.6,
        lambda x, r: r[0] * x[1] - 1,
        lambda x: x.sum() - 1,
        (0, 1),
    ),
}
