"""The workaround for a deadlock in jaxlib 0.10.0 to 0.11.0. With other versions it does nothing.

There a batched LAPACK call on a CPU holds one of XLA's threads while it waits for the others to do
its work. As many calls at once as there are threads never end, and two cores have only two.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array

from jaxdro._core.arrays import Tree, after
from jaxdro._core.platforms import by_platform, core_count, has_one_cpu, is_cpu
from jaxdro._core.versions import JAXLIB

CAN_HANG = (0, 10, 0) <= JAXLIB <= (0, 11, 0)
# More than the LAPACK calls that any layer starts at once.
_ENOUGH_THREADS = 8


def queued(earlier: Array, tree: Tree) -> Tree:
    """The same floats, for a LAPACK call that must wait for the one that gave `earlier`."""
    return after((earlier.ravel()[:1] > 0) & is_cpu(), tree) if CAN_HANG else tree


def in_turn(factorise: Callable[[Array], Any], matrices: Array) -> Any:
    """factorise(matrices), as a constant. With few threads, one matrix of a batch at a time."""
    matrices = jax.lax.stop_gradient(matrices)
    few = core_count() < _ENOUGH_THREADS and has_one_cpu()
    if not (CAN_HANG and few and isinstance(matrices, jax.core.Tracer)):
        return factorise(matrices)
    traced_once = jax.jit(lambda matrix: factorise(matrix))
    looped = sequential_vmap(traced_once)
    for _ in range(matrices.ndim - 2):
        looped = jax.vmap(looped)
    return by_platform(cpu=lambda: looped(matrices), default=lambda: traced_once(matrices))
