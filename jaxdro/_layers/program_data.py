"""Checks of what the linear and quadratic layers are given, before tracing and under it."""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int32, PyTree

from jaxdro._core.checks import (
    NONNEGATIVE,
    Leaf,
    Numbers,
    concrete,
    parameter,
    real_array,
    require_broadcast,
    require_pair,
)
from jaxdro._core.matrices import compact_matrix, is_psd, require_psd, symmetric_part
from jaxdro._core.status import Cause, first_cause
from jaxdro._linalg.matrix import Quadratic

Bounds = tuple[Numbers | None, Numbers | None]

# Rounding moves the eigenvalues of n correlations by less than so many times √n machine epsilons.
_LIFTED_ROUNDINGS = 2


def checked_quadratic(quadratic: Numbers | None, size: int) -> Leaf | None:
    """The quadratic term as a diagonal of shape (size,), or as matrices (..., size, size)."""
    if quadratic is None:
        return None
    quadratic = compact_matrix("quadratic", quadratic, size)
    known = concrete(quadratic)
    if known is not None:
        require_psd("quadratic", known + _rounding_lift(known) if known.ndim >= 2 else known)
    return quadratic if quadratic.ndim else quadratic * np.ones(size, quadratic.dtype)


def matrix_ranks(matrix: PyTree) -> list[int]:
    """The ranks of a matrix's arrays, in one problem of a batch. It may be a diagonal, or None."""
    return [min(leaf.ndim, 2) for leaf in jax.tree.leaves(matrix)]


def _rounding_lift(quadratic: Leaf) -> Leaf:
    """A diagonal that outweighs the rounding of each entry to float32."""
    size = quadratic.shape[-1]
    share = _LIFTED_ROUNDINGS * size**0.5 * float(np.finfo(np.float32).eps)
    return share * (quadratic * np.eye(size, dtype=bool))


def convex_part(quadratic: Array | None) -> Array | None:
    """The symmetric part, with its diagonal raised slightly if it is not quite semidefinite.

    A covariance that has been through float32 is such a matrix.
    """
    if quadratic is None or quadratic.ndim < 2:
        return quadratic
    quadratic = symmetric_part(quadratic)
    lift = jax.lax.stop_gradient(_rounding_lift(quadratic))
    return quadratic + jnp.where(is_psd(quadratic)[..., None, None], 0, lift)


def needs_ridge(quadratic: Leaf | None, mu: Leaf, size: int) -> Leaf | None:
    """The quadratic term, or zeros for the Tikhonov term to be added to."""
    known = concrete(mu)
    return np.zeros(size) if quadratic is None and (known is None or known.any()) else quadratic


def with_ridge(quadratic: Quadratic, ridge: Array) -> Quadratic:
    """Q + ridge·I. Q is None only if the ridge is 0."""
    if quadratic is None:
        return None
    size = quadratic.shape[-1]
    return quadratic + (ridge * jnp.eye(size, dtype=ridge.dtype) if quadratic.ndim == 2 else ridge)


def _spelled_out(name: str, value: Numbers, size: int) -> Leaf:
    array = parameter(name, value)
    if array.shape[-1:] not in ((), (1,), (size,)):
        raise ValueError(f"`{name}` has shape {array.shape}, expected a number or (..., {size}).")
    return array + np.zeros(size, array.dtype)


def checked_bounds(name: str, bounds: Bounds, size: int) -> tuple[Leaf | None, Leaf | None]:
    """Each side with a last axis of `size`, or None if it is known to be infinite throughout."""
    require_pair(name, bounds)
    sides = [
        _spelled_out(name, none if side is None else side, size)
        for side, none in zip(bounds, (-np.inf, np.inf), strict=True)
    ]
    low, high = map(concrete, sides)
    is_lower_valid = low is None or np.all(low < np.inf)
    is_upper_valid = high is None or np.all(high > -np.inf)
    is_crossed = low is not None and high is not None and np.any(low > high)
    if not (is_lower_valid and is_upper_valid) or is_crossed:
        raise ValueError(
            f"`{name}` are crossed or NaN: each lower bound must be at most its upper."
        )
    lower, upper = (
        None if known is not None and known.ndim == 1 and np.isinf(known).all() else side
        for side, known in zip(sides, (low, high), strict=True)
    )
    return lower, upper


def checked_senses(name: str, senses: Sequence[str] | None, rows: int) -> str:
    """One letter for each row."""
    letters = "E" if senses is None else "".join(map(str, senses)).upper()
    letters = letters * rows if len(letters) == 1 else letters
    if len(letters) != rows or set(letters) - set("ELG"):
        raise ValueError(
            f'`{name}` must be one of "E", "L" and "G", or one for each of the {rows} rows, '
            f"got {senses!r:.80}."
        )
    return letters


def checked_ranges(name: str, ranges: Numbers | None, rows: int) -> Leaf | None:
    """The rows' widths."""
    if ranges is None:
        return None
    widths = _spelled_out(name, ranges, rows)
    NONNEGATIVE.require(name, widths)
    return widths


def row_limits(rhs: Array, senses: str, ranges: Array | None) -> tuple[Array, Array]:
    """The rows' limits: [h, h] for "E", [h − width, h] for "L" and [h, h + width] for "G"."""
    letters = np.array(list(senses), str)
    widths = jnp.inf if ranges is None else ranges
    near = jnp.where(widths < jnp.inf, rhs, 0)  # Never inf − inf.
    return (
        jnp.where(letters == "L", near - widths, rhs),
        jnp.where(letters == "G", near + widths, rhs),
    )


def idle_sides(senses: str, dtype: np.dtype) -> Float[np.ndarray, " m"]:
    """The right-hand sides that leave L and G rows idle, and 0 for the others."""
    return np.array([{"L": np.inf, "G": -np.inf}.get(sense, 0) for sense in senses], dtype)


def without_idle(rhs: Array, senses: str) -> Array:
    """With 0 for each infinity that merely leaves its row idle."""
    return jnp.where(rhs == idle_sides(senses, rhs.dtype), 0, rhs)


def require_entries(name: str, array: Leaf, size: int, of: str) -> None:
    """Raise `ValueError` unless the last axis has `size` entries, one for each `of`."""
    if array.shape[-1:] != (size,):
        raise ValueError(
            f"`{name}` has shape {array.shape}, expected (..., {size}): one entry for each {of}."
        )


def checked_rows(
    names: str, matrix: Numbers | None, rhs: Numbers | None, size: int, of: str
) -> tuple[Leaf, Leaf]:
    """A matrix and its right-hand side, with one-letter `names`. Absent ones have no rows."""
    if (matrix is None) != (rhs is None):
        raise ValueError(f"`{names[0]}` and `{names[1]}` must be given together.")
    if matrix is None or rhs is None:
        return np.zeros((0, size), int), np.zeros(0, int)
    matrix = real_array(names[0], matrix)
    rhs = real_array(names[1], rhs)
    if matrix.ndim < 2 or matrix.shape[-1] != size:
        raise ValueError(
            f"`{names[0]}` has shape {matrix.shape}, expected (..., rows, {size}), as {of} has "
            f"{size} entries."
        )
    require_entries(names[1], rhs, matrix.shape[-2], f"row of `{names[0]}`")
    return matrix, rhs


def batch_shape(arrays: Mapping[str, tuple[Leaf | None, int]]) -> tuple[int, ...]:
    """What precedes each array's own rank must broadcast, or `ValueError` is raised."""
    batches = {
        k: x.shape[: max(x.ndim - rank, 0)] for k, (x, rank) in arrays.items() if x is not None
    }
    require_broadcast(batches)
    return jnp.broadcast_shapes(*batches.values())


def all_finite(data: PyTree) -> Array:
    """Whether every leaf is."""
    return jnp.all(jnp.stack([jnp.all(jnp.isfinite(x)) for x in jax.tree.leaves(data)]))


def data_fault(
    data: PyTree, quadratic: Quadratic, *limits: tuple[Array, Array]
) -> Int32[Array, ""]:
    """The `Cause`, if `data` is not finite, Q is indefinite, or (lower, upper) pairs cross."""
    ordered = [jnp.all((low <= high) & (low < jnp.inf) & (high > -jnp.inf)) for low, high in limits]
    return first_cause(
        (~all_finite((data, quadratic)), Cause.DATA),
        (~jnp.all(jnp.stack(ordered)), Cause.LIMITS),
        (quadratic is not None and ~is_psd(quadratic), Cause.QUADRATIC),
    )
