"""Where x may go, and how long a step is in each entry."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdro._solvers.derivative_free.evaluations import SAVED_DIGITS, Vector

# A smaller share of the value than this cannot be measured by differences in float64.
_LEAST_SHARE = 1e-7
# A start below this share of 1, or of the bounds' width, may be a rounding error.
_SLIGHT_START = 1e-3
# Below this, the squares of steps would underflow.
_LEAST_START = 1e-100


class Scaling(NamedTuple):
    """What tolerances are shares of, and the step in each entry that changes the models so much."""

    scale: float
    unit: Vector


class Domain:
    """The bounds, and the unit: what a step of 1 stands for in each entry of x, 0 if it is fixed.

    The unit starts as a guess, and then follows what the models measure.
    """

    def __init__(self, x0: Vector, lower: Vector, upper: Vector, radius: Vector | None) -> None:
        self.lower = lower
        self.upper = upper
        self.width = upper - lower
        self.start = np.clip(x0, lower, upper)
        self._at_zero = np.where(self.width < np.inf, self.width, 1)
        self._is_from_start = (np.abs(self.start) > _LEAST_START) & (radius is None)
        if radius is None:
            radius = np.where(self._is_from_start, np.abs(self.start), self._at_zero)
        self.guess = np.minimum(radius, self.width)
        self.unit = self.guess
        self._first_size = 0.0
        self._first_value = 0.0

    @property
    def free(self) -> np.ndarray:
        """The entries that can move."""
        return self.width > 0

    def move(self, x: Vector, step: Vector) -> Vector:
        """The end of a step, within the bounds."""
        return np.clip(x + self.unit * step, self.lower, self.upper)

    def steps(self, x: Vector, points: np.ndarray) -> np.ndarray:
        """The steps from x to these points."""
        return self.in_units(points - x)

    def in_units(self, lengths: np.ndarray) -> np.ndarray:
        """These lengths as steps."""
        return lengths / np.where(self.free, self.unit, 1)

    def unround(self, x: Vector) -> Vector | None:
        """The point within the bounds that a saved x stands for, or None."""
        inside = np.clip(x, self.lower, self.upper)
        return inside if np.all(np.abs(inside - x) <= SAVED_DIGITS * np.abs(x)) else None

    def room(self, x: Vector) -> Float[np.ndarray, "2 n"]:
        """The longest steps down and up."""
        return np.where(self.free, np.abs(self.steps(x, np.stack([self.lower, self.upper]))), 1)

    def forget_rounding_errors(self, changes: Vector, value: float) -> bool:
        """Guess as from 0 where the start is slight, and the objective cannot tell it from 0.

        `changes` are the objective's over the guess. Returns whether there was such an entry.
        """
        is_slight = self.guess < _SLIGHT_START * np.minimum(self.width, 1)
        is_noise = self._is_from_start & is_slight & (changes <= _LEAST_SHARE * abs(value))
        self._is_from_start = self._is_from_start & ~is_noise
        self.guess = np.where(is_noise, self._at_zero, self.guess)
        self.unit = np.where(is_noise, self._at_zero, self.unit)
        return bool(is_noise.any())

    def note_start(self, size: float, value: float) -> None:
        """Keep the first size and absolute value that the functions were seen to have."""
        self._first_size = self._first_size or size
        self._first_value = self._first_value or value

    def scaling(
        self,
        x: Vector,
        slope: Vector,
        curvature: Vector,
        size: float,
        value: float,
        tolerance: float,
    ) -> Scaling:
        """For functions of this size, which a step u changes by slope·u + curvature·u².

        The size does not depend on the units of x, so a wrong guess cannot loosen a tolerance. An
        offset inflates it, so it is capped by the change over the guess, or since the start.
        """
        reach = np.maximum(self.guess, np.abs(x - self.start))

        def change(step: Vector) -> float:
            return np.max(slope * step + curvature * step**2)

        self.note_start(size, value)
        cap = max(change(reach), abs(value - self._first_value))
        # Functions that vanish at the solution have no size there.
        floor = min(change(tolerance * reach), self._first_size or np.inf)
        scale = min(size if size > tolerance * floor else floor, cap)
        scale = max(scale, _LEAST_SHARE * abs(value))
        # The unit solves slope·u + curvature·u² = scale, in the form that does not cancel:
        # u = 2·scale / (slope + √(slope² + 4·curvature·scale)).
        rate = slope + np.hypot(slope, 2 * np.sqrt(curvature) * np.sqrt(scale))
        unit = np.divide(2 * scale, rate, out=self.unit.copy(), where=(rate > 0) & (scale > 0))
        return Scaling(scale, np.minimum(unit, self.width))
