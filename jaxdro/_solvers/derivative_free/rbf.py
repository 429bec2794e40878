"""The radial basis function that stands in for the black box in a search for the worst xi."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdro._core.arrays import Scalar
from jaxdro._models.chart import Chart, Coordinates
from jaxdro._solvers.derivative_free.algebra import KERNEL_RIDGE, interpolate, on_host
from jaxdro._solvers.outer_approximation.search import SearchSpace


@on_host
def maximise_surrogate(
    chart: Chart,
    points: Float[Array, "k r"],
    values: Float[Array, " k"],
    starts: Float[Array, "s r"],
) -> tuple[Float[Array, "s r"], Float[Array, " s"]]:
    """A local maximiser from each start, and its height. NaN values are padding.

    The surrogate is s(w) = Σ λ_i·‖w − w_i‖³ + gᵀw + c, which takes the values at the points w_i.
    """

    def cubed_distances(w: Coordinates) -> Float[Array, " k"]:
        squares = jnp.sum((w - points) ** 2, 1)
        # The floor keeps the derivative finite at a point w_i, where it is 0.
        return squares * jnp.sqrt(jnp.maximum(squares, jnp.finfo(w.dtype).tiny))

    kernel = jax.vmap(cubed_distances)(points) + KERNEL_RIDGE * jnp.eye(len(points))
    tail = jnp.column_stack([points, jnp.ones_like(values)])
    weights, affine = interpolate(kernel, tail, jnp.nan_to_num(values), ~jnp.isnan(values))

    def surrogate(w: Coordinates) -> Scalar:
        return cubed_distances(w) @ weights + w @ affine[:-1] + affine[-1]

    space = SearchSpace(chart, points=None, has_hessians=False)

    def ascend(start: Coordinates) -> tuple[Coordinates, Scalar]:
        # Without samples, the search is one ascent from the known point, and uses no seed.
        found = space.explore(surrogate, start[None], seeds=(0, 0), starts=0)
        return found.points[0], found.heights[0]

    return jax.vmap(ascend)(starts)
