"""A pytree as few arrays. XLA compiles a kernel for each array that a loop changes."""

from typing import Any, Generic, NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array

from jaxdro._core.arrays import Tree, join


class _Place(NamedTuple):
    """Which of the arrays holds a leaf, where it starts along the last axis, and its shape."""

    array: int
    first: int
    shape: tuple[int, ...]


class Packed(eqx.Module, Generic[Tree]):
    """Leaves that differ only in the length of their last axis lie side by side along it.

    Under `vmap`, they are all batched if one is.
    """

    arrays: list[Array]
    places: tuple[_Place, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __init__(self, tree: Tree) -> None:
        leaves, self.structure = jax.tree.flatten(tree)
        kinds: dict[tuple, list[Array]] = {}
        places = []
        for leaf in leaves:
            kind = leaf.dtype, leaf.ndim, leaf.shape[:-1]
            members = kinds.setdefault(kind, [])
            first = sum(x.shape[-1] for x in members)
            places.append(_Place(list(kinds).index(kind), first, leaf.shape))
            members.append(leaf if leaf.ndim else leaf[None])
        self.arrays = [join(*members) for members in kinds.values()]
        self.places = tuple(places)

    def unpack(self) -> Tree:
        """The pytree."""
        leaves = []
        for place in self.places:
            length = place.shape[-1] if place.shape else 1
            entries = self.arrays[place.array][..., place.first : place.first + length]
            leaves.append(entries.reshape(place.shape))
        return jax.tree.unflatten(self.structure, leaves)
