"""Smooths a traced function's kinks: a maximum becomes a log-sum-exp, and a norm a hyperbola.

The function is run twice over, exactly and smoothed. Comparisons and roundings read the exact
numbers, so the same branches are taken. Kinks that the plain form does not show stay as they are.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxdro._core.arrays import positive_or
from jaxdro._core.versions import Jaxpr, JaxprEqn, scan_layout
from jaxdro._numerics.soft_eigenvalues import soft_eigenvalues
from jaxdro._trace import table
from jaxdro._trace.forms import forms_of, joined
from jaxdro._trace.functions import AFTER_FIRST, FIRST, Moving, Traced
from jaxdro._trace.kinks import Kink, influences, kinks_in
from jaxdro._trace.modes import call_with_modes
from jaxdro._trace.plain import may_have_kinks, plain, plain_form
from jaxdro._trace.table import Role
from jaxdro._trace.walker import bind, once_for_each_trace, walk

# A piece that stays put gets this share of the width of the others, so that none is 0.
_STILL_SHARE = 1e-3
# The least width, as a power of the least float, so that dividing by it twice stays finite.
_LEAST_POWER = 0.25
# Smoothing the first k of n sorted entries takes n·k operations. Beyond so many they stay sharp.
_MOST_SORTING = 2**16
# Smoothing p eigenvalues takes p⁴ operations. Beyond so many they stay sharp.
_MOST_EIGENVALUES = 64

Widths = dict[int, PyTree]
"""By place: an array for a kink, and for a scan those of its body."""


class _Value(NamedTuple):
    """`smooth` is None if no kink came before."""

    exact: Any
    smooth: Array | None = None

    @property
    def either(self) -> Any:
        return self.exact if self.smooth is None else self.smooth


class _Sort(NamedTuple):
    eqn: JaxprEqn


class _Spectrum(NamedTuple):
    eqn: JaxprEqn


class _Scan(NamedTuple):
    body: Traced
    sites: "_Sites"


_Sites = dict[int, Kink | _Sort | _Spectrum | _Scan]


def _is_small_sort(eqn: JaxprEqn) -> bool:
    if table.known(eqn).role is not Role.SORT or len(eqn.invars) > 1:
        return False
    axis = table.sorted_axis(eqn)
    return table.shape(eqn.invars[0])[axis] * table.shape(eqn.outvars[0])[axis] <= _MOST_SORTING


def _is_small_spectrum(eqn: JaxprEqn) -> bool:
    if table.known(eqn).role is not Role.SPECTRUM or not table.is_real(eqn.invars[0]):
        return False
    size = table.shape(eqn.invars[0])[-1]
    return 1 < size <= _MOST_EIGENVALUES and table.shape(eqn.outvars[1])[-1] == size


def _scan_site(eqn: JaxprEqn, moves: Sequence[bool]) -> _Scan:
    (body,) = table.bodies(eqn)
    first, count = scan_layout(eqn)
    carried = (*moves[:first], *[True] * count, *moves[first + count :])
    moving = (False,) * len(body.constants) + carried
    form = plain_form(body.jaxpr, moving)
    moving = (False,) * len(form.constants) + moving
    sites = _sites(form.jaxpr, moving, (False,) * len(moving))
    return _Scan(Traced([*form.constants, *body.constants], form.jaxpr, None), sites)


@once_for_each_trace
def _sites(jaxpr: Jaxpr, moving: Moving, excluded: Moving) -> _Sites:
    """Where to smooth: at what moves, and does not depend on an `excluded` input."""
    kinks = kinks_in(jaxpr, moving)
    sites: _Sites = {}
    for place, influence in influences(jaxpr, moving).items():
        eqn = jaxpr.eqns[place]
        moves = [form.sloped for form in forms_of(jaxpr, moving).operands[place]]
        is_excluded = joined(forms_of(jaxpr, excluded).operands[place]).degree > 0
        if is_excluded or not (influence.sloped and any(moves)):
            continue
        if place in kinks:
            sites[place] = kinks[place]
        elif _is_small_sort(eqn):
            sites[place] = _Sort(eqn)
        elif _is_small_spectrum(eqn):
            sites[place] = _Spectrum(eqn)
        elif table.known(eqn).role is Role.SCAN:
            scan = _scan_site(eqn, moves)
            if scan.sites:
                sites[place] = scan
    return sites


def _soft_maximum(pieces: Float[Array, "choices *shape"], width: Array | float) -> Array:
    """w·log Σ exp(pieces/w)."""
    top = lax.stop_gradient(jnp.max(pieces, 0))
    below = jnp.where(jnp.isfinite(top), pieces - top, 0)
    return top + width * jnp.log(jnp.sum(jnp.exp(below / width), 0))


def _soft_greatest(falling: Float[Array, "n *shape"], count: int, width: Array) -> Array:
    """The first entries, as differences of soft sums of the k greatest.

    Such a sum is w·log Σ exp(Σ u/w), over all subsets of k entries. With u falling, it exceeds the
    true sum by w·r[k], and each further entry u adds its subsets by Pascal's rule:
    r[k] ← logaddexp(r[k], r[k − 1] + (u − u[k])/w).
    """
    greatest = falling[:count]
    ranks = jnp.expand_dims(jnp.arange(count), range(1, falling.ndim))

    def before(excess: Array) -> Array:
        return jnp.concatenate([jnp.zeros_like(excess[:1]), excess[:-1]])

    def include(excess: Array, ranked: tuple[Array, Array]) -> tuple[Array, None]:
        rank, entry = ranked
        counted = (ranks < rank) & jnp.isfinite(entry - greatest)
        gaps = jnp.where(counted, entry - greatest, 0) / width
        # Within a scan, JAX's own logaddexp has the wrong curvature at a tie.
        total = _soft_maximum(jnp.stack([excess, before(excess) + gaps]), 1.0)
        return jnp.where(counted, total, excess), None

    excess, _ = lax.scan(include, jnp.zeros_like(greatest), (jnp.arange(len(falling)), falling))
    return greatest + width * (excess - before(excess))


def _smooth_kink(kink: Kink, operands: list, width: Array | None) -> tuple[Array | None, Array]:
    """The smooth value, and the pieces. A norm ‖y‖ becomes √(‖y‖² + w²), and is its own piece."""
    pieces = kink.pieces(operands)
    seen = jnp.sqrt(pieces) if kink.is_norm else pieces
    if width is None:
        return None, seen
    width = jnp.mean(width, 0)
    if kink.is_norm:
        return width * jnp.sqrt(pieces[0] / width / width + 1), seen
    return kink.sign * _soft_maximum(pieces, width), seen


def _smooth_sort(eqn: JaxprEqn, operands: list, width: Array | None) -> tuple[Array | None, Array]:
    axis = table.sorted_axis(eqn)
    sign = table.known(eqn).sign
    entries = sign * jnp.moveaxis(operands[0], axis, 0)
    if width is None:
        return None, entries
    count = table.shape(eqn.outvars[0])[axis]
    soft = _soft_greatest(-jnp.sort(-entries, 0), count, jnp.mean(width, 0))
    return sign * jnp.moveaxis(soft, 0, axis), entries


def _smooth_spectrum(
    eqn: JaxprEqn, matrices: Array, exact: Array, width: Array | None
) -> tuple[Array | None, Array]:
    """The `exact` eigenvalues are the pieces. Only one triangle of each matrix counts."""
    pieces = jnp.moveaxis(exact, -1, 0)
    if width is None:
        return None, pieces
    lower = matrices if eqn.params["lower"] else matrices.mT
    symmetric = jnp.tril(lower) + jnp.tril(lower, -1).mT
    soften = jnp.vectorize(soft_eigenvalues, signature="(p,p),()->(p)")
    return soften(symmetric, jnp.mean(width, 0)), pieces


def _smooth_scan(eqn: JaxprEqn, scan: _Scan, operands: list, widths: PyTree) -> tuple[list, Widths]:
    first, count = scan_layout(eqn)

    def turn(carry: list, both: tuple) -> tuple[list, tuple]:
        slices, own_widths = both
        inputs = scan.body.inputs(operands[:first], carry, slices)
        outputs, pieces = _run(scan.body.jaxpr, scan.sites, inputs, own_widths)
        return outputs[:count], (outputs[count:], pieces)

    options = {key: eqn.params[key] for key in ("length", "reverse", "unroll")}
    start = operands[first : first + count]
    carry, (stacked, pieces) = lax.scan(turn, start, (operands[first + count :], widths), **options)
    return [*carry, *stacked], pieces


def _run(jaxpr: Jaxpr, sites: _Sites, inputs: list, widths: Widths | None) -> tuple[list, Widths]:
    """The outputs, and each site's pieces. Without `widths`, the outputs are the exact ones."""
    pieces: Widths = {}

    def visit(place: int, eqn: JaxprEqn, given: list[_Value]) -> list[_Value]:
        exact = bind(jaxpr, eqn, [value.exact for value in given])
        operands = [value.either for value in given]
        sloped = [table.carries_slope(eqn, result) for result in eqn.outvars]
        site = sites.get(place)
        width = None if widths is None else widths.get(place)
        smooth: list = [None] * len(exact)
        if isinstance(site, Kink):
            smooth[0], pieces[place] = _smooth_kink(site, operands, width)
        elif isinstance(site, _Sort):
            smooth[0], pieces[place] = _smooth_sort(eqn, operands, width)
        elif isinstance(site, _Spectrum):
            smooth[0], eigenvalues = bind(jaxpr, eqn, operands)
            smooth[1], pieces[place] = _smooth_spectrum(eqn, operands[0], eigenvalues, width)
        elif isinstance(site, _Scan):
            smooth, pieces[place] = _smooth_scan(eqn, site, operands, width)
        elif any(sloped) and any(value.smooth is not None for value in given):
            smooth = bind(jaxpr, eqn, operands)
        results = zip(exact, smooth, sloped, strict=True)
        return [_Value(x, y if has_slope else None) for x, y, has_slope in results]

    outputs = walk(jaxpr, list(map(_Value, inputs)), visit, lambda literal: _Value(literal.val))
    return [value.either for value in outputs], pieces


def _sites_of(function: Traced, arrays: slice, mixed: bool) -> _Sites:
    excluded = function.moving(slice(0) if mixed else AFTER_FIRST)
    return _sites(function.jaxpr, function.moving(arrays), excluded)


class Smoothed(eqx.Module):
    """A function of (x, ...), in plain form, with its kinks in x smoothed, each over its width.

    Attributes:
        mixed: Whether kinks that depend on the other arguments too are smoothed.
    """

    function: Traced
    widths: Widths | None
    mixed: bool = eqx.field(static=True)

    def run(self, *arguments: PyTree) -> tuple[Array, Widths]:
        """The result, and the pieces of each kink."""
        sites = _sites_of(self.function, FIRST, self.mixed)
        inputs = self.function.inputs(*arguments)
        (output,), pieces = _run(self.function.jaxpr, sites, inputs, self.widths)
        return output, pieces

    def __call__(self, *arguments: PyTree) -> Array:
        """The smooth result."""
        modes = self.function.modes
        return call_with_modes(modes, lambda own, *given: own.run(*given)[0], self, *arguments)


def has_kinks(function: Traced, mixed: bool = True, arrays: slice = FIRST) -> bool:
    """Whether it has any in these of its arguments' arrays, so that smoothing would change it."""
    return may_have_kinks(function.jaxpr) and bool(
        _sites_of(plain(function, arrays), arrays, mixed)
    )


def _width(share: Array, changes: Array) -> Array:
    """`share` of each piece's mean absolute change over the neighbours, and never 0."""
    change = jnp.mean(jnp.nan_to_num(jnp.abs(changes), posinf=0), 0)
    typical = jnp.maximum(jnp.mean(change), jnp.finfo(change.dtype).tiny ** _LEAST_POWER)
    width = share * positive_or(change, _STILL_SHARE * typical)
    return lax.stop_gradient(width).astype(change.dtype)


def smooth_kinks(
    function: Traced, mixed: bool, share: Array, x: Array, neighbours: Array, *rest: Array
) -> Any:
    """Each width is `share` of how much its kink's pieces change from x to its `neighbours`.

    The other arguments are given once for each neighbour.
    """
    if not has_kinks(function, mixed):
        return function
    function = plain(function, FIRST)
    sharp = Smoothed(lax.stop_gradient(function), None, mixed)

    def changes(neighbour: Array, *rest: Array) -> Widths:
        pieces = jax.vmap(lambda at: sharp.run(at, *rest)[1])(jnp.stack([x, neighbour]))
        return jax.tree.map(lambda both: both[1] - both[0], pieces)

    widths = jax.tree.map(functools.partial(_width, share), jax.vmap(changes)(neighbours, *rest))
    return Smoothed(function, widths, mixed)
