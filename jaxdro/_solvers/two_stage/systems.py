"""Chooses how the scenarios' systems are factored, and keeps a sparse choice safe."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxdro._core.arrays import Vector
from jaxdro._core.precision import cast_floats
from jaxdro._numerics.control import any_member, cond
from jaxdro._numerics.normal_equations import Care, Quadratic
from jaxdro._numerics.sparse_normal import Elimination
from jaxdro._solvers.two_stage.scenarios import ScenarioSystems

# If W has lost the zeros that were planned for, so many dense factors exist at a time.
_FALLBACK_CHUNK = 16


class Algebra(NamedTuple):
    """How to factor: by a sparse plan, which is `unverified` if W or T is traced, and in chunks."""

    plan: Elimination | None = None
    unverified: bool = False
    chunk_size: int | None = None


class _SparseSystems(eqx.Module):
    """`ScenarioSystems` with a plan, or without one if the matrices turn out not to fit it.

    They work in float64 whatever the data's dtype. Elimination squares the condition number, which
    float32 cannot bear on degenerate programs.
    """

    dense: ScenarioSystems
    sparse: ScenarioSystems
    misfit: Bool[Array, ""] | None

    @property
    def coupling(self) -> Array:
        return self.dense.coupling

    @property
    def softness(self) -> Array:
        return self.dense.softness

    def _either(self, dense: Callable[[], Any], sparse: Callable[[], Any]) -> Any:
        def narrowed() -> Any:
            with jax.enable_x64(True):
                return cast_floats(sparse(), self.softness.dtype)

        return narrowed() if self.misfit is None else cond(self.misfit, dense, narrowed)

    def factor(self) -> tuple[Self, Float[Array, "k k"]]:
        with jax.enable_x64(True):
            sparse, total = self.sparse.factor()
        complement = self._either(lambda: self.dense.factor()[1], lambda: total)
        return dataclasses.replace(self, sparse=sparse), complement

    def forward(self, *sides: Array) -> tuple[Vector, Array]:
        return self._either(
            lambda: self.dense.forward(*sides),
            lambda: self.sparse.forward(*cast_floats(sides, jnp.float64)),
        )

    def backward(self, *found: Array) -> tuple[Array, Array]:
        return self._either(
            lambda: self.dense.backward(*found),
            lambda: self.sparse.backward(*cast_floats(found, jnp.float64)),
        )


Systems = ScenarioSystems | _SparseSystems


def scenario_systems(
    matrices: tuple[Array, Array],
    quadratic: Quadratic,
    stiffness: Float[Array, "scenarios n"],
    softness: Float[Array, "scenarios m"],
    probs: Float[Array, " scenarios"],
    algebra: Algebra,
    careful: Care,
) -> Systems:
    """The systems that `ScenarioSystems` describes."""
    data, (plan, unverified, chunk_size) = (
        (matrices, quadratic, stiffness, softness, probs),
        algebra,
    )
    if plan is None:
        return ScenarioSystems(*data, None, chunk_size, careful)
    with jax.enable_x64(True):
        sparse = ScenarioSystems(*cast_floats(data, jnp.float64), plan, chunk_size, None)
        strays = matrices[0].at[..., *plan.entries], matrices[1].at[..., plan.coupled, :]
        misfit = jnp.any(strays[0].set(0)) | jnp.any(strays[1].set(0))
    dense = ScenarioSystems(*data, None, _FALLBACK_CHUNK, careful)
    return _SparseSystems(dense, sparse, any_member(misfit) if unverified else None)
