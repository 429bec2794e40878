"""`worst_case`: the weights must lie in the set, and they and the value must meet a dual bound."""

import functools

import numpy as np

import jaxdro as jd
from benchmarks.references import duals
from benchmarks.stress.trial import (
    Errors,
    Family,
    Fields,
    at_the_limits,
    heavy_tailed,
    pick,
    promised,
    share,
)
from tests.support.reweighting import BALLS, PENALTIES, OwnKL, OwnPearson, awkward_sample

# Entries, and whether there are weights and a mask. From 64 entries on, the sums are fused.
_SHAPES = {(5, True): 6, (67, True): 3, (200, False): 1, (1000, False): 1}
_BUILT_IN = {OwnKL: jd.KL, OwnPearson: jd.PearsonChi2}


def _sample(rng: np.random.Generator, size: int, weighted: bool, dtype: type) -> dict:
    losses, weights = awkward_sample(rng, size)
    kind = pick(rng, "plain", "plain", "masked" if weighted else "plain", "nearly tied")
    kind = pick(rng, kind, kind, kind, "heavy tails", "extreme")
    if kind == "heavy tails":
        losses = heavy_tailed(rng, size)
    if kind == "extreme":
        losses = at_the_limits(rng, losses, dtype)
    if kind == "nearly tied":
        losses = pick(rng, losses[0], np.where(rng.random(size) < 0.5, losses.max(), losses))
        losses = losses * (1 + pick(rng, 0, 1e-15, 1e-7, 1e-4) * rng.normal(size=size))
    if not weighted:
        return {"kind": kind, "losses": losses}
    where = (rng.random(size) < (rng.random() if kind == "masked" else 1)) | (np.arange(size) == 0)
    weights = weights * pick(rng, 1, 1, 1e-12, 1e12)
    losses = np.where(where, losses, np.nan)
    return {"kind": kind, "losses": losses, "weights": weights, "where": where}


def _radius(rng: np.random.Generator) -> float:
    usual, wide = 10 ** rng.uniform(-3, 1), 10 ** rng.uniform(-14, 6)
    return pick(rng, usual, usual, usual, wide, wide, pick(rng, 0.0, 0.5, 1.0, 2.0, 1e30))


def _transport(rng: np.random.Generator, size: int) -> dict:
    """On a line, with a convex cost of the shift, the best plan for given weights is known."""
    places = np.sort(pick(rng, rng.normal(size=size), rng.integers(0, 4, size) / 2))
    shift = places - places[:, None]
    cost = np.abs(shift) ** pick(rng, 1, 2) * np.where(shift > 0, pick(rng, 0, 1, 1, 8), 1)
    cost = np.where(np.abs(shift) <= pick(rng, 0.6, np.inf, np.inf), cost, np.inf)
    on_line = rng.random() < 0.7
    if not on_line:
        cost = rng.lognormal(sigma=pick(rng, 1, 4), size=cost.shape) * (1 - np.eye(size))
    radius, toll, unit = _radius(rng), pick(rng, 0, 0, 0, 1), pick(rng, 1, 1, 2.0**-30, 2.0**20)
    short = toll > 0 and rng.random() < 0.2
    radius = 0.99 * rng.random() if short else radius + 1.01 * toll
    expected = jd.Status.INFEASIBLE if short else jd.Status.SUCCESS
    cost = unit * (cost + toll)
    return {"size": unit * radius, "cost": cost, "on_line": on_line, "expected": expected}


def _draw(kind: type, rng: np.random.Generator, shape: tuple[int, bool], dtype: type) -> dict:
    problem, size = _sample(rng, *shape, dtype), shape[0]
    if kind is jd.Wasserstein:
        return problem | _transport(rng, size)
    if kind is jd.Spectral:
        rises = rng.lognormal(size=size) * (rng.random(size) < pick(rng, 0, 0.1, 1))
        rises[pick(rng, 0, size // 2, -1)] = 1
        spectrum = pick(rng, np.cumsum(rises), np.exp(np.linspace(-40 * rng.random(), 0, size)))
        return problem | {"spectrum": spectrum / spectrum.sum()}
    if kind is jd.CVaR:
        tail = pick(rng, 1 / (1 + _radius(rng)), rng.integers(1, size + 1) / size)
        return problem | {"tail": tail, "mean_weight": pick(rng, 0.0, 0.0, rng.random(), 1.0)}
    if kind in PENALTIES:
        span = np.longdouble(np.nanmax(problem["losses"])) - np.nanmin(problem["losses"])
        strength = float(min(span * min(_radius(rng), 1e7), np.finfo(dtype).max))
        return problem | {"size": strength * (strength >= np.finfo(dtype).tiny)}
    return problem | {"size": _radius(rng)}


def _solve(kind: type, problem: Fields) -> dict:
    if kind is jd.CVaR:
        ambiguity = kind(tail=problem.tail, mean_weight=problem.mean_weight)
    else:
        fields = vars(problem)
        ambiguity = kind(*(fields[name] for name in ("size", "cost", "spectrum") if name in fields))
    nominal = {name: getattr(problem, name, None) for name in ("weights", "where")}
    result = jd.worst_case(problem.losses, ambiguity, **nominal)
    return {"status": result.status, "value": result.value, "probs": result.probs}


def _plan_cost(p: np.ndarray, q: np.ndarray, cost: np.ndarray, slack: float) -> np.ndarray:
    """The cost of the monotone plan from q to p, with each flow lessened by `slack`."""
    sent, received = np.cumsum(q, 1)[:, :, None], np.cumsum(p, 1)[:, None]
    flows = np.minimum(sent, received) - np.maximum(sent - q[:, :, None], received - p[:, None])
    return np.sum(np.where(flows > slack, (flows - slack) * cost, 0), (1, 2))


def _judge(kind: type, problem: Fields, answer: Fields, dtype: type) -> Errors:
    tolerance, kind = promised(dtype), _BUILT_IN.get(kind, kind)
    exists = getattr(problem, "where", np.ones(problem.losses.shape, bool))
    q = np.longdouble(exists * getattr(problem, "weights", 1))
    q, p = q / q.sum(1, keepdims=True), np.longdouble(answer.probs)
    top, bottom = (np.longdouble(end(problem.losses, 1)) for end in (np.nanmax, np.nanmin))
    # An entry with the least loss and no weight gets no mass, so it stands for a missing one.
    c = np.longdouble(np.where(exists, problem.losses, bottom[:, None])) - top[:, None]
    # XLA takes a subnormal number for 0.
    slack = tolerance * (top - bottom) + 4 * np.finfo(dtype).tiny
    attained = np.vecdot(p, c) / p.sum(1)
    if kind is jd.Wasserstein:
        cost = np.where(exists[:, None], problem.cost, np.inf)
        bound = duals.transport_bound(problem.size, c, q, cost)
        spent = np.where(problem.on_line, _plan_cost(p, q, problem.cost, tolerance), 0)
        outside = share(spent - problem.size, tolerance * problem.size)
    elif kind is jd.Spectral:
        bound = duals.distorted_mean(c, q, problem.spectrum)
        order = np.argsort(np.where(p > 0, -p / q, 0), 1)
        held, levels = (np.cumsum(np.take_along_axis(x, order, 1), 1) for x in (p, q))
        outside = share(held - duals.top_mass(levels, problem.spectrum), tolerance)
    elif kind is jd.CVaR:
        mixed, tail = problem.mean_weight, problem.tail
        bound = mixed * np.vecdot(q, c) + (1 - mixed) * duals.dual_bound(kind, 1 / tail - 1, c, q)
        least, most = (q * ratio[:, None] for ratio in (mixed, mixed + (1 - mixed) / tail))
        outside = share(np.maximum(least - p, p - most), tolerance * most)
    elif kind in PENALTIES:
        bound = duals.penalised_bound(kind, problem.size, c, q)
        distance = duals.distance(kind.ball, p, q)
        # Rounding p alone has a divergence, which constant losses would leave no room for.
        attained -= problem.size * np.maximum(distance - 4 * np.finfo(dtype).eps, 0) ** 2
        outside = np.where(np.isfinite(distance), 0, np.inf)
    else:
        bound = duals.dual_bound(kind, problem.size, c, q)
        allowed = np.sqrt(problem.size) if kind in duals.SMOOTH else problem.size
        # The manual bounds what an excess distance adds to the value, so p may first retreat
        # towards q by that much.
        retreat = np.fmin(slack / np.abs(attained - np.vecdot(q, c)), 100 * tolerance)
        distance = duals.distance(kind, p + (kind in duals.SMOOTH) * retreat[:, None] * (q - p), q)
        outside = share(distance - allowed, tolerance * (1 + allowed))
    last_digit = np.spacing(np.abs(answer.value / 2).astype(dtype)) * 2
    return {
        "signs": share(np.where(exists, -p, np.abs(p)), 0),
        "mass": share(np.abs(p.sum(1) - 1), tolerance),
        "distance": outside,
        "weights": share(np.abs(bound - attained), slack),
        "value": share(np.abs(bound - (np.longdouble(answer.value) - top)), slack + last_digit),
    }


FAMILIES = {
    kind.__name__.replace("Own", "Phi"): Family(
        {(5, True): 6, (24, True): 3, (40, False): 1} if kind is jd.Wasserstein else _SHAPES,
        *(functools.partial(part, kind) for part in (_draw, _solve, _judge)),
    )
    for kind in [*BALLS, jd.CVaR, jd.Wasserstein, jd.Spectral, *PENALTIES, *_BUILT_IN]
}
