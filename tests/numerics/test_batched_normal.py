import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdro._numerics.dense_normal import factor_dense
from jaxdro._numerics.sparse_normal import factor_sparse, is_worth_eliminating, plan_elimination


def assert_solves(factor, matrix, coupled, batch, rng):
    """The two halves solve the system, and the coupled root is that of its Schur complement."""
    rows, columns = matrix.shape[-2:]
    weights, force, dual_diag, rhs = (
        rng.uniform(0.1, 9, (batch, n)) for n in (columns, columns, rows, rows)
    )

    @jax.jit
    def run():
        factors = factor(jnp.array(weights), jnp.array(dual_diag))
        step = factors.backward(matrix, force, factors.forward(matrix, force, rhs))
        return *step, factors.coupled_root.solve_matrix(jnp.eye(len(coupled)))

    (dy, d_eq, inverse), each = run(), np.broadcast_to(matrix, (batch, rows, columns))
    np.testing.assert_allclose(dy / weights - np.einsum("sm,smn->sn", d_eq, each), force, atol=1e-9)
    np.testing.assert_allclose(np.einsum("smn,sn->sm", each, dy) + dual_diag * d_eq, rhs, atol=1e-9)
    normal = each * weights[:, None] @ each.mT + dual_diag[:, None] * np.eye(rows)
    expected = np.linalg.inv(normal)[:, *np.ix_(coupled, coupled)]
    np.testing.assert_allclose(inverse.mT @ inverse, expected, atol=1e-12)


@pytest.mark.parametrize("shape", [(), (3,)], ids=["shared", "random"])
def test_levels_and_core_solve_the_dense_system(rng, shape):
    pattern = np.hstack([np.eye(60, dtype=bool), rng.random((60, 80)) < 0.04])
    matrix, kept = rng.normal(size=(*shape, 60, 140)) * pattern, np.arange(60) % 7 == 0
    plan = plan_elimination(pattern, kept)
    assert len(plan.levels) > 1
    assert plan is plan_elimination(pattern, kept)
    assert_solves(lambda *d: factor_sparse(plan, matrix, *d), matrix, np.flatnonzero(kept), 3, rng)


@pytest.mark.parametrize(("rows", "batch"), [(1, 128), (6, 130), (6, 3)])
def test_dense_factors_are_inverted_if_they_are_many(rng, rows, batch):
    matrix = rng.normal(size=(rows, 9))

    def factor(weights, dual_diag):
        found = factor_dense(matrix, None, jnp.ones(batch), 1 / weights, dual_diag, jnp.bool(False))
        assert found.coupled_root.inverted == (batch >= 128)
        return found

    assert_solves(factor, matrix, np.arange(rows), batch, rng)


def test_a_dense_or_small_matrix_gets_no_plan():
    assert is_worth_eliminating(60, np.eye(60, 80, dtype=bool))
    assert not is_worth_eliminating(60, np.ones((60, 80), bool))
    assert not is_worth_eliminating(20, np.eye(20, dtype=bool))
