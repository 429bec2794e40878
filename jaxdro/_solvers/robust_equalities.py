"""Equalities that must hold for every xi, reduced to certain ones that any solver takes.

A function that is affine in xi is 0 on a set exactly if it is 0 at one point of the set's affine
hull, and has the slope 0 along each direction of that hull.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxdro._core.arrays import Vector, irregular, join
from jaxdro._core.precision import cast_floats, working_dtype
from jaxdro._core.status import Status, first_status
from jaxdro._core.tracing import entry_point
from jaxdro._layers.primitive import without_slope_if
from jaxdro._models.hull import Hull, noise_threshold
from jaxdro._models.uncertainty import Uncertainty
from jaxdro._solvers.solution import Solution
from jaxdro._solvers.statement import Statement
from jaxdro._trace.forms import Form, forms_of, joined
from jaxdro._trace.functions import Traced, trace

Rows = Float[Array, "points 1+directions entries"]
"""At each point of a hull, the function's values and then its slopes."""

# How far from x0 a row is tried, in sizes of x0. Far away, small terms in x show beside the others.
_DISTANCES = 0.1, 1.0, 1e3
# A row's terms show in how it changes if their numbers change by this share.
_NUDGE = 1e-3
# One such change may cancel by chance, but not so many.
_NUDGES = 4
# Any step gives an affine function's slope, and a long one loses fewer digits.
_STRIDE = 1024


class _OnHull(eqx.Module):
    """The user's function on a hull.

    Attributes:
        by_values: Whether slopes are differences. A custom derivative rule may lie, or be missing.
    """

    function: Callable[[PyTree, PyTree], Vector]
    hull: Hull
    by_values: bool = eqx.field(static=True)

    def at(self, x: PyTree, point: PyTree, move: Vector) -> Vector:
        return self.function(x, self.hull.moved(point, move)).astype(move.dtype)

    def rows(self, x: PyTree) -> Rows:
        return jax.vmap(functools.partial(self._rows_at, x))(self.hull.points)

    def _rows_at(self, x: PyTree, point: PyTree) -> Float[Array, "1+directions entries"]:
        directions = self.hull.directions.T
        values = self.function(x, point).astype(directions.dtype)
        if not len(directions):
            return values[None]
        of_move = functools.partial(self.at, x, point)

        def slope(direction: Vector) -> Vector:
            if self.by_values:
                return (of_move(_STRIDE * direction) - values) / _STRIDE
            _, tangent = jax.jvp(of_move, (jnp.zeros_like(direction),), (direction,))
            return tangent

        return join(values[None], jax.vmap(slope)(directions), axis=0)

    def terms(self, x: PyTree) -> Rows:
        """The size of the terms in xi that may cancel within each row."""

        def nudged(shares: Vector) -> Rows:
            return dataclasses.replace(self, hull=self.hull.nudged(shares)).rows(x)

        shares = _NUDGE * irregular(_NUDGES, self.hull.count(), self.hull.directions.dtype)
        return jnp.max(jnp.abs(jax.vmap(nudged)(shares) - self.rows(x)), 0) / _NUDGE


class Reduced(eqx.Module):
    """x -> the user's certain equalities, followed by the rows of the robust ones.

    Attributes:
        idle: The rows that only rounding keeps from being 0 at every x. A solver measures a row in
            its own units, and would take these for conditions on x.
    """

    certain: Callable[[PyTree], Vector]
    robust: _OnHull
    idle: Bool[Array, "points 1+directions entries"]

    def rows(self, x: PyTree) -> Rows:
        """The robust ones."""
        return jnp.where(self.idle, 0, self.robust.rows(x))

    def __call__(self, x: PyTree) -> Vector:
        """All of them."""
        return join(self.certain(x), self.rows(x).ravel())


def _form_in(function: Traced, arrays: tuple[bool, ...]) -> Form:
    """Its form in these arrays of xi, which are its last inputs."""
    moving = (False,) * (len(function.jaxpr.invars) - len(arrays)) + arrays
    return joined(forms_of(function.jaxpr, moving).outputs)


def _on_hull(function: Callable[..., Vector], x: PyTree, uncertainty: Uncertainty) -> _OnHull:
    xi = uncertainty.example()
    traced = trace(function, x, xi)
    floats = tuple(eqx.is_inexact_array(leaf) for leaf in jax.tree.leaves(xi))
    reads_labels = _form_in(traced, tuple(not real for real in floats)).degree > 0
    hull = uncertainty.hull(affine=_form_in(traced, floats).is_polynomial(1) and not reads_labels)
    form = _form_in(traced, hull.moving)
    if not form.is_polynomial(1):
        raise ValueError(
            f"Over a {type(uncertainty).__name__}, `robust_equalities` must be affine in xi, and "
            "it is not written as such a function. Any function is allowed over jd.Samples or "
            "jd.Finite. To hold it within a tolerance, state two `constraints`."
        )
    return _OnHull(function, hull, form.hidden)


def _probes(statement: Statement) -> Float[Array, "distances n"]:
    """Points within the bounds at which no row vanishes by chance."""
    x0, _ = statement.ravel(statement.x0)
    shares = irregular(len(_DISTANCES), len(x0), x0.dtype)
    steps = jnp.asarray(_DISTANCES, x0.dtype)[:, None] * (1 + jnp.abs(x0)) * shares
    if statement.bounds is None:
        return x0 + steps
    lower, upper = (statement.ravel(side)[0] for side in statement.bounds)
    x0 = jnp.clip(x0, lower, upper)

    def inside_or(x: Array, other: Array) -> Array:
        return jnp.where((lower <= x) & (x <= upper), x, other)

    between = lower + jnp.abs(shares) * (upper - lower)
    return inside_or(x0 + steps, inside_or(x0 - steps, between))


def _idle_rows(statement: Statement, robust: _OnHull) -> Bool[Array, "..."]:
    """Those whose terms cancel wherever they are tried."""
    _, unravel = statement.ravel(statement.x0)
    probes = jax.vmap(unravel)(_probes(statement))
    rows = jax.vmap(robust.rows)(probes)
    noise = noise_threshold(rows.dtype) * jax.vmap(robust.terms)(probes)
    defined = jnp.isfinite(rows + noise)
    always_cancels = jnp.all(~defined | (jnp.abs(rows) <= noise), 0)
    has_terms = jnp.any(defined & (noise > 0), 0)
    return always_cancels & has_terms


@entry_point(eqx.filter_jit)
def _reduce(statement: Statement, uncertainty: Uncertainty) -> tuple[Hull, bool, Array]:
    uncertainty = cast_floats(uncertainty, working_dtype(statement.dtype))
    robust = _on_hull(_function_of(statement), statement.example(), uncertainty)
    arrays, rest = eqx.partition((statement, robust), eqx.is_array)
    idle = _idle_rows(*eqx.combine(lax.stop_gradient(arrays), rest))
    return robust.hull, robust.by_values, idle


def _function_of(statement: Statement) -> Callable[..., Any]:
    assert statement.robust_equalities is not None
    return statement.robust_equalities


def with_certain_equalities(statement: Statement, uncertainty: Uncertainty) -> Statement:
    """A statement that was made `over` this set, with its robust equalities among `equalities`."""
    if statement.robust_equalities is None:
        return statement
    assert statement.equalities is not None
    hull, by_values, idle = _reduce(statement, uncertainty)
    robust = _OnHull(statement.robust_equalities, hull, by_values)
    reduced = Reduced(statement.equalities, robust, idle)
    return dataclasses.replace(statement, equalities=reduced, robust_equalities=None)


def _is_refuted(reduced: Reduced, x: PyTree) -> Bool[Array, ""]:
    """Whether the user's function, at a further xi, differs from what the rows say of it.

    An affine function has f(point + Σ shareₖ·directionₖ) = f(point) + Σ shareₖ·slopeₖ.
    """
    robust = reduced.robust
    hull = robust.hull
    dtype = hull.directions.dtype
    shares = irregular(1, hull.directions.shape[1], dtype)[0]
    weights = join(jnp.ones(1, dtype), shares)

    def further(x: PyTree) -> Float[Array, "points entries"]:
        return jax.vmap(lambda point: robust.at(x, point, hull.directions @ shares))(hull.points)

    def nudged(leaf: Array) -> Array:
        return leaf * (1 + _NUDGE * irregular(1, leaf.size, dtype).reshape(leaf.shape))

    # At a solution the terms cancel, in x as in xi. Slight changes show how large they are.
    values = further(x)
    rows = reduced.rows(x)
    in_x = jnp.abs(further(jax.tree.map(nudged, x)) - values) / _NUDGE
    in_xi = jnp.sum(jnp.abs(rows) + robust.terms(x), 1)
    allowed = jnp.finfo(dtype).eps ** 0.5 * jnp.nan_to_num(in_x + in_xi, nan=jnp.inf)
    return ~jnp.all(jnp.abs(values - weights @ rows) <= allowed)


@entry_point(eqx.filter_jit)
def _confirmed(reduced: Reduced, solution: Solution) -> Solution:
    arrays, rest = eqx.partition((reduced, solution.x), eqx.is_array)
    reduced, x = eqx.combine(lax.stop_gradient(arrays), rest)
    x = cast_floats(x, reduced.robust.hull.directions.dtype)
    refuted = solution.success & _is_refuted(reduced, x)
    unless_refuted = functools.partial(without_slope_if, refuted)
    certain = len(solution.eq_multipliers) - reduced.idle.size
    return dataclasses.replace(
        solution,
        status=first_status((refuted, Status.STALLED), otherwise=solution.status),
        x=jax.tree.map(unless_refuted, solution.x),
        value=unless_refuted(solution.value),
        eq_multipliers=solution.eq_multipliers[:certain],
        gap=None if solution.gap is None else jnp.where(refuted, jnp.inf, solution.gap),
    )


def confirmed(statement: Statement, solution: Solution) -> Solution:
    """With the multipliers of the user's equalities alone, and no success that f refutes."""
    if not isinstance(statement.equalities, Reduced):
        return solution
    return _confirmed(statement.equalities, solution)
