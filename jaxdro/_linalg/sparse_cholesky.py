"""The normal equations of many programs that share one sparse W, with the batch on the last axis.

Rows that have no column in common are eliminated together, as one level of the elimination
tree. After a few levels the rest is nearly full, and LAPACK factors that core.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxdro._core import lapack
from jaxdro._linalg.dense_blocks import Triangles
from jaxdro._linalg.gram import pivot_rounding

Indices = Int[np.ndarray, "..."]

# Each level adds to the compile time, and a dense method wins on few rows.
_MOST_LEVELS = 6
_LEAST_PIVOTS = 4
_LEAST_ROWS = 33
# How many operations of a dense product take as long as one with indices.
_DENSE_SPEED = 100
# A row that is linked to more than this share of the others is cheaper in the dense core.
_MOST_NEIGHBOURS = 1 / 3


class _Level(NamedTuple):
    """Entry e joins `rows[e]` to pivot number `owners[e]`. A pivot's entries fill in `pairs`."""

    pivots: Indices
    rows: Indices
    owners: Indices
    pairs: Indices


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """What depends on the zeros of W alone.

    Attributes:
        entries: The rows and the columns of W's other entries.
        pairs: Those entries that share a column, two by two.
        places: Where each entry of W·Wᵀ is stored. The diagonal is first, and a zero last.
        core: The rows that no level eliminates.
        coupled: Those of them that had to be kept, which come last.
    """

    entries: tuple[Indices, ...]
    pairs: Indices
    places: Int[np.ndarray, "m m"]
    levels: tuple[_Level, ...]
    core: Indices
    coupled: Indices


def is_worth_eliminating(rows: int, pattern: Bool[np.ndarray, "m n"] | None = None) -> bool:
    """Whether that beats dense products, or without a pattern, whether it might."""
    if rows < _LEAST_ROWS or pattern is None:
        return rows >= _LEAST_ROWS
    counts = np.count_nonzero(pattern, axis=0)
    return bool(_DENSE_SPEED * np.sum(counts**2) <= rows**2 * len(counts))


def plan_elimination(pattern: Bool[np.ndarray, "m n"], kept: Bool[np.ndarray, " m"]) -> Plan:
    """A plan that leaves the `kept` rows in the core."""
    return _plan(pattern.astype(bool).tobytes(), kept.tobytes())


def _pairs_within(groups: Indices) -> Int[np.ndarray, "2 pairs"]:
    members = (np.flatnonzero(groups == group) for group in np.unique(groups))
    pairs = [own[np.stack(np.tril_indices(len(own)))] for own in members]
    return np.concatenate([np.zeros((2, 0), int), *pairs], axis=1)


def _independent_rows(linked: np.ndarray, left: np.ndarray, kept: np.ndarray) -> Indices:
    """Greedily, by least degree."""
    degrees = np.sum(linked & left, 1)
    free = left & ~kept & (degrees <= _MOST_NEIGHBOURS * left.sum())
    chosen = []
    for row in np.argsort(degrees, kind="stable"):
        if free[row]:
            chosen.append(row)
            free &= ~linked[row]
    return np.sort(np.array(chosen, int))


# Plans compare by identity, so the cache is what spares a second compilation.
@functools.lru_cache(maxsize=32)
def _plan(pattern_bytes: bytes, kept_bytes: bytes) -> Plan:
    kept = np.frombuffer(kept_bytes, bool)
    pattern = np.frombuffer(pattern_bytes, bool).reshape(len(kept), -1)
    linked = pattern @ pattern.T.astype(float) > 0
    left = np.ones(len(kept), bool)
    levels = []
    for _ in range(_MOST_LEVELS):
        pivots = _independent_rows(linked, left, kept)
        if len(pivots) < _LEAST_PIVOTS:
            break
        left[pivots] = False
        owners, rows = np.nonzero(linked[pivots] & left)
        pairs = _pairs_within(owners)
        levels.append(_Level(pivots=pivots, rows=rows, owners=owners, pairs=pairs))
        # Eliminating a pivot links all its neighbours: the fill-in.
        first, second = rows[pairs]
        linked[first, second] = linked[second, first] = True
    below = np.nonzero(np.tril(linked, -1))
    places = np.full(linked.shape, len(kept) + len(below[0]))
    places[below] = places[below[::-1]] = len(kept) + np.arange(len(below[0]))
    np.fill_diagonal(places, np.arange(len(kept)))
    entries = np.nonzero(pattern)
    coupled = np.flatnonzero(kept)
    core = np.append(np.flatnonzero(left & ~kept), coupled)
    fields = {
        "entries": entries,
        "pairs": _pairs_within(entries[1]),
        "places": places,
        "levels": tuple(levels),
        "core": core,
        "coupled": coupled,
    }
    # Wider constants would be cut down if the program is lowered with x64 off.
    narrowed: Any = jax.tree.map(lambda indices: indices.astype(np.int32), fields)
    return Plan(**narrowed)


def _values(plan: Plan, matrix: Array) -> Float[Array, "entries #batch"]:
    return jnp.atleast_2d(matrix[..., *plan.entries]).T


def sparse_times(
    plan: Plan, matrix: Array, vectors: Float[Array, "_ batch"], transposed: bool = False
) -> Float[Array, "_ batch"]:
    """W·vectors or Wᵀ·vectors, for a W with the plan's zeros."""
    into, out_of = plan.entries[::-1] if transposed else plan.entries
    height = matrix.shape[-1] if transposed else matrix.shape[-2]
    total = jnp.zeros_like(vectors, shape=(height, vectors.shape[1]))
    return total.at[into].add(_values(plan, matrix) * vectors[out_of])


class SparseFactors(eqx.Module):
    """W·diag(weights)·Wᵀ + diag(row_diag) as L·D·Lᵀ over the levels; `root` factors the core.

    The system is Δy/weights − Wᵀ·Δλ = column_rhs and W·Δy + row_diag·Δλ = rhs.
    """

    weights: Float[Array, "n batch"]
    pivots: list[Float[Array, "_ batch"]]
    lower: list[Float[Array, "_ batch"]]
    root: Triangles
    coupled_root: Triangles
    plan: Plan = eqx.field(static=True)

    def _solve_core(self, x: Float[Array, "m batch"], transposed: bool) -> Float[Array, "m batch"]:
        core = self.root.solve(x[self.plan.core].T, transposed=transposed)
        return x.at[self.plan.core].set(core.T, unique_indices=True)

    def forward(self, matrix: Array, column_rhs: Array, rhs: Array) -> Float[Array, "batch m"]:
        """The first half of a solve."""
        x = rhs.T - sparse_times(self.plan, matrix, self.weights * column_rhs.T)
        for level, lower in zip(self.plan.levels, self.lower, strict=True):
            x = x.at[level.rows].add(-lower * x[level.pivots[level.owners]])
        return self._solve_core(x, False).T

    def backward(self, matrix: Array, column_rhs: Array, half: Array) -> tuple[Array, Array]:
        """Δy and Δλ, from the first half."""
        x = self._solve_core(half.T, True)
        steps = zip(self.plan.levels, self.pivots, self.lower, strict=True)
        for level, pivots, lower in reversed(list(steps)):
            own = (x[level.pivots] / pivots).at[level.owners].add(-lower * x[level.rows])
            x = x.at[level.pivots].set(own, unique_indices=True)
        dy = self.weights * (column_rhs.T + sparse_times(self.plan, matrix, x, transposed=True))
        return dy.T, x.T


def factor_sparse(
    plan: Plan,
    matrix: Float[Array, "*batch m n"],
    weights: Float[Array, "batch n"],
    row_diag: Float[Array, "#batch m"],
) -> SparseFactors:
    """Factor each program's normal equations, regularised like the dense ones."""
    rows, columns = plan.entries
    places = plan.places
    size = len(plan.places)
    values = _values(plan, matrix)
    weights = weights.T

    # Entry (i, k) is Σⱼ Wᵢⱼ·Wₖⱼ·weightsⱼ. The diagonal gains its rounding, and row_diag.
    first, second = plan.pairs
    share = jnp.asarray(first == second).astype(matrix.dtype)[:, None]
    share *= pivot_rounding(size, matrix.dtype)
    stored = jnp.zeros_like(weights, shape=(places.max() + 1, weights.shape[1]))
    stored = stored.at[places[rows[first], rows[second]]].add(
        (1 + share) * values[first] * values[second] * weights[columns[first]]
    )
    stored = stored.at[:size].add(row_diag.T)

    # Each level's columns of L are its entries over their pivots, and Sᵢₖ −= Lᵢₚ·Sₖₚ.
    pivots = []
    lower = []
    for level in plan.levels:
        entries = stored[places[level.rows, level.pivots[level.owners]]]
        pivots.append(stored[level.pivots])
        lower.append(entries / pivots[-1][level.owners])
        first, second = level.pairs
        filled = places[level.rows[first], level.rows[second]]
        stored = stored.at[filled].add(-lower[-1][first] * entries[second])
    core = jnp.moveaxis(stored[places[np.ix_(plan.core, plan.core)]], -1, 0)
    root = lapack.cholesky(core)
    first_coupled = len(plan.core) - len(plan.coupled)
    return SparseFactors(
        weights=weights,
        pivots=pivots,
        lower=lower,
        root=Triangles(root),
        coupled_root=Triangles(root[:, first_coupled:, first_coupled:]),
        plan=plan,
    )
