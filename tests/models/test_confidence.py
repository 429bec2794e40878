import jax
import numpy as np
import pytest
from scipy import stats

import jaxdro as jd
from jaxdro._core.versions import enable_x64

MEAN = np.array([5.0, -1.0, 0.0])
ROOT = np.array([[2.0, 0.0, 0.0], [1.0, 0.1, 0.0], [-30.0, 5.0, 10.0]])


def covered(sets, mean, cov):
    """For each of a batch of sets, whether it holds the mean, and whether the covariance."""
    sets = jax.tree.map(np.asarray, sets)
    offset = (sets.mean - mean)[..., None]
    distance = np.sqrt(offset.mT @ np.linalg.solve(sets.shape, offset)).ravel()
    slack = np.linalg.eigvalsh([sets.cov_upper - cov, cov - sets.cov_lower])
    return distance <= sets.mean_radius, slack.min((0, 2)) >= 0


from_each = jax.jit(jax.vmap(jd.Moments.from_samples, (0, None)))


@pytest.mark.parametrize(
    ("size", "count", "confidence"), [(1, 30, 0.95), (3, 300, 0.5), (3, 300, 0.95)]
)
def test_the_set_holds_the_true_moments_as_often_as_stated(size, count, confidence, rng):
    mean, root = MEAN[:size], ROOT[:size, :size]
    samples = mean + rng.normal(size=(2000, count, size)) @ root.T
    sets = from_each(samples, confidence)
    has_mean, has_cov = covered(sets, mean, root @ root.T)
    print(f"Coverage {np.mean(has_mean & has_cov):.4f}, of the covariance {has_cov.mean():.4f}")
    assert np.mean(has_mean & has_cov) >= confidence
    if count >= 100:  # A needlessly large set would never miss.
        assert not has_mean.all()


def test_heavy_tails_are_outside_the_guarantee(rng):
    """The manual's warning: Student's t with 3 degrees, whose variance is 3."""
    sets = from_each(rng.standard_t(3, size=(2000, 300, 3)), 0.95)
    coverage = np.all(covered(sets, 0, 3 * np.eye(3)), 0).mean()
    print(f"Coverage {coverage:.4f} with heavy tails")
    assert coverage < 0.95


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-4), (np.float64, 1e-9)])
def test_the_bounds_match_their_formulas_far_from_the_origin(dtype, tolerance, rng):
    samples = (1e4 + rng.normal(size=(100, 3)) @ ROOT.T).astype(dtype)
    cov, each = np.cov(samples.T, dtype=float), np.sqrt(0.9)
    spread = (np.sqrt(3) + np.sqrt(-2 * np.log((1 - each) / 2))) / np.sqrt(99)
    radius = np.sqrt(stats.chi2.ppf(each, 3) / 100) / (1 - spread)
    bounds = [cov / (1 - spread) ** 2, cov / (1 + spread) ** 2]
    expected = [samples.mean(0, float), radius, *bounds, cov]
    with enable_x64(dtype is np.float64):
        for build in (jd.Moments.from_samples, jax.jit(jd.Moments.from_samples)):
            for found, wanted in zip(jax.tree.leaves(build(samples, 0.9)), expected, strict=True):
                assert found.dtype == dtype
                np.testing.assert_allclose(found, wanted, rtol=tolerance)


def test_samples_of_a_number_give_a_set_that_robustify_takes(rng):
    errors = jd.Moments.from_samples(rng.normal(size=50))
    reach = abs(errors.mean) + errors.mean_radius * np.sqrt(errors.shape.item())
    worst = jd.robustify(lambda x, xi: (x + xi) ** 2, errors)(0.0)
    np.testing.assert_allclose(worst, reach**2 + errors.cov_upper.item())


def test_the_count_that_a_refusal_asks_for_is_enough(rng):
    samples = rng.normal(size=(21, 2)) * [1e-9, 1e9]
    with pytest.raises(ValueError, match=r"`samples` has 20 rows.*at least 21"):
        jd.Moments.from_samples(samples[:20])
    assert jd.Moments.from_samples(samples).is_valid()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("mix", [[0.0, 0.0], [0.3, 0.7]])
def test_a_singular_covariance_is_refused_or_if_traced_is_invalid(mix, dtype, rng):
    columns = rng.normal(size=(100, 2))
    samples = np.column_stack([columns, 0.1 + columns @ mix]).astype(dtype)
    with pytest.raises(ValueError, match="`samples` has a covariance that is singular"):
        jd.Moments.from_samples(samples)
    assert np.isnan(jax.jit(jd.Moments.from_samples)(samples).mean_radius)


@pytest.mark.parametrize(
    ("samples", "confidence", "message"),
    [
        (np.ones((40, 2, 2)), 0.95, "`samples` has shape"),
        (np.ones((40, 0)), 0.95, "`samples` has shape"),
        ([], 0.95, "`samples` has 0 rows"),
        ([np.nan] * 40, 0.95, "`samples` must be finite"),
        (np.arange(40), 95, "`confidence` must be in"),
        (np.arange(40), [0.9, 0.95], "`confidence` has shape"),
        (np.arange(99), 1 - 1e-9, "`confidence` .* too near 1"),
    ],
)
def test_bad_input_is_named(samples, confidence, message, default_precision):
    with pytest.raises(ValueError, match=message):
        jd.Moments.from_samples(samples, confidence)
