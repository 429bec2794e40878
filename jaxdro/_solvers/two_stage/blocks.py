"""Both stages in standard form, with rows, columns, costs and right-hand sides scaled to near 1."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxdro._core.arrays import Scalar, positive_or
from jaxdro._models.second_stage import SecondStage, second_stage
from jaxdro._models.stage_layout import pad_last
from jaxdro._models.two_stage import TwoStage
from jaxdro._numerics.interior_point.standard_form import apply_quadratic, equilibrate


class Blocks(eqx.Module):
    """min cᵀx + the risk of the second stage, with matrix·x = b and x ≥ 0.

    The second stage is coupled to the leading entries of x alone, since the rest are slacks.

    Attributes:
        x_unit: x in the problem's own units, per unit here.
        constant: The part of the objective that no variable changes, in the problem's own units.
        cost_unit: The same for costs.
    """

    c: Float[Array, " n"]
    matrix: Float[Array, "m n"]
    b: Float[Array, " m"]
    second: SecondStage
    x_unit: Float[Array, " n"]
    cost_unit: Scalar
    constant: Scalar

    def couple(self, x: Float[Array, " n"]) -> Array:
        """Tx, for each scenario if T is random."""
        return self.second.coupling @ x[: self.second.coupling.shape[-1]]

    def price(self, eq: Float[Array, "scenarios m"]) -> Float[Array, " n"]:
        """Σ Tᵀ·eq."""
        coupling = self.second.coupling
        total = (
            jnp.sum(eq, 0) @ coupling
            if coupling.ndim == 2
            else jnp.einsum("sm,smk->k", eq, coupling)
        )
        return pad_last(total, len(self.c) - len(total))

    def bend(self, y: Float[Array, "scenarios n"]) -> Float[Array, "scenarios n"]:
        """Qy."""
        return jax.vmap(apply_quadratic, (None, 0))(self.second.quadratic, y)

    def costs(self, y: Float[Array, "scenarios n"]) -> Float[Array, " scenarios"]:
        """Each scenario's cost."""
        return self.second.constant + jnp.sum((self.second.q + self.bend(y) / 2) * y, 1)


def times(matrix: Array, vectors: Float[Array, "scenarios n"]) -> Float[Array, "scenarios m"]:
    """Each scenario's matrix, which may be shared, times its vector."""
    return vectors @ matrix.T if matrix.ndim == 2 else jnp.einsum("smn,sn->sm", matrix, vectors)


def _typical(*arrays: Array) -> Scalar:
    """The geometric mean of the entries that are not 0, which a big M does not carry off."""
    sizes = jnp.concatenate(
        [jnp.abs(a) if a.ndim == 1 else jnp.mean(jnp.abs(a), 0) for a in lax.stop_gradient(arrays)]
    )
    visible = sizes > 1e-8 * jnp.max(sizes, initial=0)
    return positive_or(jnp.exp(jnp.mean(jnp.log(sizes), where=visible)), 1)


def scaled_blocks(problem: TwoStage, chunk_size: int | None) -> Blocks:
    """The problem as a minimisation."""
    layout, stage = problem._layouts[0], second_stage(problem, chunk_size)
    shift = layout.shift(problem.x_bounds)
    c, first = layout.widen(-problem.c if problem.maximize else problem.c), layout.matrix(problem.A)
    b = layout.rhs(problem.b - problem.A @ shift, problem.x_ranges, problem.x_bounds)
    coupling, h = layout.select(stage.coupling), stage.h - stage.coupling @ shift

    def envelope(matrix: Array) -> Array:
        return jnp.abs(matrix) if matrix.ndim == 2 else jnp.max(jnp.abs(matrix), 0)

    lower = jnp.concatenate(
        [pad_last(envelope(coupling), layout.slacks), envelope(stage.matrix)], 1
    )
    rows, columns = equilibrate(
        lax.stop_gradient(jnp.concatenate([pad_last(first, stage.q.shape[-1]), lower]))
    )
    (b_rows, h_rows), (x_unit, y_unit) = jnp.split(rows, [len(b)]), jnp.split(columns, [len(c)])
    size = _typical(b * b_rows, h * h_rows)
    b_rows, h_rows, x_unit, y_unit = b_rows / size, h_rows / size, x_unit * size, y_unit * size
    quadratic, costs = stage.quadratic, [c * x_unit, stage.q * y_unit]
    if quadratic is not None:
        quadratic = quadratic * y_unit * (y_unit if quadratic.ndim == 1 else y_unit[:, None])
        costs.append(quadratic if quadratic.ndim == 1 else jnp.diag(quadratic))
    cost_unit = _typical(*costs)
    scaled = dataclasses.replace(
        stage,
        constant=stage.constant / cost_unit,
        q=costs[1] / cost_unit,
        matrix=stage.matrix * h_rows[:, None] * y_unit,
        coupling=coupling * h_rows[:, None] * x_unit[: coupling.shape[-1]],
        h=h * h_rows,
        quadratic=None if quadratic is None else quadratic / cost_unit,
    )
    return Blocks(
        costs[0] / cost_unit,
        first * b_rows[:, None] * x_unit,
        b * b_rows,
        scaled,
        x_unit,
        cost_unit,
        (1 - 2 * problem.maximize) * (problem.c @ shift + problem.offset),
    )
