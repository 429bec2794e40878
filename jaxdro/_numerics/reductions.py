"""Several reductions of an elementwise function in one pass over memory."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import chex
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Shaped

from jaxdro._core.platforms import by_platform, has_one_cpu
from jaxdro._numerics.derivatives import with_slope_of

AxisName = Hashable
Terms = Callable[..., Sequence[Float[Array, "..."]]]


class Reduction(NamedTuple):
    """One way to reduce: pairwise, whole, over a mapped axis, and its neutral element."""

    combine: Callable[[Array, Array], Array]
    whole: Callable[..., Array]
    across: Callable[[Array, AxisName], Array]
    neutral: float


def _greatest_across(x: Array, axis_name: AxisName) -> Array:
    """`lax.pmax`, with the derivative that it lacks."""
    fixed = lax.stop_gradient(x)
    greatest = lax.pmax(fixed, axis_name)
    holds = (fixed == greatest).astype(x.dtype)
    total, count = lax.psum(jnp.stack([jnp.where(holds > 0, x, 0), holds]), axis_name)
    return with_slope_of(greatest, total / jnp.maximum(count, 1))


SUM = Reduction(lax.add, jnp.sum, lax.psum, 0.0)
MAX = Reduction(lax.max, jnp.max, _greatest_across, -jnp.inf)
MIN = Reduction(lax.min, jnp.min, lambda x, name: -_greatest_across(-x, name), jnp.inf)

# XLA's CPU backend writes every term to memory before a plain sum, and runs a variadic reduce along
# a row one scalar at a time. A variadic reduce down a few rows is fused and vectorised,
# as long as the terms are short enough for the compiler to unroll the rows.
ROWS = 8
_ROWS_IF_LONG = 2
_SHORTEST_FOLDED = 32
# Short rows cost more in kernels to compile and launch than in arithmetic, so they share one.
_LONGEST_STACKED = 8192


def _reduce_rows(rows: Sequence[Array], how: Sequence[Reduction]) -> list[Float[Array, ""]]:
    if rows[0].size < ROWS:
        return _together(rows, how, rows[0].shape)
    if rows[0].size > _LONGEST_STACKED:
        return [r.whole(row) for r, row in zip(how, rows, strict=True)]
    totals: dict[int, Array] = {}
    for reduction in dict.fromkeys(how):
        members = [index for index, r in enumerate(how) if r is reduction]
        stacked = jnp.stack([rows[index].ravel() for index in members])
        totals |= dict(zip(members, reduction.whole(stacked, axis=1), strict=True))
    return [totals[index] for index in range(len(rows))]


def reduce_plain(
    terms: Terms,
    *arrays: Shaped[Array, "#n"],
    how: Sequence[Reduction] | None = None,
    long: bool = False,
) -> list[Float[Array, ""]]:
    """Reduce each of `terms(*arrays)`, by a sum unless `how` says otherwise. Differentiable.

    An array of shape () stands for a constant row.
    """
    shape = jnp.broadcast_shapes(*(array.shape for array in arrays))
    values = terms(*arrays)
    how = how or [SUM] * len(values)
    return [r.whole(jnp.broadcast_to(v, shape)) for r, v in zip(how, values, strict=True)]


def reduce_fused(
    terms: Terms,
    *arrays: Shaped[Array, "#n"],
    how: Sequence[Reduction] | None = None,
    long: bool = False,
) -> list[Float[Array, ""]]:
    """`reduce_plain`, several times faster on one CPU device, for code that is not differentiated.

    `long` says that the terms take dozens of operations. A quotient or a square root is fused only
    if one operation reads it, so write x·(1/y) for a quotient that is used again.
    """
    chex.assert_rank(arrays, {0, 1})
    length = max(array.size for array in arrays)
    plain = functools.partial(reduce_plain, terms, *arrays, how=how)
    if not has_one_cpu():
        return plain()
    if length < _SHORTEST_FOLDED:
        return _together(terms(*arrays), how, jnp.broadcast_shapes((1,), *map(jnp.shape, arrays)))
    rows = _ROWS_IF_LONG if long else ROWS
    return by_platform(cpu=lambda: _folded(terms, arrays, how, rows), default=plain)


def _together(
    values: Sequence[Array], how: Sequence[Reduction] | None, shape: tuple[int, ...], axis: int = 0
) -> list[Array]:
    """One variadic reduce."""
    reductions = how or [SUM] * len(values)
    return lax.reduce(
        [jnp.broadcast_to(value, shape) for value in values],
        [jnp.array(r.neutral, value.dtype) for r, value in zip(reductions, values, strict=True)],
        lambda xs, ys: [r.combine(x, y) for r, x, y in zip(reductions, xs, ys, strict=True)],
        (axis,),
    )


def sums_along(axis: int, *arrays: Array, greatest: Array | None = None) -> list[Array]:
    """The sums of arrays that broadcast together, and then the maximum of `greatest`.

    They take one kernel, and are not for differentiating.
    """
    how = [SUM] * len(arrays)
    if greatest is None:
        return _in_one_kernel(arrays, how, axis)
    return _in_one_kernel([*arrays, greatest], [*how, MAX], axis)


def sums(*arrays: Array) -> list[Float[Array, ""]]:
    """Those of whole arrays, likewise."""
    return _of_whole_arrays(arrays, [SUM] * len(arrays))


def maxima(*arrays: Array) -> list[Float[Array, ""]]:
    """The same for their greatest entries, or -inf of nothing."""
    return _of_whole_arrays(arrays, [MAX] * len(arrays))


def sum_and_maximum(summed: Array, greatest: Array) -> list[Float[Array, ""]]:
    """One of each."""
    return _of_whole_arrays([summed, greatest], [SUM, MAX])


def _in_one_kernel(arrays: Sequence[Array], how: Sequence[Reduction], axis: int) -> list[Array]:
    shape = jnp.broadcast_shapes(*map(jnp.shape, arrays))
    # XLA would cut a reduction with one result into several slow kernels. It keeps these zeros.
    zeros = jnp.zeros((), arrays[0].dtype)
    *found, zero = _together([*arrays, zeros], [*how, SUM], shape, axis % len(shape))
    return [x + zero for x in found]


def _of_whole_arrays(arrays: Sequence[Array], how: Sequence[Reduction]) -> list[Float[Array, ""]]:
    """Axes before the last are reduced plainly, since they may be split between devices."""
    lines = _in_one_kernel(arrays, how, -1)
    return _reduce_rows(lines, how) if lines[0].ndim else lines


def _folded(
    terms: Terms, arrays: Sequence[Array], how: Sequence[Reduction] | None, rows: int
) -> list[Float[Array, ""]]:
    """Fold the arrays into rows, reduce down them and then along, and add what did not fit."""
    length = max(array.size for array in arrays)
    head = length - length % rows
    values = terms(*(a[:head].reshape(rows, -1) if a.ndim else a for a in arrays))
    reductions = how or [SUM] * len(values)
    columns = _together(values, reductions, (rows, head // rows))
    totals = _reduce_rows(columns, reductions)
    if head == length:
        return totals
    rest = reduce_plain(terms, *(a[head:] if a.ndim else a for a in arrays), how=how)
    return [r.combine(x, y) for r, x, y in zip(reductions, totals, rest, strict=True)]


class Reducer(NamedTuple):
    """How one sample is reduced: fused or differentiably, and over which mapped axis as well."""

    fused: bool
    axis_name: AxisName | None = None

    def __call__(
        self,
        terms: Terms,
        *arrays: Shaped[Array, "#n"],
        how: Sequence[Reduction] | None = None,
        long: bool = False,
    ) -> list[Float[Array, ""]]:
        """Reduce each of `terms(*arrays)`, in one pass."""
        reduce = reduce_fused if self.fused else reduce_plain
        totals = reduce(terms, *arrays, how=how, long=long)
        if self.axis_name is None:
            return totals
        pairs = zip(how or [SUM] * len(totals), totals, strict=True)
        return [reduction.across(total, self.axis_name) for reduction, total in pairs]

    def total(self, entries: Float[Array, " n"]) -> Float[Array, ""]:
        """The sum."""
        return self(lambda x: (x,), entries)[0]
