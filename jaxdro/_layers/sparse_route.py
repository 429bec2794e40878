"""When a general program goes to the sparse engine, and in what form."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxdro._convex.quadratic import inequality_limits
from jaxdro._core.arrays import Scalar, Vector, join
from jaxdro._core.platforms import memory_size
from jaxdro._layers.cones import Gathering
from jaxdro._layers.general_program import GeneralData, GeneralProgram
from jaxdro._layers.sparse_input import is_sparse
from jaxdro._layers.sparse_problem import SparseProblem, sparse_problem
from jaxdro._linalg.matrix import Hessian
from jaxdro._linalg.saddle import kept_inequalities
from jaxdro._linalg.sparse import Sparse
from jaxdro._sparse.entry import Engine

# How many arrays as large as the Newton system a solve holds at once, by XLA's own count.
_SYSTEM_COPIES = 5


def takes_sparse_engine(engine: Engine, data: GeneralData, dtype: np.dtype) -> bool:
    """Whether it is asked for, or "auto" meets a sparse matrix or too large a program.

    Raises `ValueError` if "jax" is asked for and the program is too large.
    """
    has_sparse_matrix = any(map(is_sparse, (data.quadratic, data.A, data.G)))
    if engine == "sparse" or (engine == "auto" and has_sparse_matrix):
        return True
    variables = data.c.shape[-1]
    equalities = data.b.shape[-1]
    inequalities = data.h.shape[-1]
    rows = variables + equalities + kept_inequalities(variables, inequalities)
    needed = (_SYSTEM_COPIES * rows**2 + inequalities * variables) * dtype.itemsize
    is_too_large = needed > memory_size()
    if is_too_large and engine == "jax":
        raise ValueError(
            f"The program is too large: with {variables:,} variables, each step factors a dense "
            f"matrix of {rows:,} rows. That needs about {needed / 1e9:,.0f} GB of memory, and the "
            f'device has {memory_size() / 1e9:,.0f} GB. Use engine="sparse".'
        )
    return is_too_large


def for_sparse_engine(
    problem: GeneralProgram, gathering: Gathering, is_hopeless: Bool[Array, " m"]
) -> SparseProblem:
    """The problem as two functions of x, in which a hopeless row becomes 0 ≤ −1.

    The rows of its G are still in the user's order, so those of G·x are gathered.
    """
    G, h = problem.inequalities
    A, b = problem.equalities
    quadratic: Any = problem.quadratic

    def objective(x: Vector) -> Scalar:
        product = quadratic @ x if isinstance(quadratic, Sparse) else Hessian(quadratic) @ x
        return (problem.c + product / 2) @ x

    def rows(x: Vector) -> Vector:
        return join(jnp.where(is_hopeless, 0, gathering.gather(G @ x)), A @ x)

    h = jnp.where(is_hopeless, -1, h)
    limits = inequality_limits(len(problem.c), h, b, problem.bounds, problem.curved)
    return dataclasses.replace(
        sparse_problem(limits, objective, rows),
        eps=problem.eps,
        mu=problem.mu,
        options=problem.options,
        is_zero=problem.is_zero,
    )
