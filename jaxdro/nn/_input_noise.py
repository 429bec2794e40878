"""A loss in its worst case over noise that is added to the input."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxdro._core.calls import call_traced, checked_args, require_callable
from jaxdro._core.checks import (
    POSITIVE,
    Leaf,
    Numbers,
    real_array,
)
from jaxdro._core.precision import cast_floats, result_dtype, working_dtype
from jaxdro._core.tracing import own_arithmetic
from jaxdro._layers.primitive import nan_unless_success
from jaxdro._layers.spectral.smoothing import Smoothing
from jaxdro._models.region import Region
from jaxdro._models.robustify import robustify
from jaxdro._models.sets.wasserstein_ball import WassersteinBall
from jaxdro._models.uncertainty import Uncertainty, require_uncertainty
from jaxdro.nn._module import Choices, Module
from jaxdro.nn._settings import Schedule, Setting, current


class InputRobustLoss(Module):
    """The worst case of loss(model, x + xi, *args) over the noise xi, for one example x.

    A `Box` or an `Ellipsoid` is searched by gradients, so the value is a loss that some xi attains.
    With `smoothing`, and for other sets, it is that of `jd.robustify`. Map it over a batch with
    `jax.vmap`.

    Args:
        loss: A JAX function of (model, x, *args).
        uncertainty: The set of xi, which has as many entries as x.
        smoothing: As for `jd.robustify`, or a schedule.
        learn: The names of the numbers to train: "smoothing", "radius" of an `Ellipsoid`,
            "budget" or "deviation" of a `Budget`, "mean_radius" or "cov_upper" of `Moments`, or
            those of the reweighting set of `Samples`.
        **schedules: Functions of the step that replace numbers of the set.

    >>> robust = jd.nn.InputRobustLoss(
    ...     lambda w, x, y: (w @ x - y) ** 2, jd.Ellipsoid([0.0, 0.0], 0.1)
    ... )
    >>> print(f"{robust(jnp.array([3.0, 4.0]), jnp.array([1.0, 0.0]), 2.0):.4f}")
    2.2500
    """

    _loss: Callable[..., Any]
    _uncertainty: Uncertainty
    _smoothing: Setting | Smoothing | None

    def __init__(
        self,
        loss: Callable[..., Any],
        uncertainty: Uncertainty,
        *,
        smoothing: Smoothing | Numbers | Schedule | None = None,
        learn: str | Sequence[str] = (),
        **schedules: Schedule,
    ) -> None:
        require_callable("loss", loss)
        require_uncertainty(uncertainty)
        if not eqx.is_array(uncertainty.arrangement.arranged(uncertainty.example())):
            raise TypeError("`uncertainty` holds the noise, so its points must be one array.")
        self._loss = loss
        ranges = uncertainty.ranges
        if smoothing is None or isinstance(smoothing, Smoothing):
            choices = Choices(ranges, learn, schedules)
            self._smoothing = None if smoothing is None else choices.settings(smoothing)
        else:
            choices = Choices(ranges | {"smoothing": POSITIVE}, learn, schedules)
            self._smoothing = choices.setting("smoothing", smoothing)
        self._uncertainty = choices.settings(uncertainty)

    @property
    def uncertainty(self) -> Uncertainty:
        """The set as it is now."""
        return current(self._uncertainty)

    @property
    def smoothing(self) -> Smoothing | Float[Array, ""] | None:
        """The smoothing as it is now."""
        return current(self._smoothing)

    def __call__(self, model: Any, x: Numbers, *args: Any) -> Float[Array, "..."]:
        """The worst case of each entry of the loss, in the dtype of x."""
        x = real_array("x", x)
        uncertainty = self.uncertainty
        size = uncertainty.example().size
        if x.size != size:
            raise ValueError(
                f"`x` has shape {x.shape}, expected one example with {size} entries, as many as "
                "the noise in `uncertainty` has. Map over a batch with jax.vmap."
            )
        perturbed = eqx.Partial(_perturbed, self._loss, model)
        if self._smoothing is None and isinstance(uncertainty, Region):
            found = _searched(perturbed, uncertainty, x, checked_args(args))
            if found is not None:
                return found
        return robustify(perturbed, uncertainty, smoothing=self.smoothing)(x, *args)


@own_arithmetic()
def _searched(perturbed: Callable[..., Any], region: Any, x: Leaf, args: tuple) -> Array | None:
    """A norm ball is the Wasserstein ball of order inf about one point."""
    region = cast_floats(region, working_dtype(result_dtype(x)))
    ball = region.as_ball()
    if ball is None:
        return None
    norm, axes = ball
    center = region.nominal().ravel()

    def loss(x: Array, w: Array, *args: Any) -> Any:
        return perturbed(x, center + (axes @ w if axes.ndim == 2 else axes * w), *args)

    unit = WassersteinBall(np.zeros((1, x.size)), 1.0, order=np.inf, norm=norm)
    return nan_unless_success(robustify(loss, unit)(x, *args), region.is_valid())


def _perturbed(loss: Callable[..., Any], model: Any, x: Array, xi: Array, *args: Any) -> Any:
    return call_traced("loss", "model, x, *args", loss, model, x + xi.reshape(x.shape), *args)
