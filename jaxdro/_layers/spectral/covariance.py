"""The covariance primitive for one problem: solve, certify and differentiate.

With D = upper − lower, the value is ½ C•lower + ½ tr f(CD) for f(x) = max(x, 0) or its softplus.
The maximiser is twice the gradient in C, so `_numerics.spectral` supplies every derivative.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxdro._core.arrays import Scalar
from jaxdro._core.checks import POSITIVE
from jaxdro._core.matrices import as_matrix, symmetric_part
from jaxdro._core.precision import ROUNDINGS, tolerances
from jaxdro._core.result import Result
from jaxdro._core.status import Status, first_status
from jaxdro._layers.primitive import Primitive, Tangents
from jaxdro._layers.spectral.smoothing import Smoothing
from jaxdro._numerics.control import only_if
from jaxdro._numerics.derivatives import moves, push, safe_divide
from jaxdro._numerics.divided_differences import SOFTPLUS, divided_differences, heights
from jaxdro._numerics.spectral import Matrix, Point, Spectrum, Vector, decompose, slope


class WorstCaseCovariance(Result):
    """The result of `worst_case_covariance`.

    Attributes:
        value: The maximum, or with smoothing its upper bound.
        cov: The maximiser, which is twice the gradient of `value` in the curvature.
        gap: The distance between the primal and the dual objective.
    """

    value: Float[Array, "*batch"]
    cov: Float[Array, "*batch p p"]
    gap: Float[Array, "*batch"]


class _Problem(eqx.Module):
    curvature: Matrix
    lower: Matrix
    upper: Matrix
    tau: Scalar | None
    factor: Vector | Matrix
    spectrum: Spectrum
    valid: Bool[Array, ""]


class _Eigensystem(NamedTuple):
    """With RRᵀ = D and RᵀCR = UΛUᵀ, the values are Λ and the vectors are V = RU."""

    values: Vector
    vectors: Matrix
    singular: Bool[Array, ""]
    """Whether upper − lower is."""

    def point(self, problem: _Problem) -> Point:
        spread = problem.upper - problem.lower
        return Point(
            values=self.values,
            vectors=self.vectors,
            matrix=problem.curvature,
            metric=spread,
            width=problem.tau,
        )


def _solve(problem: _Problem) -> tuple[WorstCaseCovariance, _Eigensystem]:
    spectrum = problem.spectrum
    factor = problem.factor
    tau = problem.tau
    tolerance = tolerances(factor.dtype)
    diagonal = factor.ndim == 1
    vectors = factor[:, None] * spectrum.vectors if diagonal else factor @ spectrum.vectors
    pinned = factor == 0 if diagonal else jnp.all(factor == 0, axis=0)
    values = spectrum.values
    if tau is None:
        # Rounding must not pick a side of the kink, nor leak into directions with no room to move.
        leak = (pinned @ spectrum.vectors**2) * jnp.max(jnp.abs(values))
        noise = spectrum.noise + ROUNDINGS * tolerance.eps * leak
        values = spectrum._replace(noise=noise).snapped()
    # Σ = lower + V·f′(Λ)·Vᵀ, as a Gram matrix so that it is semidefinite after rounding.
    half = vectors * jnp.sqrt(divided_differences(SOFTPLUS, values, tau, 1))
    cov = problem.lower + half @ half.T

    # The dual objective, against that of `cov` with the entropy that the smoothing adds.
    value = jnp.sum(problem.curvature * problem.lower) + jnp.sum(heights(SOFTPLUS, values, tau))
    bonus = 0 if tau is None else tau * jnp.sum(heights(SOFTPLUS, values, tau, widenings=1))
    products = problem.curvature * cov
    gap = jnp.abs(jnp.sum(products) + bonus - value)
    scale = jnp.sum(jnp.abs(products)) + jnp.sum(jnp.abs(values)) + bonus
    # LAPACK can lose orthogonality within a cluster, and `cov` then leaves its bounds.
    skew = spectrum.vectors.T @ spectrum.vectors - jnp.eye(len(values), dtype=values.dtype)
    optimal = (gap <= tolerance.accept * scale) & (jnp.max(jnp.abs(skew)) <= tolerance.accept)
    valid = problem.valid if tau is None else problem.valid & POSITIVE.holds(tau)
    finite_bounds = jnp.all(jnp.isfinite(problem.upper - problem.lower))
    # An entry of the curvature that is not finite reaches the gap, even when multiplied by zero.
    status = first_status(
        (~finite_bounds, Status.NONFINITE),
        (~valid, Status.INVALID_INPUT),
        (~jnp.isfinite(gap), Status.NONFINITE),
        (optimal, Status.SUCCESS),
        otherwise=Status.STALLED,
    )
    result = WorstCaseCovariance(
        status=status, steps=jnp.int32(0), value=value / 2, cov=cov, gap=gap / 2
    )
    return result, _Eigensystem(values, vectors, jnp.any(pinned))


def _pinned_share(curvature: Matrix, eigensystem: _Eigensystem) -> Matrix:
    """What makes φ(CD)C a supergradient in D where D is singular and f has its kink, for φ = f′.

    A supergradient dominates both C and 0. Of the Schur complement S that is left of C where the
    bounds touch, φ(CD)C holds S/2, and |S|/2 more makes that its positive part.
    """
    curvature, eigensystem = lax.stop_gradient((symmetric_part(curvature), eigensystem))

    def absolute(curvature: Matrix) -> Matrix:
        images = curvature @ eigensystem.vectors
        schur = decompose(curvature - safe_divide(images, eigensystem.values) @ images.T)
        return (schur.vectors * jnp.abs(schur.values) / 2) @ schur.vectors.T

    return only_if(eigensystem.singular, absolute, curvature, jnp.zeros_like(curvature))


def _danskin(
    problem: _Problem, result: WorstCaseCovariance, eigensystem: _Eigensystem, tangent: _Problem
) -> Tangents:
    """Differentiate 2·value = C•lower + tr f(CD), in which D = upper − lower.

    Its gradient in C is Σ. Z = ∂ tr f(CD)/∂D is the multiplier of the upper bound. So

        2·d value = Σ•dC + Z•d upper + (C − Z)•d lower + ∂ tr f/∂τ·dτ.
    """
    change = jnp.zeros_like(result.value)
    if moves(tangent.curvature):
        change += jnp.sum(result.cov * tangent.curvature)
    if tangent.tau is not None:
        change += slope(SOFTPLUS, "width", eigensystem.point(problem)) * tangent.tau
    if moves((tangent.lower, tangent.upper)):
        upper_multiplier = slope(SOFTPLUS, "metric", eigensystem.point(problem))
        if problem.tau is None:
            upper_multiplier += _pinned_share(problem.curvature, eigensystem)
        if moves(tangent.upper):
            change += jnp.sum(upper_multiplier * tangent.upper)
        if moves(tangent.lower):
            change += jnp.sum((problem.curvature - upper_multiplier) * tangent.lower)
    return {"value": change / 2}


def _implicit(
    problem: _Problem, result: WorstCaseCovariance, eigensystem: _Eigensystem, tangent: _Problem
) -> Tangents:
    """The maximiser has a formula, Σ = lower + ∂ tr f(CD)/∂C, which is differentiated as it is."""

    def maximiser(moved: _Problem) -> Matrix:
        return moved.lower + slope(SOFTPLUS, "matrix", eigensystem.point(moved))

    return {"cov": push(maximiser, problem, tangent)}


_primitive: Primitive[_Problem, WorstCaseCovariance] = Primitive(
    _solve, implicit=_implicit, danskin=_danskin
)


def spread_factor(lower: Array, upper: Array, size: int) -> Vector | Matrix:
    """A constant R with RRᵀ = upper − lower: its diagonal, unless a bound is a full matrix."""
    lower, upper = lax.stop_gradient((lower, upper))
    if max(lower.ndim, upper.ndim) < 2:
        return jnp.broadcast_to(jnp.sqrt(jnp.maximum(upper - lower, 0)), (size,))
    spread = jnp.subtract(as_matrix("upper", upper, size), as_matrix("lower", lower, size))
    spectrum = decompose(spread)
    return spectrum.vectors * jnp.sqrt(jnp.maximum(spectrum.snapped(), 0))


def solve_covariance(
    curvature: Matrix,
    lower: Array,
    upper: Array,
    smoothing: Smoothing | None = None,
    *,
    factor: Vector | Matrix | None = None,
    spectrum: Spectrum | None = None,
    valid: Bool[Array, ""] | bool = True,
) -> WorstCaseCovariance:
    """One problem, given as arrays of one working dtype. A bound may be a scalar or a diagonal.

    Args:
        factor: Any R with RRᵀ = upper − lower, or the diagonal of one. It is taken as constant.
        spectrum: That of Rᵀ·curvature·R, for the `factor` given.
        valid: Whether 0 ⪯ lower ⪯ upper, which is not tested here.
    """
    size = len(curvature)
    factor = spread_factor(lower, upper, size) if factor is None else lax.stop_gradient(factor)
    if spectrum is None:
        fixed = lax.stop_gradient(curvature)
        spectrum = decompose(
            fixed * jnp.outer(factor, factor) if factor.ndim == 1 else factor.T @ fixed @ factor
        )
    lower, upper = (
        jnp.asarray(as_matrix("bound", symmetric_part(b), size)) for b in (lower, upper)
    )
    tau = None if smoothing is None else jnp.asarray(smoothing.tau, curvature.dtype)
    spectrum = lax.stop_gradient(spectrum)
    problem = _Problem(
        curvature=curvature,
        lower=lower,
        upper=upper,
        tau=tau,
        factor=factor,
        spectrum=spectrum,
        valid=jnp.asarray(valid),
    )
    return _primitive(problem)
