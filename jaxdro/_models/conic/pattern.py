"""How a conic function becomes rows of a program. It follows from the survey, on the host.

A node that xi does not reach becomes a variable that lies above its branches. Any other maximum is
multiplied out: a sum of maxima is the maximum of all sums of one branch from each. Where that gives
too many pieces, each of the maxima is instead bounded by an affine *rule* in xi, whose coefficients
are variables. That is safe, but need not be exact (Gorissen and den Hertog).
"""

import dataclasses
import enum
import functools
import itertools
import math
from collections import defaultdict
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdro._models.conic.subject import Shape, Survey
from jaxdro._trace.lifting import Kind

MOST_PIECES = 256
"""So many pieces may come from a sum of maxima: those of eight absolute values."""
# So many patterns are remembered, and with each the code that was compiled for it.
_MOST_KEPT = 64


class _Term(NamedTuple):
    """A branch, times the weights of the edges along a path."""

    branch: int
    path: tuple[int, ...]


class _Edge(NamedTuple):
    """From a branch to a node that it gives a weight. `number` is its place in `Pattern.edges`."""

    number: int
    node: int


_Piece = list[_Term]
"""A sum of terms, of which the first has an empty path."""


class Exposure(enum.IntEnum):
    """How a row depends on xi."""

    CERTAIN = 0
    FIXED = 1  # By slopes that hold no variable.
    COUPLED = 2


class Rows(NamedTuple):
    """Nodes that are alike, and the numbers of each one's pieces."""

    exposure: Exposure
    nodes: np.ndarray
    pieces: np.ndarray


class Sums(NamedTuple):
    """Each piece is its leading branch, plus those terms that it owns.

    A term is a branch times the weights along its path. Short paths are filled up with -1.
    """

    leading: np.ndarray
    owners: np.ndarray
    branches: np.ndarray
    paths: np.ndarray


class Quadratics(NamedTuple):
    """Branches that are quadratic in some entries of x. Short lists are filled up with len(x)."""

    branches: np.ndarray
    entries: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Pattern:
    """Equal surveys give the very same one, which can so be a static argument.

    Attributes:
        edges: The places in the survey's weights that are not 0.
        certain: The nodes that become variables, and `ruled` those that become rules.
        constraints: All rows but those of the objective and the equalities.
        results: The pieces of each result, filled up with repeats.
        piece_counts: How many each result has. `is_bound` says if it depends on a rule.
        norms: For each family of norms, its nodes and their branches.
        roots: The branches under the `root_nodes`, and `squares` the constraints' other quadratics.
        objective_square: The objective's own, which needs no cone.
    """

    shape: Shape
    survey: Survey
    edges: tuple[np.ndarray, np.ndarray]
    certain: np.ndarray
    ruled: np.ndarray
    sums: Sums
    objective: Rows | None
    constraints: tuple[Rows, ...]
    equalities: np.ndarray
    results: np.ndarray
    piece_counts: np.ndarray
    is_uncertain: np.ndarray
    is_bound: np.ndarray
    norms: tuple[tuple[np.ndarray, np.ndarray], ...]
    root_nodes: np.ndarray
    roots: Quadratics
    squares: Quadratics
    objective_square: Quadratics

    @property
    def has_kinks(self) -> np.ndarray:
        """Whether each result has a kink in xi."""
        return ((self.piece_counts > 1) & self.is_uncertain) | self.is_bound

    @property
    def is_polyhedral(self) -> bool:
        """Whether it needs no curved cone."""
        return not (self.norms or len(self.root_nodes) or len(self.squares.branches))


class _Graph:
    """The nodes, in the order in which they are computed. The results and equalities come last."""

    def __init__(self, shape: Shape, survey: Survey) -> None:
        counts = [family.nodes for family in shape.families]
        self.kinds = np.repeat([family.kind for family in shape.families], counts)
        ends = np.cumsum([0, *np.repeat([family.branches for family in shape.families], counts)])
        self.branches = [range(first, end) for first, end in itertools.pairwise(ends.tolist())]
        self.first_result = sum(counts[:-1])
        self.first_equality = len(self.kinds) - shape.equalities
        self.edges = np.nonzero(survey.weights)
        rows, nodes = self.edges
        self.children: dict[int, list[_Edge]] = defaultdict(list)
        for number, branch in enumerate(shape.branches_of(shape.weighted)[rows].tolist()):
            self.children[branch].append(_Edge(number, int(nodes[number])))

        self.is_uncertain = np.zeros(len(self.kinds), bool)
        self.is_ruled = np.zeros(len(self.kinds), bool)
        # A maximum has the pieces of all its branches. A sum has the product of its terms' counts.
        piece_counts = [1] * len(self.kinds)
        for node, branches in enumerate(self.branches):
            piece_counts[node] = 0
            for branch in branches:
                maxima = [edge.node for edge in self.multiplied(branch)]
                count = math.prod(piece_counts[child] for child in maxima)
                if count > MOST_PIECES and len(maxima) > 1:
                    self.is_ruled[maxima] = True
                    count = 1
                piece_counts[node] += count
                reached = any(self.is_uncertain[edge.node] for edge in self.children[branch])
                self.is_uncertain[node] |= survey.is_uncertain[branch] or reached

    def multiplied(self, branch: int) -> list[_Edge]:
        """The edges to the maxima that are multiplied out: those that xi reaches, but no rule."""
        return [
            edge
            for edge in self.children[branch]
            if self.is_uncertain[edge.node] and not self.is_ruled[edge.node]
        ]

    def uses_rule(self, branch: int) -> bool:
        """Whether it does so directly."""
        return any(self.is_ruled[edge.node] for edge in self.children[branch])

    def all_pieces(self) -> list[list[_Piece]]:
        """Those of each node."""
        found: list[list[_Piece]] = []
        for branches in self.branches:
            own: list[_Piece] = []
            for branch in branches:
                # The branch itself, plus one piece of each of its maxima, in every way.
                choices = [_through(edge, found[edge.node]) for edge in self.multiplied(branch)]
                for chosen in itertools.product(*choices):
                    own.append([_Term(branch, ()), *itertools.chain(*chosen)])
            found.append(own)
        return found


def _through(edge: _Edge, pieces: list[_Piece]) -> list[_Piece]:
    """Each of the pieces, times the edge's weight."""
    return [[_Term(term.branch, (edge.number, *term.path)) for term in piece] for piece in pieces]


def _filled(lists: list, width: int, filler: int) -> np.ndarray:
    rows = [[*own, *[filler] * (width - len(own))] for own in lists]
    return np.array(rows, int).reshape(len(lists), width)


def _sums(pieces: list[_Piece]) -> Sums:
    owners = []
    terms = []
    for owner, piece in enumerate(pieces):
        for term in piece[1:]:
            owners.append(owner)
            terms.append(term)
    paths = [term.path for term in terms]
    return Sums(
        leading=np.array([piece[0].branch for piece in pieces], int),
        owners=np.array(owners, int),
        branches=np.array([term.branch for term in terms], int),
        paths=_filled(paths, max(map(len, paths), default=0), -1),
    )


def _quadratics(branches: list[int], bends: dict[int, np.ndarray], size: int) -> Quadratics:
    entries = [bends.get(branch, np.zeros(0, int)) for branch in branches]
    width = max(map(len, entries), default=0)
    return Quadratics(np.array(branches, int), _filled(entries, width, size))


def _is_supported(graph: _Graph, shape: Shape, bends: dict[int, np.ndarray]) -> bool:
    """Norms and equalities must be certain and hold no node.

    A mean does not pass through a maximum, so under a set of distributions only a result itself may
    use a rule.
    """
    for node, branches in enumerate(graph.branches):
        if graph.kinds[node] != Kind.MAXIMUM or node >= graph.first_equality:
            is_bent = graph.kinds[node] != Kind.ROOT and any(b in bends for b in branches)
            if is_bent or graph.is_uncertain[node] or any(graph.children[b] for b in branches):
                return False
        is_nested = node < graph.first_result and any(map(graph.uses_rule, branches))
        if is_nested and not shape.is_pointwise:
            return False
    return True


class _Held(NamedTuple):
    """The maxima that become rows: the results, the rules, and those that xi does not reach.

    Attributes:
        pieces: Those of them all. `numbers` gives each node's places in this list.
        is_bound: For every node, whether it is held and depends on a rule.
    """

    pieces: list[_Piece]
    numbers: dict[int, range]
    exposures: dict[int, Exposure]
    is_bound: np.ndarray

    def rows(self, alike: list[int]) -> Rows:
        """Those of nodes that have one exposure, and equally many pieces."""
        pieces = np.array([self.numbers[node] for node in alike])
        return Rows(self.exposures[alike[0]], np.array(alike), pieces)


def _held(graph: _Graph, survey: Survey) -> _Held:
    is_result = np.arange(len(graph.kinds)) >= graph.first_result
    is_held = (graph.kinds == Kind.MAXIMUM) & (is_result | graph.is_ruled | ~graph.is_uncertain)
    of_nodes = graph.all_pieces()

    pieces: list[_Piece] = []
    numbers: dict[int, range] = {}
    exposures: dict[int, Exposure] = {}
    is_bound = np.zeros(len(graph.kinds), bool)
    for node in np.flatnonzero(is_held).tolist():
        numbers[node] = range(len(pieces), len(pieces) + len(of_nodes[node]))
        pieces += of_nodes[node]
        used = [term.branch for piece in of_nodes[node] for term in piece]
        is_bound[node] = any(map(graph.uses_rule, used))
        if not graph.is_uncertain[node]:
            exposures[node] = Exposure.CERTAIN
        elif is_bound[node] or graph.is_ruled[node] or survey.is_coupled[used].any():
            exposures[node] = Exposure.COUPLED
        else:
            exposures[node] = Exposure.FIXED
    return _Held(pieces=pieces, numbers=numbers, exposures=exposures, is_bound=is_bound)


def _constraints(graph: _Graph, held: _Held, objective: list[int]) -> tuple[Rows, ...]:
    """All rows but the objective and the equalities, in groups that are alike."""
    groups = defaultdict(list)
    for node, numbers in held.numbers.items():
        if node not in objective and node < graph.first_equality:
            groups[held.exposures[node], len(numbers)].append(node)
    return tuple(map(held.rows, groups.values()))


def _norms(graph: _Graph, shape: Shape) -> tuple[tuple[np.ndarray, np.ndarray], ...]:
    """For each family of norms, its nodes and their branches."""
    found = []
    start = 0
    for family in shape.families:
        if family.kind is Kind.NORM and family.nodes:
            nodes = np.arange(start, start + family.nodes)
            found.append((nodes, np.array([graph.branches[node] for node in nodes])))
        start += family.nodes
    return tuple(found)


def _build(shape: Shape, survey: Survey) -> Pattern | None:
    graph = _Graph(shape, survey)
    # For each quadratic branch, the entries of x in its Hessian.
    bent = zip(shape.branches_of(shape.bent).tolist(), survey.bends, strict=True)
    bends = {branch: np.flatnonzero(row) for branch, row in bent if row.any()}
    if not _is_supported(graph, shape, bends):
        return None

    held = _held(graph, survey)
    nodes = np.arange(len(graph.kinds))
    objective = [graph.first_result] if shape.has_objective else []
    results = nodes[graph.first_result : graph.first_equality]
    equalities = nodes[graph.first_equality :]
    piece_counts = [len(held.numbers[node]) for node in results]
    most = max(piece_counts, default=1)

    root_nodes = nodes[graph.kinds == Kind.ROOT]
    roots = [graph.branches[node][0] for node in root_nodes]
    own_square = [
        branch for node in objective for branch in graph.branches[node] if branch in bends
    ]
    squares = sorted(set(bends) - {*roots, *own_square})
    return Pattern(
        shape=shape,
        survey=survey,
        edges=graph.edges,  # type: ignore[arg-type]
        certain=nodes[(nodes < graph.first_result) & ~graph.is_uncertain],
        ruled=nodes[graph.is_ruled],
        sums=_sums(held.pieces),
        objective=held.rows(objective) if objective else None,
        constraints=_constraints(graph, held, objective),
        equalities=np.array([held.numbers[node][0] for node in equalities], int),
        results=np.array([np.resize(held.numbers[node], most) for node in results], int),
        piece_counts=np.array(piece_counts, int),
        is_uncertain=graph.is_uncertain[results],
        is_bound=held.is_bound[results],
        norms=_norms(graph, shape),
        root_nodes=root_nodes,
        roots=_quadratics(roots, bends, shape.size),
        squares=_quadratics(squares, bends, shape.size),
        objective_square=_quadratics(own_square, bends, shape.size),
    )


def _narrowed(leaf: Any) -> Any:
    """JAX remembers what it converted an array to, also after `jax_enable_x64` has changed."""
    is_index = isinstance(leaf, np.ndarray) and leaf.dtype.kind == "i"
    return leaf.astype(np.int32) if is_index else leaf


@functools.lru_cache(_MOST_KEPT)
def _remembered(shape: Shape, packed: tuple[tuple[tuple[int, ...], bytes], ...]) -> Pattern | None:
    arrays = (np.frombuffer(data, bool).reshape(lengths) for lengths, data in packed)
    found = _build(shape, Survey(*arrays))  # type: ignore[arg-type]
    return None if found is None else Pattern(**jax.tree.map(_narrowed, vars(found)))


def pattern_for(shape: Shape, survey: Survey) -> Pattern | None:
    """None if the function is not conic."""
    hashable = tuple((x.shape, np.asarray(x).tobytes()) for x in survey)
    return _remembered(shape, hashable)
