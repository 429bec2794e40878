"""A user's function as it is at this call, with its present globals and attributes.

JAX knows a function by its identity. A compiled program that held one would go on computing what
it once did, and would keep its data alive. So each call traces the function alone, which is quick,
and hands the compiled code that trace and its arrays. Equal traces share their code.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxdro._core.sharding import is_on_mesh
from jaxdro._core.tracing import fresh, own_arithmetic
from jaxdro._core.versions import Jaxpr, free_with_caches, inner_jaxprs, run_jaxpr
from jaxdro._trace import table
from jaxdro._trace.functions import Traced, as_traced, trace
from jaxdro._trace.structure import key_of, structure_of
from jaxdro._trace.table import Role

# As many as there are compiled segments.
_MOST_KEPT = 256


class Captured(eqx.Module):
    """A traced function whose arrays may since have been cast to another precision."""

    function: Traced

    def __call__(self, *args: PyTree) -> Any:
        """Evaluate in the precision in which it was traced."""
        jaxpr = self.function.jaxpr
        inputs = map(_cast_for, jaxpr.invars, self.function.inputs(*args))
        return jax.tree.unflatten(self.function.structure, run_jaxpr(jaxpr, *inputs))


def _cast_for(var: Any, x: Any) -> Any:
    differs = table.is_real(var) and jax.typeof(x).dtype != var.aval.dtype
    return jnp.asarray(x, var.aval.dtype) if differs else x


def _has_rules(jaxpr: Jaxpr) -> bool:
    return any(
        table.known(eqn).role is Role.RULE or any(map(_has_rules, inner_jaxprs(eqn)))
        for eqn in jaxpr.eqns
    )


def _derivative_key(jaxpr: Jaxpr) -> Hashable:
    """Equal values may come with different derivative rules, which only differentiating shows."""
    function = functools.partial(run_jaxpr, jaxpr)
    types = [var.aval for var in jaxpr.invars]

    def backward(*inputs: Any) -> Any:
        outputs, pullback = eqx.filter_vjp(lambda x: _floats(function(*x)), inputs)
        return pullback(outputs)

    def forward(*inputs: Any) -> Any:
        return eqx.filter_jvp(function, inputs, tuple(_floats(inputs)))

    for derivative in (backward, forward):
        with contextlib.suppress(TypeError, ValueError, NotImplementedError):
            found = as_traced(jax.make_jaxpr(derivative)(*types))
            return structure_of(found.jaxpr), key_of(found.constants)
    return jaxpr  # Nothing is known of its rules, so it equals no other.


def _floats(tree: PyTree) -> PyTree:
    return eqx.filter(tree, eqx.is_inexact_array)


@functools.lru_cache(_MOST_KEPT)
def _alike(_: Hashable) -> list[Jaxpr]:
    """Holds the first trace that had this key."""
    return []


free_with_caches(_alike, "jaxdro's traces")


def _shared(jaxpr: Jaxpr) -> Jaxpr:
    rules = _derivative_key(jaxpr) if _has_rules(jaxpr) else None
    first = _alike((structure_of(jaxpr), rules))
    if not first:
        first.append(jaxpr)
    return first[0]


@own_arithmetic()
def capture(
    function: Callable[..., Any], given: PyTree, examples: Callable[[], tuple], beside: PyTree = ()
) -> Callable[..., Any]:
    """function(given, *arguments) as a pytree, for arguments shaped like examples().

    The arrays of `given` are among its leaves. `beside` is what else the compiled code will get.
    """
    arrays, rest = eqx.partition(fresh(given), eqx.is_array)

    def joined(arrays: PyTree, *arguments: PyTree) -> Any:
        return function(eqx.combine(arrays, rest), *arguments)

    if is_on_mesh((given, beside)):
        # The types are settled only within the compiled code, so each call makes that anew.
        return jax.tree_util.Partial(joined, arrays)
    traced = trace(joined, arrays, *examples())
    constants = [jnp.asarray(x) if not eqx.is_array(x) else x for x in traced.inputs(arrays)]
    return Captured(Traced(constants, _shared(traced.jaxpr), traced.structure))
