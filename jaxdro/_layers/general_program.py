"""The program of `solve_qp` and `solve_conic`, in the form that `central_point` solves."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int32

from jaxdro._convex.cones.product import Group
from jaxdro._convex.quadratic import QuadraticProgram, inequality_form, method_for
from jaxdro._convex.solve import Settings
from jaxdro._core.arrays import Scalar, Vector
from jaxdro._core.status import Cause
from jaxdro._layers import program_data as checks
from jaxdro._layers.central_path import ConvexProblem
from jaxdro._layers.solver_options import Options
from jaxdro._linalg.matrix import Quadratic


class GeneralData(NamedTuple):
    """The user's checked arrays, with their batch axes. A matrix may be `Sparse`."""

    eps: Any
    mu: Any
    c: Any
    G: Any
    h: Any
    A: Any
    b: Any
    quadratic: Any
    bounds: tuple[Any, Any]


class GeneralProgram(ConvexProblem):
    """min cᵀx + ½xᵀQx subject to Ax = b, the bounds, and h − Gx in a product of cones.

    Attributes:
        inequalities: (G, h), with the orthant's rows first.
        equalities: (A, b).
        curved: The cones of the remaining rows.
        is_zero: Whether eps is 0, or None if that is not known.
    """

    c: Vector
    inequalities: tuple[Float[Array, "m n"], Float[Array, " m"]]
    equalities: tuple[Float[Array, "l n"], Float[Array, " l"]]
    quadratic: Quadratic
    bounds: tuple[Vector | None, Vector | None]
    options: Options
    curved: tuple[Group, ...] = eqx.field(static=True)
    is_zero: bool | None = eqx.field(static=True)

    @property
    def is_exact(self) -> bool | None:
        """If eps is 0."""
        return self.is_zero

    @property
    def is_flat(self) -> np.ndarray:
        """Which inequalities are not curved."""
        _, h = self.inequalities
        return np.arange(len(h)) < len(h) - sum(group.rows for group in self.curved)

    def settings(self) -> Settings:
        """From its options, with polishing."""
        return self.options.settings(polishes=True)

    def program(self, ridge: Scalar) -> QuadraticProgram:
        """With a dense matrix."""
        quadratic = checks.with_ridge(self.quadratic, ridge)
        method = method_for(len(self.c), self.c.dtype)
        return inequality_form(
            self.c, quadratic, self.inequalities, self.equalities, self.bounds, self.curved, method
        )

    def fault(self) -> Int32[Array, ""]:
        """h may be infinite in the orthant's rows."""
        G, h = self.inequalities
        limits = self.program(self.eps).limits
        data = self.c, self.equalities, G, jnp.where(jnp.isinf(h) & self.is_flat, 0, h)
        bounds = limits.of_columns(limits.lower), limits.of_columns(limits.upper)
        found = checks.data_fault(data, self.quadratic, bounds)
        return jnp.where(self.options.is_valid(), found, Cause.OPTIONS)

    def ranks(self) -> list[int]:
        """The rank of each leaf in one problem of a batch, in the order of the fields."""
        ranks = [0, 0, 1]  # eps, mu and c
        for matrix, _ in (self.inequalities, self.equalities):
            ranks += [*checks.matrix_ranks(matrix), 1]
        ranks += checks.matrix_ranks(self.quadratic)
        ranks += [1] * len(jax.tree.leaves(self.bounds))
        return ranks + self.options.ranks()
