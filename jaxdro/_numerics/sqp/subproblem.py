"""The quadratic subproblem, which gives a step, multipliers and the terms of the merit function.

Constraints are elastic: the subproblem may leave a violation, at a very high price. So it always
has a solution, and where the constraints cannot be met the steps minimise the worst violation.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxdro._core.arrays import Scalar, Vector, largest, positive_or
from jaxdro._numerics.convex.subproblem import solve_inequalities
from jaxdro._numerics.sqp import curvature
from jaxdro._numerics.sqp.problem import Evaluation, SmoothProblem


class Plan(NamedTuple):
    """A step from one point.

    Attributes:
        step: The change in x.
        multipliers: The new estimate of the constraints' multipliers.
        bound_force: What the bounds add to the Lagrangian's gradient.
        decrement: stepᵀ·model·step: twice the decrease that is left, if the model is right.
        rows: The size of each constraint. Violations are measured in these units.
        force: The size of the objective's slope.
        penalty: The price of the worst violation in the merit function.
        leftover: The worst violation of the linearised constraints after the step.
        elastic: Whether the subproblem chose to leave a violation.
    """

    step: Vector
    multipliers: Float[Array, " m"]
    bound_force: Vector
    decrement: Scalar
    rows: Float[Array, " m"]
    force: Scalar
    penalty: Scalar
    leftover: Scalar
    elastic: Bool[Array, ""]

    def violation(self, problem: SmoothProblem, constraints: Float[Array, " m"]) -> Scalar:
        """The worst relative violation."""
        return largest(problem.violations(constraints) / self.rows)


def blank_plan(x: Vector, count: int) -> Plan:
    """The plan before the first: no step, and no multipliers."""
    zero, zeros = jnp.zeros((), x.dtype), jnp.zeros(count, x.dtype)
    still = jnp.zeros_like(x)
    return Plan(still, zeros, still, zero, zeros + 1, zero, zero, zero, jnp.bool(False))


def plan_step(
    problem: SmoothProblem,
    x: Vector,
    at: Evaluation,
    constraints: Float[Array, " m"],
    last: Plan,
    memory: PyTree,
    caution: Scalar,
) -> tuple[Plan, PyTree]:
    """Solve the subproblem at x, with `constraints` in place of their values there.

    `caution` times the Lagrangian's slope is added to the curvature. That bounds steps in flat
    directions by 1/caution of the extent, and vanishes at a solution.
    """
    if curvature.is_limited(problem, len(x)):
        step, memory = curvature.limited_step(memory, x, at.gradient)
        return last._replace(step=step, decrement=-step @ at.gradient), memory
    extent, tiny = problem.extent(x), jnp.finfo(x.dtype).eps ** 2
    gradient, normals = at.gradient * extent, at.jacobian * extent
    slope = largest((at.force(last.multipliers) + last.bound_force) * extent)
    damping = jnp.full_like(x, caution * slope + tiny * at.scale)
    raw = (memory if at.hessian is None else at.hessian) * extent * extent[:, None]
    if problem.is_constrained:
        return _constrained(problem, x, at, constraints, last, raw, damping), memory
    model = raw + jnp.diag(damping)
    if problem.exact:
        model, _ = curvature.convexify(raw, damping, normals, jnp.zeros(0, bool))
    step = -curvature.solve_definite(model, gradient)
    return last._replace(step=step * extent, decrement=-step @ gradient), memory


def _constrained(
    problem: SmoothProblem,
    x: Vector,
    at: Evaluation,
    constraints: Float[Array, " m"],
    last: Plan,
    raw: Float[Array, "n n"],
    damping: Vector,
) -> Plan:
    extent, split, count = problem.extent(x), problem.inequalities, len(constraints)
    gradient, normals = at.gradient * extent, at.jacobian * extent
    rows = positive_or(
        jnp.maximum(jnp.max(jnp.abs(normals), 1), problem.violations(at.constraints)), 1
    )
    # Before there are multipliers, the curvature is the objective's alone.
    stretch = jnp.where(
        jnp.any(last.multipliers != 0),
        last.force / 10,
        largest(raw) * jnp.sign(largest(problem.violations(at.constraints))),
    )
    force = positive_or(jnp.maximum(jnp.maximum(largest(gradient), at.scale), stretch), 1)
    # While the worst violation is being minimised, its units must stay put.
    rows, force = (
        jnp.where(last.elastic, a, b) for a, b in ((last.rows, rows), (last.force, force))
    )
    normals, offsets = normals / rows[:, None], constraints / rows

    model, stiffness = raw + jnp.diag(damping), jnp.zeros_like(offsets)
    if problem.exact:
        held = jnp.append(last.multipliers * rows, last.bound_force * extent)
        active = (jnp.abs(held) > 1e-4 * force).at[split:count].set(True)
        every_normal = jnp.concatenate([normals, jnp.eye(len(x), dtype=x.dtype)])
        model, stiffness = curvature.convexify(raw, damping, every_normal, active)

    # The unknowns are the step, in units of the extent, and the violation that it leaves.
    matrix = jnp.pad(
        jnp.concatenate([normals, -normals[split:]]), ((0, 0), (0, 1)), constant_values=-1
    )
    lower, upper = jnp.full_like(x, -jnp.inf), None
    if problem.bounds is not None:
        lower, upper = ((bound - x) / extent for bound in problem.bounds)
        upper = jnp.append(upper, jnp.inf)
    price = 1e6 if x.dtype == jnp.float64 else 1e3
    found, held, z = solve_inequalities(
        jnp.append(gradient / force, price),
        jnp.pad(model / force, (0, 1)),
        matrix,
        jnp.append(-offsets, offsets[split:]),
        (jnp.append(lower, 0), upper),
    )
    step, z = found.point.x[:-1], z * force
    multipliers = z[:count].at[split:].add(-z[count:])
    bound_force = -held[:-1] * force / extent

    needed = 1.5 * jnp.sum(jnp.abs(multipliers)) + 1e-3 * force
    multipliers += stiffness[:count] * (normals @ step)
    return Plan(
        step=step * extent,
        multipliers=multipliers.at[:split].max(0) / rows,
        bound_force=bound_force,
        decrement=step @ model @ step,
        rows=rows,
        force=force,
        penalty=jnp.maximum(needed, jnp.sqrt(needed) * jnp.sqrt(last.penalty)),
        leftover=largest(problem.violations(offsets + normals @ step)),
        elastic=held[-1] < 1e-3 * price,
    )
