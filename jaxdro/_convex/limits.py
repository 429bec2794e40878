"""The limits of a program's variables and rows, which together are its *entries*.

An entry whose two limits are equal is *fixed*, and has a multiplier of either sign. Any other
finite limit is a *side*, with a slack and a dual in a cone. For most sides that means at least 0.
The last upper sides may instead be *curved*: in second-order or semidefinite cones.

Entries lie along the last axis. A program of many blocks has those on an axis before it.
"""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdro._convex.cones.cone import Cone
from jaxdro._convex.cones.orthant import Orthant
from jaxdro._convex.cones.product import Group, ProductCone
from jaxdro._core.arrays import join, pad_last

Columns = Float[Array, "*blocks n"]
Rows = Float[Array, "*blocks m"]
Entries = Float[Array, "*blocks n+m"]
Sides = Float[Array, "*blocks sides"]
Span = tuple[int, int]
"""The first entry, and the one after the last."""


def span(widths: Sequence[int], used: Sequence[bool]) -> Span:
    """The shortest that holds the used ones of these consecutive kinds of entries."""
    ends = np.cumsum([0, *widths]).tolist()
    kinds = [index for index, width in enumerate(widths) if used[index] and width]
    return (ends[kinds[0]], ends[kinds[-1] + 1]) if kinds else (0, 0)


class Limits(eqx.Module):
    """Only the entries `below` have room for a lower side, and those `above` for an upper one.

    Attributes:
        columns: The number of variables.
        present: Which sides exist. The others keep a slack of 1 and a dual of 0.
        offsets: Each side's lower limit, or minus its upper one.
    """

    lower: Entries
    upper: Entries
    columns: int = eqx.field(static=True)
    below: Span = eqx.field(static=True)
    above: Span = eqx.field(static=True)
    curved: tuple[Group, ...] = eqx.field(static=True)
    fixed: Bool[Array, "*blocks n+m"]
    present: Bool[Array, "*blocks sides"]
    offsets: Sides

    def __init__(
        self,
        lower: Entries,
        upper: Entries,
        columns: int,
        below: Span,
        above: Span,
        curved: tuple[Group, ...] = (),
    ) -> None:
        self.lower = lower
        self.upper = upper
        self.columns = columns
        self.below = below
        self.above = above
        self.curved = curved
        self.fixed = lower == upper
        offsets = self.spread(lower, -upper)
        self.present = self.spread(~self.fixed) & (offsets > -jnp.inf)
        self.offsets = jnp.where(self.present, offsets, 0)

    @property
    def cone(self) -> Cone:
        """That of all the sides."""
        flat = Orthant(self.offsets.shape[-1] - self.curved_count)
        return ProductCone([Group(flat, 1), *self.curved]) if self.curved else flat

    @property
    def curved_count(self) -> int:
        """How many sides are curved."""
        return sum(group.rows for group in self.curved)

    def of_columns(self, entries: Array) -> Array:
        """The variables' part."""
        return entries[..., : self.columns]

    def of_rows(self, entries: Array) -> Array:
        """The rows' part."""
        return entries[..., self.columns :]

    def spread(self, entries: Array, upper: Array | None = None) -> Array:
        """For each side its entry's number, or for the upper sides that in `upper`."""
        upper = entries if upper is None else upper
        return join(entries[..., slice(*self.below)], upper[..., slice(*self.above)])

    def collect(self, sides: Sides, sign: int = 1) -> Entries:
        """For each entry, its lower side's number plus `sign` times its upper side's."""

        def placed(part: Array, first: int, end: int) -> Entries:
            if first == end:
                return jnp.zeros((*part.shape[:-1], self.lower.shape[-1]), part.dtype)
            return pad_last(part, self.lower.shape[-1] - end, before=first)

        first, end = self.below
        low = placed(sides[..., : end - first], *self.below)
        high = placed(sides[..., end - first :], *self.above)
        return low + high if sign > 0 else low - high

    def slack(self, entries: Entries) -> Sides:
        """The distance to each side."""
        return jnp.where(self.present, self.spread(entries, -entries) - self.offsets, 1)

    def clip(self, x: Columns) -> Columns:
        """The nearest point within the bounds."""
        return jnp.clip(x, self.of_columns(self.lower), self.of_columns(self.upper))

    def on_curved(
        self, function: Callable[[Sides], Sides], entries: Array, others: Array | None = None
    ) -> Array:
        """A function of the sides, applied to the curved rows alone.

        It takes all the entries, or only the rows. The other ones are kept, or taken from `others`.
        """
        others = entries if others is None else others
        if not self.curved:
            return others
        _, end_of_above = self.above
        end = end_of_above - self.lower.shape[-1] + entries.shape[-1]
        first = end - self.curved_count
        flat_count = self.offsets.shape[-1] - self.curved_count
        changed = function(pad_last(entries[..., first:end], 0, before=flat_count))
        return join(others[..., :first], changed[..., flat_count:], others[..., end:])

    def pool(self, magnitudes: Array) -> Array:
        """For each curved row, the greatest of its cone."""
        return self.on_curved(self.cone.pool, magnitudes)
