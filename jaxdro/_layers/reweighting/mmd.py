"""The ball of the maximum mean discrepancy, a convex program in the change d = p − q."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from jaxdro._convex.check import accuracy
from jaxdro._core.arrays import Scalar, Vector, join, positive_or
from jaxdro._core.checks import NONNEGATIVE, Numbers, Parameter, Range, parameter, require_square
from jaxdro._core.matrices import is_psd, require_psd, shape_root, symmetric_part
from jaxdro._layers.local_minimum import MOST_DENSE
from jaxdro._layers.primitive import nan_unless_success
from jaxdro._layers.reweighting.interface import Ambiguity, Sample, Search
from jaxdro._layers.support import Curved, Description, farthest
from jaxdro._numerics.derivatives import clip_rounding, implicit_root

# The floor under slacks and multipliers, as a power of the machine epsilon: well below rounding,
# and yet its square does not underflow.
_FLOOR_POWER = 1.5


def _inside(root: Float[Array, "n n"], change: Vector) -> Float[Array, " 1"]:
    return jnp.sum((change @ root) ** 2, keepdims=True) - 1


class _Found(NamedTuple):
    """The change, and the multipliers of p ≥ 0 and of the ball."""

    change: Vector
    bound_multipliers: Vector
    ball_multiplier: Scalar


class _Data(NamedTuple):
    """What the worst case depends on. The kernel is that for a radius of 1."""

    kernel: Float[Array, "n n"]
    shortfall: Vector
    weights: Vector


class _Linearisation(NamedTuple):
    """A solution of the `fixed` data. `moving` is the same data, with its derivatives."""

    found: _Found
    exists: Bool[Array, " n"]
    moving: _Data
    fixed: _Data


class MMD(Ambiguity):
    """The distributions p with (p − q)ᵀ·kernel·(p − q) ≤ radius².

    `kernel[i, j]` says how alike entries i and j are, so mass moves cheaply between alike ones. It
    is positive semidefinite, and may be singular.

    >>> print(f"{jd.robust_mean([1.0, 2.0, 3.0], jd.MMD(0.1, jnp.eye(3))):.3f}")
    2.141
    """

    radius: Parameter
    kernel: Parameter
    reaches_zero_weight: ClassVar[bool] = True
    ranges: ClassVar[dict[str, Range]] = {"radius": NONNEGATIVE}
    tables: ClassVar[dict[str, int]] = {"kernel": 2}

    def __init__(self, radius: Numbers, kernel: Numbers) -> None:
        self._set_parameters(radius=radius)
        self.kernel = parameter("kernel", kernel)
        require_square("kernel", self.kernel)
        rows = self.kernel.shape[-1]
        if rows > MOST_DENSE:
            raise ValueError(f"`kernel` has {rows:,} rows. At most {MOST_DENSE:,} are allowed.")
        require_psd("kernel", self.kernel)

    def is_valid(self) -> Bool[Array, ""]:
        """Whether the radius is at least 0, and the kernel positive semidefinite."""
        return super().is_valid() & is_psd(self.kernel)

    @staticmethod
    def tolerance(dtype: DTypeLike) -> float:
        """That of the convex layers."""
        return 2 * accuracy(dtype).accept

    def _scaled_kernel(self, exists: Bool[Array, " n"]) -> Float[Array, "n n"]:
        """For a radius of 1. No two distributions are further apart than twice the unit."""
        kernel = jnp.where(exists & exists[:, None], symmetric_part(self.kernel), 0)
        unit = lax.stop_gradient(jnp.sqrt(positive_or(jnp.max(jnp.diag(kernel)), 1)))
        radius = jnp.where(self.radius < 3 * unit, self.radius, 3 * unit) / unit
        return kernel / unit**2 / (radius + jnp.finfo(unit.dtype).eps) ** 2

    def _changes(self, weights: Vector, exists: Bool[Array, " n"]) -> Description:
        """The set of d. An entry that does not exist is bounded, and affects nothing."""
        size = len(weights)
        dtype = weights.dtype
        identity = jnp.eye(size, dtype=dtype)
        root = shape_root(self._scaled_kernel(exists), size)
        return Description(
            weights,
            identity,
            inequalities=(-identity, jnp.where(exists, weights, 1)),
            equalities=(exists[None].astype(dtype), jnp.zeros(1, dtype)),
            curved=(Curved(Partial(_inside, root), 0, size),),
        )

    def solve(self, sample: Sample) -> Search:
        """By the interior-point method."""
        exists = sample.losses > -jnp.inf
        size = len(sample.losses)
        weights = jnp.broadcast_to(sample.weights, size)
        shortfall = jnp.where(exists, sample.shortfall, 1)
        found = farthest(self._changes(weights, exists), -shortfall)
        multipliers = -found.multipliers[size:]  # Those of the rows: p ≥ 0, and then the ball.
        flat = sample.top == jnp.min(sample.losses, where=exists, initial=jnp.inf)
        change = jnp.where(exists & ~flat, found.x, 0)
        point = _Found(change, multipliers[:size], multipliers[size])
        gap = jnp.where(found.success, found.gap, jnp.inf)
        return Search(point, found.steps, gap=jnp.where(flat, 0, gap))

    def probs(self, sample: Sample, point: _Found) -> Float[Array, " n"]:
        """q + d, which moves so that the optimality conditions change by nothing."""
        change = point.change
        exists = sample.losses > -jnp.inf
        if not sample.solving:
            shortfall = jnp.where(exists, sample.shortfall, 0)
            data = _Data(self._scaled_kernel(exists), shortfall, sample.weights)
            at = _Linearisation(
                found=point, exists=exists, moving=data, fixed=lax.stop_gradient(data)
            )
            size = len(change)
            steps = implicit_root(_conditions, jnp.zeros(size + 2, change.dtype), at)
            change += steps[:size]
        probs = jnp.where(exists, clip_rounding(sample.weights + change, 0, 1), 0)
        return probs / jnp.sum(probs)

    def smoothed_mean(self, losses: Vector, weights: Vector, error: Scalar) -> Scalar:
        """The dual bound at the point of the central path whose gap is `error`."""
        self.require_size(len(losses))
        mean = weights @ losses
        changes = self._changes(weights, jnp.ones_like(losses, bool))
        found = farthest(changes, losses - mean, error)
        return nan_unless_success(mean + error - found.value, found.success)


def _conditions(steps: Vector, at: _Linearisation) -> Vector:
    """The optimality conditions, up to constants, in the steps of d and of two multipliers.

    Those are ν of Σd = 0 and λ of the ball. With z for p ≥ 0, stationarity is

        shortfall + ν + 2·λ·kernel·d = z.

    Each inequality keeps the product of its slack and its multiplier, as on the central path. So
    p·Δz + z·Δp = 0, which eliminates z, and λ·Δ(dᵀ·kernel·d) = slack·Δλ.
    """
    change_step = steps[:-2]
    sum_step = steps[-2]
    ball_step = steps[-1]  # In units of λ + slack.
    change = at.found.change
    multiplier = at.found.ball_multiplier
    kernel = at.moving.kernel

    tiny = jnp.finfo(steps.dtype).eps ** _FLOOR_POWER
    probs = jnp.maximum(at.fixed.weights + change, tiny)
    z = jnp.maximum(at.found.bound_multipliers, tiny)
    slack = jnp.maximum(1 - change @ at.fixed.kernel @ change, 0)
    unit = 1 / (multiplier + slack)

    moved = change + change_step
    moved_multiplier = multiplier + ball_step / unit
    lagrangian_slope = at.moving.shortfall + sum_step + 2 * moved_multiplier * kernel @ moved
    stationarity = (probs * lagrangian_slope + z * (at.moving.weights + moved)) / (probs + z)
    ball = unit * multiplier * moved @ kernel @ moved - slack * ball_step
    return join(jnp.where(at.exists, stationarity, moved), jnp.stack([jnp.sum(moved), ball]))
