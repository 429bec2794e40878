"""The scenarios' own Newton systems: factored once and kept, or again for each chunk in turn."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxdro._models.second_stage import SecondStage
from jaxdro._numerics import normal_equations as normal
from jaxdro._numerics.control import fori_loop
from jaxdro._numerics.interior_point.standard_form import Factors, factor_normal
from jaxdro._numerics.scalar_root import Scalar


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
    pairs: Array | None
    in_loop: bool = eqx.field(static=True)
    kept: Factors | None = None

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

    def _factor(self, own: _Own) -> Factors:
        (matrix, coupling), quadratic = self._matrices(own), self.stage.quadratic
        return factor_normal(
            matrix,
            None if quadratic is None else own.cost_weight * quadratic,
            own.barrier,
            self.penalty + empty_row_shift(matrix, coupling**2 @ self.x_give),
            jnp.zeros(len(matrix), bool),
            in_loop=self.in_loop,
            pairs=self.pairs,
        )

    def _chunk_size(self) -> int | None:
        """Outside the loop are the derivatives, which are transposed whole."""
        size = self.stage.chunk_size
        return size if self.in_loop and size is not None and size < len(self.barrier) else None

    def factor(self, weights: Float[Array, " scenarios"]) -> tuple[Self, Float[Array, "k k"]]:
        """The systems ready to solve, and Σ w·Tᵀ·(W·H⁻¹·Wᵀ)⁻¹·T."""

        def whitened(own: _Own) -> tuple[Factors, Array]:
            factors = self._factor(own)
            return factors, normal.solve_lower(factors.root, self._matrices(own)[1])

        def complement(own: _Own, weights: Array) -> tuple[Factors, Array]:
            factors, rows = jax.vmap(whitened)(own)
            rows *= jnp.sqrt(weights)[:, None, None]
            return factors, jnp.einsum("smi,smj->ij", rows, rows)

        if (size := self._chunk_size()) is None:
            kept, total = complement(self._own(), weights)
            return dataclasses.replace(self, kept=kept), total

        def add(total: Array, take: Callable, first: Array, fresh: Array) -> Array:
            return total + complement(take(self._own()), take(weights) * fresh)[1]

        start = jnp.zeros_like(weights, shape=(len(self.x_give),) * 2)
        return self, _fold_chunks(add, start, len(weights), size)

    def solve(self, force: Array, rhs: Array) -> tuple[Array, Array]:
        """Δy and Δλ of every scenario."""

        def one(own: _Own, factors: Factors | None, force: Array, rhs: Array) -> tuple:
            return (factors or self._factor(own)).solve(self._matrices(own)[0], force, rhs)

        data = self._own(), self.kept, force, rhs
        if (size := self._chunk_size()) is None:
            return jax.vmap(one)(*data)

        def fill(steps: tuple, take: Callable, first: Array, fresh: Array) -> tuple:
            return jax.tree.map(
                lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, first, 0),
                steps,
                jax.vmap(one)(*take(data)),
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
