"""Symmetric matrices as users give them: a scalar means that multiple of I, a vector a diagonal.

An array with two axes or more holds full matrices, of which only the symmetric part counts.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxdro._core.checks import Leaf, Numbers, concrete, parameter
from jaxdro._core.precision import result_dtype, working_dtype
from jaxdro._core.threads import in_turn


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
    return 8 * size * max(float(jnp.finfo(working_dtype(result_dtype(t))).eps) for t in terms)


def require_psd(
    name: str, matrix: Leaf, definite: bool = False, *, minus: Leaf | None = None
) -> None:
    """Raise `ValueError` unless a concrete matrix is finite and positive (semi)definite.

    With `minus`, which has the same form, the difference is tested to the rounding of its terms.
    """
    terms = [matrix] if minus is None else [matrix, minus]
    known = [array.astype(np.float64) for term in terms if (array := concrete(term)) is not None]
    if len(known) < len(terms):
        return
    wanted = f"`{name}` must be positive {'definite' if definite else 'semidefinite'}"
    if not all(np.all(np.isfinite(term)) for term in known):
        raise ValueError(f"{wanted}, got an entry that is not finite.")
    tested: np.ndarray = known[0] - sum(known[1:])
    magnitude = sum((np.abs(term) for term in known), np.zeros(()))
    least = tested
    if tested.ndim >= 2:
        tested = tested / 2 + tested.mT / 2
        least, magnitude = np.linalg.eigvalsh(tested)[..., 0], magnitude.max((-2, -1))
    if definite and tested.ndim >= 2:
        # With a unit diagonal, variances of very different sizes do not hide the least eigenvalue.
        root = np.sqrt(np.abs(np.diagonal(tested, axis1=-2, axis2=-1)))
        root = np.where(root > 0, root, 1)
        balanced = tested / root[..., None] / root[..., None, :]
        fine = np.linalg.eigvalsh(balanced)[..., 0] > tested.shape[-1] * np.finfo(float).eps
    else:
        fine = least > 0 if definite else least >= -_allowance(terms) * magnitude
    if not np.all(fine):
        raise ValueError(f"{wanted}, got an eigenvalue of {np.min(least[~fine]):.6g}.")


def is_psd(
    matrix: Leaf, definite: bool = False, *, minus: Leaf | None = None
) -> Bool[Array, "*batch"]:
    """The traced form of `require_psd`. It costs a Cholesky factorisation of a full matrix."""
    dtype = working_dtype(result_dtype(matrix))
    allowance = _allowance([matrix] if minus is None else [matrix, minus])
    first, second = (
        lax.stop_gradient(jnp.asarray(term, dtype))
        for term in (matrix, 0 if minus is None else minus)
    )
    tested, magnitude = first - second, jnp.abs(first) + jnp.abs(second)
    if tested.ndim < 2:
        fine = tested > 0 if definite else tested >= -allowance * magnitude
        return jnp.all(fine & jnp.isfinite(tested))
    if not definite:
        scale = jnp.max(magnitude, axis=(-2, -1), keepdims=True)
        lift = allowance * jnp.eye(tested.shape[-1], dtype=dtype)
        tested = tested / jnp.where(scale > 0, scale, 1) + lift
    return jnp.all(jnp.isfinite(in_turn(jnp.linalg.cholesky, tested)), axis=(-2, -1))
