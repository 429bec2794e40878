"""Models of the functions for one scenario, from past points and as few new ones as will do."""

import dataclasses
import itertools

import numpy as np
from jaxtyping import Float

from jaxdro._core.precision import ROUNDINGS
from jaxdro._solvers.derivative_free.algebra import fit_models, padded
from jaxdro._solvers.derivative_free.black_box import BlackBox
from jaxdro._solvers.derivative_free.domain import Domain
from jaxdro._solvers.derivative_free.evaluations import Matrix, Vector

# In trust radii: how near and how far a point may be to vouch for a gradient, and where new ones
# go.
_NEAREST = 1e-3
_FARTHEST = 3.0
_PROBE = 0.1
# A step with less than this share of its length in a new direction does not count as poised.
_LEAST_PIVOT = 0.1
# By what share a step may miss a saved one: at first, and once the run has differed from the log.
_RETRACED = 0.1
_RETRACED_ASTRAY = 0.6
# A point lies on an axis if it is off it by less than this share, as rounding can leave it.
_OFF_AXIS = 1e-5
_ROUNDING = ROUNDINGS * np.finfo(float).eps
# A pivot within this share of the greatest is tied with it.
_TIED = 0.99
# Two offsets on one side give a well-conditioned difference if their ratio is at least the first.
# On either side, it may be the second at most.
_LEAST_RATIO = 1.5
_GREATEST_RATIO = 3
# A model rests on the points of a full quadratic, but on at most so many for each entry of x.
_POINTS_PER_ENTRY = 6


@dataclasses.dataclass(eq=False)
class Scenario:
    """A member of the working set, with a quadratic model of each function in the user's units.

    Attributes:
        modelled: False until manifold sampling first wants a model of it.
        multipliers: Those of its functions in the last subproblem.
        weight: Its share of the Lagrangian there.
        idle: The rounds since it last mattered.
    """

    xi: Vector
    gradients: Float[np.ndarray, "k n"]
    hessians: Float[np.ndarray, "k n n"]
    multipliers: Float[np.ndarray, " k"]
    modelled: bool = False
    weight: float = 0.0
    idle: int = 0

    @classmethod
    def blank(cls, xi: Vector, functions: int, n: int) -> "Scenario":
        """With no model yet."""
        return cls(
            xi=xi,
            gradients=np.zeros((functions, n)),
            hessians=np.zeros((functions, n, n)),
            multipliers=np.zeros(functions),
        )


def _first_near_max(sizes: Vector) -> int:
    """Not the greatest, since rounding would then decide a tie."""
    return int(np.argmax(sizes >= _TIED * sizes.max()))


def missing_axes(steps: Matrix, free: np.ndarray) -> list[int]:
    """The axes that complete these steps to a well-poised set, by pivoted Gram–Schmidt."""
    rest = steps / np.linalg.norm(steps, axis=1, keepdims=True) * free
    uncovered = np.diag(free.astype(float))
    axes = []
    for _ in range(np.count_nonzero(free)):
        pivots = np.linalg.norm(rest, axis=1)
        if pivots.max(initial=0) >= _LEAST_PIVOT:
            best = _first_near_max(pivots)
            direction = rest[best] / pivots[best]
        else:
            axes.append(_first_near_max(np.diag(uncovered)))
            direction = uncovered[axes[-1]] / np.linalg.norm(uncovered[axes[-1]])
        rest = rest - np.outer(rest @ direction, direction)
        uncovered -= np.outer(direction, direction)
    return axes


def _axis_pair(known: Vector, spacing: float, room: Vector) -> list[float]:
    """Two offsets for second-order differences: the nearest known ones, if they fit."""
    ranked = sorted(known, key=abs)
    spacing = min(spacing, room.max() / 2)
    inward = spacing if room[1] >= spacing else -spacing
    first = ranked[0] if ranked else inward
    for second in ranked[1:]:
        ratio = max(abs(second / first), abs(first / second))
        if ratio <= _GREATEST_RATIO and (second / first < 0 or ratio >= _LEAST_RATIO):
            return [first, second]
    behind, ahead = room if first > 0 else room[::-1]
    if behind >= abs(first):
        return [first, -first]
    if ahead >= 2 * abs(first):
        return [first, 2 * first]
    return [first, first / 2]


class Modeller:
    """Builds the models around any x."""

    def __init__(self, box: BlackBox, domain: Domain) -> None:
        self._box = box
        self._domain = domain
        n = len(domain.unit)
        self._capacity = min(n * (n + 5) // 2, _POINTS_PER_ENTRY * n)

    def reach(self, x: Vector, step: Vector) -> Vector:
        """The end of a step, or the saved design that an earlier run took for it."""
        share = _RETRACED_ASTRAY if self._box.strayed else _RETRACED
        error = share * np.abs(step).max() * self._domain.unit
        return self._box.recall(self._domain.move(x, step), error)

    def fit(self, scenario: Scenario, x: Vector, radius: float) -> None:
        """Update its models from the nearest points, without new calls."""
        steps, values = self._around(scenario, x, radius)
        rises = padded(values - self._box.over(x, [scenario.xi]), self._capacity)
        unit = np.where(self._domain.free, self._domain.unit, 1)
        square = np.outer(unit, unit)
        gradients, hessians = fit_models(
            padded(steps, self._capacity), rises, scenario.hessians * square, np.float64(radius)
        )
        scenario.gradients = gradients / unit
        scenario.hessians = hessians / square

    def poise(self, scenarios: list[Scenario], x: Vector, radius: float) -> bool:
        """Make these models fully linear in the trust region. Returns whether that took points."""
        room = self._domain.room(x)
        probes = []
        axes = np.eye(len(x)) * _PROBE * radius
        for scenario in scenarios:
            steps, _ = self._around(scenario, x, radius)
            near = steps[np.abs(steps).max(1) <= _FARTHEST * radius]
            for axis in missing_axes(near, self._domain.free):
                # Turn downhill where there is room: the point then stays near the iterates.
                curvature = abs(scenario.hessians[0, axis, axis]) * self._domain.unit[axis] * radius
                down = scenario.gradients[0, axis] > _NEAREST * curvature
                if room[0 if down else 1, axis] < _PROBE * radius:
                    down = room[0, axis] > room[1, axis]
                probes.append((scenario.xi, -axes[axis] if down else axes[axis]))
        used = self._box.used
        values = self._box.evaluate((self.reach(x, step), xi) for xi, step in probes)
        failed = [probe for probe, row in zip(probes, values, strict=True) if row[0] == np.inf]
        self._box.evaluate((self.reach(x, -step), xi) for xi, step in failed)
        return self._box.used > used

    def measure(
        self, scenario: Scenario, x: Vector, spacing: float, slack: tuple[float, float]
    ) -> Vector | None:
        """Refit from just two points on each axis. Returns their distances, or None if one fails.

        Points that are known serve if they lie within `slack` times the spacing.
        """
        domain = self._domain
        axes = np.flatnonzero(self._domain.free)
        known, values = self._box.seen_for(scenario.xi)
        known = known[values[:, 0] < np.inf]
        steps = domain.steps(x, known)
        room = domain.room(x)
        points = []
        lengths = np.abs(steps).max(1, initial=0)
        fitting = (lengths > slack[0] * spacing) & (lengths <= slack[1] * spacing)
        for axis in axes:
            on_axis = fitting & (np.abs(steps).sum(1) <= (1 + _OFF_AXIS) * np.abs(steps[:, axis]))
            there = dict(zip(steps[on_axis, axis], known[on_axis], strict=True))
            for offset in _axis_pair(steps[on_axis, axis], spacing, room[:, axis]):
                new = self.reach(x, offset * np.eye(len(x))[axis])
                points.append(there.get(offset, new))
        center = self._box.over(x, [scenario.xi])[0]
        rises = self._box.evaluate((point, scenario.xi) for point in points) - center
        offsets = (np.reshape(points, (-1, len(x))) - x)[np.arange(len(points)), axes.repeat(2)]
        a = offsets[::2]
        b = offsets[1::2]
        if np.any(a * b * (a - b) == 0) or not np.all(np.isfinite(rises)):
            return None
        # Along an axis, rise(t)/t = g + H·t/2. The offsets t = a and t = b give g and H.
        slopes = np.where(np.abs(rises) > _ROUNDING * np.abs(center), rises, 0).T / offsets
        diagonal = np.zeros_like(scenario.gradients)
        diagonal[:, axes] = 2 * (slopes[:, ::2] - slopes[:, 1::2]) / (a - b)
        scenario.gradients = np.zeros_like(diagonal)
        scenario.gradients[:, axes] = slopes[:, ::2] - diagonal[:, axes] * a / 2
        # One huge value far away can have spoilt the old Hessian. Only plausible couplings stay.
        limit = np.sqrt(np.abs(diagonal[:, None])) * np.sqrt(np.abs(diagonal[:, :, None]))
        couplings = np.clip(scenario.hessians, -limit, limit)
        scenario.hessians = np.where(np.eye(len(x)) > 0, diagonal[:, None], couplings)
        distances = np.zeros(len(x))
        distances[axes] = np.maximum(np.abs(a), np.abs(b))
        return distances

    def measure_mixed(
        self, scenario: Scenario, x: Vector, spacing: float, axes: np.ndarray
    ) -> None:
        """Measure the mixed second derivatives among these axes, for a call each."""
        inward = np.diag(np.where(self._domain.room(x)[1] >= spacing, spacing, -spacing))
        pairs = list(itertools.combinations(axes, 2))
        points = [self.reach(x, inward[i] + inward[j]) for i, j in pairs]
        center = self._box.over(x, [scenario.xi])[0]
        values = self._box.evaluate((point, scenario.xi) for point in points)
        for (i, j), point, value in zip(pairs, points, values, strict=True):
            step = point - x
            missed = value - center - (scenario.gradients + scenario.hessians @ step / 2) @ step
            if value[0] < np.inf and step[i] * step[j] != 0:
                scenario.hessians[:, [i, j], [j, i]] += missed[:, None] / (step[i] * step[j])

    def _around(self, scenario: Scenario, x: Vector, radius: float) -> tuple[Matrix, Matrix]:
        points, values = self._box.seen_for(scenario.xi)
        steps = self._domain.steps(x, points)
        lengths = np.linalg.norm(steps, axis=1)
        usable = np.flatnonzero((lengths > _NEAREST * radius) & (values[:, 0] < np.inf))
        nearest = usable[np.argsort(lengths[usable], kind="stable")[: self._capacity]]
        return steps[nearest], values[nearest]
