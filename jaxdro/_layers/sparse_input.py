"""Sparse matrices as users give them: SciPy's, and JAX's BCOO and BCSR."""

import sys
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxdro._core.checks import Leaf, Numbers, parameter
from jaxdro._layers.program_data import checked_quadratic, checked_rows
from jaxdro._linalg.sparse import Sparse, from_scipy


def _is_scipy(matrix: object) -> bool:
    """Whoever has such a matrix has imported its module."""
    module = sys.modules.get("scipy.sparse")
    return module is not None and module.issparse(matrix)


def is_sparse(matrix: object) -> bool:
    """Whether it is one."""
    module = sys.modules.get("jax.experimental.sparse")
    is_jax = module is not None and isinstance(matrix, module.BCOO | module.BCSR)
    return is_jax or _is_scipy(matrix) or isinstance(matrix, Sparse)


def as_sparse(name: str, matrix: Any) -> Sparse:
    """Its values are floats, and those of JAX's matrices keep their derivatives."""
    if isinstance(matrix, Sparse):
        return matrix
    is_batch = getattr(matrix, "n_batch", 0) or getattr(matrix, "n_dense", 0)
    if len(matrix.shape) != 2 or is_batch:
        raise ValueError(
            f"`{name}` is sparse and has shape {matrix.shape}, expected one matrix with no batch "
            "or dense axis. Use jax.vmap for a batch."
        )
    if _is_scipy(matrix):
        return from_scipy(matrix, parameter(name, matrix.tocoo().data[:0]).dtype)
    entries = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
    # Padding lies outside the matrix.
    is_inside = jnp.all(entries.indices < jnp.array(matrix.shape), 1)
    rows, columns = jnp.where(is_inside[:, None], entries.indices, 0).astype(jnp.int32).T
    values = jnp.where(is_inside, parameter(name, entries.data), 0)
    return Sparse(values, rows, columns, matrix.shape)


def checked_any_rows(names: str, matrix: Any, rhs: Numbers | None, size: int) -> tuple[Any, Leaf]:
    """`checked_rows`, for a matrix that may be sparse."""
    if not is_sparse(matrix):
        return checked_rows(names, matrix, rhs, size, "`c`")
    listed = as_sparse(names[0], matrix)
    stand_in = np.broadcast_to(0.0, listed.shape)
    _, checked_rhs = checked_rows(names, stand_in, rhs, size, "`c`")
    return listed, checked_rhs


def checked_any_quadratic(quadratic: Any, size: int) -> Any:
    """`checked_quadratic`, for a matrix that may be sparse."""
    if not is_sparse(quadratic):
        return checked_quadratic(quadratic, size)
    if quadratic.shape != (size, size):
        raise ValueError(f"`quadratic` has shape {quadratic.shape}, expected {(size, size)}.")
    return as_sparse("quadratic", quadratic)
