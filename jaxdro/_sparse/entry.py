"""The way into the sparse engine."""

import functools
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax

from jaxdro._core.tracing import entry_point
from jaxdro._sparse.interruption import deferred_interruption
from jaxdro._trace.host.interpreter import on_host
from jaxdro._trace.stepwise.entry import before_first_step, runs_in_segments

Engine = Literal["auto", "jax", "sparse"]


def checked_engine(engine: object) -> Engine:
    """Raise `ValueError` unless it is one."""
    for known in ("auto", "jax", "sparse"):
        if isinstance(engine, str) and engine == known:
            return known
    raise ValueError(f'`engine` must be "auto", "jax" or "sparse", got {engine!r:.80}.')


def sparse_entry(solve: Callable[..., Any]) -> Callable[..., Any]:
    """Compile it under a transformation, and else run it in NumPy.

    There Ctrl-C gets the attribute `solution`: the best result so far, or None.
    """
    compiled = entry_point(eqx.filter_jit)(solve)
    interpreted = on_host(solve)

    @functools.wraps(solve)
    def run(*arguments: Any) -> Any:
        if not runs_in_segments(arguments):
            return compiled(*arguments)
        with before_first_step(), deferred_interruption() as interruption:
            arrays, rest = eqx.partition(interpreted(*arguments), eqx.is_array)
            solution = eqx.combine(jax.device_put(arrays), rest)
        if interruption.has_come:
            stop = KeyboardInterrupt()
            stop.solution = solution  # type: ignore[attr-defined]
            raise stop
        return solution

    return run
