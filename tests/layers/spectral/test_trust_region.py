import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp

import jaxdro as jd
from tests.support.checks import count_compilations
from tests.support.spectral import (
    SIZE,
    TRUST_REGIONS,
    assert_optimal,
    derivative_checker,
    quick_jit,
    rotation,
    trust_region_problem,
    with_spectrum,
)

HARD = np.diag([-2.0, 1.0, 2.0, 3.0]), np.array([0.0, 1.0, 0.0, 0.0]), np.float64(1)


@pytest.mark.parametrize("kind", TRUST_REGIONS)
def test_value_matches_the_semidefinite_relaxation(rng, kind):
    hessian, gradient, radius = trust_region_problem(rng, kind)
    moments = cp.Variable((SIZE + 1, SIZE + 1), PSD=True)
    objective = cp.trace(hessian @ moments[1:, 1:]) / 2 + gradient @ moments[0, 1:]
    constraints = [moments[0, 0] == 1, cp.trace(moments) <= 1 + radius**2]
    expected = cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)
    result = jd.trust_region(hessian, gradient, radius)
    assert result.value == pytest.approx(expected, abs=1e-6)
    assert result.hard_case == TRUST_REGIONS[kind][3]


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-13), (np.float32, 4e-6)])
@pytest.mark.parametrize("kind", TRUST_REGIONS)
def test_optimality_conditions_hold_at_every_scale(rng, kind, dtype, tolerance):
    for height in (1e-12, 1e-6, 1, 1e6, 1e12):
        for length in (1e-6, 1, 1e6):
            hessian, gradient, radius = trust_region_problem(rng, kind)
            problem = hessian * height / length**2, gradient * height / length, radius * length
            result = jd.trust_region(*(a.astype(dtype) for a in problem))
            assert result.step.dtype == dtype
            assert_optimal(result, *problem, tolerance)


def test_the_hard_case_by_hand():
    result = jd.trust_region(*HARD)
    assert result.value == pytest.approx(-7 / 6, rel=1e-15)
    assert result.multiplier == 2
    assert result.hard_case


def test_a_nearly_hard_case_keeps_relative_accuracy():
    result = jd.trust_region(np.diag([0.0, 1, 2, 3]), np.array([1e-200, 0, 0, 0]), 2.0)
    assert result.multiplier == pytest.approx(5e-201, rel=1e-14, abs=0)
    assert result.step[0] == -2


def test_a_small_eigenvalue_of_a_graded_matrix_counts():
    diagonal = np.float32([1e-9, 1, 2, 3])
    result = jd.trust_region(np.diag(diagonal), diagonal, np.float32(10))
    np.testing.assert_allclose(result.step, -1, rtol=1e-6)


def test_one_variable():
    result = jd.trust_region([[[-2]], [[-2]], [[2]]], [[1], [0], [1]], 3)
    np.testing.assert_allclose(result.value, [-12, -9, -0.25])


@pytest.mark.parametrize("kind", TRUST_REGIONS)
def test_smoothing_solves_the_lifted_problem_within_the_papers_bound(rng, kind):
    hessian, gradient, radius = trust_region_problem(rng, kind)
    exact = jd.trust_region(hessian, gradient, radius).value
    for t in (1.0, 1e-2, 1e-5, 1e-10):
        result = jd.trust_region(hessian, gradient, radius, smoothing=t)
        bound = 2 * np.sqrt(2) * t * radius + radius**2 * t * np.log(SIZE) / 2
        assert result.success
        assert not result.hard_case
        assert -1e-13 <= exact - result.value <= bound + 1e-13
        lifted = np.pad(hessian, (0, 2))
        lifted[-1, -1] = -t * logsumexp(-np.linalg.eigvalsh(hessian) / t)
        expected = jd.trust_region(lifted, np.append(gradient, [np.sqrt(2) * t] * 2), radius)
        assert result.value == pytest.approx(float(expected.value), abs=1e-12)
        assert result.multiplier == pytest.approx(float(expected.multiplier), abs=1e-12)


def _outputs(hessian, gradient, radius, *smoothing):
    smoothing = jd.Smoothing(1.0, *smoothing) if smoothing else None
    result = jd.trust_region(hessian, gradient, radius, smoothing=smoothing)
    return jnp.array([result.value, result.multiplier, jnp.sum(jnp.sin(result.step + 1))])


@functools.cache
def _checker(smoothed):
    return derivative_checker(_outputs, *HARD, *[1.0, 1.0] * smoothed)


@pytest.mark.parametrize(
    "kind",
    ["indefinite", "convex", "interior", "singular boundary", "orthogonal but easy", "linear"],
)
def test_exact_derivatives(rng, kind):
    _checker(False)(*trust_region_problem(rng, kind), tolerance=1e-5)


@pytest.mark.parametrize("kind", TRUST_REGIONS)
def test_smoothed_derivatives(rng, kind):
    _checker(True)(*trust_region_problem(rng, kind), 0.05, 0.3, tolerance=1e-5)


def test_tiny_smoothing_has_the_exact_derivatives_in_the_easy_case(rng):
    problem = trust_region_problem(rng, "indefinite")
    _, slopes, hessians = _checker(True)(*problem, 1e-20, 1e-10, step=0)
    _, expected_slopes, expected_hessians = _checker(False)(*problem, step=0)
    assert np.all(np.isfinite(hessians))
    np.testing.assert_allclose(slopes[:, :-2], expected_slopes, atol=1e-9)
    np.testing.assert_allclose(hessians[:, :-2, :-2], expected_hessians, atol=1e-9)


def test_tiny_smoothing_loses_no_digits_in_the_hard_case():
    """H's diagonal, g[1] and the radius keep the case hard, where the value is smooth."""
    keep = [0, 5, 17, 20]
    _, slopes, hessians = _checker(True)(*HARD, 1e-20, 1e-10, step=0)

    def closed_form(x):
        return jnp.array([x[0] * x[3] ** 2 / 2 - x[2] ** 2 / (x[1] - x[0]) / 2, -x[0]])

    x = np.array([-2.0, 1.0, 1.0, 1.0])
    assert np.all(np.isfinite(hessians))
    np.testing.assert_allclose(slopes[:2, keep], jax.jacfwd(closed_form)(x), atol=1e-8)
    found = hessians[:2, keep][..., keep]
    np.testing.assert_allclose(found, jax.hessian(closed_form)(x), atol=1e-8)


def test_the_hard_case_gradient_is_the_mean_over_the_minimisers(rng):
    basis = rotation(rng)
    hessian = basis * np.array([-2.0, -2.0, 1.0, 3.0]) @ basis.T
    _, slopes, _ = _checker(False)(hessian, 3 * basis[:, 2], 2.0, step=0)
    moment = basis * np.array([1.5, 1.5, 1.0, 0.0]) @ basis.T
    np.testing.assert_allclose(slopes[0], [*moment.ravel() / 2, *-basis[:, 2], -4], atol=1e-13)
    projector = basis[:, :2] @ basis[:, :2].T
    np.testing.assert_allclose(slopes[1], [*-projector.ravel() / 2, *[0] * 5], atol=1e-13)


def test_second_derivatives_are_exact_along_a_path_of_hard_cases(rng):
    hessian, turn = with_spectrum(rng, [-2, 1, 2, 3]), with_spectrum(rng, [1, -1, 2, 0])

    def outputs(t):
        moved = hessian + t * turn
        vectors = jnp.linalg.eigh(moved)[1]
        result = jd.trust_region(moved, vectors[:, 1] * (1 + t), 2 + t)
        tied = vectors[:, 0] * (vectors[:, 0] @ result.step)
        return jnp.array([result.value, result.multiplier, tied[0] ** 2 + (result.step - tied)[0]])

    derivative_checker(outputs, 0.0)(0.0)


def test_radius_zero(rng):
    hessian, gradient, _ = trust_region_problem(rng, "indefinite")
    (value, multiplier, _), slopes, hessians = _checker(False)(hessian, gradient, 0.0, step=0)
    unit = gradient / np.linalg.norm(gradient)
    assert (value, multiplier) == (0, np.inf)
    np.testing.assert_allclose(slopes[0], [*[0] * 20, -gradient @ unit])
    assert slopes[2, -1] == pytest.approx(-np.cos(1) * unit.sum())
    assert hessians[0, -1, -1] == pytest.approx(unit @ hessian @ unit)
    for kind in TRUST_REGIONS:
        for smoothing in (None, 0.1):
            problem = trust_region_problem(rng, kind)[:2]
            result = jd.trust_region(*problem, 0.0, smoothing=smoothing)
            assert result.success
            assert not np.any(result.step)


def test_reverse_over_reverse_matches_forward_over_reverse(rng):
    hessian, gradient, radius = trust_region_problem(rng, "hard and repeated")
    along = with_spectrum(rng, [1, -1, 2, 0])

    def total(t):
        return jnp.sum(_outputs(hessian + t * along, gradient, radius, 0.05, 0.3))

    hessians = _checker(True)(hessian, gradient, radius, 0.05, 0.3, step=0)[2]
    expected = along.ravel() @ hessians.sum(0)[:16, :16] @ along.ravel()
    assert quick_jit(jax.grad(jax.grad(total)))(0.0) == pytest.approx(float(expected), rel=1e-10)


@pytest.mark.parametrize("smoothing", [None, 1e-10])
def test_a_bad_member_fails_alone(rng, smoothing):
    hessian, gradient, _ = (np.float32(a) for a in trust_region_problem(rng, "indefinite"))
    hessians = np.stack([hessian] * 4)
    hessians[1, 0, 1], hessians[2, 2, 2] = np.nan, np.inf

    def total(shared, hessians, radii):
        result = jd.trust_region(hessians, shared, radii, smoothing=smoothing)
        return jnp.sum(jnp.where(result.success, result.value + result.step[:, 0], 0)), result

    run = quick_jit(jax.grad(total, (0, 1, 2), has_aux=True))
    slopes, result = run(gradient, hessians, np.float32([1, 1, 1, -1]))
    failures = [jd.Status.NONFINITE, jd.Status.NONFINITE, jd.Status.INVALID_INPUT]
    assert list(result.status) == [jd.Status.SUCCESS, *failures]
    assert np.all(np.isnan(result.value[1:]))
    assert not np.any(slopes[1][1:])
    assert not np.any(slopes[2][1:])
    clean, _ = run(gradient, np.stack([hessian] * 4), np.ones(4, np.float32))
    np.testing.assert_allclose(slopes[0], clean[0] / 4, rtol=1e-6, equal_nan=False)


def test_nan_in_the_gradient_is_reported():
    assert jd.trust_region(HARD[0], np.array([np.nan, 0, 0, 0]), 0.0).status == jd.Status.NONFINITE


def test_batch_axes_broadcast_and_half_precision_is_kept():
    gradients = jnp.array([[[3, 4]], [[6, 8]]], jnp.bfloat16)
    result = jd.trust_region(0.0, gradients, [1.0, 2.0, 4.0])
    assert result.value.dtype == jnp.bfloat16
    np.testing.assert_array_equal(result.value.astype(float), [[-5, -10, -20], [-10, -20, -40]])


def test_changing_a_number_does_not_recompile():
    jd.trust_region(*HARD[:2], 1.0, smoothing=0.1)
    with count_compilations() as compilations:
        jd.trust_region(*HARD[:2], 2, smoothing=jd.Smoothing(1, 0.2, 0.3))
    assert not compilations


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"hessian": np.eye(3)}, ValueError, r"`hessian` has shape \(3, 3\)"),
        ({"gradient": 1.0}, ValueError, "`gradient` has shape"),
        ({"gradient": [1j, 0]}, TypeError, "`gradient`"),
        ({"radius": -1}, ValueError, "`radius` must be"),
        ({"radius": [1, 2, 3], "gradient": np.ones((2, 2))}, ValueError, r"`radius` has \(3,\)"),
        ({"smoothing": 0}, ValueError, "`smoothing` must be None"),
        ({"smoothing": "soft"}, TypeError, "`smoothing`"),
    ],
)
def test_bad_input_is_named(change, error, message):
    with pytest.raises(error, match=message):
        jd.trust_region(**{"hessian": np.eye(2), "gradient": np.ones(2), "radius": 1} | change)
