"""Every set's value and gradient, against a softmax of the same array."""

from benchmarks import workloads
from benchmarks.harness import Table, Target, duration, race

_HEADLINE = "KL", "CVaR", "PearsonChi2"


def run(quick: bool) -> Table:
    n = 10_000 if quick else 1_000_000
    losses, weights = workloads.normal_data(n), workloads.uneven_weights(n)
    softmax = workloads.softmax_contender(losses)
    table = Table(
        "Reweighting against softmax",
        f"`robust_mean` and its gradient on {n:,} normal losses with log-normal weights. "
        "Compile times include tracing.",
        ["set", "jaxdro", "softmax", "ratio", "compile"],
    )
    for name, radii in workloads.radii(n).items():
        for radius in radii:
            ours = workloads.robust_mean_contender(name, radius, losses, weights)
            seconds, softmax_seconds = race([ours, softmax], rounds=3 if quick else 21)
            table.add(
                ours.name,
                duration(seconds),
                duration(softmax_seconds),
                Target(seconds / softmax_seconds, "≤", 5 if name in _HEADLINE else 7),
                Target(ours.compile_seconds, "≤", 1, unit=" s"),
            )
    return table
