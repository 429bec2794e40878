"""Small convex quadratic programs that are known to be feasible, bounded and well scaled."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdro._core.arrays import Scalar, largest
from jaxdro._numerics.derivatives import safe_divide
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
        forces += z @ jnp.abs(self.matrix)
        never = jnp.bool(False)
        assessment = Assessment(
            primal=largest(inequality / (1 + slack + largest(y))),
            dual=largest(safe_divide(stationarity, forces + 1e-4)),
            value_error=jnp.abs(z @ inequality) + jnp.abs(y @ stationarity),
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
