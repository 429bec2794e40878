"""Distributions that are known by their first two moments.

The mean of a quadratic with the slope g and the curvature H depends only on the shift d of the mean
and on the covariance Σ, so its worst case is two separate problems (Milz and Ulbrich):

    value + max (gᵀd + ½·dᵀHd) + max ½·trace(H·Σ)

d ranges over the ellipsoid, and cov_lower ⪯ Σ ⪯ cov_upper. For a maximum of affine functions, see
`conic/moment_problem.py`.
"""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxdro._core.arrays import Scalar, join
from jaxdro._core.checks import (
    FINITE,
    FINITE_NONNEGATIVE,
    Leaf,
    Numbers,
    Parameter,
    Range,
    concrete,
    parameter,
    require_single,
)
from jaxdro._core.matrices import as_matrix, compact_matrix, is_psd, require_psd, shape_root
from jaxdro._layers.modelling.model import ConicModel
from jaxdro._layers.primitive import nan_unless_success
from jaxdro._layers.spectral.covariance import solve_covariance
from jaxdro._layers.spectral.smoothing import Smoothing
from jaxdro._models.confidence import moment_bounds
from jaxdro._models.conic.dual import Dualised, Pieces, hold_ball
from jaxdro._models.conic.moment_problem import (
    Steps,
    Weights,
    atoms,
    hold_second_moments,
    mean_and_covariance,
    on_points,
)
from jaxdro._models.hull import Hull, hull_along
from jaxdro._models.sets.second_order import Quadratic, SecondOrder, checked_shape
from jaxdro._models.uncertainty import Adversary, checked_vector
from jaxdro._numerics.spectral import Spectrum


class Moments(SecondOrder, Dualised):
    """The distributions whose mean and covariance lie within bounds.

    ‖shape^(-1/2)·(E[xi] − mean)‖ ≤ mean_radius and cov_lower ⪯ Cov[xi] ⪯ cov_upper. For each
    matrix, a number means that multiple of I and a vector a diagonal. A singular shape holds the
    mean still along its null space.

    >>> jd.Moments([0.0, 0.0], mean_radius=0.1, cov_upper=0.5)
    Moments(mean=[0, 0], mean_radius=0.1, cov_upper=0.5, cov_lower=0, shape=1)
    """

    overlooks_kinks: ClassVar[bool] = True

    mean: Parameter
    mean_radius: Parameter
    cov_upper: Parameter
    cov_lower: Parameter
    shape: Parameter

    def __init__(
        self,
        mean: Numbers,
        *,
        mean_radius: Numbers,
        cov_upper: Numbers,
        cov_lower: Numbers = 0.0,
        shape: Numbers = 1.0,
    ) -> None:
        self.mean = checked_vector("mean", mean)
        FINITE.require("mean", self.mean)
        size = self.mean.size
        self.mean_radius = parameter("mean_radius", mean_radius, FINITE_NONNEGATIVE)
        self.shape = checked_shape(shape, size)
        upper = compact_matrix("cov_upper", cov_upper, size)
        lower = compact_matrix("cov_lower", cov_lower, size)
        require_psd("cov_upper", upper)
        require_psd("cov_lower", lower)
        self.cov_upper = upper
        self.cov_lower = lower
        upper, lower = self._alike_bounds()
        require_psd("cov_upper - cov_lower", upper, minus=lower)

    @classmethod
    def from_samples(cls, samples: Numbers, confidence: Numbers = 0.95) -> Self:
        """A set that holds the true mean and covariance with at least this probability.

        The guarantee is for any sample size, and assumes independent draws from one normal
        distribution. With heavier tails the covariance bounds are too narrow.

        Args:
            samples: One draw of xi in each row: of shape (count, p), or (count,) if xi is a number.
            confidence: The probability, over samples, that all the bounds hold at once.

        >>> errors = jd.Moments.from_samples(jnp.tile(jnp.array([-1.0, 1.0]), 200))
        >>> print(f"{errors.mean_radius:.3f} {errors.cov_upper.item():.3f}")
        0.139 1.559
        """
        return cls(**moment_bounds(samples, confidence)._asdict())

    def _alike_bounds(self) -> tuple[Leaf, Leaf]:
        if max(self.cov_upper.ndim, self.cov_lower.ndim) < 2:
            return self.cov_upper, self.cov_lower
        size = self.mean.size
        upper = as_matrix("cov_upper", self.cov_upper, size)
        lower = as_matrix("cov_lower", self.cov_lower, size)
        return upper, lower

    def nominal(self) -> Array:
        """The nominal mean."""
        return jnp.asarray(self.mean)

    def is_valid(self) -> Bool[Array, ""]:
        """Whether the radius and the matrices are in range."""
        upper, lower = self._alike_bounds()
        require_single(
            mean_radius=(self.mean_radius, 0),
            shape=(self.shape, 2),
            cov_upper=(upper, 2),
            cov_lower=(lower, 2),
        )
        ordered = is_psd(lower) & is_psd(upper, minus=lower)
        return ordered & FINITE_NONNEGATIVE.holds(self.mean_radius) & is_psd(self.shape)

    @property
    def ranges(self) -> dict[str, Range]:
        """Not `cov_upper` if it could fall below `cov_lower`."""
        lower = concrete(self.cov_lower)
        if lower is None or np.any(lower):
            return {"mean_radius": FINITE_NONNEGATIVE}
        upper = FINITE if self.cov_upper.ndim == 2 else FINITE_NONNEGATIVE
        return {"mean_radius": FINITE_NONNEGATIVE, "cov_upper": upper}

    def hull(self, *, affine: bool) -> Hull:
        """xi leaves the nominal mean as far as its mean can move, or its covariance can reach."""
        size = self.mean.size
        shifts = self.mean_radius * shape_root(self.shape, size)
        return hull_along(self.nominal(), shape_root(self.cov_upper, size), shifts)

    def _ellipsoid(self) -> tuple[Scalar, Array]:
        return self.mean_radius, self.shape

    def _variances(self) -> Array:
        of_mean = super()._variances()
        upper = as_matrix("cov_upper", self.cov_upper, self.mean.size)
        return of_mean + jnp.diag(upper)

    def _spread(
        self, model: Quadratic, smoothing: Smoothing | None, spectrum: Spectrum | None
    ) -> tuple[Quadratic, Array]:
        """Adds max ½·trace(H·Σ) to the value."""
        lower = self.cov_lower
        upper = self.cov_upper
        curvature = model.curvature
        if spectrum is not None and lower.ndim == upper.ndim == 0:
            # With multiples of I throughout, the one eigendecomposition serves both problems.
            shared = spectrum.scaled(upper - lower)
            spread = solve_covariance(curvature, lower, upper, smoothing, spectrum=shared)
        else:
            spread = solve_covariance(curvature, lower, upper, smoothing)
        value = model.value + nan_unless_success(spread.value, spread.success)
        return Quadratic(value, model.slope, curvature), spread.cov

    def sensitivity(self, model: Quadratic) -> tuple[Scalar, Scalar]:
        """With the covariance's term."""
        size, change = super().sensitivity(model)
        upper = jnp.asarray(as_matrix("cov_upper", self.cov_upper, len(model.slope)))
        deviations = jnp.sqrt(jnp.diag(upper))
        return size, change + jnp.max(jnp.abs(model.curvature) * deviations, 1) @ deviations / 2

    def is_enlarged(self) -> Bool[Array, ""]:
        """If the mean may move, the bound on the covariance is not convex in the distribution."""
        return jnp.asarray(self.mean_radius > 0)

    def hold(self, model: ConicModel, pieces: Pieces) -> Adversary:
        """An affine function sees only the mean. A convex one never gains from `cov_lower`."""
        heights, weights = model.watch(pieces.heights[:, 0])
        slopes, moments = model.watch(pieces.slopes[:, 0])
        mean = self.nominal()
        axes = shape_root(self.shape, self.size)
        upper = jnp.asarray(as_matrix("cov_upper", self.cov_upper, self.size))
        if heights.shape[1] == 1:
            # height + mean_radius·‖axesᵀslope‖ ≤ 0
            hold_ball(model, self.mean_radius, slopes @ axes, -heights)
        else:
            # E[(xi − mean)(xi − mean)ᵀ] = Cov + shift·shiftᵀ ⪯ cov_upper + mean_radius²·shape
            shifted = self.mean_radius**2 * as_matrix("shape", self.shape, self.size)
            root = shape_root(upper + shifted, self.size)
            hold_second_moments(
                model,
                heights,
                slopes,
                root=root,
                mean=mean.ravel(),
                mean_radius=self.mean_radius,
                mean_axes=axes,
                support=None,
            )
        weights, steps = atoms(weights, moments)
        weights, steps = self._spread_out(upper, weights, steps)
        return on_points(mean, weights, steps)

    def _spread_out(self, upper: Array, weights: Weights, steps: Steps) -> tuple[Weights, Steps]:
        """With 2p more points. If `cov_lower` is not 0, they share the heaviest point's mass.

        They lie at ±√(p/mass)·r from that point, for each column r of a root of cov_upper − Cov.
        With mass/2p each, they add Σ r·rᵀ, and so fill the covariance up to `cov_upper`.
        """
        rows = jnp.arange(len(weights))
        heaviest = jnp.argmax(weights, 1)
        mass = weights[rows, heaviest]
        _, cov = mean_and_covariance(weights, steps)
        roots = jax.vmap(lambda own: shape_root(upper - own, self.size))(cov)
        arms = jnp.sqrt(self.size / mass)[:, None, None] * roots.mT
        shared = jnp.where(jnp.any(self.cov_lower != 0), mass, 0)
        shares = jnp.broadcast_to(shared[:, None] / (2 * self.size), (len(rows), 2 * self.size))
        around = steps[rows, heaviest][:, None] + join(arms, -arms, axis=1)
        remaining = weights.at[rows, heaviest].add(-shared)
        return join(remaining, shares), join(steps, around, axis=1)
