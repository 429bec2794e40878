import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdro as jd
from benchmarks.references.simplex import project_by_sorting
from tests.support.checks import assert_derivatives


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-6), (np.float32, 1e-4)])
def test_agrees_with_cvxpy(dtype, tolerance, rng):
    for share in (-1, 0.3, 0.6, 0.99, 1) * 4:
        x = (rng.normal(size=9) * rng.choice([0.01, 1, 10])).astype(dtype)
        normal = rng.integers(-4, 4, 9) if rng.random() < 0.5 else rng.normal(size=9).astype(dtype)
        offset = normal.max() - (1 - share) * np.ptp(normal)
        p = cp.Variable(9, nonneg=True)
        problem = cp.Problem(
            cp.Minimize(cp.sum_squares(p - x)), [sum(p) == 1, normal @ p >= offset]
        )
        problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13)
        found = jd.project_simplex_halfspace(x, normal, offset)
        assert found.dtype == dtype
        np.testing.assert_allclose(found, p.value, atol=tolerance)


@pytest.mark.parametrize(
    ("x", "normal", "offset", "expected"),
    [
        ([3e8, 1e8, 0], [0, 1, 0], 0.25, [0.75, 0.25, 0]),
        ([0.5, 0.5, -np.inf], [0, 1e20, 9e20], 0.75e20, [0.25, 0.75, 0]),
        ([0.5, 0.5, 0], [0, 1, -1e6], 0.75, [0.25, 0.75, 0]),
        ([0.1, 0.6, -0.3], [0, -0.01, -1], -0.002, [0.8, 0.2, 0]),
        ([0.5, 0.1, 0], [2, 2, 2], 2, np.array([19, 7, 4]) / 30),
    ],
)
def test_known_points_in_float32(x, normal, offset, expected):
    found = jd.project_simplex_halfspace(np.float32(x), normal, offset)
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("offset", [-1.0, 0.9])
def test_derivatives(offset):
    def loss(x, normal, offset):
        return jnp.sum(jnp.sin(jd.project_simplex_halfspace(x, normal, offset) * jnp.arange(1, 6)))

    x, normal = np.array([0.5, 0.3, 0.35, -1, 0.2]), np.array([0.1, 1.5, 0.4, 0, 1])
    assert_derivatives(loss, x, normal, offset)


def test_an_empty_set():
    with pytest.raises(ValueError, match="offset"):
        jd.project_simplex_halfspace([1, 0], [0, 1], 2)
    found = jax.jit(jd.project_simplex_halfspace)(jnp.ones((2, 2)), jnp.arange(2), jnp.arange(1, 3))
    np.testing.assert_allclose(found, [[0, 1], [np.nan, np.nan]], atol=1e-12)


def test_float32_resolves_a_spread_of_many_times_its_digits(rng):
    x = np.float32([1e20, 0]) * rng.uniform(1, 9, (200, 1)).astype(np.float32)
    offsets = rng.uniform(0.1, 0.9, 200).astype(np.float32)
    points = jd.project_simplex_halfspace(x, np.float32([0, 1]), offsets)
    np.testing.assert_allclose(points[:, 1], offsets, atol=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_inequality_reaches_an_entry_masked_with_the_least_float(dtype):
    limits = np.finfo(dtype)
    x = np.array([limits.max, limits.min, 0], dtype)
    point = jd.project_simplex_halfspace(x, [0.0, 1e-3, -1.0], 2.5e-4)
    np.testing.assert_allclose(point, [0.75, 0.25, 0], atol=1e-2 if dtype is np.float32 else 1e-6)


@pytest.mark.parametrize("spread", [1e-4, 1.0, 1e3])
def test_long_points_with_a_known_multiplier(spread, rng):
    for multiplier in (0.01, 0.5, 30):
        x, normal = rng.normal(size=(2, 1003))
        expected = project_by_sorting(spread * (x + multiplier * normal))
        found = jd.project_simplex_halfspace(spread * x, normal, normal @ expected)
        np.testing.assert_allclose(found, expected, atol=1e-10)
