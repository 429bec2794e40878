"""Divided differences of the functions that are applied to eigenvalues, accurate at ties."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdro._numerics.derivatives import safe_divide

# The upper half of 32 points on the unit circle. The logistic function's poles are π away, so
# the trapezoid rule's error is π⁻³², below float64's rounding.
_CIRCLE = np.exp(1j * np.pi * (np.arange(16) + 0.5) / 16)
# Nodes that span less than this many widths are integrated around, not subtracted.
_CLUSTER = 0.5


@dataclasses.dataclass(frozen=True)
class Profile:
    """A convex function F, used as f(x) = width·F(x/width), with slope φ(x) = F′(x/width).

    Attributes:
        height: F.
        slope: F′.
        rise: (a, b) -> (F′(b) − F′(a)) / (1 − exp(a − b)), free of cancellation.
        increment: (c, exp(w) − 1) -> F′(c + w) − F′(c), likewise, for complex w.
    """

    height: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    rise: Callable[[Array, Array], Array]
    increment: Callable[[Array, Array], Array]


def _logistic_rise(low: Array, high: Array) -> Array:
    return jax.nn.sigmoid(high) * jax.nn.sigmoid(-low)


SOFTPLUS = Profile(
    jax.nn.softplus,
    jax.nn.sigmoid,
    _logistic_rise,
    lambda c, grown: _logistic_rise(c, c) * grown / (1 + jax.nn.sigmoid(c) * grown),
)
EXPONENTIAL = Profile(
    jnp.exp, jnp.exp, lambda _, high: jnp.exp(high), lambda c, grown: jnp.exp(c) * grown
)


def _widened(function: Callable[[Array], Array], width: Array, order: int) -> Array:
    """The derivative of this order in the width, for a function of the factor that stretches it.

    At a factor of 1 no power of a tiny width can overflow on the way.
    """

    def derivative(stretch: Array, order: int) -> Array:
        if order == 0:
            return function(stretch)
        return jax.jvp(lambda s: derivative(s, order - 1), (stretch,), (jnp.ones_like(width),))[1]

    return derivative(jnp.ones_like(width), order) / width**order


def heights(profile: Profile, x: Array, width: Array | None, widenings: int = 0) -> Array:
    """f(x), differentiated `widenings` times in the width. With no width, f(x) = max(x, 0)."""
    if width is None:
        return jnp.maximum(x, 0)
    if widenings and profile is SOFTPLUS:
        # f(x) − f(−x) = x for every width, and on the negative side nothing cancels.
        x = -jnp.abs(x)
    return _widened(lambda s: width * s * profile.height(x / width / s), width, widenings)


@functools.partial(jax.jit, static_argnames=("profile", "axes", "zeros", "widenings"))
def divided_differences(
    profile: Profile,
    x: Float[Array, " p"],
    width: Array | None,
    axes: int,
    zeros: int = 0,
    widenings: int = 0,
) -> Float[Array, "..."]:
    """The array φ[x_i, x_j, ..., 0, ..., 0], with `axes` indices and `zeros` nodes at zero.

    It is differentiated `widenings` times in the width. With no width, φ is the unit step with
    φ(0) = ½, and its derivatives are taken as zero.
    """
    unsorted = [*jnp.ix_(*[x] * axes), *[jnp.zeros((), x.dtype)] * zeros]
    # A bubble sort of each entry's nodes, so that close ones are neighbours in the table.
    for last in range(len(unsorted) - 1, 0, -1):
        for i in range(last):
            left = unsorted[i]
            right = unsorted[i + 1]
            unsorted[i] = jnp.minimum(left, right)
            unsorted[i + 1] = jnp.maximum(left, right)
    nodes = jnp.stack(jnp.broadcast_arrays(*unsorted))
    if width is None:
        table = (1 + jnp.sign(nodes)) / 2
        for order in range(1, len(nodes)):
            table = safe_divide(table[1:] - table[:-1], nodes[order:] - nodes[:-order])
        return table[0]
    # Away from every x, the derivatives at zero cancel from the sums that use these nodes.
    # Leaving them out spares those sums a rounding error of order 1/width.
    isolated = jnp.min(jnp.abs(x)) > width if zeros > 1 else None
    return _widened(
        functools.partial(_newton_table, profile, nodes, isolated, width), width, widenings
    )


def _newton_table(
    profile: Profile, nodes: Array, isolated: Array | None, width: Array, stretch: Array
) -> Array:
    """φ[x₀, …, xₖ] = (φ[x₁, …, xₖ] − φ[x₀, …, xₖ₋₁]) / (xₖ − x₀), for ascending nodes.

    The first order has a closed form. In higher ones, nodes so close that the difference would
    cancel take Cauchy's integral instead.
    """

    def widths(x: Array) -> Array:
        return x / width / stretch

    if len(nodes) == 1:
        return profile.slope(widths(nodes[0]))
    for order in range(1, len(nodes)):
        low = nodes[:-order]
        high = nodes[order:]
        span = high - low
        if order == 1:
            # φ[a, b] = rise·(1 − exp(−(b − a)/width)) / (b − a).
            rate = jnp.where(span > 0, -jnp.expm1(-widths(span)) / span, 1 / width / stretch)
            table = profile.rise(widths(low), widths(high)) * rate
        else:
            centre = low / 2 + high / 2
            offsets = [widths(nodes[i : i + len(low)] - centre) for i in range(order + 1)]
            close = _cauchy_integral(profile, widths(centre), offsets) / stretch**order
            close = jnp.where(close == 0, 0, close / width**order)
            table = jnp.where(span < _CLUSTER * width, close, (table[1:] - table[:-1]) / span)
        if isolated is not None:
            table = jnp.where(isolated & (low == 0) & (high == 0), 0, table)
    return table[0]


def _cauchy_integral(profile: Profile, centre: Array, offsets: list[Array]) -> Array:
    """The divided difference of F′ at nodes close to a centre: ∮ F′(z) / Π(z − node) dz / 2πi."""
    circle = jnp.asarray(_CIRCLE, jnp.promote_types(centre.dtype, jnp.complex64))
    poles = functools.reduce(jnp.multiply, [circle - offset[..., None] for offset in offsets])
    terms = profile.increment(centre[..., None], jnp.expm1(circle)) * circle / poles
    return jnp.mean(terms.real, axis=-1)
