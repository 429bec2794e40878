"""The choice between one compiled program and a script of segments, which are the same trace."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import equinox as eqx
import jax

from jaxdro._core.context import holding, without_collecting
from jaxdro._core.marks import Function, apart, jit_arrays, split_arrays
from jaxdro._core.progress import close_progress, show_compiling
from jaxdro._core.tracing import entry_point, fresh, own_arithmetic
from jaxdro._core.versions import is_outside_traces
from jaxdro._trace.stepwise.script import Job, script_for
from jaxdro._trace.stepwise.segments import Compiler

_compiler: ContextVar[Compiler | None] = ContextVar("compiler", default=None)


def ahead(function: Function) -> Function:
    """`apart`, and compiling begins at once. For what a solve is sure to run untransformed."""
    marked: Any = apart(function)

    @functools.wraps(function)
    def begun(*arguments: Any) -> Any:
        if (compiler := _compiler.get()) is not None:
            traced = marked.jitted.trace(*split_arrays(arguments))
            compiler.begin(script_for(traced.jaxpr.jaxpr).segments)
        return marked(*arguments)

    return begun  # type: ignore[return-value]


def _is_untransformed() -> bool:
    meshless = jax.sharding.get_abstract_mesh().empty
    return is_outside_traces() and meshless and not jax.config.jax_disable_jit  # type: ignore[attr-defined]


def _on_first_device(tree: Any) -> bool:
    """Segments are compiled for it alone."""
    first = {jax.local_devices()[0]}
    shardings = (x.sharding for x in jax.tree.leaves(tree) if isinstance(x, jax.Array))
    placed = (s.device_set == first and not hasattr(s, "mesh") for s in shardings)
    return jax.config.jax_default_device is None and all(placed)  # type: ignore[attr-defined]


def runs_in_segments(arguments: Any) -> bool:
    """Whether a solve with these would run in segments, since no transformation is running."""
    return _is_untransformed() and _on_first_device(arguments)


@contextlib.contextmanager
def before_first_step() -> Iterator[None]:
    """Within this, Ctrl-C gets the attribute `solution`, which is None."""
    try:
        yield
    except KeyboardInterrupt as interruption:
        interruption.solution = None  # type: ignore[attr-defined]
        raise


def stepwise(solve: Callable[..., Any]) -> Callable[..., Any]:
    """Compile solve(..., progress): whole under a transformation, and else in segments.

    `progress` names a bar, or is None. Ctrl-C gets the attribute `solution`: the result at the last
    step, or None before the first.
    """
    compiled = entry_point(eqx.filter_jit)(solve)

    @own_arithmetic()
    def announced(*arguments: Any) -> Any:
        show_compiling(arguments[-1], True)  # Tracing is the first part of the wait.
        return solve(*arguments)

    jitted = jit_arrays(announced, solve.__name__)

    def whole(arguments: tuple) -> Any:
        with holding(_compiler, None):
            return compiled(*arguments)

    def in_segments(job: Job, arguments: tuple) -> Any:
        split = split_arrays(fresh(arguments))
        with holding(_compiler, job.compiler), without_collecting():
            traced = jitted.trace(*split)
        inputs = [*traced.jaxpr.consts, *jax.tree.leaves(split.arrays)]
        if not _on_first_device(inputs):  # The functions close over arrays that lie elsewhere.
            return whole(arguments)
        script = script_for(traced.jaxpr.jaxpr)
        outputs = script(job, *jax.device_put(inputs))
        return jax.tree.unflatten(jax.tree.structure(traced.out_info), outputs)

    @functools.wraps(solve)
    def run(*arguments: Any) -> Any:
        if not runs_in_segments(arguments):
            return whole(arguments)
        progress = arguments[-1]
        solution = None
        job = Job(Compiler(functools.partial(show_compiling, progress)))
        try:
            solution = in_segments(job, arguments)
            if job.interruption is not None:
                raise job.interruption
        except KeyboardInterrupt as interruption:
            interruption.solution = solution  # type: ignore[attr-defined]
            raise
        finally:
            job.compiler.close()
            close_progress(progress)
        return solution

    return run
