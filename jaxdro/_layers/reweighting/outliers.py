"""Dropping the worst share of a sample first, as in the DORO of Zhai, Dan, Kolter and Ravikumar."""

import dataclasses

import jax.numpy as jnp
from jax import lax

from jaxdro._core.arrays import Scalar
from jaxdro._core.checks import Range
from jaxdro._layers.reweighting.layer import Reweighting
from jaxdro._layers.reweighting.polyhedral import CVaR, filled_shares
from jaxdro._numerics.control import stored

OUTLIERS = Range("in [0, 1)", lambda x: (x >= 0) & (x < 1))
# An entry that keeps no more mass than so many roundings of the share is dropped whole. Else a
# set that can move much mass would find it.
_ROUNDINGS = 8


def without_outliers(problem: Reweighting, share: Scalar) -> Reweighting:
    """Dropped entries cease to exist, and one on the border keeps part of its weight."""
    problem = dataclasses.replace(problem, losses=stored(problem.losses))
    fixed, fixed_share = lax.stop_gradient((problem, share))
    sample = fixed.sample(solving=True)
    threshold = CVaR(tail=fixed_share).solve(sample).point

    # The weights that are left have derivatives in the given ones and in the share.
    weighted = dataclasses.replace(problem, losses=fixed.losses).sample(solving=False)
    filled = filled_shares(weighted, sample.losses, weighted.weights, share, threshold)
    left = weighted.weights * (1 - filled)
    (left_on_border,) = sample.reduce(
        lambda loss, kept: (jnp.where(loss == threshold, kept, 0),),
        sample.losses,
        lax.stop_gradient(left),
    )
    rounding = _ROUNDINGS * jnp.finfo(fixed_share.dtype).eps * fixed_share
    drops_border = (left_on_border <= rounding) & (threshold > sample.bottom)
    beyond = (sample.losses > threshold) | ((sample.losses == threshold) & drops_border)
    dropped = beyond & (fixed_share > 0)

    # Data that is unfit is left as it is, for the layer to name the fault. A share out of range
    # becomes a negative weight, which it reports as invalid input.
    is_fit = sample.status == 0
    in_range = OUTLIERS.holds(fixed_share)
    given = jnp.ones((), fixed_share.dtype) if problem.weights is None else problem.weights
    existed = True if problem.exists is None else problem.exists
    exists = ~(dropped & is_fit) & existed
    weights = jnp.where(in_range, jnp.where(is_fit, left, given), -1)
    return dataclasses.replace(problem, weights=weights, exists=exists | ~in_range)
