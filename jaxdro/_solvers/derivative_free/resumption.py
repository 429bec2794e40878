"""Where to go on from saved points that no run of these settings would have asked for."""

import functools

import numpy as np

from jaxdro._solvers.derivative_free.black_box import BlackBox, key_of
from jaxdro._solvers.derivative_free.equalities import Equalities
from jaxdro._solvers.derivative_free.evaluations import Matrix, Vector

# A rival must lead by this power of the tolerance: less than a run leaves, and more than rounding.
_LEAD_POWER = 1.5


def best_searched(
    box: BlackBox, equalities: Equalities, least: int, tolerance: float
) -> tuple[Vector, Matrix] | None:
    """The best design with at least so many xi, and the xi that matter there, if any."""
    designs = [x for x in box.designs() if not np.isnan(box.worst_seen(x).objective)]
    if not designs:
        return None
    least = min(least, max(map(box.asked_at, designs)))
    searched = [x for x in designs if box.asked_at(x) >= least]
    x = functools.reduce(functools.partial(_better, box, equalities, tolerance), searched)
    xi, values = box.seen_at(x)
    past = set(map(key_of, box.worst_scenarios(searched)))
    ranked = [xi[i] for i in np.argsort(-values[:, 0]) if values[i, 0] < np.inf]
    followed = [s for s in ranked if key_of(s) in past and len(box.seen_for(s)[0]) > len(x)]
    return x, np.vstack([box.worst_seen(x).xi, *followed])


def _better(
    box: BlackBox, equalities: Equalities, tolerance: float, earlier: Vector, later: Vector
) -> Vector:
    """The one with more xi, unless the other has met its worst ones and still beats it.

    A later design also wins if it is nearly feasible, and better by more than xi changes the value.
    """
    holder, rival = sorted([later, earlier], key=lambda x: -box.asked_at(x))
    tried, _ = box.seen_at(rival)
    met = set(map(key_of, tried)) >= set(map(key_of, box.worst_scenarios([holder])))
    held = np.append(box.worst_seen(holder).values, equalities(holder))
    offered = np.append(box.worst_seen(rival).values, equalities(rival))
    margins = np.maximum(np.pad(box.spreads(holder), (0, equalities.count)), np.abs(held))
    gain = held[0] - offered[0]
    held_spread = box.spreads(holder)[0]
    held[1:] = np.maximum(held[1:], 0)
    offered[1:] = np.maximum(offered[1:], 0)
    near = np.all(offered[1:] <= held[1:] + tolerance**0.5 * margins[1:])
    if rival is later and near and gain > held_spread + tolerance**0.5 * abs(held[0]):
        return rival
    leads = margins * np.append(tolerance**_LEAD_POWER, np.full(len(held) - 1, tolerance**0.5))
    as_feasible = np.all(offered[1:] <= held[1:] + tolerance * margins[1:])
    return rival if met and np.any(offered < held - leads) and as_feasible else holder
