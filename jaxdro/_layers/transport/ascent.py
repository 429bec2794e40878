"""The search for the worst distribution, by gradients alone.

Each atom models its loss by the tangent, less a square whose *proximal weight* is the concavity
that its last step met (Barzilai and Borwein). A step solves the whole problem for these models, in
`subproblem.py`. So every step gives a distribution in the ball. The best is kept.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32

from jaxdro._core.arrays import Scalar, positive_or
from jaxdro._core.precision import ROUNDINGS, tolerances
from jaxdro._layers.transport.attack import ATTACK_STEP, attack
from jaxdro._layers.transport.norms import Each, Moves, dot, length
from jaxdro._layers.transport.problem import WIDE, Regularisation, Transport
from jaxdro._layers.transport.proximal import BoxedMoves
from jaxdro._layers.transport.subproblem import Models, Plan, Terms, plan_scores, solve_models
from jaxdro._numerics.control import while_loop
from jaxdro._numerics.derivatives import safe_divide
from jaxdro._trace.forms import form_of

# In wide problems, so many steps follow the attack, unless the loss is a polynomial or may be
# concave.
_REFINEMENTS = 1
# So many radii against its slope, a loss with a floor has left its tangent.
_FAR_BACK = 1e3
# The limit on steps, and on those in a row that improve neither the value nor the residual.
_MAX_STEPS = 500
_PATIENCE = 30
# An atom without mass goes on while so many of its last rises would earn it some.
_RISES_AHEAD = 100
# One step may lower the proximal weight by this factor at most. Where the loss is not finite, the
# next step is shorter by it.
_BACKTRACK = 4


class Ascended(NamedTuple):
    """The best plan, and the least residual of the stationarity conditions that was seen."""

    plan: Plan
    residual: Scalar


class _AscentState(NamedTuple):
    """`scores` and `residual` are the best so far, and `idle` steps have improved neither."""

    models: Models
    excess: Scalar
    best: Plan
    scores: Float[Array, "#n"]
    residual: Scalar
    idle: Int32[Array, ""]
    steps_left: Int32[Array, ""]


def _may_be_concave(problem: Transport, models: Models) -> Bool[Array, ""]:
    """Far back along the slope, a concave loss is below its tangent. One with a floor is not."""
    reach = safe_divide(-_FAR_BACK, jnp.linalg.norm(models.slopes, axis=-1, keepdims=True))
    back = problem.in_move_set(problem.move_set.restore, reach * models.slopes)
    fall = dot(models.slopes, back - models.moves)
    rounding = math.sqrt(jnp.finfo(fall.dtype).eps) * (jnp.abs(fall) + jnp.abs(models.values))
    return ~jnp.any(problem.values(back) > models.values + fall + rounding)


def _far_starts(problem: Transport) -> Moves:
    """As far along each slope, and against it, as one point can go. At order 1, to any side."""
    move_set = problem.move_set
    headings = problem.headings(problem.slopes(problem.still))
    # The whole budget is spent if weight·reach^order = 1.
    reach = safe_divide(1, problem.weights)[:, None, None] ** (1 / move_set.order)
    moves = reach * jnp.concatenate([headings, -headings], 1)
    if move_set.order == 1 and move_set.places is not None:
        endless = move_set.ways is not None and jnp.where(moves < 0, *move_set.ways)
        moves *= jnp.where(endless, 1, 1 / jnp.finfo(moves.dtype).eps).astype(moves.dtype)
    return problem.in_move_set(move_set.restore, moves)


def _advance(
    problem: Transport, terms: Terms, models: Models, plan: Plan, slopes: Moves, exact: bool
) -> tuple[Models, Scalar]:
    """The models after the plan's moves were tried, and how far the plan is from stationary."""
    eps = jnp.finfo(slopes.dtype).eps
    multiplier = terms.rate + plan.excess
    steps = plan.moves - models.moves
    squares = dot(steps, steps)
    sizes = length(steps, 2)

    def charge(moves: Moves) -> Each:
        for_budget = multiplier * problem.move_set.cost(moves)
        return for_budget + (not exact) * terms.ridge * dot(moves, moves) / 2

    # An atom takes its step if its gain, the loss less the charge, does not fall.
    new_charges = charge(plan.moves)
    old_charges = charge(models.moves)
    rises = plan.values - models.values - (new_charges - old_charges)
    magnitudes = jnp.abs(models.values) + old_charges
    magnitudes += problem.origin_distance * length(models.slopes, 1)
    noise = ROUNDINGS * eps * magnitudes
    finite = jnp.isfinite(plan.values + dot(slopes, steps))
    accepted = finite & (rises >= -noise)

    # Its next weight is then the secant −Δslopeᵀstep/‖step‖², unless the step was only rounding.
    secant = safe_divide(dot(models.slopes - slopes, steps), squares)
    secant = jnp.maximum(secant, models.prox_weight / _BACKTRACK)
    is_resolved = sizes > ROUNDINGS * eps * length(plan.moves, 2)
    secant = jnp.where(is_resolved, secant, models.prox_weight)
    # Otherwise it is at least that with which the model would have been right.
    below_tangent = models.values + dot(models.slopes, steps) - plan.values
    needed = jnp.where(
        finite,
        safe_divide(2 * below_tangent, squares),
        safe_divide(_BACKTRACK * (length(models.slopes, 2) + multiplier), sizes),
    )
    advanced = Models(
        moves=jnp.where(accepted[..., None], plan.moves, models.moves),
        values=jnp.where(accepted, plan.values, models.values),
        slopes=jnp.where(accepted[..., None], slopes, models.slopes),
        prox_weight=jnp.where(accepted, secant, jnp.maximum(2 * models.prox_weight, needed)),
    )

    # The plan is stationary for the models. So its residual is the true slope less the model's.
    prox_weight = models.prox_weight + exact * terms.ridge
    residuals = length(slopes - models.slopes + prox_weight[..., None] * steps, 2)
    residuals = jnp.where(finite, residuals, length(models.slopes, 2) + multiplier)
    last_rise = jnp.where(finite, jnp.abs(rises), residuals * sizes)
    may_gain_mass = (
        plan.log_shares * terms.width + _RISES_AHEAD * last_rise > terms.width * jnp.log(eps)
    )
    return advanced, problem.mean(jnp.sum(jnp.where(may_gain_mass, residuals, 0), 1))


def _start(
    problem: Transport, terms: Terms, accuracy: Regularisation, affine: bool, given: Moves | None
) -> _AscentState:
    """From where the points are and, unless the pieces are `affine`, from further starts."""
    exact = accuracy.error is None
    wide = problem.size > WIDE and not affine
    starts = problem.still if given is None else given
    attacked = None
    explores = given is None and not affine
    if explores and problem.size > 1 and isinstance(problem.move_set, BoxedMoves):
        found, attacked = attack(dataclasses.replace(problem, pieces=1), accuracy.scale)
        starts = jnp.broadcast_to(found, starts.shape)
    if explores and not wide:
        starts = jnp.concatenate([starts, _far_starts(problem)], 1)
        defined = jnp.isfinite(problem.values(starts))[..., None]
        starts = jnp.where(defined, starts, 0)
    values, slopes = problem.tangents(starts)
    slopes = jnp.nan_to_num(slopes, posinf=0, neginf=0)
    first_weight = positive_or(length(slopes, 2), accuracy.scale) / ATTACK_STEP
    models = Models(moves=starts, values=values, slopes=slopes, prox_weight=first_weight * wide)

    # The far starts have no mass in the first plan.
    near = values[:, : problem.pieces]
    logits = jnp.full_like(values, -jnp.inf)
    logits = logits.at[:, : problem.pieces].set(near - jnp.max(near, 1)[:, None])
    # A stationary move has slopeᵀw = λ·order·cost(w), and the mean cost is 1.
    multiplier = problem.mean(dot(slopes, starts)[:, 0]) / problem.move_set.order
    is_usable = multiplier - terms.rate > terms.width
    excess = jnp.where(is_usable, multiplier - terms.rate, accuracy.scale)
    first = Plan(
        moves=starts,
        log_shares=jax.nn.log_softmax(logits / terms.width),
        values=values,
        linears=slopes + first_weight[..., None] * starts,
        prox_weight=first_weight,
        excess=excess,
    )
    scores = jnp.full_like(plan_scores(problem, terms, first, exact), -jnp.inf)
    if exact and attacked is not None:
        scores = attacked[:, 0] if len(scores) > 1 else problem.mean(attacked[:, 0])[None]

    form = form_of(problem.function)
    polynomial = form.degree < math.inf and not form.kinked
    patient = not wide or given is not None or polynomial or _may_be_concave(problem, models)
    return _AscentState(
        models=models,
        excess=excess,
        best=first,
        scores=scores,
        residual=jnp.inf * excess,
        idle=jnp.int32(0),
        steps_left=jnp.where(patient, _MAX_STEPS, _REFINEMENTS).astype(jnp.int32),
    )


def _kept(better: Bool[Array, "#n"], new: Plan, old: Plan) -> Plan:
    """The better plan: at order inf for each point, and else as a whole."""

    def choose(new: Array, old: Array) -> Array:
        flags = better.reshape(-1, *[1] * (new.ndim - 1)) if new.ndim else better[0]
        return jnp.where(flags, new, old)

    return jax.tree.map(choose, new, old)


def ascend(
    problem: Transport,
    terms: Terms,
    accuracy: Regularisation,
    affine: bool,
    skip: Bool[Array, ""],
    starts: Moves | None = None,
) -> Ascended:
    """Until the plan is stationary or stops improving. With `skip`, no step is taken."""
    exact = accuracy.error is None
    tolerance = tolerances(terms.rate.dtype)

    def step(state: _AscentState) -> _AscentState:
        plan, slopes = solve_models(problem, terms, state.models, exact, state.excess)
        scores = plan_scores(problem, terms, plan, exact)
        # Of two plans that rounding cannot tell apart, the later is nearer to stationary.
        magnitudes = jnp.abs(scores) + accuracy.scale * problem.origin_distance
        rounding = ROUNDINGS * tolerance.eps * magnitudes
        better = (scores + rounding >= state.scores) & jnp.isfinite(scores)
        models, residual = _advance(problem, terms, state.models, plan, slopes, exact)
        improving = (residual < state.residual / 2) | jnp.any(scores - rounding > state.scores)
        return _AscentState(
            models=models,
            excess=plan.excess,
            best=_kept(better, plan, state.best),
            scores=jnp.fmax(state.scores, jnp.where(better, scores, -jnp.inf)),
            residual=jnp.minimum(residual, state.residual),
            idle=jnp.where(improving, 0, state.idle + 1),
            steps_left=state.steps_left - 1,
        )

    def going(state: _AscentState) -> Bool[Array, ""]:
        unsettled = (state.residual > tolerance.noise * accuracy.scale) & (state.idle < _PATIENCE)
        return unsettled & (state.steps_left > 0) & ~skip

    end = while_loop(going, step, _start(problem, terms, accuracy, affine, starts))
    return Ascended(end.best, end.residual)
