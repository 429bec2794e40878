import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdro as jd
from tests.support.checks import assert_derivatives


def waves(x, xi):
    return jnp.sin(x[:4].reshape(2, 2) @ xi + x[4:6]).sum() + x[6:] @ xi


def wave_curvature(x):
    return jnp.sum(x[:4] ** 2)


@pytest.mark.parametrize("kind", ["ellipsoid", "box"])
def test_the_bounds_are_ordered_on_nonconcave_functions(kind, rng):
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 81)] * 2), -1).reshape(-1, 2)
    if kind == "ellipsoid":
        uncertainty, points = jd.Ellipsoid([1, 0], 0.5, shape=[1, 4]), grid[(grid**2).sum(1) <= 1]
    else:
        uncertainty, points = jd.Box([0.5, -1], [1.5, 1]), grid
    x = rng.normal(size=(30, 8))
    true = jax.vmap(lambda x: jax.vmap(waves, (None, 0))(x, points * [0.5, 1] + [1, 0]).max())(x)
    concave, linear = (
        jax.vmap(bound(waves, uncertainty, curvature=wave_curvature))(x)
        for bound in (jd.concave_bound, jd.linear_bound)
    )
    assert np.all(true <= concave + 1e-12)
    assert np.all(concave <= linear + 1e-9)
    assert np.median(linear - concave) > 0.05


def test_on_quadratics_it_is_the_trust_region_value_or_nan_if_the_curvature_is_short(rng):
    @jax.jit
    def bound(matrix, slope, curvature):
        return jd.concave_bound(
            lambda x, xi: xi @ matrix @ xi / 2 + x @ xi,
            jd.Ellipsoid(np.zeros(3), 0.7),
            curvature=curvature,
        )(slope)

    for scale in (0, 0.01, 1, 100):
        matrix, slope = rng.normal(size=(3, 3)), scale * rng.normal(size=3)
        matrix += matrix.T + np.eye(3)
        top = np.linalg.eigvalsh(matrix)[-1]
        expected = -jd.trust_region(-matrix, -slope, 0.7).value
        assert float(bound(matrix, slope, top)) == pytest.approx(float(expected), rel=1e-8)
        assert np.isnan(bound(matrix, slope, 0.9 * top))


@pytest.mark.parametrize(("bound", "order"), [(jd.linear_bound, 2), (jd.concave_bound, 1)])
def test_derivatives(bound, order, rng):
    def total(x, radius):
        return bound(waves, jd.Ellipsoid([1, 0], radius), curvature=wave_curvature)(x)

    assert_derivatives(total, rng.normal(size=8), 0.5, order=order, step=1e-4, tolerance=1e-5)


def test_the_estimate_approaches_the_curvature_from_below_and_says_what_it_is():
    def functions(x, xi):
        return jnp.array([x * xi[0] ** 3, -xi @ xi])

    found = jd.estimate_curvature(functions, 2.0, jd.Ellipsoid([0, 0], 1), key=jax.random.key(0))
    assert 11.5 < found.estimate[0] <= 12
    assert found.estimate[1] == -2
    assert "not a proof" in repr(found)


@pytest.mark.parametrize(
    ("call", "error", "text"),
    [
        (lambda: jd.Box([0, 2], 1), ValueError, "lower"),
        (lambda: jd.linear_bound(jnp.dot, jd.Box(0, np.inf), curvature=0), ValueError, "upper"),
        (lambda: jd.ConvexSet(lambda xi: xi - 1, 2.0), ValueError, "interior_point"),
        (lambda: jd.linear_bound(jnp.add, jd.Finite([1]), curvature=1), TypeError, "Ellipsoid"),
        (
            lambda: jd.linear_bound(jnp.add, jd.Box(0, 1), curvature=[1, 2])(0.0),
            ValueError,
            "curvature",
        ),
    ],
)
def test_bad_input_is_named(call, error, text):
    with pytest.raises(error, match=text):
        call()


def test_the_linear_bound_on_a_region_whose_nominal_point_is_off_centre():
    """On [0, 1], xi² plus twice the bump xi·(1 − xi)/2 is xi itself, from any nominal point."""
    interval = jd.ConvexSet(lambda xi: xi * (xi - 1), 0.2)
    bound = jd.linear_bound(lambda x, xi: x * xi**2, interval, curvature=2.0)
    assert float(bound(1.0)) == pytest.approx(1, abs=1e-5)
