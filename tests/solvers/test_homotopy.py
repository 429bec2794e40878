import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import logsumexp

import jaxdro as jd
from tests.support.checks import count_compilations
from tests.support.reweighting import cvxpy_constraints, cvxpy_value

HOMOTOPY = jd.Homotopy()
ROSENBROCK = jd.problems.mgh("mgh01")


def test_a_batch_of_rosenbrock_designs_under_jit():
    def design(eps):
        return jd.minimize(ROSENBROCK.objective, jnp.ones(2), ROSENBROCK.uncertainty(eps))

    solutions = jax.jit(jax.vmap(design))(jnp.append(jnp.geomspace(1e-5, 1e-1, 41), -1))
    assert solutions.success[:-1].all()
    assert solutions.status[-1] == jd.Status.INVALID_INPUT
    assert np.isnan(solutions.value[-1])
    np.testing.assert_allclose(
        solutions.value[20:31:10], [0.193747542467, 0.915640691930], rtol=1e-9
    )
    np.testing.assert_allclose(np.linalg.norm(solutions.worst_case.mean[20]), 1e-3)
    assert np.median(solutions.evaluations) < 30


def test_the_papers_schedule_moves_as_in_its_table_2():
    solver = jd.Homotopy(schedule="paper")
    history = jd.minimize(
        ROSENBROCK.objective, [1, 1], ROSENBROCK.uncertainty(1e-3), solver=solver
    ).history
    np.testing.assert_allclose(history.smoothing**2, [1e-1, 1e-3, 1e-5, 1e-7, 1e-8])
    assert np.linalg.norm(history.x[0] - 1) / np.sqrt(2) == pytest.approx(0.330, abs=1e-3)
    assert (history.criticality <= 1e-4).all()


@pytest.mark.parametrize(
    ("dtype", "hessian", "tolerance"),
    [(np.float64, "exact", 1e-6), (np.float64, "bfgs", 1e-6), (np.float32, "exact", 2e-4)],
)
def test_a_robust_linear_program_agrees_with_cvxpy(dtype, hessian, tolerance, rng):
    def objective(x, xi, data):
        return (data[0] + xi) @ x

    def constraints(x, xi, data):
        return data[1:] @ x + xi @ x - 1

    solver = jd.Homotopy(hessian=hessian)
    for start in (0, 0, 1, -30, 100):
        data, x = rng.normal(size=(4, 5)), cp.Variable(5)
        data[1:] -= data[1:].mean(1, keepdims=True)
        limits = [data[1:] @ x + 0.3 * cp.norm(x) <= 1, cp.sum(x) == 1, x >= -0.5, x[0] <= 0.4]
        expected = cp.Problem(cp.Minimize(data[0] @ x + 0.3 * cp.norm(x)), limits).solve()
        solution = jd.minimize(
            objective,
            (start * rng.random(5)).astype(dtype),
            jd.Ellipsoid(np.zeros(5), 0.3),
            constraints=constraints,
            equalities=_budget,
            bounds=(-0.5, [0.4] + [np.inf] * 4),
            solver=solver,
            args=(data.astype(dtype),),
        )
        assert solution.success
        assert solution.x.dtype == dtype
        assert float(solution.value) == pytest.approx(expected, abs=tolerance * (1 + abs(expected)))
        assert solution.constraint_values.max() <= tolerance
        np.testing.assert_allclose(solution.multipliers, limits[0].dual_value, atol=1e3 * tolerance)
        np.testing.assert_allclose(
            solution.eq_multipliers, limits[1].dual_value, atol=1e3 * tolerance
        )


def _budget(x, _):
    return jnp.sum(x) - 1


@pytest.mark.parametrize("kind", [jd.CVaR, jd.L1, jd.LInf, jd.L2, jd.KL])
def test_samples_reach_the_saddle_point(kind, rng):
    """The design is optimal if it minimises the mean under weights that attain its worst case."""
    points = rng.normal(size=(12, 3))

    def loss(x, xi):
        return (x["slope"] @ xi[:2] - xi[2]) ** 2

    for size in (0.1, 0.5, 5.0):
        ambiguity = jd.CVaR(tail=1 / (1 + size)) if kind is jd.CVaR else kind(size)
        solution = jd.minimize(loss, {"slope": np.zeros(2)}, jd.Samples(points, ambiguity))
        losses = (points[:, :2] @ solution.x["slope"] - points[:, 2]) ** 2
        assert solution.success
        assert float(solution.value) == pytest.approx(
            cvxpy_value(kind, size, np.asarray(losses), np.full(12, 1 / 12)), abs=1e-6
        )
        assert float(solution.value) == pytest.approx(_max_min(kind, size, points), abs=1e-6)


def test_float32_is_accurate_on_the_many_kinks_of_a_spectral_risk(rng):
    def loss(x, xi):
        return (xi[:-1] @ x - xi[-1]) ** 2

    for rate in (1, 3, 15) * 4:
        points, risk = rng.normal(size=(20, 4)), jd.Spectral.exponential(20, rate)
        solution = jd.minimize(loss, np.zeros(3, np.float32), jd.Samples(points, risk))
        x = cp.Variable(3)
        losses = cp.square(points[:, :3] @ x - points[:, 3])
        expected = cp.Problem(cp.Minimize(cp.dotsort(losses, risk.spectrum))).solve(cp.CLARABEL)
        assert solution.success
        assert float(solution.value) == pytest.approx(expected, rel=2e-5)


def _max_min(kind, size, points):
    """max over p of the weighted least-squares error, a Schur complement that is concave in p."""
    p, value = cp.Variable(12), cp.Variable()
    gram = points.T @ cp.diag(p) @ points - value * np.diag([0, 0, 1])
    limits = [(gram + gram.T) / 2 >> 0, *cvxpy_constraints(kind, size, p, np.full(12, 1 / 12))]
    return cp.Problem(cp.Maximize(value), limits).solve(solver=cp.CLARABEL)


def test_an_infeasible_problem_says_so_and_a_marginal_one_is_solved():
    def solve(reach):
        return jd.minimize(
            _square, 3.0, jd.Finite([-1, 1]), constraints=_near, args=(reach,), solver=HOMOTOPY
        )

    with pytest.warns(jd.ConvergenceWarning, match="INFEASIBLE"):
        solution = solve(0.5)
    assert solution.status == jd.Status.INFEASIBLE
    with count_compilations() as compilations:
        solutions = solve(1.0), solve(1.5)
    assert not compilations
    assert all(solution.success for solution in solutions)
    np.testing.assert_allclose([solution.x for solution in solutions], [0, 0.5], atol=1e-6)


def _square(x, u, reach):
    return (x - 2) ** 2


def _near(x, u, reach):
    return jnp.array([x - u - reach, u - x - reach])


def test_a_minimum_at_a_kink_where_everything_vanishes():
    solution = jd.minimize(jnp.dot, [1.0, -2.0], jd.Ellipsoid([0.3, 0.1], 1.0), solver=HOMOTOPY)
    assert solution.success
    assert 0 <= solution.value < 1e-7


def test_failures_keep_the_best_point():
    def solve(start, slope, max_steps=200):
        solver = jd.Homotopy(max_steps=max_steps)
        return jd.homotopy(_barrier, start, args=(slope,), solver=solver)

    assert float(solve(100.0, 4.0).x) == pytest.approx(0.25, abs=1e-7)
    for start, slope, steps, name in (
        (-1.0, 1.0, 200, "NONFINITE"),
        (1.0, -1.0, 200, "UNBOUNDED"),
        (1e-6, 1.0, 2, "MAX_STEPS"),
    ):
        with pytest.warns(jd.ConvergenceWarning, match=name):
            solution = solve(start, slope, steps)
        assert solution.status == jd.Status[name]
    assert solution.steps == 2
    assert solution.value < _barrier(1e-6, 0, 1.0)


def _barrier(x, t, slope):
    return slope * x - jnp.log(x)


def test_a_smoothed_constraint_and_a_curved_equality_with_progress(capsys):
    """The Maratos example, with max(x) ≤ 0.8 as well."""
    solution = jd.homotopy(
        lambda x, t: 2 * (x @ x - 1) - x[0],
        [0.1, -1.0],
        constraints=lambda x, t: t * logsumexp(x / t) - 0.8,
        equalities=lambda x: x @ x - 1,
        progress=True,
    )
    assert solution.success
    np.testing.assert_allclose(np.abs(solution.x), [0.8, 0.6], atol=1e-8)
    jax.effects_barrier()
    assert f"homotopy: {solution.steps}step" in capsys.readouterr().err


def test_thousands_of_variables_need_no_matrix():
    curvatures = np.geomspace(1, 100, 5000)
    solution = jd.minimize(
        lambda x, xi: curvatures @ (x - xi) ** 2 / 5000,
        np.ones(5000),
        jd.Samples([0, 0, 9], jd.KL(0.0)),
    )
    assert solution.success
    np.testing.assert_allclose(solution.x, 3, atol=1e-4)


@pytest.mark.parametrize(
    ("change", "error", "text"),
    [
        ({"objective": jnp.add}, ValueError, "scalar"),
        ({"objective": lambda x, xi: 1.0 if x[0] > 0 else 0.0}, TypeError, "jnp.where"),
        ({"uncertainty": 0.1}, TypeError, "uncertainty"),
        ({"bounds": (1, 0)}, ValueError, "bounds"),
        ({"bounds": ([0, 0, 0], None)}, ValueError, "bounds"),
        ({"solver": "homotopy"}, TypeError, "solver"),
        (
            {"x0": np.zeros(3000), "bounds": (0, 1), "objective": lambda x, xi: x.sum()},
            ValueError,
            "2,000",
        ),
    ],
)
def test_bad_input_is_named(change, error, text):
    with pytest.raises(error, match=text):
        jd.minimize(
            **{"objective": jnp.dot, "x0": [0, 0], "uncertainty": jd.Samples([[1, 2]])} | change
        )


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-8), (np.float32, 1e-4)])
def test_an_equality_with_active_bounds_does_not_stall(dtype, tolerance, rng):
    """Under the plain mean the best portfolio is the best stock."""

    def choose(returns):
        return jd.minimize(
            lambda shares, day: -shares @ day,
            np.full(20, 0.05, dtype),
            jd.Samples(returns),
            equalities=lambda shares: shares.sum() - 1,
            bounds=(0, None),
        )

    returns = rng.normal(0.05, 2, (40, 50, 20)).astype(dtype)
    found = jax.vmap(choose)(returns)
    assert np.all(found.success)
    np.testing.assert_allclose(-found.value, returns.mean(1).max(1), atol=tolerance)


def test_the_smoothing_falls_until_it_is_slight_beside_a_tiny_value():
    c = 1e-5
    either = jd.Samples([-1.0, 2.0], jd.CVaR(tail=0.5))
    found = jd.minimize(lambda x, xi: (x - c * xi) ** 2 + xi * x, 1.0, either)
    kink = c**2 / (2 * c - 1)
    assert found.success
    assert found.value / ((kink + c) ** 2 - kink) == pytest.approx(1, rel=1e-6)


def test_a_long_schedule_is_solved_to_its_end():
    schedule = np.geomspace(1, 1e-3, 45)
    found = jd.homotopy(lambda x, t: jnp.cosh(x - t), 0.0, solver=jd.Homotopy(schedule=schedule))
    assert found.success
    assert float(found.x) == pytest.approx(1e-3, abs=1e-7)


def test_a_failed_last_round_falls_back_on_the_one_before_and_not_on_the_lowest():
    """The smoothing lowers this function, so the first round has the least value of all."""
    found = jd.homotopy(lambda x, t: (x - t) ** 2 - t + jnp.where(t < 5e-8, jnp.nan, 0), 1.0)
    assert found.success
    assert abs(found.x) < 1e-6
