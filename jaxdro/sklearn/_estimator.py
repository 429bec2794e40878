"""What both estimators share: the choice of the set, and the fit."""

import warnings
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from scipy import special
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from jaxdro._core.versions import enable_x64
from jaxdro._layers.reweighting.divergences import KL, PearsonChi2
from jaxdro._layers.reweighting.interface import Ambiguity
from jaxdro._layers.reweighting.polyhedral import CVaR
from jaxdro.sklearn import _risks
from jaxdro.sklearn._losses import Loss, Matrix, Vector
from jaxdro.sklearn._newton import minimise
from jaxdro.sklearn._objective import Objective

_DIVERGENCES = {"kl": KL, "pearson": PearsonChi2}
_NAMES = ("wasserstein", *_DIVERGENCES, "cvar")


def require_number(name: str, value: object, allowed: str, holds: Any) -> None:
    """Raise `ValueError` unless this is a number that passes the test."""
    if not (isinstance(value, Real) and holds(value)):
        raise ValueError(f"`{name}` must be {allowed}, got {value!r:.80}.")


class RobustLinearModel(BaseEstimator):
    """The arguments are only stored until `fit`, as scikit-learn demands."""

    _losses: ClassVar[tuple[str, ...]]
    ambiguity: str | Ambiguity
    radius: float
    loss: str
    confidence: float | None
    fit_intercept: bool
    max_iter: int
    radius_: float

    def _check_arguments(self) -> None:
        is_named = isinstance(self.ambiguity, str) and self.ambiguity in _NAMES
        if not (is_named or isinstance(self.ambiguity, Ambiguity)):
            raise ValueError(
                f"`ambiguity` must be one of {_NAMES}, or a reweighting set such as jd.L1(0.1), "
                f"got {self.ambiguity!r:.80}."
            )
        if not (isinstance(self.loss, str) and self.loss in self._losses):
            raise ValueError(f"`loss` must be one of {self._losses}, got {self.loss!r:.80}.")
        require_number("radius", self.radius, "finite and at least 0", lambda r: 0 <= r < np.inf)
        require_number("max_iter", self.max_iter, "a positive int", lambda n: n >= 1 and n % 1 == 0)
        if not isinstance(self.fit_intercept, bool | np.bool_):
            raise ValueError(f"`fit_intercept` must be a bool, got {self.fit_intercept!r:.80}.")
        if self.confidence is not None:
            require_number("confidence", self.confidence, "in (0, 1)", lambda c: 0 < c < 1)
            if not is_named or self.ambiguity == "cvar":
                raise ValueError('`confidence` needs "wasserstein", "kl" or "pearson".')

    @property
    def _moves_points(self) -> bool:
        return isinstance(self.ambiguity, str) and self.ambiguity == "wasserstein"

    def _examples(
        self, X: Any, y: Any, sample_weight: Any, **checks: bool
    ) -> tuple[Matrix, np.ndarray, Vector]:
        """The checked data. An example of weight 0 is left out."""
        self._check_arguments()
        X, y = validate_data(self, X, y, dtype=np.float64, **checks)
        given = 1.0 if sample_weight is None else sample_weight
        given = np.full(len(X), given) if isinstance(given, Real) else given
        counts = check_array(given, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
        if counts.shape != (len(X),):
            raise ValueError(f"`sample_weight` has shape {counts.shape}, expected ({len(X)},).")
        if np.any(counts < 0) or not np.any(counts):
            raise ValueError("`sample_weight` must be at least 0, and not all weights may be zero.")
        kept = counts > 0
        return (X, y, counts) if kept.all() else (X[kept], y[kept], counts[kept])

    def _chosen_radius(self, X: Matrix, counts: Vector) -> float:
        if self.confidence is None:
            return float(self.radius)
        if self._moves_points:
            return _wasserstein_radius(X, counts, self.confidence, self.fit_intercept)
        divergence = _DIVERGENCES[str(self.ambiguity)]
        with enable_x64(True):
            return float(divergence.from_confidence(self.confidence, counts.sum()).radius)

    def _risk(self, examples: int) -> _risks.Risk:
        ambiguity = self.ambiguity
        if self._moves_points:
            return _risks.root_mean if self.loss == "squared" else _risks.mean
        if isinstance(ambiguity, str):
            if ambiguity == "cvar":
                ambiguity = CVaR(tail=self.radius_)
            else:
                ambiguity = _DIVERGENCES[ambiguity](self.radius_)
        ambiguity.require_single()
        ambiguity.require_size(examples)
        return _risks.worst_mean(ambiguity)

    def _fit(self, X: Matrix, counts: Vector, loss: Loss) -> tuple[Matrix, Vector]:
        """Each score's coefficients and intercept."""
        with enable_x64(True):
            risk = self._risk(len(X))
            reach = self.radius_ if self._moves_points else 0.0
            objective = Objective(X, counts / counts.sum(), loss, risk, reach, self.fit_intercept)
            fit = minimise(objective, int(self.max_iter))
        self.n_iter_ = fit.steps
        # At order 2 the worst mean square is (root mean square + radius·‖W‖)².
        self.worst_loss_ = float(fit.point.worst ** (2 if risk is _risks.root_mean else 1))
        self.success_ = fit.success
        if not fit.success:
            warnings.warn(
                f"{type(self).__name__} stopped after {fit.steps} of at most {self.max_iter} steps "
                "without passing its optimality check.",
                ConvergenceWarning,
                stacklevel=3,
            )
        return objective.model(fit.point.x)

    def _scores(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "coef_")
        X = validate_data(self, X, dtype=np.float64, reset=False)
        return X @ self.coef_.T + self.intercept_


def _wasserstein_radius(X: Matrix, counts: Vector, confidence: float, is_centred: bool) -> float:
    """The quantile of ‖Z‖/√n, for a normal Z with the features' covariance Σ.

    The true coefficients are optimal for a distribution in the ball if the radius is at least the
    norm of the sample's gradient there, over the Lipschitz constant. ‖Z‖/√n bounds that for large
    n. ‖Z‖² is taken as the gamma variable of the same mean, tr Σ, and variance, 2·tr Σ².
    """
    weights = counts / counts.sum()
    X = X - weights @ X if is_centred else X
    variances = np.linalg.svd(X * np.sqrt(weights)[:, None], compute_uv=False) ** 2
    if not variances.any():
        return 0.0
    scale = 2 * np.sum(variances**2) / variances.sum()
    quantile = scale * special.gammaincinv(variances.sum() / scale, confidence)
    return float(np.sqrt(quantile / counts.sum()))
