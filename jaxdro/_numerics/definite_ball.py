"""The trust-region problem by Cholesky factors, where H + λI is safely positive definite.

A short Lanczos run puts the multiplier just below its true value, and Newton's method rises from
there. That takes two or three factors, which cost far less than an eigendecomposition.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32

from jaxdro._core import lapack
from jaxdro._core.arrays import Scalar, largest
from jaxdro._core.matrices import symmetric_part
from jaxdro._core.precision import tolerances
from jaxdro._numerics.control import fori_loop, while_loop
from jaxdro._numerics.derivatives import safe_divide
from jaxdro._numerics.secular import BallSolution, minimise_on_ball, norm
from jaxdro._numerics.spectral import Matrix, Vector

# Enough for the multiplier's first digits, and far cheaper than one factor.
_LANCZOS_STEPS = 24
# A condition number below eps to minus this power leaves the step two thirds of its digits.
_MARGIN_POWER = 1 / 3
# Beyond so many, the eigendecomposition is cheaper.
_MOST_FACTORS = 6
# A change of the step leaves a residual of its square's order, so it must be below the root of the
# target over this. The norm may then miss by so many targets.
_SETTLED_DIVISOR = 8
_NORM_TARGETS = 4


class Attempt(NamedTuple):
    """The solution, in the original coordinates, if it was `found`. `size` is about ‖H‖."""

    found: Bool[Array, ""]
    ball: BallSolution
    size: Scalar


class _Iterate(NamedTuple):
    multiplier: Scalar
    step: Vector
    settled: Bool[Array, ""]
    factors: Int32[Array, ""]


class _Lanczos(NamedTuple):
    """The last two basis vectors, the β between them, and the rows (α, β) so far."""

    previous: Vector
    vector: Vector
    coupling: Scalar
    entries: Float[Array, "steps 2"]


def _krylov_estimates(hessian: Matrix, gradient: Vector) -> tuple[Scalar, Scalar]:
    """Lower bounds on the unit ball's multiplier and on ‖H‖.

    They come from the problem on the Krylov space of g. In Lanczos's basis, H is the tridiagonal T
    with α on its diagonal and β beside it, and g is ‖g‖·e₁.
    """

    def extend(k: Array, now: _Lanczos) -> _Lanczos:
        """βₖ·qₖ₊₁ = H·qₖ − βₖ₋₁·qₖ₋₁ − αₖ·qₖ."""
        image = hessian @ now.vector - now.coupling * now.previous
        centre = image @ now.vector
        image -= centre * now.vector
        coupling = jnp.linalg.norm(image)
        entries = now.entries.at[k].set(jnp.stack([centre, coupling]))
        return _Lanczos(
            previous=now.vector,
            vector=safe_divide(image, coupling),
            coupling=coupling,
            entries=entries,
        )

    length = norm(gradient)
    start = _Lanczos(
        previous=0 * gradient,
        vector=safe_divide(gradient, length),
        coupling=0 * length,
        entries=jnp.zeros((_LANCZOS_STEPS, 2), gradient.dtype),
    )
    end = fori_loop(0, _LANCZOS_STEPS, extend, start)
    centres, couplings = jnp.nan_to_num(end.entries).T
    # `eigh` takes the symmetric part, which is T.
    values, vectors = lapack.eigh(jnp.diag(centres) + 2 * jnp.diag(couplings[:-1], 1))
    pole = jnp.maximum(-values[0], 0)
    ball = minimise_on_ball(pole, values + pole, length * vectors[0], jnp.ones_like(pole))
    return pole + ball.offset, jnp.maximum(largest(values), largest(hessian))


def _shifted_root(hessian: Matrix, shift: Scalar) -> Matrix:
    shifted = hessian + shift * jnp.eye(len(hessian), dtype=hessian.dtype)
    return lapack.cholesky(shifted)


def attempt_definite(hessian: Matrix, gradient: Vector, radius: Scalar) -> Attempt:
    """Minimise ½sᵀHs + gᵀs over ‖s‖ ≤ radius for a symmetric H, unless the case is nearly hard."""
    tolerance = tolerances(hessian.dtype)
    # In these units the radius is 1, and so is the greatest entry of H.
    unit = largest(hessian)
    hessian = hessian / unit
    gradient = gradient / unit / radius
    estimate, size = _krylov_estimates(hessian, gradient)
    # That the first factor exists, this far below the multiplier, bounds the condition number.
    margin = tolerance.eps**_MARGIN_POWER * (size + estimate)
    first = estimate - margin

    def improve(now: _Iterate) -> _Iterate:
        """Newton's method on the secular equation 1/‖s‖ = 1, where s = −(H + λI)⁻¹·g.

        With s′ = ds/dλ = −(H + λI)⁻¹·s, it adds (1 − ‖s‖)·‖s‖²/(s·s′) to λ. The step follows to
        first order, which saves the last factor.
        """
        root = _shifted_root(hessian, now.multiplier)
        step = -lapack.solve_cholesky(root, gradient)
        slope = -lapack.solve_cholesky(root, step)
        length = norm(step)
        newton = (1 - length) * length**2 / (step @ slope)
        multiplier = jnp.maximum(now.multiplier + newton, 0)
        change = (multiplier - now.multiplier) * slope
        settled = norm(change) <= jnp.sqrt(tolerance.target) / _SETTLED_DIVISOR * length
        return _Iterate(
            multiplier=multiplier, step=step + change, settled=settled, factors=now.factors + 1
        )

    def going(now: _Iterate) -> Bool[Array, ""]:
        return ~now.settled & jnp.isfinite(now.multiplier) & (now.factors < _MOST_FACTORS)

    start = _Iterate(
        multiplier=first, step=gradient, settled=jnp.array(False), factors=jnp.int32(0)
    )
    end = while_loop(going, improve, start)
    boundary = end.multiplier > 0
    length = norm(end.step)
    ball = BallSolution(
        direction=end.step * jnp.where(boundary, 1 / length, radius),
        diagonal=jnp.ones_like(gradient),
        offset=end.multiplier * unit * radius,
        boundary=boundary,
        scaled=boundary,
        hard=jnp.array(False),
        steps=end.factors,
    )
    violation = jnp.where(boundary, jnp.abs(length - 1), length - 1)
    fits = violation <= _NORM_TARGETS * tolerance.target
    keeps_margin = end.multiplier - first >= margin / 2
    return Attempt(end.settled & fits & keeps_margin, ball, size * unit)


def definite_inverse(matrix: Matrix) -> Matrix:
    """The inverse, as a constant. Unlike a factor, it needs no LAPACK call for each use."""
    root = lapack.cholesky(symmetric_part(matrix))
    return lapack.solve_cholesky(root, jnp.eye(len(matrix), dtype=matrix.dtype))
