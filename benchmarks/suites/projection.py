"""Projection onto the simplex, against two methods that sort."""

import jax
import numpy as np
from jaxtyping import Float
from optax.projections import projection_simplex

import jaxdro as jd
from benchmarks import workloads
from benchmarks.harness import Contender, Table, Target, compiled, duration, race
from benchmarks.references.simplex import project_by_sorting


def run(quick: bool) -> list[Table]:
    long, batch = ((10_000,), (64, 256)) if quick else ((1_000_000,), (4096, 256))
    table = Table(
        "Projection onto the simplex",
        "Standard normal entries, projected along the last axis. NumPy runs on the host.",
        ["shape", "contender", "time", "jaxdro's speed-up", "compile"],
    )
    for shape, optax_target, numpy_target in ((long, 25, 1), (batch, 15, 3)):
        contenders = _contenders(workloads.normal_data(*shape))
        times = race(contenders, rounds=3 if quick else 15)
        our_seconds, optax_seconds, numpy_seconds = times
        speed_ups = (
            "–",
            Target(optax_seconds / our_seconds, "≥", optax_target),
            Target(numpy_seconds / our_seconds, "≥", numpy_target),
        )
        for contender, seconds, speed_up in zip(contenders, times, speed_ups, strict=True):
            table.add(
                " × ".join(f"{size:,}" for size in shape),
                contender.name,
                duration(seconds),
                speed_up,
                duration(contender.compile_seconds),
            )
    return [table, _against_softmax(workloads.normal_data(*long), 3 if quick else 21)]


def _against_softmax(x: Float[np.ndarray, " n"], rounds: int) -> Table:
    table = Table("Projection against softmax", "The long vector.", ["jaxdro", "softmax", "ratio"])
    ours, softmax = race([_contenders(x)[0], workloads.softmax_contender(x)], rounds=rounds)
    table.add(duration(ours), duration(softmax), Target(ours / softmax, "≤", 3))
    return table


def _contenders(x: Float[np.ndarray, "*batch n"]) -> list[Contender]:
    check = workloads.projection_check(x)
    optax_projection = projection_simplex if x.ndim == 1 else jax.vmap(projection_simplex)
    return [
        compiled("jaxdro", jd.project_simplex, x, check=check),
        compiled("Optax", optax_projection, x, check=check),
        Contender("NumPy sort", lambda: project_by_sorting(x), check),
    ]
