"""Kinks that only keep an exponential from overflowing.

In max(z, 0) + log1p(exp(−|z|)), or a log-sum-exp that is written out, the kinks undo each other.
The pieces of such a function overflow. Where they tie, JAX's rules do not give its true slope.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxdro._core.versions import JaxprEqn
from jaxdro._trace import polynomials, table
from jaxdro._trace.functions import LAST, Traced
from jaxdro._trace.kinks import kinks_of
from jaxdro._trace.pieces import replace_kinks
from jaxdro._trace.plain import plain_trace
from jaxdro._trace.switches import kink_boundaries
from jaxdro._trace.table import Role
from jaxdro._trace.walker import walk_back

_SHIFTS = Role.MOVE, Role.SUM, Role.DIFFERENCE, Role.QUOTIENT


class _Use(NamedTuple):
    """Whether a variable shifts an exponent, and whether it reaches the result past all of them."""

    in_exponent: bool
    outside: bool


def _either(first: _Use, second: _Use) -> _Use:
    return _Use(first.in_exponent or second.in_exponent, first.outside or second.outside)


def _uses(function: Traced) -> dict[int, _Use]:
    found = {}

    def visit(place: int, eqn: JaxprEqn, after: _Use) -> list[_Use]:
        found[place] = after
        role = table.known(eqn).role
        shifts = role in _SHIFTS or eqn.primitive.name == "mul"
        use = _Use(after.in_exponent and shifts, after.outside)
        return [_Use(True, False) if role is Role.EXPONENTIAL else use] * len(eqn.invars)

    walk_back(function.jaxpr, _Use(in_exponent=False, outside=True), visit, _either)
    return found


def _guards(function: Traced) -> dict[int, bool]:
    """By place, whether a tie goes to the first piece. Kinks that coincide take the same side."""
    kinks = {place: kink for place, kink in kinks_of(function).items() if not kink.is_norm}
    uses = _uses(function)
    leaders = [place for place in kinks if uses[place].in_exponent]
    boundaries = kink_boundaries(function.jaxpr, function.moving(LAST)) if leaders else {}
    guards: dict[int, bool] = {}
    for leader in leaders:
        ratios = {leader: 1.0}
        for place in boundaries.keys() & kinks.keys():
            ratio = polynomials.ratio(boundaries[place], boundaries.get(leader, {}))
            if ratio:
                ratios[place] = ratio
        if any(uses[place].outside for place in ratios):
            guards |= {place: kinks[place].sign * ratio > 0 for place, ratio in ratios.items()}
    return guards


def without_guards(function: Traced, *examples: PyTree) -> Traced:
    """A scalar function in plain form, in which each such kink merely looks up its piece."""
    guards = _guards(function)
    if not guards:
        return function

    def looked_up(place: int, pieces: Array) -> Array:
        ordered = pieces if guards[place] else pieces[::-1]
        chosen = jnp.arange(len(ordered))[:, None] == jnp.argmax(ordered, 0)
        return jnp.sum(jnp.where(chosen, ordered, 0), 0)

    return plain_trace(lambda *given: replace_kinks(function, guards, looked_up, *given), *examples)
