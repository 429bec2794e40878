"""A linear model's worst case, as a smooth function of variables of size about 1.

Over a Wasserstein ball, duality turns the worst mean of a Lipschitz loss into

    least over λ of  radius·λ + mean loss,  such that λ ≥ ‖W·contrast‖ for each contrast.

λ is the multiplier of the transport budget (Shafieezadeh-Abadeh, Kuhn and Mohajerin Esfahani). The
variables are the coefficients of each score on the standardised features, and then radius·λ if
there is a ball. A logarithmic barrier holds the constraints.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxdro.sklearn._losses import Loss, Matrix, Vector
from jaxdro.sklearn._risks import Risk, mean, root_mean

# The Hessian is dense, and with so many it takes 0.8 GB.
_MOST_VARIABLES = 10_000


class Point(NamedTuple):
    """An evaluation. `value` has the barrier and is in the objective's unit; `worst` is neither."""

    x: Vector
    value: float
    gradient: Vector
    hessian: Callable[[], Matrix]
    worst: float


class Objective:
    """The radius is 0 if the features do not move. The weights sum to 1."""

    def __init__(
        self, X: Matrix, weights: Vector, loss: Loss, risk: Risk, radius: float, has_intercept: bool
    ) -> None:
        self._weights = weights
        self._loss = loss
        self._risk = risk
        self._radius = radius
        self._scores = loss.contrasts.shape[1]
        self._columns = X.shape[1] + has_intercept
        self.size = self._scores * self._columns + (radius > 0)
        if self.size > _MOST_VARIABLES:
            raise ValueError(
                f"The model has {self.size:,} coefficients, and the limit is {_MOST_VARIABLES:,}. "
                "Train a larger one with jd.robustify or jd.nn."
            )
        # From the first row, so that a constant column becomes exactly 0.
        self._centre = X[0] + weights @ (X - X[0]) if has_intercept else np.zeros(X.shape[1])
        centred = X - self._centre
        # A feature that varies less than the radius acts mainly through λ.
        spreads = np.hypot(np.sqrt(weights @ centred**2), radius)
        self._coefficient_units = loss.score_unit / np.where(spreads > 0, spreads, 1)
        design = np.full((self._columns, len(X)), loss.score_unit)
        design[: X.shape[1]] = (centred * self._coefficient_units).T

        rounding = np.finfo(float).eps * loss.score_unit
        at_zero = loss(np.zeros((self._scores + loss.takes_multiplier, len(X))), rounding).value
        # The nominal mean, or its root, since a worst case cannot be smoothed without a unit.
        nominal = risk if risk is root_mean else mean
        self._unit = nominal(at_zero, weights, 0.0).value if at_zero.any() else 1.0
        # Each input of the loss is some variables times a design.
        self._designs = [design] * self._scores
        if loss.takes_multiplier:
            self._designs.append(np.full((1, len(X)), self._unit / radius))
        ends = np.cumsum([len(design) for design in self._designs])
        self._slices = [
            slice(end - len(d), end) for end, d in zip(ends, self._designs, strict=True)
        ]

    def start(self, smoothing: float) -> Vector:
        """The model 0, inside the barrier."""
        x = np.zeros(self.size)
        if self._radius > 0:
            x[-1] = 2 * smoothing
        return x

    def model(self, x: Vector) -> tuple[Matrix, Vector]:
        """Each score's coefficients on the given features, and its intercept."""
        table = x[: self._scores * self._columns].reshape(self._scores, -1)
        features = len(self._centre)
        coefficients = table[:, :features] * self._coefficient_units
        at_centre = self._loss.score_unit * table[:, features:].sum(1)
        return coefficients, at_centre - coefficients @ self._centre

    def __call__(self, x: Vector, smoothing: float) -> Point | None:
        """None outside the barrier. The smoothing is relative to the value at the model 0."""
        if self._radius == 0:
            return self._risk_term(x, smoothing)
        ball = self._multiplier_term(x, smoothing)
        if ball is None:
            return None
        risk = self._risk_term(x, smoothing)
        return Point(
            x=x,
            value=risk.value + ball.value,
            gradient=risk.gradient + ball.gradient,
            hessian=lambda: risk.hessian() + ball.hessian(),
            worst=risk.worst + ball.worst,
        )

    def _risk_term(self, x: Vector, smoothing: float) -> Point:
        blocks = list(zip(self._slices, self._designs, strict=True))
        width = smoothing * self._unit
        losses = self._loss(np.array([x[own] @ design for own, design in blocks]), width)
        risk = self._risk(losses.value, self._weights, width)
        gradient = np.zeros(self.size)
        for (own, design), slope in zip(blocks, losses.slope, strict=True):
            gradient[own] = design @ (risk.probs * slope)

        def hessian() -> Matrix:
            """Σ probs·∇²loss + ∇losses·∇²risk·∇lossesᵀ."""
            total = np.zeros((self.size, self.size))
            curvature = losses.curvature() * risk.probs
            for k, (rows, left) in enumerate(blocks):
                for j, (columns, right) in enumerate(blocks[: k + 1]):
                    total[rows, columns] = (left * curvature[k, j]) @ right.T
                    total[columns, rows] = total[rows, columns].T
            if risk.curvature is not None:
                pairs = zip(self._designs, losses.slope, strict=True)
                slopes = np.vstack([design * slope for design, slope in pairs])
                total[: len(slopes), : len(slopes)] += risk.curvature(slopes)
            return total / self._unit

        return Point(
            x=x,
            value=risk.value / self._unit,
            gradient=gradient / self._unit,
            hessian=hessian,
            worst=risk.value,
        )

    def _multiplier_term(self, x: Vector, smoothing: float) -> Point | None:
        """t − smoothing·mean of log(t² − ‖v‖²), for t = radius·λ and each v = radius·W·contrast."""
        contrasts = self._loss.contrasts
        lengths = np.zeros(self._columns)
        lengths[: len(self._centre)] = self._coefficient_units * self._radius / self._unit
        t = x[-1]
        v = contrasts @ x[:-1].reshape(self._scores, -1) * lengths
        norms = np.linalg.norm(v, axis=1)
        if not t > norms.max():
            return None
        slacks = (t - norms) * (t + norms)
        strength = smoothing / len(contrasts)
        # The gradient of each log(t² − ‖v‖²).
        normals = np.full((len(contrasts), self.size), 2 * t)
        half_gradients = contrasts[:, :, None] * (v * lengths)[:, None]  # Those of ‖v‖².
        normals[:, :-1] = -2 * half_gradients.reshape(len(v), -1)
        normals /= slacks[:, None]
        gradient = -strength * normals.sum(0)
        gradient[-1] += 1

        def hessian() -> Matrix:
            """For each slack s, −∇² log s = ∇s·∇sᵀ/s² − ∇²s/s."""
            total = normals.T @ normals
            total[:-1, :-1] += 2 * np.kron(contrasts.T / slacks @ contrasts, np.diag(lengths**2))
            total[-1, -1] -= 2 * np.sum(1 / slacks)
            return strength * total

        value = t - strength * np.log(slacks).sum()
        return Point(x=x, value=value, gradient=gradient, hessian=hessian, worst=t * self._unit)
