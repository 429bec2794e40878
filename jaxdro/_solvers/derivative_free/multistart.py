"""One whole solve: a local run, or with `explore` several, with explorations between them."""

import contextlib
import math
from typing import TYPE_CHECKING

import numpy as np

from jaxdro._core.status import Status
from jaxdro._solvers.derivative_free.black_box import BudgetSpent, OffTrack
from jaxdro._solvers.derivative_free.evaluations import SAVED_DIGITS
from jaxdro._solvers.derivative_free.method import Context, LocalSolve
from jaxdro._solvers.derivative_free.resumption import best_searched

if TYPE_CHECKING:
    from jaxdro._solvers.derivative_free.exploration import Explorer

# Of the budget. The first run has to show the units and, which takes longer, any multipliers.
_FIRST_SHARE = 0.12
_FIRST_SHARE_CONSTRAINED = 0.4
# Each exploration takes this share of the calls that are left, and leaves the rest for a local run.
_EXPLORED_SHARE = 0.45
# A first run needs about so many calls for each entry of x: two for its unit, and two for a model.
_CALLS_PER_ENTRY = 4


class Multistart:
    """At any time, `best` is the run with the best design."""

    def __init__(self, context: Context, explore: bool) -> None:
        self._context = context
        self._box = context.box
        self._explore = explore
        self._budget = context.box.limit
        start = context.domain.start
        self.best = LocalSolve(context, context.box.recall(start, SAVED_DIGITS * np.abs(start)))

    def run(self) -> Status:
        """Retrace the saved points if that works, and else go on from the best of them."""
        context = self._context
        box = self._box
        with contextlib.suppress(OffTrack):
            status = self._solve()
        if not box.hidden:
            return status
        box.reveal()
        first = box.designs()[0]
        value = abs(box.worst_seen(first).objective)
        if np.isfinite(value):
            context.domain.note_start(max(value, box.spreads(first)[0]), value)
        found = best_searched(box, context.equalities, context.search.least, context.tolerance)
        x, scenarios = found or (context.domain.start, None)
        self.best = LocalSolve(context, x, scenarios)
        return self._solve()

    def _solve(self) -> Status:
        box = self._box
        sizes = _CALLS_PER_ENTRY * len(self.best.x) + self._context.region.center.size
        if not self._explore:
            return self.best.run()
        # Imported here, since its parts of SciPy take a third of a second.
        from jaxdro._solvers.derivative_free.exploration import Explorer

        share = _FIRST_SHARE_CONSTRAINED if self._context.constrained else _FIRST_SHARE
        box.limit = min(max(int(share * self._budget), 2 * sizes), self._budget)
        status = self.best.run()
        box.limit = self._budget
        if status is Status.NONFINITE:  # Its share may have been too small to find a value.
            status = self.best.run()
        if status is Status.NONFINITE:
            return status
        explorer = Explorer(self._context, self.best)
        used = -1
        while used < box.used < self._budget:
            used = box.used
            explorer.spend(math.ceil(_EXPLORED_SHARE * (self._budget - used)))
            with contextlib.suppress(BudgetSpent):
                status = self._challenge(explorer, status)
            if status is Status.MAX_STEPS or (status is Status.SUCCESS and self.best.is_refuted()):
                status = self.best.run()
        # Saved points that filled the budget may show a success without any call.
        return self.best.run() if used < 0 else status

    def _challenge(self, explorer: "Explorer", status: Status) -> Status:
        """Descend from the explorer's design if that is elsewhere and better. The best's status."""
        box = self._box
        old = self.best
        x = explorer.best()
        if status is Status.SUCCESS and np.abs(self._context.domain.steps(old.x, x)).max() < 1:
            return status
        scenarios = explorer.peaks(x)
        box.over(x, scenarios)
        if status is Status.MAX_STEPS:
            box.over(old.x, explorer.peaks(old.x))
        if not old.merit(x) < old.merit(old.x):
            return status
        new = LocalSolve(self._context, x, scenarios)
        ending = new.run()
        if not old.merit(new.x) < old.merit(old.x):
            return status
        self.best = new
        return ending
