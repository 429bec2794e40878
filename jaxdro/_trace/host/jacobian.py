"""Sparse Jacobians, from one run of a function's JVP on all the unit vectors at once."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax.typing import DTypeLike
from scipy.sparse import csr_array

from jaxdro._core.arrays import Vector
from jaxdro._core.versions import JaxprEqn, enable_x64, outside_traces
from jaxdro._trace.functions import Traced
from jaxdro._trace.host import tangents
from jaxdro._trace.host.interpreter import Interpreter, by_jax, tracer_of
from jaxdro._trace.host.schedule import numpy_dtype
from jaxdro._trace.host.tangents import Tangent, not_linear, rearranged
from jaxdro._trace.table import is_complex, is_real, shape


def _has_tangent(values: Sequence[Any]) -> bool:
    return any(isinstance(x, Tangent) for x in values)


class _WithTangents(Interpreter):
    """A value may also be a `Tangent`."""

    def compute(self, eqn: JaxprEqn, operands: list) -> Sequence[Any]:
        if not _has_tangent(operands):
            return super().compute(eqn, operands)
        if (rule := tangents.RULES.get(eqn.primitive.name)) is not None:
            found = rule(eqn, *operands)
            if found is not NotImplemented:
                return found if eqn.primitive.multiple_results else [found]
        return _by_dense_jacobian(eqn, operands)

    def cast(self, x: Any, dtype: np.dtype | None) -> Any:
        return x if isinstance(x, Tangent) else super().cast(x, dtype)

    def stack(self, members: Sequence[Any], like: Any) -> Any:
        if not _has_tangent(members):
            return super().stack(members, like)
        return rearranged(lambda *numbers: [np.stack(numbers)], members)[0]

    def where(self, chosen: np.ndarray, new: Any, old: Any) -> Any:
        select = super().where
        if not _has_tangent([new, old]):
            return select(chosen, new, old)
        return rearranged(lambda *numbers: [select(chosen, *numbers)], [new, old])[0]


def _by_dense_jacobian(eqn: JaxprEqn, operands: list) -> list[Tangent]:
    """Any linear equation, from JAX's results for a unit in each entry that is not zero."""
    if not all(is_real(result) or is_complex(result) for result in eqn.outvars):
        raise not_linear(eqn)
    moving = {place: x for place, x in enumerate(operands) if isinstance(x, Tangent)}
    zeros = {
        place: np.zeros(x.shape, numpy_dtype(eqn.invars[place])) for place, x in moving.items()
    }

    def apply(given: dict[int, Any]) -> list:
        return by_jax(eqn, [given.get(place, x) for place, x in enumerate(operands)])

    def apply_by_transposing(given: dict[int, Any]) -> list:
        """What a `custom_vjp` leaves in a JVP can only be transposed."""
        pull = jax.linear_transpose(apply, zeros)
        results = [np.zeros(shape(result), numpy_dtype(result)) for result in eqn.outvars]
        return jax.linear_transpose(pull, results)((given,))[0]

    push = apply_by_transposing if eqn.primitive.name == "custom_lin" else apply
    size = next(iter(moving.values())).matrix.shape[1]
    totals = [csr_array((math.prod(shape(result)), size)) for result in eqn.outvars]
    for place, x in moving.items():
        # A map of complex numbers may be linear only over the reals.
        for unit, matrix in (1, x.matrix.real), (1j, x.matrix.imag):
            if matrix.count_nonzero() == 0:
                continue
            live = np.flatnonzero(np.diff(matrix.indptr))
            units = np.zeros((len(live), zeros[place].size), zeros[place].dtype)
            units[np.arange(len(live)), live] = unit
            axes = dict.fromkeys(zeros) | {place: 0}
            images = jax.vmap(push, (axes,))(zeros | {place: units.reshape(-1, *x.shape)})
            for index, image in enumerate(images):
                columns = np.asarray(image).reshape(len(live), totals[index].shape[0])
                # The chain rule, over the operand's live entries.
                jacobian = csr_array(tangents.widened(columns).T)
                totals[index] = totals[index] + jacobian @ matrix[live]
    return [Tangent(total, shape(x)) for total, x in zip(totals, eqn.outvars, strict=True)]


@tracer_of
def _traced_jvp(function: Traced, x: Vector, direction: Vector) -> Vector:
    return jax.jvp(function, (x,), (direction,))[1]


def sparse_jacobian(function: Traced, size: int, dtype: DTypeLike) -> csr_array:
    """The Jacobian at 0 of a function from one vector to another, whose constants are concrete.

    It is in float64, with sorted indices and no stored zeros.
    """
    origin = np.zeros(size, dtype)
    precision = enable_x64(True) if origin.dtype == np.float64 else contextlib.nullcontext()
    with outside_traces(), precision:
        call = _traced_jvp(function, origin, origin.view())
        identity = Tangent(csr_array(scipy.sparse.eye_array(size)), (size,))
        *primals, _direction = call.inputs
        with np.errstate(all="ignore"):
            (found,) = _WithTangents().run(call.closed, [*primals, identity])
    if not isinstance(found, Tangent):
        return csr_array((found.size, size))
    matrix = found.matrix.astype(np.float64, copy=False)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix
