"""Bounds on the mean μ and covariance Σ of a normal distribution, from n independent samples.

The sample mean m and the sample covariance S are independent. So are these two events, and each is
given the probability √confidence.

1. (n − 1)·Σ^(-1/2)·S·Σ^(-1/2) is distributed as GᵀG, for a standard normal G of shape (n − 1, p).
   The singular values of G are within √p + t of √(n − 1), except with probability 2·exp(−t²/2) at
   most. With δ = (√p + t)/√(n − 1), that is S/(1 + δ)² ⪯ Σ ⪯ S/(1 − δ)².
2. n·‖Σ^(-1/2)·(m − μ)‖² is chi-squared with p degrees, and is below its quantile. By the first
   event, S may stand in for Σ with a further factor 1/(1 − δ).
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdro._core import lapack
from jaxdro._core.checks import (
    FINITE,
    OPEN_FRACTION,
    Leaf,
    Numbers,
    concrete,
    parameter,
    real_array,
    require_single,
)
from jaxdro._core.matrices import FLAT_ROUNDINGS
from jaxdro._core.precision import result_dtype, working_dtype
from jaxdro._numerics.chi_squared import chi_squared_quantile


class MomentBounds(NamedTuple):
    """The arguments of `Moments`."""

    mean: Leaf
    mean_radius: Leaf
    cov_upper: Leaf
    cov_lower: Leaf
    shape: Leaf


def moment_bounds(samples: Numbers, confidence: Numbers) -> MomentBounds:
    """The bounds. What cannot be refused because it is traced gives a radius of NaN."""
    samples = real_array("samples", samples)
    if samples.ndim not in (1, 2) or 0 in samples.shape[1:]:
        raise ValueError(f"`samples` has shape {samples.shape}, expected (count, p) or (count,).")
    FINITE.require("samples", samples)
    confidence = parameter("confidence", confidence, OPEN_FRACTION)
    require_single(confidence=(confidence, 0))
    count = len(samples)
    size = math.prod(samples.shape[1:])
    dtype = working_dtype(result_dtype(samples))

    spread, quantile = _widths(count, size, _widest(confidence))
    mean, cov = _mean_and_covariance(_widest(samples).reshape(count, size))
    valid = _is_regular(cov, dtype) & (spread < 1)
    radius = (quantile / count) ** 0.5 / (1 - spread)
    bounds = MomentBounds(
        mean=mean.reshape(samples.shape[1:]),
        mean_radius=jnp.where(valid, radius, jnp.nan),
        cov_upper=cov / (1 - spread) ** 2,
        cov_lower=cov / (1 + spread) ** 2,
        shape=cov,
    )
    return MomentBounds(*(bound.astype(dtype) for bound in bounds))


def _widest(array: Leaf) -> Any:
    """What is concrete is worked in NumPy's float64, and so stays concrete under `jit`."""
    known = concrete(array)
    return array.astype(float) if known is None else known.astype(np.float64)


def _widths(count: int, size: int, confidence: Any) -> tuple[Any, Any]:
    """δ and the chi-squared quantile."""
    xp = confidence.__array_namespace__()
    # Each event may fail with probability 1 − √confidence, which is 2·exp(−t²/2).
    miss = -xp.expm1(xp.log(confidence) / 2)
    t = xp.sqrt(2 * xp.log(2 / miss))
    reach = math.sqrt(size) + t
    if xp is np:
        # δ < 1 needs n − 1 > (√p + t)².
        needed = math.floor(reach**2) + 2
        if count < needed:
            raise ValueError(
                f"`samples` has {count} rows, but bounding a covariance of {size} variable(s) "
                f"with confidence {confidence:g} takes at least {needed}."
            )
        if not (1 - miss).astype(result_dtype()) < 1:
            raise ValueError(f"`confidence` is {confidence}, too near 1 for {result_dtype()}.")
    return reach / math.sqrt(max(count - 1, 1)), chi_squared_quantile(1 - miss, size)


def _mean_and_covariance(rows: Any) -> tuple[Any, Any]:
    # From the first row, so that a constant column has a variance of exactly 0.
    moved = rows - rows[0]
    centred = moved - moved.mean(0)
    if isinstance(rows, np.ndarray):
        scatter = centred.T @ centred
    else:
        scatter = jnp.matmul(centred.T, centred, precision="highest")
    return rows[0] + moved.mean(0), scatter / (len(rows) - 1)


def _is_regular(cov: Any, dtype: np.dtype) -> Any:
    """Whether it is invertible in `dtype`. The correlations decide, so units do not count."""
    xp = cov.__array_namespace__()
    cov = cov if xp is np else lax.stop_gradient(cov)
    deviations = xp.sqrt(xp.diag(cov))
    deviations = xp.where(deviations > 0, deviations, 1)
    eigh = np.linalg.eigh if xp is np else lapack.eigh
    eigenvalues, _ = eigh(cov / deviations / deviations[:, None])
    regular = eigenvalues[0] > FLAT_ROUNDINGS * len(cov) * jnp.finfo(dtype).eps
    if xp is np and not regular:
        raise ValueError(
            f"`samples` has a covariance that is singular in {dtype}: a column is constant, or a "
            "combination of the others. Drop it."
        )
    return regular
