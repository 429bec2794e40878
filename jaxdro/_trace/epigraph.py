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
from jaxtyping import Array, Bool, Float

from jaxdro._core.arrays import Scalar, Vector, join
from jaxdro._core.matrices import safe_sqrt
from jaxdro._core.versions import JaxprEqn
from jaxdro._trace.functions import Traced
from jaxdro._trace.kinks import Kink, kinks_of
from jaxdro._trace.plain import plain_trace
from jaxdro._trace.walker import evaluate

# A cone's tip is rounded by so many tolerances. Nearer to it, rounding hides the multipliers.
_TIP = 4


def _outer_kinks(function: Traced) -> dict[int, Kink]:
    """Those that act through convex operations alone. One under a logarithm, say, is a guard."""
    return {place: kink for place, kink in kinks_of(function).items() if kink.influence.convex}


class _Variables(NamedTuple):
    """A kink's variables at u = 0, and whether the functions grow with them."""

    start: Array
    grows: Bool[Array, "..."]


class _Evaluation(NamedTuple):
    """The functions' values, and for each kink its inequalities and its variables."""

    values: Vector
    rows: list[Array]
    variables: list[Array]


def _run(
    function: Traced,
    x: Vector,
    variable: Callable[[int, Array], Any],
    tip: Scalar | float = 0.0,
) -> _Evaluation:
    """Evaluate with variables in the places of the kinks.

    variable(number, value) gives the variables of a kink with that value, and where to use them.
    Those of a minimum are negated, so that all are upper bounds.
    """
    kinks = _outer_kinks(function)
    rows: list[Array] = []
    variables: list[Array] = []

    def lift(place: int, _: JaxprEqn, operands: list) -> list | None:
        if place not in kinks:
            return None
        kink = kinks[place]
        pieces = kink.pieces(operands)
        exact = safe_sqrt(jnp.maximum(pieces[0], 0)) if kink.is_norm else jnp.max(pieces, 0)
        t, grows = variable(len(variables), exact)
        variables.append(t)
        rows.append(_beyond(kink, pieces, t, grows, tip))
        return [kink.sign * jnp.where(grows, t, exact)]

    (values,) = evaluate(function.jaxpr, function.inputs(x), lift)
    return _Evaluation(values, rows, variables)


def _beyond(kink: Kink, pieces: Array, t: Array, grows: Array, tip: Scalar | float) -> Vector:
    """Inequalities that hold t beyond the pieces. A variable that is not used is held near 1."""
    rows = pieces - t
    if kink.is_norm:
        # (‖y‖² + tip²)/t ≤ t and t ≥ 0. Unlike ‖y‖ ≤ t, this is smooth at y = 0; and unlike
        # ‖y‖² ≤ t², it is convex.
        rows = jnp.stack([(pieces[0] + tip**2) / jnp.where(t > 0, t, jnp.nan) - t, -t])
    idle = (t - 1) ** 2 - 0.25
    return jnp.where(grows & (rows != -jnp.inf), rows, idle).ravel()


class _Lifted(eqx.Module):
    """The functions and the kinks' inequalities, of x followed by the kinks' variables."""

    function: Traced
    kinks: list[_Variables]
    tip: Scalar

    def __call__(self, u: Vector) -> Float[Array, " count"]:
        sizes = [kink.start.size for kink in self.kinks]
        x, *steps = lax.split(u, [len(u) - sum(sizes), *sizes])

        def variable(number: int, _: Array) -> tuple[Array, Array]:
            start, grows = self.kinks[number]
            return start + steps[number].reshape(start.shape), grows

        found = _run(self.function, x, variable, self.tip)
        return join(found.values, *found.rows)


def lift_kinks(
    function: Callable[[Vector], Vector], origin: Vector, tolerance: float
) -> tuple[Any, int]:
    """Smooth functions of (x, t) for those of x, and their size. Both are below 0 at 0.

    `tolerance` is the relative one of the solver that will get them.
    """
    flat = plain_trace(function, origin)
    if not _outer_kinks(flat):
        return flat, len(origin)
    fixed = lax.stop_gradient(flat)

    def raised(margin: Scalar) -> _Evaluation:
        return _run(fixed, origin, lambda _, value: (value + margin, True))

    # Half the widest margin, among powers of 2, that leaves the functions below 0.
    top = jnp.finfo(origin.dtype).maxexp // 3
    widths = jnp.exp2(jnp.arange(-top, top, dtype=origin.dtype))
    fitting = jax.vmap(lambda margin: jnp.all(raised(margin).values < 0))(widths)
    margin = widths[jnp.sum(jnp.cumprod(fitting))] / 4
    starts = raised(margin).variables
    tip = _TIP * tolerance * margin

    def of_variables(ts: list[Array]) -> tuple[Vector, list[Array]]:
        found = _run(fixed, origin, lambda number, _: (ts[number], True))
        return found.values, found.rows

    value_slopes, row_slopes = jax.jacfwd(of_variables)(starts)
    kinks = []
    for start, own, *inner in zip(starts, value_slopes, *row_slopes, strict=True):
        # A variable is used if no function falls with it, and some function or inequality rises.
        grows = jnp.all(own >= 0, 0) & jnp.any(join(own, *inner, axis=0) > 0, 0)
        kinks.append(_Variables(jnp.where(grows, start, 1), grows))
    return _Lifted(flat, kinks, tip), len(origin) + sum(start.size for start in starts)
