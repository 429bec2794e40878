"""The Newton system of both stages at once, solved through the Schur complement on the first.

With w the scenarios' weights, g their cost gradients and u the risk's own first-stage unknowns:

    H₀·Δx − Aᵀ·Δν − Σ w·Tᵀ·Δλ = x_force            A·Δx + penalty·Δν = b_rhs
    H·Δy − Wᵀ·Δλ − g·Σₖ Δηₖ = y_force       T·Δx + W·Δy + penalty·Δλ = h_rhs
    Hᵤ·Δu − Σ w·Bᵀ·Δη = u_force             gᵀ·Δy + B·Δu + ease·Δη = cost_rhs

Only sums over scenarios of first-stage size couple them.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdro._core.arrays import Scalar
from jaxdro._models.stage_layout import pad_last
from jaxdro._numerics.interior_point.standard_form import Factors, factor_normal, refinements
from jaxdro._numerics.sparse_normal import Elimination
from jaxdro._solvers.two_stage.blocks import Blocks, times
from jaxdro._solvers.two_stage.scenarios import ScenarioSystems, empty_row_shift


class Unknowns(NamedTuple):
    """Δx with Δu after it, Δν, Δy, Δλ and Δη; or the right-hand sides of their equations."""

    x: Float[Array, " n"]
    b: Float[Array, " m"]
    y: Float[Array, "scenarios n"]
    h: Float[Array, "scenarios m"]
    cost: Float[Array, "scenarios parts"]


class RiskRows(NamedTuple):
    """The rows that tie each scenario's cost to the risk.

    Attributes:
        reduced: g − Wᵀ·prices, which unlike g is small wherever H is.
        prices: Any vector that makes it so.
        slopes: B.
    """

    reduced: Float[Array, "scenarios n"]
    prices: Float[Array, "scenarios m"]
    slopes: Float[Array, "scenarios parts extras"]
    ease: Float[Array, "scenarios parts"]


class _Border(NamedTuple):
    """The risk rows without Δy and Δλ: rows·(Δx, Δu) + pivot·Δη, with pivot = ease + γ·11ᵀ."""

    y: Float[Array, "scenarios n"]
    prices: Float[Array, "scenarios m"]
    rows: Float[Array, "scenarios parts n"]
    inverse: Float[Array, "scenarios parts parts"]


class SchurSystem(eqx.Module):
    """The factored system."""

    first: Factors
    second: ScenarioSystems
    border: _Border | None
    barrier: Float[Array, " n"]
    penalty: Scalar

    def solve(self, blocks: Blocks, weights: Array, rhs: Unknowns, *, refine: bool) -> Unknowns:
        """Solve, and with `refine` again for what the first-stage and primal rows have left."""
        step = self._solve_once(blocks, weights, rhs)
        for _ in range(refinements(weights.dtype) if refine else 0):
            x = step.x[: len(blocks.c)]
            pushed = step.b @ blocks.matrix + blocks.price(weights[:, None] * step.h)
            force = rhs.x[: len(x)] - self.barrier[: len(x)] * x + pushed
            left = Unknowns(
                pad_last(force, len(step.x) - len(x)),
                rhs.b - blocks.matrix @ x - self.penalty * step.b,
                jnp.zeros_like(step.y),
                rhs.h
                - blocks.couple(x)
                - times(blocks.second.matrix, step.y)
                - self.penalty * step.h,
                jnp.zeros_like(step.cost),
            )
            step = jax.tree.map(jnp.add, step, self._solve_once(blocks, weights, left))
        return step

    def _solve_once(self, blocks: Blocks, weights: Array, rhs: Unknowns) -> Unknowns:
        extras, border = len(rhs.x) - len(blocks.c), self.border
        _, at_rest = self.second.solve(rhs.y, rhs.h)
        force, d_eta = rhs.x + pad_last(blocks.price(weights[:, None] * at_rest), extras), rhs.cost
        if border is not None:
            cost = (
                rhs.cost
                - (jnp.sum(border.y * rhs.y, 1) + jnp.sum(border.prices * rhs.h, 1))[:, None]
            )
            force += jnp.einsum(
                "sk,skn->n", weights[:, None] * times(border.inverse, cost), border.rows
            )
        dx, d_b = self.first.solve(pad_last(blocks.matrix, extras), force, rhs.b)
        dy, d_h = self.second.solve(rhs.y, rhs.h - blocks.couple(dx))
        if border is not None:
            d_eta = times(border.inverse, cost - border.rows @ dx)
            total = jnp.sum(d_eta, 1, keepdims=True)
            dy, d_h = dy + total * border.y, d_h - total * border.prices
        return Unknowns(dx, d_b, dy, d_h, d_eta)


def _eliminate(blocks: Blocks, second: ScenarioSystems, risk: RiskRows) -> _Border:
    y, eq = second.solve(risk.reduced, jnp.zeros_like(risk.prices))
    prices, curvature = (
        risk.prices - eq,
        jnp.maximum(jnp.sum(risk.reduced * y, 1), 0)[:, None, None],
    )
    slopes = -times(blocks.second.coupling.mT, prices)
    slopes = pad_last(slopes, len(blocks.c) - slopes.shape[1])[:, None].repeat(
        risk.ease.shape[1], 1
    )
    # The inverse of one or two parts' pivot, written so that nothing cancels.
    ease = risk.ease[:, :, None]
    if ease.shape[1] == 1:
        inverse = 1 / (ease + curvature)
    else:
        determinant = jnp.prod(ease, 1, keepdims=True) + curvature * jnp.sum(ease, 1, keepdims=True)
        inverse = (
            jnp.where(jnp.eye(2, dtype=bool), ease[:, ::-1] + curvature, -curvature) / determinant
        )
    return _Border(y, prices, jnp.concatenate([slopes, risk.slopes], 2), inverse)


def factor_schur(
    blocks: Blocks,
    weights: Float[Array, " scenarios"],
    x_barrier: Float[Array, " n"],
    y_barrier: Float[Array, "scenarios n"],
    cost_weights: Float[Array, " scenarios"],
    penalty: Scalar,
    risk: RiskRows | None,
    plan: Elimination | None,
    *,
    in_loop: bool,
) -> SchurSystem:
    """Factor each scenario, and then the first stage. H = cost_weight·Q + diag(y_barrier)."""
    stage, size = blocks.second, len(x_barrier)
    coupled = stage.coupling.shape[-1]
    give = 1 / jnp.maximum(x_barrier[:coupled], 1e-3)
    systems = ScenarioSystems(stage, y_barrier, cost_weights, give, penalty, plan, in_loop)
    second, schur = systems.factor(weights)
    schur = jnp.pad(schur, (0, size - coupled))
    border = None if risk is None else _eliminate(blocks, second.after(schur), risk)
    if border is not None:
        pushed = jnp.sum(
            (weights[:, None, None] * border.inverse)[..., None] * border.rows[:, None], 2
        )
        schur += jnp.einsum("ski,skj->ij", border.rows, pushed)
    matrix = pad_last(blocks.matrix, size - len(blocks.c))
    first = factor_normal(
        matrix,
        schur,
        x_barrier,
        penalty + empty_row_shift(matrix, 0.0),
        jnp.zeros(len(matrix), bool),
        in_loop=False,
    )
    return SchurSystem(first, second.after(first.curvature), border, x_barrier, penalty)
