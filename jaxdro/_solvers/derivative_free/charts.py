"""A region's chart as a surrogate needs it: with a projection, and with no coordinate to spare.

A surrogate interpolates values at given xi, so it must be able to go back from xi to w. A region's
own chart serves if it projects and has at most as many coordinates as xi has entries. Any other
region is reached through its description.
"""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdro._core.arrays import Scalar, Vector
from jaxdro._layers.support import Description, farthest
from jaxdro._models.chart import Chart, Coordinates
from jaxdro._models.region import Region
from jaxdro._solvers.derivative_free.evaluations import Matrix

# The error of a convex solve, in sizes of the set.
_SOLVE_ERROR = 1e-8
# An ascent ends when it stops moving, which the noise of a convex solve could put off for thousands
# of steps. So its points lie on this grid, which is far finer than a search tells apart.
_GRID = 2.0**-16


class InvertibleChart(Chart):
    """xi = center + axes·w, and w = inverse·(xi − center).

    Attributes:
        least_box: What the region's own chart gives as its `box`.
    """

    inverse: Float[Array, "r p"]
    least_box: tuple[Vector, Vector]
    projects: ClassVar[bool] = True
    error: ClassVar[float] = 0.0
    """How far `maximiser` may be off."""

    @abc.abstractmethod
    def maximiser(self, slope: Coordinates, weight: Scalar | float) -> Coordinates:
        """The w of the set that maximises slopeᵀw − weight·‖w‖²/2, for a weight of 0 or 1.

        That is the farthest point along `slope`, or the nearest to it. One executable gives both.
        """

    def farthest(self, slope: Coordinates) -> Coordinates:
        return self.maximiser(slope, 0.0)

    def retract(self, w: Coordinates) -> Coordinates:
        """The nearest point, to within the grid."""
        return jnp.round(self.maximiser(w, 1.0) / _GRID) * _GRID

    def limits(self, w: Coordinates) -> Float[Array, " 1"]:
        """The squared distance from the set."""
        return jnp.sum((w - self.maximiser(w, 1.0)) ** 2, keepdims=True)

    def box(self) -> tuple[Vector, Vector]:
        return self.least_box


class _Restricted(InvertibleChart):
    """The region's own chart, in only those of its coordinates that move xi."""

    own: Chart
    selection: Float[Array, "r own"]

    def maximiser(self, slope: Coordinates, weight: Scalar | float) -> Coordinates:
        nearest = self.own.retract(slope @ self.selection)
        # An entry without a slope goes up too, so that the farthest point is an extreme one.
        tilted = jnp.where(slope == 0, jnp.finfo(slope.dtype).tiny, slope)
        extreme = self.own.farthest(tilted @ self.selection)
        return self.selection @ jnp.where(weight > 0, nearest, extreme)


class _Solved(InvertibleChart):
    """By a convex solve over the region's description, which gives w = c + A·u."""

    described: Description
    error: ClassVar[float] = _SOLVE_ERROR

    def maximiser(self, slope: Coordinates, weight: Scalar | float) -> Coordinates:
        """On failure 0, which is inside."""
        described = self.described
        # Up to a constant, the objective is (slope − weight·c)ᵀA·u − ½·uᵀ(weight·AᵀA)·u.
        linear = (slope - weight * described.center) @ described.axes
        quadratic = weight * described.axes.T @ described.axes
        found = farthest(described, linear, None, quadratic)
        return jnp.where(found.success, described.point(found.x), 0)


@eqx.filter_jit
def _ask(region: Region) -> tuple[Chart, tuple[Vector, Vector], Description, Array]:
    chart = region.chart()
    return chart, chart.box(), region.describe(), chart.is_valid()


def _left_inverse(axes: Matrix) -> Matrix:
    """The rows are scaled first, so that the entries of xi may have any units."""
    widths = np.linalg.norm(axes, axis=1)
    units = np.where(widths > 0, widths, 1)
    return np.linalg.pinv(axes / units[:, None]) / units


def _spanning_axes(chart: Chart, half_widths: np.ndarray) -> Matrix:
    """A basis of the set's affine hull that is orthonormal in half-widths of its least box."""
    is_wide = half_widths > _SOLVE_ERROR * np.abs(np.asarray(chart.center).ravel())
    scaled = np.asarray(chart.axes) / np.where(is_wide, half_widths, np.inf)[:, None]
    directions, singular_values, _ = np.linalg.svd(scaled, full_matrices=False)
    basis = directions[:, singular_values > _SOLVE_ERROR]
    if basis.shape[1] == len(half_widths):
        basis = np.eye(len(half_widths))
    return np.where(is_wide, half_widths, 0)[:, None] * basis


def invertible_chart(region: Region) -> InvertibleChart:
    """Call it within `host_arithmetic`."""
    own, least_box, described, is_valid = _ask(region.captured(np.dtype(np.float64), ()))
    if not is_valid:
        raise ValueError("`uncertainty` must be finite and bounded, and not empty.")
    entries, coordinates = own.axes.shape
    if own.projects and coordinates <= entries:
        moves = np.any(np.asarray(own.axes) != 0, 0)
        axes = np.asarray(own.axes)[:, moves]
        return _Restricted(
            center=own.center,
            axes=jax.device_put(axes),
            inverse=jax.device_put(_left_inverse(axes)),
            least_box=least_box,
            own=own,
            selection=jax.device_put(np.eye(coordinates)[moves]),
        )
    _, half_widths = least_box
    axes = _spanning_axes(own, np.asarray(half_widths))
    inverse = _left_inverse(axes)
    shift = np.ravel(np.asarray(described.center) - np.asarray(own.center))
    in_w = jax.device_put((inverse @ shift, inverse @ np.asarray(described.axes)))
    return _Solved(
        center=own.center,
        axes=jax.device_put(axes),
        inverse=jax.device_put(inverse),
        least_box=least_box,
        described=eqx.tree_at(lambda d: (d.center, d.axes), described, in_w),
    )
