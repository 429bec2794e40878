"""Tools for a large batch in which most members need only their few greatest entries."""

from collections.abc import Callable
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from jaxdro._core.arrays import Tree, ceil_div
from jaxdro._numerics.control import while_loop

GROUP = 16
"""Of each so many entries, two are kept."""
# Stragglers are finished in so many parts of the batch at most.
_PARTS = 16


def _sorted_pair(a: Array, b: Array) -> tuple[Array, Array]:
    """The greater and the lesser. Written so, the compiler drops a comparison with b = −inf."""
    return jnp.where(b > a, b, a), jnp.where(b > a, a, b)


def _merge(own: tuple[Array, ...], other: tuple[Array, ...]) -> tuple[Array, ...]:
    """The three greatest of two sorted triples. A NaN goes to the first place, and stays."""
    _, loser = _sorted_pair(own[0], other[0])
    runner_up, fourth = _sorted_pair(own[1], other[1])
    second, third = _sorted_pair(loser, runner_up)
    for value in (fourth, own[2], other[2]):
        third, _ = _sorted_pair(third, value)
    return lax.max(own[0], other[0]), second, third


def sift(x: Float[Array, "batch n"]) -> tuple[Float[Array, "batch few"], Float[Array, " batch"]]:
    """Some of each row's entries, and the greatest of the rest. One pass, and no sort."""
    head = x.shape[1] // GROUP * GROUP
    groups = x[:, :head].reshape(len(x), GROUP, -1)
    nothing = jnp.array(-jnp.inf, x.dtype)
    blank = jnp.full_like(groups, nothing)
    first, second, third = lax.reduce((groups, blank, blank), (nothing,) * 3, _merge, (1,))
    return jnp.concatenate([first, second, x[:, head:]], 1), jnp.max(third, 1)


class _Progress(NamedTuple, Generic[Tree]):
    """How many of the queue have been solved, and the results for the whole batch."""

    solved: Int32[Array, ""]
    found: Tree


def finish_stragglers(
    solve: Callable[[Array], Tree], found: Tree, unfinished: Bool[Array, " batch"]
) -> Tree:
    """Put solve(members) in `found` for those unfinished. A `vmap` would make all wait for them."""
    count = len(unfinished)
    size = ceil_div(count, _PARTS)
    queue = jnp.nonzero(unfinished, size=size * _PARTS, fill_value=count)[0]

    def step(now: _Progress[Tree]) -> _Progress[Tree]:
        members = lax.dynamic_slice_in_dim(queue, now.solved, size)
        # The queue's padding is out of bounds. It repeats a member, and its results are dropped.
        own = solve(jnp.where(members < count, members, members[0]))
        put = jax.tree.map(lambda all_, new: all_.at[members].set(new, mode="drop"), now.found, own)
        return _Progress(now.solved + size, put)

    start = _Progress(jnp.int32(0), found)
    return while_loop(lambda now: now.solved < jnp.sum(unfinished), step, start).found
