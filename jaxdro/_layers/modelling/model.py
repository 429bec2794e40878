"""The statement of a conic program: variables, and constraints on affine expressions of them.

A model is stated by a plain JAX function, which is run more than once. The first run counts the
variables. Later ones hand it slices of a vector z, so that the constraints are functions of z.

An expression may hold further terms that are 0 for every z. Only their derivatives count.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxdro._convex.cones.cone import Cone
from jaxdro._convex.cones.product import Group
from jaxdro._convex.cones.second_order import SecondOrderCone
from jaxdro._convex.cones.semidefinite import SemidefiniteCone
from jaxdro._core.arrays import Scalar, Vector, join
from jaxdro._layers.support import Description


class Terms(NamedTuple):
    """What depends on z.

    Attributes:
        rows: First those that must be at most 0, then those whose negatives must lie in the curved
            cones, and last those that must be 0.
        intercepts: With `exposures`, the robust rows: intercept + exposureᵀu ≤ 0 for all u of a
            polyhedron.
    """

    cost: Scalar
    quadratic: Scalar
    rows: Float[Array, " m"]
    intercepts: Float[Array, " k"]
    exposures: Float[Array, "k r"]


class Constants(NamedTuple):
    """What does not.

    Attributes:
        is_faithful: Whether the model is what it claims to be, for these data.
    """

    lower: Vector
    upper: Vector
    is_integer: Bool[Array, " n"]
    polyhedron: Description | None
    is_faithful: Bool[Array, ""]


class Outline(NamedTuple):
    """How many there are of each thing. `bounded` says if any variable may have a bound."""

    variables: int
    watched: int
    inequalities: int
    curved: tuple[Group, ...]
    equalities: int
    robust_rows: int
    bounded: tuple[bool, bool]
    is_quadratic: bool
    has_integers: bool

    @property
    def rows(self) -> int:
        """Those of `Terms.rows`."""
        return self.inequalities + sum(group.rows for group in self.curved) + self.equalities


class Inputs(NamedTuple):
    """z; a shift of each watched number; and the optimum's derivative in that shift."""

    z: Vector
    shifts: Vector
    sensitivities: Vector


class _Declaration(NamedTuple):
    shape: tuple[int, ...]
    lower: ArrayLike | None
    upper: ArrayLike | None
    is_integer: ArrayLike | None


class ConicModel:
    """One run of a model's function. Without `inputs`, all of those are 0.

    Attributes:
        takes_robust_rows: Whether `for_all` may be used. Whoever may add a curved cone clears it.
    """

    def __init__(
        self, dtype: np.dtype, inputs: Inputs | None = None, *, takes_robust_rows: bool = False
    ) -> None:
        self.dtype = dtype
        self.takes_robust_rows = takes_robust_rows
        self._inputs = inputs
        self._variables = 0
        self._watched = 0
        self._declarations: list[_Declaration] = []
        self._cost = jnp.zeros((), dtype)
        self._quadratic: Array | None = None
        self._inequalities: list[Array] = []
        self._cones: dict[Cone, list[Array]] = {}
        self._equalities: list[Array] = []
        self._polyhedron: Description | None = None
        self._intercepts: list[Array] = []
        self._exposures: list[Array] = []
        self._is_faithful = jnp.bool(True)

    def _next(self, field: str, first: int, shape: tuple[int, ...]) -> Array:
        if self._inputs is None:
            return jnp.zeros(shape, self.dtype)
        return getattr(self._inputs, field)[first : first + math.prod(shape)].reshape(shape)

    def variable(
        self,
        *shape: int,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        integer: ArrayLike | None = None,
    ) -> Array:
        """New variables. The bounds, and the flags of the integers, broadcast to their shape."""
        if isinstance(integer, bool | np.ndarray) and not np.any(integer):
            integer = None
        found = self._next("z", self._variables, shape)
        self._variables += found.size
        self._declarations.append(
            _Declaration(shape=shape, lower=lower, upper=upper, is_integer=integer)
        )
        return found

    def watch(self, expression: Array) -> tuple[Array, Array]:
        """The expression, to be used in its place; and the optimum's derivative in it."""
        shift = self._next("shifts", self._watched, expression.shape)
        sensitivity = self._next("sensitivities", self._watched, expression.shape)
        self._watched += expression.size
        return expression + shift, sensitivity

    def minimise(self, cost: Scalar, quadratic: Scalar | None = None) -> None:
        """Minimise the sum of a linear and a convex quadratic form."""
        self._cost = cost
        self._quadratic = quadratic

    def assume(self, condition: Bool[Array, ""]) -> None:
        """The model is right only if this holds."""
        self._is_faithful &= condition

    def at_most_zero(self, expression: Array) -> None:
        """In each entry."""
        self._inequalities.append(expression.ravel())

    def zero(self, expression: Array) -> None:
        """In each entry."""
        self._equalities.append(expression.ravel())

    def semidefinite(self, matrices: Float[Array, "*count k k"]) -> None:
        """Each of these symmetric matrices."""
        cone = SemidefiniteCone(matrices.shape[-1] ** 2)
        self._cones.setdefault(cone, []).append(-matrices.ravel())

    def norm_at_most(self, vectors: Float[Array, "*count k"], bounds: Array, norm: float) -> None:
        """‖vector‖ ≤ bound for each, in the norm 1, 2 or inf."""
        bounds = jnp.broadcast_to(bounds, vectors.shape[:-1])[..., None]
        if norm == math.inf or vectors.shape[-1] == 1:
            self.at_most_zero(join(vectors, -vectors) - bounds)
        elif norm == 1:
            self.at_most_zero(jnp.sum(self.magnitudes(vectors), -1, keepdims=True) - bounds)
        else:
            cone = SecondOrderCone(1 + vectors.shape[-1])
            self._cones.setdefault(cone, []).append(-join(bounds, vectors).ravel())

    def magnitudes(self, expression: Array) -> Array:
        """Variables that are at least its absolute values."""
        found = self.variable(*expression.shape)
        self.norm_at_most(expression[..., None], found, math.inf)
        return found

    def square_at_most(self, vectors: Float[Array, "*count k"], a: Array, b: Array) -> None:
        """‖vector‖² ≤ a·b, with a and b at least 0. They should be of one size."""
        # 4ab = (a + b)² − (a − b)²
        difference = jnp.broadcast_to(a - b, vectors.shape[:-1])
        self.norm_at_most(join(2 * vectors, difference[..., None]), a + b, 2)

    def for_all(self, polyhedron: Description, intercepts: Array, slopes: Array) -> None:
        """intercept + slopeᵀ(xi − center) ≤ 0 for every xi of the program's one polyhedron."""
        self._polyhedron = polyhedron
        self._intercepts.append(intercepts.ravel())
        self._exposures.append(slopes.reshape(intercepts.size, -1) @ polyhedron.axes)

    def outline(self) -> Outline:
        """That of what has been stated."""
        counts = {cone: _size(rows) // cone.rows for cone, rows in self._cones.items()}
        return Outline(
            variables=self._variables,
            watched=self._watched,
            inequalities=_size(self._inequalities),
            curved=tuple(Group(cone, count) for cone, count in counts.items() if count),
            equalities=_size(self._equalities),
            robust_rows=_size(self._intercepts),
            bounded=(
                any(declared.lower is not None for declared in self._declarations),
                any(declared.upper is not None for declared in self._declarations),
            ),
            is_quadratic=self._quadratic is not None,
            has_integers=any(declared.is_integer is not None for declared in self._declarations),
        )

    def terms(self) -> Terms:
        """Those that have been stated."""
        none = jnp.zeros(0, self.dtype)
        curved = (rows for group in self._cones.values() for rows in group)
        return Terms(
            cost=self._cost,
            quadratic=jnp.zeros_like(self._cost) if self._quadratic is None else self._quadratic,
            rows=join(none, *self._inequalities, *curved, *self._equalities),
            intercepts=join(none, *self._intercepts),
            exposures=join(*self._exposures or [none[:, None]], axis=0),
        )

    def constants(self) -> Constants:
        """Those that have been stated."""

        def spread(field: str, absent: ArrayLike, dtype: np.dtype | type) -> Array:
            given = ((declared.shape, getattr(declared, field)) for declared in self._declarations)
            parts = (jnp.full(shape, absent if own is None else own, dtype) for shape, own in given)
            return join(*map(jnp.ravel, parts))

        return Constants(
            lower=spread("lower", -np.inf, self.dtype),
            upper=spread("upper", np.inf, self.dtype),
            is_integer=spread("is_integer", False, bool),
            polyhedron=self._polyhedron,
            is_faithful=self._is_faithful,
        )


def _size(arrays: list[Array]) -> int:
    return sum(array.size for array in arrays)
