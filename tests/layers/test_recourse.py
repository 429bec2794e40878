import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxdro as jd
from tests.support.checks import assert_derivatives

M, N, BATCH = 6, 10, 24


def linear_program(rng, kind):
    """A program that is feasible and bounded, unless `kind` says otherwise."""
    W, y, eq = rng.normal(size=(M, N)), rng.random(N) + 0.1, rng.normal(size=M)
    z = rng.random(N) + 0.1
    if kind == "degenerate":
        W, y, eq, z = (np.round(x) for x in (W, y + 1, eq, z + 1))
    if kind == "no interior":
        y *= rng.random(N) < 0.4
    if kind in ("redundant", "inconsistent"):
        W[4], W[2] = W[0] - 2 * W[1], 0
    q, h = eq @ W + z, W @ y
    if kind == "inconsistent":
        h[rng.choice([2, 4])] += 0.1
    if kind == "anything":
        q, h = rng.normal(size=N) + 0.3, rng.normal(size=M)
    return q, W, h


def batch_of(rng, kind):
    return [
        np.array(x) for x in zip(*(linear_program(rng, kind) for _ in range(BATCH)), strict=True)
    ]


def highs(q, W, h):
    found = linprog(q, A_eq=W, b_eq=h, options={"presolve": False})
    return {0: found.fun, 2: np.inf, 3: -np.inf}[found.status]


@pytest.mark.parametrize("kind", ["plain", "degenerate", "redundant", "inconsistent", "anything"])
@pytest.mark.parametrize(
    ("dtype", "schedule", "tolerance"),
    [(np.float64, [1, 1e-3, 1e-6, 1e-9], 1e-7), (np.float32, [1, 1e-2, 1e-4], 2e-4)],
)
def test_the_central_path_falls_to_the_optimum(kind, dtype, schedule, tolerance, rng):
    q, W, h = batch_of(rng, kind)
    optimum = np.array([highs(*member) for member in zip(q, W, h, strict=True)])
    solved, previous = np.isfinite(optimum), np.inf
    slack = tolerance * (1 + np.abs(optimum[solved]))
    for eps in schedule:
        result = jd.recourse(q.astype(dtype), W.astype(dtype), h.astype(dtype), eps=eps)
        assert result.value.dtype == dtype
        np.testing.assert_array_equal(result.success, solved)
        np.testing.assert_array_equal(result.value[~solved], optimum[~solved])
        y, z, eq, value, gap = (
            np.asarray(x, float)[solved]
            for x in (
                result.y,
                result.ineq_multipliers,
                result.eq_multipliers,
                result.value,
                result.gap,
            )
        )
        np.testing.assert_allclose(y * z, eps, rtol=10 * tolerance)
        np.testing.assert_allclose(
            np.einsum("bij,bj->bi", W[solved], y), h[solved], atol=10 * tolerance
        )
        np.testing.assert_allclose(
            np.einsum("bij,bi->bj", W[solved], eq) + z, q[solved], atol=10 * tolerance
        )
        assert np.all(
            (-slack <= value - optimum[solved]) & (value - optimum[solved] <= gap + slack)
        )
        assert np.all((gap <= N * eps + 10 * slack) & (value <= previous + slack))
        previous = value


def test_no_strictly_feasible_point(rng):
    q, W, h = batch_of(rng, "no interior")
    result = jd.recourse(q, W, h, eps=1e-7)
    assert result.success.all()
    np.testing.assert_allclose(result.value, list(map(highs, q, W, h)), atol=1e-5)


def test_scaling_the_data_scales_the_solution(rng):
    q, W, h = batch_of(rng, "plain")
    expected = jd.recourse(q, W, h, eps=np.full(BATCH, 1e-4)).y
    cost, size = 10.0 ** rng.integers(-6, 7, (2, BATCH, 1))
    rows, columns = 10 ** rng.uniform(-6, 6, (BATCH, M)), 10 ** rng.uniform(-3, 3, (BATCH, N))
    scaled = q * cost * columns, W * rows[..., None] * columns[:, None], h * size * rows
    result = jd.recourse(*scaled, eps=1e-4 * (cost * size)[:, 0])
    np.testing.assert_allclose(result.y * columns / size, expected, rtol=1e-7)


def test_a_large_batch_with_a_shared_matrix(rng):
    _, W, _ = linear_program(rng, "redundant")
    q, h = rng.random((300, N)) + 0.1, rng.random((300, N)) @ W.T
    result = jd.recourse(q, W, h, eps=1e-8)
    assert result.success.all()
    np.testing.assert_allclose(
        result.value[:20], [highs(q[i], W, h[i]) for i in range(20)], atol=2e-7
    )


@pytest.mark.parametrize("dense", [False, True])
def test_quadratic_and_tikhonov_terms_agree_with_cvxpy(dense, rng):
    (q, W, h), root = linear_program(rng, "plain"), rng.normal(size=(3, N))
    quadratic = root.T @ root if dense else np.maximum(root[0], 0)
    result = jd.recourse(q, W, h, eps=0.1, mu=0.5, quadratic=quadratic)
    y = cp.Variable(N)
    cost = q @ y + (cp.sum_squares(root @ y) if dense else quadratic @ y**2) / 2
    problem = cp.Problem(
        cp.Minimize(cost + 0.1 * (cp.sum_squares(y) / 4 - cp.sum(cp.log(y)))), [W @ y == h]
    )
    assert float(result.barrier_value) == pytest.approx(problem.solve(), abs=1e-6)
    assert float(result.value) == pytest.approx(cost.value, abs=1e-4)
    # The bounds (11) and (12) of the paper.
    optimum = cp.Problem(cp.Minimize(cost), [W @ y == h, y >= 0]).solve()
    assert optimum <= result.value <= optimum + 0.1 * (N + y.value @ y.value / 4)
    assert result.y @ result.y / 4 <= y.value @ y.value / 4 + N


def test_senses_ranges_and_bounds_equal_slack_columns_written_out(rng):
    q, W, h = rng.normal(size=4), rng.normal(size=(3, 4)), rng.normal(size=3) / 4
    bounds = [-1, -2, -1, -np.inf], [1, 2, np.inf, 3]
    options = {"senses": "LGE", "ranges": [2, np.inf, 0], "bounds": bounds, "quadratic": 0.1}
    found = jd.recourse(q, W, h, eps=0.05, **options)
    y = cp.Variable(4)
    rows = h[0] - W[0] @ y, W[0] @ y - h[0] + 2, W[1] @ y - h[1]
    slacks = cp.hstack([*rows, y[:3] - bounds[0][:3], 1 - y[0], 2 - y[1], 3 - y[3]])
    cost = q @ y + 0.05 * cp.sum_squares(y) - 0.05 * cp.sum(cp.log(slacks))
    least = cp.Problem(cp.Minimize(cost), [W[2] @ y == h[2]]).solve()
    assert float(found.barrier_value) == pytest.approx(least, abs=1e-6)
    np.testing.assert_allclose(found.y, y.value, atol=1e-3)
    np.testing.assert_allclose(found.eq_multipliers @ W + found.ineq_multipliers, q + 0.1 * found.y)
    layer = jd.nn.Recourse(W, h=h, eps=0.05, **options)
    np.testing.assert_allclose(layer(q), found.y, rtol=1e-9)

    def total(h, ranges, upper):
        own = jd.recourse(q, W, h, eps=0.05, senses="LGE", ranges=ranges, bounds=(-1, upper))
        return own.value + jnp.sum(jnp.sin(own.y)) + own.eq_multipliers[0]

    assert_derivatives(total, h, np.full(3, 2.0), np.ones(4), order=1)


def test_every_output_to_second_order():
    def total(q, W, h, root, eps, mu):
        result = jd.recourse(q, W, h, eps=eps, mu=mu, quadratic=jnp.outer(root, root))
        parts = jnp.concatenate([result.y, result.eq_multipliers, result.ineq_multipliers])
        return result.value + 2 * result.barrier_value + jnp.sum(jnp.sin(parts))

    W = np.array([[1.0, 2.0, 0.5]])
    assert_derivatives(
        total, np.array([0.3, 1, -0.2]), W, np.ones(1), np.array([1, -0.5, 0.3]), 0.2, 0.1
    )


def test_known_solutions():
    def first(q, eps):
        return jd.recourse(q, [[1, 1]], [1], eps=eps).y[0]

    y, slope = jax.value_and_grad(first)(jnp.array([0.0, 1.0]), 0.1)
    np.testing.assert_allclose([y, slope[1]], [0.90990, 0.08039], atol=1e-5)


def test_transport_with_its_redundant_row_and_a_tiny_eps():
    W = [[1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0], [0, 1, 0, 1]]
    value, (by_cost, by_mass) = jax.value_and_grad(
        lambda q, h: jd.recourse(q, W, h, eps=1e-9).value, (0, 1)
    )(jnp.array([1.0, 2, 3, 1]), jnp.array([3.0, 2, 1, 4]))
    assert float(value) == pytest.approx(7, abs=1e-8)
    np.testing.assert_allclose(by_cost, [1, 2, 0, 2], atol=1e-8)
    np.testing.assert_allclose(
        by_mass @ np.array([[1, 0, 1, 0], [0, 1, 0, 1]]).T, [1, 1], atol=1e-8
    )


def test_bad_members_fail_alone():
    """min y subject to d ≤ y ≤ 2."""
    W, h = jnp.array([[1.0, -1, 0], [1, 0, 1]]), jnp.array([[1, 2], [3, 2], [0.5, 2], [np.nan, 2]])

    def masked(q, W, h):
        result = jd.recourse(q, W, h, eps=1e-9)
        return jnp.where(result.success, result.value, 0).sum(), result

    (by_q, by_W, by_h), result = jax.grad(masked, (0, 1, 2), has_aux=True)(jnp.eye(3)[0], W, h)
    assert list(result.status) == [0, jd.Status.INFEASIBLE, 0, jd.Status.NONFINITE]
    np.testing.assert_allclose(result.value, [1, np.inf, 0.5, np.nan], atol=1e-8)
    np.testing.assert_allclose(by_h, [[1, 0], [0, 0], [1, 0], [0, 0]], atol=1e-7)
    np.testing.assert_allclose(by_q, [1.5, 0, 2.5], atol=1e-7)
    np.testing.assert_allclose(by_W, [[-1.5, 0, -2.5], [0, 0, 0]], atol=1e-7)


@pytest.mark.parametrize(
    ("change", "text"),
    [
        ({"q": [1, 2, 3]}, "`q` has shape"),
        ({"h": 1.0}, "`h` has shape"),
        ({"W": [1, 1]}, "`W` has shape"),
        ({"q": np.ones((3, 2)), "h": np.ones((4, 1))}, "batch shapes"),
        ({"eps": 0}, "`eps`"),
        ({"senses": "LG"}, "`senses`"),
        ({"senses": "L", "ranges": -1}, "`ranges`"),
        ({"bounds": (1, 0)}, "`bounds`"),
        ({"mu": -1}, "`mu`"),
        ({"quadratic": [1, -1]}, "`quadratic`"),
        ({"quadratic": [[1, 2], [2, 1]]}, "`quadratic`"),
    ],
)
def test_bad_input_is_named(change, text):
    with pytest.raises(ValueError, match=text):
        jd.recourse(**{"q": [0, 1], "W": [[1, 1]], "h": [1], "eps": 0.1} | change)


def test_traced_parameters_out_of_range():
    solve = jax.vmap(
        lambda eps, mu, r: jd.recourse([0, 1], [[1, 1]], [1], eps=eps, mu=mu, quadratic=r)
    )
    result = solve(*(0.1 - np.eye(4)[1:]))
    assert list(result.status) == [0] + [jd.Status.INVALID_INPUT] * 3
    assert np.isnan(result.y[1:]).all()


def test_rows_with_an_infinite_side_are_switched_off():
    rows = {"W": np.ones((3, 1)), "h": [1.0, -np.inf, np.inf], "senses": "GGL"}
    found = jd.recourse([2.0], **rows, ranges=[5.0, np.inf, np.inf], eps=1e-8)
    assert found.success
    assert float(found.value) == pytest.approx(2, abs=1e-6)
