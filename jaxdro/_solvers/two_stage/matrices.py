"""The Jacobian and the Hessian of the joint program, as products that never form them."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdro._core.arrays import join, pad_last
from jaxdro._numerics.convex.quadratic import Curvature
from jaxdro._numerics.dense_normal import times
from jaxdro._numerics.sparse_normal import Elimination, sparse_times
from jaxdro._solvers.two_stage.layout import Layout


def summed_prices(coupling: Array, prices: Float[Array, "scenarios m"]) -> Float[Array, " k"]:
    """Σ Tᵀ·prices."""
    if coupling.ndim == 2:
        # As a product, the sum takes a kernel that is several times faster.
        return jnp.ones(len(prices), prices.dtype) @ prices @ coupling
    return jnp.einsum("sm,smk->k", prices, coupling)


class Jacobian(eqx.Module):
    """Of the rows level + excess + price·φ′ − cost, Ax and Tx + Wy.

    Attributes:
        by_y: The slope of the first of those in y.
        by_price: Its slope in the price, if there is one.
        plan: That of a W whose zeros are certain.
    """

    A: Float[Array, "l k"]
    T: Float[Array, "*scenarios m k"]
    W: Float[Array, "*scenarios m n"]
    by_y: Float[Array, "#scenarios n"]
    by_price: Float[Array, "scenarios #1"]
    layout: Layout = eqx.field(static=True)
    plan: Elimination | None = eqx.field(static=True)

    def _by_recourse(self, vectors: Array, transposed: bool) -> Array:
        if self.plan is None:
            return times(self.W.mT if transposed else self.W, vectors)
        return sparse_times(self.plan, self.W, vectors.T, transposed).T

    def __matmul__(self, packed: Array) -> Array:
        (y, excess, first), size = self.layout.variables(packed), self.A.shape[1]
        x, levels, price = jnp.split(first, [size, size + self.layout.parts])
        shared = jnp.sum(self.by_y * y, 1) + jnp.sum(self.by_price * price, 1)
        risk = levels + excess + shared[:, None]
        return self.layout.pack_rows(risk, self.A @ x, self.T @ x + self._by_recourse(y, False))

    def __rmatmul__(self, packed: Array) -> Array:
        risk, first, second = self.layout.rows(packed)
        x, total = first @ self.A + summed_prices(self.T, second), jnp.sum(risk, 1, keepdims=True)
        y = self._by_recourse(second, True)
        y = y + total * self.by_y if self.layout.parts else y
        rest = jnp.sum(risk, 0), jnp.sum(total * self.by_price, 0)
        return self.layout.pack_variables(y, risk, join(x, *rest))

    def __abs__(self) -> "Jacobian":
        return jax.tree.map(jnp.abs, self)


class Hessian(eqx.Module):
    """Q times each scenario's probability."""

    curvature: Curvature
    probs: Float[Array, "scenarios 1"]
    size: int = eqx.field(static=True)

    def __matmul__(self, packed: Array) -> Array:
        product = self.probs * (self.curvature @ packed[:, : self.size])
        return pad_last(product, packed.shape[1] - self.size)

    def __abs__(self) -> "Hessian":
        return Hessian(abs(self.curvature), self.probs, self.size)
