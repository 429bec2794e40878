"""The checks behind INFEASIBLE and UNBOUNDED. docs/methods/convex.md gives them as formulas.

They see the program in the user's units and a certificate, and not how that was found. A
certificate has residuals r that should be 0, with terms T, and a margin m that should be above 0.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxdro._convex.check import accuracy
from jaxdro._convex.limits import Columns, Entries, Sides
from jaxdro._convex.program import Local, Program
from jaxdro._convex.scales import Scales
from jaxdro._core.arrays import join, largest
from jaxdro._core.precision import FAR_POWER, ROUNDINGS
from jaxdro._numerics.derivatives import safe_divide
from jaxdro._numerics.reductions import sum_and_maximum, sums

# How many times its relative residual a certificate's relative margin must be.
_MARGIN_RESIDUALS = 100
# A convex function's slope only grows along a ray, so the farthest point would do. These many also
# see a turn that overflow or cancellation hides there.
_RAY_POINTS = 16


class _Equations(NamedTuple):
    """What should be 0, its terms, and the natural size of what it is multiplied by."""

    residual: Array
    terms: Array
    partners: Array


def _is_convincing(equations: Sequence[_Equations], margin: Array, floor: Array) -> Bool[Array, ""]:
    """Whether m, the sum of `margin`, is clearly above 0.

    With ρ = max |r|/T, which counts as 0 if it is mere rounding, a proof needs

        ρ ≤ `Accuracy.certificate`
        m > max(100·ρ, `Accuracy.accept`)·Σ (|margin| + floor)
        m > 100·Σ |r|·partners
    """
    residual, terms, partners = (join(*parts) for parts in zip(*equations, strict=True))
    tolerance = accuracy(terms.dtype)
    ratios = jnp.where(terms < jnp.inf, safe_divide(jnp.abs(residual), terms), jnp.inf)
    effect, rho = sum_and_maximum(jnp.abs(residual) * partners, ratios)
    total, margin_terms = sums(margin, jnp.abs(margin) + floor)
    rho = jnp.where(rho <= ROUNDINGS * jnp.finfo(terms.dtype).eps, 0, rho)
    share = jnp.where(rho <= tolerance.certificate, _MARGIN_RESIDUALS * rho, jnp.inf)
    needed = jnp.maximum(share, tolerance.accept) * margin_terms
    return total > jnp.maximum(needed, _MARGIN_RESIDUALS * effect)


def proves_infeasible(
    program: Program, scales: Scales, x: Columns, local: Local, multipliers: Entries
) -> Bool[Array, ""]:
    """Farkas's lemma, for multipliers w of the bounds and λ of the rows.

    A positive multiplier picks its entry's lower limit, and a negative one the upper. Any feasible
    point has (Jᵀλ + w)ᵀx ≥ m = Σ multiplier·limit. So there is none if Jᵀλ + w = 0 and m > 0.
    A convex row lies above its tangent at `x`, which therefore stands in for it.
    """
    limits = program.limits
    on_bounds = limits.of_columns(multipliers)
    on_rows = limits.of_rows(multipliers)
    magnitudes = limits.pool(jnp.abs(multipliers))
    sizes = limits.of_columns(scales.size)

    # Jᵀλ + w = 0
    terms = limits.of_rows(magnitudes) @ abs(local.jacobian) + jnp.abs(on_bounds)
    if local.row_curvature is not None:  # Jᵀλ changes by this as x moves by its natural size.
        terms += local.row_curvature * sizes
    if program.has_nonlinear_rows:  # The tangents speak of the points around x, however far out.
        sizes = jnp.maximum(sizes, jnp.abs(x))
    equations = [_Equations(on_rows @ local.jacobian + on_bounds, terms, sizes)]

    # The rows of a curved cone have upper limits, and −λ must lie in that cone.
    if limits.curved:
        least = limits.on_curved(limits.cone.least, -multipliers, jnp.zeros_like(multipliers))
        equations.append(_Equations(jnp.minimum(least, 0), magnitudes, scales.size))

    picked = jnp.where(multipliers > 0, limits.lower, limits.upper)
    picked = limits.on_curved(lambda upper: upper, limits.upper, picked)
    if local.intercept is not None:
        picked -= join(jnp.zeros_like(on_bounds), local.intercept)
    margin = jnp.where(multipliers == 0, 0, multipliers * picked)
    floor = accuracy(x.dtype).floor * magnitudes * scales.size
    return _is_convincing(equations, margin, floor)


def _turns_up(program: Program, x: Columns, ray: Columns) -> Bool[Array, ""]:
    """Whether f stops falling, or a row rises, further along the ray than derivatives at x show."""
    length = largest(ray)
    farthest = float(jnp.finfo(ray.dtype).max) ** FAR_POWER
    # Evenly spaced in the logarithm, from the ray's own length to the farthest.
    powers = jnp.linspace(0, 1, _RAY_POINTS, dtype=ray.dtype)
    distances = length * (farthest / length) ** powers
    direction = ray / length
    gradients = program.gradients_along(x, direction, distances)
    if gradients is None:
        return jnp.bool(False)
    # The ray's own error makes some slope, but only where large terms cancel.
    slopes = gradients @ direction
    excused = accuracy(ray.dtype).accept * (jnp.abs(gradients) @ jnp.abs(direction))
    objective_falls = jnp.all(slopes[:, 0] < excused[:, 0])
    rows_hold = jnp.all(slopes[:, 1:] <= excused[:, 1:])
    # A slope that has overflowed, or lies outside a function's domain, may hide any turn.
    return ~(objective_falls & rows_hold & jnp.all(jnp.isfinite(slopes)))


def proves_descent(
    program: Program, scales: Scales, x: Columns, local: Local, ray: Columns
) -> Bool[Array, ""]:
    """Whether f falls without end along the ray v. Not whether any point is feasible.

    It does if m = −∇fᵀv > 0, H·v = 0, and (v, J·v) moves towards no finite limit.
    """
    limits = program.limits
    size = jnp.abs(ray)
    moves = join(ray, local.jacobian @ ray)
    is_blocked = jnp.where(moves > 0, limits.upper < jnp.inf, limits.lower > -jnp.inf)

    def out_of_cone(move: Sides) -> Sides:
        return jnp.minimum(limits.cone.least(-move), 0)

    blocked_moves = limits.on_curved(out_of_cone, moves, is_blocked * moves)
    move_terms = limits.pool(join(size, abs(local.jacobian) @ size))
    equations = [
        _Equations(blocked_moves, move_terms, scales.multiplier),
        _Equations(local.hessian @ ray, abs(local.hessian) @ size, limits.of_columns(scales.size)),
    ]
    margin = -program.far_gradient(local) * ray
    return ~_turns_up(program, x, ray) & _is_convincing(equations, margin, jnp.zeros_like(margin))
