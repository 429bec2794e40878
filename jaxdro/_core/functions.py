"""Users' functions as data: traced once, with all that they close over made explicit."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.extend.core import Jaxpr
from jaxtyping import Array, PyTree

from jaxdro._core.sharding import manual_axes, recast_constants
from jaxdro._core.versions import varying_along


class Traced(eqx.Module):
    """A function of arrays as a pytree whose leaves are the arrays that it closed over.

    Derivative rules can then see those arrays, and calling it again costs no Python of the user's.
    """

    constants: list[Array]
    jaxpr: Jaxpr = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __call__(self, *args: PyTree) -> Any:
        """Evaluate at arguments shaped like those that it was traced with."""
        flat = jax.core.eval_jaxpr(self.jaxpr, self.constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.structure, flat)

    def output_size(self) -> int:
        """How many numbers it returns."""
        return sum(math.prod(getattr(out.aval, "shape", ())) for out in self.jaxpr.outvars)


def trace(function: Callable[..., PyTree], *examples: PyTree) -> Traced:
    """Trace `function` at the shapes of `examples`."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    if manual_axes() and any(map(varying_along, closed.out_avals)):
        raise ValueError(
            "This solver's functions differ between the devices of a shard_map. Pass "
            "check_vma=False to shard_map, or give sharded arguments to jax.vmap instead."
        )
    if (restore := recast_constants(closed.consts)) is not None:
        inner = functools.partial(jax.core.eval_jaxpr, closed.jaxpr)
        closed = jax.make_jaxpr(lambda *args: inner(restore(), *jax.tree.leaves(args)))(*examples)
    return Traced(list(closed.consts), closed.jaxpr, jax.tree.structure(shapes))
