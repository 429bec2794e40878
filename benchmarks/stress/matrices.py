"""Symmetric matrices with awkward spectra."""

import numpy as np

from benchmarks.stress.trial import pick
from tests.support.spectral import rotation


def eigenvalues(rng: np.random.Generator, size: int) -> np.ndarray:
    """Ascending: spread, repeated, clustered, graded or zero, and of one sign or both."""
    normal = rng.normal(size=size)
    clustered = np.round(normal) + 10 ** rng.uniform(-16, -3) * normal
    graded = normal * 10 ** rng.uniform(-12, 0, size)
    values = pick(rng, normal, normal, normal, np.round(normal), clustered, graded, 0 * normal)
    return np.sort(pick(rng, values, values, np.abs(values)))


def eigenvectors(rng: np.random.Generator, size: int) -> np.ndarray:
    return rotation(rng, size) if rng.random() < 0.8 else rng.permutation(np.eye(size))


def symmetric(values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    product = vectors * values[..., None, :] @ vectors.mT
    return (product + product.mT) / 2


def magnitude(rng: np.random.Generator) -> float:
    return pick(rng, 1.0, 10 ** rng.uniform(-6, 6))
