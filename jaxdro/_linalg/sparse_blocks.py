"""Blocks that share the zeros of W, and what keeps their elimination accurate and safe."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float

from jaxdro._core.precision import cast_floats
from jaxdro._core.tracing import own_arithmetic
from jaxdro._core.versions import enable_x64
from jaxdro._linalg.blocks import (
    BlockColumns,
    BlockRows,
    Blocks,
    BlockSystem,
    Borders,
    Coupling,
    Elimination,
    Squares,
)
from jaxdro._linalg.dense_blocks import DenseBlocks
from jaxdro._linalg.matrix import Hessian
from jaxdro._linalg.sparse_cholesky import Plan, SparseFactors, factor_sparse, sparse_times
from jaxdro._numerics.control import any_member, cond

# If W has lost the zeros that were planned for, so many dense factors exist at a time.
_FALLBACK_CHUNK = 16


class SparseBlocks(Blocks):
    """The Hessian must be diagonal. The plan is `unverified` if W or T is traced."""

    entries: Float[Array, "*blocks m n"]
    plan: Plan = eqx.field(static=True)
    unverified: bool = eqx.field(static=True)

    @property
    def coupled(self) -> Any:
        """As planned."""
        return self.plan.coupled

    def __matmul__(self, y: BlockColumns) -> BlockRows:
        if self.unverified:
            return DenseBlocks(self.entries) @ y
        return sparse_times(self.plan, self.entries, y.T).T

    def __rmatmul__(self, multipliers: BlockRows) -> BlockColumns:
        if self.unverified:
            return multipliers @ DenseBlocks(self.entries)
        return sparse_times(self.plan, self.entries, multipliers.T, transposed=True).T

    def elimination(
        self, system: BlockSystem, chunk_size: int | None, parents: int
    ) -> "_GuardedElimination":
        """A dense one stands by, in case the plan does not fit."""
        assert parents == 1
        stray_entries = self.entries.at[..., *self.plan.entries].set(0)
        stray_coupling = system.coupling.at[..., self.coupled, :].set(0)
        misfit = jnp.any(stray_entries) | jnp.any(stray_coupling)
        return _GuardedElimination(
            sparse=Elimination(system, chunk_size),
            dense=Elimination(system._replace(blocks=DenseBlocks(self.entries)), _FALLBACK_CHUNK),
            misfit=any_member(misfit) if self.unverified else None,
        )

    def factor(
        self, hessian: Hessian, column_diag: BlockColumns, row_diag: BlockRows
    ) -> SparseFactors:
        """The normal equations."""
        weights = 1 / (column_diag + hessian.diagonal())
        return factor_sparse(self.plan, self.entries, weights, row_diag)

    def complement(
        self, factors: SparseFactors, coupling: Coupling, counted: Array, parents: int
    ) -> Squares:
        """The coupled rows come last, so their own corner of the root is enough."""
        return factors.coupled_root.complement(coupling, counted, parents)

    def forward(
        self, factors: SparseFactors, column_rhs: BlockColumns, row_rhs: BlockRows
    ) -> tuple[Array, BlockRows]:
        """Half of a solve is Lᵀ·Δλ."""
        half = factors.forward(self.entries, column_rhs, row_rhs)
        return factors.coupled_root.solve(half[:, self.coupled], transposed=True), half

    def backward(
        self, factors: SparseFactors, column_rhs: BlockColumns, half: BlockRows, moves: Array
    ) -> tuple[BlockColumns, BlockRows]:
        """The other half."""
        half = half.at[:, self.coupled].add(-factors.coupled_root.solve(moves))
        return factors.backward(self.entries, column_rhs, half)


class _GuardedElimination(eqx.Module):
    """The sparse one works in float64 whatever the data's dtype.

    It squares the condition number, which float32 cannot bear on degenerate programs.
    """

    sparse: Elimination
    dense: Elimination
    misfit: Bool[Array, ""] | None

    def factor(self) -> tuple[Self, Squares]:
        def sparse_factors(sparse: Elimination) -> tuple[Any, Array]:
            factored, complement = sparse.factor()
            return factored.kept, complement.astype(self._dtype)

        kept, complement = _in_float64(sparse_factors, self.sparse)
        complement = self._either(lambda: self.dense.factor()[1], lambda: complement)
        sparse = dataclasses.replace(self.sparse, kept=kept)
        return dataclasses.replace(self, sparse=sparse), complement

    def forward(self, column_rhs: BlockColumns, row_rhs: BlockRows) -> tuple[Borders, BlockRows]:
        return self._solve(Elimination.forward, column_rhs, row_rhs)

    def backward(
        self, column_rhs: BlockColumns, half: BlockRows, dx: Borders
    ) -> tuple[BlockColumns, BlockRows]:
        return self._solve(Elimination.backward, column_rhs, half, dx)

    @property
    def _dtype(self) -> Any:
        return self.dense.system.row_diag.dtype

    def _solve(self, method: Callable[..., Any], *arrays: Array) -> Any:
        def narrowed(*arguments: Any) -> Any:
            return cast_floats(method(*arguments), self._dtype)

        return self._either(
            lambda: method(self.dense, *arrays),
            lambda: _in_float64(narrowed, self.sparse, *arrays),
        )

    def _either(self, dense: Callable[[], Any], sparse: Callable[[], Any]) -> Any:
        return sparse() if self.misfit is None else cond(self.misfit, dense, sparse)


def _in_float64(function: Callable[..., Any], sparse: Elimination, *arrays: Array) -> Any:
    if sparse.system.row_diag.dtype == jnp.float64:
        return function(sparse, *arrays)
    return _with_x64(lambda *given: function(*cast_floats(given, jnp.float64)))(sparse, *arrays)


def _with_x64(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function with x64 on, also when `vmap` traces it again later."""

    @custom_vmap
    def run(*arguments: Any) -> Any:
        with enable_x64(True):
            return function(*arguments)

    @run.def_vmap
    @own_arithmetic()
    def mapped(_: int, batched: list, *arguments: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        results = _with_x64(jax.vmap(function, axes))(*arguments)
        return results, jax.tree.map(lambda _: True, results)

    return run
