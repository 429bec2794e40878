"""Central differences, for the derivatives that a function does not have."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxdro._core.arrays import Vector, join


def jacobian_by_differences(
    function: Callable[[Vector], PyTree], x: Vector
) -> tuple[PyTree, PyTree]:
    """The values and what `jax.jacfwd` would give, for an x in units of about 1."""
    step = float(jnp.finfo(x.dtype).eps) ** (1 / 3)  # This balances rounding and truncation.
    moves = step * jnp.eye(len(x), dtype=x.dtype)
    found = jax.vmap(function)(join(x[None], x + moves, x - moves, axis=0))

    def slopes(values: Array) -> Array:
        ahead, behind = jnp.split(values[1:], 2)
        return jnp.moveaxis(ahead - behind, 0, -1) / (2 * step)

    return jax.tree.map(lambda values: values[0], found), jax.tree.map(slopes, found)


def taylor_by_differences(
    functions: Callable[[Array], Float[Array, " k"]], center: Array, steps: Float[Array, " p"]
) -> tuple[Float[Array, " k"], Float[Array, "k p"], Float[Array, "k p p"]]:
    """The values, gradients and Hessians, from p² + p + 1 values. They are exact for a quadratic.

    With b(d) = f(center + d) + f(center − d) − 2·f(center), which is dᵀHd,

        hᵢ²·Hᵢᵢ = b(hᵢeᵢ)        2·hᵢhⱼ·Hᵢⱼ = b(hᵢeᵢ + hⱼeⱼ) − b(hᵢeᵢ) − b(hⱼeⱼ)
    """
    size = len(steps)
    first, second = np.triu_indices(size, 1)
    steps = (center.ravel() + steps) - center.ravel()  # As they are after rounding.
    axes = jnp.diag(steps)
    moves = join(axes, axes[first] + axes[second], axis=0)
    points = center.ravel() + join(0 * axes[:1], moves, -moves, axis=0)
    found = jax.vmap(functions, out_axes=1)(points.reshape(-1, *center.shape))

    values = found[:, 0]
    ahead, behind = jnp.split(found[:, 1:] - values[:, None], 2, axis=1)
    along, across = jnp.split(ahead + behind, [size], axis=1)
    mixed = (across - along[:, first] - along[:, second]) / 2
    upper = jnp.zeros((len(values), size, size), found.dtype).at[:, first, second].set(mixed)
    bends = upper + upper.mT + jax.vmap(jnp.diag)(along)
    gradients = (ahead - behind)[:, :size] / (2 * steps)
    hessians = bends / steps / steps[:, None]
    return values, gradients, hessians
