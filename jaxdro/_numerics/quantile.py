"""Weighted quantiles by passes of sums, with no sort and no gather."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int32

from jaxdro._core.arrays import Scalar
from jaxdro._numerics.reductions import MAX, MIN, SUM, Reducer
from jaxdro._numerics.scalar_root import Probe, find_root, neighbour


class _Memo(NamedTuple):
    threshold: Scalar
    place: Scalar
    odds: Scalar


def upper_quantile(
    scores: Float[Array, " n"],
    sizes: Float[Array, "#n"],
    mass: Scalar,
    *,
    total: Scalar,
    lowest: Scalar,
    highest: Scalar,
    reduce: Reducer,
) -> tuple[Scalar, Int32[Array, ""]]:
    """The least score in [lowest, highest] with at most `mass` strictly above it, and the passes.

    `total` is the sum of `sizes`. Each pass snaps the bracket to the nearest scores, so the answer
    is exact. Trials come from the secant method on the log-odds of the mass above against the
    log-odds of the score within its range, which is close to a line for most distributions.
    """
    half_entry = total / (2 * scores.size)

    def log_odds(above: Scalar) -> Scalar:
        return jnp.log((above + half_entry) / (jnp.maximum(total - above, 0) + half_entry))

    wanted = log_odds(mass)

    margin = jnp.finfo(scores.dtype).eps

    def position(x: Scalar) -> Scalar:
        """The log-odds of x within the range, which straightens skewed and bounded scores."""
        below, above = x / 2 - lowest / 2, highest / 2 - x / 2
        return jnp.log((below + margin * above) / (above + margin * below))

    def score_at(place: Scalar) -> Scalar:
        inset = (highest / 2 - lowest / 2) * (2 / (1 + jnp.exp(jnp.abs(place))))
        return jnp.where(place < 0, lowest + inset, highest - inset)

    def evaluate(x: Scalar, memo: _Memo) -> Probe[_Memo]:
        def terms(score: Array, size: Array) -> tuple[Array, ...]:
            over = score > x
            return (
                jnp.where(over, size, 0),
                jnp.where(over, score, jnp.inf),
                jnp.where(over, -jnp.inf, score),
            )

        above, next_up, next_down = reduce(terms, scores, sizes, how=(SUM, MIN, MAX))
        fits, odds, place = above <= mass, log_odds(above), position(x)
        slope = (place - memo.place) / jnp.where(odds == memo.odds, jnp.nan, odds - memo.odds)
        return Probe(
            residual=jnp.where(fits, 1, -1).astype(x.dtype),
            proposal=score_at(place + slope * (wanted - odds)),
            memo=_Memo(jnp.where(fits, next_down, memo.threshold), place, odds),
            floor=next_up,
            ceiling=neighbour(next_down, -1),
        )

    start = _Memo(highest, -jnp.log(jnp.asarray(margin)) / 4, log_odds(jnp.zeros_like(total)))
    last = neighbour(highest, -1)
    root = find_root(evaluate, score_at(-wanted / 3), lowest, last, start, skip=~(lowest < highest))
    return root.memo.threshold, root.steps
