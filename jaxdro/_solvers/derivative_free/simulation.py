"""Calls the user's functions, one by one or on an executor, and checks what they return."""

import concurrent.futures
import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxdro._solvers.derivative_free.evaluations import Vector


def real_entries(name: str, output: Any) -> Vector:
    """All the numbers that the function called `name` returned."""
    arrays = [np.asarray(leaf) for leaf in jax.tree.leaves(output, lambda leaf: leaf is None)]
    if any(array.dtype.kind in "OSUc" for array in arrays):
        raise TypeError(f"`{name}` returned {output!r:.80}, expected a real number or NaN.")
    if name != "objective" and any(array.dtype == bool for array in arrays):
        raise TypeError(f"`{name}` returned a comparison. For a <= b or a == b, return a - b.")
    return np.concatenate([np.zeros(0), *(array.astype(np.float64).ravel() for array in arrays)])


@dataclasses.dataclass(frozen=True)
class Simulation:
    """The objective and then the constraints at one point, or one number if that failed."""

    objective: Callable[..., Any]
    constraints: Callable[..., Any] | None

    def __call__(self, first: tuple, second: tuple) -> Vector:
        """Each function gets its own copy of the arguments."""
        value = self.objective(*first)
        limits: Any = ()
        if self.constraints == self.objective:
            if isinstance(value, tuple | list) and len(value) == 2:
                value, limits = value
            elif np.isfinite(real_entries("objective", value)).all():
                raise TypeError(
                    "A function that is both `objective` and `constraints` must return the pair "
                    f"(value, constraints), got {value!r:.80}."
                )
        value = real_entries("objective", value)
        if len(value) != 1:
            raise ValueError(f"`objective` returned {len(value)} numbers, expected a scalar.")
        if not np.isfinite(value[0]):
            return value
        if self.constraints is not None and self.constraints != self.objective:
            limits = self.constraints(*second)
        limits = real_entries("constraints", limits)
        return np.append(value, limits) if np.isfinite(limits).all() else np.full(1, np.nan)

    def run_all(
        self,
        tasks: list[tuple[Any, tuple[tuple, tuple]]],
        keep: Callable[[Any, Vector], None],
        executor: concurrent.futures.Executor | None,
    ) -> None:
        """For each (label, arguments), call keep(label, outputs) as soon as they are known."""
        if executor is None:
            for label, arguments in tasks:
                keep(label, self(*arguments))
            return
        futures = {}
        try:
            for label, arguments in tasks:
                futures[executor.submit(self, *arguments)] = label
            for future in concurrent.futures.as_completed(list(futures)):
                keep(futures[future], future.result())
                del futures[future]
        except BaseException:
            # Calls that have started are paid for, so they are waited for and kept.
            started = [future for future in futures if not future.cancel()]
            for future in concurrent.futures.as_completed(started):
                with contextlib.suppress(ValueError):
                    if future.exception() is None:
                        keep(futures[future], future.result())
            raise
