"""The statement that the method and the check share.

    min f(x)   subject to   c(x) ≤ 0,   h(x) = 0,   lower ≤ x ≤ upper

f and each entry of c are the greatest of the same number of smooth *pieces*. The *rows* are the
pieces of f, those of each entry of c, and then h. Both know the functions only by `Evaluation`s.

With rows r and multipliers λ, the Lagrangian is λᵀr(x), and the λ of f's pieces sum to 1. The
*functions* are numbered f, c, h, so entry 0 of a `ByFunction` is the objective's.

So a multiplier is above 0 at an upper limit. In `_convex/` the sign is the opposite.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxdro._core.arrays import Scalar, Vector, join

Rows = Float[Array, " rows"]
ByFunction = Float[Array, " functions"]
Matrix = Float[Array, "n n"]


class Evaluation(NamedTuple):
    """The rows and their derivatives at a point, for given multipliers.

    Attributes:
        multipliers: Those that it was made with.
        lagrangian_slope: The gradient of the Lagrangian, over the pieces that the multipliers were
            meant for.
        hessian: That of the Lagrangian. With a quasi-Newton model, the part that is known, if any.
        scales: A change in each function that matters beside its value, or 0.
        errors: How far each function may lie from the one that it stands in for.
    """

    values: Rows
    gradients: Float[Array, "rows n"]
    multipliers: Rows
    lagrangian_slope: Vector
    hessian: Matrix | None
    scales: ByFunction
    errors: ByFunction

    def is_finite(self) -> Bool[Array, ""]:
        """Whether all of it is, but for the Hessian."""
        parts = jax.tree.leaves(self._replace(hessian=None))
        return jnp.all(jnp.isfinite(join(*(part.ravel() for part in parts))))


class Problem(eqx.Module):
    """All but the functions. `counts` are the sizes of c and h. `exact` speaks of the Hessian."""

    x0: Vector
    bounds: tuple[Vector, Vector] | None
    counts: tuple[int, int] = eqx.field(static=True)
    pieces: int = eqx.field(static=True, default=1)
    exact: bool = eqx.field(static=True, default=True)

    @property
    def inequality_count(self) -> int:
        """The size of c."""
        return self.counts[0]

    @property
    def equality_count(self) -> int:
        """The size of h."""
        return self.counts[1]

    @property
    def is_constrained(self) -> bool:
        """Whether there is more than one row, or any bound."""
        return len(self.owners) > 1 or self.bounds is not None

    @property
    def owners(self) -> np.ndarray:
        """Each row's function."""
        piecewise = 1 + self.inequality_count
        of_pieces = np.arange(piecewise).repeat(self.pieces)
        return np.append(of_pieces, piecewise + np.arange(self.equality_count))

    @property
    def limits(self) -> tuple[Vector, Vector]:
        """The bounds, which may be infinite."""
        none = jnp.full_like(self.x0, jnp.inf)
        return (-none, none) if self.bounds is None else self.bounds

    @property
    def guessed_sizes(self) -> Vector:
        """|x0|. An entry that starts at 0 gets the greatest size, or 1 if all do."""
        sizes = jnp.abs(self.clip(self.x0))
        fallback = jnp.where(jnp.any(sizes > 0), jnp.max(sizes), 1)
        return jnp.where(sizes > 0, sizes, fallback)

    def objective(self, values: Rows) -> Scalar:
        """f, given the values of the rows."""
        return jnp.max(values[: self.pieces])

    def knows_hessian(self, at: Evaluation) -> Bool[Array, ""]:
        """Whether the evaluation has the true one. Finite values may have none, as |x|^1.5 at 0."""
        if not self.exact or at.hessian is None:
            return jnp.bool(False)
        return jnp.all(jnp.isfinite(at.hessian))

    def hessian_or(self, at: Evaluation, stand_in: Matrix) -> Matrix:
        """The evaluation's if that is the true one. Else the stand-in, plus any known part."""
        if at.hessian is None:
            return stand_in
        known = jnp.where(jnp.all(jnp.isfinite(at.hessian)), at.hessian, 0)
        return known + jnp.where(self.knows_hessian(at), 0, stand_in)

    def weights(self, multipliers: Rows) -> ByFunction:
        """The size of each function's multipliers."""
        return self.by_function(jnp.abs(multipliers), jnp.sum)

    def drops_objective(self, multipliers: Rows) -> Bool[Array, ""]:
        """Whether they weigh the violations alone."""
        return ~jnp.any(multipliers[: self.pieces] != 0) & any(self.counts)

    def clip(self, x: Vector) -> Vector:
        """The nearest point within the bounds."""
        return x if self.bounds is None else jnp.clip(x, *self.bounds)

    def by_function(self, rows: Array, reduce: Callable[..., Array] = jnp.max) -> Array:
        """Reduce the leading axis over each function's pieces."""
        if self.pieces == 1:
            return rows
        end = (1 + self.inequality_count) * self.pieces
        grouped = rows[:end].reshape(-1, self.pieces, *rows.shape[1:])
        return join(reduce(grouped, axis=1), rows[end:], axis=0)

    def from_top(self, values: Rows, others: Rows) -> Rows:
        """With the objective measured from that in `others`, so that small changes keep digits."""
        return values.at[: self.pieces].add(-self.objective(others))

    def violations(self, values: Rows) -> ByFunction:
        """0 for f, max(c, 0) for an inequality, and |h| for an equality."""
        worst = self.by_function(values)
        index = np.arange(1 + sum(self.counts))
        excess = jnp.where(index > self.inequality_count, jnp.abs(worst), jnp.maximum(worst, 0))
        return jnp.where(index > 0, excess, 0)


def differentiate(
    functions: Callable[[Vector], tuple[Array, PyTree]], x: Vector, multipliers: Rows, exact: bool
) -> tuple[Evaluation, PyTree]:
    """Trace x -> (rows, anything) once. The scales and errors are left at 0."""

    def first_order(x: Vector) -> tuple[Vector, tuple[Evaluation, PyTree]]:
        values, pullback, extra = jax.vjp(functions, x, has_aux=True)
        (lagrangian_slope,) = pullback(multipliers)
        zeros = jnp.zeros_like(values)
        gradients = lagrangian_slope[None]  # A lone row has the multiplier 1.
        if len(values) > 1:
            (gradients,) = jax.vmap(pullback)(jnp.eye(len(values), dtype=x.dtype))
        evaluation = Evaluation(
            values=values,
            gradients=gradients,
            multipliers=multipliers,
            lagrangian_slope=lagrangian_slope,
            hessian=None,
            scales=zeros,
            errors=zeros,
        )
        return lagrangian_slope, (evaluation, extra)

    if not exact:
        _, evaluated = first_order(x)
        return evaluated
    hessian, (evaluation, extra) = jax.jacfwd(first_order, has_aux=True)(x)
    return evaluation._replace(hessian=(hessian + hessian.T) / 2), extra
