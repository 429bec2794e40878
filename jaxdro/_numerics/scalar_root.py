"""The safeguarded scalar root finder."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import chex
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int32

from jaxdro._core.arrays import Scalar
from jaxdro._core.precision import tolerances
from jaxdro._numerics.control import while_loop

Memo = TypeVar("Memo")

# After this many free steps every other step halves the floats left in the bracket.
_PATIENCE = 14


class Probe(NamedTuple, Generic[Memo]):
    """What one evaluation of an increasing function tells.

    Attributes:
        residual: The function's value, scaled so that 1 is a large error.
        proposal: The next point by Newton's method or the like. It may be NaN or far off.
        memo: Anything that the next evaluation or the caller wants.
        floor: If the residual is negative, the least point still worth trying, if known.
        ceiling: Otherwise, the greatest.
    """

    residual: Scalar
    proposal: Scalar
    memo: Memo
    floor: Scalar | None = None
    ceiling: Scalar | None = None


class Root(NamedTuple, Generic[Memo]):
    """The last point evaluated, with its residual and memo."""

    point: Scalar
    residual: Scalar
    memo: Memo
    steps: Int32[Array, ""]


class _Search(NamedTuple, Generic[Memo]):
    root: Root[Memo]
    trial: Scalar
    lower: Scalar
    upper: Scalar
    done: Bool[Array, ""]


def neighbour(x: Scalar, direction: float) -> Scalar:
    """The next float towards `direction`, skipping the subnormals, which XLA flushes to zero."""
    tiny = jnp.finfo(x.dtype).tiny
    beside_zero = x + (tiny if direction > 0 else -tiny)
    return jnp.where(jnp.abs(x) <= tiny, beside_zero, jnp.nextafter(x, direction * jnp.inf))


def _median_float(lower: Scalar, upper: Scalar) -> Scalar:
    """The point with as many floats below it in the bracket as above."""
    integer = jnp.dtype(f"int{jnp.finfo(lower.dtype).bits}")

    def rank(x: Scalar) -> Array:
        magnitude = lax.bitcast_convert_type(jnp.abs(x), integer)
        return jnp.where(x < 0, -magnitude, magnitude)

    middle = (rank(lower) >> 1) + (rank(upper) >> 1)
    magnitude = lax.bitcast_convert_type(jnp.abs(middle), lower.dtype)
    return jnp.where(middle < 0, -magnitude, magnitude)


def find_root(
    evaluate: Callable[[Scalar, Memo], Probe[Memo]],
    guess: Scalar,
    lower: Scalar,
    upper: Scalar,
    memo: Memo,
    *,
    skip: Bool[Array, ""] | bool = False,
) -> Root[Memo]:
    """Find where an increasing function crosses zero in [lower, upper], or the end nearest to that.

    The search takes the proposals of `evaluate` while they stay in the bracket, and bisects when
    they leave it or make slow progress. It ends at a residual that is negligible or has reached its
    rounding level, or when no float is left to try; that takes a few steps, and two per bit.
    With `skip`, nothing is evaluated.
    """
    chex.assert_rank([guess, lower, upper], 0)
    tolerance = tolerances(guess.dtype)
    step_limit = _PATIENCE + 2 * jnp.finfo(guess.dtype).bits + 2

    def step(search: _Search[Memo]) -> _Search[Memo]:
        x = search.trial
        probe = evaluate(x, search.root.memo)
        steps = search.root.steps + 1
        rising = probe.residual < 0
        floor = neighbour(x, 1) if probe.floor is None else probe.floor
        ceiling = neighbour(x, -1) if probe.ceiling is None else probe.ceiling
        low = jnp.where(rising, floor, search.lower)
        high = jnp.where(rising, search.upper, ceiling)

        # A proposal may be clipped to an end that no trial has been near, or to the end just moved.
        below_fine = (probe.proposal >= low) | (low == lower) | (rising & (probe.proposal >= x))
        above_fine = (probe.proposal <= high) | (high == upper) | (~rising & (probe.proposal <= x))
        usable = below_fine & above_fine & ~jnp.isnan(probe.proposal)
        median = _median_float(low, high)
        midpoint = jnp.where(low > 0, median, low / 2 + high / 2)
        trial = jnp.where(usable, probe.proposal, midpoint)
        must_bisect = (steps > _PATIENCE) & (steps % 2 == 1)
        trial = jnp.where(must_bisect, median, trial)

        error = jnp.abs(probe.residual)
        stagnant = (error <= tolerance.noise) & (error > jnp.abs(search.root.residual) / 2)
        # The negations let a NaN end the search too.
        done = ~(error > tolerance.target) | stagnant | ~(low <= high) | (steps >= step_limit)
        root = Root(point=x, residual=probe.residual, memo=probe.memo, steps=steps)
        return _Search(
            root=root, trial=jnp.clip(trial, low, high), lower=low, upper=high, done=done
        )

    first = jnp.clip(jnp.where(jnp.isnan(guess), lower, guess), lower, upper)
    start = Root(point=first, residual=jnp.full_like(first, jnp.inf), memo=memo, steps=jnp.int32(0))
    search = _Search(root=start, trial=first, lower=lower, upper=upper, done=jnp.asarray(skip))
    return while_loop(lambda search: ~search.done, step, search).root
