"""`minimize` on published problems, the convex ones from ten starts: python -m benchmarks.published

A collection is one function that switches between its problems, padded alike, so it compiles once.
"""

import argparse
import functools
import sys
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import lax

import jaxdro as jd
from benchmarks.harness import Table
from benchmarks.references.published import MINIMAX, SEMI_INFINITE, SMOOTH, Published

_SIZE, _ROWS, _EQUALITIES, _PIECES, _STARTS = 13, 15, 3, 30, 10
COLLECTIONS = {"smooth": SMOOTH, "minimax": MINIMAX, "semi-infinite": SEMI_INFINITE}
# The smooth problems get a slight uncertainty, whose worst case is the published problem.
_SLIGHT = 1e-9
RUNS = {
    "smooth, Homotopy": (jd.Samples([-2 * _SLIGHT, 0], jd.CVaR(tail=0.5)), None),
    "smooth, OuterApproximation": (jd.Box(-2 * _SLIGHT, 0), None),
    "smooth, SequentialBilevel": (
        jd.Ellipsoid(-_SLIGHT, _SLIGHT),
        jd.SequentialBilevel(curvature=0),
    ),
    "minimax, Homotopy": (jd.Finite(np.arange(_PIECES)), jd.Homotopy()),
    "minimax, OuterApproximation": (jd.Finite(np.arange(_PIECES)), None),
    "semi-infinite, OuterApproximation": (jd.Box(0, [1, 1]), None),
}


class Trial(NamedTuple):
    """`outcome` is right, local (another local minimum), failed, or false."""

    name: str
    start: int
    outcome: str
    solution: jd.Solution


def _padded(entries: list, count: int, filler, dtype) -> jax.Array:
    return jnp.array([*entries, *[filler] * (count - len(entries))], dtype)


@functools.cache
def _functions(collection: str) -> dict:
    def switch(rows):
        def function(x, *rest):
            branches = [
                lambda p=p: rows(p, tuple(x[: len(p.x0)]), *rest[:-1], dtype=x.dtype)
                for p in COLLECTIONS[collection].values()
            ]
            return lax.switch(rest[-1], branches)

        return jax.jit(function)  # Or each solve would trace all the problems again.

    def objective(p, x, xi, dtype):
        if collection == "minimax":
            pieces = p.f(*x)
            return jnp.array(pieces, dtype)[xi.astype(int) % len(pieces)]
        return jnp.asarray(p.f(*x) + (xi * x[0] if collection == "smooth" else 0), dtype)

    def constraints(p, x, xi, dtype):
        if collection == "smooth":
            return _padded([row + xi for row in p.c(*x)], _ROWS, -1, dtype)
        return jnp.array(p.c(xi, *x), dtype)

    def equalities(p, x, dtype):
        return _padded(p.h(*x), _EQUALITIES, 0, dtype)

    return {
        "objective": switch(objective),
        "constraints": None if collection == "minimax" else switch(constraints),
        "equalities": switch(equalities) if collection == "smooth" else None,
    }


def _is_local_minimum(problem: Published, collection: str, x: np.ndarray, within: float) -> bool:
    """Whether SciPy finds nothing better nearby. Only used where the problem is not convex."""
    grid = jnp.linspace(0, 1, 201)[:, None] * jnp.ones(2)

    def rows(z):
        pieces = jnp.atleast_1d(jnp.array(problem.f(*z[:-1])))
        if collection == "semi-infinite":
            limits = jax.vmap(lambda t: problem.c(t, *z[:-1])[0])(grid)
        else:
            limits = jnp.array(problem.c(*z[:-1]))
        missed = jnp.array(problem.h(*z[:-1]))
        return -jnp.concatenate([pieces - z[-1], limits, missed, -missed])

    value, reach = float(jnp.max(jnp.array(problem.f(*x)))), 0.01 * np.maximum(np.abs(x), 1)
    sides = np.maximum(x - reach, problem.lower), np.minimum(x + reach, problem.upper)
    found = scipy.optimize.minimize(
        lambda z: z[-1],
        np.append(x + reach / 10, value),
        method="SLSQP",
        bounds=[*zip(*sides, strict=True), (None, None)],
        constraints={"type": "ineq", "fun": jax.jit(rows)},
    )
    return found.fun >= value - within and float(rows(np.append(x, value)).min()) >= -within


def trials(run: str, dtype: type, only: Sequence[str] = ()) -> Iterator[Trial]:
    collection, (uncertainty, solver) = run.split(",")[0], RUNS[run]
    for index, (name, problem) in enumerate(COLLECTIONS[collection].items()):
        if only and str(name) not in only:
            continue
        size, rng = len(problem.x0), np.random.default_rng(index)
        x0, lower, upper = (
            np.pad(np.broadcast_to(np.float64(part), size), (0, _SIZE - size)).astype(dtype)
            for part in (problem.x0, problem.lower, problem.upper)
        )
        within = (2e-6 if dtype == np.float64 else 1e-3) * max(abs(problem.value), 1)
        for start in range(_STARTS if problem.convex else 1):
            spread = start / 3 * np.maximum(np.abs(x0), 1) * (np.arange(_SIZE) < size)
            with warnings.catch_warnings(action="ignore", category=jd.ConvergenceWarning):
                solution = jd.minimize(
                    x0=(x0 + spread * rng.uniform(-1, 1, _SIZE)).astype(dtype),
                    uncertainty=uncertainty,
                    bounds=None if collection != "smooth" else (lower, upper),
                    solver=solver,
                    args=(np.int32(index),),
                    **_functions(collection),
                )
            status, x = jd.Status(int(solution.status)), np.float64(solution.x[:size])
            if status in (jd.Status.MAX_STEPS, jd.Status.STALLED, jd.Status.NONFINITE):
                outcome = "failed"
            elif solution.success and abs(solution.value - problem.value) <= within:
                outcome = "right"
            elif solution.success and not problem.convex:
                outcome = "local" if _is_local_minimum(problem, collection, x, within) else "false"
            else:
                outcome = "false"
            yield Trial(str(name), start, outcome, solution)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.published", description=__doc__)
    parser.add_argument("runs", nargs="*", default=[""], help=f"parts of: {'; '.join(RUNS)}")
    parser.add_argument("--dtypes", nargs="*", default=["float64", "float32"])
    arguments, outcomes = parser.parse_args(argv), ("right", "local", "failed", "false")
    jax.config.update("jax_enable_x64", True)
    table = Table(
        "Published problems",
        "Runs that reach the published value, another local minimum, fail honestly, or mislead.",
        ["problems and solver", "precision", *outcomes, "median evaluations"],
    )
    false = 0
    for run in (run for run in RUNS if any(part in run for part in arguments.runs)):
        for dtype in arguments.dtypes:
            found = list(trials(run, np.dtype(dtype).type))
            for name, start, outcome, s in found:
                if outcome != "right" or s.evaluations > 150:
                    status = jd.Status(int(s.status)).name
                    figures = f"{status} at {s.value:.8g} after {s.evaluations}"
                    print(f"{run}, {dtype}: {name}/{start} {outcome}, {figures}", file=sys.stderr)
            counts = Counter(trial.outcome for trial in found)
            median = np.median([trial.solution.evaluations for trial in found])
            table.add(run, dtype, *(str(counts[name]) for name in outcomes), f"{median:g}")
            false += counts["false"]
    print(table)
    return 1 if false else 0


if __name__ == "__main__":
    sys.exit(main())
