"""NumPy's rules for the primitives that rearrange entries. They serve operands of any dtype."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from jaxdro._core.versions import JaxprEqn
from jaxdro._trace.host.elementwise import Rule
from jaxdro._trace.table import shape


def numbered(sizes: Sequence[int], first: int = 0) -> np.ndarray:
    """An array of this shape that holds each entry's flat position."""
    return np.arange(first, first + math.prod(sizes)).reshape(sizes)


def _along(axis: int, size: int, rank: int) -> np.ndarray:
    """0, 1, … along one of so many axes."""
    return np.arange(size).reshape([size if other == axis else 1 for other in range(rank)])


def _broadcast(eqn: JaxprEqn, x: np.ndarray) -> np.ndarray:
    whole = shape(eqn.outvars[0])
    axes = eqn.params["broadcast_dimensions"]
    sizes = dict(zip(axes, x.shape, strict=True))
    x = x.transpose(sorted(range(x.ndim), key=axes.__getitem__))
    x = x.reshape([sizes.get(axis, 1) for axis in range(len(whole))])
    return x if x.shape == whole else np.broadcast_to(x, whole)


def _reshape(eqn: JaxprEqn, x: np.ndarray) -> np.ndarray:
    order = eqn.params["dimensions"]
    return (x if order is None else x.transpose(order)).reshape(shape(eqn.outvars[0]))


def _iota(eqn: JaxprEqn) -> np.ndarray:
    whole = shape(eqn.outvars[0])
    axis = eqn.params["dimension"]
    line = _along(axis, whole[axis], len(whole)).astype(eqn.params["dtype"])
    return np.broadcast_to(line, whole)


def _bitcast(eqn: JaxprEqn, x: np.ndarray) -> np.ndarray:
    dtype = np.dtype(eqn.params["new_dtype"])
    x = np.ascontiguousarray(x) if dtype.itemsize > x.dtype.itemsize else x[..., None]
    return x.view(dtype).reshape(shape(eqn.outvars[0]))


def _slice(eqn: JaxprEqn, x: np.ndarray) -> np.ndarray:
    strides = eqn.params["strides"] or (1,) * x.ndim
    return x[tuple(map(slice, eqn.params["start_indices"], eqn.params["limit_indices"], strides))]


def _split(eqn: JaxprEqn, x: np.ndarray) -> list[np.ndarray]:
    return np.split(x, np.cumsum(eqn.params["sizes"])[:-1], eqn.params["axis"])


def _pad(eqn: JaxprEqn, x: np.ndarray, padding: np.ndarray) -> np.ndarray:
    """Negative widths cut, after the padding between entries."""
    sizes = []
    places = []
    kept = []
    for size, (low, high, between) in zip(x.shape, eqn.params["padding_config"], strict=True):
        end = max(low, 0) + size + max(size - 1, 0) * between
        sizes.append(end + max(high, 0))
        places.append(slice(max(low, 0), end, between + 1))
        kept.append(slice(max(-low, 0), end + high))
    padded = np.full(sizes, padding, x.dtype)
    padded[tuple(places)] = x
    return padded[tuple(kept)]


def _window(whole: Sequence[int], starts: Sequence[np.ndarray], sizes: Sequence[int]) -> tuple:
    """It is moved until it fits."""
    window = []
    for limit, start, size in zip(whole, starts, sizes, strict=True):
        first = min(max(int(start), 0), limit - size)
        window.append(slice(first, first + size))
    return tuple(window)


def _dynamic_slice(eqn: JaxprEqn, x: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    return x[_window(x.shape, starts, eqn.params["slice_sizes"])]


def _dynamic_update(_: JaxprEqn, x: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> Any:
    updated = x.copy()
    updated[_window(x.shape, starts, update.shape)] = update
    return updated


class _Windows(NamedTuple):
    """How a gather's result, or a scatter's update, lies in the operand.

    Attributes:
        shape: That of all the windows together.
        axes: For each axis of the operand that a window keeps, its axis in `shape`.
        indexed: The operand's axes that the indices' last axis runs over.
        batched: For each batch axis of the operand, that of the indices.
    """

    shape: tuple[int, ...]
    axes: dict[int, int]
    indexed: Sequence[int]
    batched: dict[int, int]

    def locate(self, whole: Sequence[int], indices: np.ndarray) -> tuple[list, np.ndarray]:
        """Coordinates in the operand, moved inside it, and whether they lay inside already."""
        rank = len(self.shape)
        counted = [axis for axis in range(rank) if axis not in self.axes.values()]
        indices = np.expand_dims(indices.astype(np.intp, copy=False), tuple(self.axes.values()))
        inside = np.ones((), bool)
        coordinates = []
        for axis, limit in enumerate(whole):
            own = counted[self.batched[axis]] if axis in self.batched else self.axes.get(axis)
            size = 1 if own is None else self.shape[own]
            coordinate = np.zeros((), np.intp) if own is None else _along(own, size, rank)
            if axis in self.indexed:
                start = indices[..., self.indexed.index(axis)]
                moved = np.minimum(np.maximum(start, 0), limit - size)
                inside = inside & (moved == start)
                coordinate = coordinate + moved
            coordinates.append(coordinate)
        return coordinates, inside


def _kept_axes(rank: int, dropped: Sequence[int], places: Sequence[int]) -> dict[int, int]:
    return dict(zip((axis for axis in range(rank) if axis not in dropped), places, strict=True))


def _gather(eqn: JaxprEqn, x: np.ndarray, indices: np.ndarray) -> np.ndarray:
    numbers = eqn.params["dimension_numbers"]
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    batched = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    axes = _kept_axes(x.ndim, dropped, numbers.offset_dims)
    windows = _Windows(
        shape=shape(eqn.outvars[0]),
        axes=axes,
        indexed=numbers.start_index_map,
        batched=dict(batched),
    )
    if x.size == 0:
        return np.zeros(windows.shape, x.dtype)
    coordinates, inside = windows.locate(x.shape, indices)
    found = x[tuple(coordinates)]
    if eqn.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP and not inside.all():
        found = np.where(inside, found, np.asarray(eqn.params["fill_value"], x.dtype))
    return found if found.shape == windows.shape else np.broadcast_to(found, windows.shape)


def scatter_targets(eqn: JaxprEqn, indices: np.ndarray) -> np.ndarray:
    """For each entry of the update, its flat position in the operand, or −1 if it is dropped."""
    numbers = eqn.params["dimension_numbers"]
    whole, _, updated = map(shape, eqn.invars)
    if math.prod(whole) == 0:
        return np.full(math.prod(updated), -1)
    dropped = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    batched = zip(numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True)
    axes = _kept_axes(len(whole), dropped, numbers.update_window_dims)
    windows = _Windows(
        shape=updated,
        axes=axes,
        indexed=numbers.scatter_dims_to_operand_dims,
        batched=dict(batched),
    )
    coordinates, inside = windows.locate(whole, indices)
    targets = np.zeros((), np.intp)
    for limit, coordinate in zip(whole, coordinates, strict=True):
        targets = targets * limit + coordinate
    if eqn.params["mode"] != lax.GatherScatterMode.CLIP:
        targets = np.where(inside, targets, -1)
    return np.broadcast_to(targets, updated).ravel()


def _scatter(
    combine: np.ufunc | None, eqn: JaxprEqn, x: np.ndarray, indices: np.ndarray, update: np.ndarray
) -> Any:
    if combine is None and eqn.params["update_jaxpr"] is not None:  # From `.at[].apply`.
        return NotImplemented
    # A last entry takes what is dropped.
    entries = np.concatenate([x.ravel(), np.zeros(1, x.dtype)])
    targets = scatter_targets(eqn, indices)
    if combine is None:
        entries[targets] = update.ravel()
    else:
        combine.at(entries, targets, update.ravel())
    return entries[:-1].reshape(x.shape)


RULES: dict[str, Rule] = {
    "bitcast_convert_type": _bitcast,
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda eqn, *parts: np.concatenate(parts, eqn.params["dimension"]),
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "empty": lambda eqn: np.zeros(shape(eqn.outvars[0])),
    "empty2": lambda eqn: np.zeros(shape(eqn.outvars[0])),
    "gather": _gather,
    "iota": _iota,
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda eqn, x: np.flip(x, eqn.params["dimensions"]),
    "scatter": functools.partial(_scatter, None),
    "scatter-add": functools.partial(_scatter, np.add),
    "scatter-max": functools.partial(_scatter, np.maximum),
    "scatter-min": functools.partial(_scatter, np.minimum),
    "scatter-mul": functools.partial(_scatter, np.multiply),
    "scatter-sub": functools.partial(_scatter, np.subtract),
    "slice": _slice,
    "split": _split,
    "squeeze": lambda eqn, x: x.reshape(shape(eqn.outvars[0])),
    "stack": lambda eqn, *parts: np.stack(parts, eqn.params["axis"]),
    "tile": lambda eqn, x: np.tile(x, eqn.params["reps"]),
    "transpose": lambda eqn, x: x.transpose(eqn.params["permutation"]),
    "unstack": lambda eqn, x: list(np.moveaxis(x, eqn.params["axis"], 0)),
}
