"""The barrier-regularised linear or quadratic program whose rows have senses."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int32

from jaxdro._convex.limits import Limits, span
from jaxdro._convex.quadratic import QuadraticProgram
from jaxdro._convex.solve import Settings
from jaxdro._core.arrays import Scalar, Vector, ceil_div, join
from jaxdro._core.checks import FINITE_NONNEGATIVE, POSITIVE, Numbers, parameter, real_array
from jaxdro._core.platforms import by_platform, has_one_cpu
from jaxdro._core.precision import cast_floats, result_dtype, working_dtype
from jaxdro._core.result import ExplainedResult
from jaxdro._core.status import Cause
from jaxdro._core.tracing import entry_point
from jaxdro._layers import program_data as checks
from jaxdro._layers import solver_options
from jaxdro._layers.batching import map_batch
from jaxdro._layers.central_path import ConvexProblem, Optimum, central_point
from jaxdro._layers.program_data import Bounds
from jaxdro._layers.solver_options import Options
from jaxdro._linalg.dense import Dense, by_rows
from jaxdro._linalg.matrix import Quadratic

# A long batch runs in tiles, whose scratch memory stays in the cache and is not mapped afresh.
_TILE = 128
# With fewer tiles, the loop costs more than the cache gains.
_LEAST_TILES = 4


class BarrierSolution(ExplainedResult):
    """The result of `barrier_solve` and `recourse`.

    Attributes:
        y: The minimiser of the objective plus eps times the barrier and Tikhonov terms.
        value: v^ε, the plain objective at `y`. It falls to the optimum as eps does.
        barrier_value: w^ε, the objective with those terms. Its gradient needs no linear solve.
        eq_multipliers: The derivative of w^ε in the right-hand side, b or h.
        ineq_multipliers: eps over each inequality's slack. For `recourse` there is one for each
            variable: that of its lower bound less that of its upper.
        gap: A bound on the distance of `value` from the optimum when mu is 0: eps for each
            inequality, plus the effect of the residuals. It is inf if the solve stopped short.
    """

    y: Any
    value: Float[Array, "*batch"]
    barrier_value: Float[Array, "*batch"]
    eq_multipliers: Float[Array, "*batch l"]
    ineq_multipliers: Float[Array, "*batch m"]
    gap: Float[Array, "*batch"]


def barrier_solution(found: Optimum, y: Any, eq: Array, ineq: Array) -> BarrierSolution:
    """The public form of a result."""
    return BarrierSolution(
        status=found.status,
        steps=found.steps,
        y=y,
        value=found.value,
        barrier_value=found.barrier_value,
        eq_multipliers=eq,
        ineq_multipliers=ineq,
        gap=found.gap,
        _cause=found.findings.cause,
    )


def row_sides(senses: str, ranged: bool) -> tuple[bool, bool]:
    """Whether some row may have a lower side, and whether some may have an upper one."""
    has_lower = "G" in senses or (ranged and "L" in senses)
    has_upper = "L" in senses or (ranged and "G" in senses)
    return has_lower, has_upper


class _RecourseData(NamedTuple):
    """The user's checked arrays, with their batch axes."""

    eps: Any
    mu: Any
    q: Any
    W: Any
    h: Any
    quadratic: Any
    ranges: Any
    bounds: tuple[Any, Any]


class Recourse(ConvexProblem):
    """One program. `quadratic` may be None only if mu is 0. If `exact`, eps is 0."""

    q: Vector
    matrix: Float[Array, "m n"]
    h: Float[Array, " m"]
    quadratic: Quadratic
    ranges: Float[Array, " m"] | None
    bounds: tuple[Vector | None, Vector | None]
    senses: str = eqx.field(static=True)
    options: Options = eqx.field(default_factory=Options)
    exact: bool = eqx.field(static=True, default=False)
    steep: bool = eqx.field(static=True, default=False)

    @property
    def is_exact(self) -> bool:
        """If `exact`."""
        return self.exact

    @property
    def is_steep(self) -> bool:
        """If `steep`."""
        return self.steep

    def settings(self) -> Settings:
        """From its options."""
        return self.options.settings()

    def limits(self) -> Limits:
        """Those of one program."""
        rows, columns = self.matrix.shape[-2:]
        lower, upper = self.bounds
        row_lower, row_upper = checks.row_limits(self.h, self.senses, self.ranges)
        has_row_lower, has_row_upper = row_sides(self.senses, self.ranges is not None)

        def spelled_out(bound: Vector | None, infinity: float) -> Vector:
            return jnp.full(columns, infinity, self.q.dtype) if bound is None else bound

        return Limits(
            lower=join(spelled_out(lower, -jnp.inf), row_lower),
            upper=join(spelled_out(upper, jnp.inf), row_upper),
            columns=columns,
            below=span((columns, rows), (lower is not None, has_row_lower)),
            above=span((columns, rows), (upper is not None, has_row_upper)),
        )

    def program(self, ridge: Scalar) -> QuadraticProgram:
        """For the normal equations."""
        quadratic = checks.with_ridge(self.quadratic, ridge)
        return QuadraticProgram(self.limits(), self.q, quadratic, Dense(self.matrix, by_rows))

    def fault(self) -> Int32[Array, ""]:
        """h may be infinite on the side that leaves its row idle."""
        limits = self.limits()
        data = self.q, self.matrix, checks.without_idle(self.h, self.senses)
        found = checks.data_fault(data, self.quadratic, (limits.lower, limits.upper))
        return jnp.where(self.options.is_valid(), found, Cause.OPTIONS)

    def solve(self, chunk_size: int | None = None) -> Optimum:
        """Solve a batch, whose axes come before each leaf's own."""
        ranks = [0, 0, 1, 2, 1]  # eps, mu, q, matrix and h
        ranks += checks.matrix_ranks(self.quadratic)
        ranks += [1] * len(jax.tree.leaves((self.ranges, self.bounds))) + self.options.ranks()
        return map_batch(central_point, self, ranks, chunk_size=chunk_size)


def recourse(
    q: Numbers,
    W: Numbers,
    h: Numbers,
    *,
    eps: Numbers,
    mu: Numbers = 0.0,
    quadratic: Numbers | None = None,
    senses: Sequence[str] | None = None,
    ranges: Numbers | None = None,
    bounds: Bounds | None = None,
    warm: BarrierSolution | None = None,
    tolerance: Numbers | None = None,
    max_steps: int | None = None,
) -> BarrierSolution:
    """Minimise qᵀy + ½yᵀQy − eps·Σ log y + eps·mu·‖y‖²/2 subject to Wy = h.

    As eps falls to 0 this tends to the program with y ≥ 0. For eps > 0 its solution is smooth in
    all the data. Leading axes of the arguments broadcast into a batch, and a W without them is
    shared, which is faster. With `senses` or `bounds`, the barrier has a term for each inequality.

    Args:
        q: The linear cost, of shape (..., n).
        W: The constraint matrix, of shape (..., m, n). Rows may be redundant.
        h: The right-hand side, of shape (..., m).
        eps: The barrier weight. With mu = 0, `value` is within eps per inequality of the optimum.
        mu: The Tikhonov weight. It changes the problem, and no problem needs it to be solved.
        quadratic: Q, positive semidefinite: a multiple of I, a diagonal, or (..., n, n).
        senses: For the rows, a string of "E" (=), "L" (≤) and "G" (≥), or one letter for all.
        ranges: Widths that give L and G rows a second side: h − width ≤ Wy, or Wy ≤ h + width.
        bounds: (lower, upper) in place of y ≥ 0. None or ±inf is no bound.
        warm: The result of a nearby program of the same shapes, to start from.
        tolerance: The relative error to stop at, and the most that `SUCCESS` allows.
        max_steps: The most steps to take.

    >>> print(f"{jd.recourse([0.0, 1.0], [[1.0, 1.0]], [1.0], eps=0.1).y[0]:.4f}")
    0.9099
    """
    q = real_array("q", q)
    W = real_array("W", W)
    h = real_array("h", h)
    if W.ndim < 2 or W.shape[-1] == 0:
        raise ValueError(f"`W` has shape {W.shape}, expected (..., m, n) with n at least 1.")
    rows, columns = W.shape[-2:]
    checks.require_entries("q", q, columns, f"column of `W`, which has shape {W.shape}")
    checks.require_entries("h", h, rows, f"row of `W`, which has shape {W.shape}")
    eps = parameter("eps", eps, POSITIVE)
    mu = parameter("mu", mu, FINITE_NONNEGATIVE)
    quadratic = checks.needs_ridge(checks.checked_quadratic(quadratic, columns), mu, columns)
    widths = checks.checked_ranges("ranges", ranges, rows)
    lower, upper = checks.checked_bounds("bounds", (0, None) if bounds is None else bounds, columns)
    batch = checks.batch_shape(
        {"q": (q, 1), "W": (W, 2), "h": (h, 1), "eps": (eps, 0), "mu": (mu, 0)}
        | {"quadratic": (quadratic, 2), "ranges": (widths, 1)}
        | {"bounds[0]": (lower, 1), "bounds[1]": (upper, 1)}
    )
    letters = checks.checked_senses("senses", senses, rows)
    solver_options.require_earlier(
        warm, BarrierSolution, {"y": columns, "eq_multipliers": rows}, batch
    )
    options = solver_options.checked_options(tolerance, max_steps)
    data = _RecourseData(
        eps=eps, mu=mu, q=q, W=W, h=h, quadratic=quadratic, ranges=widths, bounds=(lower, upper)
    )
    return _recourse(data, warm, options, senses=letters)


@entry_point(static_argnames="senses")
def _recourse(
    data: _RecourseData, warm: BarrierSolution | None, options: Options, senses: str
) -> BarrierSolution:
    dtype = result_dtype(data.q, data.W, data.h)
    working = working_dtype(dtype)
    data = jax.tree.map(lambda x: x.astype(working), data)
    if warm is not None:
        multipliers = join(warm.ineq_multipliers, warm.eq_multipliers)
        options = options._replace(warm=solver_options.warm_start(warm, warm.y, multipliers))
    options = cast_floats(options, working)
    problem = Recourse(
        eps=data.eps,
        mu=data.mu,
        q=data.q,
        matrix=data.W,
        h=data.h,
        quadratic=checks.convex_part(data.quadratic),
        ranges=data.ranges,
        bounds=data.bounds,
        senses=senses,
        options=options,
    )
    # The length of the batch's first axis, which is what is cut into tiles.
    batches = data.q.shape[:-1], data.h.shape[:-1], data.W.shape[:-2], (1,)
    count = max(batches, key=lambda shape: (len(shape), shape))[0]
    if count >= _LEAST_TILES * _TILE and has_one_cpu():
        tile = ceil_div(count, count // _TILE)
        found = by_platform(cpu=lambda: problem.solve(tile), default=lambda: problem.solve(None))
    else:
        found = problem.solve(None)
    ineq, eq = jnp.split(found.multipliers, [found.x.shape[-1]], -1)
    return cast_floats(barrier_solution(found, found.x, eq, ineq), dtype)
