"""Interpolation, compiled for the host. Sets are padded to fixed sizes, so each compiles once."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdro._core.platforms import host_arithmetic
from jaxdro._solvers.derivative_free.evaluations import Matrix

# A model may miss a point one unit away by about this share of its curvature.
_THIRD_ORDER = 0.05
# A prior Hessian is dropped if it predicts so many times the rises that were seen.
_INCREDIBLE = 100
# Ridges that keep an interpolation solvable if points coincide or do not span the space.
KERNEL_RIDGE = 1e-10
_TAIL_RIDGE = 1e-12


def on_host(function: Callable[..., Any]) -> Callable[..., Any]:
    """Jit a function from NumPy to NumPy, for the CPU in float64. User code sees no switch."""
    compiled = jax.jit(function)

    def call(*args: Any) -> Any:
        with host_arithmetic():
            return jax.tree.map(np.asarray, compiled(*args))

    return call


def padded(rows: np.ndarray, count: int, fill: float = 0.0) -> np.ndarray:
    """Exactly `count` rows."""
    result = np.full((count, *rows.shape[1:]), fill)
    result[: len(rows)] = rows[:count]
    return result


def interpolate(
    kernel: Float[Array, "k k"],
    tail: Float[Array, "k t"],
    values: Float[Array, " k"],
    live: Bool[Array, " k"],
) -> tuple[Float[Array, " k"], Float[Array, " t"]]:
    """The weights λ of a kernel K, and c of its polynomial tail P, on the `live` rows.

    They solve K·λ + P·c = values and Pᵀλ = ridge·c. The ridge zeroes what the points leave open.
    """
    kernel = jnp.where(live & live[:, None], kernel, jnp.eye(len(live)))
    tail = tail * live[:, None]
    size = tail.shape[1]
    system = jnp.block([[kernel, tail], [tail.T, -_TAIL_RIDGE * jnp.eye(size)]])
    solution = jnp.linalg.solve(system, jnp.append(values * live, jnp.zeros(size)))
    return solution[:-size], solution[-size:]


def _fit_model(
    steps: Float[Array, "k n"], rises: Float[Array, " k"], prior: Float[Array, "n n"], radius: Array
) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """The gradient and the Hessian nearest `prior` that explain the rises. Zero steps are padding.

    For a step of length ℓ in the direction d, the condition is gᵀd/ℓ + ½·dᵀH·d = rise/ℓ². The least
    change in the Frobenius norm is H − prior = ½·Σ λ_i·d_i·d_iᵀ, so the kernel is (d_iᵀd_j)²/4.
    A far point may be missed by more, since third derivatives weigh on it.
    """
    lengths = jnp.linalg.norm(steps, axis=1)
    live = lengths > 0
    lengths = jnp.where(live, lengths, 1)
    directions = steps / lengths[:, None]
    observed = rises / lengths**2
    predicted = jnp.sum(directions @ prior * directions, 1) / 2
    # One huge value would else stay in the Hessian long after its point has left the set.
    is_credible = jnp.max(jnp.abs(predicted)) <= _INCREDIBLE * jnp.max(jnp.abs(observed))
    prior = jnp.where(is_credible, prior, 0)
    unexplained = observed - jnp.where(is_credible, predicted, 0)
    variance = (_THIRD_ORDER * lengths / jnp.maximum(radius, 1)) ** 2 + KERNEL_RIDGE
    kernel = (directions @ directions.T) ** 2 / 4 + jnp.diag(variance)
    tail = directions * (radius / lengths[:, None])
    weights, slope = interpolate(kernel, tail, unexplained, live)
    return slope * radius, prior + directions.T * weights @ directions / 2


fit_models = on_host(jax.vmap(_fit_model, (None, 1, 0, None)))


def distances(first: Matrix, second: Matrix) -> Matrix:
    """SciPy's `cdist`, whose import would add a third of a second to that of jaxdro."""
    squares = np.sum(first**2, 1)[:, None] + np.sum(second**2, 1) - 2 * first @ second.T
    return np.sqrt(np.maximum(squares, 0))


def first_apart(points: Matrix, distance: float) -> np.ndarray:
    """Whether no earlier point is so near."""
    return np.tril(distances(points, points) < distance, -1).sum(1) == 0


def far_apart(points: Matrix, count: int) -> list[int]:
    """At most so many indices: the first, and then always the farthest from those before."""
    chosen = [0]
    gaps = np.linalg.norm(points - points[0], axis=1)
    while len(chosen) < count and gaps.max() > 0:
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return chosen
