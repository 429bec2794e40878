"""A tree in the JAX engine: its `JointProgram`, as a layer."""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int32

from jaxdro._convex.limits import Limits, Span, span
from jaxdro._convex.scales import Scales, measure
from jaxdro._convex.solve import Settings
from jaxdro._core.arrays import Scalar, join, pad_last
from jaxdro._core.progress import finish_progress
from jaxdro._layers.central_path import ConvexProblem, Optimum, central_point
from jaxdro._layers.recourse import row_sides
from jaxdro._linalg.arrow import Arrow, Branching
from jaxdro._linalg.dense import Dense, by_rows
from jaxdro._linalg.dense_blocks import DenseBlocks
from jaxdro._linalg.layout import Layout, Level
from jaxdro._linalg.siblings import for_children
from jaxdro._linalg.sparse_blocks import SparseBlocks
from jaxdro._linalg.sparse_cholesky import Plan
from jaxdro._models.tree import Tree
from jaxdro._numerics.derivatives import freeze_if
from jaxdro._solvers.tree.joint import JointProgram
from jaxdro._solvers.tree.posed import Posed, Solved, mean_of
from jaxdro._solvers.tree.risk import Risk, resolvable

# Three times a layer's limit, since one node in many may cut a step short.
_MAX_STEPS = 300


class Algebra(NamedTuple):
    """How to factor the leaves of a tree of depth one.

    That is by a sparse plan, which is `unverified` if W or T is traced, and in chunks.
    """

    plan: Plan | None = None
    unverified: bool = False
    chunk_size: int | None = None


def _layout(tree: Tree, risks: tuple[Risk, ...]) -> Layout:
    """A parent has columns for its risk's thresholds and λ; a child, a row and an excess a part."""
    risk_columns = [*(risk.parts + risk.has_radius for risk in risks), 0]
    risk_rows = [0, *(risk.parts for risk in risks)]
    levels = (
        Level(
            nodes=stage.count,
            columns=stage.size + extras,
            rows=len(stage.senses),
            excess=parts,
            summaries=parts,
        )
        for stage, extras, parts in zip(tree.stages, risk_columns, risk_rows, strict=True)
    )
    return Layout(tuple(levels))


def _arrow(tree: Tree, layout: Layout, algebra: Algebra) -> Arrow:
    def widened(matrix: Array, level: Level) -> Array:
        return pad_last(matrix, level.columns - matrix.shape[-1])

    def branching(t: int) -> Branching:
        W = widened(tree.stages[t].W, layout.levels[t])
        plan = algebra.plan
        blocks = DenseBlocks(W) if plan is None else SparseBlocks(W, plan, algebra.unverified)
        return Branching(blocks, widened(tree.stages[t].T, layout.levels[t - 1]))

    root = Dense(widened(tree.stages[0].W, layout.levels[0]), by_rows)
    branchings = tuple(map(branching, range(1, len(tree.stages))))
    return Arrow(layout, root, branchings, algebra.chunk_size)


def _side(
    tree: Tree, risks: tuple[Risk, ...], layout: Layout, *, is_lower: bool
) -> tuple[Array, Span]:
    """The lower or the upper limits of all entries, and the span in which any can be finite.

    A threshold is free. A ball's λ, an excess and a risk's row are at least 0.
    """
    index = int(not is_lower)
    absent = -jnp.inf if is_lower else jnp.inf
    of_risk = 0.0 if is_lower else jnp.inf
    columns = []
    for stage, risk in zip(tree.stages, (*risks, None), strict=True):
        extras = [] if risk is None else [absent] * risk.parts + [of_risk] * risk.has_radius
        bound = stage.bounds[index]
        more = jnp.broadcast_to(jnp.array(extras, bound.dtype), (*bound.shape[:-1], len(extras)))
        columns.append((join(bound, more), of_risk))
    rows = [(of_risk, stage.row_limits()[index]) for stage in tree.stages]

    limits = join(layout.pack_columns(columns), layout.pack_rows(rows, absent))

    *inner_bounds, leaf_bounds = (stage.finite.bounds[index] for stage in tree.stages)
    *inner_rows, leaf_rows = (row_sides(s.senses, s.finite.ranged)[index] for s in tree.stages)
    has_inner_risk = is_lower and any(level.summaries for level in layout.levels[:-1])
    has_ball = is_lower and any(risk.has_radius for risk in risks)
    # In the order of the layout's widths.
    used = (
        leaf_bounds,
        is_lower,  # The leaves' excess.
        any(inner_bounds) or has_inner_risk or has_ball,
        is_lower,  # The leaves' rows in a risk.
        any(inner_rows) or has_inner_risk,
        leaf_rows,
    )
    return limits, span(layout.column_widths + layout.row_widths, used)


def joint_program(tree: Tree, risks: tuple[Risk, ...], algebra: Algebra) -> JointProgram:
    """The program, with the limits of all its entries."""
    layout = _layout(tree, risks)
    lower, below = _side(tree, risks, layout, is_lower=True)
    upper, above = _side(tree, risks, layout, is_lower=False)
    limits = Limits(lower, upper, sum(layout.column_widths), below, above)
    return JointProgram(limits, tree, risks, _arrow(tree, layout, algebra))


def _mean_program(posed: Posed) -> JointProgram:
    return joint_program(posed.tree, tuple(map(Risk, mean_of(posed).envelopes())), Algebra())


class JointProblem(ConvexProblem):
    """eps is 0 unless `inside`. The `main` solve is the one that shows progress and Ctrl-C ends."""

    posed: Posed
    mean_scales: Scales
    algebra: Algebra = eqx.field(static=True)
    progress: str | None = eqx.field(static=True, default=None)
    inside: bool = eqx.field(static=True, default=False)
    main: bool = eqx.field(static=True, default=False)

    @property
    def is_exact(self) -> bool:
        """Unless `inside`."""
        return not self.inside

    def scales(self, program: JointProgram) -> Scales:
        """From those of the mean."""
        return program.scales(_mean_program(self.posed), self.mean_scales)

    def settings(self) -> Settings:
        """With more steps than a layer has."""
        return Settings(path_steps=_MAX_STEPS, progress=self.progress, main=self.main)

    def program(self, ridge: Scalar) -> JointProgram:
        """`share` is each parent's first probability over its weight."""
        share = jnp.ones(1, ridge.dtype)
        resolve = jax.vmap(functools.partial(resolvable, cost=self.mean_scales.cost))
        risks = []
        for stated in self.posed.envelopes():
            envelope = resolve(stated, share)
            risks.append(Risk(envelope))
            given_parent = envelope.base + jnp.sum(envelope.start, -1)
            of_parents = for_children(share, given_parent.size)
            share = of_parents * lax.stop_gradient(given_parent).ravel()
        return joint_program(self.posed.tree, tuple(risks), self.algebra)

    def fault(self) -> Int32[Array, ""]:
        """The solvers test the data."""
        return jnp.int32(0)


def joint_problem(posed: Posed, algebra: Algebra) -> JointProblem:
    """The exact one."""
    zero = jnp.zeros_like(posed.tree.offset)
    mean_scales = measure(_mean_program(lax.stop_gradient(posed)))
    return JointProblem(zero, zero, posed=posed, mean_scales=mean_scales, algebra=algebra)


class ArrowEngine(eqx.Module):
    """`progress` names a bar."""

    algebra: Algebra = eqx.field(static=True, default=Algebra())
    progress: str | None = eqx.field(static=True, default=None)

    def __call__(self, posed: Posed, whole: Posed | None = None) -> Solved:
        """The sizes are those of the whole, since held decisions bring their rounding as data."""
        if whole is None:
            problem = joint_problem(posed, self.algebra)
            problem = dataclasses.replace(problem, main=True, progress=self.progress)
        else:
            problem = dataclasses.replace(joint_problem(whole, self.algebra), posed=posed)
        found: Optimum = central_point(problem)
        if problem.progress:
            finish_progress(problem.progress, found.steps)
        program = freeze_if(~found.success, problem).program(problem.eps)
        multipliers = program.limits.of_rows(found.multipliers)
        return Solved(
            optimum=found,
            decisions=program.decisions(found.x),
            multipliers=[rows.own for rows in program.layout.rows(multipliers)],
            probs=program.probs(multipliers),
            weights=program.node_weights(),
        )
