"""A matrix of blocks on a tree, solved level by level from the leaves up.

The root has the columns x and the rows A·x. Any other node has the columns y and the rows
T·x + W·y, where x is its parent's. So the blocks of one parent form an arrow, with that parent as
the border. A node may also have *summary* rows, which `summaries.py` describes.

Only sums over siblings, of their parent's size, couple the blocks. This is block
Gaussian elimination: each node adds its Schur complement to its parent's Hessian, the root is
solved, and the steps are substituted back down.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdro._core.arrays import pad_last
from jaxdro._linalg.blocks import Blocks, BlockSystem, Coupling
from jaxdro._linalg.dense import Dense
from jaxdro._linalg.layout import Layout, NodeColumns, NodeRows
from jaxdro._linalg.matrix import Hessian, Matrix, Solve
from jaxdro._linalg.siblings import for_children, from_parents, over_siblings, to_parents
from jaxdro._linalg.summaries import Condensed, EliminatedSummaries, Summaries, eliminate


class ArrowHessian(Hessian):
    """That of each level's own columns."""

    quadratic: None = None
    levels: tuple[Hessian, ...] = eqx.field(kw_only=True)
    layout: Layout = eqx.field(static=True, kw_only=True)

    def __matmul__(self, x: Array) -> Array:
        if all(level.quadratic is None for level in self.levels[:-1]):
            # Each line starts with its leaf's own columns, so nothing need be unpacked.
            return self.levels[-1] @ x
        pairs = zip(self.levels, self.layout.columns(x), strict=True)
        return self.layout.pack_columns([(level @ nodes.own, 0) for level, nodes in pairs])

    def diagonal(self) -> Array | float:
        """Packed like the columns."""
        if all(level.quadratic is None for level in self.levels):
            return 0.0
        return self.layout.pack_columns([(level.diagonal(), 0) for level in self.levels])


class Branching(eqx.Module):
    """The W and the T of one level below the root."""

    blocks: Blocks
    coupling: Coupling
    summaries: Summaries | None = None


class _Factored(NamedTuple):
    """One level, ready to solve."""

    blocks: Any
    summaries: EliminatedSummaries | None


class Arrow(Matrix):
    """Its vectors are packed by `layout`.

    In a tree of depth one, at most `chunk_size` blocks' factors exist at once.
    """

    layout: Layout = eqx.field(static=True)
    root: Dense
    branchings: tuple[Branching, ...]
    chunk_size: int | None = eqx.field(static=True, default=None)

    def _levels(self) -> list[tuple[int, Branching, int]]:
        """Each level below the root: its depth t, its matrices, and how many parents it has."""
        return [
            (t, own, self.layout.levels[t - 1].nodes) for t, own in enumerate(self.branchings, 1)
        ]

    def __matmul__(self, packed: Array) -> Array:
        columns = self.layout.columns(packed)
        rows = []
        carried: Array | float = 0.0
        for t, level, parents in reversed(self._levels()):
            y, excess = columns[t]
            x = columns[t - 1].own
            summary = pad_last(excess, self.layout.levels[t].summaries - excess.shape[1])
            if level.summaries is not None:
                content = jnp.sum(level.summaries.own * y, 1) + carried
                summary += content[:, None] + from_parents(level.summaries.border, x, len(y))
                carried = level.summaries.carried(content, excess, parents)
            rows.append((summary, from_parents(level.coupling, x, len(y)) + level.blocks @ y))
        return self.layout.pack_rows([(0, self.root @ columns[0].own[0]), *reversed(rows)])

    def _forces(self, rows: list[NodeRows]) -> list[Array]:
        """For each level, η = Σ m + base·H: the multiplier of each node's content."""
        forces = [jnp.zeros(1, rows[0].own.dtype)]
        for t, level, _ in self._levels():
            force = jnp.sum(rows[t].summary, 1)
            if level.summaries is not None and level.summaries.carry is not None:
                force += level.summaries.carry.content * for_children(forces[-1], len(force))
            forces.append(force)
        return forces

    def __rmatmul__(self, packed: Array) -> Array:
        rows = self.layout.rows(packed)
        forces = self._forces(rows)
        columns = []
        from_children: Array | float = 0.0
        for t, level, parents in reversed(self._levels()):
            y = rows[t].own @ level.blocks + from_children
            excess = rows[t].summary[:, : self.layout.levels[t].excess]
            from_children = to_parents(level.coupling, rows[t].own, parents)
            summaries = level.summaries
            if summaries is not None:
                y += forces[t][:, None] * summaries.own
                from_children += to_parents(summaries.border, rows[t].summary, parents)
                if summaries.carry is not None:
                    excess += summaries.carry.excess * for_children(forces[t - 1], len(y))[:, None]
            columns.append((y, excess))
        return self.layout.pack_columns(
            [(rows[0].own[0] @ self.root + from_children, 0), *reversed(columns)]
        )

    def compliance_product(self, packed: Array) -> Array | float:
        """By the summaries' compliance."""
        if not any(own.summaries and own.summaries.compliance for own in self.branchings):
            return 0.0
        rows = self.layout.rows(packed)
        forces = self._forces(rows)
        moves = []
        content = jnp.zeros_like(forces[-1])
        for t, level, parents in reversed(self._levels()):
            move = content[:, None]
            carried = jnp.zeros_like(forces[t - 1])
            summaries = level.summaries
            if summaries is not None:
                carried += summaries.carried(content, 0, parents)
                compliance = summaries.compliance
                if compliance is not None:
                    above = for_children(forces[t - 1], len(content))[:, None]
                    own = compliance.own * (rows[t].summary - compliance.share * above)
                    move += own
                    carried -= over_siblings(jnp.sum(compliance.share * own, 1), parents)
            moves.append((move, 0))
            content = carried
        return self.layout.pack_rows([(0, 0), *reversed(moves)])

    def factor(self, hessian: Hessian, column_diag: Array, row_diag: Array) -> Solve:
        """Eliminate each block, then its summary rows. What is left is added to its parent's."""
        assert isinstance(hessian, ArrowHessian)
        columns = self.layout.columns(column_diag)
        rows = self.layout.rows(row_diag)
        factored: dict[int, _Factored] = {}
        below = Condensed()
        for t, level, parents in reversed(self._levels()):
            own = hessian.levels[t].plus(below.hessian)
            system = BlockSystem(
                blocks=level.blocks,
                coupling=level.coupling,
                hessian=own,
                column_diag=columns[t].own,
                row_diag=rows[t].own,
            )
            blocks, complement = level.blocks.elimination(system, self.chunk_size, parents).factor()
            summaries = None
            if level.summaries is None:
                below = Condensed(hessian=complement)
            else:
                diagonals = columns[t].excess, rows[t].summary
                summaries = eliminate(level.summaries, below, system, blocks, *diagonals)
                below = summaries.condensed(parents)
                below = below._replace(hessian=complement + below.hessian)
            factored[t] = _Factored(blocks, summaries)
        (at_root,) = hessian.levels[0].plus(below.hessian).quadratic  # type: ignore[misc]
        solve_root = self.root.factor(Hessian(at_root), columns[0].own[0], rows[0].own[0])
        return lambda column_rhs, row_rhs: self._solve(factored, solve_root, column_rhs, row_rhs)

    def _solve(
        self, factored: dict[int, _Factored], solve_root: Solve, column_rhs: Array, row_rhs: Array
    ) -> tuple[Array, Array]:
        columns_rhs = self.layout.columns(column_rhs)
        rows_rhs = self.layout.rows(row_rhs)

        # Forward, from the leaves up: each level adds to its parents' right-hand side.
        halves: dict[int, Array] = {}
        unmet: dict[int, Array] = {}
        carried: Array | float = 0.0
        for t, _, parents in reversed(self._levels()):
            blocks, summaries = factored[t]
            parent_rhs, halves[t] = blocks.forward(columns_rhs[t].own, rows_rhs[t].own)
            if summaries is not None:
                forward = summaries.forward(columns_rhs[t], rows_rhs[t], carried, parents)
                unmet[t] = forward.unmet
                carried = forward.carried
                parent_rhs += forward.parent_rhs
            above = columns_rhs[t - 1]
            columns_rhs[t - 1] = above._replace(own=above.own + parent_rhs)

        dx, d_root = solve_root(columns_rhs[0].own[0], rows_rhs[0].own[0])
        columns = [NodeColumns(dx[None], columns_rhs[0].excess)]
        rows = [NodeRows(rows_rhs[0].summary, d_root[None])]

        # Backward, from the root down: each level's step follows from its parents' Δx and Δη.
        d_force: Float[Array, " nodes"] = jnp.zeros(1, dx.dtype)
        for t, _, _ in self._levels():
            blocks, summaries = factored[t]
            parent_dx = columns[-1].own
            dy, d_own = blocks.backward(columns_rhs[t].own, halves[t], parent_dx)
            if summaries is None:
                columns.append(NodeColumns(dy, columns_rhs[t].excess))
                rows.append(NodeRows(rows_rhs[t].summary, d_own))
                continue
            backward = summaries.backward(columns_rhs[t], unmet[t], parent_dx, d_force)
            d_force = backward.d_force
            columns.append(NodeColumns(dy + d_force[:, None] * summaries.y, backward.d_excess))
            rows.append(NodeRows(backward.d_summary, d_own + d_force[:, None] * summaries.d_rows))
        return self.layout.pack_columns(columns), self.layout.pack_rows(rows)
