"""Every layer with its gradient, and every JAX solver, lowers for CUDA and TPU with no callback."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdro as jd
from tests.support.reweighting import EVERY_KIND, make

ONES = np.ones((1, 3))


def loss(x, xi):
    return jnp.sum((x - xi) ** 2)


def everything(result):
    return sum(jnp.sum(x**2) for x in jax.tree.leaves(result) if x.dtype.kind == "f")


def stocking(x):
    return jd.TwoStage(c=[1], q=[3], W=[[1]], T=[[1]], h=x[:, None], y_senses="G")


LAYERS = {
    kind.__name__: lambda x, kind=kind: jd.worst_case(x, make(kind, 0.1, 3)) for kind in EVERY_KIND
}
LAYERS |= {
    "project_simplex": jd.project_simplex,
    "project_simplex_halfspace": lambda x: jd.project_simplex_halfspace(x, [0, 1, 2], 1),
    "trust_region": lambda x: [jd.trust_region(jnp.diag(x), x, 1, smoothing=t) for t in (None, 1)],
    "large trust_region": lambda x: jd.trust_region(x[0], jnp.tile(x, 40), 1),
    "worst_case_covariance": lambda x: [
        jd.worst_case_covariance(jnp.diag(x), 0, 1, smoothing=t) for t in (None, 1)
    ],
    "recourse": lambda x: jd.recourse(x, ONES, [1], eps=0.1),
    "solve_qp": lambda x: jd.solve_qp(x, quadratic=1.0, G=ONES, h=[1], bounds=(0, None)),
    "barrier_solve": lambda x: jd.barrier_solve(
        lambda y: x @ y, 0 * x, inequalities=lambda y: y @ y - 1, eps=0.1
    ),
    "scenario_costs": lambda x: jd.scenario_costs(stocking(x), x[:1], eps=0.1),
}
SOLVERS = {
    "Homotopy": lambda x: jd.minimize(loss, x, jd.Moments(x, mean_radius=1, cov_upper=1)),
    "OuterApproximation": lambda x: jd.minimize(loss, x, jd.Box(0, x)),
    "SequentialBilevel": lambda x: jd.minimize(
        loss, x, jd.Ellipsoid(x, 1), solver=jd.SequentialBilevel(curvature=2)
    ),
    "homotopy": lambda x: jd.homotopy(loss, x, bounds=(0, 1)),
    "solve_two_stage": lambda x: jd.solve_two_stage(stocking(x), risk=jd.CVaR(tail=0.5)),
    "nested": lambda x: jd.solve_two_stage(stocking(x), risk=lambda costs, x: costs @ costs),
}


def lowered(function, platforms=("cuda", "tpu")):
    example = jax.ShapeDtypeStruct((3,), jnp.float32)
    return jax.export.export(jax.jit(function), platforms=platforms)(example).mlir_module()


def assert_runs_on_the_device(program):
    assert "stablehlo" in program
    assert not [word for word in ("callback", "outfeed", "lapack") if word in program]


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_and_its_gradient(name, default_precision):
    assert_runs_on_the_device(lowered(jax.value_and_grad(lambda x: everything(LAYERS[name](x)))))


@pytest.mark.parametrize("name", SOLVERS)
def test_a_solver(name, default_precision):
    assert_runs_on_the_device(lowered(lambda x: everything(SOLVERS[name](x))))


def test_a_progress_bar_would_be_noticed(default_precision):
    with pytest.raises(NotImplementedError, match="callback"):
        lowered(lambda x: jd.homotopy(loss, x, progress=True).x, ["cpu"])
