"""The box. Its support function is σ(d) = Σ max(d·lower, d·upper) = dᵀcenter + |d|ᵀhalf_widths."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxdro._core.arrays import Scalar, Vector
from jaxdro._core.checks import (
    FINITE,
    FINITE_NONNEGATIVE,
    Parameter,
    Range,
    concrete,
    require_single,
)
from jaxdro._layers.modelling.model import ConicModel
from jaxdro._layers.support import Description
from jaxdro._models.arrangement import flat_pair
from jaxdro._models.chart import Chart, Coordinates
from jaxdro._models.conic.dual import apart_from_zero
from jaxdro._models.hull import Directions, Hull
from jaxdro._models.region import ClosedForm, Region
from jaxdro._models.uncertainty import checked_alike

_NUMBER = Range("a number", lambda x: x == x)


class _Cube(Chart):
    projects: ClassVar[bool] = True

    def limits(self, w: Coordinates) -> Float[Array, " 2*p"]:
        """|w| − 1."""
        return jnp.append(w - 1, -w - 1)

    def box(self) -> tuple[Vector, Vector]:
        return jnp.zeros_like(self.axes[0]), jnp.diag(self.axes)

    def farthest(self, slope: Coordinates) -> Coordinates:
        """A vertex."""
        return jnp.sign(slope)

    def retract(self, w: Coordinates) -> Coordinates:
        """The nearest point."""
        return jnp.clip(w, -1, 1)

    def _scatter(self, normals: Array, depth: Array) -> Array:
        # For a standard normal z, erf(z/√2) is uniform on (−1, 1).
        uniform = jax.scipy.special.erf(normals / 2**0.5)
        return jnp.where(depth == 1, jnp.sign(normals), uniform)


class Box(ClosedForm):
    """The xi with lower ≤ xi ≤ upper in every entry.

    The bounds may be matrices or pytrees, which broadcast against each other. xi is then one too.
    Only as the `support` of a `WassersteinBall` may it have infinite sides.

    >>> jd.Box(0.0, [1.0, 2.0])
    Box(lower=[0, 0], upper=[1, 2])
    """

    lower: Parameter
    upper: Parameter

    def __init__(self, lower: PyTree, upper: PyTree) -> None:
        sides, self._arrangement = flat_pair(lower=lower, upper=upper)
        self.lower, self.upper = checked_alike(_NUMBER, **sides)
        least = concrete(self.lower)
        most = concrete(self.upper)
        if least is not None and most is not None and np.any(least > most):
            raise ValueError("`lower` must be at most `upper`, but exceeds it in some entry.")

    def require_bounded(self) -> None:
        """Raise `ValueError` for an infinite side."""
        FINITE.require("lower", self.lower)
        FINITE.require("upper", self.upper)

    def nominal(self) -> Array:
        """The center."""
        return jnp.asarray(self.lower / 2 + self.upper / 2)

    def is_valid(self) -> Bool[Array, ""]:
        """Whether the bounds are finite and in order."""
        require_single(lower=(self.lower, 1))
        return jnp.all(FINITE_NONNEGATIVE.holds(self.upper - self.lower))

    def _half_widths(self) -> Vector:
        return jnp.ravel(self.upper / 2 - self.lower / 2)

    def hull(self, *, affine: bool) -> Hull:
        """Along the sides that have a width."""
        return Hull.of_widths(self.nominal(), self._half_widths())

    def chart(self, *, measured: bool = True) -> Chart:
        """The cube of side 2."""
        return _Cube(self.nominal(), jnp.diag(self._half_widths()))

    def contains(self, xi: Vector, slack: float) -> Bool[Array, ""]:
        """Entry by entry."""
        margin = slack * jnp.abs(xi)
        return jnp.all((self.lower <= xi + margin) & (xi - margin <= self.upper))

    def as_ball(self) -> tuple[float, Array]:
        """That of the maximum norm."""
        return np.inf, self._half_widths()

    def describe(self) -> Description:
        """Bounds alone."""
        return Description(self.nominal(), self.chart().axes, bounds=((-1, 1),) * self.lower.size)

    def hold_support(
        self, model: ConicModel, directions: Array, bounds: Array, origin: Array
    ) -> None:
        """Σ reach ≤ bound, with reach ≥ d·(side − origin) in each entry, for each finite side.

        Towards an infinite side, d may not point.
        """
        is_point = self.lower == self.upper
        reach = model.variable(*directions.shape)
        for side, sign in ((self.upper, 1), (self.lower, -1)):
            is_endless = jnp.isinf(side)
            # Where the sides meet, `growth` below carries the derivative in the width.
            end = jnp.where(is_point, self.nominal(), side)
            room = jnp.where(is_endless, 0, end - origin)
            model.at_most_zero(jnp.where(is_endless, sign * directions, room * directions - reach))
        is_free = jnp.isinf(self.lower) & jnp.isinf(self.upper)
        _, no_width = apart_from_zero(self._half_widths())
        growth = no_width * jnp.abs(directions)
        model.at_most_zero(jnp.sum(jnp.where(is_free, 0, reach) + growth, -1) - bounds)

    def offset(self, direction: Vector) -> Vector:
        """sign(d)·half_widths, which leads to a vertex."""
        return jnp.sign(direction) * self._half_widths()

    def smoothed_reach(self, direction: Vector, error: Scalar) -> Scalar:
        """Each |z| of z = d·half_widths becomes √(z² + width²), which adds at most the width."""
        width = error / len(direction)
        return width * jnp.sum(jnp.sqrt(1 + (direction * self._half_widths() / width) ** 2))


def checked_support(support: Region | None, size: int, which: str) -> Region | None:
    """The support of a distribution of so many entries. A box may be one interval for them all."""
    if support is None:
        return None
    if not isinstance(support, Region):
        raise TypeError(f"`support` must be a region such as jd.Box, got {support!r:.80}.")
    own = (support.lower if isinstance(support, Box) else support.example()).size
    if own != size and not (own == 1 and isinstance(support, Box)):
        raise ValueError(f"`support` has {own} entries, but {size} {which}.")
    return support


def is_valid_support(support: Region | None) -> Bool[Array, ""] | bool:
    """Of one that is known to hold a point. A box may then have any sides."""
    return support is None or isinstance(support, Box) or support.is_valid()


def support_directions(support: Region | None, size: int, dtype: np.dtype) -> Directions:
    """Those along which a point can move within a set's support."""
    identity = jnp.eye(size, dtype=dtype)
    if support is None:
        return identity
    if isinstance(support, Box):
        return identity * (support.upper > support.lower)
    return support.hull(affine=True).directions
