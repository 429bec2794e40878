"""How a solver says where its trace may be cut into segments, which are compiled separately.

Under `jit` and `vmap` the marks do nothing.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax

from jaxdro._core.versions import JaxprEqn

Function = TypeVar("Function", bound=Callable[..., Any])

_APART = "jaxdro_apart"
_DRIVEN = "jaxdro_driven"
_RARE = "jaxdro_rare"
_MAIN = "jaxdro_main"
_SEALED = "jaxdro_sealed"


class SplitArguments(NamedTuple):
    """A call's structure, and its leaves twice: with None for the arrays, and for the others."""

    structure: Any
    others: tuple
    arrays: list


def jit_arrays(function: Callable[..., Any], name: str) -> Any:
    """`function` under `jax.jit`, which takes its arguments as `split_arrays` gives them."""

    def joined(structure: Any, others: tuple, arrays: list) -> Any:
        return function(*join_arrays(structure, others, arrays))

    joined.__name__ = joined.__qualname__ = name
    return jax.jit(joined, static_argnums=(0, 1))


def split_arrays(arguments: tuple) -> SplitArguments:
    """The arrays apart from what is static."""
    leaves, structure = jax.tree.flatten(arguments)
    others = tuple(None if eqx.is_array(x) else x for x in leaves)
    arrays = [x if eqx.is_array(x) else None for x in leaves]
    return SplitArguments(structure, others, arrays)


def join_arrays(structure: Any, others: tuple, arrays: list) -> tuple:
    """The inverse of `split_arrays`."""
    leaves = (other if x is None else x for x, other in zip(arrays, others, strict=True))
    return jax.tree.unflatten(structure, leaves)


def apart(function: Function) -> Function:
    """Make it a segment: compiled once for each shape, whatever user's function it serves."""
    jitted = jit_arrays(function, f"{_APART}_{function.__name__}")

    @functools.wraps(function)
    def marked(*arguments: Any) -> Any:
        return jitted(*split_arrays(arguments))

    marked.jitted = jitted  # type: ignore[attr-defined]
    return marked  # type: ignore[return-value]


def driven() -> contextlib.AbstractContextManager:
    """Python runs the loops, branches and callbacks that are traced directly in this context."""
    return jax.named_scope(_DRIVEN)


def rarely() -> contextlib.AbstractContextManager:
    """`driven`, and a loop's body or a branch is compiled when it is first needed."""
    return jax.named_scope(_RARE)


def interruptible() -> contextlib.AbstractContextManager:
    """`driven`, and Ctrl-C ends the loop at its last state."""
    return jax.named_scope(_MAIN)


def sealed() -> contextlib.AbstractContextManager:
    """The calls that are traced directly in this context are neither cut nor read."""
    return jax.named_scope(_SEALED)


def is_sealed(eqn: JaxprEqn) -> bool:
    """Whether it was traced within `sealed`."""
    return _SEALED in str(eqn.source_info.name_stack)


def is_marked(eqn: JaxprEqn) -> bool:
    """Whether it bears any of the marks at which a trace is cut."""
    if eqn.primitive.name == "jit":
        return eqn.params["name"].startswith(_APART)
    return any(name in str(eqn.source_info.name_stack) for name in (_DRIVEN, _RARE, _MAIN))


def is_rare(eqn: JaxprEqn) -> bool:
    """Whether it was traced within `rarely`."""
    return _RARE in str(eqn.source_info.name_stack)


def is_interruptible(eqn: JaxprEqn) -> bool:
    """Whether it was traced within `interruptible`."""
    return _MAIN in str(eqn.source_info.name_stack)
