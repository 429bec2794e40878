"""Which dtype a result has, which it is computed in, and the tolerances that follow."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxdro._core.arrays import Scalar, Tree
from jaxdro._core.checks import Leaf

FEW_ROUNDINGS = 4
"""What a short formula may lose, in machine epsilons of its terms."""
ROUNDINGS = 16
"""What a long sum, a factorisation or a user's function may lose."""
FAR_POWER = 0.4
"""Numbers beyond this power of the greatest float count as infinite. Their squares are finite."""


def result_dtype(*arrays: Leaf) -> np.dtype:
    """The common float dtype of the arrays, or JAX's default if none is a float."""
    floats = [array for array in arrays if jnp.issubdtype(array.dtype, jnp.floating)]
    return jnp.result_type(*floats) if floats else jnp.result_type(float)


def working_dtype(dtype: DTypeLike) -> np.dtype:
    """Half precision is computed in float32."""
    return np.dtype(np.float32) if jnp.finfo(dtype).bits < 32 else np.dtype(dtype)


def cast_floats(tree: Tree, dtype: DTypeLike) -> Tree:
    """Cast every float leaf."""
    return jax.tree.map(lambda x: jnp.asarray(x, dtype) if eqx.is_inexact_array(x) else x, tree)


def cast_alike(tree: Tree) -> Tree:
    """Cast every float leaf to the working dtype of them all."""
    arrays = filter(eqx.is_array, jax.tree.leaves(tree))
    return cast_floats(tree, working_dtype(result_dtype(*arrays)))


def magnifier(size: Scalar) -> Scalar:
    """A power of two that brings numbers of this size away from overflow and underflow."""
    root = 2.0 ** (jnp.finfo(size.dtype).maxexp // 2)
    is_huge = size > root
    if_not_huge = jnp.where(size < 1 / root, root, 1)
    factor = jnp.where(is_huge, 1 / root, if_not_huge)
    return factor.astype(size.dtype)


class Tolerances(NamedTuple):
    """Relative tolerances of one working dtype.

    Attributes:
        eps: The machine epsilon.
        target: Where an iteration stops at once.
        noise: Below this, an iteration that has stopped improving is at its rounding level.
        accept: The largest error that is reported as a success.
    """

    eps: float
    target: float
    noise: float
    accept: float


def tolerances(dtype: DTypeLike) -> Tolerances:
    """The tolerances of the direct layers, relative to the scale of their data.

    `target` is a few to a hundred roundings. `accept` leaves room for sums of a million terms.
    """
    eps = float(jnp.finfo(dtype).eps)
    if np.dtype(dtype) == np.float64:
        return Tolerances(eps, target=2e-14, noise=1e-11, accept=1e-9)
    return Tolerances(eps, target=5e-7, noise=4e-6, accept=1e-5)


def derivative_tolerance(dtype: DTypeLike) -> float:
    """The greatest relative residual of a linear solve whose result is given as a derivative."""
    return 1e-6 if np.dtype(dtype) == np.float64 else 1e-3
