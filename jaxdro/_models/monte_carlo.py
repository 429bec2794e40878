"""A check of a design on the true function, by sampling."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxdro._core.calls import checked_args, require_callable
from jaxdro._core.checks import checked_count
from jaxdro._core.matrices import as_matrix, shape_root
from jaxdro._core.result import Readable
from jaxdro._core.tracing import entry_point
from jaxdro._models.decided import AtDecision, Decided, checked_decision
from jaxdro._models.sets.moments import Moments
from jaxdro._models.uncertainty import each, require_kind
from jaxdro._numerics.spectral import decompose

# The model misleads if it misses by its own risk over this, and by so many roundings of its value.
_RISK_DIVISOR = 10
_ROUNDINGS = 1e3
# Chance explains so many standard errors of the sample, but at most the second count of the
# model's.
_SAMPLED_ERRORS = 4
_MODELLED_ERRORS = 10


class MonteCarlo(Readable):
    """The result of `monte_carlo`. Each field has the shape that f returns.

    Attributes:
        mean: The greatest sampled mean of f over random distributions of the set: the moment
            paper's V_E. Sampling error aside, the true worst case is at least this.
        std: The greatest sampled standard deviation, V_StD.
        model_value: The worst case of the quadratic model, which the solver minimised.
        adversarial_mean: The sampled mean of f under the model's own worst distribution.
        standard_error: That of `adversarial_mean`.
        misleads: Whether f exceeds what the model allows: under some sampled distribution, its mean
            is above the model's worst case by over a tenth of the model's risk, beyond doubt.
    """

    mean: Float[Array, "..."]
    std: Float[Array, "..."]
    model_value: Float[Array, "..."]
    adversarial_mean: Float[Array, "..."]
    standard_error: Float[Array, "..."]
    misleads: Array


def monte_carlo(
    f: Callable[..., Any],
    x: PyTree,
    uncertainty: Moments,
    *,
    key: PRNGKeyArray,
    distributions: int = 10,
    samples: int = 1000,
    args: tuple = (),
) -> MonteCarlo:
    """Sample the true f(x, xi, *args) under normal distributions of the set.

    `minimize` sees only a quadratic model of f in xi, which can be far off. Each random
    distribution has its mean uniform in the ellipsoid, and its covariance a uniform share of the
    way from the lower bound to the upper.

    >>> errors = jd.Moments(0.0, mean_radius=0.1, cov_upper=1.0)
    >>> check = jd.monte_carlo(lambda x, xi: (x + xi) ** 4, 0.0, errors, key=jax.random.key(0))
    >>> print(check.model_value, check.misleads)
    0.0 True
    """
    require_callable("f", f)
    require_kind("monte_carlo", uncertainty, (Moments,))
    distributions = checked_count("distributions", distributions)
    samples = checked_count("samples", samples)
    decided = Decided(f, uncertainty, checked_decision(x), checked_args(args))
    return _monte_carlo(decided, key, distributions, samples)


@entry_point(eqx.filter_jit)
def _monte_carlo(
    decided: Decided, key: PRNGKeyArray, distributions: int, samples: int
) -> MonteCarlo:
    bound = AtDecision(decided)
    moments: Moments = bound.uncertainty  # type: ignore[assignment]
    size = moments.mean.size
    dtype = moments.mean.dtype
    models = bound.models()
    model_value, worst = each(moments.worst, models)

    keys = jax.random.split(key, 3)
    shifts = jax.random.ball(keys[0], size, shape=(distributions,), dtype=dtype)
    means = moments.mean + moments.mean_radius * shifts @ shape_root(moments.shape, size).T
    lower = jnp.asarray(as_matrix("cov", moments.cov_lower, size))
    upper = jnp.asarray(as_matrix("cov", moments.cov_upper, size))
    shares = jax.random.uniform(keys[1], (distributions, 1, 1), dtype)
    covs = lower + shares * (upper - lower)
    normals = jax.random.normal(keys[2], (samples, size), dtype)

    def sample(distribution: tuple[Array, Array]) -> tuple[Array, Array]:
        """The mean and the standard deviation of f, at xi = mean + V·Λ^½·z for cov = VΛVᵀ."""
        mean, cov = distribution
        spectrum = decompose(cov)
        points = mean + (normals * jnp.sqrt(jnp.maximum(spectrum.values, 0))) @ spectrum.vectors.T
        values = jax.vmap(bound)(points.reshape(samples, *moments.mean.shape))
        unit = jnp.maximum(jnp.max(jnp.abs(values), 0), jnp.finfo(dtype).tiny)
        return jnp.mean(values, 0), unit * jnp.std(values / unit, 0)

    assert worst.mean is not None and worst.cov is not None
    # The random distributions, and then the worst one of each entry of f.
    means = jnp.concatenate([means, worst.mean.reshape(-1, size)])
    covs = jnp.concatenate([covs, worst.cov])
    mean, std = lax.map(sample, (means, covs))
    error = std / samples**0.5
    risk = jnp.abs(model_value - bound(moments.mean))
    excess = mean - model_value - risk / _RISK_DIVISOR
    excess -= _ROUNDINGS * jnp.finfo(dtype).eps * jnp.abs(model_value)
    # With a heavy tail the standard error is as large as the mean, so chance is capped by what
    # sampling the model itself could do. For a normal d with mean 0 and covariance Σ,
    #     Var(gᵀd + ½·dᵀHd) = gᵀΣg + ½·trace((HΣ)²) ≤ gᵀΣg + trace((HΣ)²).
    product = models.curvature @ upper
    variance = jnp.sum(models.slope @ upper * models.slope, 1)
    variance += jnp.sum(product * product.mT, (1, 2))
    sampled_chance = _SAMPLED_ERRORS * error
    modelled_chance = risk + _MODELLED_ERRORS * jnp.sqrt(variance / samples)
    chance = jnp.minimum(sampled_chance, modelled_chance)
    found = MonteCarlo(
        misleads=jnp.any(~(excess <= chance), 0),
        mean=jnp.max(mean[:distributions], 0),
        std=jnp.max(std[:distributions], 0),
        model_value=model_value,
        adversarial_mean=jnp.diag(mean[distributions:]),
        standard_error=jnp.diag(error[distributions:]),
    )
    return bound.restore(found)
