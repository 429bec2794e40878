"""A convex set that the user gives by inequalities.

Its support function, σ(d) = max dᵀxi subject to inequalities(xi) ≤ 0, is a convex program.
"""

import copy
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, PyTree

from jaxdro._convex.check import accuracy
from jaxdro._core.arrays import Vector
from jaxdro._core.calls import call_constraints, require_callable
from jaxdro._core.checks import (
    Parameter,
    concrete,
)
from jaxdro._layers.modelling.model import ConicModel
from jaxdro._layers.support import Curved, Description
from jaxdro._models.arrangement import flat_value
from jaxdro._models.chart import Chart, described_chart
from jaxdro._models.conic.conic_set import hold_conic_support
from jaxdro._models.conic.pattern import Pattern
from jaxdro._models.conic.reading import read
from jaxdro._models.conic.subject import Subject
from jaxdro._models.hull import Hull
from jaxdro._models.region import Region
from jaxdro._models.uncertainty import Uncertainty, checked_vector
from jaxdro._trace.capture import capture
from jaxdro._trace.epigraph import lift_kinks


class ConvexSet(Region):
    """The xi with inequalities(xi) ≤ 0: a bounded set, given by convex JAX functions.

    They may hold norms, `abs`, `max` and `min`, and are otherwise smooth. Every inequality must be
    negative at `interior_point`. If that is a matrix or a pytree, so is xi.

    >>> triangle = jd.ConvexSet(lambda xi: jnp.append(-xi, xi.sum() - 1), [0.2, 0.2])
    >>> diamond = jd.ConvexSet(lambda xi: jnp.abs(xi).sum() - 1, [0.0, 0.0])
    """

    inequalities: Callable[[PyTree], Any]
    interior_point: Parameter
    _pattern: Pattern | None = eqx.field(static=True, default=None)

    def __init__(self, inequalities: Callable[[PyTree], Any], interior_point: PyTree) -> None:
        require_callable("inequalities", inequalities)
        self._pattern = None
        self.inequalities = inequalities
        point, self._arrangement = flat_value("interior_point", interior_point)
        self.interior_point = checked_vector("interior_point", point)
        values = concrete(self.limits(self.nominal()))
        if values is not None and not np.all(values < 0):
            raise ValueError(
                f"`interior_point` must make every inequality negative, but one is {values.max()}."
            )

    def limits(self, xi: Array) -> Float[Array, " count"]:
        """The inequalities as one vector."""
        arranged = self.arrangement.arranged(xi)
        return call_constraints("inequalities", "xi", self.inequalities, arranged).astype(xi.dtype)

    def captured(self, dtype: np.dtype, beside: PyTree) -> Self:
        """With the inequalities as they are now."""
        present = capture(
            lambda own, xi: call_constraints("inequalities", "xi", own, xi),
            self.inequalities,
            lambda: (jax.eval_shape(self.arrangement.arranged, self.example_type(dtype)),),
            beside,
        )
        return eqx.tree_at(lambda own: own.inequalities, self, present)

    def nominal(self) -> Array:
        """The interior point."""
        return jnp.asarray(self.interior_point)

    def is_valid(self) -> Bool[Array, ""]:
        """Whether the interior point is one."""
        return jnp.all(self.limits(self.nominal()) < 0)

    def contains(self, xi: Vector, slack: float) -> Bool[Array, ""]:
        """A little nearer to the interior point."""
        center = self.nominal()
        nearer = center + (1 - slack) * (xi.reshape(center.shape) - center)
        return jnp.all(self.limits(nearer) <= 0)

    def describe(self) -> Description:
        """In the distance from the interior point, and one more coordinate for each kink."""
        center = self.nominal()
        zeros = jnp.zeros(center.size, center.dtype)

        limits, size = lift_kinks(self._of_step, zeros, accuracy(center.dtype).accept)
        axes = jnp.eye(center.size, size, dtype=center.dtype)
        return Description(center, axes, curved=(Curved(limits, 0, size),))

    def hold_support(
        self, model: ConicModel, directions: Array, bounds: Array, origin: Array
    ) -> None:
        """σ(d) = dᵀcenter + min hᵀy over the y in K with Gᵀy = (d, 0).

        Here h − G·z ∈ K, for z = (xi − center, further variables), is what `with_cones` has read.
        """
        assert self._pattern is not None
        center = self.nominal().ravel()
        shift = jnp.sum(directions * (center - origin), -1)
        hold_conic_support(model, self._subject(), self._pattern, directions, bounds - shift)

    def _of_step(self, step: Vector, _: None = None) -> Float[Array, " count"]:
        center = self.nominal()
        return self.limits(center + step.reshape(center.shape))

    def _subject(self) -> Subject:
        return Subject(Partial(ConvexSet._of_step, self), None, self.interior_point.size)

    def with_cones(self, dtype: np.dtype) -> Self | None:
        """Inequalities of affine terms, convex quadratics, norms, `abs` and `max` are cones."""
        reading = read(self._subject(), dtype)
        if reading is None:
            return None
        found = copy.copy(self)
        object.__setattr__(found, "_pattern", reading.pattern)
        return found

    def hull(self, *, affine: bool) -> Hull:
        """All space, since it has an interior."""
        return Uncertainty.hull(self, affine=affine)

    def chart(self, *, measured: bool = True) -> Chart:
        """Around the interior point."""
        described = self.describe()
        return described_chart(described, jnp.zeros_like(described.axes[0]), measured=measured)
