"""The worst mean of a maximum of affine functions, given bounds on the first two moments.

Write xi − mean = R·w with R·Rᵀ = upper, so that E[wwᵀ] ⪯ I. The mean of any quadratic that lies
above the function is a bound, and the least such bound is the worst case (Delage and Ye, lemma 1):

    min  c + trace Q + radius·‖Sᵀq‖        wᵀQw + qᵀR·w + c ≥ a + bᵀR·w for each piece (a, b)

Here S·Sᵀ is the shape of the mean's ellipsoid. A quadratic is at least 0 everywhere if its matrix
is semidefinite. It is so on a support if it is everywhere after some vᵀR·w − σ(v) is added, where σ
is the support function about the mean.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdro._convex.check import accuracy
from jaxdro._core.arrays import Scalar, Vector, join
from jaxdro._layers.modelling.model import ConicModel
from jaxdro._models.conic.dual import hold_ball
from jaxdro._models.region import Region
from jaxdro._models.uncertainty import Adversary
from jaxdro._numerics.derivatives import safe_divide

Weights = Float[Array, "rows pieces"]
Steps = Float[Array, "rows pieces p"]


def _symmetric(model: ConicModel, count: int, size: int) -> Float[Array, "count size size"]:
    upper = np.triu_indices(size)
    places = np.zeros((size, size), int)
    places[upper] = np.arange(len(upper[0]))
    return model.variable(count, len(upper[0]))[:, np.maximum(places, places.T)]


def hold_second_moments(
    model: ConicModel,
    heights: Weights,
    slopes: Steps,
    *,
    root: Float[Array, "p p"],
    mean: Vector,
    mean_radius: Scalar,
    mean_axes: Float[Array, "p p"],
    support: Region | None,
) -> None:
    """Each row's worst mean is at most 0. `root` is R, and `mean_axes` is S."""
    rows, count, size = slopes.shape
    # Q, q and c, with c + trace Q + radius·‖Sᵀq‖ ≤ 0.
    curvature = _symmetric(model, rows, size)
    linear = model.variable(rows, size)
    constant = model.variable(rows)
    hold_ball(
        model, mean_radius, linear @ mean_axes, -constant - jnp.trace(curvature, axis1=1, axis2=2)
    )

    if support is not None:
        # Each piece (a, b) becomes (a + σ(v), b − v).
        v = model.variable(rows, count, size)
        reach = model.variable(rows, count)
        support.hold_support(model, v, reach, mean)
        heights += reach
        slopes -= v

    # ⎡ Q      edge  ⎤
    # ⎣ edgeᵀ  c − a ⎦ ⪰ 0        with edge = Rᵀ(q − b)/2
    edge = (linear[:, None] - slopes) @ root / 2
    corner = constant[:, None] - heights
    block = jnp.broadcast_to(curvature[:, None], (rows, count, size, size))
    top = join(block, edge[..., None])
    bottom = join(edge, corner[..., None])[..., None, :]
    model.semidefinite(join(top, bottom, axis=-2))


def atoms(weights: Weights, moments: Steps) -> tuple[Weights, Steps]:
    """A distribution, from the optimum's derivatives in the pieces' heights and in their slopes.

    The first is the probability that a piece is the greatest, and the second that times the mean
    step there. A probability within the tolerance of 0 gives no point.
    """
    weights = jnp.where(weights > accuracy(weights.dtype).target, weights, 0)
    steps = safe_divide(moments, weights[..., None])
    return safe_divide(weights, jnp.sum(weights, -1, keepdims=True)), steps


def mean_and_covariance(weights: Weights, steps: Steps) -> tuple[Array, Array]:
    """Those of each row's steps."""
    shift = jnp.einsum("rk,rkp->rp", weights, steps)
    centred = steps - shift[:, None]
    return shift, jnp.einsum("rk,rkp,rkq->rpq", weights, centred, centred)


def on_points(mean: Array, weights: Weights, steps: Steps) -> Adversary:
    """Each row's distribution of mean + step."""
    shift, cov = mean_and_covariance(weights, steps)
    return Adversary(
        mean=mean + shift.reshape(len(shift), *mean.shape),
        cov=cov,
        weights=weights,
        points=mean + steps.reshape(*weights.shape, *mean.shape),
    )
