"""Group DRO: the worst mixture of the groups, found within each batch or tracked across them."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxdro._core.checks import (
    FINITE_NONNEGATIVE,
    FRACTION,
    POSITIVE,
    Leaf,
    Numbers,
    checked_count,
    parameter,
    real_array,
    require_single,
)
from jaxdro._core.precision import cast_floats, result_dtype
from jaxdro._core.tracing import entry_point
from jaxdro._layers.primitive import nan_unless_success
from jaxdro._layers.reweighting.divergences import KL
from jaxdro._layers.reweighting.functions import require_ambiguity, require_weights, worst_case
from jaxdro._layers.reweighting.interface import Ambiguity
from jaxdro._layers.reweighting.layer import WorstCase
from jaxdro._numerics.reductions import AxisName
from jaxdro.nn._group_means import tally
from jaxdro.nn._module import Choices, Module
from jaxdro.nn._settings import Fixed, Schedule, Setting, current


class GroupDRO(Module):
    """The worst-case mean of the groups' mean losses. Groups absent from a batch are left out.

    Args:
        num_groups: How many groups there are.
        ambiguity: A reweighting set on the groups. The default, `KL(inf)`, gives the worst group.
        weights: The groups' nominal weights: equal by default, a vector, or "counts" for their
            sizes in each batch.
        learn: As for `RobustLoss`.
        **schedules: As for `RobustLoss`.

    >>> print(jd.nn.GroupDRO(3)([1.0, 1.0, 1.0, 5.0], [0, 0, 0, 2]))
    5.0
    >>> print(f"{jd.nn.GroupDRO(3, jd.KL(0.0))([1.0, 1.0, 1.0, 5.0], [0, 0, 0, 2]):.4f}")
    3.0000
    """

    _num_groups: int = eqx.field(static=True)
    _ambiguity: Ambiguity
    _weights: Fixed | None
    """None stands for the counts."""

    def __init__(
        self,
        num_groups: int,
        ambiguity: Ambiguity | None = None,
        *,
        weights: Numbers | Literal["counts"] | None = None,
        learn: str | Sequence[str] = (),
        **schedules: Schedule,
    ) -> None:
        self._num_groups = checked_count("num_groups", num_groups)
        ambiguity = KL(np.inf) if ambiguity is None else ambiguity
        require_ambiguity("ambiguity", ambiguity)
        ambiguity.require_single()
        ambiguity.require_size(self._num_groups)
        self._ambiguity = Choices(ambiguity.ranges, learn, schedules).settings(ambiguity)
        self._weights = _nominal_weights(weights, self._num_groups)

    @property
    def ambiguity(self) -> Ambiguity:
        """The set as it is now."""
        return current(self._ambiguity)

    def __call__(
        self,
        losses: Numbers,
        groups: Numbers,
        *,
        where: Numbers | None = None,
        weights: Numbers | None = None,
        axis_name: AxisName | None = None,
    ) -> Float[Array, ""]:
        """The robust loss. The arguments are those of `group_means`."""
        found = self.worst_case(losses, groups, where=where, weights=weights, axis_name=axis_name)
        return nan_unless_success(found.value, found.success)

    def worst_case(
        self,
        losses: Numbers,
        groups: Numbers,
        *,
        where: Numbers | None = None,
        weights: Numbers | None = None,
        axis_name: AxisName | None = None,
    ) -> WorstCase:
        """The whole result, whose `probs` are the groups' weights."""
        losses = real_array("losses", losses)
        sums = tally(losses, groups, self._num_groups, where, weights, axis_name)
        nominal = sums.masses if self._weights is None else self._weights.value()
        found = worst_case(sums.means, self.ambiguity, weights=nominal, where=sums.counts > 0)
        return cast_floats(found, result_dtype(losses))


def _nominal_weights(weights: Numbers | None, num_groups: int) -> Fixed | None:
    if isinstance(weights, str):
        if weights != "counts":
            raise ValueError(f'`weights` must be None, a vector or "counts", got {weights!r}.')
        return None
    given = np.ones(num_groups) if weights is None else weights
    vector = parameter("weights", given, FINITE_NONNEGATIVE)
    if vector.shape != (num_groups,):
        raise ValueError(
            f"`weights` has shape {vector.shape}, expected ({num_groups},): one for each group."
        )
    require_weights("weights", vector)
    return Fixed("weights", vector)


class OnlineGroupDRO(Module):
    """Group weights that carry over from batch to batch, by exponentiated gradient ascent.

    Each call multiplies a group's weight by exp(step_size·its mean loss), and returns the mean
    under the new weights. The groups of a batch share out only the weight that they held, so an
    absent group keeps its own. The state is the vector of log weights.

    Args:
        num_groups: How many groups there are.
        step_size: A number or a schedule, in units of 1/loss.
        weights: The groups' prior weights, all positive. They are equal by default.
        smoothing: After each step, this share of the weight goes back to the prior, as in DoReMi.

    >>> online = jd.nn.OnlineGroupDRO(2, step_size=jnp.log(3.0))
    >>> loss, state = online([1.0, 2.0], [0, 1], online.init())
    >>> print(f"{loss:.2f}", jnp.exp(state).round(2))
    1.75 [0.25 0.75]
    """

    _num_groups: int = eqx.field(static=True)
    _step_size: Setting
    _prior: Fixed | None = None
    _smoothing: Setting | None = None

    def __init__(
        self,
        num_groups: int,
        *,
        step_size: Numbers | Schedule = 0.01,
        weights: Numbers | None = None,
        smoothing: Numbers | Schedule | None = None,
    ) -> None:
        self._num_groups = checked_count("num_groups", num_groups)
        choices = Choices({"step_size": FINITE_NONNEGATIVE, "smoothing": FRACTION})
        self._step_size = choices.setting("step_size", step_size)
        require_single(step_size=(self._step_size.value(), 0))
        if weights is not None:
            self._prior = _nominal_weights(parameter("weights", weights, POSITIVE), num_groups)
        if smoothing is not None:
            self._smoothing = choices.setting("smoothing", smoothing)
            require_single(smoothing=(self._smoothing.value(), 0))

    def init(self) -> Float[Array, " num_groups"]:
        """The state with the prior weights."""
        if self._prior is None:
            return jnp.full(self._num_groups, -math.log(self._num_groups), float)
        return jax.nn.log_softmax(jnp.log(jnp.asarray(self._prior.value(), float)))

    def weights(self, state: Numbers) -> Float[Array, " num_groups"]:
        """The groups' weights in a state."""
        return jax.nn.softmax(parameter("state", state))

    def __call__(
        self,
        losses: Numbers,
        groups: Numbers,
        state: Numbers,
        *,
        where: Numbers | None = None,
        weights: Numbers | None = None,
        axis_name: AxisName | None = None,
    ) -> tuple[Float[Array, ""], Float[Array, " num_groups"]]:
        """The loss and the next state. The other arguments are those of `group_means`.

        A batch that is empty, not finite or mislabelled gives NaN, and leaves the state as it was.
        """
        losses = real_array("losses", losses)
        state = parameter("state", state)
        if state.shape != (self._num_groups,):
            raise ValueError(
                f"`state` has shape {state.shape}, expected ({self._num_groups},), as from init()."
            )
        sums = tally(losses, groups, self._num_groups, where, weights, axis_name)
        pull = None if self._smoothing is None else _Pull(self._smoothing.value(), self.init())
        value, following = _ascend(
            sums.means, sums.counts > 0, state, self._step_size.value(), pull
        )
        return value.astype(result_dtype(losses)), following


class _Pull(NamedTuple):
    """The share of the weight that goes back to the prior."""

    share: Leaf
    log_prior: Float[Array, " n"]


@entry_point()
def _ascend(
    means: Float[Array, " n"],
    present: Bool[Array, " n"],
    state: Float[Array, " n"],
    rate: Array,
    pull: _Pull | None,
) -> tuple[Float[Array, ""], Float[Array, " n"]]:
    seen, state, rate, pull = lax.stop_gradient((means, state, rate, pull))
    logs = state.astype(jnp.promote_types(state.dtype, means.dtype))
    # From the top, so that an offset common to the losses does not round away the log weights.
    gains = rate.astype(logs.dtype) * (seen - jnp.max(seen, where=present, initial=-jnp.inf))
    shares = jax.nn.log_softmax(logs + gains, where=present)
    moved = jnp.where(present, shares + jax.nn.logsumexp(logs, where=present), logs)
    if pull is not None:
        # (1 − share)·weights + share·prior
        moved = jnp.logaddexp(jnp.log1p(-pull.share) + moved, jnp.log(pull.share) + pull.log_prior)
        shares = jax.nn.log_softmax(moved, where=present)
    # Normalised again, or rounding would add up over the steps.
    moved = jax.nn.log_softmax(moved).astype(state.dtype)
    fine = jnp.all(jnp.isfinite(moved)) & jnp.any(present) & FINITE_NONNEGATIVE.holds(rate)
    weights = jnp.where(fine, jnp.exp(shares), jnp.nan).astype(means.dtype)
    return jnp.sum(weights * means), jnp.where(fine, moved, state)
