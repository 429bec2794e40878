"""Smooth convex programs given by functions: min f(x), g(x) ≤ 0, Ax = b."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxdro._core.arrays import Scalar, Vector, join
from jaxdro._core.precision import FEW_ROUNDINGS, ROUNDINGS
from jaxdro._numerics.control import while_loop
from jaxdro._numerics.convex.program import Entries, Local, Matrix, Point, Program, Rows, Solve
from jaxdro._numerics.convex.quadratic import factor_whole, inequality_limits
from jaxdro._numerics.convex.scales import equilibrate
from jaxdro._numerics.normal_equations import Care

Functions = Callable[[Vector], tuple[Scalar, Float[Array, " k"]]]
"""x -> (f, g). A pytree, so that what it closes over is data."""

# More than float64 has bits, after which a step moves nothing.
_MOST_HALVINGS = 60
# A quadratic adds half of Δxᵀ·H·Δx, and a step may add this share. Then the share of a slack that
# the error of its row's tangent may take.
_MOST_CURVATURE, _MOST_ABSORBED = 0.9, 0.75


class _Derivatives(NamedTuple):
    """`defined` says whether f is finite here. Until it is, only the constraints are sought."""

    jacobian: Float[Array, "m n"]
    hessian: Float[Array, "n n"]
    curvature: Vector
    defined: Bool[Array, ""]


class SmoothProgram(Program):
    """The rows are g and then Ax. Build it with `smooth_program`."""

    functions: Functions
    matrix: Float[Array, "l n"]
    x0: Vector
    dropped: Bool[Array, ""]

    @property
    def has_curved_rows(self) -> bool:
        """Nothing is known of them."""
        return True

    def _count(self) -> int:
        return self.limits.above[1] - self.limits.above[0]

    def origin(self) -> tuple[Vector, Rows]:
        """The user's start."""
        return self.x0, jnp.zeros(self._count() + len(self.matrix), self.x0.dtype)

    def units(self, local: Local) -> tuple[Entries, Vector]:
        """From the tangents at the start."""
        return equilibrate(local.derivatives.jacobian), local.derivatives.curvature

    def without_objective(self, dropped: Bool[Array, ""]) -> Self:
        """Treat f as undefined."""
        return dataclasses.replace(self, dropped=dropped)

    def lagrangian(self, x: Vector, multipliers: Rows) -> Scalar:
        """Without the derivatives that `evaluate` takes."""
        objective, constraints = self.functions(x)
        return objective - multipliers @ join(constraints, self.matrix @ x)

    def evaluate(self, x: Vector, multipliers: Rows) -> Local:
        """f and g are differentiated apart, so that a NaN slope of f cannot reach g."""

        def part(index: int, weights: Array) -> tuple[Array, Array]:
            def gradient(x: Array) -> tuple[Array, Array]:
                slope = jax.grad(lambda x: jnp.vdot(weights, self.functions(x)[index]))(x)
                return slope, slope

            return jax.jacfwd(gradient, has_aux=True)(x)

        objective, constraints = self.functions(x)
        own, gradient = part(0, jnp.ones_like(objective))
        defined = jnp.isfinite(objective + jnp.sum(gradient) + jnp.sum(own)) & ~self.dropped
        own, gradient = jnp.where(defined, own, 0), jnp.where(defined, gradient, 0)
        slopes = jax.jacrev(lambda x: self.functions(x)[1])(x)
        borrowed = part(1, -multipliers[: self._count()])[0]
        jacobian = join(slopes, self.matrix, axis=0)
        return Local(
            jnp.where(defined, objective, jnp.where(self.dropped, 0, jnp.nan)),
            gradient,
            jnp.abs(gradient) + jnp.abs(own) @ jnp.abs(x),
            join(constraints, self.matrix @ x),
            intercept=jnp.pad(constraints - slopes @ x, (0, len(self.matrix))),
            row_curvature=jnp.abs(jnp.diag(borrowed)),
            derivatives=_Derivatives(jacobian, own + borrowed, jnp.abs(jnp.diag(own)), defined),
        )

    def matrices(self, local: Local) -> tuple[Matrix, Matrix]:
        """As `evaluate` found them."""
        return local.derivatives.jacobian, local.derivatives.hessian

    def gradients_along(
        self, x: Vector, direction: Vector, distances: Float[Array, " count"]
    ) -> Float[Array, "count 1+k n"]:
        """A function may be straight for a long way and then turn, as Huber's loss does."""

        def at(distance: Scalar) -> Float[Array, "1+k n"]:
            far = x + distance * direction
            slopes = jax.jacrev(lambda x: self.functions(x)[1])(far)
            return join(jax.grad(lambda x: self.functions(x)[0])(far)[None], slopes, axis=0)

        return jax.vmap(at)(distances)

    def factor(self, local: Local, primal_diag: Vector, dual_diag: Rows, careful: Care) -> Solve:
        """The whole system. Rounding must not leave a singular Hessian indefinite."""
        jacobian, hessian = self.matrices(local)
        primal_diag += FEW_ROUNDINGS * jnp.finfo(hessian.dtype).eps * jnp.abs(jnp.diag(hessian))
        return factor_whole(hessian, jacobian, primal_diag, dual_diag, self._count(), careful)

    def shorten(self, point: Point, local: Local, moved: Point) -> tuple[Point, Scalar]:
        """Halve the step until curvature adds less to the Lagrangian than the step gains."""
        at, count, rounding = local.derivatives, self._count(), jnp.finfo(point.x.dtype).eps
        step, weights = (
            jax.tree.map(jnp.subtract, moved, point),
            jnp.maximum(point.dual, moved.dual),
        )
        before, slopes = local.rows[:count], at.jacobian[:count] @ step.x
        gain = _MOST_CURVATURE * step.x @ at.hessian @ step.x + point.slack @ point.dual / 2
        gain += weights @ jnp.abs(before + point.slack) / 2
        gain += jnp.abs(moved.eq) @ jnp.abs(at.jacobian @ step.x) / 2
        magnitudes = jnp.maximum(jnp.abs(point.x), jnp.abs(moved.x))
        row_noise = (
            ROUNDINGS * rounding * (jnp.abs(at.jacobian[:count]) @ magnitudes + jnp.abs(before))
        )
        size = jnp.abs(jnp.nan_to_num(local.value)) + local.cost_terms @ magnitudes
        noise = ROUNDINGS * rounding * size + weights @ row_noise

        def halve(state: tuple) -> tuple:
            halvings, share = state[0] + 1, state[1] / 2
            objective, constraints = self.functions(point.x + share * step.x)
            added = jnp.where(
                at.defined, objective - local.value - share * local.gradient @ step.x, 0
            )
            tangent_error = constraints - before - share * slopes
            added += weights @ tangent_error
            return (
                halvings,
                share,
                tangent_error,
                jnp.isfinite(added) & (added <= share * gain + noise),
            )

        start = jnp.int32(0), jnp.full_like(gain, 2), before, jnp.bool(False)
        _, share, tangent_error, _ = while_loop(
            lambda s: ~s[3] & (s[0] < _MOST_HALVINGS), halve, start
        )
        moved = jax.tree.map(lambda x, dx: x + share * dx, point, step)
        # Where there is room, the slack takes up that error, and the residual falls as planned.
        absorbed = (tangent_error > row_noise) & (tangent_error < _MOST_ABSORBED * moved.slack)
        return moved._replace(slack=moved.slack - jnp.where(absorbed, tangent_error, 0)), share


def smooth_program(
    functions: Functions, present: Bool[Array, " k"], matrix: Array, b: Array, x0: Vector
) -> SmoothProgram:
    """The program from x0, without the inequalities that are not `present`."""
    limits = inequality_limits(len(x0), jnp.where(present, 0, jnp.inf).astype(x0.dtype), b)
    return SmoothProgram(limits, functions, matrix, x0, jnp.bool(False))
