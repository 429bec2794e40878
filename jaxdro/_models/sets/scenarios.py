"""Lists of points, on which a function's model is its value at each."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxdro._core.arrays import Scalar
from jaxdro._core.checks import (
    Numbers,
    Parameter,
    Range,
)
from jaxdro._layers.primitive import nan_unless_success
from jaxdro._layers.reweighting.functions import require_ambiguity
from jaxdro._layers.reweighting.interface import Ambiguity
from jaxdro._layers.reweighting.layer import Reweighting, reweight
from jaxdro._layers.reweighting.smoothed import smoothed_max, smoothed_mean
from jaxdro._models.points import (
    Points,
    WeightedPoints,
    are_weights,
    checked_array,
    checked_points,
    probabilities,
)
from jaxdro._models.uncertainty import Adversary, Functions
from jaxdro._numerics.control import stored

Values = Float[Array, " count"]


class _Listed(Points):
    @property
    def scenarios(self) -> Float[Array, "count ..."]:
        """The points."""
        return self.points

    def expand(self, functions: Functions) -> Float[Array, "k count"]:
        """The values at every point."""
        return jax.vmap(functions, out_axes=1)(self.points)


class Samples(_Listed, WeightedPoints):
    """Points with nominal weights, which `ambiguity` may reweight. None means the plain mean.

    `points` is an array or a pytree such as (X, y), with a point in each row. A tuple of arrays
    that all have one shape is read as a list of points, so put such arrays in a dict.

    >>> jd.Samples([1.0, 2.0, 4.0], jd.KL(0.1))
    Samples(points=[1, 2, 4], ambiguity=KL(radius=0.1))
    """

    ambiguity: Ambiguity | None
    weights: Parameter

    def __init__(
        self, points: PyTree, ambiguity: Ambiguity | None = None, *, weights: Numbers | None = None
    ) -> None:
        self.points = checked_points(points, stacks=True)
        if ambiguity is not None:
            require_ambiguity("ambiguity", ambiguity)
        self.ambiguity = ambiguity
        self.weights = self._checked_weights(weights)

    def _probabilities(self, model: Values) -> Values:
        return probabilities(self.weights, self.count, model.dtype)

    def is_valid(self) -> Bool[Array, ""]:
        """Whether the weights and the ambiguity set are in range."""
        valid = are_weights(self.weights)
        if self.ambiguity is None:
            return valid
        self.ambiguity.require_single()
        return valid & self.ambiguity.is_valid()

    @property
    def _is_padded(self) -> bool:
        return self.ambiguity is None or not (
            self.ambiguity.depends_on_size or self.ambiguity.tables
        )

    @property
    def is_smooth(self) -> bool:
        """A plain mean is."""
        return self.ambiguity is None

    @property
    def ranges(self) -> dict[str, Range]:
        """Those of the reweighting set."""
        return {} if self.ambiguity is None else self.ambiguity.ranges

    def worst(self, model: Values) -> tuple[Scalar, Adversary]:
        """max Σ qᵢ·f(xiᵢ), over the distributions q of the ambiguity set about the weights."""
        if self.ambiguity is None:
            weights = self._probabilities(model)
            return weights @ model, Adversary(weights=weights)
        worst = reweight(Reweighting(stored(model), self.weights, None, self.ambiguity))
        return nan_unless_success(worst.value, worst.success), Adversary(weights=worst.probs)

    def within(self, model: Values, error: Scalar) -> Scalar:
        """By the reweighting set's own smoothing."""
        if self.ambiguity is None:
            return self._probabilities(model) @ model
        return smoothed_mean(self.ambiguity, model, self._probabilities(model), error)

    def sensitivity(self, model: Values) -> tuple[Scalar, Scalar]:
        """The mean, and the mean deviation from it."""
        weights = self._probabilities(model)
        mean = weights @ model
        return jnp.abs(mean), weights @ jnp.abs(model - mean)


class Finite(_Listed):
    """A list of scenarios, of which the worst counts.

    >>> jd.Finite([[0.0, 1.0], [1.0, 0.0]])
    Finite(points=float64[2, 2])
    """

    def __init__(self, points: Numbers) -> None:
        self.points = checked_array(points)

    def is_valid(self) -> Bool[Array, ""]:
        """Always."""
        return jnp.bool(True)

    def worst(self, model: Values) -> tuple[Scalar, Adversary]:
        """max f(xiᵢ) over the points. Those that tie share the weight."""
        value = jnp.max(model)
        point = self.points[jnp.argmax(model)]
        tied = (model == value).astype(value.dtype)
        return value, Adversary(point=point, weights=tied / jnp.sum(tied))

    def within(self, model: Values, error: Scalar) -> Scalar:
        """A log-sum-exp."""
        return smoothed_max(model, error)

    def sensitivity(self, model: Values) -> tuple[Scalar, Scalar]:
        """The top, and the mean distance from it."""
        top = jnp.max(model)
        return jnp.abs(top), jnp.mean(top - model)
