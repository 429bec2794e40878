"""`minimize`, the front door to every robust solver."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
from jaxtyping import PyTree

from jaxdro._core.caller import warn_caller
from jaxdro._core.calls import require_signature
from jaxdro._core.checks import concrete
from jaxdro._core.result import warn_unless_success
from jaxdro._core.status import ConvergenceWarning
from jaxdro._models.arrangement import Arrangement
from jaxdro._models.exactness import Doubt
from jaxdro._models.uncertainty import Adversary, Uncertainty, require_uncertainty
from jaxdro._solvers.choice import choose_solver
from jaxdro._solvers.derivative_free.solver import DerivativeFree
from jaxdro._solvers.robust_equalities import confirmed, with_certain_equalities
from jaxdro._solvers.solution import Solution
from jaxdro._solvers.solver import Solver
from jaxdro._solvers.statement import Statement, state_problem
from jaxdro._trace.stepwise.entry import before_first_step


def minimize(
    objective: Callable[..., Any],
    x0: PyTree,
    uncertainty: Uncertainty,
    *,
    constraints: Callable[..., Any] | None = None,
    equalities: Callable[..., Any] | None = None,
    robust_equalities: Callable[..., Any] | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    solver: Solver | None = None,
    args: tuple = (),
    progress: bool = False,
) -> Solution:
    """Find a local minimiser of the worst case of objective(x, xi, *args).

    Args:
        objective: A scalar function.
        x0: Where to start: an array or any pytree of them. It need not be feasible. Its dtype is
            the one that the solve works in.
        uncertainty: What is known of xi.
        constraints: (x, xi, *args) -> entries that must each be at most 0 in their own worst case.
        equalities: (x, *args) -> entries that must be 0.
        robust_equalities: (x, xi, *args) -> entries that must be 0 for every xi. They must be
            affine in xi, except over `Samples` and `Finite`.
        bounds: (lower, upper), each None, a number, or shaped like x0.
        solver: The method and its settings. The default depends on the set.
        args: Further arguments of the functions. Changing their arrays does not recompile.
        progress: Whether to show a progress bar.

    Returns:
        The design, its worst case and the status. Outside `jit`, a failure also warns, and Ctrl-C
        carries the result so far as its attribute `solution`.

    >>> data = jd.Samples([0.0, 1.0, 2.0, 10.0], jd.CVaR(tail=0.5))
    >>> solution = jd.minimize(lambda x, xi: (x - xi) ** 2, 0.0, data)
    >>> print(f"{solution.x:.2f} {solution.value:.2f}")
    5.00 25.00
    """
    require_uncertainty(uncertainty)
    solver = choose_solver(solver, uncertainty)
    statement = state_problem(
        objective, x0, constraints, equalities, bounds, args, robust_equalities
    )
    if isinstance(solver, DerivativeFree):
        statement = _black_box(statement, tuple(args), uncertainty.arrangement)
        solver = _with_flat_search(solver, uncertainty.arrangement)
    else:
        statement, uncertainty = statement.over(uncertainty)
        with before_first_step():
            statement = with_certain_equalities(statement, uncertainty)
    try:
        solution = solver.solve(statement, uncertainty, bool(progress))
    except KeyboardInterrupt as interruption:
        so_far = getattr(interruption, "solution", None)
        if so_far is not None:
            vars(interruption)["solution"] = _as_stated(so_far, statement, uncertainty)
        raise
    solution = _as_stated(solution, statement, uncertainty)
    warn_unless_success("minimize", solution)
    if concrete(solution._doubt) == Doubt.KINK:
        warn_caller(Doubt.KINK.message, ConvergenceWarning)
    return solution


def _black_box(statement: Statement, args: tuple, arrangement: Arrangement) -> Statement:
    """A black box gets its arguments as they came, not as JAX arrays."""
    if statement.robust_equalities is not None:
        raise ValueError(
            "DerivativeFree cannot treat `robust_equalities`, since it cannot read a black box. "
            "State them as `equalities` in x alone, or within a tolerance as two `constraints`."
        )
    require_signature("objective", statement.objective, "x, xi, *args", 2 + len(args))
    if statement.constraints is not None:
        require_signature("constraints", statement.constraints, "x, xi, *args", 2 + len(args))
    if statement.equalities is not None:
        require_signature("equalities", statement.equalities, "x, *args", 1 + len(args))
    return dataclasses.replace(
        statement,
        objective=arrangement.taking_flat(statement.objective),
        constraints=arrangement.taking_flat(statement.constraints),
        args=args,
    )


def _with_flat_search(solver: DerivativeFree, arrangement: Arrangement) -> DerivativeFree:
    """A user's `search` tries and returns an xi that is arranged like the objective's."""
    search = solver.search
    if arrangement.is_plain or not callable(search):
        return solver

    def flat_search(x: PyTree, f: Callable[[Any], float]) -> Any:
        found = search(x, lambda xi: f(arrangement.flattened("xi", xi)))
        return arrangement.flattened("search", found)

    return eqx.tree_at(lambda own: own.search, solver, flat_search)


def _as_stated(solution: Solution, statement: Statement, uncertainty: Uncertainty) -> Solution:
    """Without the rows that stood for robust equalities, and with xi arranged as the user's is."""
    solution = confirmed(statement, solution)
    if uncertainty.arrangement.is_plain:
        return solution

    def arranged(worst: Adversary | None) -> Adversary | None:
        return None if worst is None else uncertainty.arranged(worst)

    return dataclasses.replace(
        solution,
        worst_case=arranged(solution.worst_case),
        constraint_worst_cases=arranged(solution.constraint_worst_cases),
    )
