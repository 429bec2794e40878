"""The reweighting primitive for one sample: solve, certify and differentiate."""

from typing import NamedTuple

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxdro._core.arrays import Scalar, Vector
from jaxdro._core.precision import FEW_ROUNDINGS, magnifier
from jaxdro._core.result import Result
from jaxdro._core.status import Status, first_status
from jaxdro._layers.primitive import Primitive, Tangents, nan_unless_success
from jaxdro._layers.reweighting.interface import Ambiguity, Sample, make_sample
from jaxdro._numerics.derivatives import freeze_if, moves, push, safe_divide
from jaxdro._numerics.reductions import AxisName, Reducer


class WorstCase(Result):
    """The result of `worst_case`.

    Attributes:
        value: The worst-case mean.
        probs: The distribution that attains it, with the shape of the losses.
        gap: A bound from duality on the error of `value`, rounding aside.
    """

    value: Float[Array, "*batch"]
    probs: Float[Array, "..."]
    gap: Float[Array, "*batch"]


class Reweighting(eqx.Module):
    """One sample and its set. With `axis_name`, these are the entries of one shard."""

    losses: Float[Array, " n"]
    weights: Float[Array, " n"] | None
    exists: Bool[Array, " n"] | None
    ambiguity: Ambiguity
    axis_name: AxisName | None = eqx.field(static=True, default=None)

    def sample(self, *, solving: bool) -> Sample:
        """The data as the set sees it."""
        return make_sample(
            self.losses,
            self.weights,
            self.exists,
            reaches_zero_weight=self.ambiguity.reaches_zero_weight,
            reduce=Reducer(solving, self.axis_name),
        )

    def mask(self, entries: Float[Array, " n"]) -> Float[Array, " n"]:
        """Zero for the entries that do not exist."""
        return entries if self.exists is None else jnp.where(self.exists, entries, 0)


class _Solved(NamedTuple):
    """What the derivatives reuse. Losses are summed as (loss − origin)·scale."""

    point: PyTree
    origin: Scalar
    scale: Scalar


def _origin(sample: Sample) -> Float[Array, ""]:
    """What to subtract from the losses before summing: their offset, if they have one."""
    return jnp.clip(0, sample.bottom, sample.top)


def _solve(problem: Reweighting) -> tuple[WorstCase, _Solved]:
    problem.ambiguity.require_size(len(problem.losses), masked=problem.exists is not None)
    sample = problem.sample(solving=True)
    search = problem.ambiguity.solve(sample)
    probs = problem.ambiguity.probs(sample, search.point)
    chex.assert_equal_shape([probs, problem.losses])
    origin = _origin(sample)
    half_span = sample.top / 2 - sample.bottom / 2
    scale = magnifier(half_span)

    def terms(p: Array, loss: Array) -> tuple[Array, Array]:
        return p, jnp.where(p > 0, p * ((loss - origin) * scale), 0)

    mass, centred = sample.reduce(terms, probs, sample.losses)

    # `probs` is the worst case for its own distance. The value is concave in the radius, so the
    # multiplier is at most the gain over the mean, divided by that distance. In units of shortfall,
    #     error ≤ gain·|distance − radius|/distance + |Σ p − 1| + the search's own gap.
    shortfall = safe_divide((sample.top - origin) * scale - centred, half_span * scale) / 2
    gain = jnp.abs(search.mean - shortfall) + FEW_ROUNDINGS * jnp.finfo(mass.dtype).eps
    error = search.mismatch * jnp.fmin(gain, search.mean) + jnp.abs(mass - 1) + search.gap
    status = first_status(
        (~problem.ambiguity.is_valid(), Status.INVALID_INPUT),
        (sample.status != Status.SUCCESS, sample.status),
        (jnp.logical_not(search.feasible), Status.INFEASIBLE),
        (error <= problem.ambiguity.tolerance(error.dtype), Status.SUCCESS),
        otherwise=Status.STALLED,
    )
    charge = problem.ambiguity.charge(sample, search.point)
    if charge is not None:
        centred -= 2 * charge * (sample.half_unit * scale)
    value = jnp.clip(origin + centred / scale, jnp.finfo(mass.dtype).min, sample.top)
    steps = search.steps
    gap = 2 * error * half_span
    if problem.axis_name is not None:
        # They are the same on every shard, but a search that carries entries is not typed so.
        status, steps, gap = lax.pmax((status, steps, gap), problem.axis_name)
    result = WorstCase(status=status, steps=steps, value=value, probs=probs, gap=gap)
    return result, _Solved(search.point, origin, scale)


def _implicit(
    problem: Reweighting, _: WorstCase, solved: _Solved, tangent: Reweighting
) -> Tangents:
    def probs(moved: Reweighting) -> Array:
        return moved.mask(moved.ambiguity.probs(moved.sample(solving=False), solved.point))

    return {"probs": push(probs, problem, tangent)}


def _danskin(
    problem: Reweighting, result: WorstCase, solved: _Solved, tangent: Reweighting
) -> Tangents:
    """The losses move the value through `probs` held fixed; the set moves it through `probs`."""
    slope = jnp.zeros_like(result.value)
    total = Reducer(False, problem.axis_name).total
    if tangent.losses is not None:
        slope += total(result.probs * problem.mask(tangent.losses))
    set_tangent = eqx.tree_at(lambda t: t.losses, tangent, None, is_leaf=lambda x: x is None)
    if moves(set_tangent):
        # Only large losses are rescaled, and at the two ends, where no sum overflows.
        scale = jnp.minimum(solved.scale, 1)
        gains = problem.mask(problem.losses - solved.origin) * scale

        def value(moved: Reweighting) -> Array:
            sample = moved.sample(solving=False)
            charge = moved.ambiguity.charge(sample, solved.point)
            mean = total(gains * moved.mask(moved.ambiguity.probs(sample, solved.point)))
            return mean if charge is None else mean - 2 * charge * (sample.half_unit * scale)

        slope += push(value, problem, jax.tree.map(lambda t: t / scale, set_tangent))
    return {"value": slope}


def _freeze(failed: Bool[Array, ""], problem: Reweighting) -> Reweighting:
    """All but a matrix over the entries, of which each member of a batch would get a copy."""
    names = [name for name, rank in problem.ambiguity.tables.items() if rank == 2]

    def matrices(own: Reweighting) -> list[Array]:
        return [getattr(own.ambiguity, name) for name in names]

    frozen = freeze_if(failed, problem)
    return eqx.tree_at(matrices, frozen, matrices(problem)) if names else frozen


reweight: Primitive[Reweighting, WorstCase] = Primitive(
    _solve, implicit=_implicit, danskin=_danskin, freeze=_freeze
)


def exact_mean(ambiguity: Ambiguity, losses: Vector, weights: Vector) -> Scalar:
    """The worst-case mean of one sample, or NaN if it was not found."""
    found = reweight(Reweighting(losses, weights, None, ambiguity))
    return nan_unless_success(found.value, found.success)
