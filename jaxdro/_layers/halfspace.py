"""Euclidean projection onto the simplex cut by one linear inequality."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32

from jaxdro._core.arrays import Scalar
from jaxdro._core.checks import FINITE, Numbers, concrete, parameter, require_broadcasts_to
from jaxdro._core.precision import result_dtype, tolerances, working_dtype
from jaxdro._core.status import Status, first_status
from jaxdro._core.tracing import entry_point
from jaxdro._layers.primitive import Primitive, Tangents, map_batch, nan_unless_success
from jaxdro._layers.simplex import (
    BoundedSimplex,
    Projection,
    along_axis,
    checked_points,
    solve_projection,
)
from jaxdro._numerics.control import while_loop
from jaxdro._numerics.derivatives import safe_divide
from jaxdro._numerics.scalar_root import Probe, find_root


class _CutSimplex(eqx.Module):
    x: Float[Array, " n"]
    normal: Float[Array, " n"]
    offset: Scalar


class _CutProjection(Projection):
    """The point is the plain projection of x + multiplier·normal/span."""

    multiplier: Scalar


class _Round(NamedTuple):
    shifted: Float[Array, " n"]
    multiplier: Scalar
    error: Scalar
    steps: Int32[Array, ""]
    rounds: Int32[Array, ""]


def _unit(x: Array) -> float:
    """The search's total mass. So small a one leaves room for the multiplier of any finite x."""
    return 2.0 ** (4 - jnp.finfo(x.dtype).maxexp // 2)


def _onto_simplex(x: Float[Array, " n"]) -> tuple[Projection, Float[Array, " n"]]:
    zero = jnp.zeros((), x.dtype)
    return solve_projection(BoundedSimplex(x, zero, zero + jnp.inf, zero + _unit(x)))


def _centred(values: Float[Array, " n"], free: Bool[Array, " n"]) -> Float[Array, " n"]:
    values = jnp.where(free, values, 0)
    return jnp.where(free, values - jnp.sum(values) / jnp.sum(free, dtype=values.dtype), 0)


def _solve(problem: _CutSimplex) -> tuple[_CutProjection, tuple[Scalar, Scalar]]:
    live = problem.x > -jnp.inf
    top = jnp.max(problem.normal, where=live, initial=-jnp.inf)
    span = top - jnp.min(problem.normal, where=live, initial=jnp.inf)
    span = jnp.where(span > 0, span, jnp.where(top == 0, 1, jnp.abs(top)))
    normal, offset = (
        jnp.where(live, (problem.normal - top) / span, 0),
        (problem.offset - top) / span,
    )
    tolerance = tolerances(normal.dtype)
    reachable = problem.offset <= top + 4 * tolerance.eps * jnp.abs(top)
    offset, unit, limits = jnp.minimum(offset, 0), _unit(normal), jnp.finfo(normal.dtype)
    # A round gains a float's digits, so these span every multiplier.
    most_rounds = 2 * limits.maxexp // limits.nmant

    def refine(found: _Round) -> _Round:
        """Add to the multiplier. Each further round resolves what one float could not."""
        x, multiplier = found.shifted, found.multiplier

        def evaluate(extra: Scalar, _: None) -> Probe[None]:
            point = _onto_simplex(x + extra * normal)[0].point / unit
            residual = jnp.sum(normal * point) - offset
            slope = jnp.sum(_centred(normal, point > 0) ** 2)
            proposal = jnp.where(slope > 0, extra - unit * residual / slope, jnp.nan)
            return Probe(residual, proposal, None)

        # Past `enough`, only the entries with the greatest normal are left.
        lead = jnp.max(x, where=normal == 0, initial=-jnp.inf)
        enough = 2 * jnp.max(safe_divide(jnp.maximum(x - lead + unit, 0), -normal))
        enough = jnp.minimum(enough, limits.max / 4)
        root = find_root(evaluate, jnp.zeros_like(multiplier), -multiplier, enough, None)
        shifted, multiplier = _onto_simplex(x + root.point * normal)[1], multiplier + root.point
        point = jnp.maximum(shifted, 0) / unit
        slack = jnp.sum(normal * point) - offset
        error = jnp.where(multiplier > 0, jnp.abs(slack), -slack)
        error = jnp.maximum(error, jnp.abs(jnp.sum(point) - 1))
        return _Round(shifted, multiplier, error, found.steps + root.steps, found.rounds + 1)

    def unresolved(found: _Round) -> Bool[Array, ""]:
        inexact = (found.error > tolerance.noise) & (found.rounds < most_rounds)
        return (found.rounds < 2) | inexact

    zero, none = jnp.zeros_like(offset), jnp.int32(0)
    start = _Round(unit * problem.x - unit * jnp.max(problem.x), zero, zero, none, none)
    shifted, multiplier, error, steps, _ = while_loop(unresolved, refine, start)
    point, multiplier = jnp.maximum(shifted, 0) / unit, jnp.minimum(multiplier / unit, limits.max)
    finite = jnp.all(problem.x < jnp.inf) & jnp.all(jnp.isfinite(problem.normal))
    status = first_status(
        (~finite | ~jnp.isfinite(problem.offset), Status.NONFINITE),
        (~reachable | ~jnp.any(live), Status.INFEASIBLE),
        (error <= tolerance.accept, Status.SUCCESS),
        otherwise=Status.STALLED,
    )
    return _CutProjection(status, steps, point, multiplier), (top, span)


def _implicit(
    problem: _CutSimplex, result: _CutProjection, state: tuple[Scalar, Scalar], tangent: _CutSimplex
) -> Tangents:
    """On its support the point is an affine projection, onto one equation or two."""
    top, span = state
    free, zeros = result.point > 0, jnp.zeros_like(result.point)
    d_x = zeros if tangent.x is None else tangent.x
    d_normal = zeros if tangent.normal is None else tangent.normal / span
    d_offset = 0 if tangent.offset is None else tangent.offset / span
    normal = (problem.normal - top) / span
    varies = jnp.max(normal, where=free, initial=-1) > jnp.min(normal, where=free, initial=0)
    normal = jnp.where(varies & (result.multiplier > 0), _centred(normal, free), 0)
    drift = _centred(d_x + result.multiplier * d_normal, free)
    shortfall = d_offset - jnp.sum(d_normal * result.point) - jnp.sum(normal * drift)
    d_multiplier = shortfall * safe_divide(1, jnp.sum(normal**2))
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
    known_normal, known_offset = concrete(normal), concrete(offset)
    if known_normal is not None and known_offset is not None:
        top = np.atleast_1d(known_normal).max(-1)
        eps = tolerances(working_dtype(result_dtype(x))).eps
        if np.any(known_offset > top + 4 * eps * np.abs(top)):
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
