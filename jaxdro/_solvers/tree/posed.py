"""What an engine is given of a tree, and what it gives back."""

import dataclasses
from typing import NamedTuple, Protocol

import equinox as eqx
import jax
from jaxtyping import Array, Bool, Float

from jaxdro._layers.central_path import Optimum
from jaxdro._layers.reweighting.envelope import Envelope, nominal_envelope
from jaxdro._layers.reweighting.interface import Ambiguity
from jaxdro._models.tree import Decisions, Rows, Tree

Risks = tuple[Ambiguity | None, ...]
"""One for each branching. None is the mean."""


class Posed(eqx.Module):
    """A tree with its risks.

    Attributes:
        with_mean: For each branching, whether the mean is added to its risk. That gives every node
            a say, and changes no optimum of a subtree whose ancestors are held.
    """

    tree: Tree
    risks: Risks
    with_mean: Bool[Array, " branchings"] | None = None

    def envelopes(self) -> list[Envelope]:
        """Each branching's, with a leading axis for the parents."""
        found = []
        for t, (risk, stage) in enumerate(zip(self.risks, self.tree.stages[1:], strict=True)):
            of_probs = nominal_envelope if risk is None else risk.envelope
            envelope = jax.vmap(of_probs)(stage.probs)
            if risk is not None and self.with_mean is not None:
                envelope = dataclasses.replace(envelope, base=envelope.base + self.with_mean[t])
            found.append(envelope)
        return found


def mean_of(posed: Posed) -> Posed:
    """Without its risks."""
    return Posed(posed.tree, (None,) * len(posed.risks))


class Solved(NamedTuple):
    """Each list has an entry for each stage.

    Attributes:
        multipliers: The optimum's derivatives in each node's h.
        probs: Its derivatives in each node's cost: the worst probability of reaching that node.
        weights: A node whose probability is its weight has been solved to the full tolerance.
    """

    optimum: Optimum
    decisions: list[Decisions]
    multipliers: list[Rows]
    probs: list[Float[Array, " nodes"]]
    weights: list[Float[Array, " nodes"]]


class Engine(Protocol):
    """The JAX one, or the sparse one."""

    def __call__(self, posed: Posed, whole: Posed | None = None) -> Solved:
        """Solve a tree, or the `whole` one with some stages held.

        Only the first shows progress, and can be ended by Ctrl-C.
        """
