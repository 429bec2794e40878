"""The calls of a black box as a value, and the array types of the host."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxdro._core.result import Readable

Vector = Float[np.ndarray, " n"]
Matrix = Float[np.ndarray, "count n"]
SAVED_DIGITS = 1e-5
"""How far a saved number may be off: six digits, as a spreadsheet shows a small one."""


class Evaluations(Readable):
    """Calls of a black box, one to a row, with x and xi flattened. A failed value is not finite.

    `constraints` is NaN in a row that was evaluated without them, and None if all were.
    """

    x: Float[np.ndarray, "count n"]
    xi: Float[np.ndarray, "count p"]
    value: Float[np.ndarray, " count"]
    constraints: Float[np.ndarray, "count m"] | None = None


def as_evaluations(rows: Sequence[Vector], n: int, p: int) -> Evaluations:
    """Split rows that hold x, xi, the value and any constraints."""
    table = np.full((len(rows), max(map(len, rows), default=n + p + 1)), np.nan)
    for full, row in zip(table, rows, strict=True):
        full[: len(row)] = row
    x, xi, value, constraints = np.split(table, [n, n + p, n + p + 1], 1)
    return Evaluations(x, xi, value[:, 0], constraints if constraints.shape[1] else None)


def as_rows(evaluations: Evaluations) -> list[Vector]:
    """The way back."""
    rows = list(np.column_stack([evaluations.x, evaluations.xi, evaluations.value]))
    if evaluations.constraints is None:
        return rows
    both = zip(rows, evaluations.constraints, strict=True)
    return [row if np.isnan(more).any() else np.append(row, more) for row, more in both]
