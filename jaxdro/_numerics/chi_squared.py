"""Quantiles of the chi-squared distribution."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy import special, stats
from jaxtyping import Array, ArrayLike, Float

from jaxdro._core.arrays import Scalar
from jaxdro._core.tracing import own_arithmetic
from jaxdro._numerics.derivatives import implicit_root
from jaxdro._numerics.scalar_root import Probe, find_root

# In the far lower tail the approximation turns negative, so it is at least this share of the mean.
_LEAST_GUESS = 1e-3
# No probability below 1 that a float holds has a quantile above this line in the degrees.
_TOP_SLOPE = 10
_TOP_INTERCEPT = 200


def _excess(x: Scalar, data: tuple[Scalar, Scalar]) -> Scalar:
    """P(χ² ≤ x) − probability. It is taken in the smaller tail, which keeps its digits."""
    probability, degrees = data
    below = special.gammainc(degrees / 2, x / 2)
    above = special.gammaincc(degrees / 2, x / 2)
    return jnp.where(probability < 0.5, below - probability, (1 - probability) - above)


def _quantile(probability: Scalar, degrees: Scalar) -> Scalar:
    p = lax.stop_gradient(probability)
    k = lax.stop_gradient(degrees)

    def evaluate(x: Scalar, _: None) -> Probe[None]:
        excess = _excess(x, (p, k))
        residual = excess / jnp.minimum(p, 1 - p)
        newton = x - excess / stats.chi2.pdf(x, k)
        return Probe(residual, newton, None)

    # Wilson and Hilferty's cube-root approximation: ∛(χ²/k) is nearly normal, with the variance
    # 2/(9k) and the mean 1 − 2/(9k).
    guess = k * (1 - 2 / (9 * k) + special.ndtri(p) * jnp.sqrt(2 / (9 * k))) ** 3
    least = jnp.full_like(k, jnp.finfo(k.dtype).tiny ** 0.5)
    guess = jnp.maximum(guess, k * _LEAST_GUESS)
    most = _TOP_SLOPE * k + _TOP_INTERCEPT
    root = find_root(evaluate, guess, least, most, None).point
    found = implicit_root(_excess, root, (probability, k))
    return jnp.where((p > 0) & (p < 1) & (k > 0), found, jnp.nan)


@jax.jit
@own_arithmetic()
def chi_squared_quantile(probability: ArrayLike, degrees: ArrayLike) -> Float[Array, "..."]:
    """The x with P(χ² ≤ x) = probability, which is in (0, 1) and may be differentiated."""
    dtype = jnp.result_type(probability, float)
    return jnp.vectorize(_quantile)(jnp.asarray(probability, dtype), jnp.asarray(degrees, dtype))
