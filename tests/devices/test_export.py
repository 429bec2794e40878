"""Every layer with its gradient, and every JAX solver, lowers to code that suits a GPU or a TPU."""

import re

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdro as jd
from jaxdro._numerics.thinning import LONG
from tests.support.reweighting import EVERY_KIND, make

ONES = np.ones((1, 3))
MIXING = np.tri(3)


def loss(x, xi):
    return jnp.sum((MIXING @ x - xi @ MIXING) ** 2) + x @ xi


def along_path(x, t):
    return loss(x, t + x)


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
    "homotopy": lambda x: jd.homotopy(along_path, x, bounds=(0, 1)),
    "solve_two_stage": lambda x: jd.solve_two_stage(stocking(x), risk=jd.CVaR(tail=0.5)),
    "nested": lambda x: jd.solve_two_stage(stocking(x), risk=lambda costs, x: costs @ costs),
    "Counterpart": lambda x: jd.minimize(
        lambda x, xi: x @ MIXING @ xi, x, jd.Box(0, x), bounds=(0, 1), solver=jd.Counterpart()
    ),
    "WassersteinBall": lambda x: jd.robustify(loss, jd.WassersteinBall(x[None], 0.1))(x),
}
# Large enough for each of the paths that are tuned for a CPU.
LARGE = {
    "tilt": lambda x: jd.worst_case(jnp.tile(x, LONG), jd.KL(0.1)),
    "quantile": lambda x: jd.worst_case(jnp.tile(x, LONG), jd.CVaR(tail=0.1)),
    "sieve": lambda x: jd.project_simplex(jnp.tile(x, (1024, 64))),
    "tiles": lambda x: jd.recourse(jnp.tile(x, (512, 1)), ONES, [1], eps=0.1),
    "scenarios": lambda x: jd.solve_two_stage(stocking(jnp.tile(x, 200))),
}


def lowered(function, platforms=("cuda", "tpu"), dtype=jnp.float32):
    example = jax.ShapeDtypeStruct((3,), dtype)
    return jax.export.export(jax.jit(function), platforms=platforms)(example).mlir_module()


def faults(program):
    """Calls back to the host, paths for a CPU, and products that a GPU would round to 10 bits."""
    assert "stablehlo" in program
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", program)
    words = "callback", "outfeed", "lapack", "cpu_only"
    return [w for w in words if w in program] + [p for p in products if p.count("HIGHEST") != 2]


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_and_its_gradient(name, default_precision):
    assert not faults(lowered(jax.value_and_grad(lambda x: everything(LAYERS[name](x)))))


@pytest.mark.parametrize("name", SOLVERS)
def test_a_solver(name, default_precision):
    assert not faults(lowered(lambda x: everything(SOLVERS[name](x))))


@pytest.mark.parametrize("name", LARGE)
def test_one_trace_takes_the_tuned_path_on_a_cpu_alone(name):
    function = jax.jit(lambda x: everything(LARGE[name](x)))
    assert "cpu_only" in faults(lowered(function, ["cpu"], jnp.float64))
    assert not faults(lowered(function, ["cuda"], jnp.float64))


def test_a_plain_product_would_be_noticed(default_precision):
    assert len(faults(lowered(lambda x: loss(x, x), ["cuda"]))) == 3


def test_a_progress_bar_would_be_noticed(default_precision):
    with pytest.raises(NotImplementedError, match="callback"):
        lowered(lambda x: jd.homotopy(along_path, x, progress=True).x, ["cpu"])
