"""Confidence bounds on the public instances that are too large to list."""

import functools
import time

import numpy as np

import jaxdro as jd
from benchmarks.harness import Table, Target, WrongAnswer, duration
from benchmarks.references.instances import SMPS, core_file
from benchmarks.suites.two_stage import require_success

_GBD_OPTIMUM = 1655.627847
# Linderoth, Shapiro and Wright (2006): from the low end of their lower bound's 95% interval to the
# high end of their upper bound's.
_PUBLISHED = {
    "20term": (254298.57 - 38.74, 254311.55 + 5.56),
    "ssn": (9.84 - 0.10, 9.913 + 0.022),
    "storm": (15498657.8 - 73.9, 15498739.41 + 19.11),
}


def run(quick: bool) -> list[Table]:
    return [_coverage(2 if quick else 100), _published(5 if quick else 100)]


def _bounds(name: str, latin_hypercube: bool, **options: int) -> jd.SamplingBounds:
    read = functools.partial(jd.read_smps, core_file(name), latin_hypercube=latin_hypercube)
    found = jd.sampling_bounds(lambda key, count: read(samples=count, key=key), **options)
    require_success(found)
    return found


def _coverage(runs: int) -> Table:
    table = Table(
        "Sampling bounds on gbd",
        f"{runs} runs of the 95% interval, each from 10 replications of 500 scenarios.",
        ["covers the optimum", "median width", "greatest width"],
    )
    if SMPS.exists():
        found = [_bounds("gbd", False, samples=500, key=key) for key in range(runs)]
        lower, upper = np.array([(own.lower, own.upper) for own in found]).T
        covered = 100 * np.mean((lower <= _GBD_OPTIMUM) & (upper >= _GBD_OPTIMUM))
        widths = 100 * (upper - lower) / _GBD_OPTIMUM
        median = Target(np.median(widths), "≤", 4, unit="%")
        table.add(Target(covered, "≥", 90, unit="%"), median, f"{widths.max():.2g}%")
    return table


def _published(samples: int) -> Table:
    table = Table(
        "Sampling bounds against the published ones",
        f"95% intervals from 5 Latin hypercube samples of {samples} scenarios. The time includes "
        "compiling.",
        ["instance", "lower", "upper", "the plan's gap", "published", "time"],
    )
    for name, (low, high) in _PUBLISHED.items() if SMPS.exists() else ():
        start = time.perf_counter()
        found = _bounds(name, True, samples=samples, key=0, replications=5)
        if found.upper < low or found.lower > high:
            raise WrongAnswer(f"{name}: [{found.lower}, {found.upper}] misses [{low}, {high}].")
        figures = (f"{found.lower:.8g}", f"{found.upper:.8g}", f"{found.gap:.3g}")
        table.add(name, *figures, f"{low:.8g} to {high:.8g}", duration(time.perf_counter() - start))
    return table
