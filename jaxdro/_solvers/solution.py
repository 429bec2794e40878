"""What `minimize` and `homotopy` return."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32

from jaxdro._core.arrays import Scalar, Vector, join
from jaxdro._core.checks import concrete
from jaxdro._core.precision import cast_floats
from jaxdro._core.result import Readable, Result
from jaxdro._core.status import Status, first_status
from jaxdro._layers.primitive import nan_unless_success
from jaxdro._models.exactness import Caution, Doubt, doubted
from jaxdro._models.uncertainty import Adversary
from jaxdro._solvers.derivative_free.evaluations import Evaluations
from jaxdro._solvers.statement import FlatProblem, Statement

Adversaries = Adversary | tuple[Adversary, Adversary | None] | None
"""Stacked with the objective's first, or the objective's beside the constraints' stack."""


class History(Readable):
    """One row for each round or outer iteration. Rows from `length` on are NaN, or 0 if integers.

    Once the rows run out, the last is overwritten.

    Attributes:
        length: How many rows are in use.
        x: The point at the row's end, flattened.
        value: The objective there, as the solver saw it.
        criticality: How far that point was from the optimality conditions.
        evaluations: The evaluations so far.
        smoothing: The homotopy's smoothing parameter, or None for other solvers.
    """

    length: Int32[Array, ""]
    x: Float[Array, "rows n"]
    value: Float[Array, " rows"]
    criticality: Float[Array, " rows"]
    evaluations: Int32[Array, " rows"]
    smoothing: Float[Array, " rows"] | None = None


def blank_history(x: Vector, rows: int) -> History:
    """A history with no row in use, and no column for the smoothing."""
    blank = jnp.full(rows, jnp.nan, x.dtype)
    return History(
        length=jnp.int32(0),
        x=jnp.outer(blank, x),
        value=blank,
        criticality=blank,
        evaluations=jnp.zeros(rows, jnp.int32),
    )


def record(
    history: History,
    index: Array,
    *,
    x: Vector,
    value: Scalar,
    criticality: Scalar,
    evaluations: Int32[Array, ""],
    smoothing: Scalar | None = None,
) -> History:
    """Write a row, and make it the last in use."""
    index = jnp.minimum(index, len(history.value) - 1)
    smoothings = history.smoothing
    return History(
        length=index + 1,
        x=history.x.at[index].set(x),
        value=history.value.at[index].set(value),
        criticality=history.criticality.at[index].set(criticality),
        evaluations=history.evaluations.at[index].set(evaluations),
        smoothing=None if smoothings is None else smoothings.at[index].set(smoothing),
    )


class Solution(Result):
    """The result of `minimize` and `homotopy`.

    Attributes:
        x: The design, with the structure of x0. Without success, the best one found.
        value: The objective's worst case at x, unsmoothed.
        constraint_values: Each constraint's worst case at x, unsmoothed.
        multipliers: The constraints' multipliers, which are at least 0.
        eq_multipliers: Those of the equalities, which the Lagrangian adds like the others.
        worst_case: What attains `value`. None for `homotopy`.
        constraint_worst_cases: The same for the constraints, stacked along a leading axis.
        evaluations: How often the solver evaluated the problem's functions.
        history: The progress by round.
        tight: For `SequentialBilevel`, whether the bound of the objective and of each constraint
            equals the function at its worst point, so that nothing was lost by bounding.
        curvature_exceeded: For it too, whether the given curvature was seen to be too small.
        stationarity: For the methods of outer approximation, Θ of `jd.stationarity` over the points
            found, along steps that keep the constraints.
        gap: For `Counterpart`, a bound on the distance of `value` from the global optimum, if the
            problem is convex. It is inf without success.
        value_is_lower_bound: True if the true worst case may be above `value` or an entry of
            `constraint_values`. The `message` then says why, and what would be exact.
        value_is_upper_bound: For `Counterpart`, True if the true worst case may be below them.
        record: For `DerivativeFree`, every evaluation: `.x`, `.xi`, `.value` and `.constraints`,
            one to a row.
        loaded: For it too, how many saved evaluations it took from `log` and `resume`.
    """

    x: Any
    value: Float[Array, ""]
    constraint_values: Float[Array, " m"]
    multipliers: Float[Array, " m"]
    eq_multipliers: Float[Array, " l"]
    worst_case: Adversary | None
    constraint_worst_cases: Adversary | None
    evaluations: Int32[Array, ""]
    history: History = eqx.field(repr=False)
    tight: Bool[Array, " k"] | None = None
    curvature_exceeded: Bool[Array, ""] | None = None
    stationarity: Float[Array, ""] | None = None
    value_is_lower_bound: bool | Bool[Array, ""] = False
    record: Evaluations | None = eqx.field(default=None, repr=False)
    gap: Float[Array, ""] | None = None
    loaded: Int32[Array, ""] | None = None
    _doubt: Int32[Array, ""] | None = None
    value_is_upper_bound: Bool[Array, ""] | None = None
    _caution: Int32[Array, ""] | None = None
    _is_unfit: Bool[Array, ""] | None = None

    def _remarks(self) -> list[str]:
        remarks = []
        for kind, codes in ((Doubt, self._doubt), (Caution, self._caution)):
            known = None if codes is None else concrete(codes)
            present = [] if known is None else np.unique(known).tolist()
            remarks += [kind(code).message for code in present if code]
        return remarks

    def _explanations(self) -> list[tuple[Status, str]]:
        own = {}
        if self.curvature_exceeded is not None and jnp.any(self.curvature_exceeded):
            own[Status.INVALID_INPUT] = (
                "The functions bend more in xi than `curvature` allows. Raise it."
            )
        if self._is_unfit is not None and jnp.any(self._is_unfit):
            own[Status.INVALID_INPUT] = (
                "With the traced numbers, a function is not a convex maximum of affine functions "
                "of xi. Check the signs of what multiplies a maximum, a norm or a square."
            )
        if jnp.any(self.value == jnp.inf) or jnp.any(self.constraint_values == jnp.inf):
            own[Status.UNBOUNDED] = (
                "A worst case is infinite: the function grows faster in xi than the cost of a "
                "move. Raise the ball's `order`, or give it a bounded `support`."
            )
        return [(code, own.get(code, text)) for code, text in super()._explanations()]


class Found(NamedTuple):
    """A design, its values with the objective's first, and the multipliers of the others."""

    x: Vector
    values: Float[Array, " k"]
    multipliers: Float[Array, " m+l"]


def _separated(adversaries: Adversaries, count: int) -> tuple[Adversary | None, Adversary | None]:
    """The objective's, and the stack of the `count` constraints'. Each has its flag as an array."""
    if isinstance(adversaries, tuple):
        of_objective, of_constraints = adversaries
    else:
        of_constraints = jax.tree.map(lambda a: a[1:], adversaries) if count else None
        of_objective = jax.tree.map(lambda a: a[0], adversaries)

    def flagged(own: Adversary | None, shape: tuple[int, ...]) -> Adversary | None:
        return None if own is None else doubted(own, jnp.zeros(shape, bool))

    return flagged(of_objective, ()), flagged(of_constraints, (count,))


def assemble_solution(
    statement: Statement,
    flat: FlatProblem,
    valid: Bool[Array, ""],
    found: Found,
    adversaries: Adversaries,
    doubt: Doubt,
    *,
    status: Array,
    **fields: Any,
) -> Solution:
    """The solution in the user's terms, from results stacked with the objective first.

    `doubt` is the reason to give if an adversary is flagged as a lower bound.
    """
    x, values, multipliers = found
    valid = valid & flat.is_valid()
    count = flat.inequality_count
    status = jnp.where(valid, status, Status.INVALID_INPUT).astype(jnp.int32)
    worst_case, constraint_worst_cases = _separated(adversaries, count)
    present = [own for own in (worst_case, constraint_worst_cases) if own is not None]
    flags = [jnp.ravel(jnp.asarray(own.value_is_lower_bound)) for own in present]
    is_lower_bound = join(*flags) if flags else jnp.zeros(len(values), bool)
    if worst_case is not None and worst_case.origins is not None:
        # Where points move, an exact worst case of inf is an answer, and no numerical failure.
        is_infinite = jnp.any(~is_lower_bound & (values == jnp.inf))
        is_unbounded = (status == Status.NONFINITE) & is_infinite
        status = first_status((is_unbounded, Status.UNBOUNDED), otherwise=status)
    blank = jnp.where(valid & (status != Status.NONFINITE), 0, jnp.nan).astype(values.dtype)
    solution = Solution(
        status=status,
        x=statement.unravel(nan_unless_success(x, valid)),
        value=values[0] + blank,
        constraint_values=values[1:] + blank,
        multipliers=multipliers[:count] + blank,
        eq_multipliers=multipliers[count:] + blank,
        worst_case=worst_case,
        constraint_worst_cases=constraint_worst_cases,
        value_is_lower_bound=jnp.any(is_lower_bound),
        _doubt=jnp.int32(jnp.any(is_lower_bound) * doubt),
        **fields,
    )
    return cast_floats(solution, statement.dtype)
