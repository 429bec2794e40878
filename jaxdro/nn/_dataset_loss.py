"""The worst case over a whole data set, trained by small batches."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Int32

from jaxdro._core.arrays import Scalar, Vector, after, ceil_div
from jaxdro._core.checks import Numbers, checked_count, real_array, reduced_axes, require_indices
from jaxdro._core.precision import cast_floats, result_dtype, working_dtype
from jaxdro._core.tracing import entry_point
from jaxdro._layers.primitive import nan_unless_success
from jaxdro._layers.reweighting.functions import (
    checked_mask,
    require_ambiguity,
    widened,
    worst_case,
)
from jaxdro._layers.reweighting.interface import Ambiguity
from jaxdro._numerics.control import only_if, while_loop
from jaxdro._numerics.derivatives import safe_divide
from jaxdro.nn._group_means import labels_per_loss, per_loss
from jaxdro.nn._module import Choices, Module
from jaxdro.nn._settings import Schedule, current

# More examples than this share the table's rows. A longer table would hold older losses, and a
# step would have to copy it, while the bias of so large a sample is already negligible.
_MOST_ROWS = 2**15
# The worst case is found anew whenever so large a part of the table has been written.
_REFRESHES_PER_PASS = 2
# So many of the latest losses show whether the table is out of date, and then stand in for it.
_RECENT = 512
# The table is out of date if one of these quantiles is off by so many standard deviations.
_LEVELS = (0.0, 0.1, 0.3, 0.5, 0.7, 0.9, 0.97, 0.99, 1.0)
_DEVIATIONS = 4
# Up to so many of the latest losses may be spikes. More are a change in the model.
_SPIKES = 4


class _Curve(NamedTuple):
    """The table's worst case.

    Attributes:
        losses: In rising order, with the least in place of those that were not seen.
        weights: Theirs, in units of the nominal one.
        masses: The mass below evenly spaced quantiles.
        quantiles: The losses at `_LEVELS`.
        charge: A penalty's.
    """

    losses: Float[Array, " rows"]
    weights: Float[Array, " rows"]
    masses: Float[Array, " recent+1"]
    quantiles: Float[Array, " levels"]
    charge: Scalar


class DatasetState(NamedTuple):
    """Each row's last loss, the latest losses, and when the curve is found anew. -inf is none."""

    table: Float[Array, " rows"]
    recent: Float[Array, " recent"]
    curve: _Curve
    due: Int32[Array, ""]


class DatasetRobustLoss(Module):
    """The worst-case mean over all examples, estimated from one batch of them.

    The worst case of a small batch is too low, and training on it misses the robust optimum. This
    module keeps the examples' last losses in a table, and weighs a batch as the table's worst case
    weighs such losses. Draw the batches at random.

    Args:
        ambiguity: A reweighting set that treats all examples alike, so not `Wasserstein` or `MMD`.
        num_examples: How many there are.
        **schedules: As for `RobustLoss`.

    >>> robust = jd.nn.DatasetRobustLoss(jd.CVaR(tail=0.5), 4)
    >>> _, state = robust([1.0, 2.0], [0, 1], robust.init())
    >>> loss, state = robust([3.0, 4.0], [2, 3], state)  # Both are in the tail, and count twice.
    >>> print(loss)
    7.0
    """

    _ambiguity: Ambiguity
    _num_examples: int = eqx.field(static=True)

    def __init__(self, ambiguity: Ambiguity, num_examples: int, **schedules: Schedule) -> None:
        require_ambiguity("ambiguity", ambiguity)
        self._num_examples = checked_count("num_examples", num_examples)
        if ambiguity.relates_entries:
            raise TypeError(
                f"`ambiguity` must treat all examples alike, and {type(ambiguity).__name__} does "
                "not. Use jd.robust_mean on all the losses."
            )
        ambiguity.require_single()
        ambiguity.require_size(self._num_examples)
        self._ambiguity = Choices(ambiguity.ranges, (), schedules).settings(ambiguity)

    @property
    def ambiguity(self) -> Ambiguity:
        """The set as it is now."""
        return current(self._ambiguity)

    def _rows(self) -> int:
        count = self._num_examples
        return count if self._ambiguity.depends_on_size else min(count, _MOST_ROWS)

    def init(self) -> DatasetState:
        """The state before any example was seen. Save it beside the model."""
        ones = jnp.ones(self._rows())
        masses = jnp.linspace(0, 1, _RECENT + 1)
        curve = _Curve(
            losses=0 * ones,
            weights=ones,
            masses=masses,
            quantiles=jnp.zeros(len(_LEVELS)),
            charge=jnp.zeros(()),
        )
        return DatasetState(
            table=-jnp.inf * ones,
            recent=-jnp.inf * jnp.ones(_RECENT),
            curve=curve,
            due=jnp.int32(0),
        )

    def __call__(
        self,
        losses: Numbers,
        indices: Numbers,
        state: DatasetState,
        *,
        where: Numbers | None = None,
    ) -> tuple[Float[Array, ""], DatasetState]:
        """The loss and the next state. `indices` say which example each loss belongs to.

        An entry with `where` False is padding. A batch with a loss that is not finite, or a traced
        index out of range, gives NaN and leaves the table as it was.
        """
        losses = real_array("losses", losses)
        indices = real_array("indices", indices)
        reduced_axes("losses", losses, None)
        if not jnp.issubdtype(indices.dtype, jnp.integer):
            raise TypeError(f"`indices` must be integers, got dtype {indices.dtype}.")
        losses = widened(losses, indices=indices, where=where)
        indices = labels_per_loss("indices", indices, losses)
        where = per_loss("where", checked_mask(True if where is None else where), losses)
        require_indices("indices", indices, self._num_examples, where)
        if not isinstance(state, DatasetState) or state.table.shape != (self._rows(),):
            raise ValueError("`state` must come from this module's init() or its last call.")
        return _step(self.ambiguity, losses, indices, where, state, self._num_examples)


class _Refit(NamedTuple):
    """A curve, and how many more losses are written before it is found anew."""

    curve: _Curve
    due: Int32[Array, ""]


def _ascending(losses: Vector) -> Vector:
    """XLA sorts integers several times faster than floats, and these have the same order."""
    integer = jnp.dtype(f"int{jnp.finfo(losses.dtype).bits}")

    def flipped(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ jnp.iinfo(integer).max, bits)

    ordered = lax.sort(flipped(lax.bitcast_convert_type(losses, integer)), is_stable=False)
    return lax.bitcast_convert_type(flipped(ordered), losses.dtype)


def _fitted(ambiguity: Ambiguity, table: Vector, old: _Curve) -> _Curve:
    """The table's worst case. If that fails, the old curve stays."""
    losses = _ascending(table)
    seen = losses > -jnp.inf
    places = jnp.arange(len(table) + 1, dtype=table.dtype)
    worst = worst_case(losses, ambiguity, where=seen)
    count = jnp.sum(seen, dtype=table.dtype)
    first = len(table) - count
    rows = jnp.maximum(places[:-1], first).astype(int)
    levels = jnp.linspace(0, 1, _RECENT + 1)
    mass_below = jnp.cumulative_sum(worst.probs, include_initial=True)
    quantile_rows = (first + (count - 1) * jnp.array(_LEVELS)).astype(int)
    curve = _Curve(
        losses=losses[rows],
        weights=count * worst.probs[rows],
        masses=jnp.interp(first + count * levels, places, mass_below),
        quantiles=losses[quantile_rows],
        charge=worst.probs @ losses[rows] - worst.value,
    )
    return jax.tree.map(lambda a, b: jnp.where(worst.success, a.astype(b.dtype), b), curve, old)


def _by_size(losses: Vector, curve: _Curve) -> Vector:
    """Between the weights of the two nearest losses in the table."""
    above = jnp.clip(jnp.searchsorted(curve.losses, losses), 1, len(curve.losses) - 1)
    # Halved, so that no difference overflows.
    low = curve.losses[above - 1] / 2
    high = curve.losses[above] / 2
    between = jnp.clip(safe_divide(losses / 2 - low, high - low), 0, 1)
    share = jnp.where(losses / 2 >= high, 1, between)
    return (1 - share) * curve.weights[above - 1] + share * curve.weights[above]


def _ranks(losses: Vector, recent: Vector) -> tuple[Vector, Vector, Scalar]:
    """How many recent losses are below each, how many are not above it, and how many there are."""
    there = recent > -jnp.inf
    below = jnp.sum(there & (recent < losses[:, None]), -1, dtype=recent.dtype)
    reached = jnp.sum(there & (recent <= losses[:, None]), -1, dtype=recent.dtype)
    count = jnp.sum(there, -1, dtype=recent.dtype)
    return below, reached, count


def _by_rank(losses: Vector, recent: Vector, curve: _Curve) -> Vector:
    """The table's mean weight at the ranks that these have among the recent losses."""
    below, reached, count = _ranks(losses, recent)
    ends = jnp.stack([below, reached + 1]) / (count + 1)
    masses = jnp.interp(ends, jnp.linspace(0, 1, _RECENT + 1, dtype=ends.dtype), curve.masses)
    return (masses[1] - masses[0]) / (ends[1] - ends[0])


def _is_stale(recent: Vector, curve: _Curve) -> Bool[Array, ""]:
    """If the table is current, the count of recent losses below each quantile is binomial."""
    below, reached, count = _ranks(curve.quantiles, recent)
    levels = jnp.array(_LEVELS, recent.dtype)
    miss = jnp.maximum(below - count * levels, count * levels - reached)
    return jnp.any(miss > _DEVIATIONS * jnp.sqrt(count * levels * (1 - levels) + 1))


def _without_spikes(losses: Vector, before: Vector, recent: Vector, curve: _Curve) -> Vector:
    """What the table keeps of these losses. `before` is what it held in their rows.

    A spike lies twice as far above the median as the table's top does. It would use up the set's
    radius for a whole pass, so it is kept as a loss a few ranks below the top. The next visit then
    finds the row among the highest, and keeps its loss in full.
    """
    top = curve.losses[-1]
    fence = top + (top - curve.quantiles[_LEVELS.index(0.5)])
    stand_in = curve.losses[-_SPIKES:][0]
    is_new = (before > -jnp.inf) & (before < curve.losses[-2 * _SPIKES :][0])
    is_rare = jnp.sum(recent > fence) + jnp.sum(losses > fence) <= _SPIKES
    return jnp.where((losses > fence) & is_new & is_rare, stand_in, losses)


@entry_point(static_argnums=5)
def _step(
    ambiguity: Ambiguity,
    losses: Vector,
    indices: Int[Array, "..."],
    where: Bool[Array, "..."],
    state: DatasetState,
    count: int,
) -> tuple[Scalar, DatasetState]:
    dtype = result_dtype(losses)
    ambiguity, state = lax.stop_gradient((ambiguity, state))
    state = cast_floats(state, jax.dtypes.canonicalize_dtype(state.table.dtype))
    table = state.table
    recent = state.recent
    where = jnp.broadcast_to(where, losses.shape).ravel()
    indices = indices.ravel().astype(int)
    is_flat = losses.squeeze().ndim <= 1
    losses = jnp.where(where, losses.ravel().astype(working_dtype(dtype)), 0)
    if not is_flat:
        # A row keeps one token of its sequence, and that must not always be the last.
        order = jax.random.permutation(
            jax.random.fold_in(jax.random.key(0), state.due), len(losses)
        )
        losses = losses[order]
        indices = indices[order]
        where = where[order]
    seen = lax.stop_gradient(losses).astype(table.dtype)
    rows = len(table)
    fine = jnp.all(~where | (jnp.isfinite(seen) & (indices >= 0) & (indices < count)))
    fine &= ambiguity.is_valid() & jnp.any(where)
    kept = seen
    if count == rows:  # A row that several examples share cannot confirm a spike.
        kept = _without_spikes(seen, table[indices % rows], recent, state.curve)
    written_rows = jnp.where(fine & where, indices % rows, rows)
    table = table.at[written_rows].set(kept, mode="drop")

    def refit(old: _Refit) -> _Refit:
        known = after(old.due, table)
        wait = jnp.sum(known > -jnp.inf, dtype=state.due.dtype) // _REFRESHES_PER_PASS
        return _Refit(_fitted(ambiguity, known, old.curve), jnp.maximum(wait, 1))

    # A loop of at most one turn, since a branch would copy the curve at every step.
    fit = while_loop(lambda fit: fit.due <= 0, refit, _Refit(state.curve, state.due - len(seen)))
    curve = fit.curve
    weights = _by_size(seen, curve)
    if rows > _RECENT:
        # While the model moves fast, all new losses lie on one side of the old ones.
        stale = _is_stale(recent, curve)
        weights = only_if(stale, lambda seen: _by_rank(seen, recent, curve), seen, weights)
        latest = jnp.where(fine & where, seen, -jnp.inf)[:: ceil_div(len(seen), _RECENT)]
        recent = jnp.append(recent[len(latest) :], latest)
    # A factor, so that the gradient is spoiled along with the value.
    shares = nan_unless_success(weights / jnp.sum(where, dtype=weights.dtype), fine)
    value = shares.astype(losses.dtype) @ losses - curve.charge.astype(losses.dtype)
    return value.astype(dtype), DatasetState(table=table, recent=recent, curve=curve, due=fit.due)
