"""A smooth program, min f(x) with c(x) ≤ 0, h(x) = 0 and bounds, and its value at one point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxdro._core.arrays import Scalar, Vector


class Evaluation(NamedTuple):
    """The functions and their derivatives at one point. The constraints are c, then h.

    Attributes:
        hessian: That of the Lagrangian, or None if it is not computed.
        scale: The size of change in f that matters, which tolerances are relative to.
        extra: What the functions returned for their caller.
    """

    objective: Scalar
    constraints: Float[Array, " m"]
    gradient: Vector
    jacobian: Float[Array, "m n"]
    hessian: Float[Array, "n n"] | None
    scale: Scalar
    extra: PyTree

    def is_finite(self) -> Bool[Array, ""]:
        """Whether all values and derivatives are."""
        parts = [part.ravel() for part in self[:5] if part is not None]
        return jnp.all(jnp.isfinite(jnp.concatenate(parts)))

    def force(self, multipliers: Float[Array, " m"]) -> Vector:
        """The gradient of the Lagrangian, bounds aside."""
        return self.gradient + multipliers @ self.jacobian


class SmoothProblem(NamedTuple):
    """A smooth program.

    Attributes:
        functions: (x, the last point's extra) -> ([f, *c, *h], (scale, extra)).
        inequalities: How many entries c has.
        equalities: How many h has.
        bounds: The lower and upper bounds, which may be infinite, or None.
        unit: The size below which an entry of x counts as small.
        exact: Whether to compute Hessians.
        rows: The Jacobian of the functions, if there is a cheaper way than one pass for each.
    """

    functions: Callable[[Vector, PyTree], tuple[Any, Any]]
    inequalities: int
    equalities: int
    bounds: tuple[Vector, Vector] | None
    unit: Scalar
    exact: bool
    rows: Callable[[Vector], Array] | None = None

    @property
    def is_constrained(self) -> bool:
        """Whether there is any constraint or bound."""
        return self.inequalities + self.equalities > 0 or self.bounds is not None

    def clip(self, x: Vector) -> Vector:
        """The nearest point within the bounds."""
        return x if self.bounds is None else jnp.clip(x, *self.bounds)

    def extent(self, x: Vector) -> Vector:
        """A typical size of each entry, which steps are measured in."""
        return jnp.maximum(jnp.abs(x), self.unit)

    def violations(self, constraints: Float[Array, " m"]) -> Float[Array, " m"]:
        """How far each constraint is from holding."""
        is_equality = jnp.arange(len(constraints)) >= self.inequalities
        return jnp.where(is_equality, jnp.abs(constraints), jnp.maximum(constraints, 0))

    def evaluate(self, x: Vector, multipliers: Float[Array, " m"], last: PyTree) -> Evaluation:
        """Everything at x, from one trace of the functions."""

        def first_order(x: Vector) -> tuple[Vector, Evaluation]:
            values, pullback, (scale, extra) = jax.vjp(
                lambda y: self.functions(y, last), x, has_aux=True
            )
            weights = jnp.append(jnp.ones(1, x.dtype), multipliers)
            (force,) = pullback(weights) if self.exact or len(values) == 1 else (x,)
            rows = force[None]
            if self.rows is not None:
                rows = self.rows(x)
            elif len(values) > 1:
                (rows,) = jax.vmap(pullback)(jnp.eye(len(values), dtype=x.dtype))
            return force, Evaluation(values[0], values[1:], rows[0], rows[1:], None, scale, extra)

        if not self.exact:
            return first_order(x)[1]
        hessian, evaluation = jax.jacfwd(first_order, has_aux=True)(x)
        return evaluation._replace(hessian=(hessian + hessian.T) / 2)
