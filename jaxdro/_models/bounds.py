"""Guaranteed bounds on a worst case, from a bound on the curvature in xi.

If the Hessian of f is at most λ·I, the *raised* function f + λ·bump is concave, and at least f on
the set. So max f ≤ M ≤ Λ, where M is its maximum and Λ that of its tangent (the bilevel paper).
"""

import typing
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxdro._core.arrays import Scalar, largest, positive_or
from jaxdro._core.calls import checked_args, require_callable
from jaxdro._core.checks import Numbers
from jaxdro._core.moved import keep_for_pickles
from jaxdro._core.result import Readable
from jaxdro._core.tracing import entry_point
from jaxdro._layers.barrier import barrier_solve
from jaxdro._layers.primitive import nan_unless_success
from jaxdro._models.chart import Chart
from jaxdro._models.curvature import (
    Curvature,
    exceeds_concavity,
)
from jaxdro._models.decided import AtDecision, Decided, checked_decision
from jaxdro._models.region import Region
from jaxdro._models.uncertainty import VALUE_SHARE, Uncertainty, each, require_kind
from jaxdro._numerics.derivatives import linearise

# The barrier weight, in sizes of the function: just below the convex method's target error.
_BARRIER_WEIGHTS = {"float64": 1e-11, "float32": 1e-6}


def _linear(at: AtDecision, chart: Chart, curvature: Callable[[int], Array]) -> Array:
    """Λ = f + λ·bump + reach(∇f + λ·∇bump) at the center, where ∇bump is the box's middle."""
    region = typing.cast(Region, at.uncertainty)
    values, slopes = linearise(at, chart.center)
    bounds = curvature(len(values))
    middle, _ = chart.box()
    reach = each(lambda slope: region.reach(slope)[0], slopes + bounds[:, None] * middle)
    return values + reach + bounds * chart.bump(jnp.zeros_like(chart.axes[0]))


def _concave(at: AtDecision, chart: Chart, curvature: Callable[[int], Array]) -> Array:
    """M, by a barrier method. It is NaN if a Hessian shows the raised function not concave."""
    origin = jnp.zeros_like(chart.axes[0])
    nominal = at(chart.center)

    def one(index: Array, bound: Scalar) -> Scalar:
        def raised(w: Array) -> Scalar:
            return at(chart.point(w))[index] + bound * chart.bump(w)

        slope = largest(jax.grad(raised)(origin)) + bound * chart.bump(origin)
        size = lax.stop_gradient(positive_or(slope + VALUE_SHARE * jnp.abs(nominal[index]), 1))
        eps = size * _BARRIER_WEIGHTS[size.dtype.name]
        found = barrier_solve(lambda w: -raised(w), origin, inequalities=chart.limits, eps=eps)
        # The value is the dual bound, gap − found.value. The derivative is Danskin's, which is that
        # of −barrier_value.
        correction = lax.stop_gradient(found.gap - found.value + found.barrier_value)
        value = correction - found.barrier_value
        tested = jnp.stack([origin, lax.stop_gradient(found.y)])
        hessians = jax.vmap(jax.hessian(raised))(tested)
        refuted = jnp.any(jax.vmap(exceeds_concavity, (0, None))(hessians, size))
        return nan_unless_success(value, found.success & ~refuted & chart.is_valid())

    return jax.vmap(one)(jnp.arange(len(nominal)), curvature(len(nominal)))


class Bound(Readable):
    """The function (x, *args) -> bound that `linear_bound` and `concave_bound` return."""

    f: Callable[..., Any]
    uncertainty: Uncertainty
    curvature: Curvature
    _method: Callable[..., Array] = eqx.field(static=True)

    def __call__(self, x: PyTree, *args: Any) -> Float[Array, "..."]:
        """The bound on each entry of f(x, xi, *args)."""
        x = checked_decision(x)
        decided = Decided(self.f, self.uncertainty, x, checked_args(args))
        curvature = self.curvature.captured(x, decided)
        return _evaluate(self._method, decided, curvature, eqx.filter(x, eqx.is_array))


@entry_point(eqx.filter_jit)
def _evaluate(
    method: Callable[..., Array], decided: Decided, curvature: Curvature, x: PyTree
) -> Array:
    at = AtDecision(decided)
    chart = typing.cast(Region, at.uncertainty).chart(measured=not curvature.known_concave)
    return at.restore(method(at, chart, lambda count: curvature.at(x, count, chart.axes.dtype)))


def linear_bound(
    f: Callable[..., Any], uncertainty: Uncertainty, *, curvature: Numbers | Callable[..., Any]
) -> Bound:
    """The bound Λ ≥ max f(x, xi, *args): the linearisation's worst case, plus room to curve.

    Args:
        f: A JAX function. If it returns an array, each entry gets its own bound.
        uncertainty: Any region.
        curvature: A bound on the greatest eigenvalue of f's Hessian in xi, over the set: a number,
            one for each entry, or a function of x.

    >>> print(jd.linear_bound(lambda x, xi: x * xi - xi**2, jd.Box(-1, 1), curvature=0)(1.0))
    1.0
    """
    require_callable("f", f)
    require_kind("linear_bound", uncertainty, (Region,))
    return Bound(f, uncertainty, Curvature(curvature), _linear)


def concave_bound(
    f: Callable[..., Any], uncertainty: Uncertainty, *, curvature: Numbers | Callable[..., Any]
) -> Bound:
    """The bound M, between max f and Λ: the maximum of f raised just enough to be concave.

    The arguments are those of `linear_bound`. The bound is exact if f is concave, or if the
    maximiser lies where nothing was added: on an ellipsoid's boundary, or at a vertex of the least
    box around any other region. It is NaN if the curvature is seen to be too small.

    >>> bound = jd.concave_bound(lambda x, xi: x * xi - xi**2, jd.Box(-1, 1), curvature=0)
    >>> print(f"{bound(1.0):.3f}")
    0.250
    """
    require_callable("f", f)
    require_kind("concave_bound", uncertainty, (Region,))
    return Bound(f, uncertainty, Curvature(curvature), _concave)


keep_for_pickles(__name__, "CurvatureEstimate")
