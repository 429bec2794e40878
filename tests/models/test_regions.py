"""Worst cases and bounds over the regions that have no second-order model, and over flat sets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxdro as jd
from tests.support.regions import KINDS, draw_region


@pytest.mark.parametrize("kind", ["box", "budget", "flat ellipsoid", "flat polyhedron", "norms"])
def test_robustify_is_exact_on_affine_functions_and_smooths_from_above(kind, rng):
    case, matrix, x = draw_region(rng, kind), rng.normal(size=(2, 4)), rng.normal(size=4)

    def f(x, xi):
        return (matrix * x) @ xi + x @ x

    exact, smooth = (jd.robustify(f, case.region(), smoothing=t) for t in (None, 1e-2))
    expected = np.array([case.support(row * x) for row in matrix]) + x @ x
    np.testing.assert_allclose(exact(x), expected, atol=1e-6)
    assert np.all((smooth(x) >= expected - 1e-7) & (smooth(x) <= expected + 1e-2 + 1e-7))


@pytest.mark.parametrize("kind", ["budget", "flat ellipsoid", "flat polyhedron", "box & ellipsoid"])
def test_the_bounds_lie_above_the_function_and_are_exact_if_it_is_affine(kind, rng):
    case, slope = draw_region(rng, kind, 3), rng.normal(size=3)
    region = case.region()

    def f(x, xi):
        return jnp.array([slope @ xi, slope @ xi + x * jnp.sin(xi).sum()])

    concave, linear = (
        bound(f, region, curvature=[0, 1])(1.0) for bound in (jd.concave_bound, jd.linear_bound)
    )
    np.testing.assert_allclose([concave[0], linear[0]], case.support(slope), atol=1e-6)
    corners = np.array([case.farthest(rng.normal(size=3)) for _ in range(20)])
    points = np.vstack([corners, rng.dirichlet(np.full(20, 0.1), 200) @ corners])
    assert jax.vmap(f, (None, 0))(1.0, points)[:, 1].max() <= concave[1] + 1e-7 <= linear[1] + 1e-6


def test_a_singular_shape_is_the_same_set_in_fewer_dimensions(rng):
    factor, hessian = rng.normal(size=(4, 2)), rng.normal(size=(4, 4))

    def f(x, xi):
        return x * xi @ hessian @ xi + xi.sum()

    reduced = jd.robustify(lambda x, u: f(x, factor @ u), jd.Ellipsoid(np.zeros(2), 0.7))(1.0)
    shape = factor @ factor.T
    moments = jd.Moments(np.zeros(4), mean_radius=0.7, cov_upper=0, shape=shape)
    for flat in (jd.Ellipsoid(np.zeros(4), 0.7, shape=shape), moments):
        assert float(jd.robustify(f, flat)(1.0)) == pytest.approx(float(reduced), rel=1e-9)


def test_a_layer_learns_a_budget():
    loss = jd.nn.InputRobustLoss(jnp.dot, jd.Budget([0, 0], 1, 1.5), learn="budget")
    value, gradient = jax.value_and_grad(lambda w: loss(w, jnp.zeros(2)))(jnp.array([3.0, -1.0]))
    np.testing.assert_allclose([value, *gradient], [3.5, 1, -0.5])


@pytest.mark.parametrize("kind", KINDS)
def test_a_region_contains_its_farthest_points_and_nothing_beyond(kind, rng):
    case, direction = draw_region(rng, kind), rng.normal(size=4)
    points = case.farthest(direction) + np.outer([0, 1e-3], direction)
    contains = jax.vmap(lambda xi, region: region.contains(xi, 1e-5), (0, None))
    assert jax.jit(contains)(points, case.region()).tolist() == [True, False]


def test_a_budget_below_1_is_smoothed_as_that_share_of_one_deviation():
    smooth = jd.robustify(jnp.dot, jd.Budget(0.0, [1.0, 2.0], 0.25), smoothing=1e-3)
    assert 0 <= smooth(np.array([3.0, -2.0])) - 0.25 * 4 <= 1e-3


@pytest.mark.parametrize("size", [1, 3])
def test_the_samples_inside_a_box_are_uniform(size):
    points = jd.Box(-1, np.ones(size)).chart().sample(jax.random.key(0), 4000)
    np.testing.assert_array_equal(np.abs(points[::2]), 1)
    for entries in points[1::2].T:
        assert stats.kstest(entries, stats.uniform(-1, 2).cdf).pvalue > 0.01
