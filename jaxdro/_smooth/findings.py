"""What the KKT conditions leave to be gained at a point, within one typical size.

Each KKT residual is turned into the fall of the objective that it could buy, so that they add up:

    gap = Σ gainₖ + imbalance + complementarity

    gainₖ             stationarity along the face: the model's fall along its k-th eigenvector
    imbalance         stationarity across it: the 1-norm of the slope that no multiplier takes up
    complementarity   Σ |multiplier|·|slack|, over the rows and the bounds

Where Newton's step is short, Σ gainₖ = ½·gᵀH⁻¹g for the reduced gradient g and Hessian H. That is
half the square of Newton's decrement. Each slope is first reduced by its own rounding error.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxdro._core.arrays import Scalar, Vector, largest
from jaxdro._core.precision import ROUNDINGS
from jaxdro._numerics.derivatives import safe_divide
from jaxdro._smooth.face import Face
from jaxdro._smooth.model import Model
from jaxdro._smooth.problem import Rows


class Findings(NamedTuple):
    """The gains by source, in the model's units.

    Attributes:
        multipliers: Those that fit best.
        slopes: Those along the face's directions, less their rounding errors.
        gains: What each of these directions offers.
        direction_terms: The size of the terms of each one's curvature.
        complementarity: What the held rows and bounds offer, or their violations have gained.
        imbalance: What the part of the gradient across the face offers.
        terms: |λ|ᵀ|A||x| for the rows' slopes A: the size of the terms of the Lagrangian's value.
        curvature: The diagonal of the Hessian, in magnitude.
        bias: |λ|ᵀerrors, by which the functions' errors may move the optimal value.
        lagrangian_slope: The gradient of the Lagrangian.
    """

    multipliers: Rows
    slopes: Vector
    gains: Vector
    direction_terms: Vector
    complementarity: Scalar
    imbalance: Scalar
    terms: Scalar
    curvature: Vector
    bias: Scalar
    lagrangian_slope: Vector

    @property
    def gap(self) -> Scalar:
        """All of it."""
        return jnp.sum(self.gains) + self.complementarity + self.imbalance


def examine(model: Model, face: Face, multipliers: Rows) -> Findings:
    """Measure the conditions, with the multipliers that fit Newton's step on the face best."""
    assert model.hessian is not None
    rounding = ROUNDINGS * jnp.finfo(model.size.dtype).eps
    free = face.active.sides == 0

    # Along a direction with the slope g and the curvature h, a step t = min(g/h, 1) gains
    # t·(g − h·t/2). Here g is the least slope, and h the least curvature, that rounding allows.
    signed_slopes = multipliers @ model.slopes @ face.directions
    noise = rounding * (jnp.abs(multipliers) @ jnp.abs(model.slopes) @ jnp.abs(face.directions))
    slopes = jnp.maximum(jnp.abs(signed_slopes) - noise, 0)
    curvatures = jnp.maximum(face.curvatures - face.curvature_errors, 0)
    lengths = safe_divide(slopes, jnp.maximum(curvatures, slopes))
    gains = lengths * (slopes - curvatures * lengths / 2)

    # Newton's step d, over the directions in which it is short, changes ∇L by Hd. The multipliers
    # are fitted to the residual ∇L + Hd, which should then have no part across the face.
    newton = face.directions @ jnp.where(lengths < 1, -jnp.sign(signed_slopes) * lengths, 0)
    slope_change = model.hessian @ newton
    fitted = face.balance(model, multipliers, multipliers @ model.slopes + slope_change)
    fitted = model.admissible(fitted)
    lagrangian_slope = fitted @ model.slopes
    residual = lagrangian_slope + slope_change
    slope_terms = jnp.abs(fitted) @ jnp.abs(model.slopes)
    across = jnp.abs(free * residual - face.projector @ residual)
    imbalance = jnp.sum(jnp.maximum(across - rounding * largest(free * slope_terms), 0))

    # Each held row or bound offers its multiplier times its slack. A bound's multiplier is its
    # entry of the residual. Its slack is the room downhill, so a wrong sign counts up to one step.
    offsets, _ = model.relative_to(model.top_piece())
    room_downhill = jnp.where(residual > 0, -model.lower, model.upper)
    bound_slacks = jnp.where(free, 0, jnp.minimum(room_downhill, 1))
    bound_multipliers = jnp.maximum(jnp.abs(residual) - rounding * slope_terms, 0)
    complementarity = jnp.abs(fitted) @ jnp.abs(offsets) + bound_multipliers @ bound_slacks
    return Findings(
        multipliers=fitted,
        slopes=slopes,
        gains=gains,
        direction_terms=face.terms,
        complementarity=complementarity,
        imbalance=imbalance,
        terms=slope_terms @ model.position,
        curvature=jnp.abs(jnp.diag(model.hessian)),
        bias=jnp.abs(fitted) @ model.errors,
        lagrangian_slope=lagrangian_slope,
    )


def examine_along(model: Model, newton: Vector) -> Findings:
    """The same without constraints, where all that is known of the Hessian is Newton's step.

    From Hd = −g, the step d gains ½·|gᵀd|, and the curvature along it is |gᵀd|/dᵀd.
    """
    slope = model.slopes[0]
    fall = jnp.abs(slope @ newton)
    curvature = jnp.full_like(slope, safe_divide(fall, newton @ newton))
    return Findings(
        multipliers=jnp.ones_like(model.values),
        slopes=jnp.linalg.norm(slope)[None],
        gains=fall[None] / 2,
        direction_terms=curvature[:1],
        complementarity=jnp.zeros_like(fall),
        imbalance=jnp.zeros_like(fall),
        terms=jnp.abs(slope) @ model.position,
        curvature=curvature,
        bias=model.errors[0],
        lagrangian_slope=slope,
    )
