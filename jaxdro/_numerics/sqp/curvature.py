"""Positive definite models of the Lagrangian's Hessian."""

import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxdro._core.arrays import Vector, select
from jaxdro._numerics.derivatives import safe_divide
from jaxdro._numerics.normal_equations import solve_gram
from jaxdro._numerics.sqp.problem import SmoothProblem

Matrix = Float[Array, "n n"]

# Above this size a problem without constraints keeps gradient pairs instead of a matrix.
_MOST_DENSE = 200
_PAIRS = optax.scale_by_lbfgs(memory_size=20)


def is_limited(problem: SmoothProblem, size: int) -> bool:
    """Whether the model is limited-memory BFGS."""
    return not (problem.exact or problem.is_constrained) and size > _MOST_DENSE


def empty_memory(problem: SmoothProblem, x: Vector) -> PyTree:
    """What a quasi-Newton model knows at first. A dense one is zero until its first update."""
    if problem.exact:
        return None
    return _PAIRS.init(x) if is_limited(problem, len(x)) else jnp.zeros((len(x), len(x)), x.dtype)


def bfgs_update(matrix: Matrix, step: Vector, change: Vector, extent: Vector) -> Matrix:
    """The BFGS update with Powell's damping, which keeps the matrix positive definite."""
    first = jnp.diag(
        safe_divide(jnp.linalg.norm(change * extent), jnp.linalg.norm(step / extent)) / extent**2
    )
    matrix = jnp.where(jnp.any(matrix != 0), matrix, first)
    image = matrix @ step
    expected, seen = step @ image, step @ change
    share = jnp.where(seen < expected / 5, safe_divide(0.8 * expected, expected - seen), 1)
    change = share * change + (1 - share) * image
    updated = matrix + jnp.outer(safe_divide(change, step @ change), change)
    updated -= jnp.outer(safe_divide(image, expected), image)
    return jnp.where(jnp.all(jnp.isfinite(updated)), updated, matrix)


def limited_step(memory: PyTree, x: Vector, gradient: Vector) -> tuple[Vector, PyTree]:
    """The limited-memory BFGS step. The memory is wiped where the function curves downward."""
    convex = (x - memory.params) @ (gradient - memory.updates) > 0
    ascent, memory = _PAIRS.update(gradient, select(convex, memory, _PAIRS.init(x)), x)
    return -jnp.asarray(ascent), memory


def convexify(
    hessian: Matrix, damping: Vector, normals: Float[Array, "m n"], active: Bool[Array, " m"]
) -> tuple[Matrix, Float[Array, " m"]]:
    """A positive definite matrix near hessian + diag(damping), and the stiffness of each normal.

    Negative curvature across active constraints is outweighed by adding stiffness·normal·normalᵀ,
    which leaves the step along them as Newton's. What is still negative has its sign turned.
    """
    unit = jnp.sqrt(jnp.abs(jnp.diag(hessian)) + damping + 1e-8 * jnp.max(jnp.abs(hessian), 1))
    unit = jnp.where(unit > 0, unit, 1)
    scaled, normals = hessian / unit / unit[:, None], normals / unit
    stiffness = jnp.zeros(len(normals), hessian.dtype)
    if len(normals):
        least = jnp.linalg.eigvalsh(scaled, symmetrize_input=False)[0]
        stiffness = safe_divide(active * 100 * jnp.maximum(-least, 0), jnp.sum(normals**2, 1))
        scaled += (normals.T * stiffness) @ normals
    values, vectors = jnp.linalg.eigh(scaled, symmetrize_input=False)
    floor = 4 * len(values) * jnp.finfo(values.dtype).eps * jnp.maximum(jnp.max(jnp.abs(values)), 1)
    scaled = (vectors * jnp.maximum(jnp.abs(values), floor)) @ vectors.T
    return scaled * unit * unit[:, None] + jnp.diag(damping), stiffness


def solve_definite(matrix: Matrix, rhs: Vector) -> Vector:
    """matrix⁻¹·rhs by Cholesky."""
    floor = 4 * len(rhs) * jnp.finfo(rhs.dtype).eps * jnp.diag(matrix)
    root = lax.linalg.cholesky(matrix + jnp.diag(floor), symmetrize_input=False)
    return solve_gram(root, rhs)
