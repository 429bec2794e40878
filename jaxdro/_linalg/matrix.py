"""What the convex method asks of a program's Jacobian J and its Hessian H.

Beside products, that is a factorisation of the reduced Newton system

    (H + diag(column_diag))·Δx − Jᵀ·Δλ = column_rhs
    J·Δx + diag(row_diag)·Δλ = row_rhs

Both diagonals are positive. Vectors lie along the last axis.
"""

import abc
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdro._core.arrays import pad_last

Quadratic = Float[Array, " n"] | Float[Array, "n n"] | None
"""A diagonal, a symmetric matrix, or nothing."""
Solve = Callable[[Array, Array], tuple[Array, Array]]
"""(column_rhs, row_rhs) -> (Δx, Δλ)."""


class Hessian(eqx.Module):
    """`quadratic` in the first columns, and 0 elsewhere. Each block may have it at a weight.

    With three axes, it holds a matrix for each block.
    """

    quadratic: Quadratic
    weights: Float[Array, "blocks 1"] | None = None

    def __matmul__(self, x: Array) -> Array:
        if self.quadratic is None:
            return jnp.zeros_like(x)
        size = self.quadratic.shape[-1]
        head = x[..., :size]
        if self.quadratic.ndim == 3:
            product = jnp.einsum("si,sij->sj", head, self.quadratic)
        elif self.quadratic.ndim == 2:
            product = head @ self.quadratic
        else:
            product = self.quadratic * head
        if self.weights is not None:
            product *= self.weights
        return pad_last(product, x.shape[-1] - size)

    def __abs__(self) -> Self:
        return jax.tree.map(jnp.abs, self)

    def diagonal(self) -> Array | float:
        """That of `quadratic`, with the weights."""
        if self.quadratic is None:
            return 0.0
        is_full = self.quadratic.ndim > 1
        diagonal = jnp.diagonal(self.quadratic, 0, -2, -1) if is_full else self.quadratic
        return diagonal if self.weights is None else self.weights * diagonal

    def plus(self, matrices: Float[Array, "blocks n n"] | None) -> "Hessian":
        """With a further matrix for each block."""
        if matrices is None:
            return self
        if self.quadratic is None:
            return Hessian(matrices)
        full = jnp.diag(self.quadratic) if self.quadratic.ndim == 1 else self.quadratic
        if self.weights is not None:
            full = self.weights[..., None] * full
        return Hessian(matrices + full)


class Matrix(eqx.Module):
    """A Jacobian."""

    @abc.abstractmethod
    def __matmul__(self, x: Array) -> Array:
        """J·x."""

    @abc.abstractmethod
    def __rmatmul__(self, y: Array) -> Array:
        """Jᵀ·y."""

    @abc.abstractmethod
    def factor(self, hessian: Hessian, column_diag: Array, row_diag: Array) -> Solve:
        """Factor the Newton system."""

    def __abs__(self) -> Self:
        """The matrix of the entries' magnitudes."""
        return jax.tree.map(jnp.abs, self)

    def compliance_product(self, d_rows: Array) -> Array | float:
        """How the rows move with their own multipliers. `factor` adds that to J·Δx."""
        return 0.0

    def with_rows(self, transform: Callable[[Array], Array]) -> Self:
        """The matrix whose product is transform(J·x), for a linear transform."""
        raise NotImplementedError(f"The rows of {type(self).__name__} cannot be mixed.")
