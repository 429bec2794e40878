"""The threshold τ at which p = clip(x − τ, lower, upper) has a given sum.

That p is the projection of x, and τ is the multiplier of its sum (Adam and Mácha). The sum S(τ) is
piecewise linear and falls. Its slope is minus the number of *free* entries, those between bounds.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float, Int32

from jaxdro._core.arrays import Scalar
from jaxdro._core.checks import Range
from jaxdro._core.platforms import by_platform, has_one_cpu
from jaxdro._core.precision import FEW_ROUNDINGS, tolerances
from jaxdro._core.status import Status, first_status
from jaxdro._core.tracing import own_arithmetic
from jaxdro._numerics.control import while_loop
from jaxdro._numerics.derivatives import safe_divide
from jaxdro._numerics.reductions import MAX, MIN, SUM, reduce_fused
from jaxdro._numerics.scalar_root import Probe, find_root
from jaxdro._numerics.sieve import GROUP, finish_stragglers, sift
from jaxdro._numerics.thinning import LONG

LOWER = Range("a number below +inf", lambda x: x < np.inf)
UPPER = Range("a number above -inf", lambda x: x > -np.inf)
# With fewer groups, too many rows have three entries of their support in one.
_SHORTEST_SIFTED = 8 * GROUP
# A smaller batch is not sifted.
_LEAST_BATCH = 64
# The step on the log is taken while the sum is this many times too great, and so many entries are
# free that their tail is smooth.
_FAR_RATIO = 1.5
_MANY_FREE = 64
# One round finds τ to a float, and one the remainder. The last is spare.
_MOST_ROUNDS = 3


class BoundedSimplex(eqx.Module):
    """A point to project onto {p : Σp = total, lower ≤ p ≤ upper}. Bounds may have shape ().

    `signed` says that a lower bound may be negative, so that the sum of p may cancel.
    """

    x: Float[Array, " n"]
    lower: Float[Array, "#n"]
    upper: Float[Array, "#n"]
    total: Scalar
    signed: bool = eqx.field(static=True, default=False)


class Threshold(NamedTuple):
    """τ = anchor + offset, kept apart because one float may not resolve it."""

    anchor: Scalar
    offset: Scalar
    status: Int32[Array, ""]
    steps: Int32[Array, ""]

    def taken_from(self, x: Array) -> Array:
        """x − τ."""
        return jnp.where(x == -jnp.inf, x, (x - self.anchor) - self.offset)


class _Round(NamedTuple):
    anchor: Scalar
    offset: Scalar
    residual: Scalar
    steps: Int32[Array, ""]
    rounds: Int32[Array, ""]


def _probe(problem: BoundedSimplex, anchor: Scalar, offset: Scalar, floor: Scalar) -> Probe[None]:
    """Newton's step for the threshold. `floor` is the sum of the lower bounds."""

    # One subtraction that does not change in the loop would be hoisted, and written to memory.
    coarse = jnp.where(anchor == 0, offset, anchor)
    fine = jnp.where(anchor == 0, 0, offset)

    # Entries that cancel can each be huge, so they are summed in a larger unit.
    unit = 2.0 ** (problem.x.size.bit_length() + 1) if problem.signed else 1.0
    wanted = problem.total / unit
    floor = floor / unit

    def terms(x: Array, lower: Array, upper: Array) -> tuple[Array, ...]:
        shifted = (x - coarse) - fine
        above = shifted > lower
        below = shifted < upper
        point = jnp.where(above, jnp.where(below, shifted, upper), lower) / unit
        return (
            point,
            jnp.where(above & below, jnp.ones_like(x), 0),
            *([jnp.abs(point)] if problem.signed else []),
        )

    sums = reduce_fused(terms, problem.x, problem.lower, problem.upper)
    total, free, *magnitude = sums
    surplus = total - wanted
    # Newton's step is (S − wanted)/free, which is exact near the root. S has a roughly exponential
    # tail, so far away the step on log(S − floor) is faster: (S − floor)·log(ratio)/free.
    ratio = (total - floor) / (wanted - floor)
    far = (ratio > _FAR_RATIO) & (ratio < jnp.inf) & (free > _MANY_FREE)
    step = jnp.where(far, (total - floor) * jnp.log(ratio), surplus) / free * unit
    scale = jnp.maximum(magnitude[0] if problem.signed else total, jnp.abs(wanted))
    residual = -jnp.where(jnp.isinf(surplus), jnp.sign(surplus), safe_divide(surplus, scale))
    return Probe(residual, offset + jnp.where(free > 0, step, jnp.nan), None)


def search_threshold(problem: BoundedSimplex, least_guess: Scalar | float = -np.inf) -> Threshold:
    """By safeguarded Newton steps, the first of which is at least `least_guess`."""
    x = problem.x
    total = problem.total
    tolerance = tolerances(x.dtype)

    def survey(x: Array, lower: Array, upper: Array) -> tuple[Array, ...]:
        dead = x == -jnp.inf
        base = jnp.clip(0, lower, upper)
        return (
            jnp.where(dead, jnp.inf, x - base),
            x - base,
            jnp.where(dead, 0, x) * (0.5 / problem.x.size),  # Halved, or it may round to inf.
            jnp.where(dead, lower, base),
        )

    least, most, half_mean, base = reduce_fused(
        survey, x, problem.lower, problem.upper, how=(MIN, MAX, SUM, SUM)
    )
    floor = jnp.sum(problem.lower) * (x.size // problem.lower.size)
    # Some feasible point lies within |total − Σbase| of `base` in every entry.
    missing = total - base
    slack = FEW_ROUNDINGS * tolerance.eps
    low = least - jnp.maximum(missing, 0)
    high = most + jnp.maximum(-missing, 0)
    # Where no upper bound can bind, the greatest entry alone may not take more than is missing.
    one_free = jnp.where(jnp.all(problem.upper >= total), most - jnp.abs(missing), -jnp.inf)
    all_free = 2 * half_mean - total / x.size  # τ, if no bound binds.
    guess = jnp.fmax(jnp.fmax(all_free, one_free), least_guess)
    low = low if problem.signed else jnp.maximum(low, one_free)
    low = jnp.maximum(low - slack * jnp.abs(low), jnp.finfo(x.dtype).min)
    high = jnp.minimum(high + slack * jnp.abs(high), jnp.finfo(x.dtype).max)

    def refine(found: _Round) -> _Round:
        anchor = found.anchor + found.offset
        first = found.rounds == 0
        width = slack * jnp.abs(anchor)
        root = find_root(
            lambda offset, _: _probe(problem, anchor, offset, floor),
            jnp.where(first, guess, 0),
            jnp.where(first, low, -width),
            jnp.where(first, high, width),
            None,
        )
        return _Round(
            anchor=anchor,
            offset=root.point,
            residual=root.residual,
            steps=found.steps + root.steps,
            rounds=found.rounds + 1,
        )

    def unresolved(found: _Round) -> Bool[Array, ""]:
        allowed = jnp.where(found.rounds < 2, tolerance.target, tolerance.noise)
        return (jnp.abs(found.residual) > allowed) & (found.rounds < _MOST_ROUNDS)

    zero = jnp.zeros_like(total)
    start = _Round(
        anchor=zero, offset=zero, residual=zero + jnp.inf, steps=jnp.int32(0), rounds=jnp.int32(0)
    )
    found = while_loop(unresolved, refine, start)
    ordered = (problem.lower <= problem.upper) & LOWER.holds(problem.lower)
    is_valid = jnp.all(ordered & UPPER.holds(problem.upper)) & jnp.isfinite(total)
    status = first_status(
        (~is_valid, Status.INVALID_INPUT),
        (~jnp.isfinite(half_mean + base), Status.NONFINITE),
        (jnp.abs(found.residual) <= tolerance.accept, Status.SUCCESS),
        otherwise=Status.INFEASIBLE,
    )
    return Threshold(anchor=found.anchor, offset=found.offset, status=status, steps=found.steps)


find_threshold = custom_vmap(lambda problem: search_threshold(problem))
"""`search_threshold`, and under `vmap` a large batch is sifted first."""


@find_threshold.def_vmap
@own_arithmetic()
def _find_each(batch: int, batched: list, problems: BoundedSimplex) -> tuple[Threshold, Threshold]:
    (flags,) = batched
    x = problems.x
    axes = jax.tree.map(lambda flag: 0 if flag else None, flags)
    search = jax.vmap(search_threshold, (axes,))
    large = batch >= _LEAST_BATCH and x.shape[-1] >= _SHORTEST_SIFTED and x.size >= LONG
    alike = not (problems.signed or problems.lower.ndim or problems.upper.ndim)
    if large and alike and flags.x and has_one_cpu():
        found = by_platform(cpu=lambda: _sifted(problems), default=lambda: search(problems))
    else:
        found = search(problems)
    return found, jax.tree.map(lambda _: True, found)


def _sifted(problems: BoundedSimplex) -> Threshold:
    """Solve for the greatest entries. That is exact if the rest then lie at their lower bound."""

    @jax.vmap
    def search(x: Array, total: Scalar) -> Threshold:
        return search_threshold(dataclasses.replace(problems, x=x, total=total))

    x = problems.x
    lower = problems.lower
    totals = jnp.broadcast_to(problems.total, len(x))
    kept, next_best = sift(x)
    found = search(kept, totals - (x.shape[1] - kept.shape[1]) * lower)
    exact = (found.status == Status.SUCCESS) & (found.taken_from(next_best) <= lower)
    return finish_stragglers(lambda members: search(x[members], totals[members]), found, ~exact)
