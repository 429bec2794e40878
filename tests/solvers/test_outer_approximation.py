import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdro as jd
from tests.support.robust_programs import SETS, cost, limits, random_programs


def test_the_polynomial_from_each_nominal_minimiser_under_vmap():
    problem = jd.problems.polynomial()
    solve = jax.jit(jax.vmap(lambda x0: jd.minimize(problem.objective, x0, problem.uncertainty)))
    solutions = solve(problem.starts)
    true = np.array([problem.worst_case(x) for x in solutions.x])
    assert solutions.success.all()
    np.testing.assert_allclose(solutions.value, true, rtol=1e-7)
    assert np.all(np.abs(true[:, None] - [4.2828, 6.8960, 15.7997, 17.5934]).min(1) < 1e-3)
    assert np.all((solutions.stationarity <= 0) & (solutions.stationarity > -1e-5))


@pytest.mark.parametrize("name", SETS)
def test_robust_linear_and_quadratic_programs_agree_with_cvxpy(name, rng):
    uncertainty = SETS[name][0]()
    for start, args, expected in random_programs(rng, name, 4 if name == "polytope" else 12):
        solution = jd.minimize(
            cost, start, uncertainty, constraints=limits, bounds=(-2, 2), args=args
        )
        assert solution.success
        assert float(solution.value) == pytest.approx(expected, abs=1e-6)
        assert solution.constraint_values.max() < 1e-7


def test_a_portfolio_of_twenty_assets_takes_few_steps(rng):
    means, x = rng.random(20), cp.Variable(20, nonneg=True)
    expected = cp.Problem(cp.Minimize(cp.norm(x) - means @ x), [cp.sum(x) == 1]).solve()
    solution = jd.minimize(
        lambda x, xi: -xi @ x,
        np.zeros(20),
        jd.Ellipsoid(means, 1),
        equalities=lambda x: x.sum() - 1,
        bounds=(0, None),
    )
    assert solution.success
    assert solution.steps <= 20
    assert float(solution.value) == pytest.approx(expected, abs=1e-7)


def test_small_cases_in_float32(default_precision):
    """min x subject to |x − u| ≤ reach for all u in a box."""

    @jax.jit
    def solve(low, high, reach):
        return jd.minimize(
            lambda x, u: x,
            30.0,
            jd.Box(low, high),
            constraints=lambda x, u: jnp.array([x - u - reach, u - x - reach]),
        )

    assert solve(-1.0, 1.0, 0.5).status == jd.Status.INFEASIBLE
    assert solve(1.0, -1.0, 0.5).status == jd.Status.INVALID_INPUT
    assert solve(0.0, 1.0, np.nan).status == jd.Status.NONFINITE
    for bounds, expected in (((2.0, 2.0, 0.0), 2), ((-1.0, 1.0, 3.0), -2)):
        solution = solve(*bounds)
        assert solution.success
        assert float(solution.x) == pytest.approx(expected, abs=1e-4)


def test_the_smallest_circle_around_many_points(rng):
    points, center = rng.normal(size=(500, 2)), cp.Variable(2)
    expected = cp.Problem(cp.Minimize(cp.max(cp.norm(points - center[None], axis=1)))).solve()
    solution = jd.minimize(lambda x, xi: jnp.sum((x - xi) ** 2), [9, 9], jd.Finite(points))
    assert solution.success
    assert float(solution.value) == pytest.approx(expected**2, rel=1e-6)


def test_stationarity_agrees_with_its_dual(rng):
    points, x, weights = rng.normal(size=(9, 3)), rng.normal(size=3), cp.Variable(9, nonneg=True)
    values, gradients = np.sum((x - points) ** 2, 1), 2 * (x - points)
    dual = weights @ (values.max() - values) + cp.sum_squares(weights @ gradients) / 2
    expected = -cp.Problem(cp.Minimize(dual), [cp.sum(weights) == 1]).solve()
    measure = jd.stationarity(lambda x, xi: jnp.sum((x - xi) ** 2), x, jd.Finite(points))
    assert float(measure) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("both", [jd.Finite([0.0, 1.0]), jd.Box(0.0, 1.0)], ids=["list", "box"])
def test_the_curvature_of_an_idle_piece_proves_no_minimum(both):
    """max(x² − 1, −x²) has no slope at 0, where it curves down and its first piece curves up."""
    found = jd.minimize(lambda x, xi: (1 - 2 * xi) * x**2 + xi - 1, 0.0, both)
    assert found.success
    np.testing.assert_allclose([abs(found.x), found.value], [0.5**0.5, -0.5], 1e-7)
