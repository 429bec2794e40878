"""A program's natural sizes. They follow its units, and an idle number moves only its own."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdro._core.arrays import Scalar, join, positive_or
from jaxdro._core.precision import ROUNDINGS
from jaxdro._numerics.control import fori_loop
from jaxdro._numerics.convex.program import Columns, Entries, Program, Rows

START_SIZES = 4
"""How many sizes from its limits an entry starts. Too near costs more steps than too far."""

# Sizes need only be right to a small factor, which so many sweeps of each kind reach.
_GEOMETRIC_SWEEPS, _RUIZ_SWEEPS = 12, 4
# A row counts as unfilled if its variables, at their own sizes, fall short by this factor.
_UNFILLED = 100
# Where only the barrier gives a size, it is this many times eps over a typical cost.
_BARRIER_SIZES = 100
# Just under a half, so that rounding cannot turn an even split to the huge numbers.
_MEDIAN = 0.49


class Scales(NamedTuple):
    """Each entry's typical value and multiplier; their product; a cost that is too small to
    have come from an idle number."""

    size: Entries
    price: Entries
    cost: Scalar
    least_cost: Scalar


def equilibrate(matrix: Float[Array, "m n"]) -> Entries:
    """Units of the columns and then the rows, in which the matrix has entries near 1.

    Geometric means (Curtis and Reid) undo any change of units. Ruiz's maxima then undo the pull
    of tiny entries.
    """
    filled = matrix != 0
    logs = jnp.log(jnp.where(filled, jnp.abs(matrix), 1))

    def sweep(index: Array, units: tuple[Array, Array]) -> tuple[Array, Array]:
        def shift(scaled: Array, axis: int) -> Array:
            count = jnp.sum(filled, axis, dtype=logs.dtype)
            mean = jnp.sum(scaled, axis, where=filled) / jnp.maximum(count, 1)
            peak = jnp.where(count > 0, jnp.max(scaled, axis, where=filled, initial=-jnp.inf), 0)
            return jnp.where(index < _GEOMETRIC_SWEEPS, mean, peak / 2)

        columns, rows = units
        rows += shift(logs + columns - rows[:, None], 1)
        return columns - shift(logs + columns - rows[:, None], 0), rows

    start = jnp.zeros(matrix.shape[1], logs.dtype), jnp.zeros(len(matrix), logs.dtype)
    columns, rows = fori_loop(0, _GEOMETRIC_SWEEPS + _RUIZ_SWEEPS, sweep, start)
    # A row of zeros has no unit of its own, so it gets the strictest.
    used = jnp.any(filled, 1)
    strictest = _finite_or(jnp.min(rows, where=used, initial=jnp.inf), 0)
    return jnp.exp(join(columns, jnp.where(used, rows, strictest)))


def _typical(sizes: Float[Array, "kinds ..."], weights: Array) -> Float[Array, " kinds"]:
    """The lower median of the finite sizes above 0, up to a factor of 2; inf if there are none."""
    counted, axes = (sizes > 0) & (sizes < jnp.inf), range(1, sizes.ndim)
    weights, top = jnp.where(counted, weights.astype(jnp.float32), 0), jnp.finfo(sizes.dtype).maxexp
    half, exponents = jnp.sum(weights, axes) * _MEDIAN, jnp.frexp(sizes)[1].astype(jnp.int16)

    def bisect(index: Array, least: Array) -> Array:
        middle = least + (top >> index).astype(jnp.int16)
        under = exponents < jnp.expand_dims(middle, axes)
        return jnp.where(jnp.sum(weights, axes, where=under) > half, least, middle)

    found = fori_loop(0, top.bit_length(), bisect, jnp.full(len(sizes), -top, jnp.int16))
    return jnp.where(half > 0, jnp.exp2(found.astype(sizes.dtype) - 0.5), jnp.inf)


def _finite_or(x: Array, fallback: Array | float) -> Array:
    return jnp.where(x < jnp.inf, x, fallback)


def measure(program: Program, eps: Scalar | float = 0.0) -> Scales:
    """Sizes from how far the origin is from feasible, and prices from the costs there."""
    limits, weights, (origin, multipliers) = program.limits, program.weights, program.origin()
    local = program.evaluate(x := limits.clip(origin), multipliers)
    (unit, curvature), entries = program.units(local), join(x, local.rows)
    (column_unit, row_unit), no_rows = limits.split(unit), jnp.zeros_like(local.rows)
    under, over = (entries - limits.lower) / unit, (limits.upper - entries) / unit
    magnitudes, row_weights = abs(program.matrices(local)[0]), limits.split(weights)[1] / row_unit
    links, spans = row_weights @ magnitudes, magnitudes @ column_unit

    def fill(needs: Rows) -> Columns:
        """The harmonic mean over a variable's rows, which is huge only if they all are."""
        return links / ((row_weights / needs) @ magnitudes)

    # Rounding noise in the data sets no scale. It is judged beside rows that no slack can fill.
    violation, info = jnp.maximum(-jnp.minimum(under, over), 0), jnp.finfo(x.dtype)
    row_violation = limits.split(violation)[1]
    slacks = positive_or(fill(row_violation + info.eps * jnp.max(violation)), 0) * column_unit
    unfilled = row_violation * row_unit > _UNFILLED * (magnitudes @ slacks)
    noise = ROUNDINGS * info.eps * jnp.max(row_violation, where=unfilled, initial=0)
    violation = jnp.where(violation > noise, violation, 0)
    room = jnp.minimum(*(jnp.where(side > noise, side, jnp.inf) for side in (under, over)))
    slope, curvature = (
        join(part, no_rows) * unit / weights
        for part in (jnp.abs(local.gradient), curvature * column_unit)
    )
    is_row, start = join(jnp.zeros_like(x), no_rows + 1), join(jnp.abs(origin), no_rows) / unit
    kinds = [
        violation,
        room * is_row,
        room * (1 - is_row),
        slope / curvature,
        start,
        slope,
        curvature,
    ]
    needed, *rooms, start, gradient, second = _typical(jnp.stack(kinds), weights)
    size = jnp.maximum(
        _finite_or(needed, _finite_or(jnp.min(jnp.stack(rooms)), 0)), _finite_or(start, 0)
    )
    # If every limit is 0, only the barrier gives x a size.
    size = positive_or(size, positive_or(_BARRIER_SIZES * eps / gradient, 1))
    price = positive_or(_finite_or(gradient, 0) + size * _finite_or(second, 0), 1)

    # A variable that only fills huge rows is huge too, and a row of costly variables is costly.
    need, costliness = 1 + limits.split(violation)[1] / size, 1 + limits.split(slope)[0] / price
    column_need = positive_or(fill(need), 1)
    row_cost = positive_or(spans / (magnitudes @ (column_unit / costliness)), 1)
    # A variable in no row has no unit but that of its cost. With neither, it gets a strict price.
    unknown: Array | float = 1.0
    if not program.has_curved_rows:
        unknown = jnp.where(limits.split(curvature)[0] > 0, 1, info.eps**0.5)
    alone = positive_or(limits.split(slope)[0] / price, unknown)
    costliness = jnp.where(links > 0, costliness, alone)
    sizes = size * unit * join(column_need / costliness, need / row_cost)
    sizes = jnp.minimum(sizes, positive_or(limits.upper - limits.lower, jnp.inf))
    least_size = jnp.min(jnp.minimum(positive_or(violation, jnp.inf), room))
    least_price = jnp.min(positive_or(slope, jnp.inf))
    least = jnp.minimum(least_size, size) * jnp.minimum(least_price, price)
    return Scales(sizes, size * price * weights / sizes, size * price, jnp.minimum(least, 1))
