"""The model on a face: the steps that keep some rows and bounds as equalities.

With the normals A of the active rows, over the variables that are not at a bound, the face is the
null space of A. Its projector is P = I − A⁺A, and the reduced Hessian is PHP. The shapes stay fixed
whatever is active, since masks and projectors stand in for a basis of that null space.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Int8

from jaxdro._core import lapack
from jaxdro._core.arrays import Vector, largest, positive_or
from jaxdro._core.precision import FEW_ROUNDINGS
from jaxdro._smooth.model import Mask, Model
from jaxdro._smooth.problem import Matrix, Rows

RANK_POWER = 0.62
"""Normals count as dependent if they are so to this power of the machine epsilon."""

# Eigenvalues along the face are at most half of those across it. This share lies midway.
_ALONG = 0.75


class ActiveSet(NamedTuple):
    """What is held as an equality.

    Attributes:
        sides: −1 for a variable at its lower bound, 1 at its upper, and 0 if it is free.
        lead: The piece that serves as the objective. Other active pieces are held equal to it.
    """

    rows: Mask
    sides: Int8[Array, " n"]
    lead: Int[Array, ""]

    def differs_from(self, other: "ActiveSet") -> Bool[Array, ""]:
        """Whether other rows or bounds are held."""
        return jnp.any(self.rows != other.rows) | jnp.any(self.sides != other.sides)


class Face(NamedTuple):
    """A face, and the eigenvectors of the Hessian along it.

    Attributes:
        inverse: The pseudo-inverse of the held rows' normals, over the free variables.
        projector: That onto the face.
        directions: The eigenvectors v of PHP in the face, as columns. The other columns are 0.
        curvatures: vᵀHv for each.
        terms: |v|ᵀ|H||v|, the size of the terms of each curvature.
    """

    active: ActiveSet
    inverse: Float[Array, "n rows"]
    projector: Matrix
    directions: Matrix
    curvatures: Vector
    terms: Vector

    @property
    def curvature_errors(self) -> Vector:
        """The rounding error of each curvature."""
        return FEW_ROUNDINGS * jnp.finfo(self.terms.dtype).eps * self.terms

    def balance(self, model: Model, multipliers: Rows, lagrangian_slope: Vector) -> Rows:
        """The nearest multipliers under which the slope of the Lagrangian lies in the face.

        This is the least-squares estimate λ − A⁺ᵀ∇L. The lead gets what other pieces leave of 1.
        """
        multipliers = multipliers - lagrangian_slope @ self.inverse
        rest = jnp.sum(multipliers, where=model.pieces) - multipliers[self.active.lead]
        return multipliers.at[self.active.lead].set(1 - rest)


@jax.jit
def face_of(model: Model, active: ActiveSet) -> Face:
    """By a singular value and an eigenvalue decomposition."""
    assert model.hessian is not None
    free = active.sides == 0
    dtype = model.values.dtype
    projector = jnp.diag(free.astype(dtype))
    inverse = jnp.zeros_like(model.slopes.T)
    if len(model.values) > 1:
        # Rows are scaled before the rank is decided. A piece's normal is a difference of slopes.
        # It is scaled by the greater, so that a difference that is only rounding stays small.
        lengths = jnp.max(jnp.abs(model.slopes) * free, 1)
        lengths = positive_or(jnp.maximum(lengths, model.pieces * lengths[active.lead]), 1)
        row_scaling = active.rows / lengths
        _, normals = model.relative_to(active.lead)
        normals = normals * free * row_scaling[:, None]

        # A = UΣVᵀ gives A⁺ = VΣ⁻¹Uᵀ and P = I − VVᵀ, over the singular values that count.
        left, singular_values, right = lapack.svd(jnp.nan_to_num(normals))
        kept = singular_values > float(jnp.finfo(dtype).eps) ** RANK_POWER
        right = right * kept[:, None] * free
        inverse = (right.T / jnp.where(kept, singular_values, 1)) @ left.T * row_scaling
        projector -= right.T @ right

    # In PHP + σ·(I − P), directions across the face have the eigenvalue σ. That is twice
    # Gershgorin's bound on those along it, so the two kinds of eigenvector do not mix.
    reduced = projector @ model.hessian @ projector
    shift = 2 * positive_or(largest(jnp.sum(jnp.abs(reduced), 1)), 1)
    across = shift * (jnp.eye(len(free), dtype=dtype) - projector)
    eigenvalues, vectors = lapack.eigh(jnp.nan_to_num(reduced + across))
    directions = projector @ vectors * (eigenvalues < _ALONG * shift)
    magnitudes = jnp.abs(directions)
    return Face(
        active=active,
        inverse=inverse,
        projector=projector,
        directions=directions,
        curvatures=jnp.sum(directions * (model.hessian @ directions), 0),
        terms=jnp.sum(magnitudes * (jnp.abs(model.hessian) @ magnitudes), 0),
    )
