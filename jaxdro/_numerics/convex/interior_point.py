"""The interior-point method's outer loop. It proposes points and certificates to the check."""

import contextlib
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int32

from jaxdro._core.arrays import Scalar, join, largest, select
from jaxdro._core.progress import report_progress
from jaxdro._core.status import RUNNING, Status, first_status
from jaxdro._core.stepwise.marks import interruptible
from jaxdro._numerics.control import any_member, cond, while_loop
from jaxdro._numerics.convex.certificates import DIVERGED, certify, growth, ray_sides
from jaxdro._numerics.convex.newton import barrier_level
from jaxdro._numerics.convex.optimality import Report, Residuals, Verdict, accuracy, examine, sloped
from jaxdro._numerics.convex.program import Entries, Local, Point, Program
from jaxdro._numerics.convex.scales import START_SIZES, Scales, measure
from jaxdro._numerics.convex.step import FULL_LENGTH, Iterate, StepKind, take_step
from jaxdro._numerics.derivatives import safe_divide

# Steps without progress before a run gives up; the step length and the fall in error that count.
_PATIENCE, _USEFUL_LENGTH, _USEFUL_FALL = 8, 0.02, 0.7
# Once a point will do, so many steps without progress end the run.
_SHORT_PATIENCE = 2
# Several times what a hard program takes, so that only a failing run reaches it.
_MAX_STEPS = 100
# The products start at least the first factor above eps. Within the second, they are centred.
_ABOVE_EPS, _NEAR_EPS = 100, 3
# The careful run moves the products by this factor a step, and turns back up to eps once its
# residuals are within so many tolerances. Its perturbation uses this share of the tolerance.
_CAREFUL_FACTOR, _TURNING_POINT, _KEPT_SHARE = 30, 10, 0.7
# A side whose slack is this many times its perturbation needs none.
_INACTIVE_RATIO = 1e3
# Without an interior the pivots are near rounding, and refinement converges slowly.
_CAREFUL_REFINEMENTS = 3
# After a step shorter than this, the direct run pays for the solve that moves τ.
_BLOCKED_LENGTH = 0.3
# A residual below this that a whole step does not halve is the solves' own error.
_LAGGING_RESIDUAL = 1e-4
# The runs: straight to eps; by way of the optimum; and without the objective.
_DIRECT, _CAREFUL, _FEASIBILITY, _DONE = range(4)
# Curvature leaves a residual in diverging multipliers. The second half of each cycle of so many
# steps removes it.
_BALANCING_CYCLE = 4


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


class _Run(NamedTuple):
    """What stays the same through one run."""

    kind: Int32[Array, ""]
    program: Program
    scales: Scales
    eps: Scalar
    cold: Iterate
    max_steps: int


class _State(NamedTuple):
    """`idle` counts steps without progress. `initial` holds the careful run's first residuals."""

    now: Iterate
    best: Outcome
    centring: Bool[Array, ""]
    idle: Int32[Array, ""]
    initial: Residuals
    lagging: Bool[Array, ""]


def _start(program: Program, scales: Scales, eps: Scalar) -> Iterate:
    """A point inside the bounds whose products all equal its κ, times their entry's weight."""
    limits, (x, multipliers), present = program.limits, program.origin(), program.limits.present
    level = jnp.maximum(START_SIZES**2 * scales.cost, _ABOVE_EPS * eps)
    width = limits.upper - limits.lower
    margin = jnp.minimum(scales.size * jnp.sqrt(level / scales.cost), width / 2)
    x = jnp.clip(x, limits.split(limits.lower + margin)[0], limits.split(limits.upper - margin)[0])
    local = program.evaluate(x, multipliers)
    slack = limits.slack(join(x, local.rows))
    if not program.has_curved_rows:
        # An empty row's residual is measured against the floor alone, so it must start that small.
        margin *= jnp.where(sloped(program, local), 1, accuracy(eps.dtype).floor)
    products = jnp.where(present, level * limits.spread(program.weights), 0)
    given = limits.spread(join(0 * x, multipliers))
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
    below_eps = (level == eps) * _ABOVE_EPS**0.5 * eps / cold.kappa
    share = jnp.minimum(largest(missed / scales.size) + below_eps, 1)
    mixed = jax.tree.map(lambda c, w: w + share * (c - w), cold[:2], (warm, level))
    point, kappa = select(jnp.isfinite(share), mixed, cold[:2])
    return cold._replace(point=point, kappa=kappa)


def _perturbed(
    run: _Run, slack: Array, local: Local, seen: Report, initial: Residuals, goal: Scalar
) -> Residuals:
    """The residuals of a program that differs by less than the tolerance, and has a central path.

    A slight cost on each slack ends flat rays, as in IPOPT. A share of the starting residuals
    gives an interior (Mizuno, Todd and Ye). Both grow as the products rise to their `goal`.
    """
    program, scales, limits, terms = run.program, run.scales, run.program.limits, seen.terms
    risen, most = safe_divide(goal, run.eps), goal / run.cold.kappa
    kept = accuracy(scales.cost.dtype).accept * _KEPT_SHARE
    signs = limits.collect(limits.present.astype(scales.cost.dtype), -1)
    gradient_terms = jnp.minimum(terms[0], START_SIZES * limits.split(scales.price)[0])
    costs = jnp.minimum(
        kept * join(gradient_terms, limits.split(scales.price)[1]),
        most * START_SIZES * scales.price,
    )
    on_x, on_rows = limits.split(signs * costs)
    tilt = -on_x - on_rows @ program.matrices(local)[0]
    tilt /= jnp.maximum(largest(tilt / gradient_terms) / kept, 1)
    sizes, prices = (join(limits.split(x)[1], limits.spread(x)) for x in scales[:2])
    missed = jnp.abs(join(*initial[1:]))
    error = largest(missed / jnp.minimum(join(*terms[1:]), START_SIZES * sizes))
    error = jnp.maximum(error, jnp.sum(missed * prices) / seen.verdict.value_scale)
    share = safe_divide(kept, error)
    share = jnp.clip(most, risen * share, share)
    room = share * initial.side
    room /= 1 + safe_divide(slack, _INACTIVE_RATIO * room) ** 2
    parts = zip(seen.residuals, (tilt, share * initial.equality, room), strict=True)
    return Residuals(*(now - left for now, left in parts))


def _review(
    run: _Run, state: _State, local: Local, seen: Report, grown: Array
) -> tuple[_State, Array]:
    """Keep the best point, and see whether the run ends. Also the sides that may lie on a ray."""
    (now, best, centring, idle, *_), verdict = state, seen.verdict
    target, live = accuracy(run.eps.dtype).target, best.status == RUNNING
    acceptable, residual = verdict.optimal | best.verdict.optimal, verdict.residual
    progress = verdict.error < _USEFUL_FALL * best.verdict.error
    progress = jnp.where(
        centring & (run.kind == _DIRECT),
        progress & (now.length > FULL_LENGTH),
        progress | (~acceptable & (now.length > _USEFUL_LENGTH)),
    )
    idle = jnp.where(progress, 0, idle + 1)
    stuck = (idle >= jnp.where(acceptable, _SHORT_PATIENCE, _PATIENCE)) | (residual == jnp.inf)
    ending = stuck | (best.steps >= run.max_steps) | (verdict.error <= target)
    nothing, diverged = (
        (jnp.int32(RUNNING), best.certificate, now.active & False),
        live & ~acceptable & grown,
    )

    def read_certificate() -> tuple[Array, Entries, Array]:
        found = certify(run.program, run.scales, now.point, local, now.ray, best.steps % 2 == 0)
        return select(diverged, (*found, ray_sides(now.point, run.cold.point)), nothing)

    proof, certificate, on_ray = cond(any_member(diverged), read_certificate, lambda: nothing)
    status = first_status(
        (~live, best.status),
        (
            jnp.where(run.kind == _FEASIBILITY, verdict.feasible, acceptable & ending),
            Status.SUCCESS,
        ),
        (proof != RUNNING, proof),
        (stuck, Status.STALLED),
        (ending, Status.MAX_STEPS),
        otherwise=nothing[0],
    )
    floor = jnp.maximum(best.verdict.residual / 2, target)
    lagging = (now.length > FULL_LENGTH) & (residual > floor) & (residual < _LAGGING_RESIDUAL)
    newest = Outcome(
        now.point, status, best.steps + (status == RUNNING), verdict, now.active, certificate
    )
    best = newest._replace(point=best.point, verdict=best.verdict, active=best.active)
    best = select(live & (verdict.error <= best.verdict.error), newest, best)
    return state._replace(best=best, idle=idle, lagging=state.lagging | lagging), on_ray


def _iterate(run: _Run, progress: str | None, state: _State) -> _State:
    """Review the point, and take a step from it unless the run has ended."""
    (kind, program, scales, eps, cold, _), now = run, state.now
    local, careful, is_first = program.at(now.point), kind != _DIRECT, state.best.steps == 0
    seen = examine(program, scales, now.point, local, eps)
    x_growth, dual_growth = growth(program, scales, now.point, cold.point.x)
    grown = jnp.maximum(x_growth, dual_growth) > DIVERGED
    state, on_ray = _review(run, state, local, seen, grown)
    best, level = state.best, barrier_level(program, now.point)
    going, unsolved = best.status == RUNNING, ~best.verdict.optimal
    if progress:
        report_progress(progress, best.steps, error=best.verdict.error)

    turning = seen.verdict.residual <= _TURNING_POINT * accuracy(eps.dtype).accept
    centring = state.centring | (eps > 0) & jnp.where(careful, turning, level <= _NEAR_EPS * eps)
    rising = jnp.minimum(eps, level * jnp.where(now.length > FULL_LENGTH, _CAREFUL_FACTOR, 1))
    goal = jnp.where(centring & (level > 0), rising, (eps > 0) * level / _CAREFUL_FACTOR)
    goal = jnp.where(careful, goal, eps)

    def perturb() -> tuple[Residuals, Residuals]:
        initial = select(is_first, seen.residuals, state.initial)
        moved = _perturbed(run, now.point.slack, local, seen, initial, goal)
        return initial, select(centring & unsolved, moved, seen.residuals)

    initial, residuals = cond(kind == _CAREFUL, perturb, lambda: (state.initial, seen.residuals))
    dual_growth /= jnp.maximum(x_growth, 1)
    balancing = program.has_curved_rows and (
        (dual_growth > DIVERGED**2)
        & (best.steps % _BALANCING_CYCLE >= _BALANCING_CYCLE // 2)
        & ~centring
    )
    held = centring | balancing
    homogeneous = going & ~held & (careful | (grown & unsolved) | (now.length < _BLOCKED_LENGTH))
    refined = program.refines or any_member(state.lagging & going)
    refinements = jnp.where(careful, _CAREFUL_REFINEMENTS, jnp.int32(refined))
    step_kind = StepKind(
        goal,
        held,
        homogeneous,
        balancing,
        kind == _CAREFUL,
        not program.refines and state.lagging & ~careful,
        refinements,
        on_ray & going,
        dual_growth,
    )

    def step() -> Iterate:
        aimed = seen._replace(residuals=residuals)
        return select(going, take_step(program, scales, now, local, aimed, step_kind), now)

    moved = cond(any_member(going), step, lambda: now)
    return state._replace(now=moved, centring=centring, initial=initial)


def solve_program(
    program: Program,
    eps: Scalar,
    *,
    scales: Scales | None = None,
    warm: Point | None = None,
    max_steps: int = _MAX_STEPS,
    progress: str | None = None,
    main: bool = False,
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
        progress: The name of a bar that shows the steps and the error.
        main: Whether this is a solver's main loop, which Ctrl-C ends.
    """
    scales = measure(program, eps) if scales is None else scales
    inf, no, zero = jnp.full_like(eps, jnp.inf), jnp.bool(False), jnp.int32(0)
    cold = _start(program, scales, eps)
    first = cold if warm is None else _warmed(program, scales, cold, warm, eps)
    unseen = Verdict(jnp.full(4, inf), inf, inf, no)
    blank = Outcome(cold.point, zero, zero, unseen, cold.active, jnp.zeros_like(scales.size))

    def attempt(state: tuple[Outcome, Array, Array]) -> tuple[Outcome, Array, Array]:
        """The run of this kind, for the members of a batch that are due for it."""
        (before, due, kind), last = state, state[2] == _FEASIBILITY
        form, goal = program.without_objective(last), jnp.where(last, 0, eps)
        iterate = functools.partial(
            _iterate, _Run(kind, form, scales, goal, cold, max_steps), progress
        )
        fresh = blank._replace(status=jnp.int32(jnp.where(due == kind, RUNNING, Status.STALLED)))
        now = first if warm is None else select(kind == _DIRECT, first, cold)
        start = _State(now, fresh, no, zero, Residuals(*cold.point[:3]), no)
        with interruptible() if main else contextlib.nullcontext():
            found = while_loop(lambda s: any_member(s.best.status == RUNNING), iterate, start).best
        infeasible, ray = found.status == Status.INFEASIBLE, found.status == Status.UNBOUNDED
        settled = infeasible | (found.status == Status.SUCCESS)
        better = ray | (found.verdict.error <= before.verdict.error)
        kept = select((due == kind) & (infeasible | (~last & better)), found, before)
        # A ray from no known feasible point proves nothing.
        unproven = last & ~settled & (kept.status == Status.UNBOUNDED)
        interrupted = kept.status == RUNNING
        status = first_status(
            (unproven, Status.STALLED), (interrupted, Status.MAX_STEPS), otherwise=kept.status
        )
        following = jnp.where(settled, _DONE, jnp.where(ray & ~last, _FEASIBILITY, kind + 1))
        kept = kept._replace(status=status, steps=before.steps + found.steps)
        return kept, jnp.where(due == kind, following, due).astype(jnp.int32), kind + 1

    start = blank, jnp.int32(_DIRECT), jnp.int32(_DIRECT)
    return while_loop(lambda state: any_member(state[1] != _DONE), attempt, start)[0]
