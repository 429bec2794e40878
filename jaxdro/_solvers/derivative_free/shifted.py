"""The black box of an implementation error, which depends on x + xi alone."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxdro._solvers.derivative_free.black_box import BlackBox, key_of
from jaxdro._solvers.derivative_free.evaluations import Matrix, Vector

# A spreadsheet keeps at least ten digits of an ordinary number.
_ROUNDED = 1e-8
# Sums that agree to so many bits differ only by rounding, and are one point.
_SUM_BITS = 44


class ShiftedBlackBox(BlackBox):
    """The functions depend on x + xi alone, so that each value is known for every x."""

    def __init__(self, contains: Callable[[Matrix], np.ndarray], *args: Any) -> None:
        super().__init__(*args)
        self._contains = contains
        self._aliases: dict[bytes, bytes] = {}
        self._sums = np.zeros((0, self._sizes[0]))

    def seen_at(self, x: Vector) -> tuple[Matrix, Matrix]:
        scenarios, known = self.seen_for(x)
        # Rounding can put a boundary point on either side, so those count only as they were asked
        # for.
        inside = self._contains(scenarios)
        asked, values = super().seen_at(x)
        return np.vstack([asked, scenarios[inside]]), np.vstack([values, known[inside]])

    def seen_for(self, xi: Vector) -> tuple[Matrix, Matrix]:
        return self._sums - xi, self._stacked(list(self._values.values()))

    def _key(self, x: Vector, xi: Vector) -> bytes:
        mantissa, exponent = np.frexp(x + xi)
        key = key_of(np.ldexp(np.round(np.ldexp(mantissa, _SUM_BITS)), exponent - _SUM_BITS))
        if self.strayed and self.hidden and key not in self._loaded:
            # Sums of rounded numbers miss the saved ones by more.
            keys = [
                k
                for k in self._loaded
                if np.allclose(np.frombuffer(k), x + xi, 0, _ROUNDED * np.abs([x, xi]).max(0))
            ]
            self._aliases.setdefault(key, keys[0] if keys else key)
        return self._aliases.get(key, key)

    def _index(self, x: Vector, xi: Vector, outputs: Vector) -> None:
        self._sums = np.vstack([self._sums, x + xi])
