"""The general linear or quadratic program, as a layer."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int32

from jaxdro._core.arrays import Scalar, Vector
from jaxdro._core.checks import FINITE_NONNEGATIVE, Numbers, concrete, parameter, real_array
from jaxdro._core.matrices import symmetric_part
from jaxdro._core.precision import cast_floats, result_dtype, working_dtype
from jaxdro._core.result import ExplainedResult
from jaxdro._core.status import Status
from jaxdro._core.tracing import entry_point
from jaxdro._layers import program_data as checks
from jaxdro._layers.batching import map_batch
from jaxdro._layers.central_path import ConvexProblem, central_point
from jaxdro._layers.program_data import Bounds
from jaxdro._numerics.convex.quadratic import QuadraticProgram, inequality_form
from jaxdro._numerics.normal_equations import Quadratic


class Certificate(NamedTuple):
    """Why a program has no optimum, scaled to a greatest entry of 1. What does not apply is 0.

    Attributes:
        ray: If unbounded, a direction that the constraints allow, with Q·ray = 0 and cᵀray < 0.
        eq_multipliers: If infeasible, y of the Farkas multipliers (y, z, w). They have
            Aᵀy − Gᵀz + w = 0, and yet bᵀy − hᵀz + Σ w·(the bound that w belongs to) > 0.
        ineq_multipliers: z, at least 0.
        bound_multipliers: w, above 0 for a lower bound and below 0 for an upper one.
    """

    ray: Float[Array, "*batch n"]
    eq_multipliers: Float[Array, "*batch l"]
    ineq_multipliers: Float[Array, "*batch m"]
    bound_multipliers: Float[Array, "*batch n"]


class QPSolution(ExplainedResult):
    """The result of `solve_qp`. With multipliers (y, z, w), c + Qx − Aᵀy + Gᵀz − w = 0.

    Attributes:
        x: The minimiser.
        value: cᵀx + ½xᵀQx.
        gap: A bound on the distance of `value` from the optimum when mu is 0. It is inf if the
            solve stopped short.
        eq_multipliers: y, the derivative of the optimum in b.
        ineq_multipliers: z, at least 0: minus its derivative in h.
        bound_multipliers: w, above 0 at a lower bound and below 0 at an upper one.
        certificate: The proof of `INFEASIBLE` or `UNBOUNDED`: its `ray`, or its three kinds of
            multipliers.
    """

    x: Float[Array, "*batch n"]
    value: Float[Array, "*batch"]
    gap: Float[Array, "*batch"]
    eq_multipliers: Float[Array, "*batch l"]
    ineq_multipliers: Float[Array, "*batch m"]
    bound_multipliers: Float[Array, "*batch n"]
    certificate: Certificate = eqx.field(repr=False)


class _General(ConvexProblem):
    """One program. `is_zero` says whether eps is 0, if that is known."""

    c: Vector
    inequalities: tuple[Float[Array, "m n"], Float[Array, " m"]]
    equalities: tuple[Float[Array, "l n"], Float[Array, " l"]]
    quadratic: Quadratic
    bounds: tuple[Vector | None, Vector | None]
    is_zero: bool | None = eqx.field(static=True)

    @property
    def is_exact(self) -> bool | None:
        return self.is_zero

    @property
    def polishes(self) -> bool:
        return self.may_be_exact

    def program(self, ridge: Scalar) -> QuadraticProgram:
        quadratic = checks.with_ridge(self.quadratic, ridge)
        return inequality_form(self.c, quadratic, self.inequalities, self.equalities, self.bounds)

    def fault(self) -> Int32[Array, ""]:
        (matrix, h), limits = self.inequalities, self.program(self.eps).limits
        data = self.c, self.equalities, matrix, jnp.where(jnp.isinf(h), 0, h)
        bounds = limits.split(limits.lower)[0], limits.split(limits.upper)[0]
        return checks.data_fault(data, self.quadratic, bounds)


def solve_qp(
    c: Numbers,
    *,
    quadratic: Numbers | None = None,
    A: Numbers | None = None,
    b: Numbers | None = None,
    G: Numbers | None = None,
    h: Numbers | None = None,
    bounds: Bounds | None = None,
    eps: Numbers = 0.0,
    mu: Numbers = 0.0,
) -> QPSolution:
    """Minimise cᵀx + ½xᵀQx subject to Ax = b, Gx ≤ h and lower ≤ x ≤ upper.

    The result is twice differentiable in all the data. Leading axes broadcast into a batch.

    Args:
        c: The linear cost, of shape (..., n).
        quadratic: Q, positive semidefinite: a multiple of I, a diagonal, or (..., n, n).
        A: The equalities' matrix, of shape (..., l, n). Rows may be redundant.
        b: Their right-hand side.
        G: The inequalities' matrix, of shape (..., m, n).
        h: Their right-hand side. An entry of inf is no constraint.
        bounds: (lower, upper), where None or ±inf is no bound. x is free by default.
        eps: 0 for the exact optimum, which is differentiated on its active set. Above 0, the
            weight of a log barrier on every inequality, which makes x smooth in the data.
        mu: Adds eps·mu·‖x‖²/2 to what is minimised.

    >>> found = jd.solve_qp([-1.0, -2.0], G=[[1.0, 1.0]], h=[4.0], bounds=(0.0, 3.0))
    >>> print(found.x.round(4), f"{found.value:.4f}")
    [1. 3.] -7.0000
    """
    c = real_array("c", c)
    if c.ndim == 0 or (size := c.shape[-1]) == 0:
        raise ValueError(f"`c` has shape {c.shape}, expected (..., n) with n at least 1.")
    (G, h), (A, b) = (checks.checked_rows(*x, size, "`c`") for x in (("Gh", G, h), ("Ab", A, b)))
    eps, mu = parameter("eps", eps, FINITE_NONNEGATIVE), parameter("mu", mu, FINITE_NONNEGATIVE)
    quadratic = checks.needs_ridge(checks.checked_quadratic(quadratic, size), mu, size)
    lower, upper = checks.checked_bounds("bounds", (None, None) if bounds is None else bounds, size)
    checks.require_batches(
        {"c": (c, 1), "quadratic": (quadratic, 2), "A": (A, 2), "b": (b, 1), "G": (G, 2)}
        | {"h": (h, 1), "bounds[0]": (lower, 1), "bounds[1]": (upper, 1)}
        | {"eps": (eps, 0), "mu": (mu, 0)}
    )
    known = concrete(eps)
    is_zero = None if known is None or known.any() != known.all() else not known.any()
    return _solve_qp(eps, mu, c, (G, h), (A, b), quadratic, (lower, upper), is_zero=is_zero)


def _solve_one(problem: _General) -> QPSolution:
    # No x meets a row whose limit is −inf, and that row alone proves it.
    (matrix, h), n = problem.inequalities, len(problem.c)
    hopeless = h == -jnp.inf
    held = jnp.where(hopeless[:, None], 0, matrix), jnp.where(hopeless, -1, h)
    found = central_point(eqx.tree_at(lambda p: p.inequalities, problem, held))

    def by_kind(entries: Array) -> tuple[Array, Array, Array]:
        on_x, below, equal = jnp.split(entries, [n, n + len(h)])
        return equal, 0 - below, on_x

    proof = jax.lax.stop_gradient(found.findings.certificate)
    proof /= jnp.max(jnp.abs(proof))
    certificate = Certificate(
        jnp.where(found.status == Status.UNBOUNDED, proof[:n], 0),
        *by_kind(jnp.where(found.status == Status.INFEASIBLE, proof, 0)),
    )
    fields = found.x, found.value, found.gap, *by_kind(found.multipliers), certificate
    return QPSolution(found.status, found.steps, *fields, _cause=found.findings.cause)


@entry_point(static_argnames="is_zero")
def _solve_qp(*data: Any, is_zero: bool | None) -> QPSolution:
    dtype = result_dtype(*jax.tree.leaves(data[2:5]))
    eps, mu, c, below, equal, quadratic, bounds = jax.tree.map(
        lambda x: x.astype(working_dtype(dtype)), data
    )
    ranks = [0, 0, 1, 2, 1, 2, 1]
    if quadratic is not None:
        ranks.append(min(quadratic.ndim, 2))
        quadratic = symmetric_part(quadratic)
    ranks += [1] * len(jax.tree.leaves(bounds))
    problem = _General(eps, mu, c, below, equal, quadratic, bounds, is_zero)
    return cast_floats(map_batch(_solve_one, problem, ranks), dtype)
