"""The dense factorisations and solves. All of jaxdro's go through here, so that none can hang.

In jaxlib 0.10.0 to 0.11.0, a large batched LAPACK call on a CPU holds one of XLA's threads while
it waits for the others to do its work. As many such calls at once as there are threads never end,
and XLA runs independent calls at once. So with few threads, a batch is cut into chunks that jaxlib
finds too small to share out. With other versions, and on other devices, these are JAX's own calls.

Only `inverse` and `pseudo_inverse` are for differentiating.
"""

import functools
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float, Int32

from jaxdro._core.platforms import by_platform, core_count
from jaxdro._core.rules import CustomJvp
from jaxdro._core.tracing import holds_tracers, own_arithmetic
from jaxdro._core.versions import JAXLIB

Matrices = Float[Array, "*batch m n"]
Factorised = tuple[Matrices, Int32[Array, "*batch n"]]
"""LU factors, and the order of their rows."""

CAN_HANG = (0, 10, 0) <= JAXLIB <= (0, 11, 0)
# More than the LAPACK calls that any solver starts at once.
_ENOUGH_THREADS = 8
# jaxlib shares out a batch once it estimates so many operations (`kMinWorkPerTask`).
_SHARED_WORK = 200_000
# Bounds on its estimates, in units of m·n·min(m, n).
_QR_WORK = 2
_SPECTRAL_WORK = 32


def _needs_chunks() -> bool:
    threads = int(os.environ.get("PJRT_NPROC", core_count()))
    return CAN_HANG and threads < _ENOUGH_THREADS


def _chunked(routine: Callable[..., Any], work: float, is_batch: bool) -> Callable[..., Any]:
    """The routine, under any number of `vmap`s. Its first argument holds the matrices."""
    # `custom_vmap` would pass the routine its own default arguments, as tracers.
    wrapped = custom_vmap(lambda *operands: routine(*operands))

    @wrapped.def_vmap
    @own_arithmetic()
    def rule(size: int, batched: list[bool], *operands: Array) -> tuple[Any, Any]:
        together = jax.vmap(routine, [0 if flag else None for flag in batched])
        # JAX gives one matrix all its right-hand sides in one call, which is no batch.
        is_wider_batch = is_batch or batched[0]
        if size * work < _SHARED_WORK or not is_wider_batch:
            results = _chunked(together, size * work, is_wider_batch)(*operands)
        else:
            chunk_size = math.ceil(_SHARED_WORK / work) - 1
            in_turn = functools.partial(_in_turn, routine, together, batched, chunk_size)
            results = _chunked(in_turn, size * work, True)(*operands)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def _in_turn(
    routine: Callable[..., Any],
    together: Callable[..., Any],
    batched: list[bool],
    chunk_size: int,
    *operands: Array,
) -> Any:
    def member(own: list[Array | None]) -> Any:
        return routine(
            *(shared if x is None else x for x, shared in zip(own, operands, strict=True))
        )

    members = [x if flag else None for x, flag in zip(operands, batched, strict=True)]
    return by_platform(
        cpu=lambda: lax.map(member, members, batch_size=chunk_size if chunk_size > 1 else None),
        default=lambda: together(*operands),
    )


def _call(routine: Callable[..., Any], work: int, matrices: Matrices, *others: Array) -> Any:
    """routine(matrices, *others), which takes `work` operations for each matrix."""
    is_traced = holds_tracers((matrices, others))
    if not (is_traced and _needs_chunks()):
        return routine(matrices, *others)
    mapped = _chunked(routine, work, False)
    for _ in range(matrices.ndim - 2):
        mapped = jax.vmap(mapped)
    return mapped(matrices, *others)


def _cubic(matrices: Matrices) -> int:
    rows, columns = matrices.shape[-2:]
    return rows * columns * min(rows, columns)


def _substitution(matrices: Matrices, rhs: Array) -> int:
    return matrices.shape[-1] * math.prod(rhs.shape[matrices.ndim - 2 :])


def cholesky(matrices: Matrices) -> Matrices:
    """The lower triangle L with L·Lᵀ = M, from the lower triangle of M. NaN if there is none."""
    routine = functools.partial(lax.linalg.cholesky, symmetrize_input=False)
    return _call(routine, _cubic(matrices), lax.stop_gradient(matrices))


def qr_triangle(matrices: Matrices) -> Matrices:
    """The R of M = Q·R."""
    routine = functools.partial(jnp.linalg.qr, mode="r")
    return _call(routine, _QR_WORK * _cubic(matrices), lax.stop_gradient(matrices))


def lu(matrices: Matrices) -> Factorised:
    """With partial pivoting."""
    factors, _, order = _call(lax.linalg.lu, _cubic(matrices), lax.stop_gradient(matrices))
    return factors, order


def eigh(matrices: Matrices) -> tuple[Float[Array, "*batch n"], Matrices]:
    """The ascending eigenvalues of the symmetric part, and its eigenvectors."""
    symmetric = lax.stop_gradient(matrices / 2 + matrices.mT / 2)
    routine = functools.partial(jnp.linalg.eigh, symmetrize_input=False)
    return tuple(_call(routine, _SPECTRAL_WORK * _cubic(matrices), symmetric))


def svd(matrices: Matrices) -> tuple[Matrices, Float[Array, "*batch k"], Matrices]:
    """The thin U, s and Vᵀ of M = U·diag(s)·Vᵀ."""
    routine = functools.partial(jnp.linalg.svd, full_matrices=False)
    return tuple(_call(routine, _SPECTRAL_WORK * _cubic(matrices), lax.stop_gradient(matrices)))


def solve_lower(root: Float[Array, "m m"], rhs: Array, *, transposed: bool = False) -> Array:
    """L⁻¹·rhs or L⁻ᵀ·rhs, for a vector or a matrix."""
    routine = functools.partial(
        jax.scipy.linalg.solve_triangular, lower=True, trans=int(transposed)
    )
    return _call(routine, _substitution(root, rhs), root, rhs)


def solve_cholesky(root: Float[Array, "m m"], rhs: Array) -> Array:
    """(L·Lᵀ)⁻¹·rhs."""
    return solve_lower(root, solve_lower(root, rhs), transposed=True)


def solve_lower_rows(root: Matrices, rows: Matrices) -> Matrices:
    """rows·L⁻ᵀ."""
    routine = functools.partial(lax.linalg.triangular_solve, lower=True, transpose_a=True)
    return _call(routine, _substitution(root, rows), root, rows)


def solve_lu(factorised: Factorised, rhs: Array) -> Array:
    """M⁻¹·rhs."""

    def routine(factors: Matrices, order: Array, rhs: Array) -> Array:
        solve = functools.partial(jax.scipy.linalg.solve_triangular, factors)
        forward = solve(rhs[order], lower=True, unit_diagonal=True)
        return solve(forward)

    factors, order = factorised
    return _call(routine, _substitution(factors, rhs), factors, order, rhs)


@CustomJvp
def inverse(matrices: Matrices) -> Matrices:
    """M⁻¹."""
    return _call(jnp.linalg.inv, _cubic(matrices), matrices)


@inverse.defjvp
@own_arithmetic()
def _inverse_jvp(primals: tuple[Matrices], tangents: tuple[Matrices]) -> tuple[Matrices, Matrices]:
    """dM⁻¹ = −M⁻¹·dM·M⁻¹."""
    (change,) = tangents
    inverted = inverse(*primals)
    return inverted, -inverted @ change @ inverted


@functools.partial(CustomJvp, nondiff_argnums=(1,))
def pseudo_inverse(matrices: Matrices, cutoff: float | None = None) -> Matrices:
    """M⁺, where singular values below `cutoff` times the greatest count as 0."""
    routine = functools.partial(jnp.linalg.pinv, rtol=cutoff)
    return _call(routine, _SPECTRAL_WORK * _cubic(matrices), matrices)


@pseudo_inverse.defjvp
@own_arithmetic()
def _pseudo_inverse_jvp(
    cutoff: float | None, primals: tuple[Matrices], tangents: tuple[Matrices]
) -> tuple[Matrices, Matrices]:
    """At a constant rank, dM⁺ = −M⁺·dM·M⁺ + M⁺·M⁺ᵀ·dMᵀ·(I − M·M⁺) + (I − M⁺·M)·dMᵀ·M⁺ᵀ·M⁺."""
    (matrices,) = primals
    (change,) = tangents
    inverted = pseudo_inverse(matrices, cutoff)
    left = inverted @ inverted.mT @ change.mT
    right = change.mT @ inverted.mT @ inverted
    outside = left - left @ matrices @ inverted + right - inverted @ matrices @ right
    return inverted, outside - inverted @ change @ inverted
