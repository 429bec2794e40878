"""Phase 1: manifold sampling in a trust region, on the merit over the working set."""

import enum

import numpy as np

from jaxdro._solvers.derivative_free.calibration import Calibration
from jaxdro._solvers.derivative_free.evaluations import Vector
from jaxdro._solvers.derivative_free.iterate import Iterate
from jaxdro._solvers.derivative_free.saddle import least_curvature

# In units. Below the first, differences are rounding. The second only keeps squares finite.
_LEAST_RADIUS = 1e-9
_GREATEST_RADIUS = 1e12
# The ratios of actual to predicted reduction that accept a step, keep the radius, and double it.
_ACCEPT = 1e-3
_FAIR = 0.1
_GOOD = 0.7
# Steps before the next search: few while searches still find worse points.
_STEPS_AFTER_WORSE_XI = 5
_STEPS_OTHERWISE = 20
# The steps off a saddle, in units, while they promise so many times the tolerance.
_ESCAPES = (0.3, 0.03, 0.003)
_WORTH_TRYING = 8
# A step shorter than this share of the radius was not cut by it.
_INSIDE = 0.99
# The radius shrinks by the first factor if the models predict no gain, and by the second at most.
_SHRINK = 4
_MOST_SHRINK = 10


class Ending(enum.Enum):
    """Why phase 1 handed over."""

    ENOUGH = enum.auto()
    STATIONARY = enum.auto()
    INFEASIBLE = enum.auto()
    STUCK = enum.auto()


class Descent:
    """Moves an iterate."""

    def __init__(self, iterate: Iterate) -> None:
        self._iterate = iterate
        self._calibration = Calibration(iterate)
        self.steps = 0
        self.spacing = self._calibration.spacing

    def descend(self, enough: float) -> Ending:
        """Step until χ is within the tolerance, or less than `enough` is left to gain."""
        iterate = self._iterate
        if iterate.working.generators and self.steps:
            iterate.merit.rescale(iterate.pieces(), iterate.scaling.scale)
        for _ in range(_STEPS_AFTER_WORSE_XI if enough > 0 else _STEPS_OTHERWISE):
            self._calibration.update()
            iterate.radius = max(iterate.radius, _LEAST_RADIUS)
            proposal = iterate.propose()
            tiny = iterate.radius <= _LEAST_RADIUS
            if tiny or proposal.decrease <= iterate.allowances[0]:
                stationary = iterate.is_stationary()
                if stationary and enough > 0 and iterate.is_feasible():
                    return Ending.ENOUGH
                if tiny or stationary:
                    x = iterate.x
                    ending = self._conclude()
                    if ending is not None:
                        return ending
                    if iterate.x is not x:
                        continue
                    if tiny:
                        return Ending.STUCK
                    proposal = iterate.solve()
            is_slight = proposal.decrease < enough
            is_inside = np.abs(proposal.step).max() < _INSIDE * iterate.radius
            if is_slight and is_inside:
                break
            if not self._try(proposal.step, proposal.decrease) and is_slight:
                break
        return Ending.ENOUGH

    def _conclude(self) -> Ending | None:
        """What it means that the models see nothing to gain. None if there is more to do."""
        if not self._calibration.confirm() or self._leave_saddle():
            return None
        if self._iterate.is_feasible():
            return Ending.STATIONARY
        return Ending.INFEASIBLE if self._iterate.is_least_violated() else None

    def _leave_saddle(self) -> bool:
        iterate = self._iterate
        curvature, direction = least_curvature(iterate, self.spacing)
        x = iterate.x
        radius = iterate.radius
        for length in _ESCAPES:
            decrease = -curvature * length**2 / 2
            if decrease > _WORTH_TRYING * iterate.allowances[0]:
                self._try(length * direction, decrease)
            if iterate.x is not x:
                iterate.radius = length
                return True
        iterate.radius = radius
        return False

    def _try(self, step: Vector, decrease: float) -> bool:
        """Take the step if it pays, and resize the trust region."""
        iterate = self._iterate
        working = self._iterate.working
        self.steps += 1
        if not decrease > 0:
            iterate.radius /= _SHRINK
            return False
        trial = iterate.modeller.reach(iterate.x, step)
        length = np.abs(step).max()
        before = iterate.merit_at(iterate.x)
        active = working.active
        members = working.members
        # One value can refute a step, so the likeliest scenarios go first.
        for group in (active[:1] or members, active or members, members):
            values = working.values(trial, group)
            ratio = (before - iterate.merit(trial, values.max(0))) / decrease
            if ratio < _ACCEPT:
                break
        counts = np.append(True, values[:, 1:].max(0) > 0) & iterate.box.varies
        worst = [group[i] for i in values.argmax(0)[counts]]
        for scenario in worst:
            scenario.idle = 0
        if ratio >= _ACCEPT:
            iterate.x = trial
            iterate.chi = np.nan
        unknown = [s for s in worst if not s.modelled]
        if unknown and ratio > -np.inf:
            for scenario in unknown:
                iterate.sample(scenario)
            return True
        if ratio >= _FAIR:
            iterate.radius = max(iterate.radius / 2, length * (2 if ratio >= _GOOD else 1))
        else:
            iterate.radius = max(iterate.radius / _MOST_SHRINK, length / 2)
        iterate.radius = min(iterate.radius, _GREATEST_RADIUS)
        return ratio >= _ACCEPT
