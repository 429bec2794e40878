"""The scenarios over which phase 1 takes its maxima, and their models as pieces of the merit."""

import numpy as np

from jaxdro._solvers.derivative_free.black_box import BlackBox, key_of
from jaxdro._solvers.derivative_free.equalities import Equalities
from jaxdro._solvers.derivative_free.evaluations import Matrix, Vector
from jaxdro._solvers.derivative_free.merit import Pieces
from jaxdro._solvers.derivative_free.models import Scenario

# A member that has not mattered for more rounds than this leaves.
_IDLE_ROUNDS = 2
# An interior-point method leaves idle pieces with multipliers well below this.
ACTIVE_WEIGHT = 1e-4
# It holds so many members for each entry of x, and the second count more: a few times the n + 1
# that can be active.
_MEMBERS_PER_ENTRY = 4
_SPARE_MEMBERS = 6


class WorkingSet:
    """Each member costs a call at every step, so the long idle ones leave."""

    def __init__(self, box: BlackBox, equalities: Equalities, n: int) -> None:
        self._box = box
        self._equalities = equalities
        self._n = n
        self._capacity = _MEMBERS_PER_ENTRY * n + _SPARE_MEMBERS + 2 * box.width
        self._owners: list[tuple[Scenario, int]] = []
        self.equality_multipliers = np.zeros(equalities.count)
        self.members: list[Scenario] = []

    @property
    def generators(self) -> list[Scenario]:
        """The members that have models."""
        return [s for s in self.members if s.modelled]

    @property
    def active(self) -> list[Scenario]:
        """Those on which the last subproblem's solution rests, the weightiest first."""
        ranked = sorted(self.generators, key=lambda s: -s.weight)
        return [s for s in ranked if s.weight > ACTIVE_WEIGHT]

    def values(self, x: Vector, scenarios: list[Scenario] | None = None) -> Matrix:
        """The functions at x, over the members or some of them."""
        return self._box.over(x, (s.xi for s in (self.members if scenarios is None else scenarios)))

    def admit(self, found: Matrix) -> None:
        """Add these xi, and let a round pass for the others."""
        for scenario in self.members:
            scenario.idle += 1
        known = {key_of(s.xi): s for s in self.members}
        for xi in found:
            known.setdefault(key_of(xi), Scenario.blank(xi, self._box.width, self._n)).idle = 0
        ranked = sorted(known.values(), key=lambda s: s.idle)
        self.members = [s for s in ranked if s.idle <= _IDLE_ROUNDS][: self._capacity]

    def enlist(self, scenario: Scenario) -> None:
        """Make it a generator. Its curvature starts as that of the others."""
        others = self.generators
        if others:
            weights = [s.weight + ACTIVE_WEIGHT for s in others]
            scenario.hessians = np.average([s.hessians for s in others], 0, weights)
        scenario.modelled = True

    def pieces(self, x: Vector) -> Pieces:
        """The models about x. A function that ignores xi has one piece."""
        generators = self.generators
        varies = self._box.varies
        lead = max(generators, key=lambda s: s.multipliers @ varies)
        self._owners = [
            (s, j) for s in generators for j in range(len(varies)) if varies[j] or s is lead
        ]
        values = dict(zip(generators, self.values(x, generators), strict=True))
        gradients, hessians = self._equalities.derivatives(x)
        owners = self._owners
        functions = np.append([j for _, j in owners], len(varies) + np.arange(len(gradients)))
        totals = sum(s.multipliers for s in generators)
        last = [s.multipliers[j] if varies[j] else np.ravel(totals)[j] for s, j in owners]
        multipliers = np.append(last, self.equality_multipliers)
        # The objective's multipliers sum to 1, even before any subproblem was solved.
        costs = functions == 0
        multipliers[costs] += ACTIVE_WEIGHT**2
        multipliers[costs] /= multipliers[costs].sum()
        return Pieces(
            functions=functions,
            values=np.append([values[s][j] for s, j in owners], self._equalities(x)),
            gradients=np.vstack([[s.gradients[j] for s, j in owners], gradients]),
            hessians=np.vstack([[s.hessians[j] for s, j in owners], hessians]),
            multipliers=multipliers,
        )

    def weigh(self, multipliers: Vector, importance: Vector) -> None:
        """Note the multipliers of the last `pieces`, and how much each counts for."""
        for scenario in self.members:
            scenario.multipliers = np.zeros(self._box.width)
            scenario.weight = 0.0
        for (scenario, j), multiplier, share in zip(
            self._owners, multipliers, importance, strict=False
        ):
            scenario.multipliers[j] = multiplier
            scenario.weight += share
        self.equality_multipliers = multipliers[len(self._owners) :]
        for scenario in self.active:
            scenario.idle = 0
