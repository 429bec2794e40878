"""Numbers as leaves that Equinox serialises, but that none of its array filters selects.

A float array would be trained, and even under `stop_gradient` weight decay would shrink it. An
integer array breaks an Optax state that was built with `eqx.is_array`. A static field is not saved.
"""

import dataclasses
import math
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdro._core.checks import Leaf, concrete


@dataclasses.dataclass(frozen=True, repr=False)
class Packed:
    """An array's entries as little-endian float64, in one hashable scalar.

    Equinox takes whatever has `__jax_array__` for a scalar. It saves one with `np.save`, and loads
    it by calling its type on the saved item.
    """

    data: bytes

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        return np.array(np.void(self.data))

    def __jax_array__(self) -> Array:
        return jnp.asarray(self.entries())

    def __repr__(self) -> str:
        return f"<{self.entries().size} numbers>"

    def entries(self) -> np.ndarray:
        """The numbers, as a vector."""
        return np.frombuffer(self.data, "<f8")


Frozen = float | Packed | Leaf


def freeze(value: Leaf) -> Frozen:
    """The leaf to hold. What is traced has to stay an array, and `thaw` guards it."""
    if (known := concrete(value)) is None:
        return value
    return Packed(known.astype("<f8").tobytes()) if known.ndim else float(known)


def thaw(name: str, leaf: Frozen, shape: tuple[int, ...], dtype: np.dtype) -> Leaf:
    """The array again. Differentiating it is an error, so nothing can train it unnoticed."""
    if isinstance(leaf, Packed):
        if (size := leaf.entries().size) != math.prod(shape):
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
