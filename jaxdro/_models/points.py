"""Data points: an array, or a pytree of arrays with one leading axis."""

import abc
import math
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxdro._core.arrays import Vector
from jaxdro._core.caller import warn_caller
from jaxdro._core.checks import Leaf, Numbers, Parameter, parameter, real_array
from jaxdro._layers.reweighting.functions import require_weights
from jaxdro._models.arrangement import array_library, is_number
from jaxdro._models.hull import Directions, Hull, pointwise_hull, row_sizes, spanned_hull
from jaxdro._models.padding import with_copies, with_zeros, without_copies
from jaxdro._models.uncertainty import Adversary, Uncertainty


def _is_one_array(node: object) -> bool:
    """Lists are, and so are plain tuples of numbers or of such tuples."""
    if type(node) is tuple:
        return all(_is_one_array(x) if type(x) is tuple else is_number(x) for x in node)
    return type(node) is list


def _stacked(points: tuple) -> Leaf | None:
    """The tuple's entries as the rows of one array, if they fit."""
    try:
        array = checked_array(points)
    except TypeError:
        return None
    if array.ndim > 1 and not _is_one_array(points):
        warn_caller(
            "`points` is a tuple of arrays of one shape, so each array is read as one point. "
            "If that is meant, pass a list. If their rows are the points, pass a dict."
        )
    return array


def checked_array(points: Numbers) -> Leaf:
    """Points in one array of floats."""
    array = parameter("points", points)
    if array.ndim == 0 or array.size == 0:
        raise ValueError(f"`points` has shape {array.shape}, expected (count, p) with count ≥ 1.")
    return array


def checked_points(points: PyTree, *, stacks: bool = False) -> PyTree:
    """An array of floats, or a pytree whose leaves keep their types.

    With `stacks`, a tuple of arrays of one shape is a list of points.
    """
    leaves, structure = jax.tree.flatten(points, _is_one_array)
    if stacks and isinstance(points, tuple):
        array = _stacked(points)
        if array is not None:
            return array
    if jax.tree_util.treedef_is_leaf(structure):
        return checked_array(points)
    arrays = [real_array("points", leaf) for leaf in leaves]
    if len({x.shape[:1] for x in arrays}) != 1 or arrays[0].shape[:1] in ((), (0,)):
        raise ValueError(
            f"The leaves of `points` have the shapes {[x.shape for x in arrays]}, expected one "
            "leading axis of the same length, at least 1."
        )
    return jax.tree.unflatten(structure, arrays)


def take(points: PyTree, index: Array | np.ndarray | int) -> PyTree:
    """These rows."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], points)


class Points(Uncertainty):
    """A set that is built on data points."""

    points: Parameter

    @property
    def count(self) -> int:
        """How many points there are."""
        return len(jax.tree.leaves(self.points)[0])

    @property
    def sloped(self) -> tuple[bool, ...]:
        """None of them, while the points stay put."""
        return (False,) * len(jax.tree.leaves(self.points))

    def nominal(self) -> PyTree:
        """The first point."""
        return jax.tree.map(lambda leaf: jnp.asarray(leaf[0]), self.points)

    def hull(self, *, affine: bool) -> Hull:
        """Each point is its own. For an affine function, a few directions stand for them all."""
        hull = self._hull_of_each()
        return spanned_hull(hull) if affine else hull

    def _hull_of_each(self) -> Hull:
        return pointwise_hull(self.points)

    def _checked_weights(self, weights: Numbers | None) -> Leaf | None:
        if weights is None:
            return None
        array = parameter("weights", weights)
        if array.shape != (self.count,):
            raise ValueError(
                f"`weights` has shape {array.shape}, expected {(self.count,)}: one for each point."
            )
        require_weights("weights", array)
        return array


class WeightedPoints(Points):
    """A set in which points have nominal weights, and so can be padded."""

    weights: eqx.AbstractVar[Parameter]

    @property
    def _is_padded(self) -> bool:
        """Whether copies of a point, with weight 0, change no worst case."""
        return True

    def padded(self) -> Self:
        """With copies of the first point."""
        if not self._is_padded:
            return self
        points = jax.tree.map(with_copies, self.points)
        weights = with_zeros(self.weights, self.count)
        return eqx.tree_at(
            lambda own: (own.points, own.weights), self, (points, weights), is_leaf=_is_none
        )

    def unpadded(self, worst: Adversary) -> Adversary:
        """Without those copies."""
        return without_copies(worst, self.count) if self._is_padded else worst


def _is_none(node: object) -> bool:
    return node is None


def probabilities(weights: Vector | None, count: int, dtype: np.dtype) -> Float[Array, " count"]:
    """The weights, normalised, or equal ones."""
    weights = jnp.ones(count, dtype) if weights is None else weights
    return weights / jnp.sum(weights)


def are_weights(weights: Vector | None) -> Bool[Array, ""]:
    """Whether they can be normalised."""
    return jnp.bool(True) if weights is None else ~jnp.any(weights < 0) & jnp.any(weights != 0)


class MovingPoints(WeightedPoints):
    """A move is a vector of all of a point's moving entries, in the order of the leaves."""

    _moving: tuple[bool, ...] = eqx.field(static=True)

    def _place(self, points: PyTree, moves: PyTree | None) -> None:
        self.points = checked_points(points)
        marks = True if moves is None else moves
        try:
            flags = jax.tree.leaves(jax.tree.broadcast(marks, self.points))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"`moves` must have the structure of `points`, got {moves!r:.80}."
            ) from error
        if not all(isinstance(flag, bool | np.bool_) for flag in flags):
            raise TypeError(f"`moves` must hold True or False for each leaf, got {moves!r:.80}.")
        floats = map(eqx.is_inexact_array, jax.tree.leaves(self.points))
        self._moving = tuple(bool(flag) and real for flag, real in zip(flags, floats, strict=True))
        if not self.size:
            raise ValueError(
                "No entry of `points` can move. Give floats that `moves` does not mark False."
            )
        if jax.tree.leaves(moves) == flags and tuple(flags) != self._moving:
            warn_caller(
                "`moves` marks an array of integers or booleans True, but those never move. "
                "Convert it to floats, or mark it False."
            )

    @abc.abstractmethod
    def _move_directions(self) -> Directions:
        """Those that span a point's moves."""

    def _hull_of_each(self) -> Hull:
        directions = self._move_directions()
        return Hull(
            points=self.points,
            directions=directions,
            sizes=row_sizes(directions),
            moving=self._moving,
        )

    def _moving_leaves(self, tree: PyTree) -> list:
        return [x for x, moves in zip(jax.tree.leaves(tree), self._moving, strict=True) if moves]

    @property
    def size(self) -> int:
        """The length of a move."""
        return sum(math.prod(leaf.shape[1:]) for leaf in self._moving_leaves(self.points))

    def positions(self, points: PyTree) -> Float[Array, "count size"]:
        """The moving entries. NumPy's stay so, also under `jit`."""
        leaves = [x.reshape(len(x), -1) for x in self._moving_leaves(points)]
        return array_library(leaves).concatenate(leaves, 1)

    def moved(self, row: PyTree, move: Vector) -> PyTree:
        """One point after its move."""
        parts = iter(lax.split(move, [leaf.size for leaf in self._moving_leaves(row)]))
        leaves, structure = jax.tree.flatten(row)
        pairs = zip(leaves, self._moving, strict=True)
        return jax.tree.unflatten(
            structure, [x + next(parts).reshape(x.shape) if flag else x for x, flag in pairs]
        )
