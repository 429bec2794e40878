"""JAX functions that are traced and then run by NumPy, so that nothing is compiled."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdro._core.marks import jit_arrays, split_arrays
from jaxdro._core.tracing import fresh, own_arithmetic
from jaxdro._core.versions import Jaxpr, JaxprEqn, outside_traces, scan_layout
from jaxdro._trace.host import elementwise, factorisations, moves, products, reductions
from jaxdro._trace.host.schedule import numpy_dtype, schedule_of
from jaxdro._trace.table import shape
from jaxdro._trace.walker import bind

_RULES = elementwise.RULES | factorisations.RULES | moves.RULES | products.RULES | reductions.RULES
_IDENTITIES = """
    copy copy_p device_put mesh_cast name optimization_barrier pvary reshard sharding_constraint
    stage stop_gradient
"""


class Interpreter:
    """Runs jaxprs on NumPy arrays. A subclass may add another kind of value."""

    def run(self, closed: Any, inputs: Sequence[Any]) -> list:
        """The outputs of a jaxpr, with or without constants."""
        schedule = schedule_of(getattr(closed, "jaxpr", closed))
        given = zip([*getattr(closed, "consts", ()), *inputs], schedule.dtypes, strict=True)
        values = [self.cast(x, dtype) for x, dtype in given] + schedule.rest
        for step in schedule.steps:
            operands = [values[slot] for slot in step.reads]
            if step.body is None:
                results = self.results(step.eqn, operands)
            else:
                results = self.run(step.body, operands)
            for slot, result, dtype in zip(step.writes, results, step.dtypes, strict=True):
                values[slot] = self.cast(result, dtype)
            for slot in step.frees:
                values[slot] = None
        return [values[slot] for slot in schedule.outputs]

    def results(self, eqn: JaxprEqn, operands: list) -> Sequence[Any]:
        """Those of an equation that is not a plain call."""
        if (control := _CONTROL.get(eqn.primitive.name)) is not None:
            return control(self, eqn, operands)
        return self.compute(eqn, operands)

    def compute(self, eqn: JaxprEqn, operands: list) -> Sequence[Any]:
        """Those of one that is not a loop or a branch either."""
        name = eqn.primitive.name
        if name in _RULES and all(type(x) is np.ndarray for x in operands):
            found = _RULES[name](eqn, *operands)
            if found is not NotImplemented:
                return found if eqn.primitive.multiple_results else [found]
        if name in _CALLBACKS:
            return _call_back(eqn, operands)
        if name == "custom_linear_solve":
            return _linear_solve(self, eqn, operands)
        if name == "reduce" and _is_elementwise(eqn.params["jaxpr"]):
            return _reduce_in_pairs(self, eqn, operands)
        return by_jax(eqn, operands)

    def cast(self, x: Any, dtype: np.dtype | None) -> Any:
        """As a value of this dtype."""
        return x if dtype is None else np.asarray(x, dtype)

    def stack(self, members: Sequence[Any], like: Any) -> Any:
        """Along a new first axis, as the value of this variable."""
        if numpy_dtype(like) is None:
            return jax.numpy.stack(members)
        return np.stack(members) if members else np.zeros(shape(like))

    def where(self, chosen: np.ndarray, new: Any, old: Any) -> Any:
        """`chosen` has their first axes."""
        select = np.where if isinstance(new, np.ndarray) else jax.numpy.where
        return select(np.expand_dims(chosen, tuple(range(chosen.ndim, new.ndim))), new, old)


def by_jax(eqn: JaxprEqn, operands: Sequence[Any]) -> list:
    """The results of an equation for which NumPy has no rule. It is compiled."""
    return bind(_any_jaxpr(), eqn, fresh(list(operands)))


@functools.cache
def _any_jaxpr() -> Jaxpr:
    """`bind` reads only its debugging information."""
    return jax.make_jaxpr(lambda: ())().jaxpr


def _while(interpreter: Interpreter, eqn: JaxprEqn, operands: list) -> list:
    first = eqn.params["cond_nconsts"]
    last = first + eqn.params["body_nconsts"]
    state = operands[last:]
    while True:
        (going,) = interpreter.run(eqn.params["cond_jaxpr"], operands[:first] + state)
        if not going.any():
            return state
        moved = interpreter.run(eqn.params["body_jaxpr"], operands[first:last] + state)
        if not going.all():  # Under `vmap`, each member has its own test.
            moved = [interpreter.where(going, *pair) for pair in zip(moved, state, strict=True)]
        state = moved


def _scan(interpreter: Interpreter, eqn: JaxprEqn, operands: list) -> list:
    constants, carried = scan_layout(eqn)
    state = operands[constants : constants + carried]
    direction = -1 if eqn.params["reverse"] else 1
    outputs = []
    for index in range(eqn.params["length"])[::direction]:
        members = [x[index] for x in operands[constants + carried :]]
        found = interpreter.run(eqn.params["jaxpr"], operands[:constants] + state + members)
        state = found[:carried]
        outputs.append(found[carried:])
    return state + [
        interpreter.stack([found[place] for found in outputs[::direction]], result)
        for place, result in enumerate(eqn.outvars[carried:])
    ]


def _cond(interpreter: Interpreter, eqn: JaxprEqn, operands: list) -> list:
    index, *inputs = operands
    return interpreter.run(eqn.params["branches"][int(index)], inputs)


def _platform_index(_: Interpreter, eqn: JaxprEqn, operands: list) -> list:
    """None stands for the default, which comes last."""
    suits = [names is None or "cpu" in names for names in eqn.params["platforms"]]
    return [suits.index(True)]


def _linear_solve(interpreter: Interpreter, eqn: JaxprEqn, operands: list) -> list:
    """The operands are the constants of four functions, and then the right-hand side."""
    lengths = eqn.params["const_lengths"]
    first = lengths.matvec + lengths.vecmat
    constants = operands[first : first + lengths.solve]
    return interpreter.run(eqn.params["jaxprs"].solve, constants + operands[sum(lengths) :])


def _call_back(eqn: JaxprEqn, operands: list) -> list:
    found = eqn.params["callback"](*operands)
    results = [np.asarray(x) for x in found] if eqn.outvars else []
    shapes = [x.shape for x in results]
    expected = [*map(shape, eqn.outvars)]
    if shapes != expected:
        raise ValueError(f"A callback returned arrays of shapes {shapes}, expected {expected}.")
    return results


def _is_elementwise(closed: Any) -> bool:
    """Whether a function of scalars may be given arrays instead."""
    return all(
        step.eqn.primitive.name in elementwise.RULES
        if step.body is None
        else _is_elementwise(step.body)
        for step in schedule_of(getattr(closed, "jaxpr", closed)).steps
    )


def _reduce_in_pairs(interpreter: Interpreter, eqn: JaxprEqn, operands: list) -> list:
    """Any variadic reduce, by joining neighbours until one is left."""
    count = len(eqn.outvars)
    axes = eqn.params["dimensions"]
    kept = shape(eqn.outvars[0])
    length = math.prod(operands[0].shape[axis] for axis in axes)
    lines = []
    for x, initial in zip(operands[:count], operands[count:], strict=True):
        line = np.moveaxis(x, axes, range(len(axes))).reshape(length, *kept)
        lines.append(np.concatenate([np.broadcast_to(initial, (1, *kept)), line]))
    while len(lines[0]) > 1:
        pairs = len(lines[0]) // 2
        halves = [line[start : 2 * pairs : 2] for start in (0, 1) for line in lines]
        joined = interpreter.run(eqn.params["jaxpr"], halves)
        lines = [
            np.concatenate([np.broadcast_to(x, (pairs, *kept)), line[2 * pairs :]])
            for x, line in zip(joined, lines, strict=True)
        ]
    return [line[0] for line in lines]


_CALLBACKS = ("debug_callback", "io_callback", "pure_callback")
_CONTROL: dict[str, Callable[[Interpreter, JaxprEqn, list], list]] = {
    **dict.fromkeys(_IDENTITIES.split(), lambda _, eqn, operands: operands),
    "cond": _cond,
    "platform_index": _platform_index,
    "scan": _scan,
    "while": _while,
}


class TracedCall(NamedTuple):
    """A closed jaxpr, its inputs, and the structure of its results."""

    closed: Any
    inputs: list
    structure: Any


def tracer_of(function: Callable[..., Any]) -> Callable[..., TracedCall]:
    """(*arguments) -> the trace of that call. Traces are cached by shapes."""
    jitted = jit_arrays(function, getattr(function, "__name__", "function"))

    def trace(*arguments: Any) -> TracedCall:
        split = split_arrays(fresh(arguments))
        with own_arithmetic():
            traced = jitted.trace(*split)
        inputs = jax.tree.leaves(split.arrays)
        return TracedCall(traced.jaxpr, inputs, jax.tree.structure(traced.out_info))

    return trace


def _writable(x: Any) -> Any:
    """Inside a run, a broadcast is only a view."""
    return np.require(x, requirements=["C", "W"]) if isinstance(x, np.ndarray) else x


def on_host(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, run by NumPy. Leaves of its arguments that are not arrays are static.

    As with `jax.jit`, keep the result: it holds the traces. The arguments must be concrete, and the
    arrays that come back may share their memory.
    """
    trace = tracer_of(function)

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        with outside_traces():
            call = trace(*arguments)
            with np.errstate(all="ignore"):
                outputs = Interpreter().run(call.closed, call.inputs)
        return jax.tree.unflatten(call.structure, map(_writable, outputs))

    return run
