"""The projections: the point must be feasible, and no exchange of mass may bring it nearer."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxdro as jd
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

_SHAPES = {2: 1, 6: 6, 67: 3}


def _points(rng: np.random.Generator, size: int, dtype: type) -> np.ndarray:
    normal = rng.normal(size=size)
    x = pick(rng, normal, np.round(normal), np.exp(3 * normal), 0 * normal, np.abs(normal) / size)
    x = (x + pick(rng, 0, 0, -5, 1e4)) * 10.0 ** pick(rng, 0, 0, 0, -1, -20, -6, 3, 8, 20)
    x = pick(rng, x, x, x, heavy_tailed(rng, size), at_the_limits(rng, x, dtype))
    x[1:][rng.random(size - 1) < pick(rng, 0, 0, 0.4)] = -np.inf
    return x


def _answer(point: jax.Array) -> dict:
    """A bare array has no status: NaN is its failure."""
    status = jnp.where(jnp.isnan(point).all(), jd.Status.STALLED, jd.Status.SUCCESS)
    return {"status": status, "point": point}


def _draw_bounded(rng: np.random.Generator, size: int, dtype: type) -> dict:
    """Bounds around a feasible point, on a grid so that their sums are exact."""
    x, unit = _points(rng, size, dtype), pick(rng, 1, 1, 2.0**-20, 2.0**20) / 64
    kind = pick(rng, "plain", "plain", "capped", "signed", "one point")
    if kind == "plain":
        return {"kind": kind, "x": x, "lower": np.zeros(size), "upper": np.full(size, np.inf)} | {
            "total": 64 * unit
        }
    if kind == "signed":
        x = x / 2  # Or the answer itself could exceed the greatest float.
    inside = rng.integers(-8 if kind == "signed" else 0, 9, size)
    below, above = rng.choice([0, 1, 5, np.inf], (2, size))
    lower = inside - below if kind == "signed" else np.maximum(inside - below, 0)
    if kind == "one point":
        lower, above = pick(rng, (inside, above), (lower, 0))
    lower, upper = unit * np.where(x > -np.inf, lower, inside), unit * (inside + above)
    return {"kind": kind, "x": x, "lower": lower, "upper": upper, "total": unit * inside.sum()}


def _solve_bounded(problem: Fields) -> dict:
    x, total = problem.x, problem.total
    general = jd.project_simplex(x, lower=problem.lower, upper=problem.upper, total=total)
    # The default bounds are concrete, and take a path of their own.
    plain = jnp.all((problem.lower == 0) & (problem.upper == jnp.inf))
    return _answer(jnp.where(plain, jd.project_simplex(x, total=total), general))


def _differences(x: np.ndarray) -> np.ndarray:
    return np.longdouble(x)[:, None] - x[:, :, None]


def _gains(x: np.ndarray, p: np.ndarray, gives: np.ndarray, takes: np.ndarray) -> np.ndarray:
    """How fast ½‖p − x‖² falls as mass moves from entry i to entry j, where it can."""
    possible = gives[:, :, None] & (takes & (x > -np.inf))[:, None]
    return np.where(possible, _differences(x) - _differences(p), -np.inf)


def _judge_bounded(problem: Fields, answer: Fields, dtype: type) -> Errors:
    p, lower, upper = np.longdouble(answer.point), problem.lower, problem.upper
    allowed = promised(dtype) * np.abs(p).sum(1)
    gains = _gains(problem.x, p, p > lower + allowed[:, None], p < upper - allowed[:, None])
    return {
        "bounds": share(np.maximum(lower - p, p - np.where(problem.x > -np.inf, upper, lower)), 0),
        "sum": share(np.abs(p.sum(1) - problem.total), allowed),
        "direction": share(gains.max((1, 2)), allowed),
    }


def _draw_cut(rng: np.random.Generator, size: int, dtype: type) -> dict:
    x, normal = _points(rng, size, dtype), rng.normal(size=size)
    normal = pick(rng, normal, normal, np.round(normal), np.exp(3 * normal), 0 * normal)
    normal = (normal + pick(rng, 0, 0, 100)) * 10.0 ** pick(rng, 0, 0, -12, 12)
    top, span = normal[x > -np.inf].max(), np.ptp(normal[x > -np.inf])
    depths = {"cut": rng.random(), "thin": 10 ** rng.uniform(-12, -1), "face": 0, "slack": 1}
    kind = pick(rng, "cut", *depths)
    return {"kind": kind, "x": x, "normal": normal, "offset": top - depths[kind] * span}


def _solve_cut(problem: Fields) -> dict:
    return _answer(jd.project_simplex_halfspace(problem.x, problem.normal, problem.offset))


def _judge_cut(problem: Fields, answer: Fields, dtype: type) -> Errors:
    """Each exchange bounds the multiplier from one side, and some multiplier must fit them all."""
    x, p, tolerance = problem.x, answer.point, promised(dtype)
    live, rounding = x > -np.inf, 4 * np.finfo(dtype).eps
    top = np.max(problem.normal, 1, where=live, initial=-np.inf)
    normal = np.where(live, problem.normal - top[:, None], 0)
    slack, allowed = np.vecdot(normal, p) - (problem.offset - top), -tolerance * normal.min(1)
    # The multiplier can be huge, so x and the normal are taken to their rounding.
    depth = np.longdouble(x).max(1, keepdims=True) - x
    room = tolerance + rounding * np.where(live, depth, 0)[:, :, None]
    room = room - _gains(x, p, p > tolerance, live)
    rates = _differences(normal) + rounding * (normal[:, None] + normal[:, :, None])
    least = np.max(room / rates, (1, 2), where=rates < 0, initial=0)
    least = np.where(slack > allowed, 0, least * (1 + 1e-15))
    return {
        "signs": share(np.where(live, -p, np.abs(p)), 0),
        "sum": share(np.abs(p.sum(1) - 1), tolerance),
        "inequality": share(-slack, allowed),
        "direction": share(least[:, None, None] * rates - room + tolerance, tolerance),
    }


FAMILIES = {
    "project_simplex": Family(_SHAPES, _draw_bounded, _solve_bounded, _judge_bounded),
    "project_simplex_halfspace": Family(_SHAPES, _draw_cut, _solve_cut, _judge_cut),
}
