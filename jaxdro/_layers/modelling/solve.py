"""From the function that states a model to its solution."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxdro._core.arrays import Scalar
from jaxdro._layers.central_path import Optimum, central_point
from jaxdro._layers.local_minimum import MOST_DENSE
from jaxdro._layers.modelling.model import ConicModel, Constants, Inputs, Outline, Terms
from jaxdro._layers.modelling.problems import (
    ModelProblem,
    ModelSolution,
    PolyhedralProblem,
    problem_for,
    sparse_problem_for,
)
from jaxdro._layers.sparse_problem import SparseProblem, integer_point
from jaxdro._numerics.derivatives import clip_rounding, freeze_if
from jaxdro._sparse.entry import Engine
from jaxdro._trace.functions import trace, with_constants_hoisted

# The matrix, or how each robust row's slopes move with z, is stored densely and several times over.
_MOST_ENTRIES = 10**8
# What duals and kinks add is very sparse. Beyond so many variables, a dense step takes longer than
# a whole sparse solve.
_MOST_ADDED = 600


class TooLargeError(ValueError):
    """The program is past a limit of the engine."""


class Solved(NamedTuple):
    """`report` is what the model's function returns at the solution, or at 0 if there is none."""

    optimum: Optimum
    report: Any
    is_faithful: Bool[Array, ""]


class _Statement(NamedTuple):
    """What one run of the model's function gives."""

    terms: Terms
    constants: Constants
    report: Any


def _outline(
    state: Callable[[ConicModel], Any], dtype: np.dtype, takes_robust_rows: bool
) -> tuple[Outline, int]:
    """Also how many entries the JAX engine would store."""
    outlines = []

    def count() -> Array:
        model = ConicModel(dtype, takes_robust_rows=takes_robust_rows)
        state(model)
        outlines.append(model.outline())
        return model.terms().exposures

    exposures = jax.eval_shape(count).size
    (outline,) = outlines
    return outline, (outline.rows + exposures) * outline.variables


def _chosen(
    state: Callable[[ConicModel], Any], dtype: np.dtype, engine: Engine, own_variables: int
) -> tuple[Outline, bool]:
    """The outline, and whether it is for the sparse engine."""
    outline, entries = _outline(state, dtype, engine != "sparse")
    added = outline.variables - own_variables
    fits = outline.variables <= MOST_DENSE + 1 and entries <= _MOST_ENTRIES
    is_quick = fits and (added <= _MOST_ADDED or outline.robust_rows > 0)
    if engine == "jax" and outline.has_integers:
        raise ValueError('Integers need engine="sparse", got "jax".')
    if engine == "jax" and not fits:
        raise TooLargeError(
            f"The counterpart has {outline.variables:,} variables and {entries:,} couplings, which "
            f"are rows × variables. The JAX engine takes at most {MOST_DENSE:,} and "
            f'{_MOST_ENTRIES:,}. Use engine="sparse".'
        )
    if engine == "jax" or (engine == "auto" and is_quick and not outline.has_integers):
        return outline, False
    if outline.robust_rows:
        outline, _ = _outline(state, dtype, False)
    if outline.has_integers and (outline.curved or outline.is_quadratic):
        raise ValueError(
            "With integers the program must be linear, and this one has a quadratic term, a norm "
            "or a curved set. Use a Box, a Budget or a Polyhedron, and abs or max."
        )
    return outline, True


def _read(problem: ModelProblem | SparseProblem, found: Optimum) -> ModelSolution:
    if isinstance(problem, PolyhedralProblem):
        return problem.read(found)
    return ModelSolution(
        z=found.x, on_rows=-found.multipliers[len(found.x) :], on_robust_rows=found.x[:0]
    )


def solve_model(
    state: Callable[[ConicModel], Any],
    dtype: np.dtype,
    *,
    engine: Engine = "auto",
    own_variables: int = 0,
    gap: Scalar | None = None,
    progress: str | None = None,
    main: bool = False,
) -> Solved:
    """Find the optimum, or the point of the central path with this `gap`.

    So many of the variables are the user's own, and the rest were added to them.
    """
    outline, is_sparse = _chosen(state, dtype, engine, own_variables)
    unshifted = jnp.zeros(outline.watched, dtype)
    origin = Inputs(jnp.zeros(outline.variables, dtype), unshifted, unshifted)

    def stated(inputs: Inputs) -> _Statement:
        model = ConicModel(dtype, inputs, takes_robust_rows=outline.robust_rows > 0)
        report = state(model)
        return _Statement(model.terms(), model.constants(), report)

    run = with_constants_hoisted(trace(stated, origin))
    constants = run(origin).constants
    terms = with_constants_hoisted(trace(lambda z: run(origin._replace(z=z)).terms, origin.z))
    problem: ModelProblem | SparseProblem
    if is_sparse:
        problem = sparse_problem_for(terms, constants, outline)
        problem = dataclasses.replace(problem, is_zero=gap is None)
    else:
        problem = problem_for(
            terms, constants, outline, is_smoothed=gap is not None, progress=progress, main=main
        )
    if gap is not None:
        degree = lax.stop_gradient(problem.program(problem.eps).degree)
        problem = dataclasses.replace(problem, eps=gap / degree)
    if isinstance(problem, SparseProblem) and outline.has_integers:
        optimum = integer_point(problem, constants.is_integer)
    else:
        optimum = central_point(problem)

    solution = jax.tree.map(lambda x: jnp.where(jnp.isnan(x), 0, x), _read(problem, optimum))
    z = clip_rounding(solution.z, constants.lower, constants.upper)
    run = freeze_if(~optimum.success, run)
    # By the envelope theorem, the optimum's gradient in the shifts is that of the Lagrangian,
    # which is the terms weighted by their multipliers.
    shifted, pullback = jax.vjp(lambda shifts: run(Inputs(z, shifts, unshifted)).terms, unshifted)
    one = jnp.ones((), dtype)
    multipliers = Terms(
        cost=one,
        quadratic=one,
        rows=solution.on_rows,
        intercepts=solution.on_robust_rows,
        exposures=jnp.zeros_like(shifted.exposures),
    )
    (sensitivities,) = pullback(multipliers)
    report = run(Inputs(z, unshifted, sensitivities)).report
    return Solved(optimum, report, constants.is_faithful)
