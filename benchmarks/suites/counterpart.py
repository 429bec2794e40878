"""Robust linear programs beside RSOME."""

import time

import jax
import numpy as np
from rsome import norm, ro

import jaxdro as jd
from benchmarks.harness import (
    Contender,
    Table,
    Target,
    WrongAnswer,
    compiled,
    duration,
    race,
    require_close,
    time_checked,
)
from tests.support import classical


def run(quick: bool) -> list[Table]:
    table = Table(
        "Robust portfolios",
        "The portfolio of Bertsimas and Sim, once compiled. A batch has budgets from 0 to 10. "
        "RSOME's time is that of stating and solving each, with its default solver, HiGHS.",
        ["assets", "portfolios", "jaxdro", "RSOME", "speed-up", "compile"],
    )
    for assets in (20,) if quick else (20, 150):
        for budgets in (np.array([5.0]), np.linspace(0, 10, 20 if quick else 1000)):
            _portfolios(table, assets, budgets)
    return [table] if quick else [table, _inventory()]


def _by_rsome(assets: int, budget: float) -> float:
    (means, deviations), model = classical.stocks(assets), ro.Model()
    weights, shocks = model.dvar(assets), model.rvar(assets)
    within = norm(shocks, np.inf) <= 1, norm(shocks, 1) <= budget
    model.maxmin((means + deviations * shocks) @ weights, within)
    model.st(weights.sum() == 1, weights >= 0)
    model.solve(display=False)
    return -model.get()


def _portfolios(table: Table, assets: int, budgets: np.ndarray) -> None:
    def theirs() -> np.ndarray:
        return np.array([_by_rsome(assets, budget) for budget in budgets])

    def solve(budget: jax.Array) -> jax.Array:
        found = jd.minimize(**classical.portfolio(budget, assets), solver=jd.Counterpart())
        return found.value + jax.numpy.where(found.success, 0, np.nan)

    def check(values: np.ndarray) -> None:
        require_close("the values", np.ravel(values), expected, 1e-6)

    start = time.perf_counter()
    expected = theirs()
    loop_seconds = time.perf_counter() - start
    alone = len(budgets) == 1
    ours = compiled("jaxdro", solve if alone else jax.vmap(solve), budgets.squeeze(), check=check)
    if alone:
        seconds = race([ours, Contender("RSOME", theirs, check)], rounds=5)
    else:
        seconds = [time_checked(ours)[1], loop_seconds]
    ratio = seconds[1] / seconds[0]
    table.add(
        str(assets),
        f"{len(budgets):,}",
        *map(duration, seconds),
        f"{ratio:.2g}×" if alone else Target(ratio, "≥", 20),
        duration(ours.compile_seconds),
    )


def _inventory() -> Table:
    table = Table(
        "An inventory with affine rules",
        "900 variables and 196 robust rows over a box of 24 demands, outside `jit`.",
        ["first call", "later", "steps"],
    )
    problem, seconds = classical.inventory(), []
    jax.clear_caches()
    for _ in range(2):
        start = time.perf_counter()
        found = jax.block_until_ready(jd.minimize(**problem, solver=jd.Counterpart()))
        seconds.append(time.perf_counter() - start)
        if not found.success:
            raise WrongAnswer(found.message)
        require_close("the cost", found.value, classical.LEAST_COST, 1e-4)
    table.add(Target(seconds[0], "≤", 60, unit=" s"), duration(seconds[1]), str(found.steps))
    return table
