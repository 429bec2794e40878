"""The present design with its models: what they propose, and how near optimal they hold it."""

import numpy as np

from jaxdro._solvers.derivative_free.black_box import BlackBox
from jaxdro._solvers.derivative_free.domain import Domain, Scaling
from jaxdro._solvers.derivative_free.evaluations import Vector
from jaxdro._solvers.derivative_free.merit import Merit, Pieces, Proposal
from jaxdro._solvers.derivative_free.models import Modeller, Scenario
from jaxdro._solvers.derivative_free.working_set import WorkingSet


class Iterate:
    """x, its trust region, and the working set's models about it.

    Attributes:
        radius: Of the trust region, in units.
        chi: The paper's (12) at x, or NaN if it is not known.
        allowances: The error that the tolerance allows in each function, equalities last.
    """

    def __init__(
        self, box: BlackBox, domain: Domain, merit: Merit, x: Vector, tolerance: float
    ) -> None:
        self.box = box
        self.domain = domain
        self.merit = merit
        self.tolerance = tolerance
        self.modeller = Modeller(box, domain)
        self.working = WorkingSet(box, merit.equalities, len(x))
        self.x = x
        self.radius = 1.0
        self.chi = np.nan
        self.scaling = Scaling(0.0, domain.unit)
        self.allowances = np.zeros(1 + len(merit.scales))

    def merit_at(self, x: Vector) -> float:
        """Over the working set."""
        return self.merit(x, self.working.values(x).max(0))

    def pieces(self) -> Pieces:
        """The models about x."""
        return self.working.pieces(self.x)

    def worst_members(self) -> list[Scenario]:
        """For the objective, and for each constraint that a step may meet."""
        values = self.working.values(self.x)
        violations = self.merit.violations(self.x, values.max(0))[: self.box.width - 1]
        counts = np.append(True, violations > -self.radius) & self.box.varies
        worst = [self.working.members[i] for i in dict.fromkeys(values.argmax(0)[counts])]
        return worst or (self.working.generators or self.working.members)[:1]

    def sample(self, scenario: Scenario) -> None:
        """Make it a generator, if it is none."""
        if not scenario.modelled:
            self.working.enlist(scenario)
            self.modeller.poise([scenario], self.x, self.radius)

    def propose(self) -> Proposal:
        """Fit and solve. Only the models that the solution rests on are worth new points."""
        for scenario in self.worst_members():
            self.sample(scenario)
        stale = self.working.generators
        poised = []
        while True:
            for scenario in stale:
                self.modeller.fit(scenario, self.x, self.radius)
            proposal = self.solve()
            stale = [s for s in self.working.active if s not in poised]
            poised += stale
            if not self.modeller.poise(stale, self.x, self.radius):
                return proposal

    def solve(self) -> Proposal:
        """(P) on the models as they are."""
        pieces = self.pieces()
        proposal = self.merit.propose(self.x, pieces, self.radius)
        self._weigh(pieces, proposal.multipliers)
        self.update_scaling()
        return proposal

    def update_scaling(self, *, at_start: bool = False) -> None:
        """Find the scale, the unit and the allowances from the Lagrangian's terms."""
        pieces = self.pieces()
        multipliers = pieces.multipliers
        spreads = np.pad(self.box.spreads(self.x), (0, self.merit.equalities.count))
        sizes = np.maximum(spreads[pieces.functions], np.abs(pieces.values))
        if at_start:
            # No multiplier is known yet. Each function counts as much as the objective.
            terms = np.maximum(sizes, pieces.variations(self.domain.unit))
            multipliers = np.divide(terms[0] or 1, terms, out=0 * terms, where=terms > 0)
        elif self.is_feasible():
            multipliers = pieces.needed(multipliers, self.domain.unit)
        slope, curvature = (multipliers @ change for change in pieces.changes())
        size = multipliers @ sizes
        value = multipliers @ np.abs(pieces.values)
        self.scaling = self.domain.scaling(self.x, slope, curvature, size, value, self.tolerance)
        # A constraint is measured against its own terms, and against what a unit step does to it.
        worst = pieces.worst()
        variations = pieces.variations(self.scaling.unit)[worst]
        terms = spreads + np.abs(pieces.gradients[worst]) @ np.abs(self.x)
        # Half is for the working set, and half for what the search may add.
        scales = np.minimum(variations, terms + self.tolerance * variations) / 2
        has_slope = pieces.variations(self.domain.unit)[pieces.functions == 0].any()
        # With a constant objective, the merit is the penalty alone.
        scales[0] = self.scaling.scale if has_slope or len(scales) == 1 else self.merit.penalty
        self.allowances = self.tolerance * scales

    def is_feasible(self) -> bool:
        """Over the working set."""
        worst = np.append(self.working.values(self.x).max(0), self.merit.equalities(self.x))
        return bool(np.all(worst[1:] <= self.allowances[1:]))

    def is_stationary(self, *, measured: bool = False) -> bool:
        """Whether χ is within the tolerance. A model that was only fitted is not believed far."""
        pieces = self.pieces()
        reach = self.domain.in_units(self.scaling.unit)
        self.chi, multipliers = self.merit.criticality(
            self.x, pieces, reach if measured else np.minimum(reach, 1)
        )
        self._weigh(pieces, multipliers)
        return self.chi <= self.allowances[0]

    def is_least_violated(self) -> bool:
        """Whether a unit step mends little of the violation, and little of one scale."""
        penalty_term = self.merit_at(self.x) - self.working.values(self.x)[:, 0].max()
        chi, _ = self.merit.criticality(self.x, self.pieces().without_cost(), np.ones(1))
        return chi <= self.tolerance**0.5 * min(penalty_term, self.merit.penalty)

    def _weigh(self, pieces: Pieces, multipliers: Vector) -> None:
        """A steep piece matters even with a tiny multiplier."""
        terms = multipliers * pieces.variations(self.domain.unit)
        shares = terms / (terms.sum() or 1)
        of_objective = multipliers * (pieces.functions == 0)
        self.working.weigh(multipliers, np.maximum(shares, of_objective))
