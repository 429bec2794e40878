"""The convex problems that a model can become."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32

from jaxdro._convex.limits import Rows
from jaxdro._convex.quadratic import (
    Bounds,
    QuadraticProgram,
    inequality_form,
    inequality_limits,
    method_for,
)
from jaxdro._convex.solve import Settings
from jaxdro._core.arrays import Scalar, Vector
from jaxdro._core.status import Cause, first_cause
from jaxdro._layers.central_path import ConvexProblem, Optimum
from jaxdro._layers.modelling.model import Constants, Outline, Terms
from jaxdro._layers.modelling.polyhedral import Bilinear, CounterpartProgram, counterpart_program
from jaxdro._layers.program_data import all_finite, convex_part
from jaxdro._layers.sparse_problem import SparseProblem, sparse_problem
from jaxdro._layers.support import Description
from jaxdro._linalg.matrix import Hessian
from jaxdro._trace.functions import Traced

# Twice a layer's limit, since these programs are larger and more degenerate.
_MAX_STEPS = 200


class ModelSolution(NamedTuple):
    """z, and the multipliers of the terms' rows and of their robust rows."""

    z: Vector
    on_rows: Float[Array, " m"]
    on_robust_rows: Float[Array, " k"]


class ModelProblem(ConvexProblem):
    """With `progress`, or if it is `main`, it is a solver's main loop."""

    bounds: tuple[Vector, Vector]
    outline: Outline = eqx.field(static=True)
    is_smoothed: bool = eqx.field(static=True)
    progress: str | None = eqx.field(static=True)
    main: bool = eqx.field(static=True)

    @property
    def is_exact(self) -> bool:
        """Unless it is smoothed."""
        return not self.is_smoothed

    def settings(self) -> Settings:
        """The same for all kinds."""
        return Settings(path_steps=_MAX_STEPS, progress=self.progress, main=self.main)


def _linear_rows(terms: Terms, h: Vector) -> Vector:
    """rows(z) + h = G·z. As h is held constant, this keeps the derivatives of rows(0) = −h."""
    return jnp.where(h < jnp.inf, terms.rows + h, 0)


def _present(bounds: tuple[Vector, Vector], outline: Outline) -> Bounds:
    lower, upper = bounds
    has_lower, has_upper = outline.bounded
    return lower if has_lower else None, upper if has_upper else None


class _ByFunction(QuadraticProgram):
    """Its derivatives come from the function that gave the matrix, and never form the matrix's."""

    terms: Traced

    def lagrangian(self, x: Vector, multipliers: Rows) -> Scalar:
        terms = self.terms(x)
        rows = _linear_rows(terms, self.limits.of_rows(self.limits.upper))
        return terms.cost + x @ (Hessian(self.quadratic) @ x) / 2 - multipliers @ rows


class DenseProblem(ModelProblem):
    """`c` and `matrix` are the Jacobian of the terms, and `h` is minus their rows at 0."""

    terms: Traced
    quadratic: Float[Array, "n n"] | None
    c: Vector
    matrix: Float[Array, "m n"]
    h: Float[Array, " m"]

    def settings(self) -> Settings:
        """Polishing finds the point of a curved cone to more than half the digits."""
        return super().settings()._replace(polishes=True)

    def program(self, ridge: Scalar) -> QuadraticProgram:
        """The inequalities come first."""
        outline = self.outline
        ends = [outline.rows - outline.equalities]
        G, A = jnp.split(self.matrix, ends)
        h, b = jnp.split(self.h, ends)
        method = method_for(outline.variables, self.c.dtype)
        plain = inequality_form(
            self.c,
            self.quadratic,
            (G, h),
            (A, b),
            _present(self.bounds, outline),
            outline.curved,
            method,
        )
        return _ByFunction(
            limits=plain.limits,
            c=plain.c,
            quadratic=plain.quadratic,
            matrix=plain.matrix,
            terms=self.terms,
        )

    def fault(self) -> Int32[Array, ""]:
        """An inequality may be idle."""
        flat = self.h[: self.outline.inequalities]
        h = self.h.at[: len(flat)].set(jnp.where(flat == jnp.inf, 0, flat))
        return first_cause((~all_finite((self.c, self.matrix, h, self.quadratic)), Cause.DATA))


class PolyhedralProblem(ModelProblem):
    """A linear or quadratic program with robust rows."""

    rows: Bilinear
    polyhedron: Description

    def program(self, ridge: Scalar) -> CounterpartProgram:
        """An arrow."""
        return counterpart_program(self.rows, self.polyhedron, self.bounds)

    def fault(self) -> Int32[Array, ""]:
        """An inequality may be idle."""
        G, h = self.rows.inequalities
        rows = self.rows._replace(inequalities=(G, jnp.where(h == jnp.inf, 0, h)))
        return first_cause((~all_finite(rows), Cause.DATA))

    def read(self, found: Optimum) -> ModelSolution:
        """Out of the arrow's layout."""
        program = self.program(self.eps)
        layout = program.arrow.layout
        certain, robust = layout.rows(-program.limits.of_rows(found.multipliers))
        border, _ = layout.columns(found.x)
        return ModelSolution(border.own[0], certain.own[0], robust.summary[:, 0])


def problem_for(
    terms: Traced, constants: Constants, outline: Outline, **settings: Any
) -> ModelProblem:
    """With eps = 0."""
    origin = jnp.zeros_like(constants.lower)
    zero = jnp.zeros((), origin.dtype)
    shared: dict[str, Any] = {"eps": zero, "mu": zero, "bounds": (constants.lower, constants.upper)}
    shared |= {"outline": outline, **settings}
    quadratic = None
    if outline.is_quadratic:
        quadratic = convex_part(jax.hessian(lambda z: terms(z).quadratic)(origin))
    if constants.polyhedron is not None:
        rows = _bilinear(terms(origin), jax.jacfwd(terms)(origin), quadratic, outline)
        return PolyhedralProblem(**shared, rows=rows, polyhedron=constants.polyhedron)
    fixed = lax.stop_gradient(terms)
    slopes = jax.jacfwd(fixed)(origin)
    return DenseProblem(
        **shared,
        terms=terms,
        quadratic=quadratic,
        c=slopes.cost,
        matrix=slopes.rows,
        h=-fixed(origin).rows,
    )


def _bilinear(values: Terms, slopes: Terms, quadratic: Array | None, outline: Outline) -> Bilinear:
    G, A = jnp.split(slopes.rows, [outline.inequalities])
    h, b = jnp.split(-values.rows, [outline.inequalities])
    return Bilinear(
        c=slopes.cost,
        quadratic=quadratic,
        constants=values.intercepts,
        slopes=slopes.intercepts,
        exposures=values.exposures,
        couplings=slopes.exposures,
        inequalities=(G, h),
        equalities=(A, b),
    )


def sparse_problem_for(terms: Traced, constants: Constants, outline: Outline) -> SparseProblem:
    """With eps = 0. The constants' derivatives pass through the rows, as in a dense problem."""
    h = -lax.stop_gradient(terms(jnp.zeros_like(constants.lower)).rows)
    most, exact = jnp.split(h, [outline.rows - outline.equalities])
    bounds = _present((constants.lower, constants.upper), outline)
    limits = inequality_limits(outline.variables, most, exact, bounds, outline.curved)

    def objective(z: Vector) -> Scalar:
        return terms(z).cost + terms(z).quadratic

    return sparse_problem(limits, objective, lambda z: _linear_rows(terms(z), h))
