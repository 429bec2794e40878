"""What may be known of the uncertain parameter xi: all that solvers ask of a set."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32, PyTree

from jaxdro._core.arrays import Scalar
from jaxdro._core.checks import (
    FINITE,
    Leaf,
    Numbers,
    Range,
    parameter,
    require_broadcasts_to,
)
from jaxdro._core.moved import keep_for_pickles
from jaxdro._core.precision import cast_floats
from jaxdro._core.result import Readable
from jaxdro._layers.reweighting.interface import Ambiguity
from jaxdro._layers.spectral.smoothing import Smoothing
from jaxdro._models.arrangement import PLAIN, Arrangement
from jaxdro._models.hull import Hull

Functions = Callable[[Array], Float[Array, " k"]]
"""xi -> the values of k functions."""
Model = Any
"""One function of xi, reduced to the arrays that its worst case over a set depends on."""
Output = TypeVar("Output")

VALUE_SHARE = 0.01
"""A function's scale is how much the uncertainty changes it, but at least this share of it."""
ROUNDED_BOUNDARY = 1e-5
"""The slack of `contains` for a user's point, which may have been rounded to float32."""


class Adversary(Readable):
    """The worst case of one function. Fields that its set has no use for are None.

    Attributes:
        point: The worst xi, in a set of points. It is a pytree if xi is one.
        mean: The mean of the worst distribution, for a set of moments. Unless there are `points`,
            a normal one attains the value.
        cov: Its covariance.
        weights: The worst distribution on the points of `Samples` or `Finite`, or on `points`.
        points: Those of the worst distribution, of which some may have weight 0. For a ball, where
            its points went, with their structure. There may be more rows than before.
        origins: For each row of a ball's, the index of the point that it came from.
        value_is_lower_bound: True unless the value is known to be exact, or to be safe.
        value_is_upper_bound: For a maximum of affine functions, True if the value is safe but may
            not be exact. This distribution then need not attain it, or lie in the set.
    """

    point: Any = None
    mean: Float[Array, "..."] | None = None
    cov: Float[Array, "..."] | None = None
    weights: Float[Array, "..."] | None = None
    points: Any = None
    origins: Int32[Array, "..."] | None = None
    value_is_lower_bound: Bool[Array, "..."] | None = None
    value_is_upper_bound: Bool[Array, "..."] | None = None


class Uncertainty(Readable):
    """A set of values or of distributions of xi. The base class of all such sets.

    >>> isinstance(jd.Samples([0.0, 1.0]), jd.Uncertainty)
    True
    """

    model_degree: ClassVar[float] = math.inf
    """That of the Taylor polynomial in xi which `expand` puts in a function's place, if any."""
    overlooks_kinks: ClassVar[bool] = False
    """Whether xi ranges without bound beyond that model, so that a kink makes it worthless."""

    @abc.abstractmethod
    def nominal(self) -> Array:
        """A typical value of xi."""

    @abc.abstractmethod
    def is_valid(self) -> Bool[Array, ""]:
        """Whether traced parameters are in range. Raises `ValueError` if they hold a batch."""

    @abc.abstractmethod
    def expand(self, functions: Functions) -> Model:
        """The models of k functions, stacked along a leading axis."""

    def interpolate(self, functions: Functions) -> Model:
        """`expand`, for functions that must not be differentiated twice in xi."""
        return self.expand(functions)

    @abc.abstractmethod
    def worst(self, model: Model) -> tuple[Scalar, Adversary]:
        """The worst-case value, and what attains it."""

    @abc.abstractmethod
    def within(self, model: Model, error: Scalar) -> Scalar:
        """A smooth upper bound that exceeds that value by at most `error`."""

    @abc.abstractmethod
    def sensitivity(self, model: Model) -> tuple[Scalar, Scalar]:
        """Roughly the function's size, and how much the uncertainty can change it."""

    def smoothed(self, model: Model, smoothing: Smoothing) -> Scalar:
        """A smooth upper bound, by default within `smoothing.tau`."""
        return self.within(model, jnp.asarray(smoothing.tau, jax.tree.leaves(model)[0].dtype))

    def require_bounded(self) -> None:
        """Raise `ValueError` if it can serve only as a support."""

    def example(self) -> Array:
        """An array shaped like xi that costs nothing to find. It need not lie in the set."""
        return self.nominal()

    def example_type(self, dtype: np.dtype) -> PyTree:
        """The shapes and dtypes of xi in a solve that works in `dtype`."""
        return eqx.filter_eval_shape(lambda own: cast_floats(own, dtype).example(), self)

    def captured(self, dtype: np.dtype, beside: PyTree) -> Self:
        """With any user's function in it as that is now. `beside` is as for `capture`."""

        def is_inner(node: Any) -> bool:
            return isinstance(node, Uncertainty) and node is not self

        def inner(node: Any) -> Any:
            return node.captured(dtype, beside) if is_inner(node) else node

        return jax.tree.map(inner, self, is_leaf=is_inner)

    def hull(self, *, affine: bool) -> Hull:
        """One that holds every value of xi, and as little else as is known. By default, all space.

        If the function that it is for is not `affine` in all of xi, it should move less, if it can.
        """
        nominal = self.nominal()
        return Hull.of_widths(nominal, jnp.ones(nominal.size, nominal.dtype))

    @property
    def arrangement(self) -> Arrangement:
        """How the user's xi is made from the one that the methods here take and give."""
        return PLAIN

    def arranged(self, worst: Adversary) -> Adversary:
        """A worst case, or a stack of them, with its point as the user's xi."""
        return dataclasses.replace(worst, point=self.arrangement.arranged(worst.point))

    def padded(self) -> Self:
        """The same set in one of a few sizes, if it has points and can be."""
        return self

    def unpadded(self, worst: Adversary) -> Adversary:
        """A worst case over `padded()`, as one over this set."""
        return worst

    @property
    def scenarios(self) -> Float[Array, "count ..."] | None:
        """The only values that xi can take, if they are a list."""
        return None

    @property
    def sloped(self) -> tuple[bool, ...]:
        """For each array of xi, whether finding a worst case differentiates in it."""
        return (True,)

    @property
    def searches(self) -> int:
        """How many points it moves by searching. If any, its model holds the function itself."""
        return 0

    @property
    def is_smooth(self) -> bool:
        """Whether the worst case of a smooth function has no kinks."""
        return False

    @property
    def ranges(self) -> dict[str, Range]:
        """The numbers that training may move while the set stays valid."""
        return {}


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
    uncertainty.require_bounded()


def require_kind(function: str, uncertainty: object, kinds: tuple[type[Uncertainty], ...]) -> None:
    """Raise `TypeError` unless `function` can treat this set."""
    require_uncertainty(uncertainty)
    if not isinstance(uncertainty, kinds):
        names = " or ".join(f"jd.{kind.__name__}" for kind in kinds)
        names = names.replace("jd.Region", "a region such as jd.Ellipsoid or jd.Box")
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


def checked_alike(allowed: Range = FINITE, **pair: Numbers) -> tuple[Leaf, Leaf]:
    """Two values of xi, by name, broadcast to one shape."""
    name, other = pair
    first = checked_vector(name, pair[name])
    second = checked_vector(other, pair[other])
    allowed.require(name, first)
    allowed.require(other, second)
    shape = second.shape or first.shape
    require_broadcasts_to(name, first, shape, f"`{other}`")
    return first + np.zeros(shape, first.dtype), second + np.zeros(shape, second.dtype)


def each(function: Callable[..., Output], models: Model, *arguments: Array) -> Output:
    """Apply a function to each of the stacked models. One alone skips `vmap`, to compile faster."""
    if len(jax.tree.leaves(models)[0]) > 1:
        return jax.vmap(function)(models, *arguments)
    only = jax.tree.map(lambda x: x[0], (models, *arguments))
    return jax.tree.map(lambda x: x[None], function(*only))


keep_for_pickles(__name__, "Box", "ConvexSet", "Ellipsoid", "Finite", "Moments", "Samples")
