"""A trace in its plain form, which the many spellings of one function share.

Calls are opened, what is computed twice is computed once, and each kink is a maximum, a minimum, an
absolute value, a root or a sort. All other readers work on this form.
"""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from jaxdro._core.marks import is_sealed
from jaxdro._core.versions import Jaxpr, JaxprEqn, Literal, inner_jaxprs, without_dead_code
from jaxdro._trace import table
from jaxdro._trace.forms import VARIABLE, Form, forms_of, joined, of_called
from jaxdro._trace.functions import LAST, Moving, Traced, as_traced, trace
from jaxdro._trace.structure import key_of
from jaxdro._trace.switches import has_switches, with_maxima
from jaxdro._trace.table import Role
from jaxdro._trace.walker import bind, evaluate, once_for_each_trace

_SPELLS_KINKS = Role.KINK, Role.SORT, Role.SPECTRUM, Role.COMPARISON


@once_for_each_trace
def iterates(jaxpr: Jaxpr) -> bool:
    """Whether it holds a loop of unknown length, as a solver or an integrator does."""
    return any(
        eqn.primitive.name == "while" or any(map(iterates, inner_jaxprs(eqn))) for eqn in jaxpr.eqns
    )


def _is_own_solver(eqn: JaxprEqn) -> bool:
    return is_sealed(eqn) and any(map(iterates, inner_jaxprs(eqn)))


def _may_spell_kink(eqn: JaxprEqn) -> bool:
    if _is_own_solver(eqn):
        return False
    if any(may_have_kinks(body.jaxpr) for body in table.bodies(eqn)):
        return True
    role = table.known(eqn).role
    is_root = role is Role.POWER and table.exponent(eqn) == 0.5
    return role in _SPELLS_KINKS or is_root or eqn.primitive.name in ("clamp", "sign", "sqrt")


@once_for_each_trace
def may_have_kinks(jaxpr: Jaxpr) -> bool:
    """A quick test, which spares smooth functions the rest."""
    return any(map(_may_spell_kink, jaxpr.eqns))


def _plain_body(body: Traced, operands: Sequence[Form]) -> Form:
    moving = (False,) * len(body.constants) + tuple(form.degree > 0 for form in operands)
    form = plain_form(body.jaxpr, moving)
    return joined(forms_of(form.jaxpr, (False,) * len(form.constants) + moving).outputs)


def _is_opened(eqn: JaxprEqn, operands: Sequence[Form]) -> bool:
    """A checkpoint saves memory, a rule may mend a slope, and a branch may guard against NaN.

    So each stays unless it hides a kink, and the last two unless they are piecewise polynomial. One
    of our own solvers is thousands of equations that no reader has a use for.
    """
    if _is_own_solver(eqn):
        return False
    role = table.known(eqn).role
    moving = [form for form in operands if form.degree]
    if role is Role.CALL:
        return eqn.primitive.name == "jit" or (bool(moving) and _may_spell_kink(eqn))
    if role is Role.RULE and len(moving) == 1 and _may_spell_kink(eqn):
        inside = _plain_body(table.bodies(eqn)[0], operands)
        return inside.kinked and inside.degree < math.inf
    if role is Role.BRANCH and operands[0].degree and not eqn.effects:
        alone = [VARIABLE if form.degree else form for form in operands[1:]]
        return joined(of_called(eqn, [Form(), *alone])).degree < math.inf
    return False


def _identity(operand: Any) -> Hashable:
    if isinstance(operand, jax.Array) or jnp.ndim(operand):
        return id(operand)
    return jax.typeof(operand), key_of(operand)  # To Python, 0 is False.


class _Computed(NamedTuple):
    """An equation's results. It and its operands are kept alive, since keys hold their ids."""

    results: list
    eqn: JaxprEqn
    operands: list


def _opened(jaxpr: Jaxpr, moving: Moving, inputs: Sequence[Any], computed: dict) -> list:
    """Run with the calls opened. `computed` holds the equations so far, so that none repeats."""
    forms = forms_of(jaxpr, moving)

    def call(body: Traced, operands: Sequence[Any], known: Sequence[Form]) -> list:
        moves = (False,) * len(body.constants) + tuple(form.degree > 0 for form in known)
        return _opened(body.jaxpr, moves, body.inputs(*operands), computed)

    def replace(place: int, eqn: JaxprEqn, operands: list) -> Sequence[Any] | None:
        known = forms.operands[place]
        if not _is_opened(eqn, known):
            return None if eqn.effects else once(eqn, operands)
        if table.known(eqn).role is not Role.BRANCH:
            return call(table.bodies(eqn)[0], operands, known)
        branches = [call(body, operands[1:], known[1:]) for body in table.bodies(eqn)]
        return [lax.select_n(operands[0], *cases) for cases in zip(*branches, strict=True)]

    def once(eqn: JaxprEqn, operands: list) -> list:
        # Calls that compute the same may still differ in their rules.
        parameters = id(eqn) if inner_jaxprs(eqn) else key_of(list(eqn.params.items()))
        key = eqn.primitive, parameters, tuple(map(_identity, operands))
        if key not in computed:
            results = _respelled(eqn, operands) or bind(jaxpr, eqn, operands)
            computed[key] = _Computed(results, eqn, operands)
        return computed[key].results

    return evaluate(jaxpr, inputs, replace)


def _respelled(eqn: JaxprEqn, operands: Sequence[Any]) -> list | None:
    """One primitive for another that means the same."""
    name = eqn.primitive.name
    if name == "clamp":
        lower, x, upper = operands
        return [jnp.minimum(jnp.maximum(x, lower), upper)]
    if name == "pow" and table.exponent(eqn) == 0.5 and table.is_real(eqn.invars[0]):
        return [lax.sqrt(operands[0])]
    return None


class _Sorted(NamedTuple):
    """What was sorted, along which axis, and 1 if the greatest came first or else -1."""

    entries: Any
    axis: int
    sign: int


def _with_extremes(jaxpr: Jaxpr, _: Moving, inputs: Sequence[Any]) -> list:
    """The first or the last of what was sorted is a minimum or a maximum."""
    orders: dict[Any, _Sorted] = {}

    def extreme(entries: Any, axis: int, sign: int) -> Any:
        return (jnp.max if sign > 0 else jnp.min)(entries, axis, keepdims=True)

    def replace(_: int, eqn: JaxprEqn, operands: list) -> list | None:
        entry = table.known(eqn)
        if entry.role is Role.SORT and len(operands) == 1:
            axis = table.sorted_axis(eqn)
            orders[eqn.outvars[0]] = _Sorted(operands[0], axis, entry.sign)
            if eqn.params.get("k") == 1:
                greatest = extreme(operands[0], axis, 1)
                _, index = bind(jaxpr, eqn, operands)
                return [greatest, index]
        if eqn.primitive.name != "slice" or isinstance(eqn.invars[0], Literal):
            return None
        if eqn.invars[0] not in orders:
            return None
        entries, axis, sign = orders[eqn.invars[0]]
        start = eqn.params["start_indices"][axis]
        one_entry = (*entries.shape[:axis], 1, *entries.shape[axis + 1 :])
        is_one = table.shape(eqn.outvars[0]) == one_entry
        if is_one and start in (0, entries.shape[axis] - 1):
            return [extreme(entries, axis, sign if start == 0 else -sign)]
        return None

    return evaluate(jaxpr, inputs, replace)


def _rewritten(
    function: Traced, moving: Moving, run: Callable[[Jaxpr, Moving, Sequence[Any]], list]
) -> Traced:
    """The trace of `run`, without what its results do not need."""
    jaxpr = function.jaxpr
    flags = (False,) * len(function.constants) + moving
    types = [var.aval for var in jaxpr.invars[len(function.constants) :]]
    found = as_traced(jax.make_jaxpr(lambda *xs: run(jaxpr, flags, function.inputs(*xs)))(*types))
    return Traced(found.constants, without_dead_code(found.jaxpr, every_input=True), None)


@once_for_each_trace
def plain_form(jaxpr: Jaxpr, moving: Moving) -> Traced:
    """A function of the same inputs. Its constants are those of the calls that were opened."""
    found = _rewritten(Traced([], jaxpr, None), moving, functools.partial(_opened, computed={}))
    if has_switches(found.jaxpr):
        found = _rewritten(found, moving, with_maxima)
    if any(table.known(eqn).role is Role.SORT for eqn in found.jaxpr.eqns):
        found = _rewritten(found, moving, _with_extremes)
    return found


def plain(function: Traced, arrays: slice = LAST) -> Traced:
    """The same function in its plain form, for reading in these of its arguments' arrays."""
    found = plain_form(function.jaxpr, function.moving(arrays))
    constants = [*found.constants, *function.constants]
    return Traced(constants, found.jaxpr, function.structure, function.modes)


def plain_trace(function: Callable[..., Any], *examples: PyTree) -> Traced:
    """The plain form of a function, for reading in its last argument, which is an array."""
    return plain(trace(function, *examples))
