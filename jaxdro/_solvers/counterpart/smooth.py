"""The counterpart of functions that are affine in xi but not conic in x, by the smooth solver."""

import dataclasses
import typing

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxdro._core.precision import cast_floats, working_dtype
from jaxdro._core.status import Status, first_status
from jaxdro._models.exactness import Doubt
from jaxdro._models.region import ClosedForm, Region
from jaxdro._solvers.bilevel import SequentialBilevel, minimise_bound
from jaxdro._solvers.homotopy import Homotopy, minimise_model
from jaxdro._solvers.solution import Solution
from jaxdro._solvers.solver import require_dense_size
from jaxdro._solvers.statement import FlatProblem, Statement
from jaxdro._trace.forms import form_of
from jaxdro._trace.stepwise.entry import stepwise


def _require_affine(flat: FlatProblem) -> None:
    for name in ("objective", "constraints"):
        if not form_of(getattr(flat, name)).is_polynomial(1):
            raise ValueError(
                f"`{name}` is not affine in xi. Counterpart then needs all functions to be maxima "
                "of affine ones, with x in affine terms, convex quadratics, norms, abs and max. "
                "Use jd.OuterApproximation(), or for a guarantee "
                "jd.SequentialBilevel(curvature=...)."
            )


def _require_couplings(flat: FlatProblem) -> None:
    if not flat.has_hessians:
        raise TypeError(
            "Counterpart reads how the slopes in xi change with x, and JAX cannot differentiate "
            "these functions twice. Use jd.OuterApproximation(), which is exact for them too."
        )


@stepwise
def solve_smooth_counterpart(
    statement: Statement, region: Region, progress: str | None
) -> Solution:
    """A local minimum of the exact worst cases."""
    region = cast_floats(region, working_dtype(statement.dtype))
    flat = statement.flatten_over(region)
    _require_affine(flat)
    _require_couplings(flat)
    require_dense_size(len(flat.x0))
    solution = _solve_affine(statement, region, progress)
    # The coefficients came from derivatives, and a custom rule may say anything of those.
    x, _ = statement.ravel(solution.x)
    refuted = solution.success & ~jnp.all(flat.is_modelled(x, region.example(), 1))
    return dataclasses.replace(
        solution,
        status=first_status((refuted, Status.INVALID_INPUT), otherwise=solution.status),
        gap=jnp.where(refuted, jnp.inf, typing.cast(Array, solution.gap)),
        value_is_lower_bound=refuted,
        value_is_upper_bound=jnp.bool(False),
        _doubt=jnp.int32(refuted * Doubt.RULE),
    )


def _solve_affine(statement: Statement, region: Region, progress: str | None) -> Solution:
    if isinstance(region, ClosedForm):
        solution, end = minimise_model(Homotopy(hessian="exact"), statement, region, progress)
    else:  # Smoothing these takes a barrier, which float32 cannot follow far enough.
        solution, end = minimise_bound(SequentialBilevel(curvature=0), statement, region, progress)
    gap = lax.stop_gradient(jnp.where(solution.success, end.checked.total_gap, jnp.inf))
    return dataclasses.replace(
        solution, gap=gap.astype(statement.dtype), tight=None, curvature_exceeded=None
    )
