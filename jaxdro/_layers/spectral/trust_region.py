"""The trust-region primitive for one problem: solve, certify and differentiate.

Smoothing lifts the problem by two coordinates, to H̃ = diag(H, 0, e) and g̃ = (g, √2ν, √2ν), where
e is a soft minimum of H's eigenvalues (Milz and Ulbrich). The unknowns are those of
`_numerics.secular`: the step is length·u for the `direction` u, and σ is the `scaled_multiplier`.
They meet (length·H̃ + σ)·u = −g̃, with ‖u‖ = 1 on the boundary and σ = 0 inside.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxdro._core.arrays import Scalar, select
from jaxdro._core.checks import FINITE_NONNEGATIVE, POSITIVE
from jaxdro._core.matrices import symmetric_part
from jaxdro._core.precision import cast_floats, tolerances
from jaxdro._core.result import Result
from jaxdro._core.status import Status, first_status
from jaxdro._layers.primitive import Primitive, Tangents
from jaxdro._layers.spectral.smoothing import Smoothing
from jaxdro._numerics.control import only_if
from jaxdro._numerics.definite_ball import Attempt, attempt_definite, definite_inverse
from jaxdro._numerics.derivatives import push, safe_divide, with_slope_of
from jaxdro._numerics.divided_differences import EXPONENTIAL, SOFTPLUS
from jaxdro._numerics.secular import BallSolution, minimise_on_ball, norm, solve_bordered
from jaxdro._numerics.spectral import Matrix, Point, Spectrum, Vector, decompose, slope, trace

_CHOLESKY_FROM = 100
"""From this size on, an exact problem is tried without an eigendecomposition first."""


class TrustRegion(Result):
    """The result of `trust_region`.

    Attributes:
        value: The minimum, or with smoothing its lower bound.
        step: A global minimiser. With smoothing, the first p entries of the lifted one.
        multiplier: The λ ≥ 0 with (H + λI)·step = −g. It is infinite at radius 0, unless g = 0.
        hard_case: Whether H + λI is singular, so that the minimiser need not be unique.
        gap: The distance between the primal and the dual objective.
    """

    value: Float[Array, "*batch"]
    step: Float[Array, "*batch p"]
    multiplier: Float[Array, "*batch"]
    hard_case: Bool[Array, "*batch"]
    gap: Float[Array, "*batch"]


class _Lifted(TrustRegion):
    """With the unknowns that the rules are written in, which therefore need tangents too."""

    direction: Vector
    scaled_multiplier: Scalar


class _Problem(eqx.Module):
    hessian: Matrix
    gradient: Vector
    radius: Scalar
    nu: Scalar | None
    eta: Scalar | None
    spectrum: Spectrum
    attempt: Attempt | None
    """Where this found the solution, `spectrum` is only that of ‖H‖·I."""

    def lifted_gradient(self) -> Vector:
        if self.nu is None:
            return self.gradient
        return jnp.append(self.gradient, jnp.full(2, jnp.sqrt(2 * self.nu)))

    def softmin_gap(self) -> Scalar:
        """The least eigenvalue, as a constant, minus the soft minimum e = −η·log tr exp(−H/η)."""
        assert self.eta is not None
        values = self.spectrum.values
        vectors = self.spectrum.vectors
        # Any shift of H leaves e's formula exact. One that follows the least eigenvalue keeps
        # terms of order 1/η, which would cancel, out of the second derivative.
        lowest = vectors[:, jnp.argmin(values)]
        shift = lowest @ self.hessian @ lowest
        shifted = shift * jnp.eye(len(values), dtype=values.dtype) - self.hessian
        point = Point(
            values=jnp.min(values) - values,
            vectors=vectors,
            matrix=shifted,
            metric=None,
            width=self.eta,
        )
        excess = self.eta * jnp.log(trace(EXPONENTIAL, point) / self.eta)
        return excess - (shift - lax.stop_gradient(shift))

    def curve(self, x: Vector) -> Vector:
        """H̃x."""
        head = x[: len(self.gradient)]
        product = (self.hessian @ head + head @ self.hessian) / 2
        if self.eta is None:
            return product
        soft_minimum = jnp.min(self.spectrum.values) - self.softmin_gap()
        return jnp.append(product, jnp.array([0, soft_minimum]) * x[-2:])


class _EigenSolution(NamedTuple):
    ball: BallSolution
    tied: Bool[Array, " p"]
    """The eigenvectors among which the minimisers of a hard case on the boundary differ."""


def _rotate(basis: Matrix, x: Vector) -> Vector:
    """The lifted coordinates are eigenvectors already."""
    return jnp.append(basis @ x[: len(basis)], x[len(basis) :])


def _pole_and_gaps(problem: _Problem) -> tuple[Scalar, Vector, Scalar | float]:
    """The pole max(−λ_min, 0), each eigenvalue of H̃ plus the pole, and the rounding in those."""
    values = problem.spectrum.values
    least = jnp.min(values)
    if problem.eta is not None:
        softmin_gap = problem.softmin_gap()
        pole = jnp.maximum(softmin_gap - least, 0)
        lift = jnp.maximum(least - softmin_gap, 0)
        gaps = jnp.where(pole > 0, (values - least) + softmin_gap, values)
        return pole, jnp.append(gaps, jnp.array([pole, lift])), 0.0
    noise = problem.spectrum.noise[jnp.argmin(values)]
    pole = jnp.where(least < -noise, -least, 0)
    return pole, jnp.where(values + pole <= noise, 0, values + pole), noise


def _solve(problem: _Problem) -> tuple[_Lifted, _EigenSolution]:
    size = len(problem.gradient)
    radius = problem.radius
    basis = problem.spectrum.vectors
    gradient = problem.lifted_gradient()
    pole, gaps, noise = _pole_and_gaps(problem)
    ball = minimise_on_ball(pole, gaps, _rotate(basis.T, gradient), radius, noise)
    if problem.attempt is not None:
        ball = select(problem.attempt.found, problem.attempt.ball, ball)
    direction = _rotate(basis, ball.direction)
    scaled_multiplier = radius * pole + ball.offset
    length = jnp.where(ball.scaled, radius, 1)
    multiplier = pole + jnp.where(ball.offset > 0, ball.offset / radius, 0)
    # The dual objective: both terms are at most 0, so nothing cancels.
    value = length * (gradient @ direction - scaled_multiplier) / 2

    curved = length * problem.curve(direction)
    direction_norm = norm(direction)
    primal_value = length * ((curved / 2 + gradient) @ direction)
    gap = jnp.abs(primal_value - value)
    scale = (length * (jnp.max(gaps) + pole) + scaled_multiplier) * direction_norm + norm(gradient)
    accept = tolerances(value.dtype).accept
    stationary = norm(curved + scaled_multiplier * direction + gradient) <= accept * scale
    feasible = jnp.where(
        ball.boundary,
        jnp.abs(direction_norm - 1) <= accept,
        length * direction_norm <= radius * (1 + accept),
    )
    valid = FINITE_NONNEGATIVE.holds(radius)
    if problem.nu is not None:
        valid &= POSITIVE.holds(problem.nu) & POSITIVE.holds(problem.eta)
    # An entry of H or g that is not finite reaches the gap, even when multiplied by zero.
    status = first_status(
        (~valid, Status.INVALID_INPUT),
        (~jnp.isfinite(gap), Status.NONFINITE),
        (stationary & feasible, Status.SUCCESS),
        otherwise=Status.STALLED,
    )
    hard = ball.hard & (status == Status.SUCCESS)
    step = length * direction[:size]
    result = _Lifted(
        status=status,
        steps=ball.steps,
        value=value,
        step=step,
        multiplier=multiplier,
        hard_case=hard,
        gap=gap,
        direction=direction,
        scaled_multiplier=scaled_multiplier,
    )
    return result, _EigenSolution(ball, tied=ball.hard & ball.boundary & (gaps == 0))


def _ties(problem: _Problem, solved: _EigenSolution) -> tuple[Matrix, Scalar]:
    """The projector onto the tied eigenvectors, differentiable in H, and 1 over its rank.

    For f = max(·, 0), f′ is ½ at 0 and 0 below. So the projector is 2·f′(λ_min − H).
    """
    values = problem.spectrum.values
    vectors = problem.spectrum.vectors
    below = jnp.where(jnp.any(solved.tied), jnp.min(values) - values, -1)
    point = Point(
        values=jnp.where(solved.tied, 0, below),
        vectors=vectors,
        matrix=-problem.hessian,
        metric=None,
        width=None,
    )
    rank = jnp.sum(solved.tied, dtype=values.dtype)
    tied = lax.stop_gradient(vectors) * solved.tied
    projector = only_if(jnp.any(solved.tied), lambda v: v @ v.T, tied, jnp.zeros_like(tied))
    return with_slope_of(projector, 2 * slope(SOFTPLUS, "matrix", point)), safe_divide(1, rank)


def _danskin(
    problem: _Problem, result: _Lifted, solved: _EigenSolution, tangent: _Problem
) -> Tangents:
    """Differentiate L = ½sᵀH̃s + g̃ᵀs + ½λ(‖s‖² − radius²) at fixed s and λ = σ/radius:

        d value = ½·ssᵀ•dH̃ + sᵀdg̃ − σ·d radius.

    If minimisers tie, their parts in the range of the projector P fill a sphere. The mean over it
    replaces that part of s by 0, and that part of ssᵀ by ‖Ps‖²·P/rank.
    """
    step = jnp.where(solved.ball.scaled, problem.radius, 1) * result.direction
    size = len(problem.gradient)
    if problem.eta is None:
        projector, share = _ties(problem, solved)
        free = projector @ step
        step -= free
        spread = jnp.sum(free**2) * share * projector
    moment = jnp.outer(step[:size], step[:size]) + (spread if problem.eta is None else 0)

    def lagrangian(moved: _Problem) -> Scalar:
        curvature = jnp.sum(moment * moved.hessian)
        if moved.eta is not None:
            curvature -= step[-1] ** 2 * moved.softmin_gap()
        return (
            curvature / 2 + moved.lifted_gradient() @ step - result.scaled_multiplier * moved.radius
        )

    return {"value": push(lagrangian, problem, tangent)}


def _bordered_solver(
    problem: _Problem, ball: BallSolution, length: Scalar, scaled_multiplier: Scalar
) -> Callable[[object, Vector], Vector]:
    """Solves the linearised optimality conditions, with whatever the solve has factored."""
    basis = problem.spectrum.vectors
    attempt = problem.attempt

    def in_eigenbasis(_: object, right: Vector) -> Vector:
        x, y = solve_bordered(ball, _rotate(basis.T, right[:-1]), right[-1])
        return jnp.append(_rotate(basis, x), y)

    if attempt is None:
        return in_eigenbasis
    identity = jnp.eye(len(basis), dtype=basis.dtype)
    inverse = definite_inverse(length * problem.hessian + scaled_multiplier * identity)
    border = jnp.where(ball.boundary, ball.direction, 0)
    along = inverse @ border

    def by_either(_: object, right: Vector) -> Vector:
        """For [[M, u], [uᵀ, 0]]·(x, y) = (r, t): y = (uᵀM⁻¹r − t)/uᵀM⁻¹u and x = M⁻¹(r − y·u)."""
        y = jnp.where(ball.boundary, (along @ right[:-1] - right[-1]) / (along @ border), right[-1])
        by_inverse = jnp.append(inverse @ right[:-1] - y * along, y)
        return jnp.where(attempt.found, by_inverse, in_eigenbasis(_, right))

    return by_either


def _implicit(
    problem: _Problem, result: _Lifted, solved: _EigenSolution, tangent: _Problem
) -> Tangents:
    """Differentiate (length·H̃ + σ)·u = −g̃ and, on the boundary, ‖u‖ = 1:

        (length·H̃ + σ)·du + u·dσ = −drift,    uᵀdu = 0,    drift = d(length·H̃)·u + dg̃.

    Inside, dσ = 0 replaces the second equation. Then s = length·u and λ = σ/radius.
    """
    ball = solved.ball
    direction = result.direction
    d_radius = jnp.zeros_like(problem.radius) if tangent.radius is None else tangent.radius
    length = jnp.where(ball.scaled, problem.radius, 1)
    d_length = jnp.where(ball.scaled, d_radius, 0)
    drift = push(lambda p: length * p.curve(direction) + p.lifted_gradient(), problem, tangent)
    if problem.eta is None:
        # What would break a tie is averaged out: the tied eigenvalues move by their mean.
        projector, share = _ties(problem, solved)
        mean = share * push(lambda p: jnp.sum(projector * p.hessian), problem, tangent)
        drift += projector @ (length * mean * direction - drift)
    drift += d_length * problem.curve(direction)
    border = jnp.where(ball.boundary, direction, 0)

    def matvec(unknowns: Vector) -> Vector:
        x = unknowns[:-1]
        y = unknowns[-1]
        first = length * problem.curve(x) + result.scaled_multiplier * x + border * y
        return jnp.append(first, jnp.where(ball.boundary, border @ x, y))

    solve = _bordered_solver(*lax.stop_gradient((problem, ball, length, result.scaled_multiplier)))
    change = lax.custom_linear_solve(matvec, jnp.pad(-drift, (0, 1)), solve, symmetric=True)
    d_direction = change[:-1]
    d_scaled = change[-1]
    multiplier = jnp.where(problem.radius > 0, result.multiplier, 0)
    return {
        "step": (length * d_direction + d_length * direction)[: len(problem.gradient)],
        "multiplier": (d_scaled - multiplier * d_radius) * safe_divide(1, problem.radius),
        "direction": d_direction,
        "scaled_multiplier": d_scaled,
    }


_primitive: Primitive[_Problem, _Lifted] = Primitive(_solve, implicit=_implicit, danskin=_danskin)


def _factorise(hessian: Matrix, gradient: Vector, radius: Scalar) -> tuple[Spectrum, Attempt]:
    """Cholesky factors first, and the eigendecomposition only if they find no solution."""
    attempt = attempt_definite(symmetric_part(hessian), gradient, radius)
    zeros = jnp.zeros_like(gradient)
    unneeded = Spectrum(zeros + attempt.size, jnp.eye(len(zeros), dtype=zeros.dtype), zeros)
    return only_if(~attempt.found, decompose, hessian, unneeded), attempt


def solve_trust_region(
    hessian: Matrix,
    gradient: Vector,
    radius: Scalar,
    smoothing: Smoothing | None = None,
    *,
    spectrum: Spectrum | None = None,
) -> TrustRegion:
    """One problem, given as arrays of one working dtype. `spectrum` is that of `hessian`."""
    data = cast_floats((hessian, gradient, radius), hessian.dtype)
    attempt = None
    if spectrum is not None:
        spectrum = lax.stop_gradient(spectrum)
    elif smoothing is None and len(gradient) >= _CHOLESKY_FROM:
        spectrum, attempt = _factorise(*lax.stop_gradient(data))
    else:
        spectrum = decompose(hessian)
    hessian, gradient, radius = data
    problem = _Problem(
        hessian=hessian,
        gradient=gradient,
        radius=radius,
        nu=None if smoothing is None else smoothing.nu,
        eta=None if smoothing is None else smoothing.eta,
        spectrum=spectrum,
        attempt=attempt,
    )
    lifted = _primitive(cast_floats(problem, hessian.dtype))
    return TrustRegion(
        status=lifted.status,
        steps=lifted.steps,
        value=lifted.value,
        step=lifted.step,
        multiplier=lifted.multiplier,
        hard_case=lifted.hard_case,
        gap=lifted.gap,
    )
