"""The symmetric indefinite systems of constrained optimization, scaled and regularised.

[ H   Eᵀ   Jᵀ ]
[ E  −e    0  ]        with diagonal e ≥ 0 and d > 0
[ J   0   −d  ]
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32

from jaxdro._core import lapack
from jaxdro._core.arrays import join
from jaxdro._numerics.control import fori_loop

# Eliminating the inequalities loses digits when some d are tiny, so it is done only when they
# would otherwise dominate the cost.
_MOST_INEQUALITIES_KEPT = 300
# They do not dominate while there are at most so many for each variable, either.
_KEPT_PER_VARIABLE = 4
# Each sweep of Ruiz's equilibration halves the exponents that are left.
_RUIZ_SWEEPS = 4


class SaddleFactors(NamedTuple):
    """The inequalities' blocks, and the LU factors of the equilibrated system."""

    inequalities: Float[Array, "m n"]
    d: Float[Array, " m"]
    scale: Float[Array, " size"]
    lu: tuple[Float[Array, "size size"], Int32[Array, " size"]]

    def solve(self, top: Array, middle: Array, bottom: Array) -> tuple[Array, ...]:
        """Solve for the three blocks of a right-hand side."""
        are_kept = len(self.scale) > len(top) + len(middle)
        if are_kept:
            rhs = join(top, middle, bottom)
        else:
            rhs = join(top + (bottom / self.d) @ self.inequalities, middle)
        solution = self.scale * lapack.solve_lu(self.lu, self.scale * rhs)
        x, y, z = jnp.split(solution, [len(top), len(top) + len(middle)])
        if not are_kept:
            z = (self.inequalities @ x - bottom) / self.d
        return x, y, z


def kept_inequalities(variables: int, inequalities: int) -> int:
    """How many stay in the system: all, or none."""
    most = max(_MOST_INEQUALITIES_KEPT, _KEPT_PER_VARIABLE * variables)
    return inequalities if inequalities <= most else 0


def factor_saddle(
    hessian: Float[Array, "n n"],
    equalities: Float[Array, "l n"],
    e: Float[Array, " l"],
    inequalities: Float[Array, "m n"],
    d: Float[Array, " m"],
) -> SaddleFactors:
    """Equilibrate the system, and factor it."""
    corner = hessian
    border = equalities
    diagonal = e
    if kept_inequalities(len(hessian), len(d)) == len(d):
        border = join(equalities, inequalities, axis=0)
        diagonal = join(e, d)
    else:
        # The last block row gives z = (J·x − bottom)/d, which leaves H + Jᵀ·d⁻¹·J.
        corner = hessian + (inequalities.T / d) @ inequalities
    matrix = join(join(corner, border.T), join(border, -jnp.diag(diagonal)), axis=0)

    def sweep(_: Array, scale: Array) -> Array:
        """Divide each row and its column by the root of their greatest entry."""
        sizes = scale * jnp.max(jnp.abs(matrix) * scale, 1)
        return scale * lax.rsqrt(jnp.where(sizes > 0, sizes, 1))

    scale = fori_loop(0, _RUIZ_SWEEPS, sweep, jnp.ones(len(matrix), matrix.dtype))
    lu, order = lapack.lu(matrix * scale[:, None] * scale)
    # An exactly singular system gets a very long step instead of NaN.
    lu += jnp.diag(jnp.where(jnp.diag(lu) == 0, jnp.finfo(lu.dtype).eps, 0))
    return SaddleFactors(inequalities=inequalities, d=d, scale=scale, lu=(lu, order))
