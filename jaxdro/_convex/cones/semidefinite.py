"""The cone of semidefinite matrices, each laid out row by row. U∘V = (U·V + V·U)/2."""

import functools
import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxdro._convex.cones.cone import Cone, Scaling, split_numbers
from jaxdro._core import lapack

Square = Float[Array, "*cones k k"]
Eigenvalues = Float[Array, "*cones k"]


def _square(v: Array) -> Square:
    order = math.isqrt(v.shape[-1])
    return v.reshape(*v.shape[:-1], order, order)


def _flat(matrix: Square) -> Array:
    """Of the symmetric part."""
    return (matrix + matrix.mT).reshape(*matrix.shape[:-2], -1) / 2


def _diagonal(values: Eigenvalues) -> Array:
    return _flat(values[..., None] * jnp.eye(values.shape[-1], dtype=values.dtype))


def _congruence(left: Square, v: Array) -> Array:
    return _flat(left @ _square(v) @ left.mT)


def _pair_means(values: Eigenvalues) -> Array:
    """The product with a diagonal matrix multiplies entry by entry with these."""
    return _flat(jnp.broadcast_to(values[..., None], (*values.shape, values.shape[-1])))


def _least(v: Array) -> Array:
    values, _ = lapack.eigh(_square(v))
    return jnp.broadcast_to(values[..., :1], v.shape)


class _NesterovTodd(Scaling):
    """T·S = left·S·leftᵀ, and s̃ = z̃ = diag(values)."""

    left: Square
    inverse: Square
    values: Eigenvalues

    def stiffness(self) -> Array:
        return jnp.ones_like(_flat(self.left))

    def products(self) -> Array:
        return _diagonal(self.values**2)

    def divide(self, v: Array) -> Array:
        return v / _pair_means(self.values)

    def falls(self, d_slack: Array, d_dual: Array) -> tuple[Array, Array]:
        """Minus the steps' least eigenvalues, where s̃ has been turned into e."""
        roots = jnp.sqrt(self.values)
        turned = jnp.stack([d_slack, d_dual]) / _flat(roots[..., None] * roots[..., None, :])
        slack_fall, dual_fall = -_least(turned)
        return slack_fall, dual_fall

    def apply(self, v: Array, transposed: bool = False) -> Array:
        return _congruence(self.left.mT if transposed else self.left, v)

    def undo(self, v: Array, transposed: bool = False) -> Array:
        return _congruence(self.inverse.mT if transposed else self.inverse, v)


class SemidefiniteCone(Cone):
    """Its vectors are symmetric matrices."""

    def identity(self, like: Array) -> Array:
        return _diagonal(jnp.ones_like(_square(like)[..., 0]))

    def product(self, u: Array, v: Array) -> Array:
        return _flat(_square(u) @ _square(_flat(_square(v))))

    def divide(self, u: Array, v: Array) -> Array:
        """Lyapunov's equation, which is entrywise in the eigenvectors of U."""
        values, vectors = lapack.eigh(_square(u))

        def solve(_: object, rhs: Array) -> Array:
            return _congruence(vectors, _congruence(vectors.mT, rhs) / _pair_means(values))

        return lax.custom_linear_solve(functools.partial(self.product, u), v, solve, symmetric=True)

    def least(self, v: Array) -> Array:
        return _least(v)

    def parts(self, v: Array, level: Array) -> tuple[Array, Array]:
        values, vectors = lapack.eigh(_square(v))
        plus, minus = split_numbers(values, level[..., :1])
        return _congruence(vectors, _diagonal(plus)), _congruence(vectors, _diagonal(minus))

    def scaling(self, slack: Array, dual: Array) -> Scaling:
        """Todd, Toh and Tütüncü (1998): with S = L·Lᵀ, decompose Lᵀ·Z·L = V·diag(values²)·Vᵀ.

        Then left = diag(√values)·Vᵀ·L⁻¹ takes S to diag(values), and left⁻ᵀ takes Z there too.
        """
        eigenvalues, vectors = lapack.eigh(_square(jnp.stack([slack, dual])))
        # A point that rounding has put on the boundary counts as just inside.
        floor = jnp.finfo(slack.dtype).eps * eigenvalues[..., -1:]
        widths = jnp.sqrt(jnp.maximum(eigenvalues, floor))[..., None, :]
        slack_root, dual_root = vectors * widths
        slack_root_inverse, _ = (vectors / widths).mT
        crossed = dual_root.mT @ slack_root
        squares, turn = lapack.eigh(crossed.mT @ crossed)
        values = jnp.sqrt(squares)
        roots = jnp.sqrt(values)
        return _NesterovTodd(
            left=roots[..., None] * turn.mT @ slack_root_inverse,
            inverse=slack_root @ turn / roots[..., None, :],
            values=values,
        )
