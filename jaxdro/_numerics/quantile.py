"""Weighted quantiles by passes of sums, with no sort and no gather."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int32

from jaxdro._core.arrays import Scalar, select
from jaxdro._numerics.reductions import MAX, MIN, SUM, Reducer
from jaxdro._numerics.scalar_root import Probe, Root, find_root, neighbour
from jaxdro._numerics.thinning import SAMPLING_ERROR, thin, warm_start

# That of the score's log-odds against those of the mass above, roughly, for bell-shaped scores.
_USUAL_SLOPE = -1 / 3


class _Memo(NamedTuple):
    """The least score known to fit, and the secant through the last trial.

    Attributes:
        place: The log-odds of the trial within the range of the scores.
        odds: The log-odds of the mass above it.
        slope: That of `place` against `odds`.
    """

    threshold: Scalar
    place: Scalar
    odds: Scalar
    slope: Scalar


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
        below = x / 2 - lowest / 2
        above = highest / 2 - x / 2
        return jnp.log((below + margin * above) / (above + margin * below))

    def score_at(place: Scalar) -> Scalar:
        """The inverse of `position`, measured from the nearer end."""
        inset = (highest / 2 - lowest / 2) * (2 / (1 + jnp.exp(jnp.abs(place))))
        return jnp.where(place < 0, lowest + inset, highest - inset)

    def aim(memo: _Memo) -> Scalar:
        """Where the secant reaches the wanted odds."""
        return memo.place + memo.slope * (wanted - memo.odds)

    def search(scores: Array, sizes: Array, start: _Memo, slack: float = 0.0) -> Root[_Memo]:
        def evaluate(x: Scalar, memo: _Memo) -> Probe[_Memo]:
            def terms(score: Array, size: Array) -> tuple[Array, ...]:
                over = score > x
                return (
                    jnp.where(over, size, 0),
                    jnp.where(over, score, jnp.inf),
                    jnp.where(over, -jnp.inf, score),
                )

            above, next_up, next_down = reduce(terms, scores, sizes, how=(SUM, MIN, MAX))
            fits = above <= mass
            odds = log_odds(above)
            place = position(x)
            slope = (place - memo.place) / jnp.where(odds == memo.odds, jnp.nan, odds - memo.odds)
            slope = jnp.where(jnp.isinf(memo.odds), memo.slope, slope)
            threshold = jnp.where(fits, next_down, memo.threshold)
            memo = _Memo(threshold=threshold, place=place, odds=odds, slope=slope)
            # Only the residual's sign is given. A zero ends the search.
            is_near = jnp.abs(odds - wanted) < slack
            side = jnp.where(is_near, 0, jnp.where(fits, 1, -1))
            return Probe(
                residual=side.astype(x.dtype),
                proposal=score_at(aim(memo)),
                memo=memo,
                floor=next_up,
                ceiling=neighbour(next_down, -1),
            )

        # Only the slope is taken over: infinite odds say that there is no trial yet.
        blank = start._replace(threshold=highest, odds=jnp.full_like(wanted, jnp.inf))
        first = score_at(aim(start))
        last = neighbour(highest, -1)
        return find_root(evaluate, first, lowest, last, blank, skip=~(lowest < highest))

    def on_a_part() -> _Memo:
        part = thin(scores)
        own = thin(sizes)
        own = own * (total / jnp.sum(jnp.broadcast_to(own, part.shape)))
        found = search(part, own, usual, SAMPLING_ERROR).memo
        return select(jnp.isfinite(aim(found)), found, usual)

    zero = jnp.zeros_like(wanted)
    usual = _Memo(threshold=highest, place=zero, odds=zero, slope=zero + _USUAL_SLOPE)
    root = search(scores, sizes, warm_start(scores, reduce, on_a_part, usual))
    return root.memo.threshold, root.steps
