"""Convex inequalities with kinks, restated as smooth ones in more variables.

Each absolute value, maximum, minimum and norm becomes a variable t, with inequalities that hold t
beyond its pieces. That changes no solution, so long as the outer functions grow with t.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jaxtyping import Array, Bool, Float

from jaxdro._core.arrays import Scalar, Vector, join
from jaxdro._core.functions import Traced
from jaxdro._core.matrices import safe_sqrt
from jaxdro._numerics.convex.optimality import accuracy
from jaxdro._numerics.equations import SIGNS, bind, pieces_of
from jaxdro._numerics.forms import MOVES, PRODUCTS, SUMS
from jaxdro._numerics.interpreter import flat_trace, rerun

# What keeps a function convex in t, if it grows with t. A kink under a logarithm, say, is a guard.
_CONVEX = MOVES | SUMS | {"exp", "integer_pow", "neg", "pow", "select_n", "square", "sub", *SIGNS}
# A cone's tip is rounded by so many tolerances. Nearer to it, rounding hides the multipliers.
_TIP = 4


def _outer_kinks(jaxpr: Jaxpr) -> frozenset[int]:
    """The kinks that reach the result through convex operations alone, by their place."""
    operands = {}
    squares: set = set()
    varying: set = set(jaxpr.invars)
    for index, eqn in enumerate(jaxpr.eqns):
        name = eqn.primitive.name
        own = operands[index] = [
            v for v in eqn.invars if not isinstance(v, Literal) and v in varying
        ]
        varying.update(eqn.outvars if own else ())
        squared = name == "square" or eqn.params.get("y") == 2 or (name in PRODUCTS and own[1:])
        summed = name in MOVES | SUMS | PRODUCTS | {"div"} and squares.issuperset(own)
        if own and (squared or (summed and (name != "add" or own[1:]))):
            squares.update(eqn.outvars)

    blocked: set = set()
    kinks, used = set(), {v for v in jaxpr.outvars if not isinstance(v, Literal)}
    for index, eqn in reversed(list(enumerate(jaxpr.eqns))):
        name, own = eqn.primitive.name, operands[index]
        if not own or used.isdisjoint(eqn.outvars):
            continue
        used.update(own)
        is_norm = name == "sqrt" and own[0] in squares
        scales = name in PRODUCTS or (name == "div" and own[0] is eqn.invars[0])
        convex = name in _CONVEX or is_norm or (scales and len(set(own)) == 1)
        if not convex or not blocked.isdisjoint(eqn.outvars):
            blocked.update(own)
        elif name in SIGNS or is_norm:
            kinks.add(index)
    return frozenset(kinks)


class _Kink(NamedTuple):
    """Its variables at u = 0, and whether the functions grow with them."""

    start: Array
    grows: Bool[Array, "..."]


def _run(
    function: Traced,
    places: frozenset[int],
    x: Vector,
    variable: Callable[[int, Array], Any],
    tip: Scalar | float = 0.0,
) -> tuple[Vector, list[Array], list[Array]]:
    """The functions, each kink's inequalities, and its variables.

    variable(number, value) gives the variables of a kink with that value, and where to use them.
    Those of a minimum are negated, so that all are upper bounds.
    """
    jaxpr, rows, variables = function.jaxpr, [], []  # type: ignore[var-annotated]

    def lift(place: int, eqn: JaxprEqn, given: list) -> list | None:
        if place not in places:
            return None
        sign = SIGNS.get(eqn.primitive.name, 1)
        exact = sign * _safely(jaxpr, eqn, given)
        t, grows = variable(len(variables), exact)
        variables.append(t)
        rows.append(_beyond(eqn, given, t, grows, tip))
        return [sign * jnp.where(grows, t, exact)]

    return rerun(function, (x,), lift), rows, variables


def _safely(jaxpr: Jaxpr, eqn: JaxprEqn, given: list) -> Array:
    """The kink's own value, with a finite slope."""
    if eqn.primitive.name != "sqrt":
        return bind(jaxpr, eqn, given)[0]
    return safe_sqrt(jnp.maximum(given[0], 0))


def _beyond(eqn: JaxprEqn, given: list, t: Array, grows: Array, tip: Scalar | float) -> Vector:
    """Inequalities that hold t beyond the pieces. A variable that is not used is held near 1."""
    axes: tuple[int, ...] = (0,)
    if eqn.primitive.name == "sqrt":
        # Unlike ‖y‖ ≤ t, this is smooth at y = 0; and unlike ‖y‖² ≤ t², it is convex.
        rows = jnp.stack([(given[0] + tip**2) / jnp.where(t > 0, t, jnp.nan) - t, -t])
    else:
        pieces, axes = pieces_of(eqn, given)
        rows = SIGNS[eqn.primitive.name] * pieces - jnp.expand_dims(t, axes)
    idle = jnp.expand_dims((t - 1) ** 2 - 0.25, axes)
    return jnp.where(jnp.expand_dims(grows, axes) & (rows != -jnp.inf), rows, idle).ravel()


class _Lifted(eqx.Module):
    """The functions and the kinks' inequalities, of x followed by the kinks' variables."""

    function: Traced
    kinks: list[_Kink]
    tip: Scalar
    places: frozenset[int] = eqx.field(static=True)

    def __call__(self, u: Vector) -> Float[Array, " count"]:
        sizes = [kink.start.size for kink in self.kinks]
        x, *steps = lax.split(u, [len(u) - sum(sizes), *sizes])

        def variable(number: int, _: Array) -> tuple[Array, Array]:
            start, grows = self.kinks[number]
            return start + steps[number].reshape(start.shape), grows

        values, rows, _ = _run(self.function, self.places, x, variable, self.tip)
        return join(values, *rows)


def lift_kinks(function: Callable[[Vector], Vector], origin: Vector) -> tuple[Any, int]:
    """Smooth functions of (x, t) for those of x, and their size. Both are below 0 at 0."""
    flat = flat_trace(function, origin)
    if not (places := _outer_kinks(flat.jaxpr)):
        return flat, len(origin)
    fixed = lax.stop_gradient(flat)

    def raised(margin: Scalar) -> tuple[Vector, list[Array], list[Array]]:
        return _run(fixed, places, origin, lambda _, value: (value + margin, True))

    # Half the widest margin, among powers of 2, that leaves the functions below 0.
    top = jnp.finfo(origin.dtype).maxexp // 3
    widths = jnp.exp2(jnp.arange(-top, top, dtype=origin.dtype))
    fitting = jax.vmap(lambda margin: jnp.all(raised(margin)[0] < 0))(widths)
    margin = widths[jnp.sum(jnp.cumprod(fitting))] / 4
    starts, tip = raised(margin)[2], _TIP * accuracy(origin.dtype).accept * margin
    values, rows = jax.jacfwd(
        lambda ts: _run(fixed, places, origin, lambda number, _: (ts[number], True))[:2]
    )(starts)
    kinks = []
    for start, own, *inner in zip(starts, values, *rows, strict=True):
        grows = jnp.all(own >= 0, 0) & jnp.any(join(own, *inner, axis=0) > 0, 0)
        kinks.append(_Kink(jnp.where(grows, start, 1), grows))
    return _Lifted(flat, kinks, tip, places), len(origin) + sum(start.size for start in starts)
