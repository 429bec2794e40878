"""A tree's optimum, with a decision at every node that is optimal for that node.

A node that the worst probabilities leave out counts for nothing in the whole, so any feasible
decision will do there. Stage by stage, such nodes are therefore solved again: with the earlier
stages held, and with all nodes of their own stage equally likely.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from jaxdro._convex.check import accuracy
from jaxdro._core.arrays import Scalar
from jaxdro._core.checks import Leaf, concrete
from jaxdro._core.marks import rarely
from jaxdro._core.status import Cause, Status, first_cause, first_status
from jaxdro._layers.reweighting.functions import worst_case
from jaxdro._linalg.siblings import for_children
from jaxdro._models.tree import Decisions, Nodes, Rows, Tree
from jaxdro._numerics.control import any_member, cond
from jaxdro._numerics.derivatives import freeze_if, safe_divide, with_slope_of
from jaxdro._solvers.tree.posed import Engine, Posed, Risks, Solved

# A node's error is the whole's over its probability. If that is at the tolerance, more than a
# digit would be lost below this share of the node's weight.
_LIGHT = 0.1


class NodePolicy(NamedTuple):
    """The solution at the nodes of one stage.

    Attributes:
        duals: The derivatives of each node's own cost-to-go in its h.
        probs: The worst probabilities, given the parent.
        is_light: Whether a node has too little probability to have been solved accurately.
    """

    decisions: Decisions
    duals: Rows
    probs: Float[Array, " nodes"]
    is_light: Bool[Array, " nodes"]


class Policy(NamedTuple):
    """`to_go` holds each stage's costs-to-go."""

    status: Int32[Array, ""]
    cause: Int32[Array, ""]
    steps: Int32[Array, ""]
    value: Scalar
    gap: Scalar
    stages: list[NodePolicy]
    to_go: list[Float[Array, " nodes"]]


class _Settling(NamedTuple):
    """The policy so far, and whether a solve of light nodes has failed."""

    stages: list[NodePolicy]
    has_failed: Bool[Array, ""]


def may_have_light_nodes(probs: list[Leaf | None], risks: Risks, least_share: float) -> bool:
    """From each branching's probabilities. An engine gives weight to those down to this share."""
    if any(risk is not None for risk in risks):
        return True
    share = 1.0
    for known in (concrete(own) for own in probs if own is not None):
        if known is None:
            return True
        with np.errstate(all="ignore"):
            share *= np.min(known / np.mean(known, -1, keepdims=True))
    return not share >= _LIGHT * least_share


def _policies(solved: Solved) -> list[NodePolicy]:
    verdict = solved.optimum.findings.verdict
    tolerance = accuracy(verdict.gap.dtype)
    light = jnp.clip(_LIGHT * verdict.errors.value / tolerance.accept, tolerance.floor, _LIGHT)
    found = []
    above = solved.probs[0]
    stages = zip(solved.decisions, solved.multipliers, solved.probs, solved.weights, strict=True)
    for decisions, multipliers, probs, weights in stages:
        duals = safe_divide(multipliers, probs[:, None])
        given_parent = safe_divide(probs, for_children(above, len(probs)))
        is_light = probs < light * weights
        found.append(
            NodePolicy(decisions=decisions, duals=duals, probs=given_parent, is_light=is_light)
        )
        above = probs
    return found


def _from_stage(posed: Posed, decisions: list[Decisions], first: Array | int) -> Posed:
    """With the stages before `first` held, and its own nodes equally likely."""
    stages = []
    last = len(decisions) - 1
    for t, (stage, x) in enumerate(zip(posed.tree.stages, decisions, strict=True)):
        probs = jnp.where(t <= first, 1 / stage.probs.shape[1], stage.probs)
        stage = dataclasses.replace(stage, probs=probs)
        stages.append(stage if t == last else stage.held(jnp.asarray(t < first), x))
    tree = Tree(tuple(stages), posed.tree.offset)
    is_held_branching = jnp.arange(1, last + 1) <= first
    return Posed(tree, (None, *posed.risks[1:]), with_mean=is_held_branching)


def _shifted_to_meet(tree: Tree, decisions: list[Decisions]) -> Tree:
    """Decisions are feasible only to the tolerance, so each row is moved to where they meet it."""

    def moved(stage: Nodes, rows: Rows) -> Nodes:
        violation = lax.stop_gradient(rows - jnp.clip(rows, *stage.row_limits()))
        return dataclasses.replace(stage, h=stage.h + violation)

    return Tree(tuple(map(moved, tree.stages, tree.rows(decisions))), tree.offset)


def after_root(engine: Engine, posed: Posed, x: Array) -> tuple[list[NodePolicy], Bool[Array, ""]]:
    """The optimum of a tree of depth one whose root is held at x; and whether it was found."""
    solved = engine(_from_stage(posed, [x[None], x[None]], 1), whole=posed)
    return _policies(solved), solved.optimum.success


def _settled(
    engine: Engine, posed: Posed, stages: list[NodePolicy], is_wanted: Bool[Array, ""]
) -> tuple[list[NodePolicy], Bool[Array, ""]]:
    """With the light nodes solved again; and whether that succeeded."""
    depth = len(stages) - 1

    def again(first: Array, stages: list[NodePolicy], is_due: Array) -> _Settling:
        decisions = [stage.decisions for stage in stages]
        met = dataclasses.replace(posed, tree=_shifted_to_meet(posed.tree, decisions))
        # NaN ends the solve at once, for a member of a batch that needs none.
        decisions = [jnp.where(is_due, x, jnp.nan) for x in decisions]
        solved = engine(_from_stage(freeze_if(~is_due, met), decisions, first), whole=posed)
        is_taken = is_due & solved.optimum.success
        # The new solution replaces the old in the whole subtree of each light node of this stage.
        merged = stages[:1]
        is_new = jnp.zeros(1, bool)
        for t, (old, new) in enumerate(zip(stages[1:], _policies(solved)[1:], strict=True), 1):
            below_new = for_children(is_new, len(old.probs))
            is_new = below_new | (old.is_light & (t == first) & is_taken)
            merged.append(
                NodePolicy(
                    decisions=jnp.where(is_new[:, None], new.decisions, old.decisions),
                    duals=jnp.where(is_new[:, None], new.duals, old.duals),
                    probs=jnp.where(below_new, new.probs, old.probs),
                    is_light=jnp.where(is_new, new.is_light, old.is_light),
                )
            )
        return _Settling(merged, is_due & ~is_taken)

    def settle(before: _Settling, first: Array) -> tuple[_Settling, None]:
        has_light = jnp.stack([jnp.any(stage.is_light) for stage in before.stages])[first]
        is_due = is_wanted & has_light & ~before.has_failed
        with rarely():
            after = cond(
                any_member(is_due),
                lambda: again(first, before.stages, is_due),
                lambda: _Settling(before.stages, jnp.bool(False)),
            )
        return _Settling(after.stages, before.has_failed | after.has_failed), None

    start = _Settling(stages, jnp.bool(False))
    if depth == 1:
        end, _ = settle(start, jnp.int32(1))
    else:
        end, _ = lax.scan(settle, start, jnp.arange(1, depth + 1, dtype=jnp.int32))
    return end.stages, ~end.has_failed


def costs_to_go(posed: Posed, decisions: list[Decisions]) -> list[Array]:
    """Each node's own cost, plus the risk of its children's costs-to-go."""
    found = []
    later: Array | float = 0.0
    levels = zip(posed.tree.stages, decisions, (None, *posed.risks), strict=True)
    for stage, x, risk in reversed([*levels]):
        found.append(stage.costs(x) + later)
        by_parent = found[-1].reshape(stage.probs.shape)
        if risk is None:
            later = jnp.sum(stage.probs * by_parent, 1)
        else:
            later = worst_case(by_parent, risk, weights=stage.probs, axis=-1).value
    return found[::-1]


def solve_tree(engine: Engine, posed: Posed, *, has_light_nodes: bool) -> Policy:
    """The value is computed once more from the decisions, by the sets' own worst cases."""
    solved = engine(posed)
    optimum = solved.optimum
    posed = freeze_if(~optimum.success, posed)
    stages = _policies(solved)
    is_settled = jnp.bool(True)
    if has_light_nodes:
        stages, is_settled = _settled(engine, posed, stages, optimum.success)
    to_go = costs_to_go(posed, [stage.decisions for stage in stages])
    value = lax.stop_gradient(to_go[0][0] + posed.tree.offset)

    distance = jnp.abs(value - lax.stop_gradient(optimum.value))
    verdict = optimum.findings.verdict.widened(distance)
    doubt = first_cause((~is_settled, Cause.SCENARIO), (~verdict.optimal, Cause.VALUE))
    is_doubtful = optimum.success & (doubt > 0)
    is_infinite = jnp.isinf(optimum.value)
    return Policy(
        status=first_status((is_doubtful, Status.STALLED), otherwise=optimum.status),
        cause=jnp.where(optimum.success, doubt, optimum.findings.cause),
        steps=optimum.steps,
        value=with_slope_of(jnp.where(is_infinite, optimum.value, value), optimum.value),
        gap=jnp.where(is_doubtful | ~jnp.isfinite(optimum.gap), jnp.inf, verdict.gap),
        stages=stages,
        to_go=to_go,
    )
