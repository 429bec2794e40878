"""The scenario tree that a stoch file describes."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxdro._models.multistage import MOST_NODES, count_nodes
from jaxdro._smps import scenarios
from jaxdro._smps.core_file import BOUND_ROWS, RHS, Core, Entry
from jaxdro._smps.stoch_file import Factor, Outcome
from jaxdro._smps.tableau import Table
from jaxdro._smps.time_file import Stages


class Branching(NamedTuple):
    """A tree.

    Attributes:
        probs: For each stage after the first, its nodes' probabilities given their parents.
        choice: (a factor's index, a stage) -> its outcome at each node, with that stage's tree
            axes. The factor must be known by then.
    """

    probs: list[np.ndarray]
    choice: Callable[[int, int], np.ndarray]


def branching(core: Core, stages: Stages, factors: list[Factor], tables: list[Table]) -> Branching:
    """`tables` has the entries that differ between each factor's outcomes."""
    if factors[0].is_scenarios:
        return _of_scenarios(core, stages, factors[0], tables[0])
    return _of_independent(core, stages, factors)


def thinned(array: np.ndarray, axes: int) -> np.ndarray:
    """With length 1 on each of so many leading axes along which it does not change."""
    for axis in range(axes):
        first = array.take([0], axis)
        if np.all(array == first):
            array = first
    return array


def _require_listable(factor: Factor, branches: list[int], remark: str = "") -> None:
    if (count := count_nodes(branches)) > MOST_NODES:
        raise ValueError(
            f"{factor.start.path}: the tree has {scenarios.shown(count)} nodes{remark}, and at "
            f"most {MOST_NODES:,} can be listed."
        )


def _label(core: Core, entry: Entry) -> str:
    row, column = entry
    name = "the right-hand side" if column == RHS else list(core.columns)[column]
    if row in BOUND_ROWS.values():
        return f"the bound on {name}"
    return f"{name} in {next(own for own, index in core.rows.items() if index == row)}"


def _of_independent(core: Core, stages: Stages, factors: list[Factor]) -> Branching:
    """A node has a branch for each combination of the outcomes that its children come to know."""
    known_at = [_stage_of_factor(core, stages, factor) for factor in factors]
    groups: list[list[Factor]] = [[] for _ in stages.periods[1:]]
    for factor, stage in zip(factors, known_at, strict=True):
        groups[stage - 1].append(factor)
    branches = [math.prod(len(factor.probs) for factor in group) for group in groups]
    _require_listable(factors[0], branches)

    def choice(index: int, stage: int) -> np.ndarray:
        axis = known_at[index] - 1
        outcomes = scenarios.listed_choice(groups[axis], factors[index])
        return outcomes.reshape([-1 if own == axis else 1 for own in range(stage)])

    probs = [scenarios.listed_probs(group) if group else np.ones(1) for group in groups]
    return Branching(probs, choice)


def _stage_of_factor(core: Core, stages: Stages, factor: Factor) -> int:
    """That of its period, or else the earliest of its entries'."""
    earliest = min(set().union(*factor.outcomes), key=stages.of, default=None)
    latest = len(stages.periods) - 1 if earliest is None else stages.of(earliest)
    named = None
    for head in factor.heads:
        stage = stages.named(head.period)
        if stage is None:
            continue
        if earliest is not None and stage > latest:
            raise head.line.error(
                f"{_label(core, earliest)} is needed in period {latest + 1}, but {head.period} "
                f"makes it known only in period {stage + 1}."
            )
        if named not in (None, stage):
            raise head.line.error(f"an earlier outcome of {factor.label} names another period.")
        named = stage
    return latest if named is None else named


def unknown_period(stages: Stages, factors: list[Factor]) -> list[str]:
    """A warning of the first name that does not tell its stage, where there is a choice."""
    for head in (head for factor in factors for head in factor.heads):
        if head.period and len(stages.periods) > 2 and stages.named(head.period) is None:
            text = (
                f"{head.period} does not name one period of the time file. Such a period is taken "
                "to be the first in which the data changes."
            )
            return [head.line.locate(text)]
    return []


class _Families(NamedTuple):
    """One stage's nodes, sorted by parent, and how many children each parent has."""

    children: np.ndarray
    sizes: np.ndarray


def _of_scenarios(core: Core, stages: Stages, factor: Factor, table: Table) -> Branching:
    """A node with fewer branches than others of its stage repeats its first, at probability 0."""
    nodes = _nodes(core, stages, factor)
    _require_agreement(core, stages, factor, table, nodes)
    count = len(factor.probs)
    families = []
    for parents, own in itertools.pairwise(nodes):
        children = np.unique(own)
        children = children[np.argsort(parents[children], kind="stable")]
        families.append(_Families(children, np.bincount(parents[children], minlength=count)))
    branches = [int(own.sizes.max()) for own in families]
    _require_listable(factor, branches, " once it is made even")

    # For each stage, the node at each place of the even tree.
    layouts = [np.zeros((), int)]
    probs = []
    for stage, (children, sizes) in enumerate(families, 1):
        parent = layouts[-1][..., None]
        branch = np.arange(sizes.max())
        is_real = branch < sizes[parent]
        starts = np.cumsum(sizes) - sizes
        layouts.append(children[starts[parent] + branch * is_real])
        masses = np.bincount(nodes[stage], factor.probs)[layouts[-1]] * is_real
        # Below a node of probability 0, the real branches are equally likely.
        masses = np.where(masses.any(-1, keepdims=True), masses, is_real)
        probs.append(thinned(masses / masses.sum(-1, keepdims=True), stage - 1))
    return Branching(probs, lambda _, stage: layouts[stage])


def _nodes(core: Core, stages: Stages, factor: Factor) -> np.ndarray:
    """For each stage and scenario, its node, as the first scenario that passes through it."""
    nodes = np.zeros((len(stages.periods), len(factor.heads)), int)
    of_root: list[int] = []
    for scenario, head in enumerate(factor.heads):
        stage = stages.named(head.period)
        if stage is None:
            base = {} if head.parent is None else factor.outcomes[head.parent]
            stage = _first_difference(core, stages, base, factor.outcomes[scenario])
        # There is one root, although a file's first scenario often begins in the first period.
        stage = max(stage, 1)
        if head.parent is None:
            of_root += [scenario] * (stage - len(of_root))
            nodes[:stage, scenario] = of_root[:stage]
        else:
            nodes[:stage, scenario] = nodes[:stage, head.parent]
        nodes[stage:, scenario] = scenario
    return nodes


def _first_difference(core: Core, stages: Stages, base: Outcome, outcome: Outcome) -> int:
    changed = (own for own, value in outcome.items() if value != base.get(own, core.value(own)))
    return min(map(stages.of, changed), default=len(stages.periods) - 1)


def _require_agreement(
    core: Core, stages: Stages, factor: Factor, table: Table, nodes: np.ndarray
) -> None:
    """The scenarios through a node must have the same data there."""
    for entry in sorted(table):
        stage = stages.of(entry)
        differs = table[entry] != table[entry][nodes[stage]]
        if differs.any():
            scenario = differs.argmax()
            other = factor.heads[nodes[stage, scenario]].line
            raise factor.heads[scenario].line.error(
                f"this scenario shares period {stage + 1} with that of line {other.position}, but "
                f"they differ there, in {_label(core, entry)}."
            )
