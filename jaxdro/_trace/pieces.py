"""A scalar function of a vector, taken apart: into the pieces of its kinks, or at one index."""

import math
from collections.abc import Callable, Container

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxdro._core.arrays import Scalar, Vector
from jaxdro._core.precision import FEW_ROUNDINGS
from jaxdro._core.versions import JaxprEqn
from jaxdro._trace import table
from jaxdro._trace.forms import forms_of
from jaxdro._trace.functions import LAST, Traced
from jaxdro._trace.kinks import Kink, kinks_of
from jaxdro._trace.walker import bind, evaluate, walk

# A choice of pieces is numbered by an int32.
_MOST_BITS = 30


def single_indices(function: Traced) -> list[int]:
    """The places of the affine numbers through which alone the last argument acts, in order."""
    jaxpr = function.jaxpr
    moving = function.moving(LAST)
    forms = forms_of(jaxpr, moving)

    def gates_after(place: int, eqn: JaxprEqn, gates: list[frozenset | None]) -> list:
        """Of the affine numbers so far, those that every path to the result has passed."""
        passed = [own for own in gates if own is not None]
        if not passed:
            return [None] * len(eqn.outvars)
        shared = frozenset.intersection(*passed)
        if len(eqn.outvars) == 1 and math.prod(table.shape(eqn.outvars[0])) == 1:
            (form,) = forms.results[place]
            if form.is_polynomial(1) and not form.hidden and table.is_real(eqn.outvars[0]):
                shared |= {place}
        return [shared] * len(eqn.outvars)

    inputs: list[frozenset | None] = [frozenset() if moves else None for moves in moving]
    (gates,) = walk(jaxpr, inputs, gates_after, lambda _: None)
    return sorted(gates or ())


def index_at(function: Traced, place: int, *arguments: PyTree) -> Scalar:
    """The number that is computed at this place."""
    seen = []

    def note(here: int, eqn: JaxprEqn, operands: list) -> list | None:
        if here != place:
            return None
        seen.extend(bind(function.jaxpr, eqn, operands))
        return seen

    evaluate(function.jaxpr, function.inputs(*arguments), note)
    return seen[0].reshape(())


def with_index(function: Traced, place: int, index: Scalar, *arguments: PyTree) -> Scalar:
    """The result if that number were `index`."""

    def replace(here: int, eqn: JaxprEqn, _: list) -> list | None:
        if here != place:
            return None
        (result,) = eqn.outvars
        return [index.reshape(table.shape(result)).astype(result.aval.dtype)]  # type: ignore[attr-defined]

    return evaluate(function.jaxpr, function.inputs(*arguments), replace)[0]


def replace_kinks(
    function: Traced,
    places: Container[int],
    greatest: Callable[[int, Float[Array, "choices count"]], Array],
    *arguments: PyTree,
) -> Scalar:
    """With greatest(place, pieces) for the maximum of the rows of `Kink.pieces`."""
    kinks = kinks_of(function)

    def replace(place: int, _: JaxprEqn, operands: list) -> list | None:
        if place not in places:
            return None
        kink = kinks[place]
        pieces = kink.pieces(operands)
        return [kink.sign * greatest(place, pieces.reshape(len(pieces), -1)).reshape(kink.shape)]

    return evaluate(function.jaxpr, function.inputs(*arguments), replace)[0]


def _maxima(function: Traced) -> dict[int, Kink]:
    return {place: kink for place, kink in kinks_of(function).items() if not kink.is_norm}


def piece_count(function: Traced) -> float:
    """In how many ways a piece can be chosen at every kink."""
    kinks = _maxima(function).values()
    bits = sum(math.prod(kink.shape) * math.log2(kink.choices) for kink in kinks)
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
        # The piece's number has one digit for each entry of each kink, in the base of its choices.
        digits = {}
        for place, kink in _maxima(self.function).items():
            count = math.prod(kink.shape)
            powers = kink.choices ** np.arange(count, dtype=np.int32)
            digits[place] = piece // powers % kink.choices
            piece //= kink.choices**count

        def choose(place: int, pieces: Array) -> Array:
            chosen = jnp.where(np.arange(len(pieces))[:, None] == digits[place], pieces, 0)
            return finish(place, jnp.sum(chosen, 0), pieces)

        return replace_kinks(self.function, digits, choose, *arguments)

    def __call__(self, piece: Int[Array, ""], *arguments: PyTree) -> Scalar:
        """One of them. It gives way at the kinks, so that no NaN of its own has a derivative."""
        fixed, at = jax.lax.stop_gradient((self, arguments))
        own = fixed._chosen(piece, lambda _, chosen, __: chosen, at)
        whole = fixed.function(*at)
        below = own <= whole + FEW_ROUNDINGS * jnp.finfo(whole.dtype).eps * jnp.abs(whole)

        def chosen_or_greatest(_: int, chosen: Array, pieces: Array) -> Array:
            # The slope of `jnp.max` is 0/0 if XLA computes the pieces twice and rounds them apart.
            greatest = jnp.take_along_axis(pieces, jnp.argmax(pieces, 0)[None], 0)[0]
            return jnp.where(below, chosen, greatest)

        return self._chosen(piece, chosen_or_greatest, arguments)

    def is_minorant(self, piece: Int[Array, ""], *arguments: Vector) -> Bool[Array, ""]:
        """If an affine function's pieces all grow with its maxima, it is their maximum."""

        def lifted(lifts: dict[int, Array]) -> Scalar:
            return self._chosen(piece, lambda at, x, _: x + lifts[at].astype(x.dtype), arguments)

        zeros = {
            place: jnp.zeros(math.prod(kink.shape), arguments[-1].dtype)
            for place, kink in _maxima(self.function).items()
        }
        return jnp.all(jnp.concatenate(list(jax.grad(lifted)(zeros).values())) >= 0)
