"""NumPy's and SciPy's rules for products, dense and sparse."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxdro._core.versions import JaxprEqn
from jaxdro._trace.host.elementwise import Rule
from jaxdro._trace.table import shape

LEFT = 0
RIGHT = 1


def _axes(eqn: JaxprEqn, side: int, rank: int) -> list[Sequence[int]]:
    """A factor's batch axes, its free ones and its contracted ones."""
    contracted, batch = (pair[side] for pair in eqn.params["dimension_numbers"])
    return [batch, [axis for axis in range(rank) if axis not in (*batch, *contracted)], contracted]


def as_matrices(eqn: JaxprEqn, side: int, x: np.ndarray) -> np.ndarray:
    """A factor with three axes: batch, free and contracted."""
    groups = _axes(eqn, side, x.ndim)
    sizes = [math.prod(x.shape[axis] for axis in group) for group in groups]
    return x.transpose([axis for group in groups for axis in group]).reshape(sizes)


def _dot(eqn: JaxprEqn, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    result: Any = eqn.outvars[0].aval
    left = as_matrices(eqn, LEFT, first.astype(result.dtype, copy=False))
    right = as_matrices(eqn, RIGHT, second.astype(result.dtype, copy=False))
    product = left * right.mT if left.shape[-1] == 1 else left @ right.mT
    return product.reshape(result.shape)


class Stored(NamedTuple):
    """Where a sparse array's stored entries lie. Those out of bounds are padding, and left out.

    Attributes:
        places: Their flat positions in the data.
        coordinates: Theirs in the array, for each axis.
    """

    shape: tuple[int, ...]
    places: np.ndarray
    coordinates: list[np.ndarray]

    def flat(self, axes: Sequence[int]) -> np.ndarray:
        """Their positions if these axes were one."""
        position = np.zeros(len(self.places), np.intp)
        for axis in axes:
            position = position * self.shape[axis] + self.coordinates[axis]
        return position

    def size(self, axes: Sequence[int]) -> int:
        """The length of that one axis."""
        return math.prod(self.shape[axis] for axis in axes)


def stored_entries(eqn: JaxprEqn, indices: np.ndarray) -> Stored:
    """Of a BCOO, whose data has batch axes, then one for the stored entries, then dense axes."""
    whole = tuple(eqn.params["lhs_spinfo" if "lhs_spinfo" in eqn.params else "spinfo"].shape)
    batch_rank = indices.ndim - 2
    held = shape(eqn.invars[0])
    sizes = (*whole[:batch_rank], *held[batch_rank:])
    grid = np.indices(sizes, sparse=True)
    spread = np.expand_dims(indices, tuple(range(batch_rank + 1, len(held))))
    pairs = zip(np.moveaxis(spread, -1, 0), whole[batch_rank:], strict=False)
    sparse = [np.where(index < 0, index + limit, index) for index, limit in pairs]
    parts = [np.arange(math.prod(held)).reshape(held), *grid[:batch_rank], *sparse]
    parts += grid[batch_rank + 1 :]
    places, *coordinates = (np.broadcast_to(part, sizes).ravel() for part in parts)
    inside = np.ones(len(places), bool)
    for coordinate, limit in zip(coordinates, whole, strict=True):
        inside &= (coordinate >= 0) & (coordinate < limit)
    return Stored(whole, places[inside], [coordinate[inside] for coordinate in coordinates])


def block_pattern(eqn: JaxprEqn, stored: Stored) -> tuple[np.ndarray, np.ndarray, tuple[int, int]]:
    """The rows, the columns and the shape of a left factor, with its batch along the diagonal."""
    batch, free, contracted = _axes(eqn, LEFT, len(stored.shape))
    rows = [*batch, *free]
    columns = [*batch, *contracted]
    return stored.flat(rows), stored.flat(columns), (stored.size(rows), stored.size(columns))


def block_diagonal(eqn: JaxprEqn, data: np.ndarray, indices: np.ndarray) -> scipy.sparse.coo_array:
    """A BCOO left factor as one matrix."""
    stored = stored_entries(eqn, indices)
    rows, columns, sizes = block_pattern(eqn, stored)
    return scipy.sparse.coo_array((data.ravel()[stored.places], (rows, columns)), sizes)


def stacked_columns(eqn: JaxprEqn, right: np.ndarray) -> np.ndarray:
    """The right factor as the matrix that `block_diagonal` multiplies."""
    matrices = as_matrices(eqn, RIGHT, right)
    batch, free, contracted = matrices.shape
    return matrices.mT.reshape(batch * contracted, free)


def _sparse_dot(eqn: JaxprEqn, data: np.ndarray, indices: np.ndarray, right: np.ndarray) -> Any:
    if data.dtype.itemsize < 4:  # SciPy has no half precision.
        return NotImplemented
    product = block_diagonal(eqn, data, indices) @ stacked_columns(eqn, right)
    return np.reshape(product, shape(eqn.outvars[0]))


def from_compressed(columns: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The indices of the BCOO that equals a BCSR."""
    rows = np.empty(columns.shape, np.intp)
    starts = np.broadcast_to(starts, (*columns.shape[:-1], starts.shape[-1]))
    for member in np.ndindex(columns.shape[:-1]):
        rows[member] = np.searchsorted(starts[member], np.arange(columns.shape[-1]), "right") - 1
    return np.stack([rows, columns], axis=-1)


def _compressed_dot(
    eqn: JaxprEqn, data: np.ndarray, columns: np.ndarray, starts: np.ndarray, right: np.ndarray
) -> Any:
    return _sparse_dot(eqn, data, from_compressed(columns, starts), right)


def _to_dense(eqn: JaxprEqn, data: np.ndarray, indices: np.ndarray) -> np.ndarray:
    stored = stored_entries(eqn, indices)
    entries = np.zeros(math.prod(stored.shape), data.dtype)
    np.add.at(entries, stored.flat(range(len(stored.shape))), data.ravel()[stored.places])
    return entries.reshape(stored.shape)


def _transpose(eqn: JaxprEqn, data: np.ndarray, indices: np.ndarray) -> list[np.ndarray]:
    order = list(eqn.params["permutation"])
    batch_rank = indices.ndim - 2
    dense_start = batch_rank + indices.shape[-1]
    batch = order[:batch_rank]
    sparse = [axis - batch_rank for axis in order[batch_rank:dense_start]]
    dense = [axis - dense_start + batch_rank + 1 for axis in order[dense_start:]]
    return [
        data.transpose(*batch, batch_rank, *dense),
        indices[..., sparse].transpose(*batch, batch_rank, batch_rank + 1),
    ]


RULES: dict[str, Rule] = {
    "bcoo_dot_general": _sparse_dot,
    "bcoo_todense": _to_dense,
    "bcoo_transpose": _transpose,
    "bcsr_dot_general": _compressed_dot,
    "dot_general": _dot,
}
