"""Worst-case means by duality, in extended precision. Leading axes are a batch."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

import jaxdro as jd
from benchmarks.references.simplex import project_by_sorting

Rows = Float[np.ndarray, "*batch n"]
Values = Float[np.ndarray, "*batch"]

SMOOTH = [jd.KL, jd.Burg, jd.Hellinger, jd.PearsonChi2, jd.NeymanChi2]
_KEEP_SUPPORT = (jd.KL, jd.PearsonChi2, jd.CVaR, jd.KLPenalty, jd.PearsonPenalty)


@np.errstate(all="ignore")
def distance(kind: type, p: Rows, q: Rows) -> Values:
    """How far p is from q, on a scale where rounding errors in p stay of their own size."""
    p, q = (np.asarray(x, np.longdouble) for x in (p, q))
    p, on = p / p.sum(-1, keepdims=True), q > 0
    ratio = np.where(on, (p - q) / q, 0)
    log = np.where(np.abs(ratio) < 0.5, np.log1p(ratio), np.log(p / q))
    measure = {
        jd.KL: lambda: np.sum(np.where(p > 0, p * log, 0) - q * ratio, -1),
        jd.Burg: lambda: np.sum(np.where(on, q * (ratio - log), p), -1),
        jd.Hellinger: lambda: np.sum((np.sqrt(p) - np.sqrt(q)) ** 2, -1),
        jd.PearsonChi2: lambda: np.sum(q * ratio**2, -1),
        jd.NeymanChi2: lambda: np.sum((p - q) ** 2 / p, -1, where=(p > 0) | on),
        jd.L1: lambda: np.abs(p - q).sum(-1),
        jd.L2: lambda: np.sqrt(np.sum((p - q) ** 2, -1)),
        jd.LInf: lambda: np.abs(p - q).max(-1),
        jd.CVaR: lambda: ratio.max(-1),
    }[kind]()
    if kind in _KEEP_SUPPORT:
        measure = np.where(np.any(p != 0, -1, where=~on), np.inf, measure)
    return np.sqrt(np.maximum(measure, 0)) if kind in SMOOTH else measure


def _least(function: Callable[[Values], Values], low: Values, high: Values) -> Values:
    """The minimum of a unimodal function of a positive number, by golden sections of its log."""
    golden = (np.sqrt(np.longdouble(5)) - 1) / 2
    inner = low + golden * (high - low)
    best = function(np.exp(inner))
    for _ in range(44):
        # `inner` is the section nearer to `high`, which may lie on either side of `low`.
        trial = high + golden * (low - high)
        value = function(np.exp(trial))
        better = value < best
        low, high = np.where(better, low, high), np.where(better, inner, trial)
        inner, best = np.where(better, trial, inner), np.where(better, value, best)
    return best


def _greedy(gains: Rows, room: Rows, mass: Values | float) -> Values:
    order = np.argsort(-gains)
    gains, room = (np.take_along_axis(x, order, -1) for x in (gains, room))
    before = np.cumulative_sum(room, axis=-1, include_initial=True)[..., :-1]
    return np.vecdot(gains, np.clip(np.expand_dims(mass, -1) - before, 0, room))


def _log_mean(q: Rows, logs: Rows) -> Values:
    """log Σ q·exp(logs), with full relative accuracy near 0."""
    logs = np.where(q > 0, logs, -np.inf)
    shift = logs.max(-1)
    logs = np.maximum(logs - shift[..., None], -200)
    excess, total = np.vecdot(q, np.expm1(logs)), np.vecdot(q, np.exp(logs))
    return shift + np.where(excess > -0.5, np.log1p(excess), np.log(total))


def _shortfalls(kind: type, losses: Rows, q: Rows) -> tuple[Values, Values, Rows]:
    """The greatest loss within reach, the range below it, and (top − loss)/range."""
    c = np.asarray(losses, np.longdouble)
    if kind in _KEEP_SUPPORT:
        c = np.where(q > 0, c, np.min(c, -1, where=q > 0, initial=np.inf, keepdims=True))
    top, span = c.max(-1), np.ptp(c, -1)
    return top, span, (top[..., None] - c) / np.where(span > 0, span, 1)[..., None]


@np.errstate(all="ignore")
def dual_bound(kind: type, size: Values | float, losses: Rows, q: Rows) -> Values:
    """An upper bound on the worst case that is tight to about 1e-11 of the losses' range.

    `size` is the radius, and for CVaR 1/tail − 1.
    """
    q, r = (np.asarray(x, np.longdouble) for x in (q, size))
    top, span, d = _shortfalls(kind, losses, q)
    if kind is jd.CVaR:
        return top + span * _greedy(-d, q * (1 + r[..., None]), 1)
    if kind is jd.L1:
        return top + span * (_greedy(d, q, r / 2) - np.vecdot(q, d))
    if kind is jd.LInf:
        low = np.maximum(q - r[..., None], 0)
        room = q + r[..., None] - low
        return top + span * (_greedy(-d, room, 1 - low.sum(-1)) - np.vecdot(low, d))

    def euclidean(x: Rows) -> Values:
        p = project_by_sorting(q - x)
        return (r**2 - np.sum((p - q) ** 2, -1)) / 2 - np.vecdot(x, p)

    # Each is t times the dual function, of x = t·d.
    dual = {
        jd.KL: lambda x: r + _log_mean(q, -x),
        jd.Burg: lambda x: -np.expm1(np.vecdot(q, np.log1p(x)) - r),
        jd.Hellinger: lambda x: (
            -np.expm1(2 * np.log1p(-np.minimum(r, 2) / 2) - _log_mean(q, -np.log1p(x)))
        ),
        jd.NeymanChi2: lambda x: -np.expm1(2 * _log_mean(q, np.log1p(x) / 2) - np.log1p(r)),
        jd.PearsonChi2: lambda x: np.expm1(
            (np.log1p(r) + _log_mean(q, 2 * np.log1p(-np.minimum(x, 1)))) / 2
        ),
        jd.L2: euclidean,
    }[kind]
    # Rounding in q − x is divided by t, so L2 stays above the least useful t.
    low = np.log(np.minimum(r, 2) / d.shape[-1]) - 1 if kind is jd.L2 else np.full_like(top, -70)
    least = _least(lambda t: dual(t[..., None] * d) / t, low, np.full_like(top, 70))
    return top + span * np.where(r > 0, np.minimum(least, 0), -np.vecdot(q, d))


@np.errstate(all="ignore")
def penalised_bound(kind: type, strength: Values, losses: Rows, q: Rows) -> Values:
    """The value of `KLPenalty` or `PearsonPenalty`."""
    top, span, d = _shortfalls(kind, losses, q)
    s = strength / span
    if kind is jd.KLPenalty:
        value = s * _log_mean(q, -d / s[..., None])
    else:
        # The multiplier of Σp = 1 is the least of those that each possible support would give.
        order = np.argsort(d)
        d, q = (np.take_along_axis(x, order, -1) for x in (d, q))
        cut = np.min((2 * s[..., None] + np.cumsum(q * d, -1)) / np.cumsum(q, -1), -1)
        value = s - cut + np.vecdot(q, np.maximum(cut[..., None] - d, 0) ** 2) / (4 * s)
    return top + np.where((span > 0) & (s > 0), span * value, 0)


@np.errstate(all="ignore")
def transport_bound(
    radius: Values, losses: Rows, q: Rows, cost: Float[np.ndarray, "*batch n n"]
) -> Values:
    """The Wasserstein dual, at the price where its slope changes sign."""
    top, span, d = _shortfalls(jd.Wasserstein, losses, q)
    cost = np.where(q[..., None] > 0, cost, 0)
    least = cost.min(-1)
    d, cost, radius = np.float64(d), cost - least[..., None], radius - np.vecdot(q, least)
    low, high = np.full(top.shape, -200.0), np.full(top.shape, 200.0)
    for _ in range(50):
        middle = (low + high) / 2
        targets = np.argmin(d[..., None, :] + np.exp(middle)[..., None, None] * cost, -1)
        over = np.vecdot(q, np.take_along_axis(cost, targets[..., None], -1)[..., 0]) > radius
        low, high = np.where(over, middle, low), np.where(over, high, middle)
    price = np.exp(high)
    best = np.min(d[..., None, :] + price[..., None, None] * cost, -1)
    return top + span * (price * radius - np.vecdot(q, best))


def top_mass(levels: Rows, spectrum: Rows) -> Rows:
    """What a spectrum gives to each of these shares of the nominal mass, taken from the top."""
    steps = spectrum[..., ::-1] / spectrum.sum(-1, keepdims=True)
    places = levels * steps.shape[-1]
    cells = np.minimum(places.astype(int), steps.shape[-1] - 1)
    held, step = (np.take_along_axis(x, cells, -1) for x in (np.cumsum(steps, -1), steps))
    return held + step * (places - cells - 1)


def distorted_mean(losses: Rows, q: Rows, spectrum: Rows) -> Values:
    """The integral of the quantile function against the spectrum."""
    order = np.argsort(-losses)
    c, q = (np.take_along_axis(np.longdouble(x), order, -1) for x in (losses, q))
    masses = np.diff(top_mass(np.cumsum(q, -1), spectrum), prepend=0)
    return c[..., 0] + np.vecdot(masses, c - c[..., :1])
