"""Programs whose iterates run off along a ray, in awkward units."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import linprog

import jaxdro as jd
from benchmarks.stress.barrier import FAMILIES
from benchmarks.stress.trial import Fields, draw_batch, verdicts_of
from jaxdro._core.versions import enable_x64
from tests.support.checks import quick_jit


@pytest.mark.parametrize(("name", "shape"), [("recourse", (3, 6, 0)), ("barrier_solve", (2, 6, 9))])
def test_runaway_points_get_the_right_answer(name, shape, rng):
    """None is false. Up to 1% may be left unsolved in float64, and 3% in float32."""
    family = FAMILIES[name]
    problems = draw_batch(family, rng, shape, np.float32, 500)

    def outcomes(dtype):
        data = {k: v for k, v in problems.items() if k != "kind"}
        data = {k: v.astype(dtype) if v.dtype == np.float32 else v for k, v in data.items()}
        with enable_x64(dtype is np.float64):
            answers = quick_jit(jax.vmap(lambda problem: family.solve(Fields(**problem))))(data)
        return [v.outcome for v in verdicts_of(family, problems, jax.device_get(answers), dtype)]

    for dtype, most_failures in ((np.float64, 5), (np.float32, 15)):
        found = outcomes(dtype)
        assert "false" not in found
        assert found.count("failed") <= most_failures


def test_no_value_is_lost_to_rounding_however_wide_the_gap():
    """The cost is flat along y[3] = y[5], so the iterates run off and their terms cancel."""
    matrix = np.array([[0, -7, 3, 0, 9, 0], [0, -2, 1, 13, 0, -13], [0, 10, 0, 0, 0, 0]]) / 8
    q, h = np.array([0, 25, 25, 130, 93, -130]) / 32, np.array([-1, -0.25, 2.5])
    rows, columns = 2.0 ** np.array([-6, -5, -2]), 2.0 ** np.array([-4, 5, -5, 6, 2, -7])
    eps = np.linspace(0.01, 1, 200)
    found = jd.recourse(q / columns, rows[:, None] * matrix / columns, rows * h, eps=eps)
    exact = np.asarray(found.y, np.longdouble) @ (q / columns)
    excess = found.value - linprog(q, A_eq=matrix, b_eq=h).fun
    assert found.success.all()
    np.testing.assert_allclose(found.value, exact.astype(float), atol=1e-6)
    assert np.all((excess > 0) & (excess <= found.gap))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_cancelling_objective_and_pinned_entries_still_succeed(dtype):
    q, matrix = np.array([1, 1, 1, -1], dtype), np.array([[1, 1, 0, 0], [0, 0, 1, -1]], dtype)
    matrix, h = np.vstack([matrix, np.ones(4, dtype)]), np.array([0, 0, 2], dtype)
    smooth = jd.barrier_solve(
        lambda y: q @ y, 0 * q, inequalities=lambda y: -y, A=matrix, b=h, eps=1e-3
    )
    for found in (smooth, jd.recourse(q, matrix, h, eps=1e-3)):
        assert found.success
        np.testing.assert_allclose(found.y, [0, 0, 1, 1], atol=1e-3)


@pytest.mark.parametrize(("dtype", "eps"), [(np.float32, 1e-4), (np.float64, 1e-8)])
@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
def test_a_free_variable_split_in_two_needs_no_tikhonov_term(dtype, eps, unit):
    """min |u − 2| + u/2 with u = y₀ − y₁, whose value 1 has the slope 1/2 in the 2."""
    q, matrix = np.array([0.5, -0.5, 1, 1], dtype), np.array([[1, -1, 1, -1]], dtype)

    def value(h):
        return jd.recourse(q, matrix, h, eps=eps * unit).value

    found, slope = jax.value_and_grad(value)(np.array([2 * unit], dtype))
    np.testing.assert_allclose([found / unit, slope[0]], [1, 0.5], atol=20 * eps)


def test_what_float32_cannot_hold_has_no_derivative_and_the_advice_works():
    """The value is h = 1, as the difference of two numbers that float32 holds only to within 8."""

    def solve(h):
        q, matrix = np.array([1, -1], h.dtype), np.array([[1, -1]], h.dtype)
        found = jd.recourse(q, matrix, h, eps=1e-3, bounds=(1e8, 2e8))
        return found.value + found.y.sum(), found

    slope, found = jax.grad(solve, has_aux=True)(np.ones(1, np.float32))
    assert found.status == jd.Status.STALLED
    assert np.isnan(slope).all()
    assert found.gap == np.inf
    assert "cancel" in found.message
    assert "float64" in found.message

    slope, found = jax.grad(solve, has_aux=True)(np.ones(1))
    assert found.success
    np.testing.assert_allclose([found.value, slope[0]], 1, atol=1e-6)


def test_a_failure_names_its_cause_and_the_advice_works():
    def solve(idle):
        return jd.barrier_solve(lambda y: y**2, 1.0, inequalities=lambda y: 0 * y + idle, eps=0.1)

    found = solve(0.0)
    assert found.status == jd.Status.STALLED
    assert "exactly 0" in found.message
    assert "float64" not in found.message

    found = solve(-1.0)
    assert found.success
    assert float(found.y) == pytest.approx(0, abs=1e-6)


def test_a_variable_that_appears_nowhere_keeps_no_multiplier_in_small_units():
    q, matrix = np.array([1e3, 2e3, 0], np.float32), np.array([[1e3, 1e3, 0]], np.float32)
    found = jd.recourse(q, matrix, np.ones(1, np.float32), eps=1e-3)
    assert found.success
    assert found.ineq_multipliers[2] < 1e-6


def test_a_flat_cone_lies_eps_above_its_optimum():
    """All limits are 0, so the data say nothing of how large a residual may be."""
    q, matrix = np.array([7000, 300, -7000], np.float32), np.array([[1000, 0, -1000]], np.float32)
    eps = np.geomspace(1e-3, 1, 100)
    found = jd.recourse(q, matrix, np.zeros(1, np.float32), eps=eps)
    assert found.success.all()
    # Only y[1] costs anything, and the barrier holds that cost at eps.
    np.testing.assert_allclose(found.value, eps, rtol=1e-2)


def test_the_analytic_center_when_there_is_no_objective():
    """The center of 0 ≤ y ≤ 3 with the upper side counted twice."""
    found = jd.barrier_solve(
        lambda y: 0 * y,
        np.float32(2.5),
        inequalities=lambda y: jax.numpy.array([-y, y - 3, y - 3]),
        eps=1e-9,
    )
    assert found.success
    assert float(found.y) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_function_that_is_straight_until_far_out_is_not_unbounded(dtype):
    """The distance to a centre is a cost, or is limited, or is a cost within bounds."""

    def solve(centre, as_cost, reach):
        def distance(y):
            return optax.huber_loss(y - centre)

        return jd.barrier_solve(
            lambda y: jnp.where(as_cost, distance(y), -y),
            np.zeros((), dtype),
            inequalities=lambda y: (
                jnp.where(as_cost, -jnp.inf, distance(y) - 2 * centre),
                y - reach,
                -reach - y,
            ),
            eps=1e-3,
        )

    centres = np.geomspace(10, 1e3, 20, dtype=dtype)
    each = jax.jit(jax.vmap(solve, (0, None, None)))
    limited, bounded = each(centres, False, np.inf), each(centres, True, 1e4)
    assert limited.success.all() and bounded.success.all()
    np.testing.assert_allclose(limited.y, 3 * centres + 0.5, 1e-3)
    np.testing.assert_allclose(bounded.y, centres, 1e-3)
    # With no barrier and no curvature, Newton's step has no length. The manual advises the bounds.
    assert not np.any(each(centres, True, np.inf).status == jd.Status.UNBOUNDED)


def test_a_limit_that_overflows_far_out_is_not_passed():
    """Between two probes along the ray, the row's slope goes from 0 to inf."""
    walls = np.array([1e3, 1e6, 1e9])

    def solve(wall):
        return jd.barrier_solve(
            jnp.negative, 0.0, inequalities=lambda y: jnp.exp(y - wall) - 1, eps=1e-6
        )

    found = jax.vmap(solve)(walls)
    assert found.success[0]
    assert not np.any(found.status == jd.Status.UNBOUNDED)
    np.testing.assert_allclose(found.y[found.success], walls[found.success], 1e-7)
