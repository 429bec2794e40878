"""A function of (x, xi) that may be conic, and a survey of how its parts depend on each other.

It is conic if, with variables t for its kinks and norms, each branch has the form

    quadratic(x) + affine(x)ᵀstep + Σ weight·t        with every weight at least 0,

where step is the distance of xi from an anchor. The form shows in the trace. The weights and the
quadratics are numbers, so they are surveyed.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxdro._core.arrays import Vector, irregular, join
from jaxdro._core.precision import cast_floats
from jaxdro._models.conic.dual import Dualised
from jaxdro._trace.forms import forms_for_degrees, joined
from jaxdro._trace.functions import pruned, trace
from jaxdro._trace.lifting import Family, Lifted


class Subject(eqx.Module):
    """functions(x, xi) is a vector, and x has `size` entries. Without a set, xi is None.

    Attributes:
        has_objective: Whether the first entry is minimised.
        equalities: x -> entries that must be 0. The other entries must be at most 0.
    """

    functions: Callable[[Vector, PyTree], Vector]
    uncertainty: Dualised | None
    size: int = eqx.field(static=True)
    has_objective: bool = eqx.field(static=True, default=False)
    equalities: Callable[[Vector], Vector] | None = None


class Shape(NamedTuple):
    """What the trace shows.

    Attributes:
        families: The nodes, in groups that are alike. The last group is the results.
        weighted: Which families' branches may depend on t, and `bent` which on x quadratically.
        size: That of x.
        equalities: How many of the results, at their end, must be 0.
    """

    families: tuple[Family, ...]
    weighted: tuple[bool, ...]
    bent: tuple[bool, ...]
    size: int
    has_objective: bool
    equalities: int
    is_pointwise: bool
    has_kinks_in_xi: bool

    def branches_of(self, chosen: tuple[bool, ...]) -> np.ndarray:
        """The numbers of these families' branches."""
        counts = [family.nodes * family.branches for family in self.families]
        return np.flatnonzero(np.repeat(chosen, counts))


class Survey(NamedTuple):
    """Which numbers are not 0, at some anchor.

    Attributes:
        weights: For the branches that may have any, those of the nodes.
        bends: For those that may be quadratic, the rows of the Hessian in x.
        is_uncertain: Whether a branch itself changes with xi, and `is_coupled` if at a rate that
            changes with x.
    """

    weights: Bool[Array, "weighted nodes"]
    bends: Bool[Array, "bent n"]
    is_uncertain: Bool[Array, " branches"]
    is_coupled: Bool[Array, " branches"]


class _AtAnchor(NamedTuple):
    """The numbers that a survey looks at, for a generic x and along a generic step.

    Attributes:
        exposures: The branches' derivatives in the step, and `couplings` those of these in x.
    """

    weights: Float[Array, "weighted nodes"]
    bends: Float[Array, "bent n"]
    values: Float[Array, " branches"]
    exposures: Float[Array, " branches"]
    couplings: Float[Array, " branches"]


def _equalities(subject: Subject, x: Vector) -> Vector:
    return x[:0] if subject.equalities is None else subject.equalities(x)


def slope_along(function: Callable[[Vector], Array], at: Vector, direction: Vector) -> Array:
    """The directional derivative."""
    _, slope = jax.jvp(function, (at,), (direction,))
    return slope


def _jacobian(function: Callable[[Vector], Vector], at: Vector, rows: int) -> Array:
    if not (rows and len(at)):
        return jnp.zeros((rows, len(at)), at.dtype)
    return (jax.jacrev if rows < len(at) else jax.jacfwd)(function)(at)


class Branches:
    """A subject's branches, within compiled code. `shape` is None unless they have a conic form."""

    def __init__(self, subject: Subject, dtype: np.dtype) -> None:
        uncertainty = cast_floats(subject.uncertainty, dtype)
        self.uncertainty = uncertainty

        def at_step(anchor: PyTree, x: Vector, step: Vector) -> Vector:
            xi = None if uncertainty is None else uncertainty.moved(anchor, step)
            return join(subject.functions(x, xi), _equalities(subject, x)).astype(dtype)

        self.at_step = at_step
        self.anchors = jnp.zeros(1, dtype) if uncertainty is None else uncertainty.anchors()
        self.first = jax.tree.map(lambda leaf: leaf[0], self.anchors)
        self.x = jnp.zeros(subject.size, dtype)
        self.step = jnp.zeros(0 if uncertainty is None else uncertainty.size, dtype)
        self.lifted = Lifted(at_step, self.first, self.x, self.step)
        self.t = jnp.zeros(self.lifted.variables, dtype)
        self._by_family = pruned(
            trace(self.lifted.by_family, self.first, self.x, self.step, self.t)
        )
        self.shape = self._shape(subject)

    def _shape(self, subject: Subject) -> Shape | None:
        def forms(*, x: float = 0, step: float = 0, t: float = 0) -> list:
            """Each family's, if the arguments have these degrees."""
            return forms_for_degrees(self._by_family, (x, step, t))

        # If t counts twice, a degree of 2 leaves it no factor that moves.
        is_quadratic = joined(forms(x=1, step=1, t=2)).is_polynomial(2)
        if not (is_quadratic and joined(forms(step=1)).degree <= 1):
            return None
        return Shape(
            families=self.lifted.families,
            weighted=tuple(form.degree > 0 for form in forms(t=1)),
            bent=tuple(form.degree > 1 for form in forms(x=1)),
            size=subject.size,
            has_objective=subject.has_objective,
            equalities=jax.eval_shape(lambda x: _equalities(subject, x), self.x).size,
            has_kinks_in_xi=self.lifted.has_kinks_in_step,
            is_pointwise=subject.uncertainty is None or subject.uncertainty.is_pointwise,
        )

    def __call__(self, anchor: PyTree, x: Vector, step: Vector, t: Vector) -> Vector:
        """All of them, node by node."""
        return join(*self._by_family(anchor, x, step, t))

    def weights(self, anchor: PyTree) -> Float[Array, "weighted nodes"]:
        """The derivatives in t."""
        assert self.shape is not None
        chosen = self.shape.branches_of(self.shape.weighted)
        return _jacobian(lambda t: self(anchor, self.x, self.step, t)[chosen], self.t, len(chosen))

    def bends(self, anchor: PyTree) -> Float[Array, "bent n"]:
        """Each Hessian in x, times a vector that it has no reason to annul."""
        assert self.shape is not None
        chosen = self.shape.branches_of(self.shape.bent)

        def along(x: Vector) -> Vector:
            return slope_along(lambda y: self(anchor, y, self.step, self.t)[chosen], x, _generic(x))

        return _jacobian(along, self.x, len(chosen))

    def survey(self) -> tuple[Survey, Bool[Array, ""]]:
        """Also whether no weight is negative, and all anchors have the same quadratics."""
        x = _generic(self.x)

        def at(anchor: PyTree) -> _AtAnchor:
            def exposure(x: Vector) -> Vector:
                return slope_along(
                    lambda s: self(anchor, x, s, self.t), self.step, _generic(self.step)
                )

            exposures, couplings = jax.jvp(exposure, (x,), (x,))
            values = self(anchor, x, self.step, self.t)
            return _AtAnchor(
                weights=self.weights(anchor),
                bends=self.bends(anchor),
                values=values,
                exposures=exposures,
                couplings=couplings,
            )

        seen = jax.vmap(at)(self.anchors)
        differs_by_anchor = jnp.abs(seen.values - seen.values[0]) > 0
        found = Survey(
            weights=jnp.any(seen.weights != 0, 0),
            bends=seen.bends[0] != 0,
            is_uncertain=jnp.any((seen.exposures != 0) | differs_by_anchor, 0),
            is_coupled=jnp.any(seen.couplings != 0, 0),
        )
        is_monotone = ~jnp.any(seen.weights < 0)
        shares_quadratics = ~jnp.any(jnp.abs(seen.bends - seen.bends[0]) > 0)
        return found, is_monotone & shares_quadratics


def _generic(like: Vector) -> Vector:
    return irregular(1, len(like), like.dtype)[0]
