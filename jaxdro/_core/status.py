"""How a solve ended."""

import enum

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int32

RUNNING = -1
"""What a loop holds in place of a status until it ends."""


class Status(enum.IntEnum):
    """How a solve ended. A result's `status` array compares with these members.

    >>> jd.worst_case([1.0, float("nan")], jd.KL(0.1)).status == jd.Status.NONFINITE
    Array(True, dtype=bool)
    """

    SUCCESS = 0
    MAX_STEPS = 1
    STALLED = 2
    INFEASIBLE = 3
    UNBOUNDED = 4
    NONFINITE = 5
    INVALID_INPUT = 6

    @property
    def message(self) -> str:
        """The cause, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.SUCCESS: "The optimality conditions were checked and hold. Nothing needs doing.",
    Status.MAX_STEPS: (
        "The step limit was reached first. Raise the limit if the solver has one, start nearer "
        "the solution, or rescale the problem."
    ),
    Status.STALLED: (
        "Progress stopped before the optimality conditions held. Rescale the problem, or ask "
        "for less accuracy."
    ),
    Status.INFEASIBLE: (
        "No point was found that meets the constraints. Relax them, or shrink the uncertainty."
    ),
    Status.UNBOUNDED: (
        "The objective decreases without limit. Add bounds or a regularising term, or check the "
        "signs of the costs."
    ),
    Status.NONFINITE: (
        "The data or a function value is NaN or infinite. Mend or mask those entries, or start "
        "where the functions are finite."
    ),
    Status.INVALID_INPUT: (
        "A traced parameter is out of range, such as a negative radius or crossed bounds, or a "
        "region is empty or unbounded. Call once outside `jit` to get an error that names it."
    ),
}


class Cause(enum.IntEnum):
    """What a convex solve knows of why it failed. The first four follow `Verdict.errors`."""

    # What the check found.
    ROWS = 1
    COLUMNS = 2
    CENTRALITY = 3
    VALUE = 4
    SCENARIO = 5
    VACUOUS = 6
    # Input that is not finite.
    DATA = 7
    START = 8
    OBJECTIVE = 9
    # Input that is invalid, and the causes that single solvers report.
    SMOOTHING = 10
    LIMITS = 11
    QUADRATIC = 12
    PROBABILITIES = 13
    EMPTY = 14
    UNBOUNDED_REGION = 15
    PLAN = 16
    NEW_LIMIT = 17
    OPTIONS = 18
    INTEGERS = 19
    SEARCH = 20

    @staticmethod
    def status_of(fault: Int32[Array, "..."]) -> Int32[Array, "..."]:
        """That of a fault in the input."""
        nonfinite = fault < int(Cause.SMOOTHING)
        return first_status((nonfinite, Status.NONFINITE), otherwise=Status.INVALID_INPUT)

    @property
    def message(self) -> str:
        """The cause, and what to do about it."""
        return _CAUSES[self]


_CAUSES = {
    Cause.ROWS: (
        "The constraints were not met to the tolerance, and no proof was found that they cannot "
        "be. They may be barely infeasible or nearly dependent: relax or remove the doubtful ones."
    ),
    Cause.COLUMNS: (
        "The multipliers do not balance the objective's gradient. The objective may be barely "
        "unbounded, or approach its least value without reaching it: bound the variables."
    ),
    Cause.CENTRALITY: (
        "The central path was not reached at this `eps`. Choose one that is below the objective's "
        "size, and above its rounding error."
    ),
    Cause.VALUE: (
        "The value is not certain to the tolerance, as when its terms or the constraints' cancel. "
        "Measure the variables from a point near the solution, or lower a large `eps`."
    ),
    Cause.SCENARIO: (
        "A scenario that the risk gives little weight has no certain cost at the x that was found. "
        "It may be unbounded, or barely feasible. With two stages, `jd.scenario_costs` shows which."
    ),
    Cause.VACUOUS: (
        "An inequality is exactly 0 wherever it was tried, so it has no barrier. Return -inf or a "
        "negative number for one that does not apply."
    ),
    Cause.DATA: "A cost, a matrix or a right-hand side holds NaN or infinity. Mend that entry.",
    Cause.START: "An inequality is NaN or +inf at `y0`. Start where they are all finite.",
    Cause.OBJECTIVE: (
        "The objective or its derivatives are not finite at any point that was tried. Start inside "
        "its domain, or add inequalities that lead there."
    ),
    Cause.SMOOTHING: "`eps` or `mu` is negative or not finite, or `eps` is 0. Mend it.",
    Cause.OPTIONS: "`tolerance` is not between 0 and 1, or `max_steps` is below 1. Mend it.",
    Cause.LIMITS: "A bound or a range is NaN, or a lower limit is above its upper. Mend it.",
    Cause.QUADRATIC: "`quadratic` has a negative eigenvalue. Pass a positive semidefinite one.",
    Cause.PROBABILITIES: "`probs` or a number in the risk is out of range. Mend it.",
    Cause.EMPTY: "The region is empty. Relax its constraints.",
    Cause.UNBOUNDED_REGION: (
        "The region is unbounded along this direction. Add constraints that bound it."
    ),
    Cause.PLAN: (
        "The plan is infeasible in a scenario that its own sample lacked, so its cost has no "
        "bound. Draw more samples, or let the second stage pay a penalty for a shortfall."
    ),
    Cause.INTEGERS: (
        "The integers that were found meet the constraints only while they are not quite whole. "
        "Lower the large numbers that multiply them."
    ),
    Cause.SEARCH: (
        "The search for the best integers was stopped. `gap` says how much better they could be."
    ),
    Cause.NEW_LIMIT: (
        "A traced bound or range is finite, where the problem was built without any. Pass it to "
        "`jd.TwoStage` itself, or build the problem with a finite one."
    ),
}


def first_cause(*cases: tuple[Bool[ArrayLike, "..."], ArrayLike]) -> Int32[Array, "..."]:
    """The cause of the first case whose condition holds, or 0."""
    return first_status(*((held, jnp.int32(c)) for held, c in cases), otherwise=jnp.int32(0))


def first_status(
    *cases: tuple[Bool[ArrayLike, "..."], Status | Int32[Array, "..."]],
    otherwise: Status | Int32[Array, "..."],
) -> Int32[Array, "..."]:
    """The status of the first case whose condition holds."""
    status = jnp.asarray(otherwise, jnp.int32)
    for condition, candidate in reversed(cases):
        status = jnp.where(condition, jnp.asarray(candidate, jnp.int32), status)
    return status


def has_no_solution(status: Int32[Array, "..."]) -> Bool[Array, "..."]:
    """Whether there is no point to report, not even an inexact one."""
    return status >= int(Status.INFEASIBLE)


class ConvergenceWarning(UserWarning):
    """A solve failed, or its model overlooks a kink. Under `jit` only the result says so."""
