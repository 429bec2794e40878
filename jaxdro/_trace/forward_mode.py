"""Forward mode for functions that call the layers.

`jax.vjp` replaces each `custom_vjp` by its forward rule, and a layer's forward rule has a
`custom_jvp` of its own. So the first output of `jax.vjp` is the same function, with forward mode.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from jaxdro._numerics.derivatives import drop_zeros

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")


def forward_mode(f: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """The same function, which `jax.jvp` and `jax.jacfwd` also take.

    It cures JAX's error "can't apply forward-mode autodiff (jvp) to a custom_vjp function". That
    also arises under `jax.grad`, through `lax.custom_root`, Optimistix's fixed points and roots,
    and Diffrax's implicit solvers. Wrap the function that you hand to them.

    `f` must have reverse mode. If it uses a solve that failed, all its derivatives are NaN.

    >>> robust = jd.forward_mode(lambda losses: jd.robust_mean(losses, jd.CVaR(tail=0.5)))
    >>> print(jax.jacfwd(robust)(jnp.array([1.0, 2.0, 3.0, 4.0])))
    [0.  0.  0.5 0.5]
    """
    if not callable(f):
        raise TypeError(f"`f` must be a function, got {f!r:.80}.")

    @functools.wraps(f, updated=())
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Output:
        others = []

        def arrays() -> PyTree:
            numbers, rest = eqx.partition(f(*args, **kwargs), eqx.is_array)
            others.append(rest)
            return numbers

        # What f closes over may move too, so all its arrays become leaves of one pytree.
        closed = eqx.filter_closure_convert(arrays)
        return eqx.combine(_run(closed), *others)

    return wrapped


@eqx.filter_custom_jvp
def _run(closed: Callable[[], PyTree]) -> PyTree:
    return closed()


@_run.def_jvp
def _opened(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    (closed,) = primals
    (tangent,) = drop_zeros(tangents)
    moves = jax.tree.map(lambda t: t is not None, tangent, is_leaf=lambda t: t is None)
    moving, fixed = eqx.partition(closed, moves)

    def with_pullback(moving: PyTree) -> tuple[PyTree, tuple]:
        output, pullback = eqx.filter_vjp(lambda part: eqx.combine(part, fixed)(), moving)
        return eqx.filter(output, eqx.is_inexact_array), (output, lax.stop_gradient(pullback))

    _, d_output, (output, pullback) = jax.jvp(with_pullback, (moving,), (tangent,), has_aux=True)
    # A failed layer's tangent is 0, and only its backward pass knows whether it was used.
    (slopes,) = pullback(jax.tree.map(jnp.ones_like, d_output))
    marks = jax.tree.map(lambda s, t: jnp.sum(jnp.where(jnp.isnan(s), s, 0) * t), slopes, tangent)
    spoiled = sum(jax.tree.leaves(marks), jnp.zeros(()))
    return output, jax.tree.map(lambda d: d + spoiled.astype(d.dtype), d_output)
