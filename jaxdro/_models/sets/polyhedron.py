"""The bounded polyhedron. By the duality of linear programs, its support function is

σ(d) = min hᵀλ + bᵀν        subject to Gᵀλ + Aᵀν = d and λ ≥ 0
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxdro._core.arrays import Vector, join
from jaxdro._core.checks import (
    FINITE,
    Numbers,
    Parameter,
    Range,
    concrete,
    parameter,
    require_single,
)
from jaxdro._layers.modelling.model import ConicModel
from jaxdro._layers.program_data import all_finite, checked_rows
from jaxdro._layers.support import Description
from jaxdro._models.region import Region
from jaxdro._numerics.polyhedra import conflicting_rows, unbounded_direction

_FINITE_OR_INF = Range("finite or inf", lambda x: x > -np.inf)


class Polyhedron(Region):
    """The xi with G·xi ≤ h and A·xi = b. It must be bounded, and not empty.

    An entry of h may be inf. The nominal point is the analytic centre.

    >>> triangle = jd.Polyhedron([[-1, 0], [0, -1], [1, 1]], [0, 0, 1])
    >>> print(triangle.nominal().round(3))
    [0.333 0.333]
    """

    G: Parameter
    h: Parameter
    A: Parameter
    b: Parameter

    def __init__(
        self, G: Numbers, h: Numbers, *, A: Numbers | None = None, b: Numbers | None = None
    ) -> None:
        matrix = parameter("G", G)
        if matrix.ndim != 2 or matrix.shape[1] == 0:
            raise ValueError(f"`G` has shape {matrix.shape}, expected (rows, p).")
        size = matrix.shape[1]
        G, h = checked_rows("Gh", G, h, size, "xi")
        A, b = checked_rows("Ab", A, b, size, "xi")
        self.G = parameter("G", G, FINITE)
        self.h = parameter("h", h, _FINITE_OR_INF)
        self.A = parameter("A", A, FINITE)
        self.b = parameter("b", b, FINITE)
        self._require_single()
        self._require_bounded_and_not_empty()

    def _require_single(self) -> None:
        require_single(G=(self.G, 2), h=(self.h, 1), A=(self.A, 2), b=(self.b, 1))

    def _require_bounded_and_not_empty(self) -> None:
        G, h, A, b = map(concrete, (self.G, self.h, self.A, self.b))
        if G is None or A is None:
            return
        kept = np.flatnonzero(np.ones(len(G)) if h is None else h < np.inf)
        normals = np.vstack([G[kept], A, -A])
        if h is not None and b is not None:
            eps = max(float(jnp.finfo(x.dtype).eps) for x in (G, h, A, b))
            rows, _ = conflicting_rows(normals, np.concatenate([h[kept], b, -b]), eps)
            names = [f"G[{i}]" for i in kept] + [f"A[{i}]" for i in range(len(A))] * 2
            if rows.size:
                listed = ", ".join(dict.fromkeys(names[row] for row in rows))
                raise ValueError(f"The polyhedron is empty: no xi meets the rows {listed:.200}.")
        ray = unbounded_direction(normals)
        if ray is not None:
            shown = np.array2string(ray.round(3) + 0, threshold=20)
            raise ValueError(
                f"The polyhedron is unbounded: xi can go on for ever along {shown}. Add rows that "
                "bound it, even if it is to be intersected with another region."
            )

    def example(self) -> Array:
        """Zeros."""
        return jnp.zeros(self.G.shape[1], jnp.result_type(self.G))

    def is_valid(self) -> Bool[Array, ""]:
        """Whether the numbers are in range. A solve finds out if the set is empty or unbounded."""
        self._require_single()
        return all_finite((self.G, self.A, self.b)) & jnp.all(self.h > -jnp.inf)

    def contains(self, xi: Vector, slack: float) -> Bool[Array, ""]:
        """Row by row."""
        rows = join(self.G, self.A, -self.A, axis=0)
        limits = join(self.h, self.b, -self.b)
        return jnp.all(rows @ xi - slack * jnp.abs(rows) @ jnp.abs(xi) <= limits)

    def hold_support(
        self, model: ConicModel, directions: Array, bounds: Array, origin: Array
    ) -> None:
        """λᵀ(h − G·origin) + νᵀ(b − A·origin) ≤ bound, for some λ ≥ 0 and ν with Gᵀλ + Aᵀν = d."""
        G, h = self.describe().inequalities
        ineq_multipliers = model.variable(*directions.shape[:-1], len(h), lower=0.0)
        eq_multipliers = model.variable(*directions.shape[:-1], len(self.b))
        model.zero(ineq_multipliers @ G + eq_multipliers @ self.A - directions)
        reach = jnp.sum(ineq_multipliers * (h - origin @ G.T), -1)
        reach += jnp.sum(eq_multipliers * (self.b - origin @ self.A.T), -1)
        model.at_most_zero(reach - bounds)

    def describe(self) -> Description:
        """In xi itself. A row whose h is inf becomes 0 ≤ 1."""
        zeros = self.example()
        idle = self.h == jnp.inf
        G = jnp.where(idle[:, None], 0, self.G)
        h = jnp.where(idle, 1, self.h)
        return Description(
            zeros, jnp.diag(zeros + 1), inequalities=(G, h), equalities=(self.A, self.b)
        )
