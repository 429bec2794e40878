import jax.numpy as jnp
import numpy as np

from jaxdro._numerics.sparse_normal import factor_sparse, plan_elimination


def test_levels_and_core_solve_the_dense_system(rng):
    matrix = np.hstack([np.eye(60), rng.normal(size=(60, 80)) * (rng.random((60, 80)) < 0.04)])
    kept = np.arange(60) % 7 == 0
    plan = plan_elimination(matrix != 0, kept)
    assert len(plan.levels) > 1
    assert set(np.flatnonzero(kept)) <= set(plan.core)
    assert plan is plan_elimination(matrix != 0, kept)

    weights, force, penalty, rhs = (
        jnp.array(rng.uniform(0.1, 9, (3, n))) for n in (140, 140, 60, 60)
    )
    dy, d_eq = factor_sparse(plan, matrix, weights, penalty).solve(force, rhs)
    np.testing.assert_allclose(dy / weights - d_eq @ matrix, force, atol=1e-9)
    np.testing.assert_allclose(dy @ matrix.T + penalty * d_eq, rhs, atol=1e-9)


def test_a_dense_matrix_gets_no_plan():
    assert plan_elimination(np.ones((60, 80), bool), np.zeros(60, bool)) is None
