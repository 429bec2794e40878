"""The support function of a set whose inequalities are conic.

If the set is the steps of those z with h − G·z in a cone K, then by duality the greatest
directionᵀstep is the least hᵀy with Gᵀy = (direction, 0) and y in K.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxdro._core.arrays import Vector, pad_last
from jaxdro._layers.modelling.model import ConicModel, Inputs
from jaxdro._models.conic.expressions import Expressions
from jaxdro._models.conic.pattern import Pattern
from jaxdro._models.conic.subject import Subject


def hold_conic_support(
    model: ConicModel, subject: Subject, pattern: Pattern, directions: Array, bounds: Array
) -> None:
    """The greatest directionᵀstep, where the subject is at most 0, is at most its bound."""
    expressions = Expressions(subject, pattern, model.dtype)
    model.assume(expressions.fits())

    def described(z: Vector | None) -> ConicModel:
        own = ConicModel(model.dtype, None if z is None else Inputs(z, z[:0], z[:0]))
        unknowns = expressions.variables(own, own.variable(subject.size))
        limits = jnp.zeros(len(pattern.results), model.dtype)
        expressions.constrain(own, unknowns, expressions.table(unknowns), limits)
        return own

    outline = described(None).outline()
    origin = jnp.zeros(outline.variables, model.dtype)
    # The model's rows are G·z − h.
    h = -described(origin).terms().rows
    G = jax.jacfwd(lambda z: described(z).terms().rows)(origin)

    # The orthant and the second-order cones are their own duals.
    batch = directions.shape[:-1]
    parts = [model.variable(*batch, outline.inequalities, lower=0.0)]
    for group in outline.curved:
        y = model.variable(*batch, group.copies, group.cone.rows)
        model.norm_at_most(y[..., 1:], y[..., 0], 2)
        parts.append(y.reshape(*batch, group.rows))
    y = jnp.concatenate(parts, -1)
    model.zero(y @ G - pad_last(directions, outline.variables - subject.size))
    model.at_most_zero(y @ h - bounds)
