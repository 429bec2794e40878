"""Numbers as leaves that Equinox serialises, but that none of its array filters selects.

A float array would be trained, and even under `stop_gradient` weight decay would shrink it. An
integer array breaks an Optax state that was built with `eqx.is_array`. A static field is not saved.
"""

import functools
import math
import sys
from collections.abc import Callable
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdro._core.checks import Leaf, concrete


class Packed:
    """An array's entries as little-endian float64, in one hashable scalar.

    Equinox takes whatever has `__jax_array__` for a scalar. It saves one with `np.save`, and loads
    it by calling its type on the saved item. Orbax saves what `np.asarray` gives.
    """

    def __init__(self, data: bytes) -> None:
        self.data = data

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """Orbax restores only into what passes for a number or an array."""
        return float

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Packed) and self.data == other.data

    def __hash__(self) -> int:
        return hash(self.data)

    def __reduce__(self) -> tuple:
        return Packed, (self.data,)

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        return self.entries().copy()

    def __array_function__(self, function: Callable, _: object, args: tuple, kwargs: dict) -> Any:
        stand_in = np.array(np.void(self.data)) if function is np.save else self.entries()
        return function(*(stand_in if arg is self else arg for arg in args), **kwargs)

    def __jax_array__(self) -> Array:
        return jnp.asarray(self.entries())

    def __repr__(self) -> str:
        return f"<{self.entries().size} numbers>"

    def entries(self) -> np.ndarray:
        """The numbers, as a vector."""
        return np.frombuffer(self.data, "<f8")


@jax.tree_util.register_pytree_with_keys_class
class Sealed:
    """The node above a `Packed`. It packs the vector that Orbax restores in its place."""

    def __init__(self, packed: Any) -> None:
        self.packed = packed

    def tree_flatten_with_keys(self) -> tuple[tuple, None]:
        """Orbax walks a tree by its keys before it looks up any handler."""
        if "orbax.checkpoint" in sys.modules:
            _register_with_orbax()
        return ((jax.tree_util.GetAttrKey("packed"), self.packed),), None

    def tree_flatten(self) -> tuple[tuple, None]:
        """The one leaf."""
        return (self.packed,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple) -> "Sealed":
        """Anything but a vector of numbers stays as it is."""
        (child,) = children
        is_vector = eqx.is_inexact_array(child) and child.ndim == 1
        return freeze(child) if is_vector and concrete(child) is not None else cls(child)  # type: ignore[return-value]


@functools.cache
def _register_with_orbax() -> None:
    handlers = sys.modules["orbax.checkpoint"].type_handlers

    class Handler(handlers.NumpyHandler):  # type: ignore[name-defined]
        def typestr(self) -> str:
            return "jaxdro.Packed"

        async def serialize(self, values: list, *args: Any, **kwargs: Any) -> Any:
            return await super().serialize([np.asarray(x) for x in values], *args, **kwargs)

    handlers.register_type_handler(Packed, Handler())


Frozen = float | Sealed | Packed | Leaf


def freeze(value: Leaf) -> Frozen:
    """The leaf to hold. What is traced has to stay an array, and `thaw` guards it."""
    known = concrete(value)
    if known is None:
        return value
    return Sealed(Packed(known.astype("<f8").tobytes())) if known.ndim else float(known)


def thaw(name: str, leaf: Frozen, shape: tuple[int, ...], dtype: np.dtype) -> Leaf:
    """The array again. Differentiating it is an error, so nothing can train it unnoticed."""
    if isinstance(leaf, Sealed):
        leaf = leaf.packed
    if isinstance(leaf, Packed):
        size = leaf.entries().size
        if size != math.prod(shape):
            raise ValueError(f"`{name}` was loaded with {size} entries, expected shape {shape}.")
        return leaf.entries().reshape(shape).astype(dtype, copy=False)
    if not isinstance(leaf, jax.core.Tracer):
        return np.asarray(leaf)

    def refuse(*_: object) -> NoReturn:
        raise TypeError(
            f"`{name}` is fixed, and cannot be differentiated. Build the module from Python or "
            "NumPy numbers and use eqx.filter_grad, or name it in `learn`."
        )

    guard = jax.custom_jvp(lambda x: x)
    guard.defjvp(refuse)
    return guard(leaf)
