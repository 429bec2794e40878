"""A conic program where the numbers allow one, and another method where they do not."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxdro._core.arrays import Tree
from jaxdro._core.checks import concrete
from jaxdro._layers.modelling.solve import TooLargeError
from jaxdro._models.conic.dual import Dualised
from jaxdro._models.conic.pattern import Pattern
from jaxdro._models.conic.reading import fits, may_have_kinks_in, read
from jaxdro._models.conic.subject import Subject
from jaxdro._numerics.control import any_member, cond
from jaxdro._trace.functions import trace


def _blank(like: Any) -> Array:
    is_float = jnp.issubdtype(like.dtype, jnp.floating)
    return jnp.full(like.shape, jnp.nan if is_float else 0, like.dtype)


def _if_needed(is_needed: Bool[Array, ""], compute: Callable[[], Tree]) -> Tree:
    traced = trace(compute)
    shapes = jax.eval_shape(lambda: traced())
    return cond(any_member(is_needed), lambda: traced(), lambda: jax.tree.map(_blank, shapes))


def _either(condition: Bool[Array, ""], yes: Callable[[], Tree], no: Callable[[], Tree]) -> Tree:
    """Under `vmap`, each runs only if some member needs it.

    A field that one of them lacks, or has fewer rows of, is filled up with NaN or 0.
    """

    def chosen(first: Array | None, second: Array | None) -> Array | None:
        present = [x for x in (first, second) if x is not None]
        if not present:
            return None
        blank = _blank(max(present, key=np.size))

        def filled(x: Array | None) -> Array:
            return blank if x is None else blank.at[tuple(map(slice, x.shape))].set(x)

        return jnp.where(condition, filled(first), filled(second))

    results = _if_needed(condition, yes), _if_needed(~condition, no)
    return jax.tree.map(chosen, *results, is_leaf=lambda x: x is None)


def by_cones(
    subject: Subject,
    dtype: np.dtype,
    conic: Callable[[Dualised, Pattern], Tree],
    otherwise: Callable[[], Tree],
    *,
    spare: Callable[[], Tree] | None,
    only_at_kinks: bool,
) -> Tree:
    """conic(set, pattern) if the subject is conic, and else otherwise().

    `spare` is traced beside the conic program, if only traced numbers can tell. Unless the program
    is wanted `only_at_kinks` in xi, the other two take no such kink.
    """
    assert subject.uncertainty is not None
    if only_at_kinks and not may_have_kinks_in(subject.functions):
        return otherwise()
    reading = read(subject, dtype)
    if reading is None or (only_at_kinks and not reading.pattern.has_kinks.any()):
        return otherwise()
    with_cones = subject.uncertainty.with_cones(dtype)
    if with_cones is None:
        return otherwise()
    solve = functools.partial(conic, with_cones, reading.pattern)
    if spare is None or (reading.pattern.shape.has_kinks_in_xi and not only_at_kinks):
        return solve()
    is_conic = reading.is_sure or fits(subject, reading.pattern, dtype)
    try:
        if isinstance(is_conic, bool) or concrete(is_conic) is not None:
            return solve() if is_conic else otherwise()
        return _either(is_conic, solve, spare)
    except TooLargeError:
        return otherwise()
