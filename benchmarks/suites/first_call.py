"""The wait for an answer in a fresh process, in units of Optimistix's first call."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix

import jaxdro as jd
from benchmarks.harness import Table, Target, WrongAnswer, duration, require_close
from benchmarks.references.instances import SMPS, core_file

_START = np.array([-1.2, 1.0])
_SETS = {
    "Moments": lambda: jd.Moments(np.zeros(2), mean_radius=0.01, cov_upper=0.01),
    "Samples": lambda: jd.Samples(np.random.default_rng(0).normal(0, 0.05, (50, 2)), jd.KL(0.1)),
    "Box": lambda: jd.Box(np.full(2, -0.05), np.full(2, 0.05)),
}


def run(quick: bool) -> list[Table]:
    rounds = 1 if quick else 3
    table = Table(
        "First calls",
        f"Two variables, outside `jit`. Medians of {rounds} fresh processes, each after one that "
        "times the unit: the first call of Optimistix's BFGS on Rosenbrock's function.",
        ["set", "unit", "first solve", "in units", "another function", "in units",
         "the same one, defined again", "warm"],
    )  # fmt: skip
    for name in list(_SETS)[: 1 if quick else None]:
        laps = [_in_fresh_process("unit") + _in_fresh_process(name) for _ in range(rounds)]
        unit, first, other, same, warm = np.median(laps, axis=0)
        table.add(
            name,
            duration(unit),
            duration(first),
            Target(first / unit, "≤", 12, unit=""),
            duration(other),
            Target(other / unit, "≤", 4, unit=""),
            duration(same),
            Target(1e3 * warm, "≤", 100, unit=" ms"),
        )
    return [table, _command(rounds)] if SMPS.exists() else [table]


def _timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return jax.block_until_ready(call()), time.perf_counter() - start


def _python(*arguments: Any, **variables: str) -> str:
    """Its output. Bytecode is kept, as it is for an installed package."""
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""} | variables
    finished = subprocess.run(
        [sys.executable, *arguments], env=environment, capture_output=True, text=True
    )
    if finished.returncode:
        raise WrongAnswer(finished.stderr.strip().splitlines()[-1])
    return finished.stdout


def _in_fresh_process(name: str) -> list[float]:
    return json.loads(_python("-m", __name__, name))


def _command(rounds: int) -> Table:
    table = Table(
        "`jaxdro solve` on lands",
        "Whole processes, from an empty cache.",
        ["first time", "later", "`import jax` alone"],
    )
    optimum = json.loads((SMPS / "index.json").read_text())["lands"]["optimum"]
    with tempfile.TemporaryDirectory() as cache:

        def solve() -> None:
            command = "-m", "jaxdro", "solve", core_file("lands"), "--json"
            value = json.loads(_python(*command, XDG_CACHE_HOME=cache))["value"]
            require_close("lands", value, optimum, 1e-6 * optimum)

        first, calls = _timed(solve)[1], (solve, lambda: _python("-c", "import jax"))
        laps = [[_timed(call)[1] for call in calls] for _ in range(rounds)]
    later, floor = np.median(laps, axis=0)
    table.add(duration(first), Target(later, "≤", 2.5, unit=" s"), duration(floor))
    return table


def _rosenbrock(x: jax.Array, xi: Any) -> jax.Array:
    a, b = x + xi
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


def _bowl() -> Callable:
    return lambda x, xi: jnp.sum((x - xi - 1) ** 2) + jnp.exp(x[0] * xi[1]) + jnp.sin(x[1])


def _measure(name: str) -> list[float]:
    if name == "unit":
        bfgs = optimistix.BFGS(rtol=1e-8, atol=1e-8)
        x, seconds = _timed(lambda: optimistix.minimise(_rosenbrock, bfgs, _START, 0.0).value)
        require_close("Optimistix's x", x, np.ones(2), 1e-5)
        return [seconds]
    uncertainty = _SETS[name]()

    def solve(objective: Callable) -> float:
        solution, seconds = _timed(lambda: jd.minimize(objective, _START, uncertainty))
        if not solution.success:
            raise WrongAnswer(f"{name}: {solution.message}")
        return seconds

    waits = [solve(objective) for objective in (_rosenbrock, _bowl(), _bowl())]
    return [*waits, statistics.median(solve(_rosenbrock) for _ in range(9))]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.devices()
    print(json.dumps(_measure(sys.argv[1])))
