"""The budget of uncertainty of Bertsimas and Sim.

With the gains g = |d|·deviation, its support function is a fractional knapsack, or its dual:

    σ(d) − dᵀcenter = max gᵀs                   over 0 ≤ s ≤ 1 with Σ s ≤ budget
                    = min budget·λ + Σ excess    over λ ≥ 0 and excess ≥ 0 with λ + excess ≥ g
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxdro._core.arrays import Scalar, Vector, join, positive_or
from jaxdro._core.checks import (
    FINITE,
    FINITE_NONNEGATIVE,
    Numbers,
    Parameter,
    Range,
    parameter,
    require_single,
)
from jaxdro._core.precision import cast_floats
from jaxdro._layers.modelling.model import ConicModel
from jaxdro._layers.reweighting.polyhedral import CVaR
from jaxdro._layers.reweighting.smoothed import smoothed_mean
from jaxdro._layers.simplex import project_simplex
from jaxdro._layers.support import Description
from jaxdro._models.arrangement import flat_pair
from jaxdro._models.chart import Chart, Coordinates
from jaxdro._models.conic.dual import apart_from_zero
from jaxdro._models.hull import Hull
from jaxdro._models.region import ClosedForm
from jaxdro._models.uncertainty import checked_alike
from jaxdro._numerics.derivatives import safe_divide


def _spent(gains: Vector, budget: Scalar) -> Vector:
    """The shares in [0, 1], at most `budget` in all, that gain most: clip(budget − rank, 0, 1)."""
    order = jnp.argsort(-lax.stop_gradient(gains))
    ranks = jnp.zeros_like(gains).at[order].set(jnp.arange(len(gains), dtype=gains.dtype))
    # No budget is negative, so the first share has no kink at 0.
    return jnp.clip(budget - ranks, -(ranks == 0).astype(gains.dtype), 1)


class _Shares(Chart):
    """w + inset holds each entry's share of a rise, and then of a fall."""

    budget: Scalar
    inset: Scalar
    projects: ClassVar[bool] = True

    def limits(self, w: Coordinates) -> Float[Array, " count"]:
        shares = w + self.inset
        return join(-shares, shares - 1, jnp.sum(shares, keepdims=True) - self.budget)

    def box(self) -> tuple[Vector, Vector]:
        return jnp.zeros_like(self.axes[:, 0]), jnp.diag(self.axes)

    def farthest(self, slope: Coordinates) -> Coordinates:
        return _spent(slope, self.budget) * (slope > 0) - self.inset

    def retract(self, w: Coordinates) -> Coordinates:
        shares = w + self.inset
        clipped = jnp.clip(shares, 0, 1)
        capped = project_simplex(shares, upper=1.0, total=jnp.minimum(self.budget, len(w)))
        return jnp.where(jnp.sum(clipped) <= self.budget, clipped, capped) - self.inset

    def _scatter(self, normals: Array, depth: Array) -> Array:
        rises = normals[:, : len(self.axes)]
        return jax.vmap(self.farthest)(join(rises, -rises)) * depth


class Budget(ClosedForm):
    """The xi with |xi − center| ≤ deviation and Σ |xi − center|/deviation ≤ budget.

    So at most `budget` entries are at their extremes at once. A budget of 0 leaves the center, and
    one of p the whole box. An entry whose deviation is 0 is certain. `center` and `deviation` may
    be matrices or pytrees, which broadcast against each other.

    >>> jd.Budget([1.0, 1.0, 1.0], 0.5, 2)
    Budget(center=[1, 1, 1], deviation=[0.5, 0.5, 0.5], budget=2)
    """

    center: Parameter
    deviation: Parameter
    budget: Parameter

    def __init__(self, center: PyTree, deviation: PyTree, budget: Numbers) -> None:
        given, self._arrangement = flat_pair(center=center, deviation=deviation)
        self.center, self.deviation = checked_alike(FINITE, **given)
        FINITE_NONNEGATIVE.require("deviation", self.deviation)
        self.budget = parameter("budget", budget, FINITE_NONNEGATIVE)

    def nominal(self) -> Array:
        """The center."""
        return jnp.asarray(self.center)

    def is_valid(self) -> Bool[Array, ""]:
        """Whether the deviations and the budget are in range."""
        require_single(deviation=(self.deviation, 1), budget=(self.budget, 0))
        return jnp.all(FINITE_NONNEGATIVE.holds(jnp.append(self.deviation, self.budget)))

    @property
    def ranges(self) -> dict[str, Range]:
        """The deviations and the budget."""
        return dict.fromkeys(("deviation", "budget"), FINITE_NONNEGATIVE)

    def _axes(self) -> tuple[Float[Array, "p 2*p"], Scalar]:
        """Also the budget. One below 1 shortens the axes instead, so the shares keep some room."""
        small = self.budget < 1
        most = self.center.size + 1
        rises = jnp.diag(jnp.ravel(self.deviation) * jnp.where(small, self.budget, 1))
        return join(rises, -rises), jnp.where(small, 1, jnp.minimum(self.budget, most))

    def hull(self, *, affine: bool) -> Hull:
        """Any budget above 0 lets each entry move that has a deviation."""
        deviations = jnp.where(self.budget > 0, jnp.ravel(self.deviation), 0)
        return Hull.of_widths(self.nominal(), deviations)

    def chart(self, *, measured: bool = True) -> Chart:
        """The shares, measured from the point that spends half the budget evenly over all 2p."""
        axes, budget = self._axes()
        return _Shares(self.nominal(), axes, budget, lax.stop_gradient(budget) / (4 * len(axes)))

    def contains(self, xi: Vector, slack: float) -> Bool[Array, ""]:
        """By the shares of the deviations."""
        steps = jnp.maximum(jnp.abs(xi - self.center) - slack * (jnp.abs(xi) + self.deviation), 0)
        within = jnp.sum(safe_divide(steps, self.deviation)) <= self.budget
        return within & jnp.all(steps <= self.deviation)

    def describe(self) -> Description:
        """The shares, and one row for their sum."""
        axes, budget = self._axes()
        total = (jnp.ones_like(axes[:1]), budget[None])
        bounds = ((0, 1),) * axes.shape[1]
        return Description(self.nominal(), axes, bounds=bounds, inequalities=total)

    def hold_support(
        self, model: ConicModel, directions: Array, bounds: Array, origin: Array
    ) -> None:
        """By the dual above, in which λ is the budget's multiplier."""
        budget, no_budget = apart_from_zero(self.budget)
        deviation = jnp.ravel(self.deviation)
        gains = jnp.where(budget > 0, deviation, 0) * directions
        multiplier = model.variable(*directions.shape[:-1], lower=0.0)
        excess = model.variable(*directions.shape, lower=0.0)
        model.norm_at_most(gains[..., None], multiplier[..., None] + excess, jnp.inf)
        reach = positive_or(budget, 1) * multiplier + jnp.sum(excess, -1)
        # A budget below 1 goes wholly to the greatest gain, which is so the derivative at 0.
        growth = no_budget * jnp.max(deviation * jnp.abs(directions), -1)
        shift = jnp.sum(directions * (jnp.ravel(self.center) - origin), -1)
        model.at_most_zero(shift + reach + growth - bounds)

    def offset(self, direction: Vector) -> Vector:
        """The budget goes to the entries that gain most."""
        swings = jnp.sign(direction) * jnp.ravel(self.deviation)
        return swings * _spent(direction * swings, self.budget)

    def smoothed_reach(self, direction: Vector, error: Scalar) -> Scalar:
        """The sum of the k greatest gains is k·CVaR of the 2p numbers ±g, with the tail k/2p.

        Here k is the budget, clipped to [1, p]. Below 1, the reach is in proportion to the budget.
        """
        gains = direction * jnp.ravel(self.deviation)
        size = len(direction)
        is_small = self.budget < 1
        capped = jnp.where(self.budget < size, self.budget, size)
        count = jnp.where(is_small, 1, capped)
        weights = jnp.full(2 * size, 0.5 / size, gains.dtype)
        greatest = cast_floats(CVaR(tail=count / (2 * size)), gains.dtype)
        mean = smoothed_mean(greatest, join(gains, -gains), weights, error / count)
        return jnp.where(self.budget < 1, self.budget, count) * mean
