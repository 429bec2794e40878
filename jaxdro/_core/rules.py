"""Derivative rules that hold to every order, inside `lax.scan` too.

When JAX differentiates a scan, it replaces each `jax.custom_jvp` call in the body by the plain
function. The next derivative is then that of the function's own code, and no error says so. JAX
leaves a checkpoint closed. So here the plain function is a second call with the same rule, in a
checkpoint: when the outer call is opened, the inner one is what remains.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Generic, ParamSpec, TypeVar

import jax

from jaxdro._core.tracing import holds_tracers

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")
Rule = TypeVar("Rule", bound=Callable[..., Any])


class CustomJvp(Generic[Arguments, Output]):
    """`jax.custom_jvp`, whose rule outlasts the differentiation of a scan.

    The rule must get its primal result by calling this object. Do not apply it to tangents.
    """

    def __init__(
        self, function: Callable[Arguments, Output], nondiff_argnums: Sequence[int] = ()
    ) -> None:
        functools.update_wrapper(self, function)

        @functools.wraps(function)
        def in_checkpoint(*arguments: Any) -> Output:
            if not holds_tracers(arguments):
                return self._inner(*arguments)
            return jax.checkpoint(lambda: self._inner(*arguments), prevent_cse=False)()

        self._inner = jax.custom_jvp(function, nondiff_argnums)
        self._outer = jax.custom_jvp(in_checkpoint, nondiff_argnums)

    def defjvp(self, rule: Rule, symbolic_zeros: bool = False) -> Rule:
        """Set the rule, as for `jax.custom_jvp`."""
        self._inner.defjvp(rule, symbolic_zeros=symbolic_zeros)
        self._outer.defjvp(rule, symbolic_zeros=symbolic_zeros)
        return rule

    def __call__(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Output:
        """Evaluate the function."""
        return self._outer(*args, **kwargs)
