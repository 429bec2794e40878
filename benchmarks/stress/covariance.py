"""`worst_case_covariance`: the matrix must lie between the bounds and meet the dual's value."""

import functools

import numpy as np
from scipy.special import expit

import jaxdro as jd
from benchmarks.stress.matrices import eigenvalues, eigenvectors, magnitude, symmetric
from benchmarks.stress.trial import Errors, Family, Fields, pick, promised, share


def _draw(smoothed: bool, rng: np.random.Generator, shape: tuple[int, bool], _: type) -> dict:
    size, full = shape
    basis, price, unit = eigenvectors(rng, size), magnitude(rng), magnitude(rng)

    def semidefinite() -> np.ndarray:
        values = unit * np.abs(rng.permutation(eigenvalues(rng, size)))
        return symmetric(values, pick(rng, basis, eigenvectors(rng, size))) if full else values

    lower = pick(rng, 0, 1, 1) * semidefinite()
    problem = {
        "kind": "full" if full else "diagonal",
        "curvature": price * symmetric(eigenvalues(rng, size), basis),
        "lower": lower,
        "upper": lower + pick(rng, 1, 1, 1e-4) * semidefinite(),
    }
    return problem | ({"tau": price * unit * 10 ** rng.uniform(-9, 2)} if smoothed else {})


def _solve(smoothed: bool, problem: Fields) -> dict:
    smoothing = jd.Smoothing(problem.tau, 1.0, 1.0) if smoothed else None
    bounds = problem.lower, problem.upper
    result = jd.worst_case_covariance(problem.curvature, *bounds, smoothing=smoothing)
    return {"status": result.status, "value": result.value, "cov": result.cov}


def _judge(smoothed: bool, problem: Fields, answer: Fields, dtype: type) -> Errors:
    c, cov, tolerance = problem.curvature, np.nan_to_num(answer.cov), promised(dtype)
    size, full = c.shape[-1], problem.lower.ndim == 3
    lower, upper = (
        b if full else b[:, None] * np.eye(size) for b in (problem.lower, problem.upper)
    )
    tau = problem.tau if smoothed else np.zeros(len(c))
    extent = np.linalg.norm(upper, axis=(1, 2))
    scale = np.linalg.norm(c, axis=(1, 2)) * extent
    spreads, axes = np.linalg.eigh(upper - lower)

    def solution(widening: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        root = symmetric(np.sqrt(np.maximum(spreads + widening[:, None], 0)), axes)
        values, vectors = np.linalg.eigh(root @ c @ root)
        ratios = values / tau[:, None]
        heights = tau[:, None] * np.logaddexp(0, ratios) if smoothed else np.maximum(values, 0)
        value = (np.sum(c * lower, (1, 2)) + heights.sum(1)) / 2
        return value, lower + symmetric(expit(ratios), root @ vectors)

    # At a singular spread the value has a square root's slope, so the manual's ties matter.
    tie = 16 * np.finfo(dtype).eps * extent * full
    values, covs = zip(*(solution(side * tie) for side in (0, -1, 1)), strict=True)
    least, most = np.min(values, 0), np.max(values, 0)
    attained, entropy = np.sum(c * cov, (1, 2)) / 2, tau * size * np.log(2) / 2
    allowed = tolerance * (scale + entropy)
    margin = np.minimum(*(np.linalg.eigvalsh(x)[:, 0] for x in (cov - lower, upper - cov)))
    errors = {
        "bounds": share(-margin, tolerance * extent),
        "value": share(np.maximum(least - answer.value, answer.value - most), allowed),
        "objective": share(np.abs(answer.value - entropy / 2 - attained) - entropy / 2, allowed),
    }
    if smoothed:
        # The maximiser is unique, and its condition number is scale/tau.
        distance = np.abs(cov - covs[0]).max((1, 2))
        errors["maximiser"] = share(distance, tolerance * extent * (1 + scale / tau))
    return errors | {"entries": share(np.abs(answer.cov - cov), 0)}


FAMILIES = {
    name: Family(
        {(2, True): 3, (6, True): 3, (6, False): 3, (30, True): 1},
        *(functools.partial(part, smoothed) for part in (_draw, _solve, _judge)),
    )
    for name, smoothed in (
        ("worst_case_covariance", False),
        ("worst_case_covariance_smoothed", True),
    )
}
