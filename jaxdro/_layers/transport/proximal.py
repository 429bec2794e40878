"""Where a point may move, and the proximal map that gives its best move.

For a linear term y, a proximal weight m > 0 and the budget's multiplier λ, that is the move w that
maximises yᵀw − m‖w‖₂²/2 − λ‖w‖^order. At order inf there is no λ, and ‖w‖ ≤ 1.
"""

import abc
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jaxdro._core.arrays import Scalar, Vector
from jaxdro._layers.transport.norms import Each, Moves, Open, length, steepest
from jaxdro._numerics.derivatives import safe_divide, variation
from jaxdro._numerics.scalar_root import Probe, find_root


class MoveSet(eqx.Module):
    """`places` hold what differs between the points, and a method gets one point's as `place`."""

    order: float = eqx.field(static=True)
    norm: float = eqx.field(static=True)
    places: PyTree

    def cost(self, moves: Moves) -> Each:
        """What the moves use of the budget, which is 1."""
        if self.order == math.inf:
            return jnp.zeros_like(moves[..., 0])
        if self.order == self.norm == 2:
            return jnp.sum(moves**2, -1)
        return length(moves, self.norm) ** int(self.order)

    @abc.abstractmethod
    def prox(
        self, place: PyTree, linear: Vector, prox_weight: Scalar, multiplier: Scalar
    ) -> Vector:
        """The best move."""

    @abc.abstractmethod
    def restore(self, place: PyTree, move: Vector) -> Vector:
        """An allowed move that is like this one, and no longer."""

    @property
    def is_bounded(self) -> bool:
        """Whether it is known that no point can go far."""
        return self.order == math.inf

    @property
    def ways(self) -> Open | None:
        """The directions without end, or None for all."""
        return None


def _root(residual: Callable[[Scalar], Scalar], guess: Scalar, upper: Scalar) -> Scalar:
    """Where an increasing function crosses 0 in [0, upper], with its first derivatives there."""

    def probe(x: Scalar, _: Scalar) -> Probe[Scalar]:
        value, slope = lax.stop_gradient(jax.value_and_grad(residual)(x))
        return Probe(value, x - value / slope, slope)

    guess, upper = lax.stop_gradient((guess, upper))
    root = lax.stop_gradient(find_root(probe, guess, 0 * upper, upper, 0 * upper))
    # r(x) stays 0, so dx = −∂r/r′. A root at the lower end stays there.
    newton_step = safe_divide(variation(residual(root.point)), root.memo)
    return root.point - newton_step * (root.point > 0)


class BoxedMoves(MoveSet):
    """A place is the least and the greatest move in each entry, or None if the point is free."""

    open_sides: Open | None = None

    @property
    def ways(self) -> Open | None:
        """The sides that are infinite."""
        return self.open_sides

    def restore(self, place: PyTree, move: Vector) -> Vector:
        """The nearest one."""
        if place is None:
            return move
        least, most = place
        capped = jnp.where(move > most, most, move)
        return jnp.where(move < least, least, capped)

    def prox(
        self, place: PyTree, linear: Vector, prox_weight: Scalar, multiplier: Scalar
    ) -> Vector:
        """Each norm leaves one number to find: a threshold, a factor or a cap."""
        rule = self._capped if self.norm == math.inf else self._thresholded
        if len(linear) == 1 or (self.norm == 2 and (place is None or self.order == 2)):
            rule = self._shrunk
        elif self.norm == 2:
            rule = self._scaled
        return rule(place, linear, prox_weight, multiplier)

    def _length_for(self, linear: Array, prox_weight: Array, multiplier: Scalar) -> Array:
        """The best length along one line: y/(m + 2λ), max(y − λ, 0)/m or min(y/m, 1), by order."""
        if self.order == 2:
            return linear / (prox_weight + 2 * multiplier)
        if self.order == 1:
            return jnp.where(linear > multiplier, (linear - multiplier) / prox_weight, 0)
        return jnp.where(linear < prox_weight, linear / prox_weight, 1)

    def _shrunk(
        self, place: PyTree, linear: Vector, prox_weight: Scalar, multiplier: Scalar
    ) -> Vector:
        """Where the box only clips the free point's best move."""
        if self.order == 2:
            return self.restore(place, self._length_for(linear, prox_weight, multiplier))
        reach = self._length_for(length(linear, 2), prox_weight, multiplier)
        return self.restore(place, reach * steepest(linear, 2))

    def _scaled(
        self, place: PyTree, linear: Vector, prox_weight: Scalar, multiplier: Scalar
    ) -> Vector:
        """The 2-norm in a box: w = clip(t·y), for a factor t ≤ 1/m.

        At order 1, stationarity gives (1 − t·m)·‖w‖/t = λ. At order inf, ‖w‖ = 1 unless t = 1/m.
        """
        # A side that the point lies on takes its share of the linear term.
        side_ahead = jnp.where(linear < 0, *place)
        free = jnp.where(side_ahead == 0, 0, linear)
        size = length(free, 2)
        most = 1 / prox_weight
        moves = self.order == math.inf or size > multiplier

        def residual(factor: Scalar) -> Scalar:
            reach = length(self.restore(place, factor * linear), 2)
            if self.order == math.inf:
                return reach - 1
            pulled = jnp.where(factor > 0, safe_divide(reach, factor), size)
            return 1 - (1 - factor * prox_weight) * pulled / multiplier

        unboxed = safe_divide(self._length_for(size, prox_weight, multiplier), size)
        factor = _root(residual, unboxed, most * moves)
        factor = jnp.where(residual(most) < 0, most, factor * moves)
        return self.restore(place, factor * linear)

    def _thresholded(
        self, place: PyTree, linear: Vector, prox_weight: Scalar, multiplier: Scalar
    ) -> Vector:
        """The 1-norm: w = clip(sign(y)·max(|y| − θ, 0)/m), a soft threshold.

        θ = λ at order 1, θ = 2λ‖w‖₁ at order 2, and at order inf it is the least with ‖w‖₁ ≤ 1.
        """

        def move(threshold: Scalar) -> Vector:
            beyond = jnp.where(
                jnp.abs(linear) > threshold, linear - jnp.sign(linear) * threshold, 0
            )
            return self.restore(place, beyond / prox_weight)

        def residual(threshold: Scalar) -> Scalar:
            allowed = threshold / (2 * multiplier) if self.order == 2 else 1
            return allowed - length(move(threshold), 1)

        top = jnp.max(jnp.abs(linear))
        return move(multiplier if self.order == 1 else _root(residual, 0 * top, top))

    def _capped(
        self, place: PyTree, linear: Vector, prox_weight: Scalar, multiplier: Scalar
    ) -> Vector:
        """The inf-norm: w is clip(y/m), with no entry longer than a cap.

        If the cap holds k entries, they move as one, with the linear term Σ|y| and the weight k·m.
        """
        wanted = self.restore(place, linear / prox_weight)
        cap = jnp.ones_like(multiplier)
        if self.order < math.inf:
            # The cap holds the longest moves back. Each number of them gives a bound on it.
            ranks = jnp.argsort(-jnp.abs(lax.stop_gradient(wanted)))
            counts = jnp.arange(1, len(linear) + 1, dtype=linear.dtype)
            sums = jnp.cumsum(jnp.abs(linear)[ranks])
            caps = self._length_for(sums, counts * prox_weight, multiplier)
            cap = jnp.max(jnp.minimum(caps, jnp.abs(wanted)[ranks]))
        return jnp.where(jnp.abs(wanted) > cap, jnp.sign(wanted) * cap, wanted)
