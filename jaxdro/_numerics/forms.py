"""What the trace of a scalar function shows of its form in its last argument, a vector."""

import math
from collections.abc import Callable, Container
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jaxtyping import Array, Bool, Int, PyTree

from jaxdro._core.affine import STEPPED
from jaxdro._core.arrays import Scalar, Vector
from jaxdro._core.functions import Traced
from jaxdro._core.precision import FEW_ROUNDINGS
from jaxdro._numerics.equations import SIGNS, bind, pieces_of
from jaxdro._numerics.interpreter import rerun

MOVES = {"broadcast_in_dim", "concatenate", "convert_element_type", "copy", "dynamic_slice"}
MOVES |= {"gather", "pad", "reshape", "rev", "slice", "split", "squeeze", "stack", "transpose"}
MOVES |= {"stage", "tile", "unstack"}  # Older versions of JAX spell these with the others.
SUMS = {"add", "cumsum", "reduce_sum"}
PRODUCTS = {"dot_general", "mul"}
_LINEAR = MOVES | SUMS | {"add_any", "neg", "scatter", "scatter-add", "select_n", "sub"}
_INCREASING = _LINEAR | SIGNS.keys() - {"abs"} | {"exp", "log", "log1p", "logistic", "sqrt", "tanh"}


# A choice of pieces is numbered by an int32.
_MOST_BITS = 30


def _shape(var: Any) -> tuple[int, ...]:
    return var.aval.shape


def _is_smooth_in_inputs(eqn: JaxprEqn) -> bool:
    real = (jnp.issubdtype(getattr(v.aval, "dtype", bool), jnp.floating) for v in eqn.outvars)
    return eqn.primitive.name not in STEPPED and any(real)


def _degree_of(eqn: JaxprEqn, degrees: list[float]) -> float:
    name, last = eqn.primitive.name, eqn.invars[-1]
    power = {"square": 2, "integer_pow": eqn.params.get("y")}.get(name)
    if name == "pow" and isinstance(last, Literal) and float(last.val).is_integer():
        power = int(last.val)
    if not _is_smooth_in_inputs(eqn):
        return math.inf
    if name in _LINEAR or name in SIGNS or (name == "div" and not degrees[1]):
        return max(degrees)
    if power is not None and power > 0:
        return power * degrees[0]
    return sum(degrees) if name in PRODUCTS else math.inf


def _degrees(jaxpr: Jaxpr) -> dict[Any, float]:
    """Of all that depends on the last argument, as a polynomial between its kinks."""
    found: dict[Any, float] = {jaxpr.invars[-1]: 1}
    for eqn in jaxpr.eqns:
        given = [0 if isinstance(v, Literal) else found.get(v, 0) for v in eqn.invars]
        if any(given):
            found.update(dict.fromkeys(eqn.outvars, _degree_of(eqn, given)))
    return found


def degree(function: Traced) -> float:
    """Its degree as a polynomial between its kinks, or inf if it is not written as one."""
    return max(_degrees(function.jaxpr).values())


def single_index(function: Traced) -> int | None:
    """The place of an affine number through which alone the last argument acts, if there is one."""
    jaxpr, degrees = function.jaxpr, _degrees(function.jaxpr)
    last_use = {
        v: place
        for place, eqn in enumerate(jaxpr.eqns)
        for v in eqn.invars
        if not isinstance(v, Literal) and v in degrees
    }
    awaited = last_use.get(jaxpr.invars[-1], 0)
    for place, eqn in enumerate(jaxpr.eqns):
        if not eqn.outvars or (first := eqn.outvars[0]) not in degrees:
            continue
        if degrees[first] > 1 or eqn.primitive.name in SIGNS:
            return None
        if awaited <= place and len(eqn.outvars) == 1 and math.prod(_shape(first)) == 1:
            return place
        awaited = max(awaited, *(last_use.get(v, 0) for v in eqn.outvars))
    return None


def index_at(function: Traced, place: int, *arguments: PyTree) -> Scalar:
    """The number that is computed at this place."""
    seen = []

    def note(here: int, eqn: JaxprEqn, given: list) -> list | None:
        if here != place:
            return None
        seen.extend(bind(function.jaxpr, eqn, given))
        return seen

    rerun(function, arguments, note)
    return seen[0].reshape(())


def with_index(function: Traced, place: int, index: Scalar, *arguments: PyTree) -> Scalar:
    """The result if that number were `index`."""
    aval: Any = function.jaxpr.eqns[place].outvars[0].aval
    given = [index.reshape(aval.shape).astype(aval.dtype)]
    return rerun(function, arguments, lambda here, *_: given if here == place else None)


def _sums_of_exponentials(jaxpr: Jaxpr) -> set:
    """A log-sum-exp takes the absolute value of one, which is no kink."""
    found: set = set()
    for eqn in jaxpr.eqns:
        name, given = (
            eqn.primitive.name,
            (not isinstance(v, Literal) and v in found for v in eqn.invars),
        )
        if name == "exp" or (name in MOVES | SUMS and all(given)):
            found.update(eqn.outvars)
    return found


def _kinks(jaxpr: Jaxpr) -> dict[int, tuple[int, int]]:
    """By place, how many kinks there are, and how many pieces each chooses from."""
    degrees, positive, found = _degrees(jaxpr), _sums_of_exponentials(jaxpr), {}
    sloped = {v for v in jaxpr.outvars if not isinstance(v, Literal)}
    for place, eqn in reversed(list(enumerate(jaxpr.eqns))):
        if sloped.isdisjoint(eqn.outvars) or not _is_smooth_in_inputs(eqn):
            continue
        sloped.update(v for v in eqn.invars if not isinstance(v, Literal))
        idle = (
            eqn.primitive.name == "abs" and eqn.outvars[0] in degrees and eqn.invars[0] in positive
        )
        if eqn.primitive.name in SIGNS and eqn.outvars[0] in degrees and not idle:
            lengths = [_shape(eqn.invars[0])[axis] for axis in eqn.params.get("axes", ())]
            found[place] = math.prod(_shape(eqn.outvars[0])), math.prod(lengths or [2])
    return found


def _sign_of(eqn: JaxprEqn, position: int) -> int:
    """That of the result's slope in one input, or 0 if it is not known."""
    name = eqn.primitive.name
    if name == "neg" or (name == "sub" and position):
        return -1
    if name == "mul" or (name == "div" and not position):
        other = eqn.invars[1 - position]
        return int(np.sign(other.val)) if isinstance(other, Literal) and not _shape(other) else 0
    return int(name in _INCREASING)


def norms(function: Traced) -> frozenset[int]:
    """The places of the square roots of quadratic sums."""
    degrees, eqns = _degrees(function.jaxpr), function.jaxpr.eqns
    sums = (e.outvars[0] for e in eqns if e.primitive.name in ("reduce_sum", "dot_general"))
    squares = [var for var in sums if degrees.get(var) == 2]
    return frozenset(
        place
        for place, eqn in enumerate(eqns)
        if eqn.primitive.name == "sqrt" and any(eqn.invars[0] is var for var in squares)
    )


def concave_kinks(function: Traced) -> frozenset[int]:
    """Of the minima that the result surely rises with, and the maxima and norms it falls with."""
    jaxpr, kinks, found = function.jaxpr, {*_kinks(function.jaxpr), *norms(function)}, set()
    signs = {v: 1 for v in jaxpr.outvars if not isinstance(v, Literal)}
    for place, eqn in reversed(list(enumerate(jaxpr.eqns))):
        seen = {signs[v] for v in eqn.outvars if v in signs}
        if not seen or not _is_smooth_in_inputs(eqn):
            continue
        sign = seen.pop() if len(seen) == 1 else 0
        if place in kinks and sign * SIGNS.get(eqn.primitive.name, 1) < 0:
            found.add(place)
        for position, v in enumerate(eqn.invars):
            if not isinstance(v, Literal):
                own = sign * _sign_of(eqn, position)
                signs[v] = own * (signs.get(v, own) == own)
    return frozenset(found)


def replace_kinks(
    function: Traced,
    places: Container[int],
    greatest: Callable[[int, Array], Array],
    *arguments: PyTree,
) -> Scalar:
    """With greatest(place, pieces) for the maximum of the rows of `pieces`.

    Minima are negated. For a norm, the one row is its square.
    """

    def visit(place: int, eqn: JaxprEqn, given: list) -> list | None:
        if place not in places:
            return None
        shape = _shape(eqn.outvars[0])
        if eqn.primitive.name == "sqrt":
            return [greatest(place, given[0].reshape(1, -1)).reshape(shape)]
        pieces, axes = pieces_of(eqn, given)
        rows = jnp.moveaxis(pieces, axes, range(len(axes))).reshape(-1, math.prod(shape))
        sign = SIGNS[eqn.primitive.name]
        return [sign * greatest(place, sign * rows).reshape(shape)]

    return rerun(function, arguments, visit)


def piece_count(function: Traced) -> float:
    """In how many ways a piece can be chosen at every kink."""
    bits = sum(count * math.log2(choices) for count, choices in _kinks(function.jaxpr).values())
    return round(2**bits) if bits < _MOST_BITS else math.inf


class Pieces(eqx.Module):
    """A function as the greatest of several that have fewer kinks.

    Each makes one fixed choice at every kink, and gives way to the function where it would exceed
    it. So those of a maximum of smooth functions are those functions.
    """

    function: Traced

    def _chosen(
        self, piece: Int[Array, ""], finish: Callable[[int, Array, Array], Array], arguments: tuple
    ) -> Scalar:
        """finish(place, chosen, pieces) gives each kink's result."""
        kinks, digits = _kinks(self.function.jaxpr), {}
        for place, (count, choices) in kinks.items():
            digits[place] = piece // choices ** np.arange(count, dtype=np.int32) % choices
            piece //= choices**count

        def choose(place: int, pieces: Array) -> Array:
            chosen = jnp.where(np.arange(len(pieces))[:, None] == digits[place], pieces, 0)
            return finish(place, jnp.sum(chosen, 0), pieces)

        return replace_kinks(self.function, kinks, choose, *arguments)

    def __call__(self, piece: Int[Array, ""], *arguments: PyTree) -> Scalar:
        """One of them. It gives way at the kinks, so that no NaN of its own has a derivative."""
        fixed, at = jax.lax.stop_gradient((self, arguments))
        own, whole = fixed._chosen(piece, lambda _, chosen, __: chosen, at), fixed.function(*at)
        below = own <= whole + FEW_ROUNDINGS * jnp.finfo(whole.dtype).eps * jnp.abs(whole)
        return self._chosen(
            piece, lambda _, chosen, pieces: jnp.where(below, chosen, jnp.max(pieces, 0)), arguments
        )

    def is_minorant(self, piece: Int[Array, ""], *arguments: Vector) -> Bool[Array, ""]:
        """If an affine function's pieces all grow with its maxima, it is their maximum."""

        def lifted(lifts: dict[int, Array]) -> Scalar:
            return self._chosen(piece, lambda at, x, _: x + lifts[at].astype(x.dtype), arguments)

        kinks, dtype = _kinks(self.function.jaxpr), arguments[-1].dtype
        slopes = jax.grad(lifted)({at: jnp.zeros(count, dtype) for at, (count, _) in kinks.items()})
        return jnp.all(jnp.concatenate(list(slopes.values())) >= 0)
