"""The quadratic model at a point, in units that follow the problem's own.

For a step d, with the rows' values rᵢ and slopes aᵢ and the Lagrangian's Hessian H, it is

    min  max over the pieces of (rᵢ + aᵢᵀd)  +  ½·dᵀHd
    subject to   rᵢ + aᵢᵀd ≤ 0 for the inequalities,   = 0 for the equalities,   lower ≤ d ≤ upper

Steps are measured in each variable's *typical size* (Dennis and Schnabel's typx), and each function
in what such a step changes. While *restoring* feasibility, the objective is dropped and the worst
violation takes its place: the pieces are then 0, c, −h and h, and only the bounds constrain d.

The *terms* of a sum are the magnitudes of what is added up. Its rounding error grows with them.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxdro._core.arrays import Scalar, Vector, largest, positive_or
from jaxdro._core.precision import ROUNDINGS
from jaxdro._smooth.problem import ByFunction, Evaluation, Matrix, Problem, Rows

Mask = Bool[Array, " rows"]

# What a value usually loses, in machine epsilons of its terms. A rise this small is overlooked.
_VALUE_ROUNDINGS = 2


class Units(NamedTuple):
    """Those of the variables and of the functions."""

    typical_x: Vector
    functions: ByFunction

    def of_objective(self, restoring: Bool[Array, ""]) -> Scalar:
        """That of what is minimised. The worst violation is already a pure number."""
        return jnp.where(restoring, 1, self.functions[0])


class Model(NamedTuple):
    """Each equality has two rows: all are first given negated, and then as they are.

    Attributes:
        pieces: The rows whose greatest is minimised.
        inequalities: Those that must be at most 0.
        equalities: Those that must be 0.
        lower: The step to the lower bounds, and `upper` that to the upper.
        position: |x|, in typical sizes.
        size: The objective's value and its scale, which tolerances are relative to.
        errors: How far each row may lie from the function that it stands in for.
    """

    values: Rows
    slopes: Float[Array, "rows n"]
    hessian: Matrix | None
    pieces: Mask
    inequalities: Mask
    equalities: Mask
    lower: Vector
    upper: Vector
    position: Vector
    size: Scalar
    errors: Rows

    def top_piece(self) -> Int[Array, ""]:
        """The row of the greatest piece."""
        return jnp.argmax(jnp.where(self.pieces, self.values, -jnp.inf))

    def relative_to(self, lead: Int[Array, ""]) -> tuple[Rows, Float[Array, "rows n"]]:
        """The rows as constraints offsets + normals·d ≤ 0, if the piece `lead` is the objective.

        The other pieces must then stay below it: (rᵢ − r_lead) + (aᵢ − a_lead)ᵀd ≤ 0.
        """
        offsets = self.values - jnp.where(self.pieces, self.values[lead], 0)
        normals = self.slopes - jnp.where(self.pieces[:, None], self.slopes[lead], 0)
        return offsets, normals

    def admissible(self, multipliers: Rows) -> Rows:
        """With none below 0 but the equalities', and scaled so that the pieces' sum to 1."""
        multipliers = jnp.where(self.equalities, multipliers, jnp.maximum(multipliers, 0))
        return multipliers / jnp.sum(multipliers, where=self.pieces)

    def variation(self) -> Scalar:
        """The size, but without a constant term that dwarfs what a step can change."""
        if self.hessian is None:
            return self.size
        steepest = largest(self.slopes * self.pieces[:, None])
        return jnp.minimum(self.size, steepest + largest(self.hessian))

    def noise(self) -> Rows:
        """The rounding error of each value: a few ε·(|r| + |a|ᵀ|x|), with the size for a piece."""
        terms = jnp.abs(self.values) + jnp.abs(self.slopes) @ self.position
        return _VALUE_ROUNDINGS * jnp.finfo(terms.dtype).eps * (terms + self.pieces * self.size)


def _size_in_lagrangian(problem: Problem, x: Vector, at: Evaluation, curvature: Vector) -> Vector:
    """How far each variable must move to change the Lagrangian by as much as its terms.

    With the weight wᵢ of each function fᵢ, and the diagonal `curvature` hⱼ of the Hessian or NaN,

        sⱼ = Σ wᵢ·|∂fᵢ/∂xⱼ|
        V = max(w₀·(|f| + scale) + Σ wᵢ·violationᵢ, max sⱼ·|xⱼ|)
        sizeⱼ = min(V/sⱼ, √(V/|hⱼ|))

    It is at most sⱼ/|hⱼ|, over which the slope changes, or the start's size if that is greater.
    """
    weights = problem.weights(at.multipliers)
    slope_terms = weights @ problem.by_function(jnp.abs(at.gradients))
    objective_size = jnp.abs(problem.by_function(at.values)[0]) + at.scales[0]
    value_terms = weights @ problem.violations(at.values).at[0].set(objective_size)
    value_terms = positive_or(jnp.maximum(value_terms, largest(slope_terms * x)), jnp.inf)

    by_slope = value_terms / slope_terms
    by_curvature = jnp.sqrt(value_terms / jnp.abs(curvature))
    size = jnp.fmin(by_slope, by_curvature)
    linear_range = jnp.fmax(problem.guessed_sizes, slope_terms / jnp.abs(curvature))
    # On a ridge the slope says nothing, and the way down must be seen in any units.
    is_on_ridge = (curvature < 0) & (slope_terms == 0)
    return jnp.where(is_on_ridge, size, jnp.minimum(size, linear_range))


def _size_in_constraints(problem: Problem, x: Vector, at: Evaluation) -> Vector:
    """The least move of each variable that outweighs the other terms of some constraint.

    For a constraint's tangent b + Σ aⱼxⱼ, that is max(|b|, max |aₖxₖ|)/|aⱼ|. A lone term aₖxₖ does
    not count, nor does an intercept b that is only rounding.
    """
    slopes = problem.by_function(jnp.abs(at.gradients))
    terms = slopes * jnp.maximum(jnp.abs(x), problem.guessed_sizes)
    has_several = jnp.sum(terms > 0, 1) > 1
    greatest_term = jnp.max(terms, 1) * has_several
    intercepts = problem.by_function(jnp.abs(at.values - at.gradients @ x))
    is_real = intercepts > ROUNDINGS * jnp.finfo(x.dtype).eps * (slopes @ jnp.abs(x))
    sizes = positive_or(jnp.maximum(greatest_term, is_real * intercepts), jnp.inf)
    return jnp.min(sizes[1:, None] / slopes[1:], 0)


def _typical_x(problem: Problem, x: Vector, at: Evaluation, curvature: Vector) -> Vector:
    """|x|, or if that is small, how far a variable must move to count as the rest do.

    Little effect on the Lagrangian is no reason to outgrow a constraint's terms, or the bounds.
    """
    size = _size_in_lagrangian(problem, x, at, curvature)
    if any(problem.counts):
        size = jnp.minimum(size, _size_in_constraints(problem, x, at))
    lower, upper = problem.limits
    size = jnp.minimum(size, positive_or(upper - lower, jnp.inf))
    is_usable = (size > 0) & (size < jnp.inf)
    return jnp.maximum(jnp.abs(x), jnp.where(is_usable, size, problem.guessed_sizes))


def units_at(problem: Problem, at: Evaluation, typical_x: Vector, curvature: Vector) -> Units:
    """Each function's value, or the most that a step of one typical size changes it."""
    values = jnp.abs(problem.by_function(at.values)).at[0].add(at.scales[0])
    changes = problem.by_function(jnp.max(jnp.abs(at.gradients) * typical_x, 1))
    sizes = jnp.maximum(values, changes)
    # An objective with neither a value nor a slope is measured by its curvature.
    second_order_change = largest(curvature * typical_x * typical_x)
    sizes = sizes.at[0].set(positive_or(sizes[0], second_order_change))
    return Units(typical_x, positive_or(sizes, 1))


def natural_units(problem: Problem, x: Vector, at: Evaluation, curvature: Vector) -> Units:
    """Those of this point alone. A quasi-Newton `curvature` that is all 0 is not yet known."""
    is_known = problem.knows_hessian(at) | jnp.any(curvature != 0)
    typical_x = _typical_x(problem, x, at, jnp.where(is_known, curvature, jnp.nan))
    return units_at(problem, at, typical_x, curvature)


def _mirrored(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """For each row of the model, that of the problem and its sign."""
    count = len(problem.owners)
    equalities = problem.equality_count
    rows = np.append(np.arange(count), np.arange(count - equalities, count))
    # The pieces of f and c, then −h, then h.
    signs = np.repeat(np.array([1, -1, 1], np.int8), [count - equalities, equalities, equalities])
    return rows, signs


def build_model(
    problem: Problem,
    x: Vector,
    at: Evaluation,
    hessian: Matrix | None,
    units: Units,
    restoring: Bool[Array, ""],
) -> Model:
    """While restoring, the objective's first row is a piece that is 0.

    The `hessian` is dropped if the evaluation was made for the other of the two purposes.
    """
    typical_x = units.typical_x
    unit = units.of_objective(restoring)
    if hessian is not None:
        hessian *= problem.drops_objective(at.multipliers) == restoring
        hessian = hessian * (typical_x / unit) * typical_x[:, None]

    rows, signs = _mirrored(problem)
    owners = problem.owners[rows]
    index = np.arange(len(rows))
    factors = jnp.where(restoring & (owners == 0), 0, signs / units.functions[owners])
    values = at.values[rows] * factors
    objective_size = (jnp.abs(problem.objective(at.values)) + at.scales[0]) / unit
    lower, upper = problem.limits
    return Model(
        values=values,
        slopes=at.gradients[rows] * typical_x * factors[:, None],
        hessian=hessian,
        pieces=jnp.where(restoring, (index == 0) | (owners > 0), owners == 0),
        inequalities=~restoring & (owners > 0) & (owners <= problem.inequality_count),
        equalities=~restoring & (index >= len(problem.owners)),
        lower=(lower - x) / typical_x,
        upper=(upper - x) / typical_x,
        position=jnp.abs(x) / typical_x,
        size=jnp.where(restoring, jnp.max(values), objective_size),
        errors=at.errors[owners] * jnp.abs(factors),
    )


def scaled(problem: Problem, multipliers: Rows, units: Units, restoring: Array) -> Rows:
    """The problem's multipliers as those of the model's rows: λᵢ·unitᵢ/unit₀."""
    rows, signs = _mirrored(problem)
    own = multipliers * units.functions[problem.owners]
    own = signs * own[rows] / units.of_objective(restoring)
    # An equality uses its last row, and while restoring whichever of its two is violated.
    is_last = np.arange(len(rows)) >= len(problem.owners)
    is_in_use = (signs > 0) | restoring
    return jnp.where(is_last & ~restoring, own, jnp.maximum(own, 0) * is_in_use)


def unscaled(problem: Problem, multipliers: Rows, units: Units, restoring: Array) -> Rows:
    """The model's multipliers as those of the problem's rows. Restoring leaves f's at 0."""
    rows, signs = _mirrored(problem)
    owners = problem.owners
    net = jnp.zeros(len(owners), multipliers.dtype).at[rows].add(signs * multipliers)
    objective_unit = jnp.where(restoring, owners > 0, units.functions[0])
    return net * objective_unit / units.functions[owners]
