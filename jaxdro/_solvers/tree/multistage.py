"""`solve_multistage`."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdro._core.precision import cast_floats, working_dtype
from jaxdro._core.result import ExplainedResult, warn_unless_success
from jaxdro._core.status import Cause, first_cause, first_status, has_no_solution
from jaxdro._layers.primitive import blank_failure
from jaxdro._layers.reweighting.envelope import RARE
from jaxdro._layers.reweighting.functions import require_ambiguity
from jaxdro._layers.reweighting.interface import Ambiguity
from jaxdro._linalg.sparse import Sparse
from jaxdro._models.multistage import MultiStage, data_dtype, matrices, tree_of
from jaxdro._models.two_stage import densified
from jaxdro._numerics.derivatives import with_slope_of
from jaxdro._solvers.tree import extensive
from jaxdro._solvers.tree.arrow_engine import ArrowEngine
from jaxdro._solvers.tree.policy import may_have_light_nodes, solve_tree
from jaxdro._solvers.tree.posed import Engine, Posed, Risks
from jaxdro._sparse.entry import sparse_entry
from jaxdro._trace.stepwise.entry import stepwise

# The JAX engine compiles each stage by itself, which takes a few seconds.
MOST_STAGES = 24


class MultiStageSolution(ExplainedResult):
    """The result of `solve_multistage`. An array of stage t has t leading tree axes.

    Attributes:
        x: The first stage's decision.
        value: The root's cost-to-go, with the offset.
        gap: A bound from duality on the error of `value`, or with integers from branching.
        decisions: For each stage, every node's x. It is optimal for that node's own cost-to-go.
        duals: For each stage, the derivative of each node's own cost-to-go in its h. It is not
            weighted by the node's probability.
        probs: For each stage, every node's worst probability, given its parent.
        costs_to_go: For each stage, every node's.
        names: Those of the entries of x, if the problem has them.
    """

    x: Float[Array, " n"]
    value: Float[Array, ""]
    gap: Float[Array, ""]
    decisions: tuple[Float[Array, "*tree n"], ...] = eqx.field(repr=False)
    duals: tuple[Float[Array, "*tree m"], ...] = eqx.field(repr=False)
    probs: tuple[Float[Array, "*tree"], ...] = eqx.field(repr=False)
    costs_to_go: tuple[Float[Array, "*tree"], ...] = eqx.field(repr=False)
    names: tuple[str, ...] | None = eqx.field(static=True)


def solve_multistage(
    problem: MultiStage,
    *,
    risk: Ambiguity | Sequence[Ambiguity | None] | None = None,
    progress: bool = False,
    engine: str = "auto",
) -> MultiStageSolution:
    """Solve a program on a scenario tree. Time and memory are linear in its nodes.

    The result is differentiable in all the data, and in the risk's numbers.

    Args:
        problem: The program.
        risk: None for the mean, a reweighting set, or a list of those with one for each branching.
            It is applied at every node, to its children's costs-to-go.
        progress: Whether to show a progress bar. The sparse engine has none.
        engine: "jax" works level by level. "sparse" hands the extensive form to Clarabel or HiGHS,
            and takes the mean, `CVaR`, `L1` and `LInf`. "auto" is "sparse" for integers, sparse
            matrices, and more than 24 stages.

    >>> later = jd.Stage(c=[3.0], W=[[1.0]], T=[[1.0]], h=[[1.0], [4.0]], senses="G")
    >>> print(f"{jd.solve_multistage(jd.MultiStage([jd.Stage(c=[1.0]), later])).x[0]:.2f}")
    4.00
    """
    if not isinstance(problem, MultiStage):
        raise TypeError(f"`problem` must be a jd.MultiStage, got {problem!r:.80}.")
    risks = checked_risks(risk, problem.branches)
    probs = [stage.probs for stage in problem.stages]
    if chosen_engine(problem, risks, engine) == "sparse":
        is_light = may_have_light_nodes(probs, risks, least_share=1)
        solution = _solve_extensive(problem, risks, is_light)
    else:
        is_light = may_have_light_nodes(probs, risks, RARE)
        solution = _solve_in_jax(densified(problem), risks, is_light, "tree" if progress else None)
    warn_unless_success("solve_multistage", solution)
    return solution


def checked_risks(risk: Any, branches: tuple[int, ...]) -> Risks:
    """One for each branching."""
    risks = tuple(risk) if isinstance(risk, list | tuple) else (risk,) * len(branches)
    if len(risks) != len(branches):
        raise ValueError(
            f"`risk` has {len(risks)} entries, expected {len(branches)}: one for each branching."
        )
    for own, count in zip(risks, branches, strict=True):
        if own is None:
            continue
        require_ambiguity("risk", own)
        if own.envelope_form is None:
            raise ValueError(
                f"`risk` cannot be jd.{type(own).__name__} on a tree. Use CVaR, L1, L2, LInf, a "
                "divergence or a penalty."
            )
        own.require_single()
        own.require_size(count)
    return risks


def extensive_size(problem: MultiStage) -> tuple[int, int]:
    """How many variables and rows the extensive form has together, and how many nonzeros."""
    counts = [math.prod(problem.branches[:t]) for t in range(len(problem.stages))]
    pairs = zip(counts, problem.stages, strict=True)
    lines = sum(count * sum(stage.W.shape[-2:]) for count, stage in pairs)
    return lines, sum(extensive.nonzeros(matrix, counts[t]) for t, matrix in matrices(problem))


def chosen_engine(problem: MultiStage, risks: Risks, engine: str) -> str:
    """Either "jax" or "sparse". Raises `ValueError` if that engine cannot take the problem."""
    is_deep = len(problem.stages) > MOST_STAGES
    engine = extensive.chosen_engine(
        engine,
        extensive.obstacle(risks, is_quadratic=problem.is_quadratic),
        has_integers=problem.has_integers,
        is_sparse=is_deep or any(isinstance(matrix, Sparse) for _, matrix in matrices(problem)),
    )
    if engine == "sparse":
        extensive.require_extensive_size(*extensive_size(problem))
    elif is_deep:
        raise ValueError(
            f"The problem has {len(problem.stages)} stages, and the JAX engine takes at most "
            f'{MOST_STAGES}. Merge stages that do not branch, or use `engine="sparse"`.'
        )
    return engine


def _solve(problem: MultiStage, risks: Risks, engine: Engine, is_light: bool) -> MultiStageSolution:
    dtype = data_dtype(problem)
    problem, risks = cast_floats((problem, risks), working_dtype(dtype))
    tree = tree_of(problem)
    found = solve_tree(engine, Posed(tree, risks), has_light_nodes=is_light)
    faults = [stage.fault() for stage in tree.stages]
    fault = first_cause(
        (~jnp.isfinite(tree.offset), Cause.DATA),
        *((own > 0, own) for own in faults),
        *((~risk.is_valid(), Cause.PROBABILITIES) for risk in risks if risk is not None),
    )
    status = first_status((fault > 0, Cause.status_of(fault)), otherwise=found.status)
    sign = -1 if problem.maximize else 1

    def on_tree(by_stage: list[Array]) -> tuple[Array, ...]:
        blank = jnp.where(has_no_solution(status), jnp.nan, 0)
        return tuple(
            own.reshape(problem.branches[:t] + own.shape[1:]) + blank
            for t, own in enumerate(by_stage)
        )

    solution = MultiStageSolution(
        status=status,
        steps=found.steps,
        x=found.stages[0].decisions[0],
        value=found.value,
        gap=found.gap,
        decisions=on_tree([stage.decisions for stage in found.stages]),
        duals=on_tree([sign * stage.duals for stage in found.stages]),
        probs=on_tree([stage.probs for stage in found.stages]),
        costs_to_go=on_tree([sign * own for own in found.to_go]),
        names=problem.names,
        _cause=jnp.where(fault > 0, fault, found.cause),
    )
    solution = with_slope_of(blank_failure(solution), solution)
    return cast_floats(dataclasses.replace(solution, value=sign * solution.value), dtype)


@stepwise
def _solve_in_jax(
    problem: MultiStage, risks: Risks, is_light: bool, progress: str | None
) -> MultiStageSolution:
    return _solve(problem, risks, ArrowEngine(progress=progress), is_light)


@sparse_entry
def _solve_extensive(problem: MultiStage, risks: Risks, is_light: bool) -> MultiStageSolution:
    return _solve(problem, risks, extensive.by_extensive_form, is_light)
