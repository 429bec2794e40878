"""The zeros of a two-stage program's matrices, remembered for when they are traced."""

import dataclasses

import numpy as np
from jaxtyping import Array, Bool

from jaxdro._core.checks import concrete
from jaxdro._linalg.sparse_cholesky import is_worth_eliminating


@dataclasses.dataclass(frozen=True, eq=False)
class Sparsity:
    """Where any scenario's W is not 0, if it is known to be sparse, and which rows hold some of T.

    This is only a hint, since leaves can be replaced. All hints are equal, so that they never set
    two pytrees apart.
    """

    filled: Bool[np.ndarray, "m n"] | None = None
    coupled: Bool[np.ndarray, " m"] | None = None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sparsity)

    def __hash__(self) -> int:
        return 0

    def updated(self, matrix: Array, coupling: Array) -> "Sparsity":
        """With what can be seen of W and T now."""
        shape = matrix.shape[-2:]
        filled = self.filled
        coupled = self.coupled
        if filled is None or filled.shape != shape:
            filled = None
            coupled = None
        known = concrete(matrix) if is_worth_eliminating(shape[0]) else None
        if known is not None:
            filled = np.any(known.reshape(-1, *shape), 0)
        if filled is None or not is_worth_eliminating(shape[0], filled):
            return Sparsity()
        known = concrete(coupling)
        if known is not None:
            coupled = np.any(known.reshape(-1, *known.shape[-2:]), (0, 2))
        return Sparsity(filled, np.ones(shape[0], bool) if coupled is None else coupled)
