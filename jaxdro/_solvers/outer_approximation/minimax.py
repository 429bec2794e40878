"""A minimax problem from its start to its solution's derivatives, for both solvers that search."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxdro._core.arrays import Vector
from jaxdro._core.status import Status, first_status
from jaxdro._numerics.derivatives import with_slope_of
from jaxdro._smooth.goal import Goal
from jaxdro._solvers import continuation, rounds
from jaxdro._solvers.minimax_derivatives import Design, Minimax, follow_minimax
from jaxdro._solvers.outer_approximation.confirmation import needs_confirming, run_confirmed
from jaxdro._solvers.outer_approximation.exchange import Exchange, nearest_shares
from jaxdro._solvers.outer_approximation.search import SearchSpace
from jaxdro._solvers.solution import Found
from jaxdro._solvers.statement import FlatProblem

# A search brings in at least so many points, or as many as have the second count of coordinates.
_LEAST_NEW = 6
_NEW_COORDINATES = 32
# How many failed steps, beside one for each variable, show that the worst points jump.
_REJECTIONS = 20
# For derivatives, points nearer than this power of the machine epsilon are one local maximum.
_MERGED_POWER = 0.2


class MinimaxRun(NamedTuple):
    """How the rounds ended, and the solution with its derivatives.

    Attributes:
        worst: Each function's worst xi.
        smoothed: The functions as they were last smoothed.
    """

    end: rounds.Outcome
    found: Found
    worst: Array
    smoothed: FlatProblem


def capacity_for(flat: FlatProblem) -> int:
    """Room for the n + 1 points that can be active, as many new ones, and a few more."""
    return 2 * (len(flat.x0) + 1) + _LEAST_NEW


def _merged(points: Array, weights: Array, apart: float) -> tuple[Array, Array]:
    """Each cluster of points as one, at its weighted mean, with the cluster's multiplier."""
    near = jnp.max(jnp.abs(points[:, None] - points), 2) <= apart
    heaviest_nearby = jnp.argmax(jnp.where(near, weights, -1), 1)
    return nearest_shares(points, weights, points[heaviest_nearby])


def _new_per_search(domain: SearchSpace, size: int, capacity: int, starts: int) -> int:
    """How many points a search may bring in, beside the size + 1 that can be active."""
    if not starts:
        return 1
    wanted = max(_LEAST_NEW, _NEW_COORDINATES // domain.origin().size) if domain.chart else capacity
    return max(min(size + 1, wanted, capacity - size - 1), 1)


def _settings(
    functions: Exchange, goal: Goal, max_steps: Array, kinked: bool
) -> continuation.Settings:
    x0 = functions.flat.x0
    schedule = continuation.default_schedule(x0.dtype)
    if not (kinked or functions.domain.chart):
        # A list of points has nothing to smooth, so its one round is a second try.
        schedule = schedule[:1]
    return continuation.Settings(
        goal=goal,
        schedule=schedule,
        max_steps=max_steps,
        relative=True,
        spare=len(schedule),
        rejections=0 if kinked else _REJECTIONS + len(x0),
        measure="relative" if functions.starts else "absolute",
    )


def _design(functions: Exchange, checked: continuation.Candidate) -> Design:
    """The checked solution, with one point and one multiplier for each local maximum."""
    point = checked.point
    working = point.carry
    weights, eq_multipliers = jnp.split(point.multipliers, [working.used.size])
    weights = weights.reshape(working.used.shape)
    worst = working.worst()
    if functions.starts:
        eps = float(jnp.finfo(point.x.dtype).eps)
        apart = eps**_MERGED_POWER if functions.domain.chart else 0
        weights, points = jax.vmap(_merged, (0, 0, None))(working.points, weights, apart)
    else:  # A concave function's maximisers have a mean that is one too.
        weights, points = jax.vmap(nearest_shares)(working.points, weights, worst[:, None])
    return Design(
        x=point.x,
        values=jnp.max(working.values, 1),
        worst=worst,
        points=points,
        weights=weights,
        eq_multipliers=eq_multipliers,
        typical_x=checked.units.typical_x,
    )


def solve_minimax(
    flat: FlatProblem,
    domain: SearchSpace,
    goal: Goal,
    max_steps: Array,
    valid: Bool[Array, ""],
    *,
    capacity: int,
    starts: int = 0,
    seed: Array | int = 0,
    curvature: Callable[[Vector], Float[Array, " k"]] | None = None,
    exact: bool = True,
    progress: str | None,
) -> MinimaxRun:
    """Minimise the worst case over a working set of `capacity` points for each function.

    Each search has so many `starts`. With `curvature` there are none, and the status is
    INVALID_INPUT if that is seen to be too small.
    """
    if domain.points is not None:
        capacity = min(capacity, len(domain.points))
    problem = lax.stop_gradient(flat.problem(pieces=capacity, exact=exact))
    differentiable = Exchange(
        flat=flat,
        domain=domain,
        curvature=curvature,
        seed=jnp.asarray(seed),
        starts=starts,
        new=_new_per_search(domain, len(flat.x0), capacity, starts),
        problem=problem,
    )
    functions = lax.stop_gradient(differentiable)
    kinked = flat.has_kinks(mixed=True)
    settings = _settings(functions, goal, max_steps, kinked)
    start = rounds.init(problem, settings, functions.blank(), valid & flat.is_valid(), True)
    if needs_confirming(functions):
        end = run_confirmed(settings, functions, start, kinked=kinked, progress=progress)
    else:
        end = rounds.run_rounds(
            problem, settings, functions, start, kinked=kinked, progress=progress
        )

    # A solution needs its functions concave at its own worst points. A failure may be due to any.
    working = end.checked.point.carry
    refuted = jnp.where(end.success, working.convex, working.ever_convex)
    end = end._replace(status=first_status((refuted, Status.INVALID_INPUT), otherwise=end.status))

    # The values are those of the point to show, and the derivatives those of the checked one.
    design = _design(functions, end.checked)
    smoothed = differentiable.smoothed(end.checked.round)
    minimax = Minimax(
        flat=smoothed,
        domain=domain.chart or domain.points,  # type: ignore[arg-type]
        curvature=curvature,
        sizes=end.checked.units.functions[: len(design.worst)],
    )
    found, worst = follow_minimax(minimax, design, end.success)
    shown = end.shown.point
    shown_found = Found(shown.x, jnp.max(shown.carry.values, 1), found.multipliers)
    shown_worst = jax.vmap(functions.domain.point)(shown.carry.worst())
    found, worst = with_slope_of((shown_found, shown_worst), (found, worst))
    return MinimaxRun(end=end, found=found, worst=worst, smoothed=smoothed)
