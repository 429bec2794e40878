"""One predictor-corrector step of the homogeneous method.

The embedding of Andersen and Ye (1999) scales the point by τ and gives the duality gap a slack κ.
Here τ is divided out after each step, so the point stays in the user's units, and grows without
limit along a certificate if there is no solution. With R the residuals, a step of the embedding is
the ordinary Newton step plus Δτ times the one for (R, −2·s·z), and one scalar equation gives Δτ.

Residuals and gap then fall at the same rate, which keeps the iterates bounded on flat rays and
without an interior. Once the products s·z are near eps, τ is held and Newton's method centres them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32

from jaxdro._core.arrays import Scalar, join, select
from jaxdro._numerics.control import any_member, cond, while_loop
from jaxdro._numerics.convex.newton import newton_system
from jaxdro._numerics.convex.optimality import Report, Residuals, accuracy
from jaxdro._numerics.convex.program import Columns, Local, Point, Program, Sides
from jaxdro._numerics.convex.scales import Scales
from jaxdro._numerics.derivatives import safe_divide

# The least and greatest share of the way to the boundary that a step leaves, and a centring one.
_MARGINS, _CENTRING_MARGIN = (1e-4, 1e-2), 0.3
# Gondzio (1996): products within this factor of their goal are left alone, and a corrector must
# lengthen the step by this factor. None is tried once both lengths sum to the last figure.
_CENTRAL_BOX, _LEAST_GAIN, _LONG_ENOUGH = 4, 1.02, 1.8
# How many times as long a step a corrector hopes for.
_STRETCH = 1.5
# Far from optimal, tangents say little of a curved boundary, so a step keeps this share of the gap.
_CURVED_SIGMA = 0.2
# Nor may it fall below this share of what the residuals are worth, or the iterates jam.
_LEAST_GAP_SHARE = 0.01
# The gap aims at this share of the target, and below that a step keeps the second share of it.
_OVERSHOOT, _FINAL_SIGMA = 0.1, 0.1
# So many times their natural size, multipliers may be on their way to a certificate.
_GROWN = 30
# A predictor that is shorter than this says little.
_SHORT_LENGTH = 0.1
FULL_LENGTH = 0.9
"""A step of this length counts as a whole one."""
# The solves of a step, in order. Gondzio's correctors follow.
_RAY, _TAU, _PREDICTOR, _CORRECTOR = range(-2, 2)


class Iterate(NamedTuple):
    """A point with its κ, and what the step to it found: its length, the active sides, a ray."""

    point: Point
    kappa: Scalar
    length: Scalar
    active: Bool[Array, "*scenarios sides"]
    ray: Columns


class _Aim(NamedTuple):
    """What a solve is to change: the products, τ·κ, and this share of the residuals."""

    products: Sides
    tau_kappa: Scalar
    share: Scalar
    goal: Scalar


class _Trial(NamedTuple):
    """A step, and the inverses of its primal and dual lengths to the boundary."""

    aim: _Aim
    step: Point
    d_tau: Scalar
    d_kappa: Scalar
    blocking: Float[Array, " 2"]


def _pairing(step: Point, residuals: Residuals) -> Scalar:
    return jnp.sum(join(step.x, -step.eq, step.dual) * join(*residuals))


class StepKind(NamedTuple):
    """What kind of step to take.

    Attributes:
        eps: The least products to aim at.
        centring: Whether to aim at eps itself.
        homogeneous: Whether τ may change, which costs one more solve.
        balancing: Whether to hold the products, and remove the dual residual alone.
        careful: Whether to pay for more accurate factors.
        damped: Whether to stiffen the proximal term, for better conditioned factors.
        refinements: How often each solve is repeated on its residual.
        on_ray: Slacks that may lie on a ray. Pushing on them alone is a step of inverse
            iteration, which gives the ray far more accurately than x does if there is curvature.
        dual_growth: How many times further than x the multipliers have outgrown their sizes.
    """

    eps: Scalar
    centring: Bool[Array, ""]
    homogeneous: Bool[Array, ""]
    balancing: Bool[Array, ""] | bool
    careful: Bool[Array, ""]
    damped: Bool[Array, ""] | bool
    refinements: Int32[Array, ""]
    on_ray: Bool[Array, "*scenarios sides"]
    dual_growth: Scalar


def _changes(point: Point, trial: _Trial) -> tuple[Sides, Sides]:
    """Those of the slacks and the duals, before τ is divided out."""
    return trial.step.slack + trial.d_tau * point.slack, trial.step.dual + trial.d_tau * point.dual


def _lengths(program: Program, trial: _Trial, share: Scalar | float = 1.0) -> Float[Array, " 2"]:
    """The primal and dual lengths that go at most this share of the way to the boundary."""
    blocking = trial.blocking if program.is_linear else jnp.full(2, jnp.max(trial.blocking))
    return share / jnp.maximum(blocking, share)


def _mehrotra(
    program: Program, now: Iterate, report: Report, kind: StepKind, gap: Scalar, predictor: _Trial
) -> _Aim:
    """The corrector's aim: a goal from how far the predictor got, less its second-order term."""
    (point, kappa, *_), weights, reach = now, program.side_weights, _lengths(program, predictor)
    (d_slack, d_dual), level = _changes(point, predictor), gap / (jnp.sum(weights) + 1)
    predicted = (point.slack + reach[0] * d_slack) * (point.dual + reach[1] * d_dual)
    predicted = jnp.sum(predicted, where=program.limits.present)
    predicted += (1 + reach[0] * predictor.d_tau) * (kappa + reach[1] * predictor.d_kappa)
    sigma = jnp.clip(predicted / gap, 0, 1) ** 3
    # In float32, a gap far below the target costs the next solves their accuracy.
    needed = _OVERSHOOT * accuracy(gap.dtype).target * report.verdict.value_scale / gap
    final = 0 if gap.dtype == jnp.float64 else jnp.minimum(needed, _FINAL_SIGMA)
    sigma = kept = jnp.maximum(sigma, final)
    if program.has_curved_rows:
        kept = jnp.maximum(sigma, jnp.minimum(report.verdict.residual, _CURVED_SIGMA))
        lag = jnp.minimum(_LEAST_GAP_SHARE * report.verdict.gap / gap, 1 - _CURVED_SIGMA)
        sigma = jnp.maximum(kept, lag)
    goal = jnp.where(kind.centring, kind.eps, jnp.maximum(sigma * level, kind.eps))
    # The second-order term misleads if the predictor is blocked at once, or if it rivals the goal.
    slight = jnp.all(jnp.abs(d_slack * d_dual) <= goal * weights / 2)
    trust = jnp.where(kind.centring, slight, jnp.minimum(jnp.min(reach) / _SHORT_LENGTH, 1) ** 2)
    return _Aim(
        goal * weights - point.slack * point.dual - trust * d_slack * d_dual,
        goal - kappa - trust * predictor.d_tau * predictor.d_kappa,
        jnp.where(kind.centring, 1, 1 - jnp.maximum(kept, kind.eps / level)),
        goal,
    )


def _gondzio(program: Program, point: Point, last: _Trial) -> _Aim:
    """Shift the aim of the few products that would block a longer step."""
    (d_slack, d_dual), goals = _changes(point, last), last.aim.goal * program.side_weights
    ahead = jnp.minimum(_STRETCH * _lengths(program, last) + _SHORT_LENGTH, 1)
    predicted = (point.slack + ahead[0] * d_slack) * (point.dual + ahead[1] * d_dual)
    shifts = jnp.clip(predicted, goals / _CENTRAL_BOX, goals * _CENTRAL_BOX) - predicted
    return last.aim._replace(
        products=last.aim.products + jnp.maximum(shifts, -goals * _CENTRAL_BOX)
    )


def _advance(
    program: Program, now: Iterate, local: Local, kind: StepKind, trial: _Trial, level: Scalar
) -> tuple[Point, Scalar, Scalar]:
    """The new point and κ, and the length that was taken."""
    point, kappa, *_ = now
    margin = jnp.where(kind.centring, _CENTRING_MARGIN, jnp.clip(trial.aim.goal / level, *_MARGINS))
    clear = kind.centring & (jnp.max(trial.blocking) < FULL_LENGTH)
    reach = jnp.where(clear, 1, _lengths(program, trial, 1 - margin))
    primal, dual = reach / (1 + reach * trial.d_tau)
    if program.has_curved_rows:
        # Growing multipliers raise the curvature, so with the factor 1/τ x would overshoot.
        primal = jnp.where(kind.dual_growth > _GROWN, jnp.minimum(primal, reach[0]), primal)
    steps = zip(point, trial.step, (primal, dual, primal, dual), strict=True)
    moved, share = program.shorten(point, local, Point(*(x + a * dx for x, dx, a in steps)))
    kappa += share * dual * (trial.d_kappa - kappa * trial.d_tau)
    return moved, kappa, share * jnp.min(reach)


def take_step(
    program: Program, scales: Scales, now: Iterate, local: Local, report: Report, kind: StepKind
) -> Iterate:
    """Step towards the central path."""
    (point, kappa, *_), weights, zero = now, program.side_weights, 0 * kind.eps
    products, rounding = point.slack * point.dual, jnp.finfo(zero.dtype).eps
    gap = jnp.sum(products) + kappa
    level = gap / (jnp.sum(weights) + 1)
    residuals = Residuals(
        *(jnp.where(jnp.abs(r) > rounding * t, r, 0) for r, t in zip(*report[:2], strict=True))
    )
    direction = newton_system(
        program, scales, point, local, report.terms, level, kind.careful, kind.damped
    )

    def next_aim(count: Array, last: _Trial) -> _Aim:
        goal = jnp.where(kind.centring & (count == _PREDICTOR), kind.eps, 0)
        factor = jnp.where(count == _RAY, kind.on_ray, jnp.where(count == _TAU, -2, -1))
        aims = [
            lambda: _Aim(
                goal * weights + factor * products, goal - kappa, zero + (count > _RAY), goal
            ),
            lambda: _mehrotra(program, now, report, kind, gap, last),
            lambda: _gondzio(program, point, last),
        ]
        later = (
            (lambda: cond(count > _CORRECTOR, aims[2], aims[1])) if program.correctors else aims[1]
        )
        return cond(count >= _CORRECTOR, later, aims[0])

    def solve(aim: _Aim, along_tau: Point, pivot: Scalar, homogeneous: Array) -> _Trial:
        share, wanted = aim.share, aim.products
        if program.has_curved_rows:
            share, wanted = (jnp.where(kind.balancing, 0, part) for part in (share, wanted))
        scaled = Residuals(aim.share * residuals[0], share * residuals[1], share * residuals[2])
        step = direction(scaled, wanted, kind.refinements)

        def with_tau() -> tuple[Point, Scalar]:
            d_tau = _pairing(step, residuals) + jnp.sum(wanted) + aim.tau_kappa + share * gap
            d_tau = jnp.where(kind.homogeneous, d_tau / pivot, 0)
            return jax.tree.map(lambda own, other: own + d_tau * other, step, along_tau), d_tau

        step, d_tau = cond(homogeneous, with_tau, lambda: (step, zero))
        d_kappa = jnp.where(kind.balancing, 0, aim.tau_kappa - kappa * d_tau)
        falls = -step.slack / point.slack, -safe_divide(step.dual, point.dual)
        primal, dual = (jnp.max(fall, initial=0) - d_tau for fall in falls)
        blocking = jnp.stack([primal, jnp.maximum(dual, -d_kappa / kappa)])
        return _Trial(aim, step, d_tau, d_kappa, blocking)

    # One loop for all the solves, so that the linear algebra is compiled once.
    def improve(state: tuple) -> tuple:
        count, best, found, _ = state
        trial = solve(next_aim(count, best), found[1], found[2], homogeneous & (count > _TAU))

        def note() -> tuple:
            pivot = jnp.maximum(gap - _pairing(trial.step, residuals), kappa)
            along_tau = select(count == _TAU, (trial.step, pivot), found[1:3])
            return jnp.where(count == _RAY, trial.step.x, found[0]), *along_tau

        more = count < _CORRECTOR
        if program.correctors:
            reach, before = (jnp.sum(_lengths(program, x)) for x in (trial, best))
            better = (count <= _CORRECTOR) | (reach > _LEAST_GAIN * before)
            more |= any_member(better & (reach < _LONG_ENOUGH)) & (count <= program.correctors)
            trial = select(better, trial, best)
        return count + 1, trial, cond(count < _PREDICTOR, note, lambda: found), more

    homogeneous, still = any_member(kind.homogeneous), jax.tree.map(jnp.zeros_like, point)
    first = jnp.where(any_member(kind.on_ray), _RAY, jnp.where(homogeneous, _TAU, _PREDICTOR))
    blank = _Trial(_Aim(products, zero, zero, zero), still, zero, zero, jnp.full(2, zero))
    start = first.astype(jnp.int32), blank, (still.x, still, gap), jnp.bool(True)
    _, trial, (ray, *_), _ = while_loop(lambda state: state[-1], improve, start)
    # Tapia's indicator: of slack and dual, the step takes the vanishing one nearer to 0.
    active = trial.step.slack * point.dual < trial.step.dual * point.slack
    return Iterate(*_advance(program, now, local, kind, trial, level), active, ray)
