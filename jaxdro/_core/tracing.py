"""The settings under which the library's own code is traced, whatever the caller's are."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxdro._core.arrays import Tree
from jaxdro._core.marks import sealed
from jaxdro._core.sharding import Output, automatically_sharded


@contextlib.contextmanager
def own_arithmetic() -> Iterator[None]:
    """Products at full precision, which a GPU does not give unasked, and NumPy's promotion rules.

    JAX traces a derivative rule later than its function, so each rule needs this too.
    """
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


def fresh(tree: Tree) -> Tree:
    """With a new view of each NumPy array.

    JAX remembers what it converted an array to, also after `jax_enable_x64` has changed.
    """
    return jax.tree.map(lambda x: x.view() if type(x) is np.ndarray else x, tree)


def entry_point(
    jit: Callable[..., Any] = jax.jit, **options: Any
) -> Callable[[Callable[..., Output]], Callable[..., Output]]:
    """Compile the outermost function behind a public one, by `jit` with these options."""

    def decorate(function: Callable[..., Output]) -> Callable[..., Output]:
        compiled = jit(own_arithmetic()(automatically_sharded(function)), **options)

        @functools.wraps(function)
        def run(*args: Any, **kwargs: Any) -> Output:
            with sealed():
                return compiled(*fresh(args), **kwargs)

        return run

    return decorate


def holds_tracers(tree: object) -> bool:
    """Whether any leaf of the pytree is being traced."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
