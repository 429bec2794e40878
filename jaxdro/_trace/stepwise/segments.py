"""Executables, each shared by all the traces that hold the same equations."""

import functools
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import jax

from jaxdro._core.context import without_collecting
from jaxdro._core.platforms import core_count
from jaxdro._core.versions import Jaxpr, free_with_caches, run_jaxpr
from jaxdro._trace.stepwise.effort import options_for
from jaxdro._trace.structure import structure_of

# Each executable holds memory maps, of which a process may have only so many.
_MOST_KEPT = 256


class Segment:
    """Equations that run as one executable."""

    jaxpr: Jaxpr
    executable: Callable[..., list] | None = None
    pending: "Future[jax.stages.Compiled] | None" = None

    def lowered(self) -> jax.stages.Lowered:
        """What XLA is given."""
        avals: Any = [var.aval for var in self.jaxpr.invars]
        shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]
        with without_collecting():
            return jax.jit(functools.partial(run_jaxpr, self.jaxpr)).lower(*shapes)


@functools.lru_cache(_MOST_KEPT)
def _segment(_: Hashable) -> Segment:
    return Segment()


free_with_caches(_segment, "jaxdro's segments")


def segment_for(jaxpr: Jaxpr) -> Segment:
    """The segment that computes this."""
    segment = _segment((structure_of(jaxpr), jax.dtypes.canonicalize_dtype(float)))
    segment.jaxpr = jaxpr
    return segment


class Compiler:
    """Compiles in other threads, so that tracing goes on and Ctrl-C need not wait.

    `announce` is told when a wait for it begins and ends.
    """

    def __init__(self, announce: Callable[[bool], None]) -> None:
        self._announce = announce
        self._workers = ThreadPoolExecutor(core_count(), "jaxdro")

    def begin(self, segments: Iterable[Segment]) -> None:
        """Set going those that are neither compiled nor on their way."""
        for segment in segments:
            if segment.executable is None and (
                segment.pending is None or segment.pending.cancelled()
            ):
                self._announce(True)
                options = options_for(segment.jaxpr)
                segment.pending = self._workers.submit(segment.lowered().compile, options)

    def finish(self, segments: Iterable[Segment]) -> None:
        """Wait for all of them."""
        while missing := [segment for segment in segments if segment.executable is None]:
            self._announce(True)
            self.begin(missing)
            for segment in missing:
                pending = segment.pending
                # An interrupted solve in another thread may have cancelled it.
                with suppress(CancelledError):
                    if pending is not None and pending.exception() is not None:
                        segment.pending = None
                    segment.executable = pending.result() if pending is not None else None
        self._announce(False)

    def close(self) -> None:
        """Drop what has not begun."""
        self._workers.shutdown(wait=False, cancel_futures=True)
