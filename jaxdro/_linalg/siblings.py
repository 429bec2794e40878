"""Products between the nodes of one level and their parents. Siblings lie together.

A matrix has a leading axis with an entry for each node, unless all of them share it.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float


def _shared(matrix: Array) -> Array:
    return matrix[0] if matrix.ndim == 3 and len(matrix) == 1 else matrix


def _grouped(array: Array, parents: int) -> Array:
    return array.reshape(parents, len(array) // parents, *array.shape[1:])


def for_children(array: Float[Array, "parents ..."], nodes: int) -> Float[Array, "nodes ..."]:
    """Each parent's entry, once for each of its children."""
    shape = len(array), nodes // len(array), *array.shape[1:]
    return jnp.broadcast_to(array[:, None], shape).reshape(nodes, *array.shape[1:])


def over_siblings(array: Float[Array, "nodes ..."], parents: int) -> Float[Array, "parents ..."]:
    """The sum of each parent's children's entries."""
    return jnp.sum(_grouped(array, parents), 1)


def from_parents(
    matrix: Array, x: Float[Array, "parents k"], nodes: int
) -> Float[Array, "nodes m"]:
    """Each node's matrix times its parent's x."""
    matrix = _shared(matrix)
    if matrix.ndim == 2:
        return for_children(x @ matrix.T, nodes)
    if len(x) == 1:
        return matrix @ x[0]
    return jnp.einsum("pbmk,pk->pbm", _grouped(matrix, len(x)), x).reshape(matrix.shape[:2])


def to_parents(
    matrix: Array, multipliers: Float[Array, "nodes m"], parents: int
) -> Float[Array, "parents k"]:
    """Σ matrixᵀ·multipliers over each parent's children."""
    matrix = _shared(matrix)
    if matrix.ndim == 3 and parents == 1:
        return jnp.einsum("sm,smk->k", multipliers, matrix)[None]
    if matrix.ndim == 3:
        return jnp.einsum("pbm,pbmk->pk", _grouped(multipliers, parents), _grouped(matrix, parents))
    if parents == 1:
        # As a product, the sum takes a kernel that is several times faster.
        return (jnp.ones(len(multipliers), multipliers.dtype) @ multipliers @ matrix)[None]
    return over_siblings(multipliers, parents) @ matrix


def gram_over_siblings(
    first: Float[Array, "nodes m k"], second: Float[Array, "nodes m k"], parents: int
) -> Float[Array, "parents k k"]:
    """Σ firstᵀ·second over each parent's children."""
    shape = parents, len(first) // parents * first.shape[1], first.shape[2]
    if parents == 1:
        return (first.reshape(shape[1:]).T @ second.reshape(shape[1:]))[None]
    return first.reshape(shape).mT @ second.reshape(shape)
