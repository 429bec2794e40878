"""The SMPS instances with the most scenarios, in full, if they lie beside the checkout."""

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor

import jax

import jaxdro as jd
from benchmarks.harness import Contender, Table, Target, duration, require_close, time_checked
from benchmarks.references.instances import SMPS, core_file
from benchmarks.suites.two_stage import require_success

# The published optimum, and how exactly it is known.
_OPTIMA = {"gbd": (1655.628, 5e-4), "lands3": (225.62, 1e-2)}
_CHUNK = 2048


def run(quick: bool) -> Table:
    table = Table(
        "Two-stage programs in full",
        f"One call each in a new process, with chunks of {_CHUNK:,}. The time includes compiling, "
        "and the memory is the process's peak.",
        ["instance", "scenarios", "value", "steps", "time", "memory"],
    )
    for name in _OPTIMA if SMPS.exists() else ():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            *cells, gigabytes = process.submit(_solve, name, 5000 if quick else None).result()
        table.add(name, *cells, Target(gigabytes, "≤", 8, unit=" GB"))
    return table


def _solve(name: str, samples: int | None) -> tuple:
    jax.config.update("jax_enable_x64", True)
    problem = jd.read_smps(core_file(name), samples=samples)

    def check(solution: jd.TwoStageSolution) -> None:
        require_success(solution)
        if samples is None:
            require_close("the value", solution.value, *_OPTIMA[name])

    def solve() -> jd.TwoStageSolution:
        return jax.block_until_ready(jd.solve_two_stage(problem, chunk_size=_CHUNK))

    found, seconds = time_checked(Contender(name, solve, check))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    cells = f"{problem.scenario_count:,}", f"{found.value:.6f}", str(found.steps)
    return *cells, duration(seconds), peak
