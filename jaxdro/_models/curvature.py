"""The curvature of a function in xi: a given bound on it, a test of that, and an estimate."""

import typing
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxdro._core import lapack
from jaxdro._core.arrays import Scalar, largest
from jaxdro._core.calls import call_traced, checked_args, require_callable
from jaxdro._core.checks import FINITE, Numbers, Parameter, checked_count, concrete, parameter
from jaxdro._core.result import Readable
from jaxdro._core.tracing import entry_point
from jaxdro._models.decided import AtDecision, Decided, checked_decision
from jaxdro._models.region import Region
from jaxdro._models.uncertainty import Uncertainty, require_kind
from jaxdro._trace.capture import capture

# So many Hessians are held at a time.
_HESSIAN_BATCH = 10


class Curvature(Readable):
    """A bound on the greatest eigenvalue of each function's Hessian in xi, over the set."""

    bound: Parameter
    known_concave: bool = eqx.field(static=True)

    def __init__(self, curvature: Numbers | Callable[..., Any]) -> None:
        self.bound = curvature if callable(curvature) else parameter("curvature", curvature, FINITE)
        known = None if callable(curvature) else concrete(self.bound)
        self.known_concave = known is not None and bool((known <= 0).all())

    def captured(self, x: PyTree, beside: PyTree) -> Self:
        """With a function of x as it is now, for arrays like those of this x."""
        if not callable(self.bound):
            return self
        arrays, rest = eqx.partition(x, eqx.is_array)

        def of_arrays(bound: Callable[..., Any], own: PyTree) -> Array:
            return jnp.asarray(call_traced("curvature", "x", bound, eqx.combine(own, rest)))

        present = capture(of_arrays, self.bound, lambda: (arrays,), (arrays, beside))
        return eqx.tree_at(lambda own: own.bound, self, present)

    def at(self, x: PyTree, count: int, dtype: jnp.dtype) -> Float[Array, " count"]:
        """The bounds at the arrays of x, once `captured`. One below 0 says no more than 0 does."""
        bound = self.bound(x) if callable(self.bound) else self.bound
        bound = jnp.asarray(bound, dtype).ravel()
        if len(bound) not in (1, count):
            raise ValueError(
                f"`curvature` has {len(bound)} entries, expected 1 or {count}: one for each "
                "function, with an objective first."
            )
        return jnp.broadcast_to(jnp.where(bound < 0, 0, bound), count)


def exceeds_concavity(hessian: Float[Array, "p p"], size: Scalar) -> Array:
    """Whether a Hessian in w curves upward by more than rounding, beside terms of this size."""
    slack = jnp.finfo(hessian.dtype).eps ** 0.5 * (size + largest(hessian))
    eigenvalues, _ = lapack.eigh(hessian)
    return eigenvalues[-1] > slack


class CurvatureEstimate(Readable):
    """The result of `estimate_curvature`: an estimate from samples, and no proof.

    Attributes:
        estimate: The greatest eigenvalue seen, for each entry of f. The true bound is at least
            this.
        point: The xi where it was seen.
        note: A reminder of that.
    """

    estimate: Float[Array, "..."]
    point: Any
    note: str = eqx.field(static=True, default="an estimate from samples, not a proof")


def estimate_curvature(
    f: Callable[..., Any],
    x: PyTree,
    uncertainty: Uncertainty,
    *,
    key: PRNGKeyArray,
    samples: int = 100,
    args: tuple = (),
) -> CurvatureEstimate:
    """The greatest eigenvalue of the Hessian of f(x, xi, *args) in xi, at random points of the set.

    This is an estimate, and no proof: it can only be too small, and it holds at this x alone. Leave
    a margin before using it as `curvature`.

    >>> key = jax.random.key(0)
    >>> found = jd.estimate_curvature(lambda x, xi: xi**3, 0.0, jd.Box(-1, 1), key=key)
    >>> print(found.estimate)
    6.0
    """
    require_callable("f", f)
    require_kind("estimate_curvature", uncertainty, (Region,))
    count = checked_count("samples", samples)
    return _estimate(Decided(f, uncertainty, checked_decision(x), checked_args(args)), key, count)


@entry_point(eqx.filter_jit)
def _estimate(decided: Decided, key: PRNGKeyArray, count: int) -> CurvatureEstimate:
    at = AtDecision(decided)
    chart = typing.cast(Region, at.uncertainty).chart()
    # The first sample that is not on the boundary gives way to the center.
    coordinates = chart.sample(key, count).at[1:2].set(0)
    points = jax.vmap(chart.point)(coordinates)

    def greatest(xi: Array) -> Array:
        hessians = jax.hessian(lambda flat: at(flat.reshape(xi.shape)))(xi.ravel())
        # As a Rayleigh quotient, vᵀHv.
        _, eigenvectors = lapack.eigh(hessians)
        top = eigenvectors[..., -1]
        return jnp.einsum("ki,kij,kj->k", top, hessians, top)

    seen = lax.map(greatest, points, batch_size=min(count, _HESSIAN_BATCH))
    estimate, point = at.restore((jnp.max(seen, 0), points[jnp.argmax(seen, 0)]))
    return CurvatureEstimate(estimate, at.uncertainty.arrangement.arranged(point))
