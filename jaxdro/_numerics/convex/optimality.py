"""The one check behind SUCCESS, INFEASIBLE and UNBOUNDED of a convex program.

It sees the program in the user's units and a point or a certificate, and not how that was found.
Each residual is measured against the terms of its own row or column, so passing means that the
answer is exact for data whose every entry differs by at most the tolerance.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from jaxdro._core.arrays import Scalar, join, largest
from jaxdro._core.precision import FAR_POWER, ROUNDINGS
from jaxdro._numerics.convex.program import Columns, Entries, Local, Point, Program, Rows, Sides
from jaxdro._numerics.convex.scales import Scales
from jaxdro._numerics.derivatives import safe_divide

# A variable or multiplier counts for at most so many times its natural size where a larger one
# would loosen a test. Far along a ray they are huge, and their terms cancel.
_MOST_SIZES = 3
# The share of the objective's terms that counts as its size when they cancel.
_TERMS_SHARE = 0.1
# Without an interior, residuals times their huge multipliers come to a few times the barrier's gap.
_BARRIER_GAPS = 4
# The barrier pushes on every column, and up to this share of its price that push counts as a term.
_BARRIER_FLOOR = 0.02
# A value that other solves have found anew may differ by so many tolerances.
_REVALUED = 10
# How many times its relative residual a certificate's relative margin must be.
_MARGIN_RESIDUALS = 100
# A convex function's slope only grows along a ray, so the farthest point would do. These many also
# see a turn that overflow or cancellation hides there.
_RAY_POINTS = 16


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


class Residuals(NamedTuple):
    """The Lagrangian's gradient; what the fixed rows lack; each side's distance less its slack."""

    stationarity: Columns
    equality: Rows
    side: Sides


class Verdict(NamedTuple):
    """How far a point is from optimal.

    Attributes:
        errors: The relative errors of the rows, the columns, the centrality and the value.
        gap: The bound from duality on the value's error.
        value_scale: The size of the objective.
        feasible: Whether x meets the constraints, and not merely by being huge.
    """

    errors: Float[Array, " 4"]
    gap: Scalar
    value_scale: Scalar
    feasible: Bool[Array, ""]

    @property
    def error(self) -> Scalar:
        """The greatest of them."""
        return jnp.max(self.errors)

    @property
    def residual(self) -> Scalar:
        """The greater of the rows' and the columns'."""
        return jnp.max(self.errors[:2])

    @property
    def optimal(self) -> Bool[Array, ""]:
        """Whether the point is a success."""
        return self.error <= accuracy(self.gap.dtype).accept

    def widened(self, distance: Scalar) -> "Verdict":
        """The verdict on a value that lies so far from the point's own."""
        errors = self.errors.at[-1].add(
            jnp.nan_to_num(distance / (_REVALUED * self.value_scale), nan=jnp.inf)
        )
        return self._replace(errors=errors, gap=self.gap + distance)


class Report(NamedTuple):
    """The residuals, what each is measured against, and the verdict."""

    residuals: Residuals
    terms: Residuals
    verdict: Verdict


def sloped(program: Program, local: Local) -> Bool[Array, "*scenarios n+m"]:
    """Which entries move with x."""
    ones = jnp.ones_like(local.gradient)
    return join(ones, abs(program.matrices(local)[0]) @ ones) > 0


def examine(program: Program, scales: Scales, point: Point, local: Local, eps: Scalar) -> Report:
    """Check the KKT conditions, or for eps above 0 those of the central path."""
    limits, (x, eq, slack, dual), split = program.limits, point, program.limits.split
    tolerance, rounding = accuracy(x.dtype), jnp.finfo(x.dtype).eps / 2
    (jacobian, hessian), (on_x, on_rows) = program.matrices(local), split(point.multipliers(limits))
    fixed_x, fixed_rows = split(limits.fixed)
    residuals = Residuals(
        jnp.where(fixed_x, 0, local.gradient - on_rows @ jacobian - on_x),
        jnp.where(fixed_rows, split(limits.lower)[1] - local.rows, 0),
        limits.slack(join(x, local.rows)) - slack,
    )
    row_terms = jnp.maximum(abs(jacobian) @ jnp.abs(x), jnp.abs(local.intercept))
    gradient_terms = (
        local.cost_terms + jnp.abs(on_rows) @ abs(jacobian) + split(limits.collect(dual))[0]
    )
    if program.has_curved_rows:
        gradient_terms = jnp.maximum(gradient_terms, abs(hessian) @ jnp.abs(x))
    own = Residuals(gradient_terms, row_terms, limits.spread(join(jnp.abs(x), row_terms)) + slack)

    def by_residual(of_columns: Entries, of_rows: Entries) -> Residuals:
        return Residuals(split(of_columns)[0], split(of_rows)[1], limits.spread(of_rows))

    products, goals = slack * dual, eps * program.side_weights
    barrier_gap, gap = jnp.sum(goals), jnp.sum(products)
    modest = jnp.minimum(jnp.abs(x), _MOST_SIZES * split(scales.size)[0])
    slopes = jnp.minimum(local.cost_terms, jnp.abs(local.gradient) + abs(hessian) @ modest)
    plain_scale = jnp.nan_to_num(jnp.abs(local.value)) + _TERMS_SHARE * jnp.sum(slopes * modest)
    plain_scale += tolerance.floor * (scales.least_cost + barrier_gap)
    value_scale = plain_scale + barrier_gap
    # If idle numbers have raised the natural sizes, the value found lowers the floor again.
    floor = tolerance.floor * jnp.minimum(value_scale / scales.cost, 1)
    # Without an objective the natural prices are arbitrary, and the barrier alone sets the gradient
    # terms.
    priced = (barrier_gap == 0) | jnp.any(local.cost_terms > 0)
    floors = priced * floor + jnp.minimum(barrier_gap / scales.cost, _BARRIER_FLOOR), floor, floor
    if program.has_curved_rows:
        # A function that is constant and 0 has no barrier, and no data that could differ slightly.
        floors = (
            *floors[:2],
            jnp.where(limits.spread(sloped(program, local)) | (eps == 0), floor, 0),
        )
    natural = by_residual(scales.price, scales.size)
    terms = Residuals(*(a + share * b for a, share, b in zip(own, floors, natural, strict=True)))
    missed = join(jnp.abs(residuals.equality), jnp.maximum(-(residuals.side + slack), 0))
    primal = largest(jnp.where(eps > 0, join(*residuals[1:]), missed) / join(*terms[1:]))
    stationarity = largest(residuals.stationarity / terms.stationarity)

    # To first order, a residual moves the value by its partner in the Lagrangian.
    partners, flat = join(jnp.where(fixed_x, 0, x), -eq, dual), join(*residuals)
    noise = rounding * jnp.sum(local.cost_terms * jnp.abs(x))
    drift = noise + rounding * jnp.sum(join(*own) * jnp.abs(partners))
    # Along a flat ray the columns' residuals are worth the barrier's gap at most. More is descent.
    descent = jnp.abs(jnp.sum(residuals.stationarity * x)) - drift - barrier_gap
    # On the central path partners may be huge and their effects cancel. The barrier's own gap then
    # excuses the net effect, but not what the rows' residuals are worth at ordinary prices.
    usual = jnp.where(eps > 0, join(*by_residual(scales.size, scales.price)), jnp.inf)
    effects = jnp.abs(flat) * jnp.minimum(jnp.abs(partners), usual)
    drift += jnp.sum(effects) + jnp.where(eps > 0, jnp.abs(jnp.sum(flat * partners)), 0)
    reach = plain_scale + jnp.sum(slopes * split(scales.size)[0])
    unexcused = jnp.maximum(drift - _BARRIER_GAPS * barrier_gap, descent)
    value_error = jnp.maximum(
        jnp.where(eps > 0, unexcused, drift + gap) / value_scale,
        (jnp.sum(split(effects)[1]) + noise) / reach,
    )
    # A side's true distance must be eps over its dual too, so that two slight errors cannot add up.
    off_centre = (
        jnp.where(goals > 0, residuals.side + slack - safe_divide(goals, dual), 0) / terms.side
    )
    centrality = largest(
        jnp.maximum(jnp.abs(off_centre), safe_divide(abs(products - goals), 2 * goals))
    )
    centrality = jnp.where(jnp.all((slack >= 0) & (dual >= 0)), centrality, jnp.inf)
    value_error = jnp.where(jnp.isfinite(local.value), value_error, jnp.inf)
    errors = jnp.stack([primal, stationarity, centrality, value_error])
    errors = jnp.where(jnp.isnan(errors), jnp.inf, errors)
    allowed = jnp.minimum(join(*terms[1:]), _MOST_SIZES * join(*natural[1:]))
    feasible = jnp.all(missed <= tolerance.accept * allowed)
    return Report(residuals, terms, Verdict(errors, gap + 2 * drift, value_scale, feasible))


def _convincing(
    residual: Array, terms: Array, partners: Array, margin: Array, floor: Array | float = 0
) -> Bool[Array, ""]:
    """Whether the sum of `margin` is clearly above 0.

    It must outweigh what the residuals are worth at their `partners`' natural sizes, and unless
    they are mere rounding, also their share of their terms.
    """
    tolerance, error = accuracy(terms.dtype), largest(safe_divide(residual, terms))
    error = jnp.where(error <= ROUNDINGS * jnp.finfo(terms.dtype).eps, 0, error)
    share = jnp.where(error <= tolerance.certificate, _MARGIN_RESIDUALS * error, jnp.inf)
    needed = jnp.maximum(share, tolerance.accept) * jnp.sum(jnp.abs(margin) + floor)
    worth = _MARGIN_RESIDUALS * jnp.sum(jnp.abs(residual) * partners)
    return (jnp.sum(margin) > jnp.maximum(needed, worth)) & (largest(terms) < jnp.inf)


def proves_infeasible(
    program: Program, scales: Scales, x: Columns, local: Local, multipliers: Entries
) -> Bool[Array, ""]:
    """Farkas: the multipliers combine the limits to 0 ≥ margin. Curved rows enter as tangents."""
    limits, jacobian = program.limits, program.matrices(local)[0]
    on_x, on_rows = limits.split(multipliers)
    limit = jnp.where(multipliers > 0, limits.lower, limits.upper)
    limit -= join(jnp.zeros_like(on_x), jnp.zeros_like(on_rows) + local.intercept)
    terms = jnp.abs(on_rows) @ abs(jacobian) + jnp.abs(on_x)
    sizes = limits.split(scales.size)[0]
    terms += local.row_curvature * sizes
    if program.has_curved_rows:  # The tangents speak of the points around x, however far out.
        sizes = jnp.maximum(sizes, jnp.abs(x))
    margin = jnp.where(multipliers == 0, 0, multipliers * limit)
    floor = accuracy(terms.dtype).floor * jnp.abs(multipliers) * scales.size
    return _convincing(on_rows @ jacobian + on_x, terms, sizes, margin, floor)


def _turns_up(program: Program, x: Columns, ray: Columns) -> Bool[Array, ""]:
    """Whether f stops falling, or a row rises, further along the ray than derivatives at x show."""
    length, limit = largest(ray), float(jnp.finfo(ray.dtype).max) ** FAR_POWER
    distances = length * (limit / length) ** jnp.linspace(0, 1, _RAY_POINTS, dtype=ray.dtype)
    gradients = program.gradients_along(x, ray / length, distances)
    if gradients is None:
        return jnp.bool(False)
    # The ray's own error makes some slope, but only where large terms cancel.
    slopes = gradients @ (ray / length)
    excused = accuracy(ray.dtype).accept * (jnp.abs(gradients) @ jnp.abs(ray / length))
    return jnp.any(slopes[:, 0] >= excused[:, 0]) | jnp.any(slopes[:, 1:] > excused[:, 1:])


def proves_descent(
    program: Program, scales: Scales, x: Columns, local: Local, ray: Columns
) -> Bool[Array, ""]:
    """Whether f falls along the ray, and no limit or curvature ends that. Not whether x exists."""
    limits, (jacobian, hessian), size = program.limits, program.matrices(local), jnp.abs(ray)
    moves = join(ray, jacobian @ ray)
    blocked = jnp.where(moves > 0, limits.upper < jnp.inf, limits.lower > -jnp.inf)
    return ~_turns_up(program, x, ray) & _convincing(
        join(jnp.where(blocked, moves, 0), hessian @ ray),
        join(size, abs(jacobian) @ size, abs(hessian) @ size),
        join(scales.price, limits.split(scales.size)[0]),
        -program.far_gradient(local) * ray,
    )
