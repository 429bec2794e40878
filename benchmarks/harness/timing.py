"""Checks contenders' answers, then times them side by side."""

import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

_TURN_SECONDS, _PAUSE_SECONDS = 0.1, 0.02


class WrongAnswer(Exception):
    """A contender's answer failed its check, so its time would mean nothing."""


@dataclass(frozen=True)
class Contender:
    name: str
    run: Callable[[], Any]
    check: Callable[[Any], None]
    """Takes what `run` returns and raises `WrongAnswer` unless it is right."""
    own_clock: Callable[[Any], float] | None = None
    """Reads the seconds from the answer, to spare a peer the cost of its modelling layer."""
    compile_seconds: float | None = None
    memory_bytes: int | None = None


def compiled(
    name: str, function: Callable[..., Any], *args: Any, check: Callable[[Any], None]
) -> Contender:
    """A JAX contender, compiled from cold, with its arguments already on the device."""
    args = jax.block_until_ready(jax.device_put(args))
    jax.clear_caches()  # Or it would reuse the traces of earlier contenders.
    start = time.perf_counter()
    executable = jax.jit(function).lower(*args).compile()
    compile_seconds = time.perf_counter() - start
    return Contender(
        name,
        run=lambda: jax.block_until_ready(executable(*args)),
        check=check,
        compile_seconds=compile_seconds,
        memory_bytes=_memory_bytes(executable),
    )


def race(contenders: Sequence[Contender], *, rounds: int) -> list[float]:
    """Each contender's median seconds. They take turns, so a busy spell slows them all."""
    for contender in contenders:
        try:
            contender.check(contender.run())
        except WrongAnswer as error:
            raise WrongAnswer(f"{contender.name}: {error}") from error
    laps = [[_time_warm(contender) for contender in contenders] for _ in range(rounds)]
    return [statistics.median(times) for times in zip(*laps, strict=True)]


def require_close(what: str, actual: ArrayLike, expected: ArrayLike, tolerance: float) -> None:
    """Raise `WrongAnswer` unless every entry is within an absolute tolerance."""
    if np.shape(actual) != np.shape(expected):
        raise WrongAnswer(f"{what} has shape {np.shape(actual)}, not {np.shape(expected)}")
    error = np.max(np.abs(np.asarray(actual) - np.asarray(expected)))
    if not error <= tolerance:  # Written this way round to reject NaN.
        raise WrongAnswer(f"{what} is off by {error:.2e}, more than {tolerance:.2e}")


def _wait_for_idle_threads() -> None:
    """BLAS threads spin for a while after their work, on the cores that the next turn needs."""
    for _ in range(50):
        used = time.process_time()
        time.sleep(_PAUSE_SECONDS)
        if time.process_time() - used < _PAUSE_SECONDS / 10:
            return


def _time_warm(contender: Contender) -> float:
    """A rival's turn empties the caches and idles the threads, so a short run is repeated."""
    _wait_for_idle_threads()
    first = _run(contender)[1]
    repeats = min(int(_TURN_SECONDS / first), 50)
    return statistics.median([_run(contender)[1] for _ in range(repeats)] or [first])


def time_checked(contender: Contender) -> tuple[Any, float]:
    """The answer and the seconds of one run, for work that is too long to repeat."""
    answer, seconds = _run(contender)
    contender.check(answer)
    return answer, seconds


def _run(contender: Contender) -> tuple[Any, float]:
    start = time.perf_counter()
    answer = contender.run()
    elapsed = time.perf_counter() - start
    return answer, elapsed if contender.own_clock is None else contender.own_clock(answer)


def _memory_bytes(executable: jax.stages.Compiled) -> int | None:
    memory = executable.memory_analysis()
    if memory is None:  # Not every backend reports it.
        return None
    return memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
