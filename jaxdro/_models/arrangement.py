"""How the entries of a region's xi are arranged for the user: in a matrix, or in a pytree.

Sets and solvers see one flat vector. Only what a user's function takes, and what a call takes and
returns, is arranged.
"""

import dataclasses
import math
import typing
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxdro._core.checks import Leaf, Numbers, parameter, real_array


@dataclasses.dataclass(frozen=True)
class Arrangement:
    """The structure of xi and the shapes of its arrays. By default xi is passed on as it is.

    Attributes:
        structure: That of the pytree, or None.
    """

    # The shapes are compared first, since a structure refuses to be compared with None.
    shapes: tuple[tuple[int, ...], ...] = ()
    structure: Any = None

    @property
    def is_plain(self) -> bool:
        """Whether the user's xi is the set's own."""
        return self.structure is None

    def __str__(self) -> str:
        shapes = [str(shape) for shape in self.shapes]
        return str(jax.tree.unflatten(self.structure, shapes)).replace("'(", "(").replace(")'", ")")

    def arranged(self, flat: Any) -> PyTree:
        """The user's xi, from the entries along the last axis. NumPy's arrays stay so."""
        if self.is_plain:
            return flat
        leaves = []
        start = 0
        for shape in self.shapes:
            end = start + math.prod(shape)
            leaves.append(flat[..., start:end].reshape(flat.shape[:-1] + shape))
            start = end
        return jax.tree.unflatten(self.structure, leaves)

    def flattened(self, name: str, given: PyTree) -> Leaf:
        """The inverse of `arranged`. The arrays' leading axes are a batch, and broadcast."""
        if self.is_plain:
            return real_array(name, given)
        wanted = f"expected {self} as xi has, after any batch."
        try:
            parts = self.structure.flatten_up_to(given)
        except (TypeError, ValueError) as error:
            raise ValueError(f"`{name}` is {given!r:.80}, {wanted}") from error
        rows = []
        for part, shape in zip(parts, self.shapes, strict=True):
            array = real_array(name, part)
            batch = array.shape[: max(array.ndim - len(shape), 0)]
            if array.shape != batch + shape:
                raise ValueError(f"`{name}` has shape {array.shape}, {wanted}")
            rows.append(array.reshape(*batch, math.prod(shape)))
        batches = [row.shape[:-1] for row in rows]
        try:
            batch = np.broadcast_shapes(*batches)
        except ValueError:
            raise ValueError(f"The batches of `{name}` do not broadcast: {batches}.") from None
        library = array_library(rows)
        return library.concatenate(
            [library.broadcast_to(x, batch + x.shape[-1:]) for x in rows], -1
        )

    def taking_flat(self, function: Callable[..., Any] | None) -> Any:
        """function(x, xi, *args) as a function of the flat xi."""
        return function if self.is_plain or function is None else _OfFlat(function, self)


PLAIN = Arrangement()


@dataclasses.dataclass(frozen=True)
class _OfFlat:
    """Unlike a closure, it can be pickled, and equals another one of the same function."""

    function: Callable[..., Any]
    arrangement: Arrangement

    def __call__(self, x: PyTree, xi: Any, *args: Any) -> Any:
        return self.function(x, self.arrangement.arranged(xi), *args)


def array_library(arrays: list[Leaf]) -> Any:
    """NumPy if all are its arrays, so that what is concrete stays so, also under `jit`."""
    return np if all(isinstance(array, np.ndarray) for array in arrays) else jnp


def is_number(node: object) -> bool:
    """Whether it is a scalar, or an array without axes."""
    return np.isscalar(node) or getattr(node, "shape", None) == ()


def _is_one_array(node: object) -> bool:
    """Lists and plain tuples of numbers are, however deeply they are nested."""
    if not isinstance(node, list | tuple) or hasattr(node, "_fields"):
        return False
    return all(is_number(entry) or _is_one_array(entry) for entry in node)


def _arrays(name: str, value: PyTree) -> PyTree:
    """With a checked array of floats for each leaf."""
    # A named tuple of numbers is a vector too, unless it is a part of xi.
    is_vector = isinstance(value, tuple) and all(map(is_number, value))
    if is_vector or value is None:
        return parameter(name, typing.cast(Numbers, value))
    return jax.tree.map(lambda leaf: parameter(name, leaf), value, is_leaf=_is_one_array)


def _is_plain(tree: PyTree) -> bool:
    return isinstance(tree, jax.Array | np.ndarray) and tree.ndim <= 1


def _flat(name: str, tree: PyTree) -> tuple[Leaf, Arrangement]:
    leaves, structure = jax.tree.flatten(tree)
    if not sum(leaf.size for leaf in leaves):
        raise ValueError(f"`{name}` must have at least one entry.")
    arrangement = Arrangement(tuple(leaf.shape for leaf in leaves), structure)
    return arrangement.flattened(name, tree), arrangement


def flat_value(name: str, value: PyTree) -> tuple[Leaf, Arrangement]:
    """A value of xi as a vector, or as a number if it is one; and its arrangement."""
    tree = _arrays(name, value)
    return (tree, PLAIN) if _is_plain(tree) else _flat(name, tree)


def flat_pair(**pair: PyTree) -> tuple[dict[str, Leaf], Arrangement]:
    """`flat_value` for two values, by name. An array may stand for a subtree, and broadcasts."""
    trees = {name: _arrays(name, value) for name, value in pair.items()}
    if all(map(_is_plain, trees.values())):
        return trees, PLAIN
    first, second = trees.values()
    try:
        first, second = _alike(first, second)
        shapes = jax.tree.map(lambda a, b: np.broadcast_shapes(a.shape, b.shape), first, second)
    except (TypeError, ValueError) as error:
        found = (f"`{name}` has {jax.tree.map(np.shape, tree)}" for name, tree in trees.items())
        raise ValueError(f"The shapes do not broadcast to one xi: {', '.join(found)}.") from error

    def spread(leaf: Leaf, shape: tuple[int, ...]) -> Leaf:
        return array_library([leaf]).broadcast_to(leaf, shape)

    flat = {}
    for name, tree in zip(trees, (first, second), strict=True):
        flat[name], arrangement = _flat(name, jax.tree.map(spread, tree, shapes))
    return flat, arrangement


def _alike(first: PyTree, second: PyTree) -> tuple[PyTree, PyTree]:
    """With the structure of the deeper one."""
    try:
        return jax.tree.broadcast(first, second), second
    except ValueError:
        return first, jax.tree.broadcast(second, first)
