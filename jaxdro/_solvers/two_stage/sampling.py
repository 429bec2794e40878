"""`sampling_bounds`: the multiple replications procedure of Mak, Morton and Wood (1999)."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxdro._convex.check import accuracy
from jaxdro._core.checks import checked_count, concrete, parameter
from jaxdro._core.keys import Key, key_words
from jaxdro._core.progress import close_progress, show_compiling, show_progress
from jaxdro._core.result import ExplainedResult, warn_unless_success
from jaxdro._core.status import Cause, ConvergenceWarning, Status
from jaxdro._core.tracing import holds_tracers
from jaxdro._models.two_stage import TwoStage, fixable, with_plan
from jaxdro._solvers.two_stage.solution import TwoStageSolution
from jaxdro._solvers.two_stage.solve import solve_two_stage

_BAR = "sampling bounds"


class SamplingBounds(ExplainedResult):
    """The result of `sampling_bounds`.

    Attributes:
        x: The plan: the solution for one sample.
        lower: At the confidence level, the true optimum and the plan's true expected cost both lie
            between this and `upper`.
        upper: See `lower`.
        value: An unbiased estimate of the plan's expected cost.
        gap: At the confidence level, the plan is within this of optimal. It compares the two on
            the same samples, so it is usually far less than upper − lower.
        optima: Each replication's optimal value.
        costs: The plan's mean cost in each replication.
        names: Those of the entries of x, if the problem has them.
    """

    x: Float[Array, " n"]
    lower: Float[Array, ""]
    upper: Float[Array, ""]
    value: Float[Array, ""]
    gap: Float[Array, ""]
    optima: Float[Array, " replications"]
    costs: Float[Array, " replications"]
    names: tuple[str, ...] | None = eqx.field(static=True)


def sampling_bounds(
    draw: Callable[[PRNGKeyArray, int], TwoStage],
    *,
    samples: int,
    key: Key,
    replications: int = 10,
    confidence: float = 0.95,
    progress: bool = False,
    engine: str = "auto",
) -> SamplingBounds:
    """Find a plan for a program that can only be sampled, and bound how good it is.

    The plan solves one sample. Each replication draws a new sample, solves it, and evaluates the
    plan on it. The optima are too low on average and the plan's costs are unbiased, so Student's t
    gives a bound from each. Call this outside `jit`. Ctrl-C gets the attribute `solution`: the best
    plan so far with infinite bounds, or None.

    Args:
        draw: (key, n) -> a `TwoStage` of n scenarios, drawn with that JAX key.
        samples: The n of each draw.
        key: A JAX PRNG key or an int seed.
        replications: How many samples the bounds rest on; at least 2.
        confidence: The probability that `lower` and `upper` both hold, if the replications' values
            are about normal.
        progress: Whether to show a progress bar.
        engine: As in `solve_two_stage`.

    >>> def draw(key, n):
    ...     demands = jax.random.uniform(key, (n, 1))
    ...     return jd.TwoStage(c=[1], q=[3], W=[[1]], T=[[1]], h=demands, y_senses="G")
    >>> found = jd.sampling_bounds(draw, samples=50, key=0)
    >>> print(found.lower < 5 / 6 < found.upper)
    True
    """
    if not callable(draw):
        raise TypeError(f"`draw` must be a function (key, n) -> jd.TwoStage, got {draw!r:.80}.")
    samples = checked_count("samples", samples)
    if checked_count("replications", replications) < 2:
        raise ValueError("`replications` must be at least 2, or there is no spread to measure.")
    level = concrete(parameter("confidence", confidence))
    if level is None or isinstance(key, jax.core.Tracer):
        raise TypeError("`sampling_bounds` runs in Python. Call it outside `jit` and `vmap`.")
    if level.ndim or not 0 < level < 1:
        raise ValueError(f"`confidence` must be between 0 and 1, such as 0.95, got {confidence}.")
    words = np.random.SeedSequence(key_words(key)).generate_state(2)
    root = jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")
    keys = (jax.random.fold_in(root, index) for index in range(replications + 1))
    draws = [functools.partial(draw, own, samples) for own in keys]
    try:
        show_compiling(_BAR if progress else None, True)
        result = _replicate(draws, float(level), progress, engine)
    finally:
        close_progress(_BAR)
    warn_unless_success("sampling_bounds", result)
    return result


def _solve(problem: TwoStage, engine: str) -> TwoStageSolution:
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return solve_two_stage(problem, engine=engine)


def _drawn(problem: object, first: TwoStage | None = None) -> TwoStage:
    if not isinstance(problem, TwoStage):
        raise TypeError(f"`draw` must return a jd.TwoStage, got {problem!r:.80}.")
    if holds_tracers(problem):
        raise TypeError("`sampling_bounds` runs in Python. Call it outside `jit` and `vmap`.")
    problem = fixable(problem)

    def first_stage(p: TwoStage) -> list:
        numbers = jax.tree.leaves((p.b, p.x_ranges, p.x_bounds, p.A))
        return [list(p.x_senses), p.x_integer, p.maximize, *numbers]

    if first and not all(map(np.array_equal, first_stage(problem), first_stage(first))):
        raise ValueError("`draw` must give every sample the same first-stage constraints.")
    return problem


def _replicate(
    draws: Sequence[Callable[[], TwoStage]], confidence: float, progress: bool, engine: str
) -> SamplingBounds:
    first = _drawn(draws[0]())
    count = len(draws) - 1
    plan = None
    optima = []
    costs = []
    repeated = True
    try:
        plan = _solve(first, engine)
        for draw in draws[1:] if plan.success else ():
            problem = _drawn(draw(), first)
            repeated &= all(map(np.array_equal, jax.tree.leaves(problem), jax.tree.leaves(first)))
            optima.append(_solve(problem, engine))
            if not optima[-1].success:
                break
            costs.append(_solve(with_plan(problem, plan.x), engine))
            if progress:
                show_compiling(_BAR, False)
                show_progress(_BAR, len(costs), of=count)
    except KeyboardInterrupt as interruption:
        plan = getattr(interruption, "solution", None) if plan is None else plan
        if plan is not None:
            plan = dataclasses.replace(plan, status=jnp.int32(Status.MAX_STEPS), _cause=None)
            # No bound rests on the replications that happened to be quick.
            found = _summary(plan, [], [], count, confidence, first.maximize)
        interruption.solution = None if plan is None else found  # type: ignore[attr-defined]
        raise
    if repeated and costs:
        warnings.warn(
            "`draw` returned the same scenarios for every key, so the bounds say nothing of "
            "sampling. Make it use its key.",
            stacklevel=3,
        )
    return _summary(plan, optima, costs, count, confidence, first.maximize)


def _upper_bound(values: np.ndarray, confidence: float) -> float:
    """On their expectation: mean + Student's quantile·standard error, or inf unless all finite."""
    from scipy.special import stdtrit  # Slow to import, and only this needs it.

    if not np.all(np.isfinite(values)):
        return np.inf
    error = np.std(values, ddof=1) / np.sqrt(len(values))
    return np.mean(values) + stdtrit(len(values) - 1, confidence) * error


def _summary(
    plan: TwoStageSolution,
    optima: list[TwoStageSolution],
    costs: list[TwoStageSolution],
    count: int,
    confidence: float,
    maximize: bool,
) -> SamplingBounds:
    dtype = plan.value.dtype
    sign = -1 if maximize else 1

    def values(solutions: list[TwoStageSolution], side: int) -> np.ndarray:
        """As costs, moved to that side by what the solver may have erred. NaN if not found."""
        found = np.full(count, np.nan)
        tolerance = accuracy(dtype).accept
        for index, s in enumerate(solutions):
            error = side * max(float(s.gap), tolerance * abs(float(s.value))) if s.success else 0
            known = s.status not in (Status.STALLED, Status.MAX_STEPS)
            found[index] = sign * float(s.value) + error if known else np.nan
        return found

    least = values(optima, -1)
    most = values(costs, 1)
    # Each end may fail with half the allowed probability, so that both hold together.
    each_side = (1 + confidence) / 2
    bounds = -_upper_bound(-least, each_side), _upper_bound(most, each_side)
    failed = next((s for s in (plan, *optima, *costs) if not s.success), plan)
    status = int(failed.status)
    cause = failed._cause
    if status == Status.INFEASIBLE and any(failed is s for s in costs):
        status = Status.STALLED
        cause = jnp.int32(Cause.PLAN)
    elif status == Status.INFEASIBLE:  # What holds for some scenarios holds for all together.
        bounds = np.inf, np.inf
    lower, upper = sorted(sign * bound for bound in bounds)
    plan_costs = sign * values(costs, 0)
    with np.errstate(invalid="ignore"):
        gap = _upper_bound(most - least, confidence)
        value = np.mean(plan_costs)
    figures = {"lower": lower, "upper": upper, "value": value, "gap": gap}
    figures |= {"optima": sign * values(optima, 0), "costs": plan_costs}
    return SamplingBounds(
        status=jnp.int32(status),
        steps=jnp.int32(sum(int(s.steps) for s in (plan, *optima, *costs))),
        x=plan.x,
        names=plan.names,
        _cause=cause,
        **{name: jnp.asarray(figure, dtype) for name, figure in figures.items()},
    )
