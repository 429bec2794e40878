"""The sets that are no ball with a closed-form dual: transport, spectra, penalties, the user's."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxdro as jd
from benchmarks.references.duals import distorted_mean
from benchmarks.references.reweighting import transport_by_highs
from tests.support.reweighting import (
    PENALTIES,
    SMOOTH,
    OwnKL,
    OwnPearson,
    assert_worst_case,
    awkward_sample,
    cvxpy_risk,
    make,
    transport_cost,
)

N = 67
both_precisions = pytest.mark.parametrize("dtype", [np.float64, np.float32])
TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
SIZES = [0, 1e-14, 1e-10, 1e-6, 1e-3, 0.03, 0.3, 1, 5, 50, 1e6]


def slack(losses):
    tolerance = 1e-9 if losses.dtype == np.float64 else 1e-5
    return tolerance * np.ptp(np.float64(losses)) + np.spacing(np.abs(losses).max())


@pytest.mark.parametrize("kind", [*PENALTIES, jd.Wasserstein, jd.Spectral])
def test_agrees_with_cvxpy(kind, rng):
    for size in (0.01, 0.3, 4):
        losses, q = np.round(rng.normal(size=N), 1), rng.dirichlet(np.ones(N))
        risk, constraints = cvxpy_risk(kind, size, losses, q)
        expected = cp.Problem(cp.Minimize(risk), constraints).solve(solver=cp.CLARABEL)
        found = jd.robust_mean(losses, make(kind, size, N), weights=q)
        assert found == pytest.approx(expected, abs=2e-6)


@both_precisions
def test_wasserstein_solves_the_transport_program(dtype, rng):
    grid = np.abs(np.arange(N)[:, None] - np.arange(N)) / 8
    banded, free = np.where(grid < 0.5, grid, np.inf), np.floor(transport_cost(N))
    for trial, radius in enumerate([0, 1e-3, 0.03, 0.3, 1, 5, 1e6] * 4):
        losses, weights = (x.astype(dtype) for x in awkward_sample(rng, N))
        cost = [transport_cost(N), grid, banded, free][trial % 4].astype(dtype)
        result = jd.worst_case(losses, jd.Wasserstein(radius, cost), weights=weights)
        span, q = np.ptp(np.float64(losses)), np.float64(weights) / weights.sum(dtype=float)
        unit = (losses - np.float64(losses.min())) / span
        expected = losses.min() + span * transport_by_highs(unit, q, cost, radius, **TIGHT)[0]
        assert result.success
        assert result.probs.min() >= 0
        assert abs(result.value - expected) <= slack(losses) + 1e-7 * span
        assert abs(np.float64(result.probs) @ losses - expected) <= 4 * slack(losses) + 1e-7 * span


def test_wasserstein_is_symmetric_in_ties_and_skips_what_does_not_exist():
    line = np.abs(np.arange(4.0)[:, None] - np.arange(4.0))

    def solve(losses, radius, where=(True,) * 4, cost=line):
        return jd.worst_case(
            losses, jd.Wasserstein(radius, cost), weights=[0, 1, 0, 0], where=np.array(where)
        )

    np.testing.assert_allclose(solve([1.0, 0, 1, 0], 0.5).probs, [0.25, 0.5, 0.25, 0])
    masked = solve([np.nan, 0, -1, 4], 0.5, (False, True, True, True))
    np.testing.assert_allclose(masked.probs, [0, 0.75, 0, 0.25])
    assert jax.grad(lambda r: solve([1.0, 0, 1, 3], r).value)(0.0) == pytest.approx(1.5)
    assert solve([1.0, 0, 1, 3], 0.5, cost=line + 1).status == jd.Status.INFEASIBLE
    assert solve([1.0, 0, 1, 3], 1.5, cost=line + 1).value == pytest.approx(0.75)


@both_precisions
def test_spectral_is_the_weighted_sum_of_sorted_losses(dtype, rng):
    spectra = [
        jd.Spectral.extremile(N, 2.5),
        jd.Spectral.exponential(N, 40),
        jd.Spectral(np.eye(N)[-1]),
    ]
    for risk in spectra * 8:
        losses, weights = (x.astype(dtype) for x in awkward_sample(rng, N))
        assert abs(jd.robust_mean(losses, risk) - np.sort(losses) @ risk.spectrum) <= slack(losses)
        expected = distorted_mean(
            losses, np.float64(weights) / weights.sum(dtype=float), risk.spectrum
        )
        assert abs(jd.robust_mean(losses, risk, weights=weights) - float(expected)) <= slack(losses)


def test_spectral_ties_masks_and_long_float32_samples(rng):
    risk = jd.Spectral([0.1, 0.3, 0.6])
    np.testing.assert_allclose(jd.worst_case([2.0, 1, 2], risk).probs, [0.45, 0.1, 0.45])
    where = np.array([True, False, True, True])
    assert jd.robust_mean([3, np.nan, 1, 2], risk, where=where) == pytest.approx(2.5)
    losses, long = np.float32(rng.permutation(10**5)), jd.Spectral.extremile(10**5, 2)
    expected = long.spectrum[losses.astype(int)]
    np.testing.assert_allclose(jd.worst_case(losses, long).probs, expected, rtol=1e-5)


def test_spectra_follow_their_formulas():
    levels = np.linspace(0, 1, 8)
    np.testing.assert_allclose(jd.Spectral.extremile(7, 2.5).spectrum, np.diff(levels**2.5))
    expected = np.diff(np.exp(3 * levels)) / np.expm1(3)
    np.testing.assert_allclose(jd.Spectral.exponential(7, 3).spectrum, expected)


@both_precisions
@pytest.mark.parametrize("kind", PENALTIES)
def test_penalties_close_their_duality_gap(kind, dtype, rng):
    for size in SIZES[1:] * 4:
        losses, weights = (x.astype(dtype) for x in awkward_sample(rng, N))
        strength = np.ptp(np.float64(losses)) / size
        if not 1e-35 < strength < 1e35:
            continue
        result = jd.worst_case(losses, kind(strength), weights=weights)
        c, q = (np.longdouble(x[weights > 0]) for x in (losses, weights))
        top, q = c.max(), q / q.sum()
        u = (c - top) / strength
        if kind is jd.KLPenalty:
            excess = q @ np.expm1(u)
            best = np.log1p(excess) if excess > -0.5 else np.log(q @ np.exp(u))
        else:
            order = np.argsort(-u)
            mass = np.cumsum(q[order])
            level = np.max((np.cumsum(q[order] * u[order]) - 2 * (mass[-1] - mass)) / mass)
            change = np.maximum((u - level) / 2, -1)
            best = level + q @ ((1 + change) * (u - level) - change**2)
        assert result.success
        assert abs(float(result.value) - (top + strength * best)) <= slack(losses)


@pytest.mark.parametrize("kind", PENALTIES)
def test_penalties_run_from_the_maximum_to_the_mean(kind):
    found = jd.robust_mean(np.tile([1.0, 2.0, 6.0], (2, 1)), kind([0, np.inf]), axis=1)
    np.testing.assert_allclose(found, [6, 3], atol=1e-14)


def test_kl_penalty_is_a_log_sum_exp(rng):
    losses = rng.normal(size=N)
    gradient = jax.grad(jd.robust_mean)(losses, jd.KLPenalty(0.3))
    np.testing.assert_allclose(gradient, special.softmax(losses / 0.3))


@both_precisions
@pytest.mark.parametrize(("own", "kind"), [(OwnKL, jd.KL), (OwnPearson, jd.PearsonChi2)])
def test_a_users_divergence_is_feasible_and_closes_the_duality_gap(own, kind, dtype, rng):
    for size in SIZES * 4:
        losses, weights = (x.astype(dtype) for x in awkward_sample(rng, N))
        result = jd.worst_case(losses, own(size), weights=weights)
        assert_worst_case(kind, size, losses, weights, result)


def test_a_users_divergence_with_a_pole(rng):
    class OwnBurg(jd.PhiDivergence):
        @staticmethod
        def phi(s):
            return -jnp.log(s)

    losses = rng.normal(size=N)
    for radius in (1e-3, 0.3, 3):
        expected = float(jd.robust_mean(losses, jd.Burg(radius)))
        assert jd.robust_mean(losses, OwnBurg(radius)) == pytest.approx(expected, abs=1e-9)


def defined_by(phi):
    return type("Own", (jd.PhiDivergence,), {"phi": phi})(0.1)


@pytest.mark.parametrize(
    ("call", "error", "text"),
    [
        (lambda: jd.Wasserstein(0.1, np.ones((2, 3))), ValueError, "cost.*square"),
        (lambda: jd.Wasserstein(0.1, -np.ones((2, 2))), ValueError, "cost"),
        (lambda: jd.robust_mean([1, 2], make(jd.Wasserstein, 1, 3)), ValueError, r"cost.*\(2, 2\)"),
        (lambda: jd.Spectral([0.6, 0.4]), ValueError, "spectrum.*not decrease"),
        (lambda: jd.Spectral([0.4, 0.4]), ValueError, "spectrum.*sum to 1"),
        (lambda: jd.Spectral([-1, 2]), ValueError, "spectrum.*negative"),
        (lambda: jd.robust_mean([1, 2, 3], jd.Spectral([0, 1])), ValueError, r"spectrum.*\(3,\)"),
        (lambda: jd.Spectral.extremile(3, 0.5), ValueError, "power"),
        (lambda: jd.KLPenalty(-1), ValueError, "strength"),
        (lambda: jd.KL.from_confidence(95, 10), ValueError, "confidence"),
        (lambda: defined_by(staticmethod(jnp.log)), ValueError, "phi.*second derivative"),
        (lambda: defined_by(staticmethod(jnp.square)), ValueError, "phi.*0 at 1"),
        (lambda: defined_by(staticmethod(lambda s: -np.log(s))), TypeError, "phi.*NumPy"),
        (lambda: defined_by(lambda self, s: s), TypeError, "staticmethod"),
    ],
)
def test_bad_input_is_named(call, error, text):
    with pytest.raises(error, match=text):
        jax.jit(call)()


def test_traced_tables_are_checked_and_batched():
    def status(spectrum, cost):
        sets = jd.Spectral(spectrum), jd.Wasserstein(0.1, cost)
        return [jd.worst_case(np.eye(2), ambiguity, axis=1).status for ambiguity in sets]

    found = jax.jit(status)(
        np.array([[0.4, 0.6], [0.6, 0.4]]), np.array([1, -1])[:, None, None] * (1 - np.eye(2))
    )
    np.testing.assert_array_equal(found, [[jd.Status.SUCCESS, jd.Status.INVALID_INPUT]] * 2)


@pytest.mark.parametrize("kind", [*SMOOTH, OwnKL])
def test_radii_from_confidence_cover_as_promised(kind, rng):
    """Of 2,000 trials at 90%, the share covered has a standard deviation of 0.7%."""
    trials = 2000 if kind is not OwnKL else 500
    draws = rng.gamma(4.0, size=(trials, 200))
    ball = kind.from_confidence(0.9, 200)
    upper, lower = jd.robust_mean(np.stack([draws, -draws]), ball, axis=2)
    assert np.mean((-lower <= 4) & (upper >= 4)) == pytest.approx(0.9, abs=1.1 / trials**0.5)


def test_a_radius_for_categories_holds_the_true_distribution(rng):
    truth = np.array([0.1, 0.2, 0.3, 0.4])
    radius = jd.KL.from_confidence(0.9, 500, degrees_of_freedom=3).radius
    assert radius == pytest.approx(stats.chi2.ppf(0.9, 3) / 1000, rel=1e-9)
    distances = special.rel_entr(truth, rng.multinomial(500, truth, 4000) / 500).sum(1)
    assert np.mean(distances <= radius) == pytest.approx(0.9, abs=0.015)


def test_the_pearson_penalty_puts_all_on_a_rare_huge_loss(rng):
    """Moving all the mass to an entry of nominal weight q costs strength·(1/q − 1)."""
    rows = 20_000
    losses = np.column_stack([rng.normal(0, 1e-6, (rows, 20)), np.ones(rows)]).astype(np.float32)
    weights = np.column_stack([np.ones((rows, 20)), 10 ** rng.uniform(-9, -5, rows)])
    expected = 1 - 1e-13 * 20 / weights[:, -1]
    for dtype, tolerance in ((np.float32, 1e-6), (np.float64, 1e-12)):
        found = jd.worst_case(
            losses.astype(dtype), jd.PearsonPenalty(1e-13), weights=weights, axis=1
        )
        assert found.success.all()
        np.testing.assert_allclose(found.value, expected, rtol=tolerance)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_long_spectrum_that_falls_gently_is_refused(dtype):
    rising = np.asarray(jd.Spectral.exponential(10_000, 1.0).spectrum, dtype)
    with pytest.raises(ValueError, match="not decrease"):
        jd.Spectral(rising[::-1])
    is_valid = jax.jit(lambda spectrum: jd.Spectral(spectrum).is_valid())
    assert is_valid(rising)
    assert not is_valid(rising[::-1])
