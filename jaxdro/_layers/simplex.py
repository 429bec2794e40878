"""Euclidean projection onto the simplex with bounds."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32

from jaxdro._core.arrays import Scalar
from jaxdro._core.checks import (
    FINITE,
    Leaf,
    Numbers,
    Range,
    concrete,
    parameter,
    real_array,
    reduced_axes,
    require_broadcasts_to,
)
from jaxdro._core.precision import result_dtype, tolerances, working_dtype
from jaxdro._core.result import Result
from jaxdro._core.status import Status, first_status
from jaxdro._core.tracing import entry_point
from jaxdro._layers.primitive import Primitive, Tangents, map_batch, nan_unless_success
from jaxdro._numerics.control import while_loop
from jaxdro._numerics.derivatives import safe_divide
from jaxdro._numerics.reductions import MAX, MIN, SUM, reduce_fused
from jaxdro._numerics.scalar_root import Probe, find_root

_LOWER = Range("a number below +inf", lambda x: x < np.inf)
_UPPER = Range("a number above -inf", lambda x: x > -np.inf)


class BoundedSimplex(eqx.Module):
    """A point to project onto {p : Σp = total, lower ≤ p ≤ upper}. Bounds may have shape ().

    `signed` says that a lower bound may be negative, so that the sum of p may cancel.
    """

    x: Float[Array, " n"]
    lower: Float[Array, "#n"]
    upper: Float[Array, "#n"]
    total: Scalar
    signed: bool = eqx.field(static=True, default=False)


class Projection(Result):
    """A projected point."""

    point: Float[Array, " n"]


class _Threshold(NamedTuple):
    """The threshold is anchor + offset, kept apart because one float may not resolve it."""

    anchor: Scalar
    offset: Scalar
    residual: Scalar
    steps: Int32[Array, ""]
    rounds: Int32[Array, ""]


def _probe(problem: BoundedSimplex, anchor: Scalar, offset: Scalar, floor: Scalar) -> Probe[None]:
    """Newton's step for the threshold. `floor` is the sum of the lower bounds."""

    # One subtraction that does not change in the loop would be hoisted, and written to memory.
    coarse, fine = jnp.where(anchor == 0, offset, anchor), jnp.where(anchor == 0, 0, offset)

    # Entries that cancel can each be huge, so they are summed in a larger unit.
    unit = 2.0 ** (problem.x.size.bit_length() + 1) if problem.signed else 1.0
    wanted, floor = problem.total / unit, floor / unit

    def terms(x: Array, lower: Array, upper: Array) -> tuple[Array, ...]:
        shifted = (x - coarse) - fine
        above, below = shifted > lower, shifted < upper
        point = jnp.where(above, jnp.where(below, shifted, upper), lower) / unit
        return (
            point,
            jnp.where(above & below, jnp.ones_like(x), 0),
            *([jnp.abs(point)] if problem.signed else []),
        )

    total, free, *size = reduce_fused(terms, problem.x, problem.lower, problem.upper)
    surplus = total - wanted
    # The sum has a roughly exponential tail, so far from the root Newton's method on its log is
    # faster. Near the root the plain step is exact.
    ratio = (total - floor) / (wanted - floor)
    far = (ratio > 1.5) & (ratio < jnp.inf) & (free > 64)
    step = jnp.where(far, (total - floor) * jnp.log(ratio), surplus) / free * unit
    scale = jnp.maximum(size[0] if size else total, jnp.abs(wanted))
    residual = -jnp.where(jnp.isinf(surplus), jnp.sign(surplus), safe_divide(surplus, scale))
    return Probe(residual, offset + jnp.where(free > 0, step, jnp.nan), None)


def solve_projection(problem: BoundedSimplex) -> tuple[Projection, Float[Array, " n"]]:
    """Find the threshold τ with Σ clip(x − τ) = total. Also returns x − τ."""
    x, total = problem.x, problem.total
    tolerance = tolerances(x.dtype)

    def survey(x: Array, lower: Array, upper: Array) -> tuple[Array, ...]:
        dead = x == -jnp.inf
        base = jnp.clip(0, lower, upper)
        return (
            jnp.where(dead, jnp.inf, x - base),
            x - base,
            jnp.where(dead, 0, x) * (0.5 / problem.x.size),  # Halved, or it may round to inf.
            jnp.where(dead, lower, base),
        )

    least, most, half_mean, base = reduce_fused(
        survey, x, problem.lower, problem.upper, how=(MIN, MAX, SUM, SUM)
    )
    floor = jnp.sum(problem.lower) * (x.size // problem.lower.size)
    # Some feasible point lies within |total − Σbase| of `base` in every entry.
    missing = total - base
    slack = 4 * tolerance.eps
    low, high = least - jnp.maximum(missing, 0), most + jnp.maximum(-missing, 0)
    # Where no upper bound can bind, the greatest entry alone may not take more than is missing.
    one_free = jnp.where(jnp.all(problem.upper >= total), most - jnp.abs(missing), -jnp.inf)
    guess = jnp.fmax(2 * half_mean - total / x.size, one_free)
    low = low if problem.signed else jnp.maximum(low, one_free)
    low = jnp.maximum(low - slack * jnp.abs(low), jnp.finfo(x.dtype).min)
    high = jnp.minimum(high + slack * jnp.abs(high), jnp.finfo(x.dtype).max)

    def refine(found: _Threshold) -> _Threshold:
        anchor, first = found.anchor + found.offset, found.rounds == 0
        width = slack * jnp.abs(anchor)
        root = find_root(
            lambda offset, _: _probe(problem, anchor, offset, floor),
            jnp.where(first, guess, 0),
            jnp.where(first, low, -width),
            jnp.where(first, high, width),
            None,
        )
        return _Threshold(
            anchor, root.point, root.residual, found.steps + root.steps, found.rounds + 1
        )

    def unresolved(found: _Threshold) -> Bool[Array, ""]:
        level = jnp.where(found.rounds < 2, tolerance.target, tolerance.noise)
        return (jnp.abs(found.residual) > level) & (found.rounds < 3)

    zero = jnp.zeros_like(total)
    start = _Threshold(zero, zero, zero + jnp.inf, jnp.int32(0), jnp.int32(0))
    found = while_loop(unresolved, refine, start)
    shifted = jnp.where(x == -jnp.inf, x, (x - found.anchor) - found.offset)
    ordered = (problem.lower <= problem.upper) & _LOWER.holds(problem.lower)
    status = first_status(
        (
            ~(jnp.all(ordered & _UPPER.holds(problem.upper)) & jnp.isfinite(total)),
            Status.INVALID_INPUT,
        ),
        (~jnp.isfinite(half_mean + base), Status.NONFINITE),
        (jnp.abs(found.residual) <= tolerance.accept, Status.SUCCESS),
        otherwise=Status.INFEASIBLE,
    )
    return Projection(status, found.steps, jnp.clip(shifted, problem.lower, problem.upper)), shifted


def _free_entries(problem: BoundedSimplex, shifted: Float[Array, " n"]) -> Bool[Array, " n"]:
    """The entries strictly between their bounds or, at a vertex, those nearest to leaving them."""
    free = (shifted > problem.lower) & (shifted < problem.upper)
    distance = jnp.maximum(problem.lower - shifted, shifted - problem.upper)
    distance = jnp.where((problem.lower < problem.upper) & (shifted > -jnp.inf), distance, jnp.inf)
    return jnp.where(jnp.any(free), free, (distance == jnp.min(distance)) & (distance < jnp.inf))


def _implicit(
    problem: BoundedSimplex, _: Projection, shifted: Array, tangent: BoundedSimplex
) -> Tangents:
    """Clipped entries follow their bounds, and the free ones share what that does to the sum."""
    free = _free_entries(problem, shifted)
    d_x, d_lower, d_upper, d_total = (
        jnp.zeros((), shifted.dtype) if t is None else t
        for t in (tangent.x, tangent.lower, tangent.upper, tangent.total)
    )
    direct = jnp.where(free, d_x, jnp.where(shifted <= problem.lower, d_lower, d_upper))
    share = safe_divide(free, jnp.sum(free, dtype=shifted.dtype))
    return {"point": direct + share * (d_total - jnp.sum(direct))}


_project: Primitive[BoundedSimplex, Projection] = Primitive(solve_projection, implicit=_implicit)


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
    lower = along_axis("lower", parameter("lower", lower, _LOWER), x, axis)
    upper = along_axis("upper", parameter("upper", upper, _UPPER), x, axis)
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
        sums, size = repeats * rows.sum(-1), repeats * np.abs(rows).sum(-1)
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
    problem = BoundedSimplex(x, lower, upper, total, signed)
    result = map_batch(_project, problem, (1, min(lower.ndim, 1), min(upper.ndim, 1), 0))
    point = nan_unless_success(result.point, result.success[..., None])
    return jnp.moveaxis(point, -1, axis).astype(dtype)
