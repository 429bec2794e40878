import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdro as jd
from benchmarks.references.simplex import project_by_sorting
from tests.support.checks import assert_derivatives

N = 67


def bisection(x, lower, upper, total):
    x = np.asarray(x, np.longdouble)
    low, high = x.min() - 1e3, x.max() + 1e3
    for _ in range(200):
        middle = (low + high) / 2
        above = np.clip(x - middle, lower, upper).sum() > total
        low, high = (middle, high) if above else (low, middle)
    return np.clip(x - low, lower, upper).astype(float)


def test_agrees_with_cvxpy(rng):
    x, lower, upper = rng.normal(size=N), -0.1 * rng.random(N), 0.2 * rng.random(N)
    p = cp.Variable(N)
    cp.Problem(cp.Minimize(cp.sum_squares(p - x)), [cp.sum(p) == 2, p >= lower, p <= upper]).solve()
    found = jd.project_simplex(x, lower=lower, upper=upper, total=2)
    np.testing.assert_allclose(found, p.value, atol=1e-6)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 1e-5)])
def test_scales_ties_and_infinite_bounds(dtype, tolerance, rng):
    project = jax.jit(lambda x, low, up: jd.project_simplex(x, lower=low, upper=up))
    for _ in range(150):
        x = np.round(rng.normal(size=N), rng.choice([0, 8])) * 10.0 ** rng.integers(-6, 7)
        x[0] += rng.choice([0, 1e7])
        x = (x + rng.choice([0, 1e4, -1e7])).astype(dtype)
        lower = rng.choice([0, 0.01, -0.1], N) * rng.integers(2)
        upper = np.full(N, rng.choice([np.inf, 0.25, 0.02, 1 / N]))
        if x.max() < 10 and x.min() > -10 and rng.random() < 0.5:
            lower[::5] = -np.inf
        expected = bisection(x, lower, upper, 1)
        atol = tolerance * np.abs(expected).max()
        np.testing.assert_allclose(project(x, lower, upper), expected, atol=atol)


@pytest.mark.parametrize(
    ("x", "expected"),
    [
        (jnp.float32(np.array([3e8, 3e8, 1e8])), [0.5, 0.5, 0]),
        (jnp.float32(np.array([3e38, 3e38, -3e38])), [0.5, 0.5, 0]),
        (jnp.array([-512, -516, -520], jnp.bfloat16), [1, 0, 0]),
        (jnp.array([0.5, 0.1, -np.inf]), [0.7, 0.3, 0]),
    ],
)
def test_known_points(x, expected):
    found = jd.project_simplex(x)
    assert found.dtype == x.dtype
    np.testing.assert_allclose(found.astype(float), expected, atol=1e-15)
    assert np.isfinite(jax.jacrev(jd.project_simplex)(x).astype(float)).all()


def test_axis_and_batched_totals(rng):
    x, upper, total = rng.normal(size=(4, 4)), 1 + rng.random(4), np.array([0, 1, 2, 3])
    found = jd.project_simplex(x, upper=upper, total=total, axis=0)
    for column in range(4):
        expected = bisection(x[:, column], 0, upper, total[column])
        np.testing.assert_allclose(found[:, column], expected, atol=1e-12)


def test_derivatives():
    def loss(x, lower, upper, total):
        p = jd.project_simplex(x, lower=lower, upper=upper, total=total)
        return jnp.sum(jnp.sin(p * jnp.arange(1, 6)))

    assert_derivatives(loss, np.array([2, 0.3, 0.35, -1, 0.2]), 0.05, np.full(5, 0.5), 1.2)


def test_at_a_vertex_the_sum_still_follows_the_total():
    def mass(total):
        return jd.project_simplex([5.0, 3.0, 0.0], upper=0.5, total=total).sum()

    assert jax.grad(mass)(1.0) == 1


@pytest.mark.parametrize(
    ("bounds", "text"),
    [
        ({"lower": 0.3, "upper": 0.2}, "lower"),
        ({"lower": 0.6}, "lower"),
        ({"upper": [0.3, 0.3]}, "upper"),
        ({"total": -1.0}, "total"),
        ({"upper": np.nan}, "upper"),
    ],
)
def test_impossible_bounds(bounds, text):
    with pytest.raises(ValueError, match=text):
        jd.project_simplex([1.0, 2.0], **bounds)
    traced = jax.jit(lambda bounds: jd.project_simplex([1.0, 2.0], **bounds))(bounds)
    assert np.isnan(traced).all()


def test_bad_members_fail_alone():
    x = jnp.array([[0.5, 0.1], [np.nan, 0], [np.inf, 0], [-np.inf, -np.inf]])
    found = jd.project_simplex(x)
    np.testing.assert_allclose(found[0], [0.7, 0.3])
    assert np.isnan(found[1:]).all()
    gradient = jax.grad(lambda shift: jd.project_simplex(x + shift)[0, 0])(jnp.zeros(2))
    np.testing.assert_allclose(gradient, [0.5, -0.5])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rows_of_the_least_and_the_greatest_float(dtype):
    rows = np.finfo(dtype).max * np.array([[-1, -1, -1], [1, 1, 1], [1, -1, 0]], dtype)
    np.testing.assert_allclose(jd.project_simplex(rows), [[1 / 3] * 3] * 2 + [[1, 0, 0]], 1e-5)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 1e-5)])
def test_a_large_batch_is_sifted_and_its_stragglers_are_finished(dtype, tolerance, rng):
    x = rng.normal(size=(1000, 135)) * rng.choice([1e-3, 0.3, 1, 100], (1000, 1))
    x[:50], x[50:60, 3:], x[60:70, ::8] = np.round(x[:50]), -np.inf, 500
    x[-2, 17], x[-1, 40] = np.nan, np.inf
    x, totals = x.astype(dtype), rng.uniform(0.5, 2, 1000).astype(dtype)
    found = jd.project_simplex(x, lower=1e-3, total=totals)
    free = (totals - 135e-3)[:-2, None]
    expected = 1e-3 + free * project_by_sorting(x[:-2].astype(float) / free.astype(float))
    np.testing.assert_allclose(found[:-2], expected, atol=10 * tolerance)
    assert np.isnan(found[-2:]).all()
