"""What the interior-point method needs to know of a convex program.

    min f(y)   subject to   Ay = b,   g(y) + s = 0,   s ≥ 0

The Lagrangian is f − λᵀ(Ay − b) + zᵀg. Every part of a point may be a pytree.
"""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, PyTree

from jaxdro._core.arrays import Scalar
from jaxdro._numerics.saddle_system import SaddleFactors


class Point(NamedTuple):
    """A primal-dual point, or a step: y, λ, s and z."""

    y: PyTree
    eq: PyTree
    slack: PyTree
    dual: PyTree


class Residuals(NamedTuple):
    """What a Newton step sets to zero: the Lagrangian's gradient, b − Ay, and g + s."""

    stationarity: PyTree
    equality: PyTree
    inequality: PyTree


class Assessment(NamedTuple):
    """How near a point is to optimal, and what it proves.

    Attributes:
        primal: The relative size of the primal residuals.
        dual: That of the dual residual.
        value_error: What those residuals can do to the objective.
        value_scale: The size of the objective's terms.
        feasible: Whether y meets the constraints, slacks and penalties aside.
        infeasible: Whether the multipliers prove that no y does.
        unbounded: Whether y lies far along a ray on which the objective falls.
        receding: The same within `Accuracy.near_horizon`, which counts only if the run fails.
        blur: The objective's relative error from rounding and from missed equalities. Neither a
            wide gap nor huge multipliers excuse it.
    """

    primal: Scalar
    dual: Scalar
    value_error: Scalar
    value_scale: Scalar
    feasible: Bool[Array, ""]
    infeasible: Bool[Array, ""]
    unbounded: Bool[Array, ""]
    receding: Bool[Array, ""] | bool = False
    blur: Scalar | float = 0.0


class Local(NamedTuple):
    """A program at one point: its residuals, their assessment, and derivatives for its own use."""

    residuals: Residuals
    assessment: Assessment
    derivatives: PyTree = None


class Accuracy(NamedTuple):
    """Relative tolerances.

    Attributes:
        primal: A primal residual that counts as zero.
        dual: A dual residual or duality gap that does.
        accept_primal: The largest primal residual that is a success once rounding stops progress.
        accept: The same for every other error.
        horizon: How many times its natural size a solution must exceed to count as absent.
    """

    primal: float
    dual: float
    accept_primal: float
    accept: float
    horizon: float

    @property
    def near_horizon(self) -> float:
        """The horizon that is settled for where rounding limits what can be proved."""
        return self.horizon / 100


def accuracy(dtype: DTypeLike) -> Accuracy:
    """The tolerances for a working dtype."""
    if np.dtype(dtype) == np.float64:
        return Accuracy(primal=1e-12, dual=1e-10, accept_primal=1e-7, accept=1e-7, horizon=1e9)
    return Accuracy(primal=4e-6, dual=2e-6, accept_primal=1e-4, accept=2e-4, horizon=1e5)


class Program(eqx.Module):
    """A convex program with its own linear algebra.

    When `relaxed` is set, the program instead minimises the squared violation of its constraints.
    That problem always has a solution, which is feasible or proves that nothing is.
    """

    relaxed: Bool[Array, ""]
    always_feasible: ClassVar[bool] = False

    def relax(self, relaxed: Bool[Array, ""]) -> Self:
        """The same program, relaxed or not."""
        return eqx.tree_at(lambda program: program.relaxed, self, relaxed)

    def horizon(self, dtype: DTypeLike) -> Scalar:
        """`Accuracy.horizon`, or the near one for the relaxed program."""
        return jnp.where(self.relaxed, accuracy(dtype).near_horizon, accuracy(dtype).horizon)

    @property
    def is_linear(self) -> bool:
        """Whether the primal and the dual may take steps of different length."""
        return False

    @property
    def correctors(self) -> int:
        """How many extra solves a step may spend on getting longer."""
        return 0

    def caution(self, local: Local) -> Scalar | float:
        """The least share of the gap that a step must keep, to stay clear of a curved boundary."""
        return 0.0

    def total(self, entries: PyTree) -> Scalar:
        """The sum of one number for each inequality, each with its weight in the barrier."""
        return jnp.sum(jnp.stack([jnp.sum(leaf) for leaf in jax.tree.leaves(entries)]))

    @abc.abstractmethod
    def start(self, target: Scalar) -> Point:
        """A point with positive s and z, whose products are not below `target`."""

    @abc.abstractmethod
    def examine(self, point: Point) -> Local:
        """Evaluate the program at a point."""

    @abc.abstractmethod
    def factor(self, point: Point, local: Local, *, in_loop: bool) -> Any:
        """Factor the regularised Newton system. In the loop, more compile time may be spent."""

    @abc.abstractmethod
    def direction(
        self, point: Point, factors: Any, residuals: Residuals, centring: PyTree, *, refine: bool
    ) -> Point:
        """The Newton step that removes `residuals` and has z·Δs + s·Δz = centring."""

    def advance(
        self, point: Point, local: Local, factors: Any, step: Point, lengths: tuple[Scalar, Scalar]
    ) -> tuple[Point, Scalar]:
        """Move by the primal and dual lengths, or less far, and return the primal one taken."""
        return move(point, step, *lengths), lengths[0]


class SaddleProgram(Program):
    """A program whose Newton system in Δy, Δλ and Δz is factored whole."""

    def direction(
        self,
        point: Point,
        factors: SaddleFactors,
        residuals: Residuals,
        centring: Array,
        *,
        refine: bool,
    ) -> Point:
        """Eliminate Δs and solve."""
        dy, d_eq, dz = factors.solve(
            -residuals.stationarity,
            -residuals.equality,
            -residuals.inequality - centring / point.dual,
            refine=refine,
        )
        return Point(dy, d_eq, (centring - point.slack * dz) / point.dual, dz)


def move(point: Point, step: Point, primal: Scalar, dual: Scalar) -> Point:
    """The point after a step with these lengths."""
    return Point(
        *(
            jax.tree.map(lambda x, dx, length=length: x + length * dx, part, change)
            for part, change, length in zip(point, step, (primal, dual, primal, dual), strict=True)
        )
    )
