"""What a set must give for its worst cases to be part of a conic program."""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxdro._core.arrays import Scalar, Vector
from jaxdro._core.matrices import safe_sqrt
from jaxdro._layers.modelling.model import ConicModel
from jaxdro._models.uncertainty import Adversary, Uncertainty


class Pieces(NamedTuple):
    """Functions of xi, one in each row: the greatest of height + slopeᵀ(xi − anchor).

    Attributes:
        slopes: They have one entry along the anchors' axis if all anchors share them.
        are_fixed: Whether the slopes are numbers, and hold no variable.
    """

    heights: Float[Array, "rows anchors pieces"]
    slopes: Float[Array, "rows #anchors pieces p"]
    are_fixed: bool = False


class Worst(NamedTuple):
    """For each row its worst case, what attains that, and how the search for it ended."""

    values: Float[Array, " rows"]
    adversaries: Adversary
    statuses: Array


class Dualised(Uncertainty):
    """A set that knows the conic dual of its worst case.

    xi is measured from *anchors*: the data points of a ball, and else one typical value.
    """

    is_pointwise: ClassVar[bool] = False
    """Whether the worst case is that of a single xi, and not a mean."""

    @abc.abstractmethod
    def hold(self, model: ConicModel, pieces: Pieces) -> Adversary | None:
        """Constrain each row's worst case to be at most 0.

        A set of distributions returns the worst one of each row, from the multipliers. That has a
        meaning for a row that is the objective's.
        """

    def worst_of(self, pieces: Pieces) -> Worst | None:
        """The worst cases of pieces that hold no variable, if that needs no conic program."""
        return None

    def is_enlarged(self) -> Bool[Array, ""]:
        """Whether `hold` is for a larger set, if a row has several pieces."""
        return jnp.bool(False)

    def with_cones(self, dtype: np.dtype) -> Self | None:
        """The set with any user's function in it read as cones, or None if one cannot be."""

        def is_inner(node: Any) -> bool:
            return isinstance(node, Dualised) and node is not self

        nodes, structure = jax.tree.flatten(self, is_inner)
        nodes = [node.with_cones(dtype) if is_inner(node) else node for node in nodes]
        return None if any(node is None for node in nodes) else jax.tree.unflatten(structure, nodes)

    def anchors(self) -> PyTree:
        """Stacked along a leading axis."""
        return self.example()[None]

    @property
    def size(self) -> int:
        """The length of a move from an anchor."""
        return self.example().size

    def moved(self, row: PyTree, move: Vector) -> PyTree:
        """An anchor after its move."""
        return row + move.reshape(row.shape)


def apart_from_zero(extent: Array) -> tuple[Array, Array]:
    """A set's radius or width twice: where it is above 0, and where it is 0.

    At 0 the multipliers are not unique, so they cannot give the derivative. The second number is
    always 0, and is to multiply the rate at which the worst case would grow.
    """
    return jnp.where(extent == 0, 0, extent), jnp.where(extent == 0, extent, 0)


def hold_ball(model: ConicModel, radius: Scalar, slopes: Array, bounds: Array) -> None:
    """radius·‖slope‖ ≤ bound: the support function of a Euclidean ball."""
    positive, zero = apart_from_zero(radius)
    scaled = positive * slopes
    growth = zero * safe_sqrt(jnp.sum(slopes**2, -1))
    model.norm_at_most(scaled, bounds - growth, 2)
