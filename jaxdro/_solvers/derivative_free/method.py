"""The outer loop, which alternates two phases and keeps the best design.

Phase 1 minimises the maximum over a working set of xi. Phase 2 searches for a worse xi.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxdro._core.status import Status
from jaxdro._solvers.derivative_free.black_box import BlackBox, BudgetSpent, OffTrack, key_of
from jaxdro._solvers.derivative_free.descent import Descent, Ending
from jaxdro._solvers.derivative_free.domain import Domain
from jaxdro._solvers.derivative_free.equalities import Equalities
from jaxdro._solvers.derivative_free.evaluations import Matrix, Vector
from jaxdro._solvers.derivative_free.iterate import Iterate
from jaxdro._solvers.derivative_free.merit import Merit
from jaxdro._solvers.derivative_free.search import Search
from jaxdro._solvers.derivative_free.sets import HostSet

# Phase 1 stops when it has less to gain than this share of what phase 2 last added.
_SHARE = 0.03
# So many rounds without a new call mean that the run has stalled.
_IDLE_ROUNDS = 3
_STATUSES = {Ending.STATIONARY: Status.SUCCESS, Ending.INFEASIBLE: Status.INFEASIBLE}
# If x0 fails, so many points are tried for each entry, from the first distance in units to the
# last.
_RESTARTS = 10
_RESTART_DISTANCES = (0.1, 10)


class Round(NamedTuple):
    """A row of the history."""

    x: Vector
    value: float
    criticality: float
    evaluations: int


class Context(NamedTuple):
    """What every run of one solve shares."""

    box: BlackBox
    domain: Domain
    region: HostSet
    equalities: Equalities
    search: Search
    tolerance: float
    rng: np.random.Generator
    report: Callable[[Round], None]

    @property
    def constrained(self) -> bool:
        """Whether there are constraints or equalities."""
        return self.box.simulation.constraints is not None or self.equalities.count > 0


class LocalSolve:
    """One local solve, from x and any scenarios that matter there. `x` is its best design."""

    def __init__(self, context: Context, x: Vector, scenarios: Matrix | None = None) -> None:
        self._context = context
        self._box = context.box
        self._searched: dict[bytes, Vector] = {}
        self._thresholds: Vector = np.full(1, np.inf)
        self._start_at(x, scenarios)

    def _start_at(self, x: Vector, scenarios: Matrix | None) -> None:
        context = self._context
        box = self._box
        merit = Merit(context.domain, context.equalities, box.width - 1)
        self.x = x
        self.iterate = Iterate(box, context.domain, merit, x, context.tolerance)
        self.descent = Descent(self.iterate)
        if scenarios is not None:
            self.iterate.working.admit(scenarios[box.over(x, scenarios)[:, 0] < np.inf])
            for scenario in self.iterate.working.members:
                scenario.modelled = len(box.seen_for(scenario.xi)[0]) > len(x)

    def merit(self, x: Vector) -> float:
        """By the worst values seen at x."""
        return self.iterate.merit(x, self._box.worst_seen(x).values)

    def is_refuted(self) -> bool:
        """Whether a call since the run's last search has shown x to be worse than it allowed."""
        return bool(self._box.exceeds(self.x, self._thresholds).any())

    def run(self) -> Status:
        """Alternate until both phases agree, or nothing more can be done. A second call goes on."""
        try:
            status = self._alternate() if self.iterate.working.members or self._start() else None
        except BudgetSpent:
            status = Status.MAX_STEPS
        return Status.NONFINITE if status is None or np.isnan(self.merit(self.x)) else status

    def _start(self) -> bool:
        """Find a point with a value: at x0, or else ever farther from it."""
        context = self._context
        box = self._box
        x = self.x
        if box.over(x, [context.region.center])[0, 0] == np.inf:
            context.search.look(x, np.full(box.width, np.inf), False)
        for length in np.geomspace(*_RESTART_DISTANCES, _RESTARTS * (len(x) + 1)):
            worst = box.worst_seen(x)
            if not np.isnan(worst.objective):
                self._start_at(x, worst.xi)
                return True
            x = context.domain.move(self.x, length * context.rng.uniform(-1, 1, len(x)))
            box.over(x, [context.region.center])
        return False

    def _alternate(self) -> Status:
        iterate = self.iterate
        ending = Ending.ENOUGH
        idle = 0
        while idle < _IDLE_ROUNDS:
            used = self._box.used
            x = iterate.x
            excess = self._look(x, ending)
            if excess is None and ending is not Ending.ENOUGH:
                self.x = x
                self._record()
                # Where a call failed, the worst case is not known.
                _, values = self._box.seen_at(x)
                whole = np.all(values < np.inf)
                return _STATUSES.get(ending, Status.STALLED) if whole else Status.STALLED
            self._searched[key_of(x)] = x
            moved = np.abs(self._context.domain.steps(self.x, x)).max()
            self._choose_best(x)
            self._record()
            # The trust region shrank onto the old working set's solution, which has now moved.
            iterate.radius = max(iterate.radius, moved / 2)
            ending = self.descent.descend(_SHARE * (excess or 0))
            idle = idle + 1 if self._box.used == used else 0
        return Status.STALLED

    def _look(self, x: Vector, ending: Ending) -> float | None:
        """Phase 2. Returns by how much it beat the working set, or None if within the tolerance."""
        box = self._box
        iterate = self.iterate
        search = self._context.search
        known = iterate.working.values(x).max(0)
        # A new xi matters if it beats the working set, and for a constraint also violates it.
        to_beat = np.append(known[0], np.maximum(known[1:], 0))
        thresholds = to_beat + iterate.allowances[: len(known)]
        self._thresholds = thresholds
        final = ending is not Ending.ENOUGH

        def confirm(searched: Vector) -> None:
            if ending is Ending.STATIONARY and not box.exceeds(x, thresholds).any():
                # It gets the calls that are left. Without them, the thorough search stands.
                with contextlib.suppress(BudgetSpent):
                    search.confirm(searched, thresholds)

        def look() -> None:
            neighbour = self._neighbour(x) if final else None
            if neighbour is not None and search.inherit(x, neighbour):
                confirm(neighbour)
                search.inherit(x, neighbour)
                return
            search.look(x, thresholds, False)
            if final and not box.exceeds(x, thresholds).any():
                box.over(x, box.worst_scenarios(self._searched.values()))
                if not box.exceeds(x, thresholds).any():
                    search.look(x, thresholds, True)
                    confirm(x)

        if not (box.strayed and box.hidden):
            with contextlib.suppress(OffTrack):
                look()
        if box.strayed and box.hidden:
            # The saved search stands in for this one, which only has to finish it.
            box.follow(x)
            if not box.hidden:
                look()
        exceeded = box.exceeds(x, thresholds)
        if not exceeded.any():
            return None
        iterate.working.admit(box.worst_seen(x).xi[exceeded])
        return self.merit(x) - iterate.merit(x, known)

    def _neighbour(self, x: Vector) -> Vector | None:
        """A better searched design so near that worst points differ by less than the tolerance."""
        box = self._box
        designs = np.array(self._box.designs())
        near = np.abs(self._context.domain.steps(x, designs)).max(1) <= self.descent.spacing
        neighbour = max(designs[near], key=box.asked_at)
        return neighbour if box.asked_at(neighbour) > box.asked_at(x) else None

    def _choose_best(self, latest: Vector) -> None:
        """Take the searched design that is best over the present working set.

        Early designs met fewer scenarios and look better than they are. Values seen can only rise,
        so only the one that looks best needs bringing up to date.
        """
        seen = {key: self.merit(x) for key, x in self._searched.items()}
        if seen[key_of(latest)] < self.merit(self.x):
            self.x = latest
        while True:
            key = min(reversed(seen), key=seen.__getitem__)
            x = self._searched[key]
            value = np.inf if self.iterate.merit_at(x) == np.inf else self.merit(x)
            if value == seen[key]:
                self.x = x
                return
            seen[key] = value

    def _record(self) -> None:
        chi = self.iterate.chi if key_of(self.x) == key_of(self.iterate.x) else np.nan
        value = self._box.worst_seen(self.x).objective
        latest = Round(x=self.x, value=value, criticality=chi, evaluations=self._box.used)
        self._context.report(latest)
