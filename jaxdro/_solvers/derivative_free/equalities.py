"""The equalities, which are cheap: they are called freely, and differentiated by differences."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxdro._solvers.derivative_free.black_box import key_of
from jaxdro._solvers.derivative_free.domain import Domain
from jaxdro._solvers.derivative_free.evaluations import Matrix, Vector
from jaxdro._solvers.derivative_free.simulation import real_entries

# In units: about the fourth root of the rounding error, which suits second differences.
_SPACING = 1e-4


class Equalities:
    """Each equality e = 0 as the two inequalities e ≤ 0 and −e ≤ 0."""

    def __init__(self, function: Callable[[Vector], Any] | None, domain: Domain) -> None:
        self._function = function
        self._domain = domain
        self._last_key = b""
        self._last_derivatives: Any = None
        first = self(domain.start)
        if not np.all(first < np.inf):
            raise ValueError("`equalities` must be finite at `x0`.")
        self.count = len(first)

    def __call__(self, x: Vector) -> Vector:
        """The values, or +inf where there is none."""
        if self._function is None:
            return np.zeros(0)
        values = real_entries("equalities", self._function(x))
        return np.where(np.tile(np.isfinite(values), 2), np.append(values, -values), np.inf)

    def derivatives(self, x: Vector) -> tuple[Matrix, Float[np.ndarray, "count n n"]]:
        """The gradients and the Hessians."""
        key = key_of(x, self._domain.unit)
        if key != self._last_key:
            self._last_derivatives = self._differences(x)
            self._last_key = key
        return self._last_derivatives

    def _differences(self, x: Vector) -> tuple[Matrix, np.ndarray]:
        domain = self._domain
        n = len(x)
        gradients = np.zeros((self.count, n))
        hessians = np.zeros((self.count, n, n))
        if not self.count:
            return gradients, hessians
        h = _SPACING * domain.unit
        # The stencil stays within the bounds, and the Hessian carries its gradient to x.
        center = np.clip(x, domain.lower + h, domain.upper - h)
        axes = np.diag(h)

        def at(step: Vector) -> Vector:
            values = self(np.clip(center + step, domain.lower, domain.upper))
            return np.where(values < np.inf, values, np.nan)

        middle = at(0 * h)
        free = np.flatnonzero(domain.free)
        up = {i: at(axes[i]) - middle for i in free}
        down = {i: at(-axes[i]) - middle for i in free}
        for i, j in itertools.combinations_with_replacement(free, 2):
            mixed = up[i] + down[i] if i == j else at(axes[i] + axes[j]) - middle - up[i] - up[j]
            hessians[:, i, j] = hessians[:, j, i] = mixed / (h[i] * h[j])
            gradients[:, i] = (up[i] - down[i]) / (2 * h[i])
        hessians = np.nan_to_num(hessians)
        return np.nan_to_num(gradients) + hessians @ (x - center), hessians
