"""`trust_region`: the conditions for a global minimum, or the dual of the lifted problem."""

import functools

import numpy as np
from scipy.special import logsumexp

import jaxdro as jd
from benchmarks.stress.matrices import eigenvalues, eigenvectors, magnitude, symmetric
from benchmarks.stress.trial import Errors, Family, Fields, pick, promised, share


def _draw(smoothed: bool, rng: np.random.Generator, size: int, _: type) -> dict:
    values, vectors, g = eigenvalues(rng, size), eigenvectors(rng, size), rng.normal(size=size)
    kind = pick(rng, "easy", "easy", "hard", "nearly hard", "edge", "flat")
    radius, lowest = pick(rng, 1.0, 10 ** rng.uniform(-4, 4)), values == values[0]
    if kind != "easy":
        g[lowest] *= pick(rng, 0, 10 ** rng.uniform(-18, -2)) if kind != "hard" else 0
    if kind == "edge":
        # The radius at which the case turns hard, or the step turns interior.
        gaps = values - min(values[0], 0)
        g *= np.where(lowest, 1, gaps)
        reach = np.linalg.norm(g[gaps > 0] / gaps[gaps > 0])
        radius = min(reach, 1e4) * (1 + pick(rng, 0, -1, 1) * 10 ** rng.uniform(-16, -2))
    if kind == "flat":
        g, radius = pick(rng, (0 * g, radius), (g, 0.0), (1e-9 * g, radius))
    curvature, length = magnitude(rng), magnitude(rng)
    problem = {
        "kind": kind,
        "hessian": curvature * symmetric(values, vectors),
        "gradient": curvature * length * vectors @ g,
        "radius": length * radius,
    }
    if not smoothed:
        return problem
    t = 10 ** rng.uniform(-9, 0)
    nu, eta = pick(rng, (t * t, t), ((t * curvature * length) ** 2 + 1e-36, t * curvature))
    return problem | {"nu": nu, "eta": eta}


def _solve(smoothed: bool, problem: Fields) -> dict:
    smoothing = jd.Smoothing(1.0, problem.nu, problem.eta) if smoothed else None
    result = jd.trust_region(problem.hessian, problem.gradient, problem.radius, smoothing=smoothing)
    return {name: getattr(result, name) for name in ("status", "value", "step", "multiplier")}


def _judge(smoothed: bool, problem: Fields, answer: Fields, dtype: type) -> Errors:
    hessian, g, radius, step = problem.hessian, problem.gradient, problem.radius, answer.step
    tolerance, (values, vectors) = promised(dtype), np.linalg.eigh(hessian)
    multiplier, length = np.where(radius > 0, answer.multiplier, 0), np.linalg.norm(step, axis=1)
    curvature, curved = np.abs(values).max(1) + multiplier, np.matvec(hessian, step)
    residual = np.linalg.norm(curved + multiplier[:, None] * step + g, axis=1)
    force = curvature * (radius if smoothed else length) + np.linalg.norm(g, axis=1)
    errors = {
        "stationarity": share(np.where(radius > 0, residual, 0), tolerance * force),
        "norm": share(length - radius, tolerance * radius),
        "sign": share(-answer.multiplier, 0),
        "curvature": share((radius > 0) * (-values[:, 0] - multiplier), tolerance * curvature),
    }
    if not smoothed:
        objective = np.vecdot(curved / 2 + g, step)
        allowed = np.maximum(tolerance * force * length, np.finfo(dtype).tiny)
        return errors | {
            "complementarity": share((multiplier > 0) * (radius - length), tolerance * radius),
            "value": share(np.abs(answer.value - objective), allowed),
        }
    soft = -problem.eta * logsumexp(-values / problem.eta[:, None], 1)
    pole = np.maximum(-np.minimum(soft, values[:, 0]), 0)
    gaps = np.maximum(np.column_stack([values, 0 * soft, soft]) + pole[:, None], 0)
    squares = np.column_stack([np.vecmat(g, vectors) ** 2, 2 * problem.nu, 2 * problem.nu])

    def dual(offset: np.ndarray) -> np.ndarray:
        return -(np.sum(squares / (gaps + offset[:, None]), 1) + (pole + offset) * radius**2) / 2

    low, high = np.full_like(pole, -150), np.full_like(pole, 150)
    for _ in range(50):
        middle = (low + high) / 2
        beyond = np.sum(squares / (gaps + np.exp(middle)[:, None]) ** 2, 1) > radius**2
        low, high = np.where(beyond, middle, low), np.where(beyond, high, middle)
    best, allowed = (radius > 0) * dual(np.exp(high)), tolerance * force * radius
    # The dual has a pole, which rounding may put on the wrong side of the multiplier.
    reached = dual(np.maximum(multiplier - pole + tolerance * curvature, 0))
    return errors | {
        "multiplier": share(np.where(radius > 0, best - reached, 0), allowed),
        "value": share(np.abs(answer.value - best), allowed),
    }


_SIZES = {1: 1, 3: 4, 8: 4, 40: 1}
FAMILIES = {
    name: Family(sizes, *(functools.partial(part, smoothed) for part in (_draw, _solve, _judge)))
    for name, sizes, smoothed in (
        ("trust_region", _SIZES, False),
        ("trust_region_large", {100: 1}, False),
        ("trust_region_smoothed", _SIZES, True),
    )
}
