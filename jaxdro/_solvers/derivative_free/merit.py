"""The merit function, max f + penalty·(greatest violation), and the steps that its models offer."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxdro._core.arrays import ceil_div
from jaxdro._solvers.derivative_free.algebra import padded
from jaxdro._solvers.derivative_free.domain import Domain
from jaxdro._solvers.derivative_free.equalities import Equalities
from jaxdro._solvers.derivative_free.evaluations import Matrix, Vector
from jaxdro._solvers.derivative_free.subproblem import solve_subproblem

# Second-order corrections of a step. They cost a quadratic program each, and no call.
_CORRECTIONS = 3
# A step that keeps this share of its gain on the full models needs no correction.
_KEPT = 0.9
# Byrd, Nocedal and Waltz's steering: the penalty rises while that buys feasibility.
_RAISE = 10.0
_MOST_RAISES = 6
_WORTHWHILE = 0.1
# How far the penalty stays above the multipliers, for which it is exact.
_MARGIN = 2.0
# How many times their sum the constraints' terms in the Lagrangian's gradient are taken to be at
# most.
_CANCELLATION = 4.0
# The accuracy of a quadratic program.
_NEGLIGIBLE = 1e-9
# The subproblem has room for so many pieces for each variable, and the second count more. That is
# rounded up to a multiple of the third, so that like problems share a compiled program.
_PIECES_PER_ENTRY = 4
_SPARE_PIECES = 9
_ROW_BLOCK = 32


class Pieces(NamedTuple):
    """Quadratic models about x in the user's units, each of one function in one scenario.

    Function 0 is the objective. The equalities come last, among the functions and the pieces.
    `multipliers` are those of the last subproblem.
    """

    functions: Int[np.ndarray, " count"]
    values: Float[np.ndarray, " count"]
    gradients: Matrix
    hessians: Float[np.ndarray, "count n n"]
    multipliers: Float[np.ndarray, " count"]

    def changes(self) -> tuple[Matrix, Matrix]:
        """A step u in an entry changes each by at most first·u + second·u²."""
        return np.abs(self.gradients), np.abs(np.diagonal(self.hessians, 0, 1, 2)) / 2

    def variations(self, unit: Vector) -> Vector:
        """How much each changes over a unit step in the entry that moves it most."""
        slopes, curvatures = self.changes()
        return np.max(slopes * unit + curvatures * unit**2, 1)

    def curvature(self, multipliers: Vector, unit: Vector) -> Matrix:
        """The Lagrangian's Hessian, in units."""
        return np.tensordot(multipliers, self.hessians, 1) * np.outer(unit, unit)

    def worst(self) -> Int[np.ndarray, " functions"]:
        """The highest piece of each function."""
        order = np.lexsort([-self.values, self.functions])
        return order[np.unique(self.functions[order], return_index=True)[1]]

    def needed(self, multipliers: Vector, unit: Vector) -> Vector:
        """Constraints that oppose each other can have any multipliers. These do not cancel much."""
        limited = multipliers * (self.functions > 0)
        net = np.abs(limited @ self.gradients) @ unit
        gross = limited @ np.abs(self.gradients) @ unit
        share = _CANCELLATION * net / gross if gross > _CANCELLATION * net else 1
        return np.where(self.functions > 0, share, 1) * multipliers

    def without_cost(self) -> "Pieces":
        """With a flat objective."""
        return self._replace(gradients=self.gradients * (self.functions > 0)[:, None])


class Proposal(NamedTuple):
    """A step in units, the merit that it should gain, and the pieces' multipliers."""

    step: Vector
    decrease: float
    multipliers: Vector


class _Solved(NamedTuple):
    """A subproblem's step in units, its pieces' multipliers, and its dual bound."""

    step: Vector
    multipliers: Vector
    bound: float


class Merit:
    """An exact penalty function.

    Attributes:
        scales: How much each constraint and equality changes over a unit step.
        penalty: What a violation of one scale adds to the merit.
    """

    def __init__(self, domain: Domain, equalities: Equalities, constraints: int) -> None:
        self._domain = domain
        self.equalities = equalities
        self.scales = np.ones(constraints + equalities.count)
        self.penalty = 1.0
        pieces = _PIECES_PER_ENTRY * len(domain.unit) + _SPARE_PIECES + 2 * len(self.scales)
        self._rows = ceil_div(pieces, _ROW_BLOCK) * _ROW_BLOCK

    def violations(self, x: Vector, worst: Vector) -> Vector:
        """In scales, for the worst values of the objective and the constraints."""
        return np.append(worst[1:], self.equalities(x)) / self.scales

    def __call__(self, x: Vector, worst: Vector) -> float:
        """The merit."""
        return worst[0] + self.penalty * self.violations(x, worst).max(initial=0)

    def rescale(self, pieces: Pieces, scale: float) -> None:
        """Measure the constraints anew, and lower the penalty to what the multipliers need."""
        variations = np.maximum(pieces.variations(self._domain.unit), pieces.values * _NEGLIGIBLE)
        self.scales = np.where(variations > 0, variations, 1)[pieces.worst()[1:]]
        self.penalty = max(scale, self._exact_penalty(pieces, pieces.multipliers)) or 1.0

    def propose(self, x: Vector, pieces: Pieces, radius: float) -> Proposal:
        """Minimise the models' merit in the trust region, by a few quadratic programs."""
        unit = self._domain.unit
        eigenvalues, vectors = np.linalg.eigh(pieces.curvature(pieces.multipliers, unit))
        hessian = vectors * np.maximum(eigenvalues, 0) @ vectors.T
        room = np.minimum(self._domain.room(x), radius)
        step, multipliers = self._steered(pieces, hessian, room)
        linear = pieces.values + pieces.gradients @ (unit * step)
        decrease = self._gain(pieces, linear) - step @ hessian @ step / 2
        # Pieces that bend differently part along the step. Corrections bring them together again.
        moved = self._moved(x, pieces, step)
        for _ in range(_CORRECTIONS):
            gain = self._gain(pieces, moved.values)
            if not np.isfinite(gain) or (gain > _KEPT * decrease and not len(self.scales)):
                break
            room_left = room + np.outer([1, -1], step)
            trial = step + self._solve(moved, hessian, room_left).step
            further = self._moved(x, pieces, trial)
            if not self._gain(pieces, further.values) > gain + _NEGLIGIBLE * decrease:
                break
            step = trial
            moved = further
        return Proposal(step, decrease, multipliers)

    def criticality(self, x: Vector, pieces: Pieces, reach: Vector) -> tuple[float, Vector]:
        """χ: the most that the linear models gain within `reach` units. Also the multipliers."""
        room = np.minimum(self._domain.room(x), reach)
        solved = self._solve(pieces, np.zeros((len(x), len(x))), room)
        return solved.bound, solved.multipliers

    def _exact_penalty(self, pieces: Pieces, multipliers: Vector) -> float:
        """A penalty is exact if it exceeds Σ λ_i·scale_i over the constraints' pieces."""
        return _MARGIN * pieces.needed(multipliers, self._domain.unit) @ self._piece_scales(pieces)

    def _piece_scales(self, pieces: Pieces) -> Vector:
        return np.append(0, self.scales)[pieces.functions]

    def _piece_weights(self, pieces: Pieces) -> Vector:
        return np.append(1, self.penalty / self.scales)[pieces.functions]

    def _violation(self, pieces: Pieces, values: Vector) -> float:
        limited = pieces.functions > 0
        return np.max(values[limited] / self._piece_scales(pieces)[limited], initial=0)

    def _gain(self, pieces: Pieces, values: Vector) -> float:
        """How far the merit falls if the pieces take these values."""
        costs = pieces.functions == 0
        mended = self._violation(pieces, pieces.values) - self._violation(pieces, values)
        return pieces.values[costs].max() - values[costs].max() + self.penalty * mended

    def _moved(self, x: Vector, pieces: Pieces, step: Vector) -> Pieces:
        """The models about the end of the step, where the equalities have their true values."""
        move = self._domain.unit * step
        turn = pieces.hessians @ move
        values = pieces.values + (pieces.gradients + turn / 2) @ move
        values[len(values) - self.equalities.count :] = self.equalities(self._domain.move(x, step))
        return pieces._replace(values=values, gradients=pieces.gradients + turn)

    def _steered(self, pieces: Pieces, hessian: Matrix, room: Matrix) -> tuple[Vector, Vector]:
        """The step and multipliers, at a penalty that mends enough of what can be mended."""

        def violation(step: Vector) -> float:
            move = self._domain.unit * step
            return self._violation(pieces, pieces.values + pieces.gradients @ move)

        solved = self._solve(pieces, hessian, room)
        negligible = _NEGLIGIBLE * room.max()
        if violation(solved.step) > negligible:
            now = violation(0 * solved.step)
            least = violation(self._solve(pieces.without_cost(), 0 * hessian, room).step)
            enough = least if least < negligible else now - (now - least) * _WORTHWHILE
            for _ in range(_MOST_RAISES):
                if violation(solved.step) <= enough + max(negligible, least * _NEGLIGIBLE):
                    break
                self.penalty *= _RAISE
                solved = self._solve(pieces, hessian, room)
        if violation(solved.step) <= negligible:
            self.penalty = max(self.penalty, self._exact_penalty(pieces, solved.multipliers))
        return solved.step, solved.multipliers

    def _solve(self, pieces: Pieces, hessian: Matrix, room: Matrix) -> _Solved:
        """(P). Only the pieces that can reach their maximum within the room take part."""
        weights = self._piece_weights(pieces)
        lengths = np.maximum(room.max(0), np.finfo(float).tiny)
        # One more piece, the constant 0, keeps the violation from turning negative.
        values = np.append(weights * pieces.values, 0)
        penalised = np.append(pieces.functions > 0, True)
        gradients = weights[:, None] * pieces.gradients * self._domain.unit * lengths
        gradients = np.vstack([gradients, 0 * lengths])
        gaps = np.where(penalised, values[penalised].max(), values[~penalised].max()) - values
        reach = np.abs(gradients).sum(1)
        reach += np.where(penalised, reach[penalised].max(), reach[~penalised].max())
        rows = np.argsort(gaps, kind="stable")[: self._rows]
        rows = rows[gaps[rows] <= reach[rows]]
        found = solve_subproblem(
            padded(gaps[rows], self._rows, np.inf),
            padded(gradients[rows], self._rows),
            padded(penalised[rows], self._rows) > 0,
            hessian * np.outer(lengths, lengths),
            room / lengths,
        )
        multipliers = np.zeros(len(gaps))
        multipliers[rows] = found.multipliers[: len(rows)]
        multipliers = multipliers[:-1] * weights
        # Only the difference of an equality's two multipliers means anything.
        halves = multipliers[len(multipliers) - self.equalities.count :].reshape(2, -1)
        halves -= halves.min(0)
        return _Solved(found.step * lengths, multipliers, float(found.bound))
