"""The search for a function's worst points: local ascents from many starts."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxdro._core.arrays import Scalar, largest, positive_or, select
from jaxdro._core.threads import in_turn
from jaxdro._models.regions import Coordinates, Region, Sublevel, region_of
from jaxdro._models.uncertainty import Finite, Uncertainty
from jaxdro._numerics.control import while_loop
from jaxdro._numerics.derivatives import safe_divide
from jaxdro._numerics.sqp.method import Goal, first_iterate, solve_smooth
from jaxdro._numerics.sqp.problem import SmoothProblem
from jaxdro._solvers.stages import final_goal

Height = Callable[[Coordinates], Scalar]

_MOST_ASCENT_STEPS = 200


def _ascend_by_projection(height: Height, region: Region, w: Coordinates) -> Coordinates:
    """Projected gradient steps of the Barzilai–Borwein length, shortened until they gain."""
    both, eps = jax.value_and_grad(height), float(jnp.finfo(w.dtype).eps)

    def step(carry: tuple) -> tuple:
        (w, value, slope), length, count, _ = carry
        trial = region.pull_in(w + length * slope)
        new_value, new_slope = both(trial)
        moved, first = trial - w, count == 0
        noise = 4 * eps * jnp.abs(value)
        gained = first | (new_value >= value + 1e-4 * slope @ moved - noise)
        steepest = positive_or(largest(new_slope), 1)
        secant = positive_or(safe_divide(moved @ moved, moved @ (slope - new_slope)), 8 * length)
        length = jnp.where(
            gained,
            jnp.where(first, 0.2 / steepest, jnp.minimum(secant, 1e8 / steepest)),
            length / 4,
        )
        going = first | ((largest(moved) > eps**0.6) & (count < _MOST_ASCENT_STEPS))
        return select(gained, (trial, new_value, new_slope), carry[0]), length, count + 1, going

    zero = jnp.zeros((), w.dtype)
    return while_loop(lambda c: c[3], step, ((w, zero, 0 * w), zero, jnp.int32(0), jnp.bool(True)))[
        0
    ][0]


def _ascend_by_sqp(height: Height, region: Region, w: Coordinates) -> Coordinates:
    """For a set that has no cheap projection."""

    def functions(w: Coordinates, _: None) -> tuple[Array, tuple]:
        value = height(w)
        return jnp.append(-value, region.limits(w)), (
            jnp.abs(lax.stop_gradient(value)) / 100 + 1e-30,
            None,
        )

    one = jnp.ones((), w.dtype)
    problem = SmoothProblem(functions, len(region.limits(w)), 0, None, one, True)
    decrease, violation = final_goal(w.dtype)
    goal = Goal(decrease * one, violation * one, 0 * one, jnp.int32(30))
    end = region.pull_in(solve_smooth(problem, first_iterate(problem, w, None), goal).x)
    return jnp.where(height(end) >= height(w), end, w)


class Domain(NamedTuple):
    """Where to search: a convex region, or a list of points that are their own coordinates."""

    region: Region | None
    points: Float[Array, "count ..."] | None

    def point(self, w: Coordinates) -> Array:
        """xi."""
        if self.region is not None:
            return self.region.point(w)
        assert self.points is not None
        return w.reshape(self.points.shape[1:])

    def origin(self) -> Coordinates:
        """The nominal point."""
        if self.region is not None:
            return jnp.zeros_like(self.region.axes[0])
        assert self.points is not None
        return self.points[0].ravel()

    def explore(
        self, height: Height, known: Float[Array, "known p"], key: PRNGKeyArray, starts: int
    ) -> tuple[Float[Array, "found p"], Float[Array, " found"]]:
        """Local maximisers and their heights, from the known points and from samples."""
        region = self.region
        if region is None:
            assert self.points is not None
            found = self.points.reshape(len(self.points), -1)
            return found, jax.vmap(height)(found)
        samples = region.sample(key, 4 * starts)
        heights = jax.vmap(height)(samples)
        # Half for their height, which a NaN tops, and half at random.
        highest = jnp.argsort(jnp.where(jnp.isnan(heights), -jnp.inf, -heights))[
            : (starts + 1) // 2
        ]
        ascend = _ascend_by_sqp if isinstance(region, Sublevel) else _ascend_by_projection
        seeds = jnp.concatenate([known, samples[highest], samples[: starts // 2]])
        found = jnp.concatenate(
            [jax.vmap(lambda w: ascend(height, region, w))(seeds), samples[highest[:1]]]
        )
        return found, jax.vmap(height)(found)

    def bend(
        self, f: Callable[[Array, Array], Scalar], x: Array, w: Coordinates
    ) -> Float[Array, "n n"]:
        """The curvature in x that the worst case gains as its maximiser w follows x."""
        region = self.region
        if region is None:
            return jnp.zeros((len(x), len(x)), x.dtype)
        slope = jax.grad(lambda x, w: f(x, region.point(w)), 1)
        mixed, hessian = jax.jacfwd(slope, (0, 1))(x, w)
        cutoff = float(jnp.finfo(w.dtype).eps) ** 0.4
        prices, tangent = region.prices(w, slope(x, w))
        concavity = jax.hessian(lambda w: prices @ region.limits(w))(w) - hessian
        values, vectors = in_turn(jnp.linalg.eigh, tangent @ concavity @ tangent)
        firm = values > cutoff * (largest(concavity) + largest(slope(x, w)))
        moved = vectors.T @ tangent @ mixed
        curvature = (moved.T * jnp.where(firm, 1 / values, 0)) @ moved
        return jnp.where(jnp.all(jnp.isfinite(curvature)), curvature, 0)


def domain_of(uncertainty: Uncertainty) -> Domain:
    """The domain of a set of points."""
    if isinstance(uncertainty, Finite):
        return Domain(None, uncertainty.points)
    return Domain(region_of(uncertainty), None)


def distinct_best(
    found: Float[Array, "found p"], heights: Float[Array, " found"], count: int, apart: float
) -> Array:
    """The indices of the highest points that lie apart from each other, highest first."""

    def pick(left: Array, _: None) -> tuple[Array, Array]:
        best = jnp.argmax(left)
        near = jnp.max(jnp.abs(found - found[best]), 1) <= apart
        return jnp.where(near, -jnp.inf, left), jnp.where(
            left[best] == -jnp.inf, jnp.argmax(heights), best
        )

    return lax.scan(pick, heights, length=count)[1]
