"""A Gaussian process that learns along which directions its function changes."""

import numpy as np
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

from jaxdro._solvers.derivative_free.evaluations import Matrix, Vector

# As a share of the variance. It keeps the kernel matrix definite where points cluster.
_NUGGET = 1e-7
# Of L-BFGS for the metric. Each fit starts from the last, so none need converge.
_ITERATIONS = 40
# The metric's entries have a normal prior of this precision, which decides where the data do not.
_PRECISION = 1.0


def _matern(distances: Matrix) -> tuple[Matrix, Matrix]:
    """k(d) = (1 + d + d²/3)·exp(−d), of smoothness 5/2, and its slope in d²."""
    decay = np.exp(-distances)
    return (1 + distances * (1 + distances / 3)) * decay, -(1 + distances) * decay / 6


class GaussianProcess:
    """The posterior, for a constant mean and a Matérn kernel of the distance ‖(a − b)·metric‖."""

    def __init__(self, points: Matrix, values: Vector, metric: Matrix) -> None:
        self._points = points
        self._values = values
        self.metric = metric
        self._mapped = points @ metric
        kernel, self._slopes = _matern(cdist(self._mapped, self._mapped))
        self._root = linalg.cholesky(kernel + _NUGGET * np.eye(len(points)), lower=True)
        # The most likely mean is μ = 1ᵀK⁻¹y / 1ᵀK⁻¹1. The weights are α = K⁻¹(y − μ), and the
        # most likely variance is σ² = (y − μ)ᵀα / count.
        both = linalg.cho_solve((self._root, True), np.column_stack([values, np.ones_like(values)]))
        self._prior_mean = both[:, 0].sum() / both[:, 1].sum()
        self._weights = both @ [1, -self._prior_mean]
        self._variance = max((values - self._prior_mean) @ self._weights / len(values), _NUGGET**2)

    def mean(self, points: Matrix) -> Vector:
        """At these points."""
        return self._prior_mean + self._covariances(points) @ self._weights

    def deviation(self, points: Matrix) -> Vector:
        """The standard deviation there."""
        known = linalg.solve_triangular(self._root, self._covariances(points).T, lower=True)
        return np.sqrt(self._variance * np.maximum(1 - np.sum(known**2, 0), 0))

    def refitted(self) -> "GaussianProcess":
        """With the most likely metric near this one."""

        def objective(entries: Vector) -> tuple[float, Vector]:
            metric = entries.reshape(self.metric.shape)
            return GaussianProcess(self._points, self._values, metric)._negative_log_posterior()

        found = optimize.minimize(
            objective,
            self.metric.ravel(),
            jac=True,
            method="L-BFGS-B",
            options={"maxiter": _ITERATIONS},
        )
        return GaussianProcess(self._points, self._values, found.x.reshape(self.metric.shape))

    def _covariances(self, points: Matrix) -> Matrix:
        return _matern(cdist(points @ self.metric, self._mapped))[0]

    def _negative_log_posterior(self) -> tuple[float, Vector]:
        """Minus the log of the posterior density of the metric, and its gradient.

        Without the prior it is (count·log σ² + log det K)/2, whose derivative in K is
        (K⁻¹ − α·αᵀ/σ²)/2.
        """
        count = len(self._values)
        inverse = linalg.cho_solve((self._root, True), np.eye(count))
        terms = (inverse - np.outer(self._weights, self._weights) / self._variance) * self._slopes
        gradient = (
            2 * self._points.T @ (terms.sum(1)[:, None] * self._mapped - terms @ self._mapped)
        )
        value = count * np.log(self._variance) / 2 + np.log(np.diag(self._root)).sum()
        prior = _PRECISION * self.metric
        return value + np.sum(prior * self.metric) / 2, (gradient + prior).ravel()
