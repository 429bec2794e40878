"""A robust problem as one conic program."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from jaxdro._core.arrays import Vector, join
from jaxdro._core.checks import Leaf
from jaxdro._core.precision import cast_floats, working_dtype
from jaxdro._core.progress import finish_progress
from jaxdro._core.status import Status, first_status
from jaxdro._layers.local_minimum import MOST_DENSE
from jaxdro._layers.modelling.model import ConicModel
from jaxdro._layers.modelling.solve import Solved, solve_model
from jaxdro._models.conic.dual import Dualised
from jaxdro._models.conic.expressions import Expressions, Unknowns
from jaxdro._models.conic.pattern import Exposure, Pattern
from jaxdro._models.conic.subject import Subject
from jaxdro._models.conic.worst import cautions, first_row, worst_rows
from jaxdro._models.exactness import Doubt
from jaxdro._models.uncertainty import Adversary
from jaxdro._numerics.derivatives import freeze_if, with_slope_of
from jaxdro._solvers.solution import (
    Adversaries,
    Found,
    Solution,
    assemble_solution,
    blank_history,
    record,
)
from jaxdro._solvers.statement import Statement
from jaxdro._sparse.entry import Engine, sparse_entry
from jaxdro._trace.stepwise.entry import stepwise


def _functions(statement: Statement, x: Vector, xi: PyTree) -> Vector:
    assert statement.constraints is not None
    design = statement.unravel(x)
    return join(statement.objective(design, xi), statement.constraints(design, xi))


def _equalities(statement: Statement, x: Vector) -> Vector:
    assert statement.equalities is not None
    return statement.equalities(statement.unravel(x))


def subject_of(statement: Statement, uncertainty: Dualised) -> Subject:
    """Of a statement that was made `over` this set."""
    statement = dataclasses.replace(statement, x0=statement.example(), bounds=None)
    size = sum(leaf.size for leaf in jax.tree.leaves(statement.x0))
    functions = Partial(_functions, statement)
    return Subject(functions, uncertainty, size, True, Partial(_equalities, statement))


class _Report(NamedTuple):
    """`adversary` is the objective's, if the multipliers give one."""

    unknowns: Unknowns
    multipliers: Vector
    adversary: Adversary | None


def _state(
    expressions: Expressions,
    bounds: tuple[Vector, Vector] | None,
    integer: Array | None,
    model: ConicModel,
) -> _Report:
    """min top, subject to the objective's worst case ≤ top, and the constraints' ≤ 0."""
    pattern = expressions.pattern
    objective = pattern.objective
    assert objective is not None
    model.takes_robust_rows &= pattern.is_polyhedral
    model.assume(expressions.fits())
    lower, upper = bounds or (None, None)
    x = model.variable(pattern.shape.size, lower=lower, upper=upper, integer=integer)
    unknowns = expressions.variables(model, x)
    table = expressions.table(unknowns)

    top = model.variable()
    model.minimise(top, expressions.quadratic(x))
    own = table.take(objective.pieces, are_fixed=objective.exposure is Exposure.FIXED)
    adversary = expressions.hold(model, objective, own._replace(heights=own.heights - top))

    # A multiplier is the optimum's derivative in a shift of its row. Raising a limit lowers it.
    limits, limit_slopes = model.watch(jnp.zeros(len(pattern.results), model.dtype))
    expressions.constrain(model, unknowns, table, limits)
    balances, eq_multipliers = model.watch(table.heights[0, pattern.equalities])
    model.zero(balances)
    return _Report(unknowns, join(-limit_slopes[1:], eq_multipliers), adversary)


class _Revalued(NamedTuple):
    """The worst cases at the solution, each found by itself."""

    values: Vector
    adversaries: Adversaries
    statuses: Array
    is_confirmed: Array


def _revalued(expressions: Expressions, solved: Solved) -> _Revalued:
    """The program leaves slack in what does not bind, so its own rows would overstate them."""
    report: _Report = solved.report
    x = report.unknowns.x
    table = expressions.table(expressions.tightened(report.unknowns))
    is_confirmed = expressions.agrees(*lax.stop_gradient((x, table)))
    rows = np.arange(len(expressions.pattern.results))
    if report.adversary is None:
        values, adversaries, statuses = worst_rows(expressions, table, rows)
        quadratic = expressions.quadratic(x)
        if quadratic is not None:
            values = values.at[0].add(quadratic)
        return _Revalued(
            values=values, adversaries=adversaries, statuses=statuses, is_confirmed=is_confirmed
        )
    own = first_row(report.adversary)
    value = solved.optimum.value[None]
    if len(rows) == 1:
        return _Revalued(
            values=value,
            adversaries=(own, None),
            statuses=jnp.zeros(1, jnp.int32),
            is_confirmed=is_confirmed,
        )
    others = worst_rows(expressions, table, rows[1:], example=own)
    return _Revalued(
        values=join(value, others.values),
        adversaries=(own, others.adversaries),
        statuses=others.statuses,
        is_confirmed=is_confirmed,
    )


def _solve(
    statement: Statement,
    uncertainty: Dualised,
    pattern: Pattern,
    integer: Array | None,
    engine: Engine,
    progress: str | None,
) -> Solution:
    dtype = working_dtype(statement.dtype)
    uncertainty = cast_floats(uncertainty, dtype)
    flat = statement.flatten(uncertainty.example(), (False,) * len(uncertainty.sloped))
    subject = subject_of(statement, uncertainty)
    expressions = Expressions(subject, pattern, dtype)
    state = Partial(_state, expressions, flat.bounds, integer)
    solved = solve_model(
        state, dtype, engine=engine, own_variables=len(flat.x0), progress=progress, main=True
    )
    optimum = solved.optimum
    if progress:
        finish_progress(progress, optimum.steps)

    # The program's success stands only if the worst cases, found anew at its x, bear it out.
    found = _revalued(Expressions(freeze_if(~optimum.success, subject), pattern, dtype), solved)
    distance = lax.stop_gradient(jnp.abs(found.values[0] - optimum.value))
    verdict = optimum.findings.verdict.widened(distance)
    is_refuted = optimum.success & ~found.is_confirmed
    is_doubtful = optimum.success & ~(verdict.optimal & jnp.all(found.statuses == Status.SUCCESS))
    status = first_status(
        (is_refuted, Status.INVALID_INPUT), (is_doubtful, Status.STALLED), otherwise=optimum.status
    )
    is_void = jnp.isnan(optimum.x.ravel()[0])
    x, values, multipliers = (
        jnp.where(is_void, jnp.nan, numbers)
        for numbers in (solved.report.unknowns.x, found.values, solved.report.multipliers)
    )
    value = with_slope_of(jnp.where(is_void, optimum.value, values[0]), optimum.value)
    history = record(
        blank_history(flat.x0, 1),
        jnp.int32(0),
        x=x,
        value=value,
        criticality=verdict.error,
        evaluations=jnp.int32(1),
    )
    caution = cautions(expressions)
    is_ruled = len(pattern.ruled) > 0
    valid = uncertainty.is_valid() & solved.is_faithful
    valid &= jnp.all(found.statuses != Status.INVALID_INPUT)
    solution = assemble_solution(
        statement,
        flat,
        valid,
        Found(x, values.at[0].set(value), multipliers),
        found.adversaries,
        Doubt.NONE,
        status=status,
        steps=optimum.steps,
        evaluations=jnp.int32(1),
        history=lax.stop_gradient(history),
        value_is_upper_bound=jnp.any(caution > 0),
        _caution=jnp.max(caution),
        _is_unfit=~solved.is_faithful,
    )
    # A search for integers that was stopped still has its bound.
    has_gap = solution.success | ((solution.status == Status.MAX_STEPS) & (optimum.gap < jnp.inf))
    gap = jnp.where(has_gap & (not is_ruled), verdict.gap, jnp.inf)
    return dataclasses.replace(
        solution,
        gap=lax.stop_gradient(gap).astype(statement.dtype),
        value_is_lower_bound=is_refuted,
        _doubt=jnp.int32(is_refuted * Doubt.RULE),
    )


_in_jax = stepwise(_solve)
_on_host = sparse_entry(_solve)


def solve_conic_counterpart(
    statement: Statement,
    uncertainty: Dualised,
    pattern: Pattern,
    integer: Leaf | None,
    engine: Engine,
    progress: str | None,
) -> Solution:
    """Of a statement whose subject was read as this pattern. `integer` has a flag for each of x."""
    is_sparse = engine == "auto" and (integer is not None or pattern.shape.size > MOST_DENSE)
    if is_sparse or engine == "sparse":
        return _on_host(statement, uncertainty, pattern, integer, "sparse", None)
    return _in_jax(statement, uncertainty, pattern, integer, engine, progress)
