"""A key that is equal for traces that compute the same, whichever functions they came from."""

import hashlib
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from jaxdro._core.versions import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jaxdro._trace import table
from jaxdro._trace.table import Role
from jaxdro._trace.walker import once_for_each_trace


class _Itself:
    """An object that cannot be hashed, as equal to itself alone."""

    def __init__(self, item: object) -> None:
        self.item = item

    def __hash__(self) -> int:
        return id(self.item)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Itself) and other.item is self.item


def key_of(item: Any) -> Hashable:
    """That of a parameter or a constant."""
    if isinstance(item, ClosedJaxpr):  # First, since newer versions of JAX have one class for both.
        return structure_of(item.jaxpr), key_of(item.consts)
    if isinstance(item, Jaxpr):
        return structure_of(item)
    if type(item) in (tuple, list) or hasattr(item, "_fields"):
        return tuple(map(key_of, item))
    is_plain_array = isinstance(item, jax.Array) and not jax.dtypes.issubdtype(
        item.dtype, jax.dtypes.extended
    )
    if is_plain_array or isinstance(item, float | complex | np.generic | np.ndarray):
        # By their bytes, since NaN differs from itself and −0.0 equals 0.0.
        array = np.asarray(item)
        return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()
    try:
        hash(item)
    except TypeError:
        return _Itself(item)
    return item


def _parameters(eqn: JaxprEqn) -> Hashable:
    name, parameters = table.named_parameters(eqn)
    entry = table.known(eqn)
    # The rest of these calls' parameters are rules for transforming them.
    if entry.role is Role.RULE or name == "custom_vmap_call":
        return key_of(parameters[entry.body or "call"])
    if eqn.primitive.name != name and not entry.body:
        parameters = eqn.params
    return tuple((k, key_of(v)) for k, v in parameters.items() if (name, k) != ("jit", "name"))


@once_for_each_trace
def structure_of(jaxpr: Jaxpr) -> Hashable:
    """The key. Traces with equal keys may still have different derivatives."""
    numbers = {var: number for number, var in enumerate((*jaxpr.constvars, *jaxpr.invars))}

    def read(atoms: Any) -> tuple:
        return tuple(
            (atom.aval, key_of(np.asarray(atom.val)))
            if isinstance(atom, Literal)
            else numbers[atom]
            for atom in atoms
        )

    parts: list = [tuple(var.aval for var in numbers)]
    for index, eqn in enumerate(jaxpr.eqns):
        parts.append((eqn.primitive, _parameters(eqn), eqn.ctx, read(eqn.invars)))
        numbers |= {var: (index, place) for place, var in enumerate(eqn.outvars)}  # type: ignore[misc]
    return (*parts, read(jaxpr.outvars))
