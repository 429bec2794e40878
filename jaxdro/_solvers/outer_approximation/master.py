"""The master problem: the worst case over a working set of points for each function."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32

from jaxdro._core.arrays import Scalar, Vector, largest
from jaxdro._numerics.derivatives import safe_divide
from jaxdro._numerics.sqp.method import Goal, first_iterate, solve_smooth
from jaxdro._numerics.sqp.problem import SmoothProblem
from jaxdro._solvers.outer_approximation.search import Domain
from jaxdro._solvers.stages import final_goal
from jaxdro._solvers.statement import FlatProblem


class WorkingSet(NamedTuple):
    """For each function, points, their multipliers, and the step at which each was last of use."""

    points: Float[Array, "k capacity p"]
    multipliers: Float[Array, "k capacity"]
    used: Int32[Array, "k capacity"]

    def add(self, points: Float[Array, "k new p"], step: Array) -> "WorkingSet":
        """New points replace those that have been inactive longest."""
        rows = jnp.arange(len(points))[:, None]
        slots = jnp.lexsort((self.multipliers, self.used), axis=1)[:, : points.shape[1]]
        return WorkingSet(
            self.points.at[rows, slots].set(points),
            self.multipliers.at[rows, slots].set(0),
            self.used.at[rows, slots].set(step),
        )

    def merged(
        self, apart: float
    ) -> tuple[Float[Array, "k capacity p"], Float[Array, "k capacity"]]:
        """Each cluster of points as one, at its weighted mean, with the cluster's multiplier."""
        near = jnp.max(jnp.abs(self.points[:, :, None] - self.points[:, None]), 3) <= apart
        leader = jnp.argmax(jnp.where(near, self.multipliers[:, None], -1), 2)
        shares = (leader[:, None] == jnp.arange(near.shape[1])[:, None]) * self.multipliers[:, None]
        total = jnp.sum(shares, 2)
        offsets = self.points[:, None] - self.points[:, :, None]
        return self.points + safe_divide(
            jnp.sum(shares[..., None] * offsets, 2), total[..., None]
        ), total


class Master(NamedTuple):
    """The master problem's solution.

    Attributes:
        level: The objective's worst case over the working set.
        force: How hard the proximal term holds x, relative to the objective's size.
        confined: Whether the trust region holds it.
    """

    x: Vector
    level: Scalar
    working: WorkingSet
    eq_multipliers: Float[Array, " l"]
    force: Scalar
    confined: Bool[Array, ""]
    status: Int32[Array, ""]
    evaluations: Int32[Array, ""]


def linearise(flat: FlatProblem, domain: Domain, x: Vector, points: Array) -> tuple[Array, Array]:
    """Each function's values and gradients in x, at its own points."""
    return flat.for_each(
        lambda f, own: jax.vmap(lambda w: jax.value_and_grad(f)(x, domain.point(w)))(own), points
    )


def solve_master(
    flat: FlatProblem,
    domain: Domain,
    working: WorkingSet,
    center: Vector,
    level: Scalar,
    scale: Scalar,
    bend: Float[Array, "n n"],
    radius: Scalar,
    step: Array,
    exact: bool,
) -> Master:
    """Minimise the level, plus the curvature `bend` that the points leave out, in a trust region.

    The last unknown is the level's change, in units of the objective's scale.
    """
    shape, unit, dtype = working.multipliers.shape, flat.unit, center.dtype

    def rise(v: Array) -> Scalar:
        return scale * v[-1] / unit

    def certain(v: Array) -> Array:
        return jnp.append(
            rise(v) + (v[:-1] - center) @ bend @ (v[:-1] - center) / 2, flat.equalities(v[:-1])
        )

    def functions(v: Array, _: None) -> tuple[Array, tuple]:
        values = flat.for_each(
            lambda f, own: jax.vmap(lambda w: f(v[:-1], domain.point(w)))(own), working.points
        )
        cuts = values.at[0].add(-level - rise(v)).ravel()
        return jnp.insert(certain(v), 1, cuts), (scale, None)

    def rows(v: Array) -> Array:
        gradients = jnp.pad(
            linearise(flat, domain, v[:-1], working.points)[1], ((0, 0), (0, 0), (0, 1))
        )
        cuts, others = (
            gradients.at[0, :, -1].set(-scale / unit).reshape(-1, len(v)),
            jax.jacrev(certain)(v),
        )
        return jnp.concatenate([others[:1], cuts, others[1:]])

    extent = jnp.maximum(jnp.abs(center), unit)
    region = center - radius * extent, center + radius * extent
    if flat.bounds is not None:
        region = jnp.maximum(region[0], flat.bounds[0]), jnp.minimum(region[1], flat.bounds[1])
    bounds = jnp.append(region[0], -jnp.inf), jnp.append(region[1], jnp.inf)
    problem = SmoothProblem(
        functions, working.multipliers.size, flat.counts[1], bounds, unit, exact, rows
    )
    decrease, violation = (jnp.asarray(goal, dtype) for goal in final_goal(dtype))
    start = first_iterate(problem, jnp.pad(center, (0, 1)), None)
    end = solve_smooth(
        problem, start, Goal(1e2 * decrease, violation, 0 * decrease, jnp.int32(100))
    )

    x, (multipliers, eq) = end.x[:-1], jnp.split(end.plan.multipliers, [working.multipliers.size])
    weight = (multipliers * end.plan.rows[: len(multipliers)]).reshape(shape)
    used = jnp.where(weight > 1e-6 * end.plan.force, step + 1, working.used)
    return Master(
        x=x,
        level=level + rise(end.x),
        working=WorkingSet(working.points, multipliers.reshape(shape), used),
        eq_multipliers=eq,
        force=largest(bend @ (x - center) * extent) / scale,
        confined=largest((x - center) / extent) > 0.99 * radius,
        status=end.status,
        evaluations=end.evaluations,
    )
