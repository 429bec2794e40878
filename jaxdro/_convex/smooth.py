"""Smooth convex programs given by functions: min f(x), g(x) ≤ 0, Ax = b."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32

from jaxdro._convex.limits import Entries, Rows
from jaxdro._convex.program import Local, Point, Program
from jaxdro._convex.quadratic import inequality_limits
from jaxdro._convex.scales import equilibrate
from jaxdro._core.arrays import Scalar, Vector, join, pad_last
from jaxdro._core.precision import FEW_ROUNDINGS, ROUNDINGS
from jaxdro._linalg.dense import Dense, Method, whole
from jaxdro._linalg.matrix import Hessian
from jaxdro._numerics.control import while_loop

Functions = Callable[[Vector], tuple[Scalar, Float[Array, " k"]]]
"""x -> (f, g). A pytree, so that what it closes over is data."""

# More than float64 has bits, after which a step moves nothing.
_MOST_HALVINGS = 60
# A quadratic adds half of Δxᵀ·H·Δx, and a step may add this share.
_MOST_CURVATURE = 0.9
# The share of a slack that the error of its row's tangent may take.
_MOST_ABSORBED = 0.75


class _Trial(NamedTuple):
    """A share of a step, and how far each g lies above its tangent there."""

    share: Scalar
    tangent_error: Float[Array, " k"]
    is_accepted: Bool[Array, ""]
    halvings: Int32[Array, ""]


def _gradient_and_hessian(function: Callable[[Vector], Scalar], x: Vector) -> tuple[Vector, Array]:
    hessian, gradient = jax.jacfwd(lambda x: (jax.grad(function)(x),) * 2, has_aux=True)(x)
    return gradient, hessian


class SmoothProgram(Program):
    """The rows are g and then Ax. Build it with `smooth_program`.

    Where f is not finite its value is NaN, and only the constraints are sought.
    """

    functions: Functions
    matrix: Float[Array, "l n"]
    x0: Vector
    dropped: Bool[Array, ""]

    @property
    def has_nonlinear_rows(self) -> bool:
        """Nothing is known of them."""
        return True

    @property
    def factorisation(self) -> Method:
        """The most accurate, since evaluations cost more."""
        return whole

    @property
    def refinements(self) -> int:
        """Likewise."""
        return 2

    @property
    def _count(self) -> int:
        return len(self.limits.offsets)

    def _objective(self, x: Vector) -> Scalar:
        objective, _ = self.functions(x)
        return objective

    def _constraints(self, x: Vector) -> Float[Array, " k"]:
        _, constraints = self.functions(x)
        return constraints

    def origin(self) -> tuple[Vector, Rows]:
        """The user's start."""
        return self.x0, jnp.zeros(self._count + len(self.matrix), self.x0.dtype)

    def units(self, local: Local) -> Entries:
        """From the tangents at the start."""
        return equilibrate(_entries(local))

    def without_objective(self, dropped: Bool[Array, ""]) -> Self:
        """Treat f as undefined."""
        return dataclasses.replace(self, dropped=dropped)

    def lagrangian(self, x: Vector, multipliers: Rows) -> Scalar:
        """Without the derivatives that `evaluate` takes."""
        objective, constraints = self.functions(x)
        return objective - multipliers @ join(constraints, self.matrix @ x)

    def evaluate(self, x: Vector, multipliers: Rows) -> Local:
        """f and g are differentiated apart, so that a NaN slope of f cannot reach g."""
        objective, constraints = self.functions(x)
        gradient, cost_hessian = _gradient_and_hessian(self._objective, x)
        is_finite = jnp.isfinite(objective + jnp.sum(gradient) + jnp.sum(cost_hessian))
        is_defined = is_finite & ~self.dropped
        gradient = jnp.where(is_defined, gradient, 0)
        cost_hessian = jnp.where(is_defined, cost_hessian, 0)
        slopes = jax.jacrev(self._constraints)(x)
        duals = -multipliers[: self._count]
        _, row_hessian = _gradient_and_hessian(lambda x: duals @ self._constraints(x), x)
        hessian = cost_hessian + row_hessian
        # Rounding must not leave a singular Hessian indefinite.
        hessian += jnp.diag(FEW_ROUNDINGS * jnp.finfo(x.dtype).eps * jnp.abs(jnp.diag(hessian)))
        stand_in = jnp.where(self.dropped, 0, jnp.nan)
        return Local(
            value=jnp.where(is_defined, objective, stand_in),
            gradient=gradient,
            cost_terms=jnp.abs(gradient) + jnp.abs(cost_hessian) @ jnp.abs(x),
            rows=join(constraints, self.matrix @ x),
            jacobian=Dense(join(slopes, self.matrix, axis=0), whole, self._count),
            hessian=Hessian(hessian.T),
            cost_curvature=jnp.abs(jnp.diag(cost_hessian)),
            row_curvature=jnp.abs(jnp.diag(row_hessian)),
            intercept=pad_last(constraints - slopes @ x, len(self.matrix)),
        )

    def gradients_along(
        self, x: Vector, direction: Vector, distances: Float[Array, " count"]
    ) -> Float[Array, "count 1+k n"]:
        """A function may be straight for a long way and then turn, as Huber's loss does."""

        def at(distance: Scalar) -> Float[Array, "1+k n"]:
            far = x + distance * direction
            gradient = jax.grad(self._objective)(far)
            return join(gradient[None], jax.jacrev(self._constraints)(far), axis=0)

        return jax.vmap(at)(distances)

    def shorten(self, point: Point, local: Local, moved: Point) -> tuple[Point, Scalar]:
        """Halve the step until curvature adds less to the Lagrangian than the step gains.

        With z the greater of the old and new duals, the share t is accepted if, up to rounding,

            (f + zᵀg at x + t·Δx) − (its tangent at x) ≤ t·gain
            gain = 0.9·Δxᵀ·H·Δx + (sᵀz + zᵀ|g + s| + |y|ᵀ|A·Δx|)/2

        where the z in sᵀz is the old one, and y is the new.
        """
        step = jax.tree.map(jnp.subtract, moved, point)
        weights = jnp.maximum(point.dual, moved.dual)
        before = local.rows[: self._count]
        slopes, equality_slopes = jnp.split(local.jacobian @ step.x, [self._count])
        gain = _MOST_CURVATURE * step.x @ (local.hessian @ step.x) + point.slack @ point.dual / 2
        gain += weights @ jnp.abs(before + point.slack) / 2
        gain += jnp.abs(moved.eq[self._count :]) @ jnp.abs(equality_slopes) / 2

        rounding = ROUNDINGS * jnp.finfo(point.x.dtype).eps
        magnitudes = jnp.maximum(jnp.abs(point.x), jnp.abs(moved.x))
        row_noise = rounding * ((abs(local.jacobian) @ magnitudes)[: self._count] + jnp.abs(before))
        size = jnp.abs(jnp.nan_to_num(local.value)) + local.cost_terms @ magnitudes
        noise = rounding * size + weights @ row_noise
        is_defined = jnp.isfinite(local.value) & ~self.dropped

        def halve(last: _Trial) -> _Trial:
            share = last.share / 2
            objective, constraints = self.functions(point.x + share * step.x)
            added = objective - local.value - share * local.gradient @ step.x
            tangent_error = constraints - before - share * slopes
            added = jnp.where(is_defined, added, 0) + weights @ tangent_error
            is_accepted = jnp.isfinite(added) & (added <= share * gain + noise)
            return _Trial(
                share=share,
                tangent_error=tangent_error,
                is_accepted=is_accepted,
                halvings=last.halvings + 1,
            )

        def going(last: _Trial) -> Bool[Array, ""]:
            return ~last.is_accepted & (last.halvings < _MOST_HALVINGS) & jnp.isfinite(gain)

        # The first halving gives the whole step.
        start = _Trial(
            share=jnp.full_like(gain, 2),
            tangent_error=before,
            is_accepted=jnp.bool(False),
            halvings=jnp.int32(0),
        )
        last = while_loop(going, halve, start)
        share = last.share
        tangent_error = last.tangent_error
        moved = jax.tree.map(lambda x, dx: x + share * dx, point, step)
        # Where there is room, the slack takes up that error, and the residual falls as planned.
        absorbs = (tangent_error > row_noise) & (tangent_error < _MOST_ABSORBED * moved.slack)
        return moved._replace(slack=moved.slack - jnp.where(absorbs, tangent_error, 0)), share


def _entries(local: Local) -> Array:
    assert isinstance(local.jacobian, Dense)
    return local.jacobian.entries


def smooth_program(
    functions: Functions, present: Bool[Array, " k"], matrix: Array, b: Array, x0: Vector
) -> SmoothProgram:
    """The program from x0, without the inequalities that are not `present`."""
    limits = inequality_limits(len(x0), jnp.where(present, 0, jnp.inf).astype(x0.dtype), b)
    return SmoothProgram(
        limits=limits, functions=functions, matrix=matrix, x0=x0, dropped=jnp.bool(False)
    )
