"""The models, subproblem (P) and χ. Sets are padded to fixed sizes, so each compiles once."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxdro._core.arrays import select
from jaxdro._core.platforms import host_arithmetic
from jaxdro._numerics.convex.subproblem import solve_inequalities
from jaxdro._numerics.derivatives import safe_divide

# The steps of each ascent on a surrogate. Its tops need only be near enough to evaluate.
_CLIMBS = 30
# A model may miss a point one unit away by about this share of its curvature.
_THIRD_ORDER = 0.05
# Ridges that keep an interpolation solvable if points coincide or do not span the space.
_KERNEL_RIDGE, _TAIL_RIDGE = 1e-10, 1e-12
# An ascent's first step, in sizes of the set, and the share of a failed one that is tried next.
_FIRST_STEP, _BACKTRACK = 0.1, 0.25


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


def _interpolate(
    kernel: Float[Array, "k k"],
    tail: Float[Array, "k t"],
    values: Float[Array, " k"],
    live: Bool[Array, " k"],
) -> tuple[Float[Array, " k"], Float[Array, " t"]]:
    """The weights of a kernel and of its tail. A ridge zeroes what the points leave open."""
    kernel = jnp.where(live & live[:, None], kernel, jnp.eye(len(live)))
    tail, size = tail * live[:, None], tail.shape[1]
    system = jnp.block([[kernel, tail], [tail.T, -_TAIL_RIDGE * jnp.eye(size)]])
    solution = jnp.linalg.solve(system, jnp.append(values * live, jnp.zeros(size)))
    return solution[:-size], solution[-size:]


def _fit_model(
    steps: Float[Array, "k n"], rises: Float[Array, " k"], prior: Float[Array, "n n"], radius: Array
) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """The gradient and the Hessian nearest `prior` that explain the rises. Zero steps are padding.

    A far point may be missed by more, since third derivatives weigh on it.
    """
    lengths = jnp.linalg.norm(steps, axis=1)
    live = lengths > 0
    lengths = jnp.where(live, lengths, 1)
    directions = steps / lengths[:, None]
    unexplained = rises / lengths**2 - jnp.sum(directions @ prior * directions, 1) / 2
    variance = (_THIRD_ORDER * lengths / jnp.maximum(radius, 1)) ** 2 + _KERNEL_RIDGE
    kernel = (directions @ directions.T) ** 2 / 4 + jnp.diag(variance)
    weights, slope = _interpolate(
        kernel, directions * (radius / lengths[:, None]), unexplained, live
    )
    return slope * radius, prior + directions.T * weights @ directions / 2


fit_models = on_host(jax.vmap(_fit_model, (None, 1, 0, None)))


@on_host
def solve_subproblem(
    gaps: Float[Array, " k"],
    gradients: Float[Array, "k n"],
    penalised: Bool[Array, " k"],
    hessian: Float[Array, "n n"],
    room: Float[Array, "2 n"],
) -> tuple[Float[Array, " n"], Float[Array, " k"], Array]:
    """(P) for the sum of two maxima: of the `penalised` pieces, and of the others.

    A piece lies its gap below its maximum, and infinite gaps are padding. The step is within `room`
    below and above, which is at most 1. The Hessian must be semidefinite.

    Returns:
        The step, the multipliers, and the value of the linear problem's dual at those multipliers.
        With no Hessian the last is χ, and never below it.
    """
    n = len(hessian)
    size = jnp.maximum(jnp.max(jnp.sum(jnp.abs(gradients), 1)), jnp.max(jnp.abs(hessian)))
    size = jnp.where(size > 0, size, 1)
    # No model moves by more than `size`, so a greater gap is as good as any.
    capped = jnp.minimum(gaps, 3 * size)
    members = jnp.column_stack([~penalised, penalised]).astype(gaps.dtype)
    endless = jnp.full(2, jnp.inf)
    found, _, dual = solve_inequalities(
        jnp.zeros(n + 2).at[n:].set(1),
        jnp.pad(hessian / size, (0, 2)),
        jnp.column_stack([gradients / size, -members]),
        capped / size,
        (jnp.append(-room[0], -endless), jnp.append(room[1], endless)),
    )
    weights = jnp.where(gaps <= 2 * size, dual, 0)
    weights /= members @ (weights @ members)
    slope = weights @ gradients
    bound = weights @ capped + jnp.sum(jnp.maximum(slope * room[0], -slope * room[1]))
    return jnp.clip(found.point.x[:n], -room[0], room[1]), weights, bound


@on_host
def climb_surrogate(
    pull_in: Callable[[Array], Array],
    points: Float[Array, "k p"],
    values: Float[Array, " k"],
    starts: Float[Array, "s p"],
) -> tuple[Float[Array, "s p"], Float[Array, " s"]]:
    """Local maxima of the interpolating cubic RBF with a linear tail. NaN values are padding."""
    live = ~jnp.isnan(values)

    def distances(w: Array) -> Array:
        squares = jnp.sum(w**2, 1)[:, None] + jnp.sum(points**2, 1) - 2 * w @ points.T
        return jnp.sqrt(jnp.maximum(squares, 0))

    tail = jnp.column_stack([points, jnp.ones_like(values)])
    kernel = distances(points) ** 3 + _KERNEL_RIDGE * jnp.eye(len(points))
    weights, linear = _interpolate(kernel, tail, jnp.nan_to_num(values), live)

    def surrogate(w: Array) -> tuple[Array, Array, Array]:
        radii = distances(w)
        terms = 3 * radii * weights
        slopes = jnp.sum(terms, 1)[:, None] * w - terms @ points + linear[:-1]
        return w, radii**3 @ weights + w @ linear[:-1] + linear[-1], slopes

    def climb(_: Array, state: tuple) -> tuple:
        (w, heights, slopes), lengths = state
        steps = lengths[:, None] * safe_divide(slopes, jnp.linalg.norm(slopes, axis=1)[:, None])
        trial = surrogate(jax.vmap(pull_in)(w + steps))
        better = trial[1] > heights
        return jax.vmap(select)(better, trial, state[0]), lengths * jnp.where(better, 2, _BACKTRACK)

    return lax.fori_loop(
        0, _CLIMBS, climb, (surrogate(starts), jnp.full(len(starts), _FIRST_STEP))
    )[0][:2]
