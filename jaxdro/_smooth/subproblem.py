"""The two steps of Gould and Robinson's second-derivative SQP method, within a trust region.

The *predictor* solves a convex quadratic program, which finds the active rows and bounds. The
*accelerator* then minimises the model on their face, with the Hessian as it is.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int32

from jaxdro._convex.check import accuracy
from jaxdro._convex.subproblem import solve_limited
from jaxdro._core import lapack
from jaxdro._core.arrays import Scalar, Vector, join, largest, pad_last, positive_or, select
from jaxdro._core.precision import ROUNDINGS
from jaxdro._numerics.control import any_member, cond, while_loop
from jaxdro._numerics.derivatives import safe_divide
from jaxdro._numerics.secular import minimise_on_ball
from jaxdro._smooth.face import RANK_POWER, ActiveSet, Face, face_of
from jaxdro._smooth.model import Model
from jaxdro._smooth.problem import Matrix, Rows

# The predictor's proximal term, in tolerances of a slope. It keeps x from drifting where flat.
_DAMPING = 10
# The accelerator's, in machine epsilons of the objective's size.
_FLAT_ROUNDINGS = 100
# Passes in which constraints with a multiplier of the wrong sign leave the face.
_MOST_RELEASES = 3


class Prediction(NamedTuple):
    """A step, its multipliers, what it holds, and whether the program was solved."""

    step: Vector
    multipliers: Rows
    active: ActiveSet
    solved: Bool[Array, ""]


class FaceStep(NamedTuple):
    """A face, a step that ends exactly on it, and the multipliers there."""

    face: Face
    step: Vector
    multipliers: Rows


class _Refinement(NamedTuple):
    """`kept` is the active set without what has a multiplier of the wrong sign."""

    on_face: FaceStep
    kept: ActiveSet
    passes: Int32[Array, ""]


def zero_step(model: Model) -> Prediction:
    """No step, and nothing held. The greatest piece has all the weight."""
    lead = model.top_piece()
    is_lead = jnp.arange(len(model.values)) == lead
    zeros = jnp.zeros_like(model.lower)
    return Prediction(
        step=zeros,
        multipliers=is_lead.astype(zeros.dtype),
        active=ActiveSet(is_lead & False, zeros.astype(jnp.int8), lead),
        solved=jnp.bool(False),
    )


def _convex_part(hessian: Matrix) -> Matrix:
    """Without its negative eigenvalues: H + D·V·max(−Λ, 0)·Vᵀ·D, where D⁻¹HD⁻¹ = VΛVᵀ.

    The scaling D keeps the small entries' digits. A few roundings on the diagonal cover the errors.
    """
    eps = jnp.finfo(hessian.dtype).eps
    sizes = jnp.abs(hessian)
    # One sweep of Ruiz's scaling, which a zero on the diagonal does not upset.
    column_scaled = safe_divide(sizes, jnp.sqrt(jnp.max(sizes, 1)))
    unit = positive_or(jnp.max(column_scaled, 1), 1)
    values, vectors = lapack.eigh(jnp.nan_to_num(hessian / unit / unit[:, None]))
    added = (vectors * jnp.maximum(-values, 0)) @ vectors.T
    return hessian + added * unit * unit[:, None] + ROUNDINGS * eps * jnp.diag(jnp.diag(sizes))


def predict(model: Model, radius: Scalar, equalities: int, wanted: Array) -> Prediction:
    """Minimise the convex part of the model over ‖d‖∞ ≤ Δ, the radius.

    The unknowns are s = d/Δ, and τ ≥ 0: how far the greatest piece ends above the `top` one, which
    is now the greatest. With its slope g, the convex part B, and the rows relative to it,

        min  gᵀs/γ + τ + ½·sᵀ(Δ·B/γ + damping)s
        subject to   normalᵢᵀs/γ − τ ≤ −offsetᵢ/(γ·Δ)      for a piece
                     normalᵢᵀs/ℓᵢ    ≤ −offsetᵢ/(ℓᵢ·Δ)     for a constraint, with = for an equality
                     max(lower/Δ, −1) ≤ s ≤ min(upper/Δ, 1)

    The objective's scaling γ and the rows' ℓᵢ bring the entries to at most about 1.
    """
    assert model.hessian is not None
    unsolved = zero_step(model)
    size = len(model.lower)
    dtype = radius.dtype
    top = unsolved.active.lead
    hessian = radius * _convex_part(model.hessian)

    # A step changes a row by at most Δ·‖normal‖₁. Rows that it cannot reach are left out.
    offsets, normals = model.relative_to(top)
    reach = radius * jnp.sum(jnp.abs(normals), 1)
    present = (model.pieces | model.inequalities) & (offsets >= -reach) & (reach > 0)
    violations = jnp.where(model.equalities, jnp.abs(offsets), model.inequalities * offsets)
    may_be_feasible = wanted & jnp.all(violations <= reach)

    steepest = jnp.max(jnp.abs(model.slopes), where=(model.pieces & present)[:, None], initial=0)
    steepest = jnp.maximum(steepest, largest(model.slopes[top]))
    gamma = positive_or(jnp.maximum(steepest, jnp.finfo(dtype).eps ** 0.5 * largest(hessian)), 1)
    lengths = jnp.where(model.pieces, gamma, positive_or(jnp.max(jnp.abs(normals), 1), 1))

    one = jnp.ones(1, dtype)
    inf = jnp.full(1, jnp.inf, dtype)
    damping = _DAMPING * accuracy(dtype).accept * jnp.eye(size, dtype=dtype)
    linear = join(model.slopes[top] / gamma, one)
    quadratic = jnp.pad(hessian / gamma + damping, (0, 1))
    matrix = join(normals / lengths[:, None], -model.pieces[:, None].astype(dtype))
    # The limits are on s, on τ and on the rows, in that order.
    lower = jnp.maximum(model.lower / radius, -1)
    upper = jnp.minimum(model.upper / radius, 1)
    right_sides = -offsets / lengths / radius
    limits = (
        join(lower, 0 * one, jnp.where(model.equalities, right_sides, -inf)),
        join(upper, inf, jnp.where(present | model.equalities, right_sides, inf)),
    )
    # The multipliers are expected to be about √(1 + Qⱼⱼ) for a bound, and 1 for a row.
    multiplier_sizes = pad_last(jnp.sqrt(jnp.diag(quadratic) + 1) - 1, len(offsets)) + 1

    def solve() -> Prediction:
        found = solve_limited(linear, quadratic, matrix, limits, equalities, multiplier_sizes)
        at_lower, at_upper, held = jnp.split(found.active, [size + 1, 2 * size + 2])
        held = (held & present) | model.equalities
        multipliers = held * found.multipliers * gamma / lengths

        # The bound τ ≥ 0 stands for the top piece, which gets what the others leave of 1.
        is_top_active = at_lower[size]
        top_multiplier = jnp.maximum(1 - jnp.sum(multipliers, where=model.pieces), 0)
        multipliers = multipliers.at[top].set(is_top_active * top_multiplier)
        lead = jnp.argmax(jnp.where(model.pieces, multipliers, -1).at[top].set(top_multiplier))

        # The edge of the trust region is no bound of the problem.
        at_lower = (at_lower[:size] & (lower > -1)) | (lower == upper)
        at_upper = at_upper[:size] & (upper < 1)
        sides = jnp.where(at_lower, -1, at_upper).astype(jnp.int8)
        prediction = Prediction(
            step=radius * jnp.clip(found.x[:size], lower, upper),
            multipliers=multipliers,
            active=ActiveSet(held.at[top].set(is_top_active), sides, lead),
            solved=found.error <= accuracy(dtype).accept ** 0.5,
        )
        return select(may_be_feasible, prediction, unsolved)

    return cond(any_member(may_be_feasible), solve, lambda: unsolved)


def _least_norm_multipliers(
    model: Model, face: Face, multipliers: Rows, slope_change: Vector
) -> Rows:
    """Dependent normals leave multipliers open, even unbounded. Move them towards the least.

    The least may have wrong signs. So go from them towards the given ones twice as far as it takes
    to mend those, but not beyond.
    """
    lead_alone = (jnp.arange(len(multipliers)) == face.active.lead).astype(multipliers.dtype)
    least = face.balance(model, lead_alone, lead_alone @ model.slopes + slope_change)
    sides = face.active.sides * (model.lower < model.upper)

    def signed(rows: Rows) -> Array:
        """The multipliers of the rows and of the bounds that must be at least 0."""
        return join(~model.equalities * rows, -sides * (rows @ model.slopes + slope_change))

    at_least = signed(least)
    at_given = signed(multipliers)
    crossings = safe_divide(-at_least, jnp.maximum(at_given, 0) - at_least)
    share = jnp.minimum(2 * jnp.max(crossings, where=at_least < 0, initial=0), 1)
    return least + share * (multipliers - least)


def refine_active_set(model: Model, predicted: Prediction, radius: Scalar) -> FaceStep:
    """The face of what is truly active, the predictor put exactly on it, and its multipliers.

    As in an active-set method, a constraint whose multiplier has the wrong sign is released.
    """
    assert model.hessian is not None
    hessian = model.hessian
    offsets, normals = model.relative_to(predicted.active.lead)

    def refine(last: _Refinement) -> _Refinement:
        active = last.kept
        sides = active.sides
        face = face_of(model, active)
        # Project the step: on the held bounds, and then d ← d − A⁺·(offsets + A·d).
        bounds = jnp.where(sides < 0, model.lower, model.upper)
        step = jnp.where(sides == 0, last.on_face.step, bounds)
        step -= face.inverse @ (offsets + normals @ step)

        # The signs are judged where the accelerator will end, so take Newton's step along the face.
        multipliers = face.balance(model, last.on_face.multipliers * active.rows, 0 * step)
        slopes = (multipliers @ model.slopes + hessian @ step) @ face.directions
        newton = safe_divide(slopes, jnp.maximum(face.curvatures, jnp.abs(slopes) / radius))
        slope_change = hessian @ (step - face.directions @ newton)
        multipliers = face.balance(model, multipliers, multipliers @ model.slopes + slope_change)
        multipliers = _least_norm_multipliers(model, face, multipliers, slope_change)

        is_pressed = sides * (multipliers @ model.slopes + slope_change) <= 0
        kept = active._replace(
            rows=active.rows & (model.equalities | (multipliers >= 0)),
            sides=jnp.where(is_pressed | (model.lower == model.upper), sides, 0),
        )
        return _Refinement(FaceStep(face, step, multipliers), kept, last.passes + 1)

    def is_going(last: _Refinement) -> Bool[Array, ""]:
        has_released = last.kept.differs_from(last.on_face.face.active)
        return (last.passes == 0) | (has_released & (last.passes <= _MOST_RELEASES))

    # The first pass is in the loop too, so that it is compiled once. It fills in this face.
    zeros = 0 * predicted.step
    blank = Face(
        active=predicted.active,
        inverse=0 * model.slopes.T,
        projector=0 * hessian,
        directions=0 * hessian,
        curvatures=zeros,
        terms=zeros,
    )
    unrefined = FaceStep(blank, predicted.step, predicted.multipliers)
    start = _Refinement(unrefined, predicted.active, jnp.int32(0))
    return while_loop(is_going, refine, start).on_face


def accelerate(model: Model, base: FaceStep, radius: Scalar) -> Vector:
    """The change of the `base` step along its face that minimises the model within the radius.

    In the face's eigenvectors V, this trust-region subproblem is diagonal:

        min Σ (gₖ·yₖ + ½·hₖ·yₖ²)   over ‖y‖₂ ≤ radius,   where g = Vᵀ(∇L + H·step)
    """
    assert model.hessian is not None
    face = base.face
    eps = jnp.finfo(radius.dtype).eps
    damping = _FLAT_ROUNDINGS * eps * model.variation()
    gradient = base.multipliers @ model.slopes + model.hessian @ base.step + damping * base.step
    slopes = gradient @ face.directions

    # A slope within its rounding error counts as 0, and such a curvature as slightly positive.
    slope_terms = jnp.abs(base.multipliers) @ jnp.abs(model.slopes) @ jnp.abs(face.directions)
    slopes = jnp.where(jnp.abs(slopes) > eps * slope_terms, slopes, 0)
    errors = face.curvature_errors
    curvatures = jnp.where(jnp.abs(face.curvatures) > errors, face.curvatures, errors)
    curvatures = jnp.where(face.directions.any(0), curvatures + damping, 1)

    pole = jnp.maximum(-jnp.min(curvatures), 0)
    found = minimise_on_ball(pole, curvatures + pole, slopes, radius)
    return face.directions @ found.direction * jnp.where(found.scaled, radius, 1)


def ratio_test(model: Model, base: FaceStep, change: Vector) -> Scalar:
    """The greatest t ≤ 1 for which step + t·change keeps the rows and bounds, up to rounding.

    t = min (slack + noise)/rate, over those that the change approaches at a rate above 0.
    """
    lead = base.face.active.lead
    step = base.step
    offsets, normals = model.relative_to(lead)
    eps = float(jnp.finfo(step.dtype).eps)
    slacks = join(-offsets - normals @ step, step - model.lower, model.upper - step)

    # The face keeps its own rows only to the tolerance of its rank, so such a rate counts as none.
    lengths = jnp.max(jnp.abs(model.slopes) * (change != 0), 1)
    lengths += model.pieces * lengths[lead]
    row_rates = normals @ change - 2 * eps**RANK_POWER * lengths * jnp.linalg.norm(change)
    rates = join((model.pieces | model.inequalities) * row_rates, -change, change)
    noise = join(model.noise(), eps * model.position, eps * model.position)
    return jnp.min((jnp.maximum(slacks, 0) + noise) / rates, where=rates > 0, initial=1)
