"""A program's natural sizes. They follow its units, and an idle number moves only its own.

An *idle* number is a huge limit or cost that has no bearing on the solution, as a bound of 1e9.
Nothing is rescaled. The sizes set the start, the regularisation, and the floors of the check.

`measure` equilibrates the Jacobian. In those units it takes medians, which a few huge numbers
cannot move: one size from the distances to the limits, and one multiplier from the objective's
derivatives. Then it corrects the entries that are known to be atypical.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdro._convex.limits import Columns, Entries, Rows
from jaxdro._convex.program import Local, Program
from jaxdro._core.arrays import Scalar, join, positive_or
from jaxdro._linalg.matrix import Matrix
from jaxdro._numerics.control import fori_loop
from jaxdro._numerics.reductions import maxima, sums_along

START_SIZES = 4
"""How many sizes from its limits an entry starts. Too near costs more steps than too far."""

# Sizes need only be right to a small factor, which so many sweeps of each kind reach.
GEOMETRIC_SWEEPS = 12
RUIZ_SWEEPS = 4
# A row counts as unfilled if its variables, at their own sizes, fall short by this factor.
_UNFILLED = 100
# Data below this power of the machine epsilon may be what is left of sums that cancelled.
_NOISE_POWER = 0.75
# Where only the barrier gives a size, it is this many times eps over a typical cost.
_BARRIER_SIZES = 100
# Just under a half, so that rounding cannot turn an even split to the huge numbers.
_MEDIAN = 0.49


class Scales(NamedTuple):
    """What is typical of a program.

    Attributes:
        size: S, the natural size of each entry's value.
        multiplier: P, the natural size of its multiplier.
        cost: C = S·P, for an entry of weight 1.
        least_cost: C₀, a cost that is too small to have come from an idle number.
    """

    size: Entries
    multiplier: Entries
    cost: Scalar
    least_cost: Scalar


class _LogUnits(NamedTuple):
    columns: Float[Array, " n"]
    rows: Float[Array, " m"]


def equilibrate(matrix: Float[Array, "m n"]) -> Entries:
    """Units cⱼ of the columns and then rᵢ of the rows, such that each |aᵢⱼ|·cⱼ/rᵢ is near 1.

    A sweep divides each row, and then each column, by a size of its nonzero entries. At first that
    is their geometric mean (Curtis and Reid), which undoes any change of units. Then it is the root
    of the greatest (Ruiz), which undoes the pull of tiny entries.
    """
    filled = matrix != 0
    logs = jnp.log(jnp.where(filled, jnp.abs(matrix), 1))

    def log_sizes(index: Array, units: _LogUnits, axis: int) -> Array:
        scaled = logs + units.columns - units.rows[:, None]
        count, total, peak = sums_along(
            axis,
            filled.astype(logs.dtype),
            jnp.where(filled, scaled, 0),
            greatest=jnp.where(filled, scaled, -jnp.inf),
        )
        found = jnp.where(index < GEOMETRIC_SWEEPS, total / count, peak / 2)
        return jnp.where(count > 0, found, 0)

    def sweep(index: Array, units: _LogUnits) -> _LogUnits:
        units = units._replace(rows=units.rows + log_sizes(index, units, axis=1))
        return units._replace(columns=units.columns - log_sizes(index, units, axis=0))

    start = _LogUnits(jnp.zeros(matrix.shape[1], logs.dtype), jnp.zeros(len(matrix), logs.dtype))
    units = fori_loop(0, GEOMETRIC_SWEEPS + RUIZ_SWEEPS, sweep, start)
    # A row of zeros has no unit of its own, so it gets the strictest.
    is_used = jnp.abs(matrix) @ jnp.ones_like(units.columns) > 0
    (least,) = _least(jnp.where(is_used, units.rows, jnp.inf))
    rows = jnp.where(is_used, units.rows, _finite_or(least, 0))
    return jnp.exp(join(units.columns, rows))


def _finite_or(x: Array, fallback: Array | float) -> Array:
    return jnp.where(x < jnp.inf, x, fallback)


def _least(*arrays: Array) -> list[Scalar]:
    return [-x for x in maxima(*(-x for x in arrays))]


def _medians(kinds: dict[str, Entries], weights: Entries) -> dict[str, Scalar]:
    """Of each kind's finite numbers above 0, up to a factor of 2; inf if there are none.

    Bisection finds the weighted median of their binary exponents, without a sort.
    """
    sizes = jnp.stack(list(kinds.values()))
    axes = range(1, sizes.ndim)
    top = jnp.finfo(sizes.dtype).maxexp
    counted = jnp.where((sizes > 0) & (sizes < jnp.inf), weights.astype(jnp.float32), 0)
    half = _MEDIAN * jnp.sum(counted, axes)
    exponents = jnp.frexp(sizes)[1].astype(jnp.int16)

    def bisect(index: Array, least: Array) -> Array:
        middle = least + (top >> index).astype(jnp.int16)
        under = exponents < jnp.expand_dims(middle, axes)
        return jnp.where(jnp.sum(counted, axes, where=under) > half, least, middle)

    found = fori_loop(0, top.bit_length(), bisect, jnp.full(len(sizes), -top, jnp.int16))
    medians = jnp.where(half > 0, jnp.exp2(found.astype(sizes.dtype) - 0.5), jnp.inf)
    return dict(zip(kinds, medians, strict=True))


class _Links(NamedTuple):
    """How the variables reach the rows.

    Attributes:
        magnitudes: |J|.
        row_weights: ω, each row's weight over its unit.
        total: Σᵢ ωᵢ·|Jᵢⱼ|, which is 0 for a variable in no row.
    """

    magnitudes: Matrix
    row_weights: Rows
    total: Columns

    def harmonic_mean(self, needs: Rows) -> Columns:
        """Over each variable's rows, with the weights ωᵢ·|Jᵢⱼ|. It is huge only if they all are."""
        return self.total / ((self.row_weights / needs) @ self.magnitudes)


class _Evidence(NamedTuple):
    """What the data say of each entry at the start, in the equilibrated units.

    Attributes:
        violation: How far it lies beyond a limit, or 0.
        room: How far it lies inside its nearest limit, or inf.
        slope: |∂f/∂xⱼ| over the entry's weight, and `curvature` ∂²f/∂xⱼ². Both are 0 for a row.
    """

    violation: Entries
    room: Entries
    slope: Entries
    curvature: Entries


def _on_columns(local: Local, numbers: Columns) -> Entries:
    return join(numbers, jnp.zeros_like(local.rows))


def _data_noise(
    program: Program,
    local: Local,
    unit: Entries,
    links: _Links,
    violation: Entries,
    can_move: Array,
) -> Scalar:
    """The distance to a limit below which it may be rounding noise in the data, and sets no scale.

    It is judged beside the violated rows that cannot be idle: those that their variables cannot
    fill, and those that they cannot fill at no cost. Only variables that `can_move` fill any.
    """
    limits = program.limits
    rounding = jnp.finfo(unit.dtype).eps
    row_violation = limits.of_rows(violation)
    (greatest,) = maxima(violation)
    # How far each variable would move for its own rows, and what that adds to each row.
    moves = links.harmonic_mean(row_violation + rounding * greatest)
    moves = positive_or(moves, 0) * limits.of_columns(unit)
    moves = jnp.where(can_move, moves, 0)
    costless_moves = jnp.where(local.gradient == 0, moves, 0)
    needed = row_violation * limits.of_rows(unit) / _UNFILLED
    is_unfilled = needed > links.magnitudes @ moves
    is_costly = needed > links.magnitudes @ costless_moves
    unfilled, costly = maxima(
        jnp.where(is_unfilled, row_violation, 0),
        jnp.where(is_costly, row_violation * limits.of_rows(program.weights), 0),
    )
    noise = jnp.maximum(rounding**_NOISE_POWER * unfilled, rounding * costly)
    return jnp.maximum(noise, 0)


def _typical(
    program: Program, local: Local, evidence: _Evidence, start: Entries, eps: Scalar | float
) -> tuple[Scalar, Scalar]:
    """The size and the multiplier of a typical entry, in the equilibrated units."""
    limits = program.limits
    kinds = {
        "violation": evidence.violation,
        "row room": join(jnp.zeros_like(local.gradient), limits.of_rows(evidence.room)),
        "column room": _on_columns(local, limits.of_columns(evidence.room)),
        "Newton step": evidence.slope / evidence.curvature,
        "start": start,
        "slope": evidence.slope,
        "curvature": evidence.curvature,
    }
    median = _medians(kinds, program.weights)
    # x must move by the violations. If there are none, it moves until a limit or curvature ends it.
    reach = jnp.minimum(median["row room"], median["column room"])
    reach = jnp.minimum(reach, median["Newton step"])
    size = _finite_or(median["violation"], _finite_or(reach, 0))
    size = jnp.maximum(size, _finite_or(median["start"], 0))
    # If every limit is 0, only the barrier gives x a size.
    barrier_size = positive_or(_BARRIER_SIZES * eps / median["slope"], 1)
    size = positive_or(size, barrier_size)
    # A multiplier balances the gradient at that distance.
    multiplier = _finite_or(median["slope"], 0) + size * _finite_or(median["curvature"], 0)
    return size, positive_or(multiplier, 1)


def _relative_sizes(
    program: Program,
    unit: Entries,
    links: _Links,
    evidence: _Evidence,
    size: Scalar,
    multiplier: Scalar,
) -> Entries:
    """Each entry's size over the typical: how much it must move, over how costly that is."""
    limits = program.limits
    column_unit = limits.of_columns(unit)
    # A variable that only fills huge rows is huge too.
    row_need = 1 + limits.of_rows(evidence.violation) / size
    column_need = positive_or(links.harmonic_mean(row_need), 1)

    # A row of costly variables is costly: it has the harmonic mean of their costs.
    relative_slope = limits.of_columns(evidence.slope) / multiplier
    column_cost = 1 + relative_slope
    row_cost = (links.magnitudes @ column_unit) / (links.magnitudes @ (column_unit / column_cost))
    row_cost = limits.pool(positive_or(row_cost, 1))

    # A variable in no row has no unit but that of its cost. With neither, it gets a small P, which
    # makes the check of its column strict.
    unknown_cost: Array | float = 1.0
    if not program.has_nonlinear_rows:
        is_curved = limits.of_columns(evidence.curvature) > 0
        unknown_cost = jnp.where(is_curved, 1, jnp.finfo(unit.dtype).eps ** 0.5)
    column_cost = jnp.where(links.total > 0, column_cost, positive_or(relative_slope, unknown_cost))
    return join(column_need / column_cost, row_need / row_cost)


def measure(program: Program, eps: Scalar | float = 0.0) -> Scales:
    """Sizes from how far the origin is from feasible, and multipliers from the costs there."""
    limits = program.limits
    weights = program.weights
    origin, multipliers = program.origin()
    x = limits.clip(origin)
    local = program.evaluate(x, multipliers)
    unit = program.units(local)
    magnitudes = abs(local.jacobian)
    row_weights = limits.of_rows(weights) / limits.of_rows(unit)
    links = _Links(magnitudes, row_weights, row_weights @ magnitudes)

    entries = join(x, local.rows)
    to_lower = (entries - limits.lower) / unit
    to_upper = limits.on_curved(limits.cone.least, limits.upper - entries) / unit
    violation = jnp.maximum(-jnp.minimum(to_lower, to_upper), 0)
    # A variable that its bound has moved causes violations, and does not fill them.
    noise = _data_noise(program, local, unit, links, violation, can_move=x == origin)
    lower_room = jnp.where(to_lower > noise, to_lower, jnp.inf)
    upper_room = jnp.where(to_upper > noise, to_upper, jnp.inf)
    curvature = local.cost_curvature * limits.of_columns(unit)
    evidence = _Evidence(
        violation=jnp.where(violation > noise, violation, 0),
        room=jnp.minimum(lower_room, upper_room),
        slope=_on_columns(local, jnp.abs(local.gradient)) * unit / weights,
        curvature=_on_columns(local, curvature) * unit / weights,
    )

    start = _on_columns(local, jnp.abs(origin)) / unit
    size, multiplier = _typical(program, local, evidence, start, eps)
    sizes = size * unit * _relative_sizes(program, unit, links, evidence, size, multiplier)
    widths = positive_or(limits.upper - limits.lower, jnp.inf)
    sizes = jnp.minimum(sizes, widths)

    # C₀ = min(the least distance to a limit × the least slope, 1), with each factor at most its
    # typical value. The 1 stands in where all the data may be idle, and can only tighten the check.
    distances = jnp.minimum(positive_or(evidence.violation, jnp.inf), evidence.room)
    least_distance, least_slope = _least(distances, positive_or(evidence.slope, jnp.inf))
    least_cost = jnp.minimum(least_distance, size) * jnp.minimum(least_slope, multiplier)
    cost = size * multiplier
    return Scales(
        size=sizes,
        multiplier=cost * weights / sizes,
        cost=cost,
        least_cost=jnp.minimum(least_cost, 1),
    )
