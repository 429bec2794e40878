"""The worst case over a whole data set, trained by small batches."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, Int32

from jaxdro._core.arrays import Scalar, Vector
from jaxdro._core.checks import Numbers, checked_count, real_array, reduced_axes, require_indices
from jaxdro._core.precision import result_dtype, working_dtype
from jaxdro._core.tracing import entry_point
from jaxdro._layers.primitive import nan_unless_success
from jaxdro._layers.reweighting.functions import require_ambiguity, worst_case
from jaxdro._layers.reweighting.interface import Ambiguity
from jaxdro.nn._module import Choices, Module
from jaxdro.nn._settings import Schedule, current

# More examples than this share the table's rows. A longer table would hold older losses, and a
# step would have to copy it, while the bias of so large a sample is already negligible.
_MOST_ROWS = 2**16
# The worst case is found anew whenever so large a part of the table has been written.
_REFRESHES_PER_PASS = 8
# The curve has at most twice so many knots: half spread over the rows, and half over their mass.
_KNOTS = 256


class _Curve(NamedTuple):
    """The worst weight of a loss, in units of the nominal one; and a penalty's charge."""

    losses: Float[Array, " knots"]
    weights: Float[Array, " knots"]
    charge: Scalar


class DatasetState(NamedTuple):
    """Each row's last loss or -inf, their worst case, and the losses until that is found anew."""

    table: Float[Array, " rows"]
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
        if 2 in ambiguity.tables.values():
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
        knots = jnp.zeros(min(self._rows(), 2 * _KNOTS))
        curve = _Curve(knots, knots + 1, jnp.zeros(()))
        return DatasetState(jnp.full(self._rows(), -jnp.inf, knots.dtype), curve, jnp.int32(0))

    def __call__(
        self, losses: Numbers, indices: Numbers, state: DatasetState
    ) -> tuple[Float[Array, ""], DatasetState]:
        """The loss and the next state. `indices` say which example each loss belongs to.

        A batch with a loss that is not finite, or a traced index out of range, gives NaN and leaves
        the table as it was.
        """
        losses, indices = real_array("losses", losses), real_array("indices", indices)
        reduced_axes("losses", losses, None)
        if not jnp.issubdtype(indices.dtype, jnp.integer):
            raise TypeError(f"`indices` must be integers, got dtype {indices.dtype}.")
        if indices.squeeze().shape != losses.squeeze().shape:
            raise ValueError(f"`indices` has shape {indices.shape}, expected {losses.shape}.")
        require_indices("indices", indices, self._num_examples)
        if not isinstance(state, DatasetState) or state.table.shape != (self._rows(),):
            raise ValueError("`state` must come from this module's init() or its last call.")
        return _step(self.ambiguity, losses, indices, state, self._num_examples)


def _fitted(ambiguity: Ambiguity, state: DatasetState) -> DatasetState:
    """With the curve through the table's worst case. If that fails, the old curve stays."""
    table, seen = state.table, state.table > -jnp.inf
    worst, count = worst_case(table, ambiguity, where=seen), jnp.sum(seen, dtype=table.dtype)
    rows = jnp.arange(len(table))
    if len(table) > 2 * _KNOTS:
        levels = (jnp.arange(_KNOTS - 1, dtype=table.dtype) + 0.5) / (_KNOTS - 1)
        totals = jnp.cumsum(jnp.stack([seen.astype(table.dtype), worst.probs]), 1)
        spread = jax.vmap(jnp.searchsorted)(totals, levels * totals[:, -1:])
        least = jnp.argmin(jnp.where(seen, table, jnp.inf))
        rows = jnp.append(spread, jnp.stack([least, jnp.argmax(table)]))
    rows = jnp.where(seen[rows], rows, jnp.argmax(seen))
    losses, weights = lax.sort_key_val(table[rows], count * worst.probs[rows])
    curve = _Curve(losses, weights, worst.probs @ jnp.where(seen, table, 0) - worst.value)
    curve = jax.tree.map(lambda new, old: jnp.where(worst.success, new, old), curve, state.curve)
    return DatasetState(table, curve, count.astype(jnp.int32) // _REFRESHES_PER_PASS)


@entry_point(static_argnums=4)
def _step(
    ambiguity: Ambiguity,
    losses: Vector,
    indices: Int[Array, "..."],
    state: DatasetState,
    count: int,
) -> tuple[Scalar, DatasetState]:
    dtype, (ambiguity, state) = result_dtype(losses), lax.stop_gradient((ambiguity, state))
    losses, indices = losses.ravel().astype(working_dtype(dtype)), indices.ravel().astype(int)
    seen, rows = lax.stop_gradient(losses).astype(state.table.dtype), len(state.table)
    fine = jnp.all(jnp.isfinite(seen) & (indices >= 0) & (indices < count)) & ambiguity.is_valid()
    table = state.table.at[jnp.where(fine, indices % rows, rows)].set(seen, mode="drop")
    state = DatasetState(table, state.curve, state.due - len(seen))
    state = lax.cond(state.due <= 0, _fitted, lambda _, state: state, ambiguity, state)
    weights = jnp.interp(seen, *state.curve[:2]).astype(losses.dtype)
    # A factor, so that the gradient is spoiled along with the value.
    weights = nan_unless_success(weights, fine)
    value = jnp.mean(weights * losses) - state.curve.charge.astype(losses.dtype)
    return value.astype(dtype), state
