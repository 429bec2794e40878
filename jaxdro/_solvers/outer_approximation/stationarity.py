"""The stationarity measure Θ of a minimax problem."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxdro._convex.subproblem import solve_limited
from jaxdro._core.arrays import Scalar, Vector, join, largest, pad_last, positive_or
from jaxdro._core.marks import apart
from jaxdro._core.precision import cast_floats, working_dtype
from jaxdro._core.status import Status
from jaxdro._core.tracing import entry_point
from jaxdro._layers.primitive import nan_unless_success
from jaxdro._models.uncertainty import Uncertainty, require_kind
from jaxdro._solvers.outer_approximation.search import domain_of
from jaxdro._solvers.solver import SEARCHED
from jaxdro._solvers.statement import Statement, state_problem

# One search has no later ones to mend it, so it has twice the solver's default number of ascents.
_STARTS = 32


@apart
def theta(
    values: Float[Array, " count"],
    gradients: Float[Array, "count n"],
    inequalities: tuple[Float[Array, "m n"], Float[Array, " m"]],
    tangents: Float[Array, "l n"],
    bounds: tuple[Vector, Vector],
) -> Scalar:
    """min max(values + gradients·h) + ‖h‖²/2 − max(values), over the steps h within `bounds`.

    With `inequalities` = (normals, room), they keep normals·h ≤ room, and tangents·h = 0.

    The unknowns are h and the maximum z, in units of the steepest slope and of its square:

        min z + ‖h‖²/2   subject to   gradients·h − z ≤ max(values) − values
    """
    normals, room = inequalities
    unit = positive_or(largest(gradients), 1)
    count = len(tangents)
    # The tangents come twice, at first without limits, as in the smooth solver's subproblem. So the
    # two programs have one shape, and are compiled once.
    normals = join(normals, tangents, tangents, axis=0)
    inf = jnp.full(1, jnp.inf, unit.dtype)
    lengths = positive_or(jnp.max(jnp.abs(normals), 1), 1)
    matrix = join(
        jnp.pad(gradients / unit, ((0, 0), (0, 1)), constant_values=-1),
        pad_last(normals / lengths[:, None], 1),
        axis=0,
    )
    room = pad_last(join(jnp.maximum(room, 0), inf.repeat(count)), count) / lengths
    # The limits are on h, on z and on the rows, in that order.
    least_step, most_step = bounds
    upper = join(most_step, inf, (jnp.max(values) - values) / unit, room) / unit
    lower = pad_last(join(least_step / unit, -inf.repeat(1 + len(matrix) - count)), count)
    is_z = jnp.zeros(matrix.shape[1], unit.dtype).at[-1].set(1)
    multiplier_sizes = jnp.ones_like(upper)
    found = solve_limited(is_z, jnp.diag(1 - is_z), matrix, (lower, upper), count, multiplier_sizes)
    step = found.x[:-1]
    least = found.x[-1]
    return nan_unless_success(
        jnp.minimum(least + step @ step / 2, 0) * unit**2, found.status == Status.SUCCESS
    )


def stationarity(
    f: Callable[..., Any], x: PyTree, uncertainty: Uncertainty, *, args: tuple = ()
) -> Scalar:
    """Θ(x) = min over h of max over xi of f(x, xi) + ∇f(x, xi)ᵀh + ‖h‖²/2, less max f(x, xi).

    It is at most 0, and 0 exactly where x is stationary for the worst case of f(x, xi, *args). For
    `Finite` it is exact. For a region, xi ranges over the points that a search finds.

    >>> print(f"{jd.stationarity(lambda x, xi: (x - xi) ** 2, 3.0, jd.Finite([0, 2])):.1f}")
    -10.0
    """
    require_kind("stationarity", uncertainty, SEARCHED)
    return _stationarity(*state_problem(f, x, None, None, None, args).over(uncertainty))


@entry_point(eqx.filter_jit)
def _stationarity(statement: Statement, uncertainty: Uncertainty) -> Scalar:
    uncertainty = cast_floats(uncertainty, working_dtype(statement.dtype))
    flat = statement.flatten_over(uncertainty)
    domain = domain_of(uncertainty, flat.has_hessians)
    found = domain.explore(
        lambda w: flat.objective(flat.x0, domain.point(w)), domain.origin()[None], (0, 0), _STARTS
    )
    both = jax.vmap(jax.value_and_grad(flat.objective), (None, 0))
    values, gradients = both(flat.x0, jax.vmap(domain.point)(found.points))
    none = gradients[:0]
    free = jnp.full_like(flat.x0, jnp.inf)
    measure = theta(values, gradients, (none, values[:0]), none, (-free, free))
    return nan_unless_success(measure, uncertainty.is_valid()).astype(statement.dtype)
