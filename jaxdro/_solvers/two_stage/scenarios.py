"""The scenarios' own Newton systems: factored once and kept, or again for each chunk in turn."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxdro._core.threads import after
from jaxdro._numerics.control import fori_loop
from jaxdro._numerics.normal_equations import Care, Factors, Quadratic, factor_normal, solve_lower
from jaxdro._numerics.sparse_normal import Elimination, SparseFactors, factor_sparse


class _Own(NamedTuple):
    """What differs between scenarios. A matrix that they share is None."""

    matrix: Array | None
    coupling: Array | None
    stiffness: Array
    softness: Array
    prob: Array


class ScenarioSystems(eqx.Module):
    """H·Δy − Wᵀ·Δλ = force and W·Δy + softness·Δλ = rhs, with H = prob·Q + diag(stiffness).

    `matrices` are W and T. No more than `chunk_size` scenarios are factored at a time.
    """

    matrices: tuple[Array, Array]
    quadratic: Quadratic
    stiffness: Float[Array, "scenarios n"]
    softness: Float[Array, "scenarios m"]
    probs: Float[Array, " scenarios"]
    plan: Elimination | None = eqx.field(static=True)
    chunk_size: int | None = eqx.field(static=True)
    careful: Care
    kept: Factors | SparseFactors | None = None

    def _own(self) -> _Own:
        matrix, coupling = (m if m.ndim == 3 else None for m in self.matrices)
        return _Own(matrix, coupling, self.stiffness, self.softness, self.probs)

    def _matrices(self, own: _Own) -> tuple[Array, Array]:
        return (
            self.matrices[0] if own.matrix is None else own.matrix,
            self.matrices[1] if own.coupling is None else own.coupling,
        )

    def _factor(self, own: _Own) -> Factors | SparseFactors:
        quadratic = self.quadratic
        if self.plan is not None:
            bend = 0 if quadratic is None else own.prob[:, None] * quadratic
            return factor_sparse(
                self.plan, self.matrices[0], 1 / (own.stiffness + bend), own.softness
            )

        def one(own: _Own) -> Factors:
            bend = None if quadratic is None else own.prob * quadratic
            matrix = self._matrices(own)[0]
            return factor_normal(matrix, bend, own.stiffness, own.softness, self.careful)

        return jax.vmap(one)(own)

    def _chunk_size(self) -> int | None:
        size = self.chunk_size
        return size if size is not None and size < len(self.probs) else None

    def factor(self) -> tuple[Self, Float[Array, "k k"]]:
        """The systems ready to solve, and Σ Tᵀ·(W·H⁻¹·Wᵀ + softness)⁻¹·T."""

        def complement(own: _Own, counted: Array | bool) -> tuple[Factors | SparseFactors, Array]:
            factors, coupling = self._factor(own), self._matrices(own)[1]
            if self.plan is not None:  # T is 0 outside the core.
                coupling = coupling[..., self.plan.core, :]
            axes = 0, None if own.coupling is None else 0
            rows = jax.vmap(solve_lower, axes)(factors.root, coupling) * counted
            return factors, jnp.einsum("smi,smj->ij", rows, rows)

        if (size := self._chunk_size()) is None:
            kept, total = complement(self._own(), True)
            return dataclasses.replace(self, kept=kept), total

        def add(total: Array, take: Callable, first: Array, fresh: Array) -> Array:
            return total + complement(take(self._own()), fresh[:, None, None])[1]

        start = jnp.zeros_like(self.probs, shape=(self.matrices[1].shape[-1],) * 2)
        return self, _fold_chunks(add, start, len(self.probs), size)

    def after(self, earlier: Array) -> Self:
        """The same systems, whose solves wait for `earlier`."""
        if self.kept is None:
            return dataclasses.replace(self, stiffness=after(earlier, self.stiffness))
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
