"""What every plot shares. matplotlib is imported only when something is drawn."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdro._core.checks import Numbers, concrete, real_array
from jaxdro._core.extras import require_extra
from jaxdro._core.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any

NOMINAL = "0.45"
ROBUST = "C0"
PATH = "C3"


def axes_or_new(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    require_extra("jd.plot", "matplotlib", "plot")
    from matplotlib import pyplot

    _, ax = pyplot.subplots(figsize=(6, 4), layout="constrained")
    return ax


def drawable(name: str, value: Numbers | Result, rank: int) -> np.ndarray:
    """Numbers with this many axes, as float64 on the host. A result stands for its `value`."""
    numbers = value.value if isinstance(value, Result) else value  # type: ignore[attr-defined]
    known = concrete(real_array(name, numbers))
    if known is None:
        raise TypeError(f"`{name}` is traced. Plot outside `jit`, `vmap` and `grad`.")
    if known.ndim != rank:
        wanted = ("a number", "a vector", "a matrix")[rank]
        raise ValueError(f"`{name}` has shape {known.shape}, expected {wanted}.")
    return known.astype(np.float64)
