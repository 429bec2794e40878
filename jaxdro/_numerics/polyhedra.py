"""Whether {u : normals·u ≤ bounds} is empty or unbounded, on the host and without compiling.

Both are least-squares problems in weights of the rows that are at least 0 (Lawson and Hanson). Only
a proof that has been checked is reported.
"""

import numpy as np

# A sum counts as 0 below this share of its terms. A margin must exceed so many roundings.
_CANCELLED = 1e-10
_ROUNDINGS = 64
# Of geometric scaling, which need only be right to a small factor.
_SWEEPS = 12


def _balanced(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The matrix free of units, by geometric means; and the factors of its rows and columns."""
    filled = matrix != 0
    columns = np.zeros(matrix.shape[1])
    logs = np.log(np.where(filled, np.abs(matrix), 1), dtype=float)
    for _ in range(_SWEEPS):
        rows = -np.sum(logs + columns, 1, where=filled) / np.maximum(filled.sum(1), 1)
        columns = -np.sum(logs + rows[:, None], 0, where=filled) / np.maximum(filled.sum(0), 1)
    matrix = matrix * np.exp(columns)
    rows = 1 / np.where(filled.any(1), np.abs(matrix).max(1), 1)
    return matrix * rows[:, None], rows, np.exp(columns)


def _nearest_combination(vectors: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Weights of at least 0, or zeros if none were found."""
    # Imported here, since that takes a third of a second.
    from scipy.optimize import nnls

    try:
        weights, _ = nnls(vectors.T, target)
    except RuntimeError:
        return np.zeros(len(vectors))
    return weights


def conflicting_rows(
    normals: np.ndarray, bounds: np.ndarray, eps: float
) -> tuple[np.ndarray, np.ndarray]:
    """Rows that no u meets together, though their numbers be off by `eps`. Else none, and a u.

    By Farkas's lemma, the set is empty just if some y ≥ 0 has yᵀ·[normals, bounds] = (0, −1). If
    the nearest such combination is (r, ρ) instead, then u = −r/(1 + ρ) lies in the set.
    """
    none = np.zeros(0, int)
    origin = np.zeros(normals.shape[1])
    if np.all(bounds >= 0):
        return none, origin
    normals, rows, columns = _balanced(normals)
    unit = np.max(-bounds * rows)
    both = np.column_stack([normals, bounds * rows / unit])
    both /= np.maximum(np.abs(both[:, -1:]), 1)
    weights = _nearest_combination(both, np.append(origin, -1))
    weights *= weights > _CANCELLED * weights.max()
    total = weights @ both
    normal = total[:-1]
    bound = total[-1]
    terms = weights @ np.abs(both)
    cancels = np.all(np.abs(normal) <= _CANCELLED * terms[:-1])
    if cancels and -bound > _ROUNDINGS * eps * terms[-1]:
        return np.flatnonzero(weights), origin
    inside = -normal / max(1 + bound, _CANCELLED)
    return none, inside * unit * columns


def unbounded_direction(normals: np.ndarray) -> np.ndarray | None:
    """A d other than 0 with normals·d ≤ 0, with a greatest entry of 1."""
    normals, _, columns = _balanced(np.vstack([normals, np.zeros(normals.shape[1])]))
    # A bounded set's normals span the space, and cancel under weights that are all above 0.
    residual = -(1 + _nearest_combination(normals, -normals.sum(0))) @ normals
    flattest = np.linalg.svd(normals, full_matrices=len(normals) < len(columns)).Vh[-1]
    for ray in (residual, flattest):
        ray = ray * (np.abs(ray) > _CANCELLED * np.abs(ray).max())
        if ray.any() and np.all(normals @ ray <= _CANCELLED * (np.abs(normals) @ np.abs(ray))):
            return ray * columns / np.abs(ray * columns).max()
    return None
