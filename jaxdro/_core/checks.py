"""Input checks: errors at trace time for what is known then, and flags for what is traced."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

Numbers = ArrayLike | Sequence
"""Whatever a user may pass for an array: a number, a nested list, a NumPy or a JAX array."""

Leaf = Array | np.ndarray
"""An array that has passed the checks."""

Parameter: TypeAlias = Any
"""A field that holds a `Leaf`. Type checkers take it for the constructor's argument as well."""

Method = TypeVar("Method", bound=Callable[..., Any])


def concrete(value: object) -> np.ndarray | None:
    """The value as a NumPy array, or None if it is traced or split between processes."""
    if isinstance(value, jax.core.Tracer):
        return None
    if (
        isinstance(value, jax.Array)
        and not value.is_fully_replicated
        and not value.is_fully_addressable
    ):
        return None
    known = np.asarray(value)
    # NumPy's own comparisons and reductions do not know bfloat16.
    return known.astype(np.float32) if known.dtype == jnp.bfloat16 else known


def real_array(name: str, value: Numbers) -> Leaf:
    """The value as an array of real numbers. What is concrete stays so, also under `jit`."""
    array: Leaf
    try:
        if isinstance(value, jax.Array | np.ndarray):
            array = value
        elif any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
            array = jnp.asarray(value)
        else:
            array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be an array of real numbers, got {value!r:.80}.") from error
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        came = f"{value!r:.80}" if array.dtype == object else f"dtype {array.dtype}"
        raise TypeError(f"`{name}` must be an array of real numbers, got {came}.")
    return array


def require_pair(name: str, bounds: object) -> None:
    """Raise `TypeError` unless these are (lower, upper), and warn if SciPy's form may be meant."""
    advice = "Unlike SciPy's, its first entry holds all the lower bounds."
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(f"`{name}` must be a pair (lower, upper), got {bounds!r:.80}. {advice}")
    if isinstance(bounds, list) and all(type(side) is tuple and len(side) == 2 for side in bounds):
        message = f"`{name}` is read as (lower, upper). {advice} If you mean that, pass a tuple."
        warnings.warn(message, stacklevel=4)


class Range(NamedTuple):
    """The values that a parameter may take. `holds` works on NumPy and on traced arrays."""

    description: str
    holds: Callable[[Parameter], Bool[Array, "..."]]

    def require(self, name: str, value: Leaf) -> None:
        """Raise `ValueError` if a concrete value is out of range."""
        known = concrete(value)
        if known is None:
            return
        fine = self.holds(known)
        if not np.all(fine):
            offender = known[~np.asarray(fine)].flat[0]
            raise ValueError(f"`{name}` must be {self.description}, got {offender}.")


NONNEGATIVE = Range("at least 0", lambda x: x >= 0)
FINITE_NONNEGATIVE = Range("finite and at least 0", lambda x: (x >= 0) & (x < np.inf))
POSITIVE = Range("finite and greater than 0", lambda x: (x > 0) & (x < np.inf))
FINITE = Range("finite", lambda x: abs(x) < np.inf)
FRACTION = Range("in [0, 1]", lambda x: (x >= 0) & (x <= 1))
OPEN_FRACTION = Range("in (0, 1)", lambda x: (x > 0) & (x < 1))
POSITIVE_FRACTION = Range("in (0, 1]", lambda x: (x > 0) & (x <= 1))


def parameter(name: str, value: Numbers, allowed: Range | None = None) -> Leaf:
    """A checked float leaf, so that changing it never recompiles.

    Python numbers become NumPy float64: they keep their digits whether or not x64 is on yet.
    """
    array = real_array(name, value)
    if allowed is not None:
        allowed.require(name, array)
    if isinstance(array, np.ndarray):
        return array.astype(np.float64 if array.dtype.kind in "biu" else array.dtype)
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def checked_count(name: str, value: object, least: int = 1) -> int:
    """A static whole number."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"`{name}` must be an int, got {value!r:.80}.")
    if value < least:
        raise ValueError(f"`{name}` must be at least {least}, got {value}.")
    return int(value)


def keywords_only(advice: str) -> Callable[[Method], Method]:
    """Explain, in place of Python's message, that a method takes no positional argument."""

    def decorate(method: Any) -> Any:
        @functools.wraps(method)
        def checked(self: object, *positional: object, **named: object) -> Any:
            if positional:
                raise TypeError(f"{type(self).__name__} takes its numbers by name. {advice}")
            return method(self, **named)

        return checked

    return decorate


def require_single(**ranks: tuple[Any, int]) -> None:
    """Raise `ValueError` if a value has more axes than the rank given with it."""
    for name, (value, rank) in ranks.items():
        if value.ndim > rank:
            raise ValueError(
                f"`{name}` has shape {value.shape}, which holds a batch. Map over it with jax.vmap."
            )


def require_square(name: str, matrix: Leaf) -> None:
    """Raise `ValueError` unless the last two axes are alike."""
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"`{name}` has shape {matrix.shape}, expected a square matrix.")


def require_indices(name: str, indices: Leaf, count: int, where: Leaf | bool = True) -> None:
    """Raise `ValueError` if a concrete index that is not masked lies outside range(count)."""
    known = concrete(indices)
    mask = concrete(where)
    if known is None or mask is None:
        return
    is_outside = (known < 0) | (known >= count)
    strays = known[is_outside & mask]
    if strays.size:
        raise ValueError(f"`{name}` must be from 0 to {count - 1}, got {strays[0]}.")


def require_broadcasts_to(name: str, array: Leaf, shape: tuple[int, ...], target: str) -> None:
    """Raise `ValueError` unless `array` broadcasts to `shape`, the shape of `target`."""
    trailing = zip(array.shape[::-1], shape[::-1], strict=False)
    if array.ndim > len(shape) or any(size not in (1, wanted) for size, wanted in trailing):
        raise ValueError(
            f"`{name}` has shape {array.shape}, expected one that broadcasts to {shape}, "
            f"the shape of {target}."
        )


def require_broadcast(batches: dict[str, tuple[int, ...]]) -> None:
    """Raise `ValueError` unless these batch shapes, by argument, broadcast against each other."""
    try:
        np.broadcast_shapes(*batches.values())
    except ValueError:
        given = ", ".join(f"`{name}` has {shape}" for name, shape in batches.items() if shape)
        raise ValueError(f"The batch shapes do not broadcast: {given}.") from None


def reduced_axes(name: str, array: Leaf, axis: int | Sequence[int] | None) -> tuple[int, ...]:
    """`axis` as sorted non-negative axes of `array`, which must not be empty along them."""
    if axis is None:
        axis = range(array.ndim)
    axes = tuple(axis) if isinstance(axis, tuple | list | range) else (axis,)
    if not all(isinstance(a, int | np.integer) for a in axes):
        raise TypeError(f"`axis` must be None, an int or a tuple of ints (static), got {axis!r}.")
    indices = [int(a) for a in np.asarray(axes)]
    inside = {a % array.ndim for a in indices if -array.ndim <= a < array.ndim}
    if len(inside) != len(axes):
        raise ValueError(
            f"`axis` is {axis}, expected distinct axes of `{name}`, which has shape {array.shape}."
        )
    if any(array.shape[a] == 0 for a in inside):
        raise ValueError(f"`{name}` has shape {array.shape}, expected at least one entry.")
    return tuple(sorted(inside))
