"""Sets that give the exact worst case of a function's second-order model in xi.

With R·Rᵀ = shape, the step from the nominal xi is R·s. For the slope g and the curvature H, the
worst case is a trust-region problem (Milz and Ulbrich):

    value + max gᵀR·s + ½·sᵀRᵀHR·s        over ‖s‖ ≤ radius
"""

import abc
import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxdro._core.arrays import Scalar, largest, positive_or
from jaxdro._core.checks import (
    Leaf,
    Numbers,
)
from jaxdro._core.matrices import as_matrix, compact_matrix, require_psd, shape_root
from jaxdro._layers.primitive import nan_unless_success
from jaxdro._layers.spectral.smoothing import Smoothing
from jaxdro._layers.spectral.trust_region import solve_trust_region
from jaxdro._models.uncertainty import Adversary, Functions, Uncertainty
from jaxdro._numerics.derivatives import linearise
from jaxdro._numerics.differences import taylor_by_differences
from jaxdro._numerics.spectral import Spectrum, decompose

# Each of the three errors of smoothing is at most a third:
#     τ·p·log(2)/2 at τ = 0.96/p,    2·√(2ν) at ν = 1/72,    η·log(p)/2 at η = 1/(1.5·log(p + 1)).
_TAU = 0.96
_NU_DIVISOR = 72
_ETA_DIVISOR = 1.5
# Differences are taken over h = this factor times this power of the machine epsilon, in extents of
# the set. That is more than is usual, since an integrator's noise exceeds rounding and grows by
# 1/h², while h² multiplies only terms that the model leaves out anyway.
_STENCIL_FACTOR = 2
_STENCIL_POWER = 1 / 6


class Quadratic(eqx.Module):
    """value + slopeᵀd + ½·dᵀ·curvature·d, in the distance d of xi from its nominal value."""

    value: Scalar
    slope: Float[Array, " p"]
    curvature: Float[Array, "p p"]


def checked_shape(shape: Numbers, size: int) -> Leaf:
    """The matrix of an ellipsoid, which may be flat."""
    matrix = compact_matrix("shape", shape, size)
    require_psd("shape", matrix)
    return matrix


class SecondOrder(Uncertainty):
    """A set in which xi, or its mean, moves within an ellipsoid."""

    model_degree: ClassVar[float] = 2

    @abc.abstractmethod
    def _ellipsoid(self) -> tuple[Scalar, Array]:
        """Its radius and its shape."""

    def _spread(
        self, model: Quadratic, smoothing: Smoothing | None, spectrum: Spectrum | None
    ) -> tuple[Quadratic, Array | None]:
        """The model with what the worst covariance adds, and that covariance."""
        return model, None

    def expand(self, functions: Functions) -> Quadratic:
        """To second order, at the nominal point."""
        nominal = self.nominal()

        def first_order(flat: Array) -> tuple[Array, tuple[Array, Array]]:
            values, slopes = linearise(functions, flat.reshape(nominal.shape))
            return slopes, (values, slopes)

        curvatures, (values, slopes) = jax.jacfwd(first_order, has_aux=True)(nominal.ravel())
        return Quadratic(values, slopes, curvatures)

    def _variances(self) -> Float[Array, " p"]:
        """How far each entry of xi may lie from its nominal value, in mean square."""
        radius, shape = self._ellipsoid()
        return radius**2 * jnp.diag(as_matrix("shape", shape, self.nominal().size))

    def interpolate(self, functions: Functions) -> Quadratic:
        """By central differences of their values, over a small share of the set's extent."""
        nominal = self.nominal()
        eps = float(jnp.finfo(nominal.dtype).eps)
        extents = _STENCIL_FACTOR * eps**_STENCIL_POWER * jnp.sqrt(self._variances())
        # A step must show above the rounding of xi, and is not 0 even where both of those are.
        least = eps**0.5 * jnp.abs(nominal.ravel())
        steps = positive_or(jnp.maximum(extents, least), eps**0.25)
        return Quadratic(*taylor_by_differences(functions, nominal, lax.stop_gradient(steps)))

    def _worst(self, model: Quadratic, smoothing: Smoothing | None) -> tuple[Scalar, Adversary]:
        radius, shape = self._ellipsoid()
        nominal = self.nominal()
        root = shape_root(shape, nominal.size)
        spectrum = decompose(model.curvature) if shape.ndim == 0 else None
        model, cov = self._spread(model, smoothing, spectrum)
        curvature = shape * model.curvature if shape.ndim == 0 else root.T @ model.curvature @ root
        # The layer minimises, so the model is negated.
        shift = solve_trust_region(
            -curvature,
            -model.slope @ root,
            radius,
            smoothing,
            spectrum=None if spectrum is None else spectrum.scaled(-shape),
        )
        worst = nominal + (root @ shift.step).reshape(nominal.shape)
        adversary = Adversary(point=worst) if cov is None else Adversary(mean=worst, cov=cov)
        return model.value - nan_unless_success(shift.value, shift.success), adversary

    def worst(self, model: Quadratic) -> tuple[Scalar, Adversary]:
        """By one trust-region problem and, for `Moments`, one covariance problem."""
        return self._worst(model, None)

    def smoothed(self, model: Quadratic, smoothing: Smoothing) -> Scalar:
        """Milz and Ulbrich's (6.1)."""
        value, _ = self._worst(model, smoothing)
        return value

    def within(self, model: Quadratic, error: Scalar) -> Scalar:
        """In units of `error`, each of the three bounds in (4.5) and (5.31) is at most a third."""
        size = len(model.slope)
        radius, _ = self._ellipsoid()
        radius = lax.stop_gradient(radius)
        inverse = 1 / jnp.where(radius > 0, radius, 1) ** 2
        smoothing = Smoothing(
            tau=_TAU / size,
            nu=inverse / _NU_DIVISOR,
            eta=inverse / (_ETA_DIVISOR * math.log(size + 1)),
        )
        return error * self.smoothed(jax.tree.map(lambda x: x / error, model), smoothing)

    def sensitivity(self, model: Quadratic) -> tuple[Scalar, Scalar]:
        """Each term of the model at its largest, by the greatest entries."""
        radius, shape = self._ellipsoid()
        root = radius * shape_root(shape, len(model.slope))
        curved = largest(root.T @ model.curvature @ root)
        return jnp.abs(model.value), jnp.sum(jnp.abs(model.slope @ root)) + curved / 2
