"""Runs a trace equation by equation, so that some can be replaced."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, PyTree

from jaxdro._core.functions import Traced, trace
from jaxdro._core.versions import jaxpr_of
from jaxdro._numerics.equations import bind, body_of

Visit = Callable[[int, JaxprEqn, list], Sequence[Any] | None]
"""(place, equation, inputs) -> outputs in place of its own, or None."""


def evaluate(jaxpr: Jaxpr, inputs: Sequence[Any], visit: Visit) -> list:
    """Run a trace on its constants and arguments, with some equations replaced."""
    env = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atoms: Sequence[Any]) -> list:
        return [atom.val if isinstance(atom, Literal) else env[atom] for atom in atoms]

    for place, eqn in enumerate(jaxpr.eqns):
        found = visit(place, eqn, given := read(eqn.invars))
        env.update(zip(eqn.outvars, found or bind(jaxpr, eqn, given), strict=True))
    return read(jaxpr.outvars)


def rerun(function: Traced, arguments: tuple, visit: Visit) -> Any:
    """`evaluate` for a function with one result."""
    return evaluate(function.jaxpr, [*function.constants, *jax.tree.leaves(arguments)], visit)[0]


def _open_calls(_: int, eqn: JaxprEqn, given: list) -> list | None:
    name = eqn.primitive.name
    if name == "jit":
        return evaluate(
            eqn.params["jaxpr"].jaxpr, [*eqn.params["jaxpr"].consts, *given], _open_calls
        )
    body = None if name == "scan" else body_of(eqn)
    return body and evaluate(body[0], [*body[1], *given], _open_calls)


def flat_trace(function: Callable[..., Array], *examples: PyTree) -> Traced:
    """The trace with its calls opened, and without what the result does not need."""
    outer = trace(function, *examples)
    flat = trace(lambda *arguments: rerun(outer, arguments, _open_calls), *examples)
    whole = flat.jaxpr
    unused = jaxpr_of(whole, [*whole.constvars, *whole.invars], whole.eqns, whole.outvars)
    needed = dce_jaxpr(unused, [True], instantiate=True)[0]
    return trace(
        lambda *rest: jax.core.eval_jaxpr(needed, [], *flat.constants, *jax.tree.leaves(rest))[0],
        *examples,
    )
