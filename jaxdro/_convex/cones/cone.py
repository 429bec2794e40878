"""What the method and the check ask of a cone.

Each has a Jordan product u∘v with an identity e, and each of its vectors has real eigenvalues,
which are at least 0 inside the cone (Vandenberghe, 2010). The central path is
slack∘dual = μ·e. Vectors lie along the last axis, and any other axes broadcast.
"""

import abc
import functools

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxdro._core.rules import CustomJvp
from jaxdro._core.tracing import own_arithmetic


class Scaling(eqx.Module):
    """Coordinates s̃ = T·s and z̃ = T⁻ᵀ·z in which Newton's equation is entrywise.

    There z̃∘Δs̃ + s̃∘Δz̃ = aim reads Δz̃ + stiffness·Δs̃ = divide(aim). For a curved cone T is
    Nesterov and Todd's scaling, s̃ = z̃, and the stiffness is 1.
    """

    @abc.abstractmethod
    def stiffness(self) -> Array:
        """z̃/s̃."""

    @abc.abstractmethod
    def products(self) -> Array:
        """s̃∘z̃."""

    @abc.abstractmethod
    def divide(self, v: Array) -> Array:
        """The u with s̃∘u = v."""

    @abc.abstractmethod
    def falls(self, d_slack: Array, d_dual: Array) -> tuple[Array, Array]:
        """For scaled steps, 1 over the lengths at which s̃ and z̃ leave the cone, or less than 0."""

    @abc.abstractmethod
    def apply(self, v: Array, transposed: bool = False) -> Array:
        """T·v or Tᵀ·v."""

    @abc.abstractmethod
    def undo(self, v: Array, transposed: bool = False) -> Array:
        """T⁻¹·v or T⁻ᵀ·v."""


class Cone(eqx.Module):
    """A result for a whole cone, such as its least eigenvalue, is repeated in each of its rows."""

    rows: int = eqx.field(static=True)

    @abc.abstractmethod
    def identity(self, like: Array) -> Array:
        """e, with the shape and dtype of `like`."""

    @abc.abstractmethod
    def product(self, u: Array, v: Array) -> Array:
        """u∘v."""

    @abc.abstractmethod
    def divide(self, u: Array, v: Array) -> Array:
        """The w with u∘w = v, for u inside the cone. Differentiable."""

    @abc.abstractmethod
    def least(self, v: Array) -> Array:
        """The least eigenvalue."""

    @abc.abstractmethod
    def parts(self, v: Array, level: Array) -> tuple[Array, Array]:
        """As `split`, without derivatives."""

    @abc.abstractmethod
    def scaling(self, slack: Array, dual: Array) -> Scaling:
        """That of two points inside the cone."""

    def pool(self, v: Array) -> Array:
        """The greatest magnitude. The rows of a cone share one unit."""
        return jnp.broadcast_to(jnp.max(jnp.abs(v), -1, keepdims=True), v.shape)


def split_numbers(v: Array, level: Array) -> tuple[Array, Array]:
    """`split` for numbers. The smaller part comes from the product, so that nothing cancels."""
    greater = (jnp.abs(v) + jnp.sqrt(v**2 + 4 * level)) / 2
    smaller = level / jnp.where(greater > 0, greater, 1)
    return jnp.where(v > 0, greater, smaller), jnp.where(v > 0, smaller, greater)


@functools.partial(CustomJvp, nondiff_argnums=(0,))
def split(cone: Cone, v: Array, level: Array) -> tuple[Array, Array]:
    """The p and m in the cone with p − m = v and p∘m = level·e.

    At level 0 they are the projections of v and −v (Moreau).
    """
    return cone.parts(v, level)


@split.defjvp
@own_arithmetic()
def _split_jvp(cone: Cone, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """From dp − dm = dv and m∘dp + p∘dm = d level·e. No eigenvector is differentiated."""
    plus, minus = split(cone, *primals)
    dv, d_level = tangents
    lift = d_level * cone.identity(plus)
    d_plus = cone.divide(plus + minus, lift + cone.product(plus, dv))
    d_minus = cone.divide(plus + minus, lift - cone.product(minus, dv))
    return (plus, minus), (d_plus, d_minus)
