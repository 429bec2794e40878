"""`project_simplex` as an output layer."""

import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxdro._core.checks import Numbers, parameter
from jaxdro._layers.simplex import project_simplex
from jaxdro.nn._module import Module
from jaxdro.nn._settings import Fixed, current


class Simplex(Module):
    """The nearest p to the input with Σp = total and lower ≤ p ≤ upper, along the last axis.

    Unlike a softmax it keeps to bounds and reaches them exactly.

    Args:
        lower: A number, or one for each output.
        upper: Likewise.
        total: Their sum.

    >>> jd.nn.Simplex(upper=0.5)([0.75, 0.25, -1.0])
    Array([0.5, 0.5, 0. ], dtype=float32)
    """

    _lower: Fixed
    _upper: Fixed
    _total: Fixed

    def __init__(
        self, *, lower: Numbers = 0.0, upper: Numbers = np.inf, total: Numbers = 1.0
    ) -> None:
        self._lower = Fixed("lower", parameter("lower", lower))
        self._upper = Fixed("upper", parameter("upper", upper))
        self._total = Fixed("total", parameter("total", total))

    def __call__(self, x: Numbers, *, key: PRNGKeyArray | None = None) -> Float[Array, "... n"]:
        """The projection. `key` is ignored, and is there for `eqx.nn.Sequential`."""
        lower, upper, total = current((self._lower, self._upper, self._total))
        return project_simplex(x, lower=lower, upper=upper, total=total)
