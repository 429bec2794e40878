"""Euclidean projection onto the simplex cut by one linear inequality, aᵀp ≥ b.

With the inequality's multiplier μ ≥ 0, the point is p = max(x + μa − τ, 0): the plain projection of
x + μa. aᵀp rises with μ, so one scalar search finds it (Adam and Mácha). Since Σp = 1, a and b can
be shifted and scaled alike. The search uses that to bring a into [−1, 0].
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from jaxdro._core.arrays import Scalar, Vector, after
from jaxdro._core.checks import FINITE, Numbers, concrete, parameter, require_broadcasts_to
from jaxdro._core.precision import FEW_ROUNDINGS, result_dtype, tolerances, working_dtype
from jaxdro._core.status import Status, first_status
from jaxdro._core.tracing import entry_point
from jaxdro._layers.batching import map_batch
from jaxdro._layers.primitive import Primitive, Tangents, nan_unless_success
from jaxdro._layers.simplex import Projection, along_axis, checked_points
from jaxdro._layers.threshold import BoundedSimplex, Threshold, search_threshold
from jaxdro._numerics.control import while_loop
from jaxdro._numerics.derivatives import safe_divide
from jaxdro._numerics.reductions import MAX, MIN, SUM, reduce_fused
from jaxdro._numerics.scalar_root import Probe, find_root


class _CutSimplex(eqx.Module):
    x: Float[Array, " n"]
    normal: Float[Array, " n"]
    offset: Scalar


class _CutProjection(Projection):
    """The point is the plain projection of x + multiplier·normal/span."""

    multiplier: Scalar


class _Scaling(NamedTuple):
    """The search's normal is (normal − top)/span."""

    top: Scalar
    span: Scalar


class _Round(NamedTuple):
    """`shifted` is x + μa − τ, in the search's unit of mass."""

    shifted: Float[Array, " n"]
    multiplier: Scalar
    error: Scalar
    steps: Int32[Array, ""]
    rounds: Int32[Array, ""]


def _unit(x: Array) -> float:
    """The search's total mass. So small a one leaves room for the multiplier of any finite x."""
    return 2.0 ** (4 - jnp.finfo(x.dtype).maxexp // 2)


class _Trial(NamedTuple):
    """The projection with `extra` added to the multiplier, and the mean normal on its support."""

    extra: Scalar
    threshold: Threshold
    centre: Scalar


def _slack(mean: Scalar, offset: Scalar, centre: Scalar) -> Scalar:
    """normal·p − offset, against the normals of the support. An idle entry's cannot loosen it."""
    return safe_divide(mean - offset, jnp.abs(mean) + jnp.abs(offset) + jnp.abs(centre))


def _probe(x: Vector, normal: Vector, offset: Scalar, extra: Scalar, last: _Trial) -> Probe[_Trial]:
    """Newton's step for the multiplier.

    On the support dp/dμ = a − ā, for the mean ā there. So d(aᵀp)/dμ = Σ(a − ā)². That is summed
    about the last trial's ā, so that little cancels.
    """
    zero = jnp.zeros_like(extra)
    unit = _unit(x)
    moved = x + extra * normal
    # The threshold is convex in the multiplier, and `centre` is its slope.
    tangent = last.threshold.anchor + last.threshold.offset + (extra - last.extra) * last.centre
    simplex = BoundedSimplex(x=moved, lower=zero, upper=zero + jnp.inf, total=zero + unit)
    threshold = search_threshold(simplex, tangent)

    def terms(moved: Array, normal: Array) -> tuple[Array, ...]:
        shifted = threshold.taken_from(moved)
        free = shifted > 0
        point = jnp.where(free, shifted / unit, 0)
        spread = jnp.where(free, normal - last.centre, 0)
        return point * normal, free.astype(x.dtype), spread, spread * spread

    mean, count, first, second = reduce_fused(terms, moved, normal)
    slope = second - first * first / count
    sloped = slope > tolerances(x.dtype).noise * second
    proposal = jnp.where(sloped, extra - unit * (mean - offset) / slope, jnp.nan)
    centre = last.centre + safe_divide(first, count)
    return Probe(_slack(mean, offset, centre), proposal, _Trial(extra, threshold, centre))


def _enough(x: Vector, normal: Vector) -> Scalar:
    """A multiplier past which only the entries with the greatest normal are left."""
    # Or XLA would lift the terms that do not change out of the rounds, and write them to memory.
    zero = after(x, jnp.zeros((), x.dtype))

    def terms(x: Array, normal: Array) -> tuple[Array, ...]:
        leads = normal == zero
        return jnp.where(leads, x, -jnp.inf), x, jnp.where(leads, -jnp.inf, normal)

    lead, greatest, second = reduce_fused(terms, x, normal, how=(MAX, MAX, MAX))
    return jnp.minimum(2 * (greatest - lead + _unit(x)) / -second, jnp.finfo(x.dtype).max / 4)


def _solve(problem: _CutSimplex) -> tuple[_CutProjection, _Scaling]:
    def survey(x: Array, normal: Array) -> tuple[Array, ...]:
        live = x > -jnp.inf
        finite = (x < jnp.inf) & jnp.isfinite(normal)
        for_top = jnp.where(live, normal, -jnp.inf)
        for_bottom = jnp.where(live, normal, jnp.inf)
        return for_top, for_bottom, x, (~finite).astype(x.dtype)

    top, bottom, greatest, faults = reduce_fused(
        survey, problem.x, problem.normal, how=(MAX, MIN, MAX, SUM)
    )
    live = problem.x > -jnp.inf
    span = top - bottom
    span = jnp.where(span > 0, span, jnp.where(top == 0, 1, jnp.abs(top)))
    normal = jnp.where(live, (problem.normal - top) / span, 0)
    offset = (problem.offset - top) / span
    tolerance = tolerances(normal.dtype)
    reachable = problem.offset <= top + FEW_ROUNDINGS * tolerance.eps * jnp.abs(top)
    offset = jnp.minimum(offset, 0)
    unit = _unit(normal)
    limits = jnp.finfo(normal.dtype)
    # A round gains a float's digits, so these span every multiplier.
    most_rounds = 2 * limits.maxexp // limits.nmant

    def refine(found: _Round) -> _Round:
        """Add to the multiplier. Each further round resolves what one float could not."""
        x = found.shifted
        multiplier = found.multiplier

        evaluate = functools.partial(_probe, x, normal, offset)
        unknown = Threshold(anchor=zero - jnp.inf, offset=zero, status=none, steps=none)
        blank = _Trial(zero, unknown, offset)
        root = find_root(evaluate, zero, -multiplier, _enough(x, normal), blank)
        shifted = root.memo.threshold.taken_from(x + root.point * normal)
        multiplier += root.point
        mass, mean = reduce_fused(
            lambda p, normal: (p, p * normal), jnp.maximum(shifted, 0) / unit, normal
        )
        slack = _slack(mean, offset, root.memo.centre)
        # The inequality must hold, and with equality if its multiplier is positive.
        violation = jnp.where(multiplier > 0, jnp.abs(slack), -slack)
        return _Round(
            shifted=shifted,
            multiplier=multiplier,
            error=jnp.maximum(violation, jnp.abs(mass - 1)),
            steps=found.steps + root.steps,
            rounds=found.rounds + 1,
        )

    def unresolved(found: _Round) -> Bool[Array, ""]:
        allowed = jnp.where(found.rounds < 2, tolerance.target, tolerance.noise)
        return (found.error > allowed) & (found.rounds < most_rounds)

    zero = jnp.zeros_like(offset)
    none = jnp.int32(0)
    start = _Round(
        shifted=unit * problem.x - unit * greatest,
        multiplier=zero,
        error=zero + jnp.inf,
        steps=none,
        rounds=none,
    )
    end = while_loop(unresolved, refine, start)
    point = jnp.maximum(end.shifted, 0) / unit
    multiplier = jnp.minimum(end.multiplier / unit, limits.max)
    status = first_status(
        ((faults > 0) | ~jnp.isfinite(problem.offset), Status.NONFINITE),
        (~reachable | (greatest == -jnp.inf), Status.INFEASIBLE),
        (end.error <= tolerance.accept, Status.SUCCESS),
        otherwise=Status.STALLED,
    )
    result = _CutProjection(status=status, steps=end.steps, point=point, multiplier=multiplier)
    return result, _Scaling(top, span)


def _implicit(
    problem: _CutSimplex, result: _CutProjection, scaling: _Scaling, tangent: _CutSimplex
) -> Tangents:
    """Differentiate p = x + μa − τ on the support, where Σp = 1 and, if μ > 0, aᵀp = b.

    Let C subtract the mean over the support. The first equation eliminates dτ, and the second dμ:

        dp = drift + dμ·Ca,    drift = C(dx + μ·da),    dμ = (db − daᵀp − (Ca)ᵀdrift)/‖Ca‖².

    dμ is 0 if μ is, or if a is constant on the support.
    """
    span = scaling.span
    free = result.point > 0
    normal = (problem.normal - scaling.top) / span

    def terms(free: Array, normal: Array) -> tuple[Array, ...]:
        return free.astype(normal.dtype), jnp.where(free, normal, -1), jnp.where(free, normal, 0)

    count, most, least = reduce_fused(terms, free, lax.stop_gradient(normal), how=(SUM, MAX, MIN))

    def centred(values: Vector) -> Vector:
        return jnp.where(free, values - jnp.sum(jnp.where(free, values, 0)) / count, 0)

    normal = jnp.where((most > least) & (result.multiplier > 0), centred(normal), 0)
    drift = jnp.zeros_like(normal) if tangent.x is None else tangent.x
    residual = 0 if tangent.offset is None else tangent.offset / span
    if tangent.normal is not None:
        drift += result.multiplier * (tangent.normal / span)
        residual -= jnp.sum(tangent.normal / span * result.point)
    drift = centred(drift)
    residual -= jnp.sum(normal * drift)
    d_multiplier = residual * safe_divide(1, jnp.sum(normal**2))
    return {"point": drift + d_multiplier * normal, "multiplier": d_multiplier}


_project: Primitive[_CutSimplex, _CutProjection] = Primitive(_solve, implicit=_implicit)


def project_simplex_halfspace(
    x: Numbers, normal: Numbers, offset: Numbers, *, axis: int = -1
) -> Float[Array, "..."]:
    """The nearest point p to `x` with Σp = 1, p ≥ 0 and normal·p ≥ offset.

    Args:
        x: The points. An entry of -inf gets no mass.
        normal: The inequality's coefficients, which broadcast to `x`. A vector runs along `axis`.
        offset: Its right-hand side: a number, or one for each member of the batch.
        axis: The axis that holds one point.

    Returns:
        The projection, differentiable in all three arrays. It is NaN for a member that holds NaN
        or +inf, or whose traced offset exceeds every entry of its normal.

    >>> jd.project_simplex_halfspace([0.5, 0.5], [0.0, 1.0], 0.75)
    Array([0.25, 0.75], dtype=float32)
    """
    x, axis, batch = checked_points(x, axis)
    normal = along_axis("normal", parameter("normal", normal), x, axis)
    offset = parameter("offset", offset, FINITE)
    require_broadcasts_to("offset", offset, batch, "`x` without `axis`")
    known_normal = concrete(normal)
    known_offset = concrete(offset)
    if known_normal is not None and known_offset is not None:
        top = np.atleast_1d(known_normal).max(-1)
        eps = tolerances(working_dtype(result_dtype(x))).eps
        if np.any(known_offset > top + FEW_ROUNDINGS * eps * np.abs(top)):
            raise ValueError("`offset` exceeds every entry of `normal`: nothing is feasible.")
    return _project_halfspace(x, normal, offset, axis)


@entry_point(static_argnums=3)
def _project_halfspace(x: Array, normal: Array, offset: Array, axis: int) -> Array:
    dtype = result_dtype(x)
    x = jnp.moveaxis(x, axis, -1)
    normal = jnp.broadcast_to(normal, normal.shape[:-1] + x.shape[-1:])
    problem = _CutSimplex(*(a.astype(working_dtype(dtype)) for a in (x, normal, offset)))
    result = map_batch(_project, problem, (1, 1, 0))
    point = nan_unless_success(result.point, result.success[..., None])
    return jnp.moveaxis(point, -1, axis).astype(dtype)
