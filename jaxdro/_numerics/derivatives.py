"""Small tools for writing derivative rules.

A tangent here is a pytree like its primal, with None wherever the primal does not move.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxdro._core import lapack
from jaxdro._core.rules import CustomJvp
from jaxdro._core.tracing import own_arithmetic
from jaxdro._core.versions import zero_tangent

Primal = TypeVar("Primal")
Output = TypeVar("Output")


def drop_zeros(tangent: Primal) -> Primal:
    """Replace the symbolic zeros that JAX hands to a rule by None."""
    return jax.tree.map(
        lambda t: None if isinstance(t, SymbolicZero) or t.dtype == jax.dtypes.float0 else t,
        tangent,
    )


def moves(tangent: PyTree) -> bool:
    """Whether any leaf moves."""
    return bool(jax.tree.leaves(tangent))


def push(function: Callable[[Primal], Output], primal: Primal, tangent: Primal) -> Output:
    """The directional derivative. Leaves that do not move are constants, and cost nothing."""
    moving = _moving(primal, tangent)
    _, derivative = jax.jvp(lambda part: function(eqx.combine(part, primal)), (moving,), (tangent,))
    return derivative


def _moving(primal: Primal, tangent: Primal) -> Primal:
    return jax.tree.map(
        lambda t, p: None if t is None else p, tangent, primal, is_leaf=lambda t: t is None
    )


def batched_like(x: Array, others: PyTree) -> Array:
    """x, but under `vmap` batched whenever one of the others is.

    A `custom_jvp` that is batched before it is differentiated keeps its output's batch axis for the
    tangent, which may need more. An empty sum carries the axis and costs nothing.
    """
    leaves = [leaf for leaf in jax.tree.leaves(others) if isinstance(leaf, jax.Array)]
    return sum((jnp.sum(leaf.ravel()[:0], dtype=x.dtype) for leaf in leaves), x)


@functools.partial(CustomJvp, nondiff_argnums=(0,))
def implicit_root(
    residual: Callable[[Array, Any], Array], root: Float[Array, "*size"], parameters: PyTree
) -> Float[Array, "*size"]:
    """`root`, a known zero of `residual(., parameters)`, with implicit derivatives of any order."""
    return batched_like(root, parameters)


@functools.partial(implicit_root.defjvp, symbolic_zeros=True)
@own_arithmetic()
def _implicit_root_jvp(
    residual: Callable[[Array, Any], Array], primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    """r(x, θ) = 0 gives dx = −(∂r/∂x)⁻¹·(∂r/∂θ)·dθ. A scalar root with no slope stays put."""
    _, parameters = primals
    _, d_parameters = tangents
    root = implicit_root(residual, *primals)
    drift = push(lambda moved: residual(root, moved), parameters, drop_zeros(d_parameters))
    if root.ndim:
        jacobian = jax.jacfwd(residual)(root, parameters)
        return root, -lapack.inverse(jacobian) @ drift
    slope = push(lambda x: residual(x, parameters), root, jnp.ones_like(root))
    return root, drift * -safe_divide(1, slope)


@functools.partial(CustomJvp, nondiff_argnums=(0,))
def at_minimiser(function: Callable[[Any, Any], Array], minimiser: PyTree, data: PyTree) -> Array:
    """function(minimiser, data), where a change in the minimiser has no first-order effect."""
    return function(minimiser, data)


@functools.partial(at_minimiser.defjvp, symbolic_zeros=True)
@own_arithmetic()
def _envelope(function: Callable, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The envelope theorem: ∂f/∂x = 0 at the minimiser x, so df = (∂f/∂θ)·dθ."""
    minimiser, data = primals
    _, d_data = drop_zeros(tangents)
    value = at_minimiser(function, minimiser, data)
    if not moves(d_data):
        return value, jnp.zeros_like(value)
    return value, push_by_gradient(functools.partial(function, minimiser), data, d_data)


def clip_rounding(x: Array, lower: ArrayLike, upper: ArrayLike) -> Array:
    """Clip what only rounding can have put outside the bounds, and keep its derivative."""
    fixed = lax.stop_gradient(x)
    return lax.stop_gradient(jnp.clip(fixed, lower, upper)) + (x - fixed)


def linearise(
    functions: Callable[[Array], Float[Array, " k"]], x: Array
) -> tuple[Float[Array, " k"], Float[Array, "k size"]]:
    """The values and the gradients in the flattened x, in reverse mode."""
    values, pullback = jax.vjp(functions, x)
    (slopes,) = jax.vmap(pullback)(jnp.diag(jnp.ones_like(values)))
    return values, slopes.reshape(len(values), x.size)


def safe_divide(numerator: ArrayLike, denominator: Array) -> Array:
    """The quotient, or 0 with zero derivatives where the denominator is 0."""
    zero = denominator == 0
    return jnp.where(zero, 0, numerator / jnp.where(zero, 1, denominator))


@CustomJvp
def _freeze_if(frozen: Bool[Array, ""], x: Array) -> Array:
    return batched_like(x, frozen)


@_freeze_if.defjvp
def _freeze_if_jvp(primals: tuple[Array, Array], tangents: tuple) -> tuple[Array, Array]:
    frozen, x = primals
    _, d_x = tangents
    return _freeze_if(frozen, x), jnp.where(frozen, 0, d_x)


def freeze_if(frozen: Bool[Array, ""], tree: Primal) -> Primal:
    """`tree`, through which no derivative passes if `frozen`, not even a NaN."""
    return jax.tree.map(lambda x: _freeze_if(frozen, x) if eqx.is_inexact_array(x) else x, tree)


@CustomJvp
def _with_slope_of(x: Array, other: Array) -> Array:
    return x


@functools.partial(_with_slope_of.defjvp, symbolic_zeros=True)
def _borrowed_slope(primals: tuple[Array, Array], tangents: tuple) -> tuple[Array, Array]:
    x, other = primals
    _, d_other = tangents
    if isinstance(d_other, SymbolicZero):
        d_other = zero_tangent(other)
    return _with_slope_of(x, other), d_other


def with_slope_of(tree: Primal, other: Primal) -> Primal:
    """The numbers of `tree` with the derivatives of `other`, whose numbers are never computed."""
    return jax.tree.map(
        lambda x, y: _with_slope_of(x, y) if eqx.is_inexact_array(x) else x, tree, other
    )


def push_by_gradient(function: Callable[[Primal], Array], primal: Primal, tangent: Primal) -> Array:
    """`push` for a scalar function, in reverse mode, so that it may call `custom_vjp` functions."""
    moving = _moving(primal, tangent)
    gradient = jax.grad(lambda part: function(eqx.combine(part, primal)))(moving)
    products = jax.tree.map(jnp.vdot, gradient, tangent)
    return functools.reduce(jnp.add, jax.tree.leaves(products))


def variation(x: Array) -> Array:
    """Zero, with the derivatives of x."""
    return x - lax.stop_gradient(x)
