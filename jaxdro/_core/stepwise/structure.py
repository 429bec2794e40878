"""A key that is equal for traces that compute the same, whichever functions they came from."""

import hashlib
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

# All that such a call computes is in this parameter. The rest are rules for transforming it.
_CALLS = {
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}

_known: "weakref.WeakKeyDictionary[Jaxpr, Hashable]" = weakref.WeakKeyDictionary()


class _Itself:
    """An object that cannot be hashed, as equal to itself alone."""

    def __init__(self, item: object) -> None:
        self.item = item

    def __hash__(self) -> int:
        return id(self.item)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Itself) and other.item is self.item


def _value(item: Any) -> Hashable:
    if isinstance(item, ClosedJaxpr):  # First, since newer versions of JAX have one class for both.
        return structure_of(item.jaxpr), _value(item.consts)
    if isinstance(item, Jaxpr):
        return structure_of(item)
    if type(item) in (tuple, list) or hasattr(item, "_fields"):
        return tuple(map(_value, item))
    if isinstance(item, float | complex | np.generic | np.ndarray) or (
        isinstance(item, jax.Array) and not jax.dtypes.issubdtype(item.dtype, jax.dtypes.extended)
    ):
        # By their bytes, since NaN differs from itself and −0.0 equals 0.0.
        array = np.asarray(item)
        return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()
    try:
        hash(item)
    except TypeError:
        return _Itself(item)
    return item


def _parameters(eqn: JaxprEqn) -> Hashable:
    if eqn.primitive.name in _CALLS:
        return _value(eqn.params[_CALLS[eqn.primitive.name]])
    named = eqn.primitive.name == "jit"
    return tuple((k, _value(v)) for k, v in eqn.params.items() if not (named and k == "name"))


def structure_of(jaxpr: Jaxpr) -> Hashable:
    """The key. Traces with equal keys may still have different derivatives."""
    if jaxpr in _known:
        return _known[jaxpr]
    numbers = {var: number for number, var in enumerate((*jaxpr.constvars, *jaxpr.invars))}

    def read(atoms: Any) -> tuple:
        return tuple(
            (atom.aval, _value(np.asarray(atom.val)))
            if isinstance(atom, Literal)
            else numbers[atom]
            for atom in atoms
        )

    parts: list = [tuple(var.aval for var in numbers)]
    for index, eqn in enumerate(jaxpr.eqns):
        parts.append((eqn.primitive, _parameters(eqn), eqn.ctx, read(eqn.invars)))
        numbers |= {var: (index, place) for place, var in enumerate(eqn.outvars)}  # type: ignore[misc]
    _known[jaxpr] = key = (*parts, read(jaxpr.outvars))
    return key
