"""Concave kinks, on which an ascent would stall, by the exponential method of multipliers.

Each kink becomes a log-sum-exp of moderate width, with a weight for each piece. That bounds the
loss from above. After each ascent the weights are multiplied by the pieces' soft shares, and the
bound closes in. The last weights give the subgradient that Danskin's formula needs. A norm
becomes a hyperbola, which is narrowed until it does not matter.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int32, PyTree

from jaxdro._core.arrays import Scalar, Vector, irregular, positive_or
from jaxdro._core.precision import tolerances
from jaxdro._layers.transport.ascent import Ascended
from jaxdro._layers.transport.problem import Transport
from jaxdro._layers.transport.subproblem import expected
from jaxdro._numerics.control import while_loop
from jaxdro._trace.functions import Traced
from jaxdro._trace.kinks import kinks_of
from jaxdro._trace.pieces import replace_kinks

# The width starts at what a move of one radius changes, and falls by this factor to that share.
_NARROWING = 0.6
_NARROWEST = 2e-2
# After the first round it falls by so many of those factors at once.
_FIRST_NARROWINGS = 3
# By then the narrowing has passed any tolerance.
_MOST_ROUNDS = 60
# Along so many fixed directions, the kinks' pieces are probed for their first widths.
_PROBES = 4


class _Row(NamedTuple):
    """A point with, by the kinks' places, the pieces' log-weights and the kinks' widths."""

    given: PyTree
    log_weights: dict[int, Float[Array, "pieces kinks"]]
    widths: dict[int, Float[Array, " kinks"]]


def concave_kinks(function: Traced) -> frozenset[int]:
    """Of the minima that the result surely rises with, and the maxima and norms it falls with."""
    return frozenset(place for place, kink in kinks_of(function).items() if kink.bend < 0)


def _norms(function: Traced) -> frozenset[int]:
    return frozenset(place for place, kink in kinks_of(function).items() if kink.is_norm)


def _softly(function: Traced, row: _Row, move: Vector) -> tuple[Scalar, dict[int, Array]]:
    """The bound, and the pieces' log-shares.

    A maximum becomes width·log Σ weight·exp(piece/width), and a norm √(‖·‖² + width²).
    """
    shares = {}
    norms = _norms(function)

    def soften(place: int, pieces: Array) -> Array:
        top = lax.stop_gradient(jnp.max(pieces, 0))
        width = row.widths[place]
        logits = row.log_weights[place] + (pieces - top) / width
        shares[place] = jax.nn.log_softmax(logits, 0)
        if place in norms:
            return jnp.sqrt(pieces[0] + width**2)
        return top + width * jax.nn.logsumexp(logits, 0)

    return replace_kinks(function, row.widths, soften, row.given, move), shares


def softened(problem: Transport, places: frozenset[int]) -> Transport:
    """With equal weights at the kinks in these places."""
    function = problem.function
    still = problem.still[0, 0]
    probes = irregular(_PROBES, problem.size, still.dtype)

    def pieces_at(row: PyTree, move: Vector) -> dict[int, Array]:
        seen: dict[int, Array] = {}

        def note(place: int, pieces: Array) -> Array:
            seen[place] = jnp.sqrt(pieces) if place in _norms(function) else pieces
            return jnp.max(seen[place], 0)

        replace_kinks(function, places, note, row, move)
        return seen

    def begin(row: PyTree) -> _Row:
        moves = jnp.vstack([still, probes])
        probed = lax.stop_gradient(jax.vmap(pieces_at, (None, 0))(row, moves))
        log_weights = {}
        widths = {}
        for place, pieces in probed.items():
            at_rest = pieces[0]
            changes = jnp.nan_to_num(jnp.abs(pieces[1:] - at_rest), posinf=0)
            log_weights[place] = jnp.full_like(at_rest, -np.log(len(at_rest)))
            eps = float(jnp.finfo(changes.dtype).eps)
            widths[place] = positive_or(jnp.max(changes, (0, 1)), eps)
        return _Row(row, log_weights, widths)

    rows = jax.vmap(begin)(problem.rows)
    return problem.restated(lambda row, move: _softly(function, row, move)[0], rows)


class _Round(NamedTuple):
    """The search `found` its plan with `rows`. There the bound lies `gap` from the loss."""

    rows: _Row
    next_rows: _Row
    found: Ascended
    gap: Scalar
    number: Int32[Array, ""]


def tighten(
    given: Transport, soft: Transport, search: Callable[[Transport, Array], Ascended], scale: Scalar
) -> tuple[_Row, Ascended]:
    """The rows of `soft` at which its bound is attained, and what the search found there."""
    tolerance = tolerances(scale.dtype)
    norms = _norms(given.function)

    def step(last: _Round) -> _Round:
        rows = last.next_rows
        problem = dataclasses.replace(soft, rows=rows)
        found = search(problem, last.found.plan.moves)
        plan = found.plan
        bounds, shares = problem.over_atoms(
            lambda row, _, w: _softly(given.function, row, w), plan.moves
        )
        gap = problem.mean(expected(plan.log_shares, jnp.abs(bounds - given.values(plan.moves))))
        fall = _NARROWING ** (last.number + _FIRST_NARROWINGS).astype(scale.dtype)

        def pooled(logs: Array) -> Array:
            """A piece's next weight is its mean share over the point's atoms, above a floor."""
            logs = jax.nn.logsumexp(jnp.nan_to_num(logs) + plan.log_shares[..., None, None], 1)
            floor = jnp.log(jnp.maximum(fall**2, tolerance.eps))
            return jax.nn.log_softmax(jnp.maximum(logs, floor), 1)

        widths = {
            place: width * (fall if place in norms else jnp.maximum(fall, _NARROWEST))
            for place, width in soft.rows.widths.items()
        }
        return _Round(
            rows=rows,
            next_rows=_Row(rows.given, jax.tree.map(pooled, shares), widths),
            found=found,
            gap=gap,
            number=last.number + 1,
        )

    def is_loose(last: _Round) -> Array:
        return (last.gap > tolerance.accept * scale) & (last.number < _MOST_ROUNDS)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(search, soft, soft.still))
    start = _Round(
        rows=soft.rows, next_rows=soft.rows, found=blank, gap=jnp.inf * scale, number=jnp.int32(0)
    )
    end = while_loop(is_loose, step, start)
    return end.rows, end.found
