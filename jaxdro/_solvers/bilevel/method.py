"""The iteration: full steps under a watchdog, and a line search on the merit function (61).

A full step can raise the merit function however near the solution it starts: the Maratos effect. So
a few may be taken on trust. If the merit has not fallen by then, the search returns to where they
began and shortens that step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int32

from jaxdro._core.arrays import Scalar, largest, select
from jaxdro._core.progress import finish_progress, report_progress
from jaxdro._core.status import Status, first_status
from jaxdro._models.bounds import exceeds_concavity
from jaxdro._numerics.control import cond, while_loop
from jaxdro._numerics.sqp.curvature import bfgs_update
from jaxdro._numerics.sqp.method import RUNNING, has_run_off
from jaxdro._solvers.bilevel.problem import Expansion, MinMax, Unknowns
from jaxdro._solvers.bilevel.subproblem import Step, solve_subproblem
from jaxdro._solvers.solution import History, blank_history, record

_STEPS_ON_TRUST, _SHORTEST = 4, 1e-6
# The first pass evaluates at the nominal point, and the second at the heuristic's start.
_OPENING_PASSES = 2


class Iterate(NamedTuple):
    """A point with its derivatives, its next step, and the stopping measure (102)."""

    at: Unknowns
    here: Expansion
    hessian: Array
    step: Step
    error: Scalar


class Search(NamedTuple):
    """The state of the loop. `anchor` is the last point at which the merit function fell."""

    current: Iterate
    anchor: Iterate
    length: Scalar
    trusted: Int32[Array, ""]
    caution: Scalar
    refuted: Bool[Array, ""]
    status: Int32[Array, ""]
    steps: Int32[Array, ""]
    evaluations: Int32[Array, ""]
    history: History


def _penalties(origin: Iterate, at: Unknowns, here: Expansion) -> Scalar:
    """The merit function less L₀, with weights and a proximal term that `origin` sets."""
    step, count = origin.step, len(at.upper)
    new = jax.tree.map(jnp.add, origin.at, step.change)
    least = 1e-2 * step.sizes[0] / step.sizes
    upper = (1.5 * new.upper + least[:count]).at[0].set(1)
    pull = jnp.einsum("kpq,kq->kp", step.proximal, at.w - origin.at.w)
    lower = jnp.sum(step.reach * jnp.abs(here.lower_forces(at) - pull), 1)
    lower += jnp.sum(
        (1.5 * new.lower + 1e-2 * step.sizes[:count, None]) * jnp.maximum(here.limits, 0), 1
    )
    moved = jnp.sum(pull * (at.w - origin.at.w), 1) / 2
    violations = jnp.maximum(here.lagrangians(at) - moved, 0).at[0].set(-moved[0])
    return upper @ (violations + lower) + (1.5 * jnp.abs(new.eq) + least[count:]) @ jnp.abs(
        here.equalities
    )


def _merit(origin: Iterate, at: Unknowns, here: Expansion) -> Scalar:
    return here.lagrangians(at)[0] + _penalties(origin, at, here)


def _error(iterate: Iterate) -> Scalar:
    """(102), with the slackness of the constraints' lower problems added."""
    at, here, _, step, _ = iterate
    change, size = step.change, step.sizes[: len(at.upper)]
    slope = (
        here.by_x[0] @ change.x
        + here.lower_forces(at)[0] @ change.w[0]
        - change.lower[0] @ here.limits[0]
    )
    slackness = jnp.sum(jnp.abs(at.lower * here.limits), 1) @ (size[0] / size)
    return jnp.abs(slope) + _penalties(iterate, at, here) + slackness / 100


def is_refuted(iterate: Iterate) -> Bool[Array, ""]:
    """Whether some H is not concave at its w, which is in the set: the curvature was too small."""
    here = iterate.here
    sizes = iterate.step.sizes[: len(here.raised)]
    return jnp.any(jax.vmap(exceeds_concavity)(here.bend, sizes) & jnp.all(here.limits <= 1e-6, 1))


def _verdict(
    problem: MinMax, new: Iterate, old: Iterate, caution: Scalar, tolerance: Scalar, stuck: Array
) -> Array:
    step, eps = new.step, float(jnp.finfo(caution.dtype).eps)
    stride = largest(step.change.x / problem.flat.extent(new.at.x))
    relative = jnp.append(new.here.lagrangians(new.at), jnp.abs(new.here.equalities)) / step.sizes
    violation, loose = jnp.max(relative[1:], initial=0), 1e-7 if eps < 1e-10 else 1e-4
    limit = jnp.where(tolerance > 0, tolerance, step.sizes[0] * (1e-9 if eps < 1e-10 else 1e-6))
    # (102) is of second order in the step, so x may still be moving when it is met.
    met = (new.error <= limit) & ((stride <= 10 * loose) | (old.error <= limit) | (tolerance > 0))
    settled = (new.error <= loose * step.sizes[0]) & (stuck | (new.error > 0.9 * old.error))
    hopeless = step.elastic & (step.leftover > (1 - jnp.where(stuck, 1e-1, 1e-4)) * violation)
    return first_status(
        ((met | settled) & (violation <= loose), Status.SUCCESS),
        (hopeless & (violation > loose) & (stuck | (stride < 1e-3)), Status.INFEASIBLE),
        (
            (violation <= loose) & has_run_off(new.at.x, new.here.raised[0], problem.flat.unit),
            Status.UNBOUNDED,
        ),
        (stuck | ~jnp.isfinite(new.error), Status.STALLED),
        otherwise=jnp.int32(RUNNING),
    )


def _pass(problem: MinMax, search: Search, tolerance: Scalar, max_steps: Array) -> Search:
    """Evaluate one trial point, and accept it, take it on trust, or go back."""
    old, anchor, length, flat = search.current, search.anchor, search.length, problem.flat
    opening = search.evaluations < _OPENING_PASSES
    at = jax.tree.map(lambda x, dx: x + length * dx, old.at, old.step.change)
    at = at if flat.bounds is None else at._replace(x=jnp.clip(at.x, *flat.bounds))
    here = problem.expand(at)
    finite, before = here.is_finite(), _merit(anchor, anchor.at, anchor.here)
    noise = 16 * jnp.finfo(length.dtype).eps * (jnp.abs(before) + anchor.step.sizes[0])
    promise = jnp.where(anchor.step.elastic, 0, 1e-4 * length * anchor.error)
    fell = finite & (opening | (_merit(anchor, at, here) <= before - promise + noise))
    taken = fell | (finite & (length == 1) & (search.trusted < _STEPS_ON_TRUST))

    hessian = here.upper_hessian
    if hessian is None:
        carried = (
            jnp.einsum("k,kpn,kp->n", at.upper, here.mixed + old.here.mixed, at.w - old.at.w) / 2
        )
        change = here.upper_force(at) - old.here.upper_force(at) - carried
        updated = bfgs_update(old.hessian, at.x - old.at.x, change, flat.extent(at.x))
        hessian = jnp.where(opening, old.hessian, updated)
    factor = jnp.where(opening | ~fell, 1, jnp.where(length == 1, 0.2, 3))
    caution = jnp.clip(search.caution * factor, 1e-7 if length.dtype == jnp.float64 else 1e-4, 1)

    def start() -> Step:
        w, lower = jax.vmap(problem.region.farthest)(here.by_w)
        return old.step._replace(change=old.step.change._replace(w=w, lower=lower))

    step = cond(
        taken & (search.evaluations > 0),
        lambda: solve_subproblem(problem, at, here, hessian, caution, old.step),
        start,
    )
    new = Iterate(at, here, hessian, step, old.error)
    new = new._replace(error=jnp.where(search.evaluations > 0, _error(new), jnp.inf))
    current = select(taken, new, anchor)
    stuck = ~taken & (length < _SHORTEST)
    steps = search.steps + (taken & ~opening)
    status = first_status(
        (~finite & ((search.evaluations == 0) | (opening & stuck)), Status.NONFINITE),
        ((search.evaluations == 0) | (~taken & ~stuck), jnp.int32(RUNNING)),
        otherwise=_verdict(problem, current, old, caution, tolerance, stuck),
    )
    spent = (status == RUNNING) & ((steps >= max_steps) | (search.evaluations >= 20 * max_steps))
    row = at.x, here.raised[0], new.error, search.evaluations + 1
    return Search(
        current=select(spent & ~fell, anchor, current),
        anchor=select(fell, new, anchor),
        length=jnp.where(taken, 1, jnp.where(search.trusted > 0, 1, length) / 3),
        trusted=jnp.where(taken & ~fell, search.trusted + 1, 0),
        caution=caution,
        refuted=search.refuted | (taken & ~opening & is_refuted(new)),
        status=jnp.where(spent, Status.MAX_STEPS, status).astype(jnp.int32),
        steps=steps,
        evaluations=search.evaluations + (finite | ~opening | (search.evaluations == 0)),
        history=select(taken, record(search.history, steps, *row), search.history),
    )


def run_bilevel(problem: MinMax, tolerance: Scalar, max_steps: Array, progress: bool) -> Search:
    """Iterate from the problem's x0."""
    flat, none = problem.flat, jnp.int32(0)
    x = flat.start()
    count, origin, one = (
        flat.counts[0] + 1,
        jnp.zeros_like(problem.region.axes[0]),
        jnp.ones((), x.dtype),
    )
    w, lower = (
        jnp.zeros((count, len(v)), x.dtype) for v in (origin, problem.region.limits(origin))
    )
    at = Unknowns(
        x, w, lower, jnp.eye(1, count, dtype=x.dtype)[0], jnp.zeros(flat.counts[1], x.dtype)
    )
    here = jax.tree.map(jnp.zeros_like, jax.eval_shape(problem.expand, at))
    sizes = jnp.ones(count + flat.counts[1], x.dtype)
    still = Step(jax.tree.map(jnp.zeros_like, at), sizes, here.bend, w, 0 * one, jnp.bool(False))
    first = Iterate(at, here, jnp.zeros((len(x), len(x)), x.dtype), still, jnp.inf * one)
    caution = one * (0.1 if problem.exact else 1)
    search = Search(
        first,
        first,
        one,
        none,
        caution,
        jnp.bool(False),
        none + RUNNING,
        none,
        none,
        blank_history(x, 32),
    )

    def iterate(search: Search) -> Search:
        search = _pass(problem, search, tolerance, max_steps)
        if progress:
            report_progress(
                "bilevel",
                search.steps,
                value=search.current.here.raised[0],
                error=search.current.error,
            )
        return search

    end = while_loop(lambda search: search.status == RUNNING, iterate, search)
    if progress:
        finish_progress("bilevel", end.steps)
    return end
