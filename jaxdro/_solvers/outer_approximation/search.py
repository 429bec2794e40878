"""The search for a function's worst points: local ascents from many starts."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from jaxdro._core import lapack
from jaxdro._core.arrays import Scalar, irregular, largest, positive_or, select
from jaxdro._core.marks import apart
from jaxdro._core.precision import FEW_ROUNDINGS
from jaxdro._models.chart import Chart, Coordinates
from jaxdro._models.region import Region
from jaxdro._models.uncertainty import Uncertainty, each
from jaxdro._numerics.control import while_loop
from jaxdro._numerics.derivatives import safe_divide
from jaxdro._numerics.differences import jacobian_by_differences
from jaxdro._smooth import method
from jaxdro._smooth.goal import strictest_goal
from jaxdro._smooth.problem import Evaluation, Problem, differentiate
from jaxdro._solvers.statement import EXAMPLES, spread_points

Height = Callable[[Coordinates], Scalar]
Starts = Float[Array, "starts p"]

# For one of many ascents, for the only one, and for one by the smooth solver.
_ASCENT_STEPS = 200
_LONE_ASCENT_STEPS = 5000
_NEWTON_STEPS = 30
# Armijo's share of the slope; the share of the old reference height in the new (Zhang and Hager).
_ARMIJO = 1e-4
_MEMORY = 0.7
# The first and the longest step, in sizes of the set; a failed one shrinks by the last factor.
_FIRST_STEP = 0.2
_LONGEST_STEP = 1e8
_SHRINK = 4
# Powers of the machine epsilon: a step that counts as none, and a concavity that does.
_STILL_POWER = 0.75
_FLAT_POWER = 0.4
# A secant step is at most so many times the last one.
_MOST_GROWTH = 1e3
# A concavity below cutoff^this × |x|ᵀ|∂²f/∂x∂w| is taken for the rounding of f's terms.
_MIXED_POWER = 1.75
# Each ascent's start is the pick of so many samples.
_SAMPLES_PER_START = 4


class Explored(NamedTuple):
    """Local maximisers and their heights. A concave height may be greater by the `deficit`."""

    points: Float[Array, "found p"]
    heights: Float[Array, " found"]
    deficit: Scalar


class Following(NamedTuple):
    """How a local maximiser w follows x.

    Attributes:
        curvature: What that adds to the worst case's Hessian in x.
        projector: That on the directions in which w does follow.
        hessian: The height's, in w.
    """

    curvature: Float[Array, "n n"]
    projector: Float[Array, "p p"]
    hessian: Float[Array, "p p"]


class _Accepted(NamedTuple):
    """A point of an ascent. `reference` is a running mean of the heights so far."""

    w: Coordinates
    slope: Coordinates
    reference: Scalar


class _Ascent(NamedTuple):
    at: _Accepted
    length: Scalar
    steps: Int32[Array, ""]
    going: Bool[Array, ""]


def _ascend_by_projection(
    height: Height, chart: Chart, steps: int, w: Coordinates
) -> tuple[Coordinates, Scalar]:
    """The spectral projected gradient method. Also what a concave height may still gain.

    A trial is retract(w + length·slope). It is accepted by Armijo's rule against the reference
    height, and the next length is Barzilai and Borwein's sᵀs/sᵀy, for the move s and the slope's
    fall y. The first pass only evaluates the start.
    """
    height_and_slope = jax.value_and_grad(height)
    eps = float(jnp.finfo(w.dtype).eps)

    def step(last: _Ascent) -> _Ascent:
        at = last.at
        is_first = last.steps == 0
        trial = chart.retract(at.w + last.length * at.slope)
        value, slope = height_and_slope(trial)
        moved = trial - at.w
        rounding = FEW_ROUNDINGS * eps * jnp.abs(value)
        is_accepted = is_first | (value >= at.reference + _ARMIJO * at.slope @ moved - rounding)

        steepest = positive_or(largest(slope), 1)
        secant = positive_or(safe_divide(moved @ moved, moved @ (at.slope - slope)), jnp.inf)
        longest = jnp.minimum(_LONGEST_STEP / steepest, _MOST_GROWTH * last.length)
        length = jnp.where(is_accepted, jnp.minimum(secant, longest), last.length / _SHRINK)
        reference = jnp.where(is_first, value, value + _MEMORY * (at.reference - value))
        return _Ascent(
            at=select(is_accepted, _Accepted(trial, slope, reference), at),
            length=jnp.where(is_first, _FIRST_STEP / steepest, length),
            steps=last.steps + 1,
            going=is_first | ((largest(moved) > eps**_STILL_POWER) & (last.steps < steps)),
        )

    zero = jnp.zeros((), w.dtype)
    start = _Ascent(
        at=_Accepted(w, 0 * w, zero), length=zero, steps=jnp.int32(0), going=jnp.bool(True)
    )
    end = while_loop(lambda ascent: ascent.going, step, start).at
    # The Frank-Wolfe gap: a concave function lies below its tangent.
    return end.w, end.slope @ (chart.farthest(end.slope) - end.w)


def _ascend_by_sqp(
    height: Height, chart: Chart, steps: int, starts: Starts, exact: bool
) -> tuple[Starts, Array]:
    """The same from each start, for a set that has no cheap projection."""

    def evaluate(w: Coordinates, multipliers: Array) -> Evaluation:
        at, _ = differentiate(
            lambda w: (jnp.append(-height(w), chart.limits(w)), None), w, multipliers, exact
        )
        return at

    problems = Problem(starts, None, (len(chart.limits(starts[0])), 0), exact=exact)
    goal = strictest_goal(starts.dtype)
    ends = method.solve_each(problems, goal, evaluate, min(steps, _NEWTON_STEPS)).iterate
    verdict = ends.plan.verdict
    return jax.vmap(chart.retract)(ends.point.x), jnp.where(verdict.acceptable, 0, verdict.gap)


@apart
def _samples(chart: Chart, seed: Array, number: Array, count: int) -> Float[Array, "count p"]:
    return chart.sample(jax.random.fold_in(jax.random.key(seed), number), count)


@apart
def _reduced_hessian(
    chart: Chart, x: Array, w: Coordinates, slope: Array, mixed: Array, hessian: Array
) -> tuple[Float[Array, "n n"], Float[Array, "p p"]]:
    """`SearchSpace.reduced_hessian`, given the height's derivatives.

    On the tangent space of the active limits, let C be minus the Hessian in w of the Lagrangian,
    and M the `mixed` derivative ∂²f/∂x∂w. By the implicit function theorem, dw/dx = C⁻¹Mᵀ. So the
    worst case gains the curvature M·C⁻¹·Mᵀ. Directions in which C is about 0 are left out.
    """
    cutoff = float(jnp.finfo(w.dtype).eps) ** _FLAT_POWER
    multipliers, tangent = chart.multipliers(w, slope)
    concavity = jax.hessian(lambda w: multipliers @ chart.limits(w))(w) - hessian
    values, vectors = lapack.eigh(tangent @ concavity @ tangent)
    vectors = tangent @ vectors
    value_terms = largest(jnp.abs(x) @ jnp.abs(mixed))
    least = cutoff * (largest(concavity) + largest(slope)) + cutoff**_MIXED_POWER * value_terms
    vectors *= values > least
    moved = mixed @ vectors
    curvature = safe_divide(moved, values) @ moved.T
    return jnp.where(jnp.all(jnp.isfinite(curvature)), curvature, 0), vectors @ vectors.T


class SearchSpace(eqx.Module):
    """Where to search: a convex region, or a list of points that are their own coordinates.

    `has_hessians` says whether the functions that are searched have second derivatives.
    """

    chart: Chart | None
    points: Float[Array, "count ..."] | None
    has_hessians: bool = eqx.field(static=True)

    def point(self, w: Coordinates) -> Array:
        """xi."""
        if self.chart is not None:
            return self.chart.point(w)
        assert self.points is not None
        return w.reshape(self.points.shape[1:])

    def origin(self) -> Coordinates:
        """The nominal point."""
        if self.chart is not None:
            return jnp.zeros_like(self.chart.axes[0])
        assert self.points is not None
        return self.points[0].ravel()

    def examples(self) -> Float[Array, "examples ..."]:
        """A few values of xi."""
        if self.chart is None:
            assert self.points is not None
            return spread_points(self.points)
        w = irregular(EXAMPLES, self.chart.axes.shape[1], self.chart.axes.dtype)
        return jax.vmap(lambda w: self.point(self.chart.retract(w)))(w)  # type: ignore[union-attr]

    def explore(
        self, height: Height, known: Float[Array, "known p"], seeds: tuple[Any, Any], starts: int
    ) -> Explored:
        """Local maximisers and their heights, from the known points and from samples.

        `seeds` are the seed of all searches and the number of this one.
        Without samples the height is concave, and one ascent from the first known point suffices.
        """
        chart = self.chart
        zero = jnp.zeros((), known.dtype)
        if chart is None:
            assert self.points is not None
            found = self.points.reshape(len(self.points), -1)
            return Explored(found, jax.vmap(height)(found), zero)

        def ascend(steps: int, firsts: Starts) -> tuple[Starts, Array]:
            if chart.projects:
                return each(functools.partial(_ascend_by_projection, height, chart, steps), firsts)
            return _ascend_by_sqp(height, chart, steps, firsts, self.has_hessians)

        if not starts:
            tops, deficits = ascend(_LONE_ASCENT_STEPS, known[:1])
            return Explored(tops, height(tops[0])[None], deficits[0])
        samples = _samples(chart, *seeds, _SAMPLES_PER_START * starts)
        heights = jax.vmap(height)(samples)
        # Half for their height, which a NaN tops, and half at random.
        order = jnp.argsort(jnp.where(jnp.isnan(heights), -jnp.inf, -heights))
        firsts = jnp.concatenate(
            [known, samples[order[: (starts + 1) // 2]], samples[: starts // 2]]
        )
        found, _ = ascend(_ASCENT_STEPS, firsts)
        found = jnp.concatenate([found, samples[order[:1]]])
        return Explored(found, jax.vmap(height)(found), zero)

    def reduced_hessian(
        self, height: Callable[[Array, Array], Scalar], x: Array, w: Coordinates
    ) -> Following:
        """The curvature in x that the worst case gains as its maximiser w follows x."""
        assert self.chart is not None

        slopes = functools.partial(jax.grad(height, (0, 1)), x)
        if self.has_hessians:
            (mixed, hessian), (_, slope) = jax.jacfwd(lambda w: (slopes(w),) * 2, has_aux=True)(w)
        else:
            (_, slope), (mixed, hessian) = jacobian_by_differences(slopes, w)
        curvature, projector = _reduced_hessian(self.chart, x, w, slope, mixed, hessian)
        return Following(curvature, projector, hessian)


def domain_of(uncertainty: Uncertainty, has_hessians: bool) -> SearchSpace:
    """The domain of a set of points."""
    if isinstance(uncertainty, Region):
        return SearchSpace(uncertainty.chart(), None, has_hessians)
    return SearchSpace(None, uncertainty.scenarios, has_hessians)


def distinct_best(
    found: Float[Array, "found p"], heights: Float[Array, " found"], count: int, apart: float
) -> Array:
    """The indices of the highest points that lie apart from each other, highest first."""

    def pick(left: Array, _: None) -> tuple[Array, Array]:
        best = jnp.argmax(left)
        near = jnp.max(jnp.abs(found - found[best]), 1) <= apart
        # Once none is left, the highest is repeated.
        picked = jnp.where(left[best] == -jnp.inf, jnp.argmax(heights), best)
        return jnp.where(near, -jnp.inf, left), picked

    _, indices = lax.scan(pick, heights, length=count)
    return indices
