"""tr f(CD) and its derivatives up to the third, from one constant eigendecomposition.

C is symmetric, D = RRᵀ is positive semidefinite, RᵀCR = QΛQᵀ and V = RQ. With the resolvent
X(z) = D(z − CD)⁻¹ = V(z − Λ)⁻¹Vᵀ and φ = f′, every derivative is a sum of chains

    ∮ φ(z) z⁻ᵐ E₀ X E₁ X ... X Eₙ dz / 2πi,

which in the basis V are products weighted by divided differences of φ, with m nodes at zero.
The derivative of a chain is again a sum of chains, since

    dX = X dC X + (I + XC) dD (I + CX) / z.

Neither R nor Q is differentiated, so repeated eigenvalues and a singular D are ordinary points.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxdro._core import lapack
from jaxdro._core.matrices import symmetric_part
from jaxdro._core.precision import ROUNDINGS
from jaxdro._core.rules import CustomJvp
from jaxdro._core.tracing import own_arithmetic
from jaxdro._numerics.derivatives import drop_zeros, push
from jaxdro._numerics.divided_differences import Profile, divided_differences, heights

Matrix = Float[Array, "p p"]
Vector = Float[Array, " p"]


class Spectrum(NamedTuple):
    """A constant eigendecomposition, in any order, with the rounding level of each eigenvalue."""

    values: Vector
    vectors: Matrix
    noise: Vector

    def scaled(self, factor: Array | float) -> "Spectrum":
        """The spectrum of `factor` times the matrix."""
        return Spectrum(factor * self.values, self.vectors, jnp.abs(factor) * self.noise)

    def snapped(self) -> Vector:
        """The eigenvalues, with zero for those that are only rounding."""
        return jnp.where(jnp.abs(self.values) <= self.noise, 0, self.values)


def decompose(matrix: Matrix) -> Spectrum:
    """The spectrum of the symmetric part. Entries that are not finite count as zero."""
    matrix = symmetric_part(lax.stop_gradient(matrix))
    matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)
    values, vectors = lapack.eigh(matrix)
    # This bounds |q|ᵀ|M||q|, so that a small eigenvalue of a graded matrix is not taken for noise.
    formed = jnp.sum(jnp.abs(matrix), axis=1) @ vectors**2
    magnitude = jnp.minimum(formed, jnp.max(jnp.abs(values)))
    return Spectrum(values, vectors, ROUNDINGS * jnp.finfo(matrix.dtype).eps * magnitude)


class Point(NamedTuple):
    """Where tr f(CD) is taken: Λ and V, which are constants, and what they stand for.

    Attributes:
        values: Λ. A constant shift of it is a shift of f.
        vectors: V.
        matrix: C, of which the symmetric part counts.
        metric: D, or None for I.
        width: The width of f, or None for f(x) = max(x, 0).
    """

    values: Vector
    vectors: Matrix
    matrix: Matrix
    metric: Matrix | None
    width: Array | None


_VARIABLES = ("matrix", "metric", "width")


def _moving(tangent: Point) -> dict[str, Array]:
    tangent = drop_zeros(tangent)
    tangents = {name: getattr(tangent, name) for name in _VARIABLES}
    return {name: t for name, t in tangents.items() if t is not None}


@functools.partial(CustomJvp, nondiff_argnums=(0,))
def trace(profile: Profile, point: Point) -> Float[Array, ""]:
    """tr f(CD)."""
    return jnp.sum(heights(profile, point.values, point.width))


@functools.partial(trace.defjvp, symbolic_zeros=True)
@own_arithmetic()
def _trace_jvp(profile: Profile, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value = trace(profile, *primals)
    terms = [jnp.sum(slope(profile, name, *primals) * t) for name, t in _moving(*tangents).items()]
    return value, sum(terms, jnp.zeros_like(value))


@functools.partial(CustomJvp, nondiff_argnums=(0, 1))
def slope(profile: Profile, variable: str, point: Point) -> Array:
    """The gradient of tr f(CD) in "matrix", Dφ(CD), in "metric", φ(CD)C, or in "width"."""
    return _partial(_Chain(profile), variable, point)


@functools.partial(slope.defjvp, symbolic_zeros=True)
@own_arithmetic()
def _slope_jvp(
    profile: Profile, variable: str, primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    (point,) = primals
    value = slope(profile, variable, *primals)
    direction = {variable: jnp.zeros_like(value)} | _moving(*tangents)

    def hessian_times(vector: dict[str, Array]) -> dict[str, Array]:
        return push(
            lambda moved: {name: _partial(_Chain(profile), name, moved) for name in vector},
            point,
            Point(*(vector.get(name) for name in Point._fields)),  # type: ignore[arg-type]
        )

    return value, _apply_symmetric(hessian_times, direction)[variable]


def _apply_symmetric(operator: Callable[[dict], dict], vector: dict) -> dict:
    """`operator(vector)`, for a symmetric linear operator whose closure has custom derivatives.

    Transposing the operator itself would inline those rules, and its next derivative would be
    silently wrong. A linear solve is opaque to transposition, so the product is posed as the
    system [[−N, I], [I, 0]]·[x, y] = [0, vector].
    """
    # One array, because every leaf of a right-hand side must depend on the tangent.
    flat, unravel = ravel_pytree(vector)
    apply = jax.jit(lambda x: ravel_pytree(operator(unravel(x)))[0])
    solution = lax.custom_linear_solve(
        lambda pair: jnp.stack([pair[1] - apply(pair[0]), pair[0]]),
        jnp.stack([jnp.zeros_like(flat), flat]),
        lambda _, pair: jnp.stack([pair[1], pair[0] + apply(pair[1])]),
        symmetric=True,
    )
    return unravel(solution[1])


class _Chain(NamedTuple):
    """What is static in a chain.

    Attributes:
        profile: It gives φ.
        zeros: m.
        widenings: How often it has been differentiated in the width.
        depth: How often it has been differentiated in all.
    """

    profile: Profile
    zeros: int = 0
    widenings: int = 0
    depth: int = 0

    def derived(self, zeros: int = 0, widenings: int = 0) -> "_Chain":
        return self._replace(
            zeros=self.zeros + zeros, widenings=self.widenings + widenings, depth=self.depth + 1
        )


Factors = tuple[Matrix | None, ...]
"""E₀, ..., Eₙ. None stands for I at either end."""


def _partial(chain: _Chain, variable: str, point: Point) -> Array:
    """The gradient in C is the chain of X, and that in D the chain of (C + C·X·C)/z."""
    if variable == "width":
        return _widened_trace(chain._replace(widenings=chain.widenings + 1), point)
    if variable == "matrix":
        return _integrate(chain, point, (None, None))
    matrix = symmetric_part(point.matrix)
    chain = chain._replace(zeros=1)
    return _integrate(chain, point, (matrix,)) + _integrate(chain, point, (matrix, matrix))


# This and `_integrate` run only within `slope` and its linear solve, which no scan opens.
@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _widened_trace(chain: _Chain, point: Point) -> Float[Array, ""]:
    return jnp.sum(heights(chain.profile, point.values, point.width, chain.widenings))


@functools.partial(_widened_trace.defjvp, symbolic_zeros=True)
@own_arithmetic()
def _widened_trace_jvp(chain: _Chain, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value = _widened_trace(chain, *primals)
    terms = [
        jnp.sum(_partial(chain.derived(), name, *primals) * t)
        for name, t in _moving(*tangents).items()
    ]
    return value, sum(terms, jnp.zeros_like(value))


def _product(*matrices: Matrix | None) -> Matrix:
    present = [matrix for matrix in matrices if matrix is not None]
    return functools.reduce(functools.partial(jnp.matmul, precision="highest"), present)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _integrate(chain: _Chain, point: Point, factors: Factors) -> Matrix:
    return _evaluate(chain._replace(depth=0), point.values, point.vectors, point.width, factors)


# The many terms of a derivative share a few traces.
@functools.partial(jax.jit, static_argnums=0)
def _evaluate(
    chain: _Chain, values: Vector, basis: Matrix, width: Array | None, factors: Factors
) -> Matrix:
    """E₀·V·M·Vᵀ·Eₙ, where Mᵢₗ = Σ φ[λᵢ, λⱼ, …, λₗ]·(VᵀE₁V)ᵢⱼ ⋯ over the inner indices."""
    resolvents = len(factors) - 1
    weights = divided_differences(
        chain.profile, values, width, resolvents, chain.zeros, chain.widenings
    )
    if resolvents == 0:
        return weights * _product(*factors)
    inner = [_product(basis.T, factor, basis) for factor in factors[1:-1]]
    if resolvents == 1:
        left = basis * weights
    elif resolvents == 2:
        left = _product(basis, weights * inner[0])
    else:
        left = _product(basis, jnp.sum(weights * inner[0][:, :, None] * inner[1], axis=1))
    return _product(factors[0], left, basis.T, factors[-1])


@functools.partial(_integrate.defjvp, symbolic_zeros=True)
@own_arithmetic()
def _integrate_jvp(chain: _Chain, primals: tuple, tangents: tuple) -> tuple[Matrix, Matrix]:
    """The product rule, over the factors and the resolvents between them."""
    point, factors = primals
    d_point, d_factors = tangents
    value = _integrate(chain, point, factors)
    moving = _moving(d_point)
    integrate: Callable[[_Chain, Point, Factors], Matrix] = _integrate
    if chain.depth > 0:
        # `_evaluate` takes three resolvents at most, so these terms get no rule of their own.
        point = point._replace(values=_last_derivative(point))
        integrate = _integrate.fun
    terms: list[tuple[_Chain, Factors]] = [
        (chain.derived(), (*factors[:i], t, *factors[i + 1 :]))
        for i, t in enumerate(drop_zeros(d_factors))
        if t is not None
    ]
    for i in range(len(factors) - 1):
        head = factors[:i]
        before = factors[i]
        after = factors[i + 1]
        tail = factors[i + 2 :]
        if "matrix" in moving:
            # E·X·F becomes E·X·dC·X·F.
            middle = symmetric_part(moving["matrix"])
            terms.append((chain.derived(), (*head, before, middle, after, *tail)))
        if "metric" in moving:
            # E·X·F becomes (E + E·X·C)·dD·(F + C·X·F)/z, which is four chains.
            matrix = symmetric_part(point.matrix)
            for lead, left in [((), before), ((before,), matrix)]:
                for right, rest in [(after, ()), (matrix, (after,))]:
                    middle = _product(left, moving["metric"], right)
                    terms.append((chain.derived(zeros=1), (*head, *lead, middle, *rest, *tail)))
    change = sum((integrate(c, point, f) for c, f in terms), jnp.zeros_like(value))
    if "width" in moving:
        change += moving["width"] * integrate(chain.derived(widenings=1), point, factors)
    return value, change


@CustomJvp
def _last_derivative(point: Point) -> Vector:
    """Λ, as an operand that refuses to be differentiated."""
    return point.values


@_last_derivative.defjvp
@own_arithmetic()
def _last_derivative_jvp(primals: tuple, tangents: tuple) -> tuple[Vector, Vector]:
    raise NotImplementedError(
        "A matrix function here has two derivatives, and its trace three. "
        "Take a finite difference of the last for more."
    )
