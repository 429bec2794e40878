"""The two directions that refute a minimum: one of negative curvature, and one without end."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int32

from jaxdro._convex.check import accuracy
from jaxdro._core.arrays import Scalar, Vector, largest
from jaxdro._core.marks import rarely
from jaxdro._core.precision import FAR_POWER
from jaxdro._numerics.control import any_member, while_loop
from jaxdro._numerics.derivatives import safe_divide
from jaxdro._smooth.face import ActiveSet, Face, face_of
from jaxdro._smooth.findings import Findings
from jaxdro._smooth.goal import resolution
from jaxdro._smooth.model import Model
from jaxdro._smooth.problem import Problem

# Passes of the greedy search for negative curvature. Each costs an eigendecomposition.
_MOST_BLOCKINGS = 20


class _CurvatureSearch(NamedTuple):
    """`step` stays 0 until a direction is found that nothing blocks."""

    active: ActiveSet
    step: Vector
    going: Bool[Array, ""]
    passes: Int32[Array, ""]


def _most_curved(model: Model, face: Face, lagrangian_slope: Vector) -> Vector:
    """The face's direction that curves down most, signed so that it does not climb.

    It is 0 unless its curvature is below both its own error and a tolerance of the objective.
    """
    dtype = model.size.dtype
    negligible = resolution(dtype) * face.terms + accuracy(dtype).accept * model.variation()
    margins = face.curvatures + negligible
    step = face.directions[:, jnp.argmin(margins)] * (jnp.min(margins) < 0)
    return jnp.where(lagrangian_slope @ step > 0, -step, step)


def negative_curvature(
    problem: Problem, model: Model, face: Face, found: Findings, wanted: Array
) -> Vector:
    """A feasible unit step along which the objective curves down noticeably, or 0.

    The second-order necessary condition is dᵀHd ≥ 0 on the critical cone. There, the *strongly*
    active constraints, which have a multiplier, hold as equalities, and the *weakly* active ones
    may be left on one side. To decide that exactly is NP-hard. So the search starts with the
    strongly active ones, and adds those that block the most negative eigenvector, until none does
    or no such eigenvector is left.
    """
    slope = found.lagrangian_slope
    on_face = _most_curved(model, face, slope)
    if not problem.is_constrained:
        return wanted * on_face

    # What is active at x, strongly or weakly.
    held = face.active
    accept = accuracy(slope.dtype).accept
    near = accept**0.5
    offsets, normals = model.relative_to(held.lead)
    lengths = jnp.max(jnp.abs(normals), 1)
    touched = (model.pieces | model.inequalities) & (offsets >= -near * lengths)
    at_lower = model.lower >= -near
    at_upper = model.upper <= near

    def hold_what_blocks(search: _CurvatureSearch) -> _CurvatureSearch:
        # Of d and −d, take the one that violates the active rows and bounds less.
        eigenvector = _most_curved(model, face_of(model, search.active), slope)
        both = jnp.stack([eigenvector, -eigenvector])
        row_violations = jnp.maximum(safe_divide(both @ normals.T, lengths) * touched, 0)
        bound_violations = jnp.maximum(-both * at_lower, both * at_upper)
        better = jnp.argmin(jnp.sum(row_violations**2, 1) + jnp.sum(bound_violations**2, 1))
        step = both[better]

        blocking_rows = (row_violations[better] > near) & ~search.active.rows
        blocking_bounds = bound_violations[better] > near
        is_blocked = jnp.any(blocking_rows) | jnp.any(blocking_bounds)
        sides = jnp.sign(step).astype(held.sides.dtype)
        active = search.active._replace(
            rows=search.active.rows | blocking_rows,
            sides=jnp.where(blocking_bounds, sides, search.active.sides),
        )
        feasible_step = jnp.where(is_blocked, 0, step)
        return _CurvatureSearch(
            active=active,
            step=jnp.where(search.going, feasible_step, search.step),
            going=search.going & is_blocked & (search.passes < _MOST_BLOCKINGS),
            passes=search.passes + 1,
        )

    # A constraint is strongly active if its term in ∇L is not negligible.
    slope_terms = jnp.abs(found.multipliers) @ jnp.abs(model.slopes)
    negligible = accept * (model.size + largest(slope_terms))
    strong_rows = held.rows & (found.multipliers * lengths > negligible)
    strong_bounds = (jnp.abs(slope) > negligible) | (at_lower & at_upper)
    strong = held._replace(
        rows=model.equalities | strong_rows, sides=jnp.where(strong_bounds, held.sides, 0)
    )
    # If all that is held is strongly active, the face's own eigenvalues can settle the matter.
    may_curve_down = strong.differs_from(held) | on_face.any()
    start = _CurvatureSearch(
        active=strong,
        step=jnp.zeros_like(slope),
        going=wanted & may_curve_down,
        passes=jnp.int32(0),
    )
    with rarely():
        return while_loop(lambda search: any_member(search.going), hold_what_blocks, start).step


def is_far(value: Scalar) -> Bool[Array, ""]:
    """Whether the objective is as good as −inf."""
    return value < -(float(jnp.finfo(value.dtype).max) ** FAR_POWER)


def falls_for_ever(problem: Problem, model: Model, x: Vector, typical_x: Vector) -> Bool[Array, ""]:
    """Whether the objective falls along a ray that nothing turns or ends.

    The ray d is x itself, in the unbounded entries that have grown most since the start. Along it

        every piece falls by half the objective's size or more,   aᵢᵀd < −size/2
        the model does not curve up,                              dᵀHd ≤ 0
        no constraint comes nearer,                               aᵢᵀd ≤ 0, or = 0 for an equality

    Slopes may be off by the acceptable share of their terms, and dᵀHd by that share of the fall.
    """
    accept = accuracy(x.dtype).accept
    growth = jnp.abs(x) / problem.guessed_sizes
    has_run_off = growth > jnp.sqrt(jnp.max(growth))
    is_bounded = jnp.where(x > 0, model.upper < jnp.inf, model.lower > -jnp.inf)
    ray = jnp.where(has_run_off & ~is_bounded, x / typical_x, 0)

    rates = model.slopes @ ray
    noise = accept * (jnp.abs(model.slopes) @ jnp.abs(ray))
    is_blocking = model.inequalities & (rates > noise)
    is_blocking |= model.equalities & (jnp.abs(rates) > noise)
    fall = -jnp.max(rates + noise, where=model.pieces, initial=-jnp.inf)
    curvature = 0 if model.hessian is None else ray @ model.hessian @ ray
    return (fall > model.size / 2) & (curvature <= accept * fall) & ~jnp.any(is_blocking)
