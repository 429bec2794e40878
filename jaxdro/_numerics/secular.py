"""The trust-region problem in the eigenbasis of its Hessian: its solution and its linearisation.

With the step written as length·u, the optimality conditions are (length·H + σ)·u = −g, and
‖u‖ = 1 on the boundary or σ = 0 inside. On the boundary the length is the radius and the
multiplier is σ/radius, so that nothing is singular at radius 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32

from jaxdro._core.arrays import Scalar
from jaxdro._numerics.derivatives import safe_divide
from jaxdro._numerics.scalar_root import Probe, find_root

Vector = Float[Array, " p"]


def norm(x: Vector) -> Scalar:
    """The Euclidean norm, whose squares neither overflow nor underflow."""
    scale = jnp.max(jnp.abs(x))
    return scale * jnp.sqrt(jnp.sum(safe_divide(x, scale) ** 2))


class BallSolution(NamedTuple):
    """The minimiser in the eigenbasis.

    Attributes:
        direction: u.
        diagonal: The eigenvalues of length·H + σ, each to full relative accuracy.
        offset: radius·(multiplier − pole).
        boundary: Whether the constraint binds.
        scaled: Whether the length is the radius. Otherwise it is 1.
        hard: Whether H + multiplier·I is singular.
    """

    direction: Vector
    diagonal: Vector
    offset: Scalar
    boundary: Bool[Array, ""]
    scaled: Bool[Array, ""]
    hard: Bool[Array, ""]
    steps: Int32[Array, ""]


def minimise_on_ball(
    pole: Scalar, gaps: Vector, gradient: Vector, radius: Scalar, noise: Scalar | float = 0.0
) -> BallSolution:
    """Minimise ½ Σ (gaps − pole)·s² + gradient·s over ‖s‖ ≤ radius.

    `pole` is the least multiplier that makes the problem convex, so it and `gaps` are at least 0.
    A gradient along the zero gaps is ignored if an error of `noise` in the Hessian explains it.
    """
    # The multiplier stays at the pole if the Newton step there exists, and fits in the ball.
    flat = gaps == 0
    newton = safe_divide(-gradient, gaps)
    along = norm(jnp.where(flat, gradient, 0))
    reach = norm(newton)
    at_pole = (along <= 2 * noise * reach) & (reach <= radius)

    # The unknown is the offset from the pole, so a nearly hard case loses no digits to the sum.
    scale = jnp.max(jnp.abs(gradient))
    slopes = safe_divide(gradient, scale)
    poles = safe_divide(radius * gaps, scale)

    def evaluate(offset: Scalar, _: None) -> Probe[None]:
        """The secular equation 1/‖u‖ = 1, for u = −slopes/(poles + offset).

        1/‖u‖ is concave and nearly linear, so Newton's method rises to the root. Its derivative is
        rate/‖u‖³, where rate = Σ u²/(poles + offset).
        """
        squares = safe_divide(slopes, poles + offset) ** 2
        size = jnp.sqrt(jnp.sum(squares))
        rate = jnp.sum(safe_divide(squares, poles + offset))
        return Probe(1 - size, offset + (size - 1) * size**2 / rate, None)

    # At the root no entry of u exceeds 1, nor does its flat part; and ‖u‖ ≤ ‖slopes‖/offset.
    least = jnp.maximum(jnp.max(jnp.abs(slopes) - poles), safe_divide(along, scale))
    most = jnp.sqrt(jnp.sum(slopes**2))
    root = find_root(evaluate, least, least, most, None, skip=at_pole | ~jnp.isfinite(most))
    offset = jnp.where(at_pole, 0, root.point)
    easy = safe_divide(-slopes, poles + offset)

    # In the hard case an eigenvector fills the radius: downhill, if rounding left any slope.
    first = jnp.arange(len(gaps)) == jnp.argmax(flat)
    filler = jnp.where(along > 0, safe_divide(jnp.where(flat, -gradient, 0), along), first)
    share = safe_divide(reach, radius)
    filled = safe_divide(newton, radius) + jnp.sqrt((1 - share) * (1 + share)) * filler

    boundary = ~at_pole | (pole > 0)
    on_sphere = jnp.where(at_pole, filled, easy)
    direction = jnp.where(boundary, on_sphere / jnp.linalg.norm(on_sphere), newton)
    scaled = boundary | (radius == 0)
    diagonal = jnp.where(scaled, radius * gaps + scale * offset, gaps)
    hard = at_pole & jnp.any(flat)
    return BallSolution(
        direction=direction,
        diagonal=diagonal,
        offset=scale * offset,
        boundary=boundary,
        scaled=scaled,
        hard=hard,
        steps=root.steps,
    )


def solve_bordered(solution: BallSolution, right: Vector, last: Scalar) -> tuple[Vector, Scalar]:
    """Solve diagonal·x + u·y = right and u·x = last. Inside the ball, u counts as 0 and y = last.

    The entry with the greatest u²/diagonal is taken from the border, not divided out. That is
    stable as its diagonal goes to 0. Any other entry with a zero diagonal gets x = 0.
    """
    border = jnp.where(solution.boundary, solution.direction, 0)
    diagonal = solution.diagonal
    weight = jnp.where(border == 0, 0, border**2 / diagonal)
    pivot = solution.boundary & (jnp.arange(len(border)) == jnp.argmax(weight))
    inverse = jnp.where(pivot, 0, safe_divide(1, diagonal))
    # With the other entries eliminated, the pivot's own u, d and r leave a system of two:
    #     d·x + u·y = r,        u·x − schur·y = reduced.
    u = jnp.sum(jnp.where(pivot, border, 0))
    d = jnp.sum(jnp.where(pivot, diagonal, 0))
    r = jnp.sum(jnp.where(pivot, right, 0))
    schur = jnp.sum(border**2 * inverse)
    reduced = last - jnp.sum(border * inverse * right)
    reciprocal = safe_divide(1, u**2 + d * schur)
    y = jnp.where(solution.boundary, (u * r - d * reduced) * reciprocal, last)
    x = jnp.where(pivot, (u * reduced + schur * r) * reciprocal, (right - border * y) * inverse)
    return x, y
