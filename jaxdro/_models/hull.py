"""The affine hull of a set: where xi can be, and along which directions it can leave from there."""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxdro._convex.scales import equilibrate
from jaxdro._core import lapack
from jaxdro._core.arrays import Vector, irregular, join, largest, positive_or
from jaxdro._core.precision import ROUNDINGS, result_dtype
from jaxdro._layers.support import Description, Rows
from jaxdro._numerics.control import fori_loop
from jaxdro._numerics.derivatives import variation

Directions = Float[Array, "p r"]

# It leaves room for the roundings of a factorisation: 50 in float32, and 8,000 in float64.
_NOISE_POWER = 0.75


def noise_threshold(dtype: np.dtype) -> float:
    """A number counts as 0 if it is below this share of the numbers that it came from."""
    return float(jnp.finfo(dtype).eps) ** _NOISE_POWER


class Hull(eqx.Module):
    """The xi that a combination of the directions reaches from one of the points.

    Attributes:
        points: Values of xi, stacked along a leading axis.
        directions: In the entries of the moving arrays. A column of zeros keeps the shape static.
        sizes: For each entry, the size of the numbers that its directions were computed from.
        moving: For each array of xi, whether the directions move it.
    """

    points: PyTree
    directions: Directions
    sizes: Float[Array, " p"]
    moving: tuple[bool, ...] = eqx.field(static=True, default=(True,))

    @classmethod
    def of_widths(cls, point: Array, widths: Float[Array, " p"]) -> Self:
        """Through a point, along each entry whose width is not 0."""
        return cls(point[None], jnp.diag(widths), lax.stop_gradient(widths))

    def moved(self, point: PyTree, move: Vector) -> PyTree:
        """One point after a move of its moving entries."""
        leaves, structure = jax.tree.flatten(point)
        indices = np.flatnonzero(self.moving)
        for index in indices:
            part, move = jnp.split(move, [leaves[index].size])
            leaves[index] = leaves[index] + part.reshape(leaves[index].shape)
        return jax.tree.unflatten(structure, leaves)

    def nudged(self, shares: Vector) -> Self:
        """With each number off by such a share of its size. `shares` has `count()` entries."""
        floats, rest = eqx.partition((self.points, self.directions), eqx.is_inexact_array)
        leaves, structure = jax.tree.flatten(floats)
        sizes = [*leaves[:-1], self.sizes[:, None] * (self.directions != 0)]
        parts = lax.split(shares, [leaf.size for leaf in leaves])
        changed = [
            leaf + size * part.reshape(leaf.shape)
            for leaf, size, part in zip(leaves, sizes, parts, strict=True)
        ]
        points, directions = eqx.combine(jax.tree.unflatten(structure, changed), rest)
        return type(self)(points, directions, self.sizes, self.moving)

    def count(self) -> int:
        """How many floats the points and the directions have."""
        leaves = jax.tree.leaves((self.points, self.directions))
        return sum(leaf.size for leaf in leaves if eqx.is_inexact_array(leaf))


def row_sizes(directions: Directions) -> Float[Array, " p"]:
    """The greatest magnitude in each row."""
    return lax.stop_gradient(jnp.max(jnp.abs(directions), 1, initial=0))


class _Elimination(NamedTuple):
    """The carry of `independent`.

    Attributes:
        rest: The Schur complement of the pivots so far.
        found: The pivots' columns, each with zeros in the other pivots' rows.
        growth: For each of those, the greatest multiple of another that it took in, or 1.
    """

    rest: Directions
    found: Float[Array, "p s"]
    growth: Float[Array, " s"]


def independent(directions: Directions, sizes: Float[Array, " p"]) -> Float[Array, "p s"]:
    """At most p columns with the same span, of which those that are not zero are independent.

    Gauss–Jordan elimination with complete pivoting, whose derivatives exist at a constant rank.
    Directions that span all space become the axes. A function that ignores an entry of xi then has
    a slope of exactly 0, where a dense basis would give it dependent slopes.
    """
    units = positive_or(sizes, 1)[:, None]
    count = min(directions.shape)

    def eliminate(index: Array, carry: _Elimination) -> _Elimination:
        rest = carry.rest
        row, column = jnp.unravel_index(jnp.argmax(jnp.abs(rest)), rest.shape)
        # Once the rank is reached, a step adds only a column of zeros.
        is_done = jnp.abs(rest[row, column]) <= noise_threshold(rest.dtype)
        pivot = jnp.where(is_done, 1, rest[row, column])
        chosen = jnp.where(is_done, 0, rest[:, column])
        multiples = jnp.where(is_done, 0, carry.found[row] / pivot)
        rest -= jnp.outer(chosen, rest[row] / pivot)
        found = carry.found - jnp.outer(chosen, multiples)
        # The pivot's row is made exactly 0 in the other columns.
        found = found.at[row].multiply(is_done)
        found = found.at[:, index].set(chosen)
        rest = rest.at[row].set(0)
        return _Elimination(rest, found, jnp.maximum(carry.growth, jnp.abs(multiples)))

    blank = jnp.zeros_like(directions[:, :count])
    start = _Elimination(directions / units, blank, jnp.ones_like(blank[0]))
    end = fori_loop(0, count, eliminate, start)
    # A column that took in a great multiple of another is shortened, so `sizes` bounds its noise.
    return end.found * units / lax.stop_gradient(end.growth)


def _at_full_length(directions: Directions, sizes: Float[Array, " p"]) -> Directions:
    """Each one stretched until an entry is as large as its size."""
    lengths = row_sizes((directions / positive_or(sizes, 1)[:, None]).T)
    return directions / positive_or(lengths, 1)


def hull_along(point: Array, *parts: Directions) -> Hull:
    """Through a point, along all of these. Among several parts, a small one counts in full."""
    every = join(*parts)
    sizes = row_sizes(every)
    if len(parts) > 1:
        every = _at_full_length(every, sizes)
    return Hull(point[None], independent(every, sizes), sizes)


def pointwise_hull(points: PyTree) -> Hull:
    """That of points that stay put."""
    leaves = jax.tree.leaves(points)
    dtype = result_dtype(*leaves)
    return Hull(
        points=points,
        directions=jnp.zeros((0, 0), dtype),
        sizes=jnp.zeros(0, dtype),
        moving=(False,) * len(leaves),
    )


def spanned_hull(hull: Hull) -> Hull:
    """From the first point alone, with the steps to the others among the directions."""
    leaves = jax.tree.leaves(hull.points)
    floats = tuple(eqx.is_inexact_array(leaf) for leaf in leaves)
    if not any(floats):
        return hull
    kept = np.flatnonzero(floats)
    columns = join(*(leaves[index].reshape(len(leaves[index]), -1) for index in kept)).T
    moves = np.concatenate([np.full(leaves[i][0].size, hull.moving[i]) for i in kept])
    # The steps are differences, so they carry the rounding of the points themselves.
    sizes = positive_or(row_sizes(columns), 1)
    own = jnp.zeros((len(columns), hull.directions.shape[1]), columns.dtype)
    own = own.at[np.flatnonzero(moves)].set(hull.directions.astype(own.dtype))
    own = _at_full_length(own, sizes)
    steps = columns - columns[:, :1]
    directions = independent(join(own, steps), sizes)
    first = jax.tree.map(lambda leaf: leaf[:1], hull.points)
    return Hull(points=first, directions=directions, sizes=sizes, moving=floats)


def restricted_hull(center: Array, axes: Directions, equalities: Rows) -> Hull:
    """That of xi = center + axes·u, for the u with A·u = b."""
    matrix, rhs = equalities
    if not len(rhs):
        return hull_along(center, axes)
    units = equilibrate(lax.stop_gradient(matrix))
    columns, rows = jnp.split(units, [matrix.shape[1]])
    matrix = matrix * columns / rows[:, None]
    axes = axes * columns
    sizes = row_sizes(axes)

    # u = A⁺·b + (I − A⁺·A)·w, for any w. A⁺·b gets one step of iterative refinement.
    inverse = lapack.pseudo_inverse(matrix, noise_threshold(matrix.dtype))
    u = inverse @ (rhs / rows)
    u += inverse @ (rhs / rows - matrix @ u)
    directions = independent(axes - (axes @ inverse) @ matrix, sizes)

    # Only an entry that is exactly 0 is known to be so without its terms.
    point = center.ravel() + axes @ u
    terms = jnp.abs(center.ravel()) + sizes * largest(u)
    vanishes = jnp.abs(point) <= ROUNDINGS * jnp.finfo(point.dtype).eps * terms
    point = jnp.where(vanishes, variation(point), point)
    return Hull(point.reshape(1, *center.shape), directions, sizes)


def common_hull(point: Array, first: Directions, second: Directions) -> Hull:
    """Where two hulls through one point meet: point + first·u, with first·u = second·v."""
    matrix = join(first, -second)
    axes = join(first, jnp.zeros_like(second))
    return restricted_hull(point, axes, (matrix, jnp.zeros_like(matrix[:, 0])))


def _has_opposite(inequalities: Rows) -> Bool[Array, " m"]:
    """Whether another row is this one's negative, so that the two state an equality."""
    matrix, h = lax.stop_gradient(inequalities)
    rows = join(matrix, h[:, None]) / positive_or(row_sizes(matrix), 1)[:, None]
    # One number for each row finds the candidate, without comparing all rows entry by entry.
    keys = rows @ irregular(1, rows.shape[1], rows.dtype)[0]
    others = rows[jnp.argmin(jnp.abs(keys + keys[:, None]), 1)]
    allowed = ROUNDINGS * jnp.finfo(rows.dtype).eps * jnp.abs(rows)
    return jnp.all(jnp.abs(rows + others) <= allowed, 1)


def described_hull(described: Description) -> Hull:
    """By its equalities, and its pairs of opposite inequalities.

    If the other limits flatten the set further, this holds more than the set's own hull.
    """
    matrix, rhs = described.equalities
    G, h = described.inequalities
    if len(h) > 1:
        tight = _has_opposite(described.inequalities)
        matrix = join(matrix, jnp.where(tight[:, None], G, 0), axis=0)
        rhs = join(rhs, jnp.where(tight, h, 0))
    return restricted_hull(described.center, described.axes, (matrix, rhs))
