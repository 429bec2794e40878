import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdro as jd
from tests.support.checks import assert_derivatives

N, EQUALITIES, INEQUALITIES, BATCH = 7, 2, 5, 16


def programs(rng, curved):
    """Free, one-sided, boxed and fixed variables, and an idle row. Some have no optimum."""
    x, root = rng.normal(size=(BATCH, N)), rng.normal(size=(BATCH, 3, N))
    A, G = rng.normal(size=(BATCH, EQUALITIES, N)), rng.normal(size=(BATCH, INEQUALITIES, N))
    h = np.matvec(G, x) + rng.normal(0.3, 1, (BATCH, INEQUALITIES))
    h[:, 0] = np.inf
    inf = np.inf
    below, above = [inf, inf, 1, inf, 1, 0.5, 0], [inf, inf, inf, 1, 1, 0.1, 0]
    return {
        "c": rng.normal(size=(BATCH, N)),
        "quadratic": root.mT @ root if curved else None,
        "A": A,
        "b": np.matvec(A, x),
        "G": G,
        "h": h,
        "bounds": (x - below, x + above),
    }


def by_cvxpy(c, quadratic, A, b, G, h, bounds):
    x, rows = cp.Variable(N), np.isfinite(h)
    cost = c @ x + (0 if quadratic is None else cp.quad_form(x, quadratic, assume_PSD=True) / 2)
    (lower, upper), (low, high) = bounds, np.isfinite(bounds)
    limits = [A @ x == b, G[rows] @ x <= h[rows], x[low] >= lower[low], x[high] <= upper[high]]
    return cp.Problem(cp.Minimize(cost), limits).solve(cp.CLARABEL)


def members(data):
    return [jax.tree.map(lambda x, index=index: x[index], data) for index in range(BATCH)]


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-7), (np.float32, 1e-4)])
def test_optima_and_certificates(curved, dtype, tolerance, rng):
    data = programs(rng, curved)
    found = jd.solve_qp(**jax.tree.map(lambda x: x.astype(dtype), data))
    assert found.value.dtype == dtype
    optima = [by_cvxpy(**member) for member in members(data)]
    np.testing.assert_allclose(found.value, optima, rtol=tolerance, atol=tolerance)
    assert curved or set(found.status.tolist()) == {0, jd.Status.INFEASIBLE, jd.Status.UNBOUNDED}
    close = {"atol": 10 * tolerance}
    for p, own in zip(members(data), members(found), strict=True):
        (lower, upper), proof = p["bounds"], own.certificate
        bend = p["quadratic"] if curved else np.zeros((N, N))
        if own.status == jd.Status.UNBOUNDED:
            assert p["c"] @ proof.ray < 0
            np.testing.assert_allclose(np.vstack([p["A"], bend]) @ proof.ray, 0, **close)
            blocked = p["G"][1:] @ proof.ray, -proof.ray[lower > -np.inf], proof.ray[upper < np.inf]
            assert np.concatenate(blocked).max() <= 10 * tolerance
            continue
        dual = own if own.success else proof
        y, z, w = dual.eq_multipliers, dual.ineq_multipliers, dual.bound_multipliers
        limits = np.where(w > 0, lower, np.where(w < 0, upper, 0))
        dual_value, force = (
            p["b"] @ y - p["h"][1:] @ z[1:] + w @ limits,
            y @ p["A"] - z @ p["G"] + w,
        )
        assert z.min() >= 0
        if own.success:
            np.testing.assert_allclose(force, p["c"] + bend @ own.x, atol=100 * tolerance)
            dual_value -= own.x @ bend @ own.x / 2
            np.testing.assert_allclose(dual_value, own.value, 10 * tolerance, **close)
        else:
            np.testing.assert_allclose(force, 0, **close)
            assert dual_value > 0


def test_the_optimum_is_exact_and_so_is_its_gradient():
    def solve(c, h, upper):
        return jd.solve_qp(c, G=[[1.0, 1.0], [1.0, -1.0]], h=h, bounds=(0.0, upper))

    data = jnp.array([-1.0, -2.0]), jnp.array([4.0, 9.0]), jnp.array([3.0, 3.0])
    found = solve(*data)
    np.testing.assert_allclose(found.x, [1, 3], rtol=1e-14)
    assert found.ineq_multipliers[1] == found.bound_multipliers[0] == 0
    assert 0 <= found.gap < 1e-13
    by_value = jax.grad(lambda data: solve(*data).value)(data)
    np.testing.assert_allclose(by_value, [[1, 3], [-1, 0], [0, -1]], atol=1e-14)
    by_x = jax.grad(lambda data: solve(*data).x[0])(data)
    np.testing.assert_allclose(by_x, [[0, 0], [1, 0], [0, -1]], atol=1e-12)


@pytest.mark.parametrize("eps", [0.0, 0.1])
def test_every_output_to_second_order(eps):
    def total(c, root, A, b, G, h, lower, pinned):
        bounds = jnp.append(lower, pinned), jnp.array([np.inf, 5, np.inf, pinned])
        quadratic = jnp.eye(4) + jnp.outer(root, root)
        found = jd.solve_qp(c, quadratic=quadratic, A=A, b=b, G=G, h=h, bounds=bounds, eps=eps)
        parts = found.x, found.eq_multipliers, found.ineq_multipliers, found.bound_multipliers
        return found.value + jnp.sum(jnp.sin(jnp.concatenate(parts)))

    A, G = np.array([[1.0, 1, 1, 1]]), np.array([[1.0, -1, 0.2, 0], [0, 1, 1, 1]])
    c, root = np.array([-2.0, 0, 3, 1]), np.array([0.5, -0.3, 0.2, 0.1])
    assert_derivatives(total, c, root, A, np.ones(1), G, np.array([0.2, 4]), np.full(3, -0.1), 0.3)


def test_the_central_path_agrees_with_cvxpy(rng):
    c, G = rng.normal(size=3), rng.normal(size=(4, 3))
    found = jd.solve_qp(c, G=G, h=np.ones(4), bounds=(-1.0, None), eps=0.2, mu=0.5)
    x = cp.Variable(3)
    barrier = cp.sum_squares(x) / 4 - cp.sum(cp.log(1 - G @ x)) - cp.sum(cp.log(x + 1))
    cp.Problem(cp.Minimize(c @ x + 0.2 * barrier)).solve()
    np.testing.assert_allclose(found.x, x.value, atol=1e-4)
    np.testing.assert_allclose(found.ineq_multipliers * (1 - G @ found.x), 0.2, rtol=1e-8)


def test_a_traced_eps_may_be_zero():
    found = jax.vmap(lambda eps: jd.solve_qp([1.0], bounds=(2.0, None), eps=eps))(
        jnp.array([0, 0.5])
    )
    np.testing.assert_allclose(found.x[:, 0], [2, 2.5], rtol=1e-9)


@pytest.mark.parametrize(
    ("data", "value"),
    [
        ({"c": [-3.0], "quadratic": 1.0, "bounds": (None, np.inf)}, -4.5),
        ({"c": [0.0, 0.0]}, 0),
        ({"c": [1.0, 0.0]}, -np.inf),
        ({"c": [1.0, -1.0], "A": [[1.0, -1.0]], "b": [2.0]}, 2),
        ({"c": [1.0, -1.0], "G": [[-1.0, 1.0]], "h": [-2.0], "bounds": (0, None)}, 2),
        ({"c": [1.0, 2.0], "bounds": (1.0, 1.0)}, 3),
        ({"c": [1.0], "G": [[1.0]], "h": [-np.inf]}, np.inf),
        ({"c": [1.0], "A": [[1.0], [1.0]], "b": [1.0, 2.0]}, np.inf),
        ({"c": [-1.0, 0.0], "G": [[0.0, 1.0], [0.0, -1.0]], "h": [0.0, -1.0]}, np.inf),
    ],
)
def test_odd_but_legal_programs(data, value):
    found = jd.solve_qp(**data)
    assert found.status == {np.inf: jd.Status.INFEASIBLE, -np.inf: jd.Status.UNBOUNDED}.get(
        value, 0
    )
    np.testing.assert_allclose(found.value, value, atol=1e-9)


def test_bad_members_fail_alone_and_name_their_cause():
    def masked(c, lower):
        found = jd.solve_qp(c, G=[[1.0]], h=[2.0], bounds=(lower, 4.0))
        return jnp.where(found.success, found.value, 0).sum(), found

    c, lower = jnp.array([[1], [1], [np.nan], [1]]), jnp.array([[1.0], [3], [1], [5]])
    slopes, found = jax.jit(jax.grad(masked, 1, has_aux=True))(c, lower)
    np.testing.assert_array_equal(slopes[:, 0], [1, 0, 0, 0])
    statuses = ["SUCCESS", "INFEASIBLE", "NONFINITE", "INVALID_INPUT"]
    assert [jd.Status(int(code)).name for code in found.status] == statuses
    assert "holds NaN" in found.message
    assert "above its upper" in found.message


@pytest.mark.parametrize(
    ("change", "text"),
    [
        ({"c": 1.0}, "`c` has shape"),
        ({"G": [[1, 1]]}, "`G` and `h`"),
        ({"A": [1, 1], "b": [1]}, "`A` has shape"),
        ({"A": [[1, 1]], "b": [1, 2]}, "`b` has shape"),
        ({"c": np.ones((3, 2)), "G": [[1, 1]], "h": np.ones((4, 1))}, "batch shapes"),
        ({"bounds": (1, 0)}, "crossed"),
        ({"bounds": ([0, 0, 0], None)}, "`bounds` has shape"),
        ({"eps": -1}, "`eps`"),
        ({"quadratic": [[1, 2], [2, 1]]}, "`quadratic`"),
    ],
)
def test_bad_input_is_named(change, text):
    with pytest.raises(ValueError, match=text):
        jd.solve_qp(**{"c": [0, 1]} | change)


def test_many_more_inequalities_than_variables():
    """Watson's fourth semi-infinite program, on a grid."""
    t, c = np.linspace(0, 1, 1001), 1 / np.arange(1, 9)
    G, h = -np.vander(t, 8, increasing=True), -np.tan(t)
    smooth = jd.barrier_solve(lambda x: c @ x, 0 * c, inequalities=lambda x: G @ x - h, eps=1e-10)
    for found in (jd.solve_qp(c, G=G, h=h), smooth):
        assert found.success
        assert float(found.value) == pytest.approx(0.615653, abs=1e-6)


def test_of_two_equal_bounds_the_one_that_is_pressed_on_gets_the_slope():
    def value(lower, upper):
        return jd.solve_qp([2.0, -3.0], bounds=(lower, upper)).value

    slopes = jax.grad(value, (0, 1))(np.ones(2), np.ones(2))
    np.testing.assert_allclose(slopes, [[2, 0], [0, -3]], atol=1e-9)


def test_slight_curvature_ends_a_ray():
    """The cost of x[1] sets the natural size, so x[0] runs far beyond that."""
    curvatures = np.geomspace(1e-9, 1e-3, 20)
    quadratic = np.stack([np.diag([own, 1.0]) for own in curvatures])
    found = jd.solve_qp([-1.0, 1.0], quadratic=quadratic, G=[[-1.0, 1.0]], h=[1.0])
    assert found.success.all()
    np.testing.assert_allclose(found.value, -0.5 / curvatures - 0.5, 1e-6)
