"""A jaxpr made ready to be run many times: no dead code, and a numbered slot for each value."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdro._core.tracing import own_arithmetic
from jaxdro._core.versions import Jaxpr, JaxprEqn, Literal, expansion, without_dead_code
from jaxdro._trace.functions import as_traced
from jaxdro._trace.table import Role, known, named_parameters
from jaxdro._trace.walker import once_for_each_trace


class Step(NamedTuple):
    """One equation, with the slots that it reads, that it writes, and that it is the last to use.

    Attributes:
        dtypes: Those of its results, as `numpy_dtype` gives them.
        body: The jaxpr that it only calls, or None.
    """

    eqn: JaxprEqn
    reads: list[int]
    writes: list[int]
    frees: list[int]
    dtypes: list[np.dtype | None]
    body: Any


class Schedule(NamedTuple):
    """The first slots are those of the constants and the inputs.

    Attributes:
        dtypes: Those of the first slots.
        rest: What the other slots hold at the start: a literal's value, or None.
        outputs: The slots of the results.
    """

    dtypes: list[np.dtype | None]
    rest: list[np.ndarray | None]
    steps: list[Step]
    outputs: list[int]


def numpy_dtype(atom: Any) -> np.dtype | None:
    """None for what only JAX can hold, such as a random key."""
    is_array = isinstance(atom.aval, jax.core.ShapedArray)
    return atom.aval.dtype if is_array and isinstance(atom.aval.dtype, np.dtype) else None


def _body(eqn: JaxprEqn) -> Any:
    entry = known(eqn)
    if entry.role in (Role.CALL, Role.RULE):
        return named_parameters(eqn)[1][entry.body]
    return eqn.params["call"] if eqn.primitive.name == "custom_vmap_call" else expansion(eqn)


@once_for_each_trace
@own_arithmetic()
def schedule_of(whole: Jaxpr) -> Schedule:
    """That of a jaxpr."""
    jaxpr = without_dead_code(as_traced(whole).jaxpr, every_input=True)
    slots = {variable: slot for slot, variable in enumerate(jaxpr.invars)}
    rest: list[np.ndarray | None] = []

    def new_slot(value: np.ndarray | None = None) -> int:
        rest.append(value)
        return len(jaxpr.invars) + len(rest) - 1

    def slot_of(atom: Any) -> int:
        if not isinstance(atom, Literal):
            return slots[atom]
        value = np.asarray(atom.val).astype(numpy_dtype(atom))
        value.flags.writeable = False  # Later runs share it, so a caller must get a copy.
        return new_slot(value)

    steps = []
    last_users = {}
    for eqn in jaxpr.eqns:
        reads = [slot_of(atom) for atom in eqn.invars]
        writes = [new_slot() for _ in eqn.outvars]
        slots.update(zip(eqn.outvars, writes, strict=True))
        dtypes = [*map(numpy_dtype, eqn.outvars)]
        step = Step(eqn=eqn, reads=reads, writes=writes, frees=[], dtypes=dtypes, body=_body(eqn))
        steps.append(step)
        last_users.update(dict.fromkeys(reads + writes, step))
    outputs = [slot_of(atom) for atom in jaxpr.outvars]
    for slot in last_users.keys() - outputs:
        last_users[slot].frees.append(slot)
    return Schedule(
        dtypes=[*map(numpy_dtype, jaxpr.invars)], rest=rest, steps=steps, outputs=outputs
    )
