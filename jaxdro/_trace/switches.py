"""Finds the kinks that are written with a comparison or a sign, and writes them as maxima.

Such a value is A where some function c is above 0, and B elsewhere. c is 0 on the boundary between
the two, and is called `boundary` here. If A − B = k·c, and k does not move, the value is
continuous, and equals s·max(s·A, s·B) for s = sign k. To see that, entrywise arithmetic is followed
as polynomials in whatever else the trace computes.

In a chain of such choices, B has kinks of its own. If those lie where c is below 0, then
A − B = k·c need hold only above it, and the value is B + k·max(c, 0).
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdro._core.versions import Jaxpr, JaxprEqn, Literal
from jaxdro._trace import polynomials, table
from jaxdro._trace.forms import forms_of, joined
from jaxdro._trace.functions import Moving
from jaxdro._trace.polynomials import Polynomial
from jaxdro._trace.table import Role
from jaxdro._trace.walker import bind, walk

# A longer polynomial counts as one unknown, so that powers of sums cannot swell.
_MOST_TERMS = 64
_ARITHMETIC = {
    "add": polynomials.add,
    "sub": polynomials.subtract,
    "neg": polynomials.negate,
    "mul": polynomials.multiply,
    "square": lambda x: polynomials.multiply(x, x),
    "not": lambda x: polynomials.subtract(polynomials.constant(1), x),
}
_COPIES = "convert_element_type", "copy", "copy_p", "stage"


class _Term(NamedTuple):
    """A value. If a `switch` decides it, its polynomial is one unknown."""

    value: Any
    polynomial: Polynomial
    switch: "_Switch | None" = None


class _Switch(NamedTuple):
    """What a value is where `boundary` is above 0, and where it is below."""

    boundary: Polynomial
    above: _Term
    below: _Term


class _Unknown(NamedTuple):
    """`switch` holds the pieces of a kink that was found here."""

    value: Any
    moves: bool
    switch: _Switch | None


def _as_number(term: _Term) -> float | None:
    """Its value, if it is a constant. The constant monomial is ()."""
    return term.polynomial.get((), 0) if term.polynomial.keys() <= {()} else None


def _filled(like: Any, number: float) -> _Term:
    return _Term(jnp.full_like(like, number), polynomials.constant(number))


def _is_copy(eqn: JaxprEqn) -> bool:
    """Whether each entry keeps its value, and its place if it has one."""
    if eqn.primitive.name == "broadcast_in_dim":
        return not table.shape(eqn.invars[0])
    if eqn.primitive.name not in _COPIES:
        return False
    return table.is_real(eqn.outvars[0]) or not table.is_real(eqn.invars[0])


class _Reader:
    """One walk, with the unknowns that it has met, and by place what is 0 on each kink."""

    def __init__(self, jaxpr: Jaxpr, moving: Moving) -> None:
        self._jaxpr = jaxpr
        self._moving = moving
        self._forms = forms_of(jaxpr, moving)
        self._unknowns: list[_Unknown] = []
        self._reciprocals: dict[tuple, Polynomial] = {}
        self.boundaries: dict[int, Polynomial] = {}

    def run(self, *inputs: Any) -> list:
        terms = [self._unknown(x, moves) for x, moves in zip(inputs, self._moving, strict=True)]
        return [term.value for term in walk(self._jaxpr, terms, self._visit, self._literal)]

    def _unknown(self, value: Any, moves: bool, switch: _Switch | None = None) -> _Term:
        self._unknowns.append(_Unknown(value, moves, switch))
        return _Term(value, polynomials.unknown(len(self._unknowns) - 1))

    def _literal(self, literal: Literal) -> _Term:
        number = table.number(literal)
        if number is None or not math.isfinite(number):
            return self._unknown(literal.val, False)
        return _Term(literal.val, polynomials.constant(number))

    def _moves(self, polynomial: Polynomial) -> bool:
        return any(self._unknowns[number].moves for monomial in polynomial for number in monomial)

    def _reciprocal(self, term: _Term) -> Polynomial:
        if number := _as_number(term):
            return polynomials.constant(1 / number)
        key = tuple(sorted(term.polynomial.items()))
        if key not in self._reciprocals:
            inverse = self._unknown(jnp.reciprocal(term.value), self._moves(term.polynomial))
            self._reciprocals[key] = inverse.polynomial
        return self._reciprocals[key]

    def _polynomial(self, eqn: JaxprEqn, operands: Sequence[_Term]) -> Polynomial | None:
        """That of the result, if the equation is entrywise arithmetic."""
        name = eqn.primitive.name
        given = [term.polynomial for term in operands]
        if name in _ARITHMETIC:
            return _ARITHMETIC[name](*given)  # type: ignore[operator]
        if name == "integer_pow" and eqn.params["y"] == 2:
            return polynomials.multiply(given[0], given[0])
        if name == "div" and table.is_real(eqn.outvars[0]):
            return polynomials.multiply(given[0], self._reciprocal(operands[1]))
        return given[0] if _is_copy(eqn) else None

    def _apply(self, eqn: JaxprEqn, operands: Sequence[_Term], moves: bool) -> list[_Term]:
        if eqn.primitive.name == "select_n" and (index := _as_number(operands[0])) in (0, 1):
            return [operands[2 if index else 1]]
        values = bind(self._jaxpr, eqn, [term.value for term in operands])
        polynomial = self._polynomial(eqn, operands)
        if polynomial is None or len(polynomial) > _MOST_TERMS:
            return [self._unknown(value, moves) for value in values]
        return [_Term(values[0], polynomial)]

    def _new_switch(self, eqn: JaxprEqn, operands: Sequence[_Term], value: Any) -> _Switch | None:
        entry = table.known(eqn)
        if eqn.primitive.name == "sign" and table.is_real(eqn.invars[0]):
            return _Switch(operands[0].polynomial, _filled(value, 1), _filled(value, -1))
        if entry.role is Role.COMPARISON and table.is_real(eqn.invars[0]):
            greater, lesser = operands if entry.sign > 0 else reversed(operands)
            boundary = polynomials.subtract(greater.polynomial, lesser.polynomial)
            return _Switch(boundary, _filled(value, 1), _filled(value, 0))
        return None

    def _passed_switch(self, eqn: JaxprEqn, operands: Sequence[_Term]) -> _Switch | None:
        """The equation on each side of the first boundary that decides any of its operands."""
        boundaries = [term.switch.boundary for term in operands if term.switch is not None]
        name = eqn.primitive.name
        if not boundaries or not (name in (*_ARITHMETIC, "div", "select_n") or _is_copy(eqn)):
            return None

        def side(term: _Term, sign: int) -> _Term:
            if term.switch is None:
                return term
            factor = polynomials.ratio(term.switch.boundary, boundaries[0])
            if factor is None:
                return term
            return term.switch.above if sign * factor > 0 else term.switch.below

        (above,) = self._apply(eqn, [side(term, 1) for term in operands], True)
        (below,) = self._apply(eqn, [side(term, -1) for term in operands], True)
        return _Switch(boundaries[0], above, below)

    def _value_of(self, polynomial: Polynomial) -> Any:
        return sum(
            coefficient * math.prod(self._unknowns[number].value for number in monomial)
            for monomial, coefficient in polynomial.items()
        )

    def _fixed_factor(self, jump: Polynomial, boundary: Polynomial) -> Polynomial | None:
        factor = polynomials.divide(jump, boundary)
        return factor if factor and not self._moves(factor) else None

    def _as_maximum(self, switch: _Switch) -> _Term | None:
        """s·max(s·A, s·B), if A − B = k·c."""
        above = switch.above
        below = switch.below
        jump = polynomials.subtract(above.polynomial, below.polynomial)
        factor = self._fixed_factor(jump, switch.boundary)
        if factor is None:
            return None
        if factor.keys() == {()}:
            extreme = jnp.maximum if factor[()] > 0 else jnp.minimum
            value = extreme(above.value, below.value)
        else:
            dtype = jnp.result_type(above.value)
            sign = jnp.where(self._value_of(factor) >= 0, 1, -1).astype(dtype)
            value = sign * jnp.maximum(sign * above.value, sign * below.value)
        return self._unknown(value, True, switch)

    def _where_positive(self, polynomial: Polynomial, boundary: Polynomial) -> Polynomial:
        """Where `boundary` is above 0: each kink that lies elsewhere is replaced by its piece."""

        def replace(number: int) -> Polynomial:
            switch = self._unknowns[number].switch
            sign = (
                0 if switch is None else polynomials.sign_where_positive(switch.boundary, boundary)
            )
            if switch is None or not sign:
                return polynomials.unknown(number)
            piece = switch.above if sign > 0 else switch.below
            return self._where_positive(piece.polynomial, boundary)

        return polynomials.substitute(polynomial, replace)

    def _as_further_bend(self, switch: _Switch) -> _Term | None:
        """B + k·max(c, 0), if A − B = k·c where c is above 0. Both sides are tried as A."""
        mirrored = _Switch(polynomials.negate(switch.boundary), switch.below, switch.above)
        for boundary, above, below in (switch, mirrored):
            jump = polynomials.subtract(above.polynomial, below.polynomial)
            factor = self._fixed_factor(self._where_positive(jump, boundary), boundary)
            if factor is not None:
                rise = self._value_of(boundary).astype(jnp.result_type(below.value))
                pieces = _Switch(boundary, _Term(rise, boundary), _filled(rise, 0))
                bend = self._unknown(jnp.maximum(rise, 0), True, pieces)
                added = polynomials.multiply(factor, bend.polynomial)
                value = below.value + self._value_of(added).astype(rise.dtype)
                return _Term(value, polynomials.add(below.polynomial, added))
        return None

    def _visit(self, place: int, eqn: JaxprEqn, operands: list[_Term]) -> list[_Term]:
        moves = joined(self._forms.operands[place]).degree > 0
        if eqn.primitive.name in ("abs", "max", "min"):
            other = operands[1].polynomial if len(operands) > 1 else {}
            self.boundaries[place] = polynomials.subtract(operands[0].polynomial, other)
        results = self._apply(eqn, operands, moves)
        if not moves or len(results) != 1:
            return results
        (result,) = results
        switch = self._new_switch(eqn, operands, result.value) or self._passed_switch(eqn, operands)
        if switch is not None and table.is_real(eqn.outvars[0]):
            kink = self._as_maximum(switch) or self._as_further_bend(switch)
            if kink is not None:
                return [kink]
        return [result._replace(switch=switch or result.switch)]


def has_switches(jaxpr: Jaxpr) -> bool:
    """Whether it compares floats or takes a sign."""
    return any(
        table.is_real(eqn.invars[0])
        for eqn in jaxpr.eqns
        if eqn.primitive.name == "sign" or table.known(eqn).role is Role.COMPARISON
    )


def with_maxima(jaxpr: Jaxpr, moving: Moving, inputs: Sequence[Any]) -> list:
    """Run a trace whose calls are open, with its continuous switches as maxima."""
    return _Reader(jaxpr, moving).run(*inputs)


def kink_boundaries(jaxpr: Jaxpr, moving: Moving) -> dict[int, Polynomial]:
    """By place, what is 0 on each kink of two pieces: its first operand, less any second."""
    reader = _Reader(jaxpr, moving)
    jax.make_jaxpr(reader.run)(*(var.aval for var in jaxpr.invars))
    return reader.boundaries
