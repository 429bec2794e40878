"""Smooths a traced function's kinks: a maximum becomes a log-sum-exp, and a norm a hyperbola.

The function is run twice over, exactly and smoothed. Comparisons and roundings read the exact
numbers, so the same branches are taken. Kinks inside `cond`, `while_loop` and functions with their
own derivative rules, and those written with `where`, are left as they are.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jaxtyping import Array, PyTree

from jaxdro._core.affine import STEPPED
from jaxdro._core.arrays import positive_or
from jaxdro._core.functions import Traced
from jaxdro._core.versions import scan_layout
from jaxdro._numerics.equations import SIGNS, bind, body_of, may_have_kinks, pieces_of

# A piece that stays put gets this share of the width of the others, so that none is 0.
_STILL_SHARE = 1e-3
# The least width, as a power of the least float, so that dividing by it twice stays finite.
_LEAST_POWER = 0.25


class _Value(NamedTuple):
    """`smooth` is None if no kink came before. The flags say which arguments it depends on."""

    exact: Any
    smooth: Array | None = None
    on_x: bool = False
    on_rest: bool = False

    @property
    def either(self) -> Any:
        return self.exact if self.smooth is None else self.smooth


def _aval(var: Any) -> Any:
    """The shape and the dtype."""
    return var.aval


def _soften(eqn: JaxprEqn, inputs: Sequence[Array], width: Array) -> Array:
    if eqn.primitive.name == "sqrt":
        return width * jnp.sqrt(inputs[0] / width / width + 1)
    (pieces, axes), sign = pieces_of(eqn, inputs), SIGNS[eqn.primitive.name]
    top, width = (
        lax.stop_gradient(jnp.max(sign * pieces, axes, keepdims=True)),
        jnp.mean(width, axes, keepdims=True),
    )
    below = jnp.where(jnp.isfinite(top), sign * pieces - top, 0)
    total = jnp.sum(jnp.exp(below / width), axes, keepdims=True)
    return sign * jnp.squeeze(top + width * jnp.log(total), axes)


def _run(
    jaxpr: Jaxpr, inputs: Sequence[_Value], widths: Iterator[PyTree] | None, mixed: bool
) -> tuple[list[_Value], list[PyTree]]:
    """The outputs, and each kink's pieces. Without `widths`, the smooth numbers are the exact."""
    env, kinks = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True)), []
    sums = {e.outvars[0] for e in jaxpr.eqns if e.primitive.name in ("reduce_sum", "dot_general")}

    def read(var: Any) -> _Value:
        return _Value(var.val) if isinstance(var, Literal) else env[var]

    for eqn in jaxpr.eqns:
        name, given = eqn.primitive.name, list(map(read, eqn.invars))
        on_x, on_rest = any(v.on_x for v in given), any(v.on_rest for v in given)
        body, either = body_of(eqn) if on_x else None, [v.either for v in given]
        if body is not None and name != "scan":
            outputs, inner = _run(body[0], [*map(_Value, body[1]), *given], widths, mixed)
            env.update(zip(eqn.outvars, outputs, strict=True))
            kinks += inner
            continue
        exact: list = bind(jaxpr, eqn, [v.exact for v in given])
        real = [
            name not in STEPPED and jnp.issubdtype(_aval(v).dtype, jnp.floating)
            for v in eqn.outvars
        ]
        smooth: Sequence = [None] * len(exact)
        is_kink = name in SIGNS or (name == "sqrt" and on_x and eqn.invars[0] in sums)
        if body is not None and (mixed or not on_rest):
            smooth, inner = _scan(eqn, body, either, None if widths is None else next(widths))
            kinks.append(inner)
        elif is_kink and on_x and real[0] and (mixed or not on_rest) and jnp.isrealobj(either[0]):
            kinks.append(exact[0] if name == "sqrt" else pieces_of(eqn, either)[0])
            smooth = exact if widths is None else [_soften(eqn, either, next(widths))]
        elif any(real) and any(v.smooth is not None for v in given):
            smooth = bind(jaxpr, eqn, either)
        for var, x, y, flag in zip(eqn.outvars, exact, smooth, real, strict=True):
            env[var] = _Value(x, y if flag else None, on_x and name not in STEPPED, on_rest)
    return list(map(read, jaxpr.outvars)), kinks


def _scan(eqn: JaxprEqn, body: tuple, inputs: Sequence[Any], widths: PyTree) -> tuple[list, PyTree]:
    fixed, carried = scan_layout(eqn)

    def once(carry: list, both: tuple) -> tuple[list, tuple]:
        given = [_Value(x, None, True) for x in (*body[1], *inputs[:fixed], *carry, *both[0])]
        outputs, kinks = _run(body[0], given, None if widths is None else iter(both[1]), True)
        values = [v.either for v in outputs]
        return values[:carried], (values[carried:], kinks)

    start, rest = list(inputs[fixed : fixed + carried]), list(inputs[fixed + carried :])
    options = {key: eqn.params[key] for key in ("length", "reverse", "unroll")}
    carry, (stacked, kinks) = lax.scan(once, start, (rest, widths), **options)
    return [*carry, *stacked], kinks


class Smoothed(eqx.Module):
    """A function of (x, ...) with its kinks in x smoothed, each over its width.

    Attributes:
        mixed: Whether kinks that depend on the other arguments too are smoothed.
    """

    function: Traced
    widths: list[PyTree] | None
    mixed: bool = eqx.field(static=True)

    def run(self, x: Array, *rest: Array) -> tuple[_Value, list[PyTree]]:
        """The result, and the pieces of each kink."""
        given = [*map(_Value, self.function.constants), _Value(x, None, True)]
        given += [_Value(argument, None, False, True) for argument in jax.tree.leaves(rest)]
        widths = None if self.widths is None else iter(self.widths)
        (output,), kinks = _run(self.function.jaxpr, given, widths, self.mixed)
        return output, kinks

    def __call__(self, x: Array, *rest: Array) -> Array:
        """The smooth result."""
        return self.run(x, *rest)[0].either


def has_kinks(function: Traced, mixed: bool) -> bool:
    """Whether smoothing would change the function."""
    if not may_have_kinks(function.jaxpr):
        return False

    def smooth(*arguments: Array) -> Array | None:
        output, kinks = Smoothed(function, None, mixed).run(*arguments)
        return output.smooth if jax.tree.leaves(kinks) else None

    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in map(_aval, function.jaxpr.invars)]
    return jax.eval_shape(smooth, *shapes) is not None


def smooth_kinks(
    function: Traced, mixed: bool, share: Array, x: Array, neighbours: Array, *rest: Array
) -> Any:
    """Each width is `share` of how much its kink's pieces change from x to its `neighbours`.

    The other arguments are given once for each neighbour.
    """
    if not has_kinks(function, mixed):
        return function

    def changes(neighbour: Array, *rest: Array) -> PyTree:
        pieces = jax.vmap(
            lambda x: Smoothed(lax.stop_gradient(function), None, mixed).run(x, *rest)[1]
        )
        return jax.tree.map(lambda both: both[1] - both[0], pieces(jnp.stack([x, neighbour])))

    def width(change: Array) -> Array:
        change = jnp.mean(jnp.nan_to_num(jnp.abs(change), posinf=0), 0)
        typical = jnp.maximum(jnp.mean(change), jnp.finfo(change.dtype).tiny ** _LEAST_POWER)
        return lax.stop_gradient(share * positive_or(change, _STILL_SHARE * typical)).astype(
            change.dtype
        )

    return Smoothed(function, jax.tree.map(width, jax.vmap(changes)(neighbours, *rest)), mixed)
