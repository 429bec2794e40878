"""The public spectral layers: input checks, precision and batch axes."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxdro._core.checks import (
    FINITE_NONNEGATIVE,
    Leaf,
    Numbers,
    parameter,
    real_array,
    require_broadcast,
)
from jaxdro._core.matrices import as_matrix, compact_matrix, is_psd, require_psd
from jaxdro._core.precision import cast_floats, result_dtype, working_dtype
from jaxdro._core.tracing import entry_point
from jaxdro._layers.batching import map_batch
from jaxdro._layers.spectral.covariance import WorstCaseCovariance, solve_covariance
from jaxdro._layers.spectral.smoothing import Smoothing, as_smoothing
from jaxdro._layers.spectral.trust_region import TrustRegion, solve_trust_region


def trust_region(
    hessian: Numbers,
    gradient: Numbers,
    radius: Numbers,
    *,
    smoothing: Smoothing | Numbers | None = None,
) -> TrustRegion:
    """The global minimum of ½sᵀHs + gᵀs over ‖s‖ ≤ radius, for any symmetric H.

    Args:
        hessian: H, of shape (..., p, p). Its symmetric part counts. A scalar means that multiple
            of I, and a vector a diagonal.
        gradient: g, of shape (..., p).
        radius: At least 0, with the shape of the batch or one that broadcasts with it.
        smoothing: None for the exact problem. Otherwise the value is a smooth lower bound, at most
            2·√(2ν)·radius + ½·radius²·η·log p below the minimum.

    Returns:
        `value`, `step` and `multiplier`, twice differentiable in every argument, and `hard_case`.
        Where several steps are optimal, the value's gradient is the mean over them.

    >>> result = jd.trust_region([[-2.0, 0.0], [0.0, 1.0]], [0.0, 1.0], 1.0)
    >>> print(f"{result.value:.4f}", result.multiplier, result.hard_case)
    -1.1667 2.0 True
    """
    gradient = real_array("gradient", gradient)
    hessian = real_array("hessian", hessian)
    if gradient.ndim == 0 or gradient.shape[-1] == 0:
        raise ValueError(f"`gradient` has shape {gradient.shape}, expected (..., p) with p ≥ 1.")
    dtype = result_dtype(gradient, hessian) if hessian.ndim else result_dtype(gradient)
    hessian = compact_matrix("hessian", hessian, gradient.shape[-1])
    radius = parameter("radius", radius, FINITE_NONNEGATIVE)
    smoothing = as_smoothing(smoothing)
    _require_one_batch(
        smoothing, hessian=hessian.shape[:-2], gradient=gradient.shape[:-1], radius=radius.shape
    )
    return _trust_region(hessian, gradient, radius, smoothing, dtype=dtype)


@entry_point(static_argnames="dtype")
def _trust_region(
    hessian: Leaf, gradient: Array, radius: Array, smoothing: Smoothing | None, dtype: jnp.dtype
) -> TrustRegion:
    hessian = as_matrix("hessian", hessian, gradient.shape[-1])
    problem = jax.tree.map(
        lambda x: x.astype(working_dtype(dtype)), (hessian, gradient, radius, smoothing)
    )
    ranks = [2, 1, 0] + [0] * len(jax.tree.leaves(smoothing))
    return cast_floats(map_batch(lambda one: solve_trust_region(*one), problem, ranks), dtype)


def worst_case_covariance(
    curvature: Numbers,
    lower: Numbers,
    upper: Numbers,
    *,
    smoothing: Smoothing | Numbers | None = None,
) -> WorstCaseCovariance:
    """The maximum of ½ C•Σ over lower ⪯ Σ ⪯ upper.

    It is ½ C•lower + ½ Σᵢ max(λᵢ, 0), over the eigenvalues λᵢ of C·(upper − lower).

    Args:
        curvature: C, of shape (..., p, p). Its symmetric part counts.
        lower: Positive semidefinite, of shape (..., p, p). A scalar means that multiple of I, and
            a vector a diagonal.
        upper: Likewise, and at least `lower`. The difference may be singular or zero.
        smoothing: None for the exact problem. Otherwise τ·log(1 + exp(λ/τ)) replaces max(λ, 0),
            and the value is a smooth upper bound, at most ½·τ·p·log 2 above the maximum.

    Returns:
        `value` and `cov`, twice differentiable in every argument. Along a direction that does not
        change the value, `cov` lies midway between the bounds.

    >>> result = jd.worst_case_covariance([[2.0, 0.0], [0.0, -1.0]], 1.0, 5.0)
    >>> print(result.value, jnp.diag(result.cov))
    4.5 [5. 1.]
    """
    curvature = real_array("curvature", curvature)
    size = curvature.shape[-1] if curvature.ndim else 0
    if size == 0 or curvature.shape[-2:] != (size, size):
        raise ValueError(
            f"`curvature` has shape {curvature.shape}, expected (..., p, p) with p ≥ 1."
        )
    lower = compact_matrix("lower", lower, size)
    upper = compact_matrix("upper", upper, size)
    smoothing = as_smoothing(smoothing)
    _require_one_batch(
        smoothing, curvature=curvature.shape[:-2], lower=lower.shape[:-2], upper=upper.shape[:-2]
    )
    require_psd("lower", lower)
    require_psd("upper", upper)
    if max(lower.ndim, upper.ndim) >= 2:
        lower = as_matrix("lower", lower, size)
        upper = as_matrix("upper", upper, size)
    require_psd("upper - lower", upper, minus=lower)
    return _worst_case_covariance(curvature, lower, upper, smoothing)


@entry_point()
def _worst_case_covariance(
    curvature: Array, lower: Array, upper: Array, smoothing: Smoothing | None
) -> WorstCaseCovariance:
    dtype = result_dtype(curvature)
    # Tested before the cast, so to the rounding of the bounds' own dtype.
    valid = is_psd(lower) & is_psd(upper, minus=lower)
    problem = jax.tree.map(
        lambda x: x.astype(working_dtype(dtype)), (curvature, lower, upper, smoothing)
    )
    ranks = [0, 2, min(lower.ndim, 2), min(upper.ndim, 2)] + [0] * len(jax.tree.leaves(smoothing))

    def solve(one: tuple) -> WorstCaseCovariance:
        is_valid, arguments = one
        return solve_covariance(*arguments, valid=is_valid)

    result = map_batch(solve, (valid, problem), ranks)
    return cast_floats(result, dtype)


def _require_one_batch(smoothing: Smoothing | None, **batches: tuple[int, ...]) -> None:
    if smoothing is not None:
        batches |= {name: jnp.shape(getattr(smoothing, name)) for name in ("tau", "nu", "eta")}
    require_broadcast(batches)
