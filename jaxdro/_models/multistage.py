"""The statement of a stochastic program of many stages, on a scenario tree."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdro._core.checks import Leaf, Numbers, Parameter, concrete, parameter
from jaxdro._core.precision import result_dtype
from jaxdro._core.result import Readable
from jaxdro._layers import program_data as checks
from jaxdro._layers.program_data import Bounds
from jaxdro._linalg.sparse import Sparse
from jaxdro._models.stage_data import Matrix, checked_matrix, integer_marks
from jaxdro._models.tree import Nodes, Tree
from jaxdro._models.two_stage import FiniteLimits, stored

MOST_NODES = 10_000_000
"""A tree may have so many in all."""


class Stage(Readable):
    """The decision x at each node of one stage.

    It costs cᵀx + ½xᵀQx. Its rows are T·(the parent's x) + W·x = h, and x ≥ 0.

    An array of stage t has either no tree axes, or t leading ones: one for each branching on the
    way from the root. They broadcast, so data that is independent of the past has the shape
    (1, …, 1, branches, …).

    Args:
        c: The cost, with an entry for each variable.
        W: The rows' matrix in the node's own x. It may be sparse, without tree axes. So may T.
        h: Their right-hand side.
        T: Their matrix in the parent's x. The first stage has none.
        probs: The probabilities of a node's branches, up to a factor, along the last axis. They
            are equal by default. Pad an uneven tree with branches of probability 0.
        quadratic: Q, positive semidefinite: a multiple of I, a diagonal, or matrices.
        senses: A string of "E" (=), "L" (≤) and "G" (≥), or one letter for all the rows.
        ranges: Widths that give L and G rows a second side.
        bounds: (lower, upper) in place of x ≥ 0. None or ±inf is no bound.
        integer: True, or a boolean for each variable. Integers need the sparse engine.

    >>> jd.Stage(c=[3.0], W=[[1.0]], T=[[1.0]], h=[[1.0], [4.0]], senses="G")
    Stage(1 rows, 1 variables)
    """

    c: Parameter
    W: Parameter
    h: Parameter
    T: Parameter
    probs: Parameter
    quadratic: Parameter
    ranges: Parameter
    bounds: tuple[Parameter, Parameter]
    senses: str = eqx.field(static=True)
    integer: tuple[bool, ...] = eqx.field(static=True)

    def __init__(
        self,
        *,
        c: Numbers,
        W: Matrix | None = None,
        h: Numbers | None = None,
        T: Matrix | None = None,
        probs: Numbers | None = None,
        quadratic: Numbers | None = None,
        senses: Sequence[str] | None = None,
        ranges: Numbers | None = None,
        bounds: Bounds | None = None,
        integer: Numbers = False,
    ) -> None:
        self.c = parameter("c", c)
        if self.c.ndim == 0 or self.c.shape[-1] == 0:
            raise ValueError(f"`c` has shape {self.c.shape}, expected (..., n) with n at least 1.")
        size = self.c.shape[-1]
        if (h is None) != (W is None and T is None):
            raise ValueError("`h` must be given together with `W` or `T`.")
        self.h = np.zeros(0, self.c.dtype) if h is None else parameter("h", h)
        if self.h.ndim == 0:
            raise ValueError("`h` has shape (), expected (..., rows).")
        rows = self.h.shape[-1]
        self.W = np.zeros((rows, size), self.c.dtype) if W is None else checked_matrix("W", W)
        if self.W.shape[-2:] != (rows, size):
            raise ValueError(
                f"`W` has shape {self.W.shape}, expected (..., {rows}, {size}): the entries of `h` "
                "by those of `c`."
            )
        self.T = None if T is None else checked_matrix("T", T)
        self.probs = None if probs is None else _checked_probs(probs)
        self.quadratic = checks.checked_quadratic(quadratic, size)
        self.senses = checks.checked_senses("senses", senses, rows)
        self.ranges = checks.checked_ranges("ranges", ranges, rows)
        self.bounds = checks.checked_bounds("bounds", (0, None) if bounds is None else bounds, size)
        self.integer = integer_marks("integer", integer, size)

    def arrays(self) -> Iterator[tuple[str, Any, int]]:
        """Each that is present, with its name and its rank at one node."""
        lower, upper = self.bounds
        named = (
            ("c", self.c, 1),
            ("W", self.W, 2),
            ("h", self.h, 1),
            ("T", self.T, 2),
            ("quadratic", self.quadratic, 2),
            ("ranges", self.ranges, 1),
            ("bounds[0]", lower, 1),
            ("bounds[1]", upper, 1),
        )
        return ((name, array, rank) for name, array, rank in named if array is not None)

    def __repr__(self) -> str:
        return f"Stage({len(self.senses)} rows, {self.c.shape[-1]} variables)"


def _checked_probs(probs: Numbers) -> Leaf:
    array = parameter("probs", probs)
    if array.ndim == 0:
        raise ValueError("`probs` has shape (), expected one entry for each branch.")
    known = concrete(array)
    if known is not None and not (np.all(known >= 0) and np.all(np.isfinite(known))):
        raise ValueError(f"`probs` must be finite and at least 0, got {known.min()}.")
    if known is not None and not known.any():
        raise ValueError("`probs` must have an entry above 0.")
    return array


def _tree_shapes(t: int, stage: Stage) -> dict[str, tuple[int, ...]]:
    """The tree axes of those arrays that have them."""
    shapes = {name: array.shape[:-rank] for name, array, rank in stage.arrays()}
    if stage.probs is not None:
        # A vector is shared by all the parents.
        parents = (1,) * (t - 1) if stage.probs.ndim == 1 else ()
        shapes["probs"] = parents + stage.probs.shape
    for name, shape in shapes.items():
        if len(shape) not in (0, t) or 0 in shape:
            raise ValueError(
                f"`{name}` of stage {t} has the tree axes {shape}, expected none, or {t} that are "
                "not empty: one for each branching. Give an axis length 1 if nothing depends on it."
            )
    return {f"`{name}` of stage {t}": shape for name, shape in shapes.items() if shape}


def _branches(stages: Sequence[Stage]) -> tuple[int, ...]:
    depth = len(stages) - 1
    found = [1] * depth
    sources = [""] * depth
    for t, stage in enumerate(stages):
        for name, shape in _tree_shapes(t, stage).items():
            for axis, length in enumerate(shape):
                if length > 1 and found[axis] not in (1, length):
                    raise ValueError(
                        f"Branching {axis + 1} has {found[axis]} branches in {sources[axis]}, but "
                        f"{length} in {name}."
                    )
                if length > 1:
                    found[axis] = length
                    sources[axis] = name
    return tuple(found)


def count_nodes(branches: Sequence[int]) -> int:
    """With the root."""
    return sum(math.prod(branches[:t]) for t in range(len(branches) + 1))


class MultiStage(Readable):
    """min the first stage's cost, plus the risk of the costs-to-go of its branches.

    A node's cost-to-go is the least of its own cost plus the risk of its children's costs-to-go.

    Args:
        stages: Two or more. The first is stage 0, the root.
        offset: A constant of the objective.
        maximize: Whether the costs and the offset are profits. Values are then reported as profits,
            and a reweighting set guards against low ones.
        names: Those of the first stage's variables.

    >>> later = jd.Stage(c=[3.0], W=[[1.0]], T=[[1.0]], h=[[1.0], [4.0]], senses="G")
    >>> jd.MultiStage([jd.Stage(c=[1.0]), later])
    MultiStage(2 stages, branches (2,), 3 nodes)
    """

    stages: tuple[Stage, ...]
    offset: Parameter
    maximize: bool = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        stages: Sequence[Stage],
        *,
        offset: Numbers = 0.0,
        maximize: bool = False,
        names: Sequence[str] | None = None,
    ) -> None:
        if not isinstance(stages, Sequence) or not all(isinstance(s, Stage) for s in stages):
            raise TypeError(f"`stages` must be a list of jd.Stage, got {stages!r:.80}.")
        if len(stages) < 2:
            raise ValueError(f"`stages` has {len(stages)}, expected at least 2. Use jd.solve_qp.")
        if stages[0].T is not None or stages[0].probs is not None:
            raise ValueError("Stage 0 has no parent, so it takes no `T` and no `probs`.")
        for t, (parent, stage) in enumerate(itertools.pairwise(stages), 1):
            expected = len(stage.senses), parent.c.shape[-1]
            if stage.T is not None and stage.T.shape[-2:] != expected:
                raise ValueError(
                    f"`T` of stage {t} has shape {stage.T.shape}, expected (..., {expected[0]}, "
                    f"{expected[1]}): its rows by the variables of stage {t - 1}."
                )
        self.stages = tuple(stages)
        count = count_nodes(self.branches)
        if count > MOST_NODES:
            raise ValueError(f"The tree has {count:,} nodes. At most {MOST_NODES:,} are allowed.")
        self.offset = parameter("offset", offset)
        if self.offset.ndim:
            raise ValueError(f"`offset` has shape {self.offset.shape}, expected a number.")
        self.maximize = bool(maximize)
        if self.is_quadratic and (maximize or self.has_integers):
            raise ValueError("`quadratic` does not go with `maximize` or with `integer`.")
        self.names = None if names is None else tuple(map(str, names))
        size = stages[0].c.size
        if self.names is not None and len(self.names) != size:
            raise ValueError(f"`names` has {len(self.names)} entries, expected {size}, as `c` has.")

    @property
    def branches(self) -> tuple[int, ...]:
        """How many branches a node has, at each branching."""
        return _branches(self.stages)

    @property
    def is_quadratic(self) -> bool:
        """Whether some stage has a quadratic cost."""
        return any(stage.quadratic is not None for stage in self.stages)

    @property
    def has_integers(self) -> bool:
        """Whether some stage has an integer variable."""
        return any(any(stage.integer) for stage in self.stages)

    def __repr__(self) -> str:
        nodes = count_nodes(self.branches)
        return f"MultiStage({len(self.stages)} stages, branches {self.branches}, {nodes:,} nodes)"


def matrices(problem: MultiStage) -> Iterator[tuple[int, Any]]:
    """Each W and T, with its stage."""
    for t, stage in enumerate(problem.stages):
        yield from ((t, matrix) for matrix in (stage.W, stage.T) if matrix is not None)


def data_dtype(problem: MultiStage) -> np.dtype:
    """The dtype of results."""
    vectors = (vector for stage in problem.stages for vector in (stage.c, stage.h))
    return result_dtype(*vectors, *(stored(matrix) for _, matrix in matrices(problem)))


def _by_node(array: Any, rank: int, branches: tuple[int, ...]) -> Any:
    """With one axis for the nodes, or none if they share it."""
    if array is None or isinstance(array, Sparse) or array.ndim <= rank:
        return array
    own = array.shape[array.ndim - rank :]
    if math.prod(array.shape[: array.ndim - rank]) == 1:
        return array.reshape(own)
    return jnp.broadcast_to(array, (*branches, *own)).reshape(math.prod(branches), *own)


def _probs(stage: Stage, branches: tuple[int, ...], dtype: np.dtype) -> Array:
    """A node whose branches all have probability 0 is padding itself, and gets equal ones."""
    given = jnp.ones((), dtype) if stage.probs is None else stage.probs
    probs = jnp.broadcast_to(given, branches).reshape(-1, math.prod(branches[-1:]))
    probs += jnp.all(probs == 0, 1, keepdims=True) & (len(probs) > 1)
    return probs / jnp.sum(probs, 1, keepdims=True)


def tree_of(problem: MultiStage) -> Tree:
    """As a minimisation. All its numbers must have one dtype."""
    dtype = problem.offset.dtype
    sign = -1 if problem.maximize else 1
    stages = []
    for t, stage in enumerate(problem.stages):
        branches = problem.branches[:t]
        rows, size = stage.W.shape[-2:]
        inherited = problem.stages[t - 1].c.shape[-1] if t else 0
        lower, upper = (
            jnp.full(size, absent, dtype) if side is None else _by_node(side, 1, branches)
            for side, absent in zip(stage.bounds, (-jnp.inf, jnp.inf), strict=True)
        )
        ranges = jnp.full(rows, jnp.inf, dtype) if stage.ranges is None else stage.ranges
        T = jnp.zeros((rows, inherited), dtype) if stage.T is None else stage.T
        has_lower, has_upper = (side is not None for side in stage.bounds)
        own = Nodes(
            c=sign * _by_node(stage.c, 1, branches),
            quadratic=checks.convex_part(_by_node(stage.quadratic, 2, branches)),
            W=_by_node(stage.W, 2, branches),
            T=_by_node(T, 2, branches),
            h=_by_node(stage.h, 1, branches),
            ranges=_by_node(ranges, 1, branches),
            bounds=(lower, upper),
            probs=_probs(stage, branches, dtype),
            senses=stage.senses,
            finite=FiniteLimits((has_lower, has_upper), stage.ranges is not None),
            integer=stage.integer,
        )
        stages.append(own)
    return Tree(tuple(stages), sign * problem.offset)
