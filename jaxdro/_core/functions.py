"""Users' functions as data: traced once, with all that they close over made explicit."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import Jaxpr
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, PyTree

from jaxdro._core.checks import real_array
from jaxdro._core.sharding import manual_axes


class Traced(eqx.Module):
    """A function of arrays as a pytree whose leaves are the arrays that it closed over.

    Derivative rules can then see those arrays, and calling it again costs no Python of the user's.
    """

    constants: list[Array]
    jaxpr: Jaxpr = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __call__(self, *args: PyTree) -> Any:
        """Evaluate at arguments shaped like those that it was traced with."""
        flat = jax.core.eval_jaxpr(self.jaxpr, self.constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.structure, flat)

    def output_size(self) -> int:
        """How many numbers it returns."""
        return sum(math.prod(getattr(out.aval, "shape", ())) for out in self.jaxpr.outvars)


def trace(function: Callable[..., PyTree], *examples: PyTree) -> Traced:
    """Trace `function` at the shapes of `examples`."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    if manual_axes() and any(aval.manual_axis_type.varying for aval in closed.out_avals):
        raise ValueError(
            "This solver's functions differ between the devices of a shard_map. Pass "
            "check_vma=False to shard_map, or give sharded arguments to jax.vmap instead."
        )
    return Traced(list(closed.consts), closed.jaxpr, jax.tree.structure(shapes))


def is_affine_in(function: Callable[[Array, Array], Array], x: Array, xi: Array) -> bool:
    """Whether the function's slope in xi is computed without xi. False proves nothing."""

    def slope(x: Array, xi: Array, weights: Array) -> Array:
        return jax.vjp(lambda xi: function(x, xi), xi)[1](weights)[0]

    jaxpr = jax.make_jaxpr(slope)(x, xi, jax.eval_shape(function, x, xi)).jaxpr
    return not dce_jaxpr(jaxpr, [True])[1][1]


def require_callable(name: str, function: object, *, optional: bool = False) -> None:
    """Raise `TypeError` unless this is a function, or None where that is allowed."""
    if not (callable(function) or (optional and function is None)):
        raise TypeError(f"`{name}` must be a function, got {function!r:.80}.")


def call_traced(name: str, function: Callable[..., Any], *args: Any) -> Any:
    """Call a user's function under a trace, and explain the two usual ways in which that fails."""
    try:
        return function(*args)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"`{name}` passed a traced array to NumPy. Write it with jax.numpy."
        ) from error
    except jax.errors.ConcretizationTypeError as error:
        raise TypeError(
            f"`{name}` needs the value of a traced array, as `if`, `max` and `float` do. Use "
            "jnp.where, jnp.maximum and the other functions of jax.numpy."
        ) from error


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
