"""Users' functions as data: traced once, with all that they close over made explicit."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal
from jax.flatten_util import ravel_pytree
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, PyTree

from jaxdro._core.checks import real_array
from jaxdro._core.sharding import manual_axes, on_either_mesh, recast_constants
from jaxdro._core.versions import jaxprs_in_params, scan_layout, varying_along

STEPPED = {"stop_gradient", "floor", "ceil", "round", "sign"}
"""Primitives whose result changes though its slope is 0."""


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
    if manual_axes() and any(map(varying_along, closed.out_avals)):
        raise ValueError(
            "This solver's functions differ between the devices of a shard_map. Pass "
            "check_vma=False to shard_map, or give sharded arguments to jax.vmap instead."
        )
    if (restore := recast_constants(closed.consts)) is not None:
        inner = functools.partial(jax.core.eval_jaxpr, closed.jaxpr)
        closed = jax.make_jaxpr(lambda *args: inner(restore(), *jax.tree.leaves(args)))(*examples)
    return Traced(list(closed.consts), closed.jaxpr, jax.tree.structure(shapes))


def _jumps(jaxpr: Jaxpr, moving: list[bool]) -> bool:
    """Whether it compares or rounds something that depends on the `moving` arguments."""
    reached = {var for var, flag in zip(jaxpr.invars, moving, strict=True) if flag}
    for eqn in jaxpr.eqns:
        flags = [not isinstance(atom, Literal) and atom in reached for atom in eqn.invars]
        if not any(flags):
            continue
        name, inner = eqn.primitive.name, list(jaxprs_in_params(eqn.params))
        if name in STEPPED or name == "rem" or not (inner or all(map(_is_real, eqn.outvars))):
            return True
        for body in inner:
            # What a loop carries comes to depend on the rest. Other layouts are not known.
            fixed, count = scan_layout(eqn) if name == "scan" else (0, 0)
            carried = range(fixed, fixed + count)
            own = [*flags[len(flags) - len(body.invars) :]]
            known = name in ("jit", "cond", "scan", "remat2", "custom_jvp_call", "custom_vjp_call")
            places = enumerate(body.invars)
            if _jumps(
                body, [_is_real(v) and (not known or own[i] or i in carried) for i, v in places]
            ):
                return True
        reached.update(filter(_is_real, eqn.outvars))
    return False


def _is_real(var: Any) -> bool:
    return jax.numpy.issubdtype(var.aval.dtype, np.inexact)


def is_affine_in(function: Callable[[Array, Array], Array], x: Array, xi: Array) -> bool:
    """Whether it has no jumps in xi, and its slope is computed without xi. False proves nothing."""

    def slope(x: Array, xi: Array, weights: Array) -> Array:
        return jax.vjp(lambda xi: function(x, xi), xi)[1](weights)[0]

    values, weights = jax.make_jaxpr(function, return_shape=True)(x, xi)
    if _jumps(dce_jaxpr(values.jaxpr, [True], instantiate=True)[0], [False, True]):
        return False
    return not dce_jaxpr(jax.make_jaxpr(slope)(x, xi, weights).jaxpr, [True])[1][1]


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
