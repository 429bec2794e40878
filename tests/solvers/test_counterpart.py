import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdro as jd
from tests.support import classical
from tests.support.checks import central_differences
from tests.support.regions import draw_region
from tests.support.robust_programs import cost, limits, linear_cost, program_over

COUNTERPART = jd.Counterpart()


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-8), (np.float32, 1e-5)])
def test_the_portfolio_of_bertsimas_and_sim(dtype, tolerance):
    found = jd.minimize(**classical.portfolio(dtype=dtype), solver=COUNTERPART)
    assert found.success
    assert found.x.dtype == found.gap.dtype == dtype
    assert -float(found.value) == pytest.approx(classical.BEST_RETURN, rel=tolerance)
    assert float(found.worst_case.point @ found.x) == pytest.approx(-float(found.value), tolerance)


def test_the_inventory_with_affine_rules(capsys):
    found = jd.minimize(**classical.inventory(), solver=COUNTERPART, progress=True)
    assert found.success
    assert float(found.value) == pytest.approx(classical.LEAST_COST, rel=1e-8)
    # The solver aims at 1e-10 of a row's terms. A stock's terms sum the whole season's demand.
    assert found.constraint_values.max() < 1e-10 * 24 * 1000
    assert f"counterpart: {found.steps}step" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("kind", "objective"),
    [
        ("flat polyhedron", linear_cost),
        ("budget & polyhedron", linear_cost),
        ("flat ellipsoid", linear_cost),
        ("budget", cost),
        ("box & ellipsoid", cost),
    ],
)
def test_values_and_multipliers_agree_with_cvxpy_within_the_gap(kind, objective, rng):
    for _ in range(8):
        case = draw_region(rng, kind, 3)
        args, expected, prices = program_over(rng, case, objective is cost)
        found = jd.minimize(
            objective, np.ones(3), case.region(), constraints=limits, bounds=(-2, 2), args=args,
            solver=COUNTERPART,
        )  # fmt: skip
        assert found.success
        assert abs(found.value - expected) - 1e-7 <= found.gap <= 1e-6
        assert found.constraint_values.max() < 1e-7
        np.testing.assert_allclose(found.multipliers, prices, atol=1e-3)


def test_a_curved_cost_over_a_budget_in_float32(rng):
    case = draw_region(rng, "budget", 3)
    args, expected, _ = program_over(rng, case, True)
    found = jd.minimize(
        cost, np.ones(3, np.float32), case.region(np.float32), constraints=limits, bounds=(-2, 2),
        args=jax.tree.map(np.float32, args), solver=COUNTERPART,
    )  # fmt: skip
    assert found.success
    assert found.value.dtype == np.float32
    assert float(found.value) == pytest.approx(expected, rel=1e-4)


def test_statuses_in_a_batch():
    """min cost·x with floor + xi ≤ x ≤ ceiling, for xi in [−1, high]."""

    def solve(cost, floor, ceiling, high):
        return jd.minimize(
            lambda x, xi: cost * x,
            0.0,
            jd.Polyhedron([[1], [-1]], [high, 1]),
            constraints=lambda x, xi: floor + xi - x,
            bounds=(None, ceiling),
            solver=COUNTERPART,
        )

    rows = [[1, 2, 9, 1], [1, 2, 2.5, 1], [-1, 2, np.inf, 1], [1, 2, 9, -2], [np.nan, 2, 9, 1]]
    found = jax.vmap(solve)(*jnp.array(rows).T)
    names = "SUCCESS", "INFEASIBLE", "UNBOUNDED", "INVALID_INPUT", "NONFINITE"
    assert found.status.tolist() == [jd.Status[name] for name in names]
    np.testing.assert_allclose(found.value, [3, np.inf, -np.inf, np.nan, np.nan])
    assert np.all(found.gap[1:] == np.inf)


def test_derivatives_in_the_region():
    def solve(numbers):
        region = jd.Budget(numbers[:4], numbers[4:8], numbers[8])
        problem = classical.portfolio(count=4) | {"uncertainty": region}
        found = jd.minimize(**problem, solver=COUNTERPART)
        return (jnp.array([found.value, *found.x, *found.eq_multipliers]),) * 2

    both = jax.jit(jax.jacrev(solve, has_aux=True))
    at = np.array([1.07, 1.2, 1.25, 1.3, 0.2, 0.2, 0.3, 0.5, 1.4])
    differences = central_differences(lambda numbers: both(numbers)[1], at, 1e-4)
    np.testing.assert_allclose(both(at)[0], differences, atol=1e-4)
    assert np.abs(differences[1:5]).max() > 0.1


@pytest.mark.parametrize(
    "term",
    [jnp.square, lambda xi: -jnp.abs(xi), jnp.floor, lambda xi: jnp.where(xi > 0.9, 1.0, 0.0)],
)
@pytest.mark.parametrize("name", ["objective", "constraints"])
def test_a_function_that_is_not_affine_is_refused(name, term):
    functions = {"objective": jnp.multiply, name: lambda x, xi: x * xi + term(xi)}
    with pytest.raises(ValueError, match=f"`{name}`.*OuterApproximation"):
        jd.minimize(x0=0.0, uncertainty=jd.Box(-1, 1), solver=COUNTERPART, **functions)


def test_a_loop_of_linear_dynamics_is_affine():
    """The least peak of a state that halves at each step, from 8, with noise and bounded pushes."""

    def states(pushes, noise):
        return jax.lax.scan(lambda s, u: (s / 2 + u,) * 2, 8.0, pushes + noise)[1]

    found = jd.minimize(
        lambda pushes, noise: states(pushes, noise)[-1],
        np.zeros(3),
        jd.Box(-1, np.ones(3)),
        constraints=lambda pushes, noise: -states(pushes, noise),
        solver=COUNTERPART,
    )
    assert float(found.value) == pytest.approx(3.5)
    assert found.evaluations == 1, "as a linear program"


def test_an_equality_of_the_region_binds_from_both_sides():
    """xi lies on the segment from (0, 1) to (1, 0), so its sum is 1 whatever the sign."""
    segment = jd.Polyhedron(-np.eye(2), [0, 0], A=[[1, 1]], b=[1])
    found = jd.minimize(
        lambda x, xi: x[0] - x[1],
        np.zeros(2),
        segment,
        constraints=lambda x, xi: jnp.array([xi.sum() - x[0], x[1] - xi.sum()]),
        solver=COUNTERPART,
    )
    assert found.success
    np.testing.assert_allclose(found.x, 1, atol=1e-7)
