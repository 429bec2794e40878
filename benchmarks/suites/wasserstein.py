"""The Wasserstein worst case through its dual, against the transport program."""

import jax
import numpy as np

import jaxdro as jd
from benchmarks import workloads
from benchmarks.harness import Contender, Table, Target, compiled, duration, race, require_close
from benchmarks.references.reweighting import transport_by_highs


def run(quick: bool) -> Table:
    n = 30 if quick else 300
    data, weights = workloads.normal_data(n, 3), workloads.uneven_weights(n)
    losses, cost = data[:, 0], np.linalg.norm(data[:, None, 1:] - data[:, 1:], axis=2)
    table = Table(
        "Wasserstein",
        f"{n} points in the plane. jaxdro's time includes the gradient, and HiGHS's is its solve.",
        ["radius", "jaxdro", "HiGHS", "speed-up", "compile"],
    )
    for radius in (0.01, 0.1, 0.5):
        optimum = transport_by_highs(losses, weights, cost, radius)[0]

        def check(answer, optimum=optimum) -> None:
            require_close("the value", answer[0], optimum, 1e-7)

        gradient = jax.value_and_grad(lambda c, ball: jd.robust_mean(c, ball, weights=weights))
        ours = compiled("jaxdro", gradient, losses, jd.Wasserstein(radius, cost), check=check)
        highs = Contender(
            "HiGHS",
            lambda radius=radius: transport_by_highs(losses, weights, cost, radius),
            check,
            lambda answer: answer[1],
        )
        seconds, peer = race([ours, highs], rounds=3)
        speed_up = Target(peer / seconds, "≥", 100)
        table.add(
            str(radius), duration(seconds), duration(peer), speed_up, duration(ours.compile_seconds)
        )
    return table
