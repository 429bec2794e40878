"""A program for the sparse engine, as a layer. All that needs its matrices runs on the host."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int32

from jaxdro._convex.check import unseen
from jaxdro._convex.derivative import Anchor, Linear
from jaxdro._convex.limits import Limits
from jaxdro._convex.program import Point
from jaxdro._convex.scales import Scales
from jaxdro._convex.solve import Outcome, Settings
from jaxdro._core.arrays import Scalar, Vector, pad_last
from jaxdro._core.status import Cause, Status, first_cause, first_status
from jaxdro._layers.central_path import ConvexProblem, Optimum, central_point
from jaxdro._layers.solver_options import Options
from jaxdro._sparse.integer import Integers, best_integers
from jaxdro._sparse.program import OperatorProgram
from jaxdro._sparse.solve import polish_sparse, solve_anchored_sparse, solve_sparse
from jaxdro._trace.functions import trace, with_constants_hoisted
from jaxdro._trace.host.callback import call_host

MOST_ENTRIES = 2 * 10**7
"""So many variables and rows together. Clarabel needs about a kilobyte for each."""


def _shapes(tree: object) -> object:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), tree)


def _blank(limits: Limits) -> tuple[Scales, Outcome]:
    """Zeros in the shapes of what the host returns."""
    entries = jnp.zeros_like(limits.lower)
    zero = jnp.zeros((), entries.dtype)
    point = Point(limits.of_columns(entries), limits.of_rows(entries), *[limits.offsets] * 2)
    none = jnp.int32(0)
    outcome = Outcome(
        point=point,
        verdict=unseen(zero.dtype),
        is_centred=jnp.bool(False),
        status=none,
        steps=none,
        certificate=entries,
    )
    return Scales(entries, entries, zero, zero), outcome


class SparseProblem(ConvexProblem):
    """A linear, quadratic or conic program that Clarabel solves.

    Attributes:
        ceiling: The status that it ends with in place of success.
        is_zero: Whether eps is 0, or None if that is not known.
    """

    operator: OperatorProgram
    options: Options
    ceiling: Int32[Array, ""]
    is_zero: bool | None = eqx.field(static=True)

    @property
    def is_exact(self) -> bool | None:
        """If eps is 0."""
        return self.is_zero

    def program(self, ridge: Scalar) -> OperatorProgram:
        """The operator."""
        return dataclasses.replace(self.operator, ridge=ridge)

    def fault(self) -> Int32[Array, ""]:
        """That of the options. The host finds those of the data."""
        return first_cause((~jnp.asarray(self.options.is_valid()), Cause.OPTIONS))

    def run(self, program: OperatorProgram) -> tuple[Scales, Outcome, Int32[Array, ""]]:
        """Clarabel has no use for a warm start."""
        settings = Settings(tolerance=self.options.tolerance, max_steps=self.options.max_steps)
        own = self.fault()
        wanted = (own == 0) & (self.ceiling != Status.INFEASIBLE) & (self.eps >= 0)
        blank = jax.eval_shape(_blank, program.limits)
        scales, outcome, fault = call_host(
            solve_sparse, (*blank, _shapes(own)), program, self.eps, settings, wanted, blank
        )
        status = first_status(
            (self.ceiling == Status.SUCCESS, outcome.status), otherwise=self.ceiling
        )
        return scales, outcome._replace(status=status), jnp.where(own > 0, own, fault)

    def polish(self, program: OperatorProgram, scales: Scales, outcome: Outcome) -> Outcome:
        """With sparse factors."""
        return call_host(polish_sparse, _shapes(outcome), program, scales, outcome)

    def solvers(self, anchor: Anchor, unknowns: Array) -> tuple[Linear, Linear]:
        """With sparse factors. Their residuals are checked."""

        def solve(transposed: bool, rhs: Array) -> Array:
            return call_host(solve_anchored_sparse, _shapes(rhs), anchor, unknowns, rhs, transposed)

        return functools.partial(solve, False), functools.partial(solve, True)

    def holding(self, is_held: Bool[Array, " n"], x: Vector) -> Self:
        """With these variables fixed at x."""
        limits = self.operator.limits
        rows = len(limits.lower) - limits.columns
        lower, upper = (
            jnp.where(pad_last(is_held, rows), pad_last(x, rows), side)
            for side in (limits.lower, limits.upper)
        )
        held = Limits(
            lower=lower,
            upper=upper,
            columns=limits.columns,
            below=limits.below,
            above=limits.above,
            curved=limits.curved,
        )
        return eqx.tree_at(lambda own: own.operator.limits, self, held)


def sparse_problem(
    limits: Limits, objective: Callable[[Vector], Scalar], rows: Callable[[Vector], Vector]
) -> SparseProblem:
    """The exact one, of a convex quadratic that is 0 at 0, and of linear rows."""
    if len(limits.lower) > MOST_ENTRIES:
        raise ValueError(
            f"The program has {len(limits.lower):,} variables and rows. The sparse engine takes at "
            f"most {MOST_ENTRIES:,}."
        )
    origin = jnp.zeros(limits.columns, limits.lower.dtype)
    zero = jnp.zeros((), origin.dtype)
    gradient = with_constants_hoisted(trace(jax.grad(objective), origin))
    linear = with_constants_hoisted(trace(rows, origin))
    return SparseProblem(
        eps=zero,
        mu=zero,
        operator=OperatorProgram(limits, gradient(origin), gradient, linear, zero),
        options=Options(),
        ceiling=jnp.int32(Status.SUCCESS),
        is_zero=True,
    )


def integer_point(problem: SparseProblem, is_integer: Bool[Array, " n"]) -> Optimum:
    """HiGHS chooses the integers. With those held, the rest is solved and checked as ever."""
    operator = lax.stop_gradient(problem.operator)
    shapes = _shapes(Integers(operator.c, operator.ridge, problem.ceiling, problem.ceiling))
    found = call_host(best_integers, shapes, operator, is_integer)
    has_point = ~jnp.isnan(found.x[0])
    held = problem.holding(is_integer & has_point, jnp.where(has_point, found.x, 0))
    optimum = central_point(dataclasses.replace(held, ceiling=found.status))

    verdict = optimum.findings.verdict
    is_feasible = has_point & verdict.optimal
    # What the held program proves does not hold for other integers.
    is_refuted = (found.status == Status.SUCCESS) & (optimum.status == Status.INFEASIBLE)
    gap = verdict.gap + jnp.abs(lax.stop_gradient(optimum.value) - found.bound)
    has_nothing = is_refuted | (~has_point & (found.status < Status.INFEASIBLE))
    own_cause = first_cause(
        (is_refuted, Cause.INTEGERS), (found.status == Status.MAX_STEPS, Cause.SEARCH)
    )
    return dataclasses.replace(
        optimum,
        status=first_status((is_refuted, Status.STALLED), otherwise=optimum.status),
        steps=optimum.steps + found.nodes,
        x=optimum.x + jnp.where(has_nothing, jnp.nan, 0),
        value=optimum.value + jnp.where(has_nothing, jnp.nan, 0),
        gap=jnp.where(is_feasible, gap, jnp.inf),
        findings=optimum.findings._replace(
            verdict=verdict._replace(gap=gap),
            cause=jnp.where(own_cause > 0, own_cause, optimum.findings.cause),
        ),
    )
