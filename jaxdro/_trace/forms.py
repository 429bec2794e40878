"""What a trace shows of how each of its variables depends on some inputs, which are said to move.

A form is a hint. Before a result is called exact, the user's own function must confirm it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from jaxdro._core.versions import Jaxpr, JaxprEqn, scan_layout
from jaxdro._trace import table
from jaxdro._trace.functions import LAST, Moving, Traced
from jaxdro._trace.table import Role
from jaxdro._trace.walker import once_for_each_trace, walk

_LINEAR = Role.MOVE, Role.SUM, Role.DIFFERENCE, Role.LINEAR
# A scan's carried degrees that still rise after so many turns have no bound that is of use.
_MOST_TURNS = 8


class Form(NamedTuple):
    """One variable's dependence on the moving inputs.

    Attributes:
        degree: As a polynomial between its kinks: 0 if it does not move, and inf if it is none.
        kinked: Whether it comes through a kink.
        hidden: Whether it comes through a derivative rule, or through a kink within a call.
        sloped: Whether a derivative reaches it.
        squares: Whether it is a sum of squares, whose root is a norm.
        positive: Whether it is a sum of exponentials, whose absolute value is no kink.
    """

    degree: float = 0
    kinked: bool = False
    hidden: bool = False
    sloped: bool = False
    squares: bool = False
    positive: bool = False

    def is_polynomial(self, degree: float) -> bool:
        """Whether it is one polynomial, of at most this degree."""
        return self.degree <= degree and not self.kinked


CONSTANT = Form()
VARIABLE = Form(degree=1, sloped=True)


class Forms(NamedTuple):
    """For each equation, those of its operands and of its results; and those of the outputs."""

    operands: list[list[Form]]
    results: list[list[Form]]
    outputs: list[Form]


def joined(forms: Sequence[Form]) -> Form:
    """The form of any linear combination."""
    return Form(
        degree=max((form.degree for form in forms), default=0),
        kinked=any(form.kinked for form in forms),
        hidden=any(form.hidden for form in forms),
        sloped=any(form.sloped for form in forms),
    )


def is_kink(eqn: JaxprEqn, operands: Sequence[Form]) -> bool:
    """Whether it takes the greatest or the least of real pieces that move."""
    if table.known(eqn).role is not Role.KINK or not table.is_real(eqn.invars[0]):
        return False
    return joined(operands).sloped and not (eqn.primitive.name == "abs" and operands[0].positive)


def is_norm(eqn: JaxprEqn, operands: Sequence[Form]) -> bool:
    """Whether it is the root of a sum of squares, or the modulus of a complex number."""
    if eqn.primitive.name == "abs":
        return table.is_complex(eqn.invars[0]) and operands[0].sloped
    return eqn.primitive.name == "sqrt" and operands[0].squares and table.is_real(eqn.invars[0])


def _degree(eqn: JaxprEqn, operands: Sequence[Form]) -> float:
    role = table.known(eqn).role
    degrees = [form.degree for form in operands]
    if role in _LINEAR or is_kink(eqn, operands):
        return max(degrees)
    if role is Role.PRODUCT:
        return sum(degrees)
    if role is Role.QUOTIENT and not any(degrees[1:]):
        return degrees[0]
    if role is Role.SOLVE and not any(degrees[:-1]):
        return degrees[-1]
    if role is Role.POWER:
        power = table.exponent(eqn) or 0
        if power > 0 and power % 1 == 0:
            return power * degrees[0]
    return math.inf


def _is_sum_of_squares(eqn: JaxprEqn, operands: Sequence[Form]) -> bool:
    """A product of two moving factors counts, since x·Q·x is written so."""
    role = table.known(eqn).role
    moving = [form for form in operands if form.sloped]
    if role is Role.POWER:
        return table.exponent(eqn) == 2
    if role is Role.PRODUCT and len(moving) > 1:
        return True
    if role is Role.SUM:  # A constant term rounds the cone's tip.
        return all(form.squares for form in operands)
    scales = role in (Role.MOVE, Role.PRODUCT) or (role is Role.QUOTIENT and not operands[1].sloped)
    return scales and all(form.squares for form in moving)


def _of_body(body: Traced, operands: Sequence[Form]) -> list[Form]:
    return _walk(body.jaxpr, [CONSTANT] * len(body.constants) + list(operands)).outputs


def _of_scan(eqn: JaxprEqn, operands: Sequence[Form]) -> list[Form]:
    """What is carried takes the join of its forms at all turns."""
    (body,) = table.bodies(eqn)
    first, count = scan_layout(eqn)
    given = [joined([form]) for form in operands]
    for _ in range(_MOST_TURNS):
        results = _of_body(body, given)
        before = given[first : first + count]
        carried = [joined(pair) for pair in zip(before, results[:count], strict=True)]
        if carried == before:
            return [*carried, *results[count:]]
        given[first : first + count] = carried
    return [joined([*given, *results])._replace(degree=math.inf)] * len(results)


def of_called(eqn: JaxprEqn, operands: Sequence[Form]) -> list[Form]:
    """The results of a call, by what it computes, whatever a rule says of its derivatives."""
    role = table.known(eqn).role
    if role is Role.SCAN:
        return _of_scan(eqn, operands)
    if role is not Role.BRANCH:
        return _of_body(table.bodies(eqn)[0], operands)
    index, *given = operands
    branches = [_of_body(body, given) for body in table.bodies(eqn)]
    return [joined([index, *forms]) for forms in zip(*branches, strict=True)]


def _of_results(eqn: JaxprEqn, operands: Sequence[Form]) -> list[Form]:
    whole = joined(operands)
    entry = table.known(eqn)
    if not whole.degree:
        return [CONSTANT] * len(eqn.outvars)
    if entry.role is Role.RULE:  # Its rule may give a slope to any result.
        results = [joined([form]) for form in of_called(eqn, operands)]
        return [form._replace(hidden=True, sloped=whole.sloped) for form in results]
    if entry.body:
        return [
            form._replace(hidden=form.hidden or form.kinked) for form in of_called(eqn, operands)
        ]
    adds_positives = entry.role in (Role.MOVE, Role.SUM) and all(f.positive for f in operands)
    smooth = whole._replace(
        degree=_degree(eqn, operands),
        kinked=whole.kinked or is_kink(eqn, operands),
        squares=whole.sloped and _is_sum_of_squares(eqn, operands),
        positive=entry.role is Role.EXPONENTIAL or adds_positives,
    )
    stepped = whole._replace(degree=math.inf, sloped=False)
    return [smooth if table.carries_slope(eqn, result) else stepped for result in eqn.outvars]


def _walk(jaxpr: Jaxpr, inputs: Sequence[Form]) -> Forms:
    found = Forms([], [], [])

    def visit(_: int, eqn: JaxprEqn, operands: list[Form]) -> list[Form]:
        found.operands.append(operands)
        found.results.append(_of_results(eqn, operands))
        return found.results[-1]

    return found._replace(outputs=walk(jaxpr, inputs, visit, lambda _: CONSTANT))


@once_for_each_trace
def forms_of(jaxpr: Jaxpr, moving: Moving) -> Forms:
    """Those of all its variables."""
    return _walk(jaxpr, [VARIABLE if moves else CONSTANT for moves in moving])


def form_of(function: Traced, arrays: slice = LAST) -> Form:
    """That of its result, in these of its arguments' arrays."""
    return joined(forms_of(function.jaxpr, function.moving(arrays)).outputs)


def forms_for_degrees(function: Traced, degrees: Sequence[float]) -> list[Form]:
    """Those of its results, if its last arguments' arrays count for these degrees."""
    inputs = [CONSTANT] * (len(function.jaxpr.invars) - len(degrees))
    inputs += [VARIABLE._replace(degree=degree) if degree else CONSTANT for degree in degrees]
    return _walk(function.jaxpr, inputs).outputs
