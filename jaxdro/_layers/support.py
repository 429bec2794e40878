"""Linear functions maximised over a convex set that is given by its inequalities."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int32

from jaxdro._convex.program import Program
from jaxdro._convex.quadratic import inequality_form
from jaxdro._convex.scales import Scales
from jaxdro._convex.smooth import smooth_program
from jaxdro._convex.solve import Settings
from jaxdro._core.arrays import Scalar, Vector, join, select
from jaxdro._core.result import ExplainedResult
from jaxdro._core.status import Cause, Status, first_cause, first_status
from jaxdro._layers.central_path import ConvexProblem, Optimum, central_point
from jaxdro._layers.primitive import nan_unless_success
from jaxdro._layers.program_data import all_finite

Rows = tuple[Float[Array, "m r"], Float[Array, " m"]]


class Curved(eqx.Module):
    """limits(u[first : first + size]) ≤ 0. They are a pytree, smooth, convex and finite at 0."""

    limits: Callable[[Vector], Float[Array, " m"]]
    first: int = eqx.field(static=True)
    size: int = eqx.field(static=True)


def unit_ball(u: Vector) -> Float[Array, " 1"]:
    """The limit of ‖u‖ ≤ 1."""
    return (u @ u - 1)[None]


class Description(eqx.Module):
    """xi = center + axes·u, for the u that meet all the constraints.

    Attributes:
        bounds: Each coordinate's interval: finite, or the whole line.
        inequalities: (G, h) of Gu ≤ h, and `equalities` (A, b) of Au = b.
    """

    center: Array
    axes: Float[Array, "p r"]
    bounds: tuple[tuple[float, float], ...] = eqx.field(static=True)
    inequalities: Rows
    equalities: Rows
    curved: tuple[Curved, ...]

    def __init__(
        self,
        center: Array,
        axes: Float[Array, "p r"],
        *,
        bounds: tuple[tuple[float, float], ...] | None = None,
        inequalities: Rows | None = None,
        equalities: Rows | None = None,
        curved: tuple[Curved, ...] = (),
    ) -> None:
        none = jnp.zeros((0, axes.shape[1]), axes.dtype), jnp.zeros(0, axes.dtype)
        self.center = center
        self.axes = axes
        self.curved = curved
        self.bounds = bounds or ((-np.inf, np.inf),) * axes.shape[1]
        self.inequalities = inequalities or none
        self.equalities = equalities or none

    @property
    def sides(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper bounds."""
        lower, upper = np.array(self.bounds, self.axes.dtype).T
        return lower, upper

    def point(self, u: Vector) -> Array:
        """xi."""
        return self.center + (self.axes @ u).reshape(self.center.shape)

    def limits(self, u: Vector) -> Float[Array, " count"]:
        """All but the equalities, as functions that must be at most 0."""
        lower, upper = self.sides
        matrix, h = self.inequalities
        boxed = np.flatnonzero(upper < np.inf)
        curved = (c.limits(u[c.first : c.first + c.size]) for c in self.curved)
        return join(lower[boxed] - u[boxed], u[boxed] - upper[boxed], matrix @ u - h, *curved)

    def count(self) -> int:
        """How many limits there are."""
        return jax.eval_shape(Description.limits, self, self.axes[0]).size


class _Farthest(ConvexProblem):
    """max slopeᵀu − ½·uᵀ·quadratic·u."""

    described: Description
    slope: Vector
    quadratic: Float[Array, "r r"] | None
    exact: bool = eqx.field(static=True)

    @property
    def is_exact(self) -> bool:
        return self.exact

    def settings(self) -> Settings:
        return Settings(polishes=not self.described.curved)

    def functions(self, u: Vector) -> tuple[Scalar, Float[Array, " count"]]:
        curved = 0 if self.quadratic is None else u @ self.quadratic @ u / 2
        return curved - self.slope @ u, self.described.limits(u)

    def program(self, ridge: Scalar) -> Program:
        of = self.described
        if of.curved:
            functions = Partial(_Farthest.functions, self)
            present = jnp.ones(of.count(), bool)
            return smooth_program(functions, present, *of.equalities, jnp.zeros_like(self.slope))
        lower, upper = map(jnp.asarray, of.sides)
        bounds = (lower, upper) if np.isfinite(of.bounds).any() else (None, None)
        return inequality_form(-self.slope, self.quadratic, of.inequalities, of.equalities, bounds)

    def scales(self, program: Program) -> Scales:
        """Members whose centres nearly agree miss the equalities by little, and yet are large."""
        found = super().scales(program)
        matrix, b = self.described.equalities
        if not (self.described.curved and len(b)):
            return found
        centred = eqx.tree_at(lambda p: p.described.equalities, self, (matrix, 0 * b))
        own = super().scales(centred.program(self.eps))
        return select(own.cost > found.cost, own, found)

    def fault(self) -> Int32[Array, ""]:
        data = self.slope, self.described.inequalities, self.described.equalities
        return first_cause((~all_finite(data), Cause.DATA))


@jax.jit
def farthest(
    described: Description, slope: Vector, gap: Scalar | None = None, quadratic: Array | None = None
) -> Optimum:
    """The least ½·uᵀ·quadratic·u − slopeᵀu, or the point of the central path with this `gap`."""
    zero = jnp.zeros((), slope.dtype)
    eps = zero if gap is None else gap / max(described.count(), 1)
    problem = _Farthest(
        eps=eps, mu=zero, described=described, slope=slope, quadratic=quadratic, exact=gap is None
    )
    return central_point(problem)


def analytic_centre(described: Description) -> Vector:
    """The u with the greatest product of slacks. NaN if the set is empty or unbounded."""
    slope = jnp.zeros_like(described.axes[0])
    found = farthest(described, slope, jnp.ones((), slope.dtype))
    return nan_unless_success(found.x, found.success)


class Support(ExplainedResult):
    """The result of `support`.

    Attributes:
        value: The greatest directionᵀxi.
        point: An xi that attains it, which is the gradient of `value` in the direction.
    """

    value: Float[Array, "*batch"]
    point: Float[Array, "..."]


def support_of(described: Description, direction: Vector) -> Support:
    """A set that turns out to be empty or unbounded is invalid input."""
    found = farthest(described, direction @ described.axes)
    cause = first_cause(
        (found.status == Status.INFEASIBLE, Cause.EMPTY),
        (found.status == Status.UNBOUNDED, Cause.UNBOUNDED_REGION),
    )
    status = first_status((cause > 0, Status.INVALID_INPUT), otherwise=found.status)
    value = nan_unless_success(direction @ described.center.ravel() - found.value, cause == 0)
    cause = jnp.where(cause > 0, cause, found.findings.cause)
    point = described.point(found.x)
    return Support(status=status, steps=found.steps, value=value, point=point, _cause=cause)
