"""The attempts of the sparse engine, on the host. Each ends in the check of `_convex`.

Clarabel measures its errors against norms of all the data, and the check measures each row against
its own terms. So Clarabel gets the program in its natural sizes, without its idle limits. If its
point fails the check, Newton's method polishes it. The last attempt is our own method, with sparse
factors, which is also what finds a point of the central path.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxdro._convex import derivative
from jaxdro._convex.check import Verdict, accuracy, examine
from jaxdro._convex.derivative import Anchor
from jaxdro._convex.limits import Entries
from jaxdro._convex.program import Point, Program
from jaxdro._convex.proofs import proves_descent, proves_infeasible
from jaxdro._convex.scales import Scales, measure
from jaxdro._convex.solve import Outcome, Settings, polish, solve_program
from jaxdro._core.arrays import join
from jaxdro._core.matrices import FLAT_ROUNDINGS
from jaxdro._core.status import Cause, Status
from jaxdro._linalg.sparse import keeping_factors, symmetric_lu
from jaxdro._sparse.continuous import Proposal, Units, propose
from jaxdro._sparse.interruption import present_interruption
from jaxdro._sparse.program import Assembled, OperatorProgram, assemble, leaders
from jaxdro._trace.host.interpreter import on_host

# Clarabel's own limit.
_MAX_STEPS = 200
# Its tolerance is this share of the check's, whose terms are smaller than its norms. That costs a
# step or two, and nine in ten public programs then pass at once.
_TOLERANCE_SHARE = 2e-5
# No solve reaches this one, so Clarabel goes on while it can improve.
_UTMOST = 1e-16
# On degenerate programs Clarabel loses the last digits, unless it regularises ten times as much.
_STIFF_RIDGE = 1e-7
# A side that lies so many natural sizes away is taken to be idle, at first.
_FARTHEST = 1e7
# A certificate is tried without the entries that are below each of these shares of its greatest.
_NEGLIGIBLE = 1e-3, 1e-5, 1e-7, 1e-9, 0.0

# On the host, NumPy's arrays stand in for JAX's.
_int32: Any = np.int32
_FALSE: Any = np.False_

measured = on_host(measure)
_polish = on_host(polish)
_solve_program = on_host(solve_program)
_solve_anchored = on_host(derivative.solve_anchored)


@on_host
def _examined(program: Program, scales: Scales, point: Point) -> tuple[Point, Verdict]:
    point = point._replace(x=program.limits.clip(point.x))
    return point, examine(program, scales, point, program.at(point)).verdict


@on_host
def _farkas(
    program: Program, scales: Scales, point: Point, share: Array
) -> tuple[Bool[Array, ""], Entries]:
    """Whether the multipliers above this share of the greatest prove infeasibility."""
    limits = program.limits
    multipliers = point.multipliers(limits)
    sizes = limits.pool(jnp.abs(multipliers) / scales.multiplier)
    multipliers *= sizes > share * jnp.max(sizes)
    on_rows = limits.of_rows(multipliers)
    x = jnp.zeros_like(point.x)
    local = program.evaluate(x, on_rows)
    # The bounds take up what the rows leave, where they exist.
    left = -(on_rows @ local.jacobian)
    bounds = jnp.where(left > 0, limits.of_columns(limits.lower), limits.of_columns(limits.upper))
    is_taken = jnp.isfinite(bounds)
    farkas = join(jnp.where(is_taken, left, 0), on_rows)
    return proves_infeasible(program, scales, x, local, farkas), farkas


@on_host
def _ray(
    program: Program, scales: Scales, point: Point, share: Array
) -> tuple[Bool[Array, ""], Entries]:
    """Whether the entries of x above this share of the greatest are a ray of descent."""
    sizes = jnp.abs(point.x) / program.limits.of_columns(scales.size)
    ray = point.x * (sizes > share * jnp.max(sizes))
    x = jnp.zeros_like(ray)
    no_rows = jnp.zeros_like(point.eq)
    is_proof = proves_descent(program, scales, x, program.evaluate(x, no_rows), ray)
    return is_proof, join(ray, no_rows)


def is_convex(quadratic: Any) -> bool:
    """Whether it is semidefinite, to the rounding of its entries to float32."""
    from scipy import sparse

    diagonal = quadratic.diagonal()
    others = abs(quadratic) @ np.ones(len(diagonal)) - np.abs(diagonal)
    if np.all(diagonal >= others):  # Gershgorin
        return True
    if np.any((diagonal <= 0) & (others - diagonal > 0)):
        return False
    # With its diagonal raised by that rounding, it must have an L·D·Lᵀ with D > 0.
    lift = FLAT_ROUNDINGS * np.finfo(np.float32).eps * np.diff(quadratic.indptr) ** 0.5
    lifted = quadratic + sparse.diags_array(np.where(diagonal > 0, lift * diagonal, 1))
    factors = symmetric_lu(lifted)
    if factors is None:
        return False
    return bool(np.all(factors.U.diagonal() > 0) and np.all(factors.perm_r == factors.perm_c))


def fault_of(assembled: Assembled) -> int:
    """The `Cause` that makes the data unfit, or 0."""
    limits = assembled.program.limits
    numbers = assembled.program.c, assembled.matrix.data, assembled.quadratic.data
    rows = slice(limits.columns, None)
    if not all(np.isfinite(x).all() for x in numbers):
        return Cause.DATA
    is_ordered = (limits.lower <= limits.upper) & (limits.lower < np.inf) & (limits.upper > -np.inf)
    curved_present = limits.present[len(limits.present) - limits.curved_count :]
    if not (is_ordered[rows].all() and curved_present.all()):
        return Cause.DATA
    if not is_ordered.all():
        return Cause.LIMITS
    return 0 if is_convex(assembled.quadratic) else Cause.QUADRATIC


def natural_units(assembled: Assembled, scales: Scales) -> Units:
    """The rows of a cone share theirs."""
    limits = assembled.program.limits
    sizes = np.array(scales.size, np.float64)
    sizes[limits.columns :] = sizes[limits.columns :][leaders(limits)]
    return Units(sizes, float(scales.cost), _FARTHEST)


def _error(outcome: Outcome) -> Array:
    """`Verdict.error`, without calling JAX."""
    return max(outcome.verdict.errors)


class _Attempts:
    """For one program. `steps` counts those of all attempts."""

    def __init__(self, assembled: Assembled, scales: Scales, settings: Settings) -> None:
        self.assembled = assembled
        self.program = assembled.program
        self.scales = scales
        self.settings = settings
        self.dtype = scales.cost.dtype
        given = settings.tolerance
        self.accept = accuracy(self.dtype).accept if given is None else float(given)
        self.steps = 0

    @property
    def steps_left(self) -> int:
        if present_interruption().is_pending:
            return 0
        given = self.settings.max_steps
        return _MAX_STEPS if given is None else int(given) - self.steps

    def _proposed(self, units: Units, *, has_cost: bool = True, utmost: bool = False) -> Proposal:
        tolerance = _UTMOST if utmost else _TOLERANCE_SHARE * self.accept
        found = propose(self.assembled, units, tolerance, self.steps_left, has_cost=has_cost)
        self.steps += found.steps
        return found

    def _judged(self, point: Point) -> Outcome:
        point, verdict = _examined(self.program, self.scales, point)
        status = Status.SUCCESS if max(verdict.errors) <= self.accept else Status.STALLED
        nothing = 0 * self.scales.size
        return Outcome(
            point=point,
            verdict=verdict,
            is_centred=_FALSE,
            status=_int32(status),
            steps=_int32(0),
            certificate=nothing,
        )

    def _proven(self, end: Outcome, proposal: Proposal, units: Units) -> Outcome:
        """A ray proves nothing without a feasible point."""
        test = _farkas if proposal.claim == Status.INFEASIBLE else _ray
        for share in _NEGLIGIBLE:
            is_proof, certificate = test(
                self.program, self.scales, proposal.point, self.dtype.type(share)
            )
            if is_proof:
                break
        if is_proof and proposal.claim == Status.UNBOUNDED:
            start = self._proposed(units._replace(farthest=np.inf), has_cost=False)
            if start.claim == Status.INFEASIBLE:
                return self._proven(end, start, units)
            is_proof = self._judged(start.point).verdict.violation <= self.accept
        status = _int32(proposal.claim)
        return end._replace(status=status, certificate=certificate) if is_proof else end

    def by_clarabel(self, units: Units) -> Outcome:
        proposal = self._proposed(units)
        end = self._judged(proposal.point)
        if proposal.claim in (Status.INFEASIBLE, Status.UNBOUNDED):
            return self._proven(end, proposal, units)
        # Solving again is far cheaper than the factors of a polish.
        for ridge in (units.ridge, _STIFF_RIDGE):
            if end.status != Status.SUCCESS and self.steps_left > 0:
                again = self._proposed(units._replace(ridge=ridge), utmost=True)
                end = min(end, self._judged(again.point), key=_error)
        if end.status == Status.SUCCESS or self.steps_left <= 0:
            return end
        polished = _polish(self.program, self.scales, end._replace(status=_int32(Status.SUCCESS)))
        self.steps += int(polished.steps)
        return self._judged(polished.point)._replace(is_centred=polished.is_centred)

    def by_own_method(self, eps: np.ndarray | None) -> Outcome:
        most = None if self.settings.max_steps is None else _int32(self.steps_left)
        settings = Settings(polishes=True, tolerance=self.settings.tolerance, max_steps=most)
        found = _solve_program(self.program, self.scales, eps, settings)
        self.steps += int(found.steps)
        return found

    def best(self, eps: np.ndarray) -> Outcome:
        if eps > 0:
            return self.by_own_method(eps)
        natural = natural_units(self.assembled, self.scales)
        unscaled = Units(entries=np.ones_like(natural.entries), cost=1.0, farthest=np.inf)
        attempts = (
            lambda: self.by_clarabel(natural),
            lambda: self.by_clarabel(unscaled),
            lambda: self.by_own_method(None),
        )
        ends = []
        for attempt in attempts:
            ends.append(attempt())
            if ends[-1].status not in (Status.STALLED, Status.MAX_STEPS):
                return ends[-1]
            if self.steps_left <= 0:
                break
        best = min(ends, key=_error)
        status = Status.MAX_STEPS if self.steps_left <= 0 else Status.STALLED
        return best._replace(status=_int32(status))


def solve_sparse(
    operator: OperatorProgram, eps: np.ndarray, settings: Settings, wanted: np.ndarray, blank: Any
) -> tuple[Scales, Outcome, np.ndarray]:
    """The natural sizes and the outcome, which are shaped like `blank`; and the data's fault."""
    assembled = assemble(operator)
    fault = _int32(fault_of(assembled))
    if fault or not wanted:
        scales, nothing = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), blank)
        return scales, nothing._replace(status=_int32(Status.STALLED)), fault
    attempts = _Attempts(assembled, measured(assembled.program, eps), settings)
    with keeping_factors():
        outcome = attempts.best(eps)
    return attempts.scales, outcome._replace(steps=_int32(attempts.steps)), fault


def polish_sparse(operator: OperatorProgram, scales: Scales, outcome: Outcome) -> Outcome:
    """`polish`, on the host."""
    if outcome.is_centred or outcome.status != Status.SUCCESS:
        return outcome
    with keeping_factors():
        return _polish(assemble(operator).program, scales, outcome)


def solve_anchored_sparse(anchor: Anchor, unknowns: Array, rhs: Array, transposed: bool) -> Array:
    """`derivative.solve_anchored`, on the host."""
    if not np.any(rhs):
        return rhs
    assert isinstance(anchor.program, OperatorProgram)
    anchor = anchor._replace(program=assemble(anchor.program).program)
    with keeping_factors():
        return _solve_anchored(anchor, unknowns, rhs, transposed, True)
