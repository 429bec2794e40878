"""All stages and their nested risk as one convex program, for the interior-point method.

With a node's set as an `Envelope`, its cost-to-go is its own cost plus, by duality, the least

    Σ w·base·V + Σₖ (massₖ·thresholdₖ + Σ w·capₖ·excessₖ) + λ·(radius + Σ w·(π·φ′(π) − φ(π)))

over its children's costs-to-go V. Here λ is the ball's multiplier, or a fixed penalty. A child's
row thresholdₖ + excessₖ + λ·φ′(π) − V ≥ 0 has the multiplier P·w·πₖ, where P is the worst
probability of the node. For CVaR and two stages, this is the smoothing paper's (39).

A node's own columns are its x, then the thresholds of its risk, and then λ. A level is all the
nodes at one depth.
"""

import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdro._convex.limits import Columns, Entries, Rows, Sides
from jaxdro._convex.program import Local, Point, Program
from jaxdro._convex.scales import START_SIZES, Scales, equilibrate
from jaxdro._core.arrays import join, pad_last, positive_or
from jaxdro._linalg.arrow import Arrow, ArrowHessian
from jaxdro._linalg.layout import Layout
from jaxdro._linalg.matrix import Hessian
from jaxdro._linalg.siblings import for_children, over_siblings
from jaxdro._linalg.summaries import Carry, Summaries
from jaxdro._models.tree import Tree
from jaxdro._solvers.tree.risk import Distance, Risk, RiskPoint

# So many of Gondzio's correctors pay, from so many leaves on.
_CORRECTORS = 2
_MANY_LEAVES = 100
# A typical risk multiplies a node's probability by up to this. More than the second gains no steps.
_HEAPING = 4.0
_MOST_HEAPING = 250.0

Nodes = Float[Array, " nodes"]


class _Own(NamedTuple):
    """A level's own share in its nodes' costs-to-go, at a point.

    Attributes:
        gradient: In the own columns, and `terms` is the size of what that adds up.
        intercept: value − gradient·columns.
    """

    value: Nodes
    gradient: Float[Array, "#nodes n"]
    terms: Float[Array, "#nodes n"]
    intercept: Nodes


class JointProgram(Program):
    """Build it with `joint_program`. `risks` has one for each level below the root.

    A node's content in `arrow` is minus its cost-to-go, and the risk's rows are its summaries.
    """

    tree: Tree
    risks: tuple[Risk, ...]
    arrow: Arrow

    @property
    def layout(self) -> Layout:
        """That of its vectors."""
        return self.arrow.layout

    @property
    def _first_at_risk(self) -> int:
        """From this level on, the nodes' costs-to-go are in some risk's rows."""
        levels = self.layout.levels
        at_risk = (t for t, level in enumerate(levels) if level.summaries)
        return next(at_risk, len(levels))

    @property
    def is_linear(self) -> bool:
        """Whether costs and risks all are."""
        is_quadratic = any(stage.quadratic is not None for stage in self.tree.stages)
        return not is_quadratic and not any(risk.has_distance for risk in self.risks)

    @property
    def has_nonlinear_rows(self) -> bool:
        """The risks' rows hold the costs."""
        at_risk = self.tree.stages[self._first_at_risk :]
        is_quadratic = any(stage.quadratic is not None for stage in at_risk)
        return is_quadratic or any(risk.has_distance for risk in self.risks)

    @property
    def correctors(self) -> int:
        """Among many nodes there is always one that blocks the step."""
        return _CORRECTORS * (self.layout.leaves.nodes >= _MANY_LEAVES)

    @property
    def start_factor(self) -> float:
        """Nested risks heap the probability on few nodes. Duals that start below theirs crawl."""
        nested = max(sum(risk.parts > 0 for risk in self.risks) - 1, 0)
        return min(_HEAPING**nested, _MOST_HEAPING)

    @property
    def refinements(self) -> int:
        """The normal equations do not need them in float64."""
        return int(self.tree.offset.dtype != jnp.float64)

    def node_weights(self) -> list[Nodes]:
        """Each level's share in the barrier: about its probabilities, but never 0."""
        found = [jnp.ones(1, self.tree.offset.dtype)]
        for risk in self.risks:
            found.append(for_children(found[-1], risk.count) * risk.weights)
        return found

    def _for_entries(self, by_node: list[Nodes]) -> Entries:
        parts = [(own[:, None],) * 2 for own in by_node]
        return join(self.layout.pack_columns(parts, 1), self.layout.pack_rows(parts, 1))

    @property
    def weights(self) -> Entries:
        """A node's entries count with its weight."""
        return self._for_entries(self.node_weights())

    @property
    def side_weights(self) -> Sides:
        """An early stage's barrier is light, so that it settles before the later ones stiffen.

        At full weight it would still be moving then. Each node that it moved across a change of
        basis would cut a step short, and the steps would grow with the number of nodes.
        """
        leaves = self.layout.leaves.nodes
        weights = self._for_entries([w * (len(w) / leaves) ** 0.5 for w in self.node_weights()])
        return jnp.where(self.limits.present, self.limits.spread(weights), 0)

    def origin(self) -> tuple[Columns, Rows]:
        """Zeros, and probabilities inside the sets."""
        probs = jnp.ones(1, self.tree.offset.dtype)
        rows: list[tuple] = [(0, 0)]
        for risk in self.risks:
            multipliers = risk.start(probs)
            probs = risk.probs(probs, multipliers)
            rows.append((multipliers, 0))
        return jnp.zeros_like(self.limits.of_columns(self.limits.lower)), self._pack_rows(rows)

    def _pack_rows(self, parts: list[tuple]) -> Rows:
        return self.layout.pack_rows(parts).astype(self.tree.offset.dtype)

    def units(self, local: Local) -> Entries:
        """From the greatest entries of any node. Only for a program without risk."""
        stages = self.tree.stages
        column_ends = np.cumsum([stage.size for stage in stages])
        width = column_ends[-1]

        def greatest(matrix: Array) -> Array:
            return matrix if matrix.ndim == 2 else jnp.max(jnp.abs(matrix), 0)

        # The staircase matrix of one path through the tree, with a band [T W] for each stage.
        bands = []
        for stage, end in zip(stages, column_ends, strict=True):
            band = join(greatest(stage.T), greatest(stage.W))
            bands.append(pad_last(band, width - end, before=end - band.shape[1]))
        row_ends = np.cumsum([len(band) for band in bands])
        columns, rows = jnp.split(equilibrate(join(*bands, axis=0)), [width])
        by_column = [(own, 1) for own in jnp.split(columns, column_ends[:-1])]
        by_row = [(1, own) for own in jnp.split(rows, row_ends[:-1])]
        return join(self.layout.pack_columns(by_column, 1), self.layout.pack_rows(by_row, 1))

    def without_objective(self, dropped: Bool[Array, ""]) -> Self:
        """Zero costs. The risks' rows can always be met."""

        def costs(tree: Tree) -> list[Array]:
            own = (x for stage in tree.stages for x in (stage.c, stage.quadratic) if x is not None)
            return [tree.offset, *own]

        tree = eqx.tree_at(costs, self.tree, replace_fn=lambda x: jnp.where(dropped, 0, x))
        return dataclasses.replace(self, tree=tree)

    def decisions(self, x: Columns) -> list[Array]:
        """Each stage's."""
        pairs = zip(self.layout.columns(x), self.tree.stages, strict=True)
        return [columns.own[:, : stage.size] for columns, stage in pairs]

    def probs(self, multipliers: Rows) -> list[Nodes]:
        """Each level's worst probabilities, of the whole way from the root."""
        found = [jnp.ones(1, multipliers.dtype)]
        for risk, rows in zip(self.risks, self.layout.rows(multipliers)[1:], strict=True):
            found.append(risk.probs(found[-1], rows.summary))
        return found

    def _own(self, t: int, columns: Array, distance: Distance | None) -> _Own:
        """The cost of level t, and the terms of its risk that no child has."""
        stage = self.tree.stages[t]
        x = columns[:, : stage.size]
        quadratic = Hessian(stage.quadratic)
        product = quadratic @ x
        gradient = jnp.atleast_2d(stage.c if stage.quadratic is None else stage.c + product)
        terms = jnp.abs(stage.c) + abs(quadratic) @ jnp.abs(x)
        intercept = -jnp.sum(product * x, 1) / 2
        if t < len(self.risks):
            slopes, constant = self.risks[t].own_terms(distance)
            gradient = join(jnp.broadcast_to(gradient, x.shape), slopes)
            terms = join(terms, jnp.abs(slopes))
            intercept += constant
        value = jnp.sum(gradient * columns, 1) + intercept
        return _Own(value=value, gradient=gradient, terms=terms, intercept=intercept)

    def _hessian(self, probs: list[Nodes]) -> ArrowHessian:
        def padded(quadratic: Array, extras: int) -> Array:
            axes = min(quadratic.ndim, 2)
            return jnp.pad(quadratic, [(0, 0)] * (quadratic.ndim - axes) + [(0, extras)] * axes)

        levels = (
            Hessian(None)
            if stage.quadratic is None
            else Hessian(padded(stage.quadratic, level.columns - stage.size), own[:, None])
            for stage, level, own in zip(self.tree.stages, self.layout.levels, probs, strict=True)
        )
        return ArrowHessian(levels=tuple(levels), layout=self.layout)

    def evaluate(self, x: Columns, multipliers: Rows) -> Local:
        """The risks' rows depend on their own multipliers, which are the probabilities."""
        layout = self.layout
        columns = layout.columns(x)
        rows = layout.rows(multipliers)
        probs = self.probs(multipliers)
        distances: list[Distance | None] = [
            risk.distance(probs[t], rows[t + 1].summary) for t, risk in enumerate(self.risks)
        ]
        distances.append(None)  # The leaves have no children.
        owns = [self._own(t, level.own, distances[t]) for t, level in enumerate(columns)]

        # The objective is the root's cost-to-go, in which a node's own counts with its `share`.
        share = probs[0]
        value = self.tree.offset + owns[0].value[0]
        gradient: list[tuple] = [(owns[0].gradient, 0)]
        terms: list[tuple] = [(owns[0].terms, 0)]
        branchings = list(self.arrow.branchings)
        for t, risk in enumerate(self.risks, 1):
            above = for_children(share, risk.count)
            share = above * risk.base
            by_excess = above[:, None] * risk.caps
            value += jnp.sum(share * owns[t].value) + jnp.sum(by_excess * columns[t].excess)
            gradient.append((share[:, None] * owns[t].gradient, by_excess))
            excess_terms = for_children(probs[t - 1], risk.count)[:, None] * risk.caps
            terms.append((probs[t][:, None] * owns[t].terms, excess_terms))
            if t < self._first_at_risk:
                continue
            parent = columns[t - 1].own
            summaries = Summaries(
                own=-owns[t].gradient,
                border=risk.row_slopes(distances[t - 1], parent.shape[1]),
                multipliers=-rows[t].own / positive_or(probs[t], 1)[:, None],
                carry=Carry(risk.base, -risk.caps) if t > self._first_at_risk else None,
                compliance=risk.compliance(distances[t - 1], parent, probs[t - 1]),
            )
            branchings[t - 1] = dataclasses.replace(branchings[t - 1], summaries=summaries)

        jacobian = dataclasses.replace(self.arrow, branchings=tuple(branchings))
        hessian = self._hessian(probs)
        local = Local(
            value=value,
            gradient=layout.pack_columns(gradient),
            cost_terms=layout.pack_columns(terms),
            rows=jacobian @ x,
            jacobian=jacobian,
            hessian=hessian,
            cost_curvature=hessian.diagonal() + jnp.zeros_like(x),
        )
        if not self.has_nonlinear_rows:
            return local
        intercept = self._intercept(owns, distances)
        return local._replace(rows=local.rows + intercept, intercept=intercept)

    def _intercept(self, owns: list[_Own], distances: list[Distance | None]) -> Rows:
        """What the risks' rows have beyond their Jacobian times the columns."""
        rows = []
        carried: Array | float = 0.0
        for t, risk in reversed(list(enumerate(self.risks, 1))):
            of_cost = owns[t].intercept + carried
            rows.append((risk.row_constants(distances[t - 1]) - of_cost[:, None], 0))
            carried = over_siblings(risk.base * of_cost, risk.parents)
        return self._pack_rows([(0, 0), *reversed(rows)])

    def shorten(self, point: Point, local: Local, moved: Point) -> tuple[Point, float]:
        """Keep the step, but move each π to where the linear model of its row had it."""
        if not any(risk.has_distance for risk in self.risks):
            return moved, 1.0
        limits = self.limits
        before = self._risk_points(point)
        after = self._risk_points(moved)
        changes: list[tuple] = [(0, 0)]
        probs = after[0].probs
        for risk, old, new in zip(self.risks, before, after, strict=True):
            multipliers = risk.corrected(old, new, probs) if risk.has_distance else new.multipliers
            changes.append((multipliers - new.multipliers, 0))
            probs = risk.probs(probs, multipliers)
        on_entries = pad_last(self._pack_rows(changes), 0, before=limits.columns)
        return moved._replace(dual=moved.dual + limits.spread(on_entries, 0 * on_entries)), 1.0

    def _risk_points(self, point: Point) -> list[RiskPoint]:
        multipliers = self.limits.of_rows(point.multipliers(self.limits))
        columns = (level.own for level in self.layout.columns(point.x))
        of_children = (level.summary for level in self.layout.rows(multipliers)[1:])
        return [*map(RiskPoint, columns, self.probs(multipliers), of_children)]

    def scales(self, mean: Self, found: Scales) -> Scales:
        """From those of the mean, with the risks' entries in units of cost and probability."""
        columns = mean.layout.columns(mean.limits.of_columns(found.size))
        rows = mean.layout.rows(mean.limits.of_rows(found.size))
        # So large that the duals start where the risks' own columns are balanced.
        cost = START_SIZES * found.cost
        owns = [
            join(level.own, cost / risk.own_dual_sizes())
            for level, risk in zip(columns, self.risks, strict=False)
        ]
        owns.append(columns[-1].own)
        excess = [cost, *(cost / risk.excess_dual_sizes() for risk in self.risks)]
        column_sizes = self.layout.pack_columns(list(zip(owns, excess, strict=True)), 1)
        row_sizes = self.layout.pack_rows([(found.cost, level.own) for level in rows], 1)
        size = join(column_sizes, row_sizes)
        return found._replace(size=size, multiplier=found.cost * self.weights / size)
