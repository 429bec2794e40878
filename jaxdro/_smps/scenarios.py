"""Scenarios from independent factors, listed in full or sampled, as each factor's outcomes."""

import functools
import math
from collections.abc import Iterator
from decimal import Decimal

import numpy as np

from jaxdro._core.keys import Key, key_words
from jaxdro._smps.stoch_file import Factor

MAX_LISTED = 1_000_000
SAMPLING_ADVICE = "with `samples=` (`--samples` on the command line)"


def shown(count: int) -> str:
    # A Decimal, because the count may overflow a float.
    return f"{count:,}" if count < 10**12 else f"{Decimal(count):.1e}"


def listed_count(factors: list[Factor]) -> int:
    """How many scenarios there are, if they are few enough to list."""
    count = math.prod(len(factor.probs) for factor in factors)
    if count > MAX_LISTED:
        raise ValueError(
            f"{factors[0].start.path}: there are {shown(count)} scenarios, and at most "
            f"{MAX_LISTED:,} can be listed. Draw some {SAMPLING_ADVICE}."
        )
    return count


def listed_choice(factors: list[Factor], factor: Factor) -> np.ndarray:
    """The outcome of one of the factors in every scenario. The last factor varies fastest."""
    sizes = [len(own.probs) for own in factors]
    stride = math.prod(sizes[factors.index(factor) + 1 :])
    return np.arange(math.prod(sizes)) // stride % len(factor.probs)


def listed_probs(factors: list[Factor]) -> np.ndarray:
    """The scenarios' probabilities, in the order of `listed_choice`."""
    return functools.reduce(np.kron, (np.array(factor.probs) for factor in factors))


def sampled_choices(
    factors: list[Factor], count: int, rng: np.random.Generator, latin_hypercube: bool
) -> Iterator[np.ndarray]:
    """For each factor, its outcome in `count` draws: independent, or one from each stratum."""
    for factor in factors:
        if latin_hypercube:
            ends = np.cumsum(factor.probs)
            quantiles = (rng.permutation(count) + rng.random(count)) / count
            yield np.searchsorted(ends[:-1] / ends[-1], quantiles, side="right")
        else:
            yield rng.choice(len(factor.probs), size=count, p=factor.probs)


def generator(key: Key | None) -> np.random.Generator:
    """NumPy draws the sample, which needs no compilation and does not depend on x64."""
    return np.random.default_rng(key_words(0 if key is None else key))
