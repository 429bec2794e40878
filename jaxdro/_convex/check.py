"""The check behind SUCCESS of a convex program. docs/methods/convex.md gives it as formulas.

It sees the program in the user's units and a point, and not how that was found. At an optimum, with
slacks s in their cone and duals z in it too, a point passes if

    |r| ≤ tolerance·(T + a floor)      for each residual r of the KKT conditions, with its terms T
    |sᵀz| + D ≤ tolerance·V            for the residuals' worth D = Σ |r|·|p|, and f's size V

So the answer is exact for data whose every entry differs by at most the tolerance, wherever the
terms exceed their floor. What follows `is_central` is for eps > 0 alone, and a first reading can
pass over it. There s∘z must be eps·e, and the gap that this implies excuses a part of D.

The residuals r, their terms T and their partners p are those of `residuals.py`. The natural sizes
S and P, and the costs C and C₀, are those of `scales.py`. φ is `Accuracy.floor`, and u is half the
machine epsilon. eps is the barrier's weight, or None if that is known to be 0 when tracing.
B = eps·ν is the duality gap on the central path, and 0 at an optimum.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool

from jaxdro._convex.limits import Limits, Sides
from jaxdro._convex.program import Local, Point, Program
from jaxdro._convex.residuals import Residuals, by_residual, residuals_at, sloped, terms_at
from jaxdro._convex.scales import Scales
from jaxdro._core.arrays import Scalar
from jaxdro._core.precision import ROUNDINGS
from jaxdro._numerics.derivatives import safe_divide
from jaxdro._numerics.reductions import maxima, sums

# A variable or a row's terms count for at most so many times their natural size where more would
# loosen a test. Far along a ray they are huge, and their terms cancel.
_MOST_SIZES = 3
# The share of the objective's terms that counts as its size when they cancel.
_TERMS_SHARE = 0.1
# Without an interior, residuals times their huge multipliers come to a few times the barrier's gap.
_BARRIER_GAPS = 4
# The barrier's gradient acts on every column, and counts as a term up to this share of P.
_BARRIER_FLOOR = 0.02
# A value that other solves have found anew may differ by so many tolerances.
_REVALUED = 10


class Accuracy(NamedTuple):
    """Relative tolerances.

    Attributes:
        target: An error that no method need improve on.
        accept: The greatest error of a success.
        floor: The share of its natural size that stands in for terms which all vanish.
        certificate: The greatest relative residual of a certificate.
    """

    target: float
    accept: float
    floor: float
    certificate: float


def accuracy(dtype: DTypeLike) -> Accuracy:
    """The tolerances for a working dtype.

    The Newton system loses about half the digits near an optimum, so `accept` is near √eps.
    """
    if np.dtype(dtype) == np.float64:
        return Accuracy(target=1e-10, accept=5e-8, floor=1e-3, certificate=1e-9)
    return Accuracy(target=4e-6, accept=1e-4, floor=1e-2, certificate=1e-5)


class Errors(NamedTuple):
    """The relative errors of the four conditions, in the order of `Cause`."""

    rows: Scalar
    columns: Scalar
    centrality: Scalar
    value: Scalar


class Verdict(NamedTuple):
    """How far a point is from optimal.

    Attributes:
        gap: |sᵀz| + 2D, the bound from duality on the value's error.
        value_scale: V + B, the size of the objective.
        violation: The rows' relative error, where x is not excused by being huge.
    """

    errors: Errors
    gap: Scalar
    value_scale: Scalar
    violation: Scalar

    @property
    def error(self) -> Scalar:
        """The greatest of them."""
        errors = self.errors
        return jnp.maximum(self.residual, jnp.maximum(errors.centrality, errors.value))

    @property
    def residual(self) -> Scalar:
        """The greater of the rows' and the columns'."""
        return jnp.maximum(self.errors.rows, self.errors.columns)

    @property
    def optimal(self) -> Bool[Array, ""]:
        """Whether the point is a success at the usual tolerance."""
        return self.error <= accuracy(self.gap.dtype).accept

    def widened(self, distance: Scalar) -> "Verdict":
        """The verdict on a value that lies so far from the point's own."""
        added = jnp.nan_to_num(distance / (_REVALUED * self.value_scale), nan=jnp.inf)
        errors = self.errors._replace(value=self.errors.value + added)
        return self._replace(errors=errors, gap=self.gap + distance)


def unseen(dtype: DTypeLike) -> Verdict:
    """A verdict that any other is at least as good as."""
    inf = jnp.full((), jnp.inf, dtype)
    return Verdict(errors=Errors(inf, inf, inf, inf), gap=inf, value_scale=inf, violation=inf)


class Report(NamedTuple):
    """The residuals, their terms with the floors added, and the verdict."""

    residuals: Residuals
    terms: Residuals
    verdict: Verdict


class _Effect(NamedTuple):
    """What residuals do to the value, to first order: Σ T·|p|, Σ |r|·|p| and Σ r·p."""

    terms: Array
    gross: Array
    net: Array


def _summands(
    residual: Array, terms: Array, partner: Array, natural: Array, is_central: Array | bool
) -> _Effect:
    """On the central path partners may be huge, and then only their net effect counts in full."""
    most = jnp.where(is_central, natural, jnp.inf)
    counted = jnp.minimum(jnp.abs(partner), most)
    return _Effect(terms * jnp.abs(partner), jnp.abs(residual) * counted, residual * partner)


class _ValueSums(NamedTuple):
    """The sums in the test of the value, with x̄ = min(|x|, 3S) and g = min(T_f, |∇f| + |H|·x̄).

    Attributes:
        objective_terms: Σ g·x̄, and `natural_terms` is Σ g·S.
        objective_rounding: N = u·Σ T_f·|x|, and `rounding` is N + u·Σ T·|p|.
        columns: The effect of the columns, and `rows` that of the fixed rows and the sides.
        complementarity: |sᵀz|.
    """

    objective_terms: Scalar
    natural_terms: Scalar
    objective_rounding: Scalar
    rounding: Scalar
    columns: _Effect
    rows: _Effect
    complementarity: Scalar


def _value_sums(
    limits: Limits,
    scales: Scales,
    point: Point,
    local: Local,
    residuals: Residuals,
    terms: Residuals,
    is_central: Array | bool,
) -> _ValueSums:
    natural_x = limits.of_columns(scales.size)
    modest_x = jnp.minimum(jnp.abs(point.x), _MOST_SIZES * natural_x)
    modest_gradient = jnp.abs(local.gradient) + abs(local.hessian) @ modest_x
    slopes = jnp.minimum(local.cost_terms, modest_gradient)

    free_x = jnp.where(limits.of_columns(limits.fixed), 0, point.x)
    natural_partners = by_residual(limits, scales.size, scales.multiplier)
    partners = Residuals(free_x, -point.eq, point.dual)
    kinds = zip(residuals, terms, partners, natural_partners, strict=True)
    on_columns, on_equalities, on_sides = (_summands(*kind, is_central) for kind in kinds)

    # Sums of one length are taken together, in one kernel.
    objective_terms, natural_terms, cost_terms, *column_sums = sums(
        slopes * modest_x, slopes * natural_x, local.cost_terms * jnp.abs(point.x), *on_columns
    )
    complementarity, *side_sums = sums(point.slack * point.dual, *on_sides)
    equality_sums = sums(*on_equalities)
    columns = _Effect(*column_sums)
    rows = _Effect(*map(jnp.add, equality_sums, side_sums))
    unit_roundoff = jnp.finfo(point.x.dtype).eps / 2
    return _ValueSums(
        objective_terms=objective_terms,
        natural_terms=natural_terms,
        objective_rounding=unit_roundoff * cost_terms,
        rounding=unit_roundoff * (cost_terms + columns.terms + rows.terms),
        columns=columns,
        rows=rows,
        complementarity=jnp.abs(complementarity),
    )


class _ValueTest(NamedTuple):
    """The value's relative error, the scale V + B, and the bound on its absolute error."""

    error: Scalar
    scale: Scalar
    bound: Scalar


def _test_value(
    scales: Scales,
    objective: Scalar,
    summed: _ValueSums,
    barrier_gap: Scalar | float,
    is_central: Array | bool,
) -> _ValueTest:
    """Whether the duality gap is small beside the objective, whatever the residuals do to it."""
    # V = |f| + 0.1·Σ g·x̄ + φ·(C₀ + B)
    size = jnp.nan_to_num(jnp.abs(objective)) + _TERMS_SHARE * summed.objective_terms
    size += accuracy(size.dtype).floor * (scales.least_cost + barrier_gap)
    scale = size + barrier_gap

    # D = N + u·Σ T·|p| + Σ |r|·|p|. The central path caps each |p| there, and adds |Σ r·p|.
    gross = summed.columns.gross + summed.rows.gross
    net = summed.columns.net + summed.rows.net
    drift = summed.rounding + gross + is_central * jnp.abs(net)

    # At an optimum the test is (D + |sᵀz|)/V. On the central path sᵀz is B, which excuses some of
    # D. Along a flat ray the columns' residuals are worth B at most, and more is descent.
    descent = jnp.abs(summed.columns.net) - summed.rounding - barrier_gap
    unexcused = jnp.maximum(drift - _BARRIER_GAPS * barrier_gap, descent)
    gap_error = jnp.where(is_central, unexcused, drift + summed.complementarity) / scale

    # B excuses nothing in (N + Σ |r|·|p| over the fixed rows and the sides)/(V + Σ g·S).
    row_drift = summed.rows.gross + summed.objective_rounding
    row_error = row_drift / (size + summed.natural_terms)
    error = jnp.maximum(gap_error, row_error)
    return _ValueTest(
        error=jnp.where(jnp.isfinite(objective), error, jnp.inf),
        scale=scale,
        bound=summed.complementarity + 2 * drift,
    )


def _off_centre(program: Program, point: Point, eps: Scalar | None) -> Sides:
    """|s∘z − eps·e|/eps, or inf outside the cone. Curved cones are allowed their rounding."""
    cone = program.limits.cone
    rounding = ROUNDINGS * jnp.finfo(point.x.dtype).eps * bool(program.limits.curved)
    slack_size = cone.pool(point.slack)
    dual_size = cone.pool(point.dual)
    is_inside = cone.least(point.slack) >= -rounding * slack_size
    is_inside &= cone.least(point.dual) >= -rounding * dual_size
    if eps is None:
        return jnp.where(is_inside, 0, jnp.inf).astype(point.x.dtype)
    missed = jnp.abs(cone.product(point.slack, point.dual) - eps * program.centre)
    missed = jnp.maximum(missed - rounding * slack_size * dual_size, 0)
    return jnp.where(is_inside, safe_divide(missed, eps * program.side_weights), jnp.inf)


class _RowTest(NamedTuple):
    """The fixed rows' and the sides' greatest errors. `violation` is as in `Verdict`."""

    error: Scalar
    violation: Scalar
    centrality: Scalar


def _test_rows(
    program: Program,
    point: Point,
    residuals: Residuals,
    terms: Residuals,
    natural: Residuals,
    eps: Scalar | None,
    is_central: Array | bool,
) -> _RowTest:
    """|r|/T for the error. For the violation, no T counts for more than 3S."""
    missed = jnp.abs(residuals.equality)
    modest_terms = jnp.minimum(terms.equality, _MOST_SIZES * natural.equality)
    equality_error, equality_violation = maxima(missed / terms.equality, missed / modest_terms)

    # At an optimum a side need only hold. On the central path its distance must be its slack.
    distance = residuals.side + point.slack
    outside = jnp.maximum(-program.limits.cone.least(distance), 0)
    missed = jnp.where(is_central, jnp.abs(residuals.side), outside)
    modest_terms = jnp.minimum(terms.side, _MOST_SIZES * natural.side)
    side_error, side_violation, centrality = maxima(
        missed / terms.side, outside / modest_terms, _off_centre(program, point, eps)
    )
    return _RowTest(
        error=jnp.maximum(equality_error, side_error),
        violation=jnp.maximum(equality_violation, side_violation),
        centrality=centrality,
    )


def _as_error(ratio: Scalar) -> Scalar:
    """At least 0, and inf for NaN, so that it fails every test."""
    return jnp.where(jnp.isnan(ratio), jnp.inf, jnp.maximum(ratio, 0))


def examine(
    program: Program, scales: Scales, point: Point, local: Local, eps: Scalar | None = None
) -> Report:
    """Check the KKT conditions, or for eps above 0 those of the central path."""
    limits = program.limits
    is_central = eps is not None and eps > 0
    barrier_gap = 0.0 if eps is None else eps * program.degree
    residuals = residuals_at(limits, point, local)
    own_terms = terms_at(program, point, local)
    summed = _value_sums(limits, scales, point, local, residuals, own_terms, is_central)
    value = _test_value(scales, local.value, summed, barrier_gap, is_central)

    # Terms may all vanish, so a column's gain φ′·P and a row's φ′·S, with φ′ = φ·min((V + B)/C, 1).
    # If idle numbers have raised the natural sizes, the value found lowers this floor again.
    floor = accuracy(point.x.dtype).floor * jnp.minimum(value.scale / scales.cost, 1)
    column_floor = floor
    side_floor = floor
    if eps is not None:
        # Without an objective P is arbitrary, and the barrier alone sets the terms.
        column_floor *= (barrier_gap == 0) | (summed.natural_terms > 0)
        column_floor += jnp.minimum(barrier_gap / scales.cost, _BARRIER_FLOOR)
    if eps is not None and program.has_nonlinear_rows:
        # A function that is constant and 0 has no barrier, and no data that could differ slightly.
        side_floor *= limits.spread(sloped(local)) | (eps == 0)
    natural = by_residual(limits, scales.multiplier, scales.size)
    terms = Residuals(
        stationarity=own_terms.stationarity + column_floor * natural.stationarity,
        equality=own_terms.equality + floor * natural.equality,
        side=own_terms.side + side_floor * natural.side,
    )

    (column_error,) = maxima(jnp.abs(residuals.stationarity) / terms.stationarity)
    rows = _test_rows(program, point, residuals, terms, natural, eps, is_central)
    errors = Errors(
        rows=_as_error(rows.error),
        columns=_as_error(column_error),
        centrality=_as_error(rows.centrality),
        value=_as_error(value.error),
    )
    verdict = Verdict(
        errors=errors, gap=value.bound, value_scale=value.scale, violation=rows.violation
    )
    return Report(residuals, terms, verdict)
