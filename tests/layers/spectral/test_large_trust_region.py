"""The sizes at which Cholesky factors are tried before the eigendecomposition."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdro as jd
from jaxdro._numerics.definite_ball import attempt_definite
from tests.support.spectral import TRUST_REGIONS, assert_optimal, derivative_checker, rotation

SIZE = 100
PRECISIONS = pytest.mark.parametrize(("dtype", "tolerance"), [(float, 1e-13), (np.float32, 4e-6)])


def enlarged(rng, kind):
    """The small problem, among further directions of positive curvature and no slope."""
    values, gradient, radius, _ = TRUST_REGIONS[kind]
    basis, extra = rotation(rng, SIZE), rng.uniform(1, 4, SIZE - len(values))
    return basis * np.append(values, extra) @ basis.T, basis[:, : len(values)] @ gradient, radius


def generic(rng, shift, radius):
    entries = rng.normal(size=(SIZE, SIZE)) / 14
    return entries + entries.T + shift * np.eye(SIZE), rng.normal(size=SIZE) / 10, radius


def test_each_kind_in_one_batch_has_the_small_problems_value(rng):
    result = jd.trust_region(
        *map(np.array, zip(*(enlarged(rng, kind) for kind in TRUST_REGIONS), strict=True))
    )
    for index, (values, gradient, radius, hard) in enumerate(TRUST_REGIONS.values()):
        small = jd.trust_region(np.array(values, float), np.array(gradient, float), radius)
        assert result.value[index] == pytest.approx(float(small.value), abs=1e-12)
        assert result.hard_case[index] == hard
    assert result.success.all()


@PRECISIONS
@pytest.mark.parametrize(("shift", "radius"), [(0, 1e-4), (0, 1), (3, 0.1), (3, 1e3)])
def test_easy_cases_need_no_eigendecomposition(rng, shift, radius, dtype, tolerance):
    for height, length in [(1, 1), (1e-12, 1e6), (1e12, 1e-6)]:
        hessian, gradient, _ = generic(rng, shift, radius)
        problem = hessian * height / length**2, gradient * height / length, radius * length
        rounded = [jnp.asarray(a, dtype) for a in problem]
        assert_optimal(jd.trust_region(*rounded), *problem, tolerance)
    assert attempt_definite(*rounded).found


@PRECISIONS
def test_the_change_of_method_leaves_no_gap(rng, dtype, tolerance):
    hessian, gradient, _ = generic(rng, 0, None)
    for radius in np.geomspace(1e-20, 1e9, 59):
        result = jd.trust_region(*(np.asarray(a, dtype) for a in (hessian, gradient, radius)))
        assert_optimal(result, hessian, gradient, radius, tolerance)


def test_degenerate_input_has_its_status(rng):
    hessian, gradient, _ = generic(rng, 0, None)
    hessians = np.stack([hessian] * 4)
    hessians[2, 5, 7] = np.nan
    result = jd.trust_region(hessians, gradient, np.array([0.0, 1, 1, 1]))
    assert result.value[0] == 0
    assert result.value[1] == result.value[3] < 0
    assert [jd.Status(s).name for s in result.status] == ["SUCCESS"] * 2 + ["NONFINITE", "SUCCESS"]


def test_derivatives_by_either_method(rng):
    bend, tilt = rng.normal(size=(SIZE, SIZE)) / 10, rng.normal(size=SIZE) / 10
    hessian, gradient, _ = generic(rng, 3, None)
    stiff = hessian + 1e6 * np.diag(np.arange(SIZE) == 0), gradient, 9
    problems = generic(rng, 0, 1), generic(rng, 3, 9), stiff
    hessians, gradients, radii = map(np.array, zip(*problems, strict=True))
    assert jax.vmap(attempt_definite)(hessians, gradients, radii).found.tolist() == [1, 1, 0]

    def outputs(t):
        moved = hessians + t[0] * bend, gradients + t[1] * tilt, radii * (1 + t[2])
        result = jd.trust_region(*moved)
        return jnp.concatenate([result.value, result.multiplier, jnp.sin(result.step + 1).sum(1)])

    derivative_checker(outputs, np.zeros(3))(np.zeros(3), step=1e-4, tolerance=1e-4)
