"""A symmetric matrix's eigenvalues, without the kinks where they repeat.

The sum of the k greatest is min over t of k·t + tr max(A − t·I, 0). With a softplus in the place of
the maximum, that is smooth and still convex. The k-th eigenvalue is the difference of two sums.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxdro._core.arrays import Scalar, join
from jaxdro._numerics import spectral
from jaxdro._numerics.control import fori_loop
from jaxdro._numerics.derivatives import at_minimiser, implicit_root, variation
from jaxdro._numerics.divided_differences import SOFTPLUS


class _Sum(NamedTuple):
    """That of the k greatest. t is measured in widths, from the `middle` of the next gap."""

    matrix: Float[Array, "p p"]
    spectrum: spectral.Spectrum
    k: Int[Array, ""]
    middle: Scalar
    width: Scalar

    def point(self, t: Scalar) -> spectral.Point:
        values = self.spectrum.values - self.middle - self.width * lax.stop_gradient(t)
        shifted = self.matrix - self.width * t * jnp.eye(len(values), dtype=t.dtype)
        return spectral.Point(
            values=values,
            vectors=self.spectrum.vectors,
            matrix=shifted,
            metric=None,
            width=self.width,
        )


def _objective(t: Scalar, own: _Sum) -> Scalar:
    """k·τ + tr softplus(A − τ·I), at the threshold τ = middle + width·t."""
    return own.k * (own.middle + own.width * t) + spectral.trace(SOFTPLUS, own.point(t))


def _slope(t: Scalar, own: _Sum) -> Scalar:
    """k − Σ sigmoid((λ − τ)/width), which is the objective's slope in τ.

    In a wide gap every t is a root, so a ridge of the size of rounding picks one.
    """
    above = jnp.trace(spectral.slope(SOFTPLUS, "matrix", own.point(t)))
    return own.k - above + jnp.finfo(t.dtype).eps * variation(t)


def _best_threshold(own: _Sum) -> Scalar:
    """By bisection. The root lies within log(p) + 1 widths of the middle."""
    scores = (own.spectrum.values - own.middle) / own.width

    def halve(_: Array, bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        t, reach = bracket
        sign = jnp.sign(own.k - jnp.sum(jax.nn.sigmoid(scores - t)))
        return t - sign * reach / 2, reach / 2

    zero = jnp.zeros_like(own.middle)
    start = zero, zero + math.log(len(scores)) + 1
    t, _ = fori_loop(0, jnp.finfo(zero.dtype).nmant, halve, start)
    return t


def soft_eigenvalues(matrix: Float[Array, "p p"], width: Scalar) -> Float[Array, " p"]:
    """Ascending. Those that lie many widths from all others are left as they are."""
    spectrum = spectral.decompose(matrix)
    width = lax.stop_gradient(width)
    falling = spectrum.values[::-1]

    def soft_sum(k: Array, middle: Scalar) -> Scalar:
        own = _Sum(matrix=matrix, spectrum=spectrum, k=k, middle=middle, width=width)
        threshold = implicit_root(_slope, _best_threshold(lax.stop_gradient(own)), own)
        return at_minimiser(_objective, threshold, own)

    counts = jnp.arange(1, len(matrix))
    middles = (falling[1:] + falling[:-1]) / 2
    sums = jax.vmap(soft_sum)(counts, middles)
    sums = join(sums, jnp.trace(matrix)[None])  # The sum of them all has no kink.
    soft = jnp.diff(sums, prepend=0)[::-1]
    return jnp.where(jnp.all(jnp.isfinite(matrix)), soft, jnp.nan)
