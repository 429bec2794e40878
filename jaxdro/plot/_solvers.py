"""How solvers got where they did."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any, Literal

import jax
import numpy as np

from jaxdro._core.calls import require_callable, require_signature
from jaxdro._core.checks import Numbers, checked_count
from jaxdro._solvers.solution import Solution
from jaxdro.plot._axes import NOMINAL, PATH, ROBUST, Axes, axes_or_new, drawable

# The shares of the area below each level curve. They show a narrow valley beside steep walls.
_AREA_SHARES = np.array([0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.9])


def _rows(solution: Solution, field: str) -> np.ndarray:
    """The part of a history's column that is in use."""
    if not isinstance(solution, Solution):
        raise TypeError(
            f"`solution` must come from jd.minimize or jd.homotopy, got {type(solution).__name__}."
        )
    length = int(drawable("solution.history.length", solution.history.length, 0))
    return np.asarray(getattr(solution.history, field)[:length], float)


def convergence(
    solution: Solution,
    *,
    quantity: Literal["criticality", "value"] = "criticality",
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a solver's progress against its evaluations, one point for each row of its history.

    Args:
        solution: The result of one `minimize` or `homotopy`.
        quantity: The column of the history. A criticality of exactly 0 is drawn at the least other.
        label: The curve's name in the legend.
        ax: Where to draw; a new figure by default.
    """
    if quantity not in ("criticality", "value"):
        raise ValueError(f'`quantity` must be "criticality" or "value", got {quantity!r}.')
    spent = _rows(solution, "evaluations")
    heights = _rows(solution, quantity)
    ax = axes_or_new(ax)
    known = np.isfinite(heights)
    if quantity == "criticality" and np.any(heights[known] > 0):
        heights = np.maximum(heights, heights[heights > 0].min())
        ax.set_yscale("log")
    ax.plot(spent[known], heights[known], marker="o", markersize=4, label=label)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="evaluations", ylabel=quantity)
    if label is not None:
        ax.legend()
    return ax


def contours(
    nominal: Callable[[Any], Any],
    robust: Callable[[Any], Any],
    xlim: tuple[float, float],
    ylim: tuple[float, float],
    *,
    solution: Solution | None = None,
    start: Numbers | None = None,
    resolution: int = 50,
    ax: Axes | None = None,
) -> Axes:
    """Draw the level curves of a nominal and a robust objective of two variables, and a path.

    Args:
        nominal: x -> a number. It gets NumPy vectors, one at a time, so it need not be traceable.
        robust: Likewise, such as what `robustify` returns. Its lower values are shaded darker.
        xlim: The range of x[0].
        ylim: That of x[1].
        solution: Its history is drawn as a path, and its design as a star.
        start: The path's first point, which the history does not hold.
        resolution: The grid's points along each axis.
        ax: Where to draw; a new figure by default.
    """
    path = None if solution is None else _path(solution, start)
    count = max(checked_count("resolution", resolution), 2)
    for name, limits in (("xlim", xlim), ("ylim", ylim)):
        if np.shape(limits) != (2,) or not limits[0] < limits[1]:
            raise ValueError(f"`{name}` must be a pair (low, high), got {limits!r:.80}.")
    across = np.linspace(*xlim, count)
    up = np.linspace(*ylim, count)

    def surface(name: str, function: Callable[[Any], Any]) -> tuple[np.ndarray, np.ndarray]:
        require_callable(name, function)
        require_signature(name, function, "x", 1)
        points = (np.array([a, b]) for b in up for a in across)
        values = np.reshape([drawable(f"{name}(x)", function(x), 0) for x in points], (count, -1))
        if not np.isfinite(values).any():
            raise ValueError(f"`{name}` is finite nowhere within `xlim` and `ylim`.")
        return values, np.unique(np.quantile(values[np.isfinite(values)], _AREA_SHARES))

    plain, plain_levels = surface("nominal", nominal)
    worst, levels = surface("robust", robust)
    ax = axes_or_new(ax)
    for level in levels:
        ax.contourf(across, up, worst, [-np.inf, level], colors=ROBUST, alpha=0.1)
    lines = ax.contour(across, up, worst, levels, colors=ROBUST, linestyles="-", linewidths=0.9)
    ax.clabel(lines, fmt="%.3g", fontsize=8, colors="black")
    ax.contour(across, up, plain, plain_levels, colors=NOMINAL, linestyles=":", linewidths=1)
    ax.plot([], [], color=NOMINAL, linestyle=":", label="nominal")
    ax.plot([], [], color=ROBUST, label="robust")
    if path is not None:
        ax.plot(*path.T, color=PATH, marker="o", markersize=4, label="path")
        ax.plot(*path[-1], "*", color=PATH, markersize=15, markeredgecolor="white", label="design")
    ax.set(xlim=xlim, ylim=ylim, xlabel="x[0]", ylabel="x[1]")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False, borderpad=0)
    return ax


def _path(solution: Solution, start: Numbers | None) -> np.ndarray:
    rows = _rows(solution, "x")
    if rows.shape[1] != 2:
        raise ValueError(f"`solution` has {rows.shape[1]} variables, expected 2.")
    first = [] if start is None else [drawable("start", start, 1)]
    if first and len(first[0]) != 2:
        raise ValueError(f"`start` has {len(first[0])} entries, expected 2.")
    return np.vstack([*first, rows, np.hstack(jax.tree.leaves(solution.x))])


def data_profiles(
    evaluations: Mapping[str, Numbers], *, budget: float | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the share of problems that each solver has solved, against the evaluations allowed.

    Args:
        evaluations: For each solver's name, what each problem took; inf or NaN if unsolved.
        budget: Where the axis ends; by default at the most that a solved problem took.
        ax: Where to draw; a new figure by default.
    """
    if not isinstance(evaluations, Mapping):
        raise TypeError("`evaluations` must map each solver's name to its counts.")
    costs = {name: drawable(f"evaluations[{name!r}]", c, 1) for name, c in evaluations.items()}
    if not costs or not all(map(len, costs.values())):
        raise ValueError("`evaluations` must hold a solver, and a problem for each solver.")
    if budget is None:
        budget = 1.05 * max(c[np.isfinite(c)].max(initial=1) for c in costs.values())
    ax = axes_or_new(ax)
    for (name, spent), style in zip(costs.items(), itertools.cycle(["-", "--", "-.", ":"])):
        steps = np.r_[0, np.sort(spent[spent <= budget]), budget]
        shares = np.mean(spent <= steps[:, None], axis=1)
        ax.step(steps, shares, where="post", linestyle=style, label=name)
    ax.set(xlim=(0, budget), ylim=(-0.02, 1.02), xlabel="evaluations", ylabel="share solved")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False, borderpad=0)
    return ax
