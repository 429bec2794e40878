"""A linear or quadratic program with robust rows over a polyhedron, for the interior-point method.

Row k asks for α + aᵀx + (b + B·x)ᵀu ≤ 0 wherever lower ≤ u ≤ upper and G·u ≤ h. By duality that is

    α + aᵀx + hᵀy + upperᵀz⁺ − lowerᵀz⁻ ≤ 0,      Gᵀy + z⁺ − z⁻ = b + B·x,      y, z⁺, z⁻ ≥ 0.

These duals appear in no other row, so the matrix is an arrow with a block for each row. The certain
rows are its border.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdro._convex.limits import Columns, Entries, Limits, Rows, span
from jaxdro._convex.program import Local, Program
from jaxdro._convex.quadratic import quadratic_lagrangian, quadratic_local
from jaxdro._convex.scales import equilibrate
from jaxdro._core.arrays import Scalar, Vector, join, positive_or
from jaxdro._layers.support import Description
from jaxdro._linalg.arrow import Arrow, ArrowHessian, Branching
from jaxdro._linalg.blocks import BlockColumns, BlockRows, Blocks, Coupling, Squares
from jaxdro._linalg.dense import Dense, by_columns, by_rows, whole
from jaxdro._linalg.layout import Layout, Level
from jaxdro._linalg.matrix import Hessian
from jaxdro._linalg.siblings import gram_over_siblings
from jaxdro._linalg.summaries import Summaries
from jaxdro._numerics.derivatives import safe_divide

# From this many variables, a factorisation costs as much as so many of Gondzio's correctors.
_CORRECTED_SIZE = 300
_CORRECTORS = 2


class Bilinear(NamedTuple):
    """The objective; the robust rows' α, a, b and B; and the certain rows' (matrix, rhs)."""

    c: Vector
    quadratic: Float[Array, "n n"] | None
    constants: Float[Array, " k"]
    slopes: Float[Array, "k n"]
    exposures: Float[Array, "k r"]
    couplings: Float[Array, "k r n"]
    inequalities: tuple[Float[Array, "m n"], Float[Array, " m"]]
    equalities: tuple[Float[Array, "l n"], Float[Array, " l"]]


class _DualFactors(NamedTuple):
    """The diagonals of z⁺ and z⁻, and the factors of Gᵀ once those are eliminated."""

    rise: BlockRows
    fall: BlockRows
    normals: Any


class _DualBlocks(Blocks):
    """W = [Gᵀ, I, −I], where `sign` is the last block's. Half of a solve is its right-hand side."""

    normals: Dense
    sign: Float[Array, ""]

    def _parts(self, duals: Array) -> list[Array]:
        """y, z⁺ and z⁻."""
        size, count = self.normals.entries.shape
        return jnp.split(duals, [count, count + size], -1)

    def __matmul__(self, duals: BlockColumns) -> BlockRows:
        y, rise, fall = self._parts(duals)
        return self.normals @ y + rise + self.sign * fall

    def __rmatmul__(self, u: BlockRows) -> BlockColumns:
        return join(u @ self.normals, u, self.sign * u)

    def factor(self, hessian: Hessian, column_diag: BlockColumns, row_diag: BlockRows) -> Any:
        """Eliminating z⁺ and z⁻ adds the reciprocals of their diagonals to that of the rows."""
        on_y, rise, fall = self._parts(column_diag)
        each = jax.vmap(lambda *diagonals: self.normals.method(self.normals, None, *diagonals))
        return _DualFactors(rise, fall, each(on_y, row_diag + 1 / rise + 1 / fall))

    def _solve(
        self, factors: _DualFactors, column_rhs: BlockColumns, row_rhs: BlockRows
    ) -> tuple[BlockColumns, BlockRows]:
        on_y, rise, fall = self._parts(column_rhs)
        row_rhs += fall / factors.fall - rise / factors.rise
        each = jax.vmap(lambda own, *sides: own.solve(self.normals, *sides))
        dy, du = each(factors.normals, on_y, row_rhs)
        return join(dy, (rise + du) / factors.rise, (fall - du) / factors.fall), du

    def complement(self, factors: Any, coupling: Coupling, counted: Array, parents: int) -> Squares:
        none = jnp.zeros_like(coupling[..., 0] @ self)

        def row_step(column: BlockRows) -> BlockRows:
            _, du = self._solve(factors, none, column)
            return du

        solved = jax.vmap(row_step, 2, 2)(coupling)
        return gram_over_siblings(coupling * counted[..., None], solved, parents)

    def forward(
        self, factors: Any, column_rhs: BlockColumns, row_rhs: BlockRows
    ) -> tuple[BlockRows, BlockRows]:
        _, du = self._solve(factors, column_rhs, row_rhs)
        return du, row_rhs

    def backward(
        self, factors: Any, column_rhs: BlockColumns, half: BlockRows, moves: Array
    ) -> tuple[BlockColumns, BlockRows]:
        return self._solve(factors, column_rhs, half - moves)


class CounterpartProgram(Program):
    """Build it with `counterpart_program`. The robust rows are the summaries of its `arrow`."""

    c: Columns
    hessian: ArrowHessian
    arrow: Arrow

    @property
    def is_linear(self) -> bool:
        """Whether there is no quadratic term."""
        return self.hessian.levels[0].quadratic is None

    @property
    def correctors(self) -> int:
        """Solves are cheap beside the Schur complement, once that is large."""
        return _CORRECTORS * (self.arrow.layout.levels[0].columns >= _CORRECTED_SIZE)

    def units(self, local: Local) -> Entries:
        """A row's duals and dual rows have its own unit, since u and G have none."""
        layout = self.arrow.layout
        border, blocks = layout.levels
        (rows,) = self.arrow.branchings
        assert rows.summaries is not None
        slopes = jnp.max(jnp.abs(join(rows.summaries.border, rows.coupling, axis=1)), 1)
        units = equilibrate(join(slopes, self.arrow.root.entries, axis=0))
        x, own, certain = jnp.split(units, np.cumsum([border.columns, blocks.nodes]))
        own = own[:, None]
        columns = layout.pack_columns([(x, 1), (own, 1)], 1)
        return join(columns, layout.pack_rows([(1, certain), (own, own)], 1))

    def without_objective(self, dropped: Bool[Array, ""]) -> Self:
        """Zero c and Q."""
        c, hessian = jax.tree.map(lambda x: jnp.where(dropped, 0, x), (self.c, self.hessian))
        return dataclasses.replace(self, c=c, hessian=hessian)

    def lagrangian(self, x: Columns, multipliers: Rows) -> Scalar:
        """To be differentiated."""
        return quadratic_lagrangian(self.c, self.hessian, self.arrow, x, multipliers)

    def far_gradient(self, local: Local) -> Columns:
        """c, since Q·x is only noise along such a direction."""
        return self.c

    def evaluate(self, x: Columns, multipliers: Rows) -> Local:
        """The ratios of a block's multipliers are its row's worst point."""
        _, rows = self.arrow.layout.rows(multipliers)
        points = -safe_divide(rows.own, rows.summary)
        jacobian = eqx.tree_at(
            lambda own: own.branchings[0].summaries.multipliers, self.arrow, points
        )
        return quadratic_local(self.c, self.hessian, jacobian, x)


def counterpart_program(
    rows: Bilinear, region: Description, bounds: tuple[Vector, Vector]
) -> CounterpartProgram:
    """min cᵀx + ½xᵀQx, subject to the rows and the bounds."""
    count, size, n = rows.couplings.shape
    dtype = rows.slopes.dtype
    lower, upper = region.sides
    boxed = upper < np.inf
    normals, h = _stacked(region.inequalities, region.equalities)
    # u is measured in its own units, and each of its rows is scaled to a greatest entry of 1.
    units = jax.lax.stop_gradient(_sizes(normals, h, boxed))
    lengths = jax.lax.stop_gradient(positive_or(jnp.max(jnp.abs(normals * units), 1), 1))
    normals = normals * units / lengths[:, None]
    costs = join(h / lengths, jnp.where(boxed, upper, 0), jnp.where(boxed, -lower, 0))
    certain, most_certain = _stacked(rows.inequalities, rows.equalities)
    inequalities = _count(rows.inequalities)
    least_certain = most_certain.at[:inequalities].set(-jnp.inf)

    layout = Layout((Level(1, n, len(certain)), Level(count, len(costs), size, summaries=1)))
    # Bounds make the dual rows soft, and then the smaller system is that in y.
    method = by_columns if boxed.all() else by_rows
    robust = Branching(
        blocks=_DualBlocks(Dense(normals.T, method), -jnp.ones((), dtype)),
        coupling=-rows.couplings * units[:, None],
        summaries=Summaries(costs[None], rows.slopes[:, None], jnp.zeros_like(rows.exposures)),
    )
    arrow = Arrow(
        layout, Dense(certain, whole if inequalities else by_rows, inequalities), (robust,)
    )

    # An equality's y is free, and the z of a bound that is not there stay at 0.
    kinds = [_count(region.inequalities), _count(region.equalities), 2 * size]
    least = np.repeat([0, -np.inf, 0], kinds).astype(dtype)
    most_z = np.tile(np.where(boxed, np.inf, 0), 2)
    most = np.append(np.full(len(h), np.inf), most_z).astype(dtype)
    x_lower, x_upper = bounds
    exposures = rows.exposures * units
    widths = layout.column_widths + layout.row_widths
    limits = Limits(
        lower=join(
            layout.pack_columns([(x_lower, 0), (least, 0)]),
            layout.pack_rows([(0, least_certain), (-jnp.inf, exposures)], -jnp.inf),
        ),
        upper=join(
            layout.pack_columns([(x_upper, 0), (most, 0)]),
            layout.pack_rows([(0, most_certain), (-rows.constants[:, None], exposures)], jnp.inf),
        ),
        columns=sum(layout.column_widths),
        below=span(widths, [True, False, True, False, False, False]),
        above=span(widths, [False, False, True, True, inequalities > 0, False]),
    )
    c = layout.pack_columns([(rows.c, 0), (0, 0)])
    hessian = ArrowHessian(levels=(Hessian(rows.quadratic), Hessian(None)), layout=layout)
    return CounterpartProgram(limits=limits, c=c, hessian=hessian, arrow=arrow)


def _stacked(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
    """One (matrix, right-hand side) above the other."""
    matrix, rhs = (join(*pair, axis=0) for pair in zip(first, second, strict=True))
    return matrix, rhs


def _count(rows: tuple[Array, Array]) -> int:
    _, rhs = rows
    return len(rhs)


def _sizes(normals: Array, h: Array, boxed: np.ndarray) -> Array:
    """Those of u: 1 where it has bounds, and else what balances the rows with their right sides."""
    if boxed.all():
        return jnp.ones(len(boxed), h.dtype)
    right_sides = jnp.abs(h) + jnp.abs(normals) @ boxed.astype(h.dtype)
    units = equilibrate(join(normals * ~boxed, right_sides[:, None]))
    return jnp.where(boxed, 1, units[: len(boxed)] / units[len(boxed)])
