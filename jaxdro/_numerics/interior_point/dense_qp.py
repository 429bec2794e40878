"""Small convex quadratic programs that are known to be feasible, bounded and well scaled."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdro._core.arrays import Scalar, largest
from jaxdro._numerics.interior_point.program import (
    Assessment,
    Local,
    Point,
    Residuals,
    SaddleProgram,
)
from jaxdro._numerics.saddle_system import SaddleFactors, factor_saddle


class DenseQP(SaddleProgram):
    """min gradientᵀy + ½·yᵀ·hessian·y subject to matrix·y + offset ≤ 0, with y of size about 1."""

    gradient: Float[Array, " n"]
    hessian: Float[Array, "n n"]
    matrix: Float[Array, "m n"]
    offset: Float[Array, " m"]
    may_pair: bool = eqx.field(default=True, static=True)
    """Whether two rows may be the sides of one equality."""
    always_feasible: ClassVar[bool] = True

    def start(self, target: Scalar) -> Point:
        """The origin, with unit slacks where it is not well inside."""
        slack = jnp.maximum(-self.offset, 1)
        level = jnp.maximum(largest(self.gradient), 1)
        return Point(jnp.zeros_like(self.gradient), self.offset[:0], slack, level / slack)

    def examine(self, point: Point) -> Local:
        """Each residual is measured against the terms that cancel in it."""
        y, eq, slack, z = point
        stationarity = self.gradient + self.hessian @ y + z @ self.matrix
        inequality = self.matrix @ y + self.offset + slack
        forces = jnp.abs(self.gradient) + jnp.abs(self.hessian) @ jnp.abs(y)
        unbalanced, drift = jnp.abs(stationarity), jnp.abs(z @ inequality)
        if self.may_pair:
            # An equality's two sides have huge multipliers that cancel. Only their rounding counts.
            forces += jnp.abs(z @ self.matrix)
            noise = 4 * jnp.finfo(y.dtype).eps * (z @ jnp.abs(self.matrix))
            unbalanced = jnp.maximum(unbalanced - noise, 0)
            drift = jnp.maximum(drift - noise @ jnp.abs(y), 0) + jnp.abs(y) @ unbalanced
        else:
            forces += z @ jnp.abs(self.matrix)
            drift += jnp.abs(y @ stationarity)
        never = jnp.bool(False)
        assessment = Assessment(
            primal=largest(inequality / (1 + slack + largest(y))),
            dual=largest(unbalanced / (forces + 1e-4)),
            value_error=drift,
            value_scale=forces @ jnp.abs(y) + 1e-4,
            feasible=~never,
            infeasible=never,
            unbounded=never,
        )
        return Local(Residuals(stationarity, eq, inequality), assessment)

    def factor(self, point: Point, local: Local, *, in_loop: bool) -> SaddleFactors:
        """Factor the symmetric system in Δy and Δz."""
        weights = point.slack / point.dual
        return factor_saddle(self.hessian, self.matrix[:0], point.eq, self.matrix, weights)
