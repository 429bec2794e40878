"""Checks on users' functions and their arguments, with errors that give the remedy."""

import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from jaxdro._core.checks import real_array
from jaxdro._core.sharding import on_either_mesh


def require_callable(name: str, function: object, *, optional: bool = False) -> None:
    """Raise `TypeError` unless this is a function, or None where that is allowed."""
    if not (callable(function) or (optional and function is None)):
        raise TypeError(f"`{name}` must be a function, got {function!r:.80}.")


def require_signature(name: str, function: Callable[..., Any], takes: str, count: int) -> None:
    """Raise `TypeError` if the function plainly cannot take `count` arguments, named in `takes`."""
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # Some built-in functions have none.
        return
    try:
        signature.bind(*range(count))
    except TypeError as error:
        raise TypeError(
            f"`{name}` is called as {name}({takes}), here with {count} argument(s), but its "
            f"parameters are ({', '.join(signature.parameters)})."
        ) from error


def call_traced(name: str, takes: str, function: Callable[..., Any], *args: Any) -> Any:
    """Call a user's function under a trace, and explain the usual ways in which that fails."""
    require_signature(name, function, takes, len(args))
    try:
        output = on_either_mesh(function, *args)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"`{name}` passed a traced array to NumPy or SciPy. Write it with jax.numpy. For "
            "a black box, use jd.minimize with solver=jd.DerivativeFree(max_evals=...)."
        ) from error
    except jax.errors.ConcretizationTypeError as error:
        raise TypeError(
            f"`{name}` needs the value of a traced array, as `if`, `max`, `float` and `math` do. "
            "Use jnp.where, jnp.maximum and the other functions of jax.numpy. It is called as "
            f"{name}({takes})."
        ) from error
    if any(map(jax.numpy.iscomplexobj, filter(eqx.is_array_like, jax.tree.leaves(output)))):
        raise TypeError(f"`{name}` returned complex numbers, expected real ones.")
    return output


def call_constraints(name: str, takes: str, function: Callable[..., Any], *args: Any) -> Array:
    """`call_traced` for a function whose entries are compared with 0, as one vector."""
    output = call_traced(name, takes, function, *args)
    if output is None:
        raise TypeError(f"`{name}` returned None, expected an array.")
    if any(jax.numpy.result_type(leaf) == np.bool_ for leaf in jax.tree.leaves(output)):
        raise TypeError(
            f"`{name}` returned a comparison. For a <= b or a == b, return a - b instead."
        )
    return ravel_pytree(output)[0]


def checked_args(args: object) -> tuple:
    """Extra arguments, with Python floats as arrays so that changing one does not recompile."""
    if not isinstance(args, tuple | list):
        raise TypeError(f"`args` must be a tuple, got {type(args).__name__}. Write args=(value,).")
    return jax.tree.map(_weak_float, tuple(args))


def _weak_float(leaf: Any) -> Any:
    return jax.numpy.asarray(leaf) if type(leaf) is float else leaf


def checked_start(name: str, start: PyTree) -> PyTree:
    """A starting point: any pytree of real arrays, where a list of numbers is one array."""

    def is_array(node: object) -> bool:
        numbers = (int, float, np.number)
        return isinstance(node, list) and all(
            isinstance(x, numbers) or is_array(x) or getattr(x, "shape", None) == () for x in node
        )

    start = jax.tree.map(lambda leaf: real_array(name, leaf), start, is_leaf=is_array)
    if sum(leaf.size for leaf in jax.tree.leaves(start)) == 0:
        raise ValueError(f"`{name}` must have at least one entry.")
    return start
