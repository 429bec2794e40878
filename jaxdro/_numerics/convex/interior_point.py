"""The interior-point method's outer loop. It proposes points and certificates to the check."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int32

from jaxdro._core.arrays import Scalar, join, largest, select
from jaxdro._core.status import Status, first_status
from jaxdro._numerics.control import any_member, cond, while_loop
from jaxdro._numerics.convex.newton import barrier_level
from jaxdro._numerics.convex.optimality import (
    Report,
    Residuals,
    Verdict,
    accuracy,
    examine,
    proves_descent,
    proves_infeasible,
)
from jaxdro._numerics.convex.program import Columns, Entries, Local, Point, Program
from jaxdro._numerics.convex.scales import START_SIZES, Scales, measure
from jaxdro._numerics.convex.step import FULL_LENGTH, Iterate, Plan, dual_growth, take_step
from jaxdro._numerics.derivatives import safe_divide

_RUNNING = -1
# Steps without progress before a run gives up; the step length and the fall in error that count.
_PATIENCE, _USEFUL_LENGTH, _USEFUL_FALL = 8, 0.02, 0.7
# Within this factor of eps, Newton's method takes over.
_NEAR_EPS = 3
# The careful run turns back up to eps from this multiple of the tolerance, and keeps this share.
_CAREFUL_FACTOR, _KEPT_SHARE = 30, 0.7
# How many times its natural size a point must be before it is tried as a certificate.
_DIVERGED = 1e2
# The runs: straight to eps; by way of the optimum; and without the objective.
_DIRECT, _THOROUGH, _FEASIBILITY, _DONE = range(4)


class Outcome(NamedTuple):
    """The best point found, with the check's verdict on it.

    Attributes:
        active: Which sides the optimum seems to lie on.
        certificate: Farkas multipliers if infeasible; a ray, padded with zeros, if unbounded.
    """

    point: Point
    status: Int32[Array, ""]
    steps: Int32[Array, ""]
    verdict: Verdict
    active: Bool[Array, "*scenarios sides"]
    certificate: Entries


class _State(NamedTuple):
    now: Iterate
    best: Outcome
    centring: Bool[Array, ""]
    idle: Int32[Array, ""]
    initial: Residuals
    lagging: Bool[Array, ""]


def _start(program: Program, scales: Scales, eps: Scalar) -> Iterate:
    """A point inside the bounds whose products all equal its κ."""
    limits, (x, multipliers), present = program.limits, program.origin(), program.limits.present
    level = jnp.maximum(START_SIZES**2 * scales.cost, 100 * eps)
    width = limits.upper - limits.lower
    margin = jnp.minimum(scales.size * jnp.sqrt(level / scales.cost), width / 2)
    x = jnp.clip(x, limits.split(limits.lower + margin)[0], limits.split(limits.upper - margin)[0])
    slack = limits.slack(join(x, program.evaluate(x, multipliers).rows))
    products, given = level * program.side_weights, limits.spread(join(0 * x, multipliers))
    slack = jnp.where(given > 0, products / given, jnp.maximum(slack, limits.spread(margin)))
    slack = jnp.where(present, slack, 1)
    point = Point(x, jnp.zeros_like(multipliers), slack, products / slack)
    return Iterate(point, level, jnp.ones_like(level), present, jnp.zeros_like(x))


def _warmed(program: Program, scales: Scales, cold: Iterate, warm: Point, eps: Scalar) -> Iterate:
    """A warm start, drawn towards the cold one for room to mend its residuals."""
    limits, entries = program.limits, join(warm.x, program.at(warm).rows)
    missed = jnp.where(limits.fixed, entries - limits.lower, 0)
    missed += limits.collect(jnp.abs(limits.slack(entries) - warm.slack))
    level = jnp.maximum(barrier_level(program, warm), eps)
    share = jnp.minimum(largest(missed / scales.size) + 10 * (level == eps) * eps / cold.kappa, 1)
    mixed = jax.tree.map(lambda c, w: w + share * (c - w), cold[:2], (warm, level))
    return Iterate(*select(jnp.isfinite(share), mixed, cold[:2]), *cold[2:])


def _perturbed(
    program: Program,
    scales: Scales,
    local: Local,
    seen: Report,
    initial: Residuals,
    risen: Scalar,
    most: Scalar,
) -> Report:
    """The residuals of a program that differs by less than the tolerance, and has a central path.

    A slight cost on each slack ends flat rays, as in IPOPT. A share of the starting residuals
    gives an interior (Mizuno, Todd and Ye). Both grow with the products, which have `risen` to that
    share of eps, and are the share `most` of their start.
    """
    limits, terms = program.limits, seen.terms
    kept = accuracy(scales.cost.dtype).accept * _KEPT_SHARE
    signs = limits.collect(limits.present.astype(scales.cost.dtype), -1)
    forces = jnp.minimum(terms[0], START_SIZES * limits.split(scales.price)[0])
    costs = jnp.minimum(
        kept * join(forces, limits.split(scales.price)[1]), most * START_SIZES * scales.price
    )
    on_x, on_rows = limits.split(signs * costs)
    tilt = -on_x - on_rows @ program.matrices(local)[0]
    tilt /= jnp.maximum(largest(tilt / forces) / kept, 1)
    sizes, prices = (join(limits.split(x)[1], limits.spread(x)) for x in scales[:2])
    missed = jnp.abs(join(*initial[1:]))
    error = largest(missed / jnp.minimum(join(*terms[1:]), START_SIZES * sizes))
    error = jnp.maximum(error, jnp.sum(missed * prices) / seen.verdict.value_scale)
    share = safe_divide(kept, error)
    share = jnp.clip(most, risen * share, share)
    parts = zip(seen.residuals, (tilt, share * initial[1], share * initial[2]), strict=True)
    return seen._replace(residuals=Residuals(*(now - left for now, left in parts)))


def _grown(values: Array, sizes: Array, power: Array | float) -> Array:
    """The entries that diverge. The rest stay bounded, or with curvature grow as a square root."""
    growth = jnp.abs(values) / sizes
    return jnp.where(growth > jnp.max(growth, initial=1) ** power, values, 0)


def _certify(
    program: Program, scales: Scales, now: Iterate, local: Local, even: Array
) -> tuple[Int32[Array, ""], Entries]:
    """What a diverging point proves, if anything. Even and odd steps propose it differently."""
    limits, far = program.limits, now.point.x - program.origin()[0]
    ray = jnp.where(even & jnp.any(now.ray != 0), now.ray, far)
    ray = _grown(ray, limits.split(scales.size)[0], 0.5)
    grown = _grown(now.point.multipliers(limits), scales.price, jnp.where(even, 0.4, 0.7))
    on_x, on_rows = limits.split(grown)
    # The bounds take up what the rows leave, unless their own duals stayed small.
    left = -(on_rows @ program.matrices(local)[0])
    taken = limits.split(limits.fixed)[0] | (jnp.sign(left) == jnp.sign(on_x))
    farkas = join(jnp.where(taken, left, 0), on_rows)
    infeasible = proves_infeasible(program, scales, local, farkas)
    status = first_status(
        (infeasible, Status.INFEASIBLE),
        (proves_descent(program, local, ray), Status.UNBOUNDED),
        otherwise=jnp.int32(_RUNNING),
    )
    return status, jnp.where(infeasible, farkas, join(ray, jnp.zeros_like(on_rows)))


def solve_program(
    program: Program,
    eps: Scalar,
    *,
    scales: Scales | None = None,
    warm: Point | None = None,
    max_steps: int = 100,
    report: Callable[[Array, Scalar], None] | None = None,
) -> Outcome:
    """Find the point of the central path where slack × dual = eps, or the optimum if eps is 0.

    A run that fails is followed by a more careful one, and a ray or a second failure by a run
    without the objective, which settles whether there is a feasible point.

    Args:
        program: The convex program.
        eps: The barrier weight.
        scales: Its natural sizes, if they are known.
        warm: A point to start near. One that holds NaN is ignored.
        max_steps: The step limit of each run.
        report: Called under trace with the step count and the error after each step.
    """
    scales = measure(program) if scales is None else scales
    tolerance, inf = accuracy(eps.dtype), jnp.full_like(eps, jnp.inf)
    cold = _start(program, scales, eps)
    first = cold if warm is None else _warmed(program, scales, cold, warm, eps)
    unseen = Verdict(jnp.full(4, inf), inf, inf, jnp.bool(False))
    running, zero = jnp.int32(_RUNNING), jnp.int32(0)
    blank = Outcome(cold.point, running, zero, unseen, cold.active, jnp.zeros_like(scales.size))

    def iterate(kind: Int32[Array, ""], state: _State) -> _State:
        (now, best, centring, idle, initial, lagging), feasibility = state, kind == _FEASIBILITY
        form, goal = program.without_objective(feasibility), jnp.where(feasibility, 0, eps)
        local, live, careful = form.at(now.point), best.status == _RUNNING, kind != _DIRECT
        seen = examine(form, scales, now.point, local, goal)
        verdict, residual = seen.verdict, jnp.max(seen.verdict.errors[:2])
        acceptable = verdict.optimal | best.verdict.optimal
        progress = verdict.error < _USEFUL_FALL * best.verdict.error
        progress = jnp.where(
            centring & ~careful,
            progress & (now.length > FULL_LENGTH),
            progress | (~acceptable & (now.length > _USEFUL_LENGTH)),
        )
        idle = jnp.where(progress, 0, idle + 1)
        stuck = (idle >= jnp.where(acceptable, 2, _PATIENCE)) | (residual == jnp.inf)
        ending = stuck | (best.steps >= max_steps) | (verdict.error <= tolerance.target)
        growth = largest(
            join(
                now.point.multipliers(form.limits) / scales.price,
                (now.point.x - cold.point.x) / form.limits.split(scales.size)[0],
            )
        )
        diverged = live & ~acceptable & (growth > _DIVERGED)

        def certify() -> tuple[Array, Entries]:
            proof, certificate = _certify(form, scales, now, local, best.steps % 2 == 0)
            return jnp.where(diverged, proof, running), jnp.where(
                diverged, certificate, best.certificate
            )

        proof, certificate = cond(
            any_member(diverged), certify, lambda: (running, best.certificate)
        )
        status = first_status(
            (~live, best.status),
            (jnp.where(feasibility, verdict.feasible, acceptable & ending), Status.SUCCESS),
            (proof != _RUNNING, proof),
            (stuck, Status.STALLED),
            (ending, Status.MAX_STEPS),
            otherwise=running,
        )
        going, better = status == _RUNNING, live & (verdict.error <= best.verdict.error)
        lagging |= (
            (residual > jnp.max(best.verdict.errors[:2]) / 2)
            & (residual > tolerance.target)
            & (residual < 1e-4)
        )
        steps = best.steps + going
        point, verdict, active = select(
            better, (now.point, verdict, now.active), (best.point, best.verdict, best.active)
        )
        if report is not None:
            report(steps, verdict.error)
        level = barrier_level(form, now.point)
        arrived = jnp.where(
            careful, residual <= _CAREFUL_FACTOR / 3 * tolerance.accept, level <= _NEAR_EPS * goal
        )
        centring |= (goal > 0) & arrived
        rising = jnp.minimum(goal, level * jnp.where(now.length > FULL_LENGTH, _CAREFUL_FACTOR, 1))
        falling = (goal > 0) * level / _CAREFUL_FACTOR
        goal = jnp.where(careful, jnp.where(centring & (level > 0), rising, falling), goal)

        def perturb() -> tuple[Residuals, Residuals]:
            start = select(best.steps == 0, seen.residuals, initial)
            risen, most = safe_divide(goal, eps), goal / cold.kappa
            moved = _perturbed(form, scales, local, seen, start, risen, most).residuals
            return start, select(centring & ~acceptable, moved, seen.residuals)

        initial, residuals = cond(kind == _THOROUGH, perturb, lambda: (initial, seen.residuals))
        receding = (
            diverged
            & going
            & (_grown(now.point.slack, cold.point.slack, 0.7) > _DIVERGED * cold.point.slack)
        )
        # Curvature leaves a residual in diverging multipliers. Two steps in four remove it.
        balancing = program.has_curved_rows and (
            (dual_growth(form, scales, now.point) > _DIVERGED**2) & (steps % 4 >= 2) & ~centring
        )
        held = centring | balancing
        homogeneous = going & ~held & (careful | diverged | (now.length < 0.3))
        refinements = (
            1 if program.refines else (careful | any_member(lagging & going)).astype(jnp.int32)
        )
        plan = Plan(goal, held, homogeneous, balancing, careful, refinements, receding)
        report_ = seen._replace(residuals=residuals)
        now = cond(
            any_member(going),
            lambda: select(going, take_step(form, scales, now, local, report_, plan), now),
            lambda: now,
        )
        best = Outcome(point, status, steps, verdict, active, certificate)
        return _State(now, best, centring, idle, initial, lagging)

    def attempt(state: tuple[Outcome, Array, Array]) -> tuple[Outcome, Array, Array]:
        before, due, kind = state
        status = jnp.where(due == kind, running, jnp.int32(Status.STALLED))
        start = _State(
            first if warm is None else select(kind == _DIRECT, first, cold),
            blank._replace(status=status),
            jnp.bool(False),
            zero,
            Residuals(*cold.point[:3]),
            jnp.bool(False),
        )
        step = functools.partial(iterate, kind)
        found = while_loop(
            lambda state: any_member(state.best.status == _RUNNING), step, start
        ).best
        infeasible, ray = found.status == Status.INFEASIBLE, found.status == Status.UNBOUNDED
        settled, last = infeasible | (found.status == Status.SUCCESS), kind == _FEASIBILITY
        better = ray | (found.verdict.error <= before.verdict.error)
        kept = select((due == kind) & (infeasible | (~last & better)), found, before)
        # A ray from no known feasible point proves nothing.
        unproven = last & ~settled & (kept.status == Status.UNBOUNDED)
        status = first_status((unproven, Status.STALLED), otherwise=kept.status)
        following = jnp.where(settled, _DONE, jnp.where(ray & ~last, _FEASIBILITY, kind + 1))
        kept = kept._replace(status=status, steps=before.steps + found.steps)
        return kept, jnp.where(due == kind, following, due).astype(jnp.int32), kind + 1

    start = blank, jnp.int32(_DIRECT), jnp.int32(_DIRECT)
    return while_loop(lambda state: any_member(state[1] != _DONE), attempt, start)[0]
