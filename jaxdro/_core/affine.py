"""Whether a traced function is affine in one argument, by its form."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array

from jaxdro._core.versions import jaxprs_in_params, scan_layout

STEPPED = {"stop_gradient", "floor", "ceil", "round", "sign"}
"""Primitives whose result changes though its slope is 0."""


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
