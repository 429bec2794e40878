"""The best point that a loop has seen, and when the loop ends."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int32

from jaxdro._convex.check import Verdict, unseen
from jaxdro._convex.program import Point
from jaxdro._core.arrays import Scalar, select
from jaxdro._core.status import RUNNING, Status, first_status

# A step makes progress if the error falls by this factor. Until some point will do, it also does if
# the loop's own gauge, such as the barrier's level, has moved so far since the last progress.
_USEFUL_FACTOR = 0.7
# So many steps without progress end a loop: in general, and once some point will do.
_PATIENCE = 8
_SHORT_PATIENCE = 2


class Goal(NamedTuple):
    """When a loop ends.

    Attributes:
        target: The error at which it stops at once, and `accept` the greatest that will do.
        near: Below this error it stops soon if it makes no progress.
    """

    target: Scalar | float
    accept: Scalar | float
    near: Scalar | float
    max_steps: Int32[Array, ""] | int

    @property
    def good_enough(self) -> Scalar | float:
        """The geometric mean of `target` and `accept`."""
        return (self.target * self.accept) ** 0.5


class Record(NamedTuple):
    """`idle` counts the steps since the last progress, which was made at `gauge`."""

    point: Point
    verdict: Verdict
    status: Int32[Array, ""]
    steps: Int32[Array, ""]
    idle: Int32[Array, ""]
    gauge: Scalar

    @property
    def is_running(self) -> Bool[Array, ""]:
        """Whether the loop goes on."""
        return self.status == RUNNING

    def after(self, point: Point, verdict: Verdict, gauge: Scalar, goal: Goal) -> "Record":
        """With one more step, unless the loop had ended."""
        is_better = self.is_running & (verdict.error <= self.verdict.error)
        will_do = jnp.minimum(verdict.error, self.verdict.error) <= goal.accept
        is_useful = verdict.error < _USEFUL_FACTOR * self.verdict.error
        has_moved = jnp.minimum(gauge, self.gauge) < _USEFUL_FACTOR * jnp.maximum(gauge, self.gauge)
        is_useful |= has_moved & ~will_do & (verdict.error > goal.near)
        idle = jnp.where(is_useful, 0, self.idle + 1)
        steps = self.steps + self.is_running
        is_near = will_do | (verdict.error <= goal.near)
        is_stuck = idle >= jnp.where(is_near, _SHORT_PATIENCE, _PATIENCE)
        is_stuck |= verdict.residual == jnp.inf
        is_spent = steps >= goal.max_steps
        succeeds = (verdict.error <= goal.target) | (will_do & (is_stuck | is_spent))
        status = first_status(
            (~self.is_running, self.status),
            (succeeds, Status.SUCCESS),
            (is_stuck, Status.STALLED),
            (is_spent, Status.MAX_STEPS),
            otherwise=jnp.int32(RUNNING),
        )
        return Record(
            point=select(is_better, point, self.point),
            verdict=select(is_better, verdict, self.verdict),
            status=status,
            steps=steps,
            idle=idle,
            gauge=jnp.where(is_useful, gauge, self.gauge),
        )


def first_record(point: Point, wanted: Bool[Array, ""], goal: Goal) -> Record:
    """That of a loop which has not begun. Unless it is `wanted`, it never will."""
    status = jnp.where(wanted & (goal.max_steps > 0), RUNNING, Status.MAX_STEPS).astype(jnp.int32)
    zero = jnp.int32(0)
    return Record(
        point=point,
        verdict=unseen(point.x.dtype),
        status=status,
        steps=zero,
        idle=zero,
        gauge=jnp.zeros((), point.x.dtype),
    )
