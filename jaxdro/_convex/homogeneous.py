"""The homogeneous interior-point loop. It proposes points and certificates to the checks.

Each pass takes a step of `step.py`, has the new point checked, and tries the last one as a
certificate if it has grown large. The *level* is the barrier parameter μ.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxdro._convex.certificates import Proof, certify, greatest_growth
from jaxdro._convex.check import Report, accuracy, examine, unseen
from jaxdro._convex.limits import Entries
from jaxdro._convex.newton import Proximal
from jaxdro._convex.program import Local, Point, Program
from jaxdro._convex.record import Goal, Record, first_record
from jaxdro._convex.residuals import by_residual, residuals_at, sloped
from jaxdro._convex.scales import START_SIZES, Scales
from jaxdro._convex.step import Iterate, barrier_level, take_step
from jaxdro._core.arrays import Scalar, join, select
from jaxdro._core.progress import report_progress
from jaxdro._core.status import RUNNING, Status, first_status
from jaxdro._numerics.control import any_member, only_if, while_loop
from jaxdro._numerics.packing import Packed

# The level starts at least the first factor above eps. Within the second, it has arrived.
_ABOVE_EPS = 100
_NEAR_EPS = 3
# How many times its natural size a point must be before it is tried as a certificate.
_DIVERGED = 100
# A level below this share of the value's rounding is too low to matter.
_FAINT = 1e-3


class Run(NamedTuple):
    """The numbers of one run.

    Attributes:
        least_level: The run ends on the central path near this level, or at the optimum if it is 0.
        proximal: The proximal terms, as shares of the level.
        seeks_feasibility: Whether any feasible point will do.
    """

    goal: Goal
    least_level: Scalar
    proximal: Proximal
    seeks_feasibility: Bool[Array, ""]


class _PathState(NamedTuple):
    """The iterate, the program and the check there, and what the loop will return."""

    now: Iterate
    local: Local
    report: Report
    record: Packed[Record]
    certificate: Entries


def cold_start(program: Program, scales: Scales, eps: Scalar | float) -> Iterate:
    """A point inside the bounds that lies on a central path: slack∘dual = κ·e."""
    limits = program.limits
    x, multipliers = program.origin()
    level = jnp.maximum((program.start_factor * START_SIZES) ** 2 * scales.cost, _ABOVE_EPS * eps)

    # At that level, a slack and its dual are both √(level/C) natural sizes. x keeps that margin
    # from its bounds, or lies halfway between them.
    margin = scales.size * jnp.sqrt(level / scales.cost)
    margin = jnp.minimum(margin, (limits.upper - limits.lower) / 2)
    lowest = limits.of_columns(limits.lower + margin)
    highest = limits.of_columns(limits.upper - margin)
    x = jnp.clip(x, lowest, highest)
    local = program.evaluate(x, multipliers)
    if not program.has_nonlinear_rows:
        # An empty row's residual is measured against the floor alone, so it must start that small.
        shares = jnp.where(sloped(local), 1, accuracy(x.dtype).floor)
        margin *= limits.pool(shares.astype(x.dtype))

    # A slack is its distance, but at least the margin. In a curved cone it is a multiple of e.
    distance = limits.slack(join(x, local.rows))
    if limits.curved:
        distance = jnp.where(limits.cone.identity(distance) > 0, limits.cone.least(distance), 0)
    slack = jnp.maximum(distance, limits.spread(margin))

    # Its dual is level/slack. Where the program gives a dual, the slack follows from that instead.
    products = level * limits.spread(program.weights)
    given_dual = limits.spread(join(jnp.zeros_like(x), multipliers))
    slack = jnp.where(given_dual > 0, products / given_dual, slack)
    identity = limits.cone.identity(slack)
    point = Point(
        x=x,
        eq=jnp.zeros_like(multipliers),
        slack=jnp.where(limits.present, slack * identity, 1),
        dual=jnp.where(limits.present, products / slack * identity, 0),
    )
    return Iterate(point, level)


def follow_path(
    program: Program,
    scales: Scales,
    start: Iterate,
    run: Run,
    wanted: Bool[Array, ""],
    progress: str | None = None,
) -> tuple[Record, Entries]:
    """The best point, or that at the least level; and the certificate, if one was found."""
    rounding = jnp.finfo(start.kappa.dtype).eps

    def advance(state: _PathState) -> _PathState:
        before = state.record.unpack()
        step = take_step(
            program, scales, state.now, state.local, state.report, run.least_level, run.proximal
        )
        point = step.end.point
        local = program.at(point)
        report = examine(program, scales, point, local)
        level = barrier_level(program, step.end)
        # A level that moves is progress, but only between these bounds.
        lowest = rounding * _FAINT * report.verdict.value_scale
        highest = scales.cost / rounding**2
        record = before.after(point, report.verdict, jnp.clip(level, lowest, highest), run.goal)

        has_arrived = record.is_running & (level <= _NEAR_EPS * run.least_level)
        is_seeking = before.is_running & run.seeks_feasibility
        is_feasible = report.verdict.violation <= accuracy(level.dtype).accept

        # A certificate is read from the step's start, where the Newton system is already factored.
        has_grown = greatest_growth(program, scales, state.now.point) > _DIVERGED
        may_diverge = before.is_running & has_grown
        may_diverge &= record.verdict.error > run.goal.accept

        def read(point: Point) -> Proof:
            return certify(program, scales, point, state.local, step.system, record.steps)

        no_proof = Proof(jnp.int32(RUNNING), state.certificate)
        proof = only_if(any_member(may_diverge), read, state.now.point, no_proof)
        proof = select(may_diverge, proof, no_proof)

        status = first_status(
            (is_seeking & is_feasible, Status.SUCCESS),
            # Without an objective, a huge x can pass the check and still violate the rows.
            (is_seeking & (record.status == Status.SUCCESS), Status.STALLED),
            (proof.status != RUNNING, proof.status),
            # Near the least level the point is no answer yet. Centring takes over, and
            # discards the verdict, which is not that of the point kept below.
            (has_arrived, Status.STALLED),
            otherwise=record.status,
        )
        record = record._replace(status=status, point=select(has_arrived, point, record.point))
        if progress:
            report_progress(progress, record.steps, error=record.verdict.error)
        return _PathState(
            now=step.end,
            local=local,
            report=report,
            record=Packed(record),
            certificate=proof.certificate,
        )

    def going(state: _PathState) -> Bool[Array, ""]:
        return any_member(state.record.unpack().is_running)

    # The start is not checked, so that the check is compiled once. Natural sizes are its terms.
    local = program.at(start.point)
    report = Report(
        residuals=residuals_at(program.limits, start.point, local),
        terms=by_residual(program.limits, scales.multiplier, scales.size),
        verdict=unseen(start.kappa.dtype),
    )
    first = _PathState(
        now=start,
        local=local,
        report=report,
        record=Packed(first_record(start.point, wanted, run.goal)),
        certificate=jnp.zeros_like(scales.size),
    )
    last = while_loop(going, advance, first)
    return last.record.unpack(), last.certificate
