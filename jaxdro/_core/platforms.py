"""Code that suits one kind of device. The choice is made at lowering, when the device is known."""

import contextlib
import os
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxdro._core.arrays import Tree
from jaxdro._core.sharding import typed_alike
from jaxdro._core.versions import enable_x64


def by_platform(*, cpu: Callable[[], Tree], default: Callable[[], Tree]) -> Tree:
    """`lax.platform_dependent`. Both are traced, and only one is compiled."""
    named = jax.named_scope("cpu_only")(cpu)  # For profiles, and for readers of the lowered code.

    def choose(cast: Callable[[Tree], Tree]) -> Tree:
        return lax.platform_dependent(cpu=lambda: cast(named()), default=lambda: cast(default()))

    return typed_alike(choose, ())


def is_cpu() -> Bool[Array, ""]:
    """A constant of the compiled program."""
    return lax.platform_dependent(cpu=lambda: np.True_, default=lambda: np.False_)


def _cpus() -> list:
    try:
        return jax.devices("cpu")
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out.
        return []


def has_one_cpu() -> bool:
    """Whether no array can be spread over CPU devices, whose shards a loop or a fold would cut."""
    return len(_cpus()) == 1


def core_count() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def host_arithmetic() -> Iterator[None]:
    """Float64 on the CPU, for small steps between NumPy's that would not repay a trip to a GPU."""
    device = jax.local_devices(backend="cpu")[0] if _cpus() else None
    with enable_x64(True), jax.default_device(device):
        yield
