"""Where the points of a ball went."""

import jax
import numpy as np
from jaxtyping import PyTree

from jaxdro._models.points import MovingPoints
from jaxdro._models.uncertainty import Adversary
from jaxdro.plot._axes import NOMINAL, ROBUST, Axes, axes_or_new, drawable

# An atom with less than this share of its point's mass is not drawn: it may be very far away.
_LEAST_SHARE = 1e-3
# That of a dot with an equal share of the mass, in square points.
_AREA = 30


def _row_shapes(points: PyTree) -> list[tuple[int, ...]]:
    return [leaf.shape[1:] for leaf in jax.tree.leaves(points)]


def moved_points(
    ball: MovingPoints,
    worst: Adversary,
    *,
    entries: tuple[int, int] = (0, 1),
    ax: Axes | None = None,
) -> Axes:
    """Draw the points, and lines to where their mass went. A dot's area shows its mass.

    Args:
        ball: A `WassersteinBall` or a `SinkhornBall`.
        worst: The `worst_case` of a solution, or of `robustify`, over that ball.
        entries: Which two of a point's moving entries to draw. If only one moves, it is drawn
            against the point's index.
        ax: Where to draw; a new figure by default.
    """
    if not isinstance(ball, MovingPoints):
        raise TypeError(
            f"`ball` must be a jd.WassersteinBall or jd.SinkhornBall, got {ball!r:.80}."
        )
    if not isinstance(worst, Adversary) or worst.weights is None or worst.points is None:
        raise TypeError(f"`worst` must be a worst case over a ball, got {worst!r:.80}.")
    masses = drawable("worst.weights", worst.weights, 1)
    origins = np.asarray(worst.origins)
    if _row_shapes(ball.points) != _row_shapes(worst.points) or origins.max() + 1 != ball.count:
        raise ValueError("`worst` is the worst case over another ball.")
    before = drawable("points", ball.positions(ball.points), 2)
    after = drawable("points", ball.positions(worst.points), 2)
    labels = [f"entry {entry}" for entry in entries]
    if ball.size == 1:
        before = np.c_[before, np.arange(ball.count)]
        after = np.c_[after, origins]
        entries = (0, 1)
        labels = ["value", "point"]
    if len(entries) != 2 or not all(0 <= entry < before.shape[1] for entry in entries):
        raise ValueError(f"`entries` is {entries}, expected two indices below {ball.size}.")
    totals = np.bincount(origins, masses)
    shown = masses > _LEAST_SHARE * totals[origins]
    before = before[:, entries]
    after = after[shown][:, entries]
    ax = axes_or_new(ax)
    area = _AREA * ball.count
    # One curve, which a NaN breaks after each move.
    lines = np.stack([before[origins[shown]], after, np.nan * after], 1).reshape(-1, 2)
    ax.plot(*lines.T, color=NOMINAL, lw=0.6, zorder=1)
    ax.scatter(
        before[:, 0],
        before[:, 1],
        s=area * totals,
        facecolor="white",
        edgecolor=NOMINAL,
        label="data",
    )
    ax.scatter(after[:, 0], after[:, 1], s=area * masses[shown], color=ROBUST, label="worst case")
    ax.set(xlabel=labels[0], ylabel=labels[1])
    ax.legend()
    return ax
