"""Derivatives through whole solves, against closed forms and central differences of the solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdro as jd
from tests.support.checks import central_differences, flattened
from tests.support.reweighting import OwnKL, make
from tests.support.robust_programs import POLYTOPE

POINTS = np.array([[0.0, 0.2], [1.0, -0.5], [2.0, 1.5], [-1.0, 0.8], [0.4, -1.3]])


def assert_jacobian(solve, *args, step=4e-3, tolerance=1e-4):
    """`solve` returns a pytree of results. One compiled program gives them and their Jacobian."""
    flat, at = flattened(solve, *args)

    def twice(theta):
        results = jax.flatten_util.ravel_pytree(flat(theta))[0]
        return results, results

    both = jax.jit(jax.jacrev(twice, has_aux=True))
    coarse, fine = (central_differences(lambda t: both(t)[1], at, h) for h in (step, step / 2))
    expected = (4 * fine - coarse) / 3
    np.testing.assert_allclose(
        both(at)[0], expected, atol=tolerance, rtol=tolerance, equal_nan=False
    )
    return expected


def results(solution):
    """A failure would pass for a result, so it is made NaN."""
    value = solution.value + jnp.where(solution.success, 0, jnp.nan)
    if isinstance(solution, jd.TwoStageSolution):
        return value, solution.x, solution.scenario_costs
    return value, solution.x, solution.constraint_values, solution.multipliers


def test_a_closure_under_vmap_to_second_order():
    def solve(t):
        return jd.homotopy(lambda x, _: (x - t) ** 2 + x**2, 0.0)

    @jax.jit
    def derivatives(ts):
        slopes, xs = jax.grad(
            lambda ts: (jnp.sum((x := jax.vmap(solve)(ts).x) ** 2), x), has_aux=True
        )(ts)
        return xs, slopes, jax.hessian(lambda t: solve(t).value)(ts[0])

    xs, slopes, curvature = derivatives(jnp.array([2.0, 4.0]))
    np.testing.assert_allclose(xs, [1, 2], atol=1e-7)
    np.testing.assert_allclose(slopes, [1, 2], atol=1e-7)
    assert curvature == pytest.approx(1)


def test_homotopy_on_a_kink_with_constraints_and_bounds():
    def solve(points, tail, weights, target, limit, upper):
        def objective(x, xi, target):
            return jnp.sum((x[:2] - xi) ** 2) + jnp.sum((x[2:] - target - x[0]) ** 2)

        solution = jd.minimize(
            objective,
            jnp.zeros(5),
            jd.Samples(points, jd.CVaR(tail=tail), weights=weights),
            constraints=lambda x, xi, _: jnp.array([x[2] + xi[0] * x[2] / 5 - limit, x[1] - 9]),
            equalities=lambda x, target: x[4] ** 2 + x[4] - target,
            bounds=(None, jnp.full(5, 9.0).at[3].set(upper)),
            args=(target,),
        )
        return results(solution)

    slopes = assert_jacobian(solve, POINTS, 0.3, np.linspace(1, 2, 5), 1.5, 1.0, 0.7)
    assert slopes[4, -1] == pytest.approx(1), "x[3] is on its bound"


def test_homotopy_under_moments():
    def solve(mean, radius, variance, stiffness):
        def cost(x, xi):
            a, b = x + xi
            return stiffness * (b - a**2) ** 2 + (1 - a) ** 2

        errors = jd.Moments(mean, mean_radius=radius, cov_upper=variance)
        return results(jd.minimize(cost, jnp.ones(2), errors))

    assert_jacobian(solve, np.zeros(2), 0.1, 0.05, 3.0)


def sets(name, size, shift):
    if name == "polytope":
        return jd.ConvexSet(
            lambda xi: POLYTOPE[:, :2][[0, 1, 3, 4, 6]] @ (xi - shift) - size, np.zeros(2)
        )
    return {
        "ellipsoid": lambda: jd.Ellipsoid(shift, size, shape=[1, 2]),
        "box": lambda: jd.Box(shift - size, shift + 2 * size),
        "finite": lambda: jd.Finite(size * POINTS + shift),
    }[name]()


@pytest.mark.parametrize(
    ("name", "guaranteed"),
    [("ellipsoid", False), ("finite", False), ("box", True), ("polytope", True)],
)
def test_minimax_solvers(name, guaranteed):
    """The objective has a kink in x[2] = 0, and one constraint binds."""

    def solve(size, shift, pull, limit, curvature):
        def objective(x, xi, pull):
            bowl = jnp.sum((x - pull) ** 2) + x[0] * xi[0] + jnp.sin(xi[0]) * x[1] / 3
            return bowl + 4 * x[2] * (xi[1] - pull[0] / 50)

        def constraints(x, xi, _):
            return jnp.array([x[0] + x[1] - (xi[0] - x[0] / 9) ** 2 - limit, x[0] * xi[1] - 9])

        solution = jd.minimize(
            objective,
            jnp.zeros(3),
            sets(name, size, shift),
            constraints=constraints,
            solver=jd.SequentialBilevel(curvature=curvature) if guaranteed else None,
            args=(pull,),
        )
        return results(solution)

    assert_jacobian(
        solve,
        0.5,
        np.array([0.05, -0.1]),
        np.array([2, 1, 0.1]),
        1.0,
        0.4,
        step=4e-3,
        tolerance=2e-4,
    )


def test_a_radius_is_learned_through_minimize_in_float32(default_precision):
    """A robust order quantity is fitted to the one that an unknown radius gave."""
    demands = jnp.array([1.0, 2.0, 3.0, 5.0, 9.0])

    def order(log_radius):
        data = jd.Samples(demands, jd.KL(jnp.exp(log_radius)))
        return jd.minimize(lambda x, xi: jax.nn.softplus(xi - x) + 0.3 * x, 1.0, data).x

    step = jax.jit(jax.value_and_grad(lambda log_radius, seen: (order(log_radius) - seen) ** 2))
    seen, log_radius = jnp.sqrt(step(jnp.log(0.1), jnp.float32(0))[0]), jnp.log(0.01)
    for _ in range(40):
        log_radius -= 0.2 * step(log_radius, seen)[1]
    assert jnp.exp(log_radius) == pytest.approx(0.1, rel=1e-2)


def test_float32_on_a_kink(default_precision):
    """The centre of the smallest circle, which two points hold, lies half way between them."""

    def solve(points):
        solution = jd.minimize(
            lambda x, xi: jnp.sum((x - xi) ** 2),
            jnp.zeros(2),
            jd.Finite(points),
            solver=jd.Homotopy(),
        )
        return jnp.append(solution.x, solution.value)

    slopes = jax.jit(jax.jacrev(solve))(jnp.array([[-1.0, 0.3], [2.0, 1.0], [0.5, 0.6]]))
    np.testing.assert_allclose(
        slopes[:2], np.einsum("ik,j->ijk", np.eye(2), [0.5, 0.5, 0]), atol=5e-3
    )
    np.testing.assert_allclose(slopes[2], [[-1.5, -0.35], [1.5, 0.35], [0, 0]], atol=1e-3)


def test_many_variables_need_no_dense_hessian(rng):
    def solve(target):
        return jd.homotopy(lambda x, _: jnp.sum(x**2 + (x - target) ** 2 * weights), 0 * target).x

    weights, probe = rng.uniform(1, 3, (2, 3000))
    gradient = jax.jit(jax.grad(lambda target: probe @ solve(target)))(np.ones(3000))
    np.testing.assert_allclose(gradient, probe * weights / (1 + weights), rtol=1e-6)


def test_a_failed_member_has_no_gradient_and_spoils_no_other():
    def total(shared, targets, keep):
        def solve(target):
            return jd.homotopy(lambda x, _: (x - shared * jnp.sqrt(target)) ** 2, 0.0)

        found = jax.vmap(solve)(targets)
        return jnp.where(keep, found.x + found.value, 0).sum()

    gradient, targets = jax.jit(jax.grad(total)), jnp.array([4.0, -1.0])
    assert gradient(1.0, targets, jnp.array([True, False])) == pytest.approx(2)
    assert jnp.isnan(gradient(1.0, targets, jnp.array([True, True])))


def planning(c, q, W, T, h, probs, b, upper, quadratic=None):
    return jd.TwoStage(
        c=c, q=q, W=W, T=T, h=h, probs=probs, A=[[1, 1, 1]], b=b, quadratic=quadratic,
        x_senses="L", y_senses="G", x_bounds=(0, jnp.array([9, 9, upper])),
    )  # fmt: skip


PLANNING = (
    np.array([1.0, 0.8, 0.3]),
    np.array([3.0, 2.5]),
    np.array([[1, 0.1], [0.2, 1]]),
    np.array([[1, 0.1, 0.5], [0.2, 1, 0.4]]),
    POINTS + 3,
    np.array([0.3, 0.15, 0.1, 0.25, 0.2]),
    np.array([5.5]),
    1.0,
)


@pytest.mark.parametrize(
    ("kind", "quadratic"),
    [(None, None), (jd.CVaR, 0.7), (OwnKL, None), (jd.PearsonPenalty, 0.7), (jd.Wasserstein, 0.7)],
)
def test_two_stage_in_all_its_data(kind, quadratic):
    def solve(size, quadratic, *data):
        risk = None if kind is None else make(kind, size, 5)
        return results(jd.solve_two_stage(planning(*data, quadratic), risk=risk))

    assert_jacobian(solve, 0.35, quadratic, *PLANNING, step=2e-3, tolerance=2e-4)


def test_an_inactive_constraint_of_a_smoothed_problem_moves_with_x():
    def slack(centre):
        found = jd.homotopy(
            lambda x, t: (x - centre) ** 2, 0.0, constraints=lambda x, t: 3 * x - centre - 10
        )
        return found.constraint_values[0]

    assert float(jax.grad(slack)(1.0)) == pytest.approx(2)
