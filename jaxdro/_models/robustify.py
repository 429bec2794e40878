"""`robustify`: a function of (x, xi) turned into its worst case, a function of x."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxdro._core.calls import call_traced, checked_args, checked_start, require_callable
from jaxdro._core.checks import Numbers
from jaxdro._core.precision import cast_floats, result_dtype, working_dtype
from jaxdro._core.result import Readable
from jaxdro._core.sharding import manual_axes, vary, varying_axes
from jaxdro._core.tracing import entry_point
from jaxdro._layers.primitive import nan_unless_success
from jaxdro._layers.spectral.smoothing import Smoothing, as_smoothing
from jaxdro._models.uncertainty import Adversary, Model, Uncertainty, each, require_uncertainty


class AtDecision:
    """A user's function at one x, as a vector function of xi, and its set, in the working dtype."""

    def __init__(
        self, f: Callable[..., Any], uncertainty: Uncertainty, x: PyTree, args: tuple
    ) -> None:
        arrays = [leaf for leaf in jax.tree.leaves(x) if eqx.is_array(leaf)]
        self.dtype: np.dtype = result_dtype(*arrays)
        self._working = working_dtype(self.dtype)
        self.uncertainty = cast_floats(uncertainty, self._working)
        self._valid = self.uncertainty.is_valid()
        x = cast_floats(x, self._working)
        self._f = lambda xi: jnp.asarray(
            call_traced("f", "x, xi, *args", f, x, xi, *args), self._working
        )
        if manual_axes():
            self.uncertainty = vary(
                self.uncertainty, varying_axes(self._f(self.uncertainty.example()))
            )
        self.shape: tuple[int, ...] = ()

    def __call__(self, xi: Array) -> Float[Array, " k"]:
        """The function's entries at xi. Also notes their shape."""
        values = self._f(xi)
        self.shape = values.shape
        return values.ravel()

    def restore(self, stacked: PyTree) -> PyTree:
        """Stacked results in the function's shape and x's dtype; NaN if the set is invalid."""

        def shaped(x: Array) -> Array:
            x = x.reshape(self.shape + x.shape[1:])
            return nan_unless_success(x, self._valid) if eqx.is_inexact_array(x) else x

        return cast_floats(jax.tree.map(shaped, stacked), self.dtype)


def checked_decision(x: PyTree) -> PyTree:
    """A list of numbers is one array, and a Python float is traced; a model passes as it is."""
    return checked_start("x", x) if isinstance(x, list | float | int) else checked_args((x,))[0]


class Robustified(Readable):
    """The function (x, *args) -> worst-case value that `robustify` returns."""

    f: Callable[..., Any]
    uncertainty: Uncertainty
    smoothing: Smoothing | None

    def __call__(self, x: PyTree, *args: Any) -> Float[Array, "..."]:
        """The worst case of each entry of f(x, xi, *args)."""
        return _evaluate(self, checked_decision(x), checked_args(args), False)

    def worst_case(self, x: PyTree, *args: Any) -> Adversary:
        """What attains the unsmoothed worst case: points, weights, or a mean and a covariance."""
        return _evaluate(self, checked_decision(x), checked_args(args), True)


@entry_point(eqx.filter_jit)
def _evaluate(robust: Robustified, x: PyTree, args: tuple, adversary: bool) -> Any:
    bound = AtDecision(robust.f, robust.uncertainty, x, args)

    def worst(model: Model) -> Any:
        if adversary or robust.smoothing is None:
            return bound.uncertainty.worst(model)[adversary]
        return bound.uncertainty.smoothed(model, robust.smoothing)

    return bound.restore(each(worst, bound.uncertainty.expand(bound)))


def robustify(
    f: Callable[..., Any], uncertainty: Uncertainty, *, smoothing: Smoothing | Numbers | None = None
) -> Robustified:
    """The worst case of f(x, xi, *args) over the uncertainty, as a function of (x, *args).

    It is exact for `Samples`, `SinkhornBall` and `Finite`, and a `WassersteinBall` is searched. For
    `Moments` and `Ellipsoid` it is the exact worst case of the second-order expansion of f in xi,
    and for other regions that of the first-order one. If f returns an array, each entry gets its
    own worst case. The result is differentiable in x, the arguments and the set, so it serves as a
    loss.

    Args:
        f: A JAX function. x may be any pytree.
        uncertainty: Any set.
        smoothing: None for the exact value, which has kinks. Otherwise a smooth upper bound, as for
            `trust_region`; except on `Moments` and `Ellipsoid`, it adds at most `tau`.

    >>> robust = jd.robustify(lambda x, xi: (x - xi) ** 2, jd.Ellipsoid(0.0, 1.0))
    >>> print(robust(2.0), robust.worst_case(2.0).point)
    9.0 -1.0
    """
    require_callable("f", f)
    require_uncertainty(uncertainty)
    return Robustified(f, uncertainty, as_smoothing(smoothing))
