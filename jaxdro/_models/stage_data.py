"""Checks of one stage's data, which programs of two stages and of many share."""

from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdro._core.checks import (
    Leaf,
    Numbers,
    Parameter,
    concrete,
    parameter,
    real_array,
    require_broadcasts_to,
)
from jaxdro._layers.sparse_input import as_sparse, is_sparse
from jaxdro._linalg.sparse import Sparse

Matrix: TypeAlias = Any
"""`Numbers`, a `scipy.sparse` matrix or a `BCOO`."""


def checked_matrix(name: str, value: Matrix) -> Leaf | Sparse:
    """Dense, or sparse."""
    return as_sparse(name, value) if is_sparse(value) else parameter(name, value)


def integer_marks(name: str, marks: Numbers, size: int) -> tuple[bool, ...]:
    """One for each variable."""
    known = concrete(real_array(name, marks))
    if known is None:
        raise TypeError(f"`{name}` must be known when the problem is built, but it is traced.")
    if known.dtype != bool:
        raise TypeError(
            f"`{name}` must be True, False or a boolean for each variable, got {marks!r:.80}."
        )
    require_broadcasts_to(name, known, (size,), "the variables")
    return tuple(np.broadcast_to(known, size).tolist())


def ranges_as_limits(ranges: Parameter) -> tuple[Array, Array]:
    """A lower and an upper limit, which are in order if no width is negative."""
    return jnp.zeros_like(ranges), jnp.minimum(ranges, 1)
