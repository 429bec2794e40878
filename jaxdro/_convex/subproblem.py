"""The outer solvers' subproblems, which come in units where steps and costs are about 1."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int32

from jaxdro._convex.centring import difference
from jaxdro._convex.limits import Limits
from jaxdro._convex.program import Program
from jaxdro._convex.quadratic import Bounds, QuadraticProgram, inequality_form
from jaxdro._convex.scales import Scales
from jaxdro._convex.solve import solve_program
from jaxdro._core.arrays import Scalar, Vector, pad_last
from jaxdro._core.marks import apart
from jaxdro._linalg.dense import Dense, whole


class Subsolution(NamedTuple):
    """A subproblem's optimum.

    Attributes:
        multipliers: The rows', at least 0 on an upper side.
        active: Which sides it lies on.
        error: The check's greatest.
    """

    x: Vector
    multipliers: Array
    active: Bool[Array, " sides"]
    error: Scalar
    status: Int32[Array, ""]


def _solve(program: Program, natural_multipliers: Array) -> Subsolution:
    one = jnp.ones((), natural_multipliers.dtype)
    scales = Scales(
        size=1 / natural_multipliers, multiplier=natural_multipliers, cost=one, least_cost=one
    )
    found = solve_program(program, scales)
    return Subsolution(
        x=found.point.x,
        multipliers=-program.limits.of_rows(found.point.multipliers(program.limits)),
        active=difference(program, scales, found.point) > 0,
        error=found.verdict.error,
        status=found.status,
    )


@apart
def solve_limited(
    c: Vector,
    quadratic: Array,
    matrix: Array,
    limits: tuple[Array, Array],
    equalities: int,
    natural_multipliers: Array,
) -> Subsolution:
    """min cᵀx + ½xᵀQx with limits on (x, matrix·x), given the multipliers' natural sizes.

    Only the last rows, which are the `equalities`, may have a lower limit.
    """
    entries = Limits(*limits, columns=len(c), below=(0, len(c)), above=(0, len(c) + len(matrix)))
    rows = Dense(matrix, whole, inequalities=len(matrix) - equalities)
    program = QuadraticProgram(limits=entries, c=c, quadratic=quadratic, matrix=rows)
    return _solve(program, natural_multipliers)


def solve_inequalities(
    c: Vector, quadratic: Array, matrix: Array, h: Array, bounds: Bounds = (None, None)
) -> Subsolution:
    """min cᵀx + ½xᵀQx with matrix·x ≤ h."""
    program = inequality_form(c, quadratic, (matrix, h), None, bounds)
    return _solve(program, jnp.maximum(pad_last(jnp.abs(c), len(h)), 1))
