"""Derivatives of a minimax solution: each worst point follows x, and x follows the data.

Near the solution, each function's worst case is the greatest of a few local maxima over the set.
Those are smooth in x, so what is left is a smooth problem with one constraint for each:

    min z   subject to   peak₀ⱼ(x) ≤ z,   peakᵢⱼ(x) ≤ 0,   h(x) = 0

Here peakᵢⱼ(x) is the j-th local maximum of function i, and function 0 is the objective.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from jaxdro._core.arrays import Scalar, Vector
from jaxdro._layers.local_minimum import SolvedProblem, follow_minimum, found_minimum
from jaxdro._models.chart import Chart, Coordinates
from jaxdro._numerics.derivatives import freeze_if, with_slope_of
from jaxdro._solvers.solution import Found
from jaxdro._solvers.statement import FlatProblem


class Minimax(eqx.Module):
    """All that the solution depends on.

    Attributes:
        domain: A region, or the points of a finite set.
        curvature: x -> how much of the region's bump each function is raised by, if at all.
        sizes: The size of change in each function that matters.
    """

    flat: FlatProblem
    domain: Chart | Float[Array, "count ..."]
    curvature: Callable[[Vector], Float[Array, " k"]] | None
    sizes: Float[Array, " k"]

    def peaks(self, x: Vector, points: Float[Array, "k j p"]) -> tuple[Float[Array, "k j"], Array]:
        """Each function's local maxima at its own points, and their xi."""
        domain = self.domain
        has_hessian = self.flat.has_hessians

        def peak(f: Callable, raised: Scalar | None, size: Scalar, w: Coordinates) -> tuple:
            if not isinstance(domain, Chart):
                # The listed point that equals w, through which derivatives reach the list.
                same = jnp.all(domain.reshape(len(domain), -1) == w, 1).astype(w.dtype)
                xi = jnp.tensordot(same / jnp.sum(same), domain, 1)
                return f(x, xi), xi
            # The peak is a solved problem of its own: the minimum of −f within the region's limits.
            functions = Partial(_ascent, f, domain, raised, x)
            fixed = lax.stop_gradient(functions)
            negated, slope = jax.value_and_grad(lambda w: fixed(w)[0])(w)
            multipliers, _ = lax.stop_gradient(domain).multipliers(w, -slope)
            found = found_minimum(w, multipliers, negated, True)
            solved = SolvedProblem(
                functions=functions,
                bounds=None,
                found=found,
                typical_x=1 + 0 * w,
                scale=size,
                inequalities=len(multipliers),
                has_hessian=has_hessian,
            )
            top = follow_minimum(solved)
            return -top.value, domain.point(top.x)

        def each(f: Callable, index: Array, own: Array) -> tuple:
            raised = None if self.curvature is None else self.curvature(x)[index]
            return jax.vmap(lambda w: peak(f, raised, self.sizes[index], w))(own)

        return self.flat.for_each(each, jnp.arange(len(points)), points)


def _ascent(
    f: Callable, chart: Chart, raised: Scalar | None, x: Vector, w: Coordinates
) -> Float[Array, " 1+limits"]:
    """The negated height, followed by the region's limits."""
    height = f(x, chart.point(w))
    if raised is not None:
        height += raised * chart.bump(w)
    return jnp.append(-height, chart.limits(w))


def _epigraph(
    problem: Minimax, points: Array, held: Bool[Array, "k j"], value: Scalar, unknowns: Array
) -> Array:
    """The rows of the smooth problem. The unknowns are x, and (z − value)/size."""
    x = unknowns[:-1]
    z = value + problem.sizes[0] * unknowns[-1]
    peaks, _ = problem.peaks(x, points)
    # A point without a multiplier gets a constraint that is never active.
    cuts = jnp.where(held, peaks.at[0].add(-z), -1)
    return jnp.concatenate([z[None], cuts.ravel(), problem.flat.equalities(x)])


class Design(NamedTuple):
    """A solution. `weights` are the multipliers of each function's `points`."""

    x: Vector
    values: Float[Array, " k"]
    worst: Float[Array, "k p"]
    points: Float[Array, "k j p"]
    weights: Float[Array, "k j"]
    eq_multipliers: Float[Array, " l"]
    typical_x: Vector


def follow_minimax(
    problem: Minimax, design: Design, success: Bool[Array, ""]
) -> tuple[Found, Array]:
    """The solution and each function's worst xi, with their derivatives."""
    flat = problem.flat
    shape = design.weights.shape
    held = design.weights > 0
    points = jnp.where(held[..., None], design.points, design.worst[:, None])
    bounds = flat.bounds
    if bounds is not None:
        bounds = jnp.append(bounds[0], -jnp.inf), jnp.append(bounds[1], jnp.inf)
    multipliers = jnp.append(design.weights, design.eq_multipliers)
    value = design.values[0]
    epigraph = SolvedProblem(
        functions=Partial(_epigraph, problem, points, held, value),
        bounds=bounds,
        found=found_minimum(jnp.pad(design.x, (0, 1)), multipliers, value, success),
        typical_x=jnp.append(design.typical_x, 1),
        scale=problem.sizes[0],
        inequalities=held.size,
        has_hessian=flat.has_hessians,
    )
    minimum = follow_minimum(epigraph)
    x = minimum.x[:-1]
    weights, eq_multipliers = jnp.split(minimum.multipliers, [held.size])
    values, worst = freeze_if(~success, problem).peaks(x, design.worst[:, None])
    values = jnp.append(minimum.value, with_slope_of(design.values[1:], values[1:, 0]))
    # A constraint's multiplier is the sum of those of its points.
    multipliers = jnp.append(jnp.sum(weights.reshape(shape)[1:], 1), eq_multipliers)
    return Found(x, values, multipliers), worst[:, 0]
