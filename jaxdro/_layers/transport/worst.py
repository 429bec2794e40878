"""Reads the function's form, and chooses the method."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxdro._core.arrays import Scalar, Vector
from jaxdro._core.matrices import safe_sqrt
from jaxdro._core.precision import tolerances
from jaxdro._layers.primitive import without_slope_if
from jaxdro._layers.transport import problem as statement
from jaxdro._layers.transport.ascent import Ascended, ascend
from jaxdro._layers.transport.concave_kinks import concave_kinks, softened, tighten
from jaxdro._layers.transport.escape import Rays, escape_rate, escaping_atom, find_rays
from jaxdro._layers.transport.norms import dual_norm, length, steepest
from jaxdro._layers.transport.plan import plan_value
from jaxdro._layers.transport.problem import (
    WIDE,
    Regularisation,
    Transport,
    Worst,
    regularisation_for,
)
from jaxdro._layers.transport.quadratic import worst_quadratic
from jaxdro._layers.transport.subproblem import Plan, Terms, expected
from jaxdro._numerics.derivatives import with_slope_of
from jaxdro._trace.forms import form_of
from jaxdro._trace.pieces import Pieces, index_at, piece_count, single_indices, with_index
from jaxdro._trace.plain import iterates

# How many pieces are followed, if they are affine and if not. Beyond that the function is one.
_MOST_AFFINE_PIECES = 256
_MOST_PIECES = 16
# Hessians of the first size are always decomposed, and larger ones if that is no more work in all
# than one of the second.
_SMALL_HESSIAN = 256
_LARGEST_HESSIAN = 2000
# Budget that would gain less than this share of a kink's width is not worth an escaping atom.
_NEGLIGIBLE = 1 / 16
# For the exact value the ridge only shortens the steps, so this power of the machine epsilon can be
# well above rounding.
_RIDGE_POWER = 0.4
# The ridge biases the plan, so a proof allows a residual of this, lower, power.
_PROOF_POWER = 1 / 3


class _Line(NamedTuple):
    """A problem whose moves are lengths, and a function for the directions that they go in."""

    problem: Transport
    directions: Callable[[], Float[Array, "n d"]]


class _LineRow(NamedTuple):
    """After a move of length t, the point's index is `start` + `rate`·t."""

    given: PyTree
    start: Scalar
    rate: Scalar


def _on_a_line(problem: Transport, error: Scalar | None) -> _Line | None:
    """If a move w acts only through an index with the slope a, the problem of its length.

    Moves of length t change that index by at most t times the dual norm of a.
    """
    function = problem.function
    norm = problem.move_set.norm
    still = problem.still[0, 0]
    if problem.move_set.places is not None or problem.size == 1:
        return None
    places = single_indices(function)
    if not places:
        return None
    place = places[0]

    def index_and_slope(row: PyTree) -> tuple[Scalar, Vector]:
        return jax.value_and_grad(lambda w: index_at(function, place, row, w))(still)

    def measured(error: Scalar | None) -> _LineRow:
        def of_row(row: PyTree) -> tuple[Scalar, Scalar]:
            index, slope = index_and_slope(row)
            return index, dual_norm(slope, norm, error)

        indices, rates = jax.vmap(of_row)(problem.rows)
        return _LineRow(problem.rows, indices, rates)

    def along(row: _LineRow, t: Vector) -> Scalar:
        return with_index(function, place, row.start + row.rate * t[0], row.given, still)

    def direction(row: PyTree) -> Vector:
        _, slope = index_and_slope(row)
        return steepest(slope, norm)

    rows = measured(None)
    if error is not None:
        # The dual norm's error is multiplied by the loss's slope in the index.
        def squared_slope(row: PyTree, index: Scalar) -> Scalar:
            _, index_slope = index_and_slope(row)
            reach = jnp.sqrt(jnp.sum(index_slope**2) + error**2)
            loss_slope = jax.grad(lambda at: with_index(function, place, at, row, still))
            return jnp.mean(jax.vmap(loss_slope)(index + jnp.stack([-reach, reach])) ** 2)

        slope = safe_sqrt(problem.mean(jax.vmap(squared_slope)(rows.given, rows.start)))
        slope = jnp.where((slope > 0) & (slope < jnp.inf), slope, 1)
        rows = measured(error / statement.SMOOTHINGS / slope)
    return _Line(problem.restated(along, rows, 1), lambda: jax.vmap(direction)(problem.rows))


def _in_pieces(problem: Transport) -> tuple[Transport, bool]:
    """With an atom for each piece of the loss, if they are few. Also whether they are affine."""
    count = piece_count(problem.function)
    form = form_of(problem.function)
    affine = form.degree <= 1 and not form.hidden
    most_curved = _MOST_PIECES if problem.size <= WIDE else 0
    if count > (_MOST_AFFINE_PIECES if affine else most_curved):
        return problem, False
    return dataclasses.replace(problem, pieces=int(count)), affine


def _distribution(
    given: Transport, problem: Transport, plan: Plan, rays: Rays | None, accuracy: Regularisation
) -> Worst:
    """The plan brought within the budget, and with an atom that escapes on what is left of it."""
    move_set = problem.move_set
    count, atoms = plan.values.shape
    shares = jnp.exp(plan.log_shares)
    shares /= jnp.sum(shares, 1, keepdims=True)
    moves = jnp.where(shares[..., None] > 0, plan.moves, 0)
    spent = problem.mean(jnp.sum(shares * move_set.cost(moves), 1))
    if move_set.order < math.inf:
        moves /= jnp.maximum(spent, 1) ** (1 / move_set.order)
    else:
        moves /= jnp.maximum(length(moves, move_set.norm), 1)[..., None]
    losses = expected(jnp.log(shares), given.values(moves))
    weights = problem.weights
    value = problem.mean(losses)
    origins = jnp.arange(count * atoms, dtype=jnp.int32) // atoms
    moves = moves.reshape(count * atoms, -1)
    if rays is None:
        masses = (weights[:, None] * shares).ravel()
        return Worst(
            value=value, moves=moves, weights=masses, origins=origins, proven=jnp.bool(False)
        )
    rate = jnp.max(rays.rates)
    left = jnp.where(rate * (1 - spent) > accuracy.width * _NEGLIGIBLE, 1 - spent, 0)
    point, move, mass = escaping_atom(problem, rays, left, losses, accuracy)
    staying = weights.at[point].add(-mass)
    return Worst(
        value=jnp.where(rays.unbounded, jnp.inf, value + rate * left),
        moves=jnp.append(moves, move[None], 0),
        weights=jnp.append((staying[:, None] * shares).ravel(), mass),
        origins=jnp.append(origins, point),
        proven=rays.unbounded,
    )


def _is_proven(
    problem: Transport, attained: Scalar, dual: Scalar, residual: Scalar, scale: Scalar
) -> Bool[Array, ""]:
    """A maximum of affine pieces gives a concave problem, so a stationary plan solves it."""
    pieces = Pieces(problem.function)
    dtype = scale.dtype
    convex = problem.pieces == 1 or jnp.all(
        problem.over_atoms(lambda row, atom, w: pieces.is_minorant(atom, row, w), problem.still)
    )
    rounding = jnp.finfo(dtype).eps ** _PROOF_POWER * scale
    noise = tolerances(dtype).noise * (jnp.abs(attained) + scale * problem.origin_distance)
    return convex & (residual <= rounding) & (dual - attained <= rounding + noise)


def _by_ascent(given: Transport, accuracy: Regularisation) -> Worst:
    kinks = concave_kinks(given.function)
    problem, affine = _in_pieces(softened(given, kinks) if kinks else given)
    given = lax.stop_gradient(given)
    move_set = problem.move_set
    fixed = lax.stop_gradient(problem)
    exact = accuracy.error is None
    constant = lax.stop_gradient(accuracy)
    rays = None
    rate = 0 * accuracy.scale
    # At order 2 few losses grow fast enough, and following a solver doubles the time to compile.
    is_cheap = problem.size <= WIDE and not iterates(problem.function.jaxpr)
    may_escape = move_set.order == 1 or (is_cheap and not affine)
    if may_escape and not move_set.is_bounded and problem.is_formula:
        rays = find_rays(fixed, constant, affine)
        rate = jnp.where(rays.unbounded, 0, escape_rate(problem, rays, constant))
    unbounded = jnp.bool(False) if rays is None else rays.unbounded
    ridge = jnp.finfo(rate.dtype).eps ** _RIDGE_POWER * constant.scale if exact else constant.width
    ridge /= problem.size if move_set.norm == math.inf else 1
    terms = Terms(rate, constant.width / math.log(3 * problem.pieces), ridge)

    def search(problem: Transport, starts: Array | None = None) -> Ascended:
        return ascend(problem, lax.stop_gradient(terms), constant, affine, unbounded, starts)

    if kinks:
        rows, ascended = tighten(given, fixed, search, constant.scale)
        problem = dataclasses.replace(problem, rows=rows._replace(given=problem.rows.given))
    else:
        ascended = search(fixed)
    plan = ascended.plan
    value = plan_value(problem, terms, plan, exact)
    found = _distribution(given, fixed, plan, rays, constant)
    if affine:
        dual = lax.stop_gradient(value)
        proven = _is_proven(fixed, found.value, dual, ascended.residual, constant.scale)
        found = found._replace(proven=found.proven | proven)
    number = found.value if exact else jnp.where(unbounded, jnp.inf, value + constant.width / 2)
    slopes = value if rays is None else without_slope_if(unbounded, value)
    return found._replace(value=with_slope_of(number, slopes))


def sensitivity(problem: Transport) -> tuple[Scalar, Scalar]:
    """The nominal mean's size, and roughly what a move of one radius changes."""
    line = _on_a_line(problem, None)
    in_pieces, _ = _in_pieces(problem if line is None else line.problem)
    return statement.sensitivity(in_pieces)


def worst_transport(problem: Transport, error: Scalar | None) -> Worst:
    """With `error`, the value is smoothed, and only it is of use."""
    line = _on_a_line(problem, error)
    if line is not None:
        found = worst_transport(line.problem, error)
        directions = lax.stop_gradient(line.directions())
        return found._replace(moves=found.moves * directions[found.origins])
    in_pieces, _ = _in_pieces(problem)
    accuracy = regularisation_for(in_pieces, error)
    move_set = problem.move_set
    size = problem.size
    form = form_of(problem.function)
    round_ball = (
        move_set.places is None and move_set.order > 1 and (move_set.norm == 2 or size == 1)
    )
    quadratic = form.is_polynomial(2) and not form.hidden
    small = size <= _SMALL_HESSIAN or len(problem.weights) * size**3 <= _LARGEST_HESSIAN**3
    if round_ball and quadratic and small:
        return worst_quadratic(problem, accuracy)
    return _by_ascent(problem, accuracy)
