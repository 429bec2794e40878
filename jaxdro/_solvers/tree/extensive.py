"""A tree in the sparse engine: the extensive form, which holds every node's variables and rows."""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxdro._core.checks import concrete
from jaxdro._layers.modelling.model import ConicModel
from jaxdro._layers.modelling.solve import TooLargeError, solve_model
from jaxdro._layers.reweighting.envelope import Envelope
from jaxdro._layers.reweighting.interface import Ambiguity
from jaxdro._linalg.siblings import for_children
from jaxdro._linalg.sparse import Sparse
from jaxdro._models.tree import Decisions, Nodes, Rows
from jaxdro._solvers.tree.posed import Posed, Solved
from jaxdro._sparse.entry import checked_engine

# At either limit, the matrix and its factors take several gigabytes.
MOST_VARIABLES_AND_ROWS = 4_000_000
MOST_NONZEROS = 20_000_000


class _Report(NamedTuple):
    """For each stage, as in `Solved`."""

    decisions: list[Decisions]
    multipliers: list[Rows]
    probs: list[Float[Array, " nodes"]]


def _variables(model: ConicModel, stage: Nodes) -> Decisions:
    has_lower, has_upper = stage.finite.bounds
    lower, upper = stage.bounds
    return model.variable(
        stage.count,
        stage.size,
        lower=lower if has_lower else None,
        upper=upper if has_upper else None,
        integer=np.array(stage.integer),
    )


def _hold_rows(model: ConicModel, stage: Nodes, rows: Rows) -> Rows:
    """Returns the optimum's derivatives in h."""
    rows, slopes = model.watch(rows)
    least, most = stage.row_limits()
    letters = np.array(list(stage.senses), str)
    is_ranged = (letters != "E") & stage.finite.ranged
    for add, expression, chosen in (
        (model.zero, rows - stage.h, letters == "E"),
        (model.at_most_zero, rows - most, (letters == "L") | is_ranged),
        (model.at_most_zero, least - rows, (letters == "G") | is_ranged),
    ):
        if chosen.any():
            add(expression[..., np.flatnonzero(chosen)])
    return -slopes


def _worst_means(model: ConicModel, envelope: Envelope, costs: Array) -> Float[Array, " parents"]:
    """Expressions whose least values are each parent's worst mean. The set has no distance."""
    # By duality, the least Σ w·base·cost + Σₖ (massₖ·thresholdₖ + Σ w·capₖ·excessₖ),
    # subject to cost ≤ thresholdₖ + excessₖ and excessₖ ≥ 0.
    costs = costs.reshape(envelope.weights.shape)
    thresholds = model.variable(*envelope.masses.shape)
    excess = model.variable(*envelope.caps.shape, lower=0.0)
    model.at_most_zero(costs[..., None] - thresholds[:, None] - excess)
    by_child = envelope.base * costs + jnp.sum(envelope.caps * excess, -1)
    return jnp.sum(envelope.masses * thresholds, 1) + jnp.sum(envelope.weights * by_child, 1)


def _extensive_form(posed: Posed, model: ConicModel) -> _Report:
    """min the root's cost-to-go. A tree with a quadratic term has no risk."""
    stages = posed.tree.stages
    decisions = [_variables(model, stage) for stage in stages]
    multipliers = [
        _hold_rows(model, stage, rows)
        for stage, rows in zip(stages, posed.tree.rows(decisions), strict=True)
    ]
    envelopes = [None, *posed.envelopes()]
    probs = []
    later = jnp.zeros(1, model.dtype)
    for stage, x, envelope in reversed([*zip(stages, decisions, envelopes, strict=True)]):
        to_go, worst = model.watch(jnp.sum(stage.c * x, 1) + later)
        probs.append(worst)
        later = to_go if envelope is None else _worst_means(model, envelope, to_go)
        if len(later) > 1 and any(risk is not None for risk in posed.risks):
            # Without variables of its own, a risk's row would hold a whole subtree.
            named = model.variable(len(later))
            model.zero(later - named)
            later = named

    squares = []
    reached = jnp.ones(1, model.dtype)
    for stage, x in zip(stages, decisions, strict=True):
        reached = for_children(reached, stage.count) * stage.probs.ravel()
        if stage.quadratic is not None:
            squares.append(reached @ stage.squares(x))
    model.minimise(jnp.sum(later), jnp.sum(jnp.stack(squares)) if squares else None)
    return _Report(decisions, multipliers, probs[::-1])


def by_extensive_form(posed: Posed, whole: Posed | None = None) -> Solved:
    """For risks without an `obstacle`."""
    offset = posed.tree.offset
    solved = solve_model(Partial(_extensive_form, posed), offset.dtype, engine="sparse")
    optimum = dataclasses.replace(solved.optimum, value=solved.optimum.value + offset)
    # The model's report is at 0 where there is no point.
    missing = jnp.where(jnp.isnan(optimum.x[0]), jnp.nan, 0)
    report: _Report = solved.report
    return Solved(
        optimum=optimum,
        decisions=[x + missing for x in report.decisions],
        multipliers=report.multipliers,
        probs=report.probs,
        weights=[jnp.full_like(probs, 1 / len(probs)) for probs in report.probs],
    )


def obstacle(risks: Iterable[object], *, is_quadratic: bool) -> str | None:
    """Why the extensive form cannot be stated with these risks, if it cannot."""
    for risk in risks:
        is_linear = isinstance(risk, Ambiguity) and risk.envelope_form == "box"
        if risk is not None and not is_linear:
            came = f"jd.{type(risk).__name__}" if isinstance(risk, Ambiguity) else "a function"
            return f"`risk` must be None, jd.CVaR, jd.L1 or jd.LInf, got {came}"
        if risk is not None and is_quadratic:
            return "`risk` must be None if the problem has `quadratic`"
    return None


def chosen_engine(engine: str, reason: str | None, *, has_integers: bool, is_sparse: bool) -> str:
    """Either "jax" or "sparse". Raises `ValueError` if that has an `obstacle`, for this reason."""
    engine = checked_engine(engine)
    if has_integers:
        if engine == "jax":
            raise ValueError('The JAX engine cannot take integers. Use `engine="sparse"`.')
        if reason:
            raise ValueError(f"With integers, {reason}.")
    elif engine == "jax" or (engine == "auto" and (reason or not is_sparse)):
        return "jax"
    elif reason:
        raise ValueError(f'With the sparse engine, {reason}. Use `engine="jax"`.')
    return "sparse"


def nonzeros(matrix: Any, nodes: int) -> int:
    """In all the nodes' copies. Any entry of a traced dense matrix counts."""
    if isinstance(matrix, Sparse):
        return matrix.values.size * nodes
    known = concrete(matrix)
    stored = matrix.size if known is None else int(np.count_nonzero(known))
    return stored * nodes // int(np.prod(matrix.shape[:-2]))


def require_extensive_size(lines: int, entries: int) -> None:
    """Of so many variables and rows together, and nonzeros. Raise `TooLargeError` past a limit."""
    if lines > MOST_VARIABLES_AND_ROWS or entries > MOST_NONZEROS:
        raise TooLargeError(
            f"The extensive form has {lines:,} variables and rows, and {entries:,} nonzeros. The "
            f"sparse engine takes at most {MOST_VARIABLES_AND_ROWS:,} and {MOST_NONZEROS:,}. Draw "
            'fewer scenarios or, without integers, use `engine="jax"`.'
        )
