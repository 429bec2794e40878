"""How hard XLA should work on a segment. These options hold for one executable, and set nothing.

A kernel on a few numbers spends its time in being called, so optimising it gains nothing.
"""

import functools
import math
import statistics
from collections.abc import Iterator
from typing import Any

import jax

from jaxdro._core.versions import Jaxpr, inner_jaxprs
from jaxdro._trace import table

Options = dict[str, Any]

# XLA's older code generator compiles in half the time, and without LLVM's passes in a third.
_OLDER_GENERATOR: Options = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,  # Segments are already compiled side by side.
}
_UNOPTIMISED: Options = _OLDER_GENERATOR | {
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
}
# Each was measured to run as fast as the default: the first while the average operation has so many
# entries, and the second while its longest axis has. It is long reductions that the new one speeds.
_MOST_ENTRIES = 16
_LONGEST_AXIS = 48


def _shapes(jaxpr: Jaxpr) -> Iterator[tuple[int, ...]]:
    """That of each operation's largest array. The turns of a scan count as a further axis."""
    for eqn in jaxpr.eqns:
        turns = eqn.params["length"] if table.known(eqn).role is table.Role.SCAN else 1
        bodies = inner_jaxprs(eqn)
        for body in bodies:
            yield from ((turns, *shape) for shape in _shapes(body))
        if not bodies:
            shapes = map(table.shape, (*eqn.invars, *eqn.outvars))
            yield max(shapes, key=math.prod, default=())


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    """The names change between versions, and an unknown one is an error."""
    try:
        jax.jit(lambda: ()).lower().compile(compiler_options={name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def options_for(jaxpr: Jaxpr) -> Options:
    """The cheapest that cost no speed. They are known only for a CPU."""
    shapes = list(_shapes(jaxpr)) or [()]
    if jax.local_devices()[0].platform != "cpu":
        wanted = {}
    elif statistics.fmean(map(math.prod, shapes)) <= _MOST_ENTRIES:
        wanted = _UNOPTIMISED
    elif statistics.fmean(max(shape, default=1) for shape in shapes) <= _LONGEST_AXIS:
        wanted = _OLDER_GENERATOR
    else:
        wanted = {}
    return {name: value for name, value in wanted.items() if _is_known(name, value)}
