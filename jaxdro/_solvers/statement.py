"""A problem as the user states it, and the flat form that the solvers work on."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int32, PyTree

from jaxdro._core.arrays import Scalar, Vector, irregular
from jaxdro._core.calls import call_constraints, checked_args, checked_start, require_callable
from jaxdro._core.checks import concrete, real_array, require_broadcasts_to, require_pair
from jaxdro._core.precision import result_dtype, working_dtype
from jaxdro._models.arrangement import PLAIN, Arrangement
from jaxdro._models.exactness import is_modelled, probe_step
from jaxdro._models.uncertainty import Uncertainty
from jaxdro._smooth.problem import Problem
from jaxdro._smooth.quasi_newton import MOST_MATRIX
from jaxdro._trace.capture import capture
from jaxdro._trace.forms import form_of
from jaxdro._trace.functions import Traced, trace, with_own_modes
from jaxdro._trace.modes import Mode
from jaxdro._trace.smoothing import has_kinks, smooth_kinks
from jaxdro._trace.stepwise.entry import before_first_step

EXAMPLES = 4
"""At how many points the width of a kink is measured."""
# How far these lie from the round's center, in sizes: near enough to be in the functions' domain.
_NEARBY = 0.02


class Round(NamedTuple):
    """One solve of a continuation: how much it smooths.

    Attributes:
        number: Its place in the schedule.
        t: The smoothing of the worst cases: a share of each function's scale, unless it is given.
        share: That of the user's own kinks, in how far they move within `sizes` of `center`.
        scales: The functions' scales, which stay fixed during the round.
    """

    number: Int32[Array, ""]
    t: Scalar
    share: Scalar
    scales: Float[Array, " functions"]
    center: Vector
    sizes: Vector


def spread_points(points: PyTree) -> PyTree:
    """A few of them, from the first to the last."""
    return jax.tree.map(lambda x: x[np.linspace(0, len(x) - 1, EXAMPLES).astype(int)], points)


class FlatProblem(eqx.Module):
    """The problem on one vector of the working dtype.

    Attributes:
        objective: (x, xi) -> a scalar. For `homotopy`, t takes the place of xi.
        constraints: (x, xi) -> a vector.
        equalities: x -> a vector.
        counts: How many constraints and equalities there are.
        seconds: The modes in which the functions have second derivatives, with None for none.
    """

    objective: Traced
    constraints: Traced
    equalities: Traced
    x0: Vector
    bounds: tuple[Vector, Vector] | None
    counts: tuple[int, int] = eqx.field(static=True)
    seconds: frozenset[Mode | None] = eqx.field(static=True, default=frozenset([Mode.FORWARD]))

    @property
    def inequality_count(self) -> int:
        """How many constraints there are."""
        return self.counts[0]

    @property
    def equality_count(self) -> int:
        """How many equalities."""
        return self.counts[1]

    @property
    def has_hessians(self) -> bool:
        """Whether all the functions can be differentiated twice."""
        return None not in self.seconds

    @property
    def has_all_orders(self) -> bool:
        """Whether they can be further still. Nested four deep, reverse mode cannot be relied on."""
        return self.seconds == {Mode.FORWARD}

    def problem(self, *, pieces: int = 1, exact: bool = True) -> Problem:
        """What the smooth solver needs beside the functions. It is `exact` only if it can be."""
        exact = exact and self.has_hessians
        return Problem(self.x0, self.bounds, self.counts, pieces=pieces, exact=exact)

    def has_kinks(self, *, mixed: bool) -> bool:
        """Whether `smoothed` changes anything."""
        return any(has_kinks(f, mixed) for f in (self.objective, self.constraints, self.equalities))

    def smoothed(self, round_: Round, xis: PyTree, *, mixed: bool) -> Self:
        """Without kinks in x: all of them if `mixed`, and else those that do not move with xi."""
        center = round_.center
        lower, upper = self.problem().limits
        # A kink's width is measured between the center and nearby points within the bounds.
        count = len(jax.tree.leaves(xis)[0])
        steps = _NEARBY * round_.sizes * irregular(count, len(center), center.dtype)
        outside = (center + steps < lower) | (center + steps > upper)
        nearby = jnp.clip(center + jnp.where(outside, -steps, steps), lower, upper)
        settings = mixed, round_.share / _NEARBY, center, nearby
        return dataclasses.replace(
            self,
            objective=smooth_kinks(self.objective, *settings, xis),
            constraints=smooth_kinks(self.constraints, *settings, xis),
            equalities=smooth_kinks(self.equalities, *settings),
        )

    def functions(self, x: Vector, xi: Array) -> Float[Array, " k"]:
        """The objective, followed by the constraints."""
        return jnp.append(self.objective(x, xi), self.constraints(x, xi))

    def is_modelled(self, x: Vector, xi: Array, degree: float) -> Bool[Array, " k"]:
        """Whether each function at x is a polynomial in xi of at most this degree."""
        fixed, x, xi = jax.lax.stop_gradient((self, x, xi))
        forms = [form_of(self.objective), *[form_of(self.constraints)] * self.inequality_count]
        # At a solution, a function's terms in x often cancel. A slight change of x shows them.
        far = xi + probe_step(xi)
        nudged = x * (1 + _NEARBY * irregular(1, len(x), x.dtype)[0])
        change = fixed.functions(nudged, far) - fixed.functions(x, far)
        terms = jnp.nan_to_num(jnp.abs(change), posinf=0) / _NEARBY
        of_xi = functools.partial(fixed.functions, x)
        return is_modelled(of_xi, forms, xi, degree, terms, has_hessians=self.has_hessians)

    def for_each(self, action: Callable[..., PyTree], *stacked: Array) -> PyTree:
        """Stack action(f, *slices) over the objective and each constraint f, and their slices."""
        first = jax.tree.map(
            lambda part: part[None], action(self.objective, *(a[0] for a in stacked))
        )
        if not self.inequality_count:
            return first

        def constraint(index: Array, *slices: Array) -> PyTree:
            return action(jax.tree_util.Partial(_entry, self.constraints, index), *slices)

        rest = jax.vmap(constraint)(jnp.arange(self.inequality_count), *(a[1:] for a in stacked))
        return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), first, rest)

    def is_valid(self) -> Bool[Array, ""]:
        """Whether traced bounds are in order."""
        return jnp.bool(True) if self.bounds is None else jnp.all(_ordered(*self.bounds))


def _entry(functions: Traced, index: Array, x: Vector, xi: Array) -> Scalar:
    return functions(x, xi)[index]


def _ordered(lower: Any, upper: Any) -> Any:
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)


class Statement(eqx.Module):
    """The checked arguments. `bounds` holds two pytrees shaped like x0.

    No solver sees `robust_equalities`: by then they are among `equalities`.
    """

    objective: Callable[..., Any]
    constraints: Callable[..., Any] | None
    equalities: Callable[..., Any] | None
    x0: PyTree
    bounds: tuple[PyTree, PyTree] | None
    args: tuple
    robust_equalities: Callable[..., Any] | None = None

    @property
    def dtype(self) -> np.dtype:
        """The dtype of the results."""
        return result_dtype(*jax.tree.leaves(self.x0))

    def ravel(self, tree: PyTree) -> tuple[Vector, Callable[[Vector], PyTree]]:
        """A pytree like x0 as one vector of the working dtype, and the way back."""
        working = working_dtype(self.dtype)
        return ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf, working), tree))

    def unravel(self, x: Vector) -> PyTree:
        """A flat x, shaped like x0."""
        _, unravel = self.ravel(self.x0)
        return unravel(x)

    def example(self) -> PyTree:
        """Arrays like x in the solve."""
        working = working_dtype(self.dtype)
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape, working), self.x0)

    def captured(
        self,
        second: Callable[[], PyTree],
        called: str,
        beside: PyTree = (),
        arrangement: Arrangement = PLAIN,
    ) -> Self:
        """With each function as it is now, as a vector function that takes no `args`.

        second() is shaped like their second argument, which is so `called`. The user's functions
        get it in this `arrangement`.
        """

        def present(name: str, takes: str, examples: Callable[[], tuple]) -> Callable[..., Any]:
            def vector(given: tuple, x: PyTree, *rest: PyTree) -> Array:
                function, args = given
                if function is None:
                    return jnp.zeros(0)
                arranged = map(arrangement.arranged, rest)
                return call_constraints(name, takes, function, x, *arranged, *args)

            return capture(vector, (getattr(self, name), self.args), examples, (self, beside))

        both = functools.cache(lambda: (self.example(), second()))
        with before_first_step():
            robust = None
            if self.robust_equalities is not None:
                robust = present("robust_equalities", f"x, {called}, *args", both)
            return dataclasses.replace(
                self,
                objective=present("objective", f"x, {called}, *args", both),
                constraints=present("constraints", f"x, {called}, *args", both),
                equalities=present("equalities", "x, *args", lambda: (self.example(),)),
                args=(),
                robust_equalities=robust,
            )

    def over(self, uncertainty: Uncertainty) -> tuple[Self, Uncertainty]:
        """The statement and its set, both `captured`."""
        working = working_dtype(self.dtype)
        statement = self.captured(
            lambda: uncertainty.example_type(working), "xi", uncertainty, uncertainty.arrangement
        )
        return statement, uncertainty.captured(working, (self, uncertainty))

    def flatten_over(self, uncertainty: Uncertainty) -> FlatProblem:
        """Of a statement that was made `over` this set."""
        # The rules of a search trace third derivatives, for which reverse mode is not reliable.
        return self.flatten(uncertainty.example(), uncertainty.sloped, not uncertainty.searches)

    def flatten(self, second: PyTree, sloped: Sequence[bool], nests: bool = True) -> FlatProblem:
        """Of a `captured` statement.

        `second` is an example of the functions' second argument, and `sloped` says in which of its
        arrays they will be differentiated. `nests` is as for `with_own_modes`.
        """
        x0, unravel = self.ravel(self.x0)
        # Its rule forms a whole gradient at every point, which only an exact Hessian repays.
        nests &= len(x0) <= MOST_MATRIX

        def vector(function: Any, x: Vector, *rest: PyTree) -> Vector:
            return function(unravel(x), *rest).astype(x0.dtype)

        def objective(x: Vector, second: PyTree) -> Scalar:
            value = vector(self.objective, x, second)
            if value.size != 1:
                raise ValueError(f"`objective` returned {value.size} numbers, expected a scalar.")
            return value[0]

        def traced(name: str, function: Callable[..., Array], *rest: PyTree) -> Traced:
            found = trace(function, x0, *rest)
            if not found.output_size():
                return found
            return with_own_modes(name, found, (True, *sloped) if rest else (True,), nests)

        constraints = traced("constraints", functools.partial(vector, self.constraints), second)
        equalities = traced("equalities", functools.partial(vector, self.equalities))
        counts = constraints.output_size(), equalities.output_size()
        bounds = None
        if self.bounds is not None:
            lower, _ = self.ravel(self.bounds[0])
            upper, _ = self.ravel(self.bounds[1])
            bounds = lower, upper
        traced_objective = traced("objective", objective, second)
        functions = traced_objective, constraints, equalities
        return FlatProblem(
            objective=traced_objective,
            constraints=constraints,
            equalities=equalities,
            x0=x0,
            bounds=bounds,
            counts=counts,
            seconds=frozenset(function.modes.second for function in functions),
        )


def spread_over(name: str, bound: PyTree, x0: PyTree, absent: float) -> PyTree:
    """One side of the bounds, shaped like x0. A number or None may stand for a whole subtree."""

    def spread(side: Any, subtree: PyTree) -> PyTree:
        def over(leaf: Array) -> Any:
            array = real_array(name, absent if side is None else side)
            require_broadcasts_to(name, array, leaf.shape, "x0")
            return (np if isinstance(array, np.ndarray) else jnp).broadcast_to(array, leaf.shape)

        return jax.tree.map(over, subtree)

    def is_side(node: object) -> bool:
        return node is None or (
            isinstance(node, list) and all(np.isscalar(x) for x in jax.tree.leaves(node))
        )

    if eqx.is_array(x0):
        return spread(list(bound) if isinstance(bound, tuple) else bound, x0)
    return jax.tree.map(spread, bound, x0, is_leaf=is_side)


def state_problem(
    objective: Callable[..., Any],
    x0: PyTree,
    constraints: Callable[..., Any] | None,
    equalities: Callable[..., Any] | None,
    bounds: tuple[PyTree, PyTree] | None,
    args: tuple,
    robust_equalities: Callable[..., Any] | None = None,
) -> Statement:
    """Check the arguments that `minimize` and `homotopy` share."""
    require_callable("objective", objective)
    require_callable("constraints", constraints, optional=True)
    require_callable("equalities", equalities, optional=True)
    require_callable("robust_equalities", robust_equalities, optional=True)
    x0 = checked_start("x0", x0)
    if bounds is not None:
        require_pair("bounds", bounds)
        bounds = (
            spread_over("bounds", bounds[0], x0, -np.inf),
            spread_over("bounds", bounds[1], x0, np.inf),
        )
        for sides in zip(*map(jax.tree.leaves, bounds), strict=True):
            lower, upper = map(concrete, sides)
            if lower is not None and upper is not None and not np.all(_ordered(lower, upper)):
                raise ValueError(
                    "`bounds` are crossed or NaN: each lower bound must be at most its upper."
                )
    return Statement(
        objective=objective,
        constraints=constraints,
        equalities=equalities,
        x0=x0,
        bounds=bounds,
        args=checked_args(args),
        robust_equalities=robust_equalities,
    )
