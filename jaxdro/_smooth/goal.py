"""When a point is good enough: fully, and acceptably once progress has ended.

These are the two *tiers*. The check makes each test in both at once, along an axis of length 2.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxdro._convex.check import accuracy
from jaxdro._core.arrays import Scalar, Vector
from jaxdro._core.precision import ROUNDINGS
from jaxdro._smooth.problem import Problem

Tiers = Float[Array, " 2"]
"""One number for the goal, and one for what is acceptable."""
Passed = Bool[Array, " 2"]
FULLY = 0
ACCEPTABLY = 1

# Once progress has ended, a user's function is taken to be good to this power of the epsilon.
_RESOLUTION_POWER = 0.7
# The decrease is of second order in the error of x, so its goal is this power of the residual's.
_DECREASE_POWER = 1.5
# A solution may tend to 0 with its value and all its terms. So this share of the start's size, or
# of 1, counts as a term.
_VANISHED = 1e-7
# Once progress has ended, this share of it counts as a rounding error.
_UNRESOLVED = 1e-12


class Goal(NamedTuple):
    """The tolerances.

    Attributes:
        decrease: What Newton's step may still gain, relative to the objective. It is of second
            order in the error of x.
        residual: The same for what is of first order: violations, slackness and slopes.
        acceptable: The `decrease` that suffices once progress has ended. Beside a smoothed kink it
            must be far below the smoothing, whose curvature hides what lies beyond it.
        gap: A gain in the user's units that is as good, or 0.
        criticality: A norm of the KKT residual in the user's units that is as good, or 0.
    """

    decrease: Scalar
    residual: Scalar
    acceptable: Scalar
    gap: Scalar
    criticality: Scalar

    def decreases(self) -> Tiers:
        """The tolerances of second order."""
        return jnp.stack([self.decrease, jnp.maximum(self.decrease, self.acceptable)])

    def residuals(self) -> Tiers:
        """Those of first order."""
        accept = accuracy(self.residual.dtype).accept
        return jnp.stack([self.residual, jnp.maximum(self.residual, accept)])


def strictest_goal(dtype: jnp.dtype) -> Goal:
    """What rounding allows."""
    own = accuracy(dtype)
    tolerances = [own.target**_DECREASE_POWER, own.target, own.accept, 0, 0]
    decrease, residual, acceptable, gap, criticality = jnp.array(tolerances, dtype)
    return Goal(
        decrease=decrease,
        residual=residual,
        acceptable=acceptable,
        gap=gap,
        criticality=criticality,
    )


def resolution(dtype: jnp.dtype) -> float:
    """The share of its terms that a value may be off by, once progress has ended."""
    return float(jnp.finfo(dtype).eps) ** _RESOLUTION_POWER


def roundings(dtype: jnp.dtype) -> Tiers:
    """The share of its terms that a value may be off by, in each tier."""
    return jnp.array([ROUNDINGS * float(jnp.finfo(dtype).eps), resolution(dtype)], dtype)


def least_sizes(problem: Problem, typical_x: Vector) -> Float[Array, "2 n"]:
    """A floor under |x|, in typical sizes: a share of min(|x0|, 1), in each tier."""
    shares = jnp.array([_VANISHED, _UNRESOLVED / resolution(typical_x.dtype)], typical_x.dtype)
    return jnp.outer(shares, jnp.minimum(problem.guessed_sizes, 1) / typical_x)
