"""The summary rows of an arrow's nodes, and their elimination.

A node's *content* is s = gᵀy + what its children carry up: a cost-to-go, or a robust row's worst
case. Each of its summary rows is s + B·x + excess, with the multiplier m. It carries
base·s + capsᵀexcess into its parent's content. So the force on a content is η = Σ m + base·H, where
H is that on the parent's.

Once a node's y and own rows are eliminated, its content responds as

    Δs = s₀ + aᵀΔx + give·Δη

and the step of its summaries' multipliers solves

    pivot·Δm = unmet − (B + a)·Δx + pivot·flow·ΔH,        pivot = diag(…) + give·11ᵀ.

Summed over siblings, that adds a Hessian, a slope to g and a give to their parent.

In the textbook's words, η is the content's multiplier, give = ∂s/∂η is a Schur complement of one
entry, `unmet` is the reduced right-hand side, and the flow is a sensitivity to H.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdro._linalg.blocks import BlockColumns, BlockRows, BlockSystem, times
from jaxdro._linalg.layout import NodeColumns, NodeRows
from jaxdro._linalg.siblings import (
    for_children,
    from_parents,
    gram_over_siblings,
    over_siblings,
    to_parents,
)

SummaryRows = Float[Array, "nodes summaries"]
Nodes = Float[Array, " nodes"]


class Carry(NamedTuple):
    """base and caps."""

    content: Nodes
    excess: SummaryRows


class Compliance(NamedTuple):
    """A summary also moves by own·(Δm − share·ΔH), and the parent's content by −share × that."""

    own: SummaryRows
    share: SummaryRows


class Summaries(NamedTuple):
    """g and B. Without `carry`, the parent has no content.

    Attributes:
        multipliers: Any multipliers π of its own rows. Nothing depends on them but rounding,
            which is least if g − Wᵀ·π is small in the columns that are far from their bounds.
    """

    own: Float[Array, "#nodes n"]
    border: Float[Array, "#nodes summaries k"]
    multipliers: BlockRows
    carry: Carry | None = None
    compliance: Compliance | None = None

    def carried(self, content: Nodes, excess: Array | float, parents: int) -> Array | float:
        """What these nodes add to their parents' contents."""
        if self.carry is None:
            return 0.0
        own = self.carry.content * content + jnp.sum(self.carry.excess * excess, 1)
        return over_siblings(own, parents)


class Condensed(NamedTuple):
    """What all that lies below a level's nodes adds to them."""

    hessian: Any = None
    slope: Float[Array, "nodes n"] | float = 0.0
    give: Nodes | float = 0.0


class _Flow(NamedTuple):
    """What a unit of ΔH does at Δx = 0: to Δm, to Δη, to Δexcess, and to the parent's content."""

    multipliers: SummaryRows
    force: Nodes
    excess: SummaryRows
    give: Nodes


class Forward(NamedTuple):
    """The reduced right-hand side; and what it adds to the parents' own, and to their s₀."""

    unmet: SummaryRows
    parent_rhs: Float[Array, "parents k"]
    carried: Array | float


class Backward(NamedTuple):
    """Δm, Δexcess and Δη."""

    d_summary: SummaryRows
    d_excess: SummaryRows
    d_force: Nodes


class EliminatedSummaries(NamedTuple):
    """One level's.

    Attributes:
        y: What a unit of Δη adds to Δy, and `d_rows` what it adds to Δλ.
        slope: a, and `slopes` is B + a.
        inverse: That of the pivot.
    """

    given: Summaries
    excess_diag: SummaryRows
    y: BlockColumns
    d_rows: BlockRows
    slope: Float[Array, "nodes k"]
    slopes: Float[Array, "nodes summaries k"]
    inverse: Float[Array, "nodes summaries summaries"]
    flow: _Flow | None

    def condensed(self, parents: int) -> Condensed:
        """Without the blocks' own complement."""
        pushed = jnp.sum(self.inverse[..., None] * self.slopes[:, None], 2)
        hessian = gram_over_siblings(self.slopes, pushed, parents)
        if self.flow is None:
            return Condensed(hessian)
        slope = over_siblings(self.flow.force[:, None] * self.slope, parents)
        slope += to_parents(self.given.border, self.flow.multipliers, parents)
        return Condensed(hessian, slope, over_siblings(self.flow.give, parents))

    def forward(
        self, column_rhs: NodeColumns, row_rhs: NodeRows, carried: Nodes | float, parents: int
    ) -> Forward:
        """unmet = the summaries' right-hand side − that of the excess/excess_diag − s₀."""
        from_columns = jnp.sum(self.y * column_rhs.own, 1)
        from_rows = jnp.sum(self.d_rows * row_rhs.own, 1)
        content = carried + from_columns - from_rows
        excesses = column_rhs.excess.shape[1]
        unmet = row_rhs.summary.at[:, :excesses].add(-column_rhs.excess / self.excess_diag)
        unmet -= content[:, None]
        parent_rhs = to_parents(self.slopes, times(self.inverse, unmet), parents)
        if self.flow is None:
            return Forward(unmet, parent_rhs, 0.0)
        terms = self.flow.excess * column_rhs.excess - self.flow.multipliers * row_rhs.summary
        own = self.flow.force * content + jnp.sum(terms, 1)
        return Forward(unmet, parent_rhs, over_siblings(own, parents))

    def backward(
        self, column_rhs: NodeColumns, unmet: SummaryRows, dx: Array, d_above: Array
    ) -> Backward:
        """Δm = pivot⁻¹·(unmet − (B + a)·Δx) + flow·ΔH, from the parents' Δx and ΔH."""
        d_summary = times(self.inverse, unmet - from_parents(self.slopes, dx, len(unmet)))
        excesses = column_rhs.excess.shape[1]
        d_excess = (column_rhs.excess + d_summary[:, :excesses]) / self.excess_diag
        d_force = jnp.sum(d_summary, 1)
        if self.flow is None:
            return Backward(d_summary, d_excess, d_force)
        above = for_children(d_above, len(d_force))
        return Backward(
            d_summary + self.flow.multipliers * above[:, None],
            d_excess + self.flow.excess * above[:, None],
            d_force + self.flow.force * above,
        )


def eliminate(
    summaries: Summaries,
    below: Condensed,
    system: BlockSystem,
    blocks: Any,
    excess_diag: SummaryRows,
    row_diag: SummaryRows,
) -> EliminatedSummaries:
    """Solve each block for the right-hand side (g, 0), as (g − Wᵀ·π, row_diag·π) less (0, π)."""
    reduced = summaries.own + below.slope - summaries.multipliers @ system.blocks
    shift = system.row_diag * summaries.multipliers
    parent_rhs, half = blocks.forward(reduced, shift)
    y, shifted_d_rows = blocks.backward(reduced, half, jnp.zeros_like(parent_rhs))
    d_rows = shifted_d_rows - summaries.multipliers
    # gᵀΔy, which only rounding can put below 0.
    own_give = jnp.sum(reduced * y, 1) - jnp.sum(shift * d_rows, 1)
    give = below.give + jnp.maximum(own_give, 0)
    slope = times(system.coupling.mT, d_rows)

    diagonal = row_diag.at[:, : excess_diag.shape[1]].add(1 / excess_diag)
    if summaries.compliance is not None:
        diagonal += summaries.compliance.own
    inverse = _inverse_pivots(diagonal, give)
    flow = None
    if summaries.carry is not None:
        flow = _flow(summaries, inverse, give, excess_diag, row_diag)
    slopes = summaries.border + slope[:, None]
    return EliminatedSummaries(
        given=summaries,
        excess_diag=excess_diag,
        y=y,
        d_rows=d_rows,
        slope=slope,
        slopes=slopes,
        inverse=inverse,
        flow=flow,
    )


def _flow(
    summaries: Summaries, inverse: Array, give: Nodes, excess_diag: SummaryRows, d: SummaryRows
) -> _Flow:
    """Δm minimises give·(Σ m + base)² + Σ ((m + caps)²/excess_diag + own·(m − share)² + d·m²).

    That minimum is the parent's give. Near an optimum some of these weights are huge, so m and
    m + caps are each solved for, and the minimum is summed from its squares.
    """
    assert summaries.carry is not None
    base, caps = summaries.carry
    own, share = summaries.compliance or (0.0, 0.0)
    multipliers = times(inverse, own * share - caps / excess_diag - (give * base)[:, None])
    # pivot·(m + caps)
    surplus_rhs = (give * (jnp.sum(caps, 1) - base))[:, None] + own * (share + caps) + d * caps
    surplus = times(inverse, surplus_rhs)
    force = jnp.sum(multipliers, 1) + base
    squares = surplus**2 / excess_diag + own * (multipliers - share) ** 2 + d * multipliers**2
    return _Flow(
        multipliers=multipliers,
        force=force,
        excess=surplus / excess_diag,
        give=give * force**2 + jnp.sum(squares, 1),
    )


def _inverse_pivots(diagonal: SummaryRows, shared: Nodes) -> Array:
    """(diag(d) + shared·11ᵀ)⁻¹ for at most two rows, written so that nothing cancels."""
    d = diagonal[:, :, None]
    shared = shared[:, None, None]
    if diagonal.shape[1] < 2:
        return 1 / (d + shared)[:, :, : diagonal.shape[1]]
    determinant = jnp.prod(d, 1, keepdims=True) + shared * jnp.sum(d, 1, keepdims=True)
    return jnp.where(jnp.eye(2, dtype=bool), d[:, ::-1] + shared, -shared) / determinant
