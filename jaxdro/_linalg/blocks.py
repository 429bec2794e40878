"""The diagonal blocks W of an arrow, and their elimination.

Block by block, with the border's step Δx given and K = H + diag(column_diag):

    K·Δy − Wᵀ·Δλ = column_rhs          T·Δx + W·Δy + diag(row_diag)·Δλ = row_rhs

So Δλ falls by S⁻¹·T·Δx, where S = W·K⁻¹·Wᵀ + diag(row_diag). A solve has a forward half, which
gives Δλ for Δx = 0, and a backward half. The border is solved between the two.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxdro._core.arrays import ceil_div
from jaxdro._core.platforms import by_platform
from jaxdro._linalg.matrix import Hessian
from jaxdro._linalg.siblings import from_parents, to_parents
from jaxdro._numerics.control import fori_loop

BlockColumns = Float[Array, "blocks n"]
BlockRows = Float[Array, "blocks m"]
Borders = Float[Array, "parents k"]
Squares = Float[Array, "parents k k"]
Coupling = Float[Array, "*blocks m k"]
"""T. Like every matrix here, it has a leading axis unless the blocks share it."""


def times(matrix: Array, vectors: BlockColumns) -> BlockRows:
    """Each block's matrix times its vector."""
    return vectors @ matrix.T if matrix.ndim == 2 else jnp.einsum("smn,sn->sm", matrix, vectors)


class Blocks(eqx.Module):
    """Every block's W. Its `factors` are any pytree whose arrays have a line for each block."""

    @property
    def coupled(self) -> Any:
        """The rows in which T may be other than 0, as an index."""
        return slice(None)

    def tiles(self, count: int) -> int:
        """In how many groups a CPU should factor so many blocks."""
        return 1

    def elimination(self, system: "BlockSystem", chunk_size: int | None, parents: int) -> Any:
        """What works through these blocks: an `Elimination`, or something with its methods."""
        return Elimination(system, chunk_size if parents == 1 else None, parents=parents)

    @abc.abstractmethod
    def __matmul__(self, y: BlockColumns) -> BlockRows:
        """W·y."""

    @abc.abstractmethod
    def __rmatmul__(self, multipliers: BlockRows) -> BlockColumns:
        """Wᵀ·multipliers."""

    @abc.abstractmethod
    def factor(self, hessian: Hessian, column_diag: BlockColumns, row_diag: BlockRows) -> Any:
        """The factors."""

    @abc.abstractmethod
    def complement(self, factors: Any, coupling: Coupling, counted: Array, parents: int) -> Squares:
        """Σ Tᵀ·S⁻¹·T over each parent's `counted` blocks, from the coupled rows of T."""

    @abc.abstractmethod
    def forward(
        self, factors: Any, column_rhs: BlockColumns, row_rhs: BlockRows
    ) -> tuple[Array, BlockRows]:
        """The coupled rows of Δλ if Δx is 0, and the half of a solve that `backward` needs."""

    @abc.abstractmethod
    def backward(
        self, factors: Any, column_rhs: BlockColumns, half: BlockRows, moves: Array
    ) -> tuple[BlockColumns, BlockRows]:
        """Δy and Δλ, where `moves` are the coupled rows of T·Δx."""


class BlockSystem(NamedTuple):
    """The data of those equations."""

    blocks: Blocks
    coupling: Coupling
    hessian: Hessian
    column_diag: BlockColumns
    row_diag: BlockRows

    def factor(self) -> Any:
        """The blocks' factors."""
        return self.blocks.factor(self.hessian, self.column_diag, self.row_diag)

    def coupled_rows(self) -> Coupling:
        """Those of T."""
        return self.coupling[..., self.blocks.coupled, :]

    def differing(self) -> "BlockSystem":
        """With None for what the blocks share."""
        matrices = self.blocks, self.coupling, self.hessian.quadratic
        blocks, coupling, quadratic = eqx.filter(matrices, lambda x: x.ndim == 3)
        hessian = Hessian(quadratic, self.hessian.weights)
        return self._replace(blocks=blocks, coupling=coupling, hessian=hessian)


class Elimination(eqx.Module):
    """The factors are made once and `kept`, or else anew for each use, `chunk_size` at a time.

    Chunks are only for the blocks of one parent.
    """

    system: BlockSystem
    chunk_size: int | None = eqx.field(static=True)
    kept: Any = None
    parents: int = eqx.field(static=True, default=1)

    def factor(self) -> tuple[Self, Squares]:
        """The same, ready to solve; and Σ Tᵀ·S⁻¹·T."""
        count = len(self.system.row_diag)
        keeps = self.chunk_size is None or self.chunk_size >= count

        def work(counted: Array, system: BlockSystem) -> tuple[Array | None, Any]:
            factors = system.factor()
            if self.parents > 1:  # A tile would cut through siblings.
                return None, factors
            complement = system.blocks.complement(factors, system.coupled_rows(), counted, 1)
            return complement, factors if keeps else None

        run = functools.partial(self._in_chunks, work)
        tiles = self.system.blocks.tiles(count)
        if keeps and tiles > 1:
            tiled = functools.partial(run, ceil_div(count, tiles))
            complement, kept = by_platform(cpu=tiled, default=lambda: run(None))
        else:
            complement, kept = run(self.chunk_size)
        if self.parents > 1:
            coupling = self.system.coupled_rows()
            every: Any = np.True_
            complement = self.system.blocks.complement(kept, coupling, every, self.parents)
        return dataclasses.replace(self, kept=kept), complement

    def forward(self, column_rhs: BlockColumns, row_rhs: BlockRows) -> tuple[Borders, BlockRows]:
        """Σ Tᵀ·Δλ if Δx is 0, and the first half of the solve."""

        def work(counted: Array, system: BlockSystem, *rhs: Array) -> tuple[Borders, BlockRows]:
            factors = self.kept or system.factor()
            d_rows, half = system.blocks.forward(factors, *rhs)
            return to_parents(system.coupled_rows(), d_rows * counted, self.parents), half

        return self._in_chunks(work, self._solved_at_once, column_rhs, row_rhs)

    def backward(
        self, column_rhs: BlockColumns, half: BlockRows, dx: Borders
    ) -> tuple[BlockColumns, BlockRows]:
        """Δy and Δλ."""

        def work(_: Array, system: BlockSystem, column_rhs: Array, half: Array) -> tuple:
            moves = from_parents(system.coupled_rows(), dx, len(half))
            factors = self.kept or system.factor()
            return None, system.blocks.backward(factors, column_rhs, half, moves)

        _, step = self._in_chunks(work, self._solved_at_once, column_rhs, half)
        return step

    @property
    def _solved_at_once(self) -> int | None:
        return None if self.kept else self.chunk_size

    def _in_chunks(self, work: Callable[..., tuple], size: int | None, *arrays: Array) -> tuple:
        def run(counted: Array, chunk: tuple) -> tuple:
            differing, *own_arrays = chunk
            return work(counted, eqx.combine(differing, self.system), *own_arrays)

        data = self.system.differing(), *arrays
        return _in_chunks(run, data, len(self.system.row_diag), size)


def _in_chunks(
    work: Callable[[Any, PyTree], tuple[Any, Any]], data: PyTree, count: int, size: int | None
) -> tuple[Any, Any]:
    """work(counted, chunk) gives something to sum over the chunks, and something to lay end to end.

    The last chunk overlaps the one before, so that all are of one shape and nothing is padded.
    `counted` marks the blocks not seen yet.
    """
    if size is None or size >= count:
        return work(np.True_, data)

    @jax.jit
    def run(index: Array) -> tuple[Array, tuple[Any, Any]]:
        first = jnp.minimum(index * size, count - size)
        counted = (first + jnp.arange(size) >= index * size)[:, None] if count % size else np.True_
        chunk = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, size), data)
        return first, work(counted, chunk)

    def step(index: Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
        total, laid = state
        first, (term, part) = run(index.astype(jnp.int32))
        place = functools.partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return jax.tree.map(jnp.add, total, term), jax.tree.map(place, laid, part)

    _, (term, part) = run.eval_shape(jnp.int32(0))
    total = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), term)
    laid = jax.tree.map(lambda x: jnp.zeros((count, *x.shape[1:]), x.dtype), part)
    return fori_loop(0, ceil_div(count, size), step, (total, laid))
