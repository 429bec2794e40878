"""Samples of the SMPS instances with a large sparse W, against HiGHS and PIQP."""

import jax

import jaxdro as jd
from benchmarks.harness import Contender, Table, Target, WrongAnswer, duration, time_checked
from benchmarks.references.extensive_form import by_highs, by_piqp
from benchmarks.references.instances import SMPS, core_file
from benchmarks.suites.two_stage import peer, require_success

_HIGHS_SECONDS = 60


def run(quick: bool) -> Table:
    count = 5 if quick else 1000
    table = Table(
        "Sparse two-stage programs",
        f"{count:,} sampled scenarios, one run each. Each peer that finishes must reach jaxdro's "
        f"value, and HiGHS is stopped after {_HIGHS_SECONDS} s.",
        ["instance", "steps", "first call", "jaxdro", "PIQP", "speed-up", "HiGHS", "speed-up"],
    )
    for name in ("20term", "ssn", "storm") if SMPS.exists() else ():
        table.add(name, *_cells(jd.read_smps(core_file(name), samples=count)))
    return table


def _cells(problem: jd.TwoStage) -> list:
    def solve() -> jd.TwoStageSolution:
        return jax.block_until_ready(jd.solve_two_stage(problem))

    contender = Contender("jaxdro", solve, require_success)
    (_, first), (found, ours) = time_checked(contender), time_checked(contender)
    cells: list = [str(found.steps), duration(first), duration(ours)]
    for rival in (lambda: by_piqp(problem), lambda: by_highs(problem, _HIGHS_SECONDS)):
        try:
            seconds = time_checked(peer("a peer", rival, float(found.value)))[1]
            cells += [duration(seconds), Target(seconds / ours, "≥", 2)]
        except TimeoutError:
            cells += [f"over {_HIGHS_SECONDS} s", f"over {_HIGHS_SECONDS / ours:.2g}×"]
        except WrongAnswer as error:
            cells += [str(error), "–"]
    return cells
