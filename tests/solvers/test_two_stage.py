import json

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import jaxdro as jd
from benchmarks.references.two_stage import dense_instance
from jaxdro._core.versions import can_use_float64
from jaxdro._solvers.two_stage.solve import _algebra
from tests.support.checks import assert_derivatives
from tests.support.reweighting import EVERY_KIND, make
from tests.support.two_stage import SMPS, highs_value, instance


def extensive_form(data, probs, r, kappa):
    """The paper's (38), with a confidence level of 0.9, by Clarabel."""
    x, y = cp.Variable(20, nonneg=True), cp.Variable((len(probs), 30), nonneg=True)
    costs, level = y @ data["q"] + r / 2 * cp.sum(y**2, axis=1), cp.Variable()
    risk = kappa * probs @ costs + (1 - kappa) * (level + 10 * probs @ cp.pos(costs - level))
    rows = [
        data["A"] @ x == data["b"],
        *(data["T"] @ x + data["W"] @ y[s] == h for s, h in enumerate(data["h"])),
    ]
    return cp.Problem(cp.Minimize(data["c"] @ x + risk), rows).solve(solver=cp.CLARABEL)


def test_the_papers_grid():
    """Scenarios past the first `count` have probability 0, so that one compilation serves all."""
    for count in (1, 2, 5, 20):
        data = dense_instance(count, 20)
        probs = (np.arange(20) < count) / count
        for r in (0, 0.01, 0.1, 1):
            for kappa in (0.5, 1):
                problem = jd.TwoStage(**data, probs=probs, quadratic=r)
                solution = jd.solve_two_stage(problem, risk=jd.CVaR(tail=0.1, mean_weight=kappa))
                expected = extensive_form(data | {"h": data["h"][:count]}, probs[:count], r, kappa)
                assert solution.success, (count, r, kappa)
                assert float(solution.value) == pytest.approx(expected, rel=1e-6)
                assert solution.gap < 1e-6 * expected


def general_problem(rng, **changes):
    """Everything random, every sense and every kind of bound, with a redundant and an empty row."""
    W, T = rng.normal(size=(4, 6, 7)), rng.normal(size=(4, 6, 4))
    W[:, 4], T[:, 4], W[:, 5] = 2 * W[:, 0], 2 * T[:, 0], 0
    x, y = np.array([0.5, -1, 0.2, 2]), np.array([0.5, 0.3, -1, 0.2, 2, 0.1, 0.7])
    h, A, inf = T @ x + W @ y, rng.normal(size=(3, 4)), np.inf
    h[:, [1, 2, 5]] += [0.3, -0.3, 0.1]
    data = {
        "c": rng.normal(size=4) * [1, 0, 0, 1] + [0, -20, 0, 0], "q": rng.random((4, 7)) * [9, 1,
        -9, 0, 1, 9, 9],
        "W": W, "T": T, "h": h, "A": A, "b": A @ x + [0, 0.2, -0.2], "probs": rng.random(4),
        "offset": 3.0,
        "x_senses": "ELG", "x_ranges": [inf, 1, 2], "x_bounds": ([-1, -inf, -inf, 2], [1, 0, inf,
        2]),
        "y_senses": "ELGEEL", "y_ranges": [inf, 1, inf, inf, inf, inf],
        "y_bounds": ([0, -1, -inf, -inf, 2, 0, 0.5], [inf, 1, 0, inf, 2, inf, inf]),
    }  # fmt: skip
    return jd.TwoStage(**data | changes)


def test_general_problems_agree_with_highs_whatever_their_status(rng):
    problems = [general_problem(rng) for _ in range(25)]
    problems += [general_problem(rng, h=3 * rng.normal(size=(4, 6))) for _ in range(3)]
    for _ in range(5):  # Infinite right-hand sides, on the side that leaves their rows idle.
        h = (whole := general_problem(rng)).h + np.eye(4, 6, 2) * [0, 0, -1e300, 0, 0, 1e300]
        problems.append(eqx.tree_at(lambda p: p.h, whole, np.where(abs(h) > 1e9, h * np.inf, h)))
    problems += [general_problem(rng, q=-np.ones((4, 7))) for _ in range(12)]
    solve, seen = jax.jit(jd.solve_two_stage), set()
    for problem in problems:
        solution, expected = solve(problem), highs_value(problem)
        seen.add(int(solution.status))
        assert float(solution.value) == pytest.approx(expected, rel=1e-7)
        if solution.success:
            assert abs(solution.value - expected) <= solution.gap + 1e-9
            x, costs = solution.x, jd.scenario_costs(problem, solution.x, eps=1e-8)
            np.testing.assert_allclose(costs, solution.scenario_costs, atol=1e-4)
            assert problem.c @ x + 3 + solution.probs @ costs == pytest.approx(expected, abs=1e-4)
    assert seen == {jd.Status.SUCCESS, jd.Status.INFEASIBLE, jd.Status.UNBOUNDED}


def test_general_problems_in_float32_agree_with_highs(rng):
    problems, solve = [general_problem(rng) for _ in range(60)], jax.jit(jd.solve_two_stage)
    found = [solve(jax.tree.map(lambda x: x.astype(np.float32), p)) for p in problems]
    assert all(solution.success for solution in found)
    np.testing.assert_allclose([s.value for s in found], [highs_value(p) for p in problems], 1e-3)


DEMANDS, PROBS = np.array([1.0, 2, 3.5, 5, 8, 13]), np.array([0.3, 0.25, 0.2, 0.15, 0.1, 0])


def stocking(**changes):
    """Stock at 1 each; shortage costs 4 and is limited to 10; surplus costs 0.5."""
    data = {
        "c": [1],
        "q": [4, 0.5],
        "W": [[1, -1]],
        "T": [[1]],
        "h": DEMANDS[:, None],
        "probs": PROBS,
    }
    return jd.TwoStage(**data | {"y_bounds": (0, [10, np.inf])} | changes)


def stocking_costs(x):
    return np.maximum(4 * (DEMANDS - x), 0.5 * (x - DEMANDS))


@pytest.mark.parametrize("kind", [kind for kind in EVERY_KIND if kind is not jd.CVaR])
def test_distributionally_robust_risks(kind):
    problem = stocking()
    for size in (0, 1e-4, 0.05, 0.5, 5):
        risk = make(kind, size, len(PROBS))
        solution = jd.solve_two_stage(problem, risk=risk)
        expected = minimize_scalar(
            lambda x, risk=risk: x + float(jd.robust_mean(stocking_costs(x), risk, weights=PROBS)),
            bounds=(3, 13),
            options={"xatol": 1e-11},
        )
        assert solution.success, size
        assert float(solution.value) == pytest.approx(expected.fun, rel=1e-6)
        assert solution.value - expected.fun <= solution.gap + 1e-9 <= 1e-5
        np.testing.assert_allclose(
            solution.scenario_costs, stocking_costs(float(solution.x[0])), atol=1e-6
        )


def test_chunks_give_the_same_answer(rng):
    """Three scenarios at a time do not divide four, and every matrix is random."""
    problem, risk = general_problem(rng), jd.CVaR(tail=1)
    solution = jd.solve_two_stage(problem, risk=risk, chunk_size=3)
    assert solution.success
    assert float(solution.value) == pytest.approx(highs_value(problem), rel=1e-7)
    costs = jd.scenario_costs(problem, solution.x, eps=1e-8, chunk_size=3)
    np.testing.assert_allclose(costs, solution.scenario_costs, atol=1e-4)


def test_a_mean_variance_risk_with_probabilities_that_depend_on_x():
    def risk(costs, x):
        probs = jax.nn.softmax(-DEMANDS * (1 + x[0]) / 20)
        return probs @ costs + 0.02 * probs @ (costs - probs @ costs) ** 2

    solution = jd.solve_two_stage(stocking(), risk=risk)
    grid = np.linspace(3, 13, 20001)
    values = jax.vmap(risk)(stocking_costs(grid[:, None]), grid[:, None]) + grid
    assert solution.success
    assert float(solution.value) == pytest.approx(float(values.min()), rel=1e-6)
    assert float(solution.x[0]) == pytest.approx(grid[values.argmin()], abs=1e-3)


def test_second_stage_costs_that_depend_on_x():
    def objective(x, t):
        problem = stocking(q=jnp.array([4 + jnp.sin(x[0]), 0.5]), y_bounds=None)
        return x[0] + PROBS @ jd.scenario_costs(problem, x, eps=t)

    solution = jd.homotopy(objective, [4.5], solver=jd.Homotopy(hessian="bfgs"))
    grid = np.linspace(0, 13, 13001)[:, None]
    values = (
        grid[:, 0] + np.maximum((4 + np.sin(grid)) * (DEMANDS - grid), (grid - DEMANDS) / 2) @ PROBS
    )
    assert solution.success
    assert float(solution.value) == pytest.approx(values.min(), rel=1e-6)


def test_scenario_costs_derivatives():
    def total(x, h, upper):
        return jnp.sum(
            jnp.sin(
                jd.scenario_costs(stocking(h=h, y_bounds=(-1, upper), quadratic=0.3), x, eps=0.1)
            )
        )

    assert_derivatives(total, np.array([4.0]), DEMANDS[:, None], np.array([12.0, 9]), order=1)


def test_incomplete_recourse_and_profits_in_float32_with_progress(default_precision, capsys):
    """max −x subject to d ≤ y ≤ x."""
    problem = jd.TwoStage(
        c=[-1],
        q=[0],
        W=[[1], [1]],
        T=[[0], [-1]],
        h=[[2, 0], [5, 0]],
        y_senses="GL",
        maximize=True,
        names=["size"],
    )
    solution = jd.solve_two_stage(problem, progress=True)
    assert solution.success
    assert solution.x.dtype == jnp.float32
    np.testing.assert_allclose([solution.x[0], solution.value], [5, -5], rtol=1e-4)
    assert solution.names == ("size",)
    jax.effects_barrier()
    assert "two-stage" in capsys.readouterr().err


@pytest.mark.skipif(not SMPS.exists(), reason="the public instances are not in this checkout")
@pytest.mark.parametrize("name", ["pgp2", "chem", "farmer"])
def test_public_instances(name):
    """The benchmark solves them all."""
    solution = jd.solve_two_stage(jd.read_smps(instance(name)))
    assert solution.success
    assert float(solution.value) == pytest.approx(
        json.loads((SMPS / "index.json").read_text())[name]["optimum"], rel=1e-6
    )


@pytest.mark.parametrize(
    ("change", "text"),
    [
        ({"q": [1, 2, 3]}, "`q` has shape"),
        ({"T": [[1, 2]]}, "`T` has shape"),
        ({"probs": [0.5, 0.5]}, "scenarios"),
        ({"probs": -PROBS}, "probs"),
        ({"A": [[1]]}, "together"),
        ({"y_senses": "X"}, "y_senses"),
        ({"x_bounds": (1, 0)}, "x_bounds"),
        ({"quadratic": -1}, "quadratic"),
    ],
)
def test_bad_input_is_named(change, text):
    with pytest.raises(ValueError, match=text):
        stocking(**change)


def sparse_data(rng):
    rows = 48
    links = rng.uniform(0.5, 2, (rows, 30)) * (rng.random((rows, 30)) < 0.06)
    data = {
        "c": np.ones(4),
        "q": np.append(rng.uniform(2, 4, rows), rng.uniform(1, 3, 30)),
        "W": np.hstack([np.eye(rows), links]),
        "T": rng.uniform(0.5, 1, (7, 1, 1)) * np.eye(rows, 4),
        "y_senses": "G",
    }
    return data, rng.uniform(1, 3, (7, rows))


def test_a_sparse_shared_matrix_with_its_derivative_and_in_chunks(rng):
    data, h = sparse_data(rng)
    direction = rng.normal(size=h.shape)

    def solve(h, **settings):
        return jd.solve_two_stage(jd.TwoStage(**data, h=h), **settings)

    assert _algebra(jd.TwoStage(**data, h=h), None).plan.levels
    optimum = highs_value(jd.TwoStage(**data, h=h))
    for found in (solve(h), solve(h, chunk_size=3)):
        assert found.success
        assert float(found.value) == pytest.approx(optimum, rel=1e-8)
    ahead, behind = (solve(h + step * direction).x.sum() for step in (1e-4, -1e-4))
    slope = np.sum(jax.grad(lambda h: solve(h).x.sum())(h) * direction)
    assert float(slope) == pytest.approx(float(ahead - behind) / 2e-4, rel=1e-3)


def test_a_traced_matrix_stays_sparse_in_float32_and_may_lose_its_zeros(rng, default_precision):
    data, h = sparse_data(rng)
    problem = jd.TwoStage(**data, h=h)
    filled = eqx.tree_at(lambda p: p.W, problem, problem.W + 0.02)
    coupled = eqx.tree_at(lambda p: p.T, problem, problem.T + 0.3)
    assert jax.tree.structure(jd.TwoStage(**data | {"W": filled.W}, h=h)) == jax.tree.structure(
        problem
    )

    @jax.jit
    @jax.vmap
    @jax.value_and_grad
    def solve(problem):
        assert not can_use_float64() or _algebra(problem, None).plan.levels
        return jd.solve_two_stage(problem).value

    for p in (problem, filled, coupled):
        (value,), slopes = solve(jax.tree.map(lambda x: x[None], p))
        assert value.dtype == jnp.float32
        assert float(value) == pytest.approx(highs_value(p), rel=1e-4)
        assert float(jnp.sum(slopes.h * h)) == pytest.approx(
            float(value), rel=1e-3
        )  # Euler's identity.


def test_a_risk_over_sparse_random_matrices(rng):
    data, h = sparse_data(rng)
    data["W"] = data["W"] * rng.uniform(0.8, 1.2, (7, *data["W"].shape))
    found = jd.solve_two_stage(jd.TwoStage(**data, h=h), risk=jd.CVaR(tail=2 / 7))
    x, y = cp.Variable(4, nonneg=True), cp.Variable((7, len(data["q"])), nonneg=True)
    rows = [data["T"][s] @ x + data["W"][s] @ y[s] >= h[s] for s in range(7)]
    expected = cp.Problem(
        cp.Minimize(cp.sum(x) + cp.sum_largest(y @ data["q"], 2) / 2), rows
    ).solve()
    assert found.success
    assert float(found.value) == pytest.approx(expected, rel=1e-6)
    least = cp.Problem(cp.Minimize(cp.sum(y @ data["q"])), [*rows, x == found.x]).solve()
    assert float(found.scenario_costs.sum()) == pytest.approx(least, rel=1e-6)


def test_many_scenarios_take_few_steps_in_tiles_that_overlap(rng):
    data = dense_instance(0, 515)
    data |= {"h": data["h"][:, :6], "W": data["W"][:6], "T": data["T"][:6]}
    found = jd.solve_two_stage(jd.TwoStage(**data))
    assert found.success
    assert float(found.value) == pytest.approx(highs_value(jd.TwoStage(**data)), rel=1e-8)
    assert found.steps <= 16


def test_limits_that_are_put_in_later_hold_or_are_refused():
    """Three products: one whose stock is capped, one whose shortage is, and one with a range."""
    free = jd.TwoStage(
        c=[1, 1, 1], A=[[0, 0, 1]], b=[9], x_senses="L",
        q=[3, 0.1, 0.1], W=np.eye(3), T=np.eye(3), h=[[1, 1, 1], [4, 4, 4]], y_senses="G",
    )  # fmt: skip

    def limited(limits):
        return eqx.tree_at(lambda p: (p.x_bounds[1], p.y_bounds[1], p.x_ranges), free, limits)

    limits = np.array([2, np.inf, np.inf]), np.array([np.inf, 0.5, np.inf]), np.array([6.0])
    found = jd.solve_two_stage(limited(limits))
    assert found.success
    np.testing.assert_allclose(found.x, [2, 3.5, 3], atol=1e-6)
    assert np.isinf(jd.scenario_costs(limited(limits), np.zeros(3), eps=1e-6)).all()
    traced = jax.jit(lambda limits: jd.solve_two_stage(limited(limits)))(limits)
    assert traced.status == jd.Status.INVALID_INPUT
    assert "built without" in traced.message


@pytest.mark.filterwarnings("ignore::jaxdro.ConvergenceWarning")
def test_the_nested_scheme_where_the_mean_problem_has_no_solution():
    """Each unit earns 1 now and 2 later. Only the risk, which charges x², bounds that."""

    def solve(c=-1.0, coupling=-1.0, first=1.0):
        selling = jd.TwoStage(
            c=[c], q=[-2], W=[[1]], T=[[coupling]], h=[[first], [2]], y_senses="L"
        )
        return jd.solve_two_stage(selling, risk=lambda costs, x: costs.mean() + x @ x)

    found = solve()
    assert found.success
    np.testing.assert_allclose([found.x[0], found.value], [1.5, -5.25], 1e-5)
    assert solve(coupling=0.0, first=-1.0).status == jd.Status.INFEASIBLE
    assert solve(c=np.nan).status == jd.Status.NONFINITE


def test_scenario_costs_of_a_maximisation_are_profits():
    selling = jd.TwoStage(
        c=[-1], q=[3], W=[[1]], T=[[-1]], h=[[1], [2]], y_senses="L", maximize=True
    )
    np.testing.assert_allclose(jd.scenario_costs(selling, [1.0], eps=1e-8), [6, 9], atol=1e-6)


def test_the_nested_scheme_keeps_both_sides_of_a_range():
    """Stock is of no use, but 3 ≤ x ≤ 9."""
    rows = {"A": [[1]], "b": [9], "x_senses": "L", "x_ranges": 6}
    problem = jd.TwoStage(c=[1], q=[1], W=[[1]], T=[[0]], h=[[1], [2]], **rows)
    found = jd.solve_two_stage(problem, risk=lambda costs, x: costs.mean())
    assert found.success
    np.testing.assert_allclose([found.x[0], found.value], [3, 4.5], 1e-6)
