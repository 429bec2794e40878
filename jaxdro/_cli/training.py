"""The demo's training loop, and how its forecasts are scored."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jaxdro._cli.flights import Flights
from jaxdro._cli.objectives import Objective

WORST_DAYS = 3
# AdamW ignores the objective's scale. With a penalty added to the loss instead, the larger robust
# objective would also be the less regularised one, and the comparison would measure that.
_OPTIMIZER = optax.adamw(learning_rate=1e-2, weight_decay=0.1)


def train(flights: Flights, objective: Objective, *, seed: int, steps: int) -> eqx.nn.Linear:
    """A logistic regression, fitted by full-batch steps."""
    width = flights.features.shape[1]
    model = eqx.nn.Linear(width, "scalar", dtype=jnp.float32, key=jax.random.key(seed))
    state = _OPTIMIZER.init(model)
    flights = jax.device_put(flights)
    for _ in range(steps):
        model, state = _step(model, state, flights, objective)
    return model


@jax.jit
def log_losses(model: eqx.nn.Linear, flights: Flights) -> Float[Array, " flights"]:
    return optax.sigmoid_binary_cross_entropy(jax.vmap(model)(flights.features), flights.late)


def worst_days(losses: np.ndarray, days: np.ndarray) -> float:
    """The mean of the highest daily means."""
    daily_means = [losses[days == day].mean() for day in np.unique(days)]
    return float(np.sort(daily_means)[-WORST_DAYS:].mean())


@functools.partial(jax.jit, static_argnums=3)
def _step(
    model: eqx.nn.Linear, state: optax.OptState, flights: Flights, objective: Objective
) -> tuple[eqx.nn.Linear, optax.OptState]:
    gradient = jax.grad(lambda model: objective(log_losses(model, flights), flights.late))(model)
    updates, state = _OPTIMIZER.update(gradient, state, model)
    return eqx.apply_updates(model, updates), state
