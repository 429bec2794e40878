"""The barrier-regularised solution of any smooth convex program."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int32, PyTree

from jaxdro._convex.smooth import SmoothProgram, smooth_program
from jaxdro._convex.solve import Outcome
from jaxdro._core.arrays import Scalar
from jaxdro._core.calls import (
    call_constraints,
    call_traced,
    checked_args,
    checked_start,
    require_callable,
)
from jaxdro._core.checks import (
    FINITE_NONNEGATIVE,
    POSITIVE,
    Numbers,
    Parameter,
    parameter,
    real_array,
)
from jaxdro._core.precision import cast_floats, result_dtype, working_dtype
from jaxdro._core.status import Cause, first_cause
from jaxdro._core.tracing import entry_point
from jaxdro._layers.central_path import ConvexProblem, central_point
from jaxdro._layers.program_data import all_finite
from jaxdro._layers.recourse import BarrierSolution, barrier_solution
from jaxdro._trace.capture import capture
from jaxdro._trace.functions import Traced, trace


class _Smooth(ConvexProblem):
    """f and g are traced apart, so that a NaN slope of f cannot reach the derivatives of g."""

    objective: Traced
    inequalities: Traced
    present: Bool[Array, " m"]
    matrix: Float[Array, "l n"]
    b: Float[Array, " l"]
    y0: Float[Array, " n"]

    def functions(self, ridge: Scalar, y: Float[Array, " n"]) -> tuple[Scalar, Float[Array, " m"]]:
        constraints = jnp.where(self.present, self.inequalities(y), -1)
        return self.objective(y) + ridge * (y @ y) / 2, constraints

    def program(self, ridge: Scalar) -> SmoothProgram:
        functions = Partial(_Smooth.functions, self, ridge)
        return smooth_program(functions, self.present, self.matrix, self.b, self.y0)

    def stop_cause(self, outcome: Outcome) -> Int32[Array, ""]:
        vacuous = (self.inequalities(self.y0) == 0) & (self.inequalities(outcome.point.x) == 0)
        return jnp.where(jnp.any(vacuous), jnp.int32(Cause.VACUOUS), super().stop_cause(outcome))

    def fault(self) -> Int32[Array, ""]:
        is_data_finite = all_finite((self.matrix, self.b, self.y0))
        _, at_start = self.functions(self.eps, self.y0)
        return first_cause((~is_data_finite, Cause.DATA), (~all_finite(at_start), Cause.START))


def barrier_solve(
    objective: Callable[..., Any],
    y0: PyTree,
    *,
    inequalities: Callable[..., Any] | None = None,
    A: Numbers | None = None,
    b: Numbers | None = None,
    eps: Numbers,
    mu: Numbers = 0.0,
    args: tuple = (),
) -> BarrierSolution:
    """Minimise f(y) − eps·Σ log(−g(y)) + eps·mu·‖y‖²/2 subject to Ay = b.

    The result is differentiable in `args`, A, b, eps, mu and whatever the functions close over. Use
    `jax.vmap` for a batch.

    Args:
        objective: f(y, *args), a smooth convex scalar.
        y0: Where to start: an array or a pytree of them. It need not be feasible, and may lie
            outside the domain of f if the constraints lead into it.
        inequalities: g(y, *args), smooth and convex in each entry, and finite at `y0`. An entry of
            -inf, as from an infinite bound, is no constraint.
        A: The equalities' matrix, which acts on the flattened y. Rows may be redundant.
        b: Their right-hand side.
        eps: The barrier weight. With mu = 0, `value` is within eps per inequality of the optimum.
        mu: The Tikhonov weight. It changes the problem, and no problem needs it to be solved.
        args: Further arguments of both functions.

    >>> result = jd.barrier_solve(
    ...     lambda y: (y - 3) ** 2, 0.0, inequalities=lambda y: y - 1, eps=1e-5
    ... )
    >>> print(f"{result.y:.3f}")
    1.000
    """
    require_callable("objective", objective)
    require_callable("inequalities", inequalities, optional=True)
    y0 = checked_start("y0", y0)
    size = sum(leaf.size for leaf in jax.tree.leaves(y0))
    if (A is None) != (b is None):
        raise ValueError("`A` and `b` must be given together.")
    A = np.zeros((0, size), int) if A is None else real_array("A", A)
    b = np.zeros(0, int) if b is None else real_array("b", b)
    if A.ndim != 2 or A.shape[1] != size:
        raise ValueError(
            f"`A` has shape {A.shape}, expected (rows, {size}), as y has {size} entries."
        )
    if b.shape != A.shape[:1]:
        raise ValueError(
            f"`b` has shape {b.shape}, expected {A.shape[:1]}: one entry a row of `A`."
        )
    eps = parameter("eps", eps, POSITIVE)
    mu = parameter("mu", mu, FINITE_NONNEGATIVE)
    for name, value in (("eps", eps), ("mu", mu)):
        if value.ndim:
            raise ValueError(f"`{name}` has shape {value.shape}, expected a number. Use jax.vmap.")
    given = objective, inequalities, checked_args(args)
    dtype = working_dtype(result_dtype(*jax.tree.leaves(y0)))
    example = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, dtype), y0)
    f = capture(_objective, given, lambda: (example,), (y0, A, b))
    g = capture(_inequalities, given, lambda: (example,), (y0, A, b))
    return _barrier_solve(f, g, y0, A, b, eps, mu)


def _objective(given: tuple, y: PyTree) -> Array:
    objective, _, args = given
    value = jnp.asarray(call_traced("objective", "y, *args", objective, y, *args))
    if value.size != 1:
        raise ValueError(f"`objective` returned shape {value.shape}, expected a scalar.")
    return value.reshape(())


def _inequalities(given: tuple, y: PyTree) -> Array:
    _, inequalities, args = given
    if inequalities is None:
        return jnp.zeros(0)
    return call_constraints("inequalities", "y, *args", inequalities, y, *args)


@entry_point(eqx.filter_jit)
def _barrier_solve(
    objective: Callable[[PyTree], Array],
    inequalities: Callable[[PyTree], Array],
    y0: PyTree,
    matrix: Parameter,
    b: Parameter,
    eps: Parameter,
    mu: Parameter,
) -> BarrierSolution:
    dtype = result_dtype(*jax.tree.leaves(y0))
    working = working_dtype(dtype)
    flat, unravel = ravel_pytree(jax.tree.map(lambda leaf: leaf.astype(working), y0))

    def scalar(y: Array) -> Scalar:
        return objective(unravel(y)).astype(working)

    def vector(y: Array) -> Array:
        return inequalities(unravel(y)).astype(working)

    constraints = trace(vector, flat)
    present = constraints(flat) != -jnp.inf
    eps, mu, matrix, b = (x.astype(working) for x in (eps, mu, matrix, b))
    flat = jax.lax.stop_gradient(flat)
    problem = _Smooth(
        eps=eps,
        mu=mu,
        objective=trace(scalar, flat),
        inequalities=constraints,
        present=present,
        matrix=matrix,
        b=b,
        y0=flat,
    )
    found = central_point(problem)
    # The entries are the variables, then the inequalities, and last the equalities.
    eq = found.eq[len(flat) + len(present) :]
    return cast_floats(barrier_solution(found, unravel(found.x), eq, found.dual), dtype)
