"""Second-order differences along the axes, which set the unit and must vouch for a success."""

import numpy as np

from jaxdro._solvers.derivative_free.evaluations import Vector
from jaxdro._solvers.derivative_free.iterate import Iterate
from jaxdro._solvers.derivative_free.models import Scenario

# Differences count if their spacing is within these factors of the one that the scaling asks for.
# Closer ones drown in rounding, and wider ones in third derivatives.
_CLOSEST = 1 / 30
_WIDEST = 8.0
# Known points this near to the spacing are as good as new ones.
_NEAREST_REUSED = 0.5
_FARTHEST_REUSED = 2.0
# The unit is measured at most so often in a row, and changes at most by this factor each time.
_ATTEMPTS = 8
_GREATEST_CHANGE = 1e3
# It is measured again if the fitted models hold it wrong by this factor, but not before so many
# calls for each entry of x have passed.
_DRIFT = 16.0
_PATIENCE = 20
# The spacing, in units and roots of the tolerance. Second-order differences then err by a tenth of
# the tolerance. Where they have misled, it shrinks by the second factor.
_SPACING = 0.3
_CLOSER = 4


class Calibration:
    """Keeps the domain's unit near the one that the models measure."""

    def __init__(self, iterate: Iterate) -> None:
        self._iterate = iterate
        self._domain = iterate.domain
        self.spacing = _SPACING * iterate.tolerance**0.5
        self._last: int | None = None
        self._trend = np.zeros(len(iterate.x))
        self._closer = 1.0
        self._last_confirmed_at = np.full(len(iterate.x), np.inf)

    def update(self) -> None:
        """Measure the unit at the start, and whenever the models show that it is far off."""
        iterate = self._iterate
        domain = self._domain
        at_start = self._last is None
        if self._last is not None and iterate.working.generators:
            ratios = domain.in_units(iterate.scaling.unit)[domain.free]
            recent = iterate.box.used <= self._last + _PATIENCE * len(iterate.x)
            if recent or np.all(np.abs(np.log(ratios)) <= np.log(_DRIFT)):
                return
        scenario = iterate.worst_members()[0]
        usual = np.minimum(np.maximum(domain.unit, 1), domain.width)
        reach = np.where(domain.start == 0, _GREATEST_CHANGE**2, _GREATEST_CHANGE)
        scenario.modelled = True
        reused = (_CLOSEST**2, 1 / self.spacing)
        for _ in range(_ATTEMPTS):
            distances = iterate.modeller.measure(scenario, iterate.x, self.spacing, reused)
            if distances is None:
                break
            if at_start and self._forgets_start():
                continue
            iterate.update_scaling(at_start=at_start)
            wanted = iterate.scaling.unit
            reused = (_NEAREST_REUSED, _FARTHEST_REUSED)
            # An entry with no effect may only have been moved too little, as from a start near 0.
            slopes, curvatures = iterate.pieces().changes()
            idle = ~np.any(slopes + curvatures, 0) & at_start
            farther = idle & (domain.unit < np.minimum(usual * reach, domain.width))
            done = self._fits(distances) and np.all(wanted <= _GREATEST_CHANGE * domain.unit)
            self._adopt(np.where(farther, domain.unit * _GREATEST_CHANGE, wanted))
            if done and not farther.any():
                domain.unit = np.where(idle, usual, domain.unit)
                break
        self._last = iterate.box.used

    def confirm(self) -> bool:
        """Whether χ is also small when every gradient in it comes from differences that fit."""
        iterate = self._iterate
        # If they pointed the wrong way just here before, third derivatives may have spoilt them.
        again = np.abs(self._domain.steps(iterate.x, self._last_confirmed_at)).max() < self.spacing
        self._closer = max(self._closer / _CLOSER, 2 * _CLOSEST) if again else 1.0
        self._last_confirmed_at = iterate.x
        self._trend = 0 * self._trend
        spacing = self.spacing * self._closer
        reused = (_CLOSEST / self._closer, _FARTHEST_REUSED)
        for _ in range(_ATTEMPTS):
            measured: dict[Scenario, Vector] = {}
            stationary = True
            while stationary:
                due = [s for s in iterate.working.active if s not in measured]
                if not due:
                    break
                for scenario in due:
                    distances = iterate.modeller.measure(scenario, iterate.x, spacing, reused)
                    if distances is None:
                        return False
                    measured[scenario] = distances
                iterate.solve()
                stationary = iterate.is_stationary(measured=True)
            fitting = all(map(self._fits, measured.values()))
            if not (fitting and stationary):
                self._adopt(iterate.scaling.unit)
            if fitting:
                return stationary and bool(measured)
            reused = (_NEAREST_REUSED, _FARTHEST_REUSED)
        return False

    def _forgets_start(self) -> bool:
        pieces = self._iterate.pieces()
        objective = pieces.worst()[0]
        slopes, curvatures = pieces.changes()
        guess = self._domain.guess
        changes = slopes[objective] * guess + curvatures[objective] * guess**2
        return self._domain.forget_rounding_errors(changes, pieces.values[objective])

    def _fits(self, distances: Vector) -> bool:
        wanted = self._iterate.scaling.unit
        unit = self._domain.unit
        least = _CLOSEST * np.minimum(wanted, unit)
        most = _WIDEST * wanted
        within = (distances >= self.spacing * least) & (distances <= self.spacing * most)
        return bool(np.all(within[self._domain.free]))

    def _adopt(self, wanted: Vector) -> None:
        iterate = self._iterate
        domain = self._domain
        change = np.where(domain.free, domain.in_units(wanted), 1)
        # Where the curvature depends on the spacing, the right unit is between two that overshoot.
        change = np.where(np.log(change) * self._trend < 0, np.sqrt(change), change)
        change = np.clip(change, 1 / _GREATEST_CHANGE, _GREATEST_CHANGE)
        self._trend = np.log(change)
        domain.unit = np.minimum(domain.unit * change, domain.width)
        if self._last is not None:
            iterate.radius = min(iterate.radius / change.min(), 1)
        iterate.merit.rescale(iterate.pieces(), iterate.scaling.scale)
