"""The Wasserstein ball about data points that may move.

For a finite order k, with a multiplier λ for the budget of transport, the worst mean of f is

    min over λ ≥ 0 of  λ + Σ weightᵢ·max over m of (f(pointᵢ + radius·m) − λ·‖m‖ᵏ)

where the moved point stays in the support (Mohajerin Esfahani and Kuhn, for order 1). At order inf
there is no λ, and ‖m‖ ≤ 1. `_layers/transport/` searches for the moves m. For a maximum of affine
functions, `conic/transport_problem.py` states the inner maximum by its dual.
"""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from jaxdro._core.arrays import Scalar, Vector, largest
from jaxdro._core.checks import (
    FINITE_NONNEGATIVE,
    Numbers,
    Parameter,
    Range,
    concrete,
    parameter,
    require_single,
)
from jaxdro._layers.modelling.model import ConicModel
from jaxdro._layers.spectral.smoothing import Smoothing
from jaxdro._layers.transport.problem import Transport
from jaxdro._layers.transport.proximal import BoxedMoves, MoveSet
from jaxdro._layers.transport.region_moves import RegionMoves
from jaxdro._layers.transport.worst import sensitivity, worst_transport
from jaxdro._models.conic.dual import Dualised, Pieces
from jaxdro._models.conic.transport_problem import Ball, hold_transport
from jaxdro._models.hull import Directions
from jaxdro._models.points import MovingPoints, are_weights, probabilities, take
from jaxdro._models.region import Region
from jaxdro._models.sets.box import Box, checked_support, is_valid_support, support_directions
from jaxdro._models.uncertainty import ROUNDED_BOUNDARY, Adversary, Functions
from jaxdro._trace.guards import without_guards
from jaxdro._trace.plain import plain_trace

# An escaping atom only nears the value, so they need agree only to this power of the epsilon.
_AGREEING_POWER = 1 / 3


class _Entry(eqx.Module):
    """The model of a function is the function itself."""

    index: Int[Array, ""]
    functions: Functions = eqx.field(static=True)


def _checked_power(name: str, value: Any) -> float:
    if isinstance(value, str) and value == "inf":
        return math.inf
    if isinstance(value, bool | jax.core.Tracer) or np.ndim(value) or value not in (1, 2, math.inf):
        raise ValueError(f"`{name}` must be 1, 2 or inf, and not traced, got {value!r:.80}.")
    return math.inf if value == math.inf else int(value)


class WassersteinBall(MovingPoints, Dualised):
    """The distributions that the points turn into if (mean of ‖move‖^order)^(1/order) ≤ radius.

    A point's mass may split. The worst case is exact for quadratic, concave and convex piecewise
    affine losses, and at order 1 for convex Lipschitz ones; the manual has the conditions.
    Elsewhere it is what a distribution of the ball attains.

    Args:
        points: An array, or a pytree such as (X, y), with a point in each row.
        radius: In the units of the points.
        order: 1, 2 or inf. At inf, every point stays within the radius.
        norm: That of a move: 1, 2 or inf.
        support: A region that holds the points' moving entries, before and after. A `Box` may have
            infinite sides, or be one interval for all entries.
        weights: The points' probabilities, up to a factor.
        moves: True or False for each leaf of `points`. Integer and boolean leaves never move.

    >>> ball = jd.WassersteinBall([[1.0, 0.0], [0.0, 1.0]], 0.1)
    >>> print(f"{jd.robustify(jnp.dot, ball)(jnp.array([3.0, 4.0])):.4f}")
    4.0000
    """

    radius: Parameter
    order: float = eqx.field(static=True)
    norm: float = eqx.field(static=True)
    support: Region | None
    weights: Parameter

    def __init__(
        self,
        points: PyTree,
        radius: Numbers,
        *,
        order: float = 2,
        norm: float = 2,
        support: Region | None = None,
        weights: Numbers | None = None,
        moves: PyTree | None = None,
    ) -> None:
        self._place(points, moves)
        self.radius = parameter("radius", radius, FINITE_NONNEGATIVE)
        self.order = _checked_power("order", order)
        self.norm = _checked_power("norm", norm)
        self.weights = self._checked_weights(weights)
        self.support = checked_support(support, self.size, "of a point move")
        if support is None:
            return
        inside = concrete(self._inside(support))
        if inside is not None and not inside.all():
            raise ValueError(f"Point {np.argmin(inside)} lies outside `support`.")

    def _inside(self, support: Region) -> Bool[Array, " count"]:
        """A point that is not finite is left for the function to pass on."""
        positions = self.positions(self.points)
        inside = jax.vmap(lambda xi: support.contains(xi, ROUNDED_BOUNDARY))(positions)
        return inside | ~jnp.all(jnp.isfinite(positions), 1)

    def is_valid(self) -> Bool[Array, ""]:
        """Whether the radius and the weights are in range, and the support holds the points."""
        require_single(radius=(self.radius, 0))
        valid = FINITE_NONNEGATIVE.holds(self.radius) & is_valid_support(self.support)
        if self.support is not None:
            valid &= jnp.all(self._inside(self.support))
        return valid & are_weights(self.weights)

    @property
    def ranges(self) -> dict[str, Range]:
        """The radius."""
        return {"radius": FINITE_NONNEGATIVE}

    @property
    def sloped(self) -> tuple[bool, ...]:
        """Those that move."""
        return self._moving

    @property
    def searches(self) -> int:
        """All of them."""
        return self.count

    def _unit(self) -> Scalar:
        """The radius, or for 0 a length that changes no value but has the derivative."""
        tiny = jnp.finfo(self.radius.dtype).eps ** 2
        return jnp.asarray(self.radius) + tiny * (self.radius == 0)

    def _move_directions(self) -> Directions:
        directions = support_directions(self.support, self.size, self.radius.dtype)
        return jnp.where(self.radius > 0, directions, 0)

    def _move_set(self) -> MoveSet:
        support = self.support
        unit = self._unit()
        positions = self.positions(self.points)
        if support is None:
            return BoxedMoves(self.order, self.norm, None)
        if not isinstance(support, Box):
            region = support.describe()
            places = (region.center.ravel() - positions) / unit
            scaled = eqx.tree_at(lambda own: own.axes, region, region.axes / unit)
            return RegionMoves(self.order, self.norm, places, scaled)

        def move_to(side: Array, sign: int) -> tuple[Array, Array]:
            """In radii; and whether the side is infinite. A point just outside may stay put."""
            endless = jnp.broadcast_to(jnp.isinf(side), (self.size,))
            slack = sign * (jnp.where(endless, 0, side) - positions) / unit
            slack = jnp.where(slack < 0, 0, slack)
            return sign * jnp.where(endless, jnp.inf, slack), endless

        lower, is_open_below = move_to(support.lower, -1)
        upper, is_open_above = move_to(support.upper, 1)
        return BoxedMoves(self.order, self.norm, (lower, upper), (is_open_below, is_open_above))

    def _transport(self, model: _Entry) -> Transport:
        unit = self._unit()
        dtype = self.radius.dtype

        def loss(row: PyTree, move: Vector) -> Scalar:
            return model.functions(self.moved(row, unit * move))[model.index]

        examples = self.nominal(), jnp.zeros(self.size, dtype)
        function = without_guards(plain_trace(loss, *examples), *examples)
        positions = jnp.nan_to_num(self.positions(self.points), posinf=0, neginf=0)
        origin_distance = lax.stop_gradient(1 + largest(positions) / unit)
        weights = probabilities(self.weights, self.count, dtype)
        return Transport(
            function=function,
            rows=jax.tree.map(jnp.asarray, self.points),
            weights=weights,
            move_set=self._move_set(),
            origin_distance=origin_distance,
            has_radius=self.radius > 0,
            size=self.size,
        )

    def expand(self, functions: Functions) -> _Entry:
        """The search evaluates them where it goes."""
        return _Entry(jnp.arange(jax.eval_shape(functions, self.nominal()).size), functions)

    def worst(self, model: _Entry) -> tuple[Scalar, Adversary]:
        """The value, and the moved points."""
        found = worst_transport(self._transport(model), None)
        value = found.value
        moves = self.radius * found.moves
        points = jax.vmap(self.moved)(take(self.points, found.origins), moves)
        # The proof rests on the function's form, so the function itself must agree.
        losses = jax.vmap(model.functions)(points)[:, model.index]
        terms = jnp.where(found.weights > 0, found.weights * losses, 0)
        allowed = jnp.finfo(value.dtype).eps ** _AGREEING_POWER * jnp.sum(jnp.abs(terms))
        agrees = (jnp.abs(jnp.sum(terms) - value) <= allowed) | (value == jnp.inf)
        attained = Adversary(
            points=points,
            weights=found.weights,
            origins=found.origins,
            value_is_lower_bound=~(found.proven & agrees),
        )
        return value, lax.stop_gradient(attained)

    def smoothed(self, model: _Entry, smoothing: Smoothing) -> Scalar:
        """Within about `smoothing.tau`."""
        return self.within(model, jnp.asarray(smoothing.tau, self.radius.dtype))

    def within(self, model: _Entry, error: Scalar) -> Scalar:
        """By a ridge on the moves, a softmax for the masses and a barrier for the multiplier."""
        return worst_transport(self._transport(model), lax.stop_gradient(error)).value

    def sensitivity(self, model: _Entry) -> tuple[Scalar, Scalar]:
        """The nominal mean, and what the slopes gain within the radius."""
        return lax.stop_gradient(sensitivity(self._transport(model)))

    def anchors(self) -> PyTree:
        """The points."""
        return jax.tree.map(jnp.asarray, self.points)

    def hold(self, model: ConicModel, pieces: Pieces) -> Adversary:
        """Each point splits into one for each piece."""
        positions = jnp.asarray(self.positions(self.points))
        weights = probabilities(self.weights, self.count, model.dtype)
        ball = Ball(
            positions=positions,
            weights=weights,
            radius=self.radius,
            order=self.order,
            norm=self.norm,
            support=self.support,
        )
        plan = hold_transport(model, ball, pieces)
        rows, count, piece_count = plan.masses.shape
        origins = jnp.repeat(jnp.arange(count, dtype=jnp.int32), piece_count)
        move_all = functools.partial(jax.vmap(self.moved), take(self.points, origins))
        return Adversary(
            points=jax.vmap(move_all)(plan.moves.reshape(rows, len(origins), self.size)),
            weights=plan.masses.reshape(rows, -1),
            origins=jnp.tile(origins, (rows, 1)),
        )
