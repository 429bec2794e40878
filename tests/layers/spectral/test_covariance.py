import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdro as jd
from jaxdro._layers.spectral.covariance import solve_covariance
from jaxdro._layers.spectral.trust_region import solve_trust_region
from jaxdro._numerics.spectral import decompose
from tests.support.spectral import derivative_checker, quick_jit, with_spectrum

SIZE = 3
CURVATURES = {
    "indefinite": [-2, 1, 3],
    "repeated": [-1, 2, 2],
    "close": [0.1, 0.1 + 1e-9, 0.2],
    "singular": [0, 0, 1],
    "zero": [0, 0, 0],
    "identity": [1, 1, 1],
}
SPREADS = {"full": [1, 2, 3], "identity": [1, 1, 1], "singular": [0, 1, 2], "zero": [0, 0, 0]}
every_problem = pytest.mark.parametrize(
    ("kind", "spread"), [(kind, spread) for kind in CURVATURES for spread in SPREADS]
)


def problem(rng, kind="indefinite", spread="full"):
    lower = with_spectrum(rng, [0.5, 1, 2])
    return with_spectrum(rng, CURVATURES[kind]), lower, lower + with_spectrum(rng, SPREADS[spread])


def least_eigenvalue(matrix):
    return np.linalg.eigvalsh(np.asarray(matrix, float))[0]


@pytest.mark.parametrize("kind", CURVATURES)
def test_value_matches_cvxpy(rng, kind):
    curvature, lower, upper = problem(rng, kind)
    cov = cp.Variable((SIZE, SIZE), symmetric=True)
    sdp = cp.Problem(cp.Maximize(cp.trace(curvature @ cov) / 2), [cov >> lower, cov << upper])
    result = jd.worst_case_covariance(curvature, lower, upper)
    assert result.value == pytest.approx(sdp.solve(cp.CLARABEL), abs=1e-6)


@quick_jit
@functools.partial(jax.grad, argnums=(0, 1, 2), has_aux=True)
def _slopes(curvature, lower, upper):
    result = jd.worst_case_covariance(curvature, lower, upper)
    return result.value, result


@every_problem
def test_the_gradients_in_the_bounds_are_an_optimal_dual_solution(rng, kind, spread):
    for dtype, tolerance in [(np.float64, 1e-11), (np.float32, 1e-4)]:
        for height, width in [(1, 1), (1e6, 1e6), (1e-6, 1e-6), (1e-6, 1e6)]:
            curvature, lower, upper = problem(rng, kind, spread)
            scaled = curvature * height, lower * width, upper * width
            slopes, result = _slopes(*(a.astype(dtype) for a in scaled))
            assert result.success
            assert result.cov.dtype == dtype
            cov, value = result.cov / width, result.value / (height * width)
            below, above = -slopes[1] / height, slopes[2] / height
            for matrix in (cov - lower, upper - cov, below, above):
                assert least_eigenvalue(matrix) >= -tolerance
            np.testing.assert_allclose(slopes[0], result.cov / 2)
            np.testing.assert_allclose(above - below, curvature / 2, atol=tolerance)
            for objective in (curvature * cov / 2, above * upper - below * lower):
                assert np.sum(objective) == pytest.approx(float(value), abs=tolerance)


@every_problem
def test_smoothing_keeps_the_papers_bound(rng, kind, spread):
    curvature, lower, upper = problem(rng, kind, spread)
    exact = jd.worst_case_covariance(curvature, lower, upper).value
    for tau in (10.0, 1e-2, 1e-10):
        result = jd.worst_case_covariance(curvature, lower, upper, smoothing=tau)
        assert result.success
        assert -1e-13 <= result.value - exact <= tau * SIZE * np.log(2) / 2 + 1e-13
        assert min(map(least_eigenvalue, (result.cov - lower, upper - result.cov))) >= -1e-13


def test_directions_that_do_not_matter_lie_midway(rng):
    curvature = with_spectrum(rng, [0, 0, 1])
    result = jd.worst_case_covariance(curvature, np.eye(SIZE), 3 * np.eye(SIZE))
    np.testing.assert_allclose(result.cov, 2 * np.eye(SIZE) + curvature, atol=1e-14)


def test_scalars_diagonals_and_asymmetric_input(rng):
    curvature, diagonal = rng.normal(size=(SIZE, SIZE)), np.array([0.5, 2.0, 3.0])
    full = (curvature + curvature.T) / 2, 0.5 * np.eye(SIZE), np.diag(diagonal)
    expected_slopes, expected = _slopes(*full)
    slopes, result = _slopes(curvature, 0.5, diagonal)
    np.testing.assert_allclose(result.cov, expected.cov, atol=1e-14)
    assert slopes[1] == pytest.approx(float(np.trace(expected_slopes[1])))
    np.testing.assert_allclose(slopes[2], np.diag(expected_slopes[2]), atol=1e-14)


def test_diagonal_bounds_cost_one_eigh():
    program = jax.make_jaxpr(
        jax.grad(lambda c: jd.worst_case_covariance(c, 0.5, [1.0, 2.0, 3.0]).value)
    )(np.eye(SIZE))
    assert str(program).count("= eigh[") == 1


def _outputs(curvature, lower, upper, tau=None):
    smoothing = None if tau is None else jd.Smoothing(tau, 1.0, 1.0)
    result = jd.worst_case_covariance(curvature, lower, upper, smoothing=smoothing)
    return jnp.array([result.value, jnp.sum(jnp.sin(result.cov + jnp.arange(SIZE)))])


@functools.cache
def _checker(smoothed):
    return derivative_checker(_outputs, *[np.eye(SIZE)] * 3, *[1.0] * smoothed)


@pytest.mark.parametrize("kind", ["indefinite", "repeated", "identity"])
@pytest.mark.parametrize("spread", ["full", "identity"])
def test_exact_derivatives(rng, kind, spread):
    _checker(False)(*problem(rng, kind, spread))


@every_problem
def test_smoothed_derivatives(rng, kind, spread):
    curvature, lower, upper = problem(rng, kind, spread)
    if min(SPREADS[spread]) > 0:
        _checker(True)(curvature, lower, upper, 0.4)
        return
    # Central differences would cross the bounds: extrapolate from inside instead.
    nearby = [
        _checker(True)(curvature, lower, upper + room * np.eye(SIZE), 0.4, step=step)
        for room, step in [(0, 0), (2e-6, 1e-6), (4e-6, 0)]
    ]
    for found, near, far in zip(*nearby, strict=True):
        np.testing.assert_allclose(found, 2 * near - far, rtol=1e-6, atol=1e-6, equal_nan=False)


def test_tiny_smoothing_has_the_exact_derivatives_away_from_the_kink(rng):
    data = problem(rng, "repeated", "identity")
    _, slopes, hessians = _checker(True)(*data, 1e-10, step=0)
    _, expected_slopes, expected_hessians = _checker(False)(*data, step=0)
    np.testing.assert_allclose(slopes, np.pad(expected_slopes, [(0, 0), (0, 1)]), atol=1e-12)
    padded = np.pad(expected_hessians, [(0, 0), (0, 1), (0, 1)])
    np.testing.assert_allclose(hessians, padded, atol=1e-12)


def test_tiny_smoothing_at_the_kink_in_float32():
    def value(x):
        return jd.worst_case_covariance(jnp.diag(x[:2]), 0.0, 1.0, smoothing=x[2]).value

    hessian = quick_jit(jax.hessian(value))(np.float32([0, 1, 1e-10]))
    np.testing.assert_allclose(hessian, np.diag([1e10 / 8, 0, 0]), rtol=1e-6)


def test_reverse_mode_is_exact_to_second_order_and_refuses_the_third(rng):
    curvature, lower, upper = problem(rng, "repeated", "identity")
    along = with_spectrum(rng, [1, -1, 2])

    def wave(t):
        return _outputs(curvature + t * along, lower, upper, 0.4)[1]

    hessian = _checker(True)(curvature, lower, upper, 0.4, step=0)[2][1, :9, :9]
    second = jax.grad(jax.grad(wave))
    assert quick_jit(second)(0.0) == pytest.approx(
        float(along.ravel() @ hessian @ along.ravel()), rel=1e-10
    )
    with pytest.raises(NotImplementedError, match="two derivatives"):
        jax.eval_shape(jax.grad(second), 0.0)


def test_a_bad_member_fails_alone(rng):
    curvature, lower, upper = problem(rng)
    curvatures = np.stack([curvature, curvature, curvature, curvature * np.nan])
    uppers = np.stack([upper, lower / 2, upper * np.inf, upper])

    def total(shared, curvatures, uppers):
        result = jd.worst_case_covariance(curvatures, shared, uppers)
        return jnp.sum(jnp.where(result.success, result.value + result.cov[:, 0, 1], 0)), result

    run = quick_jit(jax.grad(total, (0, 1, 2), has_aux=True))
    slopes, result = run(lower, curvatures, uppers)
    failures = [jd.Status.INVALID_INPUT, jd.Status.NONFINITE, jd.Status.NONFINITE]
    assert list(result.status) == [jd.Status.SUCCESS, *failures]
    assert np.all(np.isnan(result.cov[1:]))
    assert not np.any(slopes[1][1:])
    assert not np.any(slopes[2][1:])
    clean, _ = run(lower, np.stack([curvature] * 4), np.stack([upper] * 4))
    np.testing.assert_allclose(slopes[0], clean[0] / 4, equal_nan=False)


def test_one_decomposition_serves_both_layers(rng):
    curvature, gradient = with_spectrum(rng, [-1, 2, 2]), rng.normal(size=SIZE)
    smoothing, one = jd.Smoothing(0.1, 0.01, 0.1), jnp.float64(1)

    @quick_jit
    def shared(curvature):
        spectrum = decompose(curvature)
        shift = solve_trust_region(
            -curvature, gradient, one, smoothing, spectrum=spectrum.scaled(-1)
        )
        spread = solve_covariance(
            curvature,
            one,
            5 * one,
            smoothing,
            factor=jnp.full(SIZE, 2.0),
            spectrum=spectrum.scaled(4),
        )
        return spread.value - shift.value

    spread = jd.worst_case_covariance(curvature, np.eye(SIZE), 5 * np.eye(SIZE), smoothing=0.1)
    shift = jd.trust_region(-curvature, gradient, 1.0, smoothing=0.1)
    assert shared(curvature) == pytest.approx(float(spread.value - shift.value), rel=1e-13)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"curvature": np.ones((2, 3))}, r"`curvature` has shape \(2, 3\)"),
        ({"upper": np.ones(3)}, r"`upper` has shape \(3,\)"),
        ({"lower": -1}, "`lower` must be positive semidefinite"),
        ({"upper": [[1, 2], [2, 1]]}, "`upper` must be positive semidefinite"),
        ({"lower": [0, 2]}, "`upper - lower` must be positive semidefinite"),
        ({"lower": np.ones((2, 2))}, "`upper - lower` must be positive semidefinite"),
        ({"smoothing": [1, 2, 3], "curvature": np.ones((2, 2, 2))}, r"`tau` has \(3,\)"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        jd.worst_case_covariance(**{"curvature": np.eye(2), "lower": 0, "upper": 1} | change)


def test_eigenvectors_that_are_not_orthogonal_are_no_success():
    curvature = np.diag([1.0, 1e-12, 1e-12])
    skewed = decompose(curvature)
    skewed = skewed._replace(vectors=skewed.vectors.at[:, 0].add(1e-6 * skewed.vectors[:, 1]))
    result = quick_jit(solve_covariance)(curvature, np.zeros(3), np.ones(3), spectrum=skewed)
    assert result.status == jd.Status.STALLED


def test_touching_bounds_open_along_the_positive_part_of_the_curvature(rng):
    curvature, lower, _ = problem(rng)
    values, vectors = np.linalg.eigh(curvature)
    slope = _slopes(curvature, lower, lower)[0][2]
    np.testing.assert_allclose(slope, vectors * np.maximum(values, 0) @ vectors.T / 2, atol=1e-12)
