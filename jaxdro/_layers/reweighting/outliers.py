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
    fixed, mass = lax.stop_gradient((problem, share))
    sample = fixed.sample(solving=True)
    threshold = CVaR(tail=mass).solve(sample).point
    weighted = dataclasses.replace(problem, losses=fixed.losses).sample(solving=False)
    weights = weighted.weights
    left = 1 - filled_shares(weighted, sample.losses, weights, share, threshold)
    (border,) = sample.reduce(
        lambda loss, kept: (jnp.where(loss == threshold, kept, 0),),
        sample.losses,
        lax.stop_gradient(weights * left),
    )
    spent = (border <= _ROUNDINGS * jnp.finfo(mass.dtype).eps * mass) & (threshold > sample.bottom)
    dropped = ((sample.losses > threshold) | ((sample.losses == threshold) & spent)) & (mass > 0)
    # Data that is unfit is left as it is, for the layer to name the fault.
    fit = sample.status == 0
    given = jnp.ones((), mass.dtype) if problem.weights is None else problem.weights
    exists = ~(dropped & fit) & (True if problem.exists is None else problem.exists)
    kept = jnp.where(OUTLIERS.holds(mass), jnp.where(fit, weights * left, given), -1)
    return dataclasses.replace(problem, weights=kept, exists=exists | ~OUTLIERS.holds(mass))
