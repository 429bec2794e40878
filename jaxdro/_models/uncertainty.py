"""What may be known of the uncertain parameter xi."""

import abc
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdro._core.checks import (
    FINITE,
    FINITE_NONNEGATIVE,
    Leaf,
    Numbers,
    Parameter,
    concrete,
    parameter,
    require_broadcasts_to,
    require_single,
)
from jaxdro._core.functions import call_constraints, require_callable
from jaxdro._core.matrices import as_matrix, compact_matrix, is_psd, require_psd
from jaxdro._core.result import Readable
from jaxdro._layers.reweighting.functions import require_ambiguity, require_weights
from jaxdro._layers.reweighting.interface import Ambiguity
from jaxdro._models.confidence import moment_bounds


class Adversary(Readable):
    """The worst case of one function. Fields that its set has no use for are None.

    Attributes:
        point: The worst xi, in a set of points.
        mean: The mean of the worst distribution under `Moments`. A normal one attains the value.
        cov: Its covariance.
        weights: The worst distribution on the points of `Samples` or `Finite`.
    """

    point: Float[Array, "..."] | None = None
    mean: Float[Array, "..."] | None = None
    cov: Float[Array, "..."] | None = None
    weights: Float[Array, "..."] | None = None


class Uncertainty(Readable):
    """A set of values or of distributions of xi."""

    @abc.abstractmethod
    def nominal(self) -> Array:
        """One value of xi, which also gives its shape."""

    @abc.abstractmethod
    def is_valid(self) -> Bool[Array, ""]:
        """Whether traced parameters are in range. Raises `ValueError` if they hold a batch."""


def require_uncertainty(uncertainty: object) -> None:
    """Raise `TypeError` unless this is a set of xi."""
    if isinstance(uncertainty, Ambiguity):
        raise TypeError(
            f"`uncertainty` is {uncertainty!r}, which reweights points but has none. "
            "Write jd.Samples(points, ambiguity)."
        )
    if not isinstance(uncertainty, Uncertainty):
        raise TypeError(
            "`uncertainty` must be a set such as jd.Moments, jd.Samples or jd.Ellipsoid, "
            f"got {uncertainty!r:.80}."
        )


def require_kind(function: str, uncertainty: object, kinds: tuple[type[Uncertainty], ...]) -> None:
    """Raise `TypeError` unless `function` can treat this set."""
    require_uncertainty(uncertainty)
    if not isinstance(uncertainty, kinds):
        names = " or ".join(f"jd.{kind.__name__}" for kind in kinds)
        raise TypeError(
            f"`{function}` takes {names}, got {type(uncertainty).__name__}. "
            "jd.minimize takes every set."
        )


def checked_vector(name: str, value: Numbers) -> Leaf:
    """A value of xi: a vector, or a number if xi is one."""
    vector = parameter(name, value)
    if vector.ndim > 1 or vector.size == 0:
        raise ValueError(f"`{name}` has shape {vector.shape}, expected a vector or a number.")
    return vector


def _checked_shape(shape: Numbers, size: int) -> Leaf:
    matrix = compact_matrix("shape", shape, size)
    require_psd("shape", matrix, definite=True)
    return matrix


def _checked_points(points: Numbers) -> Leaf:
    array = parameter("points", points)
    if array.ndim == 0 or array.size == 0:
        raise ValueError(f"`points` has shape {array.shape}, expected (count, p) with count ≥ 1.")
    return array


class Moments(Uncertainty):
    """The distributions whose mean and covariance lie within bounds.

    ‖shape^(-1/2)·(E[xi] − mean)‖ ≤ mean_radius and cov_lower ⪯ Cov[xi] ⪯ cov_upper. For each
    matrix, a number means that multiple of I and a vector a diagonal.

    >>> jd.Moments([0.0, 0.0], mean_radius=0.1, cov_upper=0.5)
    Moments(mean=[0, 0], mean_radius=0.1, cov_upper=0.5, cov_lower=0, shape=1)
    """

    mean: Parameter
    mean_radius: Parameter
    cov_upper: Parameter
    cov_lower: Parameter
    shape: Parameter

    def __init__(
        self,
        mean: Numbers,
        *,
        mean_radius: Numbers,
        cov_upper: Numbers,
        cov_lower: Numbers = 0.0,
        shape: Numbers = 1.0,
    ) -> None:
        self.mean = checked_vector("mean", mean)
        FINITE.require("mean", self.mean)
        size = self.mean.size
        self.mean_radius = parameter("mean_radius", mean_radius, FINITE_NONNEGATIVE)
        self.shape = _checked_shape(shape, size)
        upper = compact_matrix("cov_upper", cov_upper, size)
        lower = compact_matrix("cov_lower", cov_lower, size)
        require_psd("cov_upper", upper)
        require_psd("cov_lower", lower)
        self.cov_upper, self.cov_lower = upper, lower
        upper, lower = self._alike_bounds()
        require_psd("cov_upper - cov_lower", upper, minus=lower)

    @classmethod
    def from_samples(cls, samples: Numbers, confidence: Numbers = 0.95) -> Self:
        """A set that holds the true mean and covariance with at least this probability.

        The guarantee is for any sample size, and assumes independent draws from one normal
        distribution. With heavier tails the covariance bounds are too narrow.

        Args:
            samples: One draw of xi in each row: of shape (count, p), or (count,) if xi is a number.
            confidence: The probability, over samples, that all the bounds hold at once.

        >>> errors = jd.Moments.from_samples(jnp.tile(jnp.array([-1.0, 1.0]), 200))
        >>> print(f"{errors.mean_radius:.3f} {errors.cov_upper.item():.3f}")
        0.139 1.559
        """
        return cls(**moment_bounds(samples, confidence)._asdict())

    def _alike_bounds(self) -> tuple[Leaf, Leaf]:
        if max(self.cov_upper.ndim, self.cov_lower.ndim) < 2:
            return self.cov_upper, self.cov_lower
        size = self.mean.size
        return as_matrix("cov_upper", self.cov_upper, size), as_matrix(
            "cov_lower", self.cov_lower, size
        )

    def nominal(self) -> Array:
        """The nominal mean."""
        return jnp.asarray(self.mean)

    def is_valid(self) -> Bool[Array, ""]:
        """Whether the radius and the matrices are in range."""
        upper, lower = self._alike_bounds()
        require_single(
            mean_radius=(self.mean_radius, 0),
            shape=(self.shape, 2),
            cov_upper=(upper, 2),
            cov_lower=(lower, 2),
        )
        ordered = is_psd(lower) & is_psd(upper, minus=lower)
        return (
            ordered & FINITE_NONNEGATIVE.holds(self.mean_radius) & is_psd(self.shape, definite=True)
        )


class Ellipsoid(Uncertainty):
    """The xi with ‖shape^(-1/2)·(xi − center)‖ ≤ radius.

    >>> jd.Ellipsoid([0.0, 0.0], 0.5, shape=[1.0, 4.0])
    Ellipsoid(center=[0, 0], radius=0.5, shape=[1, 4])
    """

    center: Parameter
    radius: Parameter
    shape: Parameter

    def __init__(self, center: Numbers, radius: Numbers, *, shape: Numbers = 1.0) -> None:
        self.center = checked_vector("center", center)
        FINITE.require("center", self.center)
        self.radius = parameter("radius", radius, FINITE_NONNEGATIVE)
        self.shape = _checked_shape(shape, self.center.size)

    def nominal(self) -> Array:
        """The center."""
        return jnp.asarray(self.center)

    def is_valid(self) -> Bool[Array, ""]:
        """Whether the radius and the shape are in range."""
        require_single(radius=(self.radius, 0), shape=(self.shape, 2))
        return FINITE_NONNEGATIVE.holds(self.radius) & is_psd(self.shape, definite=True)


class Samples(Uncertainty):
    """Points with nominal weights, which `ambiguity` may reweight. None means the plain mean.

    >>> jd.Samples([1.0, 2.0, 4.0], jd.KL(0.1))
    Samples(points=[1, 2, 4], ambiguity=KL(radius=0.1))
    """

    points: Parameter
    ambiguity: Ambiguity | None
    weights: Parameter

    def __init__(
        self, points: Numbers, ambiguity: Ambiguity | None = None, *, weights: Numbers | None = None
    ) -> None:
        self.points = _checked_points(points)
        if ambiguity is not None:
            require_ambiguity("ambiguity", ambiguity)
        self.ambiguity = ambiguity
        self.weights = None if weights is None else parameter("weights", weights)
        if self.weights is not None:
            if self.weights.shape != self.points.shape[:1]:
                raise ValueError(
                    f"`weights` has shape {self.weights.shape}, expected {self.points.shape[:1]}: "
                    "one for each point."
                )
            require_weights("weights", self.weights)

    def nominal(self) -> Array:
        """The first point."""
        return jnp.asarray(self.points[0])

    def probabilities(self) -> Float[Array, " count"]:
        """The weights, normalised."""
        weights = (
            jnp.ones(len(self.points), self.points.dtype) if self.weights is None else self.weights
        )
        return weights / jnp.sum(weights)

    def is_valid(self) -> Bool[Array, ""]:
        """Whether the weights and the ambiguity set are in range."""
        valid = jnp.bool(True)
        if self.weights is not None:
            valid = ~jnp.any(self.weights < 0) & jnp.any(self.weights != 0)
        if self.ambiguity is None:
            return valid
        self.ambiguity.require_single()
        return valid & self.ambiguity.is_valid()


class Finite(Uncertainty):
    """A list of scenarios, of which the worst counts.

    >>> jd.Finite([[0.0, 1.0], [1.0, 0.0]])
    Finite(points=float64[2, 2])
    """

    points: Parameter

    def __init__(self, points: Numbers) -> None:
        self.points = _checked_points(points)

    def nominal(self) -> Array:
        """The first point."""
        return jnp.asarray(self.points[0])

    def is_valid(self) -> Bool[Array, ""]:
        """Always."""
        return jnp.bool(True)


class Box(Uncertainty):
    """The xi with lower ≤ xi ≤ upper in every entry.

    >>> jd.Box(0.0, [1.0, 2.0])
    Box(lower=[0, 0], upper=[1, 2])
    """

    lower: Parameter
    upper: Parameter

    def __init__(self, lower: Numbers, upper: Numbers) -> None:
        low, high = checked_vector("lower", lower), checked_vector("upper", upper)
        FINITE.require("lower", low)
        FINITE.require("upper", high)
        shape = high.shape or low.shape
        require_broadcasts_to("lower", low, shape, "`upper`")
        self.lower, self.upper = (
            low + np.zeros(shape, low.dtype),
            high + np.zeros(shape, high.dtype),
        )
        known = concrete(self.lower), concrete(self.upper)
        if known[0] is not None and known[1] is not None and np.any(known[0] > known[1]):
            raise ValueError("`lower` must be at most `upper`, but exceeds it in some entry.")

    def nominal(self) -> Array:
        """The center."""
        return jnp.asarray(self.lower / 2 + self.upper / 2)

    def is_valid(self) -> Bool[Array, ""]:
        """Whether the bounds are finite and in order."""
        require_single(lower=(self.lower, 1))
        return jnp.all(FINITE_NONNEGATIVE.holds(self.upper - self.lower))


class ConvexSet(Uncertainty):
    """The xi with inequalities(xi) ≤ 0: a bounded set, given by smooth convex JAX functions.

    Every inequality must be negative at `interior_point`.

    >>> triangle = jd.ConvexSet(lambda xi: jnp.append(-xi, xi.sum() - 1), [0.2, 0.2])
    """

    inequalities: Callable[[Array], Any]
    interior_point: Parameter

    def __init__(self, inequalities: Callable[[Array], Any], interior_point: Numbers) -> None:
        require_callable("inequalities", inequalities)
        self.inequalities = inequalities
        self.interior_point = checked_vector("interior_point", interior_point)
        values = concrete(self.limits(self.nominal()))
        if values is not None and not np.all(values < 0):
            raise ValueError(
                f"`interior_point` must make every inequality negative, but one is {values.max()}."
            )

    def limits(self, xi: Array) -> Float[Array, " count"]:
        """The inequalities as one vector."""
        return call_constraints("inequalities", "xi", self.inequalities, xi).astype(xi.dtype)

    def nominal(self) -> Array:
        """The interior point."""
        return jnp.asarray(self.interior_point)

    def is_valid(self) -> Bool[Array, ""]:
        """Whether the interior point is one."""
        return jnp.all(self.limits(self.nominal()) < 0)
