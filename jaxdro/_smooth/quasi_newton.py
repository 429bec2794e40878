"""Models of the Hessian from gradients alone."""

import jax.numpy as jnp
import optax
from jaxtyping import PyTree

from jaxdro._core.arrays import Vector, select
from jaxdro._numerics.derivatives import safe_divide
from jaxdro._smooth.problem import Matrix, Problem

MOST_MATRIX = 200
"""Above this size a problem without constraints keeps gradient pairs instead of a matrix."""
# The upper end of the usual 3 to 20 pairs, since evaluations cost far more than they do.
_PAIRS = optax.scale_by_lbfgs(memory_size=20)
# Powell's damping keeps at least this share of the curvature along a step.
_KEPT_CURVATURE = 0.2


def is_limited(problem: Problem) -> bool:
    """Whether the model is limited-memory BFGS."""
    return not (problem.exact or problem.is_constrained) and len(problem.x0) > MOST_MATRIX


def empty_memory(problem: Problem) -> PyTree:
    """What the model knows at first. A matrix is zero until its first update."""
    x = problem.x0
    return _PAIRS.init(x) if is_limited(problem) else jnp.zeros((len(x), len(x)), x.dtype)


def bfgs_update(matrix: Matrix, step: Vector, change: Vector, typical_x: Vector) -> Matrix:
    """The BFGS update with Powell's damping, which keeps the matrix B positive definite.

    For the step s and the `change` y of the Lagrangian's gradient along it,

        B ← B + r·rᵀ/(sᵀr) − Bs·(Bs)ᵀ/(sᵀBs),   where r = θ·y + (1 − θ)·Bs

    and θ is the greatest number up to 1 with sᵀr ≥ `_KEPT_CURVATURE`·sᵀBs.
    """
    # The first matrix is ‖y‖/‖s‖ times the identity, in typical sizes.
    size = safe_divide(jnp.linalg.norm(change * typical_x), jnp.linalg.norm(step / typical_x))
    matrix = jnp.where(jnp.any(matrix != 0), matrix, jnp.diag(size / typical_x**2))

    image = matrix @ step
    expected = step @ image
    seen = step @ change
    theta = safe_divide((1 - _KEPT_CURVATURE) * expected, expected - seen)
    theta = jnp.where(seen < _KEPT_CURVATURE * expected, theta, 1)
    damped = image + theta * (change - image)
    updated = matrix + jnp.outer(safe_divide(damped, step @ damped), damped)
    updated -= jnp.outer(safe_divide(image, expected), image)
    return jnp.where(jnp.all(jnp.isfinite(updated)), updated, matrix)


def limited_step(memory: PyTree, x: Vector, gradient: Vector) -> tuple[Vector, PyTree]:
    """The limited-memory BFGS step. The memory is wiped where the function curves downward."""
    # The curvature condition sᵀy > 0. Optax keeps the last x and gradient under these names.
    convex = (x - memory.params) @ (gradient - memory.updates) > 0
    ascent, memory = _PAIRS.update(gradient, select(convex, memory, _PAIRS.init(x)), x)
    return -jnp.asarray(ascent), memory
