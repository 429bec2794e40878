"""Draws one primitive's problems, solves them in batches, and gives each a verdict."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import SimpleNamespace
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import numpy as np

from jaxdro import Status
from jaxdro._core.versions import enable_x64

Option = TypeVar("Option")
Fields = SimpleNamespace
"""Named arrays: of one problem or answer, or of a batch."""
Errors = dict[str, np.ndarray]
"""For each condition, every answer's error as a share of what the manual allows."""

_BATCH = 500


class Family(NamedTuple):
    """The problems of one primitive.

    Attributes:
        shapes: What is static in a problem, with how many batches in a round have that shape.
        draw: One problem, of (rng, shape, dtype). `kind` labels it, and `expected` is its true
            status if it has no solution.
        solve: One problem's answer and `status`, in JAX.
        judge: Of (problems, answers, dtype), which come widened to float64.
        batched: Whether to solve under `vmap`, where all wait for the slowest, or one by one.
    """

    shapes: Mapping[Any, int]
    draw: Callable[[np.random.Generator, Any, type], dict[str, Any]]
    solve: Callable[[Fields], dict[str, Any]]
    judge: Callable[[Fields, Fields, type], Errors]
    batched: bool = True


class Verdict(NamedTuple):
    """A status is false if it claims what is not so, and a failure if it claims nothing."""

    outcome: Literal["right", "failed", "false"]
    kind: str
    reason: str


def pick(rng: np.random.Generator, *options: Option) -> Option:
    return options[rng.integers(len(options))]


def heavy_tailed(rng: np.random.Generator, size: int) -> np.ndarray:
    """Losses as a diverging training run has them."""
    squares = rng.standard_t(3, size) ** 2
    spiked = np.append(squares[1:], 10 ** rng.uniform(3, 30))
    tails = rng.standard_cauchy(size), rng.pareto(0.5, size), rng.lognormal(0, 8, size)
    return pick(rng, squares, spiked, spiked, -spiked, *tails)


def at_the_limits(rng: np.random.Generator, x: np.ndarray, dtype: type) -> np.ndarray:
    """x scaled up to the greatest float or down to the least, or with the greatest among it."""
    limits, unit = np.finfo(dtype), x / max(np.abs(x).max(), 1e-300)
    planted = pick(rng, limits.min, limits.min, limits.max, np.sign(unit) * limits.max)
    return pick(
        rng,
        unit * limits.max * pick(rng, 1, rng.random(), 1e-3),
        unit * limits.tiny * 10 ** rng.uniform(0, 10),
        np.where(rng.random(len(x)) < pick(rng, 0.1, 0.5, 1), planted, x),
    )


def promised(dtype: type) -> float:
    """The manual's accuracy for every layer but the barrier ones."""
    return 1e-9 if dtype == np.float64 else 1e-5


def share(error: np.ndarray, allowed: np.ndarray | float) -> np.ndarray:
    """Each member's greatest error/allowed. No error passes even where nothing is allowed."""
    ratio = np.where(error <= 0, 0, error / allowed)
    return ratio.reshape(len(ratio), -1).max(1, initial=0)


def draw_batch(
    family: Family, rng: np.random.Generator, shape: Any, dtype: type, count: int
) -> dict[str, np.ndarray]:
    drawn = [{"expected": Status.SUCCESS} | family.draw(rng, shape, dtype) for _ in range(count)]
    return _cast({name: [problem[name] for problem in drawn] for name in drawn[0]}, dtype)


def _cast(fields: Mapping[str, Any], dtype: type) -> dict[str, np.ndarray]:
    arrays = {name: np.asarray(value) for name, value in fields.items()}
    return {name: a.astype(dtype) if a.dtype.kind == "f" else a for name, a in arrays.items()}


def solved_batches(family: Family, dtype: type, count: int, seed: int) -> Iterator[tuple]:
    """Problems and their answers. A shorter run is the start of a longer one."""

    def one(problem: dict) -> dict:
        return family.solve(Fields(**problem))

    solve = jax.jit(
        jax.vmap(one) if family.batched else lambda problems: jax.lax.map(one, problems)
    )
    turns = sorted(
        (turn / batches, order, shape)
        for order, (shape, batches) in enumerate(family.shapes.items())
        for turn in range(batches)
    )
    for start, (*_, shape) in zip(range(0, count, _BATCH), itertools.cycle(turns)):
        rng = np.random.default_rng([seed, start])
        problems = draw_batch(family, rng, shape, dtype, min(_BATCH, count - start))
        with enable_x64(dtype == np.float64):
            yield (
                problems,
                jax.device_get(solve({k: v for k, v in problems.items() if k != "kind"})),
            )


def errors_of(family: Family, problems: dict, answers: dict, dtype: type) -> Errors:
    with np.errstate(all="ignore"):
        return family.judge(*(Fields(**_cast(x, np.float64)) for x in (problems, answers)), dtype)


def verdicts_of(family: Family, problems: dict, answers: dict, dtype: type) -> Sequence[Verdict]:
    errors = errors_of(family, problems, answers, dtype)

    def verdict(index: int) -> Verdict:
        status, kind = Status(answers["status"][index]), str(problems["kind"][index])
        if status not in (Status.SUCCESS, Status.INFEASIBLE, Status.UNBOUNDED):
            return Verdict("failed", kind, status.name)
        if status != problems["expected"][index]:
            return Verdict("false", kind, status.name)
        broken = [name for name, error in errors.items() if not error[index] <= 1]
        if status == Status.SUCCESS and broken:
            return Verdict("false", kind, f"SUCCESS with wrong {' and '.join(broken)}")
        return Verdict("right", kind, "")

    return [verdict(index) for index in range(len(answers["status"]))]


def run(family: Family, dtype: type, count: int, seed: int) -> list[Verdict]:
    batches = solved_batches(family, dtype, count, seed)
    verdicts = [verdict for batch in batches for verdict in verdicts_of(family, *batch, dtype)]
    jax.clear_caches()
    return verdicts
