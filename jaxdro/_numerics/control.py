"""`lax`'s loops and branches, made to work inside `shard_map` too.

There a value's type says along which mesh axes it varies, and a loop's state may not change type. A
counter that starts at a constant 0 would, so the whole state is made to vary alike.
"""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool

from jaxdro._core.arrays import after
from jaxdro._core.platforms import by_platform
from jaxdro._core.sharding import typed_alike, vary, varying_axes
from jaxdro._numerics.derivatives import with_slope_of

Carry = TypeVar("Carry")


def while_loop(
    going: Callable[[Carry], Bool[Array, ""]], step: Callable[[Carry], Carry], start: Carry
) -> Carry:
    """`lax.while_loop`."""
    return typed_alike(
        lambda cast: lax.while_loop(going, lambda s: cast(step(s)), cast(start)), start
    )


def fori_loop(
    first: int, end: Array | int, step: Callable[[Array, Carry], Carry], start: Carry
) -> Carry:
    """`lax.fori_loop`."""
    return typed_alike(
        lambda cast: lax.fori_loop(first, end, lambda i, s: cast(step(i, s)), cast(start)), start
    )


@custom_vmap
def any_member(flags: Array) -> Bool[Array, ""]:
    """Whether any flag is set, in any member of a `vmap`.

    A loop or a branch on this is one for the whole batch: nothing is selected member by member, and
    a branch that no member needs is skipped.
    """
    return jnp.any(flags)


any_member.def_vmap(lambda _, batched, flags: (any_member(flags), False))


def only_if(needed: Array, compute: Callable[[Any], Carry], x: Any, otherwise: Carry) -> Carry:
    """compute(x) if needed. A CPU skips it, under `vmap` too if no member needs it.

    Other devices always compute it, so it must end whatever x is.
    """

    def selected() -> Carry:
        return vary(_select(needed, compute(x), otherwise), varying_axes(otherwise))

    return by_platform(cpu=lambda: _at_most_once(needed, compute, x, otherwise), default=selected)


def stored(x: Array) -> Array:
    """x, computed once. XLA may else compute it for each use, and not round it alike each time."""
    fixed = lax.stop_gradient(x)
    kept = by_platform(
        cpu=lambda: _at_most_once(any_member(~jnp.isnan(fixed)), lambda x: x, fixed, fixed),
        # Both sides of a select would be x, and XLA would drop it. Only a CPU drops this early.
        default=lambda: lax.optimization_barrier(fixed),
    )
    return with_slope_of(kept, x)


def choose(condition: Bool[Array, ""], yes: Carry, no: Carry) -> Carry:
    """`select` for a large pytree. A CPU would compile a kernel for each leaf, so it branches."""
    # Inside `shard_map` a branch would give a Python number another type than a select does.
    yes, no = jax.tree.map(jnp.asarray, (yes, no))
    return by_platform(
        cpu=lambda: cond(condition, lambda: yes, lambda: no),
        default=lambda: _select(condition, yes, no),
    )


def cond(condition: Bool[Array, ""], yes: Callable[[], Carry], no: Callable[[], Carry]) -> Carry:
    """`lax.cond`."""
    return typed_alike(
        lambda cast: lax.cond(condition, lambda: cast(yes()), lambda: cast(no())), condition
    )


class _Pending(NamedTuple, Generic[Carry]):
    is_due: Array
    result: Carry


def _at_most_once(
    needed: Array, compute: Callable[[Any], Carry], x: Any, otherwise: Carry
) -> Carry:
    """A loop, since under `vmap` a branch would run both sides."""

    def once(state: _Pending[Carry]) -> _Pending[Carry]:
        is_due = ~state.is_due
        # Without `after`, XLA would move the work out of the loop.
        return _Pending(is_due, compute(after(state.is_due, x)))

    return while_loop(lambda state: state.is_due, once, _Pending(needed, otherwise)).result


def _select(condition: Bool[Array, ""], yes: Carry, no: Carry) -> Carry:
    """On a GPU each branch and each test of a loop waits for the host. This does not."""
    chosen = jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)
    return vary(chosen, varying_axes(condition))
