"""A scenario tree as the solvers take it: each stage's data, with its nodes along one axis."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32

from jaxdro._core.arrays import Scalar
from jaxdro._core.matrices import is_psd
from jaxdro._core.status import Cause, first_cause
from jaxdro._layers import program_data as checks
from jaxdro._linalg.blocks import times
from jaxdro._linalg.matrix import Hessian
from jaxdro._linalg.siblings import for_children, from_parents
from jaxdro._linalg.sparse import Sparse
from jaxdro._models.stage_data import ranges_as_limits
from jaxdro._models.two_stage import FiniteLimits, TwoStage, probabilities, stored

Decisions = Float[Array, "nodes n"]
Rows = Float[Array, "nodes m"]


class Nodes(eqx.Module):
    """One stage of a minimisation. An array has the nodes' axis first, unless they share it.

    Siblings lie together. W and T may be `Sparse`. The root's T has no columns.

    Attributes:
        probs: Each node's probability, given its parent.
    """

    c: Array
    quadratic: Array | None
    W: Any
    T: Any
    h: Array
    ranges: Array
    bounds: tuple[Array, Array]
    probs: Float[Array, "parents branches"]
    senses: str = eqx.field(static=True)
    finite: FiniteLimits = eqx.field(static=True)
    integer: tuple[bool, ...] = eqx.field(static=True)

    @property
    def count(self) -> int:
        """How many nodes there are."""
        return self.probs.size

    @property
    def size(self) -> int:
        """How many variables each has."""
        return self.c.shape[-1]

    def row_limits(self) -> tuple[Array, Array]:
        """The lower and the upper ones."""
        return checks.row_limits(self.h, self.senses, self.ranges)

    def rows(self, x: Decisions, of_parents: Decisions) -> Rows:
        """T·(the parent's x) + W·x."""
        own = self.W @ x if isinstance(self.W, Sparse) else times(self.W, x)
        if isinstance(self.T, Sparse):
            return own + for_children(self.T @ of_parents, self.count)
        return own + from_parents(self.T, of_parents, self.count)

    def squares(self, x: Decisions) -> Float[Array, " nodes"]:
        """Each node's ½xᵀQx."""
        return jnp.sum(Hessian(self.quadratic) @ x * x, 1) / 2

    def costs(self, x: Decisions) -> Float[Array, " nodes"]:
        """Each node's own."""
        linear = jnp.sum(self.c * x, 1)
        return linear if self.quadratic is None else linear + self.squares(x)

    def held(self, is_held: Bool[Array, ""], x: Decisions) -> Self:
        """If so, fixed at x. Its rows are then made idle, as x may miss them slightly."""
        without_rows = eqx.tree_at(
            lambda own: (stored(own.W), stored(own.T)), self, replace_fn=lambda m: m * ~is_held
        )
        return dataclasses.replace(
            without_rows,
            h=jnp.where(is_held, checks.idle_sides(self.senses, x.dtype), self.h),
            ranges=jnp.where(is_held, jnp.inf, self.ranges),
            bounds=tuple(jnp.where(is_held, x, side) for side in self.bounds),
            finite=self.finite._replace(bounds=(True, True)),
        )

    def fault(self) -> Int32[Array, ""]:
        """The `Cause`, if the data is not finite or a traced number is out of range."""
        data = self.c, stored(self.W), stored(self.T), checks.without_idle(self.h, self.senses)
        widths = ranges_as_limits(self.ranges)
        found = checks.data_fault(data, None, self.bounds, widths, self.row_limits())
        later = first_cause(
            (self.quadratic is not None and ~jnp.all(is_psd(self.quadratic)), Cause.QUADRATIC),
            (~jnp.all(self.probs >= 0), Cause.PROBABILITIES),
        )
        return jnp.where(found > 0, found, later)


class Tree(eqx.Module):
    """The root's stage comes first. `offset` is a constant of the objective."""

    stages: tuple[Nodes, ...]
    offset: Scalar

    def rows(self, decisions: list[Decisions]) -> list[Rows]:
        """Those of each stage."""
        of_parents = [decisions[0][:, :0], *decisions[:-1]]
        return [*map(Nodes.rows, self.stages, decisions, of_parents)]


def two_stage_tree(problem: TwoStage) -> Tree:
    """Of a minimisation."""
    p = problem
    x_finite, y_finite = p._sides
    root = Nodes(
        c=p.c,
        quadratic=None,
        W=p.A,
        T=jnp.zeros((len(p.b), 0), p.c.dtype),
        h=p.b,
        ranges=p.x_ranges,
        bounds=p.x_bounds,
        probs=jnp.ones((1, 1), p.c.dtype),
        senses=p.x_senses,
        finite=x_finite,
        integer=p.x_integer,
    )
    scenarios = Nodes(
        c=p.q,
        quadratic=p.quadratic,
        W=p.W,
        T=p.T,
        h=p.h,
        ranges=p.y_ranges,
        bounds=p.y_bounds,
        probs=probabilities(p)[None],
        senses=p.y_senses,
        finite=y_finite,
        integer=p.y_integer,
    )
    return Tree((root, scenarios), p.offset)
