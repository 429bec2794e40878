"""Worst-case means computed without jaxdro: by CVXPY, and by duality in extended precision."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

import jaxdro as jd
from benchmarks.references.duals import SMOOTH, distance, dual_bound

BALLS = [*SMOOTH, jd.L1, jd.L2, jd.LInf]
KINDS = [*BALLS, jd.CVaR]
PENALTIES = [jd.KLPenalty, jd.PearsonPenalty]


class OwnKL(jd.PhiDivergence):
    """Without the tangent term, and undefined at 0."""

    @staticmethod
    def phi(s):
        return s * jnp.log(s)


class OwnPearson(jd.PhiDivergence):
    @staticmethod
    def phi(s):
        return (s - 1) ** 2


EVERY_KIND = [*KINDS, *PENALTIES, jd.Wasserstein, jd.Spectral, OwnKL]


def transport_cost(n):
    """Squared distances in the plane, dearer one way than the other."""
    points = np.random.default_rng(n).normal(size=(n, 2))
    return np.sum((points[:, None] - points) ** 2, 2) * (1 + np.tri(n) / 2)


def make(kind, size, n=None):
    """A set on n entries that grows with `size`, from the nominal distribution alone at 0."""
    if kind is jd.CVaR:
        return jd.CVaR(tail=1 / (1 + size))
    if kind in PENALTIES:
        return kind(1 / (size + 1e-15))
    if kind is jd.Wasserstein:
        return kind(size, transport_cost(n))
    return jd.Spectral.exponential(n, 3 * size) if kind is jd.Spectral else kind(size)


def cvxpy_risk(kind, size, losses, q):
    """The worst case of convex `losses`, as a term to minimise and its constraints."""
    n = len(q)
    if kind is jd.KLPenalty:
        return cp.log_sum_exp(size * losses + np.log(q)) / size, []
    if kind is jd.PearsonPenalty:
        level = cp.Variable()
        return level + q @ cp.square(cp.pos(losses - level + 2 / size)) * size / 4 - 1 / size, []
    if kind is jd.Wasserstein:
        price, best = cp.Variable(nonneg=True), cp.Variable(n)
        return price * size + q @ best, [
            best[i] >= losses - price * row for i, row in enumerate(transport_cost(n))
        ]
    assert kind is jd.Spectral
    # A mix of tail means, one for each step of the spectrum.
    levels, rises = cp.Variable(n), np.diff(make(kind, size, n).spectrum, prepend=0)
    tails = [(n - i) * levels[i] + n * q @ cp.pos(losses - levels[i]) for i in range(n)]
    return rises @ cp.hstack(tails), []


def cvxpy_constraints(kind, size, p, q):
    """The constraints that put the CVXPY variable `p` in `make(kind, size)`."""
    on, off = np.flatnonzero(q > 0), np.flatnonzero(q == 0)
    unreachable = [p[off] == 0] if len(off) and kind in (jd.KL, jd.PearsonChi2) else []
    distance = {
        jd.KL: lambda: cp.sum(cp.rel_entr(p[on], q[on])),
        jd.Burg: lambda: q[on] @ (np.log(q[on]) - cp.log(p[on])),
        jd.Hellinger: lambda: 2 - 2 * np.sqrt(q[on]) @ cp.sqrt(p[on]),
        jd.PearsonChi2: lambda: cp.sum_squares((p[on] - q[on]) / np.sqrt(q[on])),
        jd.NeymanChi2: lambda: q[on] @ cp.inv_pos(p[on] / q[on]) - 1,
        jd.L1: lambda: cp.norm1(p - q),
        jd.L2: lambda: cp.norm2(p - q),
        jd.LInf: lambda: cp.norm_inf(p - q),
        jd.CVaR: lambda: cp.max(p - (1 + size) * q) + size,
    }[kind]()
    return [p >= 0, cp.sum(p) == 1, distance <= size, *unreachable]


def cvxpy_value(kind, size, losses, q):
    p = cp.Variable(len(losses))
    problem = cp.Problem(cp.Maximize(losses @ p), cvxpy_constraints(kind, size, p, q))
    return problem.solve(solver=cp.CLARABEL)


def awkward_sample(rng, n):
    """Losses and weights with ties, outliers, offsets, zeros and skew, in random combination."""
    losses = [
        rng.normal(size=n),
        rng.lognormal(sigma=3, size=n),
        -rng.lognormal(sigma=3, size=n),
        rng.integers(0, 3, n).astype(float),
        np.maximum(rng.normal(size=n), 0),
        np.append(rng.normal(size=n - 1), rng.choice([-1e5, 1e5])),
    ][rng.integers(6)]
    losses = (losses + rng.choice([0, 0, -5, 100])) * 10.0 ** rng.choice([0, 0, -20, -6, 6, 20])
    weights = [
        np.ones(n),
        rng.random(n),
        rng.lognormal(sigma=4, size=n),
        rng.random(n) * (rng.random(n) < 0.5) + np.eye(1, n)[0],
        np.where(losses == losses.max(), 0, 1) + np.eye(1, n)[0],
    ][rng.integers(5)]
    return losses, weights


def assert_worst_case(kind, size, losses, weights, result):
    """Feasibility and the duality gap, to 1e-9 of the range in float64 and 1e-5 in float32."""
    tolerance = 1e-9 if losses.dtype == np.float64 else 1e-5
    assert result.success, result
    assert result.value.dtype == result.probs.dtype == losses.dtype
    c, p = np.asarray(losses, np.longdouble), np.asarray(result.probs, np.longdouble)
    q = np.asarray(weights, np.longdouble) / np.sum(weights, dtype=np.longdouble)
    assert p.min() >= 0
    assert abs(p.sum() - 1) <= tolerance
    allowed = np.sqrt(size) if kind in SMOOTH else size
    assert distance(kind, p, q) <= allowed + tolerance * (1 + allowed)
    slack = tolerance * np.ptp(c) + np.spacing(np.abs(losses).max())
    bound = dual_bound(kind, size, c, q)
    assert abs(bound - (c.max() + p @ (c - c.max()))) <= slack
    assert abs(bound - np.longdouble(result.value)) <= slack
    assert 0 <= float(result.gap) <= slack
