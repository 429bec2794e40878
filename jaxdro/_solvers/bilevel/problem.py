"""The min-max problem, and its derivatives at one point. Function 0 is the objective.

Each function f is raised to the concave H = f + curvature·bump, and has its own point w and
multipliers λ for the set's limits B(w) ≤ 0. Its Lagrangian is L = H − λᵀB.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxdro._core.arrays import Vector
from jaxdro._models.regions import Region
from jaxdro._solvers.statement import FlatProblem


class Unknowns(NamedTuple):
    """x, each function's w, λ and multiplier χ (1 for the objective), and ν for h = 0."""

    x: Vector
    w: Float[Array, "k p"]
    lower: Float[Array, "k limits"]
    upper: Float[Array, " k"]
    eq: Float[Array, " l"]


class Expansion(NamedTuple):
    """Values, and first and second derivatives, at one point.

    Attributes:
        raised: H.
        added: H − f.
        bend: The Hessian in w of H.
        limit_bend: That of λᵀB.
        upper_hessian: That in x of Σ χ·H + νᵀh, if it is computed.
    """

    raised: Float[Array, " k"]
    added: Float[Array, " k"]
    by_x: Float[Array, "k n"]
    by_w: Float[Array, "k p"]
    mixed: Float[Array, "k p n"]
    bend: Float[Array, "k p p"]
    limits: Float[Array, "k limits"]
    normals: Float[Array, "k limits p"]
    limit_bend: Float[Array, "k p p"]
    equalities: Float[Array, " l"]
    eq_jacobian: Float[Array, "l n"]
    upper_hessian: Float[Array, "n n"] | None

    def is_finite(self) -> Bool[Array, ""]:
        """Whether all of it is."""
        return jnp.all(
            jnp.isfinite(jnp.concatenate([part.ravel() for part in jax.tree.leaves(self)]))
        )

    def lagrangians(self, at: Unknowns) -> Float[Array, " k"]:
        """L."""
        return self.raised - jnp.sum(at.lower * self.limits, 1)

    def lower_forces(self, at: Unknowns) -> Float[Array, "k p"]:
        """The gradient of L in w."""
        return self.by_w - jnp.einsum("kb,kbp->kp", at.lower, self.normals)

    def upper_force(self, at: Unknowns) -> Vector:
        """The gradient in x of Σ χ·H + νᵀh."""
        return at.upper @ self.by_x + at.eq @ self.eq_jacobian


class MinMax(NamedTuple):
    """The problem. `curvature` gives each function's bound at x."""

    flat: FlatProblem
    region: Region
    curvature: Callable[[Vector], Float[Array, " k"]]
    exact: bool

    def expand(self, at: Unknowns) -> Expansion:
        """Evaluate everything. Only second derivatives are taken."""
        flat, region = self.flat, self.region

        def derivatives(function: Callable, index: Array, w: Array) -> tuple:
            def raised(x: Vector, w: Array) -> tuple[Array, Array]:
                added = self.curvature(x)[index] * region.bump(w)
                return function(x, region.point(w)) + added, added

            def slopes(x: Vector, w: Array) -> tuple:
                values, gradients = jax.value_and_grad(raised, (0, 1), has_aux=True)(x, w)
                return gradients, (*values, *gradients)

            if not self.exact:
                (mixed, bend), first = jax.jacfwd(slopes, 1, has_aux=True)(at.x, w)
                return *first, mixed.T, bend
            both = jnp.append(at.x, w)
            (top, bottom), first = jax.jacfwd(
                lambda v: slopes(*jnp.split(v, [len(at.x)])), has_aux=True
            )(both)
            return *first, *jnp.split(bottom, [len(at.x)], 1), top[:, : len(at.x)]

        parts = list(flat.for_each(derivatives, jnp.arange(len(at.w)), at.w))
        hessian = None
        if self.exact:
            hessian = jnp.tensordot(at.upper, parts.pop(), 1)
            hessian += jax.hessian(lambda x: at.eq @ flat.equalities(x))(at.x)
        limit_bend = jax.vmap(jax.hessian(lambda w, lower: lower @ region.limits(w)))(
            at.w, at.lower
        )
        limits = (
            jax.vmap(region.limits)(at.w),
            jax.vmap(jax.jacrev(region.limits))(at.w),
            limit_bend,
        )
        equalities = flat.equalities(at.x), jax.jacrev(flat.equalities)(at.x)
        return Expansion._make([*parts, *limits, *equalities, hessian])
