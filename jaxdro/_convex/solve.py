"""The phases of a convex solve, and the attempts that repeat them with other numbers.

An attempt follows the central path (`homogeneous.py`), and then centres (`centring.py`). All the
attempts are passes of one loop, so that each phase is compiled once. A phase that is not `wanted`
takes no step.
"""

import contextlib
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int32

from jaxdro._convex.centring import centre
from jaxdro._convex.check import Verdict, accuracy, unseen
from jaxdro._convex.homogeneous import Run, cold_start, follow_path
from jaxdro._convex.limits import Columns, Entries
from jaxdro._convex.newton import proximal_shares
from jaxdro._convex.program import Point, Program
from jaxdro._convex.record import Goal, Record
from jaxdro._convex.scales import Scales
from jaxdro._core.arrays import Scalar, join, select
from jaxdro._core.marks import interruptible
from jaxdro._core.status import Status, first_status, has_no_solution
from jaxdro._numerics.control import any_member, while_loop
from jaxdro._numerics.packing import Packed

# The attempts, in order. The first needs a warm start, and only centres. The rescue has other
# proximal terms, and follows the path to the optimum whatever eps is. The last drops the objective,
# to find a feasible point or a proof that there is none.
_WARM, _COLD, _RESCUE, _FEASIBILITY = range(4)
# The rescue has this share of the proximal terms, which slow an ill-conditioned program.
_RESCUE_SHARE = 1e-3
# Several times what a hard program takes, so that only a failing run reaches it.
_PATH_STEPS = 100
# Newton's steps towards an active set, from the end of the path and from a warm start.
_POLISHING_STEPS = 6
_WARM_STEPS = 12
# Without an interior, each of Newton's steps only halves the residuals.
_CENTRING_STEPS = 50
# Except in the rescue, it may leave them at this share of the tolerance.
_LEFT_SHARE = 0.3
# Newton's method converges fast enough to stop only at this power of the machine epsilon. The point
# is then smooth enough in the data for finite differences.
_CENTRED_POWER = 0.78


class WarmStart(NamedTuple):
    """The solution of a nearby program. One that holds NaN is ignored."""

    x: Columns
    multipliers: Entries


class Settings(NamedTuple):
    """How to solve.

    Attributes:
        polishes: Whether an optimum is put on its active set, or is left where the path ended.
        tolerance: The error to stop at and to accept, in place of the dtype's own.
        max_steps: The limit for all the attempts together, and `path_steps` that of one path.
        progress: The name of a bar that shows the steps and the error.
        main: Whether this is a solver's main loop, which Ctrl-C ends.
    """

    polishes: bool = False
    warm: WarmStart | None = None
    tolerance: Scalar | None = None
    max_steps: Int32[Array, ""] | None = None
    path_steps: int = _PATH_STEPS
    progress: str | None = None
    main: bool = False


class Outcome(NamedTuple):
    """The best point found, with the check's verdict on it.

    Attributes:
        is_centred: Whether slack∘dual is exactly eps·e there.
        certificate: Farkas multipliers if infeasible; a ray, padded with zeros, if unbounded.
    """

    point: Point
    verdict: Verdict
    is_centred: Bool[Array, ""]
    status: Int32[Array, ""]
    steps: Int32[Array, ""]
    certificate: Entries


def _goal(settings: Settings, dtype: jnp.dtype, own_steps: Array | int, spent: Array) -> Goal:
    """That of a phase which may take `own_steps`, after earlier ones have `spent` theirs."""
    if settings.max_steps is not None:
        own_steps = jnp.minimum(own_steps, settings.max_steps - spent)
    given = settings.tolerance
    target = accuracy(dtype).target if given is None else given
    accept = accuracy(dtype).accept if given is None else given
    return Goal(target=target, accept=accept, near=accept, max_steps=own_steps)


def _warm_point(program: Program, warm: WarmStart) -> Point:
    """Its slacks and duals may lie outside the cone. Centring needs only their difference."""
    limits = program.limits
    x = limits.clip(warm.x)
    on_rows = limits.of_rows(warm.multipliers)
    # A multiplier is its lower side's dual less its upper side's. A curved cone has only the upper.
    lower_duals = jnp.maximum(warm.multipliers, 0)
    upper_duals = jnp.maximum(-warm.multipliers, 0)
    upper_duals = limits.on_curved(lambda z: z, -warm.multipliers, upper_duals)
    entries = join(x, program.evaluate(x, on_rows).rows)
    return Point(
        x=x,
        eq=jnp.where(limits.of_rows(limits.fixed), on_rows, 0),
        slack=limits.slack(entries),
        dual=jnp.where(limits.present, limits.spread(lower_duals, upper_duals), 0),
    )


def _preferred(end: Outcome, centred: Record, goal: Goal) -> Outcome:
    """The centred point, unless the end of the path is clearly better."""
    is_kept = centred.verdict.error <= jnp.maximum(end.verdict.error, goal.good_enough)
    is_kept &= centred.steps > 0
    status = first_status(
        (centred.status == Status.SUCCESS, Status.SUCCESS), otherwise=Status.STALLED
    )
    found = end._replace(
        point=centred.point, verdict=centred.verdict, is_centred=is_kept, status=status
    )
    return select(is_kept, found, end)._replace(steps=end.steps + centred.steps)


def polish(program: Program, scales: Scales, end: Outcome) -> Outcome:
    """An optimum on its active set, if Newton's method finds that from where the path ended."""
    goal = _goal(Settings(), scales.cost.dtype, _POLISHING_STEPS, end.steps)
    wanted = end.status == Status.SUCCESS
    centred = centre(program, scales, end.point, None, goal, wanted)
    return _preferred(end, centred, goal)


class _Attempts:
    """The two phases of an attempt, for one program."""

    def __init__(self, program: Program, scales: Scales, eps: Scalar | None, settings: Settings):
        self.program = program
        self.scales = scales
        self.eps = eps
        self.settings = settings
        self.dtype = scales.cost.dtype
        self.level = jnp.zeros((), self.dtype) if eps is None else eps
        self.start = cold_start(program, scales, self.level)

    def follow(self, kind: Array, wanted: Array, spent: Array) -> Outcome:
        """Along the central path, to eps or to the optimum."""
        settings = self.settings
        goal = _goal(settings, self.dtype, settings.path_steps, spent)
        if settings.polishes:
            # The path's last steps fight rounding. Polishing does better from a little earlier.
            early = goal._replace(target=goal.good_enough, near=goal.accept**0.5)
            goal = select(kind == _COLD, early, goal)
        run = Run(
            goal=goal,
            least_level=jnp.where(kind == _COLD, self.level, 0),
            proximal=proximal_shares(self.program, jnp.where(kind == _RESCUE, _RESCUE_SHARE, 1)),
            seeks_feasibility=kind == _FEASIBILITY,
        )
        posed = self.program.without_objective(kind == _FEASIBILITY)
        with interruptible() if settings.main else contextlib.nullcontext():
            path, certificate = follow_path(
                posed, self.scales, self.start, run, wanted & (kind != _WARM), settings.progress
            )
        # Only Ctrl-C leaves a path running.
        status = first_status((path.is_running, Status.MAX_STEPS), otherwise=path.status)
        return Outcome(
            point=path.point,
            verdict=path.verdict,
            is_centred=jnp.bool(False),
            status=status,
            steps=spent + path.steps,
            certificate=certificate,
        )

    def centre(self, kind: Array, wanted: Array, end: Outcome) -> Outcome:
        """From the end of the path, or from the warm start."""
        wanted &= (kind != _FEASIBILITY) & ~has_no_solution(end.status)
        own_steps = jnp.where(self.level > 0, _CENTRING_STEPS, _POLISHING_STEPS)
        seed = end.point
        if self.settings.warm is not None:
            seed = select(kind == _WARM, _warm_point(self.program, self.settings.warm), seed)
            own_steps = jnp.where(kind == _WARM, _WARM_STEPS, own_steps)
            wanted &= (kind != _WARM) | jnp.all(jnp.isfinite(seed.x))
        if self.eps is not None:
            # For eps above 0, the path's point is no answer by itself.
            unproven = end._replace(verdict=unseen(self.dtype), status=jnp.int32(Status.MAX_STEPS))
            end = select(wanted & (self.eps > 0), unproven, end)
        goal = _goal(self.settings, self.dtype, own_steps, end.steps)
        left_share = jnp.where(kind == _RESCUE, 0, _LEFT_SHARE).astype(self.dtype)
        if self.settings.tolerance is None:
            # A warm start must not cost accuracy.
            accept = jnp.where(kind == _WARM, goal.good_enough, goal.accept)
            target = min(goal.target, jnp.finfo(self.dtype).eps ** _CENTRED_POWER)
            goal = goal._replace(target=target, accept=accept)
        centred = centre(self.program, self.scales, seed, self.eps, goal, wanted, left_share)
        return _preferred(end, centred, goal)


class _AttemptState(NamedTuple):
    """The kind of the next attempt, and the best outcome of those before it."""

    kind: Int32[Array, ""]
    best: Packed[Outcome]


def _needs(kind: Array | int, best: Outcome) -> Bool[Array, ""]:
    """Whether this attempt could change the status."""
    has_stopped = (best.status == Status.STALLED) | (best.status == Status.MAX_STEPS)
    return has_stopped | ((best.status == Status.UNBOUNDED) & (kind == _FEASIBILITY))


def solve_program(
    program: Program, scales: Scales, eps: Scalar | None = None, settings: Settings | None = None
) -> Outcome:
    """Find the point of the central path where slack∘dual = eps·e, or the optimum if eps is 0.

    An eps of None is known to be 0. In a batch, an attempt runs if any member needs it.
    """
    settings = settings or Settings()
    attempts = _Attempts(program, scales, eps, settings)

    def advance(state: _AttemptState) -> _AttemptState:
        kind = state.kind
        best = state.best.unpack()
        wanted = _needs(kind, best)
        found = attempts.follow(kind, wanted, best.steps)
        if eps is not None or settings.polishes:
            found = attempts.centre(kind, wanted, found)
        is_proof = has_no_solution(found.status)
        is_better = (kind != _FEASIBILITY) & (found.verdict.error <= best.verdict.error)
        # A ray from no known feasible point proves nothing.
        is_unfounded = (kind == _FEASIBILITY) & (found.status != Status.SUCCESS)
        is_unfounded &= best.status == Status.UNBOUNDED
        status = first_status((is_unfounded, Status.STALLED), otherwise=best.status)
        kept = select(wanted & (is_proof | is_better), found, best._replace(status=status))
        return _AttemptState(kind + 1, Packed(kept._replace(steps=found.steps)))

    def going(state: _AttemptState) -> Bool[Array, ""]:
        # The last attempt is needed whenever any is.
        is_open = _needs(_FEASIBILITY, state.best.unpack())
        return (state.kind <= _FEASIBILITY) & any_member(is_open)

    nothing = Outcome(
        point=attempts.start.point,
        verdict=unseen(attempts.dtype),
        is_centred=jnp.bool(False),
        status=jnp.int32(Status.MAX_STEPS),
        steps=jnp.int32(0),
        certificate=jnp.zeros_like(scales.size),
    )
    first = jnp.int32(_COLD if settings.warm is None else _WARM)
    last = while_loop(going, advance, _AttemptState(first, Packed(nothing)))
    best = last.best.unpack()
    if settings.max_steps is None:
        return best
    is_spent = (best.status == Status.STALLED) & (best.steps >= settings.max_steps)
    return best._replace(status=first_status((is_spent, Status.MAX_STEPS), otherwise=best.status))
