"""Where a point may move, and the proximal map that gives its best move.

For a linear term y, a proximal weight m > 0 and a price λ, that is the move w that maximises
yᵀw − m‖w‖₂²/2 − λ‖w‖^order. At order inf there is no price, and ‖w‖ ≤ 1.
"""

import abc
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from jaxdro._core.arrays import Scalar, Vector, join, pad_last
from jaxdro._core.status import Status
from jaxdro._layers.primitive import nan_unless_success
from jaxdro._layers.support import Curved, Description, farthest, unit_ball
from jaxdro._layers.transport.norms import Each, Moves, Open, length
from jaxdro._numerics.convex.optimality import accuracy
from jaxdro._numerics.derivatives import safe_divide, with_slope_of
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
    def prox(self, place: PyTree, linear: Vector, prox_weight: Scalar, price: Scalar) -> Vector:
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
    drift = residual(root.point)
    return root.point - safe_divide(drift - lax.stop_gradient(drift), root.memo) * (root.point > 0)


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
        return jnp.where(move < place[0], place[0], jnp.where(move > place[1], place[1], move))

    def prox(self, place: PyTree, linear: Vector, prox_weight: Scalar, price: Scalar) -> Vector:
        """Each norm leaves one number to find: a threshold, a factor or a cap."""
        rule = self._capped if self.norm == math.inf else self._thresholded
        if len(linear) == 1 or (self.norm == 2 and (place is None or self.order == 2)):
            rule = self._shrunk
        elif self.norm == 2:
            rule = self._scaled
        return rule(place, linear, prox_weight, price)

    def _length_for(self, linear: Array, prox_weight: Array, price: Scalar) -> Array:
        """The best length of a move along one line."""
        if self.order == 2:
            return linear / (prox_weight + 2 * price)
        if self.order == 1:
            return jnp.where(linear > price, (linear - price) / prox_weight, 0)
        return jnp.where(linear < prox_weight, linear / prox_weight, 1)

    def _shrunk(self, place: PyTree, linear: Vector, prox_weight: Scalar, price: Scalar) -> Vector:
        if self.order == 2:
            return self.restore(place, self._length_for(linear, prox_weight, price))
        size = length(linear, 2)
        return self.restore(
            place, linear * safe_divide(self._length_for(size, prox_weight, price), size)
        )

    def _scaled(self, place: PyTree, linear: Vector, prox_weight: Scalar, price: Scalar) -> Vector:
        # A side that the point lies on takes its share of the linear term.
        free = jnp.where(jnp.where(linear < 0, *place) == 0, 0, linear)
        size, most = length(free, 2), 1 / prox_weight
        moves = self.order == math.inf or size > price

        def residual(factor: Scalar) -> Scalar:
            reach = length(self.restore(place, factor * linear), 2)
            if self.order == math.inf:
                return reach - 1
            pulled = jnp.where(factor > 0, safe_divide(reach, factor), size)
            return 1 - (1 - factor * prox_weight) * pulled / price

        unboxed = safe_divide(self._length_for(size, prox_weight, price), size)
        factor = _root(residual, unboxed, most * moves)
        return self.restore(place, jnp.where(residual(most) < 0, most, factor * moves) * linear)

    def _thresholded(
        self, place: PyTree, linear: Vector, prox_weight: Scalar, price: Scalar
    ) -> Vector:
        def move(threshold: Scalar) -> Vector:
            beyond = jnp.where(
                jnp.abs(linear) > threshold, linear - jnp.sign(linear) * threshold, 0
            )
            return self.restore(place, beyond / prox_weight)

        def residual(threshold: Scalar) -> Scalar:
            allowed = threshold / (2 * price) if self.order == 2 else 1
            return allowed - length(move(threshold), 1)

        top = jnp.max(jnp.abs(linear))
        return move(price if self.order == 1 else _root(residual, 0 * top, top))

    def _capped(self, place: PyTree, linear: Vector, prox_weight: Scalar, price: Scalar) -> Vector:
        wanted, cap = self.restore(place, linear / prox_weight), jnp.ones_like(price)
        if self.order < math.inf:
            # The cap holds the longest moves back. Each number of them gives a bound on it.
            ranks = jnp.argsort(-jnp.abs(lax.stop_gradient(wanted)))
            counts = jnp.arange(1, len(linear) + 1, dtype=linear.dtype)
            caps = self._length_for(jnp.cumsum(jnp.abs(linear)[ranks]), counts * prox_weight, price)
            cap = jnp.max(jnp.minimum(caps, jnp.abs(wanted)[ranks]))
        return jnp.where(jnp.abs(wanted) > cap, jnp.sign(wanted) * cap, wanted)


def _in_cone(u: Vector) -> Vector:
    """‖w‖ ≤ t for u = (w, t − 1), in a form that is smooth and convex."""
    t = u[-1] + 1
    return jnp.stack([u[:-1] @ u[:-1] / jnp.where(t > 0, t, jnp.nan) - t, -t])


class RegionMoves(MoveSet):
    """Each proximal map is a convex program. A place is the move to the region's center."""

    region: Description

    @property
    def is_bounded(self) -> bool:
        """A region is."""
        return True

    def _lifted(self, place: Vector, extra: int, rows: tuple, curved: tuple) -> Description:
        """In the region's coordinates, the move, and further variables, which `rows` are over."""
        of, size = self.region, len(place)
        own, (G, h), (A, b) = len(of.bounds), of.inequalities, of.equalities
        identity = jnp.eye(size, size + extra, dtype=place.dtype)
        return Description(
            0 * place,
            pad_last(identity, 0, before=own),
            bounds=of.bounds + ((-math.inf, math.inf),) * (size + extra),
            inequalities=(
                join(pad_last(G, size + extra), pad_last(rows[0], 0, before=own), axis=0),
                join(h, rows[1]),
            ),
            equalities=(
                join(pad_last(A, size + extra), join(-of.axes, identity), axis=0),
                join(b, place),
            ),
            curved=of.curved + curved,
        )

    def prox(self, place: Vector, linear: Vector, prox_weight: Scalar, price: Scalar) -> Vector:
        """Further variables t bound the entries' sizes, or for the 2-norm the whole."""
        size, own, dtype = len(linear), len(self.region.bounds), linear.dtype
        identity, curved = jnp.eye(size, dtype=dtype), ()
        if self.norm == 2:
            extra = int(self.order == 1)
            rows, limit = jnp.zeros((0, size + extra), dtype), _in_cone if extra else unit_ball
            curved = () if self.order == 2 else (Curved(Partial(limit), own, size + extra),)  # type: ignore[assignment]
        else:
            bounding = identity if self.norm == 1 else jnp.ones((size, 1), dtype)
            extra, rows = (
                bounding.shape[1],
                jnp.block([[identity, -bounding], [-identity, -bounding]]),
            )
        total, h = pad_last(jnp.ones(extra, dtype), 0, before=size), jnp.zeros(len(rows), dtype)
        if self.order == math.inf and extra:
            rows, h = join(rows, total[None], axis=0), jnp.append(h, 1)
        curvature = prox_weight + 2 * price * (self.order == self.norm == 2)
        quadratic = jnp.diag(curvature * (1 - total)) + 2 * price * (self.order == 2) * jnp.outer(
            total, total
        )
        lifted = self._lifted(place, extra, (rows, h), curved)

        def value(linear: Vector) -> tuple[Scalar, tuple[Vector, Array]]:
            slope = pad_last(linear, extra) - price * (self.order == 1) * total
            found = farthest(
                lifted, pad_last(slope, 0, before=own), quadratic=jnp.pad(quadratic, (own, 0))
            )
            # At the cone's tip the multipliers are not found, though the move is.
            near = found.findings.verdict.errors[0] <= accuracy(dtype).accept
            return -found.value, (
                found.x[own : own + size],
                found.success | (near & (found.status < Status.INFEASIBLE) & tipped),
            )

        tipped = self.order == 1 and self.norm == 2
        stays = tipped and length(linear, 2) <= price
        price = jnp.where(stays, 0, price)
        # As a gradient, the move has forward derivatives, which a `custom_vjp` has not.
        slope, (move, found) = jax.grad(value, has_aux=True)(linear)
        return jnp.where(stays, 0, nan_unless_success(with_slope_of(move, slope), found))

    def restore(self, place: Vector, move: Vector) -> Vector:
        """Towards the point that lies farthest that way."""
        whole = place + self.region.axes @ farthest(self.region, move @ self.region.axes).x
        return whole * jnp.minimum(
            safe_divide(length(move, self.norm), length(whole, self.norm)), 1
        )
