"""A region in coordinates w for searches, where 0 lies inside and the size is about 1."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxdro._core import lapack
from jaxdro._core.arrays import Scalar, Vector, join, positive_or
from jaxdro._layers.primitive import nan_unless_success
from jaxdro._layers.support import Description, farthest
from jaxdro._numerics.control import fori_loop
from jaxdro._numerics.derivatives import linearise, safe_divide
from jaxdro._trace.stepwise.entry import ahead

Coordinates = Float[Array, " r"]

# Iterations of over-relaxed alternating projection, which find multipliers at a degenerate vertex.
_MULTIPLIER_ITERATIONS = 200
_RELAXATION = 1.8
_FAR = 1e3
"""So many times the dimension away, a point is outside any chart's set."""
# Powers of the machine epsilon: how near a limit is active, what a limit or a rank may be off by,
# and the least width beside a coordinate's own size.
_ACTIVE_POWER = 0.4
_ROUNDING_POWER = 0.7
_THINNEST_POWER = 0.75
# Bisections beyond a float's own bits, since they may start about 2¹⁶ sizes outside the set.
_FAR_BITS = 16


class Chart(eqx.Module):
    """xi = center + axes·w, for the w with limits(w) ≤ 0. Several w may give one xi."""

    center: Array
    axes: Float[Array, "p r"]
    projects: ClassVar[bool] = False
    """Whether `retract` finds the nearest point, and `farthest` has a closed form."""

    def point(self, w: Coordinates) -> Array:
        """xi."""
        return self.center + (self.axes @ w).reshape(self.center.shape)

    def is_valid(self) -> Bool[Array, ""]:
        """Whether the set is known to be bounded and not empty, where that was needed."""
        return jnp.all(jnp.isfinite(self.axes))

    @abc.abstractmethod
    def limits(self, w: Coordinates) -> Float[Array, " count"]:
        """Smooth convex functions, of size about 1."""

    @abc.abstractmethod
    def box(self) -> tuple[Vector, Vector]:
        """The middle and the half-widths of the least box around xi − center."""

    @abc.abstractmethod
    def retract(self, w: Coordinates) -> Coordinates:
        """A point of the set near w, which is w itself if that is inside."""

    def bump(self, w: Coordinates) -> Scalar:
        """At least 0 on the set, with a Hessian in xi of at most −I.

        By default that of αBB: ½·Σ (xi − lower)·(upper − xi), for the sides of the least box.
        """
        middle, half = self.box()
        return jnp.sum(half**2 - (self.axes @ w - middle) ** 2) / 2

    def farthest(self, slope: Coordinates) -> Coordinates:
        """The w that maximises slopeᵀw."""
        raise NotImplementedError

    def multipliers(self, w: Coordinates, slope: Coordinates) -> tuple[Array, Float[Array, "r r"]]:
        """At a maximiser with this slope, the limits' multipliers and the projector along them.

        With the active limits' gradients as the rows of N, those are a λ ≥ 0 with Nᵀλ = slope, and
        I − N⁺N.
        """
        cutoff = float(jnp.finfo(w.dtype).eps) ** _ACTIVE_POWER
        gradients = jax.jacrev(self.limits)(w)
        is_active = self.limits(w) > -cutoff
        normals = gradients * is_active[:, None]
        inverse = lapack.pseudo_inverse(lax.stop_gradient(normals), cutoff)

        def project(_: Array, multipliers: Array) -> Array:
            """On Nᵀλ = slope, and then on λ ≥ 0."""
            residual = slope - multipliers @ normals
            return jnp.maximum(multipliers + _RELAXATION * residual @ inverse, 0)

        multipliers = jnp.maximum(slope @ inverse, 0)
        if len(multipliers) > 1:
            multipliers = fori_loop(0, _MULTIPLIER_ITERATIONS, project, multipliers)
        return multipliers, jnp.eye(len(w), dtype=w.dtype) - inverse @ normals

    def sample(self, key: PRNGKeyArray, count: int) -> Float[Array, "count r"]:
        """Random points, of which every other one is on the boundary."""
        size = self.axes.shape[1]
        keys = jax.random.split(key)
        normals = jax.random.normal(keys[0], (count, size), self.axes.dtype)
        # The radius of a uniform point of the unit ball is U^(1/size).
        depth = jax.random.uniform(keys[1], (count, 1), normals.dtype) ** (1 / size)
        is_on_boundary = jnp.arange(count)[:, None] % 2 == 0
        return self._scatter(normals, jnp.where(is_on_boundary, 1, depth))

    def _scatter(self, normals: Array, depth: Array) -> Array:
        """Points of the set, from standard normal vectors. A depth of 1 is the boundary."""
        return jax.vmap(self.retract)(_far_along(normals)) * depth


def _far_along(directions: Float[Array, "count r"]) -> Float[Array, "count r"]:
    lengths = jnp.linalg.norm(directions, axis=1, keepdims=True)
    return _FAR * directions.shape[1] * directions / lengths


class _Described(Chart):
    """That of any description, whose coordinates are origin + basis·w.

    Attributes:
        moving: The projector on the w that keep the equalities. The basis ignores the rest.
        units: The size of each limit.
        sides: The least and the greatest xi − center, entry by entry.
        extremes: The w at which an entry of xi is least or greatest.
    """

    described: Description
    origin: Coordinates
    basis: Float[Array, "r r"]
    moving: Float[Array, "r r"]
    units: Float[Array, " count"]
    sides: tuple[Vector, Vector]
    extremes: Float[Array, "2*p r"]

    def limits(self, w: Coordinates) -> Float[Array, " count"]:
        return self.described.limits(self.origin + self.basis @ w) / self.units

    def box(self) -> tuple[Vector, Vector]:
        lower, upper = self.sides
        return (upper + lower) / 2, (upper - lower) / 2

    def retract(self, w: Coordinates) -> Coordinates:
        """The last point of the set on the way from 0 to w."""
        # A limit that is tight all over the set holds only to rounding, even at 0.
        start = self.limits(0 * w)
        room = float(jnp.finfo(w.dtype).eps) ** _ROUNDING_POWER
        allowed = jnp.where(start > -(room**0.5), jnp.maximum(start, 0) + room, 0)

        def is_inside(share: Scalar) -> Bool[Array, ""]:
            return jnp.all(self.limits(share * w) <= allowed)

        def halve(_: Array, ends: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            inner, outer = ends
            middle = (inner + outer) / 2
            inside = is_inside(middle)
            return jnp.where(inside, middle, inner), jnp.where(inside, outer, middle)

        zero = jnp.zeros((), w.dtype)
        share, _ = fori_loop(0, jnp.finfo(w.dtype).nmant + _FAR_BITS, halve, (zero, zero + 1))
        return jnp.where(is_inside(zero + 1), w, share * w)

    def _scatter(self, normals: Array, depth: Array) -> Array:
        """Half head for an extreme, since random rays miss corners, and all of a flat set."""
        far = _far_along(normals)
        corners = self.extremes[jnp.argmax(far @ self.extremes.T, 1)]
        is_random = jnp.arange(len(far))[:, None] % 4 < 2
        aims = jnp.where(is_random, far @ self.moving, corners)
        return jax.vmap(self.retract)(aims) * depth


@ahead
def _extremes(described: Description, origin: Vector) -> tuple[Vector, Float[Array, "2*p r"]]:
    """How far each entry of xi can fall and then rise from the origin, and the steps there."""
    slopes = join(-described.axes, described.axes, axis=0)
    found = jax.vmap(farthest, (None, 0))(described, slopes)
    # By duality, max slopeᵀu ≤ gap − found.value.
    reach = lax.stop_gradient(found.gap) - found.value - slopes @ origin
    steps = lax.stop_gradient(found.x - origin)
    success = jnp.all(found.success)
    return nan_unless_success(reach, success), nan_unless_success(steps, success)


def described_chart(described: Description, origin: Vector, *, measured: bool = True) -> Chart:
    """Around a point inside. Unless `measured`, the set may be unbounded and its box is unknown.

    u = origin + D·P·w. The diagonal D holds half of each coordinate's range over the extremes, and
    P = I − (AD)⁺·AD projects on the w that keep the equalities A·u = b.
    """
    axes = described.axes
    matrix, _ = described.equalities
    eps = jnp.finfo(origin.dtype).eps
    sides = (-jnp.ones_like(axes[:, 0]), jnp.ones_like(axes[:, 0]))
    steps = jnp.diag(1 + 0 * origin)
    if measured:
        reach, steps = _extremes(described, origin)
        sides = -reach[: len(axes)], reach[len(axes) :]
    spread = jnp.max(steps, 0, initial=0) - jnp.min(steps, 0, initial=0)
    widths = jnp.maximum(spread / 2, eps**_THINNEST_POWER * jnp.abs(lax.stop_gradient(origin)))
    moving = jnp.diag(jnp.ones_like(origin))
    if len(matrix):
        rows = matrix * widths
        rows /= lax.stop_gradient(positive_or(jnp.max(jnp.abs(rows), 1, keepdims=True), 1))
        moving -= lapack.pseudo_inverse(rows, float(eps) ** _ROUNDING_POWER) @ rows
    basis = widths[:, None] * moving
    values, normals = linearise(lax.stop_gradient(described).limits, lax.stop_gradient(origin))
    units = positive_or(jnp.abs(values) + jnp.max(jnp.abs(normals * widths), 1), 1)
    extremes = safe_divide(steps, widths)
    center = described.point(origin)
    moving = lax.stop_gradient(moving)
    return _Described(
        center=center,
        axes=axes @ basis,
        described=described,
        origin=origin,
        basis=basis,
        moving=moving,
        units=units,
        sides=sides,
        extremes=extremes,
    )
