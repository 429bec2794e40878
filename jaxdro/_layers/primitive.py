"""The derivative pattern that every layer follows.

1. `solve` iterates, and is never differentiated.
2. The solution map returns what `solve` found, under a `custom_jvp` rule. The rule is written in
   terms of the map's own output, so differentiating it again gives exact higher derivatives.
3. The primitive is a `custom_vjp`. Its backward pass transposes Danskin's formula, and the implicit
   rule only if the solution itself has a cotangent.

A primitive solves one problem, and `map_batch` spreads it over batch axes. That keeps a failed
member's NaNs out of the others.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from jaxdro._core.result import Result
from jaxdro._core.rules import CustomJvp
from jaxdro._core.sharding import vary, varying_axes
from jaxdro._core.status import Status, first_status, has_no_solution
from jaxdro._core.tracing import own_arithmetic
from jaxdro._core.versions import whole_cotangent, zero_tangent
from jaxdro._numerics.derivatives import drop_zeros, freeze_if, moves

Problem = TypeVar("Problem")
Solved = TypeVar("Solved", bound=Result)

Tangents = dict[str, PyTree]
"""Tangents of some fields of a result, by name."""

Rule = Callable[[Any, Any, Any, Any], Tangents]
"""(problem, result, state, problem's tangent) -> tangents. The state is constant."""

_VALUE_FIELDS = ("value", "barrier_value")
_BITS = 16


def _as_shapes(flags: list[bool]) -> list[Array]:
    """Empty arrays whose widths hold the flags, as digits in base 2.

    The backward pass must know which leaves are differentiated, and a static field cannot tell it.
    JAX caches a forward rule for each such choice, but only the pytree structure of the latest.
    """
    words = [flags[start : start + _BITS] for start in range(0, len(flags), _BITS)]
    numbers = [sum(flag << place for place, flag in enumerate(word)) for word in words]
    return [jnp.zeros((0, number), bool) for number in numbers]


def _flag(shapes: list[Array], index: int) -> bool:
    return bool(shapes[index // _BITS].shape[-1] >> index % _BITS & 1)


def _field_names(result: Result) -> list[str]:
    return [field.name for field in dataclasses.fields(result)]


def _instantiated(seed: Array | SymbolicZero, like: Array) -> Array:
    return jnp.zeros_like(like) if isinstance(seed, SymbolicZero) else seed


def blank_failure(result: Solved) -> Solved:
    """Where there is no solution, put NaN in every float field, or ±inf in a value."""
    failed = has_no_solution(result.status)
    infinite = jnp.where(result.status == Status.UNBOUNDED, -jnp.inf, jnp.nan)
    infinite = jnp.where(result.status == Status.INFEASIBLE, jnp.inf, infinite)
    blanks = {
        name: jnp.where(failed, infinite.astype(x.dtype) if name in _VALUE_FIELDS else jnp.nan, x)
        for name in _field_names(result)
        if eqx.is_inexact_array(x := getattr(result, name))
    }
    return dataclasses.replace(result, **blanks)


def nan_unless_success(x: Array, success: Array) -> Array:
    """For functions that return no status. Added, not selected, so that cotangents still arrive."""
    return x + jnp.where(success, 0, jnp.nan).astype(x.dtype)


class Primitive(Generic[Problem, Solved]):
    """A `custom_vjp` function from one problem, a pytree of arrays, to its result.

    Args:
        solve: Returns the result, and the state that the rules reuse, such as a factorisation.
        implicit: The tangents of the solution, by the implicit-function theorem.
        danskin: The tangent of the optimal value, which needs no solve.
        freeze: Keeps the derivatives of those rules from a problem that has failed.
    """

    def __init__(
        self,
        solve: Callable[[Problem], tuple[Solved, PyTree]],
        *,
        implicit: Rule,
        danskin: Rule = lambda *_: {},
        freeze: Callable[[Array, Problem], Problem] = freeze_if,
    ) -> None:
        self._freeze = freeze
        self._solve = solve
        self._implicit = implicit
        self._danskin = danskin
        self._solution_map = CustomJvp(lambda problem, found, state: found)
        self._solution_map.defjvp(self._solution_jvp, symbolic_zeros=True)
        self._primitive = jax.custom_vjp(lambda problem, found, state: found)
        self._primitive.defvjp(self._forward, self._backward, symbolic_zeros=True)

    @own_arithmetic()
    def __call__(self, problem: Problem) -> Solved:
        """Solve the problem."""
        if getattr(problem, "axis_name", None) is None:
            problem = vary(problem, varying_axes(problem))
        # Outside the rules, so that the iteration is traced once however it is differentiated.
        found, state = self._solve(lax.stop_gradient(problem))
        return self._primitive(problem, blank_failure(found), state)

    @own_arithmetic()
    def _tangents(
        self, problem: Problem, result: Solved, state: PyTree, d_problem: Problem, wanted: set[str]
    ) -> Tangents:
        failed = ~result.success

        def unless_failed(tangents: PyTree) -> PyTree:
            return jax.tree.map(lambda t: jnp.where(failed, 0, t), tangents)

        problem = self._freeze(failed, problem)
        d_problem = unless_failed(d_problem)
        found: Tangents = {}
        if not wanted.isdisjoint(_VALUE_FIELDS):
            found |= self._danskin(problem, result, state, d_problem)
        if not wanted <= found.keys():
            found |= self._implicit(problem, result, state, d_problem)
        return {name: unless_failed(t) for name, t in found.items() if name in wanted}

    def _solution_jvp(self, primals: tuple, tangents: tuple) -> tuple[Solved, Solved]:
        """The rules, applied to this map's own output, so that they can be differentiated again."""
        problem, _, state = primals
        result = self._solution_map(*primals)
        d_result = jax.tree.map(zero_tangent, result)
        if moves(d_problem := drop_zeros(tangents[0])):
            found = self._tangents(problem, result, state, d_problem, set(_field_names(result)))
            d_result = dataclasses.replace(d_result, **found)
        return result, d_result

    def _forward(self, *marked: PyTree) -> tuple[Solved, tuple]:
        moving = _as_shapes([leaf.perturbed for leaf in jax.tree.leaves(marked[0])])
        problem, found, state = jax.tree.map(lambda leaf: leaf.value, marked)
        result = self._solution_map(problem, found, state)
        return result, (problem, result, state, moving)

    def _backward(self, saved: tuple, cotangent: Solved) -> tuple[Problem, None, None]:
        """The rules are a linear map J of the problem's tangent. The gradient is Jᵀ·cotangent."""
        problem, result, state, moving = saved
        leaves, structure = jax.tree.flatten(problem)
        varied = jax.tree.unflatten(
            structure,
            [
                x if _flag(moving, index) and eqx.is_inexact_array(x) else None
                for index, x in enumerate(leaves)
            ],
        )
        seeds = {
            name: eqx.filter(
                jax.tree.map(_instantiated, seed, getattr(result, name)), eqx.is_inexact_array
            )
            for name in _field_names(result)
            if moves(drop_zeros(seed := getattr(cotangent, name)))
        }

        def linear(d_problem: Problem) -> Tangents:
            found = self._tangents(problem, result, state, d_problem, set(seeds))
            return jax.tree.map(jnp.zeros_like, seeds) | found

        (gradient,) = jax.linear_transpose(linear, varied)(seeds)
        # A failure that is masked out adds zero; one that is used must not pass for a zero slope.
        used = jnp.any(jnp.array([jnp.any(abs(seed) > 0) for seed in jax.tree.leaves(seeds)]))
        spoiled = ~result.success & used

        def spoil(slope: Array) -> Array:
            shards = tuple(varying_axes(spoiled) - varying_axes(slope))
            return jnp.where(lax.pmax(spoiled, shards) if shards else spoiled, jnp.nan, slope)

        return whole_cotangent(jax.tree.map(spoil, gradient), problem), None, None


class _Number(Result):
    value: Array


def _as_result(given: tuple[Array, Array]) -> tuple[_Number, None]:
    status = first_status((given[0], Status.STALLED), otherwise=Status.SUCCESS)
    return _Number(status, jnp.int32(0), given[1]), None


_guard: Primitive[tuple[Array, Array], _Number] = Primitive(
    _as_result, implicit=lambda *known: {"value": known[3][1]}
)


def without_slope_if(failed: Array, x: Array) -> Array:
    """x. If it `failed`, its gradient is NaN where it is used, and 0 where it is masked out."""
    return _guard((failed, x)).value
