"""Each example's loss as a function of its inputs, with the kinks smoothed.

The inputs are the example's scores, and then the budget's multiplier λ if labels may flip.
"""

import abc
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

Vector = Float[np.ndarray, " size"]
Matrix = Float[np.ndarray, "rows columns"]


class Expansion(NamedTuple):
    """The losses and their derivatives in the inputs. The second are computed on demand."""

    value: Float[np.ndarray, " examples"]
    slope: Float[np.ndarray, "inputs examples"]
    curvature: Callable[[], Float[np.ndarray, "inputs inputs examples"]]


class Loss(abc.ABC):
    """A convex loss.

    Attributes:
        contrasts: With the scores Wᵀx, the Lipschitz constant in x is the greatest ‖W·contrast‖.
        takes_multiplier: Whether λ is an input.
        score_unit: The size of a typical score.
    """

    contrasts: Float[np.ndarray, "contrasts scores"]
    takes_multiplier = False
    score_unit = 1.0

    @abc.abstractmethod
    def __call__(self, inputs: Float[np.ndarray, "inputs examples"], width: float) -> Expansion:
        """Each kink is rounded over about `width`, in the units of the loss."""


def _soft_maximum(slopes: Matrix, pieces: Matrix, width: float) -> Expansion:
    """width·log Σ exp(piece/width), for affine pieces with these slopes."""
    top = pieces.max(0)
    terms = np.exp((pieces - top) / width)
    total = terms.sum(0)
    shares = terms / total
    slope = slopes.T @ shares

    def curvature() -> np.ndarray:
        """The covariance of the slopes under the shares, over the width."""
        second_moment = (slopes.T[:, None] * slopes.T) @ shares
        return (second_moment - slope[:, None] * slope) / width

    return Expansion(top + width * np.log(total), slope, curvature)


class _Maximum(NamedTuple):
    """The greatest of slopes·inputs + offsets. Without `is_sharp` it is their log-sum-exp."""

    slopes: Matrix
    offsets: Vector | float = 0.0
    is_sharp: bool = True

    def expand(self, inputs: Matrix, width: float) -> Expansion:
        pieces = self.slopes @ inputs + np.reshape(self.offsets, (-1, 1))
        return _soft_maximum(self.slopes, pieces, width if self.is_sharp else 1.0)


class Classification(Loss):
    """A loss of the class scores s, of which the first is held at 0.

    The logistic loss is log Σₖ exp(sₖ − s_y), and the hinge loss is maxₖ [k ≠ y] + sₖ − s_y. If
    labels may flip, the loss is the greatest over all labels, less λ·flip_cost for a new one.
    """

    def __init__(
        self, name: str, labels: Int[np.ndarray, " examples"], classes: int, flip_cost: float
    ) -> None:
        self.takes_multiplier = flip_cost < np.inf
        basis = np.eye(classes + self.takes_multiplier)[:, 1:]
        scores = basis[:classes]
        pairs = itertools.combinations(scores[:, : classes - 1], 2)
        self.contrasts = np.array([first - second for first, second in pairs])
        self._members = [np.flatnonzero(labels == label) for label in range(classes)]
        flip = flip_cost * basis[-1] if self.takes_multiplier else None
        self._terms = [_terms(name, scores, label, flip) for label in range(classes)]

    def __call__(self, inputs: Matrix, width: float) -> Expansion:
        """The sum of each class's terms."""
        parts = [
            (rows, term.expand(inputs.take(rows, 1), width))
            for rows, terms in zip(self._members, self._terms, strict=True)
            for term in terms
        ]
        value = np.zeros(inputs.shape[1])
        slope = np.zeros_like(inputs)
        for rows, part in parts:
            value[rows] += part.value
            slope[:, rows] += part.slope

        def curvature() -> np.ndarray:
            total = np.zeros((len(inputs), *inputs.shape))
            for rows, part in parts:
                total[..., rows] += part.curvature()
            return total

        return Expansion(value, slope, curvature)


def _terms(name: str, scores: Matrix, label: int, flip: Vector | None) -> list[_Maximum]:
    """The loss of one class, as a sum of maxima. Each score, and a flip's charge, is a slope."""
    margins = scores - scores[label]
    wrong = 1 - np.eye(len(scores))
    if flip is None:
        if name == "hinge":
            return [_Maximum(margins, wrong[label])]
        return [_Maximum(margins, is_sharp=False)]
    charges = np.outer(wrong[label], flip)
    if name == "logistic":
        # With the label k, the loss is that with the label y less sₖ − s_y.
        return [_Maximum(margins, is_sharp=False), _Maximum(-margins - charges)]
    # For each label that the example may get, the hinge's pieces.
    slopes = scores - (scores + charges)[:, None]
    return [_Maximum(slopes.reshape(wrong.size, -1), wrong.ravel())]


class Regression(Loss):
    """A loss of the error e = score − target: e², |e|, or Huber's with the threshold `delta`."""

    def __init__(self, name: str, targets: Vector, score_unit: float, delta: float) -> None:
        self._name = name
        self._targets = targets
        self._delta = delta
        self.score_unit = score_unit
        self.contrasts = np.array([[delta if name == "huber" else 1.0]])

    def __call__(self, inputs: Matrix, width: float) -> Expansion:
        """By its name."""
        errors = inputs - self._targets
        if self._name == "absolute":
            return _Maximum(np.array([[1.0], [-1.0]])).expand(errors, width)
        if self._name == "squared":
            return Expansion(errors[0] ** 2, 2 * errors, lambda: np.full_like(errors, 2)[None])
        slope = np.clip(errors, -self._delta, self._delta)
        value = slope * (errors - slope / 2)

        def curvature() -> np.ndarray:
            """Newton's method needs some beyond the threshold too. It falls with the width."""
            beyond = width / np.maximum(errors**2, width)
            return np.where(slope == errors, 1, beyond)[None]

        return Expansion(value[0], slope, curvature)
