"""exp and log with their remainders, accurate near 0 and 1, in a form that XLA vectorises."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxdro._core.rules import CustomJvp

# log 2 in two parts, of which the first has so few digits that its multiples are exact.
_LOG2_HEAD = 0.693145751953125
_LOG2_TAIL = 1.4286068203094173e-06
# One term for so many bits of the dtype takes either series down to rounding.
_BITS_PER_TERM = 7


def _series(x: Array, coefficients: Sequence[float]) -> Array:
    """Σ coefficients[k]·xᵏ, by Horner's rule."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


@CustomJvp
def exponentials(u: Array) -> tuple[Array, Array, Array]:
    """eᵘ, eᵘ − 1 and u·eᵘ − eᵘ + 1, each to nearly full relative accuracy.

    Small u needs a series anyway, so the same series gives eᵘ once the power of two is taken out.
    """
    limits = jnp.finfo(u.dtype)
    # u = n·log 2 + x with |x| ≤ ½·log 2, so eᵘ = 2ⁿ·eˣ.
    power = jnp.floor(u * (1 / math.log(2)) + 0.5)
    x = (u - power * _LOG2_HEAD) - power * _LOG2_TAIL
    # eˣ = 1 + x + x²·R, where R = Σ xᵏ/(k + 2)!.
    terms = 2 + limits.bits // _BITS_PER_TERM
    rest = _series(x, [1 / math.factorial(k + 2) for k in range(terms)])
    # Beside so large a number, the biased power fills the last bits. A shift then makes it 2ⁿ.
    biased = power + (2.0**limits.nmant + limits.maxexp - 1)
    exponent = lax.bitcast_convert_type(biased, f"int{limits.bits}")
    expm1_x = x + x * x * rest
    exp = (1 + expm1_x) * lax.bitcast_convert_type(exponent << limits.nmant, u.dtype)
    expm1 = jnp.where(power == 0, expm1_x, exp - 1)
    # For n = 0, x·eˣ − eˣ + 1 = x²·(1 + R·(x − 1)), in which nothing cancels.
    entropy = jnp.where(power == 0, x * x * (1 + rest * (x - 1)), exp * u - expm1)
    return exp, expm1, entropy


@exponentials.defjvp
def _exponentials_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    """The slopes are eᵘ, eᵘ and u·eᵘ."""
    (u,) = primals
    (du,) = tangents
    exp, expm1, entropy = exponentials(u)
    d_exp = exp * du
    return (exp, expm1, entropy), (d_exp, d_exp, d_exp * u)


@CustomJvp
def logarithms(v: Array, e: Array) -> tuple[Array, Array]:
    """log v and e − log v for v = 1 + e > 0, each to nearly full relative accuracy.

    XLA's CPU `log` is a scalar call that would stall the fused loop, so this takes out the power of
    two and sums the series of atanh, which small e needs anyway.
    """
    limits = jnp.finfo(v.dtype)
    integer = jnp.dtype(f"int{limits.bits}")
    # v = 2ⁿ·(1 + x) with √½ ≤ 1 + x < √2.
    bits = lax.bitcast_convert_type(v, integer)
    start = lax.bitcast_convert_type(jnp.asarray(math.sqrt(0.5), v.dtype), integer)
    power = (bits - start) >> limits.nmant
    x = lax.bitcast_convert_type(bits - (power << limits.nmant), v.dtype) - 1
    x = jnp.where(power == 0, e, x)
    # With s = x/(2 + x), log(1 + x) = 2·atanh s and x − 2s = x·s. So
    #     x − log(1 + x) = x·s − 2s³·Σ s²ᵏ/(2k + 3).
    s = x * (1 / (2 + x))
    coefficients = [1 / (2 * k + 3) for k in range(limits.bits // _BITS_PER_TERM)]
    excess = x * s - 2 * s**3 * _series(s * s, coefficients)
    log = power.astype(jnp.int32).astype(v.dtype) * math.log(2) + (x - excess)
    return log, jnp.where(power == 0, excess, e - log)


@logarithms.defjvp
def _logarithms_jvp(primals: tuple[Array, Array], tangents: tuple) -> tuple[tuple, tuple]:
    """Since de = dv, the slopes in v are 1/v and 1 − 1/v = e/v."""
    v, e = primals
    dv, _ = tangents
    d_log = dv * (1 / v)
    return logarithms(v, e), (d_log, d_log * e)
