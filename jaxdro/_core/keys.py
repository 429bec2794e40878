"""Random keys as users give them."""

import jax
import numpy as np
from jaxtyping import Array

Key = Array | np.ndarray | int
"""A JAX PRNG key of either style, or a seed."""


def key_words(key: Key) -> list[int]:
    """The key's 32-bit words. A seed gives those of `jax.random.key(seed)`, with or without x64."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        if key < 0:
            raise ValueError(f"`key` must be at least 0 if it is a seed, got {key}.")
        return list(divmod(int(key), 2**32))
    words = key
    if isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        words = jax.random.key_data(key)
    if not isinstance(words, jax.Array | np.ndarray) or words.dtype != np.uint32 or words.ndim != 1:
        raise TypeError(f"`key` must be one JAX PRNG key or an int, got {key!r:.80}.")
    return np.asarray(words).tolist()
