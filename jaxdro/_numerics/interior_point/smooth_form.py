"""Smooth convex programs given by functions: min f(y), Ay = b, g(y) ≤ 0."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxdro._core.arrays import Scalar, largest, positive_or
from jaxdro._numerics.control import while_loop
from jaxdro._numerics.derivatives import safe_divide
from jaxdro._numerics.interior_point.program import (
    Assessment,
    Local,
    Point,
    Residuals,
    SaddleProgram,
    accuracy,
    move,
)
from jaxdro._numerics.interior_point.standard_form import analyse_rows
from jaxdro._numerics.saddle_system import SaddleFactors, factor_saddle

Functions = Callable[[Float[Array, " n"]], tuple[Scalar, Float[Array, " m"]]]
"""y -> (f, g). A pytree, so that what it closes over is data."""

_MOST_HALVINGS = 60


class _Derivatives(NamedTuple):
    """`defined` says whether f is finite here. Until it is, only the constraints are sought."""

    objective: Scalar
    constraints: Float[Array, " m"]
    gradient: Float[Array, " n"]
    jacobian: Float[Array, "m n"]
    hessian: Float[Array, "n n"]
    defined: Bool[Array, ""]
    own_hessian: Float[Array, "n n"]
    """The objective's part of `hessian`."""


class SmoothForm(SaddleProgram):
    """A smooth convex program. Build it with `smooth_form`.

    Attributes:
        functions: f and g.
        matrix: A.
        b: The right-hand side.
        y0: Where to start.
        redundant: The rows of A that are combinations of earlier ones.
        length: A typical distance in y.
        sizes: How much each g changes over that distance.
        first: g at y0.
        cost: How much f changes over that distance.
        resolution: A change of f that is too small to matter.
    """

    functions: Functions
    matrix: Float[Array, "l n"]
    b: Float[Array, " l"]
    y0: Float[Array, " n"]
    redundant: Bool[Array, " l"]
    length: Scalar
    sizes: Float[Array, " m"]
    first: Float[Array, " m"]
    cost: Scalar
    resolution: Scalar

    def _row_sizes(self) -> Float[Array, " l"]:
        return positive_or(jnp.max(jnp.abs(self.matrix), 1) * self.length, 1)

    def _penalties(self) -> tuple[Array, Array]:
        """The relaxed program has Ay + penalty·λ = b and g + s = penalty·z."""
        equality, inequality = self._row_sizes() ** 2, self.sizes**2
        return jnp.where(self.relaxed, equality, 0), jnp.where(self.relaxed, inequality, 0)

    def caution(self, local: Local) -> Scalar:
        """Far from optimal, the linear model says little about where the boundary is."""
        return jnp.minimum(jnp.maximum(local.assessment.primal, local.assessment.dual), 0.4)

    def start(self, target: Scalar) -> Point:
        """Slacks that match g where y0 is well inside, and multipliers that centre them."""
        slack = jnp.where(-self.first > self.sizes / 100, -self.first, self.sizes)
        level = jnp.where(self.relaxed, 1, jnp.maximum(self.cost, target))
        return Point(self.y0, jnp.zeros_like(self.b), slack, level / slack)

    def _differentiate(self, point: Point) -> _Derivatives:
        def part(index: int, weights: Array) -> tuple[Array, Array]:
            def gradient(y: Array) -> tuple[Array, Array]:
                slope = jax.grad(lambda y: jnp.vdot(weights, self.functions(y)[index]))(y)
                return slope, slope

            return jax.jacfwd(gradient, has_aux=True)(point.y)

        objective, constraints = self.functions(point.y)
        hessian, gradient = part(0, jnp.ones_like(objective))
        defined = jnp.isfinite(objective + jnp.sum(gradient) + jnp.sum(hessian)) & ~self.relaxed
        # Without f, a pull back to y0 keeps the barrier from running away.
        pull = jnp.where(self.relaxed, point.slack @ point.dual, self.cost) / self.length**2
        gradient = jnp.where(defined, gradient, pull * (point.y - self.y0))
        hessian = jnp.where(defined, hessian, pull * jnp.eye(len(gradient), dtype=gradient.dtype))
        jacobian = jax.jacrev(lambda y: self.functions(y)[1])(point.y)
        whole = hessian + part(1, point.dual)[0]
        return _Derivatives(objective, constraints, gradient, jacobian, whole, defined, hessian)

    def examine(self, point: Point) -> Local:
        """Each residual is measured against the terms that cancel in it."""
        y, eq, slack, z = point
        at, limits = self._differentiate(point), accuracy(y.dtype)
        eq_penalty, penalty = self._penalties()
        missing, force = self.b - self.matrix @ y, z @ at.jacobian - eq @ self.matrix
        residuals = Residuals(
            at.gradient + force, missing - eq_penalty * eq, at.constraints + slack - penalty * z
        )
        extent = jnp.abs(y) + 1e-3 * jnp.minimum(self.length, positive_or(largest(y), self.length))
        extent += 1e-6 * self.length
        eq_sizes = positive_or(jnp.abs(self.matrix) @ extent + jnp.abs(self.b), 1)
        sizes = jnp.abs(at.jacobian) @ extent + slack
        forces = (
            jnp.abs(at.gradient) + z @ jnp.abs(at.jacobian) + jnp.abs(eq) @ jnp.abs(self.matrix)
        )
        # Huge multipliers make the constraints' curvature huge, which must not excuse anything.
        borrowed = jnp.minimum(jnp.abs(at.hessian - at.own_hessian) @ extent, largest(forces))
        forces += jnp.abs(at.own_hessian) @ extent + borrowed
        # Far along a ray, y and the multipliers are huge and their terms cancel. They must not
        # excuse an error in the value, so y counts mostly for what it adds to the objective.
        ray = y - self.y0
        descent, bend = -at.gradient @ ray, ray @ at.hessian @ ray
        start = jnp.minimum(jnp.abs(self.y0), extent)
        # Nor may a distant start.
        moved = jnp.clip(ray, -2 * extent, 2 * extent)
        worth = jnp.abs(at.gradient @ moved) + jnp.abs(at.gradient) @ (start + extent / 1000)
        worth += jnp.abs(moved @ at.own_hessian @ moved) + start @ jnp.abs(at.own_hessian) @ start
        value_scale = jnp.where(at.defined, jnp.abs(at.objective), 0)
        value_scale += jnp.minimum(forces @ extent, worth) + limits.dual * self.cost
        # Where all terms vanish, a force that could change f by only this much is negligible.
        forces += 1e-3 * largest(forces) * jnp.any(self.matrix != 0, 0)
        forces += jnp.sqrt(jnp.abs(jnp.diag(at.hessian)) * (slack @ z + self.resolution))
        violation = jnp.maximum(
            largest(jnp.maximum(at.constraints, 0) / sizes), largest(missing / eq_sizes)
        )

        # By convexity, no feasible point lies within proof/‖force‖₁ of y.
        proof = z @ at.constraints + eq @ missing
        infeasible = proof > self.horizon(y.dtype) * (self.length + largest(y)) * jnp.sum(
            jnp.abs(force)
        )
        infeasible &= proof > limits.accept_primal / 2 * (z @ sizes + jnp.abs(eq) @ eq_sizes)
        dual = largest(safe_divide(residuals.stationarity, forces))
        # Far along a ray the forces are huge and cancel, and would hide a steady descent.
        unspent = jnp.abs(ray @ residuals.stationarity) - 2 * slack @ z - self.resolution
        sliding = 100 * unspent > jnp.abs(descent) + jnp.abs(bend)
        sliding &= jnp.any(2 * jnp.abs(ray) > jnp.abs(y))
        dual = jnp.where(sliding & ~self.relaxed, jnp.maximum(dual, 1e-2), dual)
        unbounded, receding = self._is_on_a_ray(ray, descent, bend, at)
        primal = jnp.maximum(
            largest(residuals.inequality / sizes), largest(residuals.equality / eq_sizes)
        )
        # A violation that is small beside y may still put the objective below its minimum.
        undercut = jnp.where(self.relaxed, 0, safe_divide(proof - slack @ z / 10, value_scale))
        miss = largest(missing / eq_sizes) * (jnp.abs(at.gradient) @ extent)
        assessment = Assessment(
            primal=jnp.maximum(primal, jnp.minimum(undercut, 10 * limits.accept)),
            dual=jnp.where(at.defined | self.relaxed, dual, 1),
            value_error=jnp.abs(z @ residuals.inequality + eq @ residuals.equality)
            + jnp.abs(y @ residuals.stationarity),
            value_scale=value_scale,
            feasible=(violation <= limits.accept_primal) & (largest(y) < 1e3 * self.length),
            infeasible=infeasible,
            unbounded=unbounded,
            receding=receding & (violation <= limits.accept),
            blur=safe_divide(jnp.minimum(jnp.abs(eq @ missing), miss), value_scale),
        )
        return Local(residuals, assessment, at)

    def _is_on_a_ray(
        self, ray: Array, descent: Scalar, bend: Scalar, at: _Derivatives
    ) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
        """Whether y has gone very far, and no curvature or constraint is about to stop it.

        The second answer asks for less: it is `Assessment.receding`.
        """
        limits = accuracy(ray.dtype)
        noise = limits.accept * largest(ray)
        free = (
            at.defined
            & jnp.all(at.jacobian @ ray <= noise * jnp.max(jnp.abs(at.jacobian), 1))
            & jnp.all(jnp.abs(self.matrix @ ray) <= noise * jnp.max(jnp.abs(self.matrix), 1))
        )
        far = (noise > self.length) & (descent > noise * largest(at.gradient))
        # What the first stretch from y0 gained is no slope of the ray.
        far &= descent > 10 * self.cost
        near = largest(ray) > limits.near_horizon * self.length
        near &= descent > limits.accept * (jnp.abs(at.gradient) @ jnp.abs(ray))
        return free & far & (bend < limits.accept * descent), free & near & (bend < descent / 100)

    def factor(self, point: Point, local: Local, *, in_loop: bool) -> SaddleFactors:
        """Factor the symmetric system in Δy, Δλ and Δz."""
        at, (eq_penalty, penalty) = local.derivatives, self._penalties()
        ignored = self.redundant & ~self.relaxed
        # Curvature so slight that it only matters to a step beyond the horizon.
        flat = (
            jnp.where(self.relaxed, 1, self.cost) / self.length / (self.length + largest(point.y))
        )
        flat *= accuracy(flat.dtype).horizon ** -2
        # Rounding may leave a singular Hessian indefinite, which would turn the step uphill.
        flat += 4 * jnp.finfo(flat.dtype).eps * jnp.abs(jnp.diag(at.hessian))
        return factor_saddle(
            at.hessian + jnp.diag(flat),
            jnp.where(ignored[:, None], 0, -self.matrix),
            jnp.where(ignored, jnp.finfo(flat.dtype).max ** 0.5, eq_penalty),
            at.jacobian,
            point.slack / point.dual + penalty,
        )

    def advance(
        self,
        point: Point,
        local: Local,
        factors: SaddleFactors,
        step: Point,
        lengths: tuple[Scalar, Scalar],
    ) -> tuple[Point, Scalar]:
        """Halve the step until curvature adds less to the Lagrangian than the step gains."""
        at, residuals = local.derivatives, local.residuals
        weights = jnp.maximum(point.dual, point.dual + lengths[0] * step.dual)
        slope, slopes = at.gradient @ step.y, at.jacobian @ step.y
        gain = 0.9 * step.y @ at.hessian @ step.y + point.slack @ point.dual / 2
        gain += weights @ jnp.abs(residuals.inequality) / 2
        gain += jnp.abs(point.eq + step.eq) @ jnp.abs(residuals.equality) / 2
        rounding = 16 * jnp.finfo(slope.dtype).eps
        forces = jnp.abs(at.gradient) + point.dual @ jnp.abs(at.jacobian)
        forces += jnp.abs(at.hessian) @ jnp.abs(point.y)
        terms = forces @ jnp.abs(point.y) + weights @ jnp.abs(at.constraints)
        noise = rounding * (local.assessment.value_scale + terms)

        def halve(carry: tuple) -> tuple:
            count, length = carry[0] + 1, carry[1] / 2
            objective, constraints = self.functions(point.y + length * step.y)
            added = jnp.where(at.defined, objective - at.objective - length * slope, 0)
            added += weights @ (constraints - at.constraints - length * slopes)
            return (
                count,
                length,
                constraints,
                jnp.isfinite(added) & (added <= length * gain + noise),
            )

        # A leap far past the horizon would land where the derivatives are all rounding.
        reach = 10 * jnp.maximum(accuracy(slope.dtype).near_horizon * self.length, largest(point.y))
        longest = jnp.fmin(lengths[0], reach / largest(step.y))
        start = jnp.int32(0), 2 * longest, at.constraints, jnp.bool(False)
        _, length, constraints, _ = while_loop(
            lambda carry: ~carry[3] & (carry[0] < _MOST_HALVINGS), halve, start
        )
        moved = move(point, step, length, length)
        # A slack that nearly matches its constraint is made to, unless only rounding differs.
        room = self._penalties()[1] * moved.dual - constraints
        visible = jnp.abs(room - moved.slack) > 1e2 * rounding * (
            jnp.abs(at.jacobian) @ jnp.abs(moved.y)
        )
        slack = jnp.where(visible & (room > moved.slack / 4), room, moved.slack)
        return moved._replace(slack=slack), length


def smooth_form(
    functions: Functions,
    matrix: Float[Array, "l n"],
    b: Float[Array, " l"],
    y0: Float[Array, " n"],
    resolution: Scalar,
) -> SmoothForm:
    """The program, with its scales taken from the functions at y0."""
    first = functions(y0)[1]
    gradient = jax.grad(lambda y: functions(y)[0])(y0)
    slopes = jnp.max(jnp.abs(jax.jacrev(lambda y: functions(y)[1])(y0)), 1)
    distances = safe_divide(first, slopes)
    nearest = jnp.min(-distances, where=distances < 0, initial=jnp.inf)
    length = largest(safe_divide(b - matrix @ y0, jnp.max(jnp.abs(matrix), 1)))
    length = jnp.maximum(jnp.maximum(length, largest(y0)), jnp.max(distances, initial=0))
    length = positive_or(length, jnp.where(nearest < jnp.inf, nearest, 1))
    sizes = positive_or(jnp.maximum(slopes * length, first), positive_or(-first, 1))
    cost = largest(gradient) * length
    cost = positive_or(jnp.where(jnp.isfinite(cost), cost, 0), 1)
    redundant = analyse_rows(matrix).redundant
    return SmoothForm(
        jnp.bool(False), functions, matrix, b, y0, redundant, length, sizes, first, cost, resolution
    )
