"""Single equations of a trace: what one calls, what it gives, and the pieces of a kink."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jaxtyping import Array

from jaxdro._core.versions import jaxpr_of

SIGNS = {"abs": 1, "max": 1, "min": -1, "reduce_max": 1, "reduce_min": -1}
_RECTIFIERS = {"relu", "relu6"}


def body_of(eqn: JaxprEqn) -> tuple[Jaxpr, Sequence[Any]] | None:
    """What the equation calls, if that may be opened and holds a kink."""
    name = eqn.primitive.name
    inner = eqn.params.get("jaxpr") if name in ("jit", "remat2", "scan") else None
    if name in ("closed_call", "eval_jaxpr"):
        inner = eqn.params["call_jaxpr"]
    if name == "custom_jvp_call":
        called = eqn.params["call_jaxpr"]
        names = {e.params.get("name", e.primitive.name) for e in called.eqns}
        inner = called if names <= _RECTIFIERS else None
    if inner is None:
        return None
    jaxpr, constants = getattr(inner, "jaxpr", inner), getattr(inner, "consts", ())
    return (jaxpr, constants) if may_have_kinks(jaxpr) else None


def may_have_kinks(jaxpr: Jaxpr) -> bool:
    """Whether any equation is a kink, or calls one."""
    return any(e.primitive.name in (*SIGNS, "sqrt") or body_of(e) for e in jaxpr.eqns)


def bind(jaxpr: Jaxpr, eqn: JaxprEqn, inputs: Sequence[Any]) -> list:
    """Evaluate one equation."""
    named = {v: x for v, x in zip(eqn.invars, inputs, strict=True) if not isinstance(v, Literal)}
    alone = jaxpr_of(jaxpr, list(named), [eqn], eqn.outvars)
    return jax.core.eval_jaxpr(alone, [], *named.values())


def pieces_of(eqn: JaxprEqn, inputs: Sequence[Array]) -> tuple[Array, tuple[int, ...]]:
    """The numbers of which a kink takes the greatest or the least, and their axes."""
    if eqn.primitive.name.startswith("reduce"):
        return inputs[0], eqn.params["axes"]
    pair = inputs if len(inputs) == 2 else (inputs[0], -inputs[0])
    return jnp.stack(jnp.broadcast_arrays(*pair)), (0,)
