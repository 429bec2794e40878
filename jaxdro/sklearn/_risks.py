"""How the examples' losses combine into one number."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxdro._core.tracing import entry_point
from jaxdro._layers.reweighting.interface import Ambiguity
from jaxdro._layers.reweighting.smoothed import smoothed_mean
from jaxdro._models.padding import with_copies, with_zeros
from jaxdro.sklearn._losses import Matrix, Vector

# Hessians multiply so many vectors at a time, so that one compiled function serves every model.
_DIRECTIONS = 16


class Weighed(NamedTuple):
    """A risk, its gradient in the losses, and the map G ↦ G·Hessian·Gᵀ unless that is 0."""

    value: float
    probs: Vector
    curvature: Callable[[Matrix], Matrix] | None = None


Risk = Callable[[Vector, Vector, float], Weighed]
"""(losses, their nominal probabilities, the error that smoothing may add)."""


def mean(losses: Vector, weights: Vector, _: float) -> Weighed:
    """The nominal mean."""
    return Weighed(weights @ losses, weights)


def root_mean(losses: Vector, weights: Vector, error: float) -> Weighed:
    """r = √(mean + error²). Its gradient is p = weights/(2r), and its Hessian is −ppᵀ/r."""
    root = np.sqrt(weights @ losses + error**2)
    probs = weights / (2 * root)
    return Weighed(root, probs, lambda slopes: -np.outer(slopes @ probs, slopes @ probs) / root)


@entry_point()
def _gradient(ambiguity: Ambiguity, losses: Array, weights: Array, error: Array) -> tuple:
    return jax.value_and_grad(smoothed_mean, 1)(ambiguity, losses, weights, error)


@entry_point()
def _hessian_times(
    ambiguity: Ambiguity, losses: Array, weights: Array, error: Array, directions: Array
) -> Array:
    def gradient(losses: Array) -> Array:
        _, probs = _gradient(ambiguity, losses, weights, error)
        return probs

    def product(direction: Array) -> Array:
        _, change = jax.jvp(gradient, (losses,), (direction,))
        return change

    return jax.vmap(product)(directions)


def worst_mean(ambiguity: Ambiguity) -> Risk:
    """The worst mean over a reweighting set. It must be called with float64 on."""
    ambiguity = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), ambiguity)
    is_padded = not (ambiguity.depends_on_size or ambiguity.tables)

    def risk(losses: Vector, weights: Vector, error: float) -> Weighed:
        count = len(losses)
        sample = (
            (with_copies(losses), with_zeros(weights, count)) if is_padded else (losses, weights)
        )
        arguments = ambiguity, *sample, np.float64(error)

        def folded(entries: Array) -> np.ndarray:
            """The padding's share goes back to the first example, of which it holds copies."""
            own = np.array(np.asarray(entries)[..., :count])
            own[..., 0] += np.asarray(entries)[..., count:].sum(-1)
            return own

        def curvature(slopes: Matrix) -> Matrix:
            directions = np.asarray(with_copies(slopes.T)).T if is_padded else slopes
            directions = np.pad(directions, [(0, -len(slopes) % _DIRECTIONS), (0, 0)])
            chunks = directions.reshape(-1, _DIRECTIONS, directions.shape[1])
            products = np.vstack([folded(_hessian_times(*arguments, chunk)) for chunk in chunks])
            return products[: len(slopes)] @ slopes.T

        value, probs = _gradient(*arguments)
        return Weighed(float(value), folded(probs), curvature)

    return risk
