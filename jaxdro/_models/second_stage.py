"""The second stage as a batch of recourse problems, and its smoothed costs as a layer."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdro._convex.check import accuracy
from jaxdro._core.arrays import Scalar
from jaxdro._core.checks import (
    FINITE_NONNEGATIVE,
    POSITIVE,
    Numbers,
    checked_count,
    concrete,
    parameter,
    real_array,
)
from jaxdro._core.precision import cast_floats, result_dtype, working_dtype
from jaxdro._core.status import has_no_solution
from jaxdro._core.tracing import entry_point
from jaxdro._layers.primitive import nan_unless_success
from jaxdro._layers.program_data import row_limits
from jaxdro._layers.recourse import Recourse
from jaxdro._models.two_stage import (
    TwoStage,
    as_minimisation,
    densified,
    fault,
    require_two_stage,
    with_present_limits,
)


def second_stage(
    problem: TwoStage, rhs: Array, eps: Scalar | None, mu: Scalar | None = None
) -> Recourse:
    """The scenarios of a minimisation, for the right-hand sides h − Tx. Exact if eps is None."""
    _, finite = problem._sides
    zero = jnp.zeros_like(problem.offset)
    quadratic = problem.quadratic
    if mu is not None and quadratic is None:
        quadratic = jnp.zeros(problem.W.shape[-1], zero.dtype)
    lower, upper = problem.y_bounds
    has_lower, has_upper = finite.bounds
    return Recourse(
        eps=zero if eps is None else eps,
        mu=zero if mu is None else mu,
        q=problem.q,
        matrix=problem.W,
        h=rhs,
        quadratic=quadratic,
        ranges=problem.y_ranges if finite.ranged else None,
        bounds=(lower if has_lower else None, upper if has_upper else None),
        senses=problem.y_senses,
        exact=eps is None,
    )


def scenario_costs(
    problem: TwoStage, x: Numbers, *, eps: Numbers, mu: Numbers = 0.0, chunk_size: int | None = None
) -> Float[Array, " scenarios"]:
    """The smoothed second-stage cost of each scenario, differentiable in x and in the problem.

    This is the `value` of `recourse`: above Q_s(x) by at most eps for each bound and inequality. A
    scenario that is infeasible at x costs +inf, one that is unbounded -inf, and one that could not
    be solved NaN. With `chunk_size`, only so many scenarios are solved at a time.

    >>> shortage = jd.TwoStage(c=[1], q=[3], W=[[1]], T=[[1]], h=[[1], [4]], y_senses="G")
    >>> print(jd.scenario_costs(shortage, [2.0], eps=1e-4).round(2))
    [0. 6.]
    """
    require_two_stage(problem)
    if any(problem.y_integer):
        raise ValueError(
            "`scenario_costs` is smooth, and cannot take `y_integer`. For the exact costs, hold x "
            "by `x_bounds=(x, x)` and read `jd.solve_two_stage(problem).scenario_costs`."
        )
    problem = densified(with_present_limits(problem))
    x = real_array("x", x)
    if x.shape != problem.c.shape:
        raise ValueError(f"`x` has shape {x.shape}, expected {problem.c.shape}, that of `c`.")
    eps = parameter("eps", eps, POSITIVE)
    mu = parameter("mu", mu, FINITE_NONNEGATIVE)
    if eps.ndim or mu.ndim:
        raise ValueError(
            f"`eps` and `mu` have shapes {eps.shape} and {mu.shape}, expected numbers."
        )
    return _scenario_costs(
        problem, x, eps, None if concrete(mu) == 0 else mu, checked_chunk(chunk_size)
    )


def checked_chunk(chunk_size: int | None) -> int | None:
    """A static number of scenarios, or None for all."""
    return None if chunk_size is None else checked_count("chunk_size", chunk_size)


def _right_sides(problem: TwoStage, x: Array) -> Array:
    """h − Tx. A row without y limits x alone, and holds if it does to within its own terms."""
    rhs = problem.h - problem.T @ x
    terms = jnp.abs(problem.h) + jnp.abs(problem.T) @ jnp.abs(x)
    # Such a row reads lower ≤ 0 ≤ upper.
    lower, upper = row_limits(rhs, problem.y_senses, problem.y_ranges)
    violation = jnp.clip(0, lower, upper)
    has_no_y = ~jnp.any(problem.W, -1)
    is_slight = jnp.abs(violation) <= accuracy(x.dtype).accept * terms
    return rhs - jax.lax.stop_gradient(jnp.where(has_no_y & is_slight, violation, 0))


@entry_point(static_argnums=4)
def _scenario_costs(
    problem: TwoStage, x: Array, eps: Array, mu: Array | None, chunk_size: int | None
) -> Array:
    dtype = result_dtype(x)
    problem, x, eps, mu = cast_floats((problem, x.astype(dtype), eps, mu), working_dtype(dtype))
    stage = second_stage(as_minimisation(problem), _right_sides(problem, x), eps, mu)
    result = stage.solve(chunk_size)
    settled = (result.success | has_no_solution(result.status)) & (fault(problem) == 0)
    costs = nan_unless_success(result.value, settled)
    if problem.maximize:
        costs = -costs
    return jnp.broadcast_to(costs, problem.scenario_count).astype(dtype)
