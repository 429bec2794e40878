"""Symmetric matrices as users give them: a scalar means that multiple of I, a vector a diagonal.

An array with two axes or more holds full matrices, of which only the symmetric part counts.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxdro._core import lapack
from jaxdro._core.checks import Leaf, Numbers, concrete, parameter
from jaxdro._core.precision import result_dtype, working_dtype

FLAT_ROUNDINGS = 8
"""An eigenvalue within so many roundings of the greatest is 0."""


def compact_matrix(name: str, value: Numbers, size: int) -> Leaf:
    """The checked value in the form it came in: of shape (), (size,) or (..., size, size)."""
    array = parameter(name, value)
    if array.shape[-2:] not in ((), (size,), (size, size)):
        raise ValueError(
            f"`{name}` has shape {array.shape}, expected a scalar, a diagonal of shape ({size},) "
            f"or matrices of shape (..., {size}, {size})."
        )
    return array


def as_matrix(name: str, value: Numbers, size: int) -> Leaf:
    """The value with shape (..., size, size). NumPy input stays concrete, also under `jit`."""
    array = compact_matrix(name, value, size)
    if array.ndim >= 2:
        return array
    where = np.where if isinstance(array, np.ndarray) else jnp.where
    return where(np.eye(size, dtype=bool), array, np.zeros((), array.dtype))


def symmetric_part(matrix: Array) -> Array:
    """(M + Mᵀ)/2. A scalar or a diagonal is its own."""
    return matrix if matrix.ndim < 2 else matrix / 2 + matrix.mT / 2


def _allowance(terms: list[Leaf]) -> float:
    """How far rounding may put an eigenvalue below zero, relative to the largest entry."""
    size = terms[0].shape[-1] if terms[0].ndim >= 2 else 1
    eps = max(float(jnp.finfo(working_dtype(result_dtype(term))).eps) for term in terms)
    return FLAT_ROUNDINGS * size * eps


def safe_sqrt(x: Array) -> Array:
    """With the slope 0 at 0."""
    return jnp.sqrt(jnp.where(x == 0, 1, x)) * (x != 0)


def shape_root(shape: Array, size: int) -> Float[Array, "p p"]:
    """An S with S·Sᵀ = shape, and a column of zeros for each direction in which that is flat.

    Its first three derivatives are right for changes that keep the rank.
    """
    shape = jnp.asarray(shape)
    if shape.ndim < 2:
        return safe_sqrt(shape) * jnp.eye(size, dtype=shape.dtype)
    shape = symmetric_part(shape)
    fixed = lax.stop_gradient(shape)
    # With a unit diagonal, entries of very different sizes do not pass for a missing rank.
    lengths = jnp.sqrt(jnp.maximum(jnp.diag(fixed), 0))[:, None]
    inverse = jnp.where(lengths > 0, 1 / lengths, 0)
    # So shape = L·Q·Λ·Qᵀ·L, with L = diag(lengths). The root is R = L·Q·Λ^½, and its dual
    # W = L⁻¹·Q·Λ^−½ has Wᵀ·R = I on the columns that are kept.
    values, vectors = lapack.eigh(fixed * inverse * inverse.T)
    kept = values > FLAT_ROUNDINGS * jnp.finfo(shape.dtype).eps * values[-1]
    widths = jnp.sqrt(jnp.where(kept, values, 1))
    root = lengths * vectors * widths * kept
    dual = inverse * vectors / widths * kept
    # After a change Δ of the shape, Nyström's formula gives S = (R + Δ·W)·(I + C)^−½, where the
    # core is C = Wᵀ·Δ·W. Here Δ is 0, and only carries the derivatives, which eigh has not.
    change = (shape - fixed) @ dual
    core = dual.T @ change
    identity = jnp.eye(size, dtype=shape.dtype)
    root = root + change
    # (I + C)^−½ = I − ½·C + ⅜·C² − ⁵⁄₁₆·C³ + …
    inverse_root = identity - core @ (identity - core @ (0.75 * identity - 0.625 * core)) / 2
    return root @ inverse_root


def require_psd(name: str, matrix: Leaf, *, minus: Leaf | None = None) -> None:
    """Raise `ValueError` unless a concrete matrix is finite and positive semidefinite.

    With `minus`, which has the same form, the difference is tested to the rounding of its terms.
    """
    terms = [matrix] if minus is None else [matrix, minus]
    known = [array.astype(np.float64) for array in map(concrete, terms) if array is not None]
    if len(known) < len(terms):
        return
    wanted = f"`{name}` must be positive semidefinite"
    if not all(np.all(np.isfinite(term)) for term in known):
        raise ValueError(f"{wanted}, got an entry that is not finite.")
    tested: np.ndarray = known[0] - sum(known[1:])
    magnitude = sum((np.abs(term) for term in known), np.zeros(()))
    least = tested
    if tested.ndim >= 2:
        tested = tested / 2 + tested.mT / 2
        least = np.linalg.eigvalsh(tested)[..., 0]
        magnitude = magnitude.max((-2, -1))
    fine = least >= -_allowance(terms) * magnitude
    if not np.all(fine):
        raise ValueError(f"{wanted}, got an eigenvalue of {np.min(least[~fine]):.6g}.")


def is_psd(matrix: Leaf, *, minus: Leaf | None = None) -> Bool[Array, "*batch"]:
    """The traced form of `require_psd`. It costs a Cholesky factorisation of a full matrix."""
    dtype = working_dtype(result_dtype(matrix))
    allowance = _allowance([matrix] if minus is None else [matrix, minus])
    first = lax.stop_gradient(jnp.asarray(matrix, dtype))
    second = lax.stop_gradient(jnp.asarray(0 if minus is None else minus, dtype))
    tested = first - second
    magnitude = jnp.abs(first) + jnp.abs(second)
    if tested.ndim < 2:
        fine = tested >= -allowance * magnitude
        return jnp.all(fine & jnp.isfinite(tested))
    scale = jnp.max(magnitude, axis=(-2, -1), keepdims=True)
    lift = allowance * jnp.eye(tested.shape[-1], dtype=dtype)
    tested = tested / jnp.where(scale > 0, scale, 1) + lift
    return jnp.all(jnp.isfinite(lapack.cholesky(symmetric_part(tested))), axis=(-2, -1))
