"""The second stage in standard form, and its smoothed costs as a layer."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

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
from jaxdro._core.matrices import symmetric_part
from jaxdro._core.precision import cast_floats, result_dtype, working_dtype
from jaxdro._core.sharding import automatically_sharded
from jaxdro._core.status import has_no_solution
from jaxdro._layers.central_path import BarrierSolution, central_point
from jaxdro._layers.primitive import map_batch, nan_unless_success
from jaxdro._layers.recourse import Recourse
from jaxdro._models.stage_layout import pad_last
from jaxdro._models.two_stage import TwoStage, faults, require_two_stage
from jaxdro._numerics.interior_point.program import Point
from jaxdro._numerics.interior_point.standard_form import Quadratic, apply_quadratic


class SecondStage(eqx.Module):
    """Costs constant + min qᵀy + ½yᵀQy subject to matrix·y = h − coupling·x and y ≥ 0.

    What is random has a leading scenario axis. `split` marks the parts of free variables. No
    more than `chunk_size` scenarios are factored at a time.
    """

    constant: Float[Array, "*scenarios"]
    q: Float[Array, "*scenarios n"]
    matrix: Float[Array, "*scenarios m n"]
    coupling: Float[Array, "*scenarios m k"]
    h: Float[Array, "*scenarios m"]
    quadratic: Quadratic
    split: Array | None
    chunk_size: int | None = eqx.field(static=True, default=None)

    def solve(
        self, rhs: Array, eps: Scalar, mu: Scalar | None = None, warm: Point | None = None
    ) -> BarrierSolution:
        """Every scenario's point of the central path, for these right-hand sides."""
        quadratic = self.quadratic
        if self.split is not None or mu is not None:
            # The barrier would push both parts of a free variable to infinity.
            split = jnp.zeros(self.q.shape[-1], bool) if self.split is None else self.split
            ridge = split * eps / (1 + jnp.mean(self.h**2))
            dense = quadratic is not None and quadratic.ndim == 2
            quadratic = (jnp.diag(ridge) if dense else ridge) + (
                0 if quadratic is None else quadratic
            )
        mu = jnp.zeros_like(eps) if mu is None else mu
        problem = Recourse(eps, mu, self.q, self.matrix, rhs, quadratic, warm)
        ranks = [0, 0, 1, 2, 1] + ([] if quadratic is None else [quadratic.ndim])
        ranks += [1] * len(jax.tree.leaves(warm))
        return map_batch(central_point, problem, ranks, chunk_size=self.chunk_size)


def second_stage(problem: TwoStage, chunk_size: int | None = None) -> SecondStage:
    """The standard form, as a minimisation. Its x is still the original one."""
    layout, q = problem._layouts[1], -problem.q if problem.maximize else problem.q
    quadratic = None if problem.quadratic is None else symmetric_part(problem.quadratic)
    shift = layout.shift(problem.y_bounds)
    pull = apply_quadratic(quadratic, shift)
    if quadratic is not None and quadratic.ndim == 2:
        quadratic = layout.widen(layout.widen(quadratic).T)
    elif quadratic is not None:
        # At the optimum one part of a free variable is 0, so their product can be left out.
        quadratic = pad_last(quadratic[np.array(layout.columns)], layout.slacks)
    return SecondStage(
        constant=(q + pull / 2) @ shift,
        q=layout.widen(q + pull),
        matrix=layout.matrix(problem.W),
        coupling=pad_last(problem.T.mT, layout.added_rows).mT,
        h=layout.rhs(problem.h - problem.W @ shift, problem.y_ranges, problem.y_bounds),
        quadratic=quadratic,
        split=jnp.asarray(layout.is_split()) if layout.is_split().any() else None,
        chunk_size=chunk_size,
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
    x = real_array("x", x)
    if x.shape != problem.c.shape:
        raise ValueError(f"`x` has shape {x.shape}, expected {problem.c.shape}, that of `c`.")
    eps, mu = parameter("eps", eps, POSITIVE), parameter("mu", mu, FINITE_NONNEGATIVE)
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


@jax.jit(static_argnums=4)
@automatically_sharded
def _scenario_costs(
    problem: TwoStage, x: Array, eps: Array, mu: Array | None, chunk_size: int | None
) -> Array:
    dtype = result_dtype(x)
    problem, x, eps, mu = cast_floats((problem, x.astype(dtype), eps, mu), working_dtype(dtype))
    with jax.default_matmul_precision("highest"):
        stage = second_stage(problem, chunk_size)
        result = stage.solve(stage.h - stage.coupling @ x, eps, mu)
    settled = (result.success | has_no_solution(result.status)) & ~faults(problem)[0]
    costs = nan_unless_success(stage.constant + result.value, settled)
    return jnp.broadcast_to(-costs if problem.maximize else costs, problem.scenario_count).astype(
        dtype
    )
