"""Chooses how the scenarios' systems are factored, and keeps a sparse choice safe."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float

from jaxdro._core.arrays import Vector
from jaxdro._core.precision import cast_floats
from jaxdro._core.tracing import own_arithmetic
from jaxdro._core.versions import enable_x64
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


def _widened(method: Callable[..., Any], systems: ScenarioSystems, *arrays: Array) -> Any:
    """method(systems, *arrays) in float64. Its results are cast back, but for the factors."""
    dtype = systems.dual_diag.dtype
    if dtype == jnp.float64:
        return method(systems, *arrays)

    def run(*arguments: Any) -> Any:
        first, second = method(*cast_floats(arguments, jnp.float64))
        factored = isinstance(first, ScenarioSystems)
        return (first.kept if factored else first.astype(dtype)), second.astype(dtype)

    first, second = _with_x64(run)(systems, *arrays)
    return first if arrays else dataclasses.replace(systems, kept=first), second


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
    def dual_diag(self) -> Array:
        return self.dense.dual_diag

    def _either(self, dense: Callable[[], Any], sparse: Callable[[], Any]) -> Any:
        return sparse() if self.misfit is None else cond(self.misfit, dense, sparse)

    def factor(self) -> tuple[Self, Float[Array, "k k"]]:
        sparse, total = _widened(ScenarioSystems.factor, self.sparse)
        complement = self._either(lambda: self.dense.factor()[1], lambda: total)
        return dataclasses.replace(self, sparse=sparse), complement

    def forward(self, *sides: Array) -> tuple[Vector, Array]:
        return self._either(
            lambda: self.dense.forward(*sides),
            lambda: _widened(ScenarioSystems.forward, self.sparse, *sides),
        )

    def backward(self, *found: Array) -> tuple[Array, Array]:
        return self._either(
            lambda: self.dense.backward(*found),
            lambda: _widened(ScenarioSystems.backward, self.sparse, *found),
        )


Systems = ScenarioSystems | _SparseSystems


def scenario_systems(
    matrices: tuple[Array, Array],
    quadratic: Quadratic,
    primal_diag: Float[Array, "scenarios n"],
    dual_diag: Float[Array, "scenarios m"],
    probs: Float[Array, " scenarios"],
    algebra: Algebra,
    careful: Care,
) -> Systems:
    """The systems that `ScenarioSystems` describes."""
    data = matrices, quadratic, primal_diag, dual_diag, probs
    plan, unverified, chunk_size = algebra
    if plan is None:
        return ScenarioSystems(*data, None, chunk_size, careful)
    sparse = ScenarioSystems(*data, plan, chunk_size, None)
    strays = matrices[0].at[..., *plan.entries], matrices[1].at[..., plan.coupled, :]
    misfit = jnp.any(strays[0].set(0)) | jnp.any(strays[1].set(0))
    dense = ScenarioSystems(*data, None, _FALLBACK_CHUNK, careful)
    return _SparseSystems(dense, sparse, any_member(misfit) if unverified else None)
