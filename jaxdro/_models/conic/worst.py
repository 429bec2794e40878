"""The worst cases of a conic function at one decision."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int32

from jaxdro._core.arrays import Scalar
from jaxdro._core.status import Status, first_cause, first_status
from jaxdro._layers.modelling.model import ConicModel
from jaxdro._layers.modelling.solve import solve_model
from jaxdro._models.conic.dual import Dualised, Pieces, Worst
from jaxdro._models.conic.expressions import Expressions, Table, Unknowns
from jaxdro._models.exactness import Caution
from jaxdro._models.uncertainty import Adversary, each


def first_row(stacked: Adversary) -> Adversary:
    """Of a stack of worst cases."""
    return jax.tree.map(lambda x: x[0], stacked)


def _by_program(uncertainty: Dualised, gap: Scalar | None, heights: Array, slopes: Array) -> Worst:
    """One row's: the least top for which the worst case of (the row − top) is at most 0."""
    # The value's error is measured against the value, which at an active constraint is 0.
    nominal = lax.stop_gradient(jnp.mean(jnp.max(heights, -1)))
    lift = jnp.abs(nominal) - nominal

    def state(model: ConicModel) -> Adversary | None:
        top = model.variable()
        model.minimise(top)
        pieces = Pieces((heights + lift - top)[None], slopes[None], are_fixed=True)
        return uncertainty.hold(model, pieces)

    solved = solve_model(state, heights.dtype, gap=gap)
    status = first_status(
        (solved.is_faithful, solved.optimum.status), otherwise=Status.INVALID_INPUT
    )
    return Worst(solved.optimum.value - lift, first_row(solved.report), status)


def worst_rows(
    expressions: Expressions,
    table: Table,
    rows: np.ndarray,
    gap: Scalar | None = None,
    example: Adversary | None = None,
) -> Worst:
    """Those of these results. With a `gap`, a smooth bound that is at most so much higher.

    A result that is certain needs no program. It gets another's distribution, or the `example`.
    """
    uncertainty = expressions.uncertainty
    assert uncertainty is not None
    pattern = expressions.pattern
    pieces = table.take(pattern.results[rows])
    found = uncertainty.worst_of(pieces)
    if found is not None:
        return found
    values = jnp.max(pieces.heights[:, 0], -1)
    statuses = jnp.zeros(len(rows), jnp.int32)
    solved = np.flatnonzero(pattern.is_uncertain[rows])
    if not len(solved) and example is not None:
        examples = jax.tree.map(lambda x: jnp.stack([x] * len(rows)), example)
        return Worst(values, examples, statuses)
    if not len(solved):
        solved = np.zeros(1, int)
    most_pieces = pattern.piece_counts[rows[solved]].max()
    own = table.take(pattern.results[rows[solved], :most_pieces])
    found = each(functools.partial(_by_program, uncertainty, gap), own.heights, own.slopes)
    sources = np.zeros(len(rows), int)
    sources[solved] = np.arange(len(solved))
    return Worst(
        values=values.at[solved].set(found.values),
        adversaries=jax.tree.map(lambda x: x[sources], found.adversaries),
        statuses=statuses.at[solved].set(found.statuses),
    )


def cautions(expressions: Expressions) -> Int32[Array, " results"]:
    """The `Caution` of each result."""
    assert expressions.uncertainty is not None
    pattern = expressions.pattern
    is_enlarged = expressions.uncertainty.is_enlarged() & pattern.has_kinks
    return first_cause((pattern.is_bound, Caution.SUM), (is_enlarged, Caution.ENLARGED))


def worst_cases(expressions: Expressions, gap: Scalar | None) -> Worst:
    """Of all the results of a function of xi alone. Any rules are chosen to lower their sum."""
    pattern = expressions.pattern
    x = expressions.branches.x
    rows = np.arange(len(pattern.results))

    def state(model: ConicModel) -> tuple[Unknowns, Array]:
        unknowns = expressions.variables(model, x)
        tops = model.variable(len(rows))
        model.minimise(jnp.sum(tops))
        expressions.constrain(model, unknowns, expressions.table(unknowns), tops)
        return unknowns, tops

    if not len(pattern.ruled):
        unknowns = expressions.variables(ConicModel(x.dtype), x)
        table = expressions.table(expressions.tightened(unknowns))
        found = worst_rows(expressions, table, rows, gap)
    else:
        solved = solve_model(state, x.dtype, gap=gap)
        unknowns, tops = solved.report
        table = expressions.table(expressions.tightened(unknowns))
        found = worst_rows(expressions, table, rows)._replace(
            # The derivative of one value needs no solve.
            values=solved.optimum.value[None] if len(rows) == 1 else tops,
            statuses=jnp.full(len(rows), solved.optimum.status),
        )
    is_exact = expressions.fits() & expressions.agrees(x, lax.stop_gradient(table))
    adversaries = dataclasses.replace(
        found.adversaries,
        value_is_lower_bound=jnp.full(len(rows), ~is_exact),
        value_is_upper_bound=cautions(expressions) > 0,
    )
    statuses = first_status((is_exact, found.statuses), otherwise=Status.INVALID_INPUT)
    return Worst(found.values, adversaries, statuses)
