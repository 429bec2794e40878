"""Convex sets of values of xi, their intersections, and their support functions.

The support function of a set is σ(d) = max dᵀxi over it. Its *reach* is σ(d) − dᵀnominal, so the
worst case of value + dᵀ(xi − nominal) is value + reach(d).
"""

import abc
import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxdro._core.arrays import Scalar, Vector
from jaxdro._core.checks import Parameter, concrete
from jaxdro._core.precision import cast_alike, cast_floats, result_dtype, working_dtype
from jaxdro._core.status import Status, first_status
from jaxdro._core.tracing import entry_point
from jaxdro._core.versions import outside_traces
from jaxdro._layers.batching import map_batch
from jaxdro._layers.modelling.model import ConicModel
from jaxdro._layers.primitive import Primitive, Tangents, nan_unless_success
from jaxdro._layers.support import Description, Support, analytic_centre, farthest, support_of
from jaxdro._models.arrangement import PLAIN, Arrangement
from jaxdro._models.chart import Chart, described_chart
from jaxdro._models.conic.dual import Dualised, Pieces, Worst
from jaxdro._models.descriptions import intersected, is_empty
from jaxdro._models.hull import Hull, described_hull
from jaxdro._models.uncertainty import Adversary, Functions, each, require_kind
from jaxdro._numerics.derivatives import linearise, push
from jaxdro._trace.functions import trace
from jaxdro._trace.stepwise.entry import ahead

_centre = ahead(analytic_centre)


class Linear(eqx.Module):
    """value + slopeᵀd, in the distance d of xi from its nominal value."""

    value: Scalar
    slope: Float[Array, " p"]


class Region(Dualised):
    """A bounded convex set of values of xi. The base class of all such sets.

    `a & b` is their `Intersection`. If xi is a matrix or a pytree, a region's fields and methods
    hold it flattened.

    >>> isinstance(jd.Box(0, 1), jd.Region), isinstance(jd.Finite([0, 1]), jd.Region)
    (True, False)
    """

    model_degree: ClassVar[float] = 1

    _arrangement: Arrangement = eqx.field(static=True, default=PLAIN, kw_only=True)

    @property
    def arrangement(self) -> Arrangement:
        """That of the centre or the bounds that it was given."""
        return self._arrangement

    is_pointwise: ClassVar[bool] = True

    @abc.abstractmethod
    def describe(self) -> Description:
        """Its inequalities. All else follows from them, unless a region knows a quicker way."""

    @abc.abstractmethod
    def contains(self, xi: Vector, slack: float) -> Bool[Array, ""]:
        """Whether xi lies in it, if each number may be off by this share of itself."""

    @abc.abstractmethod
    def hold_support(
        self, model: ConicModel, directions: Array, bounds: Array, origin: Array
    ) -> None:
        """Constrain the greatest directionᵀ(xi − origin) to be at most its bound.

        The directions lie along the last axis, and `origin` broadcasts against them.
        """

    def hold(self, model: ConicModel, pieces: Pieces) -> None:
        """Each piece by itself: height + σ(slope) − slopeᵀanchor ≤ 0."""
        origin = self.example().ravel()
        described = self.describe() if model.takes_robust_rows else None
        if described is not None and not described.curved:
            at_center = pieces.heights + pieces.slopes @ (described.center.ravel() - origin)
            model.for_all(described, at_center, pieces.slopes)
        else:
            self.hold_support(model, pieces.slopes, -pieces.heights, origin)

    def _worst_of_each(self, pieces: Pieces) -> Support:
        """height + σ(slope) − slopeᵀanchor for each piece, along one axis."""
        slopes = pieces.slopes.reshape(pieces.heights.size, -1)
        found = each(self.support, slopes)
        values = pieces.heights.ravel() + (found.value - slopes @ self.example().ravel())
        return dataclasses.replace(found, value=values)

    def worst_of(self, pieces: Pieces) -> Worst:
        """That of the worst piece."""
        rows = len(pieces.heights)
        found = self._worst_of_each(pieces)
        by_row = jax.tree.map(lambda x: x.reshape(rows, -1, *x.shape[1:]), found)
        points = by_row.point[jnp.arange(rows), jnp.argmax(by_row.value, 1)]
        return Worst(jnp.max(by_row.value, 1), Adversary(point=points), jnp.max(by_row.status, 1))

    def nominal(self) -> Array:
        """The analytic centre."""
        described = cast_alike(self).describe()
        return described.point(analytic_centre(described))

    def hull(self, *, affine: bool) -> Hull:
        """By its description."""
        return described_hull(self.describe())

    def chart(self, *, measured: bool = True) -> Chart:
        """Coordinates to search in. Unless `measured`, they need have no box or samples."""
        described = self.describe()
        return described_chart(described, _centre(described))

    def support(self, direction: Vector) -> Support:
        """The greatest directionᵀxi."""
        return support_of(self.describe(), direction)

    def reach(self, direction: Vector) -> tuple[Scalar, Array]:
        """The greatest directionᵀ(xi − nominal), or NaN; and that xi."""
        found = self.support(direction)
        value = found.value - direction @ self.nominal().ravel()
        return nan_unless_success(value, found.success), found.point

    def smoothed_reach(self, direction: Vector, error: Scalar) -> Scalar:
        """The dual bound at the point of the central path whose gap is `error`."""
        described = self.describe()
        found = farthest(described, direction @ described.axes, error)
        # found.value = −dᵀaxes·u, so reach(d) ≤ gap − found.value + dᵀ(center − nominal).
        value = error - found.value + direction @ (described.center - self.nominal()).ravel()
        return nan_unless_success(value, found.success)

    def expand(self, functions: Functions) -> Any:
        """To first order, at the nominal point."""
        return Linear(*linearise(functions, self.nominal()))

    def worst(self, model: Any) -> tuple[Scalar, Adversary]:
        """By the support function."""
        reach, point = self.reach(model.slope)
        return model.value + reach, Adversary(point=point)

    def within(self, model: Any, error: Scalar) -> Scalar:
        """By its smoothing."""
        return model.value + self.smoothed_reach(model.slope, error)

    def sensitivity(self, model: Any) -> tuple[Scalar, Scalar]:
        """The nominal value, and the rise from it."""
        size = jnp.abs(model.value)
        rise, _ = self.reach(model.slope)
        return size, rise

    def as_ball(self) -> tuple[float, Array] | None:
        """(norm, axes) if it is nominal + axes·w for ‖w‖ ≤ 1. A vector of axes is a diagonal."""
        return None

    @property
    def members(self) -> tuple["Region", ...]:
        """The regions that it is the intersection of."""
        return (self,)

    def __and__(self, other: "Region") -> "Region":
        return Intersection(self, other)


class Intersection(Region):
    """The xi that lie in all the regions, which must have a point in common. Also `a & b`.

    The nominal point is the analytic centre. If some have a matrix or a pytree for xi, the regions
    of vectors among them act on the flattened xi.

    >>> both = jd.Box(-1, [1, 1]) & jd.Ellipsoid([0, 0], 1.25)
    >>> print(jd.support(both, [1.0, 0.2]).point.round(2))
    [1.   0.75]
    """

    regions: tuple[Region, ...]

    def __init__(self, *regions: Region) -> None:
        if not regions or not all(isinstance(region, Region) for region in regions):
            raise TypeError(
                f"`Intersection` takes regions such as jd.Box and jd.Budget, got {regions!r:.80}."
            )
        for region in regions:
            region.require_bounded()
        sizes = {region.example().size for region in regions}
        if len(sizes) > 1:
            raise ValueError(f"The regions must be of one xi, but have the sizes {sorted(sizes)}.")
        self._arrangement = _common_arrangement(regions)
        self.regions = tuple(member for region in regions for member in region.members)
        # A `ConvexSet` may close over traced numbers, so its leaves do not tell.
        numbers = trace(self.describe).constants
        with outside_traces():
            if all(concrete(x) is not None for x in numbers) and is_empty(self.describe()):
                raise ValueError("The intersection is empty: no xi lies in all of the regions.")

    @property
    def members(self) -> tuple[Region, ...]:
        """The regions."""
        return self.regions

    def example(self) -> Array:
        """That of the first region."""
        return self.regions[0].example()

    def is_valid(self) -> Bool[Array, ""]:
        """Whether each region is. A solve finds out if they have no point in common."""
        return jnp.all(jnp.stack([region.is_valid() for region in self.regions]))

    def contains(self, xi: Vector, slack: float) -> Bool[Array, ""]:
        """If each region does."""
        return jnp.all(jnp.stack([region.contains(xi, slack) for region in self.regions]))

    def hold_support(
        self, model: ConicModel, directions: Array, bounds: Array, origin: Array
    ) -> None:
        """The infimal convolution: σ(d) = min Σ σᵢ(dᵢ) subject to Σ dᵢ = d.

        The first region takes what the others leave of the direction and of the bound.
        """
        first, *others = self.regions
        for region in others:
            part = model.variable(*directions.shape)
            reach = model.variable(*directions.shape[:-1])
            region.hold_support(model, part, reach, origin)
            directions -= part
            bounds -= reach
        first.hold_support(model, directions, bounds, origin)

    def describe(self) -> Description:
        """Each region in its own coordinates, with equalities that give all the same xi."""
        return intersected([region.describe() for region in cast_alike(self.regions)])


def _common_arrangement(regions: tuple[Region, ...]) -> Arrangement:
    arrangements = dict.fromkeys(region.arrangement for region in regions)
    found = [arrangement for arrangement in arrangements if not arrangement.is_plain]
    if len(found) > 1:
        raise ValueError(
            f"The regions must be of one xi, but have the shapes {found[0]} and {found[1]}."
        )
    if found and not all(region.example().ndim for region in regions):
        raise ValueError(f"The regions must be of one xi, but have the shapes {found[0]} and ().")
    return found[0] if found else PLAIN


class ClosedForm(Region):
    """A region whose support function is a formula."""

    @abc.abstractmethod
    def offset(self, direction: Vector) -> Vector:
        """From the nominal point to the one that lies farthest along `direction`."""

    def reach(self, direction: Vector) -> tuple[Scalar, Array]:
        """reach(d) = dᵀoffset(d)."""
        offset = self.offset(direction)
        nominal = self.nominal()
        return direction @ offset, nominal + offset.reshape(nominal.shape)

    def support(self, direction: Vector) -> Support:
        """By the formula."""
        return _by_formula((self, direction))

    def hold(self, model: ConicModel, pieces: Pieces) -> None:
        """Fixed slopes need no dual."""
        if pieces.are_fixed:
            reach, _ = each(self.reach, pieces.slopes.reshape(pieces.heights.size, -1))
            model.at_most_zero(pieces.heights.ravel() + reach)
        else:
            super().hold(model, pieces)


def _formula(problem: tuple[ClosedForm, Vector]) -> dict[str, Array]:
    """σ(d) = reach(d) + dᵀnominal, and its maximiser, by their names in `Support`."""
    region, direction = problem
    reach, point = region.reach(direction)
    return {"value": reach + direction @ region.nominal().ravel(), "point": point}


def _solve(problem: tuple[ClosedForm, Vector]) -> tuple[Support, None]:
    fields = _formula(problem)
    status = first_status(
        (jnp.isfinite(fields["value"]), Status.SUCCESS), otherwise=Status.NONFINITE
    )
    found = Support(status=status, steps=jnp.int32(0), value=fields["value"], point=fields["point"])
    return found, None


def _tangents(problem: tuple[ClosedForm, Vector], _: Support, __: None, tangent: Any) -> Tangents:
    return push(_formula, problem, tangent)


_by_formula: Primitive[tuple[ClosedForm, Vector], Support] = Primitive(_solve, implicit=_tangents)


def support(region: Region, direction: PyTree) -> Support:
    """The greatest directionᵀxi over a region, and the xi that attains it.

    Both are differentiable in the direction and in the region's own numbers.

    Args:
        region: Any `Region`.
        direction: Shaped like xi. Leading axes are a batch.

    >>> found = jd.support(jd.Budget([0.0, 0.0, 0.0], 1.0, 1.5), [3.0, -2.0, 1.0])
    >>> print(found.value, found.point)
    4.0 [ 1.  -0.5  0. ]
    """
    require_kind("support", region, (Region,))
    array = region.arrangement.flattened("direction", direction)
    shape = region.example().shape
    if array.shape[array.ndim - len(shape) :] != shape:
        raise ValueError(
            f"`direction` has shape {array.shape}, expected {shape} as xi has, after any batch."
        )
    dtype = working_dtype(result_dtype(array))
    return _support(region.captured(dtype, (region, array)), array)


@entry_point(eqx.filter_jit)
def _support(region: Region, direction: Parameter) -> Support:
    dtype = result_dtype(direction)
    region, direction = cast_floats((region, direction.astype(dtype)), working_dtype(dtype))
    valid = region.is_valid()

    def one(direction: Array) -> Support:
        found = region.support(direction.ravel())
        status = first_status((valid, found.status), otherwise=Status.INVALID_INPUT)
        cause = None if found._cause is None else found._cause * valid
        value = nan_unless_success(found.value, valid)
        point = nan_unless_success(found.point, valid)
        return Support(status=status, steps=found.steps, value=value, point=point, _cause=cause)

    found = cast_floats(map_batch(one, direction, [region.example().ndim]), dtype)
    return dataclasses.replace(found, point=region.arrangement.arranged(found.point))
