"""The cost of compiling and running each projection with its gradient."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jaxtyping import Array
from scipy import optimize

import jaxdro as jd
from benchmarks import workloads
from benchmarks.harness import Contender, Table, Target, compiled, duration, race, require_close
from benchmarks.references.reweighting import Vector
from benchmarks.references.simplex import project_by_sorting

_UPPER = 0.01


def run(quick: bool) -> Table:
    n = 10_000 if quick else 1_000_000
    x, normal, cotangent = workloads.normal_data(3, n)
    contenders = [
        _plain(x, cotangent),
        _bounded(x, cotangent),
        _halfspace(x, normal, cotangent),
        workloads.softmax_contender(x),
    ]
    table = Table(
        "Projections with their gradients",
        f"The projection of {n:,} normal entries and a vector-Jacobian product. "
        "Compile times include tracing.",
        ["layer", "time", "÷ softmax", "compile"],
    )
    *times, softmax_seconds = race(contenders, rounds=3 if quick else 11)
    for contender, seconds in zip(contenders[:-1], times, strict=True):
        table.add(
            contender.name,
            duration(seconds),
            Target(seconds / softmax_seconds, "≤", 20),
            Target(contender.compile_seconds, "≤", 1, unit=" s"),
        )
    return table


def _plain(x: Vector, cotangent: Vector) -> Contender:
    probs = project_by_sorting(x)
    expected = probs, _along_face(cotangent, probs > 0)
    return _with_gradient("project_simplex", jd.project_simplex, expected, cotangent, x)


def _bounded(x: Vector, cotangent: Vector) -> Contender:
    shift = optimize.brentq(
        lambda shift: np.clip(x - shift, 0, _UPPER).sum() - 1, x.min(), x.max(), xtol=1e-14
    )
    probs = np.clip(x - shift, 0, _UPPER)
    expected = probs, _along_face(cotangent, (probs > 0) & (probs < _UPPER))
    layer = partial(jd.project_simplex, upper=_UPPER)
    return _with_gradient(f"project_simplex(upper={_UPPER})", layer, expected, cotangent, x)


def _halfspace(x: Vector, normal: Vector, cotangent: Vector) -> Contender:
    # Choosing the multiplier and deriving the offset gives a binding case with a known answer.
    probs = project_by_sorting(x + 0.5 * normal)
    expected = probs, _along_face(cotangent, probs > 0, normal)
    name, layer = "project_simplex_halfspace", jd.project_simplex_halfspace
    return _with_gradient(name, layer, expected, cotangent, x, normal, normal @ probs)


def _along_face(cotangent: Vector, free: np.ndarray, *normals: Vector) -> Vector:
    """The Jacobian projects onto moves of the free entries that keep the binding constraints."""
    constraints = np.column_stack([np.ones(free.sum()), *(normal[free] for normal in normals)])
    coefficients = np.linalg.lstsq(constraints, cotangent[free])[0]
    gradient = np.zeros_like(cotangent)
    gradient[free] = cotangent[free] - constraints @ coefficients
    return gradient


def _with_gradient(
    name: str,
    layer: Callable[..., Array],
    expected: tuple[Vector, Vector],
    cotangent: Vector,
    *args: Vector | float,
) -> Contender:
    def forward_and_back(cotangent: Array, x: Array, *rest: Array) -> tuple[Array, Array]:
        probs, pull_back = jax.vjp(lambda x: layer(x, *rest), x)
        return probs, pull_back(cotangent)[0]

    def check(answer: tuple[Array, Array]) -> None:
        require_close("the projection", answer[0], expected[0], workloads.TOLERANCE)
        require_close("the gradient", answer[1], expected[1], workloads.TOLERANCE)

    return compiled(name, forward_and_back, cotangent, *args, check=check)
