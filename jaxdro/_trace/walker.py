"""The walk over a trace's equations, forwards or backwards, with any fact for each variable."""

import functools
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

from jaxdro._core.versions import Jaxpr, JaxprEqn, Literal, jaxpr_of, run_jaxpr

Fact = TypeVar("Fact")
Found = TypeVar("Found")

Visit = Callable[[int, JaxprEqn, list[Fact]], Sequence[Fact]]
"""(place, equation, the operands' facts) -> the results' facts."""
Replace = Callable[[int, JaxprEqn, list], Sequence[Any] | None]
"""(place, equation, operands) -> results in place of its own, or None."""


def _value(literal: Literal) -> Any:
    return literal.val


def walk(
    jaxpr: Jaxpr,
    inputs: Sequence[Fact],
    visit: Visit[Fact],
    of_literal: Callable[[Literal], Fact] = _value,
) -> list[Fact]:
    """The facts of the outputs, from those of the inputs."""
    facts = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atoms: Sequence[Any]) -> list[Fact]:
        return [of_literal(atom) if isinstance(atom, Literal) else facts[atom] for atom in atoms]

    for place, eqn in enumerate(jaxpr.eqns):
        facts.update(zip(eqn.outvars, visit(place, eqn, read(eqn.invars)), strict=True))
    return read(jaxpr.outvars)


def walk_back(
    jaxpr: Jaxpr,
    of_output: Fact,
    visit: Callable[[int, JaxprEqn, Fact], Sequence[Fact]],
    merge: Callable[[Fact, Fact], Fact],
) -> None:
    """Visit the equations that the outputs need. `merge` joins the facts of a variable's uses."""
    facts: dict[Any, Fact] = {}

    def note(atoms: Sequence[Any], found: Sequence[Fact]) -> None:
        for atom, fact in zip(atoms, found, strict=True):
            if not isinstance(atom, Literal):
                facts[atom] = merge(facts[atom], fact) if atom in facts else fact

    note(jaxpr.outvars, [of_output] * len(jaxpr.outvars))
    for place, eqn in reversed(list(enumerate(jaxpr.eqns))):
        uses = [facts[result] for result in eqn.outvars if result in facts]
        if uses:
            of_results = functools.reduce(merge, uses)
            note(eqn.invars, visit(place, eqn, of_results))


def bind(jaxpr: Jaxpr, eqn: JaxprEqn, operands: Sequence[Any]) -> list:
    """Evaluate one of its equations."""
    pairs = zip(eqn.invars, operands, strict=True)
    named = {atom: operand for atom, operand in pairs if not isinstance(atom, Literal)}
    return run_jaxpr(jaxpr_of(jaxpr, list(named), [eqn], eqn.outvars), *named.values())


def evaluate(jaxpr: Jaxpr, inputs: Sequence[Any], replace: Replace) -> list:
    """Run a trace, with some equations replaced."""

    def visit(place: int, eqn: JaxprEqn, operands: list) -> Sequence[Any]:
        return replace(place, eqn, operands) or bind(jaxpr, eqn, operands)

    return walk(jaxpr, inputs, visit)


def once_for_each_trace(read: Callable[..., Found]) -> Callable[..., Found]:
    """Remember read(jaxpr, *options) for as long as the jaxpr lives."""
    memory: weakref.WeakKeyDictionary[Jaxpr, dict] = weakref.WeakKeyDictionary()

    @functools.wraps(read)
    def remembered(jaxpr: Jaxpr, *options: Hashable) -> Found:
        found = memory.setdefault(jaxpr, {})
        if options not in found:
            found[options] = read(jaxpr, *options)
        return found[options]

    return remembered
