"""First guesses from a small part of a long sample, which save passes over the whole."""

from collections.abc import Callable

from jaxtyping import Array

from jaxdro._core.arrays import Tree
from jaxdro._core.platforms import by_platform, has_one_cpu
from jaxdro._numerics.reductions import ROWS, Reducer

STRIDE = 31
"""One entry in so many is read. It is prime, so that few layouts of the data share its period."""
SAMPLING_ERROR = 0.05
"""About the relative error of a sum over that part, if the weights are uneven."""
LONG = 2**17
"""From about so many entries a pass is bound by memory, and saving one repays the compiling."""


def thin(array: Array) -> Array:
    """That part. An array of shape () stands for a constant row."""
    stride = STRIDE * (1 + array.size // (STRIDE * LONG))  # The part is never long itself.
    count = array.size // (stride * ROWS) * ROWS  # A remainder would need kernels of its own.
    return array[: count * stride : stride] if array.ndim else array


def is_long(entries: Array, reduce: Reducer) -> bool:
    """Whether a pass is worth saving, and the sample surely lies in one place."""
    return entries.size >= LONG and reduce.axis_name is None and has_one_cpu()


def warm_start(entries: Array, reduce: Reducer, search: Callable[[], Tree], plain: Tree) -> Tree:
    """search() for a long sample on a CPU, and else `plain`. A GPU pays by the pass."""
    return by_platform(cpu=search, default=lambda: plain) if is_long(entries, reduce) else plain
