"""The black-box paper's experiments, judged by the true worst case, beside nested SciPy solvers."""

import contextlib
import dataclasses
import functools
import time
import warnings

import cvxpy as cp
import jax
import numpy as np
from scipy import optimize

import jaxdro as jd
from benchmarks.harness import Table, Target

_ROBUST_MINIMA = np.array([4.2828, 6.8960, 15.7997, 17.5934])
_TAUS = (1e-1, 1e-3)
_BUDGETS = {2: (50, 100, 250, 500), 8: (500, 1000, 2500, 5000)}


def run(quick: bool) -> list[Table]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jd.ConvergenceWarning)
        sizes, count = ((2,), 2) if quick else ((2, 8), 30)
        profiles = [_profiles(n, count) for n in sizes]
        others = [] if quick else [_exploring(10), _resuming()]
        return [_polynomial(), *profiles, _overhead(sizes[-1]), *others]


def _polynomial() -> Table:
    table = Table(
        "The polynomial as a black box",
        "The design returned after at most 250 evaluations, and how far its true worst case is "
        "from the nearest robust minimum.",
        [
            "start",
            "reuses g",
            "evaluations",
            "worst seen",
            "true worst case",
            "off by",
            "global basin",
        ],
    )
    problem = jd.problems.polynomial()
    for reuse in (False, True):
        for start in problem.starts:
            solver = jd.DerivativeFree(max_evals=250, implementation_error=reuse)
            found = jd.minimize(problem.objective, start, problem.uncertainty, solver=solver)
            true = problem.worst_case(found.x)
            errors = np.abs(true / _ROBUST_MINIMA - 1)
            table.add(
                str(start),
                "yes" if reuse else "no",
                str(found.evaluations),
                f"{found.value:.4f}",
                f"{true:.4f}",
                Target(100 * errors.min(), "≤", 5, "%"),
                "yes" if errors.argmin() == 0 else "no",
            )
    return table


def _exploring(copies: int) -> Table:
    table = Table(
        "The polynomial with explore=True",
        f"250 evaluations on it and on {copies - 1} rotated and shifted copies.",
        ["start", "within 5% of the global minimum", "highest true worst case", "successes"],
    )
    problem = jd.problems.polynomial()

    def explored(start: np.ndarray, seed: int) -> tuple[float, bool]:
        angle, *shift = np.random.default_rng([1, seed]).normal(0, 5 * (seed > 0), 3)
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        found = jd.minimize(
            lambda x, xi: problem.objective(turn @ (x - shift), turn @ xi),
            start @ turn + shift,
            problem.uncertainty,
            solver=jd.DerivativeFree(max_evals=250, explore=True, seed=seed),
        )
        return problem.worst_case(turn @ (found.x - shift)), found.success

    for start in problem.starts:
        values, successes = np.array([explored(start, seed) for seed in range(copies)]).T
        share = Target(100 * np.mean(values <= 1.05 * _ROBUST_MINIMA[0]), "≥", 100, "%")
        table.add(str(start), share, f"{values.max():.4f}", f"{successes.sum():.0f} of {copies}")
    return table


def _resuming() -> Table:
    table = Table(
        "Saved evaluations, rounded to 10 digits and resumed with another seed",
        "On the polynomial's four starts and twelve biquadratics with n = 2 and 3, as a share of "
        "the first run's calls: the new calls for a finished run, and all calls for a part of one.",
        ["part saved", "median", "highest", "within the limit"],
    )
    polynomial = jd.problems.polynomial()
    problems = [dataclasses.replace(polynomial, starts=x[None]) for x in polynomial.starts]
    problems += [jd.problems.biquadratic(2 + seed // 9, seed) for seed in range(12)]
    shorten = np.vectorize(lambda number: float(f"{number:.10g}"))

    def solve(problem, **settings):
        solver = jd.DerivativeFree(max_evals=2000, **settings)
        return jd.minimize(problem.objective, problem.x0, problem.uncertainty, solver=solver)

    def cost(problem, record, part: float) -> float:
        rows = int(part * len(record.value))
        saved = jax.tree.map(lambda column: shorten(column[:rows]), record)
        found = solve(problem, resume=saved, seed=1)
        calls = int(found.evaluations) + rows * (part < 1)
        return calls / len(record.value) if found.success else np.inf

    records = [solve(problem).record for problem in problems]
    for part, limit in ((0.25, 1.2), (0.5, 1.2), (0.75, 1.2), (1, 0.3)):
        costs = np.array([cost(*run, part) for run in zip(problems, records, strict=True)])
        within = f"{np.sum(costs <= limit)} of {len(costs)}"
        table.add(
            f"{part:.0%}", Target(np.median(costs), "≤", limit), f"{costs.max():.2f}×", within
        )
    return table


class _Finished(Exception):
    pass


class _Judge:
    """The objective. It notes when an evaluated x first passes (29) at each τ, and then stops."""

    def __init__(self, problem, optimum: float, budget: int):
        self.problem, self.budget, self.calls = problem, budget, 0
        self.levels = optimum + np.array(_TAUS) * (problem.worst_case(problem.x0) - optimum)
        self.passed, self.judged = np.full(len(_TAUS), np.inf), set()

    def __call__(self, x, xi):
        self.calls += 1
        if x.tobytes() not in self.judged:
            self.judged.add(x.tobytes())
            passes = self.problem.worst_case(x) <= self.levels
            self.passed = np.minimum(self.passed, np.where(passes, self.calls, np.inf))
        if self.passed[-1] < np.inf or self.calls == self.budget:
            raise _Finished
        return self.problem.objective(x, xi)


def _optimum(problem) -> float:
    x = cp.Variable(len(problem.x0))
    rows = cp.abs(problem.factor @ x) + problem.alpha * np.tri(x.size) @ cp.abs(x)
    worst = cp.sum(cp.square(rows)) / 2 + problem.slope @ x + problem.alpha * cp.norm1(x)
    return cp.Problem(cp.Minimize(worst)).solve(solver=cp.CLARABEL)


def _ours(search: str, judge: _Judge) -> None:
    problem = judge.problem
    how = (lambda x, f: problem.maximiser(x)) if search == "exact" else search
    solver = jd.DerivativeFree(max_evals=judge.budget, search=how, tolerance=1e-6)
    jd.minimize(judge, problem.x0, problem.uncertainty, solver=solver)


def _nested(method: str, judge: _Judge) -> None:
    """Vertices, where the worst case lies, serve this baseline better than uniform points."""
    box = judge.problem.uncertainty
    high = np.random.default_rng(0).random((2 * box.lower.size, box.lower.size)) < 0.5
    sample = np.unique(np.where(high, box.upper, box.lower), axis=0)
    optimize.minimize(lambda x: max(judge(x, xi) for xi in sample), judge.problem.x0, method=method)


def _profiles(n: int, count: int) -> Table:
    budgets = _BUDGETS[n]
    table = Table(
        f"Data profiles: {count} biquadratics, n = {n}",
        "The share of problems on which an evaluated x passes the test (29) against CVXPY's "
        "optimum, by evaluations. SciPy minimises the maximum over 2p random vertices. The "
        "saving is the median ratio of the better SciPy solver's evaluations to jaxdro's; an "
        "unsolved problem counts as the budget for SciPy and as endless for jaxdro.",
        ["solver", "τ", *map(str, budgets), "median", "saving"],
    )
    problems = [jd.problems.biquadratic(n, seed) for seed in range(count)]
    optima = [_optimum(problem) for problem in problems]

    def costs(solve, first: int = count) -> np.ndarray:
        judges = [_Judge(problems[i], optima[i], budgets[-1]) for i in range(first)]
        for judge in judges:
            with contextlib.suppress(_Finished):
                solve(judge)
        return np.array([judge.passed for judge in judges]).T

    ours = {kind: costs(functools.partial(_ours, kind)) for kind in ("rbf", "exact")}
    # In 44 dimensions uniform sampling spends its whole budget, which takes long.
    few = count if n == 2 else 6
    ours[f"uniform (first {few})" if few < count else "uniform"] = costs(
        functools.partial(_ours, "uniform"), few
    )
    peers = {name: costs(functools.partial(_nested, name)) for name in ("COBYQA", "Nelder-Mead")}
    baseline = np.minimum(np.min(list(peers.values()), 0), budgets[-1])
    for level, tau in enumerate(_TAUS):
        for name, spent in (ours | peers).items():
            shares = [100 * np.mean(spent[level] <= budget) for budget in budgets]
            cells = [f"{share:.0f}%" for share in shares]
            ratio = np.median(baseline[level, : spent.shape[1]] / spent[level])
            median = np.median(spent[level])
            saving = f"{ratio:.1f}×" if name in ours else "–"
            if name == "rbf" and tau == _TAUS[-1]:
                cells[-1], saving = Target(shares[-1], "≥", 90, "%"), Target(ratio, "≥", 5)
            table.add(name, f"{tau:g}", *cells, f"{median:.0f}" if median < np.inf else "–", saving)
    return table


def _overhead(n: int) -> Table:
    table = Table(
        "Overhead of DerivativeFree",
        "Warm, on a biquadratic whose own time is included.",
        ["n", "evaluations", "time for each"],
    )
    problem, solver = jd.problems.biquadratic(n), jd.DerivativeFree(max_evals=1000)
    for _ in range(2):
        start = time.perf_counter()
        found = jd.minimize(problem.objective, problem.x0, problem.uncertainty, solver=solver)
        seconds = time.perf_counter() - start
    each = 1e3 * seconds / int(found.evaluations)
    table.add(str(n), str(found.evaluations), Target(each, "≤", 5, " ms"))
    return table
