"""The `DerivativeFree` solver."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, Literal

import equinox as eqx
import numpy as np

from jaxdro._core.caller import warn_caller
from jaxdro._core.checks import (
    POSITIVE,
    POSITIVE_FRACTION,
    Numbers,
    Parameter,
    checked_count,
    parameter,
    require_broadcasts_to,
    require_single,
)
from jaxdro._core.progress import close_progress, show_progress
from jaxdro._core.status import Status
from jaxdro._core.tracing import holds_tracers
from jaxdro._models.uncertainty import Uncertainty
from jaxdro._solvers.derivative_free.black_box import BlackBox, Pair
from jaxdro._solvers.derivative_free.domain import Domain
from jaxdro._solvers.derivative_free.equalities import Equalities
from jaxdro._solvers.derivative_free.evaluations import Evaluations, Vector, as_rows
from jaxdro._solvers.derivative_free.log import Log
from jaxdro._solvers.derivative_free.method import Context, Round
from jaxdro._solvers.derivative_free.multistart import Multistart
from jaxdro._solvers.derivative_free.result import assemble, ravel, unravel
from jaxdro._solvers.derivative_free.search import (
    Delegated,
    Exhaustive,
    Sampling,
    Search,
    Surrogate,
)
from jaxdro._solvers.derivative_free.sets import HostPoints, HostRegion, HostSet, host_set
from jaxdro._solvers.derivative_free.shifted import ShiftedBlackBox
from jaxdro._solvers.derivative_free.simulation import Simulation
from jaxdro._solvers.solution import Solution
from jaxdro._solvers.solver import SEARCHED, Solver
from jaxdro._solvers.statement import Statement

_NAME = "DerivativeFree"
_SEARCHES = {"rbf": Surrogate, "uniform": Sampling}
# No spreadsheet keeps more, so a row that has more is as it was written.
_SPREADSHEET_DIGITS = 15


class DerivativeFree(Solver):
    """Minimise the worst case of an ordinary Python function, in few calls and with no derivatives.

    The function gets fresh float64 NumPy arrays, and may return NaN where it fails. The value found
    is the worst seen, a lower bound. Any exception that ends the run, Ctrl-C included, carries the
    calls so far as its attribute `record`.

    `constraints` are called right after the objective, at the same point. If one simulation gives
    both, pass it as both, and return (value, constraints). `equalities` must be cheap.

    Args:
        max_evals: The limit on points, counting those loaded from `log` and `resume`.
        search: How to look for the worst xi: "rbf", "uniform", or a function (x, f) -> xi, where
            f(xi) is the objective at that x.
        radius: A first guess at a sizeable change in x, as a number or one for each entry. By
            default it comes from x0 and the bounds. The solver then measures a better one.
        tolerance: The accuracy, as a share of the objective's size.
        seed: Of the random numbers.
        log: A file that gets each evaluation at once. If it exists, the run resumes from it.
        resume: The `record` of an earlier solution or exception, to resume from.
        executor: Runs independent calls. The result is the same as without it.
        implementation_error: Whether the objective depends on x + xi alone, so that each value
            serves every x. That covers constraints only if the objective returns them too.
        explore: Whether to spend the whole budget, looking for a better basin.

    >>> solver = jd.DerivativeFree(max_evals=100)
    >>> solution = jd.minimize(lambda x, xi: float(x - xi) ** 2, 3.0, jd.Box(0, 2), solver=solver)
    >>> print(f"{solution.x:.2f} {solution.value:.2f}", solution.value_is_lower_bound)
    1.00 1.00 True
    """

    max_evals: int
    search: str | Callable[..., Any]
    radius: Parameter | None
    tolerance: Parameter
    seed: int
    log: str | os.PathLike | None = eqx.field(static=True)
    resume: Evaluations | None
    executor: Executor | None
    implementation_error: bool = eqx.field(static=True)
    explore: bool = eqx.field(static=True)

    def __init__(
        self,
        *,
        max_evals: int,
        search: Literal["rbf", "uniform"] | Callable[..., Any] = "rbf",
        radius: Numbers | None = None,
        tolerance: Numbers = 1e-4,
        seed: int = 0,
        log: str | os.PathLike | None = None,
        resume: Evaluations | None = None,
        executor: Executor | None = None,
        implementation_error: bool = False,
        explore: bool = False,
    ) -> None:
        if not callable(search) and search not in tuple(_SEARCHES):
            raise ValueError(
                f'`search` must be "rbf", "uniform" or a function, got {search!r:.80}.'
            )
        for name, given, kinds, wanted in (
            ("seed", seed, int | np.integer, "an int"),
            ("log", log, str | os.PathLike | None, "a path"),
            ("resume", resume, Evaluations | None, "the `record` of a solution or an exception"),
            (
                "executor",
                executor,
                object if hasattr(executor, "submit") else type(None),
                "an Executor",
            ),
        ):
            if not isinstance(given, kinds):
                raise TypeError(f"`{name}` must be {wanted}, got {given!r:.80}.")
        self.max_evals = checked_count("max_evals", max_evals)
        self.radius = None if radius is None else parameter("radius", radius, POSITIVE)
        self.tolerance = parameter("tolerance", tolerance, POSITIVE_FRACTION)
        require_single(tolerance=(self.tolerance, 0))
        self.search = search
        self.seed = int(seed)
        self.log = log
        self.resume = resume
        self.executor = executor
        self.implementation_error = bool(implementation_error)
        self.explore = bool(explore)

    @staticmethod
    def treats(uncertainty: Uncertainty) -> bool:
        """Regions, and `Finite`."""
        return isinstance(uncertainty, SEARCHED)

    def solve(self, statement: Statement, uncertainty: Uncertainty, progress: bool) -> Solution:
        """Run on the host."""
        _require_supported(statement, uncertainty, self)
        x0 = ravel(statement.x0)
        region = host_set(uncertainty)
        if not (np.all(np.isfinite(x0)) and np.all(np.isfinite(region.center))):
            raise ValueError(
                "`x0` and `uncertainty` must be finite: no black box is called at NaN."
            )
        domain = self._domain(statement, x0)
        rounds = list[Round]()
        equalities = Equalities(_on_vectors(statement), domain)
        box = self._black_box(statement, region, domain)
        rng = np.random.default_rng(self.seed)
        loaded = len(box.hidden)

        def report(latest: Round) -> None:
            rounds.append(latest)
            if progress:
                show_progress(_NAME, box.used, worst_seen=latest.value, loaded=loaded)

        if progress:
            show_progress(_NAME, 0, loaded=loaded)
        search = self._search(statement, box, region, rng)
        context = Context(
            box=box,
            domain=domain,
            region=region,
            equalities=equalities,
            search=search,
            tolerance=float(self.tolerance),
            rng=rng,
            report=report,
        )
        multistart = Multistart(context, self.explore)

        def solution(status: Status) -> Solution:
            return assemble(statement, multistart.best, rounds, region.shape, status, loaded)

        try:
            status = multistart.run()
        except BaseException as error:
            record = box.evaluations()
            vars(error)["record"] = record
            if isinstance(error, KeyboardInterrupt):
                begun = np.isfinite(box.worst_seen(multistart.best.x).objective)
                vars(error)["solution"] = solution(Status.MAX_STEPS) if begun else None
            error.add_note(
                f"jaxdro kept {len(record.value)} evaluations. Go on from them with "
                "jd.DerivativeFree(..., resume=error.record); at a prompt, error is sys.last_value."
            )
            raise
        finally:
            close_progress(_NAME)
        return solution(status)

    def _domain(self, statement: Statement, x0: Vector) -> Domain:
        lower, upper = map(ravel, statement.bounds or (x0 - np.inf, x0 + np.inf))
        if self.radius is None:
            return Domain(x0, lower, upper, None)
        require_broadcasts_to("radius", self.radius, x0.shape, "x0, flattened")
        return Domain(x0, lower, upper, np.asarray(self.radius, np.float64))

    def _black_box(self, statement: Statement, region: HostSet, domain: Domain) -> BlackBox:
        n = len(domain.start)
        p = region.center.size
        if self.implementation_error and n != p:
            raise ValueError(f"`implementation_error` needs x and xi of one size, got {n} and {p}.")
        saved = self.resume or Evaluations(np.zeros((0, n)), np.zeros((0, p)), np.zeros(0))
        sizes = saved.x.shape[1], saved.xi.shape[1]
        if sizes != (n, p):
            raise ValueError(f"`resume` has x and xi of sizes {sizes}, expected {(n, p)}.")

        def arguments(x: Vector, xi: Vector) -> tuple:
            return unravel(statement.x0, x), xi.reshape(region.shape).copy(), *statement.args

        kind: Callable[..., BlackBox] = BlackBox
        if self.implementation_error and statement.constraints not in (None, statement.objective):
            warn_caller(
                "`implementation_error` says nothing of `constraints`, so no values are shared. If "
                "they depend on x + xi alone too, return both from one function."
            )
        elif self.implementation_error:
            kind = functools.partial(ShiftedBlackBox, region.contains)
        log = None if self.log is None else Log(self.log, n, p)
        simulation = Simulation(statement.objective, statement.constraints)
        box = kind(simulation, arguments, (n, p), self.max_evals, log, self.executor)
        unusable = box.load(as_rows(saved), functools.partial(_unround, domain, region))
        if unusable:
            warn_caller(
                f"DerivativeFree loaded {len(box.hidden)} saved evaluations. Another {unusable} "
                "lie outside the bounds or the set, or lack the constraints. They are kept unused."
            )
        return box

    def _search(
        self,
        statement: Statement,
        box: BlackBox,
        region: HostSet,
        rng: np.random.Generator,
    ) -> Search:
        search = self.search
        if callable(search):
            return Delegated(box, region, lambda x, f: search(unravel(statement.x0, x), f))
        if isinstance(region, HostPoints):
            return Exhaustive(box, region)
        return _SEARCHES[search](box, region, rng)


def _require_supported(
    statement: Statement, uncertainty: Uncertainty, solver: DerivativeFree
) -> None:
    if statement.constraints is not None and callable(solver.search):
        raise ValueError(
            "A `search` function finds the objective's worst xi alone. With `constraints`, leave "
            "it out."
        )
    inputs = {name: getattr(statement, name) for name in ("x0", "bounds", "args")}
    for name, tree in {**inputs, "uncertainty": uncertainty, "solver": solver}.items():
        if holds_tracers(tree):
            raise TypeError(
                f"`{name}` is traced, but DerivativeFree runs on the host. Call it outside jit, "
                "vmap and grad, or use jd.OuterApproximation."
            )


def _on_vectors(statement: Statement) -> Callable[[Vector], Any] | None:
    equalities = statement.equalities
    if equalities is None:
        return None
    return lambda x: equalities(unravel(statement.x0, x), *statement.args)


def _unround(domain: Domain, region: HostSet, row: Vector) -> Pair | None:
    x, xi, _ = np.split(row, np.cumsum([len(domain.start), region.center.size]))
    design = domain.unround(x)
    scenario = region.unround(xi)
    if design is None or scenario is None:
        return None
    whole = any(float(f"{x:.{_SPREADSHEET_DIGITS}g}") != x for x in row[np.isfinite(row)])
    return design, xi if whole and isinstance(region, HostRegion) else scenario
