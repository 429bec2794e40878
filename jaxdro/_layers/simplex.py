"""Euclidean projection onto the simplex with bounds."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdro._core.checks import (
    FINITE,
    Leaf,
    Numbers,
    concrete,
    parameter,
    real_array,
    reduced_axes,
    require_broadcasts_to,
)
from jaxdro._core.precision import result_dtype, tolerances, working_dtype
from jaxdro._core.result import Result
from jaxdro._core.tracing import entry_point
from jaxdro._layers.batching import map_batch
from jaxdro._layers.primitive import Primitive, Tangents, nan_unless_success
from jaxdro._layers.threshold import LOWER, UPPER, BoundedSimplex, find_threshold
from jaxdro._numerics.derivatives import safe_divide


class Projection(Result):
    """A projected point."""

    point: Float[Array, " n"]


def _solve(problem: BoundedSimplex) -> tuple[Projection, Float[Array, " n"]]:
    """Also returns x − τ."""
    found = find_threshold(problem)
    shifted = found.taken_from(problem.x)
    point = jnp.clip(shifted, problem.lower, problem.upper)
    return Projection(found.status, found.steps, point), shifted


def _free_entries(problem: BoundedSimplex, shifted: Float[Array, " n"]) -> Bool[Array, " n"]:
    """The entries strictly between their bounds or, at a vertex, those nearest to leaving them."""
    free = (shifted > problem.lower) & (shifted < problem.upper)
    distance = jnp.maximum(problem.lower - shifted, shifted - problem.upper)
    distance = jnp.where((problem.lower < problem.upper) & (shifted > -jnp.inf), distance, jnp.inf)
    return jnp.where(jnp.any(free), free, (distance == jnp.min(distance)) & (distance < jnp.inf))


def _implicit(
    problem: BoundedSimplex, _: Projection, shifted: Array, tangent: BoundedSimplex
) -> Tangents:
    """Differentiate p = clip(x − τ, lower, upper) and Σp = total.

    A clipped entry follows its bound, and a free one has dp = dx − dτ. With `direct` for dp at
    dτ = 0, the sum gives −dτ = (d total − Σ direct)/(the number of free entries).
    """
    free = _free_entries(problem, shifted)
    d_x, d_lower, d_upper, d_total = (
        jnp.zeros((), shifted.dtype) if t is None else t
        for t in (tangent.x, tangent.lower, tangent.upper, tangent.total)
    )
    direct = jnp.where(free, d_x, jnp.where(shifted <= problem.lower, d_lower, d_upper))
    share = safe_divide(free, jnp.sum(free, dtype=shifted.dtype))
    return {"point": direct + share * (d_total - jnp.sum(direct))}


_project: Primitive[BoundedSimplex, Projection] = Primitive(_solve, implicit=_implicit)


def project_simplex(
    x: Numbers,
    *,
    lower: Numbers = 0.0,
    upper: Numbers = np.inf,
    total: Numbers = 1.0,
    axis: int = -1,
) -> Float[Array, "..."]:
    """The nearest point p to `x` with Σp = total and lower ≤ p ≤ upper.

    Args:
        x: The points. An entry of -inf stays at its lower bound, so it serves as a mask.
        lower: Lower bounds, which broadcast to `x`. A vector runs along `axis`. May be -inf.
        upper: Upper bounds, likewise. May be +inf.
        total: The sum: a number, or one for each member of the batch.
        axis: The axis that holds one point.

    Returns:
        The projection, differentiable in all four arrays. It is NaN for a member that holds NaN or
        +inf, or whose traced bounds leave no feasible point.

    >>> jd.project_simplex([0.75, 0.25, -1.0], upper=0.5)
    Array([0.5, 0.5, 0. ], dtype=float32)
    """
    x, axis, batch = checked_points(x, axis)
    lower = along_axis("lower", parameter("lower", lower, LOWER), x, axis)
    upper = along_axis("upper", parameter("upper", upper, UPPER), x, axis)
    total = parameter("total", total, FINITE)
    require_broadcasts_to("total", total, batch, "`x` without `axis`")
    known_lower = concrete(lower)
    _require_feasible(known_lower, concrete(upper), concrete(total), x, axis)
    signed = known_lower is None or bool(np.any(known_lower < 0))
    return _project_simplex(x, lower, upper, total, axis, signed)


def checked_points(x: Numbers, axis: int) -> tuple[Leaf, int, tuple[int, ...]]:
    """The points, their non-negative axis, and their batch shape."""
    x = real_array("x", x)
    if not isinstance(axis, int | np.integer):
        raise TypeError(f"`axis` must be one static int, got {axis!r}.")
    (axis,) = reduced_axes("x", x, axis)
    return x, axis, x.shape[:axis] + x.shape[axis + 1 :]


def along_axis(name: str, array: Leaf, x: Leaf, axis: int) -> Leaf:
    """An array that goes with `x`, with `axis` moved last; of shape () if it is a number."""
    if array.ndim == 0 or array.shape == (x.shape[axis],):
        return array
    require_broadcasts_to(name, array, x.shape, "`x`")
    array = array.reshape((1,) * (x.ndim - array.ndim) + array.shape)
    return array.transpose(*(a for a in range(x.ndim) if a != axis), axis)


def _require_feasible(
    lower: np.ndarray | None, upper: np.ndarray | None, total: np.ndarray | None, x: Leaf, axis: int
) -> None:
    if lower is not None and upper is not None and np.any(lower > upper):
        raise ValueError("`lower` must be at most `upper`, but exceeds it in some entry.")
    if total is None:
        return
    for name, bound, sign, relation in (
        ("lower", lower, 1, "above"),
        ("upper", upper, -1, "below"),
    ):
        if bound is None:
            continue
        rows = np.atleast_1d(bound).astype(np.float64)
        repeats = x.shape[axis] // rows.shape[-1]
        sums = repeats * rows.sum(-1)
        size = repeats * np.abs(rows).sum(-1)
        slack = tolerances(working_dtype(result_dtype(x))).noise * size
        if np.any(broken := sign * (sums - total) > slack):
            offender = np.broadcast_to(sums, broken.shape)[broken][0]
            raise ValueError(
                f"`{name}` sums to {offender:g}, {relation} `total`: nothing is feasible."
            )


@entry_point(static_argnums=(4, 5))
def _project_simplex(
    x: Array, lower: Array, upper: Array, total: Array, axis: int, signed: bool
) -> Array:
    dtype = result_dtype(x)
    x = jnp.moveaxis(x, axis, -1)
    lower, upper = (
        jnp.broadcast_to(bound, bound.shape[:-1] + x.shape[-1:]) if bound.ndim else bound
        for bound in (lower, upper)
    )
    x, lower, upper, total = (a.astype(working_dtype(dtype)) for a in (x, lower, upper, total))
    problem = BoundedSimplex(x=x, lower=lower, upper=upper, total=total, signed=signed)
    result = map_batch(_project, problem, (1, min(lower.ndim, 1), min(upper.ndim, 1), 0))
    point = nan_unless_success(result.point, result.success[..., None])
    return jnp.moveaxis(point, -1, axis).astype(dtype)
