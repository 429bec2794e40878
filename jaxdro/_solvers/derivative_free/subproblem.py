"""The trust-region subproblem (P), and the measure χ."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdro._convex.subproblem import solve_inequalities
from jaxdro._solvers.derivative_free.algebra import on_host


class SubproblemSolution(NamedTuple):
    """`bound` is the value of the linear problem's dual at the multipliers.

    With no Hessian that is χ, and never below it.
    """

    step: Float[Array | np.ndarray, " n"]
    multipliers: Float[Array | np.ndarray, " k"]
    bound: Array | float


@on_host
def solve_subproblem(
    gaps: Float[Array, " k"],
    gradients: Float[Array, "k n"],
    penalised: Bool[Array, " k"],
    hessian: Float[Array, "n n"],
    room: Float[Array, "2 n"],
) -> SubproblemSolution:
    """(P) for the sum of two maxima: of the `penalised` pieces, and of the others.

    A piece lies its gap below its maximum, and infinite gaps are padding. The step is within `room`
    below and above, which is at most 1. The Hessian must be semidefinite.

    In the step s and the changes t₀ and t₁ of the two maxima, it is the quadratic program
    min t₀ + t₁ + ½·sᵀ·hessian·s, where gradient_iᵀs − gap_i ≤ t of piece i's maximum.
    """
    n = len(hessian)
    size = jnp.maximum(jnp.max(jnp.sum(jnp.abs(gradients), 1)), jnp.max(jnp.abs(hessian)))
    size = jnp.where(size > 0, size, 1)
    # No model moves by more than `size`, so a greater gap is as good as any.
    capped = jnp.minimum(gaps, 3 * size)
    members = jnp.column_stack([~penalised, penalised]).astype(gaps.dtype)
    endless = jnp.full(2, jnp.inf)
    found = solve_inequalities(
        jnp.zeros(n + 2).at[n:].set(1),
        jnp.pad(hessian / size, (0, 2)),
        jnp.column_stack([gradients / size, -members]),
        capped / size,
        (jnp.append(-room[0], -endless), jnp.append(room[1], endless)),
    )
    weights = jnp.where(gaps <= 2 * size, found.multipliers, 0)
    weights /= members @ (weights @ members)
    # By duality, the gain is at most λᵀgaps + max −(Σ λ_i·gradient_i)ᵀs over the room.
    slope = weights @ gradients
    bound = weights @ capped + jnp.sum(jnp.maximum(slope * room[0], -slope * room[1]))
    return SubproblemSolution(jnp.clip(found.x[:n], -room[0], room[1]), weights, bound)
