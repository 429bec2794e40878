"""The merit function, by which steps are compared: Fletcher's ℓ1 penalty function.

    φ(x) = f(x) + Σ μᵢ·violationᵢ(x)

Its local minima are those of the problem if each penalty μᵢ exceeds the multiplier |λᵢ|.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxdro._core.arrays import Scalar
from jaxdro._smooth.model import Units
from jaxdro._smooth.problem import ByFunction, Problem, Rows

# Powell's rule: a penalty is this many times its multiplier, and falls slowly. The least is a share
# of the objective's unit, so that no constraint is ignored.
_PENALTY_FACTOR = 1.5
_LEAST_PENALTY = 0.02


class Merit(NamedTuple):
    """While `restoring`, it is the worst violation alone."""

    units: Units
    restoring: Bool[Array, ""]
    penalties: ByFunction

    def of(self, problem: Problem, values: Rows) -> Scalar:
        """Its value, given those of the rows."""
        violations = problem.violations(values)
        penalised = problem.objective(values) + self.penalties @ violations
        return jnp.where(self.restoring, jnp.max(violations / self.units.functions), penalised)

    def following(self, units: Units, restoring: Array, multipliers: ByFunction) -> "Merit":
        """That of the next step, which has multipliers of this size.

        μ ← max(needed, √(needed·μ)), where needed = factor·|λ| + least.
        """
        least = _LEAST_PENALTY * units.functions[0] / units.functions
        needed = jnp.where(restoring, 0, _PENALTY_FACTOR * multipliers + least)
        kept = jnp.sqrt(needed) * jnp.sqrt(self.penalties)
        return Merit(units, restoring, jnp.maximum(needed, kept))
