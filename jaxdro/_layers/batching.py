"""Spreads a function of one problem over batch axes that broadcast."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

Problem = TypeVar("Problem")
Output = TypeVar("Output")


def map_batch(
    function: Callable[[Problem], Output],
    problem: Problem,
    core_ranks: Sequence[int],
    *,
    chunk_size: int | None = None,
) -> Output:
    """Apply `function` over the leading axes of the leaves, which broadcast against each other.

    `core_ranks` gives each leaf's rank in one problem. What a batch shares is not copied.
    With `chunk_size`, the first axis is worked through in chunks of that many members.
    """
    leaves, structure = jax.tree.flatten(problem)
    batches = [x.shape[: x.ndim - rank] for x, rank in zip(leaves, core_ranks, strict=True)]
    batch = jnp.broadcast_shapes(*batches)
    if not batch:
        return function(problem)
    # This call maps the first batch axis, and the recursion the others. A leaf that has the axis
    # only with length 1 loses it.
    leading = [len(shape) == len(batch) for shape in batches]
    mapped = [lead and x.shape[0] == batch[0] for x, lead in zip(leaves, leading, strict=True)]
    leaves = [
        x[0] if lead and not varies else x
        for x, lead, varies in zip(leaves, leading, mapped, strict=True)
    ]

    def member(own: list[Array | None]) -> Output:
        parts = [shared if part is None else part for part, shared in zip(own, leaves, strict=True)]
        return map_batch(function, jax.tree.unflatten(structure, parts), core_ranks)

    members = [x if varies else None for x, varies in zip(leaves, mapped, strict=True)]
    if chunk_size is None or chunk_size >= batch[0]:
        return jax.vmap(member)(members)
    # Chunks of one shape, the last of which repeats some members, compile only once.
    count = batch[0]
    padded_count = count + (-count) % chunk_size
    rows = jnp.minimum(jnp.arange(padded_count), count - 1).reshape(-1, chunk_size)
    chunks = lax.map(lambda own: jax.vmap(member)(jax.tree.map(lambda x: x[own], members)), rows)
    return jax.tree.map(lambda x: x.reshape(rows.size, *x.shape[2:])[:count], chunks)
