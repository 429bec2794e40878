"""The scenarios' own Newton systems: factored once and kept, or again for each chunk in turn."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxdro._core.arrays import Scalar
from jaxdro._core.threads import after
from jaxdro._models.second_stage import SecondStage
from jaxdro._numerics import normal_equations as normal
from jaxdro._numerics.control import fori_loop
from jaxdro._numerics.interior_point.standard_form import Factors, factor_normal
from jaxdro._numerics.sparse_normal import Elimination, SparseFactors, factor_sparse


def empty_row_shift(matrix: Array, reach: Array | float) -> Array:
    """Keeps a row without entries, which constrains x alone or nothing, from being singular."""
    share = normal.regularisation(matrix.shape[-2], matrix.dtype)
    return jnp.where(jnp.any(matrix != 0, -1), 0, jnp.where(reach > 0, share * reach, 1))


class _Own(NamedTuple):
    """What differs between scenarios. A matrix that they share is None."""

    matrix: Array | None
    coupling: Array | None
    barrier: Array
    cost_weight: Array


class ScenarioSystems(eqx.Module):
    """H·Δy − Wᵀ·Δλ = force and W·Δy + penalty·Δλ = rhs, with H = cost_weight·Q + diag(barrier)."""

    stage: SecondStage
    barrier: Float[Array, "scenarios n"]
    cost_weights: Float[Array, " scenarios"]
    x_give: Float[Array, " k"]
    penalty: Scalar
    plan: Elimination | None = eqx.field(static=True)
    in_loop: bool = eqx.field(static=True)
    kept: Factors | SparseFactors | None = None

    def _own(self) -> _Own:
        matrix, coupling = (
            m if m.ndim == 3 else None for m in (self.stage.matrix, self.stage.coupling)
        )
        return _Own(matrix, coupling, self.barrier, self.cost_weights)

    def _matrices(self, own: _Own) -> tuple[Array, Array]:
        return (
            self.stage.matrix if own.matrix is None else own.matrix,
            self.stage.coupling if own.coupling is None else own.coupling,
        )

    def _penalty(self, own: _Own) -> Array:
        matrix, coupling = self._matrices(own)
        return self.penalty + empty_row_shift(matrix, coupling**2 @ self.x_give)

    def _factor(self, own: _Own) -> Factors | SparseFactors:
        quadratic = self.stage.quadratic
        if self.plan is not None:
            bend = 0 if quadratic is None else own.cost_weight[:, None] * quadratic
            penalty = jnp.atleast_2d(self._penalty(own))
            return factor_sparse(self.plan, self.stage.matrix, 1 / (own.barrier + bend), penalty)

        def one(own: _Own) -> Factors:
            matrix = self._matrices(own)[0]
            return factor_normal(
                matrix,
                None if quadratic is None else own.cost_weight * quadratic,
                own.barrier,
                self._penalty(own),
                jnp.zeros(len(matrix), bool),
                in_loop=self.in_loop,
            )

        return jax.vmap(one)(own)

    def _chunk_size(self) -> int | None:
        """Outside the loop are the derivatives, which are transposed whole."""
        size = self.stage.chunk_size
        return size if self.in_loop and size is not None and size < len(self.barrier) else None

    def factor(self, weights: Float[Array, " scenarios"]) -> tuple[Self, Float[Array, "k k"]]:
        """The systems ready to solve, and Σ w·Tᵀ·(W·H⁻¹·Wᵀ)⁻¹·T."""

        def complement(own: _Own, weights: Array) -> tuple[Factors | SparseFactors, Array]:
            factors, coupling = self._factor(own), self._matrices(own)[1]
            if self.plan is not None:  # T is 0 outside the core.
                coupling = coupling[..., self.plan.core, :]
            axes = 0, None if own.coupling is None else 0
            rows = jax.vmap(normal.solve_lower, axes)(factors.root, coupling)
            rows *= jnp.sqrt(weights)[:, None, None]
            return factors, jnp.einsum("smi,smj->ij", rows, rows)

        if (size := self._chunk_size()) is None:
            kept, total = complement(self._own(), weights)
            return dataclasses.replace(self, kept=kept), total

        def add(total: Array, take: Callable, first: Array, fresh: Array) -> Array:
            return total + complement(take(self._own()), take(weights) * fresh)[1]

        start = jnp.zeros_like(weights, shape=(len(self.x_give),) * 2)
        return self, _fold_chunks(add, start, len(weights), size)

    def after(self, earlier: Array) -> Self:
        """The same systems, whose solves wait for `earlier`."""
        if self.kept is None:
            return dataclasses.replace(self, barrier=after(earlier, self.barrier))
        kept = dataclasses.replace(self.kept, curvature=after(earlier, self.kept.curvature))
        return dataclasses.replace(self, kept=kept)

    def solve(self, force: Array, rhs: Array) -> tuple[Array, Array]:
        """Δy and Δλ of every scenario."""

        def one(own: _Own, factors: Factors, force: Array, rhs: Array) -> tuple:
            return factors.solve(self._matrices(own)[0], force, rhs)

        def many(own: _Own, force: Array, rhs: Array) -> tuple:
            factors = self._factor(own) if self.kept is None else self.kept
            if isinstance(factors, SparseFactors):
                return factors.solve(force, rhs)
            return jax.vmap(one)(own, factors, force, rhs)

        data = self._own(), force, rhs
        if (size := self._chunk_size()) is None:
            return many(*data)

        def fill(steps: tuple, take: Callable, first: Array, fresh: Array) -> tuple:
            return jax.tree.map(
                lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, first, 0),
                steps,
                many(*take(data)),
            )

        return _fold_chunks(fill, (jnp.zeros_like(force), jnp.zeros_like(rhs)), len(force), size)


def _fold_chunks(update: Callable[..., PyTree], start: PyTree, count: int, size: int) -> Any:
    """Fold update(state, take, first, fresh) over the chunks.

    The last chunk overlaps the one before, so that all are of one shape and nothing is padded.
    `take` cuts the chunk out of a pytree, and `fresh` marks the scenarios not seen yet.
    """

    def step(index: Array, state: PyTree) -> PyTree:
        first = jnp.minimum(index * size, count - size)

        def take(tree: PyTree) -> PyTree:
            return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, size), tree)

        return update(state, take, first, first + jnp.arange(size) >= index * size)

    return fori_loop(0, -(-count // size), step, start)
