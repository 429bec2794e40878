"""Every kind of matrix solves the same Newton system as NumPy does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdro._linalg.arrow import Arrow, ArrowHessian, Branching
from jaxdro._linalg.dense import Dense, by_columns, by_rows, whole
from jaxdro._linalg.dense_blocks import DenseBlocks
from jaxdro._linalg.layout import Layout, Level
from jaxdro._linalg.matrix import Hessian
from jaxdro._linalg.sparse_blocks import SparseBlocks
from jaxdro._linalg.sparse_cholesky import is_worth_eliminating, plan_elimination
from jaxdro._linalg.summaries import Carry, Compliance, Summaries


@pytest.mark.parametrize(
    ("method", "batch"), [(by_rows, 130), (by_columns, 130), (by_columns, 2), (whole, 2)]
)
def test_dense_matrices_alone_and_across_a_batch(method, batch, rng):
    matrix = rng.normal(size=(4, 5))
    root = rng.normal(size=(2, 5))
    quadratic = root.T @ root
    diagonals = rng.uniform(0.1, 9, (batch, 9))
    rhs = rng.normal(size=(batch, 9))

    def solve(diagonal, rhs):
        solver = Dense(jnp.array(matrix), method, 2).factor(
            Hessian(jnp.array(quadratic)), *jnp.split(diagonal, [5])
        )
        return jnp.concatenate(solver(*jnp.split(rhs, [5])))

    system = np.block([[quadratic, -matrix.T], [matrix, np.zeros((4, 4))]])
    expected = np.linalg.solve(system + diagonals[:, None] * np.eye(9), rhs[..., None])[..., 0]
    np.testing.assert_allclose(jax.jit(jax.vmap(solve))(diagonals, rhs), expected, atol=1e-11)


def assert_solves(arrow, hessian, rng):
    """The solve is tested against the products. Returns a step, and its product."""
    layout = arrow.layout

    def draw(sample, idle):
        columns = [tuple(map(sample, level.column_shapes)) for level in layout.levels]
        rows = [tuple(map(sample, level.row_shapes)) for level in layout.levels]
        return layout.pack_columns(columns, idle), layout.pack_rows(rows, idle)

    column_diag, row_diag = draw(lambda shape: rng.uniform(0.1, 9, shape), 1.0)
    column_rhs, row_rhs = draw(rng.standard_normal, 0.0)

    @jax.jit
    def run(arrow, hessian):
        dx, d_rows = arrow.factor(hessian, column_diag, row_diag)(column_rhs, row_rhs)
        return (
            dx,
            d_rows,
            arrow @ dx,
            d_rows @ arrow,
            hessian @ dx,
            arrow.compliance_product(d_rows),
        )

    dx, d_rows, moves, forces, bend, complied = run(arrow, hessian)
    assert np.vdot(forces, dx) == pytest.approx(np.vdot(d_rows, moves))
    np.testing.assert_allclose(bend + column_diag * dx - forces, column_rhs, atol=1e-9)
    np.testing.assert_allclose(moves + row_diag * d_rows + complied, row_rhs, atol=1e-9)
    return dx, moves


def assert_arrow_solves(blocks, W, T, count, parts, rng, chunk_size=None):
    """The products are tested against the blocks' entries."""
    rows, columns = W.shape[-2:]
    size = T.shape[-1]
    layout = Layout((Level(1, size, 2), Level(count, columns, rows, parts, parts)))
    A = rng.normal(size=(2, size))
    g = rng.normal(size=(count, columns))
    B = rng.normal(size=(count, parts, size))
    summaries = Summaries(g, B, rng.normal(size=(count, rows))) if parts else None
    arrow = Arrow(layout, Dense(A, by_rows), (Branching(blocks, T, summaries),), chunk_size)
    own = Hessian(rng.random(columns), rng.random((count, 1)))
    dx, moves = assert_solves(arrow, ArrowHessian(levels=(Hessian(None), own), layout=layout), rng)
    ((x,), _), (y, excess) = jax.device_get(layout.columns(dx))
    summary = B @ x + np.sum(g * y, 1, keepdims=True) + excess
    expected = layout.pack_rows([(0, A @ x), (summary, T @ x + (W @ y[..., None])[..., 0])])
    np.testing.assert_allclose(moves, expected, atol=1e-10)


def test_a_tree_whose_summaries_are_nested(rng):
    levels = Level(1, 3, 1), Level(2, 4, 2, 2, 2), Level(6, 3, 2), Level(12, 5, 3, 1, 1)
    layout = Layout(levels)
    branchings = []
    for t, (nodes, columns, rows, _, parts) in enumerate(levels[1:], 1):
        width = levels[t - 1].columns
        summaries = Summaries(
            own=rng.normal(size=(nodes, columns)),
            border=rng.normal(size=(nodes, parts, width)),
            multipliers=rng.normal(size=(nodes, rows)),
            carry=Carry(rng.random(nodes), rng.normal(size=(nodes, parts))) if t > 1 else None,
            compliance=Compliance(*rng.random((2, nodes, 1))) if parts == 1 else None,
        )
        blocks = DenseBlocks(rng.normal(size=(nodes, rows, columns)))
        coupling = rng.normal(size=(nodes, rows, width) if t == 2 else (rows, width))
        branchings.append(Branching(blocks, coupling, summaries))
    arrow = Arrow(layout, Dense(rng.normal(size=(1, 3)), by_rows), tuple(branchings))
    hessians = (Hessian(rng.random(own.columns), rng.random((own.nodes, 1))) for own in levels)
    assert_solves(arrow, ArrowHessian(levels=tuple(hessians), layout=layout), rng)


@pytest.mark.parametrize(
    ("rows", "count", "parts", "chunk_size"), [(1, 128, 0, None), (6, 130, 1, None), (6, 5, 2, 2)]
)
def test_an_arrow_of_dense_blocks(rows, count, parts, chunk_size, rng):
    W = rng.normal(size=(rows, 9))
    assert_arrow_solves(
        DenseBlocks(W), W, rng.normal(size=(count, rows, 3)), count, parts, rng, chunk_size
    )


@pytest.mark.parametrize("shape", [(), (3,)], ids=["shared", "random"])
def test_an_arrow_of_sparse_blocks(rng, shape):
    pattern = np.hstack([np.eye(60, dtype=bool), rng.random((60, 80)) < 0.04])
    W = rng.normal(size=(*shape, 60, 140)) * pattern
    kept = np.arange(60) % 7 == 0
    plan = plan_elimination(pattern, kept)
    assert len(plan.levels) > 1
    assert plan is plan_elimination(pattern, kept)
    T = rng.normal(size=(60, 4)) * kept[:, None]
    assert_arrow_solves(SparseBlocks(W, plan, False), W, T, 3, 1, rng)


def test_a_dense_or_small_matrix_gets_no_plan():
    assert is_worth_eliminating(60, np.eye(60, 80, dtype=bool))
    assert not is_worth_eliminating(60, np.ones((60, 80), bool))
    assert not is_worth_eliminating(20, np.eye(20, dtype=bool))
