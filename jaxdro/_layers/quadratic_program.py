"""The general linear, quadratic or conic program, as a layer."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdro._core.arrays import join
from jaxdro._core.checks import FINITE_NONNEGATIVE, Leaf, Numbers, concrete, parameter, real_array
from jaxdro._core.precision import cast_floats, result_dtype, working_dtype
from jaxdro._core.result import ExplainedResult
from jaxdro._core.status import Cause, Status
from jaxdro._core.tracing import entry_point
from jaxdro._layers import program_data as checks
from jaxdro._layers import solver_options
from jaxdro._layers.batching import map_batch
from jaxdro._layers.central_path import central_point
from jaxdro._layers.cones import Gathering, NamedCone, Nonnegative, checked_cones
from jaxdro._layers.general_program import GeneralData, GeneralProgram
from jaxdro._layers.program_data import Bounds
from jaxdro._layers.solver_options import Options
from jaxdro._layers.sparse_input import checked_any_quadratic, checked_any_rows, is_sparse
from jaxdro._layers.sparse_route import for_sparse_engine, takes_sparse_engine
from jaxdro._numerics.reductions import maxima
from jaxdro._sparse.entry import Engine, checked_engine, sparse_entry


class Certificate(NamedTuple):
    """Why a program has no optimum, scaled to a greatest entry of 1. What does not apply is 0.

    Attributes:
        ray: If unbounded, a direction that the constraints allow, with Q·ray = 0 and cᵀray < 0.
        eq_multipliers: If infeasible, y of the Farkas multipliers (y, z, w). They have
            Aᵀy − Gᵀz + w = 0, and yet bᵀy − hᵀz + Σ w·(the bound that w belongs to) > 0.
        ineq_multipliers: z, at least 0 or in the cones.
        bound_multipliers: w, above 0 for a lower bound and below 0 for an upper one.
    """

    ray: Float[Array, "*batch n"]
    eq_multipliers: Float[Array, "*batch l"]
    ineq_multipliers: Float[Array, "*batch m"]
    bound_multipliers: Float[Array, "*batch n"]


class QPSolution(ExplainedResult):
    """The result of `solve_qp` and `solve_conic`. Its multipliers meet c + Qx = Aᵀy − Gᵀz + w.

    Attributes:
        x: The minimiser.
        value: cᵀx + ½xᵀQx.
        gap: A bound on the distance of `value` from the optimum when mu is 0. It is inf if the
            solve stopped short.
        eq_multipliers: y, the derivative of the optimum in b.
        ineq_multipliers: z, at least 0 or in the cones: minus its derivative in h.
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
    warm: QPSolution | None = None,
    tolerance: Numbers | None = None,
    max_steps: int | None = None,
    engine: Engine = "auto",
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
        warm: The result of a nearby program of the same shapes, to start from.
        tolerance: The relative error to stop at, and the most that `SUCCESS` allows.
        max_steps: The most steps to take.
        engine: "jax", "sparse" for Clarabel on the host, or "auto". That is "sparse" if a matrix
            is SciPy's or a BCOO, or if the program is too large to be dense.

    >>> found = jd.solve_qp([-1.0, -2.0], G=[[1.0, 1.0]], h=[4.0], bounds=(0.0, 3.0))
    >>> print(found.x.round(4), f"{found.value:.4f}")
    [1. 3.] -7.0000
    """
    return _checked_solve(
        c, quadratic, A, b, G, h, None, bounds, eps, mu, warm, tolerance, max_steps, engine
    )


def solve_conic(
    c: Numbers,
    *,
    G: Numbers,
    h: Numbers,
    cones: Sequence[NamedCone],
    quadratic: Numbers | None = None,
    A: Numbers | None = None,
    b: Numbers | None = None,
    bounds: Bounds | None = None,
    eps: Numbers = 0.0,
    mu: Numbers = 0.0,
    warm: QPSolution | None = None,
    tolerance: Numbers | None = None,
    max_steps: int | None = None,
    engine: Engine = "auto",
) -> QPSolution:
    """Minimise cᵀx + ½xᵀQx subject to Ax = b, bounds, and h − Gx in a product of cones.

    It is `solve_qp` in all else. The cones' multipliers are `ineq_multipliers`, and lie in the
    same cones.

    Args:
        c: The linear cost, of shape (..., n).
        G: The cones' matrix, of shape (..., m, n).
        h: Their right-hand side. An entry of inf in a `Nonnegative` cone is no constraint.
        cones: A list of `Nonnegative`, `SecondOrder` and `Semidefinite`, which take the m rows
            in order.
        quadratic: Q, positive semidefinite: a multiple of I, a diagonal, or (..., n, n).
        A: The equalities' matrix, of shape (..., l, n). Rows may be redundant.
        b: Their right-hand side.
        bounds: (lower, upper), where None or ±inf is no bound. x is free by default.
        eps: 0 for the exact optimum. Above 0, the weight of a log barrier on every cone and bound.
        mu: Adds eps·mu·‖x‖²/2 to what is minimised.
        warm: The result of a nearby program of the same shapes, to start from.
        tolerance: The relative error to stop at, and the most that `SUCCESS` allows.
        max_steps: The most steps to take.
        engine: "jax", "sparse" for Clarabel on the host, or "auto". That is "sparse" if a matrix
            is SciPy's or a BCOO, or if the program is too large to be dense.

    >>> G, h = [[0.0, 0.0], [-1.0, 0.0], [0.0, -1.0]], [5.0, 0.0, 0.0]  # ‖x‖ ≤ 5
    >>> found = jd.solve_conic([-3.0, -4.0], G=G, h=h, cones=[jd.SecondOrder(3)])
    >>> print(f"{found.x[0]:.3f} {found.value:.3f}")
    3.000 -25.000
    """
    if cones is None:
        raise TypeError("`cones` must be a list of cones, got None. `jd.solve_qp` needs none.")
    return _checked_solve(
        c, quadratic, A, b, G, h, cones, bounds, eps, mu, warm, tolerance, max_steps, engine
    )


def _checked_solve(
    c: Numbers,
    quadratic: Numbers | None,
    A: Numbers | None,
    b: Numbers | None,
    G: Numbers | None,
    h: Numbers | None,
    cones: Sequence[NamedCone] | None,
    bounds: Bounds | None,
    eps: Numbers,
    mu: Numbers,
    warm: QPSolution | None,
    tolerance: Numbers | None,
    max_steps: int | None,
    engine: Engine,
) -> QPSolution:
    c = real_array("c", c)
    if c.ndim == 0 or c.shape[-1] == 0:
        raise ValueError(f"`c` has shape {c.shape}, expected (..., n) with n at least 1.")
    size = c.shape[-1]
    engine = checked_engine(engine)
    G, h = checked_any_rows("Gh", G, h, size)
    A, b = checked_any_rows("Ab", A, b, size)
    rows = h.shape[-1]
    gathering = checked_cones(Nonnegative(rows) if cones is None else cones, rows)
    eps = parameter("eps", eps, FINITE_NONNEGATIVE)
    mu = parameter("mu", mu, FINITE_NONNEGATIVE)
    quadratic = checks.needs_ridge(checked_any_quadratic(quadratic, size), mu, size)
    lower, upper = checks.checked_bounds("bounds", (None, None) if bounds is None else bounds, size)
    batch = checks.batch_shape(
        {"c": (c, 1), "quadratic": (quadratic, 2), "A": (A, 2), "b": (b, 1), "G": (G, 2)}
        | {"h": (h, 1), "bounds[0]": (lower, 1), "bounds[1]": (upper, 1)}
        | {"eps": (eps, 0), "mu": (mu, 0)}
    )
    sizes = {"x": size, "eq_multipliers": b.shape[-1], "ineq_multipliers": rows}
    solver_options.require_earlier(warm, QPSolution, sizes, batch)
    options = solver_options.checked_options(tolerance, max_steps)
    data = GeneralData(
        eps=eps, mu=mu, c=c, G=G, h=h, A=A, b=b, quadratic=quadratic, bounds=(lower, upper)
    )

    is_zero = _is_zero(eps)
    is_for_host = takes_sparse_engine(engine, data, working_dtype(result_dtype(c, G, h, A, b)))
    if not is_for_host:
        return _in_jax(data, warm, options, gathering, is_zero, is_for_host)
    solution = _on_host(data, None, options, gathering, is_zero, is_for_host)
    causes = concrete(solution._cause)
    if is_sparse(quadratic) and causes is not None and np.any(causes == Cause.QUADRATIC):
        raise ValueError("`quadratic` must be positive semidefinite, got a negative eigenvalue.")
    return solution


def _is_zero(eps: Leaf) -> bool | None:
    """None if it is traced, or is 0 in only a part of the batch."""
    known = concrete(eps)
    if known is None or known.any() != known.all():
        return None
    return not known.any()


def _solve_one(problem: GeneralProgram, gathering: Gathering, is_for_host: bool) -> QPSolution:
    # No x meets a row whose limit is −inf. It becomes 0 ≤ −1, which alone proves that.
    G, h = problem.inequalities
    is_hopeless = (h == -jnp.inf) & problem.is_flat
    if is_for_host:
        found = central_point(for_sparse_engine(problem, gathering, is_hopeless))
    else:
        held = jnp.where(is_hopeless[:, None], 0, G), jnp.where(is_hopeless, -1, h)
        found = central_point(eqx.tree_at(lambda p: p.inequalities, problem, held))
    size = len(problem.c)

    def by_kind(multipliers: Array) -> dict[str, Array]:
        """The method lists them as (w, −z, y). Subtracting from 0 leaves no −0."""
        w, minus_z, y = jnp.split(multipliers, [size, size + len(h)])
        z = gathering.scatter(0 - minus_z)
        return {"eq_multipliers": y, "ineq_multipliers": z, "bound_multipliers": w}

    proof = jax.lax.stop_gradient(found.findings.certificate)
    proof /= maxima(jnp.abs(proof))[0]
    certificate = Certificate(
        ray=jnp.where(found.status == Status.UNBOUNDED, proof[:size], 0),
        **by_kind(jnp.where(found.status == Status.INFEASIBLE, proof, 0)),
    )
    return QPSolution(
        status=found.status,
        steps=found.steps,
        x=found.x,
        value=found.value,
        gap=found.gap,
        **by_kind(found.multipliers),
        certificate=certificate,
        _cause=found.findings.cause,
    )


def _solve_batch(
    data: GeneralData,
    warm: QPSolution | None,
    options: Options,
    gathering: Gathering,
    is_zero: bool | None,
    is_for_host: bool,
) -> QPSolution:
    dtype = result_dtype(data.c, data.G, data.h, data.A, data.b)
    working = working_dtype(dtype)

    def prepared(x: Any) -> Any:
        if not is_sparse(x):
            return x.astype(working)
        return cast_floats(x, working) if is_for_host else x.dense().astype(working)

    data = jax.tree.map(prepared, data, is_leaf=is_sparse)
    if warm is not None:
        inequalities = -gathering.gather(warm.ineq_multipliers)
        multipliers = join(warm.bound_multipliers, inequalities, warm.eq_multipliers)
        options = options._replace(warm=solver_options.warm_start(warm, warm.x, multipliers))
    options = cast_floats(options, working)
    G = data.G if is_for_host else gathering.gather(data.G, -2)
    problem = GeneralProgram(
        eps=data.eps,
        mu=data.mu,
        c=data.c,
        inequalities=(G, gathering.gather(data.h)),
        equalities=(data.A, data.b),
        quadratic=data.quadratic
        if is_sparse(data.quadratic)
        else checks.convex_part(data.quadratic),
        bounds=data.bounds,
        options=options,
        curved=gathering.curved,
        is_zero=is_zero,
    )
    found = map_batch(lambda one: _solve_one(one, gathering, is_for_host), problem, problem.ranks())
    return cast_floats(found, dtype)


_in_jax = entry_point(static_argnums=(3, 4, 5))(_solve_batch)
_on_host = sparse_entry(_solve_batch)
