"""The best move of a point within a support that is not a box."""

import math

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array

from jaxdro._convex.check import accuracy
from jaxdro._core.arrays import Scalar, Vector, join, pad_last
from jaxdro._core.status import Status
from jaxdro._layers.primitive import nan_unless_success
from jaxdro._layers.support import Curved, Description, Rows, farthest, unit_ball
from jaxdro._layers.transport.norms import length
from jaxdro._layers.transport.proximal import MoveSet
from jaxdro._numerics.derivatives import safe_divide, with_slope_of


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

    def _lifted(
        self, place: Vector, extra: int, rows: Rows, curved: tuple[Curved, ...]
    ) -> Description:
        """The set of (u, w, t): the region's coordinates, the move, and `extra` further variables.

        w = place + axes·u, and `rows` are inequalities over (w, t).
        """
        of = self.region
        size = len(place)
        own = len(of.bounds)
        G, h = of.inequalities
        A, b = of.equalities
        matrix, rhs = rows
        identity = jnp.eye(size, size + extra, dtype=place.dtype)
        return Description(
            0 * place,
            pad_last(identity, 0, before=own),
            bounds=of.bounds + ((-math.inf, math.inf),) * (size + extra),
            inequalities=(
                join(pad_last(G, size + extra), pad_last(matrix, 0, before=own), axis=0),
                join(h, rhs),
            ),
            equalities=(
                join(pad_last(A, size + extra), join(-of.axes, identity), axis=0),
                join(b, place),
            ),
            curved=of.curved + curved,
        )

    def prox(
        self, place: Vector, linear: Vector, prox_weight: Scalar, multiplier: Scalar
    ) -> Vector:
        """Further variables t bound the entries' sizes, or for the 2-norm the whole."""
        size = len(linear)
        own = len(self.region.bounds)
        dtype = linear.dtype
        identity = jnp.eye(size, dtype=dtype)
        curved: tuple[Curved, ...] = ()
        if self.norm == 2:
            extra = int(self.order == 1)
            rows = jnp.zeros((0, size + extra), dtype)
            limit = _in_cone if extra else unit_ball
            if self.order != 2:
                curved = (Curved(Partial(limit), own, size + extra),)
        else:
            bounding = identity if self.norm == 1 else jnp.ones((size, 1), dtype)
            extra = bounding.shape[1]
            rows = jnp.block([[identity, -bounding], [-identity, -bounding]])
        # totalᵀ(w, t) = Σt stands for ‖w‖.
        total = pad_last(jnp.ones(extra, dtype), 0, before=size)
        h = jnp.zeros(len(rows), dtype)
        if self.order == math.inf and extra:
            rows = join(rows, total[None], axis=0)
            h = jnp.append(h, 1)
        # The quadratic term is m‖w‖₂²/2, and at order 2 also λ‖w‖₂² or λ(Σt)².
        on_move = prox_weight + 2 * multiplier * (self.order == self.norm == 2)
        on_total = 2 * multiplier * (self.order == 2)
        quadratic = jnp.diag(on_move * (1 - total)) + on_total * jnp.outer(total, total)
        lifted = self._lifted(place, extra, (rows, h), curved)

        has_tip = self.order == 1 and self.norm == 2
        stays = has_tip and length(linear, 2) <= multiplier
        multiplier = jnp.where(stays, 0, multiplier)

        def value(linear: Vector) -> tuple[Scalar, tuple[Vector, Array]]:
            slope = pad_last(linear, extra) - multiplier * (self.order == 1) * total
            found = farthest(
                lifted, pad_last(slope, 0, before=own), quadratic=jnp.pad(quadratic, (own, 0))
            )
            # At the cone's tip the program's multipliers are not found, though the move is.
            is_feasible = found.findings.verdict.errors.rows <= accuracy(dtype).accept
            is_at_tip = is_feasible & (found.status < Status.INFEASIBLE) & has_tip
            move = found.x[own : own + size]
            return -found.value, (move, found.success | is_at_tip)

        # By Danskin's theorem the move is the value's gradient in y. As a gradient, it has forward
        # derivatives, which a `custom_vjp` has not.
        slope, (move, is_found) = jax.grad(value, has_aux=True)(linear)
        return jnp.where(stays, 0, nan_unless_success(with_slope_of(move, slope), is_found))

    def restore(self, place: Vector, move: Vector) -> Vector:
        """Towards the point that lies farthest that way."""
        whole = place + self.region.axes @ farthest(self.region, move @ self.region.axes).x
        ratio = safe_divide(length(move, self.norm), length(whole, self.norm))
        return whole * jnp.minimum(ratio, 1)
