"""What a trial point showed, and the trust region that follows from it.

A trial is accepted if the merit function falls by a share of what the model predicted:

    ratio = (actual fall + noise) / (predicted fall + noise)

Curved constraints can spoil a good step (the Maratos effect), so a failed trial may first be
*watched*: one more step is taken from it, as in the watchdog technique. If the pieces change from
point to point, the old point is evaluated again with the new ones: a bundle method's *null step*.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int32, PyTree

from jaxdro._core.arrays import Scalar, Vector
from jaxdro._smooth.plan import Proposal
from jaxdro._smooth.problem import Evaluation, Problem, Rows

# The least ratio of an accepted step.
_ACCEPTED_RATIO = 0.01
# Below the first of these ratios, and from each of them, the radius is so many times the step.
_RATIOS = 0.1, 0.5, 0.9
_GROWTHS = 0.5, 1.0, 2.0, 4.0
_GOOD_RATIO = _RATIOS[1]
# In typical sizes.
_MOST_RADIUS = 1e4
# The share of the radius that a short good step keeps, and a null step that has mended the model.
_KEPT_RADIUS = 0.5
_NULL_SHARE = 0.9
# The least and the greatest share of a failed step to try next, and that without a clue.
_LEAST_SHARE = 1e-3
_MOST_SHARE = 0.5
_BLIND_SHARE = 0.25
# Only a kink justifies less than this share, since a fitted curve may be far off.
_LEAST_SMOOTH_SHARE = 0.125
# A slope bears the model out if it is off by less than this share of the predicted fall.
_CONFIRMING = 0.25


class Phase(enum.IntEnum):
    """Why a point is evaluated. An opening is a start, which is accepted if it is finite."""

    OPENING = 0
    TRIAL = 1
    WATCHDOG = 2
    NULL_STEP = 3


class Request(NamedTuple):
    """The next point to evaluate, with the multipliers and the functions' own state."""

    x: Vector
    multipliers: Rows
    carry: PyTree


class Iterate(NamedTuple):
    """An accepted point: how it was evaluated, with the carry that came back, and the way on."""

    point: Request
    at: Evaluation
    plan: Proposal


class Review(NamedTuple):
    """What became of an evaluated point. It is accepted, or watched, or has failed.

    Attributes:
        watched: Whether it was not accepted, but one more step is taken from it.
        needs_null_step: Whether it has failed, and a null step is to follow.
        stepped: Whether x has moved to it.
        new_cuts: Whether a null step has brought pieces that predict the failure before it.
        rise: That of the merit function.
        share: How much of a failed step to try next.
    """

    accepted: Bool[Array, ""]
    watched: Bool[Array, ""]
    needs_null_step: Bool[Array, ""]
    stepped: Bool[Array, ""]
    new_cuts: Bool[Array, ""]
    rise: Scalar
    ratio: Scalar
    share: Scalar

    @property
    def failed(self) -> Bool[Array, ""]:
        """Whether the solver goes back to its iterate."""
        return ~self.accepted & ~self.watched

    def next_phase(self) -> Int32[Array, ""]:
        """Why the next point is evaluated."""
        phases = [Phase.WATCHDOG.value, Phase.NULL_STEP.value]
        return jnp.int32(
            jnp.select([self.watched, self.needs_null_step], phases, Phase.TRIAL.value)
        )


def _shorter(start_slope: Scalar, rise: Scalar, end_slope: Scalar) -> Scalar:
    """The share t of a failed step to try next, by interpolation.

    Along the step, the merit is taken to change by start_slope·t + excess·tᵖ. Its rise at t = 1
    gives the excess, and it is least at t = (−start_slope/(p·excess))^(1/(p − 1)).

    p is 2, unless that leaves no share worth trying, as at a wall at the end of a flat stretch.
    Then p is fitted to the end's slope too. A fitted p between 1 and 2 shows a kink, which lies
    where the tangents at the two ends meet: at t = 1 − 1/p.
    """
    excess = rise - start_slope
    fitted_power = (end_slope - start_slope) / excess
    parabola_is_useless = -start_slope < 2 * _LEAST_SHARE * excess
    power = jnp.where(parabola_is_useless, jnp.fmax(fitted_power, 2), 2)
    minimiser = (-start_slope / (power * excess)) ** (1 / (power - 1))

    kink = 1 - 1 / fitted_power
    is_kinked = (kink > 0) & (kink < _MOST_SHARE)
    share = jnp.where(is_kinked, kink, jnp.maximum(minimiser, _LEAST_SMOOTH_SHARE))
    bounded = jnp.clip(share, _LEAST_SHARE, _MOST_SHARE)
    return jnp.where(jnp.isfinite(share + rise), bounded, _BLIND_SHARE)


def review(problem: Problem, last: Iterate, phase: Array, x: Vector, at: Evaluation) -> Review:
    """Compare the evaluation at x with what the last iterate's model predicted."""
    plan = last.plan
    moved = x - last.point.x
    is_finite = at.is_finite()
    is_trial = phase == Phase.TRIAL
    is_null_step = phase == Phase.NULL_STEP
    is_unconditional = (phase == Phase.OPENING) | is_null_step

    def merit(of: Evaluation, step: Vector | None = None) -> Scalar:
        """Of the evaluation's rows, or of their tangents after a step."""
        values = problem.from_top(of.values, last.at.values)
        return plan.merit.of(problem, values if step is None else values + of.gradients @ step)

    rise = jnp.where(is_finite, merit(at) - merit(last.at), jnp.nan)
    # If the slope bears the model out, a disagreement in value can only be rounding.
    end_slope = at.lagrangian_slope @ moved
    confirmed = jnp.abs(end_slope - plan.end_slope) <= _CONFIRMING * plan.predicted_fall
    confirmed &= is_trial
    noise = plan.noise + confirmed * plan.hidden_noise
    ratio = (noise - rise) / (noise + plan.predicted_fall)
    # A merit that has not changed at all gets the ratio 1 if rounding explains that, and else 0.
    ratio = jnp.where(rise == 0, confirmed | (noise >= plan.predicted_fall), ratio)
    accepted = is_finite & (is_unconditional | (ratio >= _ACCEPTED_RATIO))

    # The Maratos effect: the penalty term makes up most of what the step missed the prediction by.
    penalty_term = plan.merit.penalties @ problem.violations(at.values)
    leaves_constraints = penalty_term > (rise + plan.predicted_fall) / 2
    has_pieces = problem.pieces > 1
    watched = is_trial & is_finite & ~accepted & (leaves_constraints | has_pieces)
    # The next step mends what a curved constraint took, so that need not hold the radius back.
    ratio = jnp.where(accepted & leaves_constraints, jnp.maximum(ratio, _GOOD_RATIO), ratio)

    # A null step has mended the model if its new pieces take away half of the planned fall.
    planned = plan.trial - last.point.x
    explained_fall = merit(at, planned) - merit(last.at, planned)
    start_slope = jnp.minimum(plan.multipliers @ last.at.gradients @ moved, -plan.predicted_fall)
    return Review(
        accepted=accepted,
        watched=watched,
        needs_null_step=~accepted & ~watched & is_finite & has_pieces,
        stepped=accepted & ~is_unconditional,
        new_cuts=is_null_step & (explained_fall > plan.predicted_fall / 2),
        rise=rise,
        ratio=ratio,
        share=jnp.where(is_trial, _shorter(start_slope, rise, end_slope), _BLIND_SHARE),
    )


def next_radius(radius: Scalar, length: Scalar, phase: Array, seen: Review) -> Scalar:
    """The trust region's, after a step of this length.

    while the step is still undecided       the same
    after a null step with new cuts         a little less, since the model is now another
    after a failure                         the share of the step that `_shorter` gives
    after an accepted step                  a multiple of the step, by its ratio
    """
    length = jnp.minimum(length, radius)
    grade = jnp.sum(seen.ratio >= jnp.array(_RATIOS, radius.dtype))
    growth = jnp.array(_GROWTHS, radius.dtype)[grade]
    least = (growth > 1) * _KEPT_RADIUS * radius
    grown = jnp.clip(growth * length, least, _MOST_RADIUS)
    is_undecided = (phase == Phase.OPENING) | seen.watched | seen.needs_null_step
    has_failed = ~seen.accepted | (phase == Phase.NULL_STEP)
    return jnp.select(
        [is_undecided, seen.new_cuts, has_failed],
        [radius, _NULL_SHARE * radius, seen.share * length],
        grown,
    )
