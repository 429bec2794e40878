import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdro as jd
from tests.support.reweighting import (
    EVERY_KIND,
    KINDS,
    PENALTIES,
    assert_worst_case,
    awkward_sample,
    cvxpy_value,
    dual_bound,
    make,
)

every_set = pytest.mark.parametrize("kind", KINDS)
# Long enough for the fused path, and no multiple of its fold.
N = 67


@every_set
def test_agrees_with_cvxpy(kind, rng):
    for size in (0.01, 0.3, 1.5):
        smooth, tied = rng.normal(size=N), rng.integers(0, 4, N).astype(float)
        zeros = rng.random(N) * (tied < 3)
        for losses, weights in ((smooth, rng.random(N) + 0.1), (tied, np.ones(N)), (tied, zeros)):
            expected = cvxpy_value(kind, size, losses, weights / weights.sum())
            value = jd.robust_mean(losses, make(kind, size), weights=weights)
            assert value == pytest.approx(expected, abs=2e-4 if kind is jd.NeymanChi2 else 2e-6)


@every_set
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_is_feasible_and_closes_the_duality_gap(kind, dtype, rng):
    for size in [0, 1e-14, 1e-10, 1e-6, 1e-3, 0.03, 0.3, 1, 1.99, 5, 50, 1e6] * 5:
        losses, weights = (x.astype(dtype) for x in awkward_sample(rng, N))
        result = jd.worst_case(losses, make(kind, size), weights=weights)
        assert_worst_case(kind, size, losses, weights, result)


@every_set
@given(
    seed=st.integers(0, 2**31),
    size=st.floats(1e-8, 3),
    shift=st.floats(-1e3, 1e3),
    scale=st.floats(1e-3, 1e3),
)
def test_invariances_and_monotonicity(kind, seed, size, shift, scale):
    rng = np.random.default_rng(seed)
    losses, weights, order = np.round(rng.normal(size=N), 1), rng.random(N), rng.permutation(N)

    def solve(losses, weights=weights, size=size):
        return jd.worst_case(losses, make(kind, size), weights=weights)

    base = solve(losses)
    assert solve(losses + shift).value == pytest.approx(float(base.value) + shift, abs=1e-9)
    assert solve(losses * scale).value == pytest.approx(float(base.value) * scale, abs=1e-9 * scale)
    permuted = solve(losses[order], weights[order] * scale)
    np.testing.assert_allclose(permuted.probs, base.probs[order], atol=1e-9)
    mean = np.average(losses, weights=weights)
    assert mean <= base.value <= solve(losses, size=1.5 * size).value + 1e-12


@pytest.mark.parametrize("kind", EVERY_KIND)
def test_degenerate_samples_give_the_weighted_mean(kind, rng):
    weights = rng.random(N)
    q = weights / weights.sum()
    for losses, size in ((rng.normal(size=N), 0.0), (np.full(N, -2.5), 0.3), (np.zeros(N), 1e-3)):
        result = jd.worst_case(losses, make(kind, size, N), weights=weights)
        assert result.value == pytest.approx(q @ losses, abs=1e-14)
        np.testing.assert_allclose(result.probs, q, atol=1e-15)
    single = jd.worst_case([7.0], make(kind, 0.3, 1))
    assert (single.value, single.probs[0]) == (7, 1)


@pytest.mark.parametrize("kind", [kind for kind in EVERY_KIND if kind not in PENALTIES])
def test_the_ends_of_float32(kind):
    unit = np.linspace(-1, 1, N, dtype=np.float32)
    weights = np.linspace(1, 2, N, dtype=np.float32)
    expected = jd.worst_case(unit, make(kind, 0.05, N), weights=weights).probs
    for scale, weight_scale in ((3e38, 1e30), (1e-34, 1e-30)):
        found = jd.worst_case(unit * scale, make(kind, 0.05, N), weights=weights * weight_scale)
        np.testing.assert_allclose(found.probs, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("losses", "ambiguity", "weights", "expected"),
    [
        ([1, 3, 100], jd.KL(10), [0.5, 0.5, 0], 3),
        ([1, 3, 1e300], jd.KL(0.0), [0.5, 0.5, 0], 2),
        ([0, 1], jd.PearsonChi2(1), [0.9, 0.1], 0.4),
        ([1, 2, 3, 10], jd.CVaR(tail=0.1), None, 10),
        ([1, 2, 3, 10], jd.CVaR(tail=0.3), None, 53 / 6),
        ([1, 2, 3, 10], jd.CVaR(tail=0.5, mean_weight=0.25), None, 0.25 * 4 + 0.75 * 6.5),
        ([0, 1], jd.Burg(np.log(2)), [1, 0], 0.5),
        ([0, 1], jd.NeymanChi2(np.inf), None, 1),
    ],
)
def test_closed_forms(losses, ambiguity, weights, expected):
    assert jd.robust_mean(losses, ambiguity, weights=weights) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("radius", [np.log(100), np.log(3)])
def test_negative_losses_saturate(radius):
    result = jd.worst_case([-0.03, -0.02, -0.01], jd.KL(radius))
    assert result.value == -0.01
    np.testing.assert_array_equal(result.probs, [0, 0, 1])


def test_an_outlier_does_not_blur_the_tail():
    losses = jnp.array([1e30, 0.2, 0.1, 0.4, 0.3, -1e30], jnp.float32)
    probs = jd.worst_case(losses, jd.CVaR(tail=0.5)).probs
    np.testing.assert_allclose(probs, np.array([1, 0, 0, 1, 1, 0]) / 3, atol=1e-6)


@pytest.mark.parametrize("kind", [jd.KL, jd.PearsonChi2])
def test_float32_succeeds_when_a_rare_loss_towers_over_the_rest(kind, rng):
    losses = np.float32(np.append(rng.normal(size=N - 1), 1e5))
    for rarity in (1e-3, 1e-6, 1e-9):
        weights = np.float32(np.append(np.ones(N - 1), rarity))
        for radius in (1e-7, 1e-4, 0.1, 10):
            result = jd.worst_case(losses, kind(radius), weights=weights)
            expected = float(
                dual_bound(kind, radius, losses, np.float64(weights) / weights.sum(dtype=float))
            )
            assert result.success
            assert abs(float(result.value) - expected) <= 1e-5 * np.ptp(losses)


def test_l1_drains_entries_to_exactly_zero(rng):
    losses, weights = rng.normal(size=(2000, 5)), rng.random((2000, 5))
    assert jd.worst_case(losses, jd.L1(1.5), weights=weights, axis=1).probs.min() == 0


def test_neyman_leaves_every_entry_some_mass_at_a_huge_radius():
    result = jd.worst_case(np.float32([0, 1]), jd.NeymanChi2(1e37), weights=np.float32([1e-3, 1]))
    assert result.success
    assert result.probs[0] > 0


def test_pearson_under_one_huge_loss_in_float32(rng):
    losses, radii = rng.standard_t(3, (100, 4096)) ** 2, 10 ** rng.uniform(-2, 3.7, 100)
    losses[:, 0] = 10 ** rng.uniform(2, 9, 100)
    single, double = (
        jd.robust_mean(losses.astype(dtype), jd.PearsonChi2(radii), axis=1)
        for dtype in (np.float32, np.float64)
    )
    np.testing.assert_allclose(single, double, 1e-5, equal_nan=False)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_values_at_the_ends_of_the_floats(dtype):
    limits, pattern = np.finfo(dtype), np.resize(np.array([1, -1], dtype), 1000)
    for size in (limits.max, 100 * limits.tiny):
        for radius, expected in ((0.25, 0.5), (2.0, 1)):
            value = jd.robust_mean(size * pattern, jd.PearsonChi2(radius))
            assert float(value) / float(size) == pytest.approx(expected, rel=1e-5)
