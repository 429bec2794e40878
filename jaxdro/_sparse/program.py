"""A quadratic program twice: as JAX functions to differentiate, and as matrices to solve with."""

import dataclasses
from typing import Any, NamedTuple, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxdro._convex.limits import Entries, Limits, Rows
from jaxdro._convex.program import Local, Point, Program
from jaxdro._convex.quadratic import quadratic_lagrangian, quadratic_local
from jaxdro._convex.scales import GEOMETRIC_SWEEPS, RUIZ_SWEEPS
from jaxdro._core.arrays import Scalar, Vector, join
from jaxdro._linalg.dense import Method, whole
from jaxdro._linalg.sparse import ConeRows, Sparse, SparseHessian, cone_leaders, from_scipy
from jaxdro._trace.functions import Traced
from jaxdro._trace.host.jacobian import sparse_jacobian


class OperatorProgram(Program):
    """The objective is 0 at 0, and has the gradient `gradient(x)` + ridge·x. The rows are linear.

    `c` is the gradient at 0.
    """

    c: Vector
    gradient: Traced
    rows: Traced
    ridge: Scalar

    def objective(self, x: Vector) -> Scalar:
        """The mean of the gradients at both ends is exact for a quadratic."""
        return (self.c + self.gradient(x) + self.ridge * x) @ x / 2

    def lagrangian(self, x: Vector, multipliers: Rows) -> Scalar:
        """By the functions."""
        return self.objective(x) - multipliers @ self.rows(x)

    def value(self, point: Point) -> Scalar:
        """By the functions."""
        return self.objective(point.x)

    def fixed_multipliers(self, point: Point) -> Entries:
        """By the Lagrangian's gradient."""
        on_rows = self.limits.of_rows(point.multipliers(self.limits))
        reduced = jax.grad(self.lagrangian)(point.x, on_rows)
        return jnp.where(self.limits.fixed, join(reduced, point.eq), 0)

    def _needs_matrices(self, *_: object) -> NoReturn:
        raise NotImplementedError("Only the assembled program has matrices.")

    evaluate = units = without_objective = _needs_matrices  # type: ignore[assignment]


class SparseProgram(Program):
    """f = cᵀx + ½xᵀQx, and rows = matrix·x. `unit` equilibrates the matrix."""

    c: Vector
    hessian: SparseHessian
    matrix: Sparse
    unit: Entries

    @property
    def is_linear(self) -> bool:
        """Whether there is no quadratic term."""
        return self.hessian.quadratic is None

    @property
    def refinements(self) -> int:
        """The pivots are chosen for sparsity, which costs digits."""
        return 2

    @property
    def factorisation(self) -> Method:
        """Nothing is eliminated beforehand."""
        return whole

    def units(self, local: Local) -> Entries:
        """They were found when it was assembled."""
        return self.unit

    def without_objective(self, dropped: Bool[Array, ""]) -> Self:
        """Zero c and Q."""

        def zeroed(x: Array) -> Array:
            return jnp.where(dropped, 0, x) if jnp.issubdtype(x.dtype, jnp.floating) else x

        c, hessian = jax.tree.map(zeroed, (self.c, self.hessian))
        return dataclasses.replace(self, c=c, hessian=hessian)

    def evaluate(self, x: Vector, multipliers: Rows) -> Local:
        """Two products with Q and one with the matrix."""
        return quadratic_local(self.c, self.hessian, self.matrix, x)

    def lagrangian(self, x: Vector, multipliers: Rows) -> Scalar:
        """To be differentiated."""
        return quadratic_lagrangian(self.c, self.hessian, self.matrix, x, multipliers)

    def far_gradient(self, local: Local) -> Vector:
        """c, since Q·x is only noise along such a direction."""
        return self.c


class Assembled(NamedTuple):
    """A program on the host, and its matrices as SciPy's, in float64."""

    program: SparseProgram
    quadratic: Any
    matrix: Any


def cone_rows(limits: Limits) -> tuple[ConeRows, ...]:
    """Where each group of curved cones lies among the rows."""
    _, end = limits.above
    first = end - limits.columns - limits.curved_count
    found = []
    for group in limits.curved:
        found.append(ConeRows(first, group.cone.rows, group.copies))
        first += group.rows
    return tuple(found)


def leaders(limits: Limits) -> np.ndarray:
    """For each row, the first of its cone."""
    return cone_leaders(len(limits.lower) - limits.columns, cone_rows(limits))


def _units(matrix: Any, leader: np.ndarray) -> np.ndarray:
    """The sweeps of `scales.equilibrate`, in NumPy and on a list of entries.

    That one needs a dense array. The rows of a cone count as one.
    """
    height, width = matrix.shape
    entries = matrix.tocoo()
    logs = np.log(np.abs(entries.data))
    row = leader[entries.row]
    columns = np.zeros(width)
    rows = np.zeros(height)

    def log_sizes(sweep: int, line: np.ndarray, lines: int) -> np.ndarray:
        scaled = logs + columns[entries.col] - rows[row]
        if sweep < GEOMETRIC_SWEEPS:
            return np.bincount(line, scaled, lines) / np.maximum(np.bincount(line, None, lines), 1)
        peak = np.full(lines, -np.inf)
        np.maximum.at(peak, line, scaled)
        return np.where(peak > -np.inf, peak / 2, 0)

    for sweep in range(GEOMETRIC_SWEEPS + RUIZ_SWEEPS):
        rows += log_sizes(sweep, row, height)
        columns -= log_sizes(sweep, entries.col, width)
    is_used = np.bincount(row, None, height) > 0
    strictest = rows[is_used].min() if is_used.any() else 0
    return np.exp(np.concatenate([columns, np.where(is_used, rows, strictest)[leader]]))


def assemble(operator: OperatorProgram) -> Assembled:
    """Of a program whose numbers are NumPy's."""
    from scipy import sparse

    limits = operator.limits
    dtype = operator.c.dtype
    size = limits.columns
    matrix = sparse_jacobian(operator.rows, size, dtype)
    quadratic = sparse_jacobian(operator.gradient, size, dtype)
    if operator.ridge:
        quadratic = quadratic + float(operator.ridge) * sparse.eye_array(size, format="csr")
    with np.errstate(all="ignore"):
        unit: Any = _units(matrix, leaders(limits)).astype(dtype)
    hessian = SparseHessian(from_scipy(quadratic, dtype) if quadratic.nnz else None)
    listed = dataclasses.replace(from_scipy(matrix, dtype), cones=cone_rows(limits))
    program = SparseProgram(limits=limits, c=operator.c, hessian=hessian, matrix=listed, unit=unit)
    return Assembled(program, quadratic, matrix)
