"""What a reweighting set must provide, and the view of the data that it gets."""

import abc
import dataclasses
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int32, PyTree

from jaxdro._core.arrays import Scalar, Vector, after
from jaxdro._core.checks import (
    NONNEGATIVE,
    Leaf,
    Numbers,
    Parameter,
    Range,
    parameter,
    require_single,
)
from jaxdro._core.precision import tolerances
from jaxdro._core.result import Readable
from jaxdro._core.status import Status, first_status
from jaxdro._layers.reweighting.envelope import Envelope, EnvelopeForm, Weights
from jaxdro._numerics.derivatives import safe_divide
from jaxdro._numerics.reductions import MAX, MIN, SUM, Reducer
from jaxdro._numerics.thinning import is_long, thin

# Losses that span nearly all the floats are divided by this, so that 1/range is a normal float.
_HEADROOM = 16


class _Scaling(NamedTuple):
    """q = given/total and shortfall = (top − shrink·loss)·inverse_span. `top` is already shrunk."""

    shrink: Scalar
    top: Scalar
    inverse_span: Scalar
    total: Scalar

    def apply(self, losses: Array, given: Array) -> tuple[Array, Array]:
        """The weights and the shortfall."""
        shortfall = (self.top - self.shrink * losses) * self.inverse_span
        if given.ndim:
            most = 1 / jnp.finfo(losses.dtype).eps
            shortfall = jnp.clip(shortfall, -most, most)
        return normalised(given, self.total), shortfall


class TopSums(NamedTuple):
    """The nominal mass on the greatest losses, and how many of those there are."""

    mass: Scalar
    ties: Scalar


class Survey(NamedTuple):
    """The shortfall's nominal mean and mean square, the mass below the top, and the top's sums."""

    mean: Scalar
    square: Scalar
    other_mass: Scalar
    top_mass: Scalar
    top_ties: Scalar

    def variance(self) -> Scalar:
        """Of the shortfall, and no less than its rounding."""
        eps = jnp.finfo(self.mean.dtype).eps
        return jnp.maximum(self.square - self.mean**2, eps * self.square)


class Sample(eqx.Module):
    """One set of losses, shifted and scaled so that no set has to care about their offset or size.

    Attributes:
        losses: The losses as given, for comparisons only; -inf where an entry does not exist.
        weights: The nominal probabilities q, of shape () if they are uniform.
        shortfall: (top − loss) / (top − bottom). It lies in [0, 1] wherever q is positive, and is
            huge for an entry that does not exist, so that no set gives such an entry mass.
        top: The greatest loss that the set can give mass to.
        bottom: The least loss with a positive weight.
        status: What is wrong with the data, if anything.
        reduce: Sums each of terms(*arrays) over the entries, wherever they are held.
        given: The weights before they were normalised.
        scaling: What leads from those, and from the losses, to `weights` and `shortfall`.
    """

    losses: Float[Array, " n"]
    weights: Float[Array, "#n"]
    shortfall: Float[Array, " n"]
    top: Scalar
    bottom: Scalar
    status: Int32[Array, ""]
    reduce: Reducer = eqx.field(static=True)
    given: Float[Array, "#n"]
    scaling: _Scaling

    @property
    def solving(self) -> bool:
        """Whether this sample is safe from differentiation."""
        return self.reduce.fused

    @property
    def half_unit(self) -> Scalar:
        """Half the change in loss that one unit of shortfall stands for."""
        return jnp.where(self.top > self.bottom, self.top / 2 - self.bottom / 2, 0.5)

    def at(self, trial: Scalar) -> Self:
        """The same, for one pass of a search.

        A long sample is scaled anew in each pass. That is faster than to write and read it.
        """
        if not is_long(self.losses, self.reduce):
            return self
        weights, shortfall = after(trial, self.scaling).apply(self.losses, self.given)
        return dataclasses.replace(self, weights=weights, shortfall=shortfall)

    def thinned(self) -> Self:
        """A small part, with the same scaling. Its weights sum to less than 1."""
        losses = thin(self.losses)
        given = thin(self.given)
        weights, shortfall = self.scaling.apply(losses, given)
        return dataclasses.replace(
            self, losses=losses, given=given, weights=weights, shortfall=shortfall
        )

    def survey(self) -> Survey:
        """In one pass over the entries."""

        def terms(d: Array, q: Array) -> tuple[Array, ...]:
            return q * d, q * d * d, jnp.where(d == 0, 0, q), *self.top_terms(d, q)

        return Survey(*self.reduce(terms, self.shortfall, self.weights))

    def top_sums(self) -> TopSums:
        """In a pass of their own."""
        return TopSums(*self.reduce(self.top_terms, self.shortfall, self.weights))

    def top_terms(self, shortfall: Array, weights: Array) -> tuple[Array, Array]:
        """The terms of the nominal mass on the greatest losses, and of their number."""
        return jnp.where(shortfall == 0, weights, 0), (shortfall == 0).astype(shortfall.dtype)

    def top_share(self, mass: Scalar, count: Scalar) -> Float[Array, " n"]:
        """The distribution on the greatest losses: as their weights, or even if they have none."""
        share = jnp.where(mass > 0, normalised(self.weights, mass), 1 / count)
        return jnp.where(self.shortfall == 0, share, 0)


def normalised(weights: Array, total: Scalar) -> Array:
    """weights/total, in two steps, because the derivative of one would square a tiny total."""
    unit = safe_divide(1, lax.stop_gradient(total))
    return weights * unit * safe_divide(1, total * unit)


def make_sample(
    losses: Float[Array, " n"],
    weights: Float[Array, " n"] | None,
    exists: Bool[Array, " n"] | None,
    *,
    reaches_zero_weight: bool,
    reduce: Reducer,
) -> Sample:
    """Normalise the weights, and shift and scale the losses."""
    limits = jnp.finfo(losses.dtype)
    given = jnp.ones((), losses.dtype) if weights is None else weights
    present = jnp.asarray(True) if exists is None else exists

    def survey(loss: Array, weight: Array, there: Array) -> tuple[Array, ...]:
        weight = jnp.where(there, weight, 0)
        reachable = there if reaches_zero_weight else weight > 0
        # A loss that is not finite makes the total so too, which saves a reduction.
        return (
            jnp.where(reachable, loss, -jnp.inf),
            jnp.where(weight > 0, loss, jnp.inf),
            jnp.where(there & ~jnp.isfinite(loss), jnp.inf, weight),
            weight,
        )

    # `top` keeps its derivative: the top entry's shortfall is then exactly constant, where holding
    # `top` fixed would leave two large terms to cancel.
    top, bottom, total, least_weight = reduce(
        survey, losses, given, present, how=(MAX, MIN, SUM, MIN)
    )
    if exists is not None:
        losses = jnp.where(exists, losses, -jnp.inf)
        given = jnp.where(exists, given, 0)
    # Shrunk only where the range or its reciprocal would leave the normal floats.
    shrink = jnp.where(top - bottom < limits.max / _HEADROOM, 1, 1 / _HEADROOM).astype(losses.dtype)
    span = lax.stop_gradient(shrink * top - shrink * bottom)
    inverse_span = 1 / jnp.where(span > 0, span, 1)
    scaling = _Scaling(shrink=shrink, top=shrink * top, inverse_span=inverse_span, total=total)
    status = first_status(
        (least_weight < 0, Status.INVALID_INPUT),
        (~jnp.isfinite(total), Status.NONFINITE),
        (total > 0, Status.SUCCESS),
        otherwise=Status.INVALID_INPUT,
    )
    top, bottom = lax.stop_gradient((top, bottom))
    nominal, shortfall = scaling.apply(losses, given)
    return Sample(
        losses=losses,
        weights=nominal,
        shortfall=shortfall,
        top=top,
        bottom=bottom,
        status=status,
        reduce=reduce,
        given=given,
        scaling=scaling,
    )


class Search(NamedTuple):
    """What a set's `solve` found.

    Attributes:
        point: The few numbers that fix the worst case, such as a threshold.
        steps: The passes over the data that the search took.
        mismatch: |distance − radius|/distance at that point, where the radius binds.
        mean: The nominal mean of the shortfall, if there can be a mismatch.
        gap: Any further error of the value, in units of the shortfall.
        feasible: Whether the set holds a distribution.
    """

    point: PyTree
    steps: Int32[Array, ""]
    mismatch: Scalar | float = 0.0
    mean: Scalar | float = 0.0
    gap: Scalar | float = 0.0
    feasible: Bool[Array, ""] | bool = True


class Ambiguity(Readable):
    """A set of distributions on the entries of a sample.

    `solve` finds the few numbers that fix the worst case, and `probs` turns them into weights that
    maximise the set's Lagrangian. The layer checks that they sum to 1, and adds the errors that the
    search reports.
    """

    reaches_zero_weight: ClassVar[bool] = False
    """Whether an entry of nominal weight zero can receive mass."""

    depends_on_size: ClassVar[bool] = False
    """Whether its numbers mean something else for another number of entries."""

    ranges: ClassVar[dict[str, Range]] = {}
    """The allowed values of each parameter, by field name."""

    tables: ClassVar[dict[str, int]] = {}
    """The fields that have an axis for the entries, with how many such axes."""

    envelope_form: ClassVar[EnvelopeForm | None] = None
    """What `envelope` gives. A box is linear. None is for a set that couples the entries."""

    def _set_parameters(self, **values: Numbers) -> None:
        for name, value in values.items():
            setattr(self, name, parameter(name, value, self.ranges[name]))

    def parameters(self) -> dict[str, Leaf]:
        """The numbers that define the set, by name."""
        names = [field.name for field in dataclasses.fields(self)]
        return {name: getattr(self, name) for name in names if name in self.ranges}

    def ranks(self) -> dict[str, int]:
        """The rank of each leaf in a single set, by name and in order."""
        return {field.name: self.tables.get(field.name, 0) for field in dataclasses.fields(self)}

    @property
    def relates_entries(self) -> bool:
        """Whether it holds a number for each pair of entries, so that their order matters."""
        return 2 in self.tables.values()

    def require_single(self) -> None:
        """Raise `ValueError` if the parameters hold a batch."""
        require_single(**{name: (getattr(self, name), k) for name, k in self.ranks().items()})

    def require_size(self, size: int, *, masked: bool = False) -> None:
        """Raise `ValueError` unless the set fits a sample of so many entries."""
        for name, rank in self.tables.items():
            shape = getattr(self, name).shape
            if shape[-1] != size:
                raise ValueError(
                    f"`{name}` of {type(self).__name__} has shape {shape}, expected "
                    f"{(size,) * rank}, since there are {size} losses."
                )

    def is_valid(self) -> Bool[Array, ""]:
        """Whether every parameter is in range."""
        checks = [self.ranges[name].holds(value) for name, value in self.parameters().items()]
        return jnp.all(jnp.array([jnp.all(check) for check in checks]))

    @staticmethod
    def tolerance(dtype: DTypeLike) -> float:
        """The greatest gap of a success, as a share of the losses' range."""
        return tolerances(dtype).accept

    @abc.abstractmethod
    def solve(self, sample: Sample) -> Search:
        """Search for the worst case. Never differentiated."""

    @abc.abstractmethod
    def probs(self, sample: Sample, point: PyTree) -> Float[Array, " n"]:
        """The worst case at `point`, with exact derivatives in the sample and the parameters."""

    def charge(self, sample: Sample, point: PyTree) -> Scalar | None:
        """What that worst case is charged, if anything, in units of shortfall. Differentiable."""
        return None

    def smoothed_mean(self, losses: Vector, weights: Vector, error: Scalar) -> Scalar:
        """A smooth bound between the worst-case mean and that plus `error`. Weights sum to 1."""
        raise TypeError(f"{type(self).__name__} has no smoothing.")

    def envelope(self, probs: Weights) -> Envelope:
        """The set around these nominal probabilities, if it has an `envelope_form`."""
        raise TypeError(f"{type(self).__name__} couples the scenarios, and has no such form.")


class Ball(Ambiguity):
    """The distributions within `radius` of the nominal one, by some measure of distance."""

    radius: Parameter
    ranges: ClassVar[dict[str, Range]] = {"radius": NONNEGATIVE}

    def __init__(self, radius: Numbers) -> None:
        self._set_parameters(radius=radius)
