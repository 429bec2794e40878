"""The three ways in which the demo turns a loss for each image into one number to minimise."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

import jaxdro as jd
from jaxdro._cli.digits import CLASSES, divergence_to_balance

Losses = Float[Array, " examples"]
Labels = Int[Array, " examples"]
Objective = Callable[[Losses, Labels], Float[Array, ""]]

RADIUS = round(divergence_to_balance(), 2)


def plain_mean(losses: Losses, labels: Labels) -> Float[Array, ""]:
    return jnp.mean(losses)


def robust_over_images(losses: Losses, labels: Labels) -> Float[Array, ""]:
    """Guards against any reweighting of the images, and needs no groups."""
    return jd.robust_mean(losses, jd.KL(RADIUS))


def robust_over_digits(losses: Losses, labels: Labels) -> Float[Array, ""]:
    """Guards only against a change in how common each digit is."""
    digit_losses, counts = jd.nn.group_means(losses, labels, CLASSES)
    return jd.robust_mean(digit_losses, jd.KL(RADIUS), weights=counts)
