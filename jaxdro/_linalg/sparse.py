"""A matrix that is a list of its entries. SciPy factors its Newton system, on the host."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int32

from jaxdro._core.context import holding
from jaxdro._linalg.matrix import Hessian, Matrix, Solve
from jaxdro._trace.host.callback import call_host

# Mixing a cone's rows takes a vector for each row of the largest cone.
_MOST_MIXED = 5 * 10**7


class ConeRows(NamedTuple):
    """So many `copies` of a cone with `size` rows, from the row `first`."""

    first: int
    size: int
    copies: int


def cone_leaders(rows: int, cones: tuple[ConeRows, ...]) -> np.ndarray:
    """For each row, the first of its cone. A row in none of these leads itself."""
    leaders = np.arange(rows)
    for first, size, copies in cones:
        leaders[first : first + size * copies] = first + size * np.arange(copies).repeat(size)
    return leaders


class Sparse(Matrix):
    """Entries at the same place add up.

    Attributes:
        cones: The groups of rows that may be mixed.
    """

    values: Float[Array, " entries"]
    rows: Int32[Array, " entries"]
    columns: Int32[Array, " entries"]
    shape: tuple[int, int] = eqx.field(static=True)
    cones: tuple[ConeRows, ...] = eqx.field(static=True, default=())

    @property
    def dtype(self) -> np.dtype:
        """That of the values."""
        return self.values.dtype

    @property
    def ndim(self) -> int:
        """As an array's."""
        return 2

    def __matmul__(self, x: Array) -> Array:
        terms = self.values * x[..., self.columns]
        return jnp.zeros((*x.shape[:-1], self.shape[0]), terms.dtype).at[..., self.rows].add(terms)

    def __rmatmul__(self, y: Array) -> Array:
        return Sparse(self.values, self.columns, self.rows, self.shape[::-1]) @ y

    def __abs__(self) -> Self:
        return dataclasses.replace(self, values=jnp.abs(self.values))

    def dense(self) -> Float[Array, "m n"]:
        """With all its zeros."""
        return jnp.zeros(self.shape, self.dtype).at[self.rows, self.columns].add(self.values)

    def to_scipy(self) -> Any:
        """In float64. The numbers must be concrete."""
        from scipy import sparse

        places = np.asarray(self.rows), np.asarray(self.columns)
        return sparse.csr_array((np.asarray(self.values, np.float64), places), self.shape)

    def factor(self, hessian: Hessian, column_diag: Array, row_diag: Array) -> Solve:
        """At the first solve."""
        return _Mixed(None, self).factor(hessian, column_diag, row_diag)

    def with_rows(self, transform: Callable[[Array], Array]) -> Any:
        """The transform mixes only the rows of a cone, so one vector probes a row of every cone."""
        count = self.shape[0]
        firsts = cone_leaders(count, self.cones)
        sizes = np.bincount(firsts)[firsts]
        if sizes.max(initial=1) * count > _MOST_MIXED:
            return dataclasses.replace(self, values=self.values * jnp.nan)
        probes = np.arange(count) - firsts == np.arange(sizes.max(initial=1))[:, None]
        images = jax.vmap(transform)(jnp.asarray(probes, self.dtype))
        places, rows = np.nonzero(np.arange(len(probes))[:, None] < sizes)
        columns = firsts[rows] + places
        mixing = Sparse(
            images[places, rows], jnp.asarray(rows), jnp.asarray(columns), (count, count)
        )
        return _Mixed(mixing, self)


def from_scipy(matrix: Any, dtype: np.dtype) -> Sparse:
    """With NumPy's arrays."""
    entries = matrix.tocoo()
    rows, columns = (index.astype(np.int32) for index in (entries.row, entries.col))
    return Sparse(entries.data.astype(dtype), rows, columns, entries.shape)


class SparseHessian(Hessian):
    """`quadratic` is a symmetric `Sparse`, or None."""

    quadratic: Any

    def __matmul__(self, x: Array) -> Array:
        return jnp.zeros_like(x) if self.quadratic is None else self.quadratic @ x

    def __abs__(self) -> Self:
        return self if self.quadratic is None else type(self)(abs(self.quadratic))

    def diagonal(self) -> Array | float:
        """Of `quadratic`."""
        own = self.quadratic
        if own is None:
            return 0.0
        on_diagonal = jnp.where(own.rows == own.columns, own.values, 0)
        return jnp.zeros(own.shape[0], own.dtype).at[own.rows].add(on_diagonal)


class _Mixed(Matrix):
    """mixing·matrix."""

    mixing: Sparse | None
    matrix: Sparse

    def __matmul__(self, x: Array) -> Array:
        return self.matrix @ x if self.mixing is None else self.mixing @ (self.matrix @ x)

    def __rmatmul__(self, y: Array) -> Array:
        return (y if self.mixing is None else y @ self.mixing) @ self.matrix

    def factor(self, hessian: Hessian, column_diag: Array, row_diag: Array) -> Solve:
        system = _System(
            jacobian=self, quadratic=hessian.quadratic, column_diag=column_diag, row_diag=row_diag
        )

        def solve(*rhs: Array) -> tuple[Array, Array]:
            return call_host(_solve, jax.eval_shape(lambda: rhs), system, *rhs)

        return solve


class _System(NamedTuple):
    jacobian: _Mixed
    quadratic: Any
    column_diag: Any
    row_diag: Any


@dataclasses.dataclass
class _LastFactors:
    """The leaves of the last system that was factored, and the solve with it."""

    numbers: list[np.ndarray] = dataclasses.field(default_factory=list)
    solve: Callable[[np.ndarray], np.ndarray] | None = None


_last: ContextVar[_LastFactors | None] = ContextVar("last factors", default=None)


@contextlib.contextmanager
def keeping_factors() -> Iterator[None]:
    """Within this, solves with the same system share its factors."""
    with holding(_last, _LastFactors()):
        yield


def symmetric_lu(matrix: Any) -> Any:
    """SuperLU's factors with pivots from the diagonal, by minimum degree; or None if singular."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    try:
        return splu(sparse.csc_matrix(matrix), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    except RuntimeError:
        return None


def _factored(system: _System) -> Callable[[np.ndarray], np.ndarray]:
    """[[H + diag(column_diag), Jᵀ], [J, −diag(row_diag)]], scaled to entries of at most 1."""
    from scipy import sparse

    mixing = system.jacobian.mixing
    jacobian = system.jacobian.matrix.to_scipy()
    jacobian = jacobian if mixing is None else mixing.to_scipy() @ jacobian
    corner = sparse.diags_array(system.column_diag.astype(np.float64))
    if system.quadratic is not None:
        corner = corner + system.quadratic.to_scipy()
    lower_corner = sparse.diags_array(-system.row_diag.astype(np.float64))
    whole = sparse.block_array([[corner, jacobian.T], [jacobian, lower_corner]], format="csc")
    if not np.isfinite(whole.data).all():
        return lambda rhs: rhs * np.nan
    scale = abs(whole).max(axis=0).toarray().ravel() ** -0.5
    # The system is quasi-definite, so the diagonal gives the pivots in any order. Others would
    # fill it in, and take twenty times as long.
    factors = symmetric_lu(whole * scale * scale[:, None])
    if factors is None:
        return lambda rhs: rhs * np.nan
    return lambda rhs: scale * factors.solve(scale * rhs)


def _solve(system: _System, column_rhs: np.ndarray, row_rhs: np.ndarray) -> tuple:
    last = _last.get() or _LastFactors()
    numbers = jax.tree.leaves(system)

    def is_same(a: np.ndarray, b: np.ndarray) -> bool:
        return a is b or np.array_equal(a, b)

    is_known = len(last.numbers) == len(numbers) and all(map(is_same, last.numbers, numbers))
    if last.solve is None or not is_known:
        last.solve = None  # Before the next factors take as much memory again.
        last.numbers = numbers
        last.solve = _factored(system)
    step = last.solve(np.concatenate([column_rhs, row_rhs])).astype(column_rhs.dtype)
    return step[: len(column_rhs)], -step[len(column_rhs) :]
