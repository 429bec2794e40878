"""The scenarios' own Newton systems: factored once and kept, or again for each chunk in turn.

With L·Lᵀ = W·H⁻¹·Wᵀ + dual_diag, a solve has a forward half that gives Lᵀ·Δλ, and a backward half.
The first stage meets it between the two, in the rows that hold some of T.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxdro._core.arrays import Vector, ceil_div
from jaxdro._core.platforms import by_platform, has_one_cpu
from jaxdro._numerics.control import fori_loop
from jaxdro._numerics.dense_normal import DenseFactors, factor_dense
from jaxdro._numerics.normal_equations import Care, Quadratic, is_many_and_small
from jaxdro._numerics.sparse_normal import Elimination, SparseFactors, factor_sparse
from jaxdro._solvers.two_stage.matrices import summed_prices

# Small matrices are factored so many at a time, so that the scratch memory stays in the cache.
_TILE = 256

_Factors = DenseFactors | SparseFactors


class _Own(NamedTuple):
    """What differs between scenarios. A matrix that they share is None."""

    matrix: Array | None
    coupling: Array | None
    primal_diag: Array
    dual_diag: Array
    prob: Array


class ScenarioSystems(eqx.Module):
    """H·Δy − Wᵀ·Δλ = dual_rhs and T·Δx + W·Δy + dual_diag·Δλ = rhs.

    H is prob·Q + diag(primal_diag). `matrices` are W and T. No more than `chunk_size` scenarios are
    factored at a time.
    """

    matrices: tuple[Array, Array]
    quadratic: Quadratic
    primal_diag: Float[Array, "scenarios n"]
    dual_diag: Float[Array, "scenarios m"]
    probs: Float[Array, " scenarios"]
    plan: Elimination | None = eqx.field(static=True)
    chunk_size: int | None = eqx.field(static=True)
    careful: Care
    kept: _Factors | None = None

    @property
    def coupling(self) -> Array:
        """T."""
        return self.matrices[1]

    def _own(self) -> _Own:
        matrix, coupling = (m if m.ndim == 3 else None for m in self.matrices)
        return _Own(matrix, coupling, self.primal_diag, self.dual_diag, self.probs)

    @property
    def _coupled(self) -> Any:
        return slice(None) if self.plan is None else self.plan.coupled

    def _matrices(self, own: _Own) -> tuple[Array, Array]:
        """W, and the rows of T that are not 0."""
        matrix = self.matrices[0] if own.matrix is None else own.matrix
        coupling = self.matrices[1] if own.coupling is None else own.coupling
        return matrix, coupling[..., self._coupled, :]

    def _factor(self, own: _Own) -> _Factors:
        matrix, quadratic = self._matrices(own)[0], self.quadratic
        if self.plan is None:
            diagonals = own.primal_diag, own.dual_diag
            return factor_dense(matrix, quadratic, own.prob, *diagonals, self.careful)
        weighted = 0 if quadratic is None else own.prob[:, None] * quadratic
        return factor_sparse(self.plan, matrix, 1 / (own.primal_diag + weighted), own.dual_diag)

    def factor(self) -> tuple[Self, Float[Array, "k k"]]:
        """The systems ready to solve, and Σ Tᵀ·(L·Lᵀ)⁻¹·T."""
        (count, rows), size = self.dual_diag.shape, self.chunk_size
        keeps = size is None or size >= count

        def complement(fresh: Array, own: _Own) -> tuple[Array, _Factors | None]:
            factors = self._factor(own)
            rows = factors.coupled_root.solve_matrix(self._matrices(own)[1]) * fresh[..., None]
            rows = rows.reshape(-1, rows.shape[-1])
            return rows.T @ rows, factors if keeps else None

        run = functools.partial(_in_chunks, complement, self._own(), count)
        tiles = count // _TILE if is_many_and_small(count, rows) and has_one_cpu() else 1
        if keeps and self.plan is None and tiles > 1:
            total, kept = by_platform(
                cpu=lambda: run(ceil_div(count, tiles)), default=lambda: run(None)
            )
        else:
            total, kept = run(size)
        return dataclasses.replace(self, kept=kept), total

    def _each(self, work: Callable[..., tuple[Any, Any]], *arrays: Array) -> tuple[Any, Any]:
        """work(fresh, (W, T), factors, *arrays), as in `_in_chunks`."""

        def run(fresh: Array, data: tuple) -> tuple:
            own, *rest = data
            return work(fresh, self._matrices(own), self.kept or self._factor(own), *rest)

        size = None if self.kept else self.chunk_size
        return _in_chunks(run, (self._own(), *arrays), len(self.probs), size)

    def forward(self, dual_rhs: Array, rhs: Array) -> tuple[Vector, Float[Array, "scenarios m"]]:
        """Σ Tᵀ·Δλ and Lᵀ·Δλ, if Δx is 0."""

        def work(fresh: Array, matrices: tuple, factors: _Factors, *sides: Array) -> tuple:
            half = factors.forward(matrices[0], *sides)
            prices = factors.coupled_root.solve(half[:, self._coupled], transposed=True)
            return summed_prices(matrices[1], prices * fresh), half

        return self._each(work, dual_rhs, rhs)

    def backward(self, dual_rhs: Array, half: Array, dx: Vector) -> tuple[Array, Array]:
        """Δy and Δλ, from the result of `forward`."""

        def work(
            _: Array, matrices: tuple, factors: _Factors, dual_rhs: Array, half: Array
        ) -> tuple:
            moves = jnp.broadcast_to(matrices[1] @ dx, half[:, self._coupled].shape)
            half = half.at[:, self._coupled].add(-factors.coupled_root.solve(moves))
            return None, factors.backward(matrices[0], dual_rhs, half)

        return self._each(work, dual_rhs, half)[1]


def _in_chunks(
    work: Callable[[Any, PyTree], tuple[Any, Any]], data: PyTree, count: int, size: int | None
) -> tuple[Any, Any]:
    """work(fresh, chunk) gives something to sum over the chunks, and something to lay end to end.

    The last chunk overlaps the one before, so that all are of one shape and nothing is padded.
    `fresh` marks the scenarios not seen yet.
    """
    if size is None or size >= count:
        return work(np.True_, data)

    def run(index: Array) -> tuple[Array, tuple[Any, Any]]:
        first = jnp.minimum(index * size, count - size)
        fresh = (first + jnp.arange(size) >= index * size)[:, None] if count % size else np.True_
        chunk = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, size), data)
        return first, work(fresh, chunk)

    def step(index: Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
        first, (term, part) = traced(index.astype(jnp.int32))
        return jax.tree.map(jnp.add, state[0], term), jax.tree.map(
            lambda whole, own: lax.dynamic_update_slice_in_dim(whole, own, first, 0), state[1], part
        )

    traced = jax.jit(run)
    term, part = traced.eval_shape(jnp.int32(0))[1]
    start = (
        jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), term),
        jax.tree.map(lambda x: jnp.zeros((count, *x.shape[1:]), x.dtype), part),
    )
    return fori_loop(0, ceil_div(count, size), step, start)
