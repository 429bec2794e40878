"""The ellipsoid xi = center + radius·R·w for ‖w‖ ≤ 1, where R·Rᵀ = shape.

Its support function is σ(d) = dᵀcenter + radius·‖Rᵀd‖. The worst case of a quadratic is that of
`SecondOrder`.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, PyTree

from jaxdro._core import lapack
from jaxdro._core.arrays import Scalar, Vector, largest, positive_or
from jaxdro._core.checks import (
    FINITE,
    FINITE_NONNEGATIVE,
    Numbers,
    Parameter,
    Range,
    parameter,
    require_single,
)
from jaxdro._core.matrices import is_psd, safe_sqrt, shape_root
from jaxdro._layers.modelling.model import ConicModel
from jaxdro._layers.support import Curved, Description, unit_ball
from jaxdro._models.arrangement import flat_value
from jaxdro._models.chart import Chart, Coordinates
from jaxdro._models.conic.dual import hold_ball
from jaxdro._models.region import ClosedForm
from jaxdro._models.sets.second_order import SecondOrder, checked_shape
from jaxdro._models.uncertainty import checked_vector
from jaxdro._numerics.derivatives import safe_divide


def _safe_norm(x: Float[Array, " p"]) -> Scalar:
    """The 2-norm, with the subgradient 0 at 0."""
    square = x @ x
    return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), square)


class _Ball(Chart):
    projects: ClassVar[bool] = True

    def limits(self, w: Coordinates) -> Float[Array, " 1"]:
        return unit_ball(w)

    def box(self) -> tuple[Vector, Vector]:
        return jnp.zeros_like(self.axes[0]), jax.vmap(_safe_norm)(self.axes)

    def bump(self, w: Coordinates) -> Scalar:
        """The bilevel paper's ½·λ̄·(1 − ‖w‖²), where λ̄ is the square of the longest axis."""
        gram = self.axes.T @ self.axes
        # The eigenvector is held fixed: the greatest eigenvalue is usually repeated.
        _, eigenvectors = lapack.eigh(gram)
        longest = eigenvectors[:, -1]
        return longest @ gram @ longest * (1 - w @ w) / 2

    def farthest(self, slope: Coordinates) -> Coordinates:
        """Its direction."""
        return safe_divide(slope, _safe_norm(slope))

    def retract(self, w: Coordinates) -> Coordinates:
        """The nearest point."""
        return w / jnp.maximum(_safe_norm(w), 1)


class Ellipsoid(SecondOrder, ClosedForm):
    """The xi with ‖shape^(-1/2)·(xi − center)‖ ≤ radius.

    A singular shape gives a flat ellipsoid: xi − center stays in its range. If `center` is a matrix
    or a pytree, so is xi, and `shape` refers to the flattened xi.

    >>> jd.Ellipsoid([0.0, 0.0], 0.5, shape=[1.0, 4.0])
    Ellipsoid(center=[0, 0], radius=0.5, shape=[1, 4])
    """

    center: Parameter
    radius: Parameter
    shape: Parameter

    def __init__(self, center: PyTree, radius: Numbers, *, shape: Numbers = 1.0) -> None:
        center, self._arrangement = flat_value("center", center)
        self.center = checked_vector("center", center)
        FINITE.require("center", self.center)
        self.radius = parameter("radius", radius, FINITE_NONNEGATIVE)
        self.shape = checked_shape(shape, self.center.size)

    def nominal(self) -> Array:
        """The center."""
        return jnp.asarray(self.center)

    def is_valid(self) -> Bool[Array, ""]:
        """Whether the radius and the shape are in range."""
        require_single(radius=(self.radius, 0), shape=(self.shape, 2))
        return FINITE_NONNEGATIVE.holds(self.radius) & is_psd(self.shape)

    @property
    def ranges(self) -> dict[str, Range]:
        """The radius."""
        return {"radius": FINITE_NONNEGATIVE}

    def _ellipsoid(self) -> tuple[Scalar, Array]:
        return self.radius, self.shape

    def chart(self, *, measured: bool = True) -> Chart:
        """The unit ball."""
        return _Ball(self.nominal(), self.radius * shape_root(self.shape, self.center.size))

    def contains(self, xi: Vector, slack: float) -> Bool[Array, ""]:
        """By its coordinates, which must also reach it if the ellipsoid is flat."""
        axes = self.chart().axes
        step = xi - self.center
        units = positive_or(jax.vmap(_safe_norm)(axes), 1)
        w = lapack.pseudo_inverse(axes / units[:, None]) @ (step / units)
        missed = jnp.abs(axes @ w / jnp.maximum(_safe_norm(w), 1) - step)
        return jnp.all(missed <= slack * (jnp.abs(xi) + jnp.sum(jnp.abs(axes), 1)))

    def as_ball(self) -> tuple[float, Array]:
        """The Euclidean one."""
        return 2, self.radius * self._root()

    def _root(self) -> Array:
        full = self.shape.ndim == 2
        return shape_root(self.shape, self.center.size) if full else safe_sqrt(self.shape)

    def describe(self) -> Description:
        """One quadratic inequality."""
        ball = Curved(Partial(unit_ball), 0, self.center.size)
        return Description(self.nominal(), self.chart().axes, curved=(ball,))

    def hold_support(
        self, model: ConicModel, directions: Array, bounds: Array, origin: Array
    ) -> None:
        """dᵀ(center − origin) + radius·‖Rᵀd‖ ≤ bound, which is one second-order cone."""
        root = self._root()
        slopes = directions @ root if self.shape.ndim == 2 else directions * root
        shift = jnp.sum(directions * (jnp.ravel(self.center) - origin), -1)
        hold_ball(model, self.radius, slopes, bounds - shift)

    def offset(self, direction: Vector) -> Vector:
        """radius·R·Rᵀd/‖Rᵀd‖. Rᵀd is scaled first, so that its square stays in range."""
        full = self.shape.ndim == 2
        root = self._root()
        slope = direction @ root if full else direction * root
        slope /= lax.stop_gradient(positive_or(largest(slope), 1))
        w = self.radius * safe_divide(slope, _safe_norm(slope))
        return root @ w if full else root * w
