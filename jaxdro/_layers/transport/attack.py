"""Projected gradient ascent, as in adversarial training. It gives the search a first start."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxdro._core.arrays import Scalar
from jaxdro._layers.transport.norms import DUAL, Each, Moves
from jaxdro._layers.transport.problem import Transport
from jaxdro._numerics.control import fori_loop
from jaxdro._numerics.derivatives import safe_divide

# Projected gradient ascent, with the step of Madry and others: 2.5 radii in all.
_ATTACK_STEPS = 20
ATTACK_STEP = 0.125


class _AttackState(NamedTuple):
    moves: Moves
    best_moves: Moves
    best_values: Each


def attack(problem: Transport, scale: Scalar) -> tuple[Moves, Each]:
    """The best moves of projected gradient ascent, and their losses."""
    move_set = problem.move_set
    weights = problem.weights
    jointly = move_set.order < math.inf

    def spent(sizes: Each) -> Each:
        """(mean size^order)^(1/order), or at order inf each point's own size."""
        if not jointly:
            return sizes
        return (weights @ sizes ** int(move_set.order)) ** (1 / move_set.order)

    def stepped(moves: Moves, slopes: Moves) -> Moves:
        """One step along the slopes, and back into the support and the ball."""
        if move_set.norm == math.inf and not jointly:
            ahead = problem.in_move_set(move_set.restore, moves + ATTACK_STEP * jnp.sign(slopes))
            return jnp.clip(ahead, -1, 1)
        rates = jnp.linalg.norm(slopes / scale, DUAL[max(move_set.norm, 2)], -1)
        direction = (
            jnp.sign(slopes) * rates[..., None] if move_set.norm == math.inf else slopes / scale
        )
        ahead = moves + safe_divide(ATTACK_STEP, spent(rates))[..., None] * direction
        ahead = problem.in_move_set(move_set.restore, ahead)
        sizes = spent(jnp.linalg.norm(ahead, move_set.norm, -1))
        return ahead * (1 / jnp.maximum(sizes, 1))[..., None]

    def step(_: Array, state: _AttackState) -> _AttackState:
        values, slopes = problem.tangents(state.moves)
        most = state.best_values
        better = weights @ values > weights @ most if jointly else values > most
        return _AttackState(
            best_moves=jnp.where(better[..., None], state.moves, state.best_moves),
            best_values=jnp.where(better, values, most),
            moves=stepped(state.moves, slopes),
        )

    still = problem.still
    low = jnp.full(still.shape[:2], jnp.finfo(still.dtype).min / 2)
    # A point without a slope, such as that of a consistency loss, needs a push.
    has_slope = jnp.any(problem.slopes(still) != 0, -1)
    push = ATTACK_STEP * problem.headings(jnp.zeros_like(still[0, 0]))
    start = problem.in_move_set(move_set.restore, jnp.where(has_slope[..., None], 0, push))
    end = fori_loop(0, _ATTACK_STEPS + 1, step, _AttackState(start, still, low))
    return end.best_moves, end.best_values
