"""The counterpart of a linear program over a polyhedron, for the interior-point method.

Row k asks for a + aᵀx + (b + B·x)ᵀu ≤ 0 wherever lower ≤ u ≤ upper and G·u ≤ h. By duality that is

    a + aᵀx + hᵀy + upperᵀz⁺ − lowerᵀz⁻ ≤ 0,      Gᵀy + z⁺ − z⁻ = b + B·x,      y, z⁺, z⁻ ≥ 0.

These duals appear in no other row. So a Newton system eliminates them row by row, and what is left
has the size of the nominal program. The objective is a row too, below a last variable of x.
"""

import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdro._core.arrays import Vector, join, positive_or
from jaxdro._core.threads import queued
from jaxdro._layers.support import Description
from jaxdro._numerics.convex.program import Entries, Limits, Local, Matrix, Program, Rows, Solve
from jaxdro._numerics.convex.quadratic import Curvature, factor_whole
from jaxdro._numerics.convex.scales import equilibrate
from jaxdro._numerics.normal_equations import Care, Factors, factor_normal

# From this many variables, a factorisation costs as much as so many of Gondzio's correctors.
_CORRECTED_SIZE, _CORRECTORS = 300, 2


class Bilinear(NamedTuple):
    """The rows' a, a, b and B, and the (A, rhs) of the certain equalities A·x = rhs."""

    constants: Float[Array, " k"]
    slopes: Float[Array, "k n"]
    exposures: Float[Array, "k r"]
    couplings: Float[Array, "k r n"]
    equalities: tuple[Float[Array, "l n"], Float[Array, " l"]]


class _Jacobian(eqx.Module):
    """The columns are each row's (y, z⁺, z⁻), then x. The rows are robust, certain, then dual.

    Attributes:
        costs: (h, upper, −lower).
        outer: The slopes in x of the robust and the certain rows.
        couplings: −B, and `fall` the −1 of z⁻.
    """

    normals: Float[Array, "m r"]
    costs: Float[Array, " m+2*r"]
    outer: Float[Array, "k+l n"]
    couplings: Float[Array, "k r n"]
    fall: Float[Array, ""]

    def columns(self, flat: Array) -> tuple[Float[Array, "k m+2*r"], Vector]:
        duals, x = jnp.split(flat, [len(flat) - self.outer.shape[1]])
        return duals.reshape(len(self.couplings), -1), x

    def rows(self, flat: Array) -> tuple[Float[Array, " k+l"], Float[Array, "k r"]]:
        outer, inner = jnp.split(flat, [len(self.outer)])
        return outer, inner.reshape(len(self.couplings), -1)

    def parts(self, duals: Array) -> list[Array]:
        """y, z⁺ and z⁻."""
        return jnp.split(duals, np.cumsum(self.normals.shape), -1)

    def spread(self, u: Array) -> Array:
        """The dual rows' transpose, times u."""
        return join(u @ self.normals.T, u, self.fall * u)

    def __matmul__(self, flat: Array) -> Array:
        duals, x = self.columns(flat)
        y, rise, fall = self.parts(duals)
        inner = y @ self.normals + rise + self.fall * fall + self.couplings @ x
        return join((self.outer @ x).at[: len(duals)].add(duals @ self.costs), inner.ravel())

    def __rmatmul__(self, flat: Array) -> Array:
        outer, inner = self.rows(flat)
        duals = outer[: len(inner), None] * self.costs + self.spread(inner)
        return join(duals.ravel(), outer @ self.outer + jnp.tensordot(inner, self.couplings))

    def __abs__(self) -> "_Jacobian":
        return jax.tree.map(jnp.abs, self)


class _Block(NamedTuple):
    """One row's duals: primal_diag·Δduals − spread(Δu) = dual_rhs, and their dual rows."""

    primal_diag: Float[Array, " m+2*r"]
    factors: Factors


class CounterpartProgram(Program):
    """Build it with `counterpart_program`. `boxed` says that every u has finite bounds."""

    c: Vector
    jacobian: _Jacobian
    boxed: bool = eqx.field(static=True)

    @property
    def is_linear(self) -> bool:
        """It is."""
        return True

    @property
    def correctors(self) -> int:
        """Solves are cheap beside the Schur complement, once that is large."""
        return _CORRECTORS * (self.jacobian.outer.shape[1] >= _CORRECTED_SIZE)

    def origin(self) -> tuple[Vector, Rows]:
        """Zeros."""
        return tuple(map(jnp.zeros_like, self.limits.split(self.limits.lower)))  # type: ignore[return-value]

    def units(self, local: Local) -> tuple[Entries, Vector]:
        """A row's duals and dual rows have its own unit, since u and G have none."""
        at, (count, size, n) = abs(self.jacobian), self.jacobian.couplings.shape
        units = equilibrate(at.outer.at[:count].max(jnp.max(at.couplings, 1)))
        own = units[n : n + count]
        entries = join(own.repeat(len(at.costs)), units, own.repeat(size))
        return entries, jnp.zeros_like(self.c)

    def without_objective(self, dropped: Bool[Array, ""]) -> Self:
        """Zero c."""
        return dataclasses.replace(self, c=jnp.where(dropped, 0, self.c))

    def evaluate(self, x: Vector, multipliers: Rows) -> Local:
        """One product."""
        return Local(self.c @ x, self.c, jnp.abs(self.c), self.jacobian @ x)

    def matrices(self, local: Local) -> tuple[Matrix, Matrix]:
        """As products."""
        return self.jacobian, Curvature(None)

    def _block(self, careful: Care, primal_diag: Array, dual_diag: Array) -> _Block:
        """Bounds make the dual rows soft, and then the smaller system is that in y."""
        normals, (on_y, rise, fall) = self.jacobian.normals, self.jacobian.parts(primal_diag)
        dual_diag += 1 / rise + 1 / fall
        if self.boxed:
            return _Block(primal_diag, factor_normal(normals, None, dual_diag, on_y, careful))
        return _Block(primal_diag, factor_normal(normals.T, None, on_y, dual_diag, careful))

    def _solve_block(self, block: _Block, dual_rhs: Array, rhs: Array) -> tuple[Array, Array]:
        """Δduals and Δu."""
        normals, (on_y, rise, fall) = self.jacobian.normals, self.jacobian.parts(dual_rhs)
        _, rise_diag, fall_diag = self.jacobian.parts(block.primal_diag)
        rhs += fall / fall_diag - rise / rise_diag
        if not len(normals):
            du, dy = block.factors.curvature * rhs, on_y
        elif self.boxed:
            du, dy = block.factors.solve(normals, rhs, -on_y)
            dy = -dy
        else:
            dy, du = block.factors.solve(normals.T, on_y, rhs)
        return join(dy, (rise + du) / rise_diag, (fall - du) / fall_diag), du

    def factor(self, local: Local, primal_diag: Vector, dual_diag: Rows, careful: Care) -> Solve:
        """Eliminate each row's duals. The row is then its tangent at a worst point, and softer."""
        at, count = self.jacobian, len(self.jacobian.couplings)
        (own, on_x), (outer, inner) = at.columns(primal_diag), at.rows(dual_diag)
        blocks = jax.vmap(self._block, (None, 0, 0))(careful, own, inner)
        each, none = jax.vmap(self._solve_block), jnp.zeros_like(at.costs)
        by_x = jax.vmap(jax.vmap(self._solve_block, (None, None, 1), 1), (0, None, 0))
        schur = jnp.tensordot(at.couplings, by_x(blocks, none, at.couplings)[1], ((0, 1), (0, 1)))
        duals, worst = each(blocks, queued(schur, 0 * own - at.costs), 0 * inner)
        # As a sum of squares, which does not cancel.
        added_diag = jnp.sum(own * duals**2, 1) + jnp.sum(inner * worst**2, 1)
        tangents = at.outer.at[:count].add(-jnp.einsum("kr,krn->kn", worst, at.couplings))
        reduced = factor_whole(
            schur, tangents, on_x, outer.at[:count].add(added_diag), count, careful
        )

        def solve(dual_rhs: Vector, rhs: Rows) -> tuple[Vector, Rows]:
            (of_columns, of_x), (of_rows, of_dual_rows) = at.columns(dual_rhs), at.rows(rhs)
            of_x += jnp.tensordot(each(blocks, of_columns, of_dual_rows)[1], at.couplings)
            of_rows = of_rows.at[:count].add(
                jnp.sum(duals * of_columns, 1) - jnp.sum(worst * of_dual_rows, 1)
            )
            dx, d_outer = reduced(of_x, of_rows)
            steps, du = each(blocks, of_columns, of_dual_rows - at.couplings @ dx)
            price = d_outer[:count, None]
            return join((steps - price * duals).ravel(), dx), join(
                d_outer, (du - price * worst).ravel()
            )

        return solve


def counterpart_program(
    rows: Bilinear, region: Description, bounds: tuple[Vector, Vector]
) -> CounterpartProgram:
    """min the worst case of the first row, subject to the others. x gains the level as its last."""
    (count, size, _), dtype, (lower, upper) = rows.couplings.shape, rows.slopes.dtype, region.sides
    normals, h = (
        join(*pair, axis=0) for pair in zip(region.inequalities, region.equalities, strict=True)
    )
    units = jax.lax.stop_gradient(_sizes(normals, h, upper < np.inf))
    lengths = jax.lax.stop_gradient(positive_or(jnp.max(jnp.abs(normals * units), 1), 1))
    normals, h = normals * units / lengths[:, None], h / lengths
    boxed, inf = upper < np.inf, jnp.full(1, jnp.inf, dtype)
    costs = join(h, jnp.where(boxed, upper, 0), jnp.where(boxed, -lower, 0))
    outer = (
        jnp.pad(join(rows.slopes, rows.equalities[0], axis=0), ((0, 0), (0, 1))).at[0, -1].set(-1)
    )
    couplings = jnp.pad(-rows.couplings * units[:, None], ((0, 0), (0, 0), (0, 1)))

    # An equality's y is free, and the z of a bound that is not there stay at 0.
    least = np.repeat(
        [0, -np.inf, 0], [len(region.inequalities[1]), len(region.equalities[1]), 2 * size]
    )
    most = np.concatenate([np.full(len(h), np.inf), np.tile(np.where(boxed, np.inf, 0), 2)])
    floors, caps = (jnp.tile(side.astype(dtype), count) for side in (least, most))
    equal, columns = (
        join(rows.equalities[1], (rows.exposures * units).ravel()),
        len(floors) + outer.shape[1],
    )
    limits = Limits(
        join(floors, bounds[0], -inf.repeat(1 + count), equal),
        join(caps, bounds[1], inf, -rows.constants, equal),
        columns,
        (0, columns),
        (len(floors), columns + count),
    )
    jacobian = _Jacobian(normals, costs, outer, couplings, -jnp.ones((), dtype))
    return CounterpartProgram(
        limits, jnp.zeros(columns, dtype).at[-1].set(1), jacobian, bool(boxed.all())
    )


def _sizes(normals: Array, h: Array, boxed: np.ndarray) -> Array:
    """Those of u: 1 where it has bounds, and else what balances the rows with their right sides."""
    if boxed.all():
        return jnp.ones(len(boxed), h.dtype)
    level = jnp.abs(h) + jnp.abs(normals) @ boxed.astype(h.dtype)
    units = equilibrate(join(normals * ~boxed, level[:, None]))
    return jnp.where(boxed, 1, units[: len(boxed)] / units[len(boxed)])
