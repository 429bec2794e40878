"""NumPy's rules for the primitives that run along axes: reductions, running totals and sorts."""

import functools
from typing import Any

import numpy as np

from jaxdro._core.versions import JaxprEqn
from jaxdro._trace.host.elementwise import Rule, total_order
from jaxdro._trace.table import sorted_axis

_COMBINATIONS: dict[str, np.ufunc] = {
    "add": np.add,
    "and": np.bitwise_and,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
}


def _reduce(combine: np.ufunc, eqn: JaxprEqn, x: np.ndarray) -> Any:
    if x.size == 0 and combine.identity is None:
        return _extreme_of_nothing(combine, x, tuple(eqn.params["axes"]))
    return combine.reduce(x, tuple(eqn.params["axes"]))


def _extreme_of_nothing(combine: np.ufunc, x: np.ndarray, axes: tuple[int, ...]) -> Any:
    ends: tuple = (False, True) if x.dtype == bool else (-np.inf, np.inf)
    if x.dtype.kind in "iu":
        ends = np.iinfo(x.dtype).min, np.iinfo(x.dtype).max
    return combine.reduce(x, axes, initial=min(ends) if combine is np.maximum else max(ends))


def _reduce_each(eqn: JaxprEqn, *operands: np.ndarray) -> Any:
    """A variadic reduce in which each array has a plain reduction of its own."""
    body = eqn.params["jaxpr"].jaxpr
    count = len(eqn.outvars)
    makers = {id(inner.outvars[0]): inner for inner in body.eqns}
    results = []
    for index, result in enumerate(body.outvars):
        maker = makers.get(id(result))
        if maker is None or maker.primitive.name not in _COMBINATIONS:
            return NotImplemented
        if set(map(id, maker.invars)) != set(map(id, body.invars[index::count])):
            return NotImplemented
        x = operands[index]
        initial = operands[count + index]
        combine = _COMBINATIONS[maker.primitive.name]
        results.append(combine.reduce(x, tuple(eqn.params["dimensions"]), initial=initial[()]))
    return results


def _accumulate(combine: np.ufunc, eqn: JaxprEqn, x: np.ndarray) -> np.ndarray:
    axis = eqn.params["axis"]
    if eqn.params["reverse"]:
        return np.flip(combine.accumulate(np.flip(x, axis), axis), axis)
    return combine.accumulate(x, axis)


def _sort(eqn: JaxprEqn, *operands: np.ndarray) -> list[np.ndarray]:
    axis = sorted_axis(eqn)
    if len(operands) == 1:
        return [np.sort(operands[0], axis)]
    order = np.lexsort(operands[: eqn.params["num_keys"]][::-1], axis)
    return [np.take_along_axis(x, order, axis) for x in operands]


def _top_k(eqn: JaxprEqn, x: np.ndarray) -> list[np.ndarray]:
    """Of equal entries, the first comes first."""
    axis = sorted_axis(eqn)
    ascending = x.shape[axis] - 1 - np.argsort(np.flip(total_order(x), axis), axis, stable=True)
    order = np.flip(ascending, axis).take(np.arange(eqn.params["k"]), axis)
    return [np.take_along_axis(x, order, axis), order]


RULES: dict[str, Rule] = {
    "argmax": lambda eqn, x: x.argmax(*eqn.params["axes"]),
    "argmin": lambda eqn, x: x.argmin(*eqn.params["axes"]),
    "cumlogsumexp": functools.partial(_accumulate, np.logaddexp),
    "cummax": functools.partial(_accumulate, np.maximum),
    "cummin": functools.partial(_accumulate, np.minimum),
    "cumprod": functools.partial(_accumulate, np.multiply),
    "cumsum": functools.partial(_accumulate, np.add),
    "reduce": _reduce_each,
    "reduce_and": functools.partial(_reduce, np.bitwise_and),
    "reduce_max": functools.partial(_reduce, np.maximum),
    "reduce_min": functools.partial(_reduce, np.minimum),
    "reduce_or": functools.partial(_reduce, np.bitwise_or),
    "reduce_prod": functools.partial(_reduce, np.multiply),
    "reduce_sum": functools.partial(_reduce, np.add),
    "reduce_xor": functools.partial(_reduce, np.bitwise_xor),
    "sort": _sort,
    "top_k": _top_k,
}
