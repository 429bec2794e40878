"""The statement of a two-stage stochastic program."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.dtypes import canonicalize_dtype
from jaxtyping import Array, Float, Int32

from jaxdro._core.arrays import Tree
from jaxdro._core.checks import (
    Leaf,
    Numbers,
    Parameter,
    concrete,
    parameter,
    require_broadcasts_to,
)
from jaxdro._core.precision import result_dtype
from jaxdro._core.result import Readable
from jaxdro._core.status import Cause, first_cause
from jaxdro._layers import program_data as checks
from jaxdro._layers.program_data import Bounds
from jaxdro._layers.reweighting.functions import require_weights
from jaxdro._linalg.sparse import Sparse
from jaxdro._models.sparsity import Sparsity
from jaxdro._models.stage_data import Matrix, checked_matrix, integer_marks, ranges_as_limits


class FiniteLimits(NamedTuple):
    """Whether a stage may have a finite lower and upper bound, and a finite range."""

    bounds: tuple[bool, bool]
    ranged: bool


def _require_shape(
    name: str, array: Leaf | Sparse, core: tuple[int, ...], why: str, *, random: bool = False
) -> None:
    has_scenario_axis = random and array.ndim > len(core)
    own = array.shape[1:] if has_scenario_axis else array.shape
    if own != core:
        expected = f"{core} or, if random, with a leading scenario axis" if random else f"{core}"
        raise ValueError(f"`{name}` has shape {array.shape}, expected {expected}: {why}.")


def _vector(name: str, value: Numbers | None, default: float, size: int, of: str) -> Leaf:
    array = parameter(name, default if value is None else value)
    require_broadcasts_to(name, array, (size,), of)
    return array + np.zeros(size, array.dtype)


def _bound(name: str, side: Leaf | None, default: float, size: int) -> Leaf:
    """One side of a stage's bounds. Those of y may have a scenario axis."""
    if name == "y" and side is not None and side.ndim > 1:
        _require_shape("y_bounds", side, (size,), "an entry for each column of `W`", random=True)
        return side
    return _vector(f"{name}_bounds", side, default, size, name)


class _StageLimits(NamedTuple):
    senses: str
    ranges: Leaf
    bounds: tuple[Leaf, Leaf]
    finite: FiniteLimits


def _checked_limits(
    name: str,
    rows: int,
    size: int,
    senses: Sequence[str] | None,
    ranges: Numbers | None,
    bounds: Bounds | None,
) -> _StageLimits:
    """One stage's senses, ranges and bounds, checked and spelled out."""
    letters = checks.checked_senses(f"{name}_senses", senses, rows)
    widths = checks.checked_ranges(f"{name}_ranges", ranges, rows)
    widths = _vector(f"{name}_ranges", widths, np.inf, rows, "the rows")
    given = checks.checked_bounds(f"{name}_bounds", (0, None) if bounds is None else bounds, size)
    lower, upper = given
    sides = (_bound(name, lower, -np.inf, size), _bound(name, upper, np.inf, size))
    known = concrete(widths)
    ranged = known is None or bool(np.isfinite(known).any())
    finite = FiniteLimits((lower is not None, upper is not None), ranged)
    return _StageLimits(senses=letters, ranges=widths, bounds=sides, finite=finite)


class TwoStage(Readable):
    """min cᵀx + the risk of Q_s(x), subject to Ax = b and x ≥ 0.

    Scenario s costs Q_s(x) = min qᵀy + ½yᵀQy subject to Tx + Wy = h and y ≥ 0.
    Each of q, W, T and h may have a leading scenario axis. One without it is stored once.
    A, W and T may be `scipy.sparse` or `BCOO` matrices, without that axis.

    Args:
        probs: The scenarios' probabilities, up to a factor; uniform by default.
        quadratic: Q, positive semidefinite: a multiple of I, a diagonal or a matrix.
        x_senses: For the rows of A, a string of "E" (=), "L" (≤) and "G" (≥), or one letter for
            all.
        x_ranges: Widths that give L and G rows a second side: b − width ≤ Ax, or Ax ≤ b + width.
        x_bounds: (lower, upper) in place of x ≥ 0. None or ±inf is no bound.
        y_senses: As `x_senses`, for the rows of Tx + Wy. Likewise `y_ranges` and `y_bounds`.
            Each side of `y_bounds` may have a leading scenario axis.
        x_integer: True, or a boolean for each entry of x: which must be whole numbers. Likewise
            `y_integer`. They need the sparse engine, and do not go with `quadratic`.
        offset: A constant of the objective.
        maximize: Whether c, q and offset are profits. Values are then reported as profits, and a
            reweighting set guards against low ones.
        names: Those of the first-stage variables.

    >>> newsvendor = jd.TwoStage(
    ...     c=[1.0], q=[-3.0], W=[[1.0], [1.0]], T=[[-1.0], [0.0]],
    ...     h=[[0.0, 10.0], [0.0, 20.0]], y_senses="L",
    ... )
    >>> newsvendor.scenario_count
    2
    """

    c: Parameter
    q: Parameter
    W: Parameter
    T: Parameter
    h: Parameter
    probs: Parameter
    A: Parameter
    b: Parameter
    quadratic: Parameter
    x_ranges: Parameter
    x_bounds: tuple[Parameter, Parameter]
    y_ranges: Parameter
    y_bounds: tuple[Parameter, Parameter]
    offset: Parameter
    x_senses: str = eqx.field(static=True)
    y_senses: str = eqx.field(static=True)
    maximize: bool = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)
    _sides: tuple[FiniteLimits, FiniteLimits] = eqx.field(static=True)
    _sparsity: Sparsity = eqx.field(static=True)
    # The defaults are for pickles that lack these two.
    x_integer: tuple[bool, ...] = eqx.field(static=True, default=())
    y_integer: tuple[bool, ...] = eqx.field(static=True, default=())

    def __init__(
        self,
        *,
        c: Numbers,
        q: Numbers,
        W: Matrix,
        T: Matrix,
        h: Numbers,
        probs: Numbers | None = None,
        A: Matrix | None = None,
        b: Numbers | None = None,
        quadratic: Numbers | None = None,
        x_senses: Sequence[str] | None = None,
        x_ranges: Numbers | None = None,
        x_bounds: Bounds | None = None,
        y_senses: Sequence[str] | None = None,
        y_ranges: Numbers | None = None,
        y_bounds: Bounds | None = None,
        x_integer: Numbers = False,
        y_integer: Numbers = False,
        offset: Numbers = 0.0,
        maximize: bool = False,
        names: Sequence[str] | None = None,
    ) -> None:
        self.c = parameter("c", c)
        self.q = parameter("q", q)
        self.W = checked_matrix("W", W)
        self.T = checked_matrix("T", T)
        self.h = parameter("h", h)
        if self.c.ndim != 1 or self.c.size == 0:
            raise ValueError(f"`c` has shape {self.c.shape}, expected a vector.")
        if self.W.ndim not in (2, 3) or self.W.shape[-1] == 0:
            raise ValueError(f"`W` has shape {self.W.shape}, expected (m, n) or (scenarios, m, n).")
        first = self.c.size
        rows, second = self.W.shape[-2:]
        _require_shape("q", self.q, (second,), "an entry for each column of `W`", random=True)
        _require_shape("h", self.h, (rows,), "an entry for each row of `W`", random=True)
        _require_shape(
            "T", self.T, (rows, first), "the rows of `W` by the entries of `c`", random=True
        )
        if (A is None) != (b is None):
            raise ValueError("`A` and `b` must be given together.")
        self.A = np.zeros((0, first), self.c.dtype) if A is None else checked_matrix("A", A)
        self.b = np.zeros(0, self.c.dtype) if b is None else parameter("b", b)
        _require_shape("b", self.b, (self.b.size,), "a vector")
        _require_shape("A", self.A, (self.b.size, first), "the entries of `b` by those of `c`")
        self.probs = None if probs is None else parameter("probs", probs)
        if self.probs is not None:
            _require_shape("probs", self.probs, (self.probs.size,), "a vector")
            require_weights("probs", self.probs)
        self.quadratic = checks.checked_quadratic(quadratic, second)
        if self.quadratic is not None and (maximize or self.quadratic.ndim > 2):
            raise ValueError(
                "`quadratic` must be one matrix for all scenarios, without `maximize`."
            )
        x_limits = _checked_limits("x", self.b.size, first, x_senses, x_ranges, x_bounds)
        self.x_senses = x_limits.senses
        self.x_ranges = x_limits.ranges
        self.x_bounds = x_limits.bounds
        y_limits = _checked_limits("y", rows, second, y_senses, y_ranges, y_bounds)
        self.y_senses = y_limits.senses
        self.y_ranges = y_limits.ranges
        self.y_bounds = y_limits.bounds
        counts = self._scenario_counts()
        if len(set(counts.values())) > 1 or 0 in counts.values():
            raise ValueError(
                f"The data must agree on a positive number of scenarios, got {counts}."
            )
        self.x_integer = integer_marks("x_integer", x_integer, first)
        self.y_integer = integer_marks("y_integer", y_integer, second)
        if self.quadratic is not None and has_integers(self):
            raise ValueError("`quadratic` does not go with `x_integer` or `y_integer`.")
        self._sides = (x_limits.finite, y_limits.finite)
        self._sparsity = Sparsity()
        if not isinstance(self.W, Sparse) and not isinstance(self.T, Sparse):
            self._sparsity = self._sparsity.updated(self.W, self.T)
        self.offset = parameter("offset", offset)
        self.maximize = bool(maximize)
        _require_shape("offset", self.offset, (), "a number")
        self.names = None if names is None else tuple(map(str, names))
        if self.names is not None and len(self.names) != first:
            raise ValueError(
                f"`names` has {len(self.names)} entries, expected {first}, as `c` has."
            )

    def _scenario_counts(self) -> dict[str, int]:
        ranks = {"q": 2, "W": 3, "T": 3, "h": 2, "probs": 1}
        arrays = {name: getattr(self, name) for name in ranks}
        for index, side in enumerate(self.y_bounds):
            ranks[f"y_bounds[{index}]"] = 2
            arrays[f"y_bounds[{index}]"] = side
        shapes = {name: array.shape for name, array in arrays.items() if array is not None}
        return {name: shape[0] for name, shape in shapes.items() if len(shape) == ranks[name]}

    @property
    def scenario_count(self) -> int:
        """How many scenarios there are."""
        return max(self._scenario_counts().values(), default=1)

    def __repr__(self) -> str:
        random = ", ".join(name for name in self._scenario_counts() if name != "probs")
        stages = " and ".join(" × ".join(map(str, m.shape[-2:])) for m in (self.A, self.W))
        scenarios = f"{self.scenario_count:,} scenarios, random: {random or 'nothing'}"
        integers = ""
        if has_integers(self):
            integers = f"{sum(self.x_integer)} and {sum(self.y_integer)} integers, "
        return f"TwoStage(stages of {stages}, {integers}{scenarios})"


def has_integers(problem: TwoStage) -> bool:
    """Whether either stage has some."""
    return any(problem.x_integer) or any(problem.y_integer)


def has_sparse_matrices(problem: TwoStage) -> bool:
    """Whether any of A, W and T is one."""
    return any(isinstance(matrix, Sparse) for matrix in (problem.A, problem.W, problem.T))


def _dense(matrix: Leaf | Sparse) -> Leaf:
    """With its zeros. What is concrete stays so, also under `jit`."""
    if not isinstance(matrix, Sparse):
        return matrix
    if any(concrete(leaf) is None for leaf in jax.tree.leaves(matrix)):
        return matrix.dense()
    return matrix.to_scipy().toarray().astype(matrix.dtype)


def densified(problem: Tree) -> Tree:
    """The same problem as the JAX engine takes it."""
    return jax.tree.map(_dense, problem, is_leaf=lambda node: isinstance(node, Sparse))


def stored(matrix: Leaf | Sparse) -> Leaf:
    """The entries that it holds."""
    return matrix.values if isinstance(matrix, Sparse) else matrix


def require_two_stage(problem: object) -> None:
    """Raise `TypeError` unless this is a two-stage program."""
    if not isinstance(problem, TwoStage):
        raise TypeError(f"`problem` must be a jd.TwoStage, got {problem!r:.80}.")


def data_dtype(problem: TwoStage) -> np.dtype:
    """The dtype of results."""
    return result_dtype(problem.c, problem.q, stored(problem.W), stored(problem.T), problem.h)


def probabilities(problem: TwoStage) -> Float[Array, " scenarios"]:
    """The probabilities, normalised."""
    if problem.probs is None:
        return jnp.full(problem.scenario_count, 1 / problem.scenario_count, problem.c.dtype)
    return problem.probs / jnp.sum(problem.probs)


def as_minimisation(problem: TwoStage) -> TwoStage:
    """The problem with costs for profits and a symmetric Q. `maximize` still says what it was."""
    if problem.maximize:
        return eqx.tree_at(lambda p: (p.c, p.q, p.offset), problem, replace_fn=jnp.negative)
    if problem.quadratic is None:
        return problem
    return eqx.tree_at(lambda p: p.quadratic, problem, replace_fn=checks.convex_part)


def _limits(problem: TwoStage) -> list[tuple[Parameter, bool]]:
    """Each array of bounds or ranges, and whether the methods reckon with it."""
    arrays = *problem.x_bounds, problem.x_ranges, *problem.y_bounds, problem.y_ranges
    flags = (flag for stage in problem._sides for flag in (*stage.bounds, stage.ranged))
    return list(zip(arrays, flags, strict=True))


def _with_sides(problem: TwoStage, first: FiniteLimits, second: FiniteLimits) -> TwoStage:
    problem = copy.copy(problem)
    object.__setattr__(problem, "_sides", (first, second))
    return problem


def with_present_limits(problem: TwoStage) -> TwoStage:
    """The same problem, aware of bounds and ranges that were put in after it was built."""

    def is_present(array: Parameter, was_present: bool) -> bool:
        known = None if was_present else concrete(array)
        return was_present or (known is not None and not np.isinf(known).all())

    def present(
        finite: FiniteLimits, bounds: tuple[Parameter, Parameter], ranges: Parameter
    ) -> FiniteLimits:
        has_lower, has_upper = map(is_present, bounds, finite.bounds)
        return FiniteLimits((has_lower, has_upper), is_present(ranges, finite.ranged))

    x_finite, y_finite = problem._sides
    first = present(x_finite, problem.x_bounds, problem.x_ranges)
    second = present(y_finite, problem.y_bounds, problem.y_ranges)
    return _with_sides(problem, first, second)


def fixable(problem: TwoStage) -> TwoStage:
    """The same problem, of a type that `with_plan` can give too, so that both compile as one."""
    first, second = problem._sides
    return _with_sides(problem, first._replace(bounds=(True, True)), second)


def with_plan(problem: TwoStage, x: Float[Array, " n"]) -> TwoStage:
    """The problem with x held fixed. Its own rows are made idle, as it may miss them slightly."""
    p = fixable(problem)
    far = checks.idle_sides(p.x_senses, p.b.dtype)
    held = tuple(x.astype(canonicalize_dtype(bound.dtype)) for bound in p.x_bounds)
    return eqx.tree_at(
        lambda p: (stored(p.A), p.b, p.x_ranges, p.x_bounds),
        p,
        (0 * stored(p.A), far, np.full(len(far), np.inf, p.x_ranges.dtype), held),
    )


def fault(problem: TwoStage) -> Int32[Array, ""]:
    """The `Cause`, if the data is not finite or a traced parameter is out of range."""
    p = problem
    sides = checks.without_idle(p.h, p.y_senses), checks.without_idle(p.b, p.x_senses)
    data = p.c, p.q, *map(stored, (p.W, p.T, p.A)), *sides, p.offset, p.probs
    ranges = map(ranges_as_limits, (p.x_ranges, p.y_ranges))
    rows = (
        checks.row_limits(p.b, p.x_senses, p.x_ranges),
        checks.row_limits(p.h, p.y_senses, p.y_ranges),
    )
    found = checks.data_fault(data, p.quadratic, p.x_bounds, p.y_bounds, *ranges, *rows)
    unfit = p.probs is not None and (jnp.any(p.probs < 0) | ~jnp.any(p.probs != 0))
    unseen = (jnp.any(jnp.isfinite(array)) for array, used in _limits(p) if not used)
    later = first_cause((unfit, Cause.PROBABILITIES), *((x, Cause.NEW_LIMIT) for x in unseen))
    return jnp.where(found > 0, found, later)
