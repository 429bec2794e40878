"""The Newton system of both stages at once, solved through the Schur complement on the first.

With g the scenarios' cost gradients and u the risk's own first-stage unknowns:

    H₀·Δx − Aᵀ·Δν − Σ Tᵀ·Δλ = x_rhs                 A·Δx + dual_diag·Δν = b_rhs
    H·Δy − Wᵀ·Δλ − g·Σₖ Δηₖ = y_rhs          T·Δx + W·Δy + dual_diag·Δλ = h_rhs
    Hᵤ·Δu − Σ Bᵀ·Δη = u_rhs                  gᵀ·Δy + B·Δu + risk_diag·Δη = cost_rhs

Only sums over scenarios of first-stage size couple them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdro._core.arrays import Vector, join, pad_last
from jaxdro._core.threads import queued
from jaxdro._numerics.dense_normal import times
from jaxdro._numerics.normal_equations import Factors, factor_normal
from jaxdro._solvers.two_stage.systems import Systems


class _Border(NamedTuple):
    """The risk rows without Δy and Δλ: rows·(Δx, Δu) + pivot·Δη, with pivot = risk_diag + γ·11ᵀ."""

    y: Float[Array, "scenarios n"]
    prices: Float[Array, "scenarios m"]
    rows: Float[Array, "scenarios parts k"]
    inverse: Float[Array, "scenarios parts parts"]


class SchurSystem(NamedTuple):
    """The factored system. `matrix` is A, with zeros for u."""

    matrix: Float[Array, "l k"]
    first: Factors
    second: Systems
    border: _Border | None

    def solve(
        self, dual_rhs: Vector, b: Array, y: Array, h: Array, cost: Array
    ) -> tuple[Array, ...]:
        """(Δx, Δu), Δν, Δy, Δλ and Δη, from the right-hand sides of their equations."""
        border, (on_x, half) = self.border, self.second.forward(queued(self.first.curvature, y), h)
        dual_rhs += pad_last(on_x, len(dual_rhs) - len(on_x))
        if border is not None:
            cost -= (jnp.sum(border.y * y, 1) + jnp.sum(border.prices * h, 1))[:, None]
            dual_rhs += jnp.einsum("sk,skn->n", times(border.inverse, cost), border.rows)
        dx, d_b = self.first.solve(self.matrix, dual_rhs, b)
        dy, d_h = self.second.backward(y, half, dx[: len(on_x)])
        if border is None:
            return dx, d_b, dy, d_h, cost
        d_eta = times(border.inverse, cost - border.rows @ dx)
        total = jnp.sum(d_eta, 1, keepdims=True)
        return dx, d_b, dy + total * border.y, d_h - total * border.prices, d_eta


def _eliminate(
    second: Systems, reduced: Array, shift: Array, by_price: Array, risk_diag: Array
) -> _Border:
    """`reduced` is g − Wᵀ·shift, which unlike g is small wherever H is."""
    on_x, half = second.forward(reduced, second.dual_diag * shift)
    y, eq = second.backward(reduced, half, queued(on_x, jnp.zeros_like(on_x)))
    prices, (count, parts) = shift - eq, risk_diag.shape
    curvature = jnp.sum(reduced * y, 1) + jnp.sum(shift * second.dual_diag * prices, 1)
    curvature, risk_diag = jnp.maximum(curvature, 0)[:, None, None], risk_diag[:, :, None]
    by_x, by_price = (
        slopes[:, None].repeat(parts, 1) for slopes in (times(second.coupling.mT, prices), by_price)
    )
    levels = jnp.broadcast_to(jnp.eye(parts, dtype=y.dtype), (count, parts, parts))
    # The inverse of one or two parts' pivot, written so that nothing cancels.
    if parts == 1:
        inverse = 1 / (risk_diag + curvature)
    else:
        determinant = jnp.prod(risk_diag, 1, keepdims=True) + curvature * jnp.sum(
            risk_diag, 1, keepdims=True
        )
        inverse = (
            jnp.where(jnp.eye(2, dtype=bool), risk_diag[:, ::-1] + curvature, -curvature)
            / determinant
        )
    return _Border(y, prices, -join(by_x, levels, by_price), inverse)


def factor_schur(
    matrix: Float[Array, "l k"],
    systems: Systems,
    primal_diag: Vector,
    dual_diag: Float[Array, " l"],
    risk: tuple[Array, Array, Array, Array] | None,
) -> SchurSystem:
    """Factor each scenario, and then the first stage. `risk` holds `_eliminate`'s arguments."""
    extras = len(primal_diag) - matrix.shape[1]
    second, schur = systems.factor()
    schur, matrix = jnp.pad(schur, (0, extras)), pad_last(matrix, extras)
    border = None if risk is None else _eliminate(second, *queued(schur, risk))
    if border is not None:
        pushed = jnp.sum(border.inverse[..., None] * border.rows[:, None], 2)
        schur += jnp.einsum("ski,skj->ij", border.rows, pushed)
    first = factor_normal(matrix, schur, primal_diag, dual_diag, None)
    return SchurSystem(matrix, first, second, border)
