"""Linear and quadratic programs in standard form: min qᵀy + ½yᵀQy, Wy = h, y ≥ 0.

The slacks are y itself, so a point keeps y in `slack`. Steps come from the normal equations.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxdro._core.arrays import Scalar, largest, positive_or
from jaxdro._core.threads import after
from jaxdro._numerics import normal_equations as normal
from jaxdro._numerics.control import fori_loop
from jaxdro._numerics.derivatives import safe_divide
from jaxdro._numerics.interior_point.program import (
    Assessment,
    Local,
    Point,
    Program,
    Residuals,
    accuracy,
)

Quadratic = Float[Array, " n"] | Float[Array, "n n"] | None
"""Q: a diagonal, a symmetric matrix, or nothing."""


def apply_quadratic(quadratic: Quadratic, y: Float[Array, " n"]) -> Float[Array, " n"]:
    """Q·y."""
    if quadratic is None:
        return jnp.zeros_like(y)
    return quadratic @ y if quadratic.ndim == 2 else quadratic * y


def refinements(dtype: jnp.dtype) -> int:
    """How often a solve with the normal equations is repeated on its residual."""
    return 1 if dtype == jnp.float64 else 2


def equilibrate(matrix: Float[Array, "m n"]) -> tuple[Float[Array, " m"], Float[Array, " n"]]:
    """Row and column factors that bring the greatest entry of each near 1, by Ruiz's method."""

    def sweep(_: Array, scales: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, columns = scales
        sizes = jnp.abs(matrix) * rows[:, None] * columns
        row_sizes, column_sizes = (positive_or(jnp.max(sizes, a, initial=0), 1) for a in (1, 0))
        return rows * lax.rsqrt(row_sizes), columns * lax.rsqrt(column_sizes)

    rows = 1 / positive_or(jnp.max(jnp.abs(matrix), 1, initial=0), 1)
    return fori_loop(0, 5, sweep, (rows, jnp.ones(matrix.shape[1], matrix.dtype)))


class Rows(NamedTuple):
    """What depends on W alone, and is computed once for a batch that shares it.

    Attributes:
        scale: The equilibrating factors of the rows.
        column_scale: Those of the columns.
        inverse: That of the factor of the equilibrated normal equations. A product with it can be
            split between devices, which a triangular solve with many right-hand sides cannot.
        redundant: The rows that are combinations of earlier ones. They get multiplier 0.
    """

    scale: Float[Array, " m"]
    column_scale: Float[Array, " n"]
    inverse: Float[Array, "m m"]
    redundant: Bool[Array, " m"]


def analyse_rows(matrix: Float[Array, "m n"]) -> Rows:
    """Equilibrate W and find its redundant rows."""
    rows, columns = equilibrate(matrix)
    # A row of zeros has no unit of its own, so 0 = h is judged in that of the smallest row.
    filled = jnp.any(matrix != 0, 1)
    rows = jnp.where(filled, rows, positive_or(jnp.max(rows, where=filled, initial=0), 1))
    scaled = matrix * rows[:, None] * columns
    shift = normal.regularisation(len(rows), matrix.dtype) * positive_or(jnp.sum(scaled**2, 1), 1)
    root = normal.normal_root(scaled, jnp.ones_like(columns), shift)
    redundant = jnp.diag(root) ** 2 <= (1e3 if shift.dtype == jnp.float64 else 1e2) * shift
    # A huge pivot sets that row's unknown to zero.
    root += jnp.diag(jnp.where(redundant, 1 / jnp.finfo(root.dtype).eps, 0))
    return Rows(
        rows, columns, normal.solve_lower(root, jnp.eye(len(rows), dtype=root.dtype)), redundant
    )


class Factors(eqx.Module):
    """The Newton system, with H = Q + diag(z/y).

    Attributes:
        curvature: 1/H if H is diagonal, and otherwise its Cholesky factor.
        root: The factor of W·H⁻¹·Wᵀ.
        in_loop: Whether to use the solver that is tuned for batches.
    """

    curvature: Array
    root: Float[Array, "m m"]
    in_loop: bool = eqx.field(static=True)

    def solve_curvature(self, rhs: Array) -> Array:
        """H⁻¹·rhs."""
        dense = self.curvature.ndim == 2
        return normal.solve_gram(self.curvature, rhs) if dense else self.curvature * rhs

    def solve_normal(self, rhs: Array) -> Array:
        """(W·H⁻¹·Wᵀ)⁻¹·rhs."""
        return (normal.solve_gram_in_loop if self.in_loop else normal.solve_gram)(self.root, rhs)

    def solve(self, matrix: Array, force: Array, rhs: Array) -> tuple[Array, Array]:
        """Δy and Δλ with H·Δy − Wᵀ·Δλ = force and W·Δy + penalty·Δλ = rhs."""
        dy = self.solve_curvature(force)
        d_eq = self.solve_normal(rhs - matrix @ dy)
        return dy + self.solve_curvature(d_eq @ matrix), d_eq


def factor_normal(
    matrix: Float[Array, "m n"],
    quadratic: Quadratic,
    barrier: Float[Array, " n"],
    penalty: Float[Array, " m"],
    ignored: Bool[Array, " m"],
    *,
    in_loop: bool,
) -> Factors:
    """Factor H = Q + diag(barrier) and W·H⁻¹·Wᵀ + diag(penalty), without the `ignored` rows."""
    limits = jnp.finfo(matrix.dtype)

    def shift(diagonal: Array) -> Array:
        share = jnp.where(
            ignored, limits.eps**-2, normal.regularisation(len(ignored), matrix.dtype)
        )
        return penalty + share * positive_or(diagonal, ignored.astype(diagonal.dtype))

    if quadratic is None or quadratic.ndim == 1:
        weights = 1 / (barrier if quadratic is None else barrier + quadratic)
        factor = normal.normal_root_in_loop if in_loop else normal.normal_root
        return Factors(weights, factor(matrix, weights, shift(matrix**2 @ weights)), in_loop)
    floor = len(barrier) * limits.eps * jnp.diag(quadratic)
    curvature = lax.linalg.cholesky(quadratic + jnp.diag(barrier + floor), symmetrize_input=False)
    columns = normal.solve_lower(curvature, matrix.T).T
    root = normal.normal_root(columns, jnp.ones_like(barrier), shift(jnp.sum(columns**2, 1)))
    return Factors(after(root, curvature), root, False)


class StandardForm(Program):
    """One program in standard form."""

    q: Float[Array, " n"]
    matrix: Float[Array, "m n"]
    h: Float[Array, " m"]
    quadratic: Quadratic
    rows: Rows

    @property
    def is_linear(self) -> bool:
        """Whether there is no quadratic term."""
        return self.quadratic is None

    def _gradient(self, y: Array) -> Array:
        return jnp.where(self.relaxed, 0, self.q + apply_quadratic(self.quadratic, y))

    def _penalty(self) -> Float[Array, " m"]:
        """The relaxed program has Wy + penalty·λ = h."""
        return jnp.where(self.relaxed, self.rows.scale**-2, 0)

    def _least_squares(self, rhs: Array) -> Array:
        return self.rows.scale * (self.rows.inverse @ (self.rows.scale * rhs) @ self.rows.inverse)

    def _shortest(self) -> Float[Array, " n"]:
        """The least-norm solution of Wy = h, in equilibrated units."""
        return self.rows.column_scale * (self._least_squares(self.h) @ self.matrix)

    def start(self, target: Scalar) -> Point:
        """Mehrotra's starting point, in equilibrated units."""
        unit = self.rows.column_scale
        y = self._shortest()
        size = positive_or(jnp.maximum(largest(y), self._rhs_size()), 1)
        y = jnp.maximum(y + jnp.maximum(-1.5 * jnp.min(y), 0), size / 100)
        gradient = unit * self._gradient(unit * y)
        eq = self._least_squares(self.matrix @ (unit * gradient))
        z = gradient - unit * (eq @ self.matrix)
        z += jnp.maximum(-1.5 * jnp.min(z), 0)
        z = jnp.maximum(z, positive_or(largest(gradient), jnp.where(self.relaxed, size, 1)) / 100)
        y, z = y + y @ z / (2 * jnp.sum(z)), z + y @ z / (2 * jnp.sum(y))
        lift = jnp.maximum(target / jnp.mean(y * z), 1)
        return Point(None, eq, lift * unit * y, lift * z / unit)

    def _rhs_size(self) -> Scalar:
        return largest(self.rows.scale * self.h)

    def examine(self, point: Point) -> Local:
        """The residuals, measured in equilibrated units."""
        y, eq, z = point.slack, point.eq, point.dual
        rows, unit, limits = self.rows.scale, self.rows.column_scale, accuracy(y.dtype)
        gradient, image, priced = self._gradient(y), self.matrix @ y, eq @ self.matrix
        residuals = Residuals(gradient - priced - z, self.h - image - self._penalty() * eq, None)

        rhs_size, y_size = positive_or(self._rhs_size(), 1e-3), largest(y / unit)
        cost_size = largest(unit * self.q)
        dual_size = cost_size + largest(unit * z) + largest(unit * gradient) + largest(eq / rows)
        value_error = jnp.abs(eq @ residuals.equality) + jnp.abs(y @ residuals.stationarity)
        # Far along a ray, y's terms are huge and cancel. They must not excuse the residuals, so y
        # counts only for as much as it adds to the objective and the gap.
        worth = jnp.abs(self.q @ y) + jnp.abs(gradient @ y)
        value_scale = worth + jnp.abs(self.h) @ jnp.abs(eq)
        value_scale += 1e-3 * positive_or(cost_size, 1) * rhs_size
        base = positive_or(self._rhs_size(), positive_or(safe_divide(y @ z, cost_size), rhs_size))
        extent = base + jnp.fmin(y_size, base + (worth + y @ z) / dual_size)
        # A residual below the rounding of its terms is luck.
        rounding = jnp.finfo(y.dtype).eps
        bends = None if self.quadratic is None else jnp.abs(self.quadratic)
        slopes = jnp.abs(self.q) + apply_quadratic(bends, y)
        summands = y @ slopes
        shortest = unit * jnp.abs(self._shortest())
        # A row or a column that equilibration leaves small is held to its own terms.
        flows = rows * (jnp.abs(self.matrix) @ y + jnp.abs(self.h))
        missing = jnp.maximum(jnp.abs(rows * residuals.equality), rounding * flows)
        miss = safe_divide(jnp.sum(missing), jnp.sum(flows)) * summands
        blur = jnp.minimum(jnp.abs(eq @ residuals.equality), miss) + rounding * summands
        # An error bound as great as the objective's terms proves nothing.
        blur += limits.accept * jnp.maximum(value_error - 2 * y @ z, 0)
        terms = jnp.abs(self.q) + jnp.abs(gradient) + jnp.abs(eq) @ jnp.abs(self.matrix) + z
        # One huge multiplier must not hide a residual that shows beside the costs.
        costs = jnp.where(self.relaxed, 0, cost_size + largest(unit * gradient))
        floor = jnp.minimum(dual_size / 1000, positive_or(costs, jnp.inf) * 2e-4 / limits.accept)
        forces = jnp.minimum(unit * terms + floor, dual_size)

        # Farkas: any feasible y has Σ y/unit ≥ hᵀλ / max(unit·Wᵀλ), and likewise for the dual.
        proof, descent = self.h @ eq, -self.q @ y
        infeasible = proof > self.horizon(y.dtype) * rhs_size * jnp.max(unit * priced, initial=0)
        infeasible &= proof > limits.accept_primal / 2 * rhs_size * largest(eq / rows)
        bending = largest(rows * image) * cost_size + largest(unit * (gradient - self.q)) * rhs_size
        falling = (descent > limits.accept * cost_size * y_size) & (y_size > 1e3 * rhs_size)
        assessment = Assessment(
            primal=largest(missing / jnp.minimum(flows + extent / 100, extent)),
            dual=largest(safe_divide(unit * residuals.stationarity, forces)),
            value_error=value_error + rounding * summands,
            value_scale=value_scale,
            feasible=largest(rows * (self.h - image)) <= limits.accept_primal * rhs_size,
            infeasible=infeasible,
            unbounded=falling & (descent > limits.horizon * bending),
            receding=falling & (descent > limits.near_horizon * bending),
            blur=safe_divide(blur, worth + y @ z + jnp.minimum(y, shortest) @ slopes),
        )
        return Local(residuals, assessment)

    def factor(self, point: Point, local: Local | None, *, in_loop: bool) -> Factors:
        """Factor the normal equations."""
        quadratic = None if self.quadratic is None else jnp.where(self.relaxed, 0, self.quadratic)
        ignored = self.rows.redundant & ~self.relaxed
        barrier = point.dual / point.slack
        return factor_normal(
            self.matrix, quadratic, barrier, self._penalty(), ignored, in_loop=in_loop
        )

    def direction(
        self, point: Point, factors: Factors, residuals: Residuals, centring: Array, *, refine: bool
    ) -> Point:
        """Eliminate Δz and Δy, and solve for Δλ. Refining repeats that on what is left."""
        force = centring / point.slack - residuals.stationarity
        dy, d_eq = factors.solve(self.matrix, force, residuals.equality)
        for _ in range(refinements(dy.dtype) if refine else 0):
            left = residuals.equality - self.matrix @ dy - self._penalty() * d_eq
            change = factors.solve_normal(left)
            d_eq, dy = d_eq + change, dy + factors.solve_curvature(change @ self.matrix)
        return Point(None, d_eq, dy, (centring - point.dual * dy) / point.slack)
