"""A quadratic loss at order 2: one trust-region problem with a block-diagonal Hessian.

The problem is the greatest mean of gᵀw + wᵀHw/2, if that of ‖w‖² is at most 1. For the multiplier ν
and M = ν − H, the dual is ν/2 + the mean of gᵀM⁻¹g/2. Its kink, the hard case, is smoothed by a
further slope along every eigenvector, and along one more of eigenvalue 0. With slopes of size
`lift`, in d dimensions, that adds lift²·(1/ν + the mean of tr M⁻¹/d)/2.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxdro._core import lapack
from jaxdro._core.arrays import Scalar
from jaxdro._core.matrices import symmetric_part
from jaxdro._layers.transport.problem import Regularisation, Transport, Worst
from jaxdro._numerics.derivatives import safe_divide, with_slope_of
from jaxdro._numerics.secular import minimise_on_ball

Slopes = Float[Array, "n d"]
Hessians = Float[Array, "*n d d"]


def _times(matrices: Hessians, vectors: Slopes) -> Slopes:
    if vectors.shape[-1] == 1:
        return matrices[..., 0] * vectors
    return jnp.einsum("...ij,...j->...i", matrices, vectors)


def _rise(
    weights: Float[Array, " n"], slopes: Slopes, hessians: Hessians, accuracy: Regularisation
) -> tuple[Scalar, Slopes]:
    """The greatest mean of gᵀw + wᵀHw/2, and its moves."""
    size = slopes.shape[1]
    scale = accuracy.scale
    hessians = symmetric_part(hessians) / scale
    lift = accuracy.width / scale
    fixed = lax.stop_gradient(hessians)
    curvatures = fixed[..., 0]
    basis = jnp.ones_like(fixed)
    change = hessians - fixed
    if size > 1:
        curvatures, basis = lapack.eigh(fixed)
        change = basis.mT @ change @ basis
    slopes = _times(basis.mT, slopes / scale)
    shares = lax.stop_gradient(weights)[:, None]
    # ν = pole + offset, so in the eigenbasis M is the diagonal gaps + offset.
    pole = jnp.max(jnp.where(shares > 0, curvatures, 0), initial=0)
    gaps = jnp.where(curvatures < pole, pole - curvatures, 0)
    every = jnp.where(shares > 0, gaps, pole + 1).ravel()

    squares = lax.stop_gradient(jnp.append(shares * (slopes**2 + lift**2 / size), lift**2))
    one = jnp.ones_like(pole)
    offset = minimise_on_ball(pole, jnp.append(every, pole), -jnp.sqrt(squares), one).offset
    inverse = 1 / (gaps + offset)
    multiplier = pole + offset

    def dual(shift: Scalar) -> Scalar:
        """At ν + shift. M = D − E, where D is diagonal and E, `moved`, is 0 but has derivatives.

        To second order, M⁻¹ = D⁻¹ + D⁻¹ED⁻¹ + D⁻¹ED⁻¹ED⁻¹.
        """
        moved = change - shift * jnp.eye(size, dtype=shift.dtype)
        steps = slopes * inverse
        pushed = _times(moved, steps)
        own = jnp.diagonal(moved, 0, -2, -1)
        trace = inverse + inverse**2 * (own + _times(moved**2, inverse))
        terms = steps * (slopes + pushed) + pushed**2 * inverse + lift**2 / size * trace
        return (
            multiplier + shift + lift**2 / (multiplier + shift) + weights @ jnp.sum(terms, 1)
        ) / 2

    # The least dual is dual − (dual′)²/(2·dual″), to second order. That lets ν follow the data.
    value, slope = jax.value_and_grad(dual)(0 * one)
    twice_curvature = 2 * squares @ (jnp.append(every, pole) + offset) ** -3
    value -= slope**2 / twice_curvature

    # Without the lift, in the variables √weight·w.
    linears = lax.stop_gradient(jnp.sqrt(shares) * slopes).ravel()
    direction = minimise_on_ball(pole, every, -linears, one).direction
    exact = linears @ direction + (pole - every) @ direction**2 / 2
    moves = _times(basis, safe_divide(direction.reshape(slopes.shape), jnp.sqrt(shares)))
    return scale * (with_slope_of(exact, value) if accuracy.error is None else value), moves


def worst_quadratic(problem: Transport, accuracy: Regularisation) -> Worst:
    """At order inf, each point has a trust region of its own."""
    values, slopes = (part[:, 0] for part in problem.tangents(problem.still))
    weights = problem.weights
    slopes = jnp.where((weights[:, None] > 0) | jnp.isfinite(slopes), slopes, 0)

    def hessian(row: object) -> Hessians:
        return jax.hessian(problem.function, 1)(row, problem.still[0, 0])

    try:  # One decomposition serves if the points share their Hessian.
        hessians = jax.vmap(hessian, out_axes=None)(problem.rows)
    except ValueError:
        hessians = jax.vmap(hessian)(problem.rows)
    if problem.move_set.order == 2:
        rise, moves = _rise(weights, slopes, hessians, accuracy)
    else:

        def alone(slope: Array, hessian: Hessians) -> tuple[Scalar, Slopes]:
            return _rise(jnp.ones_like(slope[:1]), slope[None], hessian, accuracy)

        hessian_axis = 0 if hessians.ndim > 2 else None
        rises, moves = jax.vmap(alone, (0, hessian_axis))(slopes, hessians)
        rise = problem.mean(rises)
        moves = moves[:, 0]
    return Worst(
        value=problem.mean(values) + rise,
        moves=moves,
        weights=weights,
        origins=jnp.arange(len(weights), dtype=jnp.int32),
        proven=jnp.bool(True),
    )
