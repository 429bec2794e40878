"""Wasserstein logistic regression by one of three libraries, as a program of its own.

Its first argument names the library. With no other, it fits five radii by five folds to the
breast-cancer data. With a number of rows, it fits so many random ones. It prints the sum of the
training objectives, and the seconds that the fits took.
"""

import sys
import time

import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import KFold

RADII = np.geomspace(1e-3, 0.1, 5)
RADIUS = 0.01


def by_jaxdro(X: np.ndarray, signs: np.ndarray, radius: float) -> tuple[np.ndarray, float]:
    from jaxdro.sklearn import RobustClassifier

    model = RobustClassifier(radius=radius).fit(X, signs)
    return model.coef_[0], model.intercept_[0]


def by_cvxpy(X: np.ndarray, signs: np.ndarray, radius: float) -> tuple[np.ndarray, float]:
    import cvxpy as cp

    w = cp.Variable(X.shape[1])
    intercept = cp.Variable()
    losses = cp.logistic(-cp.multiply(signs, X @ w + intercept))
    cp.Problem(cp.Minimize(cp.sum(losses) / len(X) + radius * cp.norm(w))).solve(cp.CLARABEL)
    return w.value, intercept.value


def by_dro(X: np.ndarray, signs: np.ndarray, radius: float) -> tuple[np.ndarray, float]:
    from dro.linear_model.wasserstein_dro import WassersteinDRO

    model = WassersteinDRO(X.shape[1], "logistic", solver="SCS")
    model.update({"eps": float(radius), "p": 2})
    model.fit(X, signs)
    return model.theta, model.b


FITS = {"jaxdro": by_jaxdro, "cvxpy": by_cvxpy, "dro": by_dro}


def objective(
    w: np.ndarray, intercept: float, X: np.ndarray, signs: np.ndarray, radius: float
) -> float:
    return np.logaddexp(0, -signs * (X @ w + intercept)).mean() + radius * np.linalg.norm(w)


def random_rows(count: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(count, 30))
    return X, np.sign(X @ rng.normal(size=30) / 3 + rng.logistic(size=count))


def _grid() -> list[tuple]:
    X, y = load_breast_cancer(return_X_y=True)
    X = (X - X.mean(0)) / X.std(0)
    folds = [rows for rows, _ in KFold(5).split(X)]
    return [(X[rows], 2 * y[rows] - 1, radius) for rows in folds for radius in RADII]


if __name__ == "__main__":
    fit = FITS[sys.argv[1]]
    if len(sys.argv) > 2:
        fit(*random_rows(50), RADIUS)  # For its imports.
        tasks = [(*random_rows(int(sys.argv[2])), RADIUS)]
    else:
        tasks = _grid()
    start = time.perf_counter()
    total = sum(objective(*fit(*task), *task) for task in tasks)
    print(total, time.perf_counter() - start)
