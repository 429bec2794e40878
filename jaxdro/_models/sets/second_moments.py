"""Distributions whose second moments about a nominal mean are bounded (Delage and Ye).

With d = xi − mean and S·Sᵀ = shape, the worst mean of f is

    min c + trace(Q·upper) + mean_radius·‖Sᵀq‖    with Q ⪰ 0 and dᵀQd + qᵀd + c ≥ f on the support

`conic/moment_problem.py` states that as a semidefinite program.
"""

from typing import ClassVar, NoReturn

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxdro._core.checks import (
    FINITE,
    FINITE_NONNEGATIVE,
    Numbers,
    Parameter,
    Range,
    concrete,
    parameter,
    require_single,
)
from jaxdro._core.matrices import compact_matrix, is_psd, require_psd, shape_root
from jaxdro._layers.modelling.model import ConicModel
from jaxdro._models.conic.dual import Dualised, Pieces
from jaxdro._models.conic.moment_problem import atoms, hold_second_moments, on_points
from jaxdro._models.hull import Hull, common_hull, hull_along
from jaxdro._models.region import Region
from jaxdro._models.sets.box import checked_support, is_valid_support, support_directions
from jaxdro._models.sets.second_order import checked_shape
from jaxdro._models.uncertainty import ROUNDED_BOUNDARY, Adversary, checked_vector


class SecondMoments(Dualised):
    """The distributions with a mean near `mean`, and bounded second moments about it.

    ‖shape^(-1/2)·(E[xi] − mean)‖ ≤ mean_radius and E[(xi − mean)(xi − mean)ᵀ] ⪯ upper. It takes
    functions that are maxima of affine ones in xi, and is exact for them.

    Args:
        mean: The nominal mean.
        mean_radius: How far the true one may be from it.
        upper: A multiple of I, a diagonal, or a matrix.
        shape: The same. A singular one holds the mean still along its null space.
        support: A region that holds every xi, and `mean`. A `Box` may have infinite sides, or be
            one interval for all entries.

    >>> demand = jd.SecondMoments(100.0, mean_radius=0.0, upper=900.0)
    >>> print(f"{jd.robustify(lambda x, d: jnp.maximum(d - x, 0), demand)(140.0):.2f}")
    5.00
    """

    model_degree: ClassVar[float] = 0

    mean: Parameter
    mean_radius: Parameter
    upper: Parameter
    shape: Parameter
    support: Region | None

    def __init__(
        self,
        mean: Numbers,
        *,
        mean_radius: Numbers,
        upper: Numbers,
        shape: Numbers = 1.0,
        support: Region | None = None,
    ) -> None:
        self.mean = checked_vector("mean", mean)
        FINITE.require("mean", self.mean)
        self.mean_radius = parameter("mean_radius", mean_radius, FINITE_NONNEGATIVE)
        self.upper = compact_matrix("upper", upper, self.mean.size)
        require_psd("upper", self.upper)
        self.shape = checked_shape(shape, self.mean.size)
        self.support = checked_support(support, self.mean.size, "of `mean` vary")
        is_inside = concrete(self._holds_mean())
        if is_inside is not None and not is_inside:
            raise ValueError("`mean` lies outside `support`.")

    def _holds_mean(self) -> Bool[Array, ""] | np.ndarray:
        if self.support is None:
            return np.array(True)
        return self.support.contains(self.nominal().ravel(), ROUNDED_BOUNDARY)

    def nominal(self) -> Array:
        """The nominal mean."""
        return jnp.asarray(self.mean)

    def is_valid(self) -> Bool[Array, ""]:
        """Whether the radius and the matrices are in range, and the support holds the mean."""
        require_single(
            mean_radius=(self.mean_radius, 0), upper=(self.upper, 2), shape=(self.shape, 2)
        )
        valid = FINITE_NONNEGATIVE.holds(self.mean_radius) & is_psd(self.upper) & is_psd(self.shape)
        return valid & self._holds_mean() & is_valid_support(self.support)

    @property
    def ranges(self) -> dict[str, Range]:
        """The radius, and the bound."""
        upper = FINITE if self.upper.ndim == 2 else FINITE_NONNEGATIVE
        return {"mean_radius": FINITE_NONNEGATIVE, "upper": upper}

    def hull(self, *, affine: bool) -> Hull:
        """xi − mean stays in the range of `upper`, and xi within the support."""
        mean = self.nominal()
        root = shape_root(self.upper, self.size)
        if self.support is None:
            return hull_along(mean, root)
        return common_hull(mean, root, support_directions(self.support, self.size, mean.dtype))

    def hold(self, model: ConicModel, pieces: Pieces) -> Adversary:
        """The worst distribution has a point for each piece."""
        heights, weights = model.watch(pieces.heights[:, 0])
        slopes, moments = model.watch(pieces.slopes[:, 0])
        mean = self.nominal()
        axes = shape_root(self.shape, self.size)
        root = shape_root(self.upper, self.size)
        hold_second_moments(
            model,
            heights,
            slopes,
            root=root,
            mean=mean.ravel(),
            mean_radius=self.mean_radius,
            mean_axes=axes,
            support=self.support,
        )
        weights, steps = atoms(weights, moments)
        return on_points(mean, weights, steps)

    def _has_no_model(self, *_: object) -> NoReturn:
        raise ValueError(
            "jd.SecondMoments takes only functions that are maxima of affine functions of xi. "
            "jd.Moments takes any smooth one, and jd.Samples any at all."
        )

    expand = worst = within = sensitivity = _has_no_model  # type: ignore[assignment]
