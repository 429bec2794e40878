"""The two families of Menickelly and Wild. Their objectives take NumPy and JAX arrays alike."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxdro._core.checks import Leaf, checked_count
from jaxdro._models.sets.box import Box
from jaxdro._models.sets.ellipsoid import Ellipsoid
from jaxdro._models.uncertainty import Uncertainty

Vector = Float[np.ndarray, " n"]

_ERROR_RADIUS = 0.5
_LEAST_EIGENVALUE = 0.01


@dataclasses.dataclass(frozen=True, eq=False)
class MinimaxProblem:
    """The arguments of `minimize`, and the true worst case to judge its answer by.

    Attributes:
        starts: The nominal problem's local minimisers, the global one first.
        worst_case: x -> the objective's maximum over the set. It runs in NumPy.
    """

    objective: Callable[[Any, Any], Any]
    uncertainty: Uncertainty
    starts: Float[np.ndarray, "count n"]
    worst_case: Callable[[Any], float]

    @property
    def x0(self) -> Vector:
        """The nominal optimum."""
        return self.starts[0]


def _polynomial(x: Leaf, xi: Leaf) -> Leaf:
    a = x[0] + xi[0]
    b = x[1] + xi[1]
    first = a * (6.2 + a * (-4.7 + a * (-6.4 + a * (21.2 + a * (-12.2 + 2 * a)))))
    second = b * (-10 + b * (56.9 + b * (-74.8 + b * (43.3 + b * (-11 + b)))))
    return first + second + a * b * (0.4 * (a + b) - 0.1 * a * b - 4.1)


def _polynomial_worst_case(x: Leaf) -> float:
    """A polar grid, with every ray's best point refined, so that no near tie is lost."""
    x = np.asarray(x, np.float64)
    rays = np.arange(90)
    radius = np.full(len(rays), 0.5)
    angle = 2 * np.pi * rays / len(rays)
    outward, around = (grid.reshape(-1, 1) for grid in np.mgrid[-1:1:9j, -1:1:9j])
    for width in 0.5 ** np.arange(1, 40, 2):
        radii = np.clip(radius + width * outward, 0, 1)
        angles = angle + width * around
        values = _polynomial(x, _ERROR_RADIUS * radii * np.stack([np.cos(angles), np.sin(angles)]))
        best = values.argmax(0)
        radius = radii[best, rays]
        angle = angles[best, rays]
    return float(values.max())


def polynomial() -> MinimaxProblem:
    """The polynomial g(x + xi) of Bertsimas, Nohadani and Teo, with errors ‖xi‖ ≤ 0.5.

    This is the paper's (26), with −0.1·x₁²·x₂² for the misprinted −0.1·x₁² + x₂². Its worst case
    comes from a refined grid.

    >>> problem = jd.problems.polynomial()
    >>> nominal = problem.objective(problem.x0, [0, 0])
    >>> robust = problem.worst_case([-0.1813, 0.2916])
    >>> print(f"{nominal:.2f} {robust:.2f}")
    -20.83 4.28
    """
    starts = np.array([[2.8153, 4.0089], [0.8536, 3.9889], [-0.3902, 0.0877], [2.7685, 0.2949]])
    errors = Ellipsoid(np.zeros(2), _ERROR_RADIUS)
    return MinimaxProblem(
        objective=_polynomial, uncertainty=errors, starts=starts, worst_case=_polynomial_worst_case
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Biquadratic(MinimaxProblem):
    """½·‖L·x‖² + bᵀx, where xi holds the lower triangle of L by rows, and then b.

    Attributes:
        factor: The nominal L.
        slope: The nominal b.
        alpha: How far each entry of xi may be from its nominal value.
        maximiser: x -> an xi that attains the worst case.
    """

    factor: Float[np.ndarray, "n n"]
    slope: Vector
    alpha: float
    maximiser: Callable[[Any], Float[np.ndarray, " p"]]


def biquadratic(n: int, seed: int = 0) -> Biquadratic:
    """A random instance of the paper's (27) in n variables, with α = 1/n and its exact worst case.

    >>> problem = jd.problems.biquadratic(8, seed=0)
    >>> problem.uncertainty.lower.shape, problem.worst_case([0] * 8)
    ((44,), 0.0)
    """
    n = checked_count("n", n)
    rng = np.random.default_rng(seed)
    alpha = 1 / n
    rows, columns = np.tril_indices(n)
    factor = np.tril(rng.uniform(-1, 1, (n, n)))
    # b avoids the nearly singular directions, in which the nominal optimum would be far away.
    eigenvalues, vectors = np.linalg.eigh(factor.T @ factor)
    weights = rng.uniform(-1, 1, n) * (eigenvalues > _LEAST_EIGENVALUE)
    slope = vectors @ weights
    x0 = -vectors @ (weights / np.maximum(eigenvalues, _LEAST_EIGENVALUE))
    nominal = np.append(factor[rows, columns], slope)
    in_row = rows == np.arange(n)[:, None]

    def objective(x: Leaf, xi: Leaf) -> Leaf:
        product = (in_row * (xi[:-n] * x[columns])).sum(1)
        return (product**2 / 2 + xi[-n:] * x).sum()

    def maximiser(x: Leaf) -> Float[np.ndarray, " p"]:
        # L_ij moves by α·sign((L·x)_i·x_j), which raises |(L·x)_i|, and b_j by α·sign(x_j).
        signs = np.where(np.asarray(x) < 0, -1, 1)
        sides = np.where(factor @ np.asarray(x) < 0, -1, 1)
        return nominal + alpha * np.append(sides[rows] * signs[columns], signs)

    def worst_case(x: Leaf) -> float:
        return float(objective(np.asarray(x, np.float64), maximiser(x)))

    box = Box(nominal - alpha, nominal + alpha)
    return Biquadratic(
        objective=objective,
        uncertainty=box,
        starts=x0[None],
        worst_case=worst_case,
        factor=factor,
        slope=slope,
        alpha=alpha,
        maximiser=maximiser,
    )
