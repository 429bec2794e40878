"""The normal equations of many programs that share one sparse W, with the batch on the last axis.

Rows that have no column in common are eliminated together, as one level. After a few levels the
rest is nearly full, and LAPACK factors that core.
"""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxdro._numerics.normal_equations import regularisation, solve_gram

Indices = Int[np.ndarray, "..."]

# Each level adds to the compile time, and a dense method wins on few rows.
_MOST_LEVELS, _LEAST_PIVOTS, _LEAST_ROWS = 6, 4, 33


class _Level(NamedTuple):
    """Entry e joins `rows[e]` to pivot number `owners[e]`. A pivot's entries fill in `pairs`."""

    pivots: Indices
    rows: Indices
    owners: Indices
    pairs: Indices


@dataclasses.dataclass(frozen=True, eq=False)
class Elimination:
    """What depends on the zeros of W alone.

    Attributes:
        entries: The rows and the columns of W's other entries.
        pairs: Those entries that share a column, two by two.
        places: Where each entry of W·Wᵀ is stored. The diagonal is first, and a zero last.
        core: The rows that no level eliminates.
    """

    entries: tuple[Indices, ...]
    pairs: Indices
    places: Int[np.ndarray, "m m"]
    levels: tuple[_Level, ...]
    core: Indices


def plan_elimination(
    pattern: Bool[np.ndarray, "m n"], kept: Bool[np.ndarray, " m"]
) -> Elimination | None:
    """A plan that leaves the `kept` rows in the core, or None where dense products are faster."""
    rows, counts = len(pattern), np.count_nonzero(pattern, axis=0)
    if rows < _LEAST_ROWS or 100 * np.sum(counts**2) > rows**2 * len(counts):
        return None
    return _plan(pattern.astype(bool).tobytes(), kept.tobytes())


def _pairs_within(groups: Indices) -> Int[np.ndarray, "2 pairs"]:
    members = (np.flatnonzero(groups == group) for group in np.unique(groups))
    pairs = [own[np.stack(np.tril_indices(len(own)))] for own in members]
    return np.concatenate([np.zeros((2, 0), int), *pairs], axis=1)


def _independent_rows(linked: np.ndarray, left: np.ndarray, kept: np.ndarray) -> Indices:
    """Greedily, by least degree. A row with many neighbours is cheaper in the dense core."""
    degrees = np.sum(linked & left, 1)
    free, chosen = left & ~kept & (3 * degrees <= left.sum()), []
    for row in np.argsort(degrees, kind="stable"):
        if free[row]:
            chosen.append(row)
            free &= ~linked[row]
    return np.sort(np.array(chosen, int))


# Plans compare by identity, so the cache is what spares a second compilation.
@functools.lru_cache(maxsize=32)
def _plan(pattern_bytes: bytes, kept_bytes: bytes) -> Elimination:
    kept = np.frombuffer(kept_bytes, bool)
    pattern = np.frombuffer(pattern_bytes, bool).reshape(len(kept), -1)
    linked, left, levels = pattern @ pattern.T.astype(float) > 0, np.ones(len(kept), bool), []
    for _ in range(_MOST_LEVELS):
        pivots = _independent_rows(linked, left, kept)
        if len(pivots) < _LEAST_PIVOTS:
            break
        left[pivots] = False
        owners, rows = np.nonzero(linked[pivots] & left)
        levels.append(_Level(pivots, rows, owners, _pairs_within(owners)))
        first, second = rows[levels[-1].pairs]
        linked[first, second] = linked[second, first] = True
    below = np.nonzero(np.tril(linked, -1))
    places = np.full(linked.shape, len(kept) + len(below[0]))
    places[below] = places[below[::-1]] = len(kept) + np.arange(len(below[0]))
    np.fill_diagonal(places, np.arange(len(kept)))
    entries = np.nonzero(pattern)
    return Elimination(
        entries, _pairs_within(entries[1]), places, tuple(levels), np.flatnonzero(left)
    )


class SparseFactors(eqx.Module):
    """W·diag(weights)·Wᵀ + diag(softness) as L·D·Lᵀ over the levels; `root` factors the core."""

    values: Float[Array, "entries 1"]
    curvature: Float[Array, "n batch"]
    pivots: list[Float[Array, "_ batch"]]
    multipliers: list[Float[Array, "_ batch"]]
    root: Float[Array, "batch core core"]
    plan: Elimination = eqx.field(static=True)

    def solve(
        self, force: Float[Array, "batch n"], rhs: Float[Array, "batch m"]
    ) -> tuple[Float[Array, "batch n"], Float[Array, "batch m"]]:
        """Δy and Δλ with Δy/curvature − Wᵀ·Δλ = force and W·Δy + softness·Δλ = rhs."""
        (rows, columns), force = self.plan.entries, force.T
        x = rhs.T.at[rows].add(-self.values * (self.curvature * force)[columns])
        steps = list(zip(self.plan.levels, self.pivots, self.multipliers, strict=True))
        for level, _, multipliers in steps:
            x = x.at[level.rows].add(-multipliers * x[level.pivots[level.owners]])
        core = jax.vmap(solve_gram, (0, 1), 1)(self.root, x[self.plan.core])
        x = x.at[self.plan.core].set(core, unique_indices=True)
        for level, pivots, multipliers in reversed(steps):
            own = (x[level.pivots] / pivots).at[level.owners].add(-multipliers * x[level.rows])
            x = x.at[level.pivots].set(own, unique_indices=True)
        return (self.curvature * force.at[columns].add(self.values * x[rows])).T, x.T


def factor_sparse(
    plan: Elimination,
    matrix: Float[Array, "m n"],
    weights: Float[Array, "batch n"],
    softness: Float[Array, "#batch m"],
) -> SparseFactors:
    """Factor each program's normal equations, regularised like the dense ones."""
    (rows, columns), places, size = plan.entries, plan.places, len(matrix)
    values, weights, (first, second) = matrix[rows, columns][:, None], weights.T, plan.pairs
    share = np.where(first == second, regularisation(size, matrix.dtype), 0)[:, None]
    stored = jnp.zeros_like(weights, shape=(places.max() + 1, weights.shape[1]))
    stored = stored.at[places[rows[first], rows[second]]].add(
        (1 + share) * values[first] * values[second] * weights[columns[first]]
    )
    stored = stored.at[:size].add(softness.T)
    pivots, multipliers = [], []
    for level in plan.levels:
        entries = stored[places[level.rows, level.pivots[level.owners]]]
        pivots.append(stored[level.pivots])
        multipliers.append(entries / pivots[-1][level.owners])
        first, second = level.pairs
        filled = places[level.rows[first], level.rows[second]]
        stored = stored.at[filled].add(-multipliers[-1][first] * entries[second])
    core = jnp.moveaxis(stored[places[np.ix_(plan.core, plan.core)]], -1, 0)
    root = lax.linalg.cholesky(core, symmetrize_input=False)
    return SparseFactors(values, weights, pivots, multipliers, root, plan)
