"""The demo's data: handwritten digits, half of which are rare in the training set."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

CLASSES = 10
COMMON_COUNT = 100
RARE_COUNT = 10
HELD_OUT_COUNT = 70
_TRAINING_COUNTS = np.repeat([COMMON_COUNT, RARE_COUNT], CLASSES // 2)


class Digits(NamedTuple):
    images: Float[Array, "examples 64"]
    labels: Int[Array, " examples"]


def load_digits() -> Digits:
    """The UCI optical digits that scikit-learn ships, with pixels scaled to [0, 1]."""
    from sklearn import datasets  # An extra: the other commands must work without it.

    pixels, labels = datasets.load_digits(return_X_y=True)
    return Digits(jnp.asarray(pixels / 16, jnp.float32), jnp.asarray(labels, jnp.int32))


def skewed_split(digits: Digits, seed: int) -> tuple[Digits, Digits]:
    """A skewed training set and a balanced held-out set. The seed picks the rare digits."""
    rng = np.random.default_rng(seed)
    images, labels = np.asarray(digits.images), np.asarray(digits.labels)
    training: list[int] = []
    held_out: list[int] = []
    for label, count in enumerate(rng.permutation(_TRAINING_COUNTS)):
        members = rng.permutation(np.flatnonzero(labels == label))
        training.extend(members[:count])
        held_out.extend(members[-HELD_OUT_COUNT:])

    def subset(rows: list[int]) -> Digits:
        return Digits(jnp.asarray(images[rows]), jnp.asarray(labels[rows]))

    return subset(training), subset(held_out)


def divergence_to_balance() -> float:
    """KL(balanced || training mix): the smallest radius whose ball holds the balanced mix."""
    shares = _TRAINING_COUNTS / _TRAINING_COUNTS.sum()
    return float(np.mean(np.log(1 / CLASSES / shares)))
