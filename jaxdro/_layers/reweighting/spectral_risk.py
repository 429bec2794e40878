"""Spectral risks: weighted sums of the sorted losses.

A spectrum of m entries is a step function on the levels of probability, so uneven weights have a
meaning too: an entry gets what the function holds between the two levels that it spans.
"""

from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from jaxdro._core.arrays import Scalar, Vector
from jaxdro._core.checks import (
    FINITE_NONNEGATIVE,
    Numbers,
    Parameter,
    Range,
    checked_count,
    concrete,
    parameter,
    require_single,
)
from jaxdro._layers.reweighting.interface import Ambiguity, Sample, Search, normalised
from jaxdro._numerics.control import while_loop
from jaxdro._numerics.derivatives import clip_rounding

_POWER = Range("finite and at least 1", lambda x: (x >= 1) & (x < np.inf))
# What float32 may do to a spectrum: to its sum, and to its order, absolutely and beside the last.
_SUM_ERROR = 1e-4
_FALL = 1e-6
_RELATIVE_FALL = 1e-3
# Added to a spectrum's divergence from the flat one, which may be 0, before dividing by it.
_LEAST_DIVERGENCE = 1e-3


def _faults(spectrum: Parameter) -> dict[str, Parameter]:
    """What is wrong, beyond the rounding of a spectrum that was worked out in float32."""
    # From the greatest entry so far, since a long spectrum falls little between neighbours.
    if isinstance(spectrum, np.ndarray):
        fall = np.maximum.accumulate(spectrum, -1) - spectrum
    else:
        fall = lax.cummax(spectrum, spectrum.ndim - 1) - spectrum
    return {
        "have no negative entry": ~(spectrum >= 0).all(),
        "sum to 1": ~(abs(spectrum.sum(-1) - 1) <= _SUM_ERROR).all(),
        "not decrease": ((fall > _FALL) | (fall > _RELATIVE_FALL * spectrum[..., -1:])).any(),
    }


class _Blocks(NamedTuple):
    """Runs of neighbours in a row that is sorted from the greatest loss down."""

    labels: Int32[Array, " n"]

    @classmethod
    def split_at(cls, breaks: Bool[Array, " n-1"]) -> Self:
        """A new block starts after each true entry."""
        return cls(jnp.cumsum(jnp.append(False, breaks), dtype=jnp.int32))

    def _sums(self, entries: Array) -> Array:
        return jax.ops.segment_sum(entries, self.labels, len(self.labels), indices_are_sorted=True)

    def total(self, entries: Float[Array, " n"]) -> Float[Array, " n"]:
        """For each entry, the sum over its block."""
        return self._sums(entries)[self.labels]

    def mass(self, spectrum: Float[Array, " m"], cells: Float[Array, " n"]) -> Float[Array, " n"]:
        """For each entry, its block's mass. `cells` are the nominal weights times m."""
        # From the top, where the spectrum is steepest and the levels have the most digits.
        steps = normalised(spectrum[::-1], jnp.sum(spectrum))
        last = len(spectrum) - 1
        below = jnp.cumsum(steps) - steps
        widths = self._sums(cells)
        ends = jnp.cumsum(widths)
        levels = jnp.append(jnp.zeros(1, ends.dtype), ends)

        # The steps on either side of a level: one and the same, except at a kink.
        after = jnp.clip(jnp.floor(levels), 0, last).astype(jnp.int32)
        before = jnp.clip(jnp.ceil(levels) - 1, 0, last).astype(jnp.int32)
        # The spectrum's integral up to each level. At a kink it has the mean of the two slopes.
        integral = sum(below[k] + steps[k] * (levels - k) for k in (after, before)) / 2

        # Its differences cancel, but a block's mass lies between those of its first and last step.
        first_step = steps[after[:-1]]
        last_step = steps[before[1:]]
        least = widths * jnp.minimum(last_step, first_step)
        most = widths * jnp.maximum(last_step, first_step)
        return clip_rounding(jnp.diff(integral), least, most)[self.labels]


class _Pooled(NamedTuple):
    """For each entry: its block's mean loss and mass/weight, and its own loss less that mean."""

    mean: Vector
    density: Vector
    offset: Vector


class _Pooling(NamedTuple):
    """Where the blocks end, and whether the last pass merged any."""

    breaks: Bool[Array, " n-1"]
    changed: Bool[Array, ""]


def _pooled(breaks: Array, losses: Vector, weights: Vector, spectrum: Vector) -> _Pooled:
    blocks = _Blocks.split_at(breaks)
    total = blocks.total(weights)
    # The mean is taken in two passes, so that the offsets sum to 0 beyond the losses' rounding.
    anchor = lax.stop_gradient(blocks.total(weights * losses) / total)
    shift = blocks.total(weights * (losses - anchor)) / total
    density = blocks.mass(spectrum, weights * len(spectrum)) / total
    return _Pooled(anchor + shift, density, (losses - anchor) - shift)


def _isotonic_breaks(
    losses: Vector, weights: Vector, spectrum: Vector, width: Scalar
) -> Bool[Array, " n-1"]:
    """Pool adjacent violators, until mean − width·density falls from each block to the next."""

    def merge(pooling: _Pooling) -> _Pooling:
        pooled = _pooled(pooling.breaks, *lax.stop_gradient((losses, weights, spectrum)))
        in_order = jnp.diff(pooled.mean) <= lax.stop_gradient(width) * jnp.diff(pooled.density)
        breaks = pooling.breaks & in_order
        return _Pooling(breaks, jnp.any(breaks != pooling.breaks))

    all_apart = _Pooling(jnp.ones(len(losses) - 1, bool), jnp.bool(True))
    return while_loop(lambda pooling: pooling.changed, merge, all_apart).breaks


class Spectral(Ambiguity):
    """Σ spectrum[i]·(the i-th smallest loss), for a non-decreasing spectrum that sums to 1.

    >>> print(f"{jd.robust_mean([3.0, 1.0, 2.0], jd.Spectral([0.1, 0.3, 0.6])):.4f}")
    2.5000
    """

    spectrum: Parameter
    depends_on_size: ClassVar[bool] = True
    tables: ClassVar[dict[str, int]] = {"spectrum": 1}

    def __init__(self, spectrum: Numbers) -> None:
        self.spectrum = parameter("spectrum", spectrum)
        if self.spectrum.ndim == 0 or self.spectrum.size == 0:
            raise ValueError(f"`spectrum` has shape {self.spectrum.shape}, expected a vector.")
        known = concrete(self.spectrum)
        if known is not None:
            for rule, broken in _faults(known).items():
                if broken:
                    raise ValueError(f"`spectrum` must {rule}, got {known!s:.80}.")

    @classmethod
    def extremile(cls, n: int, power: Numbers) -> Self:
        """The spectrum (i/n)^power − ((i − 1)/n)^power: the mean of the worst of `power` draws.

        >>> print(jd.Spectral.extremile(4, 2).spectrum)
        [0.0625 0.1875 0.3125 0.4375]
        """
        n = checked_count("n", n)
        power = parameter("power", power, _POWER)
        require_single(power=(power, 0))
        xp = power.__array_namespace__()
        ranks = np.arange(1, n + 1)
        # (i/n)^power·(1 − (1 − 1/i)^power), in which nothing cancels.
        log_ratios = np.log1p(-1 / np.maximum(ranks, 2))
        ratios = xp.where(ranks > 1, -xp.expm1(power * log_ratios), 1)
        return cls(xp.exp(power * np.log(ranks / n)) * ratios)

    @classmethod
    def exponential(cls, n: int, rate: Numbers) -> Self:
        """The spectrum in proportion to exp(rate·i/n). A rate of 0 gives the mean.

        >>> print(jd.Spectral.exponential(2, 2.0).spectrum.round(3))
        [0.269 0.731]
        """
        n = checked_count("n", n)
        rate = parameter("rate", rate, FINITE_NONNEGATIVE)
        require_single(rate=(rate, 0))
        heights = rate.__array_namespace__().exp(rate * (np.arange(1, n + 1) / n - 1))
        return cls(heights / heights.sum())

    def is_valid(self) -> Bool[Array, ""]:
        """Whether the spectrum is one."""
        return ~jnp.any(jnp.array(list(_faults(lax.stop_gradient(self.spectrum)).values())))

    def require_size(self, size: int, *, masked: bool = False) -> None:
        """Under a mask, the spectrum may be as short as the entries that are left."""
        if not (masked and self.spectrum.shape[-1] < size):
            super().require_size(size)

    def solve(self, sample: Sample) -> Search:
        """Sort."""
        return Search(jnp.argsort(-sample.losses, stable=False), jnp.int32(1))

    def probs(self, sample: Sample, point: Int32[Array, " n"]) -> Float[Array, " n"]:
        """Tied losses share their mass in proportion to their weights."""
        losses = sample.losses[point]
        spectrum = self.spectrum
        ties = _Blocks.split_at(losses[1:] != losses[:-1])
        ones = jnp.ones_like(losses)
        cells = sample.weights[point] * len(spectrum) if sample.weights.ndim else ones
        total = ties.total(cells)
        share = jnp.where(total > 0, normalised(cells, total), 1 / ties.total(ones))
        probs = share * ties.mass(spectrum, cells)
        return jnp.zeros_like(probs).at[point].set(probs / jnp.sum(probs), unique_indices=True)

    def smoothed_mean(self, losses: Vector, weights: Vector, error: Scalar) -> Scalar:
        """error + the greatest Σ p·losses − (width/2)·Σ (p − q)²/q over the set.

        Close losses then pool their mass, as in isotonic regression. In a block,
        p/q = density + offset/width.
        """
        self.require_size(len(losses))
        order = jnp.argsort(-lax.stop_gradient(losses))
        spectrum = self.spectrum
        losses = losses[order]
        weights = weights[order] + jnp.finfo(error.dtype).eps ** 2
        # No p in the set has a greater Σ (p − q)²/q, so the charge is at most `error`.
        greatest_divergence = len(spectrum) * spectrum @ spectrum / jnp.sum(spectrum) ** 2 - 1
        width = 2 * error / lax.stop_gradient(greatest_divergence + _LEAST_DIVERGENCE)
        breaks = _isotonic_breaks(losses, weights, spectrum, width)
        mean, density, offset = _pooled(breaks, losses, weights, spectrum)

        # Σ q·(density·mean + offset²/(2·width) − width·(density − 1)²/2)
        origin = lax.stop_gradient(weights @ (density * mean))
        linear = density * (mean - origin)
        quadratic = (offset * (offset / width) - width * (density - 1) ** 2) / 2
        return origin + (weights @ (linear + quadratic) + error)
