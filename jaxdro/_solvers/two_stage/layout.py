"""Where the entries of a two-stage program lie in arrays with one line for each scenario.

The first stage's entries are dealt out over the lines, and the places left over are idle. Every
vector of the interior-point method is then one array, which can be split between devices.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdro._core.arrays import ceil_div, join


class Variables(NamedTuple):
    """`first` is x, then the risk's levels, then the price of its distance."""

    y: Float[Array, "scenarios n"]
    excess: Float[Array, "scenarios parts"]
    first: Float[Array, " k"]


class Constraints(NamedTuple):
    """The risk's rows, those of A, and those of T and W."""

    risk: Float[Array, "scenarios parts"]
    first: Float[Array, " l"]
    second: Float[Array, "scenarios m"]


class Layout(NamedTuple):
    """The number of scenarios, and the length of each block."""

    scenarios: int
    y: int
    parts: int
    first: int
    first_rows: int
    second_rows: int

    @property
    def widths(self) -> tuple[int, ...]:
        """Those of the three blocks of variables and the three of rows, on one line."""
        first, first_rows = (
            ceil_div(size, self.scenarios) for size in (self.first, self.first_rows)
        )
        return self.y, self.parts, first, self.parts, first_rows, self.second_rows

    def _deal(self, vector: Array, idle: float) -> Array:
        # A lookup, because padding would lead XLA to split the vector between devices too.
        width = ceil_div(len(vector), self.scenarios)
        places = jnp.arange(self.scenarios)[:, None] * width + jnp.arange(width)
        return jnp.take(jnp.append(vector, idle), places, mode="clip")

    def _gather(self, block: Array, size: int) -> Array:
        # Between devices a lookup is one sum, where a slice would send lines about.
        lines = jnp.arange(ceil_div(size, max(block.shape[1], 1)))
        return jnp.take(block, lines, axis=0, mode="clip").ravel()[:size]

    def _lines(self, block: Array, width: int) -> Array:
        return jnp.broadcast_to(block, (self.scenarios, width))

    def pack_variables(self, y: Array, excess: Array, first: Array, idle: float = 0.0) -> Array:
        """One array. The scenarios' blocks broadcast."""
        return join(
            self._lines(y, self.y), self._lines(excess, self.parts), self._deal(first, idle)
        )

    def pack_rows(self, risk: Array, first: Array, second: Array, idle: float = 0.0) -> Array:
        """The same for the rows."""
        blocks = self._deal(first, idle), self._lines(second, self.second_rows)
        return join(self._lines(risk, self.parts), *blocks)

    def variables(self, packed: Array) -> Variables:
        """The blocks again."""
        y, excess, first = jnp.split(packed, [self.y, self.y + self.parts], 1)
        return Variables(y, excess, self._gather(first, self.first))

    def rows(self, packed: Array) -> Constraints:
        """The same for the rows."""
        risk, first, second = jnp.split(packed, [self.parts, self.parts + self.widths[4]], 1)
        return Constraints(risk, self._gather(first, self.first_rows), second)
