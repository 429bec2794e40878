"""The ways in which the demo turns a loss for each flight into one number to minimise."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

import jaxdro as jd

Losses = Float[Array, " flights"]
Labels = Int[Array, " flights"]
Objective = Callable[[Losses, Labels], Float[Array, ""]]

# Of 0.005, 0.02 and 0.05, the best on April to July for a model of January to March.
RADIUS = 0.005


def plain_mean(losses: Losses, late: Labels) -> Float[Array, ""]:
    return jnp.mean(losses)


def balanced_mean(losses: Losses, late: Labels) -> Float[Array, ""]:
    """Bets that half of the flights will be late."""
    return jnp.mean(jd.nn.group_means(losses, late, 2)[0])


def robust_over_groups(losses: Losses, late: Labels) -> Float[Array, ""]:
    """Guards against any share of late flights near the one that it saw."""
    return jd.nn.GroupDRO(2, jd.KL(RADIUS), weights="counts")(losses, late)


def robust_over_flights(losses: Losses, late: Labels) -> Float[Array, ""]:
    """Guards against any reweighting of the flights, and needs no groups."""
    return jd.robust_mean(losses, jd.KL(RADIUS))
