"""The statement that the methods share."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int32, PyTree

from jaxdro._core.arrays import Scalar, Vector, positive_or
from jaxdro._layers.transport.norms import Each, Moves, dual_norm, length, steepest
from jaxdro._layers.transport.proximal import MoveSet
from jaxdro._trace.functions import LAST, Traced
from jaxdro._trace.modes import has_jacobian_rule, has_usual_hessian
from jaxdro._trace.pieces import Pieces
from jaxdro._trace.plain import plain_trace

WIDE = 32
"""In more dimensions than this, a point has one start, so that the search costs about an attack."""

SMOOTHINGS = 5
"""The error's shares: two for the multiplier, one each for masses, moves and the dual norm."""


class Transport(eqx.Module):
    """The greatest mean of function(row, move), if the moves' mean cost is at most 1.

    A point's mass may split. Its parts are *atoms*, which lie along the second axis of an array.
    Atom k follows the function's piece k modulo `pieces`.

    Attributes:
        origin_distance: How many radii the points lie from 0, and at least 1.
        has_radius: False if the unit only stands in for a radius of 0.
        size: The length of a move.
    """

    function: Traced
    rows: PyTree
    weights: Float[Array, " n"]
    move_set: MoveSet
    origin_distance: Scalar
    has_radius: Bool[Array, ""]
    size: int = eqx.field(static=True)
    pieces: int = eqx.field(static=True, default=1)

    @property
    def still(self) -> Float[Array, "n pieces d"]:
        """One atom for each piece, where its point is."""
        return jnp.zeros((len(self.weights), self.pieces, self.size), self.weights.dtype)

    @property
    def has_hessian(self) -> bool:
        """Whether the function can be differentiated twice in the move."""
        return has_usual_hessian(self.function.jaxpr, self.function.moving(LAST))

    @property
    def is_formula(self) -> bool:
        """False for an integrator or the like, which may never return from a point far away."""
        return self.has_hessian and not has_jacobian_rule(self.function.jaxpr)

    def restated(
        self, function: Callable[[PyTree, Vector], Scalar], rows: PyTree, size: int | None = None
    ) -> Self:
        """With another function, of other rows and perhaps of shorter moves."""
        example = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[1:], leaf.dtype), rows)
        size = size or self.size
        traced = plain_trace(function, example, jnp.zeros(size, self.weights.dtype))
        return dataclasses.replace(self, function=traced, rows=rows, size=size)

    def loss(self, row: PyTree, atom: Int32[Array, ""], move: Vector) -> Scalar:
        """That of one atom."""
        if self.pieces == 1:
            return self.function(row, move)
        return Pieces(self.function)(atom % self.pieces, row, move)

    def over_atoms(self, action: Callable[..., Any], *arrays: Array) -> Any:
        """action(row, atom, *slices) for every atom."""
        atoms = np.arange(arrays[0].shape[1], dtype=np.int32)
        of_point = jax.vmap(action, (None, 0, *[0] * len(arrays)))
        return jax.vmap(lambda row, *own: of_point(row, atoms, *own))(self.rows, *arrays)

    def values(self, moves: Moves) -> Each:
        """Each atom's loss."""
        return self.over_atoms(self.loss, moves)

    def tangents(self, moves: Moves) -> tuple[Each, Moves]:
        """With its slope."""
        return self.over_atoms(jax.value_and_grad(self.loss, 2), moves)

    def slopes(self, moves: Moves) -> Moves:
        """The gradient of each atom's loss in its move."""
        _, slopes = self.tangents(moves)
        return slopes

    def in_move_set(self, action: Callable[..., Any], *arrays: Array) -> Any:
        """action(place, *slices) for every atom."""
        of_point = jax.vmap(action, (None, *[0] * len(arrays)))
        return jax.vmap(of_point)(self.move_set.places, *arrays)

    def mean(self, of_points: Float[Array, " n"]) -> Scalar:
        """A point of weight 0 does not count, whatever it holds."""
        return self.weights @ jnp.where((self.weights > 0) | jnp.isfinite(of_points), of_points, 0)

    def sloped(self, slopes: Moves) -> Moves:
        """The finite slopes, or where there are none a direction that no symmetry cancels."""
        spare = jnp.asarray(np.random.default_rng(0).uniform(0.5, 1, self.size), slopes.dtype)
        slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
        return jnp.where(jnp.any(slopes != 0, -1, keepdims=True), slopes, spare)

    def headings(self, slopes: Moves) -> Moves:
        """The steepest moves along those."""
        return steepest(self.sloped(slopes), self.move_set.norm)


def sensitivity(problem: Transport) -> tuple[Scalar, Scalar]:
    """The nominal mean's size, and roughly what a move of one radius changes."""
    problem = lax.stop_gradient(problem)
    values, slopes = problem.tangents(problem.still)
    change = dual_norm(slopes, problem.move_set.norm, None)
    if problem.size <= WIDE:
        secant = jnp.abs(problem.values(problem.headings(slopes)) - values)
        change = jnp.where(change > 0, change, secant)
    change = jnp.max(jnp.nan_to_num(change, posinf=0), 1)
    size = jnp.abs(problem.mean(jnp.max(values, 1)))
    root_mean_square = length(jnp.sqrt(problem.weights) * change, 2)
    return size, root_mean_square


class Regularisation(NamedTuple):
    """How far the problem is regularised.

    Attributes:
        scale: A change in the loss that matters.
        error: What smoothing may add to the value, or None for the exact one.
    """

    scale: Scalar
    error: Scalar | None

    @property
    def width(self) -> Scalar:
        """That of a kink. For the exact value, it balances the bias against rounding."""
        least = math.sqrt(jnp.finfo(self.scale.dtype).eps) * self.scale
        return least if self.error is None else self.error / SMOOTHINGS


def regularisation_for(problem: Transport, error: Scalar | None) -> Regularisation:
    """At the problem's own scale."""
    size, change = sensitivity(problem)
    return Regularisation(positive_or(change, positive_or(size, 1)), error)


class Worst(NamedTuple):
    """The value, and a distribution that attains or approaches it.

    Attributes:
        origins: The point that each atom came from.
        proven: Whether the function's form shows that no distribution is worse.
    """

    value: Scalar
    moves: Float[Array, "atoms d"]
    weights: Float[Array, " atoms"]
    origins: Int32[Array, " atoms"]
    proven: Bool[Array, ""]
