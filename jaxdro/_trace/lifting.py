"""A vector function with a variable in place of each entry of each of its kinks and norms.

Such an entry is a *node*, and so is each entry of the result. What a node is made from are its
*branches*: the arguments of a maximum, the entries under a norm, or the result itself. With the
variables in their places, no branch has a kink.
"""

import enum
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxdro._core.arrays import Vector, join
from jaxdro._core.matrices import safe_sqrt
from jaxdro._core.versions import Jaxpr, JaxprEqn, Literal
from jaxdro._trace import table
from jaxdro._trace.forms import form_of, forms_of
from jaxdro._trace.functions import Moving, Traced, pruned, trace
from jaxdro._trace.kinks import Kink, kinks_in
from jaxdro._trace.plain import plain
from jaxdro._trace.table import Role
from jaxdro._trace.walker import bind, evaluate

_LAST_TWO = slice(-2, None)


class Kind(enum.IntEnum):
    """How a node comes from its branches."""

    MAXIMUM = 0
    NORM = 1
    ROOT = 2  # Of one branch, which is a sum of squares that was not written as such.


class Family(NamedTuple):
    """So many nodes of one equation, each with so many branches."""

    kind: Kind
    nodes: int
    branches: int


class _UnderNorm(NamedTuple):
    """The variable y and the axes of sqrt(sum(y², axes))."""

    entries: Any
    axes: tuple[int, ...]


class _Evaluation(NamedTuple):
    """For each family, its branches; and for each but the result's, its nodes' values."""

    branches: list[Array]
    nodes: list[Array]


def _producers(jaxpr: Jaxpr) -> Callable[[Any], JaxprEqn | None]:
    made = {var: eqn for eqn in jaxpr.eqns for var in eqn.outvars}
    return lambda atom: None if isinstance(atom, Literal) else made.get(atom)


def _is_square(eqn: JaxprEqn) -> bool:
    if not eqn.invars or not table.is_real(eqn.invars[0]):
        return False
    if table.known(eqn).role is Role.POWER:
        return table.exponent(eqn) == 2
    return eqn.primitive.name == "mul" and eqn.invars[0] is eqn.invars[1]


def _without_rules(jaxpr: Jaxpr, moving: Moving, inputs: Sequence[Any]) -> list:
    """A rule of differentiation says nothing of values, so each call is opened."""
    forms = forms_of(jaxpr, moving)

    def replace(place: int, eqn: JaxprEqn, operands: list) -> list | None:
        moves = tuple(form.degree > 0 for form in forms.operands[place])
        is_polynomial = all(form.degree < math.inf for form in forms.results[place])
        is_call = table.known(eqn).role in (Role.CALL, Role.RULE)
        if not (is_call and any(moves) and is_polynomial):
            return None
        (body,) = table.bodies(eqn)
        flags = (False,) * len(body.constants) + moves
        return _without_rules(body.jaxpr, flags, body.inputs(*operands))

    return evaluate(jaxpr, inputs, replace)


def _with_squares_undone(jaxpr: Jaxpr, moving: Moving, inputs: Sequence[Any]) -> list:
    """The square of a norm or of an absolute value is no kink."""
    squares = {}
    kinks = kinks_in(jaxpr, moving)

    def replace(place: int, eqn: JaxprEqn, operands: list) -> list | None:
        if place in kinks and kinks[place].is_norm:
            squares[eqn.outvars[0]] = kinks[place].pieces(operands)[0]
        elif place in kinks and eqn.primitive.name == "abs":
            squares[eqn.outvars[0]] = operands[0] ** 2
        elif _is_square(eqn) and not isinstance(eqn.invars[0], Literal):
            return [squares[eqn.invars[0]]] if eqn.invars[0] in squares else None
        return None

    return evaluate(jaxpr, inputs, replace)


class Lifted:
    """Of function(fixed, x, step). Only kinks in the two vectors x and step count."""

    def __init__(self, function: Callable[[PyTree, Vector, Vector], Vector], *examples: PyTree):
        found = plain(trace(function, *examples), _LAST_TWO)
        for rewrite in (_without_rules, _with_squares_undone):
            found = _rewritten(found, rewrite, examples)
        self._function = found
        self.has_kinks_in_step = form_of(found).kinked
        self._kinks = kinks_in(found.jaxpr, found.moving(_LAST_TWO))
        producer = _producers(found.jaxpr)
        self._under_norms: dict[int, _UnderNorm] = {}
        for place, kink in self._kinks.items():
            under = _under_norm(kink, producer) if kink.is_norm else None
            if under is not None:
                self._under_norms[place] = under
        own = [self._family(place, kink) for place, kink in self._kinks.items()]
        self.families = (*own, Family(Kind.MAXIMUM, found.output_size(), 1))
        self.variables = sum(family.nodes for family in own)

    def _family(self, place: int, kink: Kink) -> Family:
        nodes = math.prod(kink.shape)
        if not kink.is_norm:
            return Family(Kind.MAXIMUM, nodes, kink.choices)
        if place not in self._under_norms:
            return Family(Kind.ROOT, nodes, 1)
        entries, axes = self._under_norms[place]
        return Family(Kind.NORM, nodes, math.prod(table.shape(entries)[axis] for axis in axes))

    def _run(self, arguments: tuple, t: Vector | None) -> _Evaluation:
        """The nodes take their values from t, unless that is None."""
        jaxpr = self._function.jaxpr
        inputs = self._function.inputs(*arguments)
        seen = dict(zip(jaxpr.invars, inputs, strict=True))
        branches: list[Array] = []
        nodes: list[Array] = []

        def replace(place: int, eqn: JaxprEqn, operands: list) -> list:
            results = lift(place, operands) if place in self._kinks else bind(jaxpr, eqn, operands)
            seen.update(zip(eqn.outvars, results, strict=True))
            return results

        def lift(place: int, operands: list) -> list:
            kink = self._kinks[place]
            family = self.families[len(nodes)]
            if family.kind is Kind.NORM:
                entries, axes = self._under_norms[place]
                own = jnp.moveaxis(seen[entries], axes, range(len(axes)))
            else:
                own = kink.pieces(operands)
            own = own.reshape(family.branches, family.nodes).T
            first = sum(map(len, nodes))
            branches.append(own.ravel())
            nodes.append(_node(family.kind, own) if t is None else t[first : first + family.nodes])
            dtype = kink.eqn.outvars[0].aval.dtype  # type: ignore[attr-defined]
            return [kink.sign * nodes[-1].reshape(kink.shape).astype(dtype)]

        (result,) = evaluate(jaxpr, inputs, replace)
        return _Evaluation([*branches, result], nodes)

    def by_family(self, fixed: PyTree, x: Vector, step: Vector, t: Vector) -> list[Array]:
        """Each family's branches, node by node, with t for the nodes that are not results."""
        return [own.astype(x.dtype) for own in self._run((fixed, x, step), t).branches]

    def nodes(self, fixed: PyTree, x: Vector, step: Vector) -> Vector:
        """The t with which the result is the function's own."""
        return join(x[:0], *self._run((fixed, x, step), None).nodes).astype(x.dtype)


def _rewritten(function: Traced, rewrite: Callable[..., list], examples: tuple) -> Traced:
    moving = function.moving(_LAST_TWO)

    def run(*arguments: PyTree) -> Array:
        return rewrite(function.jaxpr, moving, function.inputs(*arguments))[0]

    return plain(pruned(trace(run, *examples)), _LAST_TWO)


def _under_norm(kink: Kink, producer: Callable[[Any], JaxprEqn | None]) -> _UnderNorm | None:
    """None unless the norm is written as sqrt(sum(y², axes)) or sqrt(y·y)."""
    total = producer(kink.eqn.invars[0])
    if total is None or kink.eqn.primitive.name != "sqrt":
        return None
    first = total.invars[0]
    if total.primitive.name == "dot_general" and first is total.invars[1]:
        return _UnderNorm(first, (0,)) if len(table.shape(first)) == 1 and not kink.shape else None
    square = producer(first)
    if total.primitive.name == "reduce_sum" and square is not None and _is_square(square):
        return _UnderNorm(square.invars[0], total.params["axes"])
    return None


def _node(kind: Kind, branches: Float[Array, "nodes count"]) -> Vector:
    if kind is Kind.MAXIMUM:
        return jnp.max(branches, 1)
    squares = branches**2 if kind is Kind.NORM else branches
    return safe_sqrt(jnp.maximum(jnp.sum(squares, 1), 0))
