"""Each set's worst-case value, and the quantity that its radius bounds.

Throughout, `q` holds positive nominal probabilities and `p` the reweighted ones. The divergences
are solved through their one-variable duals and the polytopes by sorting.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import optimize, sparse, special

from benchmarks.references.simplex import project_by_sorting

Vector = Float[np.ndarray, " n"]


class Reference(NamedTuple):
    value: Callable[[Vector, Vector, float], float]
    """Of (losses, q, radius)."""
    usage: Callable[[Vector, Vector, float], float]
    """Of (p, q, radius): at most 1 inside the set."""


def _minimum_over_positives(dual: Callable[[float], float]) -> float:
    # On a log scale, since the minimiser can lie very near zero.
    return optimize.minimize_scalar(
        lambda log: dual(np.exp(log)), bounds=(-35, 8), method="bounded", options={"xatol": 1e-8}
    ).fun


def _kl(losses: Vector, q: Vector, radius: float) -> float:
    regret = losses.max() - losses
    return losses.max() + _minimum_over_positives(
        lambda t: t * (radius + np.log(q @ np.exp(-regret / t)))
    )


def _burg(losses: Vector, q: Vector, radius: float) -> float:
    regret = losses.max() - losses
    return losses.max() + _minimum_over_positives(
        lambda t: t - np.exp(q @ np.log(regret + t) - radius)
    )


def _hellinger(losses: Vector, q: Vector, radius: float) -> float:
    regret = losses.max() - losses
    return losses.max() + _minimum_over_positives(
        lambda t: t - (1 - radius / 2) ** 2 / (q @ (1 / (regret + t)))
    )


def _pearson(losses: Vector, q: Vector, radius: float) -> float:
    regret = losses.max() - losses
    return losses.max() + _minimum_over_positives(
        lambda t: np.sqrt((1 + radius) * (q @ np.maximum(t - regret, 0) ** 2)) - t
    )


def _neyman(losses: Vector, q: Vector, radius: float) -> float:
    regret = losses.max() - losses
    return losses.max() + _minimum_over_positives(
        lambda t: t - (q @ np.sqrt(regret + t)) ** 2 / (1 + radius)
    )


def _fill_worst_first(losses: Vector, capacity: Vector, mass: float) -> float:
    order = np.argsort(-losses)
    room = capacity[order]
    return losses[order] @ np.clip(mass - (np.cumsum(room) - room), 0, room)


def _l1(losses: Vector, q: Vector, radius: float) -> float:
    moved = radius / 2
    return moved * losses.max() + _fill_worst_first(losses, q, 1 - moved)


def _l2(losses: Vector, q: Vector, radius: float) -> float:
    def probs(log_step: float) -> Vector:
        return project_by_sorting(q + np.exp(log_step) * losses)

    # A projection shortens distances, so half of radius/‖losses‖ is a step that stays inside.
    inside = np.log(radius / np.linalg.norm(losses) / 2)
    log_step = optimize.brentq(lambda s: np.linalg.norm(probs(s) - q) - radius, inside, inside + 8)
    return losses @ probs(log_step)


def _linf(losses: Vector, q: Vector, radius: float) -> float:
    floor = np.maximum(q - radius, 0)
    return losses @ floor + _fill_worst_first(losses, q + radius - floor, 1 - floor.sum())


def _cvar(losses: Vector, q: Vector, tail: float) -> float:
    return _fill_worst_first(losses, q / tail, 1)


REFERENCES = {
    "KL": Reference(_kl, lambda p, q, r: special.rel_entr(p, q).sum() / r),
    "Burg": Reference(_burg, lambda p, q, r: special.rel_entr(q, p).sum() / r),
    "Hellinger": Reference(_hellinger, lambda p, q, r: np.sum((p**0.5 - q**0.5) ** 2) / r),
    "PearsonChi2": Reference(_pearson, lambda p, q, r: np.sum((p - q) ** 2 / q) / r),
    "NeymanChi2": Reference(_neyman, lambda p, q, r: np.sum((p - q) ** 2 / p) / r),
    "L1": Reference(_l1, lambda p, q, r: np.abs(p - q).sum() / r),
    "L2": Reference(_l2, lambda p, q, r: np.linalg.norm(p - q) / r),
    "LInf": Reference(_linf, lambda p, q, r: np.abs(p - q).max() / r),
    "CVaR": Reference(_cvar, lambda p, q, tail: np.max(p / q) * tail),
}


def transport_by_highs(
    losses: Vector, weights: Vector, cost: np.ndarray, radius: float, **options: float
) -> tuple[float, float]:
    """The Wasserstein worst case as a linear program in the flows, and the seconds of its solve."""
    sources, targets = np.nonzero(cost < np.inf)
    ones, flows = np.ones(len(sources)), np.arange(len(sources))
    program = {
        "c": -losses[targets],
        "A_ub": cost[sources, targets][None],
        "b_ub": [radius],
        "A_eq": sparse.csr_array((ones, (sources, flows))),
        "b_eq": weights,
    }
    start = time.perf_counter()
    result = optimize.linprog(**program, options=options)
    return -result.fun, time.perf_counter() - start
