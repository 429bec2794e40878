"""Which derivatives a trace has, and the usual ones built from those.

The solvers take gradients in reverse mode, and Hessians by forward mode over that. A `while_loop`
has only forward mode, and a `custom_vjp` only reverse mode. But whichever mode gives a Jacobian J,
the rule ẏ = J·ẋ serves both.
"""

import enum
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from jaxdro._core.rules import CustomJvp
from jaxdro._core.tracing import own_arithmetic
from jaxdro._core.versions import Jaxpr, run_jaxpr
from jaxdro._trace.walker import once_for_each_trace

Function = Callable[[list], PyTree]
"""From a list of arrays to arrays of floats."""

_RULED = "jaxdro_jacobian_rule"


class Mode(enum.Enum):
    """A mode of automatic differentiation."""

    FORWARD = "forward"
    REVERSE = "reverse"


class Modes(NamedTuple):
    """How a function's first derivative is had, and its second. None if it has no such."""

    first: Mode | None = Mode.REVERSE
    second: Mode | None = Mode.FORWARD

    @property
    def need_rules(self) -> bool:
        """Whether it has a derivative that the usual modes cannot reach."""
        return self.first is Mode.FORWARD or self.second is Mode.REVERSE


def _in_some(function: Function, inputs: Sequence[Any], moving: Sequence[bool]) -> tuple:
    """The function of its moving inputs alone, and those inputs."""

    def of_moving(chosen: list) -> PyTree:
        rest = iter(chosen)
        return function(
            [next(rest) if moves else x for x, moves in zip(inputs, moving, strict=True)]
        )

    return of_moving, [x for x, moves in zip(inputs, moving, strict=True) if moves]


def _probe(mode: Mode, function: Function) -> Function:
    """One derivative of the function in this mode, along any direction."""

    def forward(inputs: list) -> PyTree:
        # A `custom_vjp` refuses forward mode only once its tangents are batched or compiled.
        tangents = [x[None] for x in inputs]
        return jax.vmap(lambda tangent: jax.jvp(function, (inputs,), (tangent,)))(tangents)

    def reverse(inputs: list) -> PyTree:
        outputs, pullback = jax.vjp(function, inputs)
        return outputs, pullback(outputs)

    return forward if mode is Mode.FORWARD else reverse


def _can_trace(jaxpr: Jaxpr, moving: Sequence[bool], *modes: Mode) -> bool:
    def derivative(*inputs: Any) -> None:
        function, chosen = _in_some(lambda given: run_jaxpr(jaxpr, *given), inputs, moving)
        for mode in modes:
            function = _probe(mode, function)
        function(chosen)

    try:
        jax.make_jaxpr(derivative)(*(var.aval for var in jaxpr.invars))
    except Exception:  # Each library refuses with an error of its own.
        return False
    return True


@once_for_each_trace
def has_usual_hessian(jaxpr: Jaxpr, moving: tuple[bool, ...]) -> bool:
    """Whether `jax.hessian` takes it, in the inputs that move."""
    return _can_trace(jaxpr, moving, Mode.REVERSE, Mode.FORWARD)


def modes_in(jaxpr: Jaxpr, moving: tuple[bool, ...], nests: bool) -> Modes:
    """The best that it has in the inputs that move. `nests` allows reverse twice."""
    if has_usual_hessian(jaxpr, moving):
        return Modes()
    for first in (Mode.REVERSE, Mode.FORWARD):
        if _can_trace(jaxpr, moving, first):
            twice = (nests or first is Mode.FORWARD) and _can_trace(jaxpr, moving, first, first)
            return Modes(first, first if twice else None)
    return Modes(None, None)


def _with_jacobian_rule(function: Function, mode: Mode, inputs: list) -> PyTree:
    """Every derivative of the result, of any order, comes from Jacobians taken in `mode`."""

    @CustomJvp
    def opaque(inputs: list) -> PyTree:
        # The step keeps the readers of traces from opening the call, and so from losing the rule.
        return lax.stop_gradient(function(inputs))

    @functools.partial(opaque.defjvp, symbolic_zeros=True)
    @own_arithmetic()
    def by_jacobians(primals: tuple[list], tangents: tuple[list]) -> tuple[PyTree, PyTree]:
        (at,) = primals
        (d_inputs,) = tangents
        moving = [
            not isinstance(t, SymbolicZero) and t.dtype != jax.dtypes.float0 for t in d_inputs
        ]
        steps = [t for t, moves in zip(d_inputs, moving, strict=True) if moves]

        def with_jacobians(inputs: list) -> tuple[PyTree, PyTree]:
            of_moving, chosen = _in_some(function, inputs, moving)
            jacobian = jax.jacfwd if mode is Mode.FORWARD else jax.jacrev
            return jacobian(lambda x: (of_moving(x),) * 2, has_aux=True)(chosen)

        def tangent(output: Array, blocks: list) -> Array:
            terms = (jnp.tensordot(b, t, t.ndim) for b, t in zip(blocks, steps, strict=True))
            return sum(terms, jnp.zeros_like(output)).astype(output.dtype)

        jacobians, outputs = _with_jacobian_rule(with_jacobians, mode, at)
        return outputs, jax.tree.map(tangent, outputs, jacobians)

    with jax.named_scope(_RULED):
        return opaque(inputs)


def has_jacobian_rule(jaxpr: Jaxpr) -> bool:
    """Whether a trace in plain form calls a function that needed one."""
    return any(_RULED in str(eqn.source_info.name_stack) for eqn in jaxpr.eqns)


def call_with_modes(modes: Modes, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """function(*arguments), which takes the usual modes. It must close over no traced array."""
    if modes.first is None or not modes.need_rules:
        return function(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    return _with_jacobian_rule(
        lambda given: function(*jax.tree.unflatten(structure, given)), modes.first, leaves
    )
